"""One solve, from the user's guesses, if any, to roots that are checked in double precision."""

import os
from typing import NamedTuple

import numpy as np
from pyscf.lib import logger
from pyscf.lib.exceptions import WfnSymmetryError

from pyscf_ext.davidson import Stats
from pyscf_ext.fci.sigma import _spin
from pyscf_ext.fci.solve import _checkpoint, _guess
from pyscf_ext.fci.solve._basis import Basis, Window
from pyscf_ext.fci.solve._guess import Determinants
from pyscf_ext.fci.solve._host import Host
from pyscf_ext.fci.solve._iterate import Iterations, Root
from pyscf_ext.fci.solve._model import Block, GuessSpace, SmallSpace, States
from pyscf_ext.fci.solve._problem import Problem
from pyscf_ext.fci.solve._progress import Progress
from pyscf_ext.fci.solve._search import Found, Search
from pyscf_ext.fci.space._space import Vector

# Where diagonalising the whole matrix takes about as long as iterating, on one thread.
DEFAULT_PSPACE = 400  # a smaller `pspace_size` asks for the iteration
DENSE_SIZE = 1500  # determinants, in place of a search from random vectors
LARGEST_DENSE = 6000  # and in place of an iteration that has failed, or that has many roots
DETERMINANTS_PER_ROOT = 100
GUESS_COST = 2000  # the cube of a guess space's size, over that of the space: about five products
LARGEST_GUESS = 3000
PATIENT = 50  # a smaller max_cycle asks for a rough result, and gets no second try
DRIFT = 0.05  # hartree; integrals that have moved further since the last search call for another


class Landmark(NamedTuple):
    """What the last search found, by which a later solve knows that it follows the lowest roots."""

    kind: tuple
    integrals: np.ndarray  # some that do not depend on the orbitals' signs
    determinants: Determinants
    roots: np.ndarray  # orthonormal columns that span the roots' parts in those determinants


class Result(NamedTuple):
    converged: np.ndarray
    energies: np.ndarray
    vectors: list[Vector]
    stats: Stats
    landmark: Landmark | None


def _identity(problem: Problem) -> tuple[tuple, np.ndarray]:
    integrals, momentum = problem.integrals, problem.momentum and problem.momentum[1]
    numbers = np.append(integrals.h[0].diagonal(), np.einsum("ppqq->pq", integrals.eri[1]))
    return (problem.space, problem.nroots, problem.multiplicity, momentum), numbers


