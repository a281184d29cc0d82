"""Local orbitals, and the step that makes them orthonormal and decouples them.

Orbitals are the rows of C (occupied) and V (virtual), in one block row per group of atoms. The
density matrix is C^T C once C S C^T = 1 and C F V^T = 0. Only occupied orbitals are rotated against
virtual ones, which keeps both local. The paper does so pair by pair. Here all pairs turn at once,

    C <- C + K V,    V <- V - K^T C,    with    F_oo K - K F_vv = F_ov,

which is Newton's method and consists of sparse products alone.
"""

from dataclasses import replace

import numpy as np

from pyscf_ext.sparse.weighted import (
    SCREEN,
    Cutoff,
    Normed,
    Summand,
    combine,
    largest_weights,
    passing_product,
    product,
)

from ._matrices import INNER, group_eigenvectors
from ._rotation import Levels, LostState

# These were tuned on water droplets and peptides, for the least time at which the charges still
# have the accuracy that was asked for; the tests of drafts and of thresholds hold them to that.
ROUGH = 2e-3  # hartree; the tolerance of F_oo and F_vv
STALE = 0.03  # they are built anew once orbitals or levels have moved by this much
MIXED = 0.05  # hartree; a group's orbitals are made canonical when they couple by more
WIDE_GAP = 0.3  # hartree, about water's; tolerances shrink in proportion to a smaller gap
PRODUCT_SHARE = 0.05  # of a charge's error, for one block of a product: many of them add up
_ROTATION_SHARE = 0.3  # and for one block of the rotation, of which few do
_STEERED = 0.3, 0.1  # conjugate gradients stop at this part of the levels' error, or at this error
_ERROR_LEFT = 0.2  # the measured error after a step, over the bound on its largest term
# These keep Newton's method where it converges, from the first guesses for the same systems.
LARGEST_ROTATION = 0.4
LARGEST_OVERLAP = 0.1  # larger overlaps are removed before a rotation instead of with it
# The least softness: for a gap of 0.003 hartree, or of 0.03 if a window takes the levels within it.
_SOFTEST, _SOFTEST_WITH_WINDOW = 0.01, 0.1


def overlap_error(rows: Normed, overlap: Normed | None, cutoff: Cutoff) -> Normed:
    """X S X^T - 1."""
    half = passing_product(cutoff * INNER, rows, overlap)
    return combine(cutoff, (1.0, half, rows.T), shift=-1.0, symmetric=True)


def orthonormalized(rows: Normed, overlap: Normed | None, cutoff: Cutoff, goal: float) -> Normed:
    """Löwdin's orthonormal form of `rows`, to `goal`: X <- X - (X S X^T - 1) X / 2, repeated."""
    for cycle in range(60):
        error = overlap_error(rows, overlap, cutoff)
        if not error.size < 1e3:
            break
        # Eigenvalues above 3 would diverge; after one step none is above 1.
        bound = 1 + max(error.rows.largest(error.whole.abs_row_sums()), 0) if cycle == 0 else 1.0
        scale = min(1.0, 2.2 / bound)
        root = scale**0.5
        rows = combine(cutoff, (root * (3 - scale) / 2, rows), (-root * scale / 2, error, rows))
        if scale == 1 and error.size**2 < goal:
            return rows
    raise LostState("the orbitals are linearly dependent")


def _projected(rows: Normed, fock: Normed, rough: Cutoff) -> tuple[Normed, Normed]:
    """X and X F X^T, with the orbitals of each group turned among themselves to nearly diagonalise
    their block. That leaves them as local as they were, and makes their levels a preconditioner.
    """
    f = product(rough, passing_product(rough, rows, fock), rows.T, symmetric=True)
    group = f.matrix.block_rows()
    own, count = group == f.matrix.indices, len(f.matrix.row_sizes)
    squares = np.bincount(group[own], f.norms[own] ** 2, count)
    orbital_group = np.repeat(np.arange(count), f.matrix.row_sizes)
    couplings = squares - np.bincount(orbital_group, f.matrix.diagonal() ** 2, count)
    if f.holder.max(couplings.max()) < MIXED**2:
        return rows, f
    turn, exact = group_eigenvectors(f), Cutoff.uniform(1e-14)
    return product(exact, turn, rows), product(exact, product(exact, turn, f), turn.T)


