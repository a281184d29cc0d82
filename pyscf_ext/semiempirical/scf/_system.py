"""A Hamiltonian together with its density solvers: one SCF step."""

from collections.abc import Sequence

import numpy as np

from pyscf_ext.density import Density, DensitySolver
from pyscf_ext.semiempirical.matrices import Matrix
from pyscf_ext.semiempirical.mixing import Mixer
from pyscf_ext.semiempirical.scf import _threads
from pyscf_ext.semiempirical.scf._step import Step
from pyscf_ext.semiempirical.terms import ChargeHamiltonian, Hamiltonian, State

_POTENTIAL_FRACTION = 0.05  # the error allowed in a potential, relative to that of the density
_LARGE = 100_000  # orbitals from which memory is worth the few percent that `release` costs


class System:
    """What is needed to build densities at one geometry.

    Args:
        nocc: occupied orbitals of each spin.
        threshold: below which sparse solvers drop matrix elements.
        kt: the electronic temperature of the solvers, in hartree.
    """

    shared_fermi = False  # whether both spins are filled to one Fermi level

    def __init__(
        self,
        hamiltonian: Hamiltonian,
        solvers: Sequence[DensitySolver],
        nocc: Sequence[float],
        threshold: float,
        kt: float,
    ) -> None:
        self.hamiltonian, self.solvers, self.nocc = hamiltonian, solvers, nocc
        self.threshold, self.kt = threshold, kt
        self.domain = hamiltonian.basis.domain
        # Wrapped once, because a solver reuses its factor of the overlap for the same object.
        self._overlap, self._pattern = (
            None if matrix is None else self.domain.matrix(matrix)
            for matrix in (hamiltonian.overlap, hamiltonian.pattern)
        )

    def densities(self, focks: Sequence[Matrix], accuracy: float | None) -> list[Density]:
        """The density of each spin's Fock matrix; see `step` for `accuracy`."""
        return [
            solver.solve(
                self.domain.matrix(fock),
                nocc,
                overlap=self._overlap,
                threshold=self.threshold,
                pattern=self._pattern,
                accuracy=accuracy,
            )
            for solver, fock, nocc in zip(self.solvers, focks, self.nocc, strict=True)
        ]

    def step(self, state: State, accuracy: float | None = None) -> Step:
        """Build the Fock matrices of `state` and their densities.

        With `accuracy`, a solver may return a draft whose charges are right only to that.
        """
        hamiltonian = self.hamiltonian
        if not hamiltonian.basis.dense:
            hamiltonian.tolerance = _POTENTIAL_FRACTION * max(accuracy or 0.0, self.threshold)
        with _threads.between_solves(hamiltonian.basis):
            focks, offset = hamiltonian.fock(state)
        if accuracy is None and hamiltonian.basis.nao > _LARGE:
            hamiltonian.release()
        densities = self.densities(focks, accuracy)
        dms = [self.domain.local(density.dm) for density in densities]
        e_tot = float(offset + hamiltonian.occupancy * sum(d.energy for d in densities))
        e_free = e_tot - self.kt * hamiltonian.occupancy * sum(d.entropy for d in densities)
        return Step(state, hamiltonian.state_of(dms), dms, densities, e_tot, float(e_free))

    def residual(self, step: Step) -> float:
        """The largest change of the state in `step`."""
        hamiltonian = self.hamiltonian
        if not hamiltonian.self_consistent:
            return 0.0
        change = hamiltonian.combine([1.0, -1.0], [step.state_out, step.state_in])
        return hamiltonian.max_abs(change)

    def energy_weighted(self, step: Step) -> list[Matrix] | None:
        """The energy-weighted density matrix of each spin; None in an orthogonal basis."""
        if self._overlap is None:
            return None
        with _threads.around_solver(self.hamiltonian.basis):
            return [self.domain.local(density.energy_weighted()) for density in step.densities]

    def gradient(self, step: Step) -> np.ndarray:
        """The derivative (natm, 3) of `step.e_free` at fixed `step.state_in`."""
        return self.hamiltonian.gradient(step.state_in, step.dms, self.energy_weighted(step))

    def derivatives(self, step: Step) -> tuple[np.ndarray, np.ndarray | None]:
        """The gradient, and the virial (3, 3) if the Hamiltonian has one."""
        return self.hamiltonian.derivatives(step.state_in, step.dms, self.energy_weighted(step))

    def first_state(self, state: State) -> State:
        """The input of the first cycle of a cold start, from the Hamiltonian's guess."""
        return state

    def mixer(self) -> Mixer[State] | None:
        """A mixer for one run, to use in place of the model of the charges' response."""
        return None if isinstance(self.hamiltonian, ChargeHamiltonian) else self.hamiltonian.mixer()
