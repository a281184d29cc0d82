"""The lowest states of a restricted space, and the reference state of each."""

import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
from pyscf.lib import logger
from scipy.optimize import linear_sum_assignment

from pyscf_ext._files import PathLike
from pyscf_ext.davidson import Davidson, Stats
from pyscf_ext.mrci.sigma._hamiltonian import Hamiltonian
from pyscf_ext.mrci.solve import _checkpoint, _guess
from pyscf_ext.mrci.solve._guess import SPARE, WINDOW, Solved
from pyscf_ext.mrci.solve._ranks import Ranks
from pyscf_ext.mrci.space._space import Space
from pyscf_ext.mrci.space._spin import SpinBasis, small_basis

_SINGLES_TOL = 1e-4  # hartree: far below the window in which these energies are compared
_FOUND = 0.5  # the weight that a followed state must have among the roots found

# Yields whole vectors of spin functions. It is called twice, so that they need not all be held.
Guesses = Callable[[], Iterable[np.ndarray]]


@dataclass
class Result:
    """One entry for each root. Energies are total ones.

    Attributes:
        vectors: whole vectors of spin functions.
        weights: their squared norms within the reference space.
        partners: the index of the reference state that each resembles, or -1.
        overlaps: with that state.
        references: its energy; without one, that of the root's own part in the reference space.
    """

    converged: np.ndarray
    energies: np.ndarray
    vectors: list[np.ndarray]
    weights: np.ndarray
    partners: np.ndarray
    overlaps: np.ndarray
    references: np.ndarray
    stats: Stats


