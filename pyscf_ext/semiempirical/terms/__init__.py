"""The Hamiltonian that the SCF iterates."""

from pyscf_ext.semiempirical.terms._hamiltonian import Hamiltonian, State

__all__ = ["Hamiltonian", "State"]
