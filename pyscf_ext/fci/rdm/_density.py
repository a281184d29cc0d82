"""One- and two-particle (transition) density matrices, on the tables of the sigma kernels."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from pyscf_ext._native import load_kernel
from pyscf_ext.fci.sigma import _sigma
from pyscf_ext.fci.space import _tables
from pyscf_ext.fci.space._parity import parity_of
from pyscf_ext.fci.space._space import WHOLE, Rows, Share, Space, State, share_of

_kernels = load_kernel("pyscf_ext.fci.rdm._kernels")

PANEL_ROW_BYTES = 1536  # tuned on (12e,12o): longer rows have fewer sums over the lanes


class Densities(NamedTuple):
    """In PySCF's order: dm1[p, q] = <bra|q+ p|ket> and dm2[p, q, r, s] = <bra|p+ r+ s q|ket>."""

    dm1: tuple[np.ndarray, ...]  # alpha, beta
    dm2: tuple[np.ndarray, ...]  # alpha-alpha, alpha-beta, beta-beta; empty if not asked for


def same_spin(bra: State, ket: State, spin: int, k: int, tasks: Share = WHOLE) -> np.ndarray:
    """<bra|X+ Y|ket> for the orbitals (k = 1) or the pairs p > q (k = 2) of one spin.

    The states may be pieces, as in `Operator.add_same_spin`; pieces and shares add up.
    """
    space = ket.space
    strings = space.beta if spin else space.alpha
    size = space.norb if k == 1 else space.norb * (space.norb - 1) // 2
    if strings.n < k or not (space.size and bra.space.size):
        return np.zeros((size, size))
    width = _sigma.panel_width(space, spin, 8, PANEL_ROW_BYTES)
    left, right = (_sigma.panels(state.space, spin, width) for state in (bra, ket))
    chosen = np.arange(len(right))[share_of(len(right), tasks)]
    family, total = _tables.families(strings, k), np.zeros((size, size))
    for some in _sigma.in_calls(chosen, _sigma.same_work(right[chosen], family), space.threads):
        vectors = bra.data, left[some], ket.data, right[some]
        total += _kernels.same_spin(size, family, spin, *vectors, bra is ket, space.threads)
    return total


def opposite_spin(
    bra: Rows,
    ket: Rows,
    tasks: np.ndarray,
    parity: bool = False,
    tables: tuple[_tables.Batches, _tables.Links] | None = None,
) -> np.ndarray:
    """<bra|E^alpha_pq E^beta_rs|ket> as [p, q, r, s], from some of `batches_of(space)`.

    `parity` promises that both states have one and the same parity. Batches add up.
    """
    space = ket.space
    if not len(tasks):
        return np.zeros((space.norb,) * 4)
    batches, links = tables or (_sigma.batches_of(space), _tables.links(space.beta, None))
    sums = np.zeros((1 if bra is ket else 2, space.norb**2, links.pairs.size))
    work = len(sums) * _sigma.opposite_work(space, tasks, batches)
    for some in _sigma.in_calls(tasks, work, space.threads):
        threads = min(space.threads, len(some))
        sums += _kernels.opposite_spin(batches, links, bra, ket, parity, some, threads)
    halves, used = np.zeros((len(sums), *(space.norb,) * 4)), links.pairs >= 0
    for half, values in zip(halves, sums, strict=True):
        half.reshape(space.norb**2, -1)[links.pairs[used]] = values.T[used]
    both = halves[0] + halves[-1].transpose(1, 0, 3, 2)
    if bra is ket:
        np.einsum("rrpq->rpq", both)[:] *= 0.5
    return both + both.transpose(2, 3, 0, 1) if parity else both.transpose(2, 3, 0, 1).copy()


def from_pairs(pairs: np.ndarray, norb: int) -> np.ndarray:
    """The same-spin dm2 from `same_spin` with k = 2."""
    dm2 = np.zeros(norb**4)
    direct, exchange = _sigma.pair_elements(norb)
    dm2[direct], dm2[exchange] = pairs, -pairs
    dm2 = dm2.reshape((norb,) * 4)
    return dm2 + dm2.transpose(2, 3, 0, 1)


def _shared_parity(bra: State, ket: State) -> bool:
    sign = parity_of(*ket)
    return bool(sign) and (bra is ket or parity_of(*bra) == sign)


def assemble(
    space: Space,
    order: int,
    parity: bool,
    same: Callable[[int, int], np.ndarray],
    opposite: Callable[[], np.ndarray],
) -> Densities:
    """The matrices from the totals of `same_spin`, for (spin, k), and of `opposite_spin`."""
    dm1, dm2 = [], []
    for spin, n in enumerate(space.nelec[: 1 if parity else 2]):
        if order == 2:
            dm2.append(from_pairs(same(spin, 2), space.norb))
        if order == 2 and n > 1:
            dm1.append(dm2[-1].trace(axis1=2, axis2=3).T / (n - 1))
        else:
            dm1.append(same(spin, 1).T)
    one_particle = (dm1[0].copy(), dm1[-1].copy())
    if order == 1:
        return Densities(one_particle, ())
    mixed = opposite() if min(space.nelec) else np.zeros((space.norb,) * 4)
    return Densities(one_particle, (dm2[0], mixed, dm2[-1].copy()))


def densities(bra: State, ket: State, order: int) -> Densities:
    """The matrices of up to `order` = 1 or 2 particles. Pass one object twice for one state."""
    parity = _shared_parity(bra, ket)

    def opposite() -> np.ndarray:
        right = Rows.of(*ket)
        left = right if bra is ket else Rows.of(*bra)
        return opposite_spin(left, right, _sigma.batches_of(ket.space).share(WHOLE), parity)

    return assemble(ket.space, order, parity, partial(same_spin, bra, ket), opposite)


def unordered(dm1: np.ndarray, dm2: np.ndarray) -> np.ndarray:
    """<p+ q r+ s> from dm1 and dm2, in place: PySCF's `reorder=False`."""
    np.einsum("pqqs->qps", dm2)[:] += dm1.T
    return dm2
