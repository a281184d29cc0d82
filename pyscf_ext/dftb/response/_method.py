"""The user's classes."""

import numpy as np
from pyscf import gto, lib

from pyscf_ext import _checks
from pyscf_ext.dftb.response._gradients import Gradients
from pyscf_ext.dftb.response._properties import Properties


class TDDFT(Properties):
    """Excited states of a closed-shell DFTB molecule, from Casida's equation.

        sum_jb (gap_ia^2 d_ia,jb + 4 (gap_ia gap_jb)^(1/2) q_ia K q_jb) F_jb = omega^2 F_ia

    with Mulliken's transition charges q (Niehaus et al., Phys. Rev. B 63, 085108 (2001)). For
    singlets K is the second derivative of the energy with respect to the charges: gamma, and what
    DFTB3, a dielectric and further terms add. For triplets it holds the spin constants.

    Args:
        mf: The ground state. `mf.TDDFT()` is the usual way to get here.

    Attributes:
        nstates: The number of excited states.
        singlet: False for triplets.
        conv_tol: The largest norm of a residual of the equation above.
        max_cycle: The most cycles of Davidson's iteration.
        max_memory: MB. A solve that would need more is refused.
        equilibrium_solvation: Whether all of a dielectric follows the transition, as for a relaxed
            excited state. If not, only its electrons do, as in absorption.
        optical_dielectric: The permittivity of those electrons; the default is water's.

    Results:
        e, e_tot: (nstates,) the excitation energies, and the total ones, in hartree.
        xy: For each state (X, Y), each (nocc, nvir), with |X|^2 - |Y|^2 = 1/2 as in PySCF.
        mo_coeff, ovlp: (nao, nao) the orbitals to which they refer, and the overlap of their basis.
        converged, cycles: (nstates,) flags; the number of passes over the vectors.

    >>> td = DFTB(mol).run().TDDFT().run(nstates=10)
    >>> td.e, td.oscillator_strength(), td.Gradients().kernel(state=1)
    """

    def nuc_grad_method(self) -> Gradients:
        """The object whose `kernel(state=1)` gives the nuclear gradient of a state."""
        return Gradients(self)

    def Gradients(self) -> Gradients:
        """The same as `nuc_grad_method`."""
        return self.nuc_grad_method()

    def as_scanner(self) -> "Scanner":
        """A copy that, called with a geometry, returns `e_tot`, starting from its last charges."""
        if isinstance(self, Scanner):
            return self
        scanner = lib.set_class(self.copy(), (Scanner, type(self)))
        scanner._scf = self._scf.as_scanner()
        return scanner


class TDA(TDDFT):
    """The Tamm-Dancoff approximation: (gap + 2 q K q) X = omega X, and Y = 0. See `TDDFT`."""

    _tamm_dancoff = True


class Scanner(lib.SinglePointScanner, TDDFT):
    """Mixed into a copy of a calculation by `as_scanner`."""

    def __call__(
        self, mol_or_geom: gto.Mole | np.ndarray | str, site_charges: np.ndarray | None = None
    ) -> np.ndarray:
        """Solve at another geometry, and return `e_tot`.

        Args:
            mol_or_geom: A Mole, or whatever `Mole.set_geom_` takes.
            site_charges: The start of the SCF, in the form of the attribute of this name, if a
                better one is known than the last result.
        """
        self._forget()
        if site_charges is not None:
            self._scf._next_state = -_checks.real_array(site_charges, "site_charges", ndim=1)[None]
        self._scf(mol_or_geom)
        self.kernel()
        return self.e_tot

    @property
    def site_charges(self) -> np.ndarray:
        """(nsite,) the ground state's net charges of the atoms or, if resolved, of the shells."""
        return -self._scf._result()[1].state_out[0]
