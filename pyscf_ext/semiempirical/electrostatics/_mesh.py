"""Smooth particle-mesh Ewald (Essmann et al., J. Chem. Phys. 103, 8577 (1995))."""

from collections.abc import Callable, Iterator
from functools import cached_property
from math import pi

import numpy as np
import scipy.fft
import scipy.special

from pyscf_ext._native import load_kernel, num_threads
from pyscf_ext.semiempirical.electrostatics._box import Box, RadialBox, cluster_boxes
from pyscf_ext.semiempirical.electrostatics._running import RunningSum
from pyscf_ext.semiempirical.matrices import Domain

_longrange = load_kernel("pyscf_ext.semiempirical.electrostatics._longrange")

# With splines of order 12, these give the potential of a unit charge to 1e-10 hartree.
REMAINDER_CUTOFF = 20.0  # bohr
ALPHA = 0.24  # 1 / bohr
_SPACING = 1.2 * ALPHA  # of the mesh, times alpha
# Spacings that are so many times wider, and their errors in hartree; measured on droplets.
_ROUGH = {2.2: 2e-4, 1.7: 3e-6, 1.3: 3e-8}
_MAX_POINTS = 2**29
_ORDER = _longrange.SPLINE_ORDER
_CHUNK = 2**16  # reciprocal vectors that are held at once


def remainder(r: np.ndarray) -> np.ndarray:
    """r times the part of 1 / r that `MeshEwald` leaves to a sum over neighbours; r in bohr."""
    return scipy.special.erfc(ALPHA * r)


def mesh_shape(box: Box, coarseness: float = 1.0, limit: float = _MAX_POINTS) -> tuple[int, ...]:
    """The points along each edge of a `Mesh`. More than `limit` in all are an error."""
    spacing = coarseness * _SPACING / box.alpha
    points = np.ceil(np.linalg.norm(box.lattice, axis=1) / spacing - 1e-9)
    points = np.maximum(points, _ORDER)
    if points.prod() > limit:
        raise ValueError(
            f"The cell is too large: its Ewald mesh would have {points.prod():.1e} points."
            " Use less vacuum, or a Mole."
        )
    return tuple(scipy.fft.next_fast_len(int(n), real=True) for n in points)


