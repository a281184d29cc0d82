"""The exact states among the lowest determinants: guesses, a preconditioner, and what they omit."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pyscf_ext.fci.sigma import _spin
from pyscf_ext.fci.solve import _guess
from pyscf_ext.fci.solve._basis import Basis, Window
from pyscf_ext.fci.solve._guess import Determinants
from pyscf_ext.fci.solve._problem import Problem


class States(NamedTuple):
    """Eigenvalues, ascending, with their vectors as rows over some determinants."""

    energies: np.ndarray
    vectors: np.ndarray

    @classmethod
    def joined(cls, parts: Sequence["States"], size: int) -> "States":
        energies = np.concatenate([np.zeros(0), *(part.energies for part in parts)])
        vectors = np.vstack([np.zeros((0, size)), *(part.vectors for part in parts)])
        order = np.argsort(energies, kind="stable")
        return cls(energies[order], vectors[order])


class _Combinations:
    """Normalised combinations |I, J> + sign |J, I>; for sign 0, the determinants themselves."""

    def __init__(self, determinants: Determinants, sign: int) -> None:
        alpha, beta = determinants
        self.sign, self.size = sign, alpha.size
        if sign:
            mirror = np.empty(self.size, np.intp)
            mirror[np.lexsort((alpha, beta))] = np.lexsort((beta, alpha))
            self.first = np.flatnonzero(alpha >= beta if sign > 0 else alpha > beta)
            self.second = mirror[self.first]
            self.weight = np.where(self.first == self.second, 0.5, 0.5**0.5)

    def reduce(self, operator: np.ndarray) -> np.ndarray:
        if not self.sign:
            return operator
        rows = operator[self.first] * (2 * self.weight[:, None])
        return (rows[:, self.first] + self.sign * rows[:, self.second]) * self.weight

    def expand(self, vectors: np.ndarray) -> np.ndarray:
        if not self.sign:
            return vectors.T
        result = np.zeros((vectors.shape[1], self.size))
        result[:, self.first] = vectors.T * self.weight
        result[:, self.second] += self.sign * vectors.T * self.weight
        return result


def _lowest(h: np.ndarray, count: int | None) -> tuple[np.ndarray, np.ndarray]:
    if count is None or 4 * count > len(h):
        values, vectors = np.linalg.eigh(h)
        return values[:count], vectors[:, :count]
    return scipy.linalg.eigh(h, subset_by_index=(0, count - 1), check_finite=False)


class SmallSpace:
    """H between some determinants, with the operators that choose among its states."""

    def __init__(self, problem: Problem, determinants: Determinants) -> None:
        self.problem, self.determinants = problem, determinants
        self.size = determinants[0].size
        self.h = _guess.matrix(problem.integrals, problem.space, determinants)

    def _selections(self, sign: int) -> dict[str, tuple[np.ndarray, list[float]]]:
        """Each operator's matrix, and its eigenvalues with the wanted one first."""
        problem, found = self.problem, {}
        if problem.multiplicity and (others := problem.other_spins(bool(sign))):
            integrals, target = _spin.as_integrals(problem.space), problem.multiplicity
            found["spin"] = integrals, [_spin.eigenvalue(target), *others]
        if problem.momentum and (others := problem.other_momenta()):
            found["momentum"] = (
                problem.momentum[0].as_integrals(),
                [problem.momentum[1] ** 2, *others],
            )
        return {
            name: (_guess.matrix(integrals, problem.space, self.determinants), values)
            for name, (integrals, values) in found.items()
        }

    def states(self, sign: int, count: int | None = None) -> dict[str, States]:
        """The "wanted" states of a parity: the lowest `count`, or else all.

        Without `count`, also those of another "spin" and those of another "momentum".
        """
        combinations = _Combinations(self.determinants, sign)
        h, kept, spans = combinations.reduce(self.h), None, {}
        for name, (operator, known) in self._selections(sign).items():
            operator = combinations.reduce(operator)
            values, vectors = np.linalg.eigh(operator if kept is None else kept.T @ operator @ kept)
            vectors = vectors if kept is None else kept @ vectors
            wanted = abs(values[:, None] - known).argmin(axis=1) == 0
            kept = vectors[:, wanted]
            if count is None:
                spans[name] = vectors[:, ~wanted]
        result = {}
        for name, span in [("wanted", kept), *spans.items()]:
            values, vectors = _lowest(h if span is None else span.T @ h @ span, count)
            result[name] = States(
                values, combinations.expand(vectors if span is None else span @ vectors)
            )
        return result


