"""Anderson mixing, in Pulay's form, of states that only their Hamiltonian understands."""

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

_REGULARISATION = 1e-10  # of the normalised Gram matrix, whose residuals soon become dependent


class VectorSpace(Protocol):
    def combine(self, coefs: Sequence[float], states: Sequence[Any]) -> Any: ...

    def dot(self, a: Any, b: Any) -> float: ...


class Mixer(Protocol):
    def update(self, state_in: Any, state_out: Any) -> Any:
        """The next input state."""


class Anderson:
    """x = sum_i c_i (in_i + mixing r_i) for r = out - in; sum c = 1, and |sum c_i r_i| is least."""

    def __init__(self, space: VectorSpace, mixing: float, history: int) -> None:
        self.space, self.mixing, self.history = space, mixing, history
        self._damped: list[Any] = []
        self._residuals: list[Any] = []
        self._gram = np.zeros((0, 0))

    def update(self, state_in: Any, state_out: Any) -> Any:
        residual = self.space.combine([1.0, -1.0], [state_out, state_in])
        damped = self.space.combine([1.0, self.mixing], [state_in, residual])
        return self.extrapolate(damped, residual)

    def extrapolate(self, state: Any, error: Any) -> Any:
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
        if not gram.diagonal().all():
            return self._damped[gram.diagonal().argmin()]
        scale = gram.diagonal() ** -0.5
        normalised = gram * np.outer(scale, scale) + _REGULARISATION * np.eye(len(gram))
        coefs = scale * np.linalg.solve(normalised, scale)
        return self.space.combine((coefs / coefs.sum()).tolist(), self._damped)
