"""Who needs which part of a vector whose rows, the alpha strings, are divided among ranks.

Plans follow from the space alone, so every rank makes its own without communication.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from pyscf_ext.fci.mpi._sweep import Flow, Pool, Route, Served, Wanted
from pyscf_ext.fci.sigma import _sigma
from pyscf_ext.fci.space import _tables
from pyscf_ext.fci.space._space import Rows, Space, share_of

MOST_STEPS = 32  # the pool holds about four steps' rows
STEP_SIZE = 1 << 14  # of a rank's determinants; smaller steps would be all latency
BATCHES_PER_THREAD = 3  # in a step; with more, a small space has few steps and a large pool


def _steps(piece: Space, most: int) -> int:
    size = piece.piece().size // piece.rows[1]
    return 1 if piece.rows[1] == 1 else max(1, min(size // STEP_SIZE, most))


def _scattered(chunks: int) -> np.ndarray:
    """An order of the chunks that scatters neighbours.

    With transposition symmetry a batch costs in proportion to the number of its chunk, which would
    otherwise put most of the work on the last ranks' rows.
    """
    return np.argsort(np.arange(chunks) * 0.6180339887 % 1)


@lru_cache(maxsize=8)
def tables(
    piece: Space, half: bool, single: bool, density: bool = False
) -> tuple[_tables.Batches, _tables.Links]:
    """The tables of sigma or of the density matrices, with their chunks renumbered for `half`."""
    batches = _sigma.batches_of(piece, single)
    links = _tables.links(piece.beta, None) if density else _sigma.links_of(piece)
    if not half or piece.rows[1] == 1:
        return batches, links
    counts = np.diff(links.chunk_start)
    order = _scattered(counts.size)
    number = np.argsort(order).astype(np.int32)
    segments = links.segments[np.argsort(number.repeat(counts), kind="stable")]
    links = links._replace(chunk_start=np.append(0, np.cumsum(counts[order])), segments=segments)
    return batches._replace(chunk=number[batches.chunk]), links


class Schedule(NamedTuple):
    """The opposite-spin work of one rank."""

    tables: tuple[_tables.Batches, _tables.Links]
    tasks: list[np.ndarray]  # the batches of each step
    # Columns (first step, last step, user, owner, row), sorted, for the rows that this rank borrows
    # or lends.
    loans: np.ndarray


@lru_cache(maxsize=8)
def schedule(piece: Space, half: bool, single: bool, threads: int) -> Schedule:
    """Give each batch of alpha parents to the rank that owns most of its rows, in equal loads.

    `threads` must be the same on all ranks.
    """
    rank, ranks = piece.rows
    batches, links = tables(piece, half, single)
    owners, position = np.zeros(piece.dense_shape[0], np.int64), np.zeros(piece.dense_shape[0])
    for members in piece.alpha.members:
        position[members] = np.arange(members.size) / max(1, members.size)
        cuts = members.size * np.arange(ranks + 1) // ranks
        owners[members] = np.arange(ranks).repeat(np.diff(cuts))
    count = len(batches.chunk)
    addresses = batches.slots[:, :, 0].reshape(count, -1)
    used = batches.slots[:, :, 2].reshape(count, -1) != 0
    # In the order of their middle rows, batches that share a row are close together.
    order = np.argsort(np.nanmedian(np.where(used, position[addresses], np.nan), 1), kind="stable")

    cost = batches.start[:, -1] ** 2.0
    if half:  # moving its rows costs a batch about a quarter of all its links
        cost *= 0.25 + (batches.chunk + 0.5) / (batches.chunk.max() + 1)
    steps = _steps(piece, min(MOST_STEPS, count // (ranks * threads * BATCHES_PER_THREAD)))
    middle = np.cumsum(cost[order]) - cost[order] / 2
    turn = np.empty(count, np.int64)
    turn[order] = middle / cost.sum() * ranks * steps
    tasks = [order[turn[order] == rank * steps + step] for step in range(steps)]

    row = addresses[used]
    user, step = np.divmod(turn.repeat(used.sum(axis=1)), steps)
    lent = (user != owners[row]) & ((user == rank) | (owners[row] == rank))
    pairs, which = np.unique(user[lent] * owners.size + row[lent], return_inverse=True)
    first, last = np.full(pairs.size, steps), np.zeros(pairs.size, np.int64)
    np.minimum.at(first, which, step[lent])
    np.maximum.at(last, which, step[lent])
    user, row = np.divmod(pairs, owners.size)
    loans = np.array([first, last, user, owners[row], row])
    return Schedule((batches, links), tasks, loans[:, np.lexsort(loans[::-1])])


@dataclass
class RowRoute:
    """The route of a vector for a `Schedule`, and where its borrowed rows lie in the pool."""

    piece: Space
    route: Route
    places: np.ndarray  # by alpha address

    def flow(self, vector: np.ndarray) -> tuple[Flow, Rows]:
        """The vector for a sweep, and for the kernels."""
        flow, own = Flow.of(self.route, vector), self.piece.row_offsets
        # Kernels add an offset to one address. Counting the rank's own rows from the pool's
        # spares a copy of them.
        distance = (vector.ctypes.data - flow.pool.ctypes.data) // vector.itemsize
        return flow, Rows(self.piece, flow.pool, np.where(own >= 0, own + distance, self.places))


@lru_cache(maxsize=16)
def row_route(piece: Space, half: bool, single: bool, threads: int) -> RowRoute:
    """One message for the rows that two ranks share over the same steps."""
    loans = schedule(piece, half, single, threads).loans
    lengths = piece.layout[:, 2][piece.alpha.irrep]
    loans = loans[:, lengths[loans[4]] > 0]
    places, pool, wanted, served = np.zeros(lengths.size, np.int64), Pool(), [], []
    starts = np.flatnonzero(np.diff(loans[:4], prepend=-1).any(axis=0))
    groups = zip(loans[:4, starts].T.tolist(), np.split(loans[4], starts)[1:], strict=True)
    for (first, last, user, owner), rows in groups:
        sizes = lengths[rows]
        if user == piece.rows[0]:
            wanted.append(Wanted(owner, first, last, pool.take(int(sizes.sum()), first, last)))
            places[rows] = wanted[-1].place.start + np.cumsum(sizes) - sizes
        else:
            served.append(Served.of(user, first, last, piece.row_offsets[rows], sizes))
    return RowRoute(piece, Route(wanted, served, pool.size), places)


@dataclass(frozen=True)
class Columns:
    """Alpha replacements need whole columns: at each step, every rank collects a few of them."""

    piece: Space
    steps: int

    def at(self, step: int, rank: int | None = None) -> Space:
        """The columns of a rank (default: this one) at a step."""
        own, ranks = self.piece.rows
        share = (own if rank is None else rank) * self.steps + step, ranks * self.steps
        return self.piece.piece(columns=share)

    @cached_property
    def _plan(self) -> tuple[Route, list[slice]]:
        piece, ranks = self.piece, self.piece.rows[1]
        pool, places, wanted, served = Pool(), [], [], []
        for step in range(self.steps):
            mine = self.at(step)
            places.append(pool.take(mine.size, step, step))
            for peer in range(ranks):
                blocks = zip(piece.layout.tolist(), mine.layout.tolist(), strict=True)
                for (offset, rows, stride), (start, all_rows, width) in blocks:
                    span, begin = share_of(all_rows, (peer, ranks)), places[-1].start + start
                    if width and span.stop > span.start:
                        place = slice(begin + span.start * width, begin + span.stop * width)
                        wanted.append(Wanted(peer, step, step, place))
                    span = share_of(stride, (peer * self.steps + step, ranks * self.steps))
                    if rows and span.stop > span.start:
                        starts = offset + span.start + stride * np.arange(rows)
                        served.append(Served.of(peer, step, step, starts, span.stop - span.start))
        return Route(wanted, served, pool.size), places

    def flow(self, vector: np.ndarray) -> tuple[Flow, list[np.ndarray]]:
        """The vector for a sweep, and where its columns will be at each step."""
        route, places = self._plan
        flow = Flow.of(route, vector)
        return flow, [flow.pool[place] for place in places]


@lru_cache(maxsize=16)
def columns(piece: Space) -> Columns:
    """The column steps of a piece. Pieces of all irreps have equally many."""
    return Columns(piece, _steps(replace(piece, wfnsym=0), MOST_STEPS // 2))
