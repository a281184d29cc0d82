"""Surfaces of PySCF's CASCI and state-averaged CASSCF, and of the pair-density methods on them."""

import copy
from importlib.util import find_spec

import numpy as np
from pyscf import lib, scf

from pyscf_ext.dynamics.surfaces._base import Memory
from pyscf_ext.dynamics.surfaces._molecule import ScannerSurfaces, has_helper, refusal, require

_LOWER = 1e-6  # hartree; a fresh CI solve that gains more has found a state that was skipped


class ActiveSpaceSurfaces(ScannerSurfaces):
    """The roots of a complete active space, each step from the last one's orbitals and vectors."""

    def __init__(self, mc: lib.StreamObject) -> None:
        from pyscf.mcscf import addons, mc1step

        super().__init__(mc)
        self.optimised = isinstance(mc, mc1step.CASSCF)
        self.averaged = isinstance(mc, addons.StateAverageMCSCFSolver)
        self.mixed = isinstance(mc.fcisolver, addons.StateAverageMixFCISolver)
        self.scanner.fcisolver = copy.copy(mc.fcisolver)
        spin = mc.fcisolver.spin
        if spin is not None and not self.mixed:
            # PySCF's solvers take their own spin before that of nelecas, but its gradients do not.
            total = sum(mc.nelecas)
            self.scanner.nelecas = ((total + spin) // 2, (total - spin) // 2)
        self._refuse_inexact_gradients(mc)
        self.has_coupling = self.optimised and self.averaged and self._has_coupling()
        self._check_roots = True

    def _refuse_inexact_gradients(self, mc: lib.StreamObject) -> None:
        from pyscf.mcscf import ucasci

        mf, remedy = mc._scf, "Use a state-averaged CASSCF"
        if has_helper(mc, "with_solvent") or has_helper(mf, "with_solvent"):
            raise refusal(
                "a CAS calculation in a solvent",
                "PySCF has no exact gradient for it",
                "Run in vacuum, or among point charges",
            )
        if isinstance(mc, ucasci.UCASBase):
            raise refusal("UCASCI or UCASSCF", "PySCF has no gradients of their roots", remedy)
        if self.averaged and self.optimised and np.ptp(mc.weights) > 1e-8:
            raise refusal(
                f"weights={list(mc.weights)}",
                "PySCF's gradients need equal ones",
                "Make them equal",
            )
        if self.optimised and not self.averaged and mc.fcisolver.nroots > 1:
            raise refusal("a CASSCF of several roots", "it needs weights", "Use mc.state_average_")
        if self.optimised:
            return
        if isinstance(mf, scf.rohf.ROHF):
            what = f"a CASCI on {type(mf).__name__} orbitals"
            raise refusal(what, "PySCF's CASCI gradient needs a closed-shell SCF", remedy)
        if isinstance(mf, scf.hf.KohnShamDFT) and not find_spec("pyscf.grad.kscasci"):
            cause = "this PySCF's gradient takes them for Hartree-Fock's"
            raise refusal("a CASCI on Kohn-Sham orbitals", cause, "Upgrade PySCF")
        if has_helper(mf, "with_df") or has_helper(mc, "with_df"):
            raise refusal("a CASCI with density fitting", "PySCF has no gradient for it", remedy)
        if self.averaged:
            cause = "PySCF gives only the gradient of the average"
            raise refusal("a state-averaged CASCI", cause, "Set mc.fcisolver.nroots instead")

    def _has_coupling(self) -> bool:
        """PySCF's couplings take every state to have the electrons of `nelecas`."""
        mc = self.scanner
        spins = {solver.spin for solver in mc.fcisolver.fcisolvers} if self.mixed else set()
        return spins <= {None, mc.nelecas[0] - mc.nelecas[1]}

    def solve(self, coords: np.ndarray) -> np.ndarray:
        mc = self.scanner
        if not self.optimised:
            # Canonical orbitals change sign and order, so the last vectors would mislead.
            mc.ci = None
        mc(self._moved(coords))
        if not self.optimised:  # for CASSCF the SCF is only a guess
            require(mc._scf.converged, "the SCF", "its max_cycle")
        elif self._check_roots and mc.converged and (vectors := self._lower_roots()) is not None:
            mc.kernel(mc.mo_coeff, vectors)
        require(mc.converged, "the CAS calculation", "mc.max_cycle_macro or its solver's max_cycle")
        return np.array(mc.e_states if self.averaged else mc.e_tot, ndmin=1)

    def _lower_roots(self) -> list[np.ndarray] | None:
        """The roots from the solver's own guesses, if the last step's vectors hid one of them."""
        mc, solver = self.scanner, copy.copy(self.scanner.fcisolver)
        h1, core = mc.get_h1eff()
        energy, vectors = solver.kernel(h1, mc.get_h2eff(), mc.ncas, mc.nelecas, ecore=core)
        return vectors if energy < mc.e_tot - _LOWER else None

    def _derivative(self, method: lib.StreamObject, what: str, state: object) -> np.ndarray:
        result = method.kernel(state=state)
        if self.optimised:
            require(method.converged, f"the response of {what}", "mc's accuracy")
        return result

    def gradient(self, state: int) -> np.ndarray:
        return self._derivative(self.scanner.nuc_grad_method(), "the gradient", state)

    def coupling(self, a: int, b: int) -> np.ndarray:
        # PySCF takes the core's part from the SCF's gradient, which must thus be that of RHF.
        mc, mf = copy.copy(self.scanner), self.scanner._scf
        mf = mf.to_hf() if isinstance(mf, scf.hf.KohnShamDFT) else mf
        mc._scf = mf.view(lib.replace_class(type(mf), scf.rohf.ROHF, scf.hf.RHF))
        # With electron translation factors the vector conserves total momentum.
        method = mc.nac_method().set(use_etfs=True, mult_ediff=True)
        return self._derivative(method, "the coupling", (a, b))

    def _vectors(self) -> list[np.ndarray]:
        return [np.asarray(ci) for ci in self.scanner.ci]

    def dipoles(self) -> np.ndarray:
        """From the transition density matrices, without the response of the orbitals."""
        from pyscf.fci import direct_spin1

        mc, vectors = self.scanner, self._vectors()
        if self.mixed:
            raise NotImplementedError("state_average_mix has no dipoles here; use one solver.")
        nuclei, electron = self._dipole_integrals()
        core, active = np.split(mc.mo_coeff, [mc.ncore, mc.ncore + mc.ncas], axis=1)[:2]
        inactive = nuclei + 2 * np.trace(core.T @ electron @ core, axis1=1, axis2=2)
        densities = [
            [direct_spin1.trans_rdm1(bra, ket, mc.ncas, mc.nelecas) for ket in vectors]
            for bra in vectors
        ]
        out = np.einsum("abpq,xpq->abx", densities, active.T @ electron @ active)
        return out + np.eye(len(vectors))[:, :, None] * inactive

    def memory(self) -> Memory:
        mc = self.scanner
        out = {f"ci{i}": np.array(ci) for i, ci in enumerate(mc.ci)}
        out |= {"roots_checked": np.array(self._check_roots), "orbitals": np.asarray(mc.mo_coeff)}
        return super().memory() | out

    def recall(self, coords: np.ndarray, memory: Memory) -> None:
        super().recall(coords, memory)
        self.scanner.mo_coeff = memory["orbitals"]
        count = sum(name.startswith("ci") for name in memory)
        self.scanner.ci = [memory[f"ci{i}"].copy() for i in range(count)]
        self._check_roots = bool(memory.get("roots_checked", False))  # not so in version 1 files


class PairDensitySurfaces(ActiveSpaceSurfaces):
    """MC-PDFT and L-PDFT, whose energies are not those of the CI solver."""

    def _has_coupling(self) -> bool:
        return False

    def _lower_roots(self) -> None:
        return None


class MultiStateSurfaces(PairDensitySurfaces):
    """CMS-PDFT and its like, whose `ci` holds intermediate states that `si_pdft` mixes."""

    def _has_coupling(self) -> bool:
        return not has_helper(self.scanner, "with_df")

    def _vectors(self) -> list[np.ndarray]:
        return self.scanner.get_ci_adiabats()

    def memory(self) -> Memory:
        return super().memory() | {"mixing": np.array(self.scanner.si_pdft)}

    def recall(self, coords: np.ndarray, memory: Memory) -> None:
        super().recall(coords, memory)
        # A version 1 file followed the intermediate states as if they were the adiabatic ones.
        self.scanner.si_pdft = memory.get("mixing", np.eye(len(self.scanner.ci)))
