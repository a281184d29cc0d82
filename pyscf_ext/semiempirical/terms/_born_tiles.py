"""The sums of the generalised Born model: over all pairs, or over near ones and on a mesh."""

from copy import copy
from functools import cached_property, partial
from math import factorial, log

import numpy as np
from scipy.special import gammainc

from pyscf_ext._native import load_kernel, num_threads
from pyscf_ext.geometry import Geometry
from pyscf_ext.semiempirical.electrostatics import SmoothSum, WholeCoulomb
from pyscf_ext.semiempirical.matrices import Domain

_sums = load_kernel("pyscf_ext.semiempirical.terms._born_sums")

_TILE = _sums.TILE_ATOMS
_SORTED = 200  # atoms from which compact tiles repay the sorting
_PAIRS_PER_THREAD = 10000  # fewer take less time than waking a thread
# Tuned on water droplets: the atoms from which a split sum is the faster, and the most mesh points
# for each atom at which it still is.
_SPLIT_SCREENING, _SPLIT_INTERACTION, _POINTS = 40000, 12000, 100
# A split screening ends at this many bohr, or radii of the widest sphere, where exp(-beta^2 r^2)
# has this exponent. In water that leaves 5e-10 / bohr.
_REACH, _REACH_RADII, _EXPONENT = 40.0, 16.0, 19.0
_COARSENESS = 1.3  # of its mesh: the smooth part is much weaker than that of a Coulomb sum
# Pairs beyond r^2 = 4 P t change a potential by about this times P |q| exp(-t) at the most,
# which is for charges of one sign at the density of a solid.
_TAIL = 0.003
_EXPONENTS = 3.0, 36.0  # the range of t
_ROUGHNESS = 6e-8  # the error of a potential in float32, for each unit of charge and bohr of extent


