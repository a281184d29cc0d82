"""S^2 = Sz^2 + N / 2 - sum_pq E^alpha_pq E^beta_qp, and the spins that a space holds."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from pyscf_ext._native import load_kernel
from pyscf_ext.fci.sigma._integrals import Integrals
from pyscf_ext.fci.space import _tables
from pyscf_ext.fci.space._space import Rows, Space
from pyscf_ext.fci.space._strings import Strings

_vectors = load_kernel("pyscf_ext.fci.space._vectors")

CALL_SIZE = 1 << 24  # determinants between returns to Python, so that Ctrl-C is answered


def _constant(space: Space) -> float:
    return (space.nelec[0] - space.nelec[1]) ** 2 / 4 + sum(space.nelec) / 2


def eigenvalue(multiplicity: int) -> float:
    """S (S + 1) for 2 S + 1."""
    return (multiplicity**2 - 1) / 4


@lru_cache(maxsize=64)
def count_states(space: Space) -> dict[int, int]:
    """The number of states of each multiplicity that occurs."""
    more, fewer = max(space.nelec), min(space.nelec)
    raised = [(more + k, fewer - k) for k in range(min(fewer, space.norb - more) + 1)]
    sizes = [replace(space, nelec=nelec).size for nelec in raised] + [0]
    counts = {a - b + 1: sizes[k] - sizes[k + 1] for k, (a, b) in enumerate(raised)}
    return {multiplicity: count for multiplicity, count in counts.items() if count}


def as_integrals(space: Space) -> Integrals:
    """S^2 for matrix elements between determinants; sigma cannot take these integrals."""
    unit, zero = np.eye(space.norb), np.broadcast_to(0.0, (space.norb,) * 4)
    h = unit * _constant(space) / max(1, sum(space.nelec))
    return Integrals((h, h), (zero, -np.einsum("ps,qr->pqrs", unit, unit), zero))


@lru_cache(maxsize=16)
def _flips(beta: Strings, irrep: int) -> tuple[np.ndarray, np.ndarray]:
    """The replacements <I|q+ p|J> of the strings I of one irrep, sorted by p * norb + q."""
    table = _tables.replacements(beta)[beta.members[irrep]]
    q, p = np.divmod(table[..., 0].ravel(), beta.norb)
    order = np.argsort(p * beta.norb + q, kind="stable")
    table[..., 0], table[..., 1] = np.arange(len(table))[:, None], beta.local[table[..., 1]]
    start = np.searchsorted((p * beta.norb + q)[order], np.arange(beta.norb**2 + 1))
    return start, table.reshape(-1, 3)[order]


def product(piece: Space, c: np.ndarray, source: Rows | None = None) -> np.ndarray:
    """S^2 c. For a piece with a share of the rows, `source` holds their `_tables.replacements`."""
    source = source or Rows.of(piece, c)
    out = np.empty(piece.size)
    factors, moves = piece.blocks(c), _tables.replacements(piece.alpha)
    for irrep, block in piece.blocks(out).items():
        rows, columns = piece.block_strings(irrep)
        shared = np.ascontiguousarray(-piece.beta.numbers(columns).T, float)
        constants = np.full(rows.size, _constant(piece)), np.zeros(columns.size)
        occupied = piece.alpha.occupied[rows]
        x, y = factors[irrep].reshape(-1), block.reshape(-1)
        _vectors.diagonal(*constants, occupied, shared, 0, x, False, y, piece.threads)
        start, flips = _flips(piece.beta, irrep ^ piece.wfnsym)
        step = 1 + CALL_SIZE // columns.size
        for some in (slice(first, first + step) for first in range(0, rows.size, step)):
            _vectors.subtract_spin_flips(
                rows[some], moves, start, flips, *source[1:], block[some], piece.threads
            )
    return out
