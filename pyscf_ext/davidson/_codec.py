"""Lossy packing of one vector to a given error. codec.h describes the format."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pyscf_ext._native import load_kernel, num_threads

kernels = load_kernel("pyscf_ext.davidson._kernels")

Reduce = Callable[[np.ndarray], np.ndarray]

# Outside these, 1 / step or the product of step and an integer could overflow.
_SMALLEST_STEP, _LARGEST_STEP = 1e-290, 1e280
# Waking threads takes as long as streaming over this many elements.
_THREADED_WORK = 1 << 20


def threads_for(elements: int) -> int:
    """The threads worth using to stream over so many elements."""
    return num_threads() if elements >= _THREADED_WORK else 1


def typed(kernel: Any, diagonal: np.ndarray | None) -> Callable[..., Any]:
    """The variant of a kernel for the precision of this diagonal."""
    return kernel["float" if diagonal is not None and diagonal.itemsize == 4 else "double"]


def total(value: float, reduce: Reduce | None) -> float:
    """The sum of a number over ranks."""
    return float(value if reduce is None else reduce(np.array([value], dtype=float))[0])


@dataclass(frozen=True)
class Accuracy:
    """How a vector may be changed: by about `norm` in the 2-norm, and `element` in any element.

    Without `element`, the step is the largest that is expected to give `norm`.
    """

    norm: float
    element: float | None = None


def _expected_step(x: np.ndarray, norm: float, elementwise: bool, reduce: Reduce | None) -> float:
    if norm < _SMALLEST_STEP:
        return 0.0
    counts = kernels.histogram(x, norm)
    return 2 * norm * kernels.half_step(counts if reduce is None else reduce(counts), elementwise)


def pack(
    x: np.ndarray, accuracy: Accuracy, elementwise: bool = False, reduce: Reduce | None = None
) -> tuple[np.ndarray, float]:
    """The record of a float64 vector, and the measured 2-norm of its error.

    Every element is rounded to a multiple of one step (bitwise), or dropped if it is within half a
    step of zero (elementwise). The step is the same on all ranks, so equal elements stay equal. The
    error is at most 1.3 `accuracy.norm`.
    """
    if accuracy.element is None:
        step = _expected_step(x, accuracy.norm, elementwise, reduce)
    else:
        step = 2 * accuracy.element
    while True:
        step = min(step, _LARGEST_STEP) if step >= _SMALLEST_STEP else 0.0
        record, error = kernels.pack(x, step, elementwise, threads_for(4 * x.size))
        if reduce is not None:
            error = total(error**2, reduce) ** 0.5
        if math.isnan(error):
            raise ValueError("A vector to be packed holds NaN or infinity.")
        if error <= 1.3 * accuracy.norm:
            return record, error
        step *= min(0.7, accuracy.norm / error)
