"""The index tables that drive the sigma and density kernels. They hold no integrals.

All rest on one fact: two strings are connected by a single (double) replacement exactly when they
share a parent string of one (two) electrons fewer.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pyscf_ext.fci.space._space import Share, share_of
from pyscf_ext.fci.space._strings import NIRREP, Strings, removals, strings

LOOK_AHEAD = 24  # links past the end of a table that the kernels' prefetch may read
PAGE = 16  # orbital pairs whose integral blocks are made together
MAX_LANES = 16
SEGMENT_LINKS = 24  # links of one orbital pair and sign that a chunk should hold


class Families(NamedTuple):
    """The strings that each parent gives; the members of (irrep, parent) are consecutive."""

    start: np.ndarray  # (NIRREP * nparents + 1,)
    members: np.ndarray  # (nmembers, 3): position in the irrep, orbital or pair added, sign
    largest: int
    each: int  # families that a string belongs to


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
    return Families(np.append(0, np.cumsum(counts)), ordered, int(counts.max()), parent.shape[1])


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
    # The first parents are the highest, whose children are the last columns only.
    order = np.lexsort([-np.arange(irrep.size), *counts, irrep])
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
    """The elements <I|r+ s|J> between beta strings, for one direction of each pair r, s.

    They are sorted by the chunk of the parent I - r, since a chunk's strings fit in the cache, and
    then into segments of equal irreps and page of pairs.
    """

    chunk_start: np.ndarray  # (nchunks + 1,)
    segments: np.ndarray  # (nsegments, 7): irrep of I, of J, page, start, stop, lowest I, lowest J
    columns: np.ndarray  # (nlinks, 3): I and J in their irreps; 2 * pair in the page + negative
    pairs: np.ndarray  # (npages * PAGE,): r * norb + s, or -1 for padding; r = s comes last


def _pages(orbsym: np.ndarray, tile: tuple[int, int], diagonal: bool) -> tuple[np.ndarray, ...]:
    """`Links.pairs`, and by r * norb + s the place of a pair in them and the number of its tile."""
    norb = len(orbsym)
    rank = np.tril(orbsym[:, None] == orbsym, -1).sum(axis=1)
    r, s = np.tril_indices(norb, 0 if diagonal or norb == 1 else -1)
    kind = np.where(r == s, NIRREP, orbsym[r] ^ orbsym[s])  # each has pages of its own
    keys = np.array([rank[s] // tile[1], rank[r] // tile[0], orbsym[s], kind])
    order = np.lexsort(keys)
    flat, keys = (r * norb + s)[order], keys[:, order]
    padded = -(-np.bincount(keys[3]) // PAGE) * PAGE
    places = (np.cumsum(padded) - padded)[keys[3]] + np.arange(flat.size)
    places -= np.searchsorted(keys[3], keys[3])
    pairs, (place, number) = np.full(padded.sum(), -1), np.zeros((2, norb**2), np.int64)
    pairs[places], place[flat] = flat, places
    number[flat] = np.cumsum(np.diff(keys, prepend=-1).any(axis=0)) - 1
    return pairs, place, number


@lru_cache(maxsize=8)
def links(spin: Strings, tile: tuple[int, int] | None) -> Links:
    """For sigma, or with no `tile` for density matrices.

    Sigma has r != s, with the higher irrep in I. Its links come in tiles of so many r by so many s,
    and within a tile those that share strings are neighbours: both the integrals and the strings
    then stay in the first-level cache. Density matrices have r >= s, sorted by pair and sign.
    """
    parents, norb = _parents(spin), spin.norb
    width = parents.child.shape[1]
    above = parents.orbital[:, :, None] - parents.orbital[:, None, :]
    flat = np.flatnonzero(above > 0 if tile else above >= 0)
    left, parent = flat // width, flat // width**2
    right = parent * width + flat % width
    child, orbital, sign = parents.child.ravel(), parents.orbital.ravel(), parents.sign.ravel()
    i, j, pair = child[left], child[right], orbital[left] * norb + orbital[right]
    negative = sign[left] != sign[right]
    pairs, place, number = _pages(spin.orbsym, tile or (1, 1), tile is None)
    if tile:
        i, j = np.where(spin.irrep[i] < spin.irrep[j], (j, i), (i, j))
    dims = (int(parents.chunk[-1]) + 1, NIRREP, NIRREP, pairs.size // PAGE)
    fields = parents.chunk[parent], spin.irrep[i], spin.irrep[j], place[pair] // PAGE
    key = np.ravel_multi_index(fields, dims)
    code = place[pair] % PAGE * 2 + negative
    if tile:
        bits = np.uint64(1) << (np.arange(norb) % 64).astype(np.uint64)
        inside = np.zeros(number.max() + 1, np.uint64)
        for orbitals in np.divmod(pairs[pairs >= 0], norb):
            np.bitwise_or.at(inside, number[pairs[pairs >= 0]], bits[orbitals])
        outside = np.bitwise_or.reduce(bits[spin.occupied], axis=1)[i] & ~inside[number[pair]]
        order = np.lexsort((outside, key * inside.size + number[pair]))
    else:
        order = np.argsort(key * 2 * PAGE + code, kind="stable")
    key = key[order]
    columns = np.zeros((key.size + LOOK_AHEAD, 3), np.int32)
    for k, values in enumerate([spin.local[i], spin.local[j], code]):
        columns[: key.size, k] = values[order]
    start = np.flatnonzero(np.diff(key, prepend=-1))
    chunk, *described = np.unravel_index(key[start], dims)
    lowest = np.minimum.reduceat(columns[: key.size, :2], start) if key.size else columns[:0, :2]
    segments = np.column_stack([*described, start, np.append(start, key.size)[1:], lowest])
    return Links(np.searchsorted(chunk, np.arange(dims[0] + 1)), segments, columns, pairs)
