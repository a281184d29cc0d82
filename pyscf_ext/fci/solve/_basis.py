"""The vectors that the Davidson iteration sees, and the operators on them."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from pyscf_ext.fci.sigma import _spin
from pyscf_ext.fci.sigma._sigma import Operator
from pyscf_ext.fci.solve._guess import Determinants
from pyscf_ext.fci.space._parity import Sector

Map = Callable[[np.ndarray], np.ndarray]


class Basis:
    """Vectors over all the determinants of the operator's space, stored as `Space` says.

    A distributed solver derives from this class: its vectors are then one rank's part.
    """

    reduce: Map | None = None
    """Sums an array over the ranks."""

    signs: Sequence[int] = (0,)
    """The parities that it keeps apart."""

    single_precision = True
    """Whether `product` is faster with `single`."""

    def __init__(self, operator: Operator) -> None:
        self.operator, self.space = operator, operator.space
        self.size = self.space.size

    def work_length(self) -> int:
        """The float64 elements that this object holds, or needs during a product."""
        return self.size

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self.make_diagonal()

    def make_diagonal(self) -> np.ndarray:
        return self.operator.diagonal()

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

    def from_determinants(self, determinants: Determinants, values: np.ndarray) -> np.ndarray:
        c = np.zeros(self.space.size)
        c[self.space.index(*determinants)] = values
        return self.pack(c)

    def parities_in(self, x: np.ndarray) -> set[int]:
        """The parities that x holds beyond rounding; 0 if they are not kept apart."""
        return {0}

    def release(self) -> None:
        """Free the work arrays."""
        self.__dict__.pop("diagonal", None)


class ParityBasis(Basis):
    """With Ms = 0: the packed part of each wanted parity, one after the other.

    A part whose norm is under `negligible` costs nothing, so a pure state takes half a product.
    """

    def __init__(self, operator: Operator, parities: Sequence[int], negligible: float) -> None:
        super().__init__(operator)
        self.signs, self.negligible = parities, negligible
        self.parts: list[tuple[Sector, slice]] = []
        self.size = 0
        for sector in (Sector(self.space, sign) for sign in parities):
            self.parts.append((sector, slice(self.size, self.size + sector.size)))
            self.size += sector.size

    def work_length(self) -> int:
        return self.size + 2 * self.space.size

    @cached_property
    def _scratch(self) -> np.ndarray:
        return np.empty((2, self.space.size))

    def make_diagonal(self) -> np.ndarray:
        packed = np.empty(self.size)
        for sector, part in self.parts:
            self.operator.diagonal(None, sector.tiles, packed[part])
        return packed

    def product(self, x: np.ndarray, single: bool = False) -> np.ndarray:
        out = np.empty(self.size)
        c, half = self._scratch
        if single and self.reduce is None:
            c, half = c.view("f4").reshape(2, -1)
        for sector, part in self.parts:
            present = len(self.parts) == 1 or self.dot(x[part], x[part]) > self.negligible**2
            if present:
                sector.unpack(x[part], c)
                half.fill(0)
                self.operator.add_off_diagonal(c, half, half=True, single=single)
                sector.pack(half, out[part], 2.0)
            self.operator.diagonal(x[part], sector.tiles, out[part], add=present)
        return out

    def apply(self, function: Map, x: np.ndarray) -> np.ndarray:
        out, c = np.empty(self.size), self._scratch[0]
        for sector, part in self.parts:
            sector.unpack(x[part], c)
            sector.pack(function(c), out[part])
        return out

    def pack(self, c: np.ndarray) -> np.ndarray:
        x = np.empty(self.size)
        for sector, part in self.parts:
            sector.pack(c, x[part])
        return x

    def unpack(self, x: np.ndarray) -> np.ndarray:
        c = np.empty(self.space.size)
        present = [p for p in self.parts if self.dot(x[p[1]], x[p[1]]) > self.negligible**2]
        (sector, part), *others = present or self.parts
        sector.unpack(x[part], c)
        for sector, part in others:
            other = np.empty(self.space.size)
            sector.unpack(x[part], other)
            c += other
        return c

    def parities_in(self, x: np.ndarray) -> set[int]:
        weights = {sector.sign: self.dot(x[part], x[part]) for sector, part in self.parts}
        return {sign for sign, weight in weights.items() if weight > 1e-12 * max(weights.values())}

    def release(self) -> None:
        super().release()
        self.__dict__.pop("_scratch", None)


class CustomBasis(Basis):
    """Multiplies by a function of (na, nb) arrays: a `contract_2e` that a subclass replaced."""

    single_precision = False

    def __init__(self, operator: Operator, contract: Map) -> None:
        super().__init__(operator)
        self.contract = contract

    def work_length(self) -> int:
        return self.size + 3 * math.prod(self.space.dense_shape)

    def product(self, x: np.ndarray, single: bool = False) -> np.ndarray:
        return self.space.from_dense(np.asarray(self.contract(self.space.to_dense(x))))
