"""Second-order spectral projection (SP2) in an orthonormal basis.

X starts as (high - F) / (high - low). Each step takes X^2 if the trace is above nocc and
2 X - X^2 if not, which drives the occupied eigenvalues to 1 and the others to 0 (Niklasson,
Phys. Rev. B 66, 155115). Scale-and-fold (Rubensson, arXiv:1101.0265) stretches X first, so that
the band being squeezed is folded onto itself and the gap opens faster.

The last steps would each cost a full product to change X by very little. They are replaced by
one product and a series in the small matrix delta = 4 (X - X^2). With Y = X - 1/2,

    P = 1/2 + Y (I - delta)^(-1/2)
"""

from collections.abc import Iterator
from dataclasses import dataclass
from math import sqrt
from typing import Generic

from pyscf_ext.density._algebra import Matrix
from pyscf_ext.density._spectrum import MARGIN, gershgorin, lanczos

from ._factor import M, Truncation, inverse_root_series

MAX_STEPS = 200
# These were tuned on liquid water and on random spectra, for the fewest products.
NEAR = 3e-3  # the mean of x (1 - x) over the eigenvalues at which the series is tried
RADIUS = 0.2  # the largest eigenvalue of delta for which it is summed
FOLD_CLEARANCE = 0.1  # the least distance between the folded bands, in spectral widths

Interval = tuple[float, float]


@dataclass
class Projector(Generic[M]):
    """The result: `gap` is an interval free of eigenvalues; `reason` is empty on success."""

    x: M
    rank: int
    steps: int
    gap: Interval | None = None
    reason: str = ""


class Expansion:
    """The polynomials applied so far, followed on numbers.

    The eigenvalues of X in [0, empty] are taken to be unoccupied, and those in [1 - hole, 1]
    occupied. Their order is lost, to folding or to truncation. Between them every step rises.
    """

    def __init__(self, bounds: Interval, folds: Interval, threshold: float) -> None:
        self.high, self.width = bounds[1], bounds[1] - bounds[0]
        self.folds = max(folds[0], bounds[0]), min(folds[1], bounds[1])
        self.empty = (bounds[1] - self.folds[1]) / self.width
        self.hole = (self.folds[0] - bounds[0]) / self.width
        self.threshold = threshold
        self.steps: list[tuple[bool, float]] = []

    def advance(self, lower: bool) -> tuple[float, float, float]:
        """Record a step that lowers or raises the trace; return its factors of Y^2, Y and I."""
        folded, other = (self.empty, self.hole) if lower else (self.hole, self.empty)
        a = 2 / (2 - folded)
        folded, other = max((a - 1) ** 2, 3 * self.threshold), a * other * (2 - a * other)
        self.empty, self.hole = (folded, other) if lower else (other, folded)
        self.steps.append((lower, a))
        sign = 1 if lower else -1  # X -> (1 - a + a X)^2, or the same for 1 - X
        return sign * a * a, a * (2 - a), sign * ((1 - a / 2) ** 2 - 0.5)

    def energy_of(self, x: float) -> float:
        """The energy, between the folded bands, that the steps have taken to x."""
        for lower, a in reversed(self.steps):
            x = 1 - (1 - sqrt(x)) / a if lower else x / (1 + sqrt(1 - x)) / a
        return self.high - x * self.width

    def misfolded(self) -> bool:
        """Whether a folded band has reached the Fermi level, so that its order matters."""
        return max(self.empty, self.hole) > 0.5

    def resolved(self, resolution: float) -> bool:
        """Whether the undecided levels are closer than this, or than truncation lets us see."""
        window = self.energy_of(0.1) - self.energy_of(0.9)
        return window < max(3 * self.threshold * self.width, resolution)

    def clear_of_folds(self, energy: float) -> bool:
        """Whether levels that meet at `energy` did so before any folding."""
        return min(energy - self.folds[0], self.folds[1] - energy) > 0.005 * self.width


def purify(
    fock: M,
    nocc: float,
    threshold: float,
    gap: Interval | None = None,
    focused: bool = True,
    resolution: float = 0.0,
) -> Projector[M]:
    """The projector on the lowest `nocc` eigenvectors. `gap` is a guess, and may be wrong.

    Unless `focused`, the energy has an error of first order in the threshold. With a `resolution`,
    levels that close to the Fermi level may come out on either side, and change the rank.
    """
    if nocc in (0, fock.shape[0]):
        return Projector(_uniform(fock, nocc), int(nocc), 0)
    # Screening biases the trace by up to n threshold / 10, which must not pass for an orbital.
    focused = focused or fock.shape[0] * threshold > 1
    steps = 0
    for bounds, folds in _attempts(fock, nocc, gap):
        expansion = Expansion(bounds, folds, threshold)
        result = _expand(fock, nocc, expansion, focused, resolution)
        if result is not None:
            result.steps += steps
            return result
        steps += len(expansion.steps)
    reason = f"SP2 diverged: threshold={threshold:g} drops too much. Use a smaller one."
    return Projector(_uniform(fock, nocc), int(nocc), steps, None, reason)


