"""The Fock matrix within the occupied and the virtual space: their gap, and the rotation."""

from dataclasses import dataclass

import numpy as np

from pyscf_ext.density._spectrum import lanczos
from pyscf_ext.sparse.weighted import Cutoff, Normed, combine

from ._matrices import INNER

# These were tuned on water, ion pairs and peptides, for the fewest iterations.
LEAST_SPLITTING = 0.05  # hartree; the preconditioner divides by no less
MAX_ITERATIONS = 150
COUPLED = 1e-3  # hartree; groups with a larger block of the Fock matrix are neighbours


class LostState(Exception):
    """The orbitals do not lead to a ground state that a gap sets apart."""


class NotLocal(LostState):
    """The density has a gap, but no local orbitals were found for it."""


class NoGap(LostState):
    """There is no such state."""


@dataclass(frozen=True)
class Levels:
    """F_oo = C F C^T and F_vv = V F V^T, which need only be rough: they steer a Newton step."""

    f_oo: Normed
    f_vv: Normed

    def edges(self, least_gap: float = -np.inf) -> tuple[float, float]:
        """The highest occupied and the lowest virtual level; infinite for an empty space.

        Lanczos's method runs until its error, at most about width (ln n / 2 steps)^2, cannot
        change whether they are `least_gap` apart.
        """
        spaces = self.f_oo.whole, self.f_vv.whole
        for steps in 25, 100, 400:
            nodes = [lanczos(f, steps).nodes if f.shape[0] else np.zeros(0) for f in spaces]
            homo, lumo = nodes[0].max(initial=-np.inf), nodes[1].min(initial=np.inf)
            doubt = sum(
                np.ptp(values) * ((3 + np.log(f.shape[0])) / (2 * steps)) ** 2
                for f, values in zip(spaces, nodes, strict=True)
                if f.shape[0]
            )
            if not least_gap < lumo - homo < least_gap + doubt:
                break
        return float(homo), float(lumo)

    def neighbour_gap(self, fock: Normed) -> float:
        """The least distance from an occupied level to a virtual one in the same or a next group.

        Unlike the gap, this does not shrink with the size of a system in an electric field.
        """
        groups = np.arange(len(fock.matrix.row_sizes))
        highest, lowest = np.full(len(groups), -np.inf), np.full(len(groups), np.inf)
        for f, extreme, result in (self.f_oo, np.maximum, highest), (self.f_vv, np.minimum, lowest):
            extreme.at(result, np.repeat(groups, f.matrix.row_sizes), f.whole.diagonal())
        near = fock.norms > COUPLED
        gaps = lowest[fock.matrix.indices[near]] - highest[fock.matrix.block_rows()[near]]
        return -fock.holder.max(-min(gaps.min(initial=np.inf), (lowest - highest).min()))

    def rotation(self, residual: Normed, goal: Cutoff, reduction: float) -> Normed:
        """K with K F_vv - F_oo K = residual, by preconditioned conjugate gradients.

        The operator is positive definite just if every virtual level is above every occupied one.
        Levels that have crossed do no harm while nothing couples them.
        Iteration stops at the tolerance `goal`, or when the error has shrunk by `reduction`.
        """
        f_oo, f_vv, fine = self.f_oo, self.f_vv, goal * INNER
        levels = f_oo.whole.diagonal(), f_vv.whole.diagonal(), LEAST_SPLITTING
        update = direction = combine(fine, (1.0, residual), levels=levels)
        enough = max(1 / INNER, reduction * update.excess)
        if update.excess <= enough:
            return update
        # At the peak of a large run, so nothing is kept for longer than it is needed.
        r, k, old, total = residual.matrix, None, 0.0, residual.holder.sum
        del residual
        for _ in range(MAX_ITERATIONS):
            new = total(r.dot(update.matrix))
            if old:
                direction = update.like(update.matrix.add(direction.matrix, 1.0, new / old))
            del update
            p = direction.matrix
            image = combine(fine * INNER, (1.0, direction, f_vv), (-1.0, f_oo, direction)).matrix
            curvature = total(p.dot(image))
            if not curvature > 0:
                raise LostState("an occupied level is not below every virtual one")
            length, old = total(r.dot(p)) / curvature, new
            r = r.add(image, 1.0, -length)
            del image
            k = p.combine([length], [p]) if k is None else k.add(p, 1.0, length)
            update = combine(fine, (1.0, direction.like(r)), levels=levels)
            if update.excess <= enough:
                del r
                return combine(fine, (1.0, update.like(k)), (1.0, update))
        raise LostState("the rotation between occupied and virtual orbitals does not converge")
