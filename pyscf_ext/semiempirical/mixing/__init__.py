"""From the last cycles of an SCF to its next state."""

from pyscf_ext.semiempirical.mixing._anderson import Anderson, ArrayAnderson, Mixer
from pyscf_ext.semiempirical.mixing._bonds import Bonds
from pyscf_ext.semiempirical.mixing._density import DensityMixer
from pyscf_ext.semiempirical.mixing._frontier import Window
from pyscf_ext.semiempirical.mixing._model import Operator, ResponseModel, Trial, spread

__all__ = [
    "Anderson",
    "ArrayAnderson",
    "Bonds",
    "DensityMixer",
    "Mixer",
    "Operator",
    "ResponseModel",
    "Trial",
    "Window",
    "spread",
]
