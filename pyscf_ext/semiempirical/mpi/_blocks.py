"""Which atoms a rank holds, and the blocks that they form. No rank partitions the whole system."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from pyscf_ext import _mpi
from pyscf_ext.geometry import Geometry, partition
from pyscf_ext.sparse.mpi import Boxes, Halo

_MARGIN = 12.0  # bohr around a box; atoms further out hardly ever change a block within it


class Held(NamedTuple):
    """Atoms, block after block, beginning with the blocks in this rank's box.

    Attributes:
        names: (natm,) their numbers in the whole system.
        block: (natm,) the block of each.
        leaders: (blocks,) the name of each block's first atom.
        centres: (blocks, 3) in bohr.
    """

    names: np.ndarray
    block: np.ndarray
    leaders: np.ndarray
    centres: np.ndarray


class Blocks:
    """The atoms in boxes, and in blocks that all ranks agree on.

    Each rank partitions the atoms in and around its box. An atom joins a block if its own rank and
    that of the block's first atom have both put it there, and otherwise stays alone.
    """

    def __init__(self, comm: _mpi.Comm, geometry: Geometry, sizes: np.ndarray) -> None:
        self._comm, coords = comm, geometry.coords
        lattice = geometry.translations if geometry.dimension else None
        self.boxes = Boxes(coords, lattice, comm.size, weights=sizes)
        self._x = self.boxes.positions(coords)
        halo = self._around(_MARGIN)
        names, rising = halo.names, np.sort(halo.names)
        leader = names
        if len(names):
            blocks = partition(coords[rising], sizes[rising], lattice)
            first = blocks.atom_order[blocks.atom_ptr[:-1]]
            leader = rising[first[blocks.atom_block]][np.searchsorted(rising, names)]
        proposed = halo.agreed(leader[:, None])[:, 0]
        joins = (proposed == leader) & np.isin(leader, names[: halo.owned])
        group = np.unique(leader[joins], return_inverse=True)[1]
        arms = geometry.nearest_image(coords[names[joins]] - coords[leader[joins]])
        means = np.transpose([np.bincount(group, arm) / np.bincount(group) for arm in arms.T])
        # For each atom: whether it joins a block, the block's first atom, and its centre.
        rows = np.zeros((len(names), 5))
        rows[joins] = np.column_stack([0 * group + 1, leader[joins], coords[leader[joins]]])
        rows[joins, 2:] += means[group]
        rows = halo.completed(rows)[: halo.owned]
        own = names[: halo.owned]
        self._rows = np.where(rows[:, :1], rows[:, 1:], np.column_stack([own, coords[own]]))
        self._radius = comm.max(float(np.linalg.norm(arms - means[group], axis=1).max(initial=0)))

    def _around(self, margin: float) -> Halo:
        """The atoms within `margin` bohr of the box, by their own positions."""
        comm, boxes = self._comm, self.boxes
        names = np.flatnonzero(boxes.within(comm.rank, self._x, margin))
        owners = boxes.owner(self._x[names], self._x[names])
        order = np.argsort(owners != comm.rank, kind="stable")
        return Halo(comm, boxes.grid, names[order], owners[order])

    def held(self, halo: float) -> Held:
        """The blocks whose centres are within `halo` bohr of the box."""
        boxes, rank, atoms = self.boxes, self._comm.rank, self._around(halo + self._radius + 0.01)
        rows = atoms.agreed(self._rows)
        near = boxes.within(rank, boxes.positions(rows[:, 1:]), halo)
        names, rows = atoms.names[near], rows[near]
        leaders, first, block = np.unique(rows[:, 0], return_index=True, return_inverse=True)
        centres = rows[first, 1:]
        x = boxes.positions(centres)
        # Neighbours follow each other, as in `partition`.
        order = KDTree(x / boxes.per_bohr, leafsize=2).indices
        order = order[np.argsort(boxes.owner(x, x)[order] != rank, kind="stable")]
        block = np.argsort(order)[block]
        by_block = np.lexsort((names, block))
        return Held(names[by_block], block[by_block], leaders[order].astype(int), centres[order])
