"""Ewald summation: term by term for small cells, on a mesh for large ones.

The interface is that of `_coulomb.DirectSum`. A charged cell gets a neutralising background.
"""

from collections.abc import Callable
from math import erfc, exp, pi
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.special

from pyscf_ext._native import load_kernel, num_threads
from pyscf_ext.geometry import Geometry, find_pairs
from pyscf_ext.semiempirical.matrices import Domain
from pyscf_ext.semiempirical.radial import PairMatrix, Piecewise, RadialTables

_longrange = load_kernel("pyscf_ext.semiempirical.electrostatics._longrange")

# With splines of order 12, these give the potential of a unit charge to 1e-10 hartree.
REMAINDER_CUTOFF = 20.0  # bohr
_ALPHA = 0.24  # 1 / bohr
_MESH_SPACING = 1.2  # bohr
_MAX_MESH_POINTS = 2**29
_ORDER = _longrange.SPLINE_ORDER

_MAX_PLAIN_ATOMS = 1000
_MAX_PLAIN_TERMS = 1e7  # of either sum; very long or flat cells have more


def remainder(r: np.ndarray) -> np.ndarray:
    """r times the part of 1 / r that `MeshEwald` leaves to a sum over neighbours."""
    return scipy.special.erfc(_ALPHA * r)


def _doubled_until(reached: Callable[[float], bool]) -> float:
    return next(x for x in (1e-8 * 2.0**n for n in range(64)) if reached(x))


def _cutoff(term: Callable[[float], float], tolerance: float) -> float:
    """Bisect until the terms at the two ends differ by less than `tolerance`."""
    x = far = _doubled_until(lambda x: term(x) <= tolerance)
    near = far / 2
    while term(near) - term(far) > tolerance:
        x = (near + far) / 2
        near, far = (x, far) if term(x) >= tolerance else (near, x)
    return x


class Split(NamedTuple):
    """Ewald's parameter and the ranges of the two sums, in atomic units."""

    alpha: float
    real_cutoff: float
    reciprocal_cutoff: float

    @classmethod
    def for_cell(cls, geometry: Geometry, tolerance: float) -> "Split | None":
        """The choice of DFTB+, or None if the cell is too large to sum term by term.

        The neglected terms add up to a hundred times `tolerance`, and their sum swings with the
        cutoffs. To give the same energy, the searches must therefore stop where its searches do.
        """
        lattice = geometry.lattice
        if lattice is None or geometry.natm > _MAX_PLAIN_ATOMS:
            return None
        volume = abs(np.linalg.det(lattice))
        a = np.linalg.norm(lattice, axis=1).min()
        b = 2 * pi * np.linalg.norm(np.linalg.inv(lattice), axis=0).min()

        def real(r: float, alpha: float) -> float:
            return erfc(alpha * r) / r

        def reciprocal(k: float, alpha: float) -> float:
            return 4 * pi * exp(-((k / (2 * alpha)) ** 2)) / (volume * k**2)

        def imbalance(x: float) -> float:
            return reciprocal(4 * b, x) - reciprocal(5 * b, x) - real(2 * a, x) + real(3 * a, x)

        low = _doubled_until(lambda x: imbalance(x) >= -tolerance) / 2
        high = _doubled_until(lambda x: x > low and imbalance(x) >= tolerance or x > 1e3)
        for _ in range(64):
            alpha = (low + high) / 2
            if abs(imbalance(alpha)) <= tolerance:
                break
            low, high = (alpha, high) if imbalance(alpha) < 0 else (low, alpha)
        r = _cutoff(lambda r: real(r, alpha), tolerance)
        k = _cutoff(lambda k: reciprocal(k, alpha), tolerance)
        terms = geometry.natm * max(2 * geometry.natm * r**3 / volume, k**3 * volume / 30)
        return cls(alpha, r, k) if terms < _MAX_PLAIN_TERMS else None


