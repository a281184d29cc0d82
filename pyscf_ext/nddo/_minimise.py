"""Direct minimisation of the energy, for dense calculations in which mixing stalls.

Mixing seeks any stationary point, and in radicals or at stretched bonds it often circles or finds a
saddle. L-BFGS in the rotations of occupied against virtual orbitals only goes downhill.
"""

from collections import deque
from collections.abc import Sequence

import numpy as np

from pyscf_ext.semiempirical.terms import Hamiltonian

_MEMORY = 20
_LEAST_SPLITTING = 0.1  # hartree; the preconditioner divides by no less
_LARGEST_ROTATION = 0.3
_FLAT = 1e-13  # a gradient at the level of rounding
_ENERGY_NOISE = 1e-13  # relative


class Minimiser:
    """Starts from idempotent density matrices, one for each spin."""

    def __init__(self, hamiltonian: Hamiltonian, dms: Sequence[np.ndarray]) -> None:
        self.hamiltonian = hamiltonian
        self.nocc = [round(np.trace(dm)) for dm in dms]
        self.orbitals, splittings = [], []
        for dm, fock, n in zip(dms, hamiltonian.fock(dms)[0], self.nocc, strict=True):
            spaces = np.hsplit(np.linalg.eigh(-dm)[1], [n])
            levels, turns = zip(*(np.linalg.eigh(c.T @ fock @ c) for c in spaces), strict=True)
            self.orbitals.append(np.hstack([c @ u for c, u in zip(spaces, turns, strict=True)]))
            splittings.append(np.subtract.outer(levels[1], levels[0]).ravel())
        self.diagonal = np.maximum(np.concatenate(splittings), _LEAST_SPLITTING)
        self.history: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=_MEMORY)
        self.dms, self.energy, self.gradient = self._evaluate(self.orbitals)
        self.boldness = 1.0

    def _evaluate(self, orbitals: list[np.ndarray]) -> tuple[list[np.ndarray], float, np.ndarray]:
        """The densities, and the energy and its gradient, both divided by twice the occupancy."""
        spaces = [np.hsplit(c, [n]) for c, n in zip(orbitals, self.nocc, strict=True)]
        dms = [occupied @ occupied.T for occupied, _ in spaces]
        focks, offset = self.hamiltonian.fock(dms)
        energy = offset / self.hamiltonian.occupancy + sum(map(np.vdot, dms, focks))
        slopes = [(v.T @ f @ o).ravel() for (o, v), f in zip(spaces, focks, strict=True)]
        return dms, energy / 2, np.concatenate(slopes)

    def _rotated(self, step: np.ndarray) -> list[np.ndarray]:
        """The orbitals after the Cayley transform of `step`."""
        result = []
        for c, n in zip(self.orbitals, self.nocc, strict=True):
            angles, step = np.split(step, [n * (len(c) - n)])
            matrix = np.eye(len(c))
            matrix[n:, :n] = angles.reshape(len(c) - n, n) / 2
            matrix[:n, n:] = -matrix[n:, :n].T
            result.append(2 * np.linalg.solve(matrix, c.T).T - c)
        return result

    def _direction(self) -> np.ndarray:
        step, weights = -self.gradient, []
        for s, y in reversed(self.history):
            weights.append(s @ step / (s @ y))
            step = step - weights[-1] * y
        step = step / self.diagonal
        for s, y in self.history:
            step += (weights.pop() - y @ step / (s @ y)) * s
        step *= self.boldness
        return step * min(1.0, _LARGEST_ROTATION / np.abs(step).max())

    def advance(self, builds: int) -> list[np.ndarray]:
        """The lowest densities found after this many more Fock builds."""
        for _ in range(builds):
            if np.abs(self.gradient).max(initial=0) < _FLAT:
                break
            step = self._direction()
            orbitals = self._rotated(step)
            dms, energy, gradient = self._evaluate(orbitals)
            if energy > self.energy + _ENERGY_NOISE * abs(self.energy):
                self.boldness /= 4
                continue
            change = gradient - self.gradient
            if step @ change > 0:
                self.history.append((step, change))
                self.boldness = 1.0
            else:  # the surface curves down: hurry on
                self.boldness *= 2
            self.orbitals, self.dms, self.energy, self.gradient = orbitals, dms, energy, gradient
        return self.dms
