"""Overlaps of restricted-active-space states, on arrays.

The orbital overlap is split as s = A^T B, with A and B block upper triangular. Each then only mixes
an orbital with those of its own and of lower blocks, which leads no state out of its space
(P.-A. Malmqvist, Int. J. Quantum Chem. 30, 479 (1986)). Both states are rewritten in the resulting
biorthonormal orbitals, where their overlap is a dot product. The cost is that of a vector's length
times the number of orbitals.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import pairwise, product
from math import comb, prod

import numpy as np
import scipy.sparse

from pyscf_ext.fci.space import occupations, removals
from pyscf_ext.overlap._cas import _transform

Sizes = tuple[int, int, int, int]  # the orbitals of one spin: filled, RAS1, RAS2 and RAS3
Counts = tuple[int, ...]  # the electrons of one spin in RAS1, RAS2 and RAS3
# For alpha and beta counts, the coefficients (alpha strings, beta strings). A string is one of each
# RAS, in PySCF's order, with RAS3 running fastest.
Blocks = dict[tuple[Counts, Counts], np.ndarray]

# Up to four powers of a pivot's inverse cancel in MR-CISD, which leaves 1e-11 of error at this one.
_SMALLEST_PIVOT = 0.05
_DENSE_STRINGS = 256  # up to here, a matrix of all minors is quicker than one orbital at a time


@dataclass(frozen=True)
class Expansions:
    """States over the same orbitals: the `Sizes` of each spin, and what builds state k's blocks."""

    sizes: tuple[Sizes, Sizes]
    count: int
    blocks: Callable[[int], Blocks]


@lru_cache(maxsize=64)
def _annihilations(norb: int, n: int) -> np.ndarray:
    """(4, ways) each string of n electrons, what is left without one, that one, and the sign."""
    parent, orbital, sign = removals(norb, n, 1)
    columns = np.broadcast_arrays(np.arange(len(parent))[:, None], parent, orbital[..., 0], sign)
    return np.reshape(columns, (4, -1))


def _lowered(counts: Counts, i: int, j: int) -> Counts:
    return tuple(n + (k == i) - (k == j) for k, n in enumerate(counts))


