"""H0 and S from the Slater-Koster tables, with the interpolation that DFTB+ uses."""

from collections.abc import Sequence
from functools import lru_cache
from math import factorial

import numpy as np
from numpy.polynomial import polynomial

from pyscf_ext._native import load_kernel
from pyscf_ext.dftb.parameters import COLUMN, ParameterSet, SlaterKosterFile
from pyscf_ext.geometry import Geometry, Pairs, find_pairs
from pyscf_ext.semiempirical.matrices import Basis, Matrix
from pyscf_ext.semiempirical.radial import TERMS, Piecewise, RadialTables, pairs_threads

_slako = load_kernel("pyscf_ext.dftb._slako")

_TAIL = 1.0  # bohr over which a table goes to zero after its last row
_AHEAD = 4  # rows of the interpolation that lie beyond the distance
_ALONG_BOND = (0.0, 1.0, 2 / np.sqrt(3))  # G_m . u / a_m of each shell; see _slako.pyx


def _lagrange(first: int) -> np.ndarray:
    """(power, node): the coefficients of Lagrange's polynomials on first, first + 1, ..."""
    nodes = np.arange(first, first + TERMS)
    others = [np.delete(nodes, k) for k in range(TERMS)]
    return np.transpose(
        [polynomial.polyfromroots(o) / np.prod(x - o) for x, o in zip(nodes, others, strict=True)]
    )


_LAGRANGE = np.array([_lagrange(first) for first in range(1 - TERMS, 2)])


def interpolate(rows: np.ndarray, spacing: float) -> Piecewise:
    """Polynomials through 8 of the `rows` (n, columns), the first of which lies at `spacing`.

    After the last row comes the quintic that matches value, slope and curvature at both ends.
    """
    n = len(rows)
    k = np.arange(n + 1)
    first = np.clip(k + _AHEAD, TERMS, n) - TERMS + 1  # row number, from 1
    pieces = _LAGRANGE[first - k + TERMS - 1] @ rows[first[:, None] - 1 + np.arange(TERMS)]
    length = _TAIL / spacing
    ends = [[factorial(p) / factorial(p - d) if p >= d else 0 for p in range(6)] for d in range(3)]
    scale = length ** np.arange(6)[:, None]
    known = np.array(ends)[:, :3] @ (pieces[n, :3] * scale[:3])
    pieces[n, 3:6] = np.linalg.solve(np.array(ends)[:, 3:], -known) / scale[3:]
    pieces[n, 6:] = 0
    return Piecewise(pieces, spacing, n * spacing + _TAIL)


@lru_cache(maxsize=128)
def _pair_table(ab: SlaterKosterFile, ba: SlaterKosterFile, la: int, lb: int) -> Piecewise:
    """For each pair of shells, the factors of `_slako.pyx`'s terms; H and S side by side."""
    if abs(ab.spacing - ba.spacing) > 1e-12:
        raise ValueError(f"{ab.name} and {ba.name} must have the same grid spacing.")
    n = min(len(ab.table), len(ba.table))
    columns = []
    for l1, l2 in np.ndindex(la + 1, lb + 1):
        low, high = sorted((l1, l2))
        table = ab.table[:n] if l1 <= l2 else (-1) ** (l1 + l2) * ba.table[:n]
        sigma, pi, delta = (
            table[:, COLUMN[low, high, m] :: 10] if m <= low else 0.0 for m in range(3)
        )
        axial = sigma - delta - _ALONG_BOND[l1] * _ALONG_BOND[l2] * (pi - delta)
        columns += [axial, pi - delta, delta][: low + 1]
    return interpolate(np.hstack(columns), ab.spacing)


class Integrals:
    """The two-centre tables and on-site energies of some elements."""

    def __init__(self, parameters: ParameterSet, highest: Sequence[int]) -> None:
        files, kinds = parameters.files, range(len(highest))
        self.highest = np.array(highest, np.int32)
        self.tables = RadialTables(
            [
                [_pair_table(files[a][b], files[b][a], highest[a], highest[b]) for b in kinds]
                for a in kinds
            ]
        )
        self.energies = np.repeat(parameters.atoms()[:, 0], [1, 3, 5], axis=1)
        # Closer than this, the interpolation would reach into a file's filler rows.
        shortest = np.array([[(f.placeholders + _AHEAD) * f.spacing for f in row] for row in files])
        self.shortest = np.maximum(shortest, shortest.T)

    def check_distances(self, geometry: Geometry, species: np.ndarray) -> None:
        """Refuse atoms that are closer than their tables begin."""
        shortest = self.shortest
        if len(close := find_pairs(geometry, shortest, species=species)):
            i, j = sorted((close.first[0], close.second[0]))
            raise ValueError(
                f"Atoms {geometry.name(i)} and {geometry.name(j)} are"
                f" {np.linalg.norm(close.vectors[0]):.3g} bohr apart, and their Slater-Koster table"
                f" begins at {shortest[species[i], species[j]]:.3g} bohr."
            )


class TwoCentre:
    """H0 and S of one geometry, and their derivatives. `pairs` may go beyond the tables."""

    def __init__(
        self, integrals: Integrals, species: np.ndarray, pairs: Pairs, basis: Basis
    ) -> None:
        self._arguments = integrals.tables, integrals.highest, species, pairs, basis.atom_order
        self._integrals, self._basis, self._pairs = integrals, basis, pairs

    def matrices(self) -> Sequence[Matrix]:
        """H0 and S, on one pattern. If then the pairs are `too_close`, they mean nothing."""
        basis, pairs, integrals = self._basis, self._pairs, self._integrals
        core = basis.zeros(pairs)
        h = basis.values(core)
        s = np.zeros(len(h))
        kernel = _slako.TwoCentre(*self._arguments, basis.locate(core, pairs))
        close = kernel.build(integrals.energies, integrals.shortest, h, s, pairs_threads(pairs))
        self.too_close = bool(basis.domain.sum(float(close)))
        # The places of a large system take as much memory as a matrix.
        self._kernel = kernel if basis.dense else None
        del kernel
        return basis.stored(core, basis.with_values(core, s))

    def derivatives(self, of_core: Matrix, of_overlap: Matrix) -> np.ndarray:
        """This rank's gradient of sum(of_core * H0 + of_overlap * S), and below it the virial."""
        basis, pairs = self._basis, self._pairs
        kernel = self._kernel or _slako.TwoCentre(*self._arguments, basis.locate(of_core, pairs))
        weights = basis.values(of_core), basis.values(of_overlap)
        return kernel.gradient(*weights, pairs_threads(pairs)).sum(axis=0)

    def band_derivatives(self, dm: Matrix, edm: Matrix, v: np.ndarray) -> np.ndarray:
        """`derivatives` for the weights dm and dm (v_m + v_n) / 2 - edm, which it never forms.

        Both are block matrices on the pattern of H0, and `v` is (nao,).
        """
        kernel = _slako.BandForces(*self._arguments)
        return kernel.of(dm, edm, v, self._basis, pairs_threads(self._pairs)).sum(axis=0)
