"""Dispersion as a potential between pairs of atoms: Lennard-Jones, or Slater-Kirkwood."""

from abc import abstractmethod
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from pyscf.data import nist, radii
from scipy.special import erfc

from pyscf_ext import _checks
from pyscf_ext.geometry import Geometry, find_pairs
from pyscf_ext.semiempirical.terms._term import Derivatives, Term

_KCAL = 4186.8 / nist.AVOGADRO / nist.HARTREE2J  # the steam-table calorie, as in DFTB+
_HELIUM = {"He": 2.362}  # Å; PySCF's table of this force field has another value
# In 1e-3 kcal/mol, from hydrogen to lawrencium: Rappé et al., J. Am. Chem. Soc. 114, 10024 (1992).
_UFF_DEPTHS = """
    44 56
    25 85 180 105 69 60 50 42
    30 111 505 402 305 274 227 185
    35 238 19 17 16 15 13 13 14 15 5 124 415 379 309 291 251 220
    40 235 72 69 59 56 48 56 53 48 36 228 599 567 449 398 339 332
    45 364 17 13 10 10 9 8 8 9 7 7 7 7 6 228 41 72 81 67 66 37 73 80 39 385 680 663 518 325 284 248
    50 404 33 26 22 22 19 16 14 13 13 13 12 12 11 11 11
"""
# U / depth inside the zero of the potential, in powers of (r / r_zero)^5; two derivatives join.
_CORE = np.polynomial.Polynomial([396 / 25, -672 / 25, 276 / 25])
_OPEN_RANGE = 200.0  # bohr, without an Ewald sum: a pair of carbon atoms then has 1e-12 hartree
_EWALD_RANGE = 40.0  # bohr, where the repulsion has fallen to 1e-12 hartree
_EWALD_DECAY = 4.6  # both Ewald sums end where their Gaussian is exp(-4.6^2)
_TERMS_AT_ONCE = 1 << 20

Curve = tuple[np.ndarray, np.ndarray, np.ndarray]


class _PairDispersion(Term):
    """A potential that tends to -C6 / r^6. In a crystal that tail is an Ewald sum."""

    @abstractmethod
    def _curve(self, a: np.ndarray, b: np.ndarray, r2: np.ndarray) -> Curve:
        """U, r dU/dr and C6 / r^6 of the atoms `a` and `b` at the squared distances `r2`."""

    @abstractmethod
    def _factors(self) -> list[tuple[float, np.ndarray]]:
        """Positive weights w and vectors c (natm,) for which C6_ab is the sum of w c_a c_b."""

    def prepare(self) -> None:
        geometry, domain = self.sites.geometry, self.sites.domain
        crystal = geometry.dimension == 3
        reach = _EWALD_RANGE if crystal else _OPEN_RANGE
        alpha = _EWALD_DECAY / reach if crystal else 0.0
        energy, gradient, virial = 0.0, np.zeros((geometry.natm, 3)), np.zeros((3, 3))
        mine = np.flatnonzero(domain.rows(geometry.natm))
        neighbours = geometry.natm * np.prod(
            1 + reach / np.linalg.norm(geometry.translations, axis=1)
        )
        for atoms in np.array_split(
            mine, 1 + int(len(mine) * min(neighbours, 1e5) / _TERMS_AT_ONCE)
        ):
            pairs = find_pairs(geometry, reach, np.isin(np.arange(geometry.natm), atoms))
            a, b, vectors = pairs.first, pairs.second, pairs.vectors
            r2 = np.einsum("px,px->p", vectors, vectors)
            value, slope, tail = self._curve(a, b, r2)
            if crystal:  # less the smooth part that the reciprocal sum holds
                t = alpha**2 * r2
                gaussian = np.exp(-t)
                smooth = tail * (1 - gaussian * (1 + t + t * t / 2))
                value, slope = value + smooth, slope + tail * gaussian * t**3 - 6 * smooth
            energy += value.sum()
            part = pairs.derivatives(vectors * (slope / r2)[:, None])
            gradient += part[0]
            virial += part[1]
        self._energy = domain.sum(float(energy))
        self._derivatives = domain.sum(gradient), domain.sum(virial)
        for weight, strength in self._factors() if crystal else ():
            energy, gradient, virial = _reciprocal(geometry, np.sqrt(weight) * strength, alpha)
            self._energy -= energy
            self._derivatives = self._derivatives[0] - gradient, self._derivatives[1] - virial

    def energy(self, q: np.ndarray) -> float:
        return self._energy

    def derivatives(self, q: np.ndarray, q_out: np.ndarray) -> Derivatives:
        return self._derivatives


