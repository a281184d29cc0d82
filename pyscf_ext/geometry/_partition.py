"""The partition of atoms into the small blocks of a sparse matrix."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from pyscf_ext import _checks
from pyscf_ext._native import load_kernel
from pyscf_ext.geometry._pairs import search

_neighbours = load_kernel("pyscf_ext.geometry._neighbours")

BLOCK_SIZE = 8  # the tile width of the product kernel
BOND = 4.2  # bohr: longer than a covalent bond, S-S and C-I included


@dataclass(frozen=True)
class Partition:
    """Atoms in small groups, with neighbouring groups close together in the order.

    Attributes:
        atom_order: the atoms, block after block.
        atom_ptr: block b holds atom_order[atom_ptr[b]:atom_ptr[b + 1]].
        sizes: the orbitals of each block.
        centers: (blocks, 3), the mean position of each block's atoms.
        atom_block, atom_offset: each atom's block, and its first orbital within that.
        orbital_order: the original index of each orbital of the blocked basis.
    """

    atom_order: np.ndarray
    atom_ptr: np.ndarray
    sizes: np.ndarray
    centers: np.ndarray
    atom_block: np.ndarray
    atom_offset: np.ndarray
    orbital_order: np.ndarray


def checked_positions(
    coords: ArrayLike, lattice: ArrayLike | None
) -> tuple[np.ndarray, np.ndarray]:
    """`coords` (n, 3) and the zero to three rows of `lattice` (None: no rows) as float arrays."""
    coords = _checks.real_array(coords, "coords", 2)
    lattice = np.zeros((0, 3)) if lattice is None else _checks.real_array(lattice, "lattice", 2)
    if coords.shape[1] != 3 or not len(coords):
        raise ValueError(f"coords has shape {coords.shape}; expected (atoms, 3).")
    if lattice.shape[1] != 3 or (len(lattice) and np.linalg.matrix_rank(lattice) < len(lattice)):
        raise ValueError("lattice must be one to three independent vectors of three components.")
    return coords, lattice


def join_pairs(
    first: np.ndarray, second: np.ndarray, sizes: np.ndarray, max_size: int
) -> np.ndarray:
    """Join items into groups, pair after pair, unless a group would outgrow `max_size`.

    Args:
        first, second: (npair,) the items of each pair, with the most urgent pair first.
        sizes: (n,) the size of each item.
        max_size: the largest sum of the sizes in a group.

    Returns:
        (n,) the group of each item. Groups are numbered in the order of their first items.
    """
    pairs = np.array([first, second], np.int64)
    if pairs.size and not 0 <= pairs.min() <= pairs.max() < len(sizes):
        raise ValueError(f"The pairs must name items from 0 to {len(sizes) - 1}.")
    return _neighbours.merge(*pairs, sizes, max_size)


def _bisection_order(points: np.ndarray) -> np.ndarray:
    """An order that keeps neighbours together: that of the leaves of a balanced k-d tree."""
    return KDTree(points, leafsize=2, balanced_tree=True).indices


def partition(
    coords: ArrayLike,
    orbitals_per_atom: ArrayLike,
    lattice: ArrayLike | None = None,
    max_size: int = BLOCK_SIZE,
) -> Partition:
    """Group bonded atoms, closest first, into blocks of at most `max_size` orbitals.

    Args:
        coords: (atoms, 3) in bohr.
        orbitals_per_atom: (atoms,) integers.
        lattice: the one to three periodic vectors as rows, in bohr; None for a molecule.
        max_size: an atom is never split: one with more orbitals makes a block of its own.
    """
    coords, lattice = checked_positions(coords, lattice)
    max_size = _checks.integer(max_size, "max_size", 1)
    norb = np.asarray(orbitals_per_atom)
    if norb.shape != (len(coords),) or norb.dtype.kind not in "iu" or norb.min() < 0:
        raise ValueError(f"orbitals_per_atom must be {len(coords)} integers, none negative.")
    norb = norb.astype(np.int64)
    bonds = search(coords, lattice, BOND)
    i, j = bonds.first, bonds.second
    closest = np.lexsort((j, i, np.linalg.norm(bonds.vectors, axis=1)))
    labels = join_pairs(i[closest], j[closest], norb, max_size)

    # A block may straddle the cell: take each atom's image nearest the block's first atom.
    dual = np.linalg.pinv(lattice)
    anchors = coords[np.unique(labels, return_index=True)[1]]
    arms = coords - anchors[labels]
    arms -= np.rint(arms @ dual) @ lattice
    sums = np.stack([np.bincount(labels, arm) for arm in arms.T], axis=1)
    centers = anchors + sums / np.bincount(labels)[:, None]

    block_order = _bisection_order(centers - np.floor(centers @ dual) @ lattice)
    atom_block = np.argsort(block_order)[labels]
    atom_order = np.argsort(atom_block, kind="stable")
    atom_ptr = np.concatenate([[0], np.cumsum(np.bincount(atom_block))])
    starts = np.concatenate([[0], np.cumsum(norb[atom_order])])
    first = np.empty(len(coords), np.int64)
    first[atom_order] = starts[:-1]
    moves = (np.cumsum(norb) - norb - first)[atom_order]
    return Partition(
        atom_order=atom_order,
        atom_ptr=atom_ptr,
        sizes=np.diff(starts[atom_ptr]).astype(np.int32),
        centers=centers[block_order],
        atom_block=atom_block,
        atom_offset=first - starts[atom_ptr[atom_block]],
        orbital_order=np.arange(starts[-1]) + np.repeat(moves, norb[atom_order]),
    )
