"""The vectors that the Davidson iteration sees, and the operators on them."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from pyscf_ext.fci.sigma import _spin
from pyscf_ext.fci.sigma._sigma import Operator
from pyscf_ext.fci.solve._guess import Determinants
from pyscf_ext.fci.space._parity import Sector
from pyscf_ext.fci.space._space import Tile

Map = Callable[[np.ndarray], np.ndarray]

RUN = 1 << 16  # elements of a temporary that stays in the cache


def add_scaled(factor: float, x: np.ndarray, y: np.ndarray) -> None:
    """y += factor * x, without a temporary of their size."""
    for first in range(0, x.size, RUN):
        y[first : first + RUN] += factor * x[first : first + RUN]


class Basis:
    """Vectors over all the determinants of the operator's space, stored as `Space` says.

    A distributed solver derives from this class: its vectors are then one rank's part.
    """

    reduce: Map | None = None
    """Sums an array over the ranks."""

    rank = 0

    sign = 0
    """The parity of its vectors; 0 if they have none."""

    single_precision = True
    """Whether `product` is faster with `single`."""

    diagonal_type: type = np.float64

    def __init__(self, operator: Operator) -> None:
        self.operator, self.space = operator, operator.space
        self.size = self.space.size

    @property
    def tiles(self) -> Sequence[Tile]:
        return self.space.tiles

    def work_length(self, single: bool) -> int:
        """The float64 elements that a product needs, with its result."""
        return self.size

    @cached_property
    def diagonal(self) -> np.ndarray:
        """For the preconditioner. Averaged over spins, it keeps a state's spin pure."""
        return self.make_diagonal().astype(self.diagonal_type, copy=False)

    def make_diagonal(self) -> np.ndarray:
        return self.operator.diagonal(None, self.tiles, averaged=self.operator.integrals.restricted)

    def dot(self, x: np.ndarray, y: np.ndarray) -> float:
        # Short runs keep small terms from vanishing; BLAS would leave its threads spinning.
        cut = x.size - x.size % 512
        runs = np.einsum("ij,ij->i", x[:cut].reshape(-1, 512), y[:cut].reshape(-1, 512))
        local = runs.sum() + x[cut:] @ y[cut:]
        return float(local if self.reduce is None else self.reduce(np.array([local]))[0])

    def product(self, x: np.ndarray, single: bool = False) -> np.ndarray:
        """H x."""
        out = self.operator.diagonal(x)
        self.operator.add_off_diagonal(x, out, single=single)
        return out

    def spin_product(self, x: np.ndarray) -> np.ndarray:
        """S^2 x."""
        return self.apply(lambda c: _spin.product(self.space, c), x)

    def apply(self, function: Map, x: np.ndarray) -> np.ndarray:
        """A linear function of vectors over the whole space, which keeps parity, applied to x."""
        return function(x)

    def pack(self, c: np.ndarray) -> np.ndarray:
        """A new vector of this basis from one over the whole space."""
        return np.array(c)

    def unpack(self, x: np.ndarray) -> np.ndarray:
        """The vector over the whole space; it may be x itself."""
        return x

    def locate(self, determinants: Determinants) -> tuple[np.ndarray, np.ndarray]:
        """For each determinant, the i and w for which its coefficient is w * x[i]; or w = 0."""
        alpha, beta = determinants
        index, weight = np.zeros(alpha.size, np.int64), np.zeros(alpha.size)
        scale = np.where((alpha == beta) | (self.sign == 0), 1, 0.5**0.5)
        ways = [(alpha, beta, 1), (beta, alpha, self.sign)][: 1 + abs(self.sign)]
        for rows, columns, triangle, place in self.tiles:
            for a, b, sign in ways if place.stop > place.start else ():
                i = np.searchsorted(rows[:-1], a)
                j = np.searchsorted(columns[:-1], b)
                here = (rows[i] == a) & (columns[j] == b)
                if triangle:
                    here &= j < i + (triangle > 0)
                start = i * (i + triangle) // 2 if triangle else i * columns.size
                index[here], weight[here] = (place.start + start + j)[here], sign * scale[here]
        return index, weight

    def release(self) -> None:
        """Free the diagonal."""
        self.__dict__.pop("diagonal", None)


class ParityBasis(Basis):
    """With Ms = 0: the packed half of the vectors of one parity, which take half a product."""

    def __init__(self, operator: Operator, sector: Sector) -> None:
        super().__init__(operator)
        self.sector, self.sign, self.size = sector, sector.sign, sector.size

    @property
    def tiles(self) -> Sequence[Tile]:
        return self.sector.tiles

    def work_length(self, single: bool) -> int:
        return self.space.size * (1 if single else 2)

    def _unpacked(self, x: np.ndarray, dtype: type) -> tuple[np.ndarray, np.ndarray]:
        """The whole vector, and a packed one in the same memory, for when that has been used."""
        length = -(-self.space.size * np.dtype(dtype).itemsize // 8)
        memory = np.empty(max(length, self.size))
        c: np.ndarray = memory.view(dtype)[: self.space.size]
        self.sector.unpack(x, c)
        return c, memory[: self.size]

    def product(self, x: np.ndarray, single: bool = False) -> np.ndarray:
        c, out = self._unpacked(x, np.float32 if single else np.float64)
        half = np.zeros(c.size, c.dtype)
        self.operator.add_off_diagonal(c, half, half=True, single=single)
        self.sector.pack(half, out, 2.0)
        return self.operator.diagonal(x, self.tiles, out, add=True)

    def apply(self, function: Map, x: np.ndarray) -> np.ndarray:
        c, out = self._unpacked(x, np.float64)
        self.sector.pack(function(c), out)
        return out

    def pack(self, c: np.ndarray) -> np.ndarray:
        self.sector.pack(c, x := np.empty(self.size))
        return x

    def unpack(self, x: np.ndarray) -> np.ndarray:
        self.sector.unpack(x, c := np.empty(self.space.size))
        return c


class CustomBasis(Basis):
    """Multiplies by a function of (na, nb) arrays: a `contract_2e` that a subclass replaced."""

    single_precision = False

    def __init__(self, operator: Operator, contract: Map) -> None:
        super().__init__(operator)
        self.contract = contract

    def work_length(self, single: bool) -> int:
        return self.size + 3 * math.prod(self.space.dense_shape)

    def product(self, x: np.ndarray, single: bool = False) -> np.ndarray:
        return self.space.from_dense(np.asarray(self.contract(self.space.to_dense(x))))


class Window:
    """The coefficients of a few determinants, in the vectors of a basis. Reading is collective."""

    def __init__(self, basis: Basis, determinants: Determinants) -> None:
        self._basis = basis
        index, self._weight = basis.locate(determinants)
        self._here = np.flatnonzero(self._weight)
        self.index, self._place = np.unique(index[self._here], return_inverse=True)

    def coefficients(self, elements: np.ndarray) -> np.ndarray:
        """Those of the determinants, from the elements x[index] of a vector."""
        c = np.zeros(self._weight.size)
        c[self._here] = self._weight[self._here] * elements[self._place]
        return c if self._basis.reduce is None else self._basis.reduce(c)

    def elements(self, c: np.ndarray) -> np.ndarray:
        """The inverse of `coefficients`."""
        return np.bincount(self._place, (self._weight * c)[self._here], self.index.size)

    def read(self, x: np.ndarray) -> np.ndarray:
        return self.coefficients(x[self.index])

    def vector(self, c: np.ndarray) -> np.ndarray:
        """A new vector with these coefficients and no others."""
        x = np.zeros(self._basis.size)
        x[self.index] = self.elements(c)
        return x