class LennardJones(_PairDispersion):
    """U = d ((x / r)^12 - 2 (x / r)^6), and a polynomial where that is positive.

    After Zhechkov et al., J. Chem. Theory Comput. 1, 841 (2005). x and d of a pair are geometric
    means. `disp='lj'` adds this term with the values of the universal force field.

    Args:
        distances: x in Å, by element, in place of those values.
        depths: d in kcal/mol, likewise.
    """

    def __init__(
        self,
        distances: Mapping[str, float] | None = None,
        depths: Mapping[str, float] | None = None,
    ) -> None:
        self._distances = _HELIUM | _checks.by_element(distances, "distances")
        self._depths = _checks.by_element(depths, "depths", allow_zero=True)

    def _parameters(self, geometry: Geometry) -> np.ndarray:
        """The square roots of x and d of each atom, (2, natm), in atomic units."""
        table, depths = np.zeros((2, geometry.numbers.max() + 1)), _UFF_DEPTHS.split()
        for number, atom in zip(*np.unique(geometry.numbers, return_index=True), strict=True):
            symbol = geometry.symbols[atom]
            if number > len(depths):
                raise ValueError(f"There are no Lennard-Jones parameters for {symbol}.")
            table[0, number] = self._distances.get(symbol, 2 * radii.UFF[number] * nist.BOHR)
            table[1, number] = self._depths.get(symbol, int(depths[number - 1]) / 1000)
        return np.sqrt(table[:, geometry.numbers] * [[1 / nist.BOHR], [_KCAL]])

    def prepare(self) -> None:
        self._root_x, self._root_d = self._parameters(self.sites.geometry)
        super().prepare()

    def _curve(self, a: np.ndarray, b: np.ndarray, r2: np.ndarray) -> Curve:
        depth = self._root_d[a] * self._root_d[b]
        sixth = ((self._root_x[a] * self._root_x[b]) ** 2 / r2) ** 3
        value, slope = sixth * (sixth - 2), 12 * sixth * (1 - sixth)
        core = sixth > 2
        fifth = (2 / sixth[core]) ** (5 / 6)
        value[core], slope[core] = _CORE(fifth), 5 * fifth * _CORE.deriv()(fifth)
        return depth * value, depth * slope, 2 * depth * sixth

    def _factors(self) -> list[tuple[float, np.ndarray]]:
        return [(2.0, self._root_d * self._root_x**6)]


class SlaterKirkwood(_PairDispersion):
    """U = -(1 - exp[-3 (r / R)^7])^4 C6 / r^6, the dispersion that was first used with mio.

    C6 = 3/2 p p' / (sqrt(p / n) + sqrt(p' / n')) and R = (R^3 + R'^3) / (R^2 + R'^2). Elstner et
    al., J. Chem. Phys. 114, 5149 (2001). The values depend on an atom's bonds, so each has its own.

    Args:
        polarisabilities: (natm,) p in Å^3.
        radii: (natm,) R in Å.
        electrons: (natm,) the effective numbers n.
    """

    def __init__(self, polarisabilities: ArrayLike, radii: ArrayLike, electrons: ArrayLike) -> None:
        given = {"polarisabilities": polarisabilities, "radii": radii, "electrons": electrons}
        p, r, n = (_checks.real_array(value, name, 1) for name, value in given.items())
        if not 0 < len(p) == len(r) == len(n) or min(p.min(), r.min(), n.min()) <= 0:
            raise ValueError(f"{', '.join(given)} must each have a positive number for each atom.")
        self._p, self._radii = p / nist.BOHR**3, r / nist.BOHR
        self._time = np.sqrt(self._p / n)

    def prepare(self) -> None:
        if (natm := self.sites.geometry.natm) != len(self._p):
            raise ValueError(f"SlaterKirkwood has values for {len(self._p)} atoms, not {natm}.")
        super().prepare()

    def _curve(self, a: np.ndarray, b: np.ndarray, r2: np.ndarray) -> Curve:
        tail = 1.5 * self._p[a] * self._p[b] / (self._time[a] + self._time[b]) / r2**3
        first, second = self._radii[a], self._radii[b]
        x = 3 * (r2 * ((first**2 + second**2) / (first**3 + second**3)) ** 2) ** 3.5
        damping = -np.expm1(-x)
        value = -tail * damping**4
        return value, -6 * value - 28 * tail * damping**3 * (1 - damping) * x, tail

    def _factors(self) -> list[tuple[float, np.ndarray]]:
        # The matrix 1 / (t + t') has a numerical rank of a few, however many atoms differ.
        times, kind = np.unique(self._time, return_inverse=True)
        values, vectors = np.linalg.eigh(1.5 / np.add.outer(times, times))
        kept = np.flatnonzero(values > 1e-13 * values[-1])
        return [(values[k], self._p * vectors[kind, k]) for k in kept]


def _reciprocal(
    geometry: Geometry, strength: np.ndarray, alpha: float
) -> tuple[float, np.ndarray, np.ndarray]:
    """The smooth part of sum strength_A strength_B / r^6, its gradient and its virial.

    Essmann et al., J. Chem. Phys. 103, 8577 (1995), section V.
    """
    lattice, limit = geometry.translations, 2 * alpha * _EWALD_DECAY
    most = (limit * np.linalg.norm(lattice, axis=1) / (2 * np.pi)).astype(int)
    waves = (
        (np.indices(2 * most + 1).reshape(3, -1).T - most) @ np.linalg.inv(lattice).T * 2 * np.pi
    )
    waves = waves[np.linalg.norm(waves, axis=1) < limit]
    scale = np.pi**1.5 * alpha**3 / (6 * geometry.volume)
    energy, gradient, virial = 0.0, np.zeros((geometry.natm, 3)), np.zeros((3, 3))
    for k in np.array_split(waves, 1 + len(waves) * geometry.natm // _TERMS_AT_ONCE):
        b = np.linalg.norm(k, axis=1) / (2 * alpha)
        gaussian, tail = np.exp(-b * b), np.sqrt(np.pi) * b * erfc(b)
        weight = scale * (gaussian + 2 * b * b * (tail - gaussian))
        phases = strength[:, None] * np.exp(1j * (geometry.coords @ k.T))
        structure = phases.sum(axis=0)
        power = abs(structure) ** 2
        energy += weight @ power
        gradient -= 2 * (phases * (weight * structure.conj())).imag @ k
        virial -= 1.5 * scale / alpha**2 * (k.T * (power * (tail - gaussian))) @ k
    return energy - alpha**6 / 12 * strength @ strength, gradient, virial - energy * np.eye(3)
