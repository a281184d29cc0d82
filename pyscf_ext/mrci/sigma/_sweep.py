"""Loops over intermediates: the determinants K that are left when a pair of electrons is taken out.

For each internal part of K the kernels gather D[pair, external part] = <K| pair |ci>, multiply it
by the integrals, and add it back. The external parts are the columns, so the virtual orbitals meet
only matrix products. A sweep holds the intermediates with given numbers of external electrons; a
channel is one way to split the pair between internal and external orbitals.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from math import comb

import numpy as np

from pyscf_ext.fci.space import NIRREP
from pyscf_ext.mrci.sigma._pairs import OPPOSITE, Pairs
from pyscf_ext.mrci.space._space import Externals, Space, Spins, string_pairs
from pyscf_ext.mrci.space._spin import kernels
from pyscf_ext.mrci.space._strings import Additions, Strings, additions, strings

# Tuned on N2 and ethylene in cc-pVDZ and cc-pVTZ, with and without symmetry, with AVX-512.
DENSE_COLUMNS = 384  # of one dense product: enough to pay for packing the integrals
DENSE_ELEMENTS = 1 << 17  # the least in one dense product, which Python has to start
_MOVE_COST = 100.0  # multiply-adds that take as long as moving one element to or from dense form
_PART_COLUMNS = (
    64  # so many columns of the rows that neighbouring intermediates share stay in cache
)
_CALL_COST = 1e10  # multiply-adds between returns to Python, where Ctrl-C is seen


@dataclass(frozen=True)
class Channel:
    """The tables of one channel.

    Attributes:
        alpha, beta: from the intermediate's internal strings to those of the target sector.
        beta_tuples: the number of sets of internal beta orbitals that can be added.
        first_row, partners: as in the target's `Sector`.
        irrep, place: as in `Pairs`.
        tuples: (9,) where each irrep begins among the pair's external parts u.
        column, sign: (u, columns) the target's column, and the sign (0 if u is occupied).
        run: (u, 8) whether an irrep's columns have consecutive targets and one sign.
        phase: the sign for moving external creators past the internal electrons.
    """

    alpha: Additions
    beta: Additions
    beta_tuples: int
    first_row: np.ndarray
    partners: np.ndarray
    irrep: np.ndarray
    place: np.ndarray
    tuples: np.ndarray
    column: np.ndarray
    sign: np.ndarray
    run: np.ndarray
    phase: float


@dataclass(frozen=True)
class Batch:
    """Intermediates for one call of a kernel.

    Attributes:
        alpha, beta: their internal strings.
        irrep: the product of the irreps of a pair and of a column.
        weight: the factor of each one's term.
        waves: where each run begins whose intermediates reach no common row, and the end.
        most_pairs: the most pairs of any column.
        parts: the parts into which threads split the columns; 1 if they share out the waves.
    """

    alpha: np.ndarray
    beta: np.ndarray
    irrep: np.ndarray
    weight: np.ndarray
    waves: np.ndarray
    most_pairs: int = 0
    parts: int = 1

    def shifted(self, irrep: int) -> "Batch":
        """The same intermediates, for a vector whose irrep is multiplied by `irrep`."""
        return replace(self, irrep=self.irrep ^ irrep)


_additions = lru_cache(maxsize=64)(additions)


def _external_tables(
    source: Externals, added: Externals, target: Externals
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`column`, `sign` and `run` of a channel."""
    reached, sign = [], np.ones((1, 1), np.int8)
    for spin, name in enumerate(("alpha", "beta")):
        table = _additions(getattr(source, name), getattr(target, name))
        string = string_pairs(np.diff(table.start))[0]
        shape = (len(getattr(added, name)), len(getattr(source, name)))
        strings_, signs = np.zeros(shape, np.int32), np.zeros(shape, np.int8)
        strings_[table.orbitals, string], signs[table.orbitals, string] = table.target, table.sign
        wanted = np.ix_(added.members[spin], source.members[spin])
        reached.append(strings_[wanted])
        sign = sign * signs[wanted]
    column = np.ascontiguousarray(target.column[reached[0], reached[1]])
    run = np.zeros((len(column), NIRREP), np.int8)
    for g in np.flatnonzero(source.counts):
        own = slice(source.starts[g], source.starts[g + 1])
        consecutive = (np.diff(column[:, own]) == 1).all(axis=1)
        run[:, g] = consecutive & (abs(sign[:, own].sum(axis=1)) == source.counts[g])
    return column, np.ascontiguousarray(sign), run


