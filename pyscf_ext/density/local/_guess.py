"""First orbitals: those of the fragments, or a projection where bonds join the fragments."""

import numpy as np
import scipy.sparse

from pyscf_ext._native import load_kernel
from pyscf_ext.density._algebra import not_positive_definite
from pyscf_ext.density.sp2._purify import purify
from pyscf_ext.sparse.product import shared_workspace
from pyscf_ext.sparse.weighted import Cutoff, Normed, combine, product

from ._matrices import group_eigenvectors, identity, selection, within_groups
from ._orbitals import Orbitals, orthonormalized
from ._rotation import LEAST_SPLITTING, LostState, NoGap, NotLocal

_eliminate = load_kernel("pyscf_ext.density.local._eliminate")

# These were tuned on water, ions, radicals and peptides, to tell molecules from pieces of one.
CLOSED_SHELL = 0.2  # hartree; closed-shell molecules have more between their own levels
WEAK_COUPLING = 0.5  # the largest first rotation of fragments that count as separate
_NEGLIGIBLE = 0.01  # elements of the projector that decide no orbital of a molecule


def _orthonormal_basis(fock: Normed, overlap: Normed | None, cutoff: Cutoff) -> Normed:
    """Rows that are orthonormal within about the cutoff, and as like the atomic ones as may be."""
    if overlap is None:
        return identity(fock)
    try:
        rows = within_groups(overlap, lambda stack: np.linalg.inv(np.linalg.cholesky(stack)))
        return orthonormalized(rows, overlap, cutoff, 2 * cutoff.far)
    except (np.linalg.LinAlgError, LostState):
        raise not_positive_definite() from None


def fragment_guess(fock: Normed, overlap: Normed | None, nocc: int) -> Orbitals | None:
    """The orbitals of each group by itself, filled from the lowest level of all groups up.

    So an ion gets its charge without being told. None unless the groups are closed shells that
    interact weakly.
    """
    sizes, cutoff = fock.matrix.row_sizes, Cutoff.uniform(3e-3)
    basis = _orthonormal_basis(fock, overlap, cutoff)
    weighted = product(cutoff, basis, fock)
    turn = group_eigenvectors(product(cutoff, weighted, basis.T))
    basis, weighted = product(cutoff, turn, basis), product(cutoff, turn, weighted)
    rows, count = fock.rows, fock.whole.shape[0]
    levels = rows.completed(weighted.matrix.row_dots(basis.matrix))
    highest = rows.ranked(levels, nocc - 1) if nocc else -np.inf
    if nocc < count and rows.ranked(levels, nocc) - highest < CLOSED_SHELL:
        return None
    filled = levels <= highest
    lower, upper = selection(sizes, filled, fock.holder), selection(sizes, ~filled, fock.holder)
    occupied, virtual = product(cutoff, lower, basis), product(cutoff, upper, basis)
    rotation = combine(
        cutoff,
        (1.0, product(cutoff, lower, weighted), virtual.T),
        levels=(levels[filled], levels[~filled], LEAST_SPLITTING),
    )
    return Orbitals(occupied, virtual, bonded=False) if rotation.size < WEAK_COUPLING else None


def _assign(projector: scipy.sparse.csr_array, order: np.ndarray) -> np.ndarray:
    """Which basis functions project on occupied orbitals (True), and which on virtual ones.

    The two halves of a cut bond are both half full, and just one may count as occupied. Gaussian
    elimination decides: a function with P_ii > 1/2 is eliminated from P, any other from 1 - P, and
    what remains is a projector again. No pivot is under 1/2, so small elements can be ignored.
    Of equally clear cases, the first in `order` is taken first.
    """
    filling = projector.diagonal()
    filled = filling > 0.5
    shared = order[np.abs(filling[order] - 0.5) < 0.48]
    part, pivots = scipy.sparse.csr_array(projector[shared][:, shared]), filling[shared]
    pattern = part.indptr.astype(np.int64), part.indices.astype(np.int64)
    # The clearest case goes first, so that each choice settles its neighbours in turn.
    _eliminate.pivots(*pattern, part.data, pivots, _NEGLIGIBLE)
    filled[shared] = pivots > 0.5
    return filled


def _filled(projector: Normed) -> np.ndarray:
    """`_assign` under MPI. A choice reaches only a few bonds far, so each rank makes those around
    its box. If two differ on functions that are coupled, every rank takes the whole matrix.
    """
    holder, rows, large = projector.holder, projector.rows, projector.matrix.filtered(_NEGLIGIBLE)
    near = holder.nearby(large)
    mine = _assign(near, rows.order())
    filled = rows.agreed(mine)
    coupled = near.indices[: near.indptr[len(rows.own(mine))]]
    if not holder.max(float((mine != filled)[coupled].any())):
        return filled
    whole = holder.gathered(large).to_scipy()
    return rows.picked(_assign(whole, np.arange(whole.shape[0])))


def projected_guess(
    fock: Normed, overlap: Normed | None, nocc: float, resolution: float
) -> Orbitals:
    """Each group's natural orbitals, projected on the two spaces of a roughly purified density.

    This needs no Lewis structure, and gives the state in which the lowest levels are filled. With a
    `resolution`, those that are this close to the Fermi level may be filled or not.
    """
    sizes, cutoff = fock.matrix.row_sizes, Cutoff.uniform(1e-4)
    basis = _orthonormal_basis(fock, overlap, cutoff)
    orthogonal = product(cutoff, product(cutoff, basis, fock), basis.T, symmetric=True).whole
    with shared_workspace():
        density = purify(orthogonal, nocc, cutoff.far, resolution=resolution)
    if density.reason:
        raise NoGap("purification finds no gap")
    purified = fock.like(fock.holder.part(density.x))
    # Natural orbitals mislead where the groups hold the weak bonds and cut the strong ones.
    for turn in group_eigenvectors(purified), identity(fock):
        projector = product(cutoff, product(cutoff, turn, purified), turn.T)
        filled = _filled(projector)
        if fock.rows.sum(float(fock.rows.own(filled).sum())) == density.rank:
            break
    else:
        raise NotLocal("the purified density is no projector")
    del density, purified, orthogonal
    basis = product(cutoff, turn, basis)
    lower, upper = selection(sizes, filled, fock.holder), selection(sizes, ~filled, fock.holder)
    spaces = product(cutoff, lower, projector), combine(cutoff, (1, upper), (-1, upper, projector))
    occupied, virtual = (
        product(cutoff, orthonormalized(rows, None, cutoff, 1e-3), basis) for rows in spaces
    )
    return Orbitals(occupied, virtual, bonded=True)
