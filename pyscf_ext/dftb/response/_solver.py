"""The options of TD-DFTB, and the solve."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from pyscf import gto, lib
from pyscf.data import nist

from pyscf_ext import _checks
from pyscf_ext.dftb.response import _roots
from pyscf_ext.dftb.response._casida import Casida
from pyscf_ext.dftb.response._ground import Ground, UnstableGroundState, check_reference
from pyscf_ext.dftb.response._polarisability import Polarisability
from pyscf_ext.dftb.response._relaxation import ExcitedState
from pyscf_ext.dftb.response._transitions import blas_threads
from pyscf_ext.semiempirical import SemiempiricalSCF

Amplitudes = tuple[np.ndarray, np.ndarray | int]
_Self = TypeVar("_Self", bound="ResponseSolver")


@dataclass(frozen=True)
class Solution:
    """What properties and gradients need beside the amplitudes."""

    ground: Ground
    polarisability: Polarisability


class ResponseSolver(lib.StreamObject):
    """The base of `TDDFT`, which describes the options and results."""

    nstates = 3
    singlet = True
    conv_tol = 1e-6
    max_cycle = 100
    equilibrium_solvation = False
    optical_dielectric = 1.78

    _keys = {
        *("nstates", "singlet", "conv_tol", "max_cycle", "max_memory", "equilibrium_solvation"),
        *("optical_dielectric", "e", "xy", "converged", "cycles", "mo_coeff", "ovlp"),
    }
    _tamm_dancoff = False

    def __init__(self, mf: SemiempiricalSCF) -> None:
        check_reference(mf)
        self._scf = mf
        self.verbose, self.stdout, self.max_memory = mf.verbose, mf.stdout, mf.max_memory
        self._forget()

    def _forget(self) -> None:
        self.e: np.ndarray | None = None
        self.xy: list[Amplitudes] | None = None
        self.converged: np.ndarray | None = None
        self.mo_coeff: np.ndarray | None = None
        self.ovlp: np.ndarray | None = None
        self.cycles, self._e_ground = 0, 0.0
        self._solution: Solution | None = None

    def reset(self: _Self, mol: gto.Mole | None = None) -> _Self:
        """Forget all results, the ground state's too, and take `mol` if it is given."""
        self._scf.reset(mol)
        self._forget()
        return self

    def __getstate__(self) -> dict[str, object]:
        """Options, energies and states can be sent to another process; the rest is made again."""
        return super().__getstate__() | {"_solution": None}

    @property
    def mol(self) -> gto.Mole:
        """That of the ground state."""
        return self._scf.mol

    @property
    def nroots(self) -> int:
        """PySCF's other name for `nstates`."""
        return self.nstates

    @nroots.setter
    def nroots(self, count: int) -> None:
        self.nstates = count

    @property
    def e_tot(self) -> np.ndarray:
        """(nstates,) the total energies of the excited states, in hartree."""
        return self._e_ground + self._results()[0]

    def _check_options(self) -> None:
        for name in ("frozen", "wfnsym"):
            if vars(self).get(name) is not None:
                raise NotImplementedError(f"TD-DFTB has no option {name}; leave it at None.")
        _checks.integer(self.nstates, "nstates", 1)
        _checks.integer(self.max_cycle, "max_cycle", 1)
        _checks.positive(self.conv_tol, "conv_tol")
        _checks.positive(self.max_memory, "max_memory")
        _checks.choice(self.singlet, "singlet", (True, False))
        _checks.choice(self.equilibrium_solvation, "equilibrium_solvation", (True, False))
        if _checks.positive(self.optical_dielectric, "optical_dielectric") < 1:
            raise ValueError(f"optical_dielectric={self.optical_dielectric} must be at least 1.")
        check_reference(self._scf)

    def _slow_share(self) -> float:
        """The part of a dielectric's response, which goes as 1 - 1/eps, that is electronic."""
        static = self._scf.dielectric or 1.0
        if self.equilibrium_solvation:
            return 1.0
        return min((1 - 1 / self.optical_dielectric) / (1 - 1 / static), 1) if static > 1 else 0.0

    def _guesses(self, casida: Casida, x0: Sequence[ArrayLike | Amplitudes]) -> list[np.ndarray]:
        shape, guesses = casida.transitions.gaps.shape, []
        for guess in x0:
            parts = guess if isinstance(guess, tuple) else (guess, 0)
            x, y = (_checks.real_array(part, "x0") for part in parts)
            if x.size != casida.scale.size or y.shape not in ((), x.shape):
                raise ValueError(f"A guess in x0 has shape {x.shape}; expected {shape}.")
            guesses.append(casida.vector(x, y))
        return guesses

    def kernel(
        self, x0: Sequence[ArrayLike | Amplitudes] | None = None, nstates: int | None = None
    ) -> tuple[np.ndarray, list[Amplitudes]]:
        """Solve, after running the ground state if need be, and return (e, xy).

        Args:
            x0: Further guesses, as in `xy` or as arrays (nocc, nvir). They are seldom of use: the
                solver's own are closer than the states of a step ago.
            nstates: Replaces the attribute. A small molecule may have fewer.
        """
        if nstates is not None:
            self.nstates = nstates
        self._check_options()
        log = lib.logger.new_logger(self)
        if log.verbose >= lib.logger.WARN:
            self.check_sanity()
        system = self._scf._current()[0]
        nao, nocc = system.hamiltonian.basis.nao, int(system.nocc[0])
        nroots = min(self.nstates, nocc * (nao - nocc))
        if (need := _roots.megabytes(nao, nocc * (nao - nocc), nroots)) > self.max_memory:
            raise MemoryError(
                f"TD-DFTB needs {need:.0f} MB for {nroots} states and {nao} orbitals, and"
                f" max_memory is {self.max_memory} MB. Raise it, or lower nstates."
            )
        self._forget()
        with blas_threads(nao):
            ground = Ground(self._scf, self.singlet, self._slow_share())
            casida = Casida(ground.transitions, ground.kernel, self._tamm_dancoff)
            guesses = self._guesses(casida, () if x0 is None else x0)
            limits = self.conv_tol, self.max_cycle, self.max_memory
            roots = _roots.lowest_roots(casida, nroots, *limits, log, guesses)
        if roots.values[0] <= 0:
            name = "omega" if self._tamm_dancoff else "omega^2"
            raise UnstableGroundState(
                f"The lowest {'singlet' if self.singlet else 'triplet'} root is negative ({name} ="
                f" {roots.values[0]:.3g}): the closed shell is unstable at this geometry. Use an"
                " unrestricted ground state, or TDA, which fails later."
            )
        self.e = casida.energies(roots.values)
        self.xy = [casida.amplitudes(e, roots.vectors.pop(0)) for e in self.e]
        self.converged, self.cycles, self._e_ground = roots.converged, roots.cycles, ground.e_tot
        self.mo_coeff, self.ovlp = ground.transitions.c, ground.hamiltonian.overlap
        self._solution = Solution(ground, roots.polarisability)
        if nroots < self.nstates:
            log.warn("There are only %d excited states; nstates is %d.", nroots, self.nstates)
        if not self.converged.all():
            late = (np.flatnonzero(~self.converged) + 1).tolist()
            log.warn("The TD-DFTB states %s did not converge. Raise max_cycle or conv_tol.", late)
        level = log.info if isinstance(self, lib.SinglePointScanner) else log.note
        level("Excited state energies (eV)\n%s", self.e * nist.HARTREE2EV)
        return self.e, self.xy

    def _results(self) -> tuple[np.ndarray, list[Amplitudes]]:
        if self.e is None or self.xy is None:
            raise RuntimeError("This TD-DFTB calculation has not been run: call kernel().")
        return self.e, self.xy

    def _solved(self) -> Solution:
        """The solution behind the results, made again if they were sent here without it."""
        self._results()
        if self._solution is None:
            self.kernel()
        assert self._solution is not None
        return self._solution

    def _current(self) -> Solution:
        """The solution for the ground state as it is now, computed if need be."""
        hamiltonian = self._scf._current()[0].hamiltonian
        if self._solution is None or self._solution.ground.source is not hamiltonian:
            self.kernel()
        return self._solved()

    def _amplitudes(self, state: int) -> Amplitudes:
        xy = self._results()[1]
        if _checks.integer(state, "state", 1) > len(xy):
            raise ValueError(f"state={state}, but there are {len(xy)} states. Raise nstates.")
        return xy[state - 1]

    def _excited(self, state: int) -> ExcitedState:
        solution = self._solved()
        return ExcitedState(solution.ground, solution.polarisability, *self._amplitudes(state))
