"""The caller's operator, preconditioner and guesses, checked and brought into one form."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from scipy.sparse.linalg import LinearOperator

from pyscf_ext import _checks
from pyscf_ext.davidson._codec import Reduce, total

Operator = Callable[[list[np.ndarray]], Iterable[ArrayLike]]
Matrix = Operator | np.ndarray | scipy.sparse.sparray | scipy.sparse.spmatrix | LinearOperator
Starts = ArrayLike | Iterable[ArrayLike] | Callable[[], ArrayLike | Iterable[ArrayLike]] | None
Preconditioner = ArrayLike | Callable[[np.ndarray, float, np.ndarray], ArrayLike] | None
Pick = Callable[[np.ndarray, np.ndarray, int, dict[str, Any]], tuple[np.ndarray, ...]]
Refine = Callable[[np.ndarray, float], None]
Judge = Callable[[int, np.ndarray, float], bool | None]

_RUN = 1 << 16
_BISECTIONS = 30


def vector(value: ArrayLike, name: str, n: int) -> np.ndarray:
    """`value` as a flat float64 array of length `n`. The kernels find NaN and infinity."""
    array = np.asarray(value)
    if array.dtype != np.float64:
        array = _checks.real_array(array, name)
    if array.size != n:
        raise ValueError(f"{name} has {array.size} elements; expected {n}.")
    return np.ascontiguousarray(array).reshape(n)


def _diagonal(value: ArrayLike) -> np.ndarray:
    """A flat, finite array of float64, or of float32 if it is one: that is precise enough."""
    array = np.asarray(value)
    if array.dtype != np.float32:
        return _checks.real_array(array, "The diagonal").reshape(-1)
    _checks.real_array([array.min(initial=0), array.max(initial=0)], "The diagonal")
    return np.ascontiguousarray(array).reshape(-1)


def _from_matrix(matrix: Any, symmetric: bool) -> tuple[Operator, np.ndarray | None, int]:
    """The operator, diagonal and order of an array, a sparse matrix or a LinearOperator."""
    if scipy.sparse.issparse(matrix):
        matrix = matrix.tocsr()
        _checks.real_array(matrix.data, "The matrix")
        matrix = matrix.astype(np.float64, copy=False)
    elif not isinstance(matrix, LinearOperator):
        matrix = _checks.real_array(matrix, "The matrix", ndim=2)
    n = matrix.shape[0]
    if matrix.shape != (n, n) or n == 0:
        raise ValueError(f"The matrix has shape {matrix.shape}; it must be square and not empty.")
    diagonal = None
    if not isinstance(matrix, LinearOperator):
        diagonal = matrix.diagonal()
        if symmetric and (skew := abs(matrix - matrix.T).max()) > 1e-10 * abs(matrix).max():
            raise ValueError(f"The matrix is not symmetric: it is {skew:.1e} from its transpose.")
    return lambda xs: (matrix @ np.array(xs).T).T, diagonal, n


def _vectors(x0: Any) -> Iterator[Any]:
    if callable(x0):
        x0 = x0()
    if x0 is None:
        return iter(())
    if isinstance(x0, np.ndarray) and x0.ndim == 1:
        return iter([x0])
    if isinstance(x0, list | tuple) and x0 and np.isscalar(x0[0]):
        return iter([x0])
    if not isinstance(x0, Iterable):
        raise TypeError(f"x0={x0!r} must be a vector, several, or a function that returns them.")
    return iter(x0)


@dataclass
class Hooks:
    """The optional functions of `Davidson.kernel`."""

    dot: Callable[[np.ndarray, np.ndarray], float] | None = None
    reduce: Reduce | None = None
    project: Callable[[np.ndarray], np.ndarray] | None = None
    pick: Pick | None = None
    callback: Callable[[dict[str, Any]], Any] | None = None
    fill_heff: Callable[..., Any] | None = None
    refine: Refine | None = None
    judge: Judge | None = None


class Problem:
    """An operator on vectors of length `n`, with what is known about it."""

    def __init__(self, aop: Any, x0: Any, precond: Any, diagonal: Any, hooks: Hooks) -> None:
        self.hooks = hooks
        self.precond = precond if callable(precond) else None
        if precond is not None and self.precond is None:
            if diagonal is not None:
                raise ValueError("Give the diagonal as `precond` or as `diagonal`, not as both.")
            diagonal = precond
        n = None
        if isinstance(aop, LinearOperator) or not callable(aop):
            aop, own, n = _from_matrix(aop, symmetric=hooks.dot is None)
            diagonal = own if diagonal is None else diagonal
        self._aop = aop
        if diagonal is not None:
            diagonal = _diagonal(diagonal)
            n = diagonal.size if n is None else n
            if diagonal.size != n:
                raise ValueError(f"The diagonal has {diagonal.size} elements; expected {n}.")
        self.diagonal: np.ndarray | None = diagonal

        self._guesses, self._peeked = _vectors(x0), []
        if n is None:
            self._peeked = [next(self._guesses, None)]
            if self._peeked[0] is None:
                raise ValueError(
                    "x0 is empty, and no matrix or diagonal gives the vectors' length."
                )
            n = np.size(self._peeked[0])
        self.n: int = n

    def multiply(self, xs: list[np.ndarray]) -> list[np.ndarray]:
        """The products of the operator."""
        products = [vector(y, "A product", self.n) for y in self._aop(list(xs))]
        if len(products) != len(xs):
            raise ValueError(
                f"The operator returned {len(products)} products of {len(xs)} vectors."
            )
        return products

    def project(self, x: np.ndarray) -> np.ndarray:
        """Apply the projector, if there is one, to `x` in place."""
        if self.hooks.project is not None:
            x[:] = vector(self.hooks.project(x), "A projected vector", self.n)
        return x

    def lowest_diagonal(self, count: int) -> np.ndarray:
        """The `count` lowest diagonal elements of all ranks, ascending; infinity where unknown."""
        lowest, reduce = np.full(count, np.inf), self.hooks.reduce
        if self.diagonal is None:
            return lowest
        for start in range(0, self.n, _RUN):
            run = self.diagonal[start : start + _RUN]
            lowest = np.partition(np.append(lowest, run[run < lowest[-1]]), count - 1)[:count]
        lowest.sort()
        if reduce is None:
            return lowest
        # The hook can only add, so bisect on the number of elements below a value.
        width = total(abs(lowest[np.isfinite(lowest)]).sum(), reduce)
        values = np.zeros(count)
        for _ in range(_BISECTIONS):
            width /= 2
            below = reduce(np.searchsorted(lowest, values).astype(float))
            values += np.where(below > np.arange(count), -width, width)
        return values

    def next_guess(self) -> np.ndarray | None:
        """A copy of the caller's next guess, if there is one."""
        x = self._peeked.pop() if self._peeked else next(self._guesses, None)
        return None if x is None else vector(x, "A guess", self.n).copy()

    def invented_guesses(self) -> Iterator[np.ndarray]:
        """Random vectors, largest where the diagonal is lowest. They have no symmetry to keep."""
        # Ranks must not draw the same numbers; a serial run is repeatable.
        rng = np.random.default_rng(0 if self.hooks.reduce is None else os.getpid())
        order = None if self.diagonal is None else np.argsort(self.diagonal, kind="stable")
        count = 0
        while True:
            x = rng.standard_normal(self.n)
            if order is not None:
                x[order] /= np.maximum(np.arange(self.n) - count, 1.0)
            count += 1
            yield x
