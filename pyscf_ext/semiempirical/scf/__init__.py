"""The SCF loop, the choice of its solver, and its checkpoints."""

from pyscf_ext.semiempirical.scf._checkpoint import same_system
from pyscf_ext.semiempirical.scf._field import SelfConsistentField
from pyscf_ext.semiempirical.scf._guess import UserDensity
from pyscf_ext.semiempirical.scf._options import Communicator
from pyscf_ext.semiempirical.scf._step import Step
from pyscf_ext.semiempirical.scf._system import System

__all__ = ["Communicator", "SelfConsistentField", "Step", "System", "UserDensity", "same_system"]
