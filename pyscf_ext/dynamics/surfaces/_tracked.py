"""Surfaces whose states keep their phases from one geometry to the next."""

import numpy as np

from pyscf_ext.dynamics.surfaces._base import ConvergenceError, Memory, Surfaces, UnstableReference
from pyscf_ext.overlap import StateTracker, TrackedStep


class TrackedSurfaces:
    """`Surfaces` joined to a `StateTracker`: what every driver steps along a path.

    Args:
        surfaces: They are moved.
        moving_basis: Take the basis functions as moving with their atoms, as in `StateTracker`.
    """

    def __init__(self, surfaces: Surfaces, moving_basis: bool = False) -> None:
        self.surfaces = surfaces
        self._tracker = StateTracker(lost_norm_tol=1.0, moving_basis=moving_basis).set(verbose=0)

    def move(self, coords: np.ndarray) -> tuple[np.ndarray, TrackedStep]:
        """Solve at `coords` (bohr); return the energies, and the overlap with the last states."""
        try:
            energies = np.array(self.surfaces.solve(coords), dtype=float)
        except UnstableReference:
            self._tracker.reset()
            raise
        except np.linalg.LinAlgError as error:
            raise ConvergenceError(f"the electronic structure broke down ({error})") from error
        if not np.isfinite(energies).all():
            raise ConvergenceError(f"the method gave the energies {energies}")
        return energies, self._tracker.update(self.surfaces.states())

    def memory(self) -> Memory:
        """The surfaces' memory, and the signs of their states."""
        return {**self.surfaces.memory(), "signs": self._tracker.signs}

    def recall(self, coords: np.ndarray, memory: Memory) -> None:
        """Go back to when `memory` was taken, at `coords` (bohr)."""
        self.surfaces.recall(coords, memory)
        signs = memory.get("signs")
        if signs is not None and not signs.size:
            self._tracker.reset()
        else:
            # Version 1 files hold a model's vectors with their signs applied.
            states = self.surfaces.states()
            self._tracker.restart(states, np.ones(len(states)) if signs is None else signs)
