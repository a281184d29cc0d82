"""The smooth part of the multipoles' interaction, by the smooth particle-mesh Ewald method.

Essmann et al., J. Chem. Phys. 103, 8577 (1995), with multipoles as derivatives of the splines.
"""

from functools import cache
from math import prod

import numpy as np
import scipy.fft

from pyscf_ext._native import load_kernel
from pyscf_ext.geometry import Geometry
from pyscf_ext.nddo.integrals._influence import influence
from pyscf_ext.nddo.integrals._smooth import SmoothPart
from pyscf_ext.nddo.terms._offsite import threads_for
from pyscf_ext.nddo.terms._onsite import Atoms
from pyscf_ext.semiempirical.matrices import Domain

_spread = load_kernel("pyscf_ext.nddo.integrals._spread")

_ORDER = _spread.SPLINE_ORDER
_SPACING = 0.3  # in 1 / alpha; tuned on water and urea for 1e-9 hartree an atom
_FINE_SPACING, _FEW_POINTS = 0.2, 20000  # a small cell affords two more digits
_MAX_POINTS = 2**27
_UNIT = np.eye(3, dtype=int)


def mesh_shape(geometry: Geometry, spacing: float) -> tuple[np.ndarray, tuple[int, ...]]:
    """The axes (3, 3) and the points along each; open ones span twice the atoms' extent."""
    d, axes = geometry.dimension, np.eye(3)
    if d:
        axes = np.vstack([geometry.translations, np.linalg.svd(geometry.translations)[2][d:]])
    periodic = np.maximum(np.ceil(np.linalg.norm(axes[:d], axis=1) / spacing), _ORDER)
    extent = np.ceil(np.ptp(geometry.coords @ axes[d:].T, axis=0) / spacing)
    points = [*periodic, *2 * (extent + _ORDER + 1)]
    shape = tuple(scipy.fft.next_fast_len(int(n), real=True) for n in points)
    axes[d:] *= spacing * np.array(shape[d:])[:, None]
    return axes, shape


def fits_mesh(geometry: Geometry, alpha: float, ranks: int = 1) -> bool:
    """Whether the atoms are close enough together for a mesh."""
    return prod(mesh_shape(geometry, _SPACING / alpha)[1]) <= _MAX_POINTS * ranks


@cache
def _tables() -> tuple[np.ndarray, np.ndarray]:
    """Each derivative's index with one more along an axis, (10, 3); and what a strain [a, b]
    makes of derivative i in terms of derivative j, (10, 10, 3, 3)."""
    powers, turned = _spread.POWERS, np.zeros((10, 10, 3, 3))
    raised = [[powers.index(tuple(power + step)) for step in _UNIT] for power in powers[:10]]
    for i, power in enumerate(powers[:10]):
        for a in np.flatnonzero(power):
            for b in range(3):
                turned[i, powers.index(tuple(power - _UNIT[a] + _UNIT[b])), a, b] = power[a]
    return np.array(raised), turned


def _chain_rule(to_mesh: np.ndarray) -> np.ndarray:
    """(10, 10): the Cartesian derivatives in terms of those along the mesh."""
    result = np.zeros((10, 10))
    result[0, 0], result[1:4, 1:4] = 1, to_mesh
    i, j = [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]
    products = to_mesh[i][:, :, None] * to_mesh[j][:, None]
    result[4:, 4:] = products[:, i, j] + products[:, j, i] * np.not_equal(i, j)
    return result


