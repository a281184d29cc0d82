"""The self-consistent solution of a cheap model of how the populations follow the potential.

With r the residual of a cycle, K the kernel and R the model's response, the change d of the input
solves d = r + R(K d). Where K is positive that is the maximum of a concave function, so Newton's
method with a line search cannot fail. The spin kernel is negative: the spins take plain steps in
between, which lead away from saddles, as they should.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pyscf_ext._entries import WHOLE, Entries
from pyscf_ext.semiempirical.mixing._frontier import Filling, Window

Operator = Callable[[np.ndarray], np.ndarray]

_ACCURACY = 0.01  # of the solution, relative; the model itself is right to about a tenth
_NEWTON_STEPS = 30
_KRYLOV_STEPS = 40
_HALVINGS = 12
_ROUNDING = 1e-4  # of a gain from orbitals in float32, for each hartree of potential
_SPIN_ROUNDS, _SPIN_ACCURACY = 3, 0.1
_LINEAR = 0.3  # of the stiffness: a step that is smaller needs no check
# The temperature of the windows begins and ends at these parts of the step's potential.
_WARM, _COLD, _COOLING = 0.02, 0.003, 6.0
_WARMEST, _COLDEST = 2e-3, 1e-10  # hartree
_HARMLESS = 0.01  # of the step: a fractional occupation that need not be frozen out


class Trial(NamedTuple):
    """A change of the input and of its potential, and the free energy that it should gain.

    At the temperature `kt` of the model, an occupation is then `fraction` away from a whole one.
    """

    change: np.ndarray
    potential: np.ndarray
    gain: float
    kt: float
    fraction: float


class _Point(NamedTuple):
    trial: Trial
    filling: Filling
    error: np.ndarray


def spread(potential: np.ndarray, sites: Entries = WHOLE) -> float:
    """Half the largest difference within a spin's potential, in hartree."""
    return float(sites.max(np.array([potential.max(axis=1), -potential.min(axis=1)])).sum()) / 2


@dataclass(frozen=True, eq=False)
class ResponseModel:
    """Bonds that polarise linearly, and windows that are refilled. Arrays are (nspin, nsite).

    Attributes:
        kernel: from a change of the populations to that of the potential.
        bonds: from a change of the potential to that of the populations.
        windows: the orbitals around the Fermi levels.
        orbital_site: (nao,) the site of each orbital of the windows.
        sites: for the reductions over them.
    """

    kernel: Operator
    bonds: Operator
    windows: Sequence[Window]
    orbital_site: np.ndarray
    sites: Entries = WHOLE

    def _norm(self, x: np.ndarray) -> float:
        return self.sites.dot(x, x) ** 0.5

    def _at(self, residual: np.ndarray, change: np.ndarray, shift: np.ndarray, kt: float) -> _Point:
        filling = Filling(self.windows, self.orbital_site, shift, kt, self.sites)
        polarised = self.bonds(shift) if self.sites.max(int(shift.any())) else 0.0
        gain = self.sites.dot(shift, residual + (polarised - change) / 2) + filling.gain
        error = residual + polarised + filling.change - change
        return _Point(Trial(change, shift, float(gain), kt, filling.fraction), filling, error)

    def solve(self, residual: np.ndarray, kt: float, expected: float) -> Trial:
        """The change that makes the model self-consistent.

        Whole occupations would give the model kinks. So the windows are never colder than a small
        part of the step, a temperature that vanishes as the SCF converges.

        Args:
            residual: the output of a cycle, less its input.
            kt: the true temperature, in hartree.
            expected: roughly the `spread` of the step's potential, in hartree.
        """
        warm = max(kt, min(_WARMEST, _WARM * expected), _COLDEST)
        point = start = self._at(residual, np.zeros_like(residual), np.zeros_like(residual), warm)
        spin_rounds = _SPIN_ROUNDS if len(residual) == 2 else 0
        while True:
            point = self._converge_charges(residual, point, exact=bool(spin_rounds))
            change, shift = point.trial[:2]
            cold = max(kt, _COLD * spread(shift, self.sites), _COLDEST)
            largest = self.sites.largest(np.abs(change))
            cooling = point.trial.fraction > _HARMLESS * largest and warm > 1.5 * cold
            if spin_rounds and self._norm(point.error[1]) < _SPIN_ACCURACY * self._norm(change):
                spin_rounds = 0
            if not (cooling or spin_rounds):
                return point.trial._replace(gain=point.trial.gain - start.trial.gain)
            if cooling:
                warm = max(warm / _COOLING, cold)
            if spin_rounds:
                change = np.array([change[0], change[1] + point.error[1]])
                shift, spin_rounds = self.kernel(change), spin_rounds - 1
            point = self._at(residual, change, shift, warm)

    def _converge_charges(self, residual: np.ndarray, point: _Point, exact: bool) -> _Point:
        """Newton's method at fixed spins. Unless `exact`, only the trial is up to date."""
        for _ in range(_NEWTON_STEPS):
            change, potential, gain, kt, fraction = point.trial
            if self._norm(point.error[0]) <= _ACCURACY * self._norm(change[0]):
                break
            step, shift = self._newton_step(point)
            slope = self.sites.dot(shift, point.error)
            if not exact and spread(shift, self.sites) < _LINEAR * point.filling.stiffness:
                trial = Trial(change + step, potential + shift, gain + slope / 2, kt, fraction)
                return point._replace(trial=trial)
            length = 1.0
            for _ in range(_HALVINGS):
                new = self._at(residual, change + length * step, potential + length * shift, kt)
                risen, end_slope = new.trial.gain - gain, self.sites.dot(shift, new.error)
                # The gain is lost in rounding sooner than its slope is.
                level = abs(end_slope) < abs(slope) / 2
                noise = _ROUNDING * spread(new.trial.potential, self.sites)
                if risen > 0.1 * length * slope > 0 or (level and risen > -noise):
                    break
                if slope <= 0 and self._norm(new.error[0]) < self._norm(point.error[0]):
                    break  # a dielectric can leave the kernel indefinite
                # Where the tangents at both ends meet: a level crossing is a kink.
                meet = (
                    (risen - length * end_slope) / (slope - end_slope) if slope > end_slope else 0
                )
                length = min(max(meet, length / 100), 0.7 * length)
            else:
                break
            point = new
        return point

    def _newton_step(self, point: _Point) -> tuple[np.ndarray, np.ndarray]:
        """x and K x for (1 - R K) x = error, by generalised conjugate residuals."""
        sites, left = self.sites, point.error[0].copy()
        first = self._norm(left)
        # Rows: an image under 1 - R K, orthonormal to the others; its source; K times that.
        basis = np.empty((_KRYLOV_STEPS, 3, len(left)))
        total, direction = np.zeros((2, len(left))), np.zeros_like(point.error)
        for k in range(_KRYLOV_STEPS):
            direction[0] = left
            shift = self.kernel(direction)
            image = left - self.bonds(shift)[0] - point.filling.respond(shift)[0]
            basis[k] = image, left, shift[0]
            shares = sites.sum(np.einsum("kn,n", sites.own(basis[:k, 0], 1), sites.own(image)))
            basis[k] -= np.einsum("k,kpn->pn", shares, basis[:k])
            if not (size := self._norm(basis[k, 0])) > 0:
                break
            basis[k] /= size
            part = sites.dot(basis[k, 0], left)
            left -= part * basis[k, 0]
            total += part * basis[k, 1:]
            if self._norm(left) < _ACCURACY * min(self._norm(total[0]) * 3, first):
                break
        step, shift = np.zeros((2, *point.error.shape))
        step[0], shift[0] = total
        return step, shift
