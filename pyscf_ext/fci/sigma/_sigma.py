"""sigma = H c, as its diagonal, same-spin and opposite-spin parts.

The split is that of Gan et al., J. Chem. Phys. 119, 47 (2003), equations 5 and 10.
"""

from collections.abc import Sequence
from functools import lru_cache
from math import comb

import numpy as np

from pyscf_ext._native import load_kernel
from pyscf_ext.fci.sigma._integrals import Integrals
from pyscf_ext.fci.space import _tables
from pyscf_ext.fci.space._parity import add_mirror, parity_of
from pyscf_ext.fci.space._space import WHOLE, Rows, Share, Space, Tile, share_of

_opposite = load_kernel("pyscf_ext.fci.sigma._opposite")
_same = load_kernel("pyscf_ext.fci.sigma._same")
_stored = load_kernel("pyscf_ext.fci.sigma._stored")
_vectors = load_kernel("pyscf_ext.fci.space._vectors")

# Tuned on (12e,12o) and (14e,14o), with 32 kB and 1 MB in the first two levels of cache.
PANEL_ROW_BYTES = 256
PANEL_BYTES = 16 << 20
TILE_BYTES = 16_000  # of the integral blocks that neighbouring links share
# Tuned on the same with AVX2 and 32 kB, which is where a stored same-spin matrix has been timed.
STORED_COLUMNS = 64
STORED_ELEMENTS = 6e6  # at most
STORED_SPECTATORS = 200  # at least; fewer do not repay building it
STORED_GAIN = 1.3  # at least, in multiplications
CALL_WORK = 1e9  # vector multiplications of a thread between returns to Python: under a second


