"""The Coulomb interaction of multipoles that are divided among MPI ranks."""

from dataclasses import replace
from functools import lru_cache
from math import pi, sqrt
from typing import cast

import numpy as np

from pyscf_ext._native import load_kernel
from pyscf_ext.geometry import Geometry, with_images
from pyscf_ext.nddo.integrals._influence import Influence
from pyscf_ext.nddo.integrals._smooth import SmoothPart
from pyscf_ext.nddo.terms._coulomb import Coulomb
from pyscf_ext.nddo.terms._mesh import MultipoleMesh
from pyscf_ext.nddo.terms._onsite import Atoms, atoms_of
from pyscf_ext.semiempirical.matrices import Domain
from pyscf_ext.semiempirical.mpi import DividedDomain, Fourier, patch_of, waves_of

_spread = load_kernel("pyscf_ext.nddo.integrals._spread")

_CHUNK = 2**12  # waves at a time


class _SomeWaves(Influence):
    """The factors of one rank's waves, each array (pairs, waves, 1).

    Args:
        place: the arguments of `waves_of`.
    """

    def __init__(self, place: tuple, *mesh: object) -> None:
        super().__init__(*mesh)  # type: ignore[arg-type]
        self._which = np.reshape(np.broadcast_arrays(*waves_of(*place)), (3, -1))
        self._has_origin = bool(self._which.size and not self._which[:, 0].any())

    def _periodic(self) -> np.ndarray:
        """(waves, dimension), in units of the reciprocal vectors."""
        each = [self._indices[axis][self._which[axis]] for axis in range(self.dimension)]
        return np.reshape(each, (self.dimension, self._which.shape[1])).T

    def waves(self) -> np.ndarray:
        return self._periodic() @ (2 * pi * np.linalg.inv(self.axes).T[: self.dimension])

    def _summed(self, factors: np.ndarray) -> np.ndarray:
        d, t, k2 = self.dimension, self._t, (self.waves() ** 2).sum(axis=1)
        size = sqrt(np.linalg.det(self.axes[:d] @ self.axes[:d].T))
        flat = 2 / sqrt(pi) * self._dt * factors * (sqrt(pi) / t) ** d / size
        weights, result = (
            flat * np.exp(-np.outer(self._a2, t**2)),
            np.empty((len(self._a2), len(k2))),
        )
        across = {axis: self._open(axis) for axis in range(d, 3)}
        for part in (slice(start, start + _CHUNK) for start in range(0, len(k2), _CHUNK)):
            terms = np.exp(np.maximum(np.outer(-0.25 / t**2, k2[part]), -200))
            for axis, table in across.items():
                terms *= table[:, self._which[axis, part]]
            result[:, part] = weights @ terms
        if d and self._has_origin:
            result[:, 0] -= flat.sum()
        splines = np.sinc(self._periodic() / self.shape[:d]).prod(axis=1) ** (2 * self.order)
        return (result / splines)[:, :, None]


_some_waves = lru_cache(maxsize=1)(_SomeWaves)


class _DividedMesh(MultipoleMesh):
    """The smooth part for this rank's own atoms, which are `geometry` and `atoms`."""

    def __init__(
        self, geometry: Geometry, atoms: Atoms, smooth: SmoothPart, ranks: DividedDomain
    ) -> None:
        self._ranks = ranks
        super().__init__(geometry, atoms, smooth, Domain(), ranks.size)

    def _place(self, corner: np.ndarray, key: tuple) -> np.ndarray:
        comm, grid, shape = self._ranks.comm, self._ranks.boxes.grid, key[1]
        corner, patch = patch_of(corner, shape, _spread.SPLINE_ORDER)
        self._fourier, self._used = Fourier(comm, grid, shape, patch), tuple(map(len, patch))
        self._influence = _some_waves((comm.rank, grid, shape), *key)
        return corner

    def _transform(self, poles: np.ndarray) -> list[np.ndarray]:
        mesh = np.zeros((poles.shape[1], *self._used))
        _spread.spread(self._corner, self._fraction, poles, mesh, self._threads)
        return list(map(self._fourier.forward, mesh))

    def _potentials(self, spectra: list[np.ndarray]) -> np.ndarray:
        convolved = (
            self._convolved(spectra, self._influence.values, c) for c in range(len(spectra))
        )
        return np.array(list(map(self._fourier.backward, convolved)))

    def _last_waves(self) -> np.ndarray:
        return self._fourier.waves[2]

    def _over_ranks(self, partial: np.ndarray) -> np.ndarray:
        return self._ranks.sum(partial)


class DividedCoulomb(Coulomb):
    """`Coulomb` for the `atoms` that a rank holds. Its pairs need an end: see `has_range`."""

    divisible = True

    @property
    def _domain(self) -> DividedDomain:
        return cast(DividedDomain, self.sites.domain)

    def _new_mesh(self, smooth: SmoothPart) -> MultipoleMesh:
        held = self.sites.geometry
        own = slice(max(self._domain.owned, 1))  # without any, one stands in, with no moments
        geometry = replace(held, numbers=held.numbers[own], coords=held.coords[own])
        atoms = atoms_of(self.atoms.method, geometry.numbers, held.whole.numbers)
        return _DividedMesh(geometry, atoms, smooth, self._domain)

    def _sources(self, reach: float) -> tuple[np.ndarray, np.ndarray, int]:
        """Of two ranks that share a pair, the one from which it leads forward takes it."""
        domain, geometry = self._domain, self.sites.geometry
        domain.layout.require_halo(reach + 2 * domain.max(float(domain.spread(geometry).max())))
        translations, coords = geometry.translations, geometry.coords
        dual = np.linalg.pinv(translations) if geometry.dimension else np.zeros((3, 0))
        # Without BLAS, so that all ranks put an atom on a face of the cell on the same side.
        coords = (
            coords - np.floor(sum(coords[:, k, None] * dual[k] for k in range(3))) @ translations
        )
        positions, atom, _ = with_images(replace(geometry, coords=coords), reach + 0.1)
        shifts = np.rint((positions - coords[atom]) @ dual)
        way = np.sign(shifts) @ (2.0 ** np.arange(1, 1 + geometry.dimension))
        way += np.sign(domain.boxes.owner(domain.x, domain.x) - domain.rank)[atom]
        order = np.concatenate([np.flatnonzero(way == 0), np.flatnonzero(way > 0)])
        if not len(order):
            return coords[:1], np.zeros(1, np.int32), 0
        return positions[order], atom[order], domain.owned

    def _own(self, q: np.ndarray) -> np.ndarray:
        owned = self._domain.owned
        return q[:owned] if owned else 0 * q[:1]

    def _mesh_potential(self, mesh: MultipoleMesh, q: np.ndarray) -> np.ndarray:
        result, owned = np.zeros_like(q), self._domain.owned
        result[:owned] = mesh.potential(self._own(q))[:owned]
        return result

    def _mesh_derivatives(
        self, mesh: MultipoleMesh, left: np.ndarray, q: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        own, virial = mesh.derivatives(self._own(left), self._own(q))
        return np.pad(own, ((0, len(q) - len(own)), (0, 0))), virial
