"""Which states of the model space to start from, so that no root is skipped."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from pyscf_ext.fci.sigma import _spin
from pyscf_ext.fci.solve import _guess
from pyscf_ext.fci.solve._guess import Determinants, Guess, Selection
from pyscf_ext.fci.solve._problem import Problem

GUARD_WINDOW = 0.1  # hartree above the last wanted guess, within which correlation may reorder
GUARDS = 4
MIXTURES = 2

Start = tuple[Determinants, np.ndarray]


class GuessSpace:
    """The states of the wanted symmetry among about `size` low determinants.

    Attributes:
        states: the lowest `count`, ascending.
        rival: the lowest energy of another spin or angular momentum.
    """

    def __init__(
        self,
        problem: Problem,
        lowest: Callable[[int], Determinants],
        size: int,
        count: int,
        parities: Sequence[int],
    ) -> None:
        space, selections = problem.space, []
        if problem.multiplicity and (others := problem.other_spins(0 not in parities)):
            target = _spin.eigenvalue(problem.multiplicity)
            selections.append(Selection(_spin.as_integrals(space), target, others))
        if problem.momentum and (others := problem.other_momenta()):
            operator, wanted = problem.momentum
            selections.append(Selection(operator.as_integrals(), wanted**2, others))
        unpaired = (problem.multiplicity or 1) - 1
        self.problem = problem
        self.determinants = _guess.choose_determinants(space, lowest, size, unpaired)
        self.states, self.rival = _guess.model_states(
            problem.integrals, space, self.determinants, parities, selections, count
        )
        self._lowest, self._unused = lowest, dict(enumerate(self.states))

    @property
    def limit(self) -> float:
        """The energy up to which a model state may well turn into a wanted root."""
        wanted = self.states[: self.problem.nroots]
        return wanted[-1].energy + GUARD_WINDOW if wanted else np.inf

    def _first_of_lower_spins(self) -> list[int]:
        """The lowest state of each spin under the highest among the wanted ones.

        A few determinants favour high spin, which needs little correlation: where bonds are broken,
        they can put the true ground state far above the others.
        """
        problem = self.problem
        if problem.multiplicity or not problem.integrals.restricted or not self.states:
            return []
        spin = _guess.matrix(_spin.as_integrals(problem.space), problem.space, self.determinants)
        c = np.array([state.coefficients for state in self.states])
        multiplicities = np.sqrt(4 * ((c @ spin) * c).sum(axis=1) + 1).round()
        values, first = np.unique(multiplicities, return_index=True)
        return first[values < multiplicities[: problem.nroots].max()].tolist()

    @cached_property
    def _random(self) -> np.random.Generator:
        return np.random.default_rng(0)

    def _take(self, indices: list[int], count: int) -> list[Guess]:
        return [self._unused.pop(k) for k in list(dict.fromkeys(indices))[:count]]

    def _below(self, limit: float) -> list[int]:
        return [k for k, state in self._unused.items() if state.energy <= limit]

    def first_guesses(self) -> list[Guess]:
        """One for each root, and then the guards."""
        n = self.problem.nroots
        wanted = list(self._unused)[:n]
        return self._take(
            wanted + self._first_of_lower_spins() + self._below(self.limit), n + GUARDS
        )

    def more_guards(self, energies: np.ndarray) -> list[Start]:
        """Untried states that would pass the last root by falling twice as far as the roots did.

        If there are any, the model is poor and may lack a symmetry altogether. Random mixtures of
        many more determinants, which hold every symmetry, then come along.
        """
        falls = [state.energy - e for state, e in zip(self.states, energies, strict=False)]
        limit = energies[-1] + 2 * max(falls, default=0)
        untried = self._take(self._below(limit), self.problem.nroots + GUARDS - MIXTURES)
        if not untried:
            return []
        determinants = self._lowest(min(8 * len(self.determinants[0]), self.problem.space.size))
        mixtures = self._random.normal(size=(MIXTURES, len(determinants[0])))
        return self.starts(untried) + [(determinants, c) for c in mixtures]

    def starts(self, guesses: list[Guess]) -> list[Start]:
        return [(self.determinants, guess.coefficients) for guess in guesses]
