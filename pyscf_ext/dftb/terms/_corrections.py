"""Empirical pair potentials for DFTB3 with the set 3ob."""

from abc import abstractmethod
from functools import cached_property

import numpy as np
from pyscf.data import nist, radii
from scipy.special import expit

from pyscf_ext.semiempirical.terms import Derivatives, Term

# Hartree in 1 kcal/mol, of the steam-table calorie that DFTB+ uses.
_KCAL = 4186.8 / (nist.AVOGADRO * nist.HARTREE2J)
_C1, _C2, _C3 = 7.761, 0.050, 4.518  # for kcal/mol and Å
_ELEMENTS = [7, 8, 17, 35, 53]
_OFFSETS = np.zeros((len(_ELEMENTS) + 1,) * 2)  # d in Å; the last row is for all other elements
_OFFSETS[:2, 2:5] = [[1.526, 1.349, 1.521], [1.237, 1.099, 1.313]]
_OFFSETS += _OFFSETS.T
_RADII = np.append(radii.VDW[_ELEMENTS] * nist.BOHR, 0)  # Bondi's, in Å
_SWITCH = 0.7, 0.8  # of the sum of the radii
_REACH = 4.3  # Å beyond d, where f is below 1e-14 kcal/mol


def _repulsion(beyond: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    f = _C1 * np.exp(-_C2 * beyond**_C3)
    return f, -_C2 * _C3 * beyond ** (_C3 - 1) * f


class _PairPotential(Term):
    """A function of distance between some elements.

    Attributes:
        elements: their atomic numbers. One more index stands for all others.
        reach: for each pair of indices, in Å.
    """

    divisible = True
    elements: list[int]
    reach: np.ndarray

    @abstractmethod
    def _curve(self, a: np.ndarray, b: np.ndarray, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The energies and their slopes in kcal/mol and Å, for the indices `a` and `b`."""

    @cached_property
    def _result(self) -> tuple[float, Derivatives]:
        numbers = self.sites.geometry.numbers
        species = np.full(len(numbers), len(self.elements), np.int32)
        for index, number in enumerate(self.elements):
            species[numbers == number] = index
        pairs = self.sites.pairs(self.reach / nist.BOHR, species)
        vectors = pairs.vectors * nist.BOHR
        r = np.linalg.norm(vectors, axis=1)
        energies, slopes = self._curve(species[pairs.first], species[pairs.second], r)
        derivatives = pairs.derivatives(vectors * (slopes / r * _KCAL * nist.BOHR)[:, None])
        return self.sites.domain.sum(_KCAL * float(energies.sum())), self.sites.total(*derivatives)

    def energy(self, q: np.ndarray) -> float:
        return self._result[0]

    def derivatives(self, q: np.ndarray, q_out: np.ndarray) -> Derivatives:
        return self._result[1]


class HalogenCorrection(_PairPotential):
    """f = c1 exp[-c2 (r - d)^c3] between N or O and Cl, Br or I.

    Towards bonding distances, a switch of seventh degree takes f to a constant. Kubillus, Kubař,
    Gaus, Řezáč and Elstner, J. Chem. Theory Comput. 11, 332 (2015).
    """

    elements, reach = _ELEMENTS, (_OFFSETS + _REACH) * (_OFFSETS > 0)

    def _curve(self, a: np.ndarray, b: np.ndarray, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        start, end = np.multiply.outer(_SWITCH, _RADII[a] + _RADII[b])
        x = np.clip((r - start) / (end - start), 0, 1)
        switch = x**4 * (35 - x * (84 - x * (70 - 20 * x)))
        f, slope = _repulsion(np.maximum(r, start) - _OFFSETS[a, b])
        plateau = _repulsion(start - _OFFSETS[a, b])[0]
        slope = switch * slope + (f - plateau) * 140 * (x * (1 - x)) ** 3 / (end - start)
        return plateau + switch * (f - plateau), slope


class HydrogenRepulsion(_PairPotential):
    """0.3 kcal/mol / (1 + exp[14.31 (r / 2.35 Å - 1)]) between hydrogens, a part of DFTB3-D3H5.

    Řezáč and Hobza, J. Chem. Theory Comput. 8, 141 (2012).
    """

    elements, reach = [1], np.diag([10 * nist.BOHR, 0])  # where DFTB+ ends it, at 1e-11 hartree

    def _curve(self, a: np.ndarray, b: np.ndarray, r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        height, steepness, middle = 0.3, 14.31, 2.35
        f = expit(steepness * (1 - r / middle))
        return height * f, height * steepness / middle * f * (f - 1)
