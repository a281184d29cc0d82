"""The `CoulombSum` of atoms that are divided among ranks."""

from copy import copy

import numpy as np
import scipy.fft

from pyscf_ext._native import load_kernel, num_threads
from pyscf_ext.geometry import Geometry
from pyscf_ext.semiempirical.electrostatics import ALPHA, Box, CoulombSum, cluster_boxes, long_range
from pyscf_ext.semiempirical.electrostatics._ewald import Split
from pyscf_ext.semiempirical.electrostatics._mesh import mesh_shape
from pyscf_ext.semiempirical.mpi._domain import DividedDomain
from pyscf_ext.semiempirical.mpi._fourier import Fourier, patch_of

_longrange = load_kernel("pyscf_ext.semiempirical.electrostatics._longrange")

_ORDER = _longrange.SPLINE_ORDER
# A cluster is summed directly up to this many atoms, where the mesh overtakes that in serial; and
# if it is so thin that a mesh would have more than this many points for each atom.
DIRECT_ATOMS, _THIN = 30000, 3000
_MOST_POINTS = 2**27  # of a mesh, for each rank


def divided_long_range(
    geometry: Geometry, domain: DividedDomain, ewald_tol: float | None
) -> CoulombSum:
    """`long_range` for the atoms that a rank holds. Its results are those of the rank's own."""
    whole = geometry.whole
    if whole.dimension:
        small = ewald_tol is not None and Split.for_cell(whole, ewald_tol) is not None
    else:
        small = whole.natm <= DIRECT_ATOMS
    if not small:
        outline = _outline(geometry, domain)
        translations = geometry.translations
        boxes = (
            [Box(outline, translations, ALPHA)]
            if whole.dimension
            else cluster_boxes(outline, ALPHA)
        )
        if (
            whole.dimension
            or sum(np.prod(mesh_shape(b, limit=np.inf), dtype=float) for b in boxes)
            < _THIN * whole.natm
        ):
            return DividedEwald(geometry.coords, boxes, outline.mean(axis=0), domain)
    return _Gathered(long_range(whole, domain.undivided, ewald_tol), domain)


def _outline(geometry: Geometry, domain: DividedDomain) -> np.ndarray:
    """Points with the extent and the radius of all atoms along the open directions."""
    d = geometry.dimension
    if d == 3:
        return np.zeros((1, 3))
    axes = np.linalg.svd(geometry.translations)[2][d:] if d else np.eye(3)
    across = geometry.coords @ axes.T
    high, below = domain.max(np.array([across.max(axis=0), -across.min(axis=0)]))
    centre, half = (high - below) / 2, (high + below) / 2
    radius = domain.max(float(np.linalg.norm(across - centre, axis=1).max()))
    corner = half * min(radius / max(float(np.linalg.norm(half)), 1e-300), 1)
    return (centre + np.vstack([np.diag(half), -np.diag(half), corner])) @ axes


