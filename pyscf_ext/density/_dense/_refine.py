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
from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from pyscf_ext.density._interface import Orbitals

from ._blas import eigenpairs, gram, product, single, subtract_product
from ._fermi import DEGENERATE, occupations

_WHOLE = 1e-11  # an occupation this near to 0 or 1 is taken as such
_THERMAL = -math.log(_WHOLE)  # in kT: the distance from the Fermi level at which that begins
_MARGIN = 0.04  # hartree beyond that, which the window covers at least
_NEAREST = 100  # orbitals in it at least, but at most a sixth of all
_BELOW = 0.7  # the share of these that is occupied: occupied levels lie closer together
_WIDEST = 0.4  # of all orbitals: with a larger window, as in a hot metal, sweeps save nothing
LEVEL_NOISE = 3e-6  # hartree: the splitting of a degenerate level by float32, with a margin


@dataclass(frozen=True, eq=False)
class Metric:
    """The overlap S = L L^T in float32, and L^-1."""

    overlap: np.ndarray
    inverse: np.ndarray

    @classmethod
    def of(cls, overlap: np.ndarray) -> "Metric | None":
        """None if float32 cannot hold the factor to three digits."""
        matrix = single(overlap)
        factor, info = lapack.spotrf(matrix, lower=True)
        if info or lapack.spocon(factor, lapack.slange("1", matrix), uplo="L")[0] < 1e-5:
            return None
        return cls(matrix, lapack.strtri(factor, lower=True, overwrite_c=True)[0])


