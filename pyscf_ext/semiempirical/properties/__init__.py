"""Orbitals, populations and bonds of a converged calculation."""

from pyscf_ext.semiempirical.properties._analysis import Analysis, Exported
from pyscf_ext.semiempirical.properties._orbitals import Levels
from pyscf_ext.semiempirical.properties._valence import SlaterShell, contraction

__all__ = ["Analysis", "Exported", "Levels", "SlaterShell", "contraction"]
