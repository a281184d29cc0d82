"""Three-particle matrices, as sums over the determinants that remain without three electrons.

<p+ q+ r+ u t s> = sum_K <K|r q p|c> <K|u t s|c>, where only orbitals that K lacks contribute. That
takes far fewer operations than the sum over the determinants of the state itself. Arrays here are
[p, s, q, t, r, u], PySCF's order. An alpha and a beta operator are taken to commute, which changes
nothing when each spin's operators come in pairs.
"""

from itertools import permutations
from math import comb

import numpy as np

from pyscf_ext._native import load_kernel, num_threads, serial_blas
from pyscf_ext.fci.space import address, occupations, removals

_kernel = load_kernel("pyscf_ext.fci.rdm._remainders")

_FLOPS_PER_CALL = 1e10  # of one thread: under a second, so that Ctrl-C is answered
_MAX_THREAD_BYTES = 1 << 30  # for all the threads' own copies of a result

Electrons = tuple[int, int]


def _ways(norb: int, n: int, k: int) -> np.ndarray:
    """For each string of n - k electrons, the ways to add k: (orbitals, new string, sign)."""
    parent, orbitals, sign = removals(norb, n, k)
    columns = np.broadcast_arrays(address(orbitals), np.arange(len(parent))[:, None], sign)
    table = np.stack(columns, axis=-1).reshape(-1, 3)[np.argsort(parent, None, kind="stable")]
    return table.astype(np.int32).reshape(comb(norb, n - k), -1, 3)


def _links(norb: int, left: int, k_bra: int, k_ket: int, upper: bool) -> tuple[np.ndarray, ...]:
    """Pairs of strings with a common remainder of `left` electrons, grouped by their orbitals."""
    a, b = _ways(norb, left + k_bra, k_bra)[:, :, None], _ways(norb, left + k_ket, k_ket)[:, None]
    group = a[..., 0] * comb(norb, k_ket) + b[..., 0]
    wanted = a[..., 0] <= b[..., 0] if upper else np.ones(group.shape, bool)
    links = np.stack(np.broadcast_arrays(a[..., 1], b[..., 1], a[..., 2] * b[..., 2]), axis=-1)
    counts = np.bincount(group[wanted], minlength=comb(norb, k_bra) * comb(norb, k_ket))
    return np.append(0, counts.cumsum()), links[wanted][np.argsort(group[wanted], kind="stable")]


def _antisymmetric(packed: np.ndarray, axis: int, norb: int, k: int) -> np.ndarray:
    """An axis of ascending k-tuples of orbitals, as k axes of orbitals."""
    index, sign = np.zeros((norb,) * k, np.intp), np.zeros((norb,) * k)
    tuples = occupations(norb, k)
    for order in permutations(range(k)):
        where = tuple(tuples[:, order].T)
        index[where] = np.arange(len(tuples))
        sign[where] = np.linalg.det(np.eye(k)[list(order)])
    result = packed.take(index, axis)
    result *= sign.reshape(sign.shape + (1,) * (packed.ndim - axis - 1))
    return result


