"""The places that carry charges: atoms, or their shells."""

from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np

from pyscf_ext._entries import Entries
from pyscf_ext.geometry import Geometry, Pairs
from pyscf_ext.semiempirical.matrices import Domain

_FEW = 64  # sites up to which trying all pairs beats a search; tuned on water droplets


@lru_cache(maxsize=8)
def _triangle(n: int) -> tuple[np.ndarray, ...]:
    """The arrays of the `Pairs` of all `n` points that do not depend on where they are."""
    start = np.append(0, np.cumsum(np.arange(n - 1, -1, -1))).astype(np.int64)
    image = np.triu_indices(n, 1)[1].astype(np.int32)
    return start, image, np.arange(n, dtype=np.int32), np.zeros((n, 3), np.int32)


def every_pair(coords: np.ndarray) -> Pairs:
    """All pairs of the points `coords` (n, 3), without images."""
    start, image, atom, cell = _triangle(len(coords))
    return Pairs(start, image, np.ascontiguousarray(coords), atom, cell)


class Sites:
    """What a term may know of the system.

    Args:
        geometry: the atoms, with `numbers`, `coords` (natm, 3) in bohr, and `lattice`. In a
            `divided` domain, only those that this rank holds.
        domain: how work is shared among MPI ranks.
        shells: (natm,) the number of shells on each atom; None makes each atom one site.

    Attributes:
        atom: (nsite,) the atom of each site, ascending.
        shell: (nsite,) the angular momentum of each site; None if the sites are atoms.
        entries: for the reductions over the sites.
        few: whether this is a molecule so small that `every_pair` is the best list of pairs.
    """

    def __init__(
        self, geometry: Geometry, domain: Domain, shells: np.ndarray | None = None
    ) -> None:
        self.geometry, self.domain, self._shells = geometry, domain, shells
        self.atom = np.arange(geometry.natm)
        self.shell: np.ndarray | None = None
        self.entries = domain.atoms
        if shells is not None:
            self.entries = domain.within_atoms(shells)
            self.atom = np.repeat(self.atom, shells)
            self.shell = np.arange(len(self.atom)) - (np.cumsum(shells) - shells)[self.atom]
        self.few = len(self.atom) <= _FEW and geometry.lattice is None and domain.size == 1
        self._found: dict[bytes, Pairs] = {}

    def __len__(self) -> int:
        return len(self.atom)

    @cached_property
    def undivided(self) -> "Sites":
        """The sites of the whole system, on every rank."""
        shells = None if self._shells is None else self.domain.atoms.gathered(self._shells)
        return Sites(self.geometry.whole, self.domain.undivided, shells)

    def entries_of(self, variable: str | None) -> Entries:
        """For the reductions over the first axis of a term's variable."""
        return self.entries if variable in ("site_charges", "site_spins") else self.domain.atoms

    def by_atom(self, values: np.ndarray) -> np.ndarray:
        """The sum of `values` (nsite, ...) over the sites of each atom, (natm, ...)."""
        if self.shell is None:
            return values
        return np.add.reduceat(values, np.flatnonzero(self.shell == 0))

    def spread(self, values: np.ndarray) -> np.ndarray:
        """For each site, its atom's entry of `values` (natm, ...)."""
        return values if self.shell is None else values[self.atom]

    def total(self, gradient: np.ndarray, virial: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The sums over all ranks of their parts of a gradient (natm, 3) and a virial (3, 3)."""
        return self.domain.atoms.completed(gradient), self.domain.sum(virial)

    @cached_property
    def within_atoms(self) -> tuple[np.ndarray, np.ndarray]:
        """The two indices of every ordered pair of sites on one atom, (s, s) included."""
        if self._shells is None or self.shell is None:
            return self.atom, self.atom
        counts = self._shells[self.atom]
        rows = np.repeat(np.arange(len(self)), counts)
        other = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        return rows, rows - self.shell[rows] + other

    def pairs(self, cutoff: float | np.ndarray, species: np.ndarray | None = None) -> Pairs:
        """This rank's share of the pairs of atoms, periodic images included, each once.

        Args:
            cutoff: in bohr; a number, or a symmetric (nspecies, nspecies) table.
            species: (natm,) int32, each atom's index in that table.
        """
        return self.domain.pairs(self.geometry, cutoff, species)

    def site_pairs(self, cutoffs: np.ndarray, kinds: np.ndarray) -> Pairs:
        """As `pairs`, but of sites, with `kinds` (nsite,). Terms that ask alike share the list."""
        key = cutoffs.tobytes() + kinds.tobytes()
        if key not in self._found:
            points = self.geometry
            if self.shell is not None:
                numbers, coords = points.numbers[self.atom], points.coords[self.atom]
                points = replace(points, numbers=numbers, coords=coords)
            self._found[key] = self.domain.pairs(points, cutoffs, kinds, self.atom)
        return self._found[key]

    def release(self) -> None:
        """Forget the shared lists."""
        self._found.clear()