class GuessSpace(SmallSpace):
    """Low determinants, with an estimate of how far the others will lower their states.

    Attributes:
        top: the diagonal energy under which every determinant belongs to it; infinite if all do.
    """

    def __init__(self, problem: Problem, chosen: _guess.Chosen) -> None:
        super().__init__(problem, chosen.determinants)
        self.complete, self.bottom = chosen.complete, self.h.diagonal().min()
        self.top = np.inf if self.size == problem.space.size else chosen.top
        self._parts: dict[int, dict[str, States]] = {}

    def parts(self, sign: int) -> dict[str, States]:
        """`states`, for the vectors of a basis that has this sign."""
        if sign not in self._parts:
            self._parts[sign] = self.states(sign) if sign or not self.problem.is_mirrored else {}
        if not self._parts[sign]:  # two matrices of half the order are a quarter of the work
            halves = [self.states(parity) for parity in (1, -1)]
            for half, parity in zip(halves, (1, -1), strict=True):
                if parity not in self.problem.parities():
                    half.update(spin=States.joined(list(half.values()), self.size))
                    half.pop("wanted"), half.pop("momentum", None)
            self._parts[sign] = {
                name: States.joined([half[name] for half in halves if name in half], self.size)
                for name in sorted({*halves[0], *halves[1]})
            }
        return self._parts[sign]

    def pulls(self, energy: float) -> np.ndarray:
        """The second-order lowering of each determinant by those outside, at this energy."""
        if self.top == np.inf:
            return np.zeros(self.size)
        problem = self.problem
        floor = self.top - 1e-9 * (1 + abs(self.top))  # equals of the last may have been left out
        return _guess.second_order(
            problem.integrals, problem.space, self.determinants, floor, energy
        )


class Block:
    """The part of a `GuessSpace` that lies in one basis.

    Attributes:
        energies, vectors: its states of the wanted spin and momentum.
        falls: how far the other determinants lower each, as far as second order can tell.
    """

    def __init__(self, model: GuessSpace, basis: Basis, pulls: np.ndarray) -> None:
        self.model, self.basis, self.window = model, basis, Window(basis, model.determinants)
        parts = model.parts(basis.sign)
        self.energies, self.vectors = parts["wanted"]
        self.falls = self.vectors**2 @ pulls
        self._rivals = {name: part for name, part in parts.items() if name != "wanted"}
        every = np.concatenate([part.energies for part in parts.values()] + [[model.bottom]])
        self.width = np.ptp(every) + 2 * pulls.max()
        self._least_gap = max(np.median(pulls) / 2, 1e-3 * self.width, 1e-8)
        # Only whole configurations are closed under S^2.
        self._penalty = self.width if model.complete and "spin" in parts else 0.0

    def has_rival(self, energy: float) -> bool:
        """Whether an unwanted state that `add_penalty` does not raise lies under this energy."""
        rivals = [p for name, p in self._rivals.items() if name != "spin" or not self._penalty]
        return any(part.energies.min(initial=np.inf) < energy for part in rivals)

    def add_penalty(self, x: np.ndarray, product: np.ndarray) -> None:
        """Raise the states of other spins. The wanted ones have no part in them, and stay."""
        if self._penalty:
            others = self._rivals["spin"].vectors
            c = self._penalty * (others @ self.window.read(x)) @ others
            product[self.window.index] += self.window.elements(c)

    @cached_property
    def _spectrum(self) -> list[States]:
        raised = [
            States(part.energies + self._penalty * (name == "spin"), part.vectors)
            for name, part in self._rivals.items()
        ]
        return [States(self.energies, self.vectors), *raised]

    def refine(self, step: np.ndarray, pole: float, ceiling: float) -> None:
        """Replace residual / (diagonal - pole) on these determinants by the solve with H itself.

        It is taken at the pole, or at `ceiling` if that is lower.
        """
        index = self.window.index
        gaps = self.basis.diagonal[index].astype(float) - pole
        residual = self.window.coefficients(step[index] * np.where(abs(gaps) > 1e-8, gaps, 1e-8))
        c = np.zeros(residual.size)
        for energies, vectors in self._spectrum:
            gaps = np.maximum(abs(energies - min(pole, ceiling)), self._least_gap)
            c += (vectors @ residual / gaps) @ vectors
        step[index] = self.window.elements(c)

    def guess(self, k: int) -> np.ndarray:
        return self.window.vector(self.vectors[k])

    def weights(self, x: np.ndarray) -> np.ndarray:
        """The weight of each state in a vector."""
        return (self.vectors @ self.window.read(x)) ** 2
