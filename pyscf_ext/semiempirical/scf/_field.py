"""The self-consistent field: from a Mole to a converged result, and on to the next geometry."""

from collections.abc import Callable, Sequence
from contextlib import closing
from importlib import import_module
from typing import Any, TypeVar

import numpy as np
from pyscf import gto, lib

from pyscf_ext import _checks, _mpi
from pyscf_ext._entries import HaloTooNarrow
from pyscf_ext.density import DensitySolver
from pyscf_ext.geometry import Geometry
from pyscf_ext.semiempirical.matrices import Basis, BlockBasis, DenseBasis
from pyscf_ext.semiempirical.scf import _checkpoint, _threads
from pyscf_ext.semiempirical.scf._choice import SolverChoice
from pyscf_ext.semiempirical.scf._guess import UserDensity, state_of_dm0
from pyscf_ext.semiempirical.scf._loop import COLD_ACCURACY, WARM_ACCURACY, converge
from pyscf_ext.semiempirical.scf._options import BOLTZMANN, SOLVERS, Communicator
from pyscf_ext.semiempirical.scf._report import Report
from pyscf_ext.semiempirical.scf._step import Step
from pyscf_ext.semiempirical.scf._system import System
from pyscf_ext.semiempirical.terms import Hamiltonian, State

Self = TypeVar("Self", bound="SelfConsistentField")
Result = TypeVar("Result")


