"""What the SCF loop asks of a semiempirical method."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from math import isfinite
from typing import Any

import numpy as np

from pyscf_ext._entries import WHOLE, Entries
from pyscf_ext.geometry import Geometry
from pyscf_ext.semiempirical.matrices import Basis, Matrix
from pyscf_ext.semiempirical.mixing import Anderson, Mixer
from pyscf_ext.semiempirical.terms._sites import Sites
from pyscf_ext.semiempirical.terms._term import Derivatives, Term

State = Any  # only the Hamiltonian that made it knows its type
_NOTHING = np.zeros(0)  # the q of a term without a variable


class Hamiltonian(ABC):
    """A method at one geometry: a list of terms, and the matrices that they give.

    The *state* is what the SCF iterates: charges in DFTB, the density matrix in NDDO. Nothing
    outside the Hamiltonian looks into it; the defaults here are for an ndarray. Matrices hold this
    rank's blocks, and vectors the atoms that `basis.domain` holds. All that a method returns is
    already summed over the ranks.

    Attributes:
        geometry: the whole system.
        terms, sites: set by `use`.
        offers: the names of `variables`.
        nspin: 1 if restricted, else 2: the length of every list of matrices.
        occupancy: electrons in an orbital, 2 / nspin. A density matrix does not include it.
        overlap: None for an orthogonal basis.
        pattern: the only blocks of the density matrix that are needed; None for all.
        self_consistent: False if the Fock matrix does not depend on the state.
        tolerance: the error, in hartree, that `fock` may leave in a potential; set for each step.
        mixing, history: the damping and the memory of Anderson mixing.
    """

    overlap: Matrix = None
    pattern: Matrix = None
    self_consistent = True
    tolerance = 0.0
    mixing = 0.7
    history = 8
    offers: tuple[str, ...] = ("charges",)
    sites: Sites

    def __init__(self, geometry: Geometry, basis: Basis, nspin: int) -> None:
        self.geometry, self.basis, self.nspin = geometry.whole, basis, nspin
        self.occupancy = 2 // nspin
        self.terms: list[Term] = []
        self._constant: float | None = None  # the energy of the terms without a variable

    def use(self, terms: Iterable[Term], sites: Sites | None = None) -> None:
        """Place `terms` on `sites`, which are the atoms by default."""
        domain = self.basis.domain
        self.sites = Sites(domain.part(self.geometry), domain) if sites is None else sites
        self.terms, self._constant = [], None
        for term in terms:
            if term.variable is not None and term.variable not in self.offers:
                raise ValueError(
                    f"{type(term).__name__} has variable={term.variable!r}; this method offers"
                    f" {', '.join(map(repr, self.offers))}."
                )
            self.terms.append(term.at(self.sites))

    def variables(self, state: State) -> dict[str, np.ndarray]:
        """What the terms see of `state`, by the names in `offers`."""
        return {"charges": self.charges(state)}

    def entries_for(self, term: Term) -> Entries:
        """Whose `gathered` gives `term` its variable, and whose `picked` takes its potential."""
        return WHOLE if term.sites is self.sites else self.sites.entries_of(term.variable)

    def linearise(self, variables: Mapping[str, np.ndarray]) -> tuple[float, dict[str, np.ndarray]]:
        """The sum over the terms of E - V . q; and of V, for each variable that a term has."""
        if self._constant is None:
            fixed = (term for term in self.terms if term.variable is None)
            self._constant = float(sum(_finite(term, term.energy(_NOTHING)) for term in fixed))
        offset, potentials = self._constant, dict[str, np.ndarray]()
        for term in self.terms:
            if name := term.variable:
                term.tolerance = self.tolerance
                entries = self.entries_for(term)
                own, v = term.linearise(entries.gathered(variables[name]))
                v = entries.picked(v)
                offset += _finite(term, own)
                potentials[name] = potentials[name] + v if name in potentials else v
        return offset, potentials

    def term_derivatives(
        self, before: Mapping[str, np.ndarray], after: Mapping[str, np.ndarray]
    ) -> Derivatives:
        """The sum of `Term.derivatives`, with q from `before` and q_out from `after`."""
        gradient = np.zeros((self.sites.geometry.natm, 3))
        virial: np.ndarray | None = np.zeros((3, 3))
        for term in self.terms:
            q = q_out = _NOTHING
            if name := term.variable:
                q, q_out = map(self.entries_for(term).gathered, (before[name], after[name]))
            own, own_virial = term.derivatives(q, q_out)
            shapes = np.shape(own), None if own_virial is None else np.shape(own_virial)
            expected = term.sites.geometry.natm, 3
            if shapes[0] != expected or shapes[1] not in (None, (3, 3)):
                raise ValueError(
                    f"{type(term).__name__}.derivatives gave the shapes {shapes[0]} and"
                    f" {shapes[1]}; expected {expected}, and (3, 3) or None."
                )
            gradient += own if term.sites is self.sites else self.basis.domain.atoms.picked(own)
            virial = None if virial is None or own_virial is None else virial + own_virial
        return gradient, virial

    def release(self) -> None:
        """Free what can be made again. A large system is told so before its costliest step."""
        self.sites.release()
        for term in self.terms:
            term.release()

    @abstractmethod
    def guess(self) -> State:
        """A state to start from."""

    @abstractmethod
    def fock(self, state: State) -> tuple[list[Matrix], float]:
        """The Fock matrix F of each spin, and the offset E0 of the energy.

        E0 + occupancy sum_spin tr(dm F) is the energy, linearised about `state`. Its error is of
        second order in state_of(dm) - state.
        """

    @abstractmethod
    def state_of(self, dms: Sequence[Matrix]) -> State:
        """The state of these density matrices."""

    def derivatives(
        self, state: State, dms: Sequence[Matrix], edms: Sequence[Matrix] | None
    ) -> Derivatives:
        """The gradient and virial of the linearised energy at fixed `state`, as a term has them.

        `edms` are the energy-weighted density matrices, or None for an orthogonal basis.
        """
        return self.gradient(state, dms, edms), None

    def gradient(
        self, state: State, dms: Sequence[Matrix], edms: Sequence[Matrix] | None
    ) -> np.ndarray:
        """The first of `derivatives`, (natm, 3) in hartree / bohr."""
        return self.derivatives(state, dms, edms)[0]

    @abstractmethod
    def charges(self, state: State) -> np.ndarray:
        """Net atomic charges, (natm,)."""

    def dipole(self, state: State) -> np.ndarray:
        """The dipole moment about the origin, in atomic units."""
        return self.basis.domain.atoms.gram(self.sites.geometry.coords, self.charges(state))

    def mixer(self) -> Mixer:
        """A new mixer, for one SCF run."""
        return Anderson(self, self.mixing, self.history)

    def combine(self, coefs: Sequence[float], states: Sequence[State]) -> State:
        """The linear combination, as a new state."""
        total = coefs[0] * states[0]
        for coef, state in zip(coefs[1:], states[1:], strict=True):
            total += coef * state
        return total

    def dot(self, a: State, b: State) -> float:
        """The scalar product that the mixer minimises."""
        return self.sites.entries.dot(a, b)

    def max_abs(self, state: State) -> float:
        """The size of a change of state, which is compared with `conv_tol`."""
        return self.basis.domain.max(float(np.abs(state).max()))

    def pack(self, state: State) -> dict[str, np.ndarray]:
        """Arrays for a checkpoint, independent of the solver. Every rank calls this."""
        return {"state": self.sites.entries.gathered(state, -1)}

    def unpack(self, arrays: dict[str, np.ndarray]) -> State:
        """The inverse of `pack`."""
        return arrays["state"]

    def adopt(self, state: State, previous: "Hamiltonian") -> State:
        """A state of `previous`, for this Hamiltonian.

        The atoms, orbitals and electrons are the same; the geometry and `basis` may differ.
        """
        return state


def _finite(term: Term, energy: float) -> float:
    if not isfinite(energy):
        raise FloatingPointError(f"The energy or potential of {type(term).__name__} is {energy}.")
    return energy
