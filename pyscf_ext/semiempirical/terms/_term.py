"""One piece of a semiempirical energy."""

from abc import ABC, abstractmethod
from copy import copy
from typing import TypeVar

import numpy as np

from pyscf_ext.semiempirical.terms._sites import Sites

Derivatives = tuple[np.ndarray, np.ndarray | None]  # the gradient and the virial

_Self = TypeVar("_Self", bound="Term")
_STEP = 1e-4  # electrons; balances rounding against the third derivative of a potential


class Term(ABC):
    """An energy E(q, R) of the geometry R and of one kind of variable q, in atomic units.

    A term is made without a geometry. A calculation calls `at` for each one, and then uses the
    copy that it gets. Subclasses write `energy` and `derivatives`, and `potential` if they have a
    `variable`. Under MPI every result is the total, and the same on each rank.

    Attributes:
        variable: what q is. None for a term of the geometry alone, whose q is empty.
            'charges': (natm,) net atomic charges. In DFTB also 'site_charges' and 'site_spins':
            (nsite,) net charges, and alpha minus beta electrons. In NDDO also 'dipoles':
            (natm, 3), of each atom about its nucleus.
        slow: whether the term stands for nuclei, which cannot follow an electronic excitation.
        divisible: whether the term can do with the atoms around one MPI rank. Its `sites`, q, V and
            gradient are then those of the atoms that the rank holds. Otherwise they are gathered.
        sites: the system; set by `at`.
        tolerance: the error, in hartree, that `potential` may leave; set in each cycle.
    """

    variable: str | None = None
    slow = False
    divisible = False
    tolerance = 0.0
    sites: Sites

    def at(self: _Self, sites: Sites) -> _Self:
        """A shallow copy for the geometry of `sites`, on which `prepare` has been called."""
        term = copy(self)
        if sites.domain.divided and not self.divisible:
            sites = sites.undivided
        vars(term)["sites"] = sites  # a frozen dataclass forbids assignment
        term.prepare()
        return term

    def prepare(self) -> None:  # noqa: B027
        """Check `self.sites`, and compute what depends on the geometry alone."""

    def release(self) -> None:  # noqa: B027
        """Free large arrays that can be made again. A large system calls this to make room."""

    @property
    def linear(self) -> bool:
        """Whether the potential is the same for all q, so that it needs no self-consistency."""
        return self.variable is None

    @abstractmethod
    def energy(self, q: np.ndarray) -> float:
        """E(q), in hartree."""

    def potential(self, q: np.ndarray) -> np.ndarray:
        """V = dE/dq, with the shape of `q`."""
        if self.variable is not None:
            raise NotImplementedError(
                f"{type(self).__name__} has variable={self.variable!r}, so it needs a potential(q)."
            )
        return np.zeros_like(q)

    @abstractmethod
    def derivatives(self, q: np.ndarray, q_out: np.ndarray) -> Derivatives:
        """The derivatives of E(q) + V(q) . (q_out - q) at fixed `q` and `q_out`.

        The two are equal after a converged SCF, but not in extended-Lagrangian dynamics or in the
        gradient of an excited state.

        Returns:
            The gradient (natm, 3) in hartree / bohr, and the virial (3, 3) in hartree: dE/de_ab
            for the strain r -> r (1 + e) of atoms and lattice. A virial of None rules out stress.
        """

    def dot(self, v: np.ndarray, q: np.ndarray) -> float:
        """V . q over the whole system."""
        if not (self.divisible and self.sites.domain.divided):
            return float((v * q).sum())
        return self.sites.entries_of(self.variable).dot(v.T, q.T)

    def linearise(self, q: np.ndarray) -> tuple[float, np.ndarray]:
        """E(q) - V . q, and V. This is all that the SCF calls: override it to share work."""
        v = self.potential(q)
        return self.energy(q) - self.dot(v, q), v

    def response(self, q: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The change of V, to first order, when `change` is added to `q`."""
        size = float(np.abs(change).max(initial=0))
        size = self.sites.domain.max(size) if self.divisible else size
        if self.linear or not size:
            return np.zeros_like(change)
        step = change * (_STEP / size)
        return (self.potential(q + step) - self.potential(q - step)) * (size / (2 * _STEP))

    def kernel(self, q: np.ndarray) -> np.ndarray:
        """The dense matrix of `response`, (q.size, q.size). The caller must not change it."""
        units = np.eye(q.size).reshape(q.size, *q.shape)
        return np.array([self.response(q, unit).ravel() for unit in units])


class PolynomialTerm(Term):
    """A term with E(s q) = s^degree E(q), whose energy follows from its potential.

    Subclasses write `potential` and `derivatives`.
    """

    variable: str | None = "charges"
    degree = 2

    @property
    def linear(self) -> bool:
        return self.degree == 1

    @abstractmethod
    def potential(self, q: np.ndarray) -> np.ndarray:
        """V = dE/dq, with the shape of `q`."""

    def energy(self, q: np.ndarray) -> float:
        return self.dot(self.potential(q), q) / self.degree

    def linearise(self, q: np.ndarray) -> tuple[float, np.ndarray]:
        v = self.potential(q)
        return self.dot(v, q) * (1 / self.degree - 1), v

    def response(self, q: np.ndarray, change: np.ndarray) -> np.ndarray:
        return self.potential(change) if self.degree == 2 else super().response(q, change)