class _Rewriter:
    """Takes one spin's strings from orbitals phi = chi t to chi, for a block upper triangular t.

    t is a block diagonal matrix, which acts within each RAS, times a unit one, which moves
    electrons down from one RAS to another.
    """

    def __init__(self, t: np.ndarray, sizes: Sizes) -> None:
        self._sizes = sizes[1:]
        filled, *parts = (slice(*ends) for ends in pairwise(np.cumsum([0, *sizes])))
        self.factor = np.linalg.det(t[filled, filled])
        self._within = [t[part, part] for part in parts]
        self._down = {
            (i, j): np.linalg.solve(self._within[i], t[parts[i], parts[j]])
            for i, j in [(0, 2), (0, 1), (1, 2)]
            if t[parts[i], parts[j]].any()
        }
        self._lowering, self._minors = cache(self._build_lowering), cache(self._build_minors)

    def _build_lowering(self, i: int, j: int, counts: Counts) -> scipy.sparse.csr_matrix:
        """sum_pq x[p, q] p+ q, for p in RAS i and q in RAS j, on the strings of these counts."""
        before = [comb(*pair) for pair in zip(self._sizes, counts, strict=True)]
        after = [comb(*pair) for pair in zip(self._sizes, _lowered(counts, i, j), strict=True)]
        source, target = ([np.arange(n)[:, None, None] for n in before] for _ in range(2))
        target[i], source[i], p, created = _annihilations(self._sizes[i], counts[i] + 1)[..., None]
        source[j], target[j], q, removed = _annihilations(self._sizes[j], counts[j])
        rows, columns = np.ravel_multi_index(target, after), np.ravel_multi_index(source, before)
        values = (-1) ** sum(counts[i:j]) * created * removed * self._down[i, j][p, q]
        entries = (np.broadcast_to(values, rows.shape).ravel(), (rows.ravel(), columns.ravel()))
        return scipy.sparse.csr_matrix(entries, (prod(after), prod(before)))

    def _build_minors(self, axis: int, n: int) -> np.ndarray:
        minors = np.eye(comb(self._sizes[axis], n))
        _transform(minors, self._within[axis], n)
        return minors

    def _turned(self, counts: Counts, block: np.ndarray) -> np.ndarray:
        shape, before = block.shape, 1
        for axis, (m, n) in enumerate(zip(self._within, counts, strict=True)):
            strings = comb(len(m), n)
            if n and not np.array_equal(m, np.eye(len(m))):
                block = block.reshape(before, strings, -1)
                if strings <= _DENSE_STRINGS:
                    block = self._minors(axis, n) @ block
                else:
                    first = np.array(block.transpose(1, 0, 2), order="C")
                    _transform(first.reshape(strings, -1), m, n)
                    block = first.transpose(1, 0, 2)
            before *= strings
        return block.reshape(shape)

    def __call__(self, blocks: Blocks) -> Blocks:
        """Rewrite the first index, and exchange the two. `blocks` is emptied, to save memory."""
        for i, j in self._down:
            # Fewest electrons above first, so that a block is read before anything is added to it.
            for counts, other in sorted(blocks, key=lambda key: key[0][j]):
                term = blocks[counts, other]
                for power in range(1, min(counts[j], self._sizes[i] - counts[i]) + 1):
                    term = self._lowering(i, j, counts) @ term
                    term /= power
                    counts = _lowered(counts, i, j)
                    blocks[counts, other] = blocks.get((counts, other), 0.0) + term
        return {
            key[::-1]: np.ascontiguousarray(self._turned(key[0], blocks.pop(key)).T)
            for key in list(blocks)
        }


