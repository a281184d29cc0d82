"""First guesses: the exact states among the determinants of lowest diagonal energy."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pyscf_ext import _checks
from pyscf_ext._native import load_kernel
from pyscf_ext.fci.sigma._integrals import Integrals
from pyscf_ext.fci.sigma._sigma import Operator
from pyscf_ext.fci.space._space import WHOLE, Share, Space
from pyscf_ext.fci.space._strings import address

_elements = load_kernel("pyscf_ext.fci.sigma._elements")

PIECE_SIZE = 1 << 21  # diagonal elements searched at once
TINY_SIZE = 150  # determinants whose whole matrix costs less than setting up the kernels
LARGEST_CONFIGURATION = 1000  # determinants; a larger one is not completed

Determinants = tuple[np.ndarray, np.ndarray]
"""Alpha and beta addresses."""


@lru_cache(maxsize=16)
def all_determinants(space: Space) -> Determinants:
    return space.determinants(np.arange(space.size))


def lowest_determinants(
    operator: Operator, count: int, rows: Share = WHOLE
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ascending `count` lowest diagonal elements in a share of the rows, and their strings."""
    pieces = 1 + operator.space.size // (PIECE_SIZE * rows[1])
    energy, alpha, beta = np.zeros(0), np.zeros(0, np.int64), np.zeros(0, np.int64)
    for k in range(pieces):
        piece = operator.space.piece(rows=(rows[0] * pieces + k, rows[1] * pieces))
        diagonal = operator.diagonal(tiles=piece.tiles)
        # Any `count` elements bound the lowest ones; the first rows tend to bound them well.
        known = energy if energy.size == count else diagonal[: 100 * count]
        bound = np.partition(known, count - 1)[count - 1] if known.size >= count else np.inf
        index = np.flatnonzero(diagonal <= bound)
        index = index[np.argsort(diagonal[index], kind="stable")[:count]]
        new = (diagonal[index], *piece.determinants(index))
        merged = [np.append(*pair) for pair in zip((energy, alpha, beta), new, strict=True)]
        order = np.argsort(merged[0], kind="stable")[:count]
        energy, alpha, beta = (array[order] for array in merged)
    return energy, alpha, beta


def _spin_arrangements(space: Space, numbers: np.ndarray) -> Determinants:
    """Every determinant with the given occupations (0, 1 or 2) of the orbitals."""
    closed, unpaired = np.flatnonzero(numbers == 2), np.flatnonzero(numbers == 1)
    result = []
    for n in space.nelec:
        chosen = list(combinations(unpaired.tolist(), n - closed.size))
        occupied = np.hstack([np.array(chosen, np.intp), np.tile(closed, (len(chosen), 1))])
        result.append(address(np.sort(occupied, axis=1)))
    return result[0], result[1][::-1]  # complements come in the opposite order


def choose_determinants(
    space: Space, lowest: Callable[[int], Determinants], size: int, unpaired: int
) -> Determinants:
    """About `size` low determinants with at least so many unpaired electrons.

    They form whole configurations, so that S^2 has exact eigenvectors among them.
    """
    if space.size <= size:
        return all_determinants(space)
    count = 2 * size
    while True:
        alpha, beta = lowest(count)
        numbers = space.alpha.numbers(alpha) + space.beta.numbers(beta)
        wanted = np.flatnonzero((numbers == 1).sum(axis=1) >= unpaired)[:size]
        if wanted.size == size or count >= space.size:
            break
        count *= 8
    chosen: dict[tuple[int, int], None] = {}
    for k in wanted:
        a, b = int(alpha[k]), int(beta[k])
        if len(chosen) >= size:
            break
        if (a, b) in chosen:
            continue
        single = int((numbers[k] == 1).sum())
        if comb(single, space.nelec[0] - int((numbers[k] == 2).sum())) <= LARGEST_CONFIGURATION:
            rows, columns = _spin_arrangements(space, numbers[k])
            chosen.update(dict.fromkeys(zip(rows.tolist(), columns.tolist(), strict=True)))
        else:
            chosen[a, b] = None
            if space.nelec[0] == space.nelec[1]:
                chosen[b, a] = None
    rows, columns = np.array(list(chosen)).T
    return rows, columns


def matrix(integrals: Integrals, space: Space, determinants: Determinants) -> np.ndarray:
    """The operator between these determinants."""
    alpha, beta = determinants
    return _elements.matrix(integrals, space.alpha.occupied[alpha], space.beta.occupied[beta])