def _colours(inner: tuple[Strings, Strings], kind: Spins, batch: Batch) -> np.ndarray:
    """Equal for two intermediates only if no pair of this kind completes both to the same row.

    Their strings then differ in more electrons than the pair has. Sums of the orbitals' numbers
    detect one replacement; with those of their squares, modulo an odd prime, they detect two.
    """
    norb = inner[0].ras1 + inner[0].ras2
    modulus = max(norb, 3)
    while kind != OPPOSITE and any(modulus % k == 0 for k in range(2, modulus)):
        modulus += 1
    colours = np.zeros(len(batch.alpha), np.int64)
    for own, taken, members in zip(inner, kind, (batch.alpha, batch.beta), strict=True):
        for power in range(1, taken + 1):
            colours = (
                colours * modulus + (own.numbers @ np.arange(norb) ** power)[members] % modulus
            )
    return colours


class Sweep:
    """Intermediates that share their tables and their way of being multiplied.

    Attributes:
        kind: of the pairs.
        kernel: the compiled loops.
        counts: (8,) the columns of each irrep.
        split: their external alpha and beta electrons.
        level: the highest level of a pair.
        dense: whether many intermediates share one product over all pairs up to that level.
            Otherwise each has its own, over the pairs that it admits.
        costs: for each intermediate, about the multiply-adds that it takes.
        squares: for each, the multiply-adds of a product of its own.
    """

    def __init__(
        self,
        kind: Spins,
        pairs: Pairs,
        channels: list[Channel],
        outer: Externals,
        inner: tuple[Strings, Strings],
        candidates: Batch,
        level: int,
    ) -> None:
        self.kind, self.level, self.counts, self._inner = kind, level, outer.counts, inner
        self.split = (outer.alpha.n, outer.beta.n)
        links = sum(np.diff(c.alpha.start).max() * np.diff(c.beta.start).max() for c in channels)
        self.kernel = kernels.Sweep(channels, outer.starts, links)
        most, moved, squares, padded = self.kernel.survey(candidates)
        self._most_pairs, self._all = int(most.max()), candidates
        if sum(kind) == 1:  # a bra of another irrep reaches other orbitals
            self._most_pairs = int(pairs.ends[level].max())
        self._all = self._select(most > 0)
        orders = pairs.ends[level].astype(float)
        shifted = self.counts[np.arange(NIRREP)[:, None] ^ np.arange(NIRREP)]
        together = (shifted @ orders**2)[candidates.irrep] / (2 if kind == OPPOSITE else 1)
        together += _MOVE_COST * moved
        self.dense = level == 2 or sum(kind) == 1 or together @ (most > 0) < padded.sum()
        self.costs = (together if self.dense else padded + _MOVE_COST / 4 * moved)[most > 0]
        self.squares = squares[most > 0]
        columns = max(DENSE_COLUMNS, DENSE_ELEMENTS // max(orders.max(), 1))
        self._dense_batch = max(1, int(columns * np.count_nonzero(orders) / self.counts.sum()))

    def __len__(self) -> int:
        return len(self.costs)

    def _select(
        self, which: np.ndarray | slice, waves: np.ndarray | None = None, parts: int = 1
    ) -> Batch:
        every = self._all
        arrays = [a[which] for a in (every.alpha, every.beta, every.irrep, every.weight)]
        waves = np.array([0, len(arrays[0])]) if waves is None else waves
        return Batch(arrays[0], arrays[1], arrays[2], arrays[3], waves, self._most_pairs, parts)

    def reached(self, share: slice, nrows: int) -> np.ndarray:
        """(nrows,) whether some of these intermediates reach a row."""
        marks = np.zeros(nrows, np.int8)
        self.kernel.mark(self._select(share), marks)
        return marks.view(bool)

    def batches(self, threads: int, share: slice = slice(None)) -> list[Batch]:
        """Some of the intermediates, in batches that are safe for so many threads."""
        members, parts = np.arange(len(self))[share], 1
        if self.level == 0 and not self.dense:  # columns are independent
            parts = -(-int(self.counts.max()) // _PART_COLUMNS)
            parts = -(-parts // threads) * threads if 2 * parts > threads else 1
        colours = np.zeros(members.size, np.int64)
        if threads > 1 and parts == 1:
            colours = _colours(self._inner, self.kind, self._select(share))
            order = np.argsort(colours, kind="stable")
            members, colours = members[order], colours[order]
        if self.dense:
            pieces = -(-members.size // self._dense_batch)
            labels = np.arange(members.size) * pieces // max(members.size, 1)
        else:
            labels = np.cumsum(self.costs[members]) // (_CALL_COST * threads)
        result = []
        for own in np.split(np.arange(members.size), np.flatnonzero(np.diff(labels)) + 1):
            if own.size:
                waves = np.concatenate([[0], np.flatnonzero(np.diff(colours[own])) + 1, [own.size]])
                result.append(self._select(members[own], waves, parts))
        return result

    def column_starts(self, batch: Batch, irrep: int) -> np.ndarray:
        """Where each intermediate's columns begin in the dense matrix of one irrep, and the end."""
        return np.concatenate([[0], np.cumsum(self.counts[batch.irrep ^ irrep])])


def sweeps(space: Space, kind: Spins, pairs: Pairs, mirrored: bool = False) -> Iterator[Sweep]:
    """The sweeps of one kind of pair.

    Args:
        space: that of the vectors.
        kind: the alpha and beta electrons of a pair.
        pairs: their numbering.
        mirrored: of two intermediates that differ by an exchange of alpha and beta, take one twice.
    """
    for split in space.splits():
        nelec = [n - k - m for n, k, m in zip(space.nelec, kind, split, strict=True)]
        if min(nelec) < 0 or max(nelec) > space.internal or (mirrored and split[0] < split[1]):
            continue
        alpha, beta = (
            strings(space.ras1, space.ras2, n, space.holes + k)
            for n, k in zip(nelec, kind, strict=True)
        )
        a, b = string_pairs(beta.within(space.holes + sum(kind) - alpha.holes))
        weight = np.full(a.size, 1 + mirrored, np.float32)
        if mirrored and split[0] == split[1]:
            weight = (1 + np.sign(a - b)).astype(np.float32)
        outer, channels, levels = space.externals(split), [], []
        for part in pairs.place:
            sector = space.sectors.get((split[0] + part[0], split[1] + part[1]))
            if sector is None or not a.size:
                continue
            added = space.externals(part)
            levels.append(sum(part))
            channels.append(
                Channel(
                    _additions(alpha, sector.alpha), _additions(beta, sector.beta),
                    comb(space.internal, kind[1] - part[1]), sector.first_row, sector.partners,
                    pairs.irrep[part], pairs.place[part], added.starts,
                    *_external_tables(outer, added, sector.externals),
                    (-1.0) ** (part[0] * nelec[0] + part[1] * nelec[1]),
                )
            )  # fmt: skip
        if not channels:
            continue
        irrep = space.inner_irreps(alpha)[a] ^ space.inner_irreps(beta)[b] ^ space.wfnsym
        # Only an intermediate within the hole limit can take both electrons in external orbitals.
        outside = (alpha.holes[a] + beta.holes[b] <= space.holes) & (max(levels) == 2)
        for level, chosen in ((2, outside), (min(max(levels), 1), ~outside)):
            k = np.flatnonzero(chosen & (weight > 0))
            if k.size:
                candidates = Batch(a[k], b[k], irrep[k], weight[k], np.array([0, k.size]))
                sweep = Sweep(kind, pairs, channels, outer, (alpha, beta), candidates, level)
                if len(sweep):
                    yield sweep
