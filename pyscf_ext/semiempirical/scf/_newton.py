"""The next charges of a tight-binding SCF, from a model of how they respond.

Each cycle solves the model of `mixing.ResponseModel` to self-consistency. What the model gets wrong
is smooth and small, and Anderson mixing of its steps removes that. The free energy of a cycle is
a concave function of the potential with its maximum at the solution, so a long step that lowers it
is taken back.
"""

from contextlib import nullcontext
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from pyscf_ext._native import serial_blas
from pyscf_ext.density import Density, Orbitals
from pyscf_ext.semiempirical.mixing import (
    ArrayAnderson,
    Bonds,
    Operator,
    ResponseModel,
    Trial,
    Window,
    spread,
)
from pyscf_ext.semiempirical.scf._step import Step
from pyscf_ext.semiempirical.terms import ChargeHamiltonian

# Energies are in hartree. All of these were set on peptides, radicals, water, silicon, oxide slabs
# and gold; a factor of two in any of them changes their cycles by one or two.
_FIRST_RADIUS = 0.25  # the largest spread of a step's potential; it grows while steps succeed
_TRUSTED = 0.05  # a step with a smaller spread is never cut short or taken back
_RETREAT, _RETREATS = 0.35, 6  # the part that is kept of one that is, and how often in a run
_SOFTENING = 1.4  # of the bonds, after that
_FAR = 0.05  # electrons: a step from a larger residual calibrates the response of the bonds,
_CALIBRATIONS = 3  # but only so often: Anderson mixing starts afresh each time
_HISTORY = 12
_WIDE_GAP = 0.1  # a small molecule or a sparse solver then does without a window
_NARROW_GAP, _SLOW = 0.025, 0.15  # and one takes it at this gap, or if two cycles leave this much
_WINDOW = 40, 100, 400  # orbitals: the least, a fifth of all up to the second, more if they are hot
_BELOW = 0.7  # the share of them that is occupied
_HOT = 8.0  # in kT: orbitals this near to the Fermi level respond strongly
_DENSE_KERNEL = 400  # sites of a cluster up to which the kernel is a matrix
_LARGE = 130  # orbitals from which a window pays at any gap, and is kept in float32
_SYMMETRIC = 1e-9  # a gap that only symmetry makes so small
# There is no solution with whole occupations if the model's stay fractional at this temperature.
_FROZEN, _FRACTIONAL = 1e-5, 0.02


class _Origin(NamedTuple):
    """Where the last step began, and the free energy that it was to gain."""

    state: np.ndarray
    e_free: float
    residual: float
    gain: float


def _single(columns: np.ndarray) -> np.ndarray:
    """In float32. The constant keeps the tails of local orbitals from being subnormal numbers."""
    return columns.astype(np.float32, order="C") + np.float32(1e-12)


def _around(window: Orbitals, below: int, above: int) -> Orbitals:
    last = window.first + int(np.ceil(window.occupations.sum() - 1e-6))
    return window.between(last - below, last + above)


def _each_spin(kernel: np.ndarray, change: np.ndarray) -> np.ndarray:
    return (kernel @ change[:, :, None])[:, :, 0]


