"""Excited states of DFTB by linear response: `DFTB(mol).run().TDDFT()`. See docs/td-dftb.md."""

from pyscf_ext.dftb.response._gradients import Gradients
from pyscf_ext.dftb.response._ground import NotConverged, UnstableGroundState
from pyscf_ext.dftb.response._method import TDA, TDDFT

__all__ = ["TDA", "TDDFT", "Gradients", "NotConverged", "UnstableGroundState"]
