"""The SCF loop, the choice of its solver, and its checkpoints."""

from pyscf_ext.semiempirical.scf._checkpoint import same_system
from pyscf_ext.semiempirical.scf._field import SelfConsistentField
from pyscf_ext.semiempirical.scf._system import Step, System

__all__ = ["SelfConsistentField", "Step", "System", "same_system"]
