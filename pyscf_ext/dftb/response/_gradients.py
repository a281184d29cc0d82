"""Nuclear gradients of excited states, and the scanner that geomeTRIC and `pyscf.md` drive."""

from collections.abc import Sequence

import numpy as np
from pyscf import gto, lib
from pyscf.grad.rhf import GradientsBase

from pyscf_ext import _checks
from pyscf_ext.dftb.response._properties import Properties
from pyscf_ext.dftb.response._transitions import blas_threads
from pyscf_ext.semiempirical.terms import ExternalCharges


class Gradients(GradientsBase):
    """Analytic derivatives of the total energy of a TD-DFTB state, with all of its terms.

    Attributes:
        state: From 1; 0 is the ground state.
        atmlst: The atoms to return; None for all.
        de: (natm, 3) in hartree / bohr, after `kernel`.
    """

    base: Properties
    mol: gto.Mole
    atmlst: Sequence[int] | None
    state = 1

    _keys = {"state"}

    def kernel(self, state: int | None = None, atmlst: Sequence[int] | None = None) -> np.ndarray:
        """The gradient. Solves first if `base` has not been run, or its ground state has changed.

        Args:
            state, atmlst: Replace the attributes.
        """
        if state is not None:
            self.state = state
        if atmlst is not None:
            self.atmlst = atmlst
        td = self.base
        if _checks.integer(self.state, "state") == 0:
            gradient = td._scf.nuc_grad_method().set(verbose=0).kernel()
            converged = td._scf.converged
        else:
            with blas_threads(td._current().ground.hamiltonian.basis.nao):
                gradient = td._excited(self.state).gradient()
            converged = td.converged is not None and td.converged[self.state - 1]
        if not converged:
            lib.logger.warn(self, "State %d has not converged: nor has its gradient.", self.state)
        self.mol = td.mol
        self.de = gradient if self.atmlst is None else gradient[list(self.atmlst)]
        self._finalize()
        return self.de

    def point_charge_gradient(self) -> np.ndarray:
        """The derivative (n, 3) of the energy of `state` with respect to the point charges."""
        for term in self.base._current().ground.hamiltonian.terms:
            if isinstance(term, ExternalCharges):
                return term.charge_gradient(self.base.excited_charges(self.state))
        raise ValueError("This calculation has no point_charges.")

    def as_scanner(self, state: int | None = None) -> "GradientScanner":
        """A function from a geometry to (energy, gradient), which starts from its last result.

        Args:
            state: Replaces the attribute, in the scanner.
        """
        scanner = self if isinstance(self, GradientScanner) else GradientScanner(self)
        if state is not None:
            scanner.state = state
        return scanner


class GradientScanner(lib.GradScanner, Gradients):
    """Call it with a Mole or coordinates, and any arguments of `kernel`."""

    def __call__(
        self,
        mol_or_geom: gto.Mole | np.ndarray | str,
        state: int | None = None,
        atmlst: Sequence[int] | None = None,
    ) -> tuple[float, np.ndarray]:
        self.base._scf(mol_or_geom)  # `kernel` solves for the excited states, if it needs them
        gradient = self.kernel(state, atmlst)
        return self.e_tot, gradient

    @property
    def e_tot(self) -> float:
        """The total energy of `state`."""
        return float(self.base.e_tot[self.state - 1] if self.state else self.base._scf.e_tot)

    @property
    def converged(self) -> bool:
        """Whether the ground state and `state` have converged."""
        td = self.base
        excited = td.converged is not None and td.converged[self.state - 1]
        return bool(td._scf.converged and (excited or not self.state))

    def _finalize(self) -> None:
        if self.verbose >= lib.logger.INFO:  # a table for every step would bury a trajectory's log
            super()._finalize()
