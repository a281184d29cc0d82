"""What the SCF loop asks of a semiempirical method."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from pyscf_ext.geometry import Geometry
from pyscf_ext.semiempirical.matrices import Basis, Matrix
from pyscf_ext.semiempirical.mixing import Anderson, Mixer

State = Any


class Hamiltonian(ABC):
    """A method at one geometry.

    The *state* is what the SCF iterates: charges in DFTB, the density matrix in NDDO. Nothing
    outside the Hamiltonian looks into it; the defaults here are for an ndarray. Matrices hold this
    rank's blocks, and everything else that a method returns is already summed over the ranks.

    Attributes:
        nspin: 1 if restricted, else 2: the length of every list of matrices.
        occupancy: electrons in an orbital, 2 / nspin. A density matrix does not include it.
        overlap: None for an orthogonal basis.
        pattern: the only blocks of the density matrix that are needed; None for all.
        self_consistent: False if the Fock matrix does not depend on the state.
        tolerance: the error, in hartree, that `fock` may leave in a potential; set for each step.
        mixing, history: the damping and the memory of Anderson mixing.
    """

    overlap: Matrix = None
    pattern: Matrix = None
    self_consistent = True
    tolerance = 0.0
    mixing = 0.7
    history = 8

    def __init__(self, geometry: Geometry, basis: Basis, nspin: int) -> None:
        self.geometry, self.basis, self.nspin = geometry, basis, nspin
        self.occupancy = 2 // nspin

    @abstractmethod
    def guess(self) -> State:
        """A state to start from."""

    @abstractmethod
    def fock(self, state: State) -> tuple[list[Matrix], float]:
        """The Fock matrix F of each spin, and the offset E0 of the energy.

        E0 + occupancy sum_spin tr(dm F) is the energy, linearised about `state`. Its error is of
        second order in state_of(dm) - state.
        """

    @abstractmethod
    def state_of(self, dms: Sequence[Matrix]) -> State:
        """The state of these density matrices."""

    @abstractmethod
    def gradient(
        self, state: State, dms: Sequence[Matrix], edms: Sequence[Matrix] | None
    ) -> np.ndarray:
        """The derivative (natm, 3) of the linearised energy at fixed `state`, in hartree / bohr.

        `edms` are the energy-weighted density matrices, or None for an orthogonal basis.
        """

    @abstractmethod
    def charges(self, state: State) -> np.ndarray:
        """Net atomic charges, (natm,)."""

    def dipole(self, state: State) -> np.ndarray:
        """The dipole moment about the origin, in atomic units."""
        return self.charges(state) @ self.geometry.coords

    def mixer(self) -> Mixer:
        """A new mixer, for one SCF run."""
        return Anderson(self, self.mixing, self.history)

    def combine(self, coefs: Sequence[float], states: Sequence[State]) -> State:
        """The linear combination, as a new state."""
        return sum(c * state for c, state in zip(coefs, states, strict=True))

    def dot(self, a: State, b: State) -> float:
        """The scalar product that the mixer minimises."""
        return float(np.sum(a * b))

    def max_abs(self, state: State) -> float:
        """The size of a change of state, which is compared with `conv_tol`."""
        return float(np.abs(state).max())

    def pack(self, state: State) -> dict[str, np.ndarray]:
        """Arrays for a checkpoint, independent of the solver. Every rank calls this."""
        return {"state": state}

    def unpack(self, arrays: dict[str, np.ndarray]) -> State:
        """The inverse of `pack`."""
        return arrays["state"]

    def adopt(self, state: State, previous: "Hamiltonian") -> State:
        """A state of `previous`, for this Hamiltonian.

        The atoms, orbitals and electrons are the same; the geometry and `basis` may differ.
        """
        return state
