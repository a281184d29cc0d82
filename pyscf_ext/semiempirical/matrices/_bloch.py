"""Matrices of a crystal with k-points: one block for each pair of atoms and each lattice shift."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse

from pyscf_ext.geometry import Geometry, Pairs
from pyscf_ext.semiempirical.matrices._basis import Basis, Places
from pyscf_ext.semiempirical.matrices._domain import Domain


class Elements:
    """What the elements of a `CrystalMatrix` stand for: the on-site blocks, `pairs`, their mirrors.

    Attributes:
        row, column: (n,) int32, an orbital of the home cell and one of a shifted cell.
        cell: (n,) int32, the index of that cell in `shifts`.
        shifts: (ncell, 3), in lattice vectors.
        starts: the first element of each block.
    """

    def __init__(self, basis: Basis, pairs: Pairs) -> None:
        atoms, shifts = np.arange(len(basis.sizes)), pairs.shifts
        first = np.concatenate([atoms, pairs.first, pairs.second])
        second = np.concatenate([atoms, pairs.second, pairs.first])
        shifts = np.vstack([np.zeros((len(atoms), 3), int), shifts, -shifts])
        lowest = shifts.min(axis=0)
        shape = tuple(1 - 2 * lowest)
        keys, cell = np.unique(
            np.ravel_multi_index((shifts - lowest).T, shape), return_inverse=True
        )
        self.shifts = np.transpose(np.unravel_index(keys, shape)) + lowest
        counts = basis.sizes[first] * basis.sizes[second]
        self.starts = np.cumsum(counts, dtype=np.int64) - counts
        block = np.repeat(np.arange(len(counts)), counts)
        m, n = np.divmod(np.arange(len(block)) - self.starts[block], basis.sizes[second][block])
        self.row = (basis.first[first][block] + m).astype(np.int32)
        self.column = (basis.first[second][block] + n).astype(np.int32)
        self.cell = cell[block].astype(np.int32)

    def phases(self, points: np.ndarray) -> np.ndarray:
        """exp(i k . R), (nk, ncell), for `points` (nk, 3) in reciprocal lattice vectors."""
        return np.exp(2j * np.pi * (points @ self.shifts.T))


@dataclass(frozen=True, eq=False)
class CrystalMatrix:
    """The real elements M_mn(R), of which M(k) = sum_R M(R) exp(i k . R)."""

    elements: Elements
    data: np.ndarray

    def at(self, points: np.ndarray, nao: int) -> np.ndarray:
        """M(k), (nk, nao, nao), for `points` (nk, 3) in reciprocal lattice vectors."""
        elements = self.elements
        where = elements.row.astype(np.int64) * nao + elements.column, elements.cell
        by_cell = scipy.sparse.coo_array((self.data, where), (nao**2, len(elements.shifts)))
        return (by_cell.tocsr() @ elements.phases(points).T).T.reshape(-1, nao, nao)


class BlochBasis(Basis):
    """Matrices are `CrystalMatrix` objects, with the atoms in the user's order.

    Args:
        sizes: (natm,) orbitals on each atom.
        kpts: (nk, 3) in reciprocal lattice vectors.
        weights: (nk,), which add up to 1.
        squeeze: whether the user sees real matrices of the one point, Γ, with no axis of points.
    """

    dense = False
    kpts: np.ndarray

    def __init__(
        self, sizes: np.ndarray, kpts: np.ndarray, weights: np.ndarray, squeeze: bool = False
    ) -> None:
        super().__init__(sizes, np.zeros(len(sizes), int), np.arange(len(sizes)), Domain())
        self.kpts, self.weights, self.squeeze = kpts, weights, squeeze

    def fits(self, geometry: Geometry) -> bool:
        return False  # there is nothing worth keeping

    def zeros(self, pairs: Pairs) -> CrystalMatrix:
        elements = Elements(self, pairs)
        return CrystalMatrix(elements, np.zeros(len(elements.row)))

    def locate(self, matrix: CrystalMatrix, pairs: Pairs) -> Places:
        """`pairs` must be those that the matrix was made for."""
        natm = len(self.sizes)
        onsite, upper, lower = np.split(matrix.elements.starts, [natm, natm + len(pairs)])
        return Places(matrix.data, upper, lower, onsite, self.sizes.astype(np.int64))

    def with_values(self, matrix: CrystalMatrix, values: np.ndarray) -> CrystalMatrix:
        return CrystalMatrix(matrix.elements, values)

    def add_weighted(
        self, base: CrystalMatrix, matrix: CrystalMatrix, v: np.ndarray
    ) -> CrystalMatrix:
        half, elements = v / 2, matrix.elements
        values = base.data + matrix.data * (half[elements.row] + half[elements.column])
        return CrystalMatrix(elements, values)

    def row_dots(self, a: CrystalMatrix, b: CrystalMatrix) -> np.ndarray:
        return np.bincount(a.elements.row, a.data * b.data, self.nao)

    def export(self, matrix: CrystalMatrix) -> np.ndarray:
        values = matrix.at(self.kpts, self.nao)
        return np.ascontiguousarray(values[0].real) if self.squeeze else values

    def imported(self, dm0: object, like: CrystalMatrix, nspin: int) -> Sequence[CrystalMatrix]:
        """The density of each spin, on the elements of `like`, from what `make_rdm1` gives."""
        array, shape = np.asarray(dm0), (len(self.kpts), self.nao, self.nao)
        expected = shape[self.squeeze :]
        if array.shape not in (expected, (2, *expected)) or array.dtype.kind not in "fic":
            raise ValueError(
                f"dm0 has shape {array.shape}; expected {expected}, or a pair of these."
            )
        if not np.isfinite(array).all():
            raise ValueError("dm0 holds NaN or infinity.")
        dms = array.reshape(-1, *shape)
        if len(dms) == 1 or nspin == 1:
            dms = np.array([dms.sum(axis=0) / 2] * nspin)
        elements, data = like.elements, np.zeros((nspin, len(like.data)))
        for k, phases in enumerate(elements.phases(self.kpts)):
            values = dms[:, k, elements.row, elements.column] * phases[elements.cell].conj()
            data += self.weights[k] * values.real
        return [CrystalMatrix(elements, values) for values in data]

    def storage(self, matrix: CrystalMatrix) -> tuple[np.ndarray, ...]:
        return (matrix.data,)
