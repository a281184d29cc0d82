"""A checked copy of a Mole or Cell."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike
from pyscf import gto
from pyscf.data import elements

from pyscf_ext import _checks
from pyscf_ext.geometry._pairs import Pairs, any_pair, dual_vectors, images, search

COINCIDENT = 0.1  # bohr
MAX_COORDINATE = 1e7  # bohr; further out, rounding alone moves an atom by 1e-9
_OPEN_EDGE = 20.0  # Å: stands in for a missing cell vector along which nothing repeats

_ALL = slice(None)

_number_of = lru_cache(maxsize=1024)(elements.charge)


@dataclass(frozen=True, eq=False)
class Geometry:
    """What a semiempirical method needs of a Mole or Cell, which drivers change in place.

    Attributes:
        numbers: (natm,) atomic numbers.
        coords: (natm, 3) in bohr.
        lattice: (3, 3) in bohr, with the lattice vectors as rows; None for a molecule.
        charge: the net charge.
        spin: the excess of alpha over beta electrons.
        dimension: the atoms repeat along this many of the first lattice vectors: 1 for a wire, 2
            for a slab. It is 0 without a lattice.
        part_of: see `whole`. The charge and the spin are always those of the whole.
    """

    numbers: np.ndarray
    coords: np.ndarray
    lattice: np.ndarray | None = None
    charge: int = 0
    spin: int = 0
    dimension: int = 3
    part_of: "Geometry | None" = None

    def __post_init__(self) -> None:
        if self.lattice is None:
            object.__setattr__(self, "dimension", 0)

    @classmethod
    def of(cls, mol: gto.MoleBase, search: bool = True) -> "Geometry":
        """Copy `mol`. Ghost atoms, NaN and atoms on top of each other are errors.

        If `mol.nelectron` was set by hand, it decides the charge, as it does in PySCF. Without
        `search`, the caller has to look for atoms on top of each other.
        """
        if not mol._built:
            mol.build()
        if mol.natm == 0:
            raise ValueError("The molecule has no atoms.")
        numbers = _numbers(mol)
        if not numbers.all():
            ghost = int(numbers.argmin())
            raise ValueError(f"Atom {ghost} ({mol._atom[ghost][0]}) is a ghost atom: remove it.")
        lattice, dimension = _lattice(mol)
        charge = _charge(mol)
        if charge and dimension in (1, 2):
            raise ValueError(
                f"A {'wire' if dimension == 1 else 'slab'} with charge={charge} in each cell has an"
                " infinite energy. Add counter-ions, or use dimension=3, which adds a uniform"
                " background."
            )
        geometry = cls(numbers, np.array(mol.atom_coords()), lattice, charge, mol.spin, dimension)
        geometry._check_positions()
        if search:
            geometry.check_separations()
        return geometry

    def matches(self, mol: gto.MoleBase) -> bool:
        """Whether `mol` is still as it was when this copy was taken."""
        lattice, dimension = _lattice(mol)
        return (
            (self.charge, self.spin, self.dimension) == (_charge(mol), mol.spin, dimension)
            and np.array_equal(self.coords, mol.atom_coords())
            and np.array_equal(self.numbers, _numbers(mol))
            and self.has_lattice(lattice)
        )

    def has_lattice(self, lattice: np.ndarray | None) -> bool:
        """Whether `lattice`, (3, 3) in bohr or None, is exactly this geometry's."""
        if self.lattice is None or lattice is None:
            return self.lattice is lattice
        return np.array_equal(self.lattice, lattice)

    @property
    def natm(self) -> int:
        """The number of atoms."""
        return len(self.numbers)

    @property
    def whole(self) -> "Geometry":
        """The system that these atoms are of: itself, unless they are one MPI rank's."""
        return self.part_of or self

    @property
    def translations(self) -> np.ndarray:
        """(dimension, 3) in bohr: the lattice vectors along which the atoms repeat."""
        return np.zeros((0, 3)) if self.lattice is None else self.lattice[: self.dimension]

    @property
    def volume(self) -> float:
        """The volume of the cell in cubic bohr, with the vacuum of a wire or slab."""
        if self.lattice is None:
            raise ValueError("A molecule has no volume, and so no stress: use a Cell.")
        return abs(float(np.linalg.det(self.lattice)))

    @cached_property
    def symbols(self) -> list[str]:
        """The element of each atom."""
        return [elements.ELEMENTS[number] for number in self.numbers.tolist()]

    def name(self, atom: int) -> str:
        """An atom as messages call it: "3 (O)"."""
        return f"{atom} ({self.symbols[atom]})"

    def nearest_image(self, vectors: np.ndarray) -> np.ndarray:
        """`vectors` (n, 3) less whole translations: the shortest, if under half a cell."""
        if not self.dimension:
            return vectors
        return vectors - np.rint(vectors @ dual_vectors(self.translations)) @ self.translations

    def strained(self, strain: np.ndarray) -> "Geometry":
        """A copy with the atoms and the lattice at r @ (1 + strain), for `strain` (3, 3)."""
        deformation = np.eye(3) + strain
        lattice = None if self.lattice is None else self.lattice @ deformation
        return replace(self, coords=self.coords @ deformation, lattice=lattice)

    def _check_positions(self) -> None:
        if not np.abs(self.coords).max() < MAX_COORDINATE:
            lost = np.flatnonzero(~(np.abs(self.coords) < MAX_COORDINATE).all(axis=1))
            raise ValueError(
                f"The coordinates of atom {', '.join(map(self.name, lost[:5]))} are NaN, infinite"
                f" or beyond {MAX_COORDINATE:.0e} bohr."
            )

    def has_pairs_within(self, cutoff: float, atoms: np.ndarray | slice = _ALL) -> bool:
        """Whether any two of `atoms`, or their images, are closer than `cutoff`, in bohr."""
        coords = self.coords[atoms]
        return len(coords) > 0 and any_pair(coords, self.translations, cutoff)

    def check_separations(self) -> None:
        """Refuse atoms on top of each other."""
        if self.has_pairs_within(COINCIDENT):
            pairs = find_pairs(self, COINCIDENT)
            raise ValueError(
                f"Atoms {self.name(pairs.first[0])} and {self.name(pairs.second[0])} lie on top of"
                f" each other ({np.linalg.norm(pairs.vectors[0]):.3g} bohr apart"
                f"{'' if self.lattice is None else ', periodic images included'})."
            )


