"""The interface between a trajectory and a method, and the look-up of adapters."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from pyscf_ext._registry import Registry
from pyscf_ext.overlap import States

Memory = dict[str, np.ndarray]
_Method = TypeVar("_Method")


class ConvergenceError(RuntimeError):
    """A step failed: its electronic structure did not converge, or its energy was not conserved."""


class UnstableReference(ConvergenceError):
    """A single-reference method has its ground state, but a negative or imaginary excitation.

    Args:
        message: What was found.
        e_ground: The energy of the reference, in hartree.
    """

    def __init__(self, message: str, e_ground: float = np.nan) -> None:
        super().__init__(message)
        self.e_ground = e_ground


class Surfaces(ABC):
    """What a trajectory needs of an electronic structure method. Atomic units.

    States are numbered from 0, the ground state, in the order of their energies. Each run works on
    a shallow copy, and keeps what `states` and `memory` return: replace arrays, and never change
    them in place.

    Attributes:
        symbols: Of the atoms; empty for a model.
        masses: (natm,), or (ncoords,) for a model, in electron masses.
        coords: The method's own geometry, (natm, 3) or (ncoords,), in bohr; None if it has none.
        has_coupling: Whether `coupling` is there.
        rescale: What rescale='auto' means without it: 'velocity' or 'gradient'.
    """

    symbols: list[str]
    masses: np.ndarray
    coords: np.ndarray | None = None
    has_coupling = False
    rescale = "velocity"

    @abstractmethod
    def solve(self, coords: np.ndarray) -> np.ndarray:
        """Move to `coords`, and return the total energies (nstates,).

        Raises:
            ConvergenceError: The step is retried in shorter ones.
            UnstableReference: A run in the ground state may go on, so `gradient(0)`, `memory` and
                `solve` must still work.
        """

    @abstractmethod
    def gradient(self, state: int) -> np.ndarray:
        """dE/dR of `state` at the geometry of the last `solve`, in the shape of the coordinates."""

    @abstractmethod
    def states(self) -> States:
        """The present states, for overlaps. Their signs need not be continuous."""

    @abstractmethod
    def memory(self) -> Memory:
        """Named arrays of numbers from which `recall` restores the present moment.

        It is called at every step, so it should copy little. Names are identifiers;
        "signs" is taken.
        """

    @abstractmethod
    def recall(self, coords: np.ndarray, memory: Memory) -> None:
        """Go back to when `memory` was taken, at `coords`; `states` and `solve` must then work."""

    def coupling(self, a: int, b: int) -> np.ndarray:
        """<a|dH/dR|b> = (E_b - E_a) <a|d/dR b>, with the signs of `states`.

        It has the shape of the coordinates. `SurfaceHopping` uses only its direction.
        """
        raise NotImplementedError(f"{type(self).__name__} has no nonadiabatic coupling vectors.")

    def dipoles(self) -> np.ndarray:
        """<a|dipole|b>, (nstates, nstates, 3), with the nuclei and the signs of `states`."""
        raise NotImplementedError(f"{type(self).__name__} has no dipoles.")


_ADAPTERS: Registry[Callable[..., Surfaces]] = Registry()
_ADAPTERS.register(Surfaces, copy.copy)


def register_surfaces(kind: type[_Method] | str, adapter: Callable[[_Method], Surfaces]) -> None:
    """Let `SurfaceHopping`, `run_ensemble` and the drivers take a further kind of calculation.

    Args:
        kind: Its class, or "module.Class", which imports nothing. Subclasses are covered.
        adapter: Makes `Surfaces` from such an object, and leaves the object unchanged.
    """
    _ADAPTERS.register(kind, adapter)


def adapter_of(method: object) -> Callable[..., Surfaces]:
    """The registered adapter for `method`."""
    adapter = _ADAPTERS.find(method)
    if adapter is None:
        raise TypeError(
            f"Cannot run dynamics on a {type(method).__name__}; expected a TDA, TDDFT, TD-DFTB or"
            " state-averaged CASSCF object, a dynamics.Model or dynamics.Surfaces. Add other kinds"
            " with dynamics.register_surfaces."
        )
    return adapter


def surfaces_of(method: object) -> Surfaces:
    """New `Surfaces` for `method`: a calculation of a registered kind, or `Surfaces` to copy."""
    surfaces = adapter_of(method)(method)
    if not isinstance(surfaces, Surfaces):
        raise TypeError(
            f"The adapter for {type(method).__name__} returned a {type(surfaces).__name__};"
            " expected dynamics.Surfaces."
        )
    return surfaces
