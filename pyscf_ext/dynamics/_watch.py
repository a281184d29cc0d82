"""A trajectory checks itself: the energy at every step, and retries in shorter steps."""

import warnings
from dataclasses import replace

import numpy as np
from pyscf.data import nist

from pyscf_ext.dynamics._stepper import Stepper
from pyscf_ext.dynamics.surfaces import ConvergenceError, UnstableReference
from pyscf_ext.dynamics.trajectory import Frame
from pyscf_ext.overlap import LostNormWarning

_LOST_NORM_TOL = 0.2


class EnergyWarning(UserWarning):
    """The total energy jumped even in the shortest step, but by less than `energy_limit`."""


class GapReached(Exception):
    """The gap rule ends the run between two frames."""


def _ev(energy: float) -> str:
    return f"{energy * nist.HARTREE2EV:+.3g} eV"


class Watch:
    """Makes the frames after `first`, halving a step for as long as it goes wrong."""

    def __init__(self, stepper: Stepper, first: Frame) -> None:
        self.stepper, self.tracked, self.rules = stepper, stepper.tracked, stepper.rules
        self._initial = stepper.total_energy(first)
        self._limit = self.rules.energy_limit or np.inf
        self._retry_above = min(self.rules.retry_above or np.inf, self._limit)

    def advance(self, last: Frame, step: int) -> Frame:
        """Frame number `step`. The surfaces must be at `last`."""
        self._lost: list[tuple[float, int]] = []  # norm and active state, of each accepted piece
        frame = self._piece(last, step, 0, 0)
        _warn_of_lost_norm(*max(self._lost, default=(0.0, 0)), step)
        jump = self.stepper.total_energy(frame) - self.stepper.total_energy(last)
        drift = self.stepper.total_energy(frame) - self._initial
        if max(abs(jump), abs(drift)) > self._limit:
            what = (
                f"jumped by {_ev(jump)}"
                if abs(jump) > self._limit
                else f"has drifted by {_ev(drift)} from its start"
            )
            raise ConvergenceError(self._not_conserved(what))
        if abs(jump) > self._retry_above:
            text = f"Step {step}: the total energy jumped by {_ev(jump)}, in shorter steps too."
            warnings.warn(text, EnergyWarning, stacklevel=4)
        return frame

    def _not_conserved(self, what: str) -> str:
        return (
            f"the total energy {what}, beyond energy_limit ({_ev(self._limit)[1:]}), also in steps"
            f" of dt/{2**self.rules.halvings}. Shorten dt or tighten the method's tolerances; a"
            " jump often means that the SCF or the active space changed to another solution"
        )

    def _piece(self, last: Frame, step: int, depth: int, index: int) -> Frame:
        """Cross piece `index` of the 2^`depth` that make up a step."""
        rules, stepper = self.rules, self.stepper
        memory, shortest = self.tracked.memory(), depth == rules.halvings
        key = [rules.seed, step, depth, index] if depth else [rules.seed, step]
        dt, draw = rules.dt / 2**depth, np.random.default_rng(key).random()
        try:
            frame, lost = stepper.advance(last, dt, draw)
        except UnstableReference as error:
            if shortest:
                self.tracked.recall(last.coords, memory)
                grounded = self._at_crossing(last, error)
                return stepper.advance(grounded, dt, draw)[0]
        except ConvergenceError:
            if shortest:
                raise
        else:
            energy = stepper.total_energy(frame)
            jump, drift = energy - stepper.total_energy(last), energy - self._initial
            if shortest and depth and abs(jump) > self._limit:
                raise ConvergenceError(self._not_conserved(f"jumped by {_ev(jump)}"))
            if shortest or (abs(jump) <= self._retry_above and abs(drift) <= self._limit):
                self._lost.append((lost, last.state))
                return frame
        self.tracked.recall(last.coords, memory)
        middle = self._piece(last, step, depth + 1, 2 * index)
        if reason := stepper.reason_to_stop(middle):
            raise GapReached(reason)
        end = self._piece(middle, step, depth + 1, 2 * index + 1)
        return replace(
            end,
            overlap=middle.overlap @ end.overlap,
            frustrated=end.frustrated if end.frustrated >= 0 else middle.frustrated,
            pieces=middle.pieces + end.pieces,
        )

    def _at_crossing(self, last: Frame, error: UnstableReference) -> Frame:
        """The reference turns unstable just after `last`, so state 1 has passed every gap."""
        if self.rules.below_gap == "stop" and last.state:
            raise GapReached("state 1 crosses the ground state")
        if self.rules.ground_gap is None or last.state != 1:
            remedy = "Use SA-CASSCF, or set ground_gap with below_gap=" + (
                "'hop'" if last.state == 0 else "'hop' or 'stop'" if last.state == 1 else "'stop'"
            )
            text = f"{error}, while the trajectory was on state {last.state}. {remedy}"
            raise UnstableReference(text, error.e_ground) from error
        # The hop needs derivatives at `last`. Its signs may change, but the amplitudes start anew.
        self.tracked.move(last.coords)
        return self.stepper.force_to_ground(last)


def _warn_of_lost_norm(lost: float, state: int, step: int) -> None:
    """For the active state only: the highest ones leave the set all the time."""
    if lost > _LOST_NORM_TOL:
        warnings.warn(
            f"Step {step}: the active state {state} lost {lost:.3f} of its norm. Compute more"
            " states or shorten the step; with CASSCF, check the active orbitals.",
            LostNormWarning,
            stacklevel=5,
        )
