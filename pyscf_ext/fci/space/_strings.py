"""Occupation strings of one spin, in PySCF's order, for any number of orbitals.

A string is the ascending list k_0 < k_1 < ... of its occupied orbitals, and its address is
sum_i binomial(k_i, i + 1) (Gan et al., J. Chem. Phys. 119, 47 (2003), equations 12 and 14).
"""

from functools import lru_cache
from itertools import combinations
from math import comb

import numpy as np

NIRREP = 8  # D2h and its subgroups, numbered as in PySCF so that a product is an exclusive or


@lru_cache(maxsize=16)
def occupations(norb: int, n: int) -> np.ndarray:
    """The occupied orbitals of every string of `n` electrons: (nstrings, n), read-only."""
    remaining = np.arange(comb(norb, n))
    occupied = np.empty((remaining.size, n), np.int32)
    for i in reversed(range(n)):
        weights = _weights(i, norb - n + i)
        occupied[:, i] = np.searchsorted(weights, remaining, side="right") - 1
        remaining -= weights[occupied[:, i]]
    occupied.flags.writeable = False
    return occupied


@lru_cache(maxsize=1024)
def _weights(electron: int, last_orbital: int) -> np.ndarray:
    return np.array([comb(k, electron + 1) for k in range(last_orbital + 1)], np.int64)


def address(occupied: np.ndarray) -> np.ndarray:
    """The addresses of strings given as ascending orbitals along the last axis."""
    result = np.zeros(occupied.shape[:-1], np.int64)
    for i in range(occupied.shape[-1]):
        orbitals = occupied[..., i]
        result += _weights(i, int(orbitals.max(initial=0)))[orbitals]
    return result


def removals(norb: int, n: int, k: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every way to take `k` electrons from every string of `n`; m = binomial(n, k) ways each.

    Returns the address of the string left (nstrings, m), the orbitals emptied (nstrings, m, k)
    and the sign (m,): -1 to the number of remaining electrons below each of those orbitals.
    """
    occupied = occupations(norb, n)
    taken = list(combinations(range(n), k))
    kept = [[i for i in range(n) if i not in way] for way in taken]
    taken_array = np.array(taken, np.intp).reshape(len(taken), k)
    parent = np.empty((len(occupied), len(taken)), np.int64)
    for way, positions in enumerate(kept):
        parent[:, way] = address(occupied[:, positions])
    sign = 1 - 2 * ((taken_array.sum(axis=1) - k * (k - 1) // 2) % 2)
    return parent, occupied[:, taken_array], sign.astype(np.int8)


def count_by_irrep(orbsym: tuple[int, ...], n: int) -> list[int]:
    """How many strings of `n` electrons each irrep has, without building them."""
    counts = [[1] + [0] * (NIRREP - 1)] + [[0] * NIRREP for _ in range(n)]
    for irrep in orbsym:
        for m in range(n, 0, -1):
            counts[m] = [counts[m][g] + counts[m - 1][g ^ irrep] for g in range(NIRREP)]
    return counts[n]


class Strings:
    """The strings of `n` electrons in orbitals of irreps `orbsym`, grouped by irrep.

    Attributes:
        occupied: (nstrings, n) orbitals.
        irrep: (nstrings,) the irrep of each string.
        members: for each irrep, the ascending addresses of its strings.
        local: (nstrings,) the position of each string among those of its irrep.
    """

    def __init__(self, orbsym: tuple[int, ...], n: int) -> None:
        self.orbsym = np.array(orbsym, np.int32)
        self.norb = len(orbsym)
        self.n = n
        self.occupied = occupations(self.norb, n)
        self.irrep = np.bitwise_xor.reduce(self.orbsym[self.occupied], axis=1)
        self.members = [np.flatnonzero(self.irrep == g) for g in range(NIRREP)]
        self.local = np.empty(len(self.occupied), np.int32)
        for members in self.members:
            self.local[members] = np.arange(members.size)

    def numbers(self, addresses: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Occupation numbers, 0 or 1, of the given strings: (nstrings, norb) int8."""
        occupied = self.occupied[addresses]
        result = np.zeros((len(occupied), self.norb), np.int8)
        np.put_along_axis(result, occupied, 1, axis=1)
        return result


@lru_cache(maxsize=16)
def strings(orbsym: tuple[int, ...], n: int) -> Strings:
    """`Strings`, shared between calls so that the tables made from them are too."""
    return Strings(orbsym, n)
