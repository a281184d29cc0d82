"""Transposition symmetry for vectors whose rows are divided among ranks.

The rows of one rank and the columns of another make a tile, whose mirror image the other rank has.
Each of the two packs one half of it. Of a tile that is its own image, a triangle is packed.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyscf_ext import _mpi
from pyscf_ext._native import load_kernel
from pyscf_ext.fci.mpi._sweep import kernels, typed
from pyscf_ext.fci.space._parity import ROUNDING, WORTHWHILE_SIZE, Sector
from pyscf_ext.fci.space._space import Space, Tile, share_of

_vectors = load_kernel("pyscf_ext.fci.space._vectors")

_TAG = 16  # plus the irrep of the rows of the half that is kept


class _Tile(NamedTuple):
    irrep: int
    peer: int
    kept: tuple[slice, slice]  # within the block
    given: tuple[slice, slice] | None  # the half that the peer keeps; None for a triangle
    packed: slice


class DividedSector(Sector):
    """`Sector` for a share of the rows. Its methods are collective."""

    def __init__(self, piece: Space, sign: int, comm: _mpi.Comm) -> None:
        self.space, self.sign, self.comm, self.size = piece, sign, comm, 0
        self._tiles = []
        for irrep, (rows, length) in enumerate(piece.shapes):
            for peer in range(comm.size):
                span, every = share_of(length, (peer, comm.size)), slice(0, rows)
                width = span.stop - span.start
                if not rows * width:
                    continue
                here, there = (irrep, comm.rank), (irrep ^ piece.wfnsym, peer)
                if here == there:
                    kept, given, size = (every, span), None, rows * (rows + sign) // 2
                elif here < there:
                    cut = span.start + width // 2
                    kept, given = (every, slice(span.start, cut)), (every, slice(cut, span.stop))
                    size = rows * (width // 2)
                else:
                    kept, given = (slice(rows // 2, rows), span), (slice(0, rows // 2), span)
                    size = (rows - rows // 2) * width
                packed = slice(self.size, self.size + size)
                self._tiles.append(_Tile(irrep, peer, kept, given, packed))
                self.size += size

    def _views(self, c: np.ndarray) -> Iterator[tuple[_Tile, np.ndarray, np.ndarray | None]]:
        blocks = self.space.blocks(c)
        for tile in self._tiles:
            block = blocks[tile.irrep]
            yield tile, block[tile.kept], None if tile.given is None else block[tile.given]

    @cached_property
    def tiles(self) -> list[Tile]:
        result = []
        for irrep, _, kept, given, packed in self._tiles:
            rows, columns = self.space.block_strings(irrep)
            result.append(Tile(rows[kept[0]], columns[kept[1]], self.sign * (not given), packed))
        return result

    def pack(self, c: np.ndarray, out: np.ndarray, factor: float = 1.0) -> None:
        factor *= 0.5**0.5
        comm, threads, requests, arriving = self.comm, self.space.threads, [], []
        transpose, combine = typed(kernels.transpose, c), typed(kernels.combine, c)
        for tile, kept, given in self._views(c):
            if given is not None:
                place = out[tile.packed]
                image = place if c.dtype == out.dtype else np.empty(place.size, c.dtype)
                arriving.append((kept, image, place))
                requests += comm.irecv(image, tile.peer, _TAG + tile.irrep)
                transpose(given, 1.0, message := np.empty(given.shape[::-1], c.dtype), threads)
                requests += comm.isend(message, tile.peer, _TAG + (tile.irrep ^ self.space.wfnsym))
        for tile, kept, given in self._views(c):
            if given is None:  # a triangle needs no message
                _vectors.fold(kept, kept, self.sign, factor, out[tile.packed], threads)
        _mpi.wait(requests)
        for kept, image, place in arriving:
            combine(kept, factor, image, self.sign * factor, place, threads)

    def unpack(self, x: np.ndarray, out: np.ndarray) -> None:
        comm, threads, requests, arriving = self.comm, self.space.threads, [], []
        for tile, _, given in self._views(out):
            if given is not None:
                arriving.append((message := np.empty(given.shape[::-1], out.dtype), given))
                requests += comm.irecv(message, tile.peer, _TAG + (tile.irrep ^ self.space.wfnsym))
                sent = x[tile.packed].astype(out.dtype, copy=False)
                requests += comm.isend(sent, tile.peer, _TAG + tile.irrep)
        for tile, kept, given in self._views(out):
            if given is None:
                _vectors.unfold(x[tile.packed], self.sign, kept, kept, threads)
            else:
                np.multiply(x[tile.packed].reshape(kept.shape), 0.5**0.5, out=kept)
        _mpi.wait(requests)
        for message, given in arriving:
            typed(kernels.transpose, out)(message, self.sign * 0.5**0.5, given, threads)


def parity_of(piece: Space, c: np.ndarray, comm: _mpi.Comm) -> int:
    """+1 or -1 if c = +-c.T to rounding and a kernel would gain from it; otherwise 0."""

    def largest(x: np.ndarray) -> float:
        return comm.max(float(max(x.max(initial=0), -x.min(initial=0))))

    if piece.nelec[0] == piece.nelec[1] and piece.piece().size >= WORTHWHILE_SIZE:
        tol = ROUNDING * largest(c)
        for sign in (1, -1):
            other = DividedSector(piece, -sign, comm)
            other.pack(c, rest := np.empty(other.size))
            if largest(rest) <= tol:
                return sign
    return 0
