"""What dynamics needs of an electronic structure method, and one adapter for each kind."""

from pyscf_ext.dynamics.surfaces._active_space import (
    ActiveSpaceSurfaces,
    MultiStateSurfaces,
    PairDensitySurfaces,
)
from pyscf_ext.dynamics.surfaces._base import (
    ConvergenceError,
    Surfaces,
    UnstableReference,
    adapter_of,
    register_surfaces,
    surfaces_of,
)
from pyscf_ext.dynamics.surfaces._dftb import TightBindingSurfaces
from pyscf_ext.dynamics.surfaces._model import Model, ModelSurfaces
from pyscf_ext.dynamics.surfaces._molecule import nuclear_masses
from pyscf_ext.dynamics.surfaces._response import ResponseSurfaces
from pyscf_ext.dynamics.surfaces._tracked import TrackedSurfaces

register_surfaces(Model, ModelSurfaces)
register_surfaces("pyscf.tdscf.rhf.TDBase", ResponseSurfaces)
register_surfaces("pyscf_ext.dftb.response.TDDFT", TightBindingSurfaces)
register_surfaces("pyscf.mcscf.casci.CASBase", ActiveSpaceSurfaces)
register_surfaces("pyscf.mcpdft.mcpdft._PDFT", PairDensitySurfaces)
register_surfaces("pyscf.mcpdft.mspdft._MSPDFT", MultiStateSurfaces)

__all__ = [
    "ConvergenceError",
    "Model",
    "Surfaces",
    "TrackedSurfaces",
    "UnstableReference",
    "adapter_of",
    "nuclear_masses",
    "register_surfaces",
    "surfaces_of",
]
