"""How often a cell has to be repeated for its density matrix to decay."""

from itertools import product
from typing import NamedTuple

import numpy as np

from pyscf_ext.geometry import Geometry
from pyscf_ext.nddo.parameters import ANGSTROM
from pyscf_ext.nddo.terms import Atoms, Repeats, bonds_of

# The lengths that will do, and those that a mesh of k-points is chosen for: without and with bonds
# that run on through the crystal. Tuned on urea, ice, rock salt, polyethylene, diamond and silicon.
_ENOUGH = 10 * ANGSTROM, 14 * ANGSTROM
_AMPLE = 16 * ANGSTROM, 20 * ANGSTROM


def reduced(translations: np.ndarray) -> np.ndarray:
    """The integer matrix that makes the shortest basis (Minkowski's) of these lattice vectors."""
    matrix = np.eye(len(translations), dtype=int)
    steps = np.array([*product((0, 1, -1), repeat=len(matrix) - 1)], int)
    shorter = len(matrix) > 1
    while shorter:
        shorter = False
        for i in range(len(matrix)):
            rows, others = matrix @ translations, np.arange(len(matrix)) != i
            nearest = np.rint(rows[i] @ np.linalg.pinv(rows[others])).astype(int)
            trials = matrix[i] - (nearest + steps) @ matrix[others]
            lengths = np.linalg.norm(trials @ translations, axis=1)
            if lengths.min() < 0.999 * np.linalg.norm(rows[i]):
                matrix[i], shorter = trials[lengths.argmin()], True
    return matrix


def _endless(geometry: Geometry, atoms: Atoms, rows: np.ndarray) -> np.ndarray:
    """For each of the lattice vectors `rows`, whether some chain of bonds advances along it."""
    bonds = bonds_of(geometry, atoms)
    ends = np.cumsum(bonds.count).tolist()
    places, seen = np.zeros((geometry.natm, 3)), np.zeros(geometry.natm, bool)
    for root in range(geometry.natm):
        stack, seen[root] = [root] * (not seen[root]), True
        while stack:
            atom = stack.pop()
            for arm in range(ends[atom] - bonds.count[atom], ends[atom]):
                if not seen[other := bonds.second[arm]]:
                    places[other], seen[other] = places[atom] + bonds.vectors[arm], True
                    stack.append(other)
    loops = places[bonds.first] + bonds.vectors - places[bonds.second]
    return np.rint(loops @ np.linalg.pinv(rows)).any(axis=0)


class Need(NamedTuple):
    """What a cell that is too small needs.

    Attributes:
        ample: the supercell for a mesh of k-points.
        lengths: (dimension,) the least that its vectors may be, in bohr.
        bonded: whether bonds run along a vector that is too short.
    """

    ample: Repeats
    lengths: np.ndarray
    bonded: bool

    def met_by(self, repeats: Repeats, geometry: Geometry) -> bool:
        """Whether another supercell of the same vectors will do."""
        found = np.linalg.norm(repeats.translations(geometry), axis=1)
        return repeats.vectors == self.ample.vectors and bool((found >= self.lengths).all())

    def advice(self, geometry: Geometry) -> str:
        """The supercell that the Γ point would need, in words."""
        vectors = np.array(self.ample.vectors)
        counts = np.ceil(self.lengths / np.linalg.norm(vectors @ geometry.translations, axis=1))
        size = " x ".join(f"{n:.0f}" for n in counts)
        plain = np.array_equal(vectors, np.eye(len(vectors)))
        of = "" if plain else f" of the shortest lattice vectors, {vectors.tolist()} @ cell.a"
        return f"a supercell of {size}{of} ({counts.prod() * geometry.natm:.0f} atoms)"


def need_of(geometry: Geometry, atoms: Atoms, least: float) -> Need | None:
    """None if the Γ point will do. No vector of the supercell is to be under `least` bohr."""
    if not geometry.dimension:
        return None
    matrix = reduced(geometry.translations)
    rows = matrix @ geometry.translations
    lengths = np.linalg.norm(rows, axis=1)
    if lengths.min() >= max(*_ENOUGH, least):
        return None
    endless = _endless(geometry, atoms, rows)
    enough, ample = (
        np.take(limits, endless.astype(int)).clip(least) for limits in (_ENOUGH, _AMPLE)
    )
    short = lengths < enough
    if not short.any():
        return None
    counts = np.where(short, np.ceil(ample / lengths), 1).astype(int)
    repeats = Repeats(tuple(map(tuple, matrix.tolist())), tuple(counts.tolist()))
    return Need(repeats, enough, bool((endless & short).any()))
