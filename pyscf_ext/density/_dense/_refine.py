"""Orbitals that follow a changing Fock matrix by matrix products alone.

One diagonalisation in float32 splits the orbitals into a core, a window around the Fermi level,
and the virtual ones. A sweep then diagonalises the window exactly, and decouples the three parts
by first-order perturbation theory: the orbitals Y of core and window move by

    -V [V^T (F Y - S Y e)] / (e_virtual - e),

where V are the virtual orbitals. Only the residual in brackets needs the precision that is wanted
of Y, as in the iterative refinement of a linear solve; V and the correction stay in float32.

The denominators are those of the diagonalisation. A smooth potential shifts neighbouring occupied
and virtual orbitals alike, so they stay better than updated ones would be.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from pyscf_ext.density._interface import Orbitals

from ._blas import Operator, add_product, eigenpairs, gram, product, single
from ._fermi import DEGENERATE, occupations

_WHOLE = 1e-11  # an occupation this near to 0 or 1 is taken as such
_THERMAL = -math.log(_WHOLE)  # in kT: the distance from the Fermi level at which that begins
_MARGIN = 0.04  # hartree beyond that, which the window covers at least
_NEAREST = 100  # orbitals in it at least, but at most a sixth of all
_BELOW = 0.7  # the share of these that is occupied: occupied levels lie closer together
_WIDEST = 0.4  # of all orbitals: with a larger window, as in a hot metal, sweeps save nothing
_ILL_CONDITIONED = 1e4  # a diagonal element of the inverse overlap
_ROUNDING = 5e-7  # of orbitals in float32
_SLACK_IN_DRAFTS = 5e-6  # float32 corrects no overlaps that are better than this
_NEGLIGIBLE = 0.1  # of the threshold
LEVEL_NOISE = 3e-6  # hartree: the splitting of a degenerate level by float32, with a margin


@dataclass(frozen=True, eq=False)
class Metric:
    """The overlap S = U^T U, and U^-1 in float32."""

    overlap: Operator
    inverse: np.ndarray

    @classmethod
    def of(cls, overlap: np.ndarray) -> "Metric | None":
        """None if float32 cannot hold the factor to three digits."""
        factor, info = lapack.spotrf(single(overlap), lower=False, overwrite_a=True)
        inverse = lapack.strtri(factor, lower=False, overwrite_c=True)[0]
        if info or not np.einsum("mi,mi->m", inverse, inverse).max() < _ILL_CONDITIONED:
            return None
        return cls(Operator(overlap, sparse=True), inverse)


class Spectrum:
    """All orbitals of one spin. The constructor diagonalises `fock` in float32.

    Attributes:
        filled: the occupations of the core and the window.
        fermi: the chemical potential.
        drift: about how far the Fock matrix of the last sweep is from the first, in hartree.
    """

    def __init__(self, fock: Operator, metric: Metric | None, nocc: float, kt: float) -> None:
        self.metric, self.size, self.nocc, self.kt = metric, len(fock.matrix), nocc, kt
        flags = {"lower": False, "overwrite_b": True}
        if metric is None:
            matrix = single(fock.matrix)
        elif fock.sparse:
            matrix = blas.strmm(1.0, metric.inverse, fock @ metric.inverse, trans_a=1, **flags)
        else:
            matrix = blas.strmm(1.0, metric.inverse, single(fock.matrix), side=1, **flags)
            matrix = blas.strmm(1.0, metric.inverse, matrix, trans_a=1, **flags)
        levels, self._all = eigenpairs(matrix, overwrite=True)
        if metric is not None:
            self._all = blas.strmm(1.0, metric.inverse, self._all, **flags)
        self._first = levels.astype(float)  # the first Fock matrix's expectation values
        self._diagonal = fock.matrix.diagonal().copy()
        filled, self.fermi = occupations(self._first, nocc, kt, None, LEVEL_NOISE)
        reach, size = _MARGIN + _THERMAL * kt, min(_NEAREST, self.size // 6)
        low, high = self._first.searchsorted([self.fermi - reach, self.fermi + reach])
        self._core = max(min(int(low), int(nocc - _BELOW * size)), 0)
        active = min(max(int(high), math.ceil(nocc + (1 - _BELOW) * size)), self.size)
        self._active = self._all[:, :active]
        self.filled, self._levels = filled[:active], self._first[:active].copy()
        self.drift = 0.0
        # How far a level outside the window can move before it takes part in the filling.
        outside = np.concatenate([self._first[: self._core], self._first[active:]])
        self.room = float(np.abs(outside - self.fermi).min(initial=1.0)) - _THERMAL * kt
        self.refinable = self._core > 0 and active < self.size
        self.refinable &= active - self._core < _WIDEST * self.size
        self._slack = _ROUNDING  # about how far the orbitals are from orthonormal

    @property
    def double(self) -> bool:
        """Whether the last sweep was in float64."""
        return self._active.dtype == np.float64

    @property
    def gap(self) -> float:
        """Between the highest occupied level and the next one, in hartree."""
        last = math.ceil(self.nocc)
        return float(np.ptp(self._levels[last - 1 : last + 1]))

    def suits(self, fock: np.ndarray, metric: Metric | None, nocc: float, kt: float) -> bool:
        """Whether these orbitals can start that problem."""
        same = (len(fock), nocc, kt) == (self.size, self.nocc, self.kt)
        return same and metric is self.metric

    def shift(self, fock: np.ndarray) -> float:
        """How far the levels of single basis functions have moved against each other."""
        return float(np.ptp(fock.diagonal() - self._diagonal))

    def sweep(self, fock: Operator, double: bool, goal: float, threshold: float) -> float:
        """Move towards the orbitals of `fock`. Returns the largest change of the density matrix.

        A sweep in float32 aims at an error of `goal`; one in float64 leaves out only what would
        change the density by much less than `threshold`.
        """
        core, active, metric = self._core, len(self.filled), self.metric
        rough, virtual = self._all[:, :active], self._all[:, active:]
        negligible = _NEGLIGIBLE * threshold if double else _ROUNDING
        y = self._active.astype(float, order="F") if double else rough
        fy = fock @ y
        sy = y if metric is None else metric.overlap @ y
        self._diagonalise_window(y, fy, sy)
        if double:
            rough[:, core:] = y[:, core:]
        # A sum in float32 drops the many small terms, and would make the norms worse.
        norms = np.einsum("mi,mi->i", y, sy) if double else np.ones(active)
        self._levels[:core] = np.einsum("mi,mi->i", y[:, :core], fy[:, :core]) / norms[:core]
        moved = float(np.ptp(self._levels[:core] - self._first[:core]))
        self.drift = max(self.shift(fock.matrix), moved)
        fy -= sy * self._levels.astype(y.dtype)
        residual = fy.astype(np.float32, copy=False)
        del fy

        excess = None  # of the overlaps of the orbitals over the unit matrix
        if self._slack > (negligible if double else max(goal / 3, _SLACK_IN_DRAFTS)):
            excess, self._slack = self._measure_overlaps(y, sy), self._slack**2
        del sy
        outward, angles = self._angles(residual)
        del residual
        held, open_from = outward.shape[1], active - angles.shape[1]
        change = np.zeros_like(rough)
        add_product(change[:, :held], 1.0, virtual, outward)
        add_product(change[:, :core], -1.0, rough[:, open_from:], angles, "b")
        add_product(change[:, open_from:], 1.0, rough[:, :core], angles)
        parts = change[:, :open_from], change[:, open_from:] * self.filled[open_from:].astype("f")
        size = float(np.add(*(np.einsum("mi,mi->m", part, part) for part in parts)).max()) ** 0.5
        if size * self.drift > negligible:
            add_product(virtual, -1.0, rough[:, :held], outward, "b")

        if size**2 > negligible:  # the step itself spoils the overlaps
            excess = np.diag(norms - 1).astype(np.float32).T if excess is None else excess
            excess[:held, :held] += gram(outward, False, np.float32).T
            excess[open_from:, open_from:] += gram(angles, False, np.float32)
            excess[:core, :core] += gram(angles, True, np.float32)
        self._slack += size**3 if size**2 > negligible else size**2 / 2
        if excess is not None:
            add_product(change, -0.5, rough, excess)
        elif double:
            change += rough * ((1 - norms) / 2).astype(np.float32)
        y += change
        if double:
            rough[:] = y
        else:
            self._slack = max(self._slack, _ROUNDING)
        self._active = y
        return size

    def _measure_overlaps(self, y: np.ndarray, sy: np.ndarray) -> np.ndarray:
        """Y^T S Y - 1 in float32. Also makes the virtual orbitals orthogonal to Y."""
        active = y.shape[1]
        rough, virtual = self._all[:, :active], self._all[:, active:]
        across = product(sy.astype(np.float32, copy=False), virtual, "a")
        add_product(virtual, -1.0, rough, across)
        overlaps = gram(y, False, y.dtype.type).T if sy is y else product(y, sy, "a")
        overlaps.flat[:: active + 1] -= 1
        return overlaps.astype(np.float32, copy=False)

    def _angles(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the virtual orbitals against the filled ones; of the core against the unfilled."""
        core, active, first = self._core, len(self.filled), self._first.astype(np.float32)
        held, open_from = np.sum(self.filled > _WHOLE), np.sum(self.filled >= 1 - _WHOLE)
        outward = product(self._all[:, active:], residual[:, :held], "a")
        outward /= first[:held] - first[active:, None]
        angles = product(self._all[:, :core], residual[:, open_from:], "a")
        angles += product(residual[:, :core], self._all[:, open_from:active], "a")
        angles /= 2 * (first[open_from:active] - first[:core, None])
        return outward, angles

    def _diagonalise_window(self, y: np.ndarray, fy: np.ndarray, sy: np.ndarray) -> None:
        window = slice(self._core, len(self.filled))
        fock, overlap = (product(y[:, window], image[:, window], "a") for image in (fy, sy))
        levels, turn, info = lapack.dsygvd(fock, overlap)
        if info:
            raise np.linalg.LinAlgError("The window has lost its rank.")
        for matrix in (y, fy) if sy is y else (y, fy, sy):
            matrix[:, window] = product(matrix[:, window], turn.astype(y.dtype))
        weights = turn**2
        self._first[window] = np.einsum("i,ij", self._first[window], weights) / weights.sum(axis=0)
        self._levels[window] = levels
        noise = DEGENERATE if y.dtype == np.float64 else LEVEL_NOISE
        filled, self.fermi = occupations(levels, self.nocc - self._core, self.kt, None, noise)
        self.filled = np.concatenate([np.ones(self._core), filled])

    def window(self) -> Orbitals:
        """The window. Only its partly filled orbitals are eigenvectors of the last Fock matrix."""
        core = self._core
        columns = self._active[:, core:].copy(order="F")
        return Orbitals(self._levels[core:].copy(), columns, self.filled[core:], core)

    def density(self, pattern: Operator | None = None) -> np.ndarray:
        """The density matrix; with a `pattern`, only where that has elements."""
        held = np.sum(self.filled > 1e-18)
        y = self._active[:, :held]
        if self.filled[held - 1] < 1:
            y = y * np.sqrt(self.filled[:held]).astype(y.dtype)
        return gram(y, rows=True) if pattern is None else pattern.sampled_gram(y)

    def energy_weighted(self, fock: Operator, dm: np.ndarray) -> Callable[[], np.ndarray]:
        """A function that gives Y f (Y^T F Y) Y^T, for `fock` and `dm` of the last sweep."""
        held = np.sum(self.filled > 1e-18)
        orbitals, roots = self._active[:, :held], np.sqrt(self.filled[:held])
        above = self._levels[:held].max() + 1.0

        def compute() -> np.ndarray:
            # Seen from above all levels, the middle has a Cholesky factor, which halves the work.
            y = orbitals.astype(float, copy=False)
            middle = product(y, fock @ y, "a", -1.0)
            middle.flat[:: held + 1] += above
            factor = lapack.dpotrf(middle, lower=True, overwrite_a=True)[0]
            y = blas.dtrmm(1.0, factor, y * roots, side=1, lower=True, overwrite_b=True)
            result = gram(y, rows=True)
            np.negative(result, out=result)
            return blas.daxpy(dm.ravel(), result.ravel(), a=above).reshape(dm.shape)

        return compute
