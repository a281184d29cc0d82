"""The index tables that drive the sigma and density kernels. They hold no integrals.

All rest on one fact: two strings are connected by a single (double) replacement exactly when they
share a parent string of one (two) electrons fewer.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pyscf_ext.fci.space._space import Share, share_of
from pyscf_ext.fci.space._strings import NIRREP, Strings, removals, strings

LOOK_AHEAD = 8  # links past the end of a table that the prefetch of tiles.h may read
MAX_LANES = 16
SEGMENT_LINKS = 24  # links of one orbital pair and sign that a chunk should hold


class Families(NamedTuple):
    """The strings that each parent gives; the members of (irrep, parent) are consecutive."""

    start: np.ndarray  # (NIRREP * nparents + 1,)
    members: np.ndarray  # (nmembers, 3): position in the irrep, orbital or pair added, sign
    largest: int


@lru_cache(maxsize=8)
def families(spin: Strings, k: int) -> Families:
    """Families of parents with k = 1 or 2 electrons fewer. Pairs p > q are in `tril` order."""
    parent, orbitals, sign = removals(spin.norb, spin.n, k)
    added = orbitals[..., 0]
    if k == 2:
        added = added + orbitals[..., 1] * (orbitals[..., 1] - 1) // 2
    nparents = int(parent.max()) + 1
    key = (spin.irrep[:, None].astype(np.int64) * nparents + parent).ravel()
    members = np.empty((*parent.shape, 3), np.int32)
    members[..., 0], members[..., 1], members[..., 2] = spin.local[:, None], added, sign
    counts = np.bincount(key, minlength=NIRREP * nparents)
    ordered = members.reshape(-1, 3)[np.argsort(key, kind="stable")]
    return Families(np.append(0, np.cumsum(counts)), ordered, int(counts.max()))


class _Parents(NamedTuple):
    """The strings of one electron fewer, each with its w children in order of their irrep."""

    child: np.ndarray  # (nparents, w) addresses
    orbital: np.ndarray
    sign: np.ndarray
    irrep: np.ndarray  # (nparents,)
    chunk: np.ndarray  # (nparents,) ascending


@lru_cache(maxsize=8)
def _parents(spin: Strings) -> _Parents:
    parent, orbitals, sign = removals(spin.norb, spin.n, 1)
    width = spin.norb - spin.n + 1
    order = np.argsort((parent * NIRREP + spin.irrep[:, None]).ravel(), kind="stable")
    child, way = np.divmod(order.reshape(-1, width), spin.n)
    orbital = orbitals[child, way, 0]
    irrep = strings(tuple(spin.orbsym.tolist()), spin.n - 1).irrep
    # Parents with equally many children in each irrep fill the vector lanes without padding.
    counts = [(spin.irrep[child] == g).sum(axis=1) for g in range(NIRREP)]
    order = np.lexsort([*counts, irrep])
    irrep = irrep[order]
    size = SEGMENT_LINKS * spin.norb**2 / width**2 * (2 if spin.orbsym.any() or width > 12 else 1)
    size = MAX_LANES * max(1, round(size / MAX_LANES))
    rank = np.arange(irrep.size) - np.searchsorted(irrep, irrep)
    chunk = np.cumsum(rank % size == 0) - 1
    return _Parents(child[order], orbital[order], sign[way][order], irrep, chunk)


@lru_cache(maxsize=4)
def replacements(spin: Strings) -> np.ndarray:
    """(nstrings, n * (norb - n), 3): p * norb + q, J and the sign of each <I|p+ q|J>, p != q."""
    if not 0 < spin.n < spin.norb:
        return np.zeros((spin.irrep.size, 0, 3), np.int32)
    parents = _parents(spin)
    width = parents.child.shape[1]
    own = np.argsort(parents.child.ravel(), kind="stable")[:, None]
    other = own - own % width + (own + np.arange(1, width)) % width
    child, orbital, sign = parents.child.ravel(), parents.orbital.ravel(), parents.sign.ravel()
    table = np.empty((*other.shape, 3), np.int32)
    table[..., 0] = orbital[own] * spin.norb + orbital[other]
    table[..., 1], table[..., 2] = child[other], sign[own] * sign[other]
    return table.reshape(spin.irrep.size, -1, 3)


class Batches(NamedTuple):
    """Alpha parents in batches, one parent to a vector lane. Padding has sign 0."""

    start: np.ndarray  # (nbatches, NIRREP + 1): the slots of the children of each irrep
    slots: np.ndarray  # (nbatches, nslots, 3, lanes): address, orbital, sign
    chunk: np.ndarray  # (nbatches,)

    def share(self, share: Share) -> np.ndarray:
        """The indices of a share of the batches."""
        return np.arange(self.chunk.size)[share_of(self.chunk.size, share)]

    def rows(self, tasks: np.ndarray) -> np.ndarray:
        """The ascending addresses of the alpha strings that these batches read and write."""
        slots = self.slots[tasks]
        return np.unique(slots[:, :, 0][slots[:, :, 2] != 0])


@lru_cache(maxsize=8)
def batches(spin: Strings, lanes: int) -> Batches:
    parents = _parents(spin)
    lane = (np.arange(parents.chunk.size) - np.searchsorted(parents.chunk, parents.chunk)) % lanes
    first = np.flatnonzero(lane == 0)
    batch = (np.cumsum(lane == 0) - 1)[:, None]
    irrep = spin.irrep[parents.child]
    counts = np.stack([(irrep == g).sum(axis=1) for g in range(NIRREP)], axis=1)
    start = np.zeros((first.size, NIRREP + 1), np.int32)
    start[:, 1:] = np.cumsum(np.maximum.reduceat(counts, first), axis=1)
    before = np.take_along_axis(np.cumsum(counts, axis=1) - counts, irrep, axis=1)
    slot = start[batch, irrep] + np.arange(irrep.shape[1]) - before
    slots = np.zeros((first.size, start.max(), 3, lanes), np.int32)
    for field, values in enumerate([parents.child, parents.orbital, parents.sign]):
        slots[batch, slot, field, lane[:, None]] = values
    # Padding names a row that its slot uses anyway, so that no other row need be at hand.
    address = slots[:, :, 0]
    np.copyto(address, address.max(axis=2, keepdims=True), where=slots[:, :, 2] == 0)
    return Batches(start, slots, parents.chunk[first].astype(np.int32))


class Links(NamedTuple):
    """The elements <I|r+ s|J> between beta strings for r >= s, in segments of equal r, s and sign.

    Segments are sorted by the chunk of the parent I - r. A chunk's strings fit in the cache.
    """

    chunk_start: np.ndarray  # (nchunks + 1,)
    segments: np.ndarray  # (nsegments, 7): r, s, irrep of I, irrep of J, negative, start, stop
    columns: np.ndarray  # (nlinks, 2): the positions of I and J in their irreps


@lru_cache(maxsize=8)
def links(spin: Strings) -> Links:
    parents = _parents(spin)
    width = parents.child.shape[1]
    flat = np.flatnonzero(parents.orbital[:, :, None] >= parents.orbital[:, None, :])
    left, parent = flat // width, flat // width**2
    right = parent * width + flat % width
    child, orbital, sign = parents.child.ravel(), parents.orbital.ravel(), parents.sign.ravel()
    i, j = child[left], child[right]
    dims = (int(parents.chunk[-1]) + 1, spin.norb, spin.norb, NIRREP, NIRREP, 2)
    fields = (
        orbital[left],
        orbital[right],
        spin.irrep[i],
        spin.irrep[j],
        sign[left] != sign[right],
    )
    key = np.ravel_multi_index((parents.chunk[parent], *fields), dims)
    order = np.argsort(key, kind="stable")
    key = key[order]
    columns = np.zeros((key.size + LOOK_AHEAD, 2), np.int32)
    columns[: key.size, 0], columns[: key.size, 1] = spin.local[i[order]], spin.local[j[order]]
    start = np.flatnonzero(np.diff(key, prepend=-1))
    chunk, *described = np.unravel_index(key[start], dims)
    segments = np.column_stack([*described, start, np.append(start[1:], key.size)])
    return Links(np.searchsorted(chunk, np.arange(dims[0] + 1)), segments, columns)
