"""Inverse square roots by matrix products: the factor Z of an overlap, with Z^T S Z = I."""

from dataclasses import dataclass
from itertools import count
from typing import TYPE_CHECKING, Generic, TypeVar

import numpy as np
from scipy.linalg import lapack

from pyscf_ext._entries import entries_of
from pyscf_ext.density._algebra import (
    DenseMatrix,
    Matrix,
    cholesky,
    not_positive_definite,
)
from pyscf_ext.density._spectrum import lanczos

if TYPE_CHECKING:
    from typing_extensions import Unpack

    from pyscf_ext.sparse import ProductOptions

M = TypeVar("M", bound=Matrix)

# These were tuned on liquid water, for the least time at a given error of the energy.
SCREEN = 0.1  # in units of the threshold
FOCUS = 3000.0  # how much tighter a block of unit norm is computed where the energy depends on it
FINISH = 0.05  # the spectral radius below which a series is summed to its end


@dataclass(frozen=True)
class Truncation(Generic[M]):
    """Products that may drop blocks under `threshold`.

    An error in most products only rotates the occupied space, which changes the energy in second
    order. In the last ones an error near the diagonal changes it in first order. These take
    `weights`, which tighten the screen there and nowhere else.
    """

    threshold: float
    weights: M | None = None

    def focused(self, near: M) -> "Truncation[M]":
        """Tighter where `near`, whose diagonal blocks are of order one, is large."""
        return Truncation(self.threshold, near.filtered(1 / FOCUS).scaled(FOCUS))

    def product(
        self, a: M, b: M, scale: float = 1.0, **options: "Unpack[ProductOptions[M]]"
    ) -> tuple[M, float, float]:
        """a b, its trace and its squared norm, for a diagonal of the order of `scale`."""
        options.setdefault("threshold", self.threshold * scale)
        options["screen"], options["weights"] = SCREEN * self.threshold * scale, self.weights
        return a.multiply_with_traces(b, **options)


def inverse_root_series(
    delta: M, norm: float, truncation: Truncation[M], radius: float = FINISH
) -> tuple[M, bool, float]:
    """(I - delta)^(-1/2) - I = delta / 2 + 3 delta^2 / 8 + ..., for Frobenius norm `norm`.

    Powers of a small matrix are cheap, since nearly all their block products are screened.
    Returns the sum, whether it is complete, and a bound on the spectral radius of delta. The sum
    is given up at the third power if that bound is above `radius`.
    """
    threshold = truncation.threshold
    # The energy feels the mean of what is left out, and the density feels its largest part.
    tolerance = threshold * min(1.0, 1e-4 * delta.shape[0] ** 0.5)
    total, power, coefficient, bound, ratio = None, delta, 0.5, norm, norm
    for order in count(2):
        complete = coefficient * norm * ratio <= tolerance
        if complete or (order > 3 and not bound <= radius):
            break
        power, _, square = truncation.product(power, delta, symmetric=True)
        coefficient *= 1 - 0.5 / order
        if total is None:
            total = delta.add(power, 0.5, coefficient)
        else:
            total = total.add(power, 1.0, coefficient)
        ratio, norm = square**0.5 / norm, square**0.5
        bound = min(bound, (norm + threshold) ** (1 / order))
    return delta.scaled(0.5) if total is None else total, complete, bound


def _block_inverse_roots(stack: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(stack)
    # NaN and not an exception, so that every rank of a distributed matrix learns of it.
    roots = np.where(values > 1e-14 * values[:, -1:].clip(min=0), values, np.nan) ** -0.5
    return (vectors * roots[:, None, :]) @ vectors.transpose(0, 2, 1)


@dataclass(frozen=True)
class InverseFactor(Generic[M]):
    """Z and its transpose, the root mean square of its singular values, and the truncation."""

    z: M
    zt: M
    size: float
    focus: Truncation[M]

    def to_orthogonal(self, fock: M, threshold: float) -> M:
        """Z^T F Z."""
        scale, truncation = fock.norm() / fock.shape[0] ** 0.5 * self.size, Truncation[M](threshold)
        half = truncation.product(fock, self.z, scale)[0]
        return truncation.product(self.zt, half, scale * self.size, symmetric=True)[0]

    def from_orthogonal(
        self, x: M, threshold: float, pattern: M | None, focused: bool, scale: float = 1.0
    ) -> M:
        """Z X Z^T, on `pattern` if there is one, for X of the order of `scale`."""
        truncation = Truncation(threshold, self.focus.weights if focused else None)
        half, scale = truncation.product(self.z, x, scale * self.size)[0], scale * self.size**2
        least = threshold * scale if pattern is None else 0.0
        return truncation.product(
            half, self.zt, scale, symmetric=True, pattern=pattern, threshold=least
        )[0]


def dense_inverse_factor(overlap: object) -> InverseFactor[DenseMatrix]:
    """Z = L^-T, from the Cholesky factor."""
    zt = DenseMatrix(lapack.dtrtri(cholesky(overlap), lower=True)[0])
    return InverseFactor(zt.T, zt, 1.0, Truncation(0.0))


def inverse_factor(overlap: M, threshold: float) -> InverseFactor[M]:
    """Z by refinement of the inverse roots of the diagonal blocks of S.

    With delta = I - c Z^T S Z, each round sets Z <- sqrt(c) Z (I - delta)^(-1/2), the root being
    a truncated series. The scale c centres the eigenvalues of delta, so it converges for any
    positive definite S.
    """
    rows = entries_of(overlap)
    z = overlap.map_diagonal(_block_inverse_roots)
    if rows.largest(-overlap.diagonal()) >= 0 or not np.isfinite(z.norm()):
        raise not_positive_definite()
    size = (overlap.trace() / overlap.shape[0]) ** -0.5
    focus = Truncation[M](threshold).focused(overlap.scaled(size**2))
    rough = Truncation[M](threshold)
    # A round multiplies a small eigenvalue by 2.4 or more: this many find any above the threshold.
    for _ in range(5 + int(np.log(1 / min(threshold, 0.01)) / np.log(2.4))):
        half = focus.product(overlap, z, 1 / size)[0]
        delta, _, square = focus.product(z.T, half, alpha=-1.0, shift=1.0, symmetric=True)
        del half
        scale, near = 1.0, square**0.5 <= FINISH or rows.largest(delta.abs_row_sums()) <= 4 * FINISH
        if not near:
            spectrum = lanczos(delta.filtered(1e-3))
            if not spectrum.nodes[-1] < 1.05:
                break
            low, high = spectrum.bounds()
            scale = 2 / (2 - low - min(high, 1.0))
            delta = delta.scaled(scale, 1 - scale)
            square = delta.dot(delta)
        series, complete, _ = inverse_root_series(delta, square**0.5, focus if near else rough)
        del delta
        z = focus.product(z, series, size, alpha=scale**0.5, beta=scale**0.5, c=z)[0]
        if complete and near:
            return InverseFactor(z, z.T, size, focus)
    raise not_positive_definite()