def pspace(
    integrals: Integrals, space: Space, hdiag: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the `count` lowest elements of `hdiag`, and H there with that diagonal."""
    hdiag, count = np.ravel(hdiag), _checks.integer(count, "np", 1)
    if hdiag.size != space.size:
        raise ValueError(f"hdiag has {hdiag.size} elements; the space has {space.size}.")
    index = np.arange(hdiag.size)
    if count < hdiag.size:
        index = np.argpartition(hdiag, count - 1)[:count].copy()
    h = matrix(integrals, space, space.determinants(index))
    np.fill_diagonal(h, hdiag[index])
    return index, h


class Guess(NamedTuple):
    energy: float
    parity: int  # 0 without transposition symmetry
    coefficients: np.ndarray


class Selection(NamedTuple):
    """Keeps the eigenvectors of an operator whose eigenvalue is nearer `target` than `others`."""

    integrals: Integrals
    target: float
    others: Sequence[float]


class _ParityBasis:
    """Normalised combinations |I, J> + sign |J, I>; for sign 0, the determinants themselves."""

    def __init__(self, determinants: Determinants, sign: int) -> None:
        alpha, beta = determinants
        self.sign, self.size = sign, alpha.size
        if sign:
            mirror = np.empty(self.size, np.intp)
            mirror[np.lexsort((alpha, beta))] = np.lexsort((beta, alpha))
            self.first = np.flatnonzero(alpha >= beta if sign > 0 else alpha > beta)
            self.second = mirror[self.first]
            self.weight = np.where(self.first == self.second, 0.5, 0.5**0.5)

    def reduce(self, operator: np.ndarray) -> np.ndarray:
        if not self.sign:
            return operator
        rows = operator[self.first] * (2 * self.weight[:, None])
        return (rows[:, self.first] + self.sign * rows[:, self.second]) * self.weight

    def expand(self, vectors: np.ndarray) -> np.ndarray:
        if not self.sign:
            return vectors.T
        result = np.zeros((vectors.shape[1], self.size))
        result[:, self.first] = vectors.T * self.weight
        result[:, self.second] += self.sign * vectors.T * self.weight
        return result


def _lowest_states(h: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    if 4 * count > len(h):
        values, vectors = np.linalg.eigh(h)
        return values[:count], vectors[:, :count]
    return scipy.linalg.eigh(h, subset_by_index=(0, count - 1), check_finite=False)


def model_states(
    integrals: Integrals,
    space: Space,
    determinants: Determinants,
    parities: Sequence[int],
    selections: Sequence[Selection],
    count: int,
) -> tuple[list[Guess], float]:
    """The `count` lowest selected states, and the energy of the lowest that is not selected."""
    h = matrix(integrals, space, determinants)
    operators = [matrix(selection.integrals, space, determinants) for selection in selections]
    guesses, rival = [], np.inf
    for sign in parities:
        basis = _ParityBasis(determinants, sign)
        block = basis.reduce(h)
        if not selections:
            values, vectors = _lowest_states(block, count)
        else:
            kept, rejected = np.eye(len(block)), []
            for selection, operator in zip(selections, operators, strict=True):
                values, vectors = np.linalg.eigh(kept.T @ basis.reduce(operator) @ kept)
                distance = abs(values[:, None] - [selection.target, *selection.others])
                wanted = distance.argmin(axis=1) == 0
                rejected.append(kept @ vectors[:, ~wanted])
                kept = kept @ vectors[:, wanted]
            others = np.hstack(rejected)
            rival = min([rival, *_lowest_states(others.T @ block @ others, 1)[0]])
            values, vectors = _lowest_states(kept.T @ block @ kept, count)
            vectors = kept @ vectors
        guesses += [Guess(e, sign, c) for e, c in zip(values, basis.expand(vectors), strict=True)]
    return sorted(guesses, key=lambda guess: guess.energy)[:count], rival


def reachable(states: list[Guess], starts: np.ndarray, count: int) -> list[Guess]:
    """Of all the exact `states`, the lowest that the rows of `starts` overlap.

    An iteration from those vectors would end there. Degenerate states turn towards them.
    """
    vectors = np.array([state.coefficients for state in states])
    overlaps = vectors @ starts.T / np.linalg.norm(starts, axis=1).clip(1e-300)
    found: list[Guess] = []
    first = 0
    while first < len(states) and len(found) < count:
        stop = first + 1
        while stop < len(states) and states[stop].energy - states[first].energy < 1e-11:
            stop += 1
        if stop - first > 1:
            directions, sizes, _ = np.linalg.svd(overlaps[first:stop], full_matrices=False)
        else:
            directions, sizes = np.ones((1, 1)), abs(overlaps[first:stop]).max(axis=1)
        for direction in directions.T[sizes > 1e-6]:
            found.append(Guess(states[first].energy, 0, direction @ vectors[first:stop]))
        first = stop
    return found[:count]