def _attempts(
    fock: Matrix, nocc: float, gap: Interval | None
) -> Iterator[tuple[Interval, Interval]]:
    """Bounds of the spectrum and edges of the bands to fold: first estimates, then safe ones."""
    n = fock.shape[0]
    spread = sqrt(max(fock.dot(fock) / n - (fock.trace() / n) ** 2, 0.0))
    spectrum = lanczos(fock.filtered(0.01 * spread))
    low, high = spectrum.bounds()
    if high > low:
        homo, lumo = spectrum.around_filling(nocc / n, n) if gap is None else spectrum.around(gap)
        # An eigenvalue just outside the bounds is folded to just inside the gap: leave it room.
        room = max(0.0, FOLD_CLEARANCE * (high - low) - (lumo - homo)) / 2
        yield (low, high), (homo - room, lumo + room)
    low, high = gershgorin(fock)
    margin = MARGIN * (high - low) or max(abs(high), 1.0)
    yield (low - margin, high + margin), (low - margin, high + margin)


def _uniform(like: M, nocc: float) -> M:
    """The multiple of the identity that has the trace `nocc`, with no other blocks."""
    return like.filtered(1e300).scaled(0.0, nocc / like.shape[0])


def _expand(
    fock: M, nocc: float, expansion: Expansion, focused: bool, resolution: float
) -> Projector[M] | None:
    """Run the recursion on Y = X - 1/2. None if the bounds or the folds were wrong."""
    n, truncation = fock.shape[0], Truncation[M](expansion.threshold)
    y = fock.scaled(-1 / expansion.width, expansion.high / expansion.width - 0.5)
    trace, square, near = y.trace(), y.dot(y), NEAR * n
    free = False  # from the trace: the steps then alternate, and settle in the nearest gap
    while len(expansion.steps) < MAX_STEPS:
        if not free and expansion.resolved(resolution):
            if not (resolution and expansion.clear_of_folds(expansion.energy_of(0.5))):
                break
            free = True
        error, excess = n / 4 - square, trace + n / 2 - nocc  # sum of x (1 - x); tr X - nocc
        if not error > -0.05 * n or max(expansion.empty, expansion.hole) > 0.999:
            return None
        if error < near and (free or abs(excess) < 1.5 * abs(error) + 0.25):
            x, trace_x, edge = _finish(y, truncation.focused(y) if focused else truncation)
            rank = round(trace_x if free else nocc)
            if x is not None and abs(trace_x - rank) < 0.25:
                if expansion.misfolded():
                    return None
                gap = expansion.energy_of(1 - edge), expansion.energy_of(edge)
                return Projector(x, rank, len(expansion.steps) + 1, gap)
            if error < -1:
                return None
            # Try again when the error has fallen tenfold, or so far that the series must converge.
            x, near = None, max(error / 10, min(error / 2, RADIUS / 8))
        a, b, c = expansion.advance(len(expansion.steps) % 2 == 0 if free else excess > 0)
        y, trace, square = truncation.product(y, y, alpha=a, beta=b, c=y, shift=c, symmetric=True)
    if not expansion.clear_of_folds(expansion.energy_of(0.5)):
        return None
    reason = (
        f"No gap above orbital {nocc:g}: SP2 could not separate the levels in"
        f" {len(expansion.steps)} steps. Set an electronic temperature; a metal also needs the"
        " dense solver."
    )
    return Projector(y.scaled(1.0, 0.5), int(nocc), len(expansion.steps), None, reason)


def _finish(y: M, truncation: Truncation[M]) -> tuple[M | None, float, float]:
    """The projector nearest X, its trace, and how far from 0 or 1 an eigenvalue of X can be.

    There is no projector while an eigenvalue is too far for the series.
    """
    delta, _, square = truncation.product(y, y, 4.0, alpha=-4.0, shift=1.0, symmetric=True)
    series, complete, bound = inverse_root_series(delta, sqrt(square), truncation, RADIUS)
    del delta
    if not complete:
        return None, 0.0, 0.5
    x, trace, _ = truncation.product(series, y, beta=1.0, c=y, shift=0.5, symmetric=True)
    return x, trace, (1 - sqrt(1 - min(bound + 4 * truncation.threshold, 1.0))) / 2
