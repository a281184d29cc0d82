"""The layout of the matrices on one of several ranks."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from pyscf_ext import _mpi
from pyscf_ext.geometry import COINCIDENT, Geometry, Pairs, find_pairs
from pyscf_ext.semiempirical.matrices import Basis, BlockBasis
from pyscf_ext.semiempirical.mpi._blocks import Blocks
from pyscf_ext.semiempirical.mpi._domain import DividedDomain
from pyscf_ext.sparse import BlockMatrix
from pyscf_ext.sparse.mpi import HaloEntries, Route

HALO = 24.0  # bohr; enough for water at the default conv_tol. A run that needs more widens it.


class DividedBasis(BlockBasis):
    """The blocks around this rank's box.

    Args:
        sizes, geometry: of the whole system.
        halo: the least width of the halo, in bohr.

    Attributes:
        halo: its width; infinite if every rank holds all atoms.
    """

    domain: DividedDomain

    def __init__(
        self, sizes: np.ndarray, geometry: Geometry, comm: _mpi.Communicator, halo: float
    ) -> None:
        ranks, halo = _mpi.communicator(comm), max(halo, HALO)
        blocks = Blocks(ranks, geometry, sizes)
        while not (fewest := -ranks.max(-len((held := blocks.held(halo)).names))):
            halo *= 2
        self.comm, self.halo = comm, np.inf if fewest == geometry.natm else halo
        domain = DividedDomain(ranks, blocks.boxes, held, sizes, self.halo)
        Basis.__init__(self, sizes[held.names], held.block, np.arange(len(held.names)), domain)
        self.nao, self.all_sizes = int(sizes.sum()), sizes.astype(np.int32)
        shifts = (np.cumsum(sizes) - sizes)[held.names] - self.first
        self._numbers = np.arange(len(self.orbital_atom)) + shifts[self.orbital_atom]
        width = ranks.max(int(self.block_sizes.max()))
        self.orbitals = HaloEntries(domain.layout.blocks, self.block_sizes, width, self._numbers)
        self._lattice, self._first_spread = geometry.lattice, self._spread(geometry)
        self._check_separations(geometry)

    def _spread(self, geometry: Geometry) -> np.ndarray:
        return self.domain.spread(self.domain.part(geometry))

    def _check_separations(self, geometry: Geometry) -> None:
        if self.domain.max(int(self.domain.part(geometry).has_pairs_within(COINCIDENT))):
            geometry.check_separations()

    def fits(self, geometry: Geometry) -> bool:
        if not geometry.has_lattice(self._lattice) or self.domain.max(
            int(not super().fits(geometry))
        ):
            return False
        self._check_separations(geometry)
        return True

    def pairs(
        self, geometry: Geometry, cutoff: float | np.ndarray, species: np.ndarray | None = None
    ) -> Pairs:
        domain = self.domain
        spread = domain.max(float(self._spread(geometry).max()))
        near = domain.layout.near(float(np.max(cutoff)) + 2 * spread)
        pairs = find_pairs(domain.part(geometry), cutoff, near[self.block], species)
        return pairs.select(domain.owns(self.block[pairs.first], self.block[pairs.second]))

    def user_orbitals(self) -> np.ndarray:
        return self._numbers

    def in_user_order(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        return self.orbitals.gathered(values, axis)

    def _elements(self, matrix: BlockMatrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows, columns and values of this rank's part, in the user's order."""
        part = matrix.to_scipy().tocoo()
        return self._numbers[part.row], self._numbers[part.col], part.data

    def export(self, matrix: BlockMatrix) -> scipy.sparse.csr_array:
        rows, columns, values = map(self.domain.comm.allgather, self._elements(matrix))
        return scipy.sparse.csr_array((values, (rows, columns)), (self.nao,) * 2)

    def from_csr(self, matrix: scipy.sparse.csr_array) -> BlockMatrix:
        """Elements that reach beyond the halo are left out: this is only ever a start."""
        part = BlockMatrix.from_scipy(matrix[self._numbers][:, self._numbers], self.block_sizes)
        return part.select(self.domain.owns(part.block_rows(), part.indices))

    def taken_over(
        self, matrices: Sequence[BlockMatrix], previous: Basis
    ) -> list[BlockMatrix] | None:
        """Each element goes straight to its new owner."""
        domain = self.domain
        if not (isinstance(previous, DividedBasis) and previous.domain.comm is domain.comm):
            return None
        x = previous.domain.taken_over(domain.x, domain).astype(np.uint32)[previous.orbital_atom]
        rising, result = np.argsort(self._numbers), []
        for matrix in matrices:
            part = scipy.sparse.triu(matrix.to_scipy(), format="coo")
            keys = previous._numbers[part.row] * self.nao + previous._numbers[part.col]
            owners = domain.boxes.owner(x[part.row], x[part.col])
            route = Route(domain.comm, domain.boxes.grid, keys, owners)
            values = route.forward(part.data[:, None])[:, 0]
            numbers = np.array(np.divmod(route.keys, self.nao))
            i, j = places = rising.take(
                np.searchsorted(self._numbers[rising], numbers), mode="clip"
            )
            known = (self._numbers[places] == numbers).all(axis=0)
            values[i == j] /= 2
            half = scipy.sparse.csr_array((values[known], (i[known], j[known])), (len(rising),) * 2)
            result.append(BlockMatrix.from_scipy(half + half.T, self.block_sizes))
        return result
