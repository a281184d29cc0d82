"""Direct minimisation of an energy that is quadratic in a dense density matrix.

Mixing seeks any stationary point. In radicals, in metal complexes and where charge moves between
distant ions, it often circles or finds a saddle. Newton's method in the rotations of occupied
against virtual orbitals, inside a trust region, only goes downhill (Steihaug, SIAM J. Numer. Anal.
20, 626 (1983)). The basis is orthonormal. Energies here are divided by twice the occupancy.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

# Set on ionised peptides, radicals and transition-metal complexes with PM6.
_LEAST_SPLITTING = 0.05  # hartree; the preconditioner divides by no less
_FIRST_RADIUS, _LARGEST_RADIUS = 0.3, 0.6  # in the norm of the preconditioner
_PRODUCTS = 40  # with the Hessian, in one step or in one search for a way down
_RETRIES = 10
_ENERGY_NOISE = 2e-15  # relative
_UNSTABLE = -1e-4  # hartree: a lower curvature marks a saddle
_SINGLE_FROM = 130  # orbitals from which the Hessian is applied in float32


class Quadratic(Protocol):
    """What is minimised: see `Hamiltonian`."""

    occupancy: int

    def fock(self, state: list[np.ndarray]) -> tuple[list[np.ndarray], float]: ...


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    return columns @ np.linalg.inv(np.linalg.cholesky(columns.T @ columns)).T


class _Point:
    """Orthonormal occupied orbitals of each spin, and their energy."""

    def __init__(self, energy: Quadratic, occupied: list[np.ndarray]) -> None:
        self.occupied, self.dms = occupied, [c @ c.T for c in occupied]
        self.focks, offset = energy.fock(self.dms)
        band = sum(float(np.sum(dm * fock)) for dm, fock in zip(self.dms, self.focks, strict=True))
        self.energy = (offset / energy.occupancy + band) / 2
        self.noise = _ENERGY_NOISE * (abs(offset) + abs(band)) * len(self.dms[0]) ** 0.5


class Minimiser:
    """Starts from the idempotent matrices that are nearest to `dms`, one for each spin.

    Attributes:
        gradient: of the energy, with respect to the rotations.
    """

    def __init__(self, energy: Quadratic, dms: Sequence[np.ndarray]) -> None:
        self._energy, self._radius = energy, _FIRST_RADIUS
        self._dtype = np.float32 if len(dms[0]) >= _SINGLE_FROM else np.float64
        spaces = [np.hsplit(np.linalg.eigh(-dm)[1], [round(dm.trace())]) for dm in dms]
        self._settle(_Point(energy, [o for o, _ in spaces]), [v for _, v in spaces])

    @property
    def dms(self) -> list[np.ndarray]:
        """The lowest density matrices so far."""
        return self._point.dms

    @property
    def gap(self) -> float:
        """The lowest virtual level less the highest occupied one, in hartree."""
        return float(self._splitting.min(initial=np.inf))

    @property
    def slope(self) -> float:
        """The largest element of the gradient, in hartree."""
        return float(np.abs(self.gradient).max(initial=0))

    def _settle(self, point: _Point, virtual: list[np.ndarray]) -> None:
        """Move to `point`, and make the orbitals canonical within each space."""
        self._point, self._spaces, splittings, slopes = point, [], [], []
        for spaces, fock in zip(
            zip(point.occupied, virtual, strict=True), point.focks, strict=True
        ):
            levels, turns = zip(*(np.linalg.eigh(c.T @ fock @ c) for c in spaces), strict=True)
            o, v = (c @ turn for c, turn in zip(spaces, turns, strict=True))
            self._spaces.append((o, v))
            splittings.append(np.subtract.outer(levels[1], levels[0]).ravel())
            slopes.append((v.T @ (fock @ o)).ravel())
        self._splitting, self.gradient = np.concatenate(splittings), np.concatenate(slopes)
        self._diagonal = np.maximum(self._splitting, _LEAST_SPLITTING)
        # The constant keeps the tails of distant fragments from being subnormal numbers.
        self._rough = [[(c + 1e-14).astype(self._dtype) for c in pair] for pair in self._spaces]

    def _blocks(self, angles: np.ndarray) -> list[np.ndarray]:
        shapes = [(v.shape[1], o.shape[1]) for o, v in self._spaces]
        parts = np.split(angles, [shapes[0][0] * shapes[0][1]])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=False)]

    def _hessian(self, angles: np.ndarray) -> np.ndarray:
        size, point, dms = np.abs(angles).max(), self._point, []
        for (o, v), block, dm in zip(self._rough, self._blocks(angles), point.dms, strict=True):
            half = (v @ (block / size).astype(self._dtype)) @ o.T
            dms.append(dm + (half + half.T))
        changes = zip(self._rough, self._energy.fock(dms)[0], point.focks, strict=True)
        parts = [v.T @ ((new - old).astype(self._dtype) @ o) for (o, v), new, old in changes]
        return self._splitting * angles + size * np.concatenate([part.ravel() for part in parts])

    def _try(self, angles: np.ndarray) -> _Point:
        pairs = zip(self._spaces, self._blocks(angles), strict=True)
        return _Point(self._energy, [_orthonormal(o + v @ block) for (o, v), block in pairs])

    def _accept(self, point: _Point, angles: np.ndarray) -> None:
        pairs = zip(self._spaces, self._blocks(angles), strict=True)
        self._settle(point, [_orthonormal(v - o @ block.T) for (o, v), block in pairs])

    def _length(self, angles: np.ndarray) -> float:
        return float(np.sum(self._diagonal * angles**2)) ** 0.5

    def _newton_step(self) -> tuple[np.ndarray, float]:
        """Conjugate gradients up to the radius: the angles, and their part of the curvature."""
        step, left = np.zeros_like(self.gradient), -self.gradient
        direction = left / self._diagonal
        first = size = float(left @ direction)
        goal = first * min(0.05, max(first**0.5, 1e-4))
        for _ in range(_PRODUCTS):
            image = self._hessian(direction)
            curvature = direction @ image
            a, b = self._length(direction) ** 2, np.sum(self._diagonal * step * direction)
            furthest = ((b**2 + a * (self._radius**2 - self._length(step) ** 2)) ** 0.5 - b) / a
            length = min(size / curvature, furthest) if curvature > 0 else furthest
            step, left = step + length * direction, left - length * image
            before, size = size, float(left @ (left / self._diagonal))
            if length == furthest or size < goal:
                break
            direction = left / self._diagonal + size / before * direction
        return step, -float(step @ (left + self.gradient)) / 2

    def advance(self) -> None:
        """Take one step downhill, if rounding leaves any."""
        if self.gap < 0:
            # An empty level lies below a filled one, and may be too far away for a gradient.
            swap = np.zeros_like(self.gradient)
            swap[self._splitting.argmin()] = 1
            self._descend_along(swap)
        if not self.slope > 1e-15:
            return
        step, curvature = self._newton_step()
        for _ in range(_RETRIES):
            slope, length = float(step @ self.gradient), self._length(step)
            point, promised = self._try(step), slope + curvature
            risen = point.energy - self._point.energy
            if risen < 0.1 * promised + point.noise:
                if risen < 0.6 * promised:
                    self._radius = min(max(self._radius, 2 * length), _LARGEST_RADIUS)
                return self._accept(point, step)
            part = min(max(slope / (slope - risen) / 2, 0.2), 0.6)  # the bottom of a parabola
            step, curvature, self._radius = part * step, part**2 * curvature, part * length

    def _descend_along(self, direction: np.ndarray) -> bool:
        """Go to the lowest of some points along a unit vector of negative curvature."""
        direction = -direction if direction @ self.gradient > 0 else direction
        best, tangent = self._point, 0.0
        for trial in (0.01, 0.03, 0.1, 0.25, 0.5, 1.0, 2.0, 6.0):
            point = self._try(trial * direction)
            if point.energy > best.energy + point.noise:
                break
            best, tangent = point, trial
        if found := best.energy < self._point.energy - best.noise:
            self._accept(best, tangent * direction)
        return found

    def leave_saddle(self) -> bool:
        """Whether the Hessian has a negative eigenvalue, by Davidson's method; if so, go down."""
        if not (size := len(self.gradient)):
            return False
        # Random signs reach every symmetry, and the weights prefer low excitations.
        new = np.random.default_rng(0).standard_normal(size) / self._diagonal**4
        vectors, images = np.zeros((2, min(_PRODUCTS, size), size), self._dtype)
        matrix = np.zeros((len(vectors),) * 2)
        for k in range(len(vectors)):
            for _ in range(2):
                new -= (vectors[:k] @ new.astype(self._dtype)) @ vectors[:k]
            vectors[k] = new / np.linalg.norm(new)
            images[k] = self._hessian(vectors[k])
            matrix[k, : k + 1] = vectors[: k + 1] @ images[k]
            values, turns = np.linalg.eigh(matrix[: k + 1, : k + 1])
            turn = turns[:, 0].astype(self._dtype)
            lowest = turn @ vectors[: k + 1]
            residual = turn @ images[: k + 1] - values[0] * lowest
            if np.linalg.norm(residual) < max(0.15 * abs(values[0]), -5 * _UNSTABLE):
                break
            new = residual / (self._diagonal - min(values[0], 0))
        return values[0] < _UNSTABLE and self._descend_along(lowest.astype(float))
