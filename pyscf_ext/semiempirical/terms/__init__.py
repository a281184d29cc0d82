"""The pieces of a semiempirical energy, and the Hamiltonian that adds them up."""

from pyscf_ext.semiempirical.terms._born import GeneralisedBorn
from pyscf_ext.semiempirical.terms._charges import ChargeHamiltonian
from pyscf_ext.semiempirical.terms._dispersion import D3Dispersion, D4Dispersion
from pyscf_ext.semiempirical.terms._external import AtomPotentials, ExternalCharges, UniformField
from pyscf_ext.semiempirical.terms._hamiltonian import Hamiltonian, State
from pyscf_ext.semiempirical.terms._lennard_jones import LennardJones, SlaterKirkwood
from pyscf_ext.semiempirical.terms._sites import Sites, every_pair
from pyscf_ext.semiempirical.terms._term import Derivatives, PolynomialTerm, Term

__all__ = [
    "AtomPotentials",
    "ChargeHamiltonian",
    "D3Dispersion",
    "D4Dispersion",
    "Derivatives",
    "ExternalCharges",
    "GeneralisedBorn",
    "Hamiltonian",
    "LennardJones",
    "PolynomialTerm",
    "Sites",
    "SlaterKirkwood",
    "State",
    "Term",
    "UniformField",
    "every_pair",
]
