"""Strings of one spin with few holes, and occupation patterns of both spins together."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import comb

import numpy as np

from pyscf_ext.fci.space import occupations


def choose(n: int, k: int) -> int:
    """The binomial coefficient; zero for any k outside 0..n."""
    return comb(n, k) if 0 <= k <= n else 0


@lru_cache(maxsize=256)
def subsets(norb: int, n: int) -> np.ndarray:
    """Occupation numbers (binomial(norb, n), norb) of all strings, in PySCF's order; read-only."""
    numbers = np.zeros((choose(norb, n), norb), np.int8)
    if numbers.size:
        np.put_along_axis(numbers, occupations(norb, n), 1, axis=1)
    numbers.flags.writeable = False
    return numbers


def side_by_side(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Each row of `left` joined with each row of `right`, which runs fastest."""
    return np.hstack([np.repeat(left, len(right), axis=0), np.tile(right, (len(left), 1))])


def irreps(numbers: np.ndarray, orbsym: np.ndarray) -> np.ndarray:
    """The irrep of each row of occupation numbers."""
    return np.bitwise_xor.reduce((numbers & 1) * orbsym.astype(np.int8), axis=1)


@lru_cache(maxsize=64)
def _binomials(norb: int) -> np.ndarray:
    # Entries too large for 64 bits belong to no string that fits in memory.
    rows = [[min(comb(p, k), 1 << 62) for k in range(norb + 1)] for p in range(norb)]
    return np.array(rows, np.int64).reshape(norb, norb + 1)


def rank(numbers: np.ndarray) -> np.ndarray:
    """The position of each row in `subsets`, among the strings with as many electrons."""
    rows, orbitals = np.nonzero(numbers)
    starts = np.searchsorted(rows, np.arange(len(numbers) + 1))
    terms = _binomials(numbers.shape[1])[orbitals, np.arange(1, rows.size + 1) - starts[rows]]
    return np.diff(np.concatenate([[0], np.cumsum(terms)])[starts])


@dataclass(frozen=True)
class Additions:
    """The ways to add k electrons to each string; those of string s are start[s]:start[s + 1].

    Attributes:
        start: (nstrings + 1,).
        orbitals: the position of the added orbitals in `subsets(norb, k)`.
        target: the index of the string that results.
        sign: that of the creators, lowest orbital leftmost, on the string.
    """

    start: np.ndarray
    orbitals: np.ndarray
    target: np.ndarray
    sign: np.ndarray


class Strings:
    """The strings of `n` electrons in `ras1` + `ras2` orbitals with at most `holes` in the first.

    They are sorted by their holes, so an index means the same string whatever the limit.

    Attributes:
        numbers: (nstrings, ras1 + ras2) occupation numbers.
        holes: (nstrings,) the holes of each.
    """

    def __init__(self, ras1: int, ras2: int, n: int, holes: int) -> None:
        self.ras1, self.ras2, self.n, self.limit = ras1, ras2, n, holes
        counts = range(min(holes, ras1) + 1)
        self._widths = np.array([choose(ras2, n - ras1 + h) for h in counts], np.int64)
        sizes = [comb(ras1, h) * int(self._widths[h]) for h in counts]
        self._starts = np.cumsum([0, *sizes])
        self.holes = np.repeat(counts, sizes)

    def __len__(self) -> int:
        return len(self.holes)

    @cached_property
    def numbers(self) -> np.ndarray:
        blocks = [
            side_by_side(1 - subsets(self.ras1, h), subsets(self.ras2, self.n - self.ras1 + h))
            for h in np.flatnonzero(self._widths).tolist()
        ]
        return np.vstack([np.zeros((0, self.ras1 + self.ras2), np.int8), *blocks])

    def within(self, holes: np.ndarray) -> np.ndarray:
        """How many strings have at most so many holes."""
        return self._starts[np.clip(holes + 1, 0, len(self._widths))]

    def with_holes(self, holes: int) -> np.ndarray:
        """The strings with so many holes, by PySCF's order in RAS1 and then in RAS2."""
        if holes >= len(self._widths) or not self._widths[holes]:
            return np.zeros(0, np.int64)
        own = np.arange(self._starts[holes], self._starts[holes + 1])
        return own.reshape(-1, self._widths[holes])[::-1].ravel()  # holes count the other way

    def index(self, numbers: np.ndarray) -> np.ndarray:
        """The indices of strings of this set, given as rows of occupation numbers."""
        empty = 1 - numbers[:, : self.ras1]
        holes = empty.sum(axis=1)
        active = rank(numbers[:, self.ras1 :])
        return self._starts[holes] + rank(empty) * self._widths[holes] + active


strings = lru_cache(maxsize=128)(Strings)


def additions(source: Strings, target: Strings) -> Additions:
    """The ways from each string of `source` to those of `target`, which has more electrons."""
    k, vacant = target.n - source.n, source.ras1 + source.ras2 - source.n
    ways = occupations(vacant, k) if k <= vacant else np.zeros((0, k), np.int32)
    empty = np.nonzero(source.numbers == 0)[1].reshape(len(source), vacant)
    filled = (empty < source.ras1)[:, ways].sum(axis=2, dtype=np.int16)
    string, way = np.nonzero(source.holes[:, None] - filled <= target.limit)
    orbitals = empty[string[:, None], ways[way]]
    added = np.zeros((len(string), source.ras1 + source.ras2), np.int8)
    np.put_along_axis(added, orbitals, 1, axis=1)
    below = (orbitals - ways[way]).sum(axis=1)  # electrons under the added ones
    return Additions(
        np.searchsorted(string, np.arange(len(source) + 1)).astype(np.int64),
        rank(added).astype(np.int32),
        target.index(source.numbers[string] + added).astype(np.int32),
        (1 - 2 * (below % 2)).astype(np.int8),
    )


def patterns(norb: int, n: int, nopen: int) -> np.ndarray:
    """All rows of `norb` occupation numbers that sum to `n`, of which `nopen` are 1."""
    closed, odd = divmod(n - nopen, 2)
    if odd or closed < 0 or nopen < 0 or closed + nopen > norb:
        return np.zeros((0, norb), np.int8)
    pairs, rest = subsets(norb, closed), subsets(norb - closed, nopen)
    numbers = np.repeat(2 * pairs, len(rest), axis=0)
    numbers[numbers == 0] = np.tile(rest, (len(pairs), 1)).ravel()
    return numbers


def configurations(ras1: int, ras2: int, n: int, holes: int, nopen: int) -> np.ndarray:
    """As `patterns`, with at most `holes` in the first `ras1` orbitals; sorted by their holes."""
    blocks = [
        side_by_side(
            2 - patterns(ras1, h, single), patterns(ras2, n - 2 * ras1 + h, nopen - single)
        )
        for h in range(min(holes, 2 * ras1) + 1)
        for single in range(h % 2, min(h, nopen) + 1, 2)
        if nopen - single <= ras2
    ]
    return np.vstack([np.zeros((0, ras1 + ras2), np.int8), *blocks])


def spin_strings(numbers: np.ndarray, nopen: int, alpha: int) -> tuple[np.ndarray, np.ndarray]:
    """The alpha and beta numbers of configurations, each with every choice of `alpha` open shells.

    Both have the shape (configurations * binomial(nopen, alpha), norb).
    """
    choices = subsets(nopen, alpha)
    both = np.repeat(numbers, len(choices), axis=0)
    up = both >> 1
    up[both == 1] = np.tile(choices, (len(numbers), 1)).ravel()
    return up, both - up
