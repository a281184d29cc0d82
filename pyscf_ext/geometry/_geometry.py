"""A checked copy of a Mole or Cell, and neighbour lists in linear time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyscf.data import elements

from pyscf_ext import _checks
from pyscf_ext._native import load_kernel, num_threads

_neighbours = load_kernel("pyscf_ext.geometry._neighbours")

COINCIDENT = 0.1  # bohr
_COLUMN_WIDTH = 8.0  # bohr; narrower columns cost more to find than they save
_MAX_IMAGES = 10**8
MAX_COORDINATE = 1e7  # bohr; further out, rounding alone moves an atom by 1e-9


@dataclass(frozen=True, eq=False)
class Geometry:
    """What a semiempirical method needs of a Mole or Cell, which drivers change in place."""

    numbers: np.ndarray  # (natm,) atomic numbers
    coords: np.ndarray  # (natm, 3), bohr
    lattice: np.ndarray | None = None  # rows are the lattice vectors, bohr
    charge: int = 0
    spin: int = 0

    @classmethod
    def of(cls, mol: Any) -> "Geometry":
        """Copy `mol`. Ghost atoms, NaN and atoms on top of each other are errors."""
        if not mol._built:
            mol.build()
        if mol.natm == 0:
            raise ValueError("The molecule has no atoms.")
        labels = [atom[0] for atom in mol._atom]
        number_of = {label: elements.charge(label) for label in set(labels)}
        numbers = np.array([number_of[label] for label in labels])
        if not numbers.all():
            ghost = int(numbers.argmin())
            raise ValueError(f"Atom {ghost} ({labels[ghost]}) is a ghost atom: remove it.")
        geometry = cls(numbers, np.array(mol.atom_coords()), _lattice(mol), mol.charge, mol.spin)
        geometry._check_positions()
        return geometry

    def matches(self, mol: Any) -> bool:
        """Whether `mol` is still as it was when this copy was taken."""
        return (
            (self.charge, self.spin) == (mol.charge, mol.spin)
            and np.array_equal(self.coords, mol.atom_coords())
            and self.has_lattice(_lattice(mol))
        )

    def has_lattice(self, lattice: np.ndarray | None) -> bool:
        if self.lattice is None or lattice is None:
            return self.lattice is lattice
        return np.array_equal(self.lattice, lattice)

    @property
    def natm(self) -> int:
        return len(self.numbers)

    @cached_property
    def symbols(self) -> list[str]:
        return [elements.ELEMENTS[number] for number in self.numbers.tolist()]

    def name(self, atom: int) -> str:
        """An atom as messages call it: "3 (O)"."""
        return f"{atom} ({self.symbols[atom]})"

    def _check_positions(self) -> None:
        lost = np.flatnonzero(~(np.abs(self.coords) < MAX_COORDINATE).all(axis=1))
        if lost.size:
            raise ValueError(
                f"The coordinates of atom {', '.join(map(self.name, lost[:5]))} are NaN, infinite"
                f" or beyond {MAX_COORDINATE:.0e} bohr."
            )
        pairs = find_pairs(self, COINCIDENT)
        if len(pairs):
            raise ValueError(
                f"Atoms {self.name(pairs.first[0])} and {self.name(pairs.second[0])} lie on top of"
                f" each other ({np.linalg.norm(pairs.vectors[0]):.3g} bohr apart"
                f"{'' if self.lattice is None else ', periodic images included'})."
            )


def _lattice(mol: Any) -> np.ndarray | None:
    # Asking a Mole for an attribute that it lacks would import all of PySCF.
    if not hasattr(type(mol), "lattice_vectors") or mol.a is None or mol.dimension == 0:
        return None
    if mol.dimension != 3:
        raise NotImplementedError(
            f"cell.dimension={mol.dimension} is not supported. Use dimension=3, with vacuum."
        )
    lattice = _checks.real_array(mol.lattice_vectors(), "The lattice", 2).copy()
    if np.linalg.svd(lattice, compute_uv=False)[-1] < COINCIDENT:
        raise ValueError(f"The lattice vectors {lattice.tolist()} enclose no volume.")
    return lattice


@dataclass(frozen=True, eq=False)
class Pairs:
    """A half neighbour list in compressed rows.

    Pair p of row i, start[i] <= p < start[i + 1], joins atom i to atom[image[p]], along the vector
    positions[image[p]] - positions[i]. Each periodic image is a pair of its own, and all those of
    two atoms lie in one row, so threads that take different rows write different matrix blocks.
    """

    start: np.ndarray  # (natm + 1,) int64
    image: np.ndarray  # (npair,) int32
    positions: np.ndarray  # (nimage, 3): the atoms, wrapped into the cell, then their images
    atom: np.ndarray  # (nimage,) int32

    def __len__(self) -> int:
        return len(self.image)

    @property
    def first(self) -> np.ndarray:
        return np.repeat(np.arange(len(self.start) - 1, dtype=np.int32), np.diff(self.start))

    @property
    def second(self) -> np.ndarray:
        return self.atom[self.image]

    @property
    def vectors(self) -> np.ndarray:
        return self.positions[self.image] - self.positions[self.first]

    def select(self, mask: np.ndarray) -> "Pairs":
        """The pairs where `mask` (npair,) is true."""
        start = np.concatenate([[0], np.cumsum(mask, dtype=np.int64)])[self.start]
        return Pairs(start, self.image[mask], self.positions, self.atom)


def with_images(geometry: Geometry, reach: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Positions within `reach` of the cell, their atoms, and whether their shift is positive."""
    atom = np.arange(geometry.natm, dtype=np.int32)
    forward = np.zeros(geometry.natm, dtype=np.uint8)
    if geometry.lattice is None:
        return np.ascontiguousarray(geometry.coords), atom, forward
    inverse = np.linalg.inv(geometry.lattice)
    margins = reach * np.linalg.norm(inverse, axis=0)
    if geometry.natm * np.prod(1 + 2 * margins) > _MAX_IMAGES:
        raise ValueError(f"The cell is too small or too skewed for a range of {reach:.1f} bohr.")
    positions = geometry.coords - np.floor(geometry.coords @ inverse) @ geometry.lattice
    for axis, margin in enumerate(margins):
        fraction = positions @ inverse[:, axis]
        shifts = np.arange(-np.ceil(margin), np.ceil(margin) + 1)
        shifts = shifts[shifts != 0]
        which, source = np.nonzero(np.abs(fraction + shifts[:, None] - 0.5) <= 0.5 + margin)
        moved = positions[source] + shifts[which, None] * geometry.lattice[axis]
        positions = np.concatenate([positions, moved])
        atom = np.concatenate([atom, atom[source]])
        forward = np.concatenate([forward, shifts[which] > 0])
    return positions, atom, forward


