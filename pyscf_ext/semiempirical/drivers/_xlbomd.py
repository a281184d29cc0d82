"""Extended-Lagrangian Born-Oppenheimer molecular dynamics.

The state x of the SCF (charges or density matrix) moves as a variable of its own, in a harmonic
well around an estimate g of the ground state:

    x(t + dt) = 2 x(t) - x(t - dt) + kappa [g(t) - x(t)] + alpha sum_k c_k x(t - k dt).

The atoms move on the energy linearised about x, whose gradient is exact after one density build.
Niklasson, Phys. Rev. Lett. 100, 123004 (2008); the damping is that of Niklasson et al.,
J. Chem. Phys. 130, 214109 (2009).
"""

import numpy as np
from pyscf import gto

from pyscf_ext import _checks, _mpi
from pyscf_ext._entries import HaloTooNarrow
from pyscf_ext.semiempirical._method import SemiempiricalSCF
from pyscf_ext.semiempirical.drivers._gradients import Atoms, GradientScanner, NewGeometry
from pyscf_ext.semiempirical.scf import Step, System, _checkpoint
from pyscf_ext.semiempirical.terms import Hamiltonian, State

_KAPPA, _ALPHA = 1.84, 0.0055
_DAMPING = np.array([-14, 36, -27, -2, 12, -6, 1])
_TRIAL_FRACTION = 0.01  # of the residual: the accuracy of a build that only improves g


class XLBOMD(GradientScanner):
    """A gradient scanner for `pyscf.md` that needs one density build per step instead of an SCF.

    Successive calls must be equal time steps of one trajectory. The first seven converge the SCF.

    >>> pyscf.md.NVE(XLBOMD(mf), dt=10, steps=1000, veloc=veloc).run()

    Args:
        mf: a DFTB or NDDO object, whose options apply.
        builds, max_residual: as below.

    Attributes:
        builds: density builds per step. One takes g = x + mf.mixing * residual. More take that
            many steps of Anderson mixing, which keeps strongly polarisable systems stable.
        max_residual: a step whose residual is larger converges the SCF and starts afresh, with a
            warning and at least two builds from then on. None never does.

    Results:
        residual: the largest difference, in electrons, of the last step's density from x.
        total_builds, restarts: counts over the trajectory.
    """

    _keys = {"builds", "max_residual", "residual", "total_builds", "restarts"}

    def __init__(self, mf: SemiempiricalSCF, builds: int = 1, max_residual: float | None = 0.05):
        if not isinstance(mf, SemiempiricalSCF):
            raise TypeError(f"mf is a {type(mf).__name__}; expected a DFTB or NDDO object.")
        super().__init__(mf.nuc_grad_method())
        self.builds, self.max_residual = builds, max_residual
        self.residual, self.total_builds, self.restarts = 0.0, 0, 0
        self._states: list[State] = []  # x at the coming step, if it is known, and before
        self._owner: Hamiltonian | None = None  # in whose basis they are

    def reset(self, mol: gto.MoleBase | None = None) -> "XLBOMD":
        """Forget the trajectory, and take `mol` if it is given: the SCF is converged again."""
        self._states, self._owner = [], None
        return super().reset(mol)

    def __call__(self, mol_or_geom: NewGeometry, **kwargs: Atoms) -> tuple[float, np.ndarray]:
        _checks.integer(self.builds, "builds", 1)
        if self.max_residual is not None:
            _checks.positive(self.max_residual, "max_residual")
        mf = self.base
        mf._move_to(mol_or_geom)
        # Asking twice about one geometry, as a restarted integrator does, is not a time step.
        moved = self._owner is None or not self._owner.geometry.matches(mf.mol)
        if moved and (len(self._states) < len(_DAMPING) or not self._extended_step()):
            self._converged_step()
        return mf.e_free, self.kernel(**kwargs)

    def _move_states(self, hamiltonian: Hamiltonian) -> None:
        """Hand the states over to `hamiltonian`, or drop them if it is of another system."""
        previous, self._owner = self._owner, hamiltonian
        if previous is None or not _checkpoint.same_system(previous, hamiltonian):
            self._states = []
            return
        count = 1 if previous.basis is hamiltonian.basis else len(self._states)
        self._states[:count] = [hamiltonian.adopt(x, previous) for x in self._states[:count]]

    def _converged_step(self) -> None:
        mf = self.base
        mf(mf.mol)
        system, step = mf._result()
        self.total_builds += mf.cycles
        self.residual = system.residual(step)
        self._move_states(system.hamiltonian)
        self._states = [step.state_out, *self._states] if mf.converged else []
        if len(self._states) == len(_DAMPING):
            self._propagate(system.hamiltonian, step.state_out)

    def _extended_step(self) -> bool:
        """Build the density of x, or return False if the trajectory has to start afresh."""
        with _mpi.guard_if(self.base.comm):
            while True:
                try:
                    return self._build()
                except HaloTooNarrow as error:
                    self.base._halo = error.halo

    def _build(self) -> bool:
        mf = self.base
        system = mf._prepare()
        self._move_states(system.hamiltonian)
        if not self._states:
            return False
        step = system.step(self._states[0])
        self.total_builds += 1
        self.residual = system.residual(step)
        if not (step.converged and self.residual <= (self.max_residual or np.inf)):
            self._states, self.restarts, self.builds = [], self.restarts + 1, max(self.builds, 2)
            mf._log().warn(
                "Extended-Lagrangian dynamics starts afresh from a converged SCF, with builds=%d."
                " %s If this recurs, shorten the time step.",
                *(self.builds, step.reason or f"The residual has grown to {self.residual:.2g}."),
            )
            return False
        mf._publish(system, step)
        mf.converged, mf.cycles = True, self.builds
        mf._log().info("XL-BOMD  E = %.12f  residual = %.2e", step.e_free, self.residual)
        self._propagate(system.hamiltonian, self._ground_state(system, step))
        return True

    def _ground_state(self, system: System, step: Step) -> State:
        mixer = system.hamiltonian.mixer()
        estimate = mixer.update(step.state_in, step.state_out)
        for _ in range(self.builds - 1 if self.residual else 0):
            trial = system.step(estimate, _TRIAL_FRACTION * self.residual)
            self.total_builds += 1
            if trial.converged:
                estimate = mixer.update(trial.state_in, trial.state_out)
        return estimate

    def _propagate(self, hamiltonian: Hamiltonian, ground_state: State) -> None:
        coefs = _ALPHA * _DAMPING
        coefs[:2] += 2 - _KAPPA, -1
        coming = hamiltonian.combine([_KAPPA, *coefs], [ground_state, *self._states])
        self._states = [coming, *self._states[:-1]]
