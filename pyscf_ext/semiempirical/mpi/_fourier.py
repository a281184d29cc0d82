"""The Fourier transform of a mesh of which each rank holds only some lines.

The mesh is cut into bricks, one for each rank of the grid. The ranks along one axis share the lines
that run through their bricks. Points go from lines to lines by a `Route`, so a rank's messages
grow as the logarithm of the number of ranks.
"""

import numpy as np
import scipy.fft

from pyscf_ext import _mpi
from pyscf_ext._native import num_threads
from pyscf_ext.sparse.mpi import Route

Shape = tuple[int, ...]

_KEPT = 2  # meshes whose routes serve the next geometry: a cluster has two


def _start(part: np.ndarray | int, parts: int, n: np.ndarray | int) -> np.ndarray:
    """The first i of range(n) with i * parts // n >= `part`."""
    return -(-np.multiply(part, n) // parts)


class _Lines:
    """How the lines along `axis` of an array are dealt to the ranks.

    Attributes:
        indices: for each axis, those of this rank's points, broadcastable to (lines, length).
    """

    def __init__(self, rank: int, grid: Shape, shape: Shape, axis: int) -> None:
        self._grid, self._shape, self._axis = grid, shape, axis
        self._across = u, v = [a for a in range(3) if a != axis]
        place = np.array(np.unravel_index(rank, grid))
        (low_u, high_u), (low_v, high_v) = (
            _start(place[a] + np.arange(2), grid[a], shape[a]) for a in (u, v)
        )
        count = (high_u - low_u) * (high_v - low_v)
        lines = np.arange(*_start(place[axis] + np.arange(2), grid[axis], count))[:, None]
        i, j = np.divmod(lines, max(high_v - low_v, 1))
        found = {u: low_u + i, v: low_v + j, axis: np.arange(shape[axis])}
        self.indices = [found[a] for a in range(3)]
        self.shape = len(lines), shape[axis]

    def keys(self, indices: list[np.ndarray]) -> np.ndarray:
        """Numbers for points, which rise along the lines of each rank."""
        (u, v), shape = self._across, self._shape
        return (
            (indices[u] * shape[v] + indices[v]) * shape[self._axis] + indices[self._axis]
        ).ravel()

    def route(self, comm: _mpi.Comm, indices: list[np.ndarray]) -> Route:
        """From points with these `indices`, which broadcast, to the ranks of their lines."""
        grid, shape, place, line, count = self._grid, self._shape, {}, 0, 1
        for a in self._across:
            place[a] = indices[a] * grid[a] // shape[a]
            low = _start(place[a], grid[a], shape[a])
            width = _start(place[a] + 1, grid[a], shape[a]) - low
            line, count = line * width + indices[a] - low, count * width
        place[self._axis] = line * grid[self._axis] // count
        ranks = (place[0] * grid[1] + place[1]) * grid[2] + place[2] + 0 * indices[self._axis]
        return Route(comm, grid, self.keys(indices), ranks.ravel())


def waves_of(rank: int, grid: Shape, shape: Shape) -> list[np.ndarray]:
    """For each axis, the indices of a rank's part of the spectrum of a mesh. They broadcast."""
    return _Lines(rank, grid, (*shape[:2], shape[2] // 2 + 1), 0).indices


def _turns(comm: _mpi.Comm, grid: Shape, shape: Shape) -> list[tuple[_Lines, Route]]:
    """The lines of a spectrum along y and along x, each with the route to it from those before."""
    kept, half = comm.plans.setdefault(__name__, {}), (*shape[:2], shape[2] // 2 + 1)
    if (grid, shape) not in kept:
        if len(kept) == _KEPT:
            del kept[next(iter(kept))]
        z, y, x = (_Lines(comm.rank, grid, half, axis) for axis in (2, 1, 0))
        kept[grid, shape] = [(y, y.route(comm, z.indices)), (x, x.route(comm, y.indices))]
    return kept[grid, shape]


def _as_rows(spectrum: np.ndarray) -> np.ndarray:
    return spectrum.reshape(-1, 1).view(float)


class Fourier:
    """Transforms between each rank's patch of a periodic mesh and its part of the spectrum.

    Args:
        comm, grid: the ranks.
        shape: of the whole mesh.
        patch: for each axis, the indices that this rank's patch covers. Patches may overlap.

    Attributes:
        waves: this rank's `waves_of`.
    """

    def __init__(self, comm: _mpi.Comm, grid: Shape, shape: Shape, patch: list[np.ndarray]) -> None:
        self._first = first = _Lines(comm.rank, grid, shape, 2)
        self._patch = tuple(map(len, patch))
        self._route = first.route(comm, list(np.ix_(*patch)))
        self._places = np.searchsorted(first.keys(first.indices), self._route.keys)
        self._turns = _turns(comm, grid, shape)
        self.waves = waves_of(comm.rank, grid, shape)

    def forward(self, patch: np.ndarray) -> np.ndarray:
        """The spectrum of the sum of all ranks' patches."""
        lines = np.zeros(self._first.shape)
        lines.reshape(-1)[self._places] = self._route.forward(patch.reshape(-1, 1))[:, 0]
        spectrum = scipy.fft.rfft(lines, workers=num_threads())
        for to, route in self._turns:
            spectrum = route.forward(_as_rows(spectrum)).view(complex).reshape(to.shape)
            spectrum = scipy.fft.fft(spectrum, overwrite_x=True, workers=num_threads())
        return spectrum

    def backward(self, spectrum: np.ndarray) -> np.ndarray:
        """The patch of the sum of the waves of `spectrum`, which is overwritten."""
        options = {"norm": "forward", "overwrite_x": True, "workers": num_threads()}
        for lines, route in reversed(self._turns):
            spectrum = scipy.fft.ifft(spectrum.reshape(lines.shape), **options)
            spectrum = route.backward(_as_rows(spectrum)).view(complex)
        count, n = self._first.shape
        values = scipy.fft.irfft(spectrum.reshape(count, n // 2 + 1), n, **options)
        return self._route.backward(values.take(self._places)[:, None]).reshape(self._patch)


def patch_of(corner: np.ndarray, shape: Shape, order: int) -> tuple[np.ndarray, list[np.ndarray]]:
    """The smallest patch for splines of an `order` from the points `corner` (n, 3) on.

    Returns:
        The corners within the patch, and the patch as `Fourier` takes it.
    """
    within, patch = np.empty_like(corner), []
    for axis, n in enumerate(shape):
        used = np.unique(corner[:, axis] % n)
        first = used[np.diff(used, prepend=used[-1] - n).argmax()] if len(used) else 0
        within[:, axis] = (corner[:, axis] - first) % n
        patch.append((first + np.arange(within[:, axis].max(initial=0) + order)) % n)
    return within, patch
