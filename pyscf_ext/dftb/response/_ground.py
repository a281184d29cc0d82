"""What linear response takes from a DFTB calculation, and the ones that it refuses."""

from copy import copy
from typing import cast

import numpy as np
from pyscf import gto

from pyscf_ext.dftb._hamiltonian import TightBinding
from pyscf_ext.dftb.response._transitions import Transitions
from pyscf_ext.semiempirical import SemiempiricalSCF
from pyscf_ext.semiempirical.matrices import DenseBasis
from pyscf_ext.semiempirical.terms import Term

_WHOLE = 1e-6  # electrons by which an occupation may differ from 0 or 2
_NO_GAP = 1e-6  # hartree
_SHIFT = 1e-4  # electrons; see `Ground.site_gradient`


class NotConverged(RuntimeError):
    """The ground state, or its response in a gradient, did not converge."""


class UnstableGroundState(RuntimeError):
    """An excitation energy is zero, negative or imaginary."""


def check_reference(mf: SemiempiricalSCF) -> None:
    """Refuse what is plain before the SCF has run."""
    if not isinstance(mf.mol, gto.Mole):
        raise NotImplementedError(
            "TD-DFTB is for molecules, and mol is a periodic Cell. Cut out a cluster."
        )
    if mf.mol.spin or mf.unrestricted or mf.relax_spin:
        raise NotImplementedError(
            f"TD-DFTB needs a restricted closed shell; got an open shell with spin={mf.mol.spin},"
            f" unrestricted={mf.unrestricted} and relax_spin={mf.relax_spin}. For the triplets of"
            " a singlet, set td.singlet=False."
        )
    if mf.smearing != "fermi":
        raise NotImplementedError(
            f"TD-DFTB needs filled and empty orbitals: leave out smearing={mf.smearing!r}."
        )
    if not mf.scc:
        raise NotImplementedError(
            "TD-DFTB needs self-consistent charges. With scc=False nothing responds, and the"
            " excitation energies are the differences of mo_energy."
        )
    if mf.comm is not None:
        raise NotImplementedError("TD-DFTB does not run on MPI. Use comm=None, and threads.")


def _with_terms(hamiltonian: TightBinding, terms: list[Term]) -> TightBinding:
    part = copy(hamiltonian)
    part.terms = terms
    return part


class Ground:
    """A converged closed shell, and the kernel of its excitations.

    Args:
        mf: The calculation, which has been run.
        singlet: Whether the excitations move charge, or spin.
        slow_share: How much of the response of the terms marked `slow` an excitation feels.

    Attributes:
        source: The Hamiltonian of `mf`, by which a later run of it is noticed.
        hamiltonian: The same, with dense matrices.
        state: (2, nsite) the excess of electrons, and zeros for the spins.
        static_kernel, kernel: (nsite, nsite) of the orbitals' relaxation, and of the excitations.
    """

    def __init__(self, mf: SemiempiricalSCF, singlet: bool, slow_share: float) -> None:
        system, step = mf._result()
        if not mf.converged:
            remedy = "Raise its max_cycle."
            if mf.cycles < mf.max_cycle:
                remedy = step.reason or (
                    "It stopped because filled and empty orbitals cross, as where an excited"
                    " state meets the ground state. TD-DFTB does not apply there."
                )
            raise NotConverged(
                f"The ground state did not converge in {mf.cycles} cycles, so it has no excited"
                f" states. {remedy}"
            )
        self.source = self.hamiltonian = h = cast(TightBinding, system.hamiltonian)
        if not h.basis.dense:
            extra = h.terms[len(h.parametrisation.terms) :]
            h = TightBinding(h.geometry, DenseBasis(h.basis.sizes), 1, h.parametrisation, extra)
            self.hamiltonian = h
        energies, coefficients, occupations = map(
            np.asarray, (mf.mo_energy, mf.mo_coeff, mf.mo_occ)
        )
        nocc = _filled_orbitals(energies, occupations)
        self.e_tot, self.singlet = mf.e_tot, singlet
        self.transitions = Transitions(energies, coefficients, h.overlap, nocc, h.orbital_site)
        self.state = np.array([step.state_out[0], np.zeros(len(h.sites))])
        self.potential = h.potential(step.state_in)[0][0]

        fast, slow = ([term for term in h.terms if term.slow == flag] for flag in (False, True))
        self._parts = [(_with_terms(h, fast), 1.0)]
        if slow:
            self._parts.append((_with_terms(h, slow), slow_share))
        kernels = [(part.kernel(self.state), share) for part, share in self._parts]
        self.static_kernel = np.sum([kernel[0] for kernel, _ in kernels], axis=0)
        self.kernel = np.sum([share * k[0 if singlet else 1] for k, share in kernels], axis=0)
        if not singlet:
            self.kernel += mf.spin_kernel()

    def _along(self, transition: np.ndarray) -> np.ndarray:
        """The change of the state that an excitation with these transition charges stands for."""
        return np.outer([self.singlet, not self.singlet], transition)

    def curvature(self, transition: np.ndarray) -> np.ndarray:
        """d(u K u)/dq, (nsite,), for the transition charges u. It vanishes at second order."""
        # Exact for terms up to the fourth order, such as DFTB3's; the step is for a user's own.
        step = 100 * _SHIFT
        change, total = step * self._along(transition), np.zeros(len(transition))
        for part, share in self._parts:
            up, middle, down = (part.potential(self.state + s * change)[0][0] for s in (1, 0, -1))
            total += share * (up - 2 * middle + down) / step**2
        return total

    def site_gradient(self, relaxed: np.ndarray, transition: np.ndarray) -> np.ndarray:
        """d/dR of E(q) + V(q) . p + 2 u K(q) u over the terms, at fixed q, p and u: (natm, 3).

        A term gives the derivative of E(a) + V(a) . d. The mean of those at a = q +- h u with
        d = p +- 2 u / h is what is wanted, up to h^2; so excited states ask nothing more of it.
        """
        total, along = np.zeros((self.hamiltonian.geometry.natm, 3)), self._along(transition)
        change = np.array([relaxed, 0 * relaxed])
        for part, share in self._parts:
            curved = _with_terms(part, [term for term in part.terms if not term.linear])
            flat = _with_terms(part, [term for term in part.terms if term.linear])
            for terms, sign, weight in ((flat, 0, 1.0), (curved, 1, 0.5), (curved, -1, 0.5)):
                start = self.state + sign * _SHIFT * along
                end = start + change + sign * 2 * share / _SHIFT * along
                gradient = terms.term_derivatives(part.variables(start), part.variables(end))[0]
                total += weight * gradient
        return total


def _filled_orbitals(energies: np.ndarray, occupations: np.ndarray) -> int:
    nocc = int(np.count_nonzero(occupations > 1))
    partial = np.minimum(occupations, 2 - occupations)
    if partial.max() > _WHOLE:
        worst = int(partial.argmax())
        raise NotImplementedError(
            f"TD-DFTB needs filled and empty orbitals, but orbital {worst} has the fractional"
            f" occupation {occupations[worst]:.6g}. Lower the temperature, if there is a gap."
        )
    if nocc in (0, len(energies)):
        raise ValueError(f"There is no excitation with {nocc} of {len(energies)} orbitals filled.")
    if (gap := energies[nocc] - energies[nocc - 1]) < _NO_GAP:
        raise UnstableGroundState(
            f"The HOMO-LUMO gap is {gap:.1e} hartree: the ground state is degenerate, and no closed"
            " shell. TD-DFTB does not apply at this geometry."
        )
    return nocc