class Mesh:
    """A grid on a `Box`, with the B-splines of some sites and the convolution with its weights.

    A padded mesh has SPLINE_ORDER - 1 more points along each axis, so that no spline wraps.

    Args:
        box: the cell and the kernel.
        coords: (n, 3) in bohr, the sites.
        coarseness: the spacing, over the one that gives the potential of a unit charge to 1e-10.

    Attributes:
        shape: the points along each edge.
        to_mesh: (3, 3); coords @ to_mesh is in units of mesh points.
        order: (n,) the sites in the order of the following arrays.
        corner: (n, 3) int64, the first point of each site's splines.
        weights, slopes: (n, 3, SPLINE_ORDER), the splines and their derivatives.
    """

    def __init__(self, box: Box, coords: np.ndarray, coarseness: float = 1.0) -> None:
        self.box, self.shape = box, mesh_shape(box, coarseness)
        self.to_mesh = np.linalg.inv(box.lattice) * self.shape
        position = coords @ self.to_mesh
        corner = np.floor(position).astype(np.int64) % self.shape
        # Sites that follow each other then touch the same part of the mesh.
        self.order = np.lexsort((corner // (_ORDER // 2)).T[::-1])
        self.corner = corner[self.order]
        self._fraction = (position - np.floor(position))[self.order]
        self.weights = _longrange.splines(self._fraction, num_threads())[0].copy()
        self._influence = np.empty((*self.shape[:2], self.shape[2] // 2 + 1))
        for planes, k, splines in self._waves():
            self._influence[planes] = box.weights(k).reshape(splines.shape) / splines

    @cached_property
    def slopes(self) -> np.ndarray:
        return _longrange.splines(self._fraction, num_threads())[1].copy()

    def _waves(self) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Some planes of the spectrum, their k (n, 3), and the squared transform of the splines."""
        nx, ny, nz = self.shape
        whole = [np.rint(scipy.fft.fftfreq(n) * n) for n in (nx, ny)] + [np.arange(nz // 2 + 1)]
        bx, by, bz = (
            np.sinc(m / n) ** (2 * _ORDER) for m, n in zip(whole, self.shape, strict=True)
        )
        kx, ky, kz = (m[:, None] * b for m, b in zip(whole, self.box.reciprocal, strict=True))
        plane, step = (ky[:, None] + kz).reshape(-1, 3), max(_CHUNK // (len(by) * len(bz)), 1)
        for planes in (slice(first, first + step) for first in range(0, nx, step)):
            k = (kx[planes, None] + plane).reshape(-1, 3)
            yield planes, k, bx[planes, None, None] * np.outer(by, bz)

    def zeros(self) -> np.ndarray:
        """An empty padded mesh."""
        return np.zeros([n + _ORDER - 1 for n in self.shape])

    def spread(self, q: np.ndarray) -> np.ndarray:
        """A padded mesh with the charges `q` (n,) of the sites."""
        mesh = self.zeros()
        _longrange.spread(self.corner, self.weights, q[self.order], mesh, num_threads())
        return mesh

    def transform(self, mesh: np.ndarray) -> np.ndarray:
        """The spectrum of the charges on a padded `mesh`, which is overwritten."""
        pad = _ORDER - 1
        for axis, n in enumerate(self.shape):
            planes = np.moveaxis(mesh, axis, 0)
            planes[:pad] += planes[n:]
        return scipy.fft.rfftn(mesh[:-pad, :-pad, :-pad], workers=num_threads())

    def potential(self, spectrum: np.ndarray) -> np.ndarray:
        """The padded mesh of the potential of charges with `spectrum`, which is overwritten."""
        spectrum *= self._influence
        values = scipy.fft.irfftn(
            spectrum, self.shape, norm="forward", overwrite_x=True, workers=num_threads()
        )
        return np.pad(values, (0, _ORDER - 1), mode="wrap")

    def gather(self, mesh: np.ndarray, part: slice, axis: int | None = None) -> np.ndarray:
        """A padded mesh at the sites `order[part]`, or its derivative along an `axis` of it."""
        weights = self.weights[part]
        if axis is not None:
            weights = weights.copy()
            weights[:, axis] = self.slopes[part, axis]
        return _longrange.gather(self.corner[part], weights, mesh, num_threads())

    def forces(self, spectrum: np.ndarray, target: np.ndarray, part: slice) -> np.ndarray:
        """The gradient (n, 3) of the `target` charges at `order[part]` in the potential of
        `spectrum`, which is used up."""
        values, mine = self.potential(spectrum), self.order[part]
        along_mesh = np.zeros((len(target), 3))
        for axis in range(3):
            along_mesh[mine, axis] = target[mine] * self.gather(values, part, axis)
        return along_mesh @ self.to_mesh.T

    def cell_virial(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """`Box.cell_virial` of the interaction of the charges with these two spectra."""
        counts = np.where(2 * np.arange(left.shape[2]) % self.shape[2], 2.0, 1.0)
        virial = np.zeros((3, 3))
        for planes, k, splines in self._waves() if self.box.dimension else ():
            power = (left[planes] * right[planes].conj()).real * counts / splines
            virial += self.box.cell_virial(k, power.ravel())
        return virial


class SmoothSum:
    """V_i = sum_j q_j function(r_ij) in a cluster, with j = i; the arguments are `RadialBox`'s.

    Attributes:
        points: the size of its mesh, which is made on the first use.
    """

    def __init__(
        self,
        coords: np.ndarray,
        function: Callable[[np.ndarray], np.ndarray],
        alpha: float,
        coarseness: float,
    ) -> None:
        self._arguments = RadialBox(coords, function, alpha), coords, coarseness
        self.points = self._arguments[0].volume * (alpha / (coarseness * _SPACING)) ** 3

    @cached_property
    def _mesh(self) -> Mesh:
        return Mesh(*self._arguments)

    def potential(self, q: np.ndarray) -> np.ndarray:
        """V (n,) of the sources `q` (n,)."""
        mesh, result = self._mesh, np.empty(len(q))
        result[mesh.order] = mesh.gather(
            mesh.potential(mesh.transform(mesh.spread(q))), slice(None)
        )
        return result

    def gradient(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        """The derivative (n, 3) of p . V[q]."""
        mesh = self._mesh
        first, second = (mesh.transform(mesh.spread(source)) for source in (p, q))
        return mesh.forces(first, q, slice(None)) + mesh.forces(second, p, slice(None))


def cluster_points(coords: np.ndarray) -> float:
    """About how many mesh points `MeshEwald` takes for a cluster at `coords` (n, 3), in bohr."""
    points = sum(box.volume * (box.alpha / _SPACING) ** 3 for box in cluster_boxes(coords, ALPHA))
    return points if points < _MAX_POINTS / 2 else np.inf


class MeshEwald(RunningSum):
    """The `CoulombSum` of wires, slabs, and large crystals and clusters, without its `remainder`.

    Args:
        coords: (n, 3) in bohr, the sites.
        lattice: (dimension, 3) in bohr, the translations.
        domain: this rank's share of the work.
    """

    leaves_remainder = True

    def __init__(self, coords: np.ndarray, lattice: np.ndarray, domain: Domain) -> None:
        self._coords, self._ranks, self._part = coords, domain.size, domain.share(len(coords))
        self._cluster = not len(lattice)
        self._boxes = (
            cluster_boxes(coords, ALPHA) if self._cluster else [Box(coords, lattice, ALPHA)]
        )
        self._made: dict[float, list[Mesh]] = {}
        # A cell's mesh has so few points for each site that a coarser one would save little.
        super().__init__(len(coords), list(_ROUGH.values()) if self._cluster else [])
        self._spacings = [*_ROUGH, 1.0] if self._cluster else [1.0]
        if not self._cluster:
            self._meshes()

    def _meshes(self, coarseness: float = 1.0) -> list[Mesh]:
        if coarseness not in self._made:
            self._made[coarseness] = [Mesh(box, self._coords, coarseness) for box in self._boxes]
        return self._made[coarseness]

    def _potential(self, q: np.ndarray, form: int) -> np.ndarray:
        result = -2 * ALPHA / np.sqrt(pi) / self._ranks * q
        for mesh in self._meshes(self._spacings[form]):
            values = mesh.potential(mesh.transform(mesh.spread(q)))
            result[mesh.order[self._part]] += mesh.gather(values, self._part)
        return result

    def gradient(self, p: np.ndarray, q: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
        gradient, form = np.zeros((len(q), 3)), self._form(np.array([p, q]), tolerance)[0]
        for mesh in self._meshes(self._spacings[form]):
            for source, target in (p, q), (q, p):
                gradient += mesh.forces(mesh.transform(mesh.spread(source)), target, self._part)
        return gradient

    def derivatives(
        self, p: np.ndarray, q: np.ndarray, tolerance: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        if self._cluster:
            gradient = self.gradient(p, q, tolerance)
            return gradient, (self._coords - self._coords.mean(axis=0)).T @ gradient
        (mesh,) = self._meshes()
        spectra = [mesh.transform(mesh.spread(x)) for x in (p, q)]
        virial = mesh.cell_virial(*spectra) / self._ranks
        gradient = mesh.forces(spectra.pop(), p, self._part)
        gradient += mesh.forces(spectra.pop(), q, self._part)
        return gradient, virial + mesh.box.open_virial(self._coords, gradient)