class MultipoleMesh:
    """The smooth part at one geometry. Results are this rank's part of a sum over ranks."""

    def __init__(
        self, geometry: Geometry, atoms: Atoms, smooth: SmoothPart, domain: Domain, ranks: int = 1
    ):
        if not fits_mesh(geometry.whole, smooth.alpha, ranks):
            raise ValueError(
                f"The cell is too large: its Ewald mesh would have over {_MAX_POINTS:.1e} points."
                " Use less vacuum, or a Mole."
            )
        self.geometry, self.atoms, self.domain, d = geometry, atoms, domain, geometry.dimension
        axes, shape = mesh_shape(geometry.whole, _SPACING / smooth.alpha)
        if prod(shape) < _FEW_POINTS:
            axes, shape = mesh_shape(geometry.whole, _FINE_SPACING / smooth.alpha)
        key = tuple(axes.ravel()), shape, d, smooth.alpha, tuple(smooth.nodes), _ORDER
        self._to_mesh = np.linalg.inv(axes) * shape
        position = geometry.coords @ self._to_mesh
        corner = np.floor(position).astype(np.int64)
        fraction = position - corner
        corner = self._place(corner, key)
        # Atoms that follow each other then touch the same part of the mesh.
        self._order = np.lexsort((corner // (_ORDER // 2)).T[::-1])
        self._corner, self._fraction = corner[self._order], fraction[self._order]
        self._threads = threads_for(geometry.natm)
        width, chain = atoms.cores.shape[1], _chain_rule(self._to_mesh)
        sources = [smooth.sources(atom) @ chain for atom in atoms.elements]
        sources = [rows.reshape(len(rows), -1) for rows in sources]
        self._poles = atoms.map(sources, (width, 10 * len(smooth.nodes)))
        self._itself = atoms.map(list(map(smooth.with_itself, atoms.elements)), (width, width))
        self._uniform = smooth.uniform / geometry.volume if d == 3 else None

    def _place(self, corner: np.ndarray, key: tuple) -> np.ndarray:
        """Set up the mesh of an `Influence` with this `key`. Returns the corners within it."""
        self._influence, shape, d = influence(*key), key[1], self.geometry.dimension
        corner[:, :d] %= np.array(shape[:d], np.int64)
        corner[:, d:] -= corner[:, d:].min(axis=0)
        self._used = (*shape[:d], *(corner[:, d:].max(axis=0) + _ORDER))
        return corner

    def _last_waves(self) -> np.ndarray:
        """The index along the last axis of each wave of a spectrum."""
        return np.arange(self._influence.shape[2] // 2 + 1)

    def _over_ranks(self, partial: np.ndarray) -> np.ndarray:
        """From a sum over `atoms` to that over the whole system."""
        return partial

    def _sorted_poles(self, moments: np.ndarray) -> np.ndarray:
        return self._poles(moments)[self._order].reshape(len(moments), -1, 10)

    def _transform(self, poles: np.ndarray) -> list[np.ndarray]:
        """The spectrum of each channel. Axis by axis, so that the empty half costs little."""
        (nx, ny, nz), shape, pad = self._used, self._influence.shape, _ORDER - 1
        mesh = np.zeros((poles.shape[1], nx, ny, nz + pad))
        _spread.spread(self._corner, self._fraction, poles, mesh, self._threads)
        mesh[..., :pad] += mesh[..., nz:]
        spectra = []
        for channel in mesh:
            spectrum = scipy.fft.rfft(channel[..., :nz], shape[2], workers=self._threads)
            for axis in (1, 0):
                spectrum = scipy.fft.fft(spectrum, shape[axis], axis, None, True, self._threads)
            spectra.append(spectrum)
        return spectra

    def _convolved(self, spectra: list[np.ndarray], table: np.ndarray, channel: int) -> np.ndarray:
        factors = [table[k].reshape(spectra[0].shape) for k in self._influence.pair[channel]]
        result = factors[0] * spectra[0]
        for factor, spectrum in zip(factors[1:], spectra[1:], strict=True):
            result += factor * spectrum
        return result

    def _potentials(self, spectra: list[np.ndarray]) -> np.ndarray:
        """The mesh of each channel's potential."""
        (nx, ny, nz), pad, threads = self._used, _ORDER - 1, self._threads
        mesh = np.empty((len(spectra), nx, ny, nz + pad))
        for channel, out in enumerate(mesh):
            spectrum = self._convolved(spectra, self._influence.values, channel)
            spectrum = scipy.fft.ifft(spectrum, None, 0, "forward", True, threads)[:nx]
            spectrum = scipy.fft.ifft(spectrum, None, 1, "forward", True, threads)[:, :ny]
            n = self._influence.shape[2]
            out[..., :nz] = scipy.fft.irfft(spectrum, n, 2, "forward", True, threads)[..., :nz]
        mesh[..., nz:] = mesh[..., :pad]
        return mesh

    def _fields(self, spectra: list[np.ndarray], count: int) -> np.ndarray:
        """(natm, channels, count): the potentials' derivatives at this rank's sorted atoms."""
        mesh, threads = self._potentials(spectra), self._threads
        result = np.zeros((len(self._order), len(spectra), count))
        mine = self.domain.share(len(result))
        _spread.gather(self._corner[mine], self._fraction[mine], mesh, result[mine], threads)
        return result

    def _mean_potential(self, moments: np.ndarray) -> np.ndarray:
        """The potential that the tail of the remainder has in a crystal, the same everywhere."""
        result = np.zeros_like(moments)
        if self._uniform is not None:
            species, scalars = self.atoms.species, self.atoms.scalars
            atom, which = np.nonzero(scalars)
            counts = np.array([a.nshell + bool(a.core_additive) for a in self.atoms.elements])
            kind = (np.cumsum(counts) - counts)[species[atom]] + which
            totals = self._over_ranks(np.bincount(kind, moments[scalars], counts.sum()))
            result[scalars] = (self._uniform @ totals)[kind]
        return result

    def potential(self, moments: np.ndarray) -> np.ndarray:
        """The derivative of the energy with respect to `moments` (natm, components)."""
        fields = self._fields(self._transform(self._sorted_poles(moments)), 10)
        unsorted = np.empty((len(moments), fields[0].size))
        unsorted[self._order] = fields.reshape(unsorted.shape)
        local = self._mean_potential(moments) - self._itself(moments)
        return self._poles.transposed(unsorted) + local / self.domain.size

    def _stretch(self, left: list[np.ndarray], right: list[np.ndarray]) -> np.ndarray:
        """The virial within the periodic directions, if the multipoles were strained too."""
        table, translations = self._influence, self.geometry.translations
        twice = np.where(self._last_waves() * 2 % table.shape[2], 2, 1)  # for +-k
        k, sums = table.waves(), []
        for factors in (table.values, table.slopes):
            parts = (a.conj() * self._convolved(right, factors, c) for c, a in enumerate(left))
            power = twice * sum(part.real for part in parts)
            sums.append(power.reshape(factors.shape[1:]).sum(axis=1))
        within = np.linalg.pinv(translations) @ translations
        return np.einsum("k,ka,kb->ab", sums[1], k, k) - sums[0].sum() * within

    def derivatives(self, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the virial of left . potential(right)."""
        geometry, (raised, turned) = self.geometry, _tables()
        poles = [self._sorted_poles(left), self._sorted_poles(right)]
        spectra = [self._transform(own) for own in poles]
        gradient, products = np.zeros((geometry.natm, 3)), np.zeros((10, 10))
        for own, other in zip(poles, reversed(spectra), strict=True):
            fields = self._fields(other, 20)
            for axis in range(3):
                gradient[self._order, axis] += np.einsum(
                    "aci,aci->a", own, fields[..., raised[:, axis]]
                )
            products += np.einsum("aci,acj->ij", own, fields[..., :10])
        gradient = gradient @ self._to_mesh.T
        # With the multipoles strained as the positions are, the virial is symmetric, and its rows
        # along open directions follow from the gradient. The multipoles' part is then taken off.
        turning = np.einsum("ij,ijab->ab", products, turned)
        turning = np.linalg.solve(self._to_mesh.T, turning) @ self._to_mesh.T
        virial = geometry.coords.T @ gradient + turning
        if geometry.dimension:
            within = np.linalg.pinv(geometry.translations) @ geometry.translations
            virial -= within @ virial
            stretch = self._stretch(*spectra) - np.sum(left * self._mean_potential(right)) * within
            virial += within @ virial.T + stretch / self.domain.size
        return gradient, virial - turning
