"""The split of the multipoles' interaction into a smooth part, for a mesh, and a short remainder.

From afar each multipole is a point multipole, and two of them interact through derivatives of
1 / s, where s² = r² + (rho + rho')². The smooth part has erf(alpha s) / s in its place. It is
interpolated in rho between a few nodes, the *channels*, each of which gets a mesh. The remainder is
the exact interaction less this model: past 1 / alpha it falls as r^-5, and it is tapered off.
"""

from functools import cached_property, lru_cache
from math import comb, factorial, pi, sqrt

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.special import gamma, gammainc

from pyscf_ext.nddo.integrals._atom import Multipole, P, multipoles
from pyscf_ext.nddo.integrals._diatomic import multipole_interactions, multipole_labels
from pyscf_ext.nddo.integrals._tables import CLOSEST, CoulombTables, Table, coulomb_table, fit
from pyscf_ext.nddo.integrals._taper import Taper
from pyscf_ext.nddo.parameters import ANGSTROM, Element

ALPHA_REACH = 4.0  # erfc(4) = 1.5e-8
_CHANNELS = range(3, 11)  # three make the term in r^-3 exact
_CHANNEL_ERROR = 5e-8  # hartree, for two unit charges at the end of the remainder
_OFFSET = 10.0  # bohr; tuned on PM6's H to S for the fewest intervals in a table
# In a crystal, MOPAC gives NDDO's integrals the weight exp(-0.025 (r / Å - 3)²) beyond 3 Å.
_FADING = 3 * ANGSTROM, 0.025 / ANGSTROM**2
_BEYOND = np.array([1.5, 2, 3, 4])  # times the reach; that weight is gone at 70 bohr
_TENSOR_METRIC = np.array([1, 1, 1, 2, 2, 2])  # an off-diagonal element stands for two


