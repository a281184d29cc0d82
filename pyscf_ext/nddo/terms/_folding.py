"""The matrices of a crystal whose density repeats only after several cells."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from pyscf_ext.geometry import Geometry, Pairs
from pyscf_ext.semiempirical.matrices import DenseBasis


@dataclass(frozen=True)
class Repeats:
    """A supercell: `counts[i]` times the lattice vector `vectors[i]`.

    Attributes:
        vectors: a basis of the lattice, as integer combinations of the translations.
    """

    vectors: tuple[tuple[int, ...], ...]
    counts: tuple[int, ...]

    def translations(self, geometry: Geometry) -> np.ndarray:
        """(dimension, 3), those of the supercell."""
        return np.diag(self.counts) @ self.vectors @ geometry.translations

    def indices(self) -> np.ndarray:
        """(cells, dimension): the multiples of `vectors` that lead to each cell; first, zero."""
        return np.indices(self.counts).reshape(len(self.counts), -1).T


class FoldedBasis(DenseBasis):
    """A matrix is the home cell's rows of the supercell's matrix: an ndarray (nao, cells * nao).

    The other rows follow by translation, so this is a mesh of k-points that is centred on Γ.

    Attributes:
        kpts: (cells, 3) in reciprocal lattice vectors; `weights` are equal.
    """

    def __init__(self, sizes: np.ndarray, repeats: Repeats) -> None:
        super().__init__(sizes)
        self.repeats, self.ncell = repeats, prod(repeats.counts)
        points = repeats.indices() / repeats.counts @ np.linalg.inv(repeats.vectors).T
        self.kpts = np.pad(points - np.rint(points), ((0, 0), (0, 3 - points.shape[1])))
        self.weights = np.full(self.ncell, 1 / self.ncell)
        self._axes = tuple(range(len(repeats.counts)))

    @cached_property
    def whole(self) -> DenseBasis:
        """The basis of the supercell."""
        return DenseBasis(np.tile(self.sizes, self.ncell))

    def positions(self, geometry: Geometry) -> np.ndarray:
        """(cells * natm, 3), the atoms of the supercell."""
        shifts = self.repeats.indices() @ self.repeats.vectors @ geometry.translations
        return (shifts[:, None] + geometry.coords).reshape(-1, 3)

    def fits(self, geometry: Geometry) -> bool:
        return False  # the method decides whether the supercell still does

    def zeros(self, pairs: Pairs | None) -> np.ndarray:
        return np.zeros((self.nao, self.ncell * self.nao))

    def export(self, matrix: np.ndarray) -> np.ndarray:
        """The Hermitian part of M(k) = sum_R M(R) exp(i k.R), (cells, nao, nao)."""
        by_cell = np.moveaxis(matrix.reshape(self.nao, *self.repeats.counts, self.nao), 0, -2)
        at_k = np.fft.ifftn(by_cell, axes=self._axes, norm="forward").reshape(-1, *(self.nao,) * 2)
        return (at_k + at_k.conj().swapaxes(1, 2)) / 2

    def imported(self, at_k: np.ndarray) -> np.ndarray:
        """The inverse of `export`."""
        at_k = at_k.reshape(*self.repeats.counts, self.nao, self.nao)
        by_cell = np.fft.fftn(at_k, axes=self._axes, norm="forward").real
        return np.moveaxis(by_cell, -2, 0).reshape(self.nao, -1)

    @cached_property
    def opposite(self) -> np.ndarray:
        """(cells,), the index of -k."""
        counts = self.repeats.counts
        return np.ravel_multi_index(tuple(-self.repeats.indices().T), counts, mode="wrap")
