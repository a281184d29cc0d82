"""A restricted space of determinants, and the order in which a vector holds them.

Orbitals are internal (RAS1 and RAS2) or external (RAS3). A vector is a list of rows: one for each
internal determinant, with the coefficients of all the external determinants that complete it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from itertools import product

import numpy as np

from pyscf_ext.fci.space import NIRREP, count_by_irrep
from pyscf_ext.mrci.space._strings import Strings, irreps, strings

Spins = tuple[int, int]  # a number for alpha, and one for beta
Counts = tuple[int, ...]  # one spin's electrons in RAS1, RAS2 and RAS3


class Externals:
    """The determinants of `nelec` electrons in orbitals of irreps `orbsym`, sorted by irrep.

    Attributes:
        alpha, beta: their strings.
        starts: (9,) where each irrep begins.
        members: the alpha and the beta string of each determinant. Alpha runs fastest.
        column: (alpha, beta) the position of a determinant among those of its irrep.
    """

    def __init__(self, orbsym: np.ndarray, nelec: Spins) -> None:
        self.alpha, self.beta = (strings(0, len(orbsym), n, 0) for n in nelec)
        irrep = irreps(self.beta.numbers, orbsym)[:, None] ^ irreps(self.alpha.numbers, orbsym)
        order = np.argsort(irrep, axis=None, kind="stable")
        self.irrep = irrep.ravel()[order]
        self.starts = np.searchsorted(self.irrep, np.arange(NIRREP + 1))
        self.counts = np.diff(self.starts)
        beta, alpha = np.divmod(order, max(len(self.alpha), 1))
        self.members = (alpha, beta)
        self.column = np.empty(irrep.shape[::-1], np.int32)
        self.column[alpha, beta] = np.arange(order.size) - self.starts[self.irrep]


def string_pairs(partners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pairs (a, b) with b < partners[a], in ascending order."""
    alpha = np.repeat(np.arange(len(partners), dtype=np.int32), partners)
    beta = np.arange(alpha.size) - (np.cumsum(partners) - partners)[alpha]
    return alpha, beta.astype(np.int32)


@dataclass(frozen=True)
class Sector:
    """The determinants with given numbers of external alpha and beta electrons.

    Attributes:
        alpha, beta: the internal strings.
        partners: for each alpha string, the number of beta strings that the hole limit allows.
        first_row: for each alpha string, its row with beta string 0.
        rows: the sector's rows.
        irrep: for each of them, the irrep of its external determinants.
        externals: those determinants.
    """

    alpha: Strings
    beta: Strings
    partners: np.ndarray
    first_row: np.ndarray
    rows: slice
    irrep: np.ndarray
    externals: Externals


