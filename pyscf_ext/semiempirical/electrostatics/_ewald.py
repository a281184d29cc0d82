"""Ewald summation term by term, for small cells.

The interface is that of `_coulomb.DirectSum`. A charged cell gets a neutralising background.
"""

from collections.abc import Callable
from math import erfc, exp, pi
from typing import NamedTuple

import numpy as np
import scipy.special

from pyscf_ext.geometry import Geometry, find_pairs
from pyscf_ext.semiempirical.electrostatics._box import Box
from pyscf_ext.semiempirical.matrices import Domain
from pyscf_ext.semiempirical.radial import PairMatrix, Piecewise, RadialTables

_MAX_PLAIN_ATOMS = 1000
_MAX_PLAIN_TERMS = 1e7  # of either sum; very long or flat cells have more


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
        if lattice is None or geometry.dimension < 3 or geometry.natm > _MAX_PLAIN_ATOMS:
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

    leaves_remainder = False

    def __init__(self, geometry: Geometry, split: Split, domain: Domain) -> None:
        alpha = split.alpha
        table = Piecewise.fit(lambda r: [scipy.special.erfc(alpha * r)], split.real_cutoff)
        pairs = find_pairs(geometry, split.real_cutoff, domain.rows(geometry.natm))
        self._real = PairMatrix(RadialTables([[table]]), np.zeros(geometry.natm, np.int32), pairs)
        self._box = Box(geometry.coords, geometry.translations, alpha)
        k = self._box.waves(split.reciprocal_cutoff)
        self._k = k[domain.share(len(k))]
        self._counts = 1.0 + self._k.any(axis=1)
        self._weights = self._counts * self._box.weights(self._k)
        self._phases = np.exp(1j * (geometry.coords @ self._k.T))
        self._self = -2 * alpha / np.sqrt(pi) / domain.size

    def potential(self, q: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
        smooth = (self._phases @ (self._weights * (q @ self._phases).conj())).real
        return self._real.products(q, q)[0] + smooth + self._self * q

    def gradient(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        return self.derivatives(p, q)[0]

    def derivatives(
        self, p: np.ndarray, q: np.ndarray, tolerance: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        of_p, of_q = p @ self._phases, q @ self._phases
        slopes = self._weights[:, None] * self._k
        smooth = -p[:, None] * (self._phases @ (of_q.conj()[:, None] * slopes)).imag
        smooth -= q[:, None] * (self._phases @ (of_p.conj()[:, None] * slopes)).imag
        gradient, virial = self._real.derivatives(p, q)
        power = self._counts * (of_p * of_q.conj()).real
        return gradient + smooth, virial + self._box.cell_virial(self._k, power)
