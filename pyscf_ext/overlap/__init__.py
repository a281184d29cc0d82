"""Exact overlaps between many-electron states at different geometries, and what they give."""

from pyscf_ext.overlap._cis import cis_overlap
from pyscf_ext.overlap._couplings import (
    LostNormWarning,
    local_diabatisation,
    lowdin,
    time_derivative_coupling,
)
from pyscf_ext.overlap._minors import level2_minors
from pyscf_ext.overlap._objects import CIOverlap, CISOverlap
from pyscf_ext.overlap._tracker import StateTracker, TrackedStep
from pyscf_ext.overlap.states import (
    ActiveSpaceStates,
    Orbitals,
    OverlapOptions,
    SinglesStates,
    States,
    register_states,
    snapshot,
)

__all__ = [
    "ActiveSpaceStates",
    "CIOverlap",
    "CISOverlap",
    "LostNormWarning",
    "Orbitals",
    "OverlapOptions",
    "SinglesStates",
    "StateTracker",
    "States",
    "TrackedStep",
    "cis_overlap",
    "level2_minors",
    "local_diabatisation",
    "lowdin",
    "register_states",
    "snapshot",
    "time_derivative_coupling",
]
