"""Checks of user input that run before any kernel does."""

from collections.abc import Collection, Mapping
from importlib import import_module
from numbers import Integral, Real
from types import ModuleType

import numpy as np
from pyscf.data.elements import ELEMENTS


def real_array(value: object, name: str, ndim: int | None = None) -> np.ndarray:
    """`value` as a finite, C-ordered float64 array, copied only if need be. Complex is an error."""
    array = np.asarray(value)
    if array.dtype.kind not in "fiub":
        kind = "complex" if array.dtype.kind == "c" else f"of type {array.dtype}"
        raise TypeError(f"{name} is {kind}; only real numbers are supported.")
    if ndim is not None and array.ndim != ndim:
        raise ValueError(f"{name} has shape {array.shape}; expected {ndim} dimensions.")
    array = np.asarray(array, dtype=np.float64, order="C")
    # The extremes show NaN and infinity without a temporary of the array's size.
    if array.size and not (np.isfinite(array.min()) and np.isfinite(array.max())):
        raise ValueError(f"{name} holds NaN or infinity.")
    return array


def choice(value: object, name: str, options: Collection[object]) -> None:
    """Refuse a value that is not among `options`."""
    if value not in list(options):
        raise ValueError(
            f"{name}={value!r} is unknown. Use one of: {', '.join(map(repr, options))}."
        )


def integer(value: object, name: str, minimum: int = 0) -> int:
    """`value` as an int of at least `minimum`. A float is an error, not rounded."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name}={value!r} must be an integer.")
    if int(value) < minimum:
        raise ValueError(f"{name}={value} must be at least {minimum}.")
    return int(value)


def positive(value: object, name: str, allow_zero: bool = False) -> float:
    """`value` as a finite float above zero."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{name}={value!r} must be a real number.")
    number = float(value)
    if not np.isfinite(number) or number < 0 or (number == 0 and not allow_zero):
        bound = "zero or more" if allow_zero else "above zero"
        raise ValueError(f"{name}={value!r} must be finite and {bound}.")
    return number


def by_element(
    values: Mapping[str, float] | None, name: str, allow_zero: bool = False
) -> dict[str, float]:
    """A dictionary of positive numbers by element symbol; an empty one for None."""
    if values is not None and not isinstance(values, Mapping):
        raise TypeError(f"{name}={values!r} must be a dictionary from elements to numbers.")
    if unknown := [key for key in values or {} if key not in ELEMENTS[1:]]:
        raise ValueError(f"{name} has the key {unknown[0]!r}, which is no element's symbol.")
    return {k: positive(v, f"{name}[{k!r}]", allow_zero) for k, v in (values or {}).items()}


def optional_module(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say what to install."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}: run `pip install {package}`, or install pyscf_ext with its"
            f" [{extra}] extra."
        ) from error