class PlainEwald:
    """Both sums, term by term."""

    def __init__(self, geometry: Geometry, split: Split, domain: Domain) -> None:
        lattice, alpha = np.asarray(geometry.lattice), split.alpha
        table = Piecewise.fit(lambda r: [scipy.special.erfc(alpha * r)], split.real_cutoff)
        pairs = find_pairs(geometry, split.real_cutoff, domain.rows(geometry.natm))
        self._real = PairMatrix(RadialTables([[table]]), np.zeros(geometry.natm, np.int32), pairs)
        reach = (split.reciprocal_cutoff * np.linalg.norm(lattice, axis=1) / (2 * pi)).astype(int)
        indices = np.indices(2 * reach + 1).reshape(3, -1).T - reach
        k = indices[len(indices) // 2 + 1 :] @ (2 * pi * np.linalg.inv(lattice).T)  # one of +-k
        k = k[np.linalg.norm(k, axis=1) <= split.reciprocal_cutoff]
        self._k = k[domain.share(len(k))]
        k2, volume = (self._k**2).sum(axis=1), abs(np.linalg.det(lattice))
        self._weights = 8 * pi / volume * np.exp(k2 / (-4 * alpha**2)) / k2
        self._phases = np.exp(1j * (geometry.coords @ self._k.T))
        self._self = -2 * alpha / np.sqrt(pi) / domain.size
        self._background = -pi / (volume * alpha**2) / domain.size

    def _amplitudes(self, q: np.ndarray) -> np.ndarray:
        return self._weights * (q @ self._phases).conj()

    def potential(self, q: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
        smooth = (self._phases @ self._amplitudes(q)).real + self._background * q.sum()
        return self._real.products(q, q)[0] + smooth + self._self * q

    def gradient(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        both = np.outer(p, self._amplitudes(q)) + np.outer(q, self._amplitudes(p))
        return self._real.gradient(p, q) - (both * self._phases).imag @ self._k


class MeshEwald:
    """The reciprocal, self and background terms of smooth particle-mesh Ewald; see `remainder`."""

    def __init__(self, coords: np.ndarray, lattice: np.ndarray, domain: Domain) -> None:
        points = np.maximum(np.ceil(np.linalg.norm(lattice, axis=1) / _MESH_SPACING), _ORDER)
        if points.prod() > _MAX_MESH_POINTS:
            raise ValueError(
                f"The cell is too large: its Ewald mesh would have {points.prod():.1e} points."
                " Use less vacuum, or a Mole."
            )
        self._shape = tuple(scipy.fft.next_fast_len(int(n), real=True) for n in points)
        self._to_mesh = np.linalg.inv(lattice) * self._shape
        position = coords @ self._to_mesh
        corner = np.floor(position).astype(np.int64) % self._shape
        # Sites that follow each other then touch the same part of the mesh.
        self._order = np.lexsort((corner // (_ORDER // 2)).T[::-1])
        self._corner = corner[self._order]
        fraction = (position - np.floor(position))[self._order]
        self._weights, self._slopes = _longrange.splines(fraction, num_threads())
        self._mine = domain.share(len(coords))
        volume = abs(np.linalg.det(lattice))
        self._influence = self._influence_function(np.linalg.inv(lattice).T) / volume
        self._influence[0, 0, 0] = -pi / (_ALPHA**2 * volume)  # the neutralising background

    def _influence_function(self, reciprocal: np.ndarray) -> np.ndarray:
        """4 pi exp(-k^2 / 4 alpha^2) / k^2, over the squared transform of the splines."""
        nx, ny, nz = self._shape
        m = np.ix_(scipy.fft.fftfreq(nx) * nx, scipy.fft.fftfreq(ny) * ny, np.arange(nz // 2 + 1))
        metric = 4 * pi**2 * reciprocal @ reciprocal.T
        k2 = metric[0, 0] * m[0] ** 2 + metric[1, 1] * m[1] ** 2 + 2 * metric[0, 1] * m[0] * m[1]
        k2 = k2 + (2 * metric[0, 2] * m[0] + 2 * metric[1, 2] * m[1] + metric[2, 2] * m[2]) * m[2]
        k2[0, 0, 0] = 1
        influence = 4 * pi * np.exp(k2 / (-4 * _ALPHA**2)) / k2
        for index, n in zip(m, self._shape, strict=True):
            influence /= np.sinc(index / n) ** (2 * _ORDER)
        return influence

    def _mesh_potential(self, q: np.ndarray) -> np.ndarray:
        """The potential of `q` on the mesh, with the periodic padding that `gather` reads."""
        threads, pad = num_threads(), _ORDER - 1
        mesh = np.zeros([n + pad for n in self._shape])
        _longrange.spread(self._corner, self._weights, q[self._order], mesh, threads)
        for axis, n in enumerate(self._shape):
            planes = np.moveaxis(mesh, axis, 0)
            planes[:pad] += planes[n:]
        spectrum = scipy.fft.rfftn(mesh[:-pad, :-pad, :-pad], workers=threads)
        spectrum *= self._influence
        mesh[:-pad, :-pad, :-pad] = scipy.fft.irfftn(
            spectrum, self._shape, norm="forward", overwrite_x=True, workers=threads
        )
        for axis, n in enumerate(self._shape):
            planes = np.moveaxis(mesh, axis, 0)
            planes[n:] = planes[:pad]
        return mesh

    def _gather(self, weights: np.ndarray, mesh: np.ndarray) -> np.ndarray:
        result, mine = np.zeros(len(self._order)), self._mine
        values = _longrange.gather(self._corner[mine], weights[mine], mesh, num_threads())
        result[self._order[mine]] = values
        return result

    def potential(self, q: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
        result = self._gather(self._weights, self._mesh_potential(q))
        result[self._mine] -= 2 * _ALPHA / np.sqrt(pi) * q[self._mine]
        return result

    def gradient(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        along_mesh = np.zeros((len(q), 3))
        for source, target in ((p, q), (q, p)):
            mesh = self._mesh_potential(source)
            for axis in range(3):
                weights = self._weights.copy()
                weights[:, axis] = self._slopes[:, axis]
                along_mesh[:, axis] += target * self._gather(weights, mesh)
        return along_mesh @ self._to_mesh.T
