"""The dense solver: when to diagonalise, when to refine, and in which precision."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import blas, eigh, lapack

from pyscf_ext import _checks
from pyscf_ext.density._algebra import (
    DenseMatrix,
    UserMatrix,
    as_array,
    check_shapes,
    check_symmetric,
    cholesky,
    like_input,
)
from pyscf_ext.density._interface import Density, DensitySolver, M, Orbitals, OverlapCache

from ._blas import Operator, eigenpairs, gram, product
from ._fermi import entropy, occupations
from ._refine import Metric, Spectrum

# These were measured on peptides, water, silicon and rutile, with DFTB and PM6.
_REFINED_FROM = 130  # orbitals; below, the calls of a sweep cost as much as diagonalising
_NOISE = 2e-6  # of a density in float32 at a wide gap
_QUIET_GAP = 0.05  # hartree; the noise grows as the gap falls below this
_QUIET_SIZE = 400  # and with more orbitals than this, since long sums drop their small terms
_CONTRACTION = (
    0.15,
    0.5,
)  # times drift over room: the error that a sweep leaves, usually and at worst
_FLOOR = 5e-7  # per hartree of drift: the error at which sweeps in float64 stall
_LARGEST_SWEEP = 0.2  # perturbation theory is not trusted with a larger change of the density
_SWEEPS = 3  # more would cost as much as starting afresh


class DenseSolver(DensitySolver):
    """The density from dense orbitals, with Fermi smearing. `nocc` may be fractional.

    Args:
        kt: the electronic temperature k_B T, in hartree.
        refine: whether calls are the cycles of an SCF. Large arrays are then diagonalised seldom
            and in float32, and their orbitals are refined by matrix products: to `accuracy`, or in
            float64 to `threshold`. Such a result has no `mo_coeff`, and its `window`, `homo` and
            `lumo` are estimates. If `pattern` is the overlap, a draft may leave out its zeros.
            Arrays are trusted to be symmetric. Otherwise each call is LAPACK's divide and conquer
            in float64.
    """

    def __init__(self, kt: float = 0.0, refine: bool = False) -> None:
        self.kt, self.refine = kt, refine
        self._factor, self._metric = OverlapCache(), OverlapCache()
        self._spectrum: Spectrum | None = None

    def reset(self) -> None:
        self._factor.clear()
        self._metric.clear()
        self._spectrum = None

    def for_other_spin(self) -> "DenseSolver":
        other = DenseSolver(self.kt, self.refine)
        other._factor, other._metric = self._factor, self._metric
        return other

    def solve(
        self,
        fock: M,
        nocc: float,
        overlap: UserMatrix | None = None,
        threshold: float = 1e-6,
        pattern: UserMatrix | None = None,
        accuracy: float | None = None,
    ) -> Density:
        if self.refine and isinstance(fock, np.ndarray) and isinstance(overlap, np.ndarray | None):
            if not math.isfinite(fock.trace()):
                raise ValueError("fock holds NaN or infinity.")
            if len(fock) >= _REFINED_FROM and 0 < nocc < len(fock):
                sampled = accuracy is not None and pattern is overlap
                result = self._refined(fock, nocc, overlap, threshold, accuracy, sampled)
                if result is not None:
                    return result
            return self._diagonalised(fock, nocc, overlap)
        _checks.positive(self.kt, "kt", allow_zero=True)
        matrix = as_array(fock, "fock")
        check_shapes(matrix, nocc, overlap)
        check_symmetric(DenseMatrix(matrix), "fock")
        result = self._diagonalised(matrix, nocc, overlap)
        return replace(
            result,
            dm=like_input(result.dm, fock, pattern),
            energy_weighted=lambda: like_input(result.energy_weighted(), fock, pattern),
        )

    def _diagonalised(self, fock: np.ndarray, nocc: float, overlap: UserMatrix | None) -> Density:
        if overlap is None:
            energies, orbitals = eigenpairs(fock.T)
        else:
            factor = self._factor.get(_trusting_cholesky if self.refine else cholesky, overlap)
            energies, orbitals = eigenpairs(lapack.dsygst(fock.T, factor, lower=True)[0], True)
            orbitals = blas.dtrsm(1.0, factor, orbitals, lower=True, trans_a=1, overwrite_b=True)
        filled, fermi = occupations(energies, nocc, self.kt)
        count = max(int(np.count_nonzero(filled > 1e-18)), 1)
        held = orbitals[:, :count]

        def energy_weighted() -> np.ndarray:
            return product(held * (filled * energies)[:count], held, "b").T

        dm = gram(held if filled[count - 1] == 1 else held * np.sqrt(filled[:count]), rows=True)
        every = Orbitals(energies, orbitals, filled, 0)
        result = _result(dm, float(filled @ energies), energy_weighted, every, nocc, fermi)
        result.mo_energy, result.mo_coeff, result.mo_occ = energies, orbitals, filled
        return result

    def _refined(
        self,
        fock: np.ndarray,
        nocc: float,
        overlap: np.ndarray | None,
        threshold: float,
        accuracy: float | None,
        sampled: bool,
    ) -> Density | None:
        """None if only a diagonalisation in float64 will do."""
        metric = None if overlap is None else self._metric.get(Metric.of, overlap)
        if metric is None and overlap is not None:
            return None
        spectrum, self._spectrum = self._spectrum, None
        if spectrum is not None and not spectrum.suits(fock, metric, nocc, self.kt):
            spectrum = None
        error = math.inf
        operator = Operator(fock, sparse=metric is not None and metric.overlap.sparse)
        if spectrum is not None and spectrum.refinable:
            error = _follow(spectrum, operator, threshold, accuracy)
        elif spectrum is not None and _needs_double(spectrum, accuracy):
            self._spectrum = spectrum  # it remembers that sweeps are of no use
            return None
        if spectrum is None or error == math.inf:
            del spectrum  # frees the old orbitals first
            spectrum, error = Spectrum(operator, metric, nocc, self.kt), _NOISE
            if _needs_double(spectrum, accuracy):
                error = _follow(spectrum, operator, threshold, accuracy)
                spectrum.refinable &= error < math.inf
        self._spectrum = spectrum
        if error == math.inf:
            return None
        draft = error > threshold or not spectrum.double
        sampled = sampled and draft and metric is not None and operator.same_zeros(metric.overlap)
        dm, window = spectrum.density(operator if sampled else None), spectrum.window()
        energy = float(blas.ddot(dm.ravel(), fock.ravel()))
        weighted = spectrum.energy_weighted(operator, dm)
        result = _result(dm, energy, weighted, window, nocc, spectrum.fermi)
        result.window, result.draft = window, draft
        result.search = partial(_frontier, fock, overlap, nocc, spectrum.filled)
        return result


def _frontier(
    fock: np.ndarray,
    overlap: np.ndarray | None,
    nocc: float,
    filled: np.ndarray,
    below: int,
    above: int,
    _tolerance: float,
) -> Orbitals:
    """`Density.frontier`. The window will not do: its full orbitals mix with those of the core."""
    begin, end = max(math.ceil(nocc) - below, 0), min(math.ceil(nocc) + above, len(fock))
    energies, orbitals = eigh(fock, overlap, subset_by_index=(min(begin, end - 1), end - 1))
    every = np.pad(filled, (0, len(fock) - len(filled)))
    return Orbitals(energies[: end - begin], orbitals[:, : end - begin], every[begin:end], begin)


def _trusting_cholesky(overlap: UserMatrix) -> np.ndarray:
    """`cholesky`, which makes its checks only if the factor gives cause for them."""
    if isinstance(overlap, np.ndarray):
        factor, info = lapack.dpotrf(overlap.T, lower=True)
        if not info and factor.diagonal().min() > 1e-3:
            return factor
    return cholesky(overlap)


def _needs_double(spectrum: Spectrum, accuracy: float | None) -> bool:
    gap = max(spectrum.gap, 4 * spectrum.kt, 1e-9)
    growth = max(1.0, _QUIET_GAP / gap, spectrum.size / _QUIET_SIZE)
    return accuracy is None or accuracy < _NOISE * growth


def _follow(spectrum: Spectrum, fock: Operator, threshold: float, accuracy: float | None) -> float:
    """Sweep until the density is as exact as asked. Returns its error; infinity on failure."""
    goal, shift = max(accuracy or 0.0, threshold), spectrum.shift(fock.matrix)
    if not spectrum.refinable or shift > spectrum.room or _FLOOR * shift > goal:
        return math.inf
    double, before = _needs_double(spectrum, accuracy), math.inf
    for _ in range(_SWEEPS):
        try:
            change = spectrum.sweep(fock, double, goal, threshold)
        except np.linalg.LinAlgError:
            break
        drift = spectrum.drift
        if not (change < min(_LARGEST_SWEEP, before) and drift < spectrum.room):
            break
        usual, worst = (
            max(
                change * (max(rate * drift / spectrum.room, change / before) + change),
                _FLOOR * drift,
            )
            for rate in _CONTRACTION
        )
        if (usual if goal > threshold else worst) <= goal:
            return worst
        before = change
    return math.inf


def _result(
    dm: np.ndarray,
    energy: float,
    energy_weighted: Callable[[], np.ndarray],
    orbitals: Orbitals,
    nocc: float,
    fermi: float,
) -> Density:
    """`orbitals` include the highest occupied one, the lowest empty one and all in between."""
    levels, filled = orbitals.energies, orbitals.occupations
    homo, lumo = math.ceil(nocc) - 1 - orbitals.first, int(nocc) - orbitals.first
    has_both = homo >= 0 and lumo < len(levels)
    whole = has_both and filled[homo] == 1 and filled[lumo] == 0
    return Density(
        dm=dm,
        energy=energy,
        cycles=1,
        converged=True,
        reason="",
        energy_weighted=energy_weighted,
        homo=float(levels[homo]) if homo >= 0 else None,
        lumo=float(levels[lumo]) if lumo < len(levels) else None,
        entropy=0.0 if whole else entropy(filled),
        fermi=fermi,
        search=lambda below, above, _: orbitals.between(
            math.ceil(nocc) - below, math.ceil(nocc) + above
        ),
    )
