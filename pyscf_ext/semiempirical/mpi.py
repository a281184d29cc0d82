"""The domain of a DFTB or NDDO calculation with `comm=`. Nothing here is called by users."""

import numpy as np

from pyscf_ext import _mpi
from pyscf_ext.semiempirical.matrices import Domain, Summable
from pyscf_ext.sparse import BlockMatrix
from pyscf_ext.sparse.mpi import DistributedMatrix, Midpoint, MidpointHolder

__all__: list[str] = []


class MidpointDomain(Domain):
    """This rank builds and holds the blocks whose midpoints lie in its box."""

    def __init__(
        self,
        comm: _mpi.Communicator,
        sizes: np.ndarray,
        centers: np.ndarray,
        lattice: np.ndarray | None,
    ) -> None:
        super().__init__(len(sizes))
        self._comm = _mpi.communicator(comm)
        self._layout = Midpoint(sizes, centers, lattice, comm)
        self.rank, self.size = self._comm.rank, self._comm.size

    def near(self, reach: float) -> np.ndarray:
        return self._layout._near(reach)

    def owns(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._layout.owns(rows, columns)

    def sum(self, partial: Summable) -> Summable:
        return self._comm.sum(partial)

    def matrix(self, local: BlockMatrix) -> DistributedMatrix:
        return DistributedMatrix._of_owned(local, self._layout)

    def local(self, matrix: DistributedMatrix) -> BlockMatrix:
        return matrix.local

    def whole(self, local: BlockMatrix) -> BlockMatrix:
        return MidpointHolder(self._layout).gathered(local)
