"""The self-consistent field: options, the choice of a solver, warm starts and the log."""

import time
from contextlib import nullcontext
from typing import Any

import numpy as np
from pyscf import gto, lib
from pyscf.data import nist

from pyscf_ext import _checks, _mpi, density
from pyscf_ext._files import PathLike
from pyscf_ext._native import serial_blas
from pyscf_ext.geometry import Geometry
from pyscf_ext.semiempirical.matrices import Basis, BlockBasis, DenseBasis
from pyscf_ext.semiempirical.scf import _checkpoint
from pyscf_ext.semiempirical.scf._system import COLD_ACCURACY, WARM_ACCURACY, Step, System
from pyscf_ext.semiempirical.terms import Hamiltonian, State

SOLVERS = ("auto", "dense", "sp2", "local")
BOLTZMANN = nist.BOLTZMANN / nist.HARTREE2J  # hartree / K
_NO_GAP = 1e-4  # hartree: which orbitals are occupied is then arbitrary
_DENSE_MATRICES = 7  # held at once for one spin, LAPACK's workspace included


class SelfConsistentField(lib.StreamObject):
    """The options and the loop of an SCF; `SemiempiricalSCF` describes them."""

    conv_tol = 1e-6
    max_cycle = 100
    mixing: float | None = None
    temperature = 0.0
    unrestricted: bool | None = None
    chkfile: PathLike | None = None
    init_guess: str | None = None

    _keys = {
        *("mol", "solver", "comm", "conv_tol", "max_cycle", "mixing", "temperature", "max_memory"),
        *("unrestricted", "chkfile", "init_guess", "e_tot", "e_free", "charges", "converged"),
        *("cycles", "solver_used"),
    }
    _name = "semiempirical"  # marks the checkpoints of a method

    def __init__(self, mol: Any, solver: str = "auto", comm: Any = None) -> None:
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

    def _choose_solver(self, geometry: Geometry, nao: int) -> str:
        """The fastest solver for a system with a gap."""
        raise NotImplementedError

    def reset(self, mol: Any = None) -> "SelfConsistentField":
        """Forget all results and warm starts, and take `mol` if it is given."""
        if mol is not None:
            self.mol = mol
        self.e_tot = self.e_free = 0.0
        self.charges: Any = None
        self.converged, self.cycles = False, 0
        self.solver_used: str | None = None
        self._system: System | None = None
        self._step: Step | None = None
        self._solvers: tuple[tuple[Any, ...], list[density.DensitySolver]] = ((), [])
        self._failed: tuple[str, ...] = ()  # solvers that `auto` has given up on
        return self

    def __getstate__(self) -> dict[str, Any]:
        """Options, energies and charges can be sent to another process; matrices stay behind."""
        return super().__getstate__() | {"_system": None, "_step": None, "_solvers": ((), [])}

    def _log(self) -> Any:
        quiet = self.comm is not None and self.comm.rank != 0
        return lib.logger.Logger(self.stdout, 0 if quiet else self.verbose)

    def dump_flags(self, verbose: int | None = None) -> "SelfConsistentField":
        """Log the options."""
        log = self._log() if verbose is None else lib.logger.new_logger(self, verbose)
        log.info("\n******** %s ********", type(self).__name__)
        for option in ("solver", "conv_tol", "max_cycle", "temperature", "chkfile", "init_guess"):
            log.info("%s = %s", option, getattr(self, option))
        return self

    def _check_options(self) -> None:
        _checks.choice(self.solver, "solver", SOLVERS)
        _checks.choice(self.init_guess, "init_guess", (None, "chk", "chkfile"))
        _checks.positive(self.conv_tol, "conv_tol")
        _checks.integer(self.max_cycle, "max_cycle", 1)
        _checks.positive(self.temperature, "temperature", allow_zero=True)
        if self.mixing is not None and _checks.positive(self.mixing, "mixing") > 1:
            raise ValueError(f"mixing={self.mixing} must be at most 1.")
        if self.init_guess and self.chkfile is None:
            raise ValueError(f"init_guess={self.init_guess!r} needs a chkfile.")
        if self.comm is not None and self.solver not in ("auto", "sp2"):
            raise ValueError(f"solver={self.solver!r} does not run on MPI. Use solver='sp2'.")
        if self.temperature and (self.comm is not None or self.solver not in ("auto", "dense")):
            raise ValueError(
                f"temperature={self.temperature} needs solver='dense', without comm: sparse"
                " solvers fill whole orbitals."
            )

    def _occupations(self, geometry: Geometry, electrons: float, nao: int) -> tuple[int, ...]:
        nelec, spin = electrons - geometry.charge, geometry.spin
        nocc = np.array([nelec + spin, nelec - spin]) / 2
        if np.abs(nocc - np.rint(nocc)).max() > 1e-8 or nocc.min() < 0 or nocc.max() > nao:
            raise ValueError(
                f"charge={geometry.charge} and spin={spin} ask for {nocc[0]:g} alpha and"
                f" {nocc[1]:g} beta valence electrons in {nao} orbitals."
            )
        if spin and self.unrestricted is not None and not self.unrestricted:
            raise ValueError(f"spin={spin} needs an unrestricted calculation.")
        return tuple(round(n) for n in nocc[: 2 if spin or self.unrestricted else 1])

    def _dense_megabytes(self, nao: int, nspin: int) -> float:
        return 8e-6 * nao**2 * (_DENSE_MATRICES + 3 * (nspin - 1))

    def _solver_name(self, geometry: Geometry, nao: int, nspin: int) -> str:
        name, need = self.solver, self._dense_megabytes(nao, nspin)
        if self.comm is not None:
            return "sp2"
        if name == "auto":
            name = "dense" if self.temperature else self._choose_solver(geometry, nao)
            if name == "dense" and need > self.max_memory and not self.temperature:
                name = "sp2"
            order = ["local", "sp2", "dense"]
            name = next(n for n in order[order.index(name) :] if n not in self._failed)
        if name == "dense" and need > self.max_memory:
            raise MemoryError(
                f"The dense solver needs {need:.0f} MB for {nao} orbitals, and max_memory is"
                f" {self.max_memory} MB. Raise max_memory, or use solver='sp2' or 'local'."
            )
        return name

    def _basis(self, geometry: Geometry, sizes: np.ndarray, dense: bool) -> Basis:
        if self._system is not None:
            old = self._system.hamiltonian
            if (
                old.basis.dense == dense
                and getattr(old.basis, "comm", None) is self.comm
                and np.array_equal(old.geometry.numbers, geometry.numbers)
                and np.array_equal(old.basis.sizes, sizes)
                and old.basis.fits(geometry)
            ):
                return old.basis
        return DenseBasis(sizes) if dense else BlockBasis(sizes, geometry, self.comm)

    def _prepare(self) -> System:
        """The system for `mol` as it is now. Keeps the basis and the solvers if they still fit."""
        self._check_options()
        geometry = Geometry.of(self.mol)
        if self.comm is not None:
            inputs = geometry.numbers, geometry.coords, np.array([geometry.charge, geometry.spin])
            _mpi.communicator(self.comm).require_same("atoms, positions, charge or spin", *inputs)
        sizes, electrons = self._valence(geometry)
        nao, kt = int(sizes.sum()), self.temperature * BOLTZMANN
        nocc = self._occupations(geometry, electrons.sum(), nao)
        name = self._solver_name(geometry, nao, len(nocc))
        basis = self._basis(geometry, sizes, name == "dense")
        hamiltonian = self._hamiltonian(geometry, basis, len(nocc))
        if self.mixing is not None:
            hamiltonian.mixing = self.mixing
        key = (name, basis, nocc, kt)
        if self._solvers[0] != key:
            first = _new_solver(name, kt)
            self._solvers = key, [first] if len(nocc) == 1 else [first, first.for_other_spin()]
        return System(hamiltonian, self._solvers[1], nocc, self.conv_tol / 10, kt)

    def _start(self, hamiltonian: Hamiltonian) -> tuple[State, float]:
        """The first state, and the accuracy that its density is worth."""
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
        self.charges = system.hamiltonian.charges(step.state_out)
        self.solver_used = self._solvers[0][0]

    def kernel(self) -> float:
        """Converge the SCF and return `e_tot`."""
        with _mpi.guard_if(self.comm):
            return self._converge()

    def _converge(self) -> float:
        log, clock = self._log(), time.perf_counter()
        if log.verbose >= lib.logger.WARN:
            self.check_sanity()
        self.dump_flags()
        system = self._prepare()
        hamiltonian, name = system.hamiltonian, self._solvers[0][0]
        state, accuracy = self._start(hamiltonian)
        log.info("%d atoms, %d orbitals, %s solver", self.mol.natm, hamiltonian.basis.nao, name)
        self._system, self._step, self.converged = None, None, False  # frees the old matrices

        gaps = []

        def report(cycle: int, step: Step, residual: float) -> None:
            gaps.append(np.inf if step.gap is None else step.gap)
            seconds = time.perf_counter() - clock
            log.info(
                "cycle %3d  E = %.12f  change = %.2e  %.2f s", cycle, step.e_free, residual, seconds
            )
            if self.chkfile is not None and step.converged:
                _checkpoint.save(self.chkfile, self._name, hamiltonian, step.state_in)

        # BLAS threads spin after use, and would slow the local solver's kernels by half.
        with serial_blas() if name == "local" else nullcontext():
            step, residual, self.cycles = system.converge(
                state, self.conv_tol, self.max_cycle, accuracy, report
            )
        if not step.converged and self._may_fall_back(name, hamiltonian):
            log.warn("The %s solver failed; trying the next. %s", name, step.reason)
            self._failed += (name,)
            del system, step
            return self._converge()
        self._publish(system, step)
        self.converged = bool(step.converged and residual < self.conv_tol)
        # While charge sloshes between two states, each can have a gap in its turn.
        self._finalize(step, residual, gaps[-1] if self.converged else min(gaps))
        return self.e_tot

    def _may_fall_back(self, name: str, hamiltonian: Hamiltonian) -> bool:
        if self.solver != "auto" or self.comm is not None or name == "dense":
            return False
        need = self._dense_megabytes(hamiltonian.basis.nao, hamiltonian.nspin)
        return name == "local" or need <= self.max_memory

    def _finalize(self, step: Step, residual: float, gap: float) -> None:
        log = self._log()
        smear = "set a temperature, such as temperature=1000, with solver='dense'"
        if self.converged:
            note = log.info if isinstance(self, lib.SinglePointScanner) else log.note
            note("converged %s energy = %.15g", self._name, self.e_tot)
            if gap < _NO_GAP and not self.temperature:
                log.warn("The HOMO-LUMO gap is only %.1e hartree: %s.", gap, smear)
            return
        if not step.converged:
            cause = f"The {self.solver_used} solver failed. {step.reason}"
        else:
            cause = (
                f"The last change is {residual:.1e} and conv_tol is {self.conv_tol:.1e}. Raise"
                " max_cycle, or lower mixing."
            )
        if np.isfinite(gap):
            cause += f" The smallest HOMO-LUMO gap was {gap:.1e} hartree."
        log.warn(
            "%s did not converge in %d cycles. %s For a metal, separated atoms or a small gap, %s.",
            *(self._name, self.cycles, cause, "raise temperature" if self.temperature else smear),
        )

    def _result(self) -> tuple[System, Step]:
        if self._system is None or self._step is None:
            raise RuntimeError(f"This {self._name} calculation has not been run: call kernel().")
        return self._system, self._step

    def _current(self) -> tuple[System, Step]:
        """The result for the geometry that `mol` has now, computed if need be."""
        if self._system is None or not self._system.hamiltonian.geometry.matches(self.mol):
            self.kernel()
        return self._result()


def _new_solver(name: str, kt: float) -> density.DensitySolver:
    if name == "dense":
        return density.DenseSolver(kt=kt)
    return density.SP2Solver() if name == "sp2" else density.LocalSolver()