class Spectrum:
    """All orbitals of one spin. The constructor diagonalises `fock` in float32.

    Attributes:
        filled: the occupations of the core and the window.
        fermi: the chemical potential.
        drift: about how far the Fock matrix of the last sweep is from the first, in hartree.
    """

    def __init__(self, fock: np.ndarray, metric: Metric | None, nocc: float, kt: float) -> None:
        self.metric, self.nocc, self.kt = metric, nocc, kt
        matrix = single(fock)
        if metric is not None:
            flags = {"lower": True, "overwrite_b": True}
            matrix = blas.strmm(1.0, metric.inverse, matrix, **flags)
            matrix = blas.strmm(1.0, metric.inverse, matrix, side=1, trans_a=1, **flags)
        levels, self._all = eigenpairs(matrix, overwrite=True)
        if metric is not None:
            self._all = blas.strmm(1.0, metric.inverse, self._all, trans_a=1, **flags)
        self._first = levels.astype(float)  # the first Fock matrix's expectation values
        self._diagonal = fock.diagonal().copy()
        filled, self.fermi = occupations(self._first, nocc, kt, None, LEVEL_NOISE)
        reach, size = _MARGIN + _THERMAL * kt, min(_NEAREST, len(fock) // 6)
        low, high = self._first.searchsorted([self.fermi - reach, self.fermi + reach])
        self._core = max(min(int(low), int(nocc - _BELOW * size)), 0)
        active = min(max(int(high), math.ceil(nocc + (1 - _BELOW) * size)), len(fock))
        self._active = self._all[:, :active]
        self.filled, self._levels = filled[:active], self._first[:active].copy()
        self.drift = 0.0
        # How far a level outside the window can move before it takes part in the filling.
        outside = np.concatenate([self._first[: self._core], self._first[active:]])
        self.room = float(np.abs(outside - self.fermi).min(initial=1.0)) - _THERMAL * kt
        self.refinable = self._core > 0 and active < len(fock)
        self.refinable &= active - self._core < _WIDEST * len(fock)
        self._last: tuple[np.ndarray, ...] = ()

    @property
    def double(self) -> bool:
        """Whether the last sweep was in float64."""
        return self._active.dtype == np.float64

    @property
    def gap(self) -> float:
        """Between the highest occupied level and the next one, in hartree."""
        last = math.ceil(self.nocc)
        return float(np.ptp(self._levels[last - 1 : last + 1]))

    def fits(self, fock: np.ndarray) -> bool:
        return len(fock) == len(self._all)

    def shift(self, fock: np.ndarray) -> float:
        """How far the levels of single basis functions have moved against each other."""
        return float(np.ptp(fock.diagonal() - self._diagonal))

    def sweep(self, fock: np.ndarray, overlap: np.ndarray | None, double: bool) -> float:
        """Move towards the orbitals of `fock`. Returns the largest change of the density matrix."""
        core, active = self._core, len(self.filled)
        if double:
            y, f, s = self._active.astype(float, order="F"), fock.T, overlap
            s = None if s is None else s.T
        else:
            y, f, s = self._all[:, :active], single(fock), self.metric and self.metric.overlap
        fy, sy = product(f, y), y if s is None else product(s, y)
        del f
        self._diagonalise_window(y, fy, sy)
        excess = gram(y, False, y.dtype.type).T if s is None else product(y, sy, "a")
        norms = excess.diagonal().copy()
        self._levels[:core] = np.einsum("mi,mi->i", y[:, :core], fy[:, :core]) / norms[:core]
        excess.flat[:: active + 1] -= 1
        excess = excess.astype(np.float32, copy=False)
        fy -= sy * self._levels.astype(y.dtype)
        residual = fy.astype(np.float32, copy=False)
        del fy
        rough, virtual = self._all[:, :active], self._all[:, active:]
        if double:
            rough[:] = y
        inner = product(rough, residual, "a")
        held, open_from = np.sum(self.filled > _WHOLE), np.sum(self.filled >= 1 - _WHOLE)
        if double:  # V is orthogonal to Y only as far as float32 goes
            subtract_product(residual[:, :held], sy.astype(np.float32), inner[:, :held])
        del sy
        first = self._first.astype(np.float32)
        outward = product(virtual, residual[:, :held], "a")
        outward /= first[:held] - first[active:, None]
        del residual
        coupling = (inner[:core, open_from:] + inner[open_from:, :core].T) / 2
        angles = coupling / (first[open_from:active] - first[:core, None])

        # To second order in the angles, the orbitals stay orthonormal.
        step = np.zeros((len(y), active), np.float32, order="F")
        step[:core, open_from:], step[open_from:active, :core] = angles, -angles.T
        step[active:, :held] = outward
        step[:active] -= (excess + gram(step, False, np.float32).T) / 2
        change = product(self._all, step)
        subtract_product(virtual, rough[:, :held], outward, "b")
        y += change
        if double:
            rough[:] = y
        self._active, self._last = y, (inner, excess, step[:active].copy())
        moved = np.einsum("mi,mi->i", inner[:core, :core], inner[:core, :core]).max() ** 0.5
        self.drift = max(self.shift(fock), 2 * float(moved))
        change = change[:, :held] * self.filled[:held].astype(np.float32)
        return float(np.einsum("mi,mi->m", change, change).max()) ** 0.5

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
        """The window. Only those near the Fermi level are as exact as the density."""
        core = self._core
        columns = self._active[:, core:].copy(order="F")
        return Orbitals(self._levels[core:].copy(), columns, self.filled[core:], core)

    def density(self) -> np.ndarray:
        held = np.sum(self.filled > 1e-18)
        y = self._active[:, :held]
        if self.filled[held - 1] < 1:
            y = y * np.sqrt(self.filled[:held]).astype(y.dtype)
        return gram(y, rows=True)

    def energy_weighted(self) -> "EnergyWeighted":
        return EnergyWeighted(self._active, self._levels.copy(), self.filled, self._last)


@dataclass(frozen=True, eq=False)
class EnergyWeighted:
    """Called, it gives Y f (Y^T F Y) Y^T, from what the last sweep knew of the middle."""

    orbitals: np.ndarray
    levels: np.ndarray
    filled: np.ndarray
    sweep: tuple[np.ndarray, ...]

    def __call__(self) -> np.ndarray:
        held = np.sum(self.filled > 1e-18)
        middle = np.diag(self.levels)
        if self.sweep:
            inner, excess, step = self.sweep
            middle += inner + excess * self.levels
            turned = product(middle.astype(np.float32, order="F"), step)
            middle += turned + turned.T
        middle = middle[:held, :held] * np.sqrt(np.outer(self.filled[:held], self.filled[:held]))
        y = self.orbitals[:, :held].astype(float, copy=False)
        # A matrix is its lower triangle with half the diagonal, plus the transpose of that.
        lower = np.tril(middle + middle.T) / 2
        lower.flat[:: held + 1] /= 2
        half = product(blas.dtrmm(1.0, lower.T, y, side=1, trans_a=1), y, "b")
        return half.T + half