def _block(
    c: np.ndarray,
    kets: np.ndarray | None,
    norb: int,
    nelec: Electrons,
    from_bra: Electrons,
    from_ket: Electrons,
) -> np.ndarray:
    """sum_K <K|A|c> <K|B|ket>, for A and B that remove the given (alpha, beta) electrons.

    `kets` is (alpha, beta, vectors), or None for `c`. The axes of the result are the orbitals of
    A and of B for alpha, the same for beta, and the vectors.
    """
    left = nelec[0] - from_bra[0], nelec[1] - from_bra[1]
    ranks = from_bra[0], from_ket[0], from_bra[1], from_ket[1]
    count = 1 if kets is None else kets.shape[2]
    if min(left) < 0:
        return np.zeros((norb,) * sum(ranks) + (count,))
    sizes = [comb(norb, k) for k in ranks]
    bra = np.ascontiguousarray(c)[:, :, None]
    ways = [_ways(norb, left[0] + k, k) for k in ranks[:2]]
    starts, links = _links(norb, left[1], *ranks[2:], upper=kets is None)
    shape = (sizes[2] * sizes[3], sizes[0], sizes[1], count)
    threads = max(1, min(num_threads(), _MAX_THREAD_BYTES // (8 * int(np.prod(shape)))))
    out = np.zeros((threads, *shape))
    flops = 2 * len(links) * ways[0].shape[1] * ways[1].shape[1] * count
    step = threads * max(1, int(_FLOPS_PER_CALL / flops))
    with serial_blas():
        for first in range(0, len(ways[0]), step):
            part = [table[first : first + step] for table in ways]
            _kernel.accumulate(bra, bra if kets is None else kets, *part, starts, links, out)
    packed = out.sum(axis=0).reshape(*sizes[2:], *sizes[:2], count)
    if kets is None:
        r, u = np.triu_indices(sizes[2], 1)
        packed[u, r] = packed[r, u].swapaxes(1, 2)
    result = packed.transpose(2, 3, 0, 1, 4)
    for axis in reversed(range(4)):
        if ranks[axis] > 1:
            result = _antisymmetric(result, axis, norb, ranks[axis])
    return result.reshape((norb,) * sum(ranks) + (count,))


def spin_blocks(c: np.ndarray, norb: int, nelec: Electrons) -> tuple[np.ndarray, np.ndarray]:
    """The alpha-alpha-alpha and alpha-alpha-beta matrices of the vector `c` (na, nb)."""
    aaa = _block(c, None, norb, nelec, (3, 0), (3, 0))[..., 0]
    aab = _block(c, None, norb, nelec, (2, 1), (2, 1))[..., 0]
    return aaa.transpose(0, 3, 1, 4, 2, 5), aab.transpose(0, 2, 1, 3, 4, 5)


def spin_flips(c: np.ndarray, nelec: Electrons) -> list[tuple[int, np.ndarray, Electrons]]:
    """The state and its image with the spins swapped, with weights: one if they are the same."""
    if nelec[0] == nelec[1] and any(abs(c - sign * c.T).max() < 1e-14 for sign in (1, -1)):
        return [(2, c, nelec)]
    return [(1, c, nelec), (1, np.ascontiguousarray(c.T), nelec[::-1])]


def spin_resolved(c: np.ndarray, norb: int, nelec: Electrons) -> tuple[np.ndarray, ...]:
    """The matrices of zero to three beta electrons, with the alpha orbitals first."""
    blocks = [spin_blocks(vector, norb, n) for _, vector, n in spin_flips(c, nelec)]
    (aaa, aab), (bbb, bba) = blocks[0], blocks[-1]
    return tuple(x.copy() for x in (aaa, aab, bba.transpose(4, 5, 0, 1, 2, 3), bbb))


def spin_summed(c: np.ndarray, norb: int, nelec: Electrons) -> np.ndarray:
    """The sum over the spins of the three electrons."""
    total = np.zeros((norb,) * 6)
    for weight, vector, n in spin_flips(c, nelec):
        aaa, aab = spin_blocks(vector, norb, n)
        aab = np.multiply(aab, weight, order="C")
        total += weight * aaa
        total += aab
        total += aab.transpose(0, 1, 4, 5, 2, 3)
        total += aab.transpose(4, 5, 0, 1, 2, 3)
    return total


def with_replaced_hole(
    c: np.ndarray, holes: np.ndarray, spin: int, norb: int, nelec: Electrons
) -> np.ndarray:
    """<c|p+ q+ r+ u t|hole_s>, where p and the holes have `spin`, and the rest is summed.

    `holes` (alpha, beta, norb) stand in for the vectors s|c>. For `spin` = 1 the result has only
    the part in which the other two electrons are alpha; for 0, those in which at least one is.
    The state with its spins swapped gives the rest.
    """
    if spin:
        return _block(c, holes, norb, nelec, (2, 1), (2, 0)).transpose(4, 5, 0, 2, 1, 3)
    mixed = _block(c, holes, norb, nelec, (2, 1), (1, 1)).transpose(0, 5, 1, 2, 3, 4).copy()
    result = mixed + mixed.transpose(0, 1, 4, 5, 2, 3)
    result += _block(c, holes, norb, nelec, (3, 0), (2, 0)).transpose(0, 5, 1, 3, 2, 4)
    return result


def unordered(dm1: np.ndarray, dm2: np.ndarray, dm3: np.ndarray) -> np.ndarray:
    """<p+ s q+ t r+ u> from the three ordered matrices, in place: PySCF's `reorder=False`."""
    np.einsum("pxxtru->xptru", dm3)[:] += dm2
    np.einsum("psqxxu->xpsqu", dm3)[:] += dm2
    np.einsum("pxqtxu->xpuqt", dm3)[:] += dm2
    np.einsum("pxxyyu->xyup", dm3)[:] += dm1
    return dm3