@dataclass(frozen=True)
class Space:
    """The determinants of one irrep with few holes in RAS1 and few electrons in RAS3.

    Attributes:
        orbsym: the irreps of the correlated orbitals, in the order RAS1, RAS2, RAS3.
        ras1, ras2: numbers of orbitals.
        nelec: the correlated alpha and beta electrons.
        holes: the most holes in RAS1.
        particles: the most electrons in RAS3.
        wfnsym: the irrep of the determinants.
    """

    orbsym: tuple[int, ...]
    ras1: int
    ras2: int
    nelec: Spins
    holes: int
    particles: int
    wfnsym: int = 0

    def __post_init__(self) -> None:
        # Limits that cannot be reached are lowered, so that equal spaces compare equal.
        object.__setattr__(self, "holes", min(self.holes, 2 * self.ras1))
        most = min(2 * self.ras3, sum(self.nelec) - 2 * self.ras1 + self.holes)
        object.__setattr__(self, "particles", max(0, min(self.particles, most)))

    @property
    def norb(self) -> int:
        """The number of correlated orbitals."""
        return len(self.orbsym)

    @property
    def internal(self) -> int:
        """The number of orbitals in RAS1 and RAS2."""
        return self.ras1 + self.ras2

    @property
    def ras3(self) -> int:
        """The number of external orbitals."""
        return self.norb - self.internal

    @property
    def spin(self) -> int:
        """Alpha minus beta electrons: 2S of the states."""
        return self.nelec[0] - self.nelec[1]

    def limited(self, level: int) -> "Space":
        """The part with at most `level` holes and `level` particles; 0 is the reference space."""
        holes, particles = min(self.holes, level), min(self.particles, level)
        return _shared(replace(self, holes=holes, particles=particles))

    def splits(self) -> Iterator[Spins]:
        """The numbers of external alpha and beta electrons that the particle limit allows."""
        for m in range(self.particles + 1):
            for alpha in range(m, -1, -1):
                if alpha <= min(self.ras3, self.nelec[0]) and m - alpha <= self.ras3:
                    yield alpha, m - alpha

    @cached_property
    def _counts(self) -> tuple[int, int]:
        """Determinants and rows, from counts alone: a space may be far too large to build."""
        syms = (self.orbsym[: self.ras1], self.orbsym[self.ras1 : self.internal])
        syms3 = self.orbsym[self.internal :]

        @cache
        def count(orbsym: tuple[int, ...], n: int) -> list[int]:
            return count_by_irrep(orbsym, n) if 0 <= n <= len(orbsym) else [0] * NIRREP

        def times(a: list[int], b: list[int]) -> list[int]:
            used = [h for h in range(NIRREP) if a[h]]
            return [sum(a[h] * b[g ^ h] for h in used) for g in range(NIRREP)]

        inner = {
            (n, h): times(count(syms[0], self.ras1 - h), count(syms[1], n - self.ras1 + h))
            for n in {total - m for total in self.nelec for m in range(self.particles + 1)}
            for h in range(self.holes + 1)
        }
        size = rows = 0
        within = {
            (n, h): [sum(inner[n, k][g] for k in range(h + 1)) for g in range(NIRREP)]
            for n, h in inner
        }
        for ma, mb in self.splits():
            outer = times(count(syms3, ma), count(syms3, mb))
            for h in range(self.holes + 1):
                alpha = inner[self.nelec[0] - ma, h]
                both = times(alpha, within[self.nelec[1] - mb, self.holes - h])
                size += sum(n * outer[g ^ self.wfnsym] for g, n in enumerate(both))
                rows += sum(both)
        return size, rows

    @property
    def size(self) -> int:
        """The number of determinants."""
        return self._counts[0]

    @property
    def nrows(self) -> int:
        """The number of internal determinants."""
        return self._counts[1]

    @cached_property
    def nstates(self) -> int:
        """The number of states with S = Ms: those of higher spin also occur at Ms + 1."""
        return self.size - replace(self, nelec=(self.nelec[0] + 1, self.nelec[1] - 1)).size

    @cached_property
    def _externals(self) -> dict[Spins, Externals]:
        return {}

    def externals(self, nelec: Spins) -> Externals:
        """The external determinants of so many electrons."""
        if nelec not in self._externals:
            self._externals[nelec] = Externals(np.array(self.orbsym[self.internal :]), nelec)
        return self._externals[nelec]

    def inner_irreps(self, strings: Strings) -> np.ndarray:
        """The irreps of internal strings."""
        return irreps(strings.numbers, np.array(self.orbsym[: self.internal]))

    @cached_property
    def sectors(self) -> dict[Spins, Sector]:
        """The sectors that have rows, by their external electrons, in the order of a vector."""
        sectors, start = {}, 0
        for split in self.splits():
            alpha, beta = (
                strings(self.ras1, self.ras2, n - m, self.holes)
                for n, m in zip(self.nelec, split, strict=True)
            )
            partners = beta.within(self.holes - alpha.holes)
            a, b = string_pairs(partners)
            if a.size:
                irrep = self.inner_irreps(alpha)[a] ^ self.inner_irreps(beta)[b] ^ self.wfnsym
                first_row = start + np.cumsum(partners) - partners
                rows, start = slice(start, start + a.size), start + a.size
                outer = self.externals(split)
                sectors[split] = Sector(alpha, beta, partners, first_row, rows, irrep, outer)
        return sectors

    @cached_property
    def lengths(self) -> np.ndarray:
        """(nrows,) the determinants of each row."""
        parts = [sector.externals.counts[sector.irrep] for sector in self.sectors.values()]
        return np.concatenate([np.zeros(0, np.int64), *parts])

    @cached_property
    def offsets(self) -> np.ndarray:
        """(nrows,) where each row begins in a vector."""
        return np.cumsum(self.lengths) - self.lengths

    def place(self, held: np.ndarray) -> tuple[np.ndarray, int]:
        """The offsets (-1 for the others) and the length of a vector of the rows `held` only."""
        lengths = self.lengths * held
        return np.where(held, np.cumsum(lengths) - lengths, -1), int(lengths.sum())

    def blocks(self, ci: np.ndarray) -> dict[tuple[Counts, Counts], np.ndarray]:
        """A vector as matrices (alpha strings, beta strings), with zeros where symmetry forbids.

        Args:
            ci: (size,) its coefficients.

        Returns:
            A matrix for each key (alpha, beta), where each is that spin's electrons in RAS1, RAS2
            and RAS3. A string is one of each RAS, in PySCF's order, with RAS3 running fastest.
        """
        result: dict[tuple[Counts, Counts], np.ndarray] = {}
        for split, sector in self.sectors.items():
            outer = sector.externals
            shape, (up, down) = outer.column.shape, outer.members
            for ha, hb in product(range(self.holes + 1), repeat=2):
                alpha, beta = sector.alpha.with_holes(ha), sector.beta.with_holes(hb)
                if ha + hb > self.holes or not (alpha.size and beta.size):
                    continue
                rows = sector.first_row[alpha, None] + beta
                block = np.zeros((alpha.size, shape[0], beta.size, shape[1]))
                for g in np.flatnonzero(outer.counts):
                    a, b = np.nonzero(sector.irrep[rows - sector.rows.start] == g)
                    own = slice(outer.starts[g], outer.starts[g + 1])
                    places = self.offsets[rows[a, b], None] + np.arange(outer.counts[g])
                    block[a[:, None], up[own], b[:, None], down[own]] = ci[places]
                counts = [
                    (self.ras1 - h, n - m - self.ras1 + h, m)
                    for n, m, h in zip(self.nelec, split, (ha, hb), strict=True)
                ]
                result[counts[0], counts[1]] = block.reshape(alpha.size * shape[0], -1)
        return result

    def determinants(self) -> tuple[np.ndarray, np.ndarray]:
        """The occupation numbers, alpha and beta, of each element of a vector: (size, norb) int8.

        A coefficient has the sign that the same determinant has in PySCF's full CI.
        """
        numbers = np.zeros((2, self.size, self.norb), np.int8)
        for sector in self.sectors.values():
            outer, lengths = sector.externals, self.lengths[sector.rows]
            row, column = string_pairs(lengths)
            column = column + outer.starts[sector.irrep[row]]
            part = numbers[:, self.offsets[sector.rows.start] :][:, : row.size]
            sets = ((sector.alpha, outer.alpha), (sector.beta, outer.beta))
            for spin, inner in enumerate(string_pairs(sector.partners)):
                part[spin, :, : self.internal] = sets[spin][0].numbers[inner[row]]
                part[spin, :, self.internal :] = sets[spin][1].numbers[outer.members[spin][column]]
        return numbers[0], numbers[1]


@lru_cache(maxsize=4)
def _shared(space: Space) -> Space:
    """The first of equal spaces, whose tables may have been made."""
    return space
