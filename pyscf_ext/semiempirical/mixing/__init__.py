"""From the last cycles of an SCF to its next state."""

from pyscf_ext.semiempirical.mixing._anderson import Anderson, Mixer

__all__ = ["Anderson", "Mixer"]
