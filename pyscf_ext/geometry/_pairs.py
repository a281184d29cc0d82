"""The one neighbour search: periodic images, and lists of pairs in linear time."""

from dataclasses import dataclass

import numpy as np

from pyscf_ext._native import load_kernel, num_threads

_neighbours = load_kernel("pyscf_ext.geometry._neighbours")

_COLUMN_WIDTH = 8.0  # bohr; tuned on liquid water: narrower columns cost more than they save
_FEW_POINTS = 250  # tuned on water droplets: below this, trying all pairs beats sorting
_MAX_IMAGES = 10**8


@dataclass(frozen=True, eq=False)
class Pairs:
    """A half neighbour list in compressed rows.

    Pair p of row i, start[i] <= p < start[i + 1], joins atom i to atom[image[p]], along the vector
    positions[image[p]] - positions[i]. Each periodic image is a pair of its own, and all those of
    two atoms lie in one row, so threads that take different rows write different matrix blocks.

    Attributes:
        start: (natm + 1,) int64.
        image: (npair,) int32.
        positions: (nimage, 3) in bohr: the atoms, wrapped into the cell, then their images.
        atom: (nimage,) int32, the atom of each position.
        cell: (nimage, 3) int32, with positions = coords[atom] + cell @ lattice.
    """

    start: np.ndarray
    image: np.ndarray
    positions: np.ndarray
    atom: np.ndarray
    cell: np.ndarray

    def __len__(self) -> int:
        return len(self.image)

    @property
    def first(self) -> np.ndarray:
        """(npair,) int32, the atom of each pair's row."""
        rows = np.arange(len(self.start) - 1, dtype=np.int32)
        return rows.repeat(self.start[1:] - self.start[:-1])

    @property
    def second(self) -> np.ndarray:
        """(npair,) int32, the other atom."""
        return self.atom[self.image]

    @property
    def vectors(self) -> np.ndarray:
        """(npair, 3) in bohr: coords[second] - coords[first] + shifts @ lattice."""
        return self.positions[self.image] - self.positions[self.first]

    @property
    def shifts(self) -> np.ndarray:
        """(npair, 3) int32, the lattice vectors by which the second atom is moved."""
        return self.cell[self.image] - self.cell[self.first]

    def select(self, mask: np.ndarray) -> "Pairs":
        """The pairs where `mask` (npair,) is true."""
        start = np.concatenate([[0], np.cumsum(mask, dtype=np.int64)])[self.start]
        return Pairs(start, self.image[mask], self.positions, self.atom, self.cell)

    def derivatives(self, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the virial of an energy with dE/d(vectors) = `slopes` (npair, 3)."""
        count, first = len(self.atom), self.first
        per_image = np.empty((count, 3))
        for axis, slope in enumerate(slopes.T):
            per_image[:, axis] = np.bincount(self.image, slope, count)
            per_image[:, axis] -= np.bincount(first, slope, count)
        return self.fold(per_image)

    def fold(self, per_image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient (natm, 3) and the virial (3, 3) from dE/d(positions), (nimage, 3).

        The virial is W[a, b] = dE/d(strain[a, b]) for r -> r @ (1 + strain), in hartree.
        """
        natm, virial = len(self.start) - 1, self.positions.T @ per_image
        if len(self.atom) == natm:
            return per_image, virial
        return np.stack([np.bincount(self.atom, g, natm) for g in per_image.T], axis=1), virial


def images(
    coords: np.ndarray, translations: np.ndarray, reach: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """`positions`, `atom` and `cell` of `Pairs`, and whether each image's shift is positive."""
    atom = np.arange(len(coords), dtype=np.int32)
    forward, cell = np.zeros(len(coords), np.uint8), np.zeros((len(coords), 3), np.int32)
    if not len(translations):
        return np.ascontiguousarray(coords), atom, cell, forward
    dual = dual_vectors(translations)
    margins = reach * np.linalg.norm(dual, axis=0)
    if len(coords) * np.prod(1 + 2 * margins) > _MAX_IMAGES:
        raise ValueError(f"The cell is too small or too skewed for a range of {reach:.1f} bohr.")
    home = np.floor(coords @ dual)
    cell[:, : len(translations)] = -home
    positions = coords - home @ translations
    for axis, margin in enumerate(margins):
        fraction = positions @ dual[:, axis]
        shifts = np.arange(-np.ceil(margin), np.ceil(margin) + 1)
        shifts = shifts[shifts != 0]
        which, source = np.nonzero(np.abs(fraction + shifts[:, None] - 0.5) <= 0.5 + margin)
        moved = cell[source]
        moved[:, axis] += shifts[which].astype(np.int32)
        cell = np.concatenate([cell, moved])
        moved = positions[source] + shifts[which, None] * translations[axis]
        positions = np.concatenate([positions, moved])
        atom = np.concatenate([atom, atom[source]])
        forward = np.concatenate([forward, shifts[which] > 0])
    return positions, atom, cell, forward


def dual_vectors(translations: np.ndarray) -> np.ndarray:
    """(3, dimension): a vector times this gives its coordinates in units of the translations."""
    return np.linalg.inv(translations) if len(translations) == 3 else np.linalg.pinv(translations)


def search(
    coords: np.ndarray,
    translations: np.ndarray,
    cutoff: float | np.ndarray,
    atoms: np.ndarray | None = None,
    species: np.ndarray | None = None,
) -> Pairs:
    """`find_pairs` for bare coordinates (n, 3) and zero to three translations, as rows."""
    cutoffs = np.array(cutoff, dtype=float, ndmin=2)
    rows = np.ones(len(coords), np.uint8) if atoms is None else atoms.astype(np.uint8)
    if species is None:
        kinds = np.zeros(len(coords), np.int32)
    else:
        # A pair goes to the row of its longer-ranged atom, so that one diffuse ion does not widen
        # the search around every other atom.
        order = cutoffs.diagonal().argsort(kind="stable")
        cutoffs = cutoffs.take(order, 0).take(order, 1)
        kinds = order.argsort().astype(np.int32)[species]
    positions, atom, cell, forward = images(coords, translations, cutoffs.max())
    if len(positions) < _FEW_POINTS:
        start, image = _neighbours.all_pairs(positions, atom, forward, kinds, cutoffs, rows)
    else:
        cutoffs = np.tril(cutoffs)
        reach = cutoffs.max(axis=1)
        width = max(reach[kinds].mean() / 2, _COLUMN_WIDTH)
        found = _neighbours.Search(positions, atom, forward, kinds, cutoffs**2, reach, rows, width)
        start, image = found.run(num_threads())
    return Pairs(start, image, positions, atom, cell)


def any_pair(coords: np.ndarray, translations: np.ndarray, cutoff: float) -> bool:
    """Whether `search` would find anything."""
    if len(translations) or len(coords) >= _FEW_POINTS:
        return len(search(coords, translations, cutoff)) > 0
    return _neighbours.least_square(np.ascontiguousarray(coords)) < cutoff * cutoff
