"""The next density matrix of a method with exchange: Anderson mixing, or else minimisation."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from pyscf_ext.semiempirical.matrices import Basis, Matrix
from pyscf_ext.semiempirical.mixing._anderson import Anderson, ArrayAnderson
from pyscf_ext.semiempirical.mixing._minimise import Minimiser, Quadratic

State = list[Matrix]

# Set on the G2 molecules, transition-metal complexes and ionised peptides with PM6.
_DENSE_HISTORY = 8
_FIRST_STEP = 0.65  # of the charges that free atoms give: without exchange, bonds polarise too much
_SMOOTH = 0.15, 0.01  # hartree: at a wider gap and a smaller slope, mixing is faster again
_STALLS = (3, 0.5), (12, 2e-3)  # mixing has stalled if so many cycles leave this part of the error
_FRACTIONAL = 0.01  # tr(P - P P) above which a density is not that of whole orbitals
_AT_REST = 1e-5  # of the residual: a minimiser with a smaller slope cannot remove it
_SUSPECT_GAP = 0.3  # hartree: a closed shell with a wider gap is taken for a minimum,
_SUSPECT_SIZE = 200  # and so is one with more orbitals, if mixing has found it
_SADDLES = 5  # that one run may leave


class DensitySpace(Quadratic, Protocol):
    """A `Hamiltonian` whose state is the density matrix of each spin, in an orthonormal basis."""

    basis: Basis
    mixing: float
    history: int

    def combine(self, coefs: Sequence[float], states: Sequence[State]) -> State: ...

    def dot(self, a: State | np.ndarray, b: State | np.ndarray) -> float: ...

    def charges(self, state: State) -> np.ndarray: ...

    def add_electrons(self, state: State, electrons: np.ndarray) -> None:
        """Add electrons (natm,) to the atoms, in place."""

    def sample(self, state: State) -> np.ndarray:
        """This rank's part of some elements that stand for all."""


def _whole(dms: State) -> bool:
    return all(abs(dm.trace() - np.einsum("mn,mn", dm, dm)) < _FRACTIONAL for dm in dms)


class DensityMixer:
    """Keeps only a sample of each residual, which halves the matrices in memory.

    If it stalls in a dense calculation with whole occupations, a `Minimiser` takes over. Each cycle
    is then one step of that, with up to 40 Fock matrices.
    """

    def __init__(self, space: DensitySpace) -> None:
        self.space = space
        self._sparse = Anderson(space, space.mixing, space.history)
        self._dense = ArrayAnderson(_DENSE_HISTORY)
        self._errors: list[float] = []
        self._minimiser: Minimiser | None = None
        self._may_minimise, self._saddles = True, 0
        self._from_atoms = self._returned = False

    def start_from_atoms(self) -> None:
        """Say that the first input is a guess from free atoms."""
        self._from_atoms = True

    def lose_bias(self) -> None:
        """Say that the next output is in float64, and earlier ones were not."""
        self._dense.keep_differences()

    def update(self, state_in: State, state_out: State) -> State:
        """The next input state."""
        space = self.space
        if self._from_atoms:
            self._from_atoms = False
            state = space.combine([1.0], [state_out])
            moved = space.charges(state_in) - space.charges(state_out)
            space.add_electrons(state, (_FIRST_STEP - 1) * moved)
            return state
        residual = space.sample(state_out) - space.sample(state_in)
        if space.basis.dense and (lower := self._minimised(state_out, residual)):
            return lower
        if space.mixing != 1:
            state_out = space.combine([1 - space.mixing, space.mixing], [state_in, state_out])
        if space.basis.dense:
            return list(self._dense.extrapolate(state_out, residual))
        return self._sparse.extrapolate(state_out, residual)

    def _minimised(self, state_out: State, residual: np.ndarray) -> State | None:
        """The next state of the minimiser, if it is its turn."""
        errors, minimiser = self._errors, self._minimiser
        errors.append(float(np.einsum("i,i", residual, residual)) ** 0.5)
        if minimiser is None:
            stalled = any(
                len(errors) > n + 1 and errors[-1] > part * errors[-1 - n] for n, part in _STALLS
            )
            if not (stalled and self._may_minimise and _whole(state_out)):
                return None
            minimiser = self._start_minimising(state_out)
        elif minimiser.slope < _AT_REST * errors[-1] and not self._left_saddle(minimiser):
            self._minimiser, self._may_minimise = None, False  # occupations have to be fractional
            return None
        minimiser.advance()
        smooth = minimiser.gap > _SMOOTH[0] and minimiser.slope < _SMOOTH[1]
        if smooth and not (self._returned or self._saddles):  # mixing would climb back onto one
            self._minimiser, self._errors, self._returned = None, [], True
        return minimiser.dms

    def _start_minimising(self, dms: State) -> Minimiser:
        self._dense = ArrayAnderson(_DENSE_HISTORY)  # frees its matrices
        self._minimiser = Minimiser(self.space, dms)
        return self._minimiser

    def _left_saddle(self, minimiser: Minimiser) -> bool:
        self._saddles += 1
        return self._saddles <= _SADDLES and minimiser.leave_saddle()

    def lower_state(self, solution: State, gap: float) -> State | None:
        """A state to go on from if `solution`, whose gap is `gap` in hartree, is a saddle."""
        basis = self.space.basis
        suspect = len(solution) == 2 or self._minimiser is not None
        suspect = suspect or (gap < _SUSPECT_GAP and basis.nao <= _SUSPECT_SIZE)
        if not (suspect and basis.dense and self._may_minimise and _whole(solution)):
            return None
        minimiser = self._minimiser or self._start_minimising(solution)
        return minimiser.dms if self._left_saddle(minimiser) else None