def _numbers(mol: gto.MoleBase) -> np.ndarray:
    return np.array([_number_of(atom[0]) for atom in mol._atom])


def _charge(mol: gto.MoleBase) -> int:
    if mol._nelectron is None:
        return mol.charge
    return int(mol.atom_charges().sum()) - mol._nelectron


def _lattice(mol: gto.MoleBase) -> tuple[np.ndarray | None, int]:
    # Asking a Mole for an attribute that it lacks would import all of PySCF.
    if not hasattr(type(mol), "lattice_vectors") or mol.a is None or mol.dimension == 0:
        return None, 0
    _checks.choice(mol.dimension, "cell.dimension", range(4))
    lattice = _checks.real_array(mol.lattice_vectors(), "The lattice", 2).copy()
    if np.linalg.svd(lattice, compute_uv=False)[-1] < COINCIDENT:
        raise ValueError(f"The lattice vectors {lattice.tolist()} enclose no volume.")
    return lattice, int(mol.dimension)


def cell_options(cell: ArrayLike, pbc: ArrayLike) -> dict[str, object]:
    """The keywords of a PySCF Cell for a cell in ASE's form.

    PySCF wants the periodic vectors first and the others at right angles to them, so rows are
    reordered and open ones straightened. Cartesian axes stay, and so does a volume that is not 0.

    Args:
        cell: (3, 3) in Å, with the vectors as rows. Open ones may be zero.
        pbc: (3,) bool, whether the atoms repeat along each row; at least one does.
    """
    rows, periodic = _checks.real_array(cell, "The cell", 2), np.asarray(pbc, dtype=bool)
    dimension = int(periodic.sum())
    if dimension == 3:
        return {"a": rows.copy(), "dimension": 3}
    a = rows[np.argsort(~periodic, kind="stable")]
    if not dimension or np.linalg.matrix_rank(a[:dimension]) < dimension:
        raise ValueError(f"The cell {rows.tolist()} lacks a vector for pbc={periodic.tolist()}.")
    axes, triangle = np.linalg.qr(a.T)
    heights = np.abs(triangle.diagonal())
    a[dimension:] = (axes * np.where(heights < COINCIDENT, _OPEN_EDGE, heights)).T[dimension:]
    a[2] *= np.sign(np.linalg.det(a))
    return {"a": a, "dimension": dimension, "low_dim_ft_type": "inf_vacuum"}


def with_images(geometry: Geometry, reach: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The atoms, wrapped into the cell, and then their images within `reach` (bohr) of it.

    Returns:
        The positions (nimage, 3), the atom of each, and whether its shift is positive: of the two
        images with opposite shifts, one is.
    """
    positions, atom, _, forward = images(geometry.coords, geometry.translations, reach)
    return positions, atom, forward


def find_pairs(
    geometry: Geometry,
    cutoff: float | np.ndarray,
    atoms: np.ndarray | None = None,
    species: np.ndarray | None = None,
) -> Pairs:
    """All pairs closer than `cutoff`, each once, in a time that is linear in their number.

    Args:
        geometry: the atoms and their cell.
        cutoff: in bohr. One number, and then j >= i in every pair; or a symmetric
            (nspecies, nspecies) table.
        atoms: (natm,) bool; the rows of the other atoms stay empty.
        species: (natm,) int32, each atom's row of the table.
    """
    return search(geometry.coords, geometry.translations, cutoff, atoms, species)