def _factorise(
    s: np.ndarray, bra: Sizes, ket: Sizes, smallest: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Square, block upper triangular A and B with s + change = A^T B over their common rows.

    Returns them, the change and its rank. It adds 1 to each singular value under `smallest` of the
    blocks that have to be inverted.
    """
    if len(s) < s.shape[1]:
        b, a, change, rank = _factorise(s.T, ket, bra, smallest)
        return a, b, change.T, rank
    cuts = {int(n) for side in (bra, ket) for n in np.cumsum([0, *side]) if n <= s.shape[1]}
    last = len(s) - next(n for n in reversed(bra) if n)
    lower, upper, change, rank = np.eye(len(s)), s.copy(), np.zeros_like(s), 0
    for start, stop in pairwise(sorted(cuts)):
        own, rest = slice(start, stop), slice(stop, None)
        if stop == s.shape[1] and start >= last:  # the top blocks of both sides may be singular
            lower[start:, own], upper[own, own] = upper[start:, own], np.eye(stop - start)
            break
        left, values, right = np.linalg.svd(upper[own, own])
        change[own, own] = left[:, values < smallest] @ right[values < smallest]
        rank += int((values < smallest).sum())
        upper[own, own] += change[own, own]
        lower[rest, own] = np.linalg.solve(upper[own, own].T, upper[rest, own].T).T
        upper[rest] -= lower[rest, own] @ upper[own]
    return lower.T, upper[: s.shape[1]], change, rank


def _terms(
    overlaps: Sequence[np.ndarray], bra: Expansions, ket: Expansions, smallest: float
) -> Iterator[tuple[float, list[np.ndarray], list[np.ndarray]]]:
    """Weights, each with A and B for both spins, whose overlaps add up to the true one.

    Where orbitals have changed blocks, a pivot vanishes. The overlap under s + z change is a
    polynomial in z, of no higher degree than the ranks of the changes; its value at z = 0 follows
    exactly from those at a few z where nothing vanishes.
    """
    parts = [_factorise(*own, smallest) for own in zip(overlaps, bra.sizes, ket.sizes, strict=True)]
    degree = sum(part[3] for part in parts)
    if not degree:
        yield 1.0, [part[0] for part in parts], [part[1] for part in parts]
        return
    count, gap = degree // 2 + 1, (2 * _SMALLEST_PIVOT) ** 2
    squares = gap + (1 - gap) * np.sin((np.arange(count) + 0.5) * np.pi / (2 * count)) ** 2
    for (k, square), sign in product(enumerate(squares), (1, -1)):
        others = np.delete(squares, k)
        weight = np.prod(others / (others - square)) / 2  # Lagrange's, for the even part
        moved = [s + sign * square**0.5 * part[2] for s, part in zip(overlaps, parts, strict=True)]
        for inner, a, b in _terms(moved, bra, ket, smallest / 2):
            yield weight * inner, a, b


def _strings(sizes: Sizes, counts: Counts, norb: int) -> np.ndarray:
    """A key for each string of these counts that is equal for equal sets of orbitals."""
    bits, start = np.packbits(np.arange(norb) < sizes[0])[None], sizes[0]
    for size, n in zip(sizes[1:], counts, strict=True):
        numbers = np.zeros((comb(size, n), norb), bool)
        np.put_along_axis(numbers, start + occupations(size, n), True, axis=1)
        bits = (bits[:, None] | np.packbits(numbers, axis=1)).reshape(-1, bits.shape[1])
        start += size
    return bits.view(f"V{bits.shape[1]}").ravel()


def _dot(bra: Expansions, ket: Expansions) -> Callable[[Blocks, Blocks], float]:
    """The sum over the determinants that both sides have."""
    if bra.sizes == ket.sizes:
        return lambda left, right: sum(
            float(np.vdot(left[k], right[k])) for k in left if k in right
        )

    @cache
    def shared(spin: int, left: Counts, right: Counts) -> tuple[np.ndarray, np.ndarray]:
        norb = max(sum(bra.sizes[spin]), sum(ket.sizes[spin]))
        keys = _strings(bra.sizes[spin], left, norb), _strings(ket.sizes[spin], right, norb)
        return np.intersect1d(*keys, assume_unique=True, return_indices=True)[1:]

    def dot(left: Blocks, right: Blocks) -> float:
        total = 0.0
        for one, other in product(left, right):
            alpha, beta = (shared(spin, one[spin], other[spin]) for spin in range(2))
            if alpha[0].size and beta[0].size:
                rows, columns = np.ix_(alpha[0], beta[0]), np.ix_(alpha[1], beta[1])
                total += np.vdot(left[one][rows], right[other][columns])
        return total

    return dot


def _rewritten(side: Expansions, matrices: list[np.ndarray]) -> Iterator[tuple[float, Blocks]]:
    alpha = beta = _Rewriter(matrices[0], side.sizes[0])
    if side.sizes[0] != side.sizes[1] or not np.array_equal(matrices[0], matrices[1]):
        beta = _Rewriter(matrices[1], side.sizes[1])
    for k in range(side.count):
        yield alpha.factor * beta.factor, beta(alpha(side.blocks(k)))


def ras_overlap(
    s_alpha: np.ndarray, s_beta: np.ndarray, bra: Expansions, ket: Expansions
) -> np.ndarray:
    """<bra state i|ket state j>, from the overlaps (bra orbitals, ket orbitals) of each spin."""
    result, dot = np.zeros((bra.count, ket.count)), _dot(bra, ket)
    for weight, a, b in _terms((s_alpha, s_beta), bra, ket, _SMALLEST_PIVOT):
        bras = list(_rewritten(bra, a))
        for j, (factor, right) in enumerate(_rewritten(ket, b)):
            result[:, j] += [weight * factor * own * dot(left, right) for own, left in bras]
    return result
