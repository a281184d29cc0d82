"""The determinants of lowest diagonal energy, and matrix elements between single ones."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from itertools import combinations
from math import comb
from typing import NamedTuple

import numpy as np

from pyscf_ext import _checks
from pyscf_ext._native import load_kernel
from pyscf_ext.fci.sigma._integrals import Integrals
from pyscf_ext.fci.sigma._sigma import Operator
from pyscf_ext.fci.space._space import WHOLE, Share, Space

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


def _spin_arrangements(space: Space, numbers: list[int]) -> Iterator[tuple[int, int]]:
    """The addresses of every determinant with these occupations (0, 1 or 2) of the orbitals."""
    closed, unpaired = ([p for p, m in enumerate(numbers) if m == n] for n in (2, 1))
    addresses = [
        [
            sum(map(comb, sorted([*closed, *chosen]), range(1, n + 1)))
            for chosen in combinations(unpaired, n - len(closed))
        ]
        for n in space.nelec
    ]
    return zip(addresses[0], addresses[1][::-1], strict=True)  # complements come in reverse


class Chosen(NamedTuple):
    determinants: Determinants
    top: float  # no determinant that could count has been left out under this diagonal energy
    complete: bool  # whether they are whole configurations, among which S^2 has exact eigenvectors


def choose_determinants(
    space: Space,
    lowest: Callable[[int], tuple[np.ndarray, Determinants]],
    size: int,
    largest: int,
    unpaired: int,
) -> Chosen:
    """About `size` low determinants, and at most `largest`, with so many unpaired electrons."""
    if space.size <= size:
        return Chosen(all_determinants(space), np.inf, True)
    count = 2 * size
    while True:
        energies, (alpha, beta) = lowest(count)
        numbers = space.alpha.numbers(alpha) + space.beta.numbers(beta)
        wanted = np.flatnonzero((numbers == 1).sum(axis=1) >= unpaired)[:size]
        if wanted.size == size or count >= space.size:
            break
        count *= 8
    chosen: dict[tuple[int, int], None] = {}
    complete, top, closed = True, energies[0], (numbers == 2).sum(axis=1).tolist()
    for k in wanted:
        a, b, top = int(alpha[k]), int(beta[k]), energies[k]
        if (a, b) in chosen:
            continue
        members = comb(sum(space.nelec) - 2 * closed[k], space.nelec[0] - closed[k])
        if len(chosen) >= size or (len(chosen) + members > largest and 2 * len(chosen) > size):
            break
        if members <= min(LARGEST_CONFIGURATION, largest - len(chosen)):
            chosen.update(dict.fromkeys(_spin_arrangements(space, numbers[k].tolist())))
        else:
            chosen[a, b], complete = None, False
            if space.nelec[0] == space.nelec[1]:
                chosen[b, a] = None
    rows, columns = np.array(list(chosen)).T
    return Chosen((rows, columns), float(top), complete)


def second_order(
    integrals: Integrals, space: Space, determinants: Determinants, floor: float, energy: float
) -> np.ndarray:
    """sum_J H_IJ^2 / (H_JJ - energy) for each determinant I, over the J with H_JJ >= `floor`."""
    numbers = [space.alpha.numbers(determinants[0]), space.beta.numbers(determinants[1])]
    orbitals = np.argsort(-np.stack(numbers, axis=1), kind="stable").astype(np.int32)
    return _elements.second_order(integrals, orbitals, space.nelec, floor, energy)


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


def reachable(
    energies: np.ndarray, vectors: np.ndarray, starts: np.ndarray, count: int
) -> list[tuple[float, np.ndarray]]:
    """Of all the exact states, the lowest that the rows of `starts` overlap.

    An iteration from those vectors would end there. Degenerate states turn towards them.
    """
    overlaps = vectors @ starts.T / np.linalg.norm(starts, axis=1).clip(1e-300)
    found: list[tuple[float, np.ndarray]] = []
    first = 0
    while first < len(energies) and len(found) < count:
        stop = int(np.searchsorted(energies, energies[first] + 1e-11, side="right"))
        if stop - first > 1:
            directions, sizes, _ = np.linalg.svd(overlaps[first:stop], full_matrices=False)
        else:
            directions, sizes = np.ones((1, 1)), abs(overlaps[first:stop]).max(axis=1)
        found += [(energies[first], d @ vectors[first:stop]) for d in directions.T[sizes > 1e-6]]
        first = stop
    return found[:count]
