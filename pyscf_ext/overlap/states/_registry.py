"""From a calculation to its `States`, by the calculation's class."""

import warnings
from collections.abc import Callable, Sized
from typing import Protocol, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pyscf_ext._registry import Registry
from pyscf_ext.overlap.states._interface import States

_Calculation = TypeVar("_Calculation")
_adapters: Registry[Callable[..., States]] = Registry()


def register_states(
    kind: type[_Calculation] | str, adapter: Callable[[_Calculation, str], States]
) -> None:
    """Let overlaps, `snapshot` and `StateTracker` take a new kind of calculation.

    Args:
        kind: A class, or its name as 'module.Class', which needs no import. Subclasses are
            included; the adapter of the nearest base class wins.
        adapter: Called as `adapter(calculation, name)`, it returns a copy of the states. `name` is
            what its error messages should call the calculation.
    """
    _adapters.register(kind, adapter)


def snapshot(td_or_mc: object, name: str = "The calculation") -> States:
    """A copy of a calculation's states, which later changes to the calculation leave alone.

    `CISOverlap`, `CIOverlap` and `StateTracker.update` take it in place of the calculation.

    Args:
        td_or_mc: A calculation of a registered kind, its scanner or its gradient object.
            `States` are returned as they are.
        name: What error messages call it.
    """
    if isinstance(td_or_mc, States):
        return td_or_mc
    kind, adapter = type(td_or_mc).__name__, _adapters.find(td_or_mc)
    if adapter is None:
        raise TypeError(
            f"{name} is a {kind}; expected a TDA, TDHF, TDDFT, TD-DFTB, EE-ADC, EOM-EE-CCSD, CASCI,"
            " CASSCF or CI object. Add another kind with overlap.register_states."
        )
    states = adapter(td_or_mc, name)
    if not isinstance(states, States):
        raise TypeError(
            f"The adapter for {kind} returned a {type(states).__name__}; expected overlap.States."
        )
    return states


def require_results(name: str, results: object, converged: ArrayLike | None) -> None:
    """Refuse a calculation without results, and warn of one that did not converge."""
    if results is None or (isinstance(results, Sized) and len(results) == 0):
        raise ValueError(f"{name} has not been run: call its kernel() first.")
    if converged is not None and not np.all(converged):
        warnings.warn(f"{name} did not converge; its overlaps may be wrong.", stacklevel=5)


class _Derivative(Protocol):
    base: object


def _of_derivative(method: _Derivative, name: str) -> States:
    return snapshot(method.base, name)


register_states("pyscf.grad.rhf.GradientsBase", _of_derivative)
register_states("pyscf.lib.misc.GradScanner", _of_derivative)
