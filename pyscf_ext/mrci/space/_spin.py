"""Configuration state functions: the basis of pure spin in which the Davidson solver works.

They are the genealogical functions of R. Pauncz, Spin Eigenfunctions (1979), with Ms = S. A singlet
vector has about a quarter as many of them as of determinants.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pyscf_ext._native import load_kernel, num_threads, serial_blas
from pyscf_ext.fci.space import NIRREP
from pyscf_ext.mrci.space._space import Space
from pyscf_ext.mrci.space._strings import (
    choose,
    configurations,
    irreps,
    patterns,
    side_by_side,
    spin_strings,
    subsets,
)

kernels = load_kernel("pyscf_ext.mrci._kernels")


def count_couplings(nopen: int, spin: int) -> int:
    """The number of ways to couple `nopen` electrons to 2S = `spin`."""
    up, odd = divmod(nopen + spin, 2)
    return 0 if odd else choose(nopen, up) - choose(nopen, up + 1)


def _coupled(up: np.ndarray, spin: int) -> np.ndarray:
    """(determinants, functions) coefficients, for the open shells' spins `up` (1 for alpha)."""
    nopen = up.shape[1]
    steps = 2 * subsets(nopen, (nopen + spin) // 2).astype(int) - 1
    steps = steps[(np.cumsum(steps, axis=1) >= 0).all(axis=1)]
    spins, projections = np.cumsum(steps, axis=1), np.cumsum(2 * up.astype(int) - 1, axis=1)
    # Orbital by orbital the spins alternate; a determinant has all its alpha electrons first.
    swaps = (up * np.cumsum(1 - up, axis=1)).sum(axis=1)
    result = np.outer(1.0 - 2 * (swaps % 2), np.ones(len(steps)))
    for k in range(nopen):  # Clebsch-Gordan coefficients; s and m are twice S and M
        own = 2 * up[:, k, None].astype(int) - 1
        s, m, raised = spins[:, k], own * projections[:, k, None], steps[:, k] > 0
        square = np.where(raised, (s + m) / np.maximum(2 * s, 1), (s + 2 - m) / (2 * s + 4))
        result *= np.sqrt(np.maximum(square, 0)) * np.where(raised, 1, -own)
    return result


@lru_cache(maxsize=64)
def _couplings(inner: int, outer: int, spin: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The coefficients for so many internal and external open shells, and for each determinant its
    internal and its external choice of spins. Choices are listed by their external alphas."""
    alpha = (inner + outer + spin) // 2
    blocks, rows, columns, first_row, first_column = [], [], [], 0, 0
    for k in range(outer + 1):
        left, right = subsets(inner, alpha - k), subsets(outer, k)
        if len(left):
            blocks.append(side_by_side(left, right))
            rows.append(first_row + np.repeat(np.arange(len(left)), len(right)))
            columns.append(first_column + np.tile(np.arange(len(right)), len(left)))
            first_row, first_column = first_row + len(left), first_column + len(right)
    indices = (np.concatenate(part).astype(np.int32) for part in (rows, columns))
    return _coupled(np.vstack(blocks), spin), next(indices), next(indices)


@dataclass(frozen=True)
class Group:
    """Configurations that share their open-shell counts and irreps. A vector holds them as an array
    (internal configuration, coupling, external configuration).

    Attributes:
        key: external electrons, their irrep, and the internal and external open shells.
        inner, outer: the occupation numbers of the internal and external configurations.
        rows: (inner, choices of spin) the row of each internal determinant.
        columns: (choices of spin, outer) the column of each external determinant.
        part: the group's place in this rank's vector.
        whole: that part's place in a whole vector.
        skipped: the group's functions before that part, which other ranks hold.
    """

    key: tuple[int, int, int, int]
    inner: np.ndarray
    outer: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    part: slice
    whole: slice
    skipped: int

    def view(self, x: np.ndarray) -> np.ndarray:
        """The group's coefficients in `x`, in their three dimensions."""
        return x[self.part].reshape(len(self.inner), -1, len(self.outer))


class SpinBasis:
    """The functions of a space with S = Ms, or the share of them that one of `ranks` holds.

    Attributes:
        groups: the groups of which this rank holds a part.
        size: the functions that it holds.
        owner: (nrows,) the rank that holds each internal determinant.
    """

    def __init__(self, space: Space, rank: int = 0, ranks: int = 1) -> None:
        self.space, self.size = space, 0
        self.groups: list[Group] = []
        self.owner = np.zeros(space.nrows, np.int32)
        self._rank, self._ranks, self._whole = rank, ranks, 0
        for m in range(space.particles + 1):
            n = sum(space.nelec) - m
            for nopen in range(n % 2, min(n, 2 * space.internal - n) + 1, 2):
                inner = configurations(space.ras1, space.ras2, n, space.holes, nopen)
                if len(inner):
                    self._add_groups(m, inner, nopen)

    def _add_groups(self, m: int, inner: np.ndarray, nopen: int) -> None:
        space, orbsym = self.space, np.array(self.space.orbsym, np.int8)
        wanted = irreps(inner, orbsym[: space.internal]) ^ space.wfnsym
        for single in range(m % 2, m + 1, 2):
            outer = patterns(space.ras3, m, single)
            ncouplings = count_couplings(nopen + single, space.spin)
            if not (ncouplings and len(outer)):
                continue
            rows, columns = self._determinants(m, inner, nopen, outer, single)
            found = irreps(outer, orbsym[space.internal :])
            for irrep in range(NIRREP):
                i, x = np.flatnonzero(wanted == irrep), np.flatnonzero(found == irrep)
                if not (i.size and x.size):
                    continue
                # The turn spreads the remainders. It must not depend on `single`: rows are shared.
                turns = (np.arange(i.size) * self._ranks // i.size + nopen + irrep) % self._ranks
                self.owner[rows[i]] = turns[:, None]
                mine, width = np.flatnonzero(turns == self._rank), ncouplings * x.size
                if mine.size:
                    skipped, length = int(mine[0]) * width, mine.size * width
                    start, held = self._whole + skipped, i[mine]
                    tables = (inner[held], outer[x], rows[held], columns[:, x].copy(order="C"))
                    places = (slice(self.size, self.size + length), slice(start, start + length))
                    self.groups.append(Group((m, irrep, nopen, single), *tables, *places, skipped))
                    self.size += length
                self._whole += i.size * width

    def _determinants(
        self, m: int, inner: np.ndarray, nopen: int, outer: np.ndarray, single: int
    ) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = [], []
        alpha, closed = (nopen + single + self.space.spin) // 2, (m - single) // 2
        for k in range(max(0, alpha - nopen), min(single, alpha) + 1):
            sector = self.space.sectors[closed + k, m - closed - k]
            up, down = spin_strings(inner, nopen, alpha - k)
            row = sector.first_row[sector.alpha.index(up)] + sector.beta.index(down)
            rows.append(row.reshape(len(inner), -1))
            up, down = spin_strings(outer, single, k)
            externals = sector.externals
            column = externals.column[externals.alpha.index(up), externals.beta.index(down)]
            columns.append(column.reshape(len(outer), -1).T)
        return np.hstack(rows), np.vstack(columns)

    def _transform(self, x: np.ndarray, ci: np.ndarray, offsets: np.ndarray, back: bool) -> None:
        threads = num_threads()
        with serial_blas():
            for group in self.groups:
                tables = (*_couplings(*group.key[2:], self.space.spin), group.rows, group.columns)
                kernels.couple(group.view(x), ci, offsets, *tables, back, threads)

    def expand(
        self, x: np.ndarray, out: np.ndarray | None = None, offsets: np.ndarray | None = None
    ) -> np.ndarray:
        """The determinants' coefficients; with `offsets`, only the rows that those place."""
        out = np.zeros(self.space.size) if out is None else out
        self._transform(x, out, self.space.offsets if offsets is None else offsets, False)
        return out

    def project(self, ci: np.ndarray, offsets: np.ndarray | None = None) -> np.ndarray:
        """The transpose of `expand`."""
        x = np.empty(self.size)
        self._transform(x, ci, self.space.offsets if offsets is None else offsets, True)
        return x

    def share(self, whole: np.ndarray) -> np.ndarray:
        """This rank's part of a whole vector, as a new array."""
        return np.concatenate([whole[:0], *(whole[group.whole] for group in self.groups)])

    def common(self, smaller: "SpinBasis") -> tuple[np.ndarray, np.ndarray]:
        """The positions, here and in the whole basis of a `limited` space, of shared functions."""
        theirs = {group.key: group.part for group in smaller.groups}
        here, there = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
        for group in self.groups:
            if group.key in theirs:  # fewer holes come first, so theirs begin the whole group
                part = theirs[group.key]
                index = np.arange(part.start, part.stop)[group.skipped :]
                there.append(index[: group.part.stop - group.part.start])
                here.append(group.part.start + np.arange(there[-1].size))
        return np.concatenate(here), np.concatenate(there)

    def diagonal(self, h: np.ndarray, coulomb: np.ndarray, exchange: np.ndarray) -> np.ndarray:
        """The energy of each function's configuration, averaged over its couplings.

        Args:
            h: (norb,) the diagonal of the one-electron Hamiltonian.
            coulomb, exchange: (norb, norb) the integrals (pp|qq) and (pq|qp).
        """
        result, spin, split = np.empty(self.size), self.space.spin, self.space.internal
        mean_field, own = coulomb - exchange / 2, np.diag(exchange)
        between = exchange - np.diag(own)
        inside, outside = slice(split), slice(split, None)
        for group in self.groups:
            nopen = sum(group.key[2:])
            # Twice the mean of s_p . s_q, which the total spin fixes.
            aligned = (spin * (spin + 2) - 3 * nopen) / (2 * max(nopen * (nopen - 1), 1))
            energies = []
            for n, part in ((group.inner, inside), (group.outer, outside)):
                field = h[part] + n @ mean_field[part, part] / 2
                spins = own[part] / 4 + aligned / 2 * ((n & 1) @ between[part, part])
                energies.append((field * n - spins * (n & 1)).sum(axis=1))
            total = group.inner @ mean_field[inside, outside] @ group.outer.T
            total -= aligned * (group.inner & 1) @ between[inside, outside] @ (group.outer & 1).T
            group.view(result)[:] = (total + energies[0][:, None] + energies[1])[:, None]
        return result


# For the two limited spaces of a solve, which it needs in several places.
small_basis = lru_cache(maxsize=2)(SpinBasis)
