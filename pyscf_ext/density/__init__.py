"""From a Hamiltonian to its density matrix: diagonalisation, SP2 and local orbitals."""

from ._auto import Workload, fastest_solver, megabytes
from ._dense import DenseSolver, occupations
from ._interface import Density, DensitySolver, Orbitals
from .local import LocalSolver
from .sp2 import SP2Solver, sp2, with_sp2

__all__ = [
    "DenseSolver",
    "Density",
    "DensitySolver",
    "LocalSolver",
    "Orbitals",
    "SP2Solver",
    "sp2",
    "with_sp2",
]
__all__ += ["Workload", "fastest_solver", "megabytes", "occupations"]
