"""Anderson mixing, in Pulay's form, of states that only their Hamiltonian understands."""

from collections.abc import Sequence
from typing import Generic, Protocol, TypeVar

import numpy as np
from scipy.linalg import blas, lapack

from pyscf_ext._entries import WHOLE, Entries

_REGULARISATION = 1e-10  # of the normalised Gram matrix, whose residuals soon become dependent

Vector = TypeVar("Vector")


class VectorSpace(Protocol[Vector]):
    def combine(self, coefs: Sequence[float], states: Sequence[Vector]) -> Vector: ...

    def dot(self, a: Vector, b: Vector) -> float: ...


class Mixer(Protocol[Vector]):
    def update(self, state_in: Vector, state_out: Vector) -> Vector:
        """The next input state."""


def least_error(gram: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The c with weights . c = 1 that minimises c . gram . c, for scalar products of errors."""
    squares = gram.diagonal()
    if len(gram) == 1 or not squares.all():
        return np.eye(len(gram))[np.where(weights, squares, np.inf).argmin()]
    scale = squares**-0.5
    normalised = gram * scale * scale[:, None]
    normalised.flat[:: len(gram) + 1] += _REGULARISATION
    coefs = scale * lapack.dgesv(normalised, scale * weights)[2]
    return coefs / coefs.dot(weights)


class Anderson(Generic[Vector]):
    """x = sum_i c_i (in_i + mixing r_i) for r = out - in; sum c = 1, and |sum c_i r_i| is least.

    Args:
        space: combines states, and gives their scalar products.
        mixing: the damping, in (0, 1].
        history: the most cycles that are remembered.
    """

    def __init__(self, space: VectorSpace[Vector], mixing: float, history: int) -> None:
        self.space, self.mixing, self.history = space, mixing, history
        self._damped: list[Vector] = []
        self._residuals: list[Vector] = []
        self._gram = np.zeros((0, 0))

    def update(self, state_in: Vector, state_out: Vector) -> Vector:
        """The next input state."""
        residual = self.space.combine([1.0, -1.0], [state_out, state_in])
        damped = self.space.combine([1.0, self.mixing], [state_in, residual])
        return self.extrapolate(damped, residual)

    def extrapolate(self, state: Vector, error: Vector) -> Vector:
        """Remember `state`, and return the combination of those remembered with the least error."""
        if len(self._residuals) == self.history:
            del self._damped[0], self._residuals[0]
            self._gram = self._gram[1:, 1:]
        self._damped.append(state)
        self._residuals.append(error)
        gram = np.zeros((len(self._residuals),) * 2)
        gram[:-1, :-1] = self._gram
        gram[-1] = gram[:, -1] = [self.space.dot(error, old) for old in self._residuals]
        self._gram = gram
        return self.space.combine(least_error(gram, np.ones(len(gram))).tolist(), self._damped)


class ArrayAnderson:
    """`Anderson.extrapolate` for arrays, whose last axis is `entries`, without its calls."""

    def __init__(self, history: int, entries: Entries = WHOLE) -> None:
        self._entries = entries
        self._count, self._gram = 0, np.zeros((history, history))
        self._weights = np.ones(history)  # 0 marks a difference of two cycles

    def keep_differences(self) -> None:
        """Call when the errors are about to lose a bias, which cancels in their differences."""
        history = len(self._gram)
        if not (held := min(self._count, history)):
            return
        self._count -= 1
        last = self._count % history
        for slot in np.flatnonzero(self._weights[:held] * (np.arange(held) != last)):
            self._states[slot] -= self._states[last]
            self._errors[slot] -= self._errors[last]
        self._weights[:] = 0
        self._gram[:held, :held] = self._entries.sum(np.einsum("ik,jk", *[self._errors[:held]] * 2))

    def extrapolate(
        self, state: Sequence[np.ndarray] | np.ndarray, error: np.ndarray
    ) -> np.ndarray:
        """Remember `state`, and return the combination of those remembered with the least error."""
        history, error = len(self._gram), self._entries.own(error, -1)
        error = error if error.size else np.zeros(1)  # BLAS takes no empty vector
        if not self._count:
            self._states = np.empty((history, len(state), *state[0].shape))
            self._errors = np.empty((history, error.size))
        slot, held = self._count % history, min(self._count + 1, history)
        self._count, self._weights[slot] = self._count + 1, 1
        for k, part in enumerate(state):
            self._states[slot, k] = part
        self._errors[slot] = error = error.ravel()
        row = self._entries.sum(blas.dgemv(1.0, self._errors[:held].T, error, trans=1))
        self._gram[slot, :held] = self._gram[:held, slot] = row
        coefs = least_error(self._gram[:held, :held], self._weights[:held])
        states = self._states[:held].reshape(held, -1)
        return blas.dgemv(1.0, states.T, coefs).reshape(self._states.shape[1:])
