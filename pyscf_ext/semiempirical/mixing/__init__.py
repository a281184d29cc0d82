"""From the last cycles of an SCF to its next state."""

from pyscf_ext.semiempirical.mixing._anderson import Anderson, Mixer
from pyscf_ext.semiempirical.mixing._bonds import Bonds
from pyscf_ext.semiempirical.mixing._frontier import Window
from pyscf_ext.semiempirical.mixing._model import ResponseModel, Trial, spread

__all__ = ["Anderson", "Bonds", "Mixer", "ResponseModel", "Trial", "Window", "spread"]
