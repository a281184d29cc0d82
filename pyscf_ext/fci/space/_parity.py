"""Transposition symmetry: with Ms = 0, a state of spin S has c = (-1)^S c.T.

The sign is called its parity here. A packed vector holds one half of c, scaled to keep the norm.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pyscf_ext._native import load_kernel
from pyscf_ext.fci.space._space import Space, Tile

_vectors = load_kernel("pyscf_ext.fci.space._vectors")

ROUNDING = 2e-15  # a smaller asymmetry, relative to the largest element, cannot change a result
WORTHWHILE_SIZE = 2000


def _mirror_blocks(space: Space, c: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each block once, with the block that holds its transpose."""
    blocks = space.blocks(c)
    for irrep, block in blocks.items():
        if irrep <= irrep ^ space.wfnsym:
            yield block, blocks[irrep ^ space.wfnsym]


def parity_of(space: Space, c: np.ndarray) -> int:
    """+1 or -1 if c = +-c.T to rounding and a kernel would gain from it; otherwise 0."""
    if space.nelec[0] != space.nelec[1] or space.size < WORTHWHILE_SIZE:
        return 0
    sample = c[:: 1 + space.size // 4001]
    tol = ROUNDING * max(abs(sample).max(), abs(c[:WORTHWHILE_SIZE]).max())
    for sign in (1, -1):
        pairs = _mirror_blocks(space, c)
        if all(_vectors.mirrors(a, b, sign, tol, space.threads) for a, b in pairs):
            return sign
    return 0


def add_mirror(space: Space, c: np.ndarray, sign: int) -> None:
    """c += sign * c.T"""
    for a, b in _mirror_blocks(space, c):
        _vectors.add_mirror(a, b, sign, space.threads)


class Sector:
    """The packed vectors of one parity."""

    def __init__(self, space: Space, sign: int) -> None:
        self.space, self.sign = space, sign
        self._sizes = [
            rows * columns if space.wfnsym else rows * (rows + sign) // 2
            for irrep, (rows, columns) in enumerate(space.shapes)
            if rows * columns and irrep <= irrep ^ space.wfnsym
        ]
        self.size = sum(self._sizes)

    def _parts(self, c: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, slice]]:
        start = 0
        for (a, b), size in zip(_mirror_blocks(self.space, c), self._sizes, strict=True):
            yield a, b, slice(start, start + size)
            start += size

    @cached_property
    def tiles(self) -> list[Tile]:
        space = self.space
        irreps = [g for g, shape in enumerate(space.shapes) if min(shape) and g <= g ^ space.wfnsym]
        triangle, stops = 0 if space.wfnsym else self.sign, np.cumsum(self._sizes).tolist()
        return [
            Tile(*space.block_strings(irrep), triangle, slice(stop - size, stop))
            for irrep, size, stop in zip(irreps, self._sizes, stops, strict=True)
        ]

    def pack(self, c: np.ndarray, out: np.ndarray, factor: float = 1.0) -> None:
        """The part of c that has this parity, times `factor`. c may be float32."""
        for a, b, part in self._parts(c):
            _vectors.fold(a, b, self.sign, factor * 0.5**0.5, out[part], self.space.threads)

    def unpack(self, x: np.ndarray, out: np.ndarray) -> None:
        for a, b, part in self._parts(out):
            _vectors.unfold(x[part], self.sign, a, b, self.space.threads)
