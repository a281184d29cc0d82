"""Fewest-switches surface hopping through exact overlaps, its ensembles and their analysis."""

from pyscf_ext.dynamics._driver import SurfaceHopping
from pyscf_ext.dynamics._watch import EnergyWarning
from pyscf_ext.dynamics.analysis import (
    InternalCoordinate,
    Lifetime,
    Populations,
    fit_lifetime,
    internal_coordinate,
    plot_populations,
    population_statistics,
    populations,
)
from pyscf_ext.dynamics.ensemble import Ensemble, Start, excite, run_ensemble, wigner
from pyscf_ext.dynamics.surfaces import (
    ConvergenceError,
    Model,
    Surfaces,
    UnstableReference,
    register_surfaces,
    surfaces_of,
)
from pyscf_ext.dynamics.trajectory import FEMTOSECONDS, Frame, Trajectory

__all__ = [
    "FEMTOSECONDS",
    "ConvergenceError",
    "EnergyWarning",
    "Ensemble",
    "Frame",
    "InternalCoordinate",
    "Lifetime",
    "Model",
    "Populations",
    "Start",
    "SurfaceHopping",
    "Surfaces",
    "Trajectory",
    "UnstableReference",
    "excite",
    "fit_lifetime",
    "internal_coordinate",
    "plot_populations",
    "population_statistics",
    "populations",
    "register_surfaces",
    "run_ensemble",
    "surfaces_of",
    "wigner",
]
