"""One- and two-particle density and transition matrices over the correlated orbitals."""

from collections.abc import Iterator

import numpy as np

from pyscf_ext._native import num_threads, serial_blas
from pyscf_ext.fci.space import NIRREP
from pyscf_ext.mrci.sigma._pairs import ALPHA, ALPHAS, BETA, BETAS, OPPOSITE, Fold, Pairs
from pyscf_ext.mrci.sigma._sweep import Batch, Sweep, sweeps
from pyscf_ext.mrci.space._space import Space, Spins


def _gathered(
    sweep: Sweep, batch: Batch, irrep: int, order: int, space: Space, ci: np.ndarray
) -> np.ndarray:
    """(columns, pairs) <K| pair |ci>, for the pairs of one irrep."""
    starts = sweep.column_starts(batch, irrep)
    d = np.empty((starts[-1], order))
    if d.size:
        fold = Fold.identity(order)
        sweep.kernel.move(batch, irrep, fold, ci, space.offsets, d, starts, False, num_threads())
    return d


def _pair_densities(
    space: Space, kind: Spins, bra: np.ndarray, ket: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each irrep, the pairs' orbitals and the matrix <bra| pair+ pair |ket>."""
    pairs = Pairs(space, kind)
    work = [(s, batch) for s in sweeps(space, kind, pairs) for batch in s.batches(1)]
    for g in np.flatnonzero(pairs.ends[2]).tolist():
        density, inner = np.zeros((pairs.ends[2, g],) * 2), pairs.ends[1, g]
        shares = np.zeros((num_threads(), inner, inner))
        for sweep, batch in work:
            order = pairs.ends[sweep.level, g]
            if sweep.dense:
                right = _gathered(sweep, batch, g, order, space, ket)
                left = right if bra is ket else _gathered(sweep, batch, g, order, space, bra)
                density[:order, :order] += left.T @ right
            elif order:
                with serial_blas():
                    sweep.kernel.density(batch, g, bra, ket, space.offsets, shares)
        for share in shares:
            density[:inner, :inner] += share
        yield pairs.orbitals[g], density


def one_particle(
    bra_space: Space, bra: np.ndarray, ket_space: Space, ket: np.ndarray
) -> np.ndarray:
    """(2, norb, norb) <bra| q+ p |ket> at [spin, p, q]. The spaces may differ in their irreps."""
    result = np.zeros((2, ket_space.norb, ket_space.norb))
    shift = bra_space.wfnsym ^ ket_space.wfnsym
    for density, kind in zip(result, (ALPHA, BETA), strict=True):
        pairs = Pairs(ket_space, kind)
        for sweep in sweeps(ket_space, kind, pairs):
            orders = pairs.ends[sweep.level]
            for batch in sweep.batches(1):
                for g in range(NIRREP):
                    h = g ^ shift
                    if not (orders[g] and orders[h]):
                        continue
                    right = left = _gathered(sweep, batch, g, orders[g], ket_space, ket)
                    if bra is not ket:
                        other = batch.shifted(shift)
                        left = _gathered(sweep, other, h, orders[h], bra_space, bra)
                    p, q = pairs.orbitals[g][: orders[g], 0], pairs.orbitals[h][: orders[h], 0]
                    density[np.ix_(p, q)] += right.T @ left
    return result


def two_particle(
    space: Space, bra: np.ndarray, ket: np.ndarray, out: np.ndarray, labels: np.ndarray
) -> None:
    """Add <bra| p+ r+ s q |ket>, summed over spins, to out[p, q, r, s].

    `labels` (norb,) gives each correlated orbital's index in `out`.
    """
    for kind in (OPPOSITE, ALPHAS, BETAS):
        for orbitals, density in _pair_densities(space, kind, bra, ket):
            q, s = labels[orbitals].T
            for p, r, row in zip(q, s, density, strict=True):
                out[p, q, r, s] += row
                out[r, s, p, q] += row
                if kind != OPPOSITE:
                    out[p, s, r, q] -= row
                    out[r, q, p, s] -= row