class SmoothPart:
    """The model for a set of elements, whose remainder ends at `reach` bohr.

    Attributes:
        alpha: in 1 / bohr.
        nodes: (channels,), the rho of each.
        taper: what ends the remainder.
    """

    def __init__(self, elements: tuple[Element, ...], reach: float) -> None:
        self.elements, self.alpha = elements, ALPHA_REACH / reach
        self.taper = Taper(reach - 3.0, 1.0, widths=3.0)
        rho = np.array([pole.additive for atom in elements for pole in multipoles(atom)])
        self._middle, self._half = (rho.max() + rho.min()) / 2, max(np.ptp(rho) / 2, 0.25)
        for count in _CHANNELS:
            points = chebyshev.chebpts1(count)
            self.nodes = self._middle + self._half * points
            self._lagrange = np.linalg.inv(chebyshev.chebvander(points, count - 1))
            weights = np.array([self._weights(x) for x in rho])
            error = weights @ (1 / np.hypot(reach, self.nodes[:, None] + rho))
            error -= 1 / np.hypot(reach, rho[:, None] + rho)
            if abs(error).max() < _CHANNEL_ERROR:
                break
        self._shares = {a: [self._share(a, pole) for pole in multipoles(a)] for a in elements}

    def _weights(self, rho: float, derivative: int = 0) -> np.ndarray:
        series = chebyshev.chebder(self._lagrange, derivative, 1 / self._half)
        return chebyshev.chebval((rho - self._middle) / self._half, series)

    def _share(self, atom: Element, pole: Multipole) -> np.ndarray:
        """(2, channels): the strength of the point multipole, and that of a Laplacian beside it."""
        share = np.zeros((2, len(self.nodes)))
        share[0] = self._weights(pole.additive)
        if pole.rank == 1:  # a dipole's length changes the term in r^-4 as a smaller rho² would
            share[0] -= pole.length**2 / 3 * self._weights(pole.additive, 2)
        share[0] *= (1, pole.length, pole.length**2 / sqrt(8))[pole.rank]
        if pole.rank == 0 and pole.shells == (P, P):  # the trace of its linear quadrupoles
            linear = next(other for other in multipoles(atom) if other.rank == 2)
            share[1] = linear.length**2 / 6 * self._weights(linear.additive)
        return share

    def sources(self, atom: Element) -> np.ndarray:
        """(components, channels, 10): each moment as factors of 1, d/dx, ..., d²/dydz."""
        rows = []
        for pole, (main, trace) in zip(multipoles(atom), self._shares[atom], strict=True):
            operators = np.split(np.diag([1, 1, 1, 1, *_TENSOR_METRIC]), [1, 4])[pole.rank]
            rows.append(operators[:, None] * main[:, None])
            rows[-1][:, :, 4:7] += trace[:, None]
        return np.concatenate(rows)

    def _radial(self, r: np.ndarray) -> list[list[np.ndarray]]:
        """[j][n]: (-d/dr / r)^n of the j-th Laplacian of the kernel, as (r, channel, channel)."""
        r2 = r[:, None, None] ** 2
        s2 = r2 + (self.nodes[:, None] + self.nodes) ** 2
        x = self.alpha**2 * s2
        plain = [16 * gamma(4.5) / sqrt(pi) * gammainc(4.5, x) / s2**4.5]
        edge = 2 * self.alpha / sqrt(pi) * np.exp(-x)
        for n in (3, 2, 1, 0):
            plain.insert(0, (s2 * plain[0] + (2 * self.alpha**2) ** n * edge) / (2 * n + 1))
        result = [plain]
        for count in (3, 1):
            last = result[-1]
            result.append([r2 * last[n + 2] - (2 * n + 3) * last[n + 1] for n in range(count)])
        return result

    def factors(self, a: Element, b: Element, r: np.ndarray) -> np.ndarray:
        """The model's share of `coulomb_table`, (len(r), functions), without the factor r."""
        radial, columns = self._radial(r), []
        for m, i, j in multipole_labels(a, b):
            la, lb = multipoles(a)[i].rank, multipoles(b)[j].rank
            n, left, right = la + lb - m, self._shares[a][i], self._shares[b][j]
            kernel = sum(
                np.einsum("rkl,kl->r", radial[p + q][n], np.outer(left[p], right[q]))
                for p in range(1 if la else 2)
                for q in range(1 if lb else 2)
            )
            ways = comb(la, m) * comb(lb, m) * factorial(m)
            columns.append((-1) ** (la + n) * ways * kernel * r ** (n - m))
        return np.stack(columns, axis=1)

    def with_itself(self, atom: Element) -> np.ndarray:
        """(components, components): what the mesh holds of an atom's repulsion with itself."""
        poles = multipoles(atom)
        metrics = [(np.ones(1), np.ones(3), _TENSOR_METRIC)[pole.rank] for pole in poles]
        start = np.cumsum([0, *map(len, metrics)])
        result = np.zeros((start[-1],) * 2)
        values = self.factors(atom, atom, np.zeros(1))[0]
        for (m, i, j), value in zip(multipole_labels(atom, atom), values, strict=True):
            if m == poles[i].rank == poles[j].rank:
                block = slice(start[i], start[i + 1]), slice(start[j], start[j + 1])
                result[block] = value * np.diag(metrics[i])
        return result

    def _remainder(self, a: Element, b: Element) -> Table:
        def function(x: np.ndarray) -> np.ndarray:
            r = (_OFFSET + CLOSEST) / x - _OFFSET
            return coulomb_table(a, b)(1 / r) - r[:, None] * self.factors(a, b, r)

        return fit(function, 1, 80)

    @cached_property
    def tables(self) -> CoulombTables:
        """The remainder."""
        return CoulombTables(self.elements, self._remainder, _OFFSET)

    @cached_property
    def uniform(self) -> np.ndarray:
        """What a crystal adds for each pair of monopoles, element by element, times its volume.

        The mean of an interaction over space, its wave k = 0, is infinite. Neutral cells cancel the
        part from 1 / r. They do not cancel the next, -(rho + rho')² / 2 r³, so that the energy of
        a cell drifts with the logarithm of the crystal's size. The mean is therefore that of the
        interaction with which MOPAC treats crystals, which fades into 1 / r. The remainder's own
        mean, which the sum over pairs holds, is taken off.
        """
        taper, start, decay = self.taper, *_FADING
        ends = [
            0,
            start / 4,
            start / 2,
            *np.linspace(start, taper.reach, 12),
            *taper.reach * _BEYOND,
        ]
        x, w = legendre.leggauss(12)
        half = np.diff(ends)[:, None] / 2
        r = (np.array(ends[:-1])[:, None] + half * (1 + x)).ravel()
        weights = 4 * pi * r**2 * (half * w).ravel()
        fading = weights * np.exp(-decay * np.maximum(r - start, 0) ** 2)
        t, last = taper.factor(np.minimum(r, taper.reach)), taper.factor(taper.reach)
        # As the kernel has it: the taper, bent so that it ends at zero.
        tapered = weights * (t - (1 - t) * last**2 / (1 - last) / t)

        def block(a: Element, b: Element) -> np.ndarray:
            exact, shape = multipole_interactions(a, b, r), (len(multipoles(a)), len(multipoles(b)))
            means = fading @ (exact - 1 / r[:, None]) - tapered @ (exact - self.factors(a, b, r))
            integrals = means[: shape[0] * shape[1]].reshape(shape)
            ka, kb = ([pole.rank == 0 for pole in multipoles(atom)] for atom in (a, b))
            return integrals[np.ix_(ka, kb)]

        return np.block([[block(a, b) for b in self.elements] for a in self.elements])


smooth_part = lru_cache(maxsize=4)(SmoothPart)
