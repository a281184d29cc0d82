"""Which part of a calculation this process does."""

from typing import Any, TypeVar

import numpy as np

from pyscf_ext._entries import WHOLE, Entries
from pyscf_ext.geometry import Geometry, Pairs, find_pairs

Summable = TypeVar("Summable", float, np.ndarray)


class Domain:
    """The serial domain, which owns everything. The MPI domains have the same methods.

    Attributes:
        divided: whether a rank holds only its own atoms and a halo. Otherwise it holds them all,
            and the ranks share the work by `share`, `rows` and `pairs`.
        atoms: for the reductions over the atoms that are held.
    """

    rank = 0
    size = 1
    divided = False
    atoms: Entries = WHOLE

    @property
    def undivided(self) -> "Domain":
        """The same ranks, with all atoms on each."""
        return self

    def part(self, geometry: Geometry) -> Geometry:
        """The atoms that this rank holds."""
        return geometry

    def within_atoms(self, counts: np.ndarray) -> Entries:
        """For vectors with `counts` (natm,) entries on each atom."""
        return self.atoms

    def pairs(
        self,
        points: Geometry,
        cutoff: float | np.ndarray,
        species: np.ndarray | None = None,
        atom: np.ndarray | None = None,
    ) -> Pairs:
        """This rank's share of `find_pairs`. `atom` is that of each point, if they are sites."""
        return find_pairs(points, cutoff, self.rows(points.natm), species)

    def taken_over(self, values: np.ndarray, previous: "Domain") -> np.ndarray:
        """`values` (natm, m) of the atoms that `previous` holds, for those that are held here."""
        return self.atoms.picked(previous.atoms.gathered(values))

    def owns(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Whether this rank holds each block (row, column), and with it (column, row)."""
        return np.ones(len(rows), dtype=bool)

    def share(self, n: int) -> slice:
        """This rank's part of `n` equal tasks that belong to no block."""
        return slice(n * self.rank // self.size, n * (self.rank + 1) // self.size)

    def rows(self, natm: int) -> np.ndarray:
        """(natm,) bool: this rank's rows of a half neighbour list, whose first are the longest."""
        return np.arange(natm) % self.size == self.rank

    def sum(self, partial: Summable) -> Summable:
        """The sum over ranks, on every rank."""
        return partial

    def max(self, value: Summable) -> Summable:
        """The largest over ranks, on every rank."""
        return value

    def matrix(self, local: Any) -> Any:
        """What a density solver takes, from this rank's blocks."""
        return local

    def local(self, matrix: Any) -> Any:
        """This rank's blocks of what a density solver gave."""
        return matrix