class Orbitals:
    """The local orbitals of one spin.

    Attributes:
        bonded: whether bonds join the groups, so that their own levels say little of the gap.
        softness: the gap in units of a wide one, and at most 1. Errors grow as its inverse.
        crossing: whether levels may come close or cross, since a window will see to them.
        own_levels: the diagonals of F_oo and F_vv when those were last built.
    """

    def __init__(self, occupied: Normed, virtual: Normed, bonded: bool) -> None:
        self.occupied, self.virtual, self.bonded = occupied, virtual, bonded
        self.softness, self.crossing = 1.0, False
        self.own_levels = np.zeros(0), np.zeros(0)
        self._levels: Levels | None = None
        self._fingerprint = np.zeros(0)  # of the Fock matrix that the levels are from
        self._turned = 0.0  # how far the orbitals have moved since

    def cutoff(self, near: float, far: float, fock: Normed) -> Cutoff:
        """Tolerances for a wide gap, adapted to these orbitals."""
        weights = self.occupied.weights, self.virtual.weights, fock.weights
        merged = largest_weights(weights, near / far)
        return Cutoff(near, far, [merged], self._screen) * self.softness

    @property
    def _screen(self) -> float:
        """Where tails fall slowly, many skipped products of one size and sign add up."""
        return SCREEN * self.softness

    def forget_levels(self) -> None:
        self._levels = None

    def drift(self, fock: Normed) -> float:
        """About how far the levels have moved since they were built, in hartree."""
        return self._turned + fock.holder.max(np.abs(fock.fingerprint - self._fingerprint).max())

    def _staleness(self, fock: Normed) -> float:
        """The relative error of a step that the present levels steer."""
        return self.drift(fock) / self.softness

    def levels(self, fock: Normed) -> Levels:
        """F_oo and F_vv, built anew if they are stale. That also sets `softness`."""
        if self._levels is not None and self._staleness(fock) <= STALE:
            return self._levels
        rough = Cutoff.uniform(ROUGH * self.softness, self._screen)
        self.occupied, f_oo = _projected(self.occupied, fock, rough)
        self.virtual, f_vv = _projected(self.virtual, fock, rough)
        self._levels = levels = Levels(f_oo, f_vv)
        self._fingerprint, self._turned = fock.fingerprint, 0.0
        gap = 0.0 if self.bonded else levels.neighbour_gap(fock)
        if gap < WIDE_GAP:
            homo, lumo = levels.edges()
            gap = lumo - homo
        self.own_levels = f_oo.whole.diagonal(), f_vv.whole.diagonal()
        softest = _SOFTEST_WITH_WINDOW if self.crossing else _SOFTEST
        before, self.softness = self.softness, float(np.clip(gap / WIDE_GAP, softest, 1))
        if self.softness < before / 4:
            self._levels = None
        return self.levels(fock)

    def _orthonormalize(self, overlap: Normed | None, cutoff: Cutoff) -> None:
        """Roughly, however large the overlaps are."""
        c = self.occupied = orthonormalized(self.occupied, overlap, cutoff, 1e-2)
        s_vo = product(cutoff, passing_product(cutoff * INNER, self.virtual, overlap), c.T)
        virtual = combine(cutoff, (1.0, self.virtual), (-1.0, s_vo, c))
        self.virtual, self._levels = orthonormalized(virtual, overlap, cutoff, 1e-2), None

    def step(self, fock: Normed, overlap: Normed | None, charges: float, far: float) -> float:
        """One Newton step for the orthonormality and the rotation together.

        Args:
            charges: the error that is allowed in an atom's charge.
            far: the norm at which the orbitals' tails are cut.

        Returns:
            An estimate of the error that is left, in units of the tolerance.
        """
        levels = self.levels(fock)
        cutoff = self.cutoff(PRODUCT_SHARE * charges, far, fock)
        goal = _ROTATION_SHARE * charges * self.softness
        c, v, inner = self.occupied, self.virtual, cutoff * INNER
        # Each matrix is freed as soon as may be: this is where a large run has its peak.
        cs = product(inner, c, overlap)
        s_oo = combine(cutoff, (1.0, cs, c.T), shift=-1.0, symmetric=True)
        vt = v.T
        s_ov = product(inner, cs, vt)
        del cs
        # Only the span of V has to be exact, so its own overlaps go with the rough levels.
        rough, s_vv = Cutoff.uniform(ROUGH * self.softness, self._screen), None
        if self._turned == 0:
            s_vv = combine(
                rough, (1.0, passing_product(rough, v, overlap), vt), shift=-1.0, symmetric=True
            )
        skew = max(s_oo.size, s_ov.size)
        distortion = max(skew, 0.0 if s_vv is None else s_vv.size)
        if not distortion < LARGEST_OVERLAP:
            self._orthonormalize(overlap, cutoff)
            return np.inf
        steering = ROUGH + self._staleness(fock) + distortion / self.softness
        cf = passing_product(inner, c, fock)
        residual = [combine(inner, (-1.0, cf, vt), (1.0, levels.f_oo, s_ov))]
        del cf, vt
        reduction = min(_STEERED[0] * steering, _STEERED[1])
        k = levels.rotation(residual.pop(), replace(cutoff, near=goal), reduction)
        damping = LARGEST_ROTATION / max(k.size, LARGEST_ROTATION)

        # V gives up what C gains, and its overlap with C. Both stay normalised to second order.
        mt = combine(cutoff, (damping, k), (1.0, s_ov)).T
        if k.size**2 + skew**2 > 3 * goal:
            squares = (damping, k, mt), (damping, s_ov, k.T), (-0.75, s_oo, s_oo)
            s_oo = combine(cutoff, (1.0, s_oo), *squares)
            del squares
        del s_ov
        self.occupied = combine(cutoff, (1.0, c), (damping, k, v), (-0.5, s_oo, c))
        del s_oo
        terms: list[Summand] = [(1.0, v), (-1.0, mt, c)]
        if s_vv is not None:
            terms.append((-0.5, combine(rough, (1.0, s_vv), (damping**2, k.T, k)), v))
        self.virtual = combine(cutoff, *terms)
        self._turned += k.size + distortion
        higher_orders = k.size * (k.size**2 + 0.1 * skew) + skew**3
        return _ERROR_LEFT * max(INNER * steering * k.excess, higher_orders / goal)
