"""A list of packed or plain vectors, in memory or in a scratch file, and algebra on it."""

import mmap
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
from pyscf import lib

from pyscf_ext.davidson._codec import kernels, threads_for, typed

_SLAB_BYTES = 1 << 23  # of a scratch file, resident at a time
_CALL_ELEMENTS = 1 << 29  # streamed between returns to Python, so that Ctrl-C is answered
_ONE = np.ones((1, 1))


@dataclass
class Ledger:
    """The bytes held by all the stores of one solve."""

    allowed: float  # in memory
    memory: int = 0
    disk: int = 0
    vectors: int = 0


class Store:
    """Vectors of length `n`. Those that the ledger has no room for go to a file.

    The file, in PySCF's scratch folder, has no name: the system frees it however the process ends.
    """

    def __init__(self, n: int, packed: bool, ledger: Ledger) -> None:
        self.n, self.packed, self._ledger = n, packed, ledger
        self._tiles = -(-n // kernels.TILE_LENGTH)
        self._records: list[Any] = []
        self._places: dict[int, slice] = {}
        self._file: IO[bytes] | None = None
        self._map: mmap.mmap | None = None
        self._memory = self._disk = 0

    def __len__(self) -> int:
        return len(self._records)

    def append(self, record: np.ndarray) -> None:
        """Keep a record of `_codec.pack`, or a plain vector, which is not copied."""
        ledger = self._ledger
        if record.nbytes and ledger.memory + record.nbytes > ledger.allowed:
            self._spill(record)
        else:
            self._records.append(record)
            self._memory += record.nbytes
            ledger.memory += record.nbytes
        ledger.vectors += 1

    def _spill(self, record: np.ndarray) -> None:
        try:
            self._file = self._file or tempfile.TemporaryFile(dir=lib.param.TMPDIR)  # noqa: SIM115
            self._file.write(record.data)
            self._file.flush()
        except OSError as error:
            raise OSError(
                f"The Davidson subspace exceeds max_memory and cannot be written to"
                f" {lib.param.TMPDIR}: {error}. Raise max_memory, or set PYSCF_TMPDIR."
            ) from error
        self._places[len(self)] = slice(self._disk, self._disk + record.nbytes)
        self._records.append(None)
        self._disk += record.nbytes
        self._ledger.disk += record.nbytes
        self._map = mmap.mmap(self._file.fileno(), self._disk, access=mmap.ACCESS_READ)
        for index, place in self._places.items():
            self._records[index] = memoryview(self._map)[place]

    def close(self) -> None:
        """Free every vector."""
        self._ledger.memory -= self._memory
        self._ledger.disk -= self._disk
        self._ledger.vectors -= len(self)
        self._records, self._places, self._map = [], {}, None
        self._memory = self._disk = 0
        if self._file is not None:
            file, self._file = self._file, None
            file.close()

    def _stream(
        self, kernel: Callable[..., Any], arguments: tuple[Any, ...], *more: "Store"
    ) -> Any:
        """The sum of a kernel over all tiles. Pages read from a file are given back on the way."""
        work = self.n * (len(self._records) + 2) * (1 + len(more))
        if not self._ledger.disk and work < _CALL_ELEMENTS:
            return kernel(*arguments, 0, self._tiles, threads_for(work))
        count, result = 1 + max(self._ledger.disk // _SLAB_BYTES, work // _CALL_ELEMENTS), None
        for i in range(count):
            first, last = self._tiles * i // count, self._tiles * (i + 1) // count
            part = kernel(*arguments, first, last, threads_for(work))
            result = part if result is None else result + part
            for store in (self, *more):
                if store._map is not None:
                    store._map.madvise(mmap.MADV_DONTNEED)
        return result

    def dots(self, vectors: Sequence[np.ndarray]) -> np.ndarray:
        """(vectors, stored + 1): each vector times every stored one, and then times itself."""
        return self._stream(kernels.dots, (self._records, self.packed, vectors, self.n))

    def combine(
        self, coefs: np.ndarray, out: Sequence[np.ndarray], keep: float = 0.0, first: int = 0
    ) -> None:
        """out[r] = keep out[r] + sum_j coefs[r, j] stored[first + j]."""
        records = self._records[first : first + coefs.shape[1]]
        self._stream(kernels.combine, (records, self.packed, coefs, out, keep, self.n))

    def unpack(self, index: int, out: np.ndarray | None = None) -> np.ndarray:
        """One stored vector, as a new array or in `out`."""
        out = np.empty(self.n) if out is None else out
        self.combine(_ONE, [out], first=index)
        return out

    def residuals(
        self,
        products: "Store",
        coefs: np.ndarray,
        diagonal: np.ndarray,
        energies: np.ndarray,
        poles: np.ndarray | None,
        out: Sequence[np.ndarray],
    ) -> np.ndarray:
        """The kernel `residuals`, with this store as V and `products` as U."""
        stored = (self._records, products._records, self.packed)
        arguments = (*stored, coefs, diagonal, energies, poles, out)
        return self._stream(typed(kernels.residuals, diagonal), arguments, products)
