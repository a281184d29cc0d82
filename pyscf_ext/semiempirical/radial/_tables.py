"""Functions of distance as piecewise polynomials, and the pair matrices that they define."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pyscf_ext._native import load_kernel, num_threads
from pyscf_ext.geometry import Pairs

_pairsum = load_kernel("pyscf_ext.semiempirical.radial._pairsum")

TERMS = 8
_INDEX = np.dtype([("offset", "i8"), ("pieces", "i8"), ("columns", "i8"), ("density", "f8")])
_SMALL = 1000  # pairs that take about as long as waking a thread, or as a few NumPy calls
_DENSE_ELEMENTS = 2**18  # a matrix that stays in the cache, and that BLAS does not thread
_CACHED = 10000  # atoms whose data stay in the cache in any order
_COLUMN = 12.0  # bohr: more are taken column by column
_FIT_SPACING = 0.25  # bohr; fits exponentials as steep as exp(-4 r) to 1e-12
_FIT_NODES = (1 - np.cos(np.pi * (np.arange(TERMS) + 0.5) / TERMS)) / 2


class Piecewise(NamedTuple):
    """Piece k is a polynomial in r / spacing - k; the last piece holds as far as `cutoff`."""

    coefficients: np.ndarray  # (pieces, TERMS, columns), rising powers
    spacing: float
    cutoff: float

    @classmethod
    def fit(cls, function: Callable[[np.ndarray], ArrayLike], cutoff: float) -> "Piecewise":
        """Interpolate a smooth `function`, from (n,) to (columns, n), at Chebyshev nodes."""
        pieces = int(cutoff / _FIT_SPACING) + 1
        r = (np.arange(pieces)[:, None] + _FIT_NODES) * _FIT_SPACING
        values = np.asarray(function(r.ravel())).T.reshape(pieces, TERMS, -1)
        coefficients = np.linalg.solve(np.vander(_FIT_NODES, increasing=True)[None], values)
        return cls(coefficients, _FIT_SPACING, cutoff)

    def continued(self, constant: float) -> "Piecewise":
        """`constant` plus this function, at any distance. `cutoff` must end a piece."""
        pieces = self.coefficients[: round(self.cutoff / self.spacing)]
        pieces = np.concatenate([pieces, np.zeros_like(pieces[:1])])
        pieces[:, 0] += constant
        return Piecewise(pieces, self.spacing, np.inf)


class RadialTables:
    """One `Piecewise` for each ordered pair of species, packed for the kernels."""

    def __init__(self, tables: Sequence[Sequence[Piecewise]]) -> None:
        flat = [table for row in tables for table in row]
        offsets = np.cumsum([0] + [table.coefficients.size for table in flat])
        index = [
            (offset, len(table.coefficients), table.coefficients.shape[2], 1 / table.spacing)
            for offset, table in zip(offsets, flat, strict=False)
        ]
        self.index = np.array(index, dtype=_INDEX).reshape(len(tables), -1)
        self.data = np.concatenate([table.coefficients.ravel() for table in flat])
        self.cutoffs = np.array([table.cutoff for table in flat]).reshape(len(tables), -1)


class PairMatrix:
    """The matrix M_ij = sum over images of f_ab(r) / r, without its on-site term.

    The table of species (a, b) has the columns f_ab and f_ba, or one column if M is symmetric.
    """

    def __init__(self, tables: RadialTables, species: np.ndarray, pairs: Pairs) -> None:
        self._threads = pairs_threads(pairs)
        self._sum = _pairsum.PairSum(tables, species, pairs, row_order(pairs), self._threads)
        self._dense: np.ndarray | None = None
        if len(species) ** 2 <= min(4 * len(pairs) + _SMALL, _DENSE_ELEMENTS):
            self._dense = self._sum.dense()

    def dense(self) -> np.ndarray:
        """M, (natm, natm). The caller must not change it."""
        return self._sum.dense() if self._dense is None else self._dense

    def products(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """M x and M^T y."""
        if self._dense is not None:
            return self._dense @ x, y @ self._dense
        both = self._sum.products(_columns(x, y), self._threads).sum(axis=0)
        return both[:, 0], both[:, 1]

    def derivatives(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient (natm, 3) and the virial (3, 3) of x . M y."""
        rows = self._sum.derivatives(_columns(x, y), self._threads).sum(axis=0)
        return rows[:-3], rows[-3:]

    def gradient(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The first of `derivatives`."""
        return self.derivatives(x, y)[0]


def row_order(pairs: Pairs) -> np.ndarray:
    """The rows of `pairs`, such that those in turn have mostly the same neighbours."""
    natm = len(pairs.start) - 1
    if natm < _CACHED:
        return np.arange(natm, dtype=np.int64)
    x, y, z = pairs.positions[:natm].T
    return np.lexsort((z, y // _COLUMN, x // _COLUMN)).astype(np.int64)


def pairs_threads(pairs: Pairs) -> int:
    """The threads that a loop over `pairs` is worth."""
    return num_threads() if len(pairs) > _SMALL else 1


def _columns(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    both = np.empty((len(x), 2))
    both[:, 0], both[:, 1] = x, y
    return both