class Solve:
    """One calculation. With several ranks, everything is collective.

    Args:
        space, hamiltonian: the problem.
        davidson: the solver, with its options set.
        ranks: the processes that share the vectors.
        log: gets a line for each cycle.
        chkfile, chk_interval: where to save the roots, and the seconds between saves.
    """

    def __init__(
        self,
        space: Space,
        hamiltonian: Hamiltonian,
        davidson: Davidson,
        ranks: Ranks,
        log: logger.Logger,
        chkfile: PathLike | None = None,
        chk_interval: float = np.inf,
    ) -> None:
        self.space, self.hamiltonian, self.davidson = space, hamiltonian, davidson
        self.ranks, self.log, self.chkfile, self.chk_interval = ranks, log, chkfile, chk_interval
        self.operator = ranks.operator(space, hamiltonian)
        self.basis, self.diagonal = self.operator.basis, self.operator.diagonal()
        self._singles = small_basis(space.limited(1))
        self._in_singles = self.basis.common(self._singles)
        self._saved = self._logged = time.monotonic()

    def _reference_states(self, count: int, known: Sequence[np.ndarray]) -> Solved:
        tol = min(self.davidson.tol, 1e-9)
        found = _guess.lowest(self.space.limited(0), self.hamiltonian, count, tol, known)
        both = self.ranks.first(np.column_stack([found.energies, found.vectors]))
        return Solved(found.operator, both[:, 0], np.ascontiguousarray(both[:, 1:]))

    def _lowest_diagonal(self, values: np.ndarray, count: int) -> np.ndarray:
        own = np.partition(values, count)[:count] if values.size > count else values
        every = np.sort(self.ranks.joined(own))[:count]
        return np.pad(every, (0, count - every.size), constant_values=np.inf)

    def _small_guesses(self, nroots: int, reference: Solved, given: Guesses) -> np.ndarray:
        """Rows in the space of single excitations, for the states that `given` lacks."""
        singles, space = self._singles, self.space.limited(1)
        places = singles.common(reference.operator.basis)
        own = reference.vectors[: _guess.near(reference.energies, nroots)]
        rows = [_guess.embedded(x, places, singles.size) for x in own]
        diagonal = self.hamiltonian.mean_energies(singles)
        # One root needs no look at the singles unless one of them is low: correlation is counted
        # on neither side of this comparison.
        inside = diagonal[places[0]].min(initial=np.inf)
        if nroots > 1 or np.delete(diagonal, places[0]).min(initial=np.inf) < inside + 2 * WINDOW:
            found = _guess.lowest(space, self.hamiltonian, nroots + SPARE, _SINGLES_TOL, rows)
            rows = [*found.vectors[: _guess.near(found.energies, nroots)], *rows]
        taken = [self._restricted(self.basis.share(x), singles) for x in given()]
        shape = (-1, singles.size) if singles.size else (0, 0)
        return self.ranks.first(_guess.unlike(np.reshape(rows, shape), np.reshape(taken, shape)))

    def _restricted(self, x: np.ndarray, smaller: SpinBasis) -> np.ndarray:
        """The part of a vector that lies in a smaller space; whole, on every rank."""
        return self.ranks.sum(_guess.embedded(x, self.basis.common(smaller)[::-1], smaller.size))

    def _guesses(self, nroots: int, reference: Solved, given: Guesses) -> Iterator[np.ndarray]:
        small = self._small_guesses(nroots, reference, given)
        # Functions beyond the singles need guesses of their own only if their diagonal is low.
        beyond = self.diagonal.copy()
        beyond[self._in_singles[0]] = np.inf
        limit = self._lowest_diagonal(self.diagonal, nroots)[-1] + WINDOW
        count = int((self._lowest_diagonal(beyond, nroots + 1) < limit).sum())
        del beyond
        return chain(
            map(self.basis.share, given()),
            (_guess.embedded(x, self._in_singles, self.basis.size) for x in small),
            _guess.noisy_units(self.diagonal, count, self.ranks.rank) if count else (),
        )

    def _save(self, energies: np.ndarray, vectors: Iterable[np.ndarray]) -> None:
        assert self.chkfile is not None
        whole = (self.ranks.whole(self.basis, x) for x in vectors)
        if self.ranks.rank == 0:
            _checkpoint.write(self.chkfile, self.space, energies + self.hamiltonian.constant, whole)
        for _ in whole:  # the other ranks only hand in their parts
            pass
        self._saved = time.monotonic()

    def _after_cycle(self, state: Mapping[str, np.ndarray]) -> None:
        start, self._logged = self._logged, time.monotonic()
        energies = " ".join(f"{e + self.hamiltonian.constant:.10f}" for e in state["e"])
        self.log.info(
            "cycle %2d  E = %s  max|dE| = %.2e  |r| = %.2e  subspace %.1f MB  %.2f s",
            state["icyc"] + 1, energies, abs(state["de"]).max(), state["max_dx_norm"],
            self.davidson.stats.stored_bytes[-1] / 1e6, self._logged - start,
        )  # fmt: skip
        due = np.array([[self._logged - self._saved >= self.chk_interval]])
        if self.chkfile is not None and self.ranks.first(due).item():
            self._save(state["e"], state["x0"])

    def _diagonalise(self, nroots: int) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        units = [self.basis.share(x) for x in np.eye(self.space.nstates)]
        matrix = self.ranks.sum(np.array([self.operator(x) for x in units]) @ np.array(units).T)
        energies, vectors = np.linalg.eigh(matrix)
        self.davidson.stats = Stats(cycles=1, products=len(units), energies=[energies[:nroots]])
        self.log.info("The space is small: its matrix was diagonalised.")
        chosen = [self.basis.share(x) for x in self.ranks.first(vectors.T[:nroots].copy())]
        return np.ones(nroots, bool), energies[:nroots], chosen

    def _lowest(
        self, nroots: int, reference: Solved, given: Guesses
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        if self.space.nstates <= max(_guess.DIRECT_SIZE, 8 * nroots):
            return self._diagonalise(nroots)
        guesses = self._guesses(nroots, reference, given)
        self._logged = time.monotonic()
        return self.davidson.kernel(
            lambda xs: map(self.operator, xs), guesses, self.diagonal, nroots,
            reduce=self.ranks.sum if self.ranks.size > 1 else None, callback=self._after_cycle,
        )  # fmt: skip

    def _parts(self, vectors: list[np.ndarray], reference: Solved) -> np.ndarray:
        return np.array([self._restricted(x, reference.operator.basis) for x in vectors])

    def run(
        self, nroots: int, given: Guesses, known: Sequence[np.ndarray] = (), follow: bool = False
    ) -> Result:
        """Solve.

        Args:
            nroots: the number of states.
            given: the caller's guesses.
            known: normalised states of the reference space, as spin functions.
            follow: return the states that resemble the first `nroots` of `known`, not the lowest.
        """
        reference = self._reference_states(nroots + SPARE, known)
        if follow:
            return self._follow(np.array(known[:nroots]), reference, given)
        converged, energies, vectors = self._lowest(nroots, reference, given)
        return self._finish(converged, energies, vectors, reference, np.arange(len(vectors)))

    def _follow(self, states: np.ndarray, reference: Solved, given: Guesses) -> Result:
        """Find every root up to those of `states`: unlike homing on one, that cannot oscillate."""
        own = np.array([reference.operator(x) @ x for x in states])
        top, size = own.max() + 1e-6, reference.operator.basis.size
        while len(reference.energies) < size and reference.energies[-1] < top + WINDOW / 2:
            reference = self._reference_states(len(reference.energies) + SPARE, [*states])
        count = max(len(states), int((reference.energies < top).sum()))
        most = min(2 * count + 2 * SPARE, self.space.nstates)
        while True:
            converged, energies, vectors = self._lowest(count, reference, given)
            parts = self._parts(vectors, reference)
            weights = (states @ parts.T) ** 2
            if weights.sum(axis=1).min() > _FOUND or count == most:
                break
            self.log.info("The lowest %d roots miss a followed state: taking more.", count)
            count, whole = min(count + 2, most), [self.ranks.whole(self.basis, x) for x in vectors]
            given = whole.copy
        chosen = linear_sum_assignment(weights, maximize=True)[1]
        if weights.sum(axis=1).min() <= _FOUND:
            converged[chosen[weights.sum(axis=1) <= _FOUND]] = False
            self.log.warn(
                "A followed state has the weight %.2f in the lowest %d roots together. Take an"
                " active space that holds the states below it.",
                weights.sum(axis=1).min(), count,
            )  # fmt: skip
        return self._finish(converged, energies, vectors, reference, chosen)

    def _finish(
        self,
        converged: np.ndarray,
        energies: np.ndarray,
        vectors: list[np.ndarray],
        reference: Solved,
        chosen: np.ndarray,
    ) -> Result:
        del self.operator
        if self.chkfile is not None:
            self._save(energies, vectors)
        vectors = [vectors[k] for k in chosen]
        parts = self._parts(vectors, reference)
        weights, overlaps = (parts**2).sum(axis=1), parts @ reference.vectors.T
        partners, own = np.full(len(parts), -1), np.full(len(parts), np.nan)
        for root, state in zip(*linear_sum_assignment(overlaps**2, maximize=True), strict=True):
            alike = abs(reference.energies - reference.energies[state]) < 1e-6
            if (overlaps[root, alike] ** 2).sum() > max(weights[root] / 4, 1e-6):
                partners[root], own[root] = state, reference.energies[state]
        overlap = np.zeros(len(parts))
        for root, (x, part) in enumerate(zip(vectors, parts, strict=True)):
            if partners[root] >= 0:
                overlap[root] = overlaps[root, partners[root]]
                x *= np.sign(overlap[root]) or 1.0
            elif weights[root] > 1e-6:
                own[root] = reference.operator(part) @ part / weights[root]
        constant, stats = self.hamiltonian.constant, self.davidson.stats
        stats.energies = [e + constant for e in stats.energies]
        return Result(
            converged[chosen], energies[chosen] + constant,
            [self.ranks.whole(self.basis, x) for x in vectors],
            weights, partners, abs(overlap), own + constant, stats,
        )  # fmt: skip
