"""The two ways in which ranks share a calculation: by the work alone, or by the atoms too."""

from dataclasses import replace

import numpy as np

from pyscf_ext import _mpi
from pyscf_ext._entries import Entries
from pyscf_ext.geometry import Geometry, Pairs, find_pairs
from pyscf_ext.semiempirical.matrices import Domain, Summable
from pyscf_ext.semiempirical.mpi._blocks import Held
from pyscf_ext.sparse import BlockMatrix
from pyscf_ext.sparse.mpi import (
    Boxes,
    DistributedMatrix,
    Halo,
    HaloEntries,
    NearMidpoint,
    Route,
    WholeEntries,
)


class SharedDomain(Domain):
    """Every rank holds all atoms."""

    def __init__(self, comm: _mpi.Comm) -> None:
        self.comm, self.rank, self.size = comm, comm.rank, comm.size
        self.atoms = WholeEntries(comm)

    def sum(self, partial: Summable) -> Summable:
        return self.comm.sum(partial)

    def max(self, value: Summable) -> Summable:
        return self.comm.max(value)


class DividedDomain(SharedDomain):
    """A rank holds the atoms of the blocks within `halo` bohr of its box, and numbers them itself.

    It builds and holds the blocks of a matrix whose midpoints lie in the box.

    Attributes:
        names: (natm,) the number of each of these atoms in the whole system.
        owned: so many of them, which come first, are this rank's own.
        x: (natm, 3) the position, in `layout`, of each atom's block.
    """

    divided = True

    def __init__(
        self, comm: _mpi.Comm, boxes: Boxes, held: Held, sizes: np.ndarray, halo: float
    ) -> None:
        super().__init__(comm)
        self.boxes, self.names, self._centres = boxes, held.names, held.centres[held.block]
        x, block_sizes = boxes.positions(held.centres), np.bincount(held.block, sizes[held.names])
        self.layout = NearMidpoint(comm, boxes, block_sizes, x, held.leaders, halo)
        self.x, self._natm = x[held.block], len(sizes)
        self._halo = Halo(comm, boxes.grid, self.names, boxes.owner(self.x, self.x))
        self.owned = self._halo.owned
        self.atoms = HaloEntries(self._halo, np.ones(len(self.names), int), 1, self.names)
        self._part: Geometry | None = None

    @property
    def undivided(self) -> Domain:
        return SharedDomain(self.comm)

    def part(self, geometry: Geometry) -> Geometry:
        whole, names = geometry.whole, self.names
        if self._part is None or self._part.whole is not whole:
            numbers, coords = whole.numbers[names], whole.coords[names]
            self._part = replace(whole, numbers=numbers, coords=coords, part_of=whole)
        return self._part

    def within_atoms(self, counts: np.ndarray) -> Entries:
        return HaloEntries(self._halo, counts, self.comm.max(int(counts.max())))

    def spread(self, points: Geometry, atom: np.ndarray | None = None) -> np.ndarray:
        """Each point's distance from the centre that its block had, which decides its owner."""
        centres = self._centres if atom is None else self._centres[atom]
        return np.linalg.norm(points.nearest_image(points.coords - centres), axis=1)

    def pairs(
        self,
        points: Geometry,
        cutoff: float | np.ndarray,
        species: np.ndarray | None = None,
        atom: np.ndarray | None = None,
    ) -> Pairs:
        """Those in the rows of this rank's own atoms."""
        spread = self.max(float(self.spread(points, atom).max()))
        self.layout.require_halo(float(np.max(cutoff)) + 2 * spread)
        atom = np.arange(points.natm) if atom is None else atom
        own = atom < self.owned
        pairs = find_pairs(points, cutoff, own, species)
        # The search gives a pair of one species to its first atom, which on both ranks is their
        # own. Each keeps half of those.
        names, second = self.names[atom].astype(np.int32), pairs.second
        counts = np.diff(pairs.start)
        mine, other = names.repeat(counts), names.take(second)
        kept = (second < own.sum()) | ((mine ^ other) & 1 == (mine < other))
        if species is not None:
            kept |= species.repeat(counts) != species.take(second)
        return pairs.select(kept)

    def taken_over(self, values: np.ndarray, previous: Domain) -> np.ndarray:
        """Old and new holders of an atom meet on a rank that follows from its number."""
        if not (isinstance(previous, DividedDomain) and previous.comm is self.comm):
            return super().taken_over(values, previous)
        old, new = (
            Route(self.comm, self.boxes.grid, names, names * self.size // self._natm)
            for names in (previous.names[: previous.owned], self.names)
        )
        return new.backward(old.forward(values[: previous.owned]))

    def owns(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self.layout.owns(rows, columns)

    def matrix(self, local: BlockMatrix) -> DistributedMatrix:
        return DistributedMatrix._of_owned(local, self.layout)

    def local(self, matrix: DistributedMatrix) -> BlockMatrix:
        return matrix.local
