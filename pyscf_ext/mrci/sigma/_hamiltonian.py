"""The Hamiltonian as matrices over orbital pairs.

With the one-electron part shared among the N - 1 partners of each electron,

    g(pq, rs) = (pr|qs) + (h_pr delta_qs + delta_pr h_qs) / (N - 1),

H is the sum over pairs of g(pq, rs) p+ q+ s r (R. J. Harrison and S. Zarrabian, Chem. Phys. Lett.
158, 393 (1989)). Singlet pairs feel V+ and triplet pairs V-, where V+- = (g(pq, rs) +- g(pq, sr))
/ 2, so two matrices over p <= q serve all spins with half the work of g itself.
"""

import mmap
import tempfile
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from pyscf import lib

from pyscf_ext.fci.space import NIRREP
from pyscf_ext.mrci.sigma._pairs import Fold, Pairs
from pyscf_ext.mrci.space._space import Space
from pyscf_ext.mrci.space._spin import SpinBasis

# For a slice of orbitals p, the integrals (pr|qs) as an array (p, r, q >= s).
Integrals = Callable[[slice], np.ndarray]

STREAMED_BYTES = 1 << 23  # of a scratch file, resident at a time


def triangle(norb: int) -> np.ndarray:
    """(norb, norb) the position of each pair in a packed lower triangle."""
    high, low = np.maximum.outer(*[np.arange(norb)] * 2), np.minimum.outer(*[np.arange(norb)] * 2)
    return high * (high + 1) // 2 + low


class _Folded:
    """The pairs p <= q (or p < q, if `strict`) of each irrep, sorted by level."""

    def __init__(self, space: Space, strict: bool) -> None:
        orbsym = np.array(space.orbsym)
        p, q = np.triu_indices(space.norb, int(strict))
        level = (p >= space.internal).astype(int) + (q >= space.internal)
        order = np.argsort(level, kind="stable")[: np.count_nonzero(level <= space.particles)]
        self.slot = np.zeros((space.norb, space.norb), np.int32)
        self.ends = np.zeros((3, NIRREP), np.int64)
        self.orbitals = []
        for g in range(NIRREP):
            own = order[orbsym[p[order]] ^ orbsym[q[order]] == g]
            self.slot[p[own], q[own]] = self.slot[q[own], p[own]] = np.arange(own.size)
            self.ends[:, g] = np.searchsorted(level[own], np.arange(3), side="right")
            self.orbitals.append((p[own], q[own]))


def integral_bytes(space: Space) -> int:
    """The size of V+ and V-."""
    return sum(8 * int((_Folded(space, strict).ends[2] ** 2).sum()) for strict in (False, True))