def _tree(coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An order of the atoms in which each tile is compact, and the nodes of their k-d tree."""
    order, nodes = np.arange(len(coords)), []
    waiting = [(0, -(-len(coords) // _TILE))]
    while waiting:
        first, tiles = waiting.pop()
        atoms = order[_TILE * first : _TILE * (first + tiles)]
        points = coords[atoms].T.copy()
        low, high = points.min(axis=1), points.max(axis=1)
        nodes.append((low, high, 0.0, first, tiles))
        if half := tiles // 2:
            waiting += [(first + half, tiles - half), (first, half)]
            if len(coords) > _SORTED:
                atoms[:] = atoms[points[(high - low).argmax()].argpartition(_TILE * half)]
    return order, np.array(nodes, _sums.NODE)


class Tiles:
    """The atoms as the kernels take them. Results are summed over the ranks of `domain`."""

    def __init__(self, geometry: Geometry, domain: Domain) -> None:
        self.geometry, self.domain, natm = geometry, domain, geometry.natm
        self.coords = geometry.coords - geometry.coords.mean(axis=0)
        self._order, self._nodes = _tree(self.coords)
        # The last tile is filled up with its last atom, which has no weight there.
        self._padded = self._order.take(np.arange(natm + -natm % _TILE), mode="clip")
        self._leaves = np.flatnonzero(self._nodes["tiles"] == 1)[domain.rank :: domain.size].copy()
        self.threads = min(num_threads(), natm**2 // (2 * _PAIRS_PER_THREAD) + 1)

    def sweep(
        self,
        kind: str,
        rows: list[np.ndarray],
        reach: float = np.inf,
        widest: float = 0.0,
        beta2: float = 0.0,
    ) -> np.ndarray:
        """A sum (natm, width) of `born.h`, for the `rows` of data that follow the coordinates."""
        natm = self.geometry.natm
        data = np.vstack([self.coords.T, *rows]).take(self._padded, axis=1)
        data[5:, natm:] = 0
        sums = _sums.sweep(
            kind, data, self._nodes, self._leaves, reach, widest, beta2, self.threads
        )
        result = np.empty((natm, len(sums)))
        result[self._order] = sums[:, :natm].T
        return self.domain.sum(result)


def _smooth_power(m: int, beta2: float, r: np.ndarray) -> np.ndarray:
    """The part of 1 / r^2m that a mesh takes."""
    return gammainc(m, beta2 * r**2) / r ** (2 * m)


class Screening:
    """For each atom, the integral of 1 / (4 pi d^4) over the others' spheres outside its own.

    From afar a sphere of radius s gives sum_k k / (2k + 1) s^(2k + 1) / r^(2k + 2). In a large
    system the smooth part of the first terms comes from a mesh.

    Args:
        radii, spheres: (natm,) in bohr: the atoms' own radii, and those with which they screen.
    """

    def __init__(self, tiles: Tiles, radii: np.ndarray, spheres: np.ndarray) -> None:
        self._tiles, self._spheres = tiles, spheres
        self._rows = [np.ones(len(radii)), radii, spheres]
        widest = max(spheres.max(), radii.max() / 2)  # so the series holds outside every atom
        reach = max(_REACH, _REACH_RADII * widest)
        self._beta2, self._terms = _EXPONENT / reach**2, range(1, _sums.MESH_TERMS + 1)
        split = len(radii) > _SPLIT_SCREENING * (reach / _REACH) ** 3
        if not split or self._smooth(1).points > _POINTS * len(radii):
            reach, self._terms = np.inf, range(0)
        self._options = reach**2, widest, self._beta2

    def _smooth(self, k: int) -> SmoothSum:
        function = partial(_smooth_power, k + 1, self._beta2)
        return SmoothSum(self._tiles.coords, function, self._beta2**0.5, _COARSENESS)

    def _strengths(self, k: int) -> np.ndarray:
        return k / (2 * k + 1) * self._spheres ** (2 * k + 1)

    def integrals(self) -> np.ndarray:
        """(natm,) in 1 / bohr."""
        total = self._tiles.sweep("screening", self._rows, *self._options)[:, 0]
        for k in self._terms:
            strengths, at_zero = self._strengths(k), self._beta2 ** (k + 1) / factorial(k + 1)
            total += self._smooth(k).potential(strengths) - at_zero * strengths
        return total

    def gradient(self, weights: np.ndarray) -> np.ndarray:
        """The derivative (natm, 3) of weights . integrals."""
        total = self._tiles.sweep("screening gradient", [*self._rows, weights], *self._options)
        for k in self._terms:
            total += self._smooth(k).gradient(weights, self._strengths(k))
        return total


class Interaction:
    """Still's 1 / f between atoms with the Born radii `radii` (natm,), in bohr.

    In a large system it is 1 / r, from a Coulomb sum, plus 1 / f - 1 / r. That falls as
    exp(-r^2 / 4 R R'), and ends where the rest is within the tolerance.
    """

    def __init__(self, tiles: Tiles, radii: np.ndarray) -> None:
        self._tiles, self._rows = tiles, [radii, 1 / radii]
        self._split = len(radii) > _SPLIT_INTERACTION

    @cached_property
    def _coulomb(self) -> tuple[WholeCoulomb, WholeCoulomb]:
        """Each remembers its last charges: one is for those of the SCF, one for their changes."""
        coulomb = WholeCoulomb(self._tiles.geometry, self._tiles.domain)
        return coulomb, copy(coulomb)

    def release(self) -> None:
        vars(self).pop("_coulomb", None)

    def _reach(self, q: np.ndarray, tolerance: float) -> float:
        if not self._split:
            return np.inf
        tail, (least, most) = _TAIL * self._rows[0].max() ** 2 * np.abs(q).max(), _EXPONENTS
        return 4 * min(max(log(max(tail, 1e-100) / max(tolerance, 1e-100)), least), most)

    def matrix(self) -> np.ndarray:
        """(natm, natm)."""
        data = np.ascontiguousarray(np.vstack([self._tiles.coords.T, *self._rows]))
        return _sums.matrix(data, self._tiles.threads)

    def potential(self, q: np.ndarray, tolerance: float, is_change: bool = False) -> np.ndarray:
        """sum_j q_j / f_ij, (natm,), which may be wrong by `tolerance` hartree."""
        tiles, scale = self._tiles, np.abs(q).max()
        if not scale:
            return np.zeros(len(q))
        rough = _ROUGHNESS * max(np.abs(tiles.coords).max(), 20.0) * scale < tolerance / 3
        kind, reach = "rough potential" if rough else "potential", self._reach(q, tolerance / 3)
        v = scale * tiles.sweep(kind, [*self._rows, q / scale], reach)[:, 0]
        return v + self._coulomb[is_change].potential(q, tolerance / 3) if self._split else v

    def derivatives(self, p: np.ndarray, q: np.ndarray, tolerance: float) -> np.ndarray:
        """Those of p . potential(q) by each atom's position and by its radius, (natm, 4)."""
        reach = self._reach(np.array([p, q]), tolerance)
        result = self._tiles.sweep("interaction gradient", [*self._rows, q, p], reach)
        if self._split:
            result[:, :3] += self._coulomb[0].gradient(p, q, tolerance)
        return result
