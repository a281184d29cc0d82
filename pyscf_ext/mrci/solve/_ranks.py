"""What a solve needs of the processes that share it. `_mpi.py` has the form for several."""

from contextlib import AbstractContextManager, nullcontext

import numpy as np

from pyscf_ext.mrci.sigma._hamiltonian import Hamiltonian
from pyscf_ext.mrci.sigma._product import Operator
from pyscf_ext.mrci.space._space import Space
from pyscf_ext.mrci.space._spin import SpinBasis


class Ranks:
    """One process, alone."""

    rank, size = 0, 1

    def guard(self) -> AbstractContextManager[None]:
        """Encloses collective work."""
        return nullcontext()

    def operator(self, space: Space, hamiltonian: Hamiltonian) -> Operator:
        """The Hamiltonian on this rank's share of a space."""
        return Operator(SpinBasis(space), hamiltonian)

    def sum(self, values: np.ndarray) -> np.ndarray:
        """The sum over ranks."""
        return values

    def first(self, matrix: np.ndarray) -> np.ndarray:
        """Rank 0's float64 matrix, whatever the shapes of the others."""
        return matrix

    def joined(self, values: np.ndarray) -> np.ndarray:
        """The arrays of all ranks, end to end."""
        return values

    def require_same(self, name: str, description: str) -> None:
        """Refuse ranks that were given different work."""

    def whole(self, basis: SpinBasis, x: np.ndarray) -> np.ndarray:
        """The whole vector, from each rank's part."""
        return x