class Hamiltonian:
    """The Hamiltonian of a space, and of every space that `Space.limited` makes from it.

    Args:
        space: gives the orbitals, the electrons and the highest level.
        h: (norb, norb) the one-electron Hamiltonian, in the field of any frozen orbitals.
        integrals: the two-electron integrals.
        constant: the energy of the nuclei and the frozen orbitals.
        block: how many orbitals p to ask `integrals` for at once.
        streamed: keep V+ and V- in a scratch file, and read them for each batch.
    """

    def __init__(
        self,
        space: Space,
        h: np.ndarray,
        integrals: Integrals,
        constant: float = 0.0,
        block: int = 1 << 30,
        streamed: bool = False,
    ) -> None:
        self.h, self.constant, self._electrons = h, constant, sum(space.nelec)
        self.coulomb, self.exchange = np.zeros_like(h), np.zeros_like(h)
        self._pairs = (_Folded(space, False), _Folded(space, True))
        self._map: mmap.mmap | None = None
        orders = [int(n) for pairs in self._pairs for n in pairs.ends[2]]
        flat = np.split(self._storage(orders, streamed), np.cumsum(np.square(orders))[:-1])
        matrices = [part.reshape(n, n) for part, n in zip(flat, orders, strict=True)]
        self._matrices = (matrices[:NIRREP], matrices[NIRREP:])
        last = space.norb if space.particles > 1 else space.internal
        for first in range(0, last, block):
            self._fill(first, integrals(slice(first, min(first + block, last))))

    def _storage(self, orders: Sequence[int], streamed: bool) -> np.ndarray:
        size = sum(n * n for n in orders)
        if not streamed:
            return np.empty(size)
        try:
            with tempfile.TemporaryFile(dir=lib.param.TMPDIR) as file:
                # Writing now finds a full disk, which a write through the map would answer with
                # a bus error.
                for start in range(0, 8 * size, STREAMED_BYTES):
                    file.write(bytes(min(STREAMED_BYTES, 8 * size - start)))
                file.flush()
                self._map = mmap.mmap(file.fileno(), 8 * size)
        except OSError as error:
            raise OSError(
                f"The integrals ({8e-6 * size:.0f} MB) exceed max_memory and cannot be written to"
                f" {lib.param.TMPDIR}: {error}. Raise max_memory, or set PYSCF_TMPDIR."
            ) from error
        return np.frombuffer(self._map)

    def _release(self) -> None:
        if self._map is not None:
            self._map.madvise(mmap.MADV_DONTNEED)

    def _fill(self, first: int, slabs: np.ndarray) -> None:
        packed, orbitals = triangle(len(self.h)), np.arange(len(self.h))
        shared = self.h / max(self._electrons - 1, 1)
        for p, slab in enumerate(slabs, first):
            self.coulomb[p] = self.coulomb[:, p] = slab[p, np.diag(packed)]
            self.exchange[p] = self.exchange[:, p] = slab[orbitals, packed[p]]
            g = slab[:, packed[p:]]
            g[:, orbitals[: len(g) - p], orbitals[p:]] += shared[p, :, None]
            g[p] += shared[p:]
            g = np.ascontiguousarray(g.transpose(1, 0, 2)).reshape(len(g) - p, -1)  # q, (r, s)
            for sign, pairs, matrices in zip((1, -1), self._pairs, self._matrices, strict=True):
                for (r, s), matrix in zip(pairs.orbitals, matrices, strict=True):
                    rows = np.flatnonzero(r == p)
                    own = g[s[rows] - p]
                    direct, crossed = own[:, r * len(slab) + s], own[:, s * len(slab) + r]
                    matrix[rows] = (direct + sign * crossed) / 2
            self._release()

    def mean_energies(self, basis: SpinBasis) -> np.ndarray:
        """For each function, the diagonal averaged over the functions of its configuration."""
        return basis.diagonal(np.diag(self.h), self.coulomb, self.exchange)

    def orders(self, irrep: int, level: int) -> tuple[int, int]:
        """The orders of V+ and V- up to a level."""
        return int(self._pairs[0].ends[level, irrep]), int(self._pairs[1].ends[level, irrep])

    def rows(self, triplet: bool, irrep: int, level: int) -> Iterator[tuple[int, np.ndarray]]:
        """V+ or V- up to a level, as runs of rows: the first row's number, and the rows."""
        matrix, n = self._matrices[triplet][irrep], self.orders(irrep, level)[triplet]
        step = max(1, n if self._map is None else STREAMED_BYTES // (8 * len(matrix) + 1))
        for first in range(0, n, step):
            yield first, matrix[first : min(first + step, n), :n]
            self._release()

    def fold(self, pairs: Pairs, irrep: int, level: int, singlet: bool) -> Fold:
        """From pairs to the columns of V+ (if `singlet`) followed by those of V-."""
        p, q = pairs.orbitals[irrep][: pairs.ends[level, irrep]].T
        plus = self._pairs[0].slot[p, q] if singlet else np.full(p.size, -1, np.int32)
        minus = (self._pairs[1].slot[p, q] + singlet * self.orders(irrep, level)[0]) * (p != q)
        return Fold(plus, minus.astype(np.int32), np.sign(q - p).astype(np.int8))

    def unfolded(self, pairs: Pairs, irrep: int, singlet: bool, triplet: float) -> np.ndarray:
        """V+ (if `singlet`) plus `triplet` times V-, over the pairs up to level 1."""
        p, q = pairs.orbitals[irrep][: pairs.ends[1, irrep]].T
        result, sign = np.zeros((p.size, p.size)), np.sign(q - p)
        plus, minus = (folded.slot[p, q] for folded in self._pairs)
        for row in range(p.size):
            if singlet:
                result[row] = self._matrices[0][irrep][plus[row]][plus]
            if sign[row]:
                antisymmetric = self._matrices[1][irrep][minus[row]][minus]
                result[row] += triplet * sign[row] * sign * antisymmetric
            if row % 256 == 0:
                self._release()
        self._release()
        return result
