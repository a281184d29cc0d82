"""The orbital pairs from which an operator takes two electrons, numbered within each irrep.

A kind says how many alpha and beta electrons are taken: (1, 1), (2, 0) or (0, 2), and for
one-electron operators (1, 0) or (0, 1), whose "pairs" are single orbitals. A pair's level is the
number of its external orbitals. Lower levels come first, so a space with fewer particles uses the
leading part of the same matrices.
"""

from dataclasses import dataclass
from itertools import product

import numpy as np

from pyscf_ext.fci.space import NIRREP
from pyscf_ext.mrci.space._space import Space, Spins
from pyscf_ext.mrci.space._strings import irreps, side_by_side, subsets

OPPOSITE, ALPHAS, BETAS = (1, 1), (2, 0), (0, 2)
ALPHA, BETA = (1, 0), (0, 1)


@dataclass(frozen=True)
class Fold:
    """How the pairs of one irrep enter the columns of a dense matrix: pair p is added to column
    plus[p] (unless that is -1), and with sign[p] to column minus[p]."""

    plus: np.ndarray
    minus: np.ndarray
    sign: np.ndarray

    @classmethod
    def identity(cls, n: int) -> "Fold":
        """Each pair has a column of its own."""
        return cls(np.arange(n, dtype=np.int32), np.zeros(n, np.int32), np.zeros(n, np.int8))


def _occupied(numbers: np.ndarray, n: int) -> np.ndarray:
    return np.nonzero(numbers)[1].reshape(len(numbers), n)


class Pairs:
    """The pairs of one kind, up to the level that the space's particles allow.

    Attributes:
        irrep: for each external part (alpha, beta), the irreps of the internal parts.
        place: likewise (internal parts, 8): where the pairs with that internal part begin.
        ends: (3, 8) the pairs of each irrep up to each level.
        orbitals: for each irrep, (pairs, electrons): alpha first, and ascending within a spin.
    """

    def __init__(self, space: Space, kind: Spins) -> None:
        orbsym, split = np.array(space.orbsym[: space.internal]), space.internal
        self.irrep: dict[Spins, np.ndarray] = {}
        self.place: dict[Spins, np.ndarray] = {}
        self.ends = np.zeros((3, NIRREP), np.int64)
        found: list[list[np.ndarray]] = [[] for _ in range(NIRREP)]
        for part in sorted(product(range(kind[0] + 1), range(kind[1] + 1)), key=sum):
            if sum(part) > space.particles:
                break
            outer, rest = space.externals(part), (kind[0] - part[0], kind[1] - part[1])
            up, down = (subsets(split, n) for n in rest)
            irrep = (irreps(up, orbsym)[:, None] ^ irreps(down, orbsym)).ravel()
            counts = outer.counts[irrep[:, None] ^ np.arange(NIRREP)]
            self.irrep[part] = irrep
            self.place[part] = (self.ends[2] + np.cumsum(counts, axis=0) - counts).astype(np.int32)
            self.ends[sum(part) :] += counts.sum(axis=0)
            inside = side_by_side(_occupied(up, rest[0]), _occupied(down, rest[1]))
            alpha = split + _occupied(outer.alpha.numbers, part[0])[outer.members[0]]
            beta = split + _occupied(outer.beta.numbers, part[1])[outer.members[1]]
            for g, pairs in enumerate(found):
                t, u = np.nonzero(irrep[:, None] ^ outer.irrep == g)
                both = [inside[t, : rest[0]], alpha[u], inside[t, rest[0] :], beta[u]]
                pairs.append(np.hstack(both))
        self.orbitals = [np.vstack(pairs) for pairs in found]
