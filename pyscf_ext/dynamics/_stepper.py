"""One step of surface hopping: velocity Verlet, local diabatisation, the hop, decoherence."""

from dataclasses import dataclass, replace

import numpy as np
from pyscf.data import nist

from pyscf_ext.dynamics import _hopping
from pyscf_ext.dynamics._rules import Rules
from pyscf_ext.dynamics.surfaces import TrackedSurfaces, UnstableReference
from pyscf_ext.dynamics.trajectory import Frame
from pyscf_ext.overlap import local_diabatisation

_TRIVIAL = 0.99  # with this much of its squared overlap in one state, a state only changed number


@dataclass(frozen=True)
class Stepper:
    """Makes frames. It does not judge them: see `Watch`."""

    tracked: TrackedSurfaces
    rules: Rules

    def _masses(self, frame: Frame) -> np.ndarray:
        return self.tracked.surfaces.masses.reshape(-1, *[1] * (frame.coords.ndim - 1))

    def total_energy(self, frame: Frame) -> float:
        kinetic = _hopping.kinetic_energy(self._masses(frame), frame.velocities)
        return kinetic + float(frame.energies[frame.state])

    def start(self, coords: np.ndarray, velocities: np.ndarray) -> Frame:
        state = self.rules.state
        energies, tracked = self.tracked.move(coords)
        if len(energies) < max(2, state + 1):
            raise ValueError(
                f"The method has {len(energies)} states; surface hopping from state={state}"
                f" needs {max(2, state + 1)}. Raise td.nstates, or use mc.state_average_."
            )
        amplitudes = np.eye(len(energies), dtype=complex)[state]
        gradient = self._gradient(state, coords)
        return Frame(coords, velocities, energies, state, gradient, amplitudes, tracked.overlap, -1)

    def _gradient(self, state: int, coords: np.ndarray) -> np.ndarray:
        gradient = np.array(self.tracked.surfaces.gradient(state), dtype=float)
        if gradient.shape != coords.shape or not np.isfinite(gradient).all():
            raise ValueError(
                f"The gradient of state {state} must be finite and of shape {coords.shape}; got"
                f" {gradient!r}."
            )
        return gradient

    def reason_to_stop(self, frame: Frame) -> str:
        """Why the gap rule ends the run here, or an empty string.

        It looks at state 1 whichever excited state is active, since the reference fails for all.
        """
        gap, limit = frame.energies[1] - frame.energies[0], self.rules.ground_gap
        if limit is None or self.rules.below_gap != "stop" or frame.state == 0 or gap > limit:
            return ""
        return f"state 1 is {gap * nist.HARTREE2EV:.3f} eV above the ground state"

    def _grounded(self, frame: Frame) -> bool:
        """Whether the gap rule keeps the trajectory in the ground state."""
        rules = self.rules
        return frame.state == 0 and rules.ground_gap is not None and rules.below_gap == "hop"

    def advance(self, last: Frame, dt: float, draw: float) -> tuple[Frame, float]:
        """The frame after `dt`, and the norm that the active state lost. `draw` decides the hop."""
        rules, state, masses = self.rules, last.state, self._masses(last)
        halfway = last.velocities - dt / 2 * last.gradient / masses
        coords = last.coords + dt * halfway
        try:
            energies, tracked = self.tracked.move(coords)
        except UnstableReference as error:
            if not self._grounded(last) or np.isnan(error.e_ground):
                raise
            energies = np.append(error.e_ground, np.full(len(last.energies) - 1, np.nan))
        if np.isnan(energies[-1] + last.energies[-1]):
            overlap, target, lost = np.eye(len(energies)), 0, 0.0
            amplitudes = overlap[0].astype(complex)
        else:
            overlap, lost = tracked.overlap, float(tracked.lost_norm[state])
            row = overlap[state] / tracked.common_factor
            propagator = local_diabatisation(
                overlap, last.energies, energies, dt, rules.substeps, lost_norm_tol=1.0
            )
            amplitudes = propagator @ last.amplitudes
            chances = _hopping.hop_probabilities(propagator, last.amplitudes, state).cumsum()
            hops = chances[-1] > draw and not self._grounded(last)
            target = int(np.argmax(chances > draw)) if hops else state
            if row[target] ** 2 > _TRIVIAL * (row @ row) > 0.5:
                # The nuclei never left their surface, so there is nothing to pay or to refuse.
                state = target
        gradient = self._gradient(state, coords)
        velocities = halfway - dt / 2 * gradient / masses
        frame = Frame(coords, velocities, energies, state, gradient, amplitudes, overlap, -1)
        if target != state:
            frame = self._hop(frame, target)
        forced = rules.ground_gap if rules.below_gap == "hop" and frame.state else None
        if forced is not None and energies[frame.state] - energies[0] <= forced:
            frame = self.force_to_ground(frame)
        if rules.decoherence is None or np.isnan(energies[-1]):
            return frame, lost
        kinetic = _hopping.kinetic_energy(masses, frame.velocities)
        # Populations decay twice as fast as amplitudes, so damping them takes half the exponent.
        time = dt / 2 if rules.decoherence_on == "populations" else dt
        damped = _hopping.decohere(
            frame.amplitudes, energies, frame.state, kinetic, time, rules.decoherence
        )
        return replace(frame, amplitudes=damped), lost

    def _hop(self, frame: Frame, target: int) -> Frame:
        """Try to change state, at the geometry that the surfaces were last solved at."""
        rules, masses = self.rules, self._masses(frame)
        direction, gradient = masses * frame.velocities, None
        if rules.rescale != "velocity":
            if rules.rescale == "coupling":
                vector = self.tracked.surfaces.coupling(frame.state, target)
            else:
                gradient = self._gradient(target, frame.coords)
                vector = gradient - frame.gradient
            direction = vector if abs(vector).max() > 1e-10 else direction
        cost = frame.energies[target] - frame.energies[frame.state]
        allowed, velocities = _hopping.adjust_velocities(
            masses, frame.velocities, direction, cost, rules.frustrated == "reverse"
        )
        if not allowed:
            return replace(frame, velocities=velocities, frustrated=target)
        if gradient is None:
            gradient = self._gradient(target, frame.coords)
        return replace(frame, velocities=velocities, state=target, gradient=gradient)

    def force_to_ground(self, frame: Frame) -> Frame:
        """Hop down, and take the whole electronic population along."""
        hopped = self._hop(frame, 0)
        if hopped.state:  # nuclei at rest give no direction to put the energy in
            return frame
        return replace(hopped, amplitudes=np.eye(len(frame.energies), dtype=complex)[0])
