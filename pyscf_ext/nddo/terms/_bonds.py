"""Directed lists of neighbours, and the terms that are force fields on them."""

from abc import abstractmethod
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from pyscf_ext.geometry import Geometry, Pairs, find_pairs
from pyscf_ext.nddo.parameters import Element
from pyscf_ext.nddo.terms._onsite import Atoms
from pyscf_ext.semiempirical.terms import Derivatives, Term

H, B, C, N, O, S = 1, 5, 6, 7, 8, 16  # noqa: E741

# MOPAC's criterion: atoms are bonded within this many times the sum of their covalent radii.
_STRETCH = {(H, C): 1.25, (B, N): 1.0, (C, C): 1.2, (C, N): 1.2, (S, S): 1.2}
_USUAL_STRETCH = 1.1


class Arms:
    """Pairs in both directions, sorted by their first atom and then by their second.

    Attributes:
        first, second, vectors, lengths: of each arm, in bohr.
        count: (natm,) the arms of each atom.
    """

    def __init__(self, geometry: Geometry, pairs: Pairs) -> None:
        self.numbers = geometry.numbers
        first, second, vectors = pairs.first, pairs.second, pairs.vectors
        first, second = np.concatenate([first, second]), np.concatenate([second, first])
        order = np.lexsort((second, first))
        self.first, self.second = first[order], second[order]
        self.vectors = np.concatenate([vectors, -vectors])[order]
        self.lengths = np.sqrt((self.vectors**2).sum(axis=1))
        self.count = np.bincount(first, minlength=geometry.natm)

    def join(self, first: int, second: int) -> np.ndarray:
        """Whether each arm leads from the element `first` to the element `second`."""
        return (self.numbers[self.first] == first) & (self.numbers[self.second] == second)

    def derivatives(self, arms: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and the virial, from dE/d(vector) (n, 3) of the `arms` (n,)."""
        gradient = np.zeros((len(self.count), 3))
        np.add.at(gradient, self.second[arms], slopes)
        np.subtract.at(gradient, self.first[arms], slopes)
        return gradient, self.vectors[arms].T @ slopes

    def stretched(self, arms: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same, from dE/d(length) (n,)."""
        return self.derivatives(arms, self.vectors[arms] * (slopes / self.lengths[arms])[:, None])


@lru_cache(maxsize=32)
def _longest_bonds(elements: tuple[Element, ...]) -> np.ndarray:
    def longest(a: Element, b: Element) -> float:
        key = min(a.number, b.number), max(a.number, b.number)
        return _STRETCH.get(key, _USUAL_STRETCH) * (a.radius + b.radius)

    return np.array([[longest(a, b) for a in elements] for b in elements])


_found: WeakKeyDictionary[Geometry, Arms] = WeakKeyDictionary()


def bonds_of(geometry: Geometry, atoms: Atoms) -> Arms:
    """The covalent bonds. They are found once for a geometry."""
    if geometry not in _found:
        pairs = find_pairs(geometry, _longest_bonds(atoms.elements), species=atoms.species)
        _found[geometry] = Arms(geometry, pairs)
    return _found[geometry]


class ForceField(Term):
    """A term of the geometry alone, whose derivatives cost little more than its energy."""

    def __init__(self, atoms: Atoms) -> None:
        self.atoms = atoms

    @abstractmethod
    def evaluate(self, geometry: Geometry) -> tuple[float, Derivatives]:
        """The energy, and its gradient and virial."""

    def prepare(self) -> None:
        self._energy, self._derivatives = self.evaluate(self.sites.geometry)

    def energy(self, q: np.ndarray) -> float:
        return self._energy

    def derivatives(self, q: np.ndarray, q_out: np.ndarray) -> Derivatives:
        return self._derivatives

    def nothing(self) -> tuple[float, Derivatives]:
        """The result where the term does not apply."""
        return 0.0, (np.zeros((len(self.atoms.species), 3)), np.zeros((3, 3)))
