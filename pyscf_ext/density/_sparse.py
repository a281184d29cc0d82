"""What SP2 and local orbitals share: their checks, the zero of energy and fractional occupations.

Either gives a projector P that commutes with F. If levels come near the Fermi level, or have
crossed it, a few eigenvectors V are found, and with n = 1 for those inside P and 0 for the others

    D = P + V (f - n) V^T.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import ceil, floor, log
from typing import Generic, TypeVar, cast

import numpy as np
from scipy.special import entr, expit

from pyscf_ext import _checks
from pyscf_ext._entries import entries_of

from ._algebra import Matrix, as_array, check_shapes
from ._dense import occupations
from ._interface import Density, DensitySolver, M, Orbitals, UserMatrix
from ._window import Demand, NoWindow, Spaces, Window, find_window

NARROW_GAP = 0.03  # hartree; tuned on ionised peptides: below it, a mixer needs the window
# A draft's window then has this many levels below and above the Fermi level, within this range.
_SLOSHING, _SLOSHING_RANGE = (45, 20), 0.1
# At zero temperature a draft is smeared by this, in hartree. It shares a degenerate level, and no
# more: a mixer needs the same answers from drafts as from final results.
DRAFT_KT = 1e-7
_SETTLED = 1e-3, 4e-3  # hartree: the residual of a level that is not refilled; final, draft
_RESIDUAL = 0.05  # hartree; measured on crambin: a residual r costs r / this of a changed electron
_FAR_FROM_ZERO = 4.0  # in spreads of the levels; DFTB and NDDO are within two

Own = TypeVar("Own", bound=Matrix)


@dataclass(frozen=True)
class Problem(Generic[Own]):
    """The checked arguments of `solve`, in the solver's own kind of matrix.

    Attributes:
        export: turns such a matrix into the caller's kind.
        kt: the temperature at which levels are filled; 0 if there has to be a gap.
    """

    fock: Own
    overlap: Own | None
    pattern: Own | None
    export: Callable[[Own], UserMatrix]
    nocc: float
    threshold: float
    accuracy: float | None = None
    kt: float = 0.0

    @property
    def tolerance(self) -> float:
        """The error allowed in an occupation."""
        return max(self.threshold, 0.1 * (self.accuracy or 0.0), 1e-12)

    @property
    def reach(self) -> float:
        """How far from the Fermi level an occupation is not yet whole."""
        return -self.kt * log(min(self.tolerance, 1e-3))


@dataclass(frozen=True)
class Projection(Generic[Own]):
    """A density with whole occupations, and what is needed to search its two spaces.

    Attributes:
        gap: the levels of the lower space are below gap[0], and the others above gap[1]; None if
            that is not known, and need not be.
    """

    density: Density[Own]
    spaces: Spaces | None
    gap: tuple[float, float] | None


class SparseSolver(DensitySolver, Generic[Own]):
    """A solver that never has all orbitals. `kt` is the electronic temperature in hartree."""

    def __init__(self, kt: float = 0.0) -> None:
        self.kt = kt
        self._zero = 0.0  # the energy that was taken off the levels in the last call
        self._frontier: np.ndarray | None = None  # the orbitals that it refilled

    @abstractmethod
    def _problem(
        self,
        fock: UserMatrix,
        nocc: float,
        overlap: UserMatrix | None,
        threshold: float,
        pattern: UserMatrix | None,
    ) -> Problem[Own]:
        """Convert and check matrices whose shapes agree."""

    @abstractmethod
    def _project(self, problem: Problem[Own]) -> Projection[Own]:
        """The projector. Unless `problem.kt` is 0, it may have any rank, and miss lower levels."""

    def solve(
        self,
        fock: M,
        nocc: float,
        overlap: UserMatrix | None = None,
        threshold: float = 1e-6,
        pattern: UserMatrix | None = None,
        accuracy: float | None = None,
    ) -> Density[M]:
        kt = _checks.positive(self.kt, "kt", allow_zero=True)
        threshold = _checks.positive(threshold, "threshold", allow_zero=True)
        is_matrix = hasattr(fock, "multiply_with_traces")
        given: UserMatrix = cast(Matrix, fock) if is_matrix else as_array(fock, "fock")
        check_shapes(given, nocc, overlap)
        if nocc != int(nocc) and not kt:
            raise ValueError(
                f"nocc={nocc} is not whole. Fractions need a temperature, or the dense solver."
            )
        problem = self._problem(given, nocc, overlap, threshold, pattern)
        if accuracy is not None:
            accuracy = _checks.positive(accuracy, "accuracy")
            kt = kt or DRAFT_KT
        self._zero, shifted = _near_zero(problem.fock, problem.overlap)
        problem = replace(problem, fock=shifted, accuracy=accuracy, kt=kt)
        density = _raised(self._filled(problem, self._project(problem)), self._zero, nocc)
        weighted, export = density.energy_weighted, problem.export
        exported = cast(Density[UserMatrix], density)
        exported.dm, exported.energy_weighted = export(density.dm), lambda: export(weighted())
        return cast(Density[M], exported)

    def _filled(self, problem: Problem[Own], projection: Projection[Own]) -> Density[Own]:
        density, spaces, gap = projection.density, projection.spaces, projection.gap
        start, self._frontier = self._frontier, None
        if spaces is None:
            return density
        nocc, kt = problem.nocc, problem.kt
        if gap is not None and np.isfinite(gap).all():
            density.fermi = sum(gap) / 2
        least = max(2 * problem.reach, NARROW_GAP if problem.accuracy else 0.0)
        if kt and (spaces.rank != nocc or (gap is not None and gap[1] - gap[0] < least)):
            counts = ceil(spaces.rank - nocc), ceil(nocc - spaces.rank)
            try:
                window = find_window(spaces, counts, partial(_thermal, problem), start)
            except NoWindow as error:
                return replace(density, converged=False, reason=f"{error} Use the dense solver.")
            density = _refilled(density, problem, window, spaces.rank)
            density.draft |= kt != self.kt or (problem.accuracy or 0.0) > problem.threshold
            if (found := density.window) is not None:
                low, high, _ = _thermal(problem, found.energies, found.first)
                near = (low <= found.energies) & (found.energies <= high)
                self._frontier = found.coefficients[:, near]
        density.search = partial(_frontier, spaces, nocc, self.kt, density.fermi, self._frontier)
        return density


def _near_zero(fock: Own, overlap: Own | None) -> tuple[float, Own]:
    """z and F - z S. Truncation is in proportion to F, so levels far from zero would blur."""
    levels = fock.diagonal() / (1.0 if overlap is None else overlap.diagonal().clip(1e-300))
    rows = entries_of(fock)
    zero = rows.ranked(levels, fock.shape[0] // 2)
    if not _FAR_FROM_ZERO * rows.largest(np.abs(levels - zero)) / 2 < abs(zero) < 1e100:
        return 0.0, fock
    shifted = fock.scaled(1.0, -zero) if overlap is None else fock.add(overlap, 1.0, -zero)
    return (zero, shifted) if _FAR_FROM_ZERO * shifted.norm() < fock.norm() else (0.0, fock)


def _raised(density: Density[Own], zero: float, nocc: float) -> Density[Own]:
    """The density of F + zero S, from that of F."""
    if not zero:
        return density
    dm, weighted, search = density.dm, density.energy_weighted, density.search

    def moved(orbitals: Orbitals) -> Orbitals:
        return replace(orbitals, energies=orbitals.energies + zero)

    levels = density.homo, density.lumo, density.fermi
    homo, lumo, fermi = (None if level is None else level + zero for level in levels)
    return replace(
        density,
        energy=density.energy + zero * nocc,
        energy_weighted=lambda: weighted().add(dm, 1.0, zero),
        homo=homo,
        lumo=lumo,
        fermi=fermi,
        window=density.window and moved(density.window),
        search=None if search is None else lambda *wanted: moved(search(*wanted)),
    )


def _thermal(problem: Problem[Own], levels: np.ndarray, first: int) -> Demand:
    """The levels whose occupations are not those of their space, each as exact as it matters."""
    fermi = occupations(levels, np.clip(problem.nocc - first, 0, len(levels)), problem.kt)[1]
    settled = _SETTLED[problem.accuracy is not None]

    def tolerance(energies: np.ndarray, lower: bool) -> np.ndarray:
        change = expit((energies - fermi) / problem.kt * (1 if lower else -1))
        return np.minimum(_RESIDUAL * problem.tolerance / change.clip(1e-100), settled)

    low, high = fermi - problem.reach, fermi + problem.reach
    if problem.accuracy is not None:
        bounded, last = np.concatenate([[-np.inf], levels, [np.inf]]), ceil(problem.nocc) - first
        ends = bounded.take([last + 1 - _SLOSHING[0], last + _SLOSHING[1]], mode="clip")
        ends = ends.clip(fermi - _SLOSHING_RANGE, fermi + _SLOSHING_RANGE)
        low, high = min(low, ends[0]), max(high, ends[1])
    return Demand(low, high, tolerance)


def _refilled(
    density: Density[Own], problem: Problem[Own], window: Window, rank: int
) -> Density[Own]:
    """`density`, a projector of this rank, with the Fermi distribution inside `window`."""
    vectors, fock, lower, energies, turn = window
    first = rank - lower
    filled, fermi = occupations(energies, problem.nocc - first, problem.kt)
    inside = np.arange(len(energies)) < lower

    def changed(matrix: Own, change: np.ndarray) -> Own:
        if problem.pattern is not None:
            return matrix.add(problem.pattern.outer(vectors @ change, vectors))
        return matrix.add(matrix.outer(vectors @ change, vectors, 0.1 * problem.tolerance))

    change = (turn * filled) @ turn.T - np.diag(1.0 * inside)
    weighted_change = (turn * (filled * energies)) @ turn.T - fock * np.outer(inside, inside)
    last, weighted = ceil(problem.nocc) - 1 - first, density.energy_weighted
    return replace(
        density,
        dm=changed(density.dm, change),
        energy=density.energy + float(np.vdot(change, fock)),
        energy_weighted=lambda: changed(weighted(), weighted_change),
        homo=float(energies[last]) if last >= 0 else None,
        lumo=next(iter(energies[floor(problem.nocc) - first :].tolist()), None),
        entropy=float((entr(filled) + entr(1 - filled)).sum()),
        fermi=fermi,
        window=Orbitals(energies, vectors @ turn, filled, first),
    )


def _frontier(
    spaces: Spaces,
    nocc: float,
    kt: float,
    fermi: float | None,
    start: np.ndarray | None,
    below: int,
    above: int,
    tolerance: float,
) -> Orbitals:
    """`Density.frontier`."""
    begin, end = max(ceil(nocc) - below, 0), min(ceil(nocc) + above, spaces.fock.shape[0])

    def demand(levels: np.ndarray, first: int) -> Demand:
        low, high = levels[np.clip([begin - first, end - 1 - first], 0, len(levels) - 1)]
        loose = max(tolerance, _SETTLED[0])
        return Demand(low, high, lambda e, _: np.where((low <= e) & (e <= high), tolerance, loose))

    try:
        window = find_window(spaces, (spaces.rank - begin, end - spaces.rank), demand, start)
    except NoWindow as error:
        raise RuntimeError(
            f"No {below} + {above} frontier orbitals to {tolerance:.0e}: {error} Ask for fewer, or"
            " use the dense solver."
        ) from None
    first, energies = spaces.rank - window.lower, window.energies
    filled = (nocc - first - np.arange(len(energies), dtype=float)).clip(0, 1)
    if kt and fermi is not None:
        filled = expit((fermi - energies) / kt)
    return Orbitals(energies, window.vectors @ window.turn, filled, first).between(begin, end)
