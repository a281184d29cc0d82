"""Where the eigenvalues of a symmetric matrix lie, from a few products with a vector."""

from math import hypot
from typing import NamedTuple

import numpy as np

from pyscf_ext._entries import entries_of

from ._algebra import Matrix

LANCZOS_STEPS = 30
MARGIN = 0.02  # of the width, for an outlier that Lanczos has not yet found and for filtering


class Spectrum(NamedTuple):
    """Ritz values, rising, and the fraction of the eigenvalues that each stands for."""

    nodes: np.ndarray
    weights: np.ndarray

    def bounds(self) -> tuple[float, float]:
        """Tight bounds on the eigenvalues: all but certain, unlike Gershgorin's."""
        low, high = self.nodes[0], self.nodes[-1]
        return float(low - MARGIN * (high - low)), float(high + MARGIN * (high - low))

    def around(self, gap: tuple[float, float]) -> tuple[float, float]:
        """The nearest nodes on either side of an interval that is thought to be empty."""
        below = self.nodes[self.nodes <= gap[0]].max(initial=self.bounds()[0])
        return float(below), float(self.nodes[self.nodes >= gap[1]].min(initial=self.bounds()[1]))

    def around_filling(self, filling: float, n: int) -> tuple[float, float]:
        """Nodes on either side of the level below which `filling` of the n eigenvalues lie.

        The weight below a node lies between the sums of the weights without it and with it
        (Chebyshev-Markov-Stieltjes). Three standard deviations allow for the random start.
        """
        doubt = 3 * np.sqrt(2 * filling * (1 - filling) / n)
        sums, (low, high) = np.cumsum(self.weights), self.bounds()
        below = self.nodes[sums < filling - doubt].max(initial=low)
        above = self.nodes[sums - self.weights > filling + doubt].min(initial=high)
        return float(below), float(above)


def lanczos(matrix: Matrix, steps: int = LANCZOS_STEPS) -> Spectrum:
    """The Gauss quadrature of the density of states seen by a seeded random vector."""
    rows = entries_of(matrix)
    inner = rows.dot
    vector = rows.agreed(rows.generator(1).standard_normal(rows.held))
    vector /= inner(vector, vector) ** 0.5
    previous = np.zeros_like(vector)
    diagonal, couplings = [], [0.0]
    for _ in range(steps):
        image = matrix.matvec(vector)
        diagonal.append(inner(vector, image))
        image = image - diagonal[-1] * vector - couplings[-1] * previous
        couplings.append(inner(image, image) ** 0.5)
        if couplings[-1] <= 1e-13 * hypot(diagonal[-1], couplings[-2]):
            break
        previous, vector = vector, image / couplings[-1]
    # LAPACK's tridiagonal `stemr` can fail on the copies that Lanczos makes of a converged value.
    nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(couplings[1:-1], -1))
    return Spectrum(nodes, vectors[0] ** 2)


def gershgorin(matrix: Matrix) -> tuple[float, float]:
    """Loose but certain bounds on the eigenvalues."""
    diagonal, rows = matrix.diagonal(), entries_of(matrix)
    radii = matrix.abs_row_sums() - abs(diagonal)
    return -rows.largest(radii - diagonal), rows.largest(diagonal + radii)
