"""The local-orbital solver: Scemama, Renon and Rapacioli (2014); see docs/local-orbitals.md."""

from ._solver import LocalSolver

__all__ = ["LocalSolver"]
