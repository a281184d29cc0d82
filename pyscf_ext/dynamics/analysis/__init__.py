"""Ensembles as papers report them: populations, lifetimes and geometries, each with a plot."""

from pyscf_ext.dynamics.analysis._geometry import InternalCoordinate, internal_coordinate
from pyscf_ext.dynamics.analysis._lifetime import Lifetime, fit_lifetime
from pyscf_ext.dynamics.analysis._populations import (
    Populations,
    plot_populations,
    population_statistics,
    populations,
)

__all__ = [
    "InternalCoordinate",
    "Lifetime",
    "Populations",
    "fit_lifetime",
    "internal_coordinate",
    "plot_populations",
    "population_statistics",
    "populations",
]