class _Gathered:
    """A sum of a small system, for which every rank gets all charges."""

    def __init__(self, whole: CoulombSum, domain: DividedDomain) -> None:
        self._whole, self._domain, self.leaves_remainder = whole, domain, whole.leaves_remainder

    def __copy__(self) -> "_Gathered":
        return _Gathered(copy(self._whole), self._domain)

    def _own(self, partial: np.ndarray) -> np.ndarray:
        domain = self._domain
        result = domain.atoms.picked(domain.sum(partial))
        result[domain.owned :] = 0
        return result

    def potential(self, q: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
        return self._own(self._whole.potential(self._domain.atoms.gathered(q), tolerance))

    def gradient(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        return self.derivatives(p, q)[0]

    def derivatives(
        self, p: np.ndarray, q: np.ndarray, tolerance: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        p, q = map(self._domain.atoms.gathered, (p, q))
        gradient, virial = self._whole.derivatives(p, q, tolerance)
        return self._own(gradient), virial


class _Mesh:
    """As `electrostatics.Mesh`, with this rank's own atoms and its part of the spectrum."""

    def __init__(self, box: Box, coords: np.ndarray, domain: DividedDomain) -> None:
        self.box, self.shape = box, mesh_shape(box, limit=_MOST_POINTS * domain.size)
        self._to_mesh = np.linalg.inv(box.lattice) * self.shape
        position = coords @ self._to_mesh
        self._corner, patch = patch_of(np.floor(position).astype(np.int64), self.shape, _ORDER)
        self._patch = tuple(map(len, patch))
        self._fourier = Fourier(domain.comm, domain.boxes.grid, self.shape, patch)
        self._weights, self._slopes = _longrange.splines(position % 1, num_threads())
        k, splines = self._waves()
        self._influence = box.weights(k).reshape(splines.shape) / splines

    def _waves(self) -> tuple[np.ndarray, np.ndarray]:
        """k (n, 3), and the squared transform of the splines."""
        k, splines = 0.0, 1.0
        for axis, (indices, n) in enumerate(zip(self._fourier.waves, self.shape, strict=True)):
            m = indices if axis == 2 else np.rint(scipy.fft.fftfreq(n) * n)[indices]
            k = k + m[..., None] * self.box.reciprocal[axis]
            splines = splines * np.sinc(m / n) ** (2 * _ORDER)
        return np.reshape(k, (-1, 3)), np.asarray(splines)

    def spectrum(self, q: np.ndarray) -> np.ndarray:
        patch = np.zeros(self._patch)
        _longrange.spread(
            self._corner, self._weights, np.ascontiguousarray(q), patch, num_threads()
        )
        return self._fourier.forward(patch)

    def potential(self, spectrum: np.ndarray) -> np.ndarray:
        patch = self._fourier.backward(spectrum * self._influence)
        return _longrange.gather(self._corner, self._weights, patch, num_threads())

    def field(self, spectrum: np.ndarray) -> np.ndarray:
        """(n, 3), the gradient of the potential at each atom."""
        patch, along = self._fourier.backward(spectrum * self._influence), []
        for axis in range(3):
            weights = self._weights.copy()
            weights[:, axis] = self._slopes[:, axis]
            along.append(_longrange.gather(self._corner, weights, patch, num_threads()))
        return (self._to_mesh @ along).T

    def cell_virial(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        k, splines = self._waves()
        counts = np.where(2 * self._fourier.waves[2] % self.shape[2], 2.0, 1.0)
        return self.box.cell_virial(k, ((left * right.conj()).real * counts / splines).ravel())


class DividedEwald:
    """`MeshEwald` on meshes that are divided too.

    Args:
        coords: (n, 3) in bohr, the atoms that this rank holds.
        boxes: whose series add up to the smooth part of 1 / r.
        origin: (3,) a point among the atoms, the same on every rank.
    """

    leaves_remainder = True

    def __init__(
        self, coords: np.ndarray, boxes: list[Box], origin: np.ndarray, domain: DividedDomain
    ) -> None:
        self._own, self._periodic = slice(domain.owned), domain.boxes.periodic.any()
        self._arms = coords[self._own] - origin
        self._meshes = [_Mesh(box, coords[self._own], domain) for box in boxes]

    def potential(self, q: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
        result, own = np.zeros(len(q)), q[self._own]
        result[self._own] = sum(mesh.potential(mesh.spectrum(own)) for mesh in self._meshes)
        result[self._own] -= 2 * ALPHA / np.sqrt(np.pi) * own
        return result

    def gradient(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        return self.derivatives(p, q)[0]

    def derivatives(
        self, p: np.ndarray, q: np.ndarray, tolerance: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        gradient, p, q = np.zeros((len(q), 3)), p[self._own], q[self._own]
        own, arms = gradient[self._own], self._arms
        for mesh in self._meshes:
            of_p, of_q = mesh.spectrum(p), mesh.spectrum(q)
            own += p[:, None] * mesh.field(of_q) + q[:, None] * mesh.field(of_p)
        if not self._periodic:
            return gradient, arms.T @ own
        # The box measures from the mean of its points, which the mirror images put at the origin.
        points = np.vstack([arms, -arms, np.zeros(3)])
        across = mesh.box.open_virial(points, np.vstack([own, 0 * own, np.zeros(3)]))
        return gradient, mesh.cell_virial(of_p, of_q) + across