def find_pairs(
    geometry: Geometry,
    cutoff: float | np.ndarray,
    atoms: np.ndarray | None = None,
    species: np.ndarray | None = None,
) -> Pairs:
    """All pairs closer than `cutoff` (bohr), each once.

    Args:
        cutoff: one number, and then j >= i in every pair; or a symmetric (nspecies, nspecies)
            table, with `species` (natm,) as its index.
        atoms: (natm,) bool; the rows of the other atoms stay empty.
    """
    cutoffs = np.atleast_2d(np.asarray(cutoff, dtype=float))
    kinds = np.zeros(geometry.natm, np.int32) if species is None else species
    # A pair goes to the row of its longer-ranged atom, so that one diffuse ion does not widen the
    # search around every other atom.
    order = np.argsort(cutoffs.diagonal(), kind="stable")
    cutoffs = np.tril(cutoffs[np.ix_(order, order)])
    kinds = np.argsort(order).astype(np.int32)[kinds]
    reach = cutoffs.max(axis=1)
    positions, atom, forward = with_images(geometry, reach.max())
    rows = np.ones(geometry.natm, np.uint8) if atoms is None else atoms.astype(np.uint8)
    width = max(reach[kinds].mean() / 2, _COLUMN_WIDTH)
    search = _neighbours.Search(positions, atom, forward, kinds, cutoffs**2, reach, rows, width)
    start, image = search.run(num_threads())
    return Pairs(start, image, positions, atom)