class Solve:
    def __init__(self, host: Host, landmark: Landmark | None) -> None:
        self.host, self.problem, self.options = host, host.problem, host.options
        self.progress = Progress(host.log, logger.INFO)
        self.iterations = Iterations(host, self.progress)
        self.found = Found(host, self.iterations)
        self.landmark, self._identity = landmark, _identity(host.problem)
        self._searched: Determinants | None = None

    def run(self, ci0: list[Vector]) -> Result:
        """The roots, with vectors as the user gets them."""
        host, path, found = self.host, self.options.chkfile, self.found
        if path and os.path.exists(path):
            with _checkpoint.datasets(path, host.space) as stored:
                if not ci0:
                    host.log.note("Full CI resumes from %s", path)
                self._find(ci0 or stored, resumed=not ci0)
        else:
            self._find(ci0, resumed=False)
        if not found.roots:
            raise WfnSymmetryError("These orbitals hold no state of the requested symmetry.")
        for basis in dict.fromkeys(root.basis for root in found.roots):
            roots, task = found.within(basis), found.task(basis, [], 0)
            found.replace(basis, [])
            task.held = len(found.roots)
            found.replace(basis, self.iterations.finish(roots, task))
            del roots
        if path:
            found.save(None, [], [])
        if self._searched is not None and found.converged:
            span = np.linalg.qr(self._parts(self._searched).T)[0]
            self.landmark = Landmark(*self._identity, self._searched, span)
        converged, energies, residuals = map(
            np.array, zip(*[(r.converged, r.energy, r.residual) for r in found.roots], strict=True)
        )
        stats, vectors = self.iterations.stats, []
        if stats.cycles:
            stats.energies[-1], stats.residuals[-1] = energies, residuals
        while found.roots:
            vectors.append(host.to_user(found.roots[0].basis, found.roots.pop(0).vector))
        return Result(converged, energies, vectors, stats, self.landmark)

    def _parts(self, determinants: Determinants) -> np.ndarray:
        """The roots' coefficients of some determinants."""
        roots = self.found.roots
        windows = {b: Window(b, determinants) for b in dict.fromkeys(r.basis for r in roots)}
        return np.array([windows[root.basis].read(root.vector) for root in roots])

    def _find(self, given: list[Vector], resumed: bool) -> None:
        found, bases = self.found, self.host.bases()
        present, search = self._sort(given), None
        followed = {basis: list(vectors) for basis, vectors in found.waiting.items()}
        if sum(map(len, followed.values())) >= self.problem.nroots:
            self.progress.level = logger.INFO if self.host.space.size > 1e6 else logger.DEBUG
            # A checkpoint may be far from converged, and then repays a preconditioner.
            search = self._plan(bases) if resumed and self.host.space.size > LARGEST_DENSE else None
            self._follow({s.block.basis: s.block for s in search.sectors} if search else {})
            if not found.converged or (not resumed and self._follows_last_search()):
                return
            if not resumed and self._resembles(followed):
                if self.options.follow_ci0:
                    return
                bases = present
                if len(present) == len(followed):
                    self._keep_spin()
        self._search(bases, search)

    def _sort(self, given: list[Vector]) -> list[Basis]:
        """Let each vector wait for the basis that holds most of it. Returns all that hold any."""
        host, present = self.host, set()
        for vector in given:
            weights = {}
            for basis in host.bases():
                x = host.from_user(basis, vector)
                weights[basis] = basis.dot(x, x)
                del x
            best = max(weights, key=weights.__getitem__)
            if weights[best] > 0:
                self.found.waiting.setdefault(best, []).append(vector)
                present |= {basis for basis, w in weights.items() if w > 1e-6 * weights[best]}
            else:
                host.log.info("A vector of ci0 has no part in the wanted states, and is not used.")
        return [basis for basis in host.bases() if basis in present]

    def _follow(self, blocks: dict[Basis, Block]) -> None:
        """The roots that ci0 leads to."""
        host, found, nroots = self.host, self.found, self.problem.nroots
        for basis in list(found.waiting):
            given = found.waiting[basis]
            count = min(len(given), nroots)
            tiny = host.space.size <= min(_guess.TINY_SIZE, self.options.pspace_size)
            if tiny and basis.reduce is None and not basis.sign and not self.problem.contract:
                starts = np.array([host.from_user(basis, vector) for vector in given])
                every = self._exact(host.space.size)
                reached = _guess.reachable(*every, starts, count)
                if len(reached) == count:
                    del found.waiting[basis]
                    found.replace(basis, [Root(basis, *state) for state in reached])
                    continue
            task = found.task(basis, [], count)
            task.block = blocks.get(basis)
            found.replace(basis, found.converge(task))

    def _exact(self, count: int) -> States:
        """The lowest wanted states of the whole matrix."""
        space, parities = self.host.space, self.problem.parities()
        whole = SmallSpace(self.problem, _guess.all_determinants(space))
        parts = [whole.states(parity, count)["wanted"] for parity in parities]
        return States.joined(parts, space.size)

    def _follows_last_search(self) -> bool:
        last, (kind, integrals) = self.landmark, self._identity
        if last is None or last.kind != kind or abs(last.integrals - integrals).max() > DRIFT:
            return False
        parts = self._parts(last.determinants)
        return bool((((parts @ last.roots) ** 2).sum(axis=1) > 0.5 * (parts**2).sum(axis=1)).all())

    def _resembles(self, given: dict[Basis, list[Vector]]) -> bool:
        for basis, vectors in given.items():
            roots = self.found.within(basis)
            weights = np.zeros(len(roots))
            for vector in vectors:
                y = self.host.from_user(basis, vector)
                weights += np.square([basis.dot(r.vector, y) for r in roots]) / basis.dot(y, y)
            if (weights <= 0.1).any():
                return False
        return True

    def _keep_spin(self) -> None:
        """If the roots that ci0 led to have one spin, the search keeps to it."""
        problem = self.problem
        if problem.multiplicity or not problem.integrals.restricted:
            return
        spins = [r.basis.dot(r.vector, r.basis.spin_product(r.vector)) for r in self.found.roots]
        multiplicity = round(abs(4 * spins[0] + 1) ** 0.5)
        pure = abs(np.array(spins) - _spin.eigenvalue(multiplicity)).max() < 1e-3
        if pure and _spin.count_states(problem.space).get(multiplicity, 0) >= problem.nroots:
            problem.multiplicity = multiplicity

    def _may_diagonalise(self, limit: float) -> bool:
        """Whether the whole matrix is allowed, if up to `limit` determinants are worth it."""
        options, size = self.options, self.host.space.size
        if options.davidson_only or self.problem.contract or size > self.host.largest_matrix:
            return False
        worth = options.pspace_size >= DEFAULT_PSPACE and size <= min(limit, LARGEST_DENSE)
        return worth or size <= options.pspace_size

    def _diagonalise(self, bases: list[Basis]) -> None:
        host, found, nroots = self.host, self.found, self.problem.nroots
        whole = SmallSpace(self.problem, _guess.all_determinants(host.space))
        states = [
            (energy, host.basis(parity), c)
            for parity in self.problem.parities()
            if host.basis(parity) in bases
            for energy, c in zip(*whole.states(parity, nroots)["wanted"], strict=True)
        ]
        states = sorted(states, key=lambda state: state[0])[:nroots]
        self._searched = whole.determinants
        found.waiting.clear()
        # Roots that are right stay, since among degenerate states they are those nearest to ci0.
        if len(found.roots) == len(states) and found.converged:
            excess = max(
                (r.energy - s[0] for r, s in zip(found.roots, states, strict=True)), default=0
            )
            if excess < 10 * self.options.tol:
                return
        windows = {basis: Window(basis, whole.determinants) for basis in bases}
        found.roots = [Root(basis, energy, windows[basis].vector(c)) for energy, basis, c in states]

    def _guess_space(self, size: int) -> GuessSpace:
        host, problem = self.host, self.problem
        largest = max(host.largest_matrix, 40)
        unpaired = (problem.multiplicity or 1) - 1
        chosen = _guess.choose_determinants(
            host.space, host.lowest_determinants, min(size, largest), largest, unpaired
        )
        model = GuessSpace(problem, chosen)
        host.reserved = 3 * model.h.nbytes / 1e6
        return model

    def _plan(self, bases: list[Basis]) -> Search:
        """A search in the usual guess space, or in a larger one if that may spare probes."""
        pspace = self.options.pspace_size
        size = max(pspace, 8 * self.problem.nroots, 40)
        affordable = min(LARGEST_GUESS, int((GUESS_COST * self.host.space.size) ** (1 / 3)))
        affordable *= pspace >= DEFAULT_PSPACE
        search = Search(self.found, self._guess_space(max(size, affordable // 3)), bases)
        if affordable > 1.5 * size and search.foresees_probes():
            del search
            return Search(self.found, self._guess_space(affordable), bases)
        return search

    def _search(self, bases: list[Basis], planned: Search | None) -> None:
        """Complete the roots to the lowest in these bases."""
        found, size = self.found, self.host.space.size
        if self._may_diagonalise(DETERMINANTS_PER_ROOT * self.problem.nroots):
            return self._diagonalise(bases)
        search = planned or self._plan(bases)
        self._searched = search.model.determinants
        if not found.roots:
            search.start()
        search.try_doubtful()
        if not found.converged and self.options.max_cycle < PATIENT:
            return
        sectors = search.open_sectors()
        worth = DENSE_SIZE * bool(sectors) if found.converged else size
        if self._may_diagonalise(worth):
            return self._diagonalise(bases)
        settled = [search.probe(sector) for sector in sectors]
        if not all(settled) and self._may_diagonalise(size):
            return self._diagonalise(bases)
        if not all(settled) and found.converged:
            self.host.log.warn("Full CI could not rule out a lower root. Raise max_cycle.")
            found.roots[-1].converged = False
