"""The few orbitals around the Fermi level, from a projector that splits all levels in two.

Inside the spectrum, Rayleigh and Ritz's method gives spurious values. But the wanted levels are the
highest of the projector's range and the lowest of its complement, so each side is an ordinary block
Davidson iteration. The projector has to commute with F, but it need not hold the lowest levels, nor
the right number of them: the window puts that right.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pyscf_ext._entries import entries_of
from pyscf_ext._native import serial_blas

from ._algebra import DenseMatrix, Matrix

MOST = 600  # orbitals on one side; beyond this, diagonalisation is faster
# These were tuned on crambin and two ionised peptides, for the least time.
_SPARE = 8  # orbitals beyond the wanted ones, which speed those up and show that none is missing
_UNCHECKED = 3  # the last of them, which converge slowly and are not returned
_DEPTH = 5  # blocks of vectors in the basis, which is then cut back to two
_MAX_ITERATIONS = 300
_CANCELLED = 0.03  # a vector that shrinks to this part of its length is projected again


class NoWindow(Exception):
    """The levels near the Fermi level cannot be found one by one."""


@dataclass(frozen=True)
class Spaces:
    """A Hamiltonian, and the two spaces of a projector P = C C^T that commutes with it.

    Attributes:
        fock, overlap: F and S; None for an orthonormal basis.
        rank: the dimension of the lower space.
        project: takes `lower`, columns r (n, m) and their levels (m,) or None. It returns P r, or
            (S^-1 - P) r for the upper space, and the lengths of these. With levels, it may
            precondition the vectors.
    """

    fock: Matrix
    overlap: Matrix | None
    rank: int
    project: Callable[[bool, np.ndarray, np.ndarray | None], tuple[np.ndarray, np.ndarray]]

    def dual(self, vectors: np.ndarray) -> np.ndarray:
        """S times `vectors`."""
        return vectors if self.overlap is None else self.overlap.matvec(vectors)


class Demand(NamedTuple):
    """All levels from `low` to `high`, with residuals under `tolerance(levels, lower)`."""

    low: float
    high: float
    tolerance: Callable[[np.ndarray, bool], np.ndarray]


class Window(NamedTuple):
    """Orbitals from both spaces, and their eigenvectors `vectors @ turn` with `energies`."""

    vectors: np.ndarray  # (n, m), first those of the lower space
    fock: np.ndarray  # (m, m) between them
    lower: int  # how many are from the lower space
    energies: np.ndarray
    turn: np.ndarray


class _Side:
    """The levels of one space that are nearest to the other."""

    def __init__(self, spaces: Spaces, lower: bool, count: int, start: np.ndarray | None) -> None:
        self.spaces, self.lower, n = spaces, lower, spaces.fock.shape[0]
        self.rank = spaces.rank if lower else n - spaces.rank
        self._rows = rows = entries_of(spaces.fock)
        self._random = rows.generator(int(lower))
        self.basis = self.images = self.duals = np.empty((rows.held, 0))  # B, F B and S B
        self._small = self._turn = self._previous = np.empty((0, 0))
        self.levels, self.count = np.empty(0), 0
        if start is not None and self.rank:
            vectors, lengths = spaces.project(lower, spaces.dual(start), None)
            self._extend(vectors[:, lengths > 0.3], True)
        self.grow(max(count, self.basis.shape[1]))

    @property
    def checked(self) -> int:
        """How many of the levels have to converge."""
        return self.count if self.count == self.rank else self.count - _UNCHECKED

    def grow(self, wanted: int) -> None:
        """Follow `wanted` levels and some more. Random vectors find those that the others lack."""
        if wanted > MOST:
            raise NoWindow(f"More than {MOST} levels lie near the Fermi level, as in a metal.")
        count = min(wanted + _SPARE, self.rank)
        fresh = max(count - max(self.count, self.basis.shape[1]), _SPARE) * (count > self.count)
        self.count = count
        if fresh := min(fresh, self.rank - self.basis.shape[1]):
            noise = self._rows.agreed(self._random.standard_normal((len(self.basis), fresh)))
            self._extend(self.spaces.project(self.lower, noise, None)[0], True)
        self.levels = np.diagonal(self._turn.T @ self._small @ self._turn)[: self.count]

    def _orthonormal(self, vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """`vectors` outside the basis, S times them, and the least part of one that was left."""
        vectors = vectors / self._rows.lengths(vectors).clip(1e-300)
        for _ in range(2):
            vectors -= self.basis @ self._rows.gram(self.duals, vectors)
        duals = self.spaces.dual(vectors)
        squares, turn = np.linalg.eigh(self._rows.gram(vectors, duals))
        kept = np.flatnonzero(squares > 1e-8)[::-1][: self.rank - self.basis.shape[1]]
        turn = turn[:, kept] / np.sqrt(squares[kept])
        return vectors @ turn, duals @ turn, float(squares[kept].min(initial=1.0)) ** 0.5

    def _extend(self, vectors: np.ndarray, clean: bool) -> bool:
        """Add to the basis, and find its Ritz vectors. Returns whether it has grown.

        The projector is truncated, so cancellation brings out parts of the other space. Those
        would pass for the best vectors of this one.
        """
        vectors, duals, left = self._orthonormal(vectors)
        if vectors.size and not (clean and left > _CANCELLED):
            vectors, lengths = self.spaces.project(self.lower, duals, None)
            vectors, duals, _ = self._orthonormal(vectors[:, lengths > 0.5])
        if not vectors.size:
            return False
        images = self.spaces.fock.matvec(vectors)
        self.basis, self.duals = np.hstack([self.basis, vectors]), np.hstack([self.duals, duals])
        self.images, old = np.hstack([self.images, images]), len(self._small)
        columns = self._rows.gram(self.basis, images)
        self._small = np.hstack([np.vstack([self._small, columns[:old].T]), columns])
        self._previous = np.pad(self._turn[:, : self.count], ((0, len(columns) - old), (0, 0)))
        levels, turn = np.linalg.eigh(self._small)
        step = -1 if self.lower else 1
        self.levels, self._turn = levels[::step][: self.count], turn[:, ::step]
        return True

    def improve(self, tolerances: np.ndarray) -> bool:
        """One iteration. Returns whether the levels had converged, or can get no better."""
        if self.basis.shape[1] == self.rank:
            return True
        turn = self._turn[:, : len(self.levels)]
        residuals = self.images @ turn - self.duals @ (turn * self.levels)
        raw = self._rows.lengths(residuals)
        active = np.flatnonzero(raw > tolerances)
        if not (active < self.checked).any():
            return True
        vectors, lengths = self.spaces.project(
            self.lower, residuals[:, active], self.levels[active]
        )
        left = lengths > tolerances[active]
        if not (active[left] < self.checked).any():
            return True
        if self.basis.shape[1] > (_DEPTH - 1) * self.count:
            self._restart()
        return not self._extend(vectors[:, left], (lengths > _CANCELLED * raw[active])[left].all())

    def _restart(self) -> None:
        """Keep the Ritz vectors and those before them, which makes it a conjugate direction."""
        best = self._turn[:, : self.count + self.count // 2]
        turn = np.linalg.qr(np.hstack([best, self._previous]))[0]
        self.basis, self.images, self.duals = (
            x @ turn for x in (self.basis, self.images, self.duals)
        )
        self._small, self._turn = turn.T @ self._small @ turn, turn.T @ best

    def found(self) -> list[np.ndarray]:
        """The converged vectors, F times them and S times them."""
        return [x @ self._turn[:, : self.checked] for x in (self.basis, self.images, self.duals)]


def find_window(
    spaces: Spaces,
    counts: tuple[int, int],
    demand: Callable[[np.ndarray, int], Demand],
    start: np.ndarray | None = None,
) -> Window:
    """The orbitals that `demand` asks for, and a few more on either side.

    Args:
        spaces: the problem.
        counts: how many levels of the lower and of the upper space are needed at least.
        demand: takes the levels so far, rising, and the number of levels below them.
        start: (n, m), orbitals that are like the wanted ones.
    """
    # BLAS threads would spin against those of the sparse products, which take most of the time.
    with nullcontext() if isinstance(spaces.fock, DenseMatrix) else serial_blas():
        return _search(spaces, counts, demand, start)


def _search(
    spaces: Spaces,
    counts: tuple[int, int],
    demand: Callable[[np.ndarray, int], Demand],
    start: np.ndarray | None,
) -> Window:
    below, above = (_Side(spaces, side == 0, max(counts[side], 0), start) for side in range(2))
    for _ in range(_MAX_ITERATIONS):
        levels = np.sort(np.concatenate([below.levels, above.levels]))
        low, high, tolerance = demand(levels, spaces.rank - len(below.levels))
        done = True
        for side, inside in (below, below.levels >= low), (above, above.levels <= high):
            if (wanted := int(inside.sum())) + _SPARE // 2 + 1 > side.count < side.rank:
                side.grow(wanted + wanted // 4)
                done = False
            else:
                done &= side.improve(tolerance(side.levels, side.lower))
        if done:
            vectors, images, duals = map(np.hstack, zip(below.found(), above.found(), strict=True))
            gram = entries_of(spaces.fock).gram
            fock = gram(vectors, images)
            energies, turn = scipy.linalg.eigh(fock, gram(vectors, duals))
            return Window(vectors, fock, min(below.checked, len(below.levels)), energies, turn)
    raise NoWindow("The orbitals near the Fermi level do not converge.")
