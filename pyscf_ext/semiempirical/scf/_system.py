"""A Hamiltonian together with its density solvers: one SCF step, and the loop."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pyscf_ext.density import Density, DensitySolver
from pyscf_ext.semiempirical.matrices import Matrix
from pyscf_ext.semiempirical.terms import Hamiltonian, State

# A sparse solver is cheaper while the charges need only be right to a part of their last change.
_DRAFT_FRACTION = 0.02
COLD_ACCURACY = 3e-3
WARM_ACCURACY = 1e-4
_POTENTIAL_FRACTION = 0.05  # the error allowed in a potential, relative to that of the density


@dataclass
class Step:
    """One density build. The energies, in hartree, are linearised about `state_in`."""

    state_in: State
    state_out: State
    dms: list[Matrix]  # for each spin, with trace nocc
    densities: list[Density]  # as the solvers gave them
    e_tot: float
    e_free: float

    @property
    def converged(self) -> bool:
        """Whether the density solvers succeeded; it says nothing of self-consistency."""
        return all(density.converged for density in self.densities)

    @property
    def reason(self) -> str:
        """Why they did not."""
        return next((str(d.reason) for d in self.densities if not d.converged), "")

    @property
    def draft(self) -> bool:
        return any(density.draft for density in self.densities)

    @property
    def gap(self) -> float | None:
        """The smallest HOMO-LUMO gap within a spin, in hartree, if the solver knows it."""
        edges = [(density.homo, density.lumo) for density in self.densities]
        gaps = [lumo - homo for homo, lumo in edges if homo is not None and lumo is not None]
        return min(gaps, default=None)


class System:
    """What is needed to build densities at one geometry.

    Args:
        nocc: occupied orbitals of each spin.
        threshold: below which sparse solvers drop matrix elements.
        kt: the electronic temperature of the solvers, in hartree.
    """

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
        focks, offset = hamiltonian.fock(state)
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
        return [self.domain.local(density.energy_weighted()) for density in step.densities]

    def gradient(self, step: Step) -> np.ndarray:
        """The derivative (natm, 3) of `step.e_free` at fixed `step.state_in`."""
        return self.hamiltonian.gradient(step.state_in, step.dms, self.energy_weighted(step))

    def derivatives(self, step: Step) -> tuple[np.ndarray, np.ndarray | None]:
        """The gradient, and the virial (3, 3) if the Hamiltonian has one."""
        return self.hamiltonian.derivatives(step.state_in, step.dms, self.energy_weighted(step))

    def converge(
        self,
        state: State,
        conv_tol: float,
        max_cycle: int,
        first_accuracy: float,
        report: Callable[[int, Step, float], None],
    ) -> tuple[Step, float, int]:
        """Iterate until the residual is below `conv_tol`, a solver fails or the cycles run out.

        Calls `report(cycle, step, residual)` in every cycle, and returns the last step, its
        residual and the number of cycles.
        """
        mixer = self.hamiltonian.mixer()
        accuracy = first_accuracy if self.hamiltonian.self_consistent else None
        cycle, previous = 0, 0.0
        while True:
            cycle += 1
            step = self.step(state, None if cycle == max_cycle else accuracy)
            residual = self.residual(step)
            report(cycle, step, residual)
            finished = residual < conv_tol and not step.draft
            if finished or cycle == max_cycle or not (step.converged and np.isfinite(residual)):
                return step, residual, cycle
            state = mixer.update(step.state_in, step.state_out)
            expected = residual * (residual / previous if residual < previous else 1.0)
            # A final build costs several drafts, so it is not spent on a doubtful prediction.
            last = residual < conv_tol or expected < conv_tol / 2
            accuracy = None if last else min(_DRAFT_FRACTION * residual, COLD_ACCURACY)
            previous = residual
            del step  # its matrices would add to the peak memory of the next