def panel_width(space: Space, spin: int, itemsize: int, row_bytes: int | None = None) -> int:
    """Spectator strings in a panel: whole register tiles, and some panels for every thread."""
    tile = 2 * _opposite.vector_bytes
    strings, spectators = space.longest[spin], space.longest[1 - spin]
    wanted = min(row_bytes or PANEL_ROW_BYTES, PANEL_BYTES // max(1, strings))
    per_thread = -(-spectators * itemsize // (space.threads * tile))
    return max(1, min(wanted // tile, per_thread)) * tile // itemsize


@lru_cache(maxsize=64)
def panels(space: Space, spin: int, width: int) -> np.ndarray:
    """Rows (offset, stride, irrep, strings, width, spectators before), by the spectators' irrep."""
    rows, before = [], 0
    for spectator in range(len(space.shapes)):
        irrep = spectator ^ space.wfnsym
        offset, *shape = space.layout[spectator if spin else irrep].tolist()
        for first in range(0, shape[1 - spin], width):
            start = offset + first * (shape[1] if spin else 1)
            count = min(width, shape[1 - spin] - first)
            rows.append((start, shape[1], irrep, shape[spin], count, before + first))
        before += shape[1 - spin]
    return np.array(rows, np.int64).reshape(-1, 6)


@lru_cache(maxsize=8)
def pair_elements(norb: int) -> tuple[np.ndarray, np.ndarray]:
    """Flat indices of (pr|qs) and (ps|qr), for the pairs p > q (rows) and r > s (columns)."""
    r, s = np.tril_indices(norb, -1)
    p, q = r[:, None], s[:, None]
    return ((p * norb + r) * norb + q) * norb + s, ((p * norb + s) * norb + q) * norb + r


@lru_cache(maxsize=8)
def _spectator_numbers(piece: Space, spin: int) -> np.ndarray:
    """Occupation numbers of the other spin's strings, in the order of the panels."""
    irreps = [g if spin else g ^ piece.wfnsym for g in range(len(piece.shapes))]
    addresses = np.concatenate([piece.block_strings(g)[1 - spin] for g in irreps])
    return (piece.alpha if spin else piece.beta).numbers(addresses)


@lru_cache(maxsize=8)
def _symmetric_pairs(orbsym: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    """The pairs p >= q within one irrep: their flat indices, and their numbers (norb, norb)."""
    p, q = np.nonzero(np.tril(np.equal.outer(orbsym, orbsym)))
    number = np.full((len(orbsym),) * 2, -1, np.int32)
    number[p, q] = number[q, p] = np.arange(p.size)
    return p * len(orbsym) + q, number


def batches_of(space: Space, single: bool = False) -> _tables.Batches:
    """The units of opposite-spin work. Both spins must have electrons."""
    return _tables.batches(space.alpha, _opposite.vector_bytes // (4 if single else 8))


@lru_cache(maxsize=8)
def links_of(space: Space) -> _tables.Links:
    """The beta links of sigma, in the largest tiles whose integrals fit in the cache."""
    empty = 1 - (space.nelec[0] - 1) / space.norb
    n = max(np.bincount(space.orbsym)) * empty
    blocks = TILE_BYTES / (n * (n + 1) / 2 * _opposite.vector_bytes)
    tiles = [(4, 4), (3, 4), (3, 3), (2, 3), (2, 2), (1, 2)]
    return _tables.links(space.beta, next((t for t in tiles if t[0] * t[1] <= blocks), (1, 1)))


def in_calls(tasks: np.ndarray, work: float, threads: int) -> list[np.ndarray]:
    """The tasks, which take `work` multiplications, in runs so short that Ctrl-C is answered."""
    calls = 1 + int(work * 8 / _opposite.vector_bytes / (CALL_WORK * threads))
    length = -(-len(tasks) // (calls * threads)) * threads
    return [tasks[first : first + length] for first in range(0, len(tasks), max(1, length))]


def opposite_work(space: Space, tasks: np.ndarray, batches: _tables.Batches) -> float:
    """About the multiplications of some batches. Symmetry saves some, but makes each dearer."""
    (na, nb), norb, whole = space.nelec, space.norb, space.whole
    each = na * (norb - na + 1) * nb * (norb - nb + 1) / 2 / len(whole.tiles) ** 0.5
    return whole.size * each * len(tasks) / len(batches.chunk)


def same_work(cuts: np.ndarray, families: _tables.Families) -> float:
    """About the multiplications of some panels."""
    return float(cuts[:, 3] @ cuts[:, 4]) * families.largest * families.each


def _row_elements(space: Space, spin: int) -> int:
    """The most elements in a row of the stored same-spin matrix; 0 if families are faster."""
    n, empty = space.nelec[spin], space.norb - space.nelec[spin]
    elements, whole = n * empty + comb(n, 2) * comb(empty, 2), space.whole
    worth = (
        _opposite.vector_bytes <= 32
        and whole.longest[1 - spin] >= STORED_SPECTATORS
        and comb(n, 2) * comb(empty + 2, 2) >= STORED_GAIN * elements
        and whole.dense_shape[spin] * elements <= STORED_ELEMENTS
    )
    return elements * worth


def _stored_matrix(space: Space, spin: int, matrix: np.ndarray) -> tuple[np.ndarray, ...] | None:
    """What `_same.sigma` takes as `stored`, if that is faster."""
    if not (elements := _row_elements(space, spin)):
        return None
    strings = space.beta if spin else space.alpha
    blocks = np.array([
        (irrep, members.size, first, min(STORED_COLUMNS, members.size - first))
        for irrep, members in enumerate(strings.members)
        for first in range(0, members.size, STORED_COLUMNS)
    ], np.int64)  # fmt: skip
    build = _stored.build["double" if matrix.itemsize == 8 else "float"]
    family = _tables.families(strings, 2)
    return blocks, *build(matrix, family, blocks, STORED_COLUMNS * elements, space.threads)


def one_electron_product(h: tuple[np.ndarray, ...], space: Space, c: np.ndarray) -> np.ndarray:
    """sum h_pq E_pq c for the alpha and beta matrices `h`."""
    out = np.zeros(space.size)
    for spin, strings in enumerate([space.alpha, space.beta]):
        if strings.n:
            cuts = panels(space, spin, panel_width(space, spin, 8))
            family = _tables.families(strings, 1)
            _same.sigma["double"](h[spin], family, cuts, spin, c, out, space.threads)
    return out


def work_bytes(space: Space) -> int:
    """An upper estimate of the tables, the integrals and the threads' buffers of the kernels."""
    norb, total = space.norb, 10 * 8 * space.norb**4
    for n, count in set(zip(space.nelec, space.dense_shape, strict=True)):
        total += count * (40 * n * n + 80 * n * (norb - n + 2))  # while they are being sorted
    for spin in (0, 1):
        total += 11 * space.dense_shape[spin] * _row_elements(space, spin)
    longest = max(space.longest)
    packed_rows = (norb - space.nelec[0] + 1) * longest * _opposite.vector_bytes
    panel = min(longest * PANEL_ROW_BYTES, max(PANEL_BYTES, longest * 2 * _opposite.vector_bytes))
    blocks = max(min(norb**4 // 2, 200_000), 16 * norb**2) * _opposite.vector_bytes
    return total + space.threads * (2 * max(packed_rows, panel) + blocks)


class Operator:
    """One set of integrals, applied to vectors of one space.

    Only the sum of the `add_` parts has a meaning: H without its diagonal. With `single` they work
    in float32, which errs by about 1e-7 of that sum, and take such vectors too.
    With `half`, for restricted integrals and
    c = +-c.T, the alpha and opposite-spin parts add up to an X for which X +- X.T is the result.
    """

    def __init__(self, integrals: Integrals, space: Space) -> None:
        self.integrals = integrals
        self.space = space
        self._arrays: dict[tuple, np.ndarray] = {}
        self._same_spin: dict[tuple, tuple] = {}
        self._diagonals: dict[bool, tuple[np.ndarray, ...]] = {}

    def _diagonal_terms(self, averaged: bool) -> tuple[np.ndarray, ...]:
        """The energies of all alpha and all beta strings, and the betas' field on each orbital."""
        if averaged not in self._diagonals:
            space, (aa, ab, bb) = self.space, self.integrals.eri
            exchange = np.einsum("pqqp->pq", ab) * (1 - np.eye(space.norb)) * averaged
            terms = []
            for strings, h, eri in zip(
                (space.alpha, space.beta), self.integrals.h, (aa, bb), strict=True
            ):
                numbers = strings.numbers().astype(float)
                pair = np.einsum("ppqq->pq", eri) - np.einsum("pqqp->pq", eri) + exchange / 2
                terms.append(((numbers @ pair / 2 + h.diagonal()) * numbers).sum(axis=1))
            field = (np.einsum("ppqq->pq", ab) - exchange / 2) @ numbers.T
            self._diagonals[averaged] = (*terms, field)
        return self._diagonals[averaged]

    def diagonal(
        self,
        c: np.ndarray | None = None,
        tiles: Sequence[Tile] | None = None,
        out: np.ndarray | None = None,
        factor: float = 1.0,
        add: bool = False,
        averaged: bool = False,
    ) -> np.ndarray:
        """The diagonal over some tiles (default: the space's), times `factor` and any `c`.

        With `add` it is added to `out`. `averaged` takes half the exchange between any two open
        shells, whatever their spins: such a diagonal commutes with S^2.
        """
        tiles = self.space.tiles if tiles is None else tiles
        out = np.empty(tiles[-1].place.stop if tiles else 0) if out is None else out
        alpha, beta, field = self._diagonal_terms(averaged)
        for rows, columns, triangle, place in tiles:
            if place.stop > place.start:
                _vectors.diagonal(
                    factor * alpha[rows],
                    factor * beta[columns],
                    self.space.alpha.occupied[rows],
                    factor * field.take(columns, axis=1),
                    triangle,
                    None if c is None else c[place],
                    add,
                    out[place],
                    self.space.threads,
                )
        return out

    def _same_spin_matrix(self, spin: int) -> np.ndarray:
        """Elements between orbitals (one electron) or pairs, into which h is then absorbed."""
        norb, n = self.space.norb, self.space.nelec[spin]
        matrix = self.integrals.h[spin].copy()
        if n > 1:
            eri = self.integrals.eri[2 * spin].copy()
            np.einsum("pqrr->rpq", eri)[:] += matrix / (n - 1)
            np.einsum("rrpq->rpq", eri)[:] += matrix / (n - 1)
            direct, exchange = pair_elements(norb)
            matrix = eri.take(direct) - eri.take(exchange)
        np.fill_diagonal(matrix, 0)
        return matrix

    def add_same_spin(
        self,
        spin: int,
        c: np.ndarray,
        out: np.ndarray,
        piece: Space | None = None,
        half: bool = False,
        single: bool = False,
        tasks: Share = WHOLE,
    ) -> None:
        """out += the replacements of spin 0 (alpha) or 1 (beta) alone, for a share of the panels.

        The piece may have a share of the columns for alpha, and of the rows for beta. The alpha
        part includes sum_pq E^alpha_pq [sum_r (pq|rr) n_r - sum_{r>s} (pq|rs) N_rs], whose second
        term cancels the surplus of `add_opposite_spin`. With `half`, the beta part is the transpose
        of the alpha part, and either will do.
        """
        piece = piece or self.space
        strings = piece.beta if spin else piece.alpha
        if not strings.n or not piece.size:
            return
        key = (0 if self.integrals.restricted else spin, strings.n, single)
        if key not in self._same_spin:
            self._same_spin = {k: kept for k, kept in self._same_spin.items() if k[2] == single}
            matrix = self._same_spin_matrix(spin).astype("f4" if single else "f8")
            self._same_spin[key] = matrix, _stored_matrix(self.space, spin, matrix)
        matrix, stored = self._same_spin[key]
        cuts = panels(piece, spin, panel_width(piece, spin, matrix.itemsize))
        cuts = cuts[share_of(len(cuts), tasks)]
        weighted = None
        if (spin == 0 or half) and min(piece.nelec):
            flat, number = _symmetric_pairs(piece.orbsym)
            eri = self.integrals.eri[1].reshape(piece.norb**2, -1)[flat, flat[:, None]]
            spectators = _spectator_numbers(piece, spin)
            weighted = eri, number, spectators, half, _tables.families(strings, 1)
        family = _tables.families(strings, min(2, strings.n))
        kernel = _same.sigma["float" if single else "double"]
        for some in in_calls(cuts, same_work(cuts, family), piece.threads):
            kernel(matrix, family, some, spin, c, out, piece.threads, weighted, stored)

    def add_opposite_spin(
        self,
        c: Rows,
        out: Rows,
        tasks: np.ndarray,
        half: bool = False,
        single: bool = False,
        tables: tuple[_tables.Batches, _tables.Links] | None = None,
    ) -> None:
        """out += sum_pq sum_{r>s} (pq|rs) E^alpha_pq (E^beta_rs + E^beta_sr + N_rs) c.

        `tasks` are int64 indices into `batches_of(space, single)`. N_rs is 1 if just one of the
        beta orbitals r and s is occupied and they have one irrep. With this surplus, one product
        with c_I +- c_J serves both directions of a link, which halves the multiplications.
        """
        space = self.space
        if not len(tasks) or space.nelec[1] == space.norb:
            return
        batches, links = tables or (batches_of(space, single), links_of(space))
        key = (single,)
        if key not in self._arrays:
            eri = self.integrals.eri[1].reshape(space.norb**2, -1).take(links.pairs, axis=1)
            self._arrays[key] = eri.astype("f4" if single else "f8", copy=False)
        kernel = _opposite.sigma["float" if single else "double"]
        for some in in_calls(tasks, opposite_work(space, tasks, batches), space.threads):
            threads = min(space.threads, len(some))
            kernel(self._arrays[key], batches, links, c, out, half, some, threads)

    def add_off_diagonal(
        self,
        c: np.ndarray,
        out: np.ndarray,
        half: bool = False,
        single: bool = False,
        tasks: Share = WHOLE,
    ) -> None:
        """out += (H - diagonal) c. The results of all n shares of `tasks` add up to that."""
        space = self.space
        if min(space.nelec) and space.size:
            chosen = batches_of(space, single).share(tasks)
            self.add_opposite_spin(Rows.of(space, c), Rows.of(space, out), chosen, half, single)
        for spin in (0,) if half else (0, 1):
            self.add_same_spin(spin, c, out, None, half, single, tasks)

    def product(self, c: np.ndarray) -> np.ndarray:
        """H c, at half the cost if c turns out to be +-c.T."""
        sign = parity_of(self.space, c) if self.integrals.restricted else 0
        out = self.diagonal(c, factor=0.5 if sign else 1.0)
        self.add_off_diagonal(c, out, half=bool(sign))
        if sign:
            add_mirror(self.space, out, sign)
        return out
