"""Surfaces of a diabatic model Hamiltonian."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pyscf_ext import _checks
from pyscf_ext.dynamics.surfaces._base import Memory, Surfaces
from pyscf_ext.overlap import OverlapOptions, States


@dataclass(frozen=True)
class Model:
    """A diabatic model, to give `SurfaceHopping` in place of a PySCF calculation.

    Attributes:
        potential: Maps coordinates (ncoords,) to the real symmetric matrix V (nstates, nstates)
            and its derivatives (ncoords, nstates, nstates), in atomic units.
        masses: (ncoords,), in electron masses.
    """

    potential: Callable[[np.ndarray], tuple[ArrayLike, ArrayLike]]
    masses: ArrayLike


class _Eigenvectors(States):
    """States as columns in the diabatic basis, which does not move."""

    def __init__(self, vectors: np.ndarray) -> None:
        self.vectors = vectors

    def __len__(self) -> int:
        return len(self.vectors)

    def overlap(self, ket: States, options: OverlapOptions) -> np.ndarray:
        assert isinstance(ket, _Eigenvectors)
        return self.vectors.T @ ket.vectors


class ModelSurfaces(Surfaces):
    """The adiabatic states of a `Model`."""

    has_coupling = True

    def __init__(self, model: Model) -> None:
        self.potential = model.potential
        self.masses = _checks.real_array(model.masses, "masses", ndim=1)
        self.symbols = []
        self.vectors = self.derivatives = np.empty(0)

    def solve(self, coords: np.ndarray) -> np.ndarray:
        v, dv = (_checks.real_array(a, "The model's potential") for a in self.potential(coords))
        if v.shape != (len(v),) * 2 or dv.shape != (len(coords), *v.shape):
            raise ValueError(
                f"The model's potential gave shapes {v.shape} and {dv.shape}; expected"
                f" (nstates, nstates) and ({len(coords)}, nstates, nstates)."
            )
        if abs(v - v.T).max() > 1e-10:
            raise ValueError("The model's potential matrix is not symmetric.")
        energies, self.vectors = np.linalg.eigh(v)
        self.derivatives = dv
        return energies

    def gradient(self, state: int) -> np.ndarray:
        return self.coupling(state, state)

    def coupling(self, a: int, b: int) -> np.ndarray:
        return self.derivatives @ self.vectors[:, a] @ self.vectors[:, b]

    def states(self) -> States:
        return _Eigenvectors(self.vectors)

    def memory(self) -> Memory:
        return {"vectors": self.vectors}

    def recall(self, coords: np.ndarray, memory: Memory) -> None:
        self.vectors = memory["vectors"]
