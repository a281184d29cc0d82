"""Where each atom's orbitals lie in the matrices that a density solver sees."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from pyscf_ext._entries import WHOLE, Entries
from pyscf_ext._native import load_kernel, num_threads
from pyscf_ext.geometry import Geometry, Pairs, find_pairs
from pyscf_ext.semiempirical.matrices._domain import Domain
from pyscf_ext.sparse import BlockMatrix, partition

_layout = load_kernel("pyscf_ext.semiempirical.matrices._layout")

_DRIFT = 3.0  # bohr by which a block may spread before the atoms are partitioned again
_REMEMBERED = 2048  # pairs whose places are kept: a small molecule has the same ones at every step
_THREADED = 200  # orbitals from which one pass over a dense matrix outlasts waking the threads
_PACKED = 4000  # orbitals from which block matrices are kept packed,
_WIDE = 1e-2  # with blocks of a smaller norm in float32: that moves an element by under 3e-10

Matrix = Any  # an ndarray, a BlockMatrix or a CrystalMatrix: only its basis knows


class Places(NamedTuple):
    """Addresses in `data`, a flat view of a matrix; -1 where the block is absent.

    For pair p = (i, j), orbital m of i and orbital n of j, the element (m, n) is
    data[upper[p] + m * stride[j] + n] and its mirror is data[lower[p] + n * stride[i] + m].
    The on-site block of atom i begins at onsite[i].
    """

    data: np.ndarray
    upper: np.ndarray
    lower: np.ndarray
    onsite: np.ndarray
    stride: np.ndarray


class Basis(ABC):
    """The layout of the matrices. It outlives a geometry, and so do the solvers' warm starts.

    Attributes:
        kpts, weights: any k-points (nk, 3), in reciprocal lattice vectors, and their shares.
        sizes: (natm,) int32, orbitals on each atom.
        block: (natm,) int32, the block of each atom. A dense matrix is one block.
        offset: (natm,) int64, each atom's first orbital within its block.
        first: (natm,) int64, each atom's first orbital in the whole matrix.
        block_sizes: (nblocks,) int32.
        atom_order: (natm,) int64, the atoms in the order of their orbitals.
        orbital_atom: (nao,) the atom of each orbital.
        nao, all_sizes: the orbitals of the whole system and of each of its atoms. Under MPI the
            arrays above cover only the atoms that `domain` holds.
        orbitals: for the reductions over the orbitals that are held.
    """

    dense: bool
    kpts: np.ndarray | None = None
    weights = np.ones(1)
    orbitals: Entries = WHOLE

    def __init__(
        self, sizes: np.ndarray, block: np.ndarray, atom_order: np.ndarray, domain: Domain
    ) -> None:
        self.sizes = self.all_sizes = sizes.astype(np.int32)
        self.block = block.astype(np.int32)
        self.atom_order = atom_order.astype(np.int64)
        self.domain = domain
        self.block_sizes = np.bincount(block, sizes).astype(np.int32)
        self.orbital_atom = np.repeat(self.atom_order, sizes[atom_order])
        self.nao = len(self.orbital_atom)
        self.first = np.empty(len(sizes), np.int64)
        self.first[atom_order] = np.cumsum(sizes[atom_order]) - sizes[atom_order]
        self.offset = self.first - (np.cumsum(self.block_sizes) - self.block_sizes)[block]
        self._starts = np.concatenate([[0], np.cumsum(self.block_sizes, dtype=np.int64)])

    def orbital_labels(self) -> np.ndarray:
        """(nao, 2): the atom and the angular momentum of each orbital, in the user's order."""
        sizes = self.all_sizes
        atom = np.repeat(np.arange(len(sizes)), sizes)
        within = np.arange(self.nao) - (np.cumsum(sizes) - sizes)[atom]
        return np.column_stack([atom, np.sqrt(within).astype(int)])

    def user_orbitals(self) -> np.ndarray:
        """For each orbital that is held, its number in the user's order."""
        return np.argsort(np.argsort(self.orbital_atom, kind="stable"))

    def in_user_order(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        """`values` of the orbitals that are held, for all of them."""
        return values.take(np.argsort(self.orbital_atom, kind="stable"), axis)

    def taken_over(self, matrices: Sequence[Matrix], previous: "Basis") -> list[Matrix] | None:
        """Symmetric matrices of `previous` in this basis, if that can do without `export`."""
        return None

    def fits(self, geometry: Geometry) -> bool:
        """Whether the layout still suits the same atoms at `geometry`."""
        return True

    def pairs(
        self, geometry: Geometry, cutoff: float | np.ndarray, species: np.ndarray | None = None
    ) -> Pairs:
        """This rank's part of `find_pairs(geometry, cutoff)`: the pairs in blocks that it owns."""
        return find_pairs(geometry, cutoff, species=species)

    def locate(self, matrix: Matrix, pairs: Pairs) -> Places:
        """Where the pairs lie in `matrix`."""
        data, *pattern = self.storage(matrix)
        stride = self.block_sizes[self.block].astype(np.int64)
        locator = _layout.Locator(*pattern, self.block, self.offset, stride)
        upper, lower, onsite = locator.locate(pairs, num_threads())
        return Places(data, upper, lower, onsite, stride)

    def values(self, matrix: Matrix) -> np.ndarray:
        """A flat view of the stored elements."""
        return self.storage(matrix)[0]

    def add_weighted(self, base: Matrix, matrix: Matrix, v: np.ndarray) -> Matrix:
        """base_mn + matrix_mn (v_m + v_n) / 2, on one pattern, for `v` (nao,)."""
        data, *pattern = self.storage(matrix)
        result = _layout.add_weighted(
            *pattern, self._starts, self.values(base), data, v / 2, num_threads()
        )
        return self.with_values(matrix, result)

    def stored(self, *matrices: Matrix) -> Sequence[Matrix]:
        """Matrices on one pattern, in the form in which they are best kept for a whole SCF."""
        return matrices

    def row_dots(self, a: Matrix, b: Matrix) -> np.ndarray:
        """This rank's part of sum_n a_mn b_mn, (nao,), for symmetric matrices."""
        return a.row_dots(b)

    @abstractmethod
    def zeros(self, pairs: Pairs) -> Matrix:
        """A zero matrix with room for `pairs`, their mirrors and this rank's on-site blocks."""

    @abstractmethod
    def with_values(self, matrix: Matrix, values: np.ndarray) -> Matrix:
        """A matrix with the pattern of `matrix`."""

    @abstractmethod
    def export(self, matrix: Matrix) -> Any:
        """An ndarray or SciPy CSR matrix, with the atoms in the user's order."""

    def from_csr(self, matrix: scipy.sparse.csr_array) -> Matrix:
        """The inverse of `export`."""
        raise NotImplementedError

    @abstractmethod
    def storage(self, matrix: Matrix) -> tuple[np.ndarray, ...]:
        """data, indptr, indices and offsets, as a BlockMatrix has them."""


class DenseBasis(Basis):
    """Matrices are C-ordered ndarrays, with the atoms in the user's order."""

    dense = True

    def __init__(self, sizes: np.ndarray) -> None:
        super().__init__(sizes, np.zeros(len(sizes), int), np.arange(len(sizes)), Domain())
        indptr, offsets = np.array([[0, 1], [0, self.nao**2]], np.int64)
        self._pattern = indptr, np.zeros(1, np.int32), offsets
        self._located: tuple[Pairs | None, tuple[np.ndarray, ...]] = None, ()

    def locate(self, matrix: np.ndarray, pairs: Pairs) -> Places:
        if len(pairs) > _REMEMBERED:
            return super().locate(matrix, pairs)
        known, places = self._located
        if known is None or pairs.image is not known.image or pairs.start is not known.start:
            places = super().locate(matrix, pairs)[1:]
            self._located = pairs, places
        return Places(matrix.reshape(-1), *places)

    def values(self, matrix: np.ndarray) -> np.ndarray:
        return matrix.reshape(-1)

    def add_weighted(self, base: np.ndarray, matrix: np.ndarray, v: np.ndarray) -> np.ndarray:
        threads = num_threads() if self.nao > _THREADED else 1
        return _layout.add_weighted_dense(base.reshape(-1), matrix.reshape(-1), v, threads)

    def row_dots(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return _layout.row_dots(a.reshape(-1), b.reshape(-1), self.nao)

    def zeros(self, pairs: Pairs) -> np.ndarray:
        return np.zeros((self.nao, self.nao))

    def with_values(self, matrix: np.ndarray, values: np.ndarray) -> np.ndarray:
        return values.reshape(matrix.shape)

    def export(self, matrix: np.ndarray) -> np.ndarray:
        return matrix.copy()

    def from_csr(self, matrix: scipy.sparse.csr_array) -> np.ndarray:
        return matrix.toarray()

    def storage(self, matrix: np.ndarray) -> tuple[np.ndarray, ...]:
        return matrix.reshape(-1), *self._pattern


class BlockBasis(Basis):
    """Matrices are BlockMatrix objects on a spatial partition."""

    dense = False

    def __init__(self, sizes: np.ndarray, geometry: Geometry) -> None:
        blocks = partition(geometry.coords, sizes, lattice=geometry.lattice)
        super().__init__(sizes, blocks.atom_block, blocks.atom_order, Domain())
        self._leader = self.atom_order[blocks.atom_ptr[:-1]][self.block]
        self._first_spread = self._spread(geometry)

    def _spread(self, geometry: Geometry) -> np.ndarray:
        """Each atom's distance from the first of its block."""
        vectors = geometry.nearest_image(geometry.coords - geometry.coords[self._leader])
        return np.linalg.norm(vectors, axis=1)

    def fits(self, geometry: Geometry) -> bool:
        return bool((self._spread(geometry) < self._first_spread + _DRIFT).all())

    def zeros(self, pairs: Pairs) -> BlockMatrix:
        every = np.arange(len(self.block_sizes), dtype=np.int32)
        diagonal = every[self.domain.owns(every, every)]
        i, j = _layout.block_pairs(pairs, self.atom_order, self.block, len(every))
        rows, columns = np.concatenate([diagonal, i, j]), np.concatenate([diagonal, j, i])
        return BlockMatrix.from_pairs(self.block_sizes, self.block_sizes, rows, columns)

    def stored(self, *matrices: BlockMatrix) -> Sequence[BlockMatrix]:
        if self.nao < _PACKED:
            return matrices
        starts = matrices[0].packed_starts(np.any([m.block_norms() > _WIDE for m in matrices], 0))
        return [matrix.packed_at(starts) for matrix in matrices]

    def add_weighted(self, base: BlockMatrix, matrix: BlockMatrix, v: np.ndarray) -> BlockMatrix:
        if base.packed is None:
            return super().add_weighted(base, matrix.unpacked(), v)
        return base.add_weighted(matrix, v / 2)

    def with_values(self, matrix: BlockMatrix, values: np.ndarray) -> BlockMatrix:
        return matrix.with_data(values)

    def export(self, matrix: BlockMatrix) -> Any:
        order = np.argsort(self.orbital_atom, kind="stable")
        return matrix.to_scipy().tocsr()[order][:, order]

    def from_csr(self, matrix: scipy.sparse.csr_array) -> BlockMatrix:
        return BlockMatrix.from_scipy(matrix, self.block_sizes, order=self.user_orbitals())

    def storage(self, matrix: BlockMatrix) -> tuple[np.ndarray, ...]:
        return matrix.data, matrix.indptr, matrix.indices, matrix.offsets