class SelfConsistentField(SolverChoice):
    """The loop of an SCF and its warm starts; `SemiempiricalSCF` describes its use."""

    _keys = {"mol", "e_tot", "e_free", "charges", "converged", "cycles", "solver_used"}

    def __init__(
        self, mol: gto.MoleBase, solver: str = "auto", comm: Communicator | None = None
    ) -> None:
        if not isinstance(mol, gto.MoleBase):
            raise TypeError(f"mol is a {type(mol).__name__}; expected a PySCF Mole or Cell.")
        _checks.choice(solver, "solver", SOLVERS)
        self.mol, self.solver, self.comm = mol, solver, comm
        self.verbose, self.stdout, self.max_memory = mol.verbose, mol.stdout, mol.max_memory
        self.reset()

    def _valence(self, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
        """The orbitals and the valence electrons of each neutral atom."""
        raise NotImplementedError

    def _hamiltonian(self, geometry: Geometry, basis: Basis, nspin: int) -> Hamiltonian:
        """Called after `_valence`, for the same geometry."""
        raise NotImplementedError

    def _new_system(
        self,
        hamiltonian: Hamiltonian,
        solvers: Sequence[DensitySolver],
        nocc: Sequence[float],
        threshold: float,
        kt: float,
    ) -> System:
        return System(hamiltonian, solvers, nocc, threshold, kt)

    def reset(self: Self, mol: gto.MoleBase | None = None) -> Self:
        """Forget all results and warm starts, and take `mol` if it is given."""
        if mol is not None:
            self.mol = mol
        self.e_tot = self.e_free = 0.0
        self.charges: Any = None  # an array once there is a result
        self.converged, self.cycles = False, 0
        self.solver_used: str | None = None
        self._system: System | None = None
        self._step: Step | None = None
        self._next_state: State | None = None  # if set, the next run starts from it
        self._solvers: tuple[tuple[Any, ...], Sequence[DensitySolver]] = ((), [])
        self._failed = ()
        self._halo = 0.0  # in bohr: the width that earlier runs under MPI have needed
        self._interrupted: tuple[State, Hamiltonian, float] | None = None  # for want of that
        return self

    def __getstate__(self) -> dict[str, object]:
        """Options, energies and charges can be sent to another process; matrices stay behind."""
        return super().__getstate__() | {"_system": None, "_step": None, "_solvers": ((), [])}

    def _basis(self, geometry: Geometry, sizes: np.ndarray, dense: bool) -> Basis:
        if self._system is not None:
            old = self._system.hamiltonian
            if (
                old.basis.dense == dense
                and getattr(old.basis, "comm", None) is self.comm
                and np.array_equal(old.geometry.numbers, geometry.numbers)
                and getattr(old.basis, "halo", np.inf) >= self._halo
                and np.array_equal(old.basis.all_sizes, sizes)
                and old.basis.fits(geometry)
            ):
                return old.basis
        if self.comm is not None:
            mpi = import_module("pyscf_ext.semiempirical.mpi")
            return mpi.DividedBasis(sizes, geometry, self.comm, self._halo)
        return DenseBasis(sizes) if dense else BlockBasis(sizes, geometry)

    def _prepare(self, report: Report | None = None) -> System:
        """The system for `mol` as it is now. Keeps the basis and the solvers if they still fit.

        With a `report` an SCF is to follow, whose memory is stated, and refused if it is too much.
        """
        self._check_options()
        geometry = Geometry.of(self.mol, search=self.comm is None)
        if self.comm is not None:
            inputs = geometry.numbers, geometry.coords, np.array([geometry.charge, geometry.spin])
            _mpi.communicator(self.comm).require_same("atoms, positions, charge or spin", *inputs)
        sizes, electrons = self._valence(geometry)
        nao, kt = int(sizes.sum()), self.temperature * BOLTZMANN
        nocc = self._occupations(geometry, electrons.sum(), nao)
        name = self._solver_name(geometry, nao, len(nocc))
        if report is not None:
            report.start(geometry.natm, nao, name, self._granted_megabytes(name, geometry, nao))
        basis = self._basis(geometry, sizes, name == "dense")
        try:
            hamiltonian = self._hamiltonian(geometry, basis, len(nocc))
        except HaloTooNarrow as error:
            self._halo = error.halo
            return self._prepare()
        if self.mixing is not None:
            hamiltonian.mixing = self.mixing
        key = (name, basis, nocc, kt)
        if self._solvers[0] != key:
            self._solvers = key, self._new_solvers(name, kt, len(nocc))
        return self._new_system(hamiltonian, self._solvers[1], nocc, self.conv_tol / 10, kt)

    def _start(self, hamiltonian: Hamiltonian, dm0: UserDensity | None) -> tuple[State, float]:
        """The first state, and the accuracy that its density is worth."""
        if self._interrupted is not None:
            (state, previous, accuracy), self._interrupted = self._interrupted, None
            return hamiltonian.adopt(state, previous), accuracy
        if dm0 is not None:
            return state_of_dm0(hamiltonian, dm0), WARM_ACCURACY
        if self._next_state is not None:
            state, self._next_state = self._next_state, None
            if isinstance(state, np.ndarray) and state.shape != hamiltonian.guess().shape:
                raise ValueError(
                    f"The starting charges have shape {state.shape}; this calculation needs"
                    f" {hamiltonian.guess().shape}. They are of another molecule, or of another"
                    " shell_resolved."
                )
            return state, WARM_ACCURACY
        if self.init_guess and self.chkfile is not None:
            return _checkpoint.load(self.chkfile, self._name, hamiltonian), WARM_ACCURACY
        if self._system is not None and self._step is not None and self.converged:
            previous = self._system.hamiltonian
            if _checkpoint.same_system(previous, hamiltonian):
                return hamiltonian.adopt(self._step.state_out, previous), WARM_ACCURACY
        return hamiltonian.guess(), COLD_ACCURACY

    def _publish(self, system: System, step: Step) -> None:
        """Make `step` the result. `converged` and `cycles` are the caller's to set."""
        self._system, self._step = system, step
        self.e_tot, self.e_free = step.e_tot, step.e_free
        self.charges = self._for_user(system.hamiltonian.charges(step.state_out))
        self.solver_used = self._solvers[0][0]

    def _for_user(self, values: np.ndarray) -> np.ndarray:
        """`values` of the atoms that this rank holds, for `own_atoms`."""
        atoms = self._result()[0].domain.atoms
        return atoms.gathered(values) if self.gather else atoms.own(values)

    @property
    def own_atoms(self) -> np.ndarray:
        """The atoms that `charges` and a gradient are of: all, unless `gather` is false."""
        hamiltonian = self._result()[0].hamiltonian
        names = getattr(hamiltonian.basis.domain, "names", None)
        if self.gather or names is None:
            return np.arange(hamiltonian.geometry.natm)
        return hamiltonian.basis.domain.atoms.own(names).copy()

    def _with_halo(self, work: Callable[[System, Step], Result]) -> Result:
        """`work` on the result, which is built again for as long as its halo is too narrow."""
        system, step = self._result()
        previous, state = system.hamiltonian, step.state_in
        while True:
            try:
                if system.hamiltonian is not previous:
                    step = system.step(system.hamiltonian.adopt(state, previous))
                    self._publish(system, step)
                return work(system, step)
            except HaloTooNarrow as error:
                self._halo = error.halo
            system = self._prepare()

    def kernel(self, dm0: UserDensity | None = None) -> float:
        """Converge the SCF and return `e_tot`, in hartree.

        Args:
            dm0: a density matrix to start from, as `make_rdm1` returns it: (nao, nao) in the
                valence basis, dense or sparse, or the pair (alpha, beta). It may come from another
                geometry, solver, charge or spin. It takes precedence over `init_guess`.
        """
        with _mpi.guard_if(self.comm), closing(Report(self)) as report:
            if report.log.verbose >= lib.logger.WARN:
                self.check_sanity()
            self.dump_flags()
            self._interrupted = None
            while not self._converge(dm0, report):
                pass
        return self.e_tot

    def _converge(self, dm0: UserDensity | None, report: Report) -> bool:
        """One run with one solver. False if the next solver should try, or a wider halo."""
        system = self._prepare(report)
        hamiltonian, name = system.hamiltonian, self._solvers[0][0]
        geometry, nao = hamiltonian.geometry, hamiltonian.basis.nao
        if self.chkfile is not None:
            _checkpoint.check_target(self.chkfile)
        state, accuracy = self._start(hamiltonian, dm0)
        self._system, self._step, self.converged = None, None, False  # frees the old matrices
        if accuracy == COLD_ACCURACY:
            state = system.first_state(state)

        def record(cycle: int, step: Step, change: float) -> None:
            nonlocal state, accuracy
            report.cycle(cycle, step, change)
            if self.comm is not None and cycle > 1:
                state, accuracy = step.state_in, WARM_ACCURACY
            if self.chkfile is not None and step.converged:
                _checkpoint.save(self.chkfile, self._name, hamiltonian, step.state_in)

        may_fall_back = self._may_fall_back(name, geometry, nao)
        # Only the dense solver brings more to a stalled SCF: all orbitals, and a minimiser.
        impatient = may_fall_back and self._megabytes("dense", geometry, nao) <= self.max_memory
        try:
            with _threads.for_cycles(name, hamiltonian.basis):
                outcome = converge(system, state, accuracy, self, record, impatient)
        except HaloTooNarrow as error:
            report.log.info("%s", error)
            self._halo, self._interrupted = error.halo, (state, hamiltonian, accuracy)
            return False
        step, self.cycles = outcome.step, outcome.cycles
        stalled = outcome.change >= self.conv_tol and outcome.cycles < self.max_cycle
        if impatient and stalled and step.converged and not outcome.fraction:
            report.log.warn("The SCF has stalled with the %s solver; trying the dense one.", name)
            self._failed = ("local", "sp2")
            return False
        if not step.converged and may_fall_back:
            report.log.warn("The %s solver failed; trying the next. %s", name, step.reason)
            self._failed += (name,)
            return False
        self._publish(system, step)
        self.converged = bool(step.converged and outcome.change < self.conv_tol)
        report.close()
        if self.converged:
            report.success(step, whole=not system.nocc[0] % 1)
        else:
            report.failure(outcome, name)
        return True

    def _result(self) -> tuple[System, Step]:
        if self._system is None or self._step is None:
            raise RuntimeError(f"This {self._name} calculation has not been run: call kernel().")
        return self._system, self._step

    def _current(self) -> tuple[System, Step]:
        """The result for the geometry that `mol` has now, computed if need be."""
        if self._system is None or not self._system.hamiltonian.geometry.matches(self.mol):
            self.kernel()
        return self._result()