class NewtonMixer:
    """One SCF run at the temperature `kt`, in hartree.

    Attributes:
        fraction: if no solution has whole occupations, how far one of them is from that; else 0.
        distance: about how far, in electrons, the last input was from the solution.
    """

    _mixed: bool  # whether Anderson mixing holds a step
    _probe: np.ndarray | None  # the potential of a step by the model alone

    def __init__(self, hamiltonian: ChargeHamiltonian, kt: float, shared_fermi: bool) -> None:
        self.hamiltonian, self.kt, self.shared_fermi = hamiltonian, kt, shared_fermi
        self.fraction, self.distance = 0.0, np.inf
        self._sites = hamiltonian.sites.entries
        self._forget()
        self._calibrations, self._retreats = 0, _RETREATS
        self._distances: list[float] = []
        self._struggling = False
        self._overlap: np.ndarray | None = None
        self._kernel: np.ndarray | None = None
        self._bonds: Bonds | None = None
        self._factors: tuple[np.ndarray, ...] = ()
        self._origin: _Origin | None = None
        self._radius, self._length = _FIRST_RADIUS, _FIRST_RADIUS

    def next_state(self, step: Step) -> np.ndarray:
        """The input of the next cycle."""
        state, residual = step.state_in, step.state_out - step.state_in
        self.distance, norm = (
            self._sites.largest(np.abs(residual)),
            self._sites.dot(residual, residual),
        )
        self._distances.append(self.distance)
        if self._origin is not None and self._went_wrong(self._origin, step.e_free, norm):
            return self._retreat(self._origin, state)
        if self._bonds is None:
            hamiltonian = self.hamiltonian
            site = hamiltonian.orbital_site
            self._bonds = Bonds(hamiltonian.basis, hamiltonian.overlap, step.dms, site, self._sites)
        if self._probe is not None:
            self._bonds.calibrate(self._probe, residual)
            self._factors, self._calibrations = (), self._calibrations + 1
            self._forget()
        trial = self._trial(step, residual, self._bonds)
        length = spread(trial.potential, self._sites)
        part = min(1.0, self._radius / max(length, 1e-300))
        self._origin = _Origin(state, step.e_free, norm, part * trial.gain)
        self._length = part * length
        if part < 1:
            self._radius *= 2
            if not self._mixed:
                return state + part * trial.change
        elif self.distance > _FAR and self._calibrations < _CALIBRATIONS and not self._mixed:
            self._probe = trial.potential
        if not self.kt and trial.kt:
            self._judge(step, trial)
        self._mixed = True
        mixed = self._anderson.extrapolate(state + trial.change, trial.change)
        return mixed if part == 1 else state + part * (mixed - state)

    def lose_bias(self) -> None:
        """Say that the next output is in float64, and earlier ones were not."""
        self._anderson.keep_differences()

    def _forget(self) -> None:
        """Earlier steps no longer say anything about the next."""
        self._anderson = ArrayAnderson(_HISTORY, self._sites)
        self._mixed = False
        self._probe = None

    def _went_wrong(self, origin: _Origin, e_free: float, norm: float) -> bool:
        """The energy of a draft is rough, so the residual has to have grown as well."""
        lost = e_free - origin.e_free < origin.gain - abs(origin.gain)
        return lost and norm > origin.residual and self._length > _TRUSTED and self._retreats > 0

    def _retreat(self, origin: _Origin, state: np.ndarray) -> np.ndarray:
        """The step has overshot, so the model was too stiff."""
        self._length, self._retreats = _RETREAT * self._length, self._retreats - 1
        self._radius = max(self._length, _TRUSTED)
        self._origin = origin._replace(gain=_RETREAT * origin.gain)
        if self._bonds is not None:
            self._bonds.scale(_SOFTENING)
        self._factors = ()
        self._forget()
        return origin.state + _RETREAT * (state - origin.state)

    def _judge(self, step: Step, trial: Trial) -> None:
        """Notice a model that has converged although the cycles have not."""
        size = self._sites.largest(np.abs(trial.change))
        if trial.kt < _FROZEN and trial.fraction > _FRACTIONAL and self.distance > 20 * size:
            self.fraction = trial.fraction
        if step.draft and any(density.entropy for density in step.densities):
            self.distance = min(self.distance, size)  # a draft may be smeared; the result is not

    def _trial(self, step: Step, residual: np.ndarray, bonds: Bonds) -> Trial:
        hamiltonian = self.hamiltonian
        windows = self._windows(step) if self._needs_windows(step.gap) else []
        if windows and self._factors:  # the steps of the bonds alone say nothing about these
            self._factors = ()
            self._forget()
        kernel: Operator = partial(hamiltonian.response, step.state_in)
        cluster = hamiltonian.basis.dense and hamiltonian.geometry.lattice is None
        if cluster and residual.shape[1] <= _DENSE_KERNEL:
            if self._kernel is None or self.distance > _FAR:  # third order changes it a little
                self._kernel, self._factors = hamiltonian.kernel(step.state_in), ()
            kernel = partial(_each_spin, self._kernel)
            if not windows:
                return self._direct(residual, bonds, self._kernel)
        site = hamiltonian.basis.orbitals.own(hamiltonian.orbital_site)
        model = ResponseModel(kernel, bonds, windows, site, self._sites)
        # NumPy's threads gain nothing on these products, and would spin against the solver's.
        threaded = windows and hamiltonian.basis.nao > _LARGE
        with serial_blas() if threaded else nullcontext():
            return model.solve(residual, self.kt, min(self._length, self.distance))

    def _direct(self, residual: np.ndarray, bonds: Bonds, kernel: np.ndarray) -> Trial:
        """The charges' part of the model of the bonds, as a matrix that is factored once."""
        if not self._factors:
            self._factors = lapack.dgetrf(np.eye(len(kernel[0])) - bonds.matrix @ kernel[0])[:2]
        change = residual.copy()
        change[0] = lapack.dgetrs(*self._factors, residual[0])[0]
        potential = _each_spin(kernel, change)
        return Trial(change, potential, float(np.vdot(potential, residual)) / 2, 0.0, 0.0)

    def _needs_windows(self, gap: float | None) -> bool:
        """In a small molecule a window costs as much as ten cycles, so it is a second resort."""
        basis, sizes = self.hamiltonian.basis, self._distances
        slow = len(sizes) > 2 and sizes[-1] > _SLOW * sizes[-3]
        self._struggling |= slow or self._retreats < _RETREATS
        if gap is None or self.shared_fermi:
            return True
        if gap < _SYMMETRIC and not self.kt:  # its rounding would split a level that is shared
            return self._struggling and sizes[-1] > _FAR
        if basis.dense and basis.nao > _LARGE:
            return True
        gap -= _HOT * self.kt
        self._struggling |= gap < _NARROW_GAP
        return gap < _WIDE_GAP and (self._struggling or not basis.dense)

    def _windows(self, step: Step) -> list[Window]:
        hamiltonian = self.hamiltonian
        windows = []
        for spin, density in enumerate(step.densities):
            orbitals = self._frontier(density)
            if orbitals is None or len(orbitals.energies) < 2:
                continue
            columns, duals = self._with_duals(orbitals.coefficients)
            windows.append(
                Window(
                    *(orbitals.energies, orbitals.occupations, columns, duals),
                    weight=hamiltonian.occupancy,
                    spin=0 if hamiltonian.nspin == 1 else 1 - 2 * spin,
                    pool=0 if self.shared_fermi else spin,
                )
            )
        return windows

    def _frontier(self, density: Density) -> Orbitals | None:
        least, usual, most = _WINDOW
        if not self.hamiltonian.basis.dense:
            return density.window
        size = min(max(self.hamiltonian.basis.nao // 5, least), usual)
        nearest = density.frontier if density.window is None else partial(_around, density.window)
        if self.kt and density.fermi is not None:
            energies = nearest(most // 2, most // 2).energies
            hot = np.abs(energies - density.fermi) < _HOT * self.kt
            if hot.sum() > size / 2:
                half = max(int(hot.sum()), size) // 2
                return nearest(half + size // 5, half)
        return nearest(int(_BELOW * size), size - int(_BELOW * size))

    def _with_duals(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """C and S C; in float32 unless the system is small."""
        basis, overlap = self.hamiltonian.basis, self.hamiltonian.overlap
        rough = basis.nao > _LARGE
        if basis.dense and rough:
            if self._overlap is None:
                self._overlap = overlap.astype(np.float32)
            columns = _single(columns)
            return columns, blas.sgemm(1.0, columns.T, self._overlap.T).T
        if basis.dense:
            return columns, blas.dgemm(1.0, overlap.T, columns)
        rows = basis.orbitals
        columns, duals = rows.own(columns), rows.own(rows.completed(overlap @ columns))
        return (_single(columns), _single(duals)) if rough else (columns, duals)
