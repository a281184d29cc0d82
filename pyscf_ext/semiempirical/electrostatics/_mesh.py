"""Smooth particle-mesh Ewald (Essmann et al., J. Chem. Phys. 103, 8577 (1995))."""

from collections.abc import Iterator
from math import pi

import numpy as np
import scipy.fft
import scipy.special

from pyscf_ext._native import load_kernel, num_threads
from pyscf_ext.semiempirical.electrostatics._box import Box
from pyscf_ext.semiempirical.matrices import Domain

_longrange = load_kernel("pyscf_ext.semiempirical.electrostatics._longrange")

# With splines of order 12, these give the potential of a unit charge to 1e-10 hartree.
REMAINDER_CUTOFF = 20.0  # bohr
ALPHA = 0.24  # 1 / bohr
_SPACING = 1.2 * ALPHA  # of the mesh, times alpha
_MAX_POINTS = 2**29
_ORDER = _longrange.SPLINE_ORDER
_CHUNK = 2**16  # reciprocal vectors that are held at once


def remainder(r: np.ndarray) -> np.ndarray:
    """r times the part of 1 / r that `MeshEwald` leaves to a sum over neighbours; r in bohr."""
    return scipy.special.erfc(ALPHA * r)


class Mesh:
    """A grid on a `Box`, with the B-splines of some sites and the convolution with its weights.

    A padded mesh has SPLINE_ORDER - 1 more points along each axis, so that no spline wraps.

    Args:
        box: the cell and the kernel.
        coords: (n, 3) in bohr, the sites.

    Attributes:
        shape: the points along each edge.
        to_mesh: (3, 3); coords @ to_mesh is in units of mesh points.
        order: (n,) the sites in the order of the following arrays.
        corner: (n, 3) int64, the first point of each site's splines.
        weights, slopes: (n, 3, SPLINE_ORDER), the splines and their derivatives.
    """

    def __init__(self, box: Box, coords: np.ndarray) -> None:
        points = np.ceil(np.linalg.norm(box.lattice, axis=1) * box.alpha / _SPACING - 1e-9)
        points = np.maximum(points, _ORDER)
        if points.prod() > _MAX_POINTS:
            raise ValueError(
                f"The cell is too large: its Ewald mesh would have {points.prod():.1e} points."
                " Use less vacuum, or a Mole."
            )
        self.box = box
        self.shape = tuple(scipy.fft.next_fast_len(int(n), real=True) for n in points)
        self.to_mesh = np.linalg.inv(box.lattice) * self.shape
        position = coords @ self.to_mesh
        corner = np.floor(position).astype(np.int64) % self.shape
        # Sites that follow each other then touch the same part of the mesh.
        self.order = np.lexsort((corner // (_ORDER // 2)).T[::-1])
        self.corner = corner[self.order]
        fraction = (position - np.floor(position))[self.order]
        self.weights, self.slopes = _longrange.splines(fraction, num_threads())
        self._influence = np.empty((*self.shape[:2], self.shape[2] // 2 + 1))
        for planes, k, splines in self._waves():
            self._influence[planes] = box.weights(k).reshape(splines.shape) / splines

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

    def cell_virial(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """`Box.cell_virial` of the interaction of the charges with these two spectra."""
        counts = np.where(2 * np.arange(left.shape[2]) % self.shape[2], 2.0, 1.0)
        virial = np.zeros((3, 3))
        for planes, k, splines in self._waves() if self.box.dimension else ():
            power = (left[planes] * right[planes].conj()).real * counts / splines
            virial += self.box.cell_virial(k, power.ravel())
        return virial


class MeshEwald:
    """The `CoulombSum` of large crystals, wires and slabs, without its `remainder`.

    Args:
        coords: (n, 3) in bohr, the sites.
        lattice: (dimension, 3) in bohr, the translations.
        domain: this rank's share of the work.
    """

    leaves_remainder = True

    def __init__(self, coords: np.ndarray, lattice: np.ndarray, domain: Domain) -> None:
        self._mesh = Mesh(Box(coords, lattice, ALPHA), coords)
        self._coords, self._ranks, self._part = coords, domain.size, domain.share(len(coords))
        self._mine = self._mesh.order[self._part]

    def potential(self, q: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
        mesh, result = self._mesh, np.zeros(len(q))
        values = mesh.gather(mesh.potential(mesh.transform(mesh.spread(q))), self._part)
        result[self._mine] = values - 2 * ALPHA / np.sqrt(pi) * q[self._mine]
        return result

    def gradient(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        return self._gradient(p, q, [self._mesh.transform(self._mesh.spread(x)) for x in (p, q)])

    def derivatives(self, p: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mesh = self._mesh
        spectra = [mesh.transform(mesh.spread(x)) for x in (p, q)]
        virial = mesh.cell_virial(*spectra) / self._ranks
        gradient = self._gradient(p, q, spectra)
        return gradient, virial + mesh.box.open_virial(self._coords, gradient)

    def _gradient(self, p: np.ndarray, q: np.ndarray, spectra: list[np.ndarray]) -> np.ndarray:
        """Uses up `spectra`, those of p and q."""
        mesh, along_mesh = self._mesh, np.zeros((len(q), 3))
        for target in (p, q):
            values = mesh.potential(spectra.pop())
            for axis in range(3):
                slope = mesh.gather(values, self._part, axis)
                along_mesh[self._mine, axis] += target[self._mine] * slope
        return along_mesh @ mesh.to_mesh.T
