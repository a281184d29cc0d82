"""The search for the lowest roots: from the best guesses, and then wherever a lower one could be.

Second-order theory says how far each state of the guess space can fall. Where that theory holds, as
for an ordinary molecule, only the few states that could pass the last root are tried. Elsewhere a
random vector, which has a part in every spin and symmetry whatever the orbitals, is iterated until
it either becomes a root or shows that none is missing.
"""

import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import IO

import numpy as np
from pyscf import lib

from pyscf_ext.fci.solve._basis import RUN, Basis
from pyscf_ext.fci.solve._host import Host
from pyscf_ext.fci.solve._iterate import Iterations, Root, Task
from pyscf_ext.fci.solve._model import Block, GuessSpace
from pyscf_ext.fci.space._space import Vector

# Tuned on the random Hamiltonians of tests/fci/solve/test_lowest.py, for no miss, and on the
# molecules of benchmarks/fci_speed.py, for few products.
SAFETY = 1.8  # a state may fall so many times its estimate
HASTY_GAP = 0.2  # of the gap to the determinants left out: a state falls by residual^2 over this
PERTURBATIVE = 0.5  # of the gap to the determinants left out, for the largest fall
LEAST_WEIGHT = 0.6  # of a root in the guess space, if that is to be trusted
GUARDS = 4  # more doubtful states than this cost more than a random vector
GUARD_MARGIN = 2.0  # residual norms above the last root: under a fifth of the weight lies below
# About the odds against a random vector having so little of a missing root that it shows none.
PROBE_ODDS, SMALL_PROBE_ODDS, SMALL_SIZE = 100.0, 10_000.0, 20_000
PROBE_PATIENCE = 4


class Found:
    """The roots so far, in all bases, and the tasks that add to them."""

    def __init__(self, host: Host, iterations: Iterations) -> None:
        self.host, self.iterations = host, iterations
        self.roots: list[Root] = []
        self.waiting: dict[Basis, list[Vector]] = {}  # of ci0, in bases not yet iterated
        self._parked: IO[bytes] | None = None  # holds the only root's vector

    @property
    def limit(self) -> float:
        """The energy of the last root; infinite while some are missing."""
        enough = len(self.roots) >= self.host.problem.nroots
        return self.roots[self.host.problem.nroots - 1].energy if enough else np.inf

    @property
    def converged(self) -> bool:
        return all(root.converged for root in self.roots)

    def within(self, basis: Basis) -> list[Root]:
        return [root for root in self.roots if root.basis is basis]

    def replace(self, basis: Basis, roots: list[Root]) -> None:
        """Put these in place of the roots of a basis, and keep the lowest of all."""
        every = [root for root in self.roots if root.basis is not basis] + roots
        self.roots = sorted(every, key=lambda root: root.energy)[: self.host.problem.nroots]

    def task(self, basis: Basis, more: Sequence[Callable[[], np.ndarray]], count: int) -> Task:
        """An iteration from the roots of a basis, its part of ci0, and `more`."""
        given = self.waiting.pop(basis, [])

        def starts() -> Iterator[np.ndarray]:
            yield from (self._vector(root) for root in self.within(basis))
            yield from (self.host.from_user(basis, vector) for vector in given)
            yield from (make() for make in more)

        return Task(basis, starts, count, len(self.roots), partial(self.save, basis))

    def converge(self, task: Task, known: int = 0) -> list[Root]:
        """`Iterations.converge`. If memory is short, a single root waits in a scratch file."""
        host, basis = self.host, task.basis
        project = task.project or bool(self.iterations.constraints(basis))
        if (
            len(self.roots) != 1
            or host.spare_memory(basis, host.uses_single(basis), project, 1) > 0
        ):
            return self.iterations.converge(task, known)
        root = self.roots[0]
        with tempfile.TemporaryFile(dir=lib.param.TMPDIR) as self._parked:
            self._parked.write(root.vector.data)
            root.vector, task.held = np.zeros(0), 0
            roots = self.iterations.converge(task, known)
            root.vector = self._vector(root)
        self._parked = None
        return roots

    def _vector(self, root: Root) -> np.ndarray:
        if self._parked is None:
            return root.vector
        self._parked.seek(0)
        return np.fromfile(self._parked)

    def save(
        self, basis: Basis | None, energies: Sequence[float], vectors: Sequence[np.ndarray]
    ) -> None:
        """A checkpoint of the roots in other bases, and of an iteration's present ones."""
        host, others = self.host, [root for root in self.roots if root.basis is not basis]
        waiting = [(where, vector) for where, some in self.waiting.items() for vector in some]
        count = min(len(energies), max(0, host.problem.nroots - len(others) - len(waiting)))

        def unpacked() -> Iterator[np.ndarray]:
            yield from (root.basis.unpack(self._vector(root)) for root in others)
            yield from (basis.unpack(vectors[k]) for k in range(count) if basis)
            yield from (where.unpack(host.from_user(where, vector)) for where, vector in waiting)

        known = [*(root.energy for root in others), *energies[:count], *[np.nan] * len(waiting)]
        host.save(np.array(known), unpacked())
        host.saved = time.perf_counter()


@dataclass
class _Sector:
    """What is known of one basis.

    Attributes:
        tried: the states of the block that an iteration has started from, or has ended in.
        floor: under this energy, those hold no state but the roots.
        project: whether unwanted states have got in the way.
    """

    block: Block
    tried: np.ndarray
    floor: float = np.inf
    project: bool = False


class Search:
    """Completes the roots that are found, if any, to the lowest in some bases."""

    def __init__(self, found: Found, model: GuessSpace, bases: list[Basis]) -> None:
        self.found, self.model, self.host = found, model, found.host
        self.nroots = found.host.problem.nroots
        lowest = np.sort(np.concatenate([model.parts(b.sign)["wanted"].energies for b in bases]))
        pulls = model.pulls(lowest[: self.nroots][-1] if lowest.size else model.bottom)
        blocks = [Block(model, basis, pulls) for basis in bases]
        self.sectors = [_Sector(block, np.zeros(len(block.energies), bool)) for block in blocks]
        self._largest_pull = pulls.max()
        self._excess = 1.0  # the largest ratio of a root's fall to its estimate
        self._described = True  # whether every root lies mostly in the guess space
        self._random = np.random.default_rng(bases[0].rank)

    def _is_perturbative(self, limit: float) -> bool:
        # The determinants left out lower each other about as far as those inside have done.
        gap = self.model.top - max(limit, self.model.bottom) if limit < np.inf else -1.0
        weak = self.model.bottom - limit < gap
        return self._described and weak and self._excess * self._largest_pull < PERTURBATIVE * gap

    def _doubtful(self, sector: _Sector, limit: float, factor: float) -> list[int]:
        """The untried states that could fall under `limit`, the likeliest first."""
        if sector.floor < limit:
            sector.tried[:], sector.floor = False, np.inf
            self._learn(sector, self.found.within(sector.block.basis))
        block = sector.block
        lowest = block.energies - factor * self._excess * block.falls
        doubtful = np.flatnonzero((lowest < limit - self.host.options.tol) & ~sector.tried)
        return doubtful[np.argsort(lowest[doubtful], kind="stable")].tolist()

    def _guards(self, sector: _Sector, limit: float) -> list[int] | None:
        """The states to try so that a sector is cleared; None if that takes a random vector."""
        doubtful = self._doubtful(sector, limit, SAFETY)
        if self.model.top == np.inf:
            return doubtful[: self.nroots]
        return doubtful if len(doubtful) <= GUARDS and self._is_perturbative(limit) else None

    def _learn(self, sector: _Sector, roots: list[Root]) -> None:
        """Compare roots with the states that they have come from."""
        block, total = sector.block, np.zeros(sector.tried.size)
        for root in roots:
            weights = block.weights(root.vector)
            total += weights
            self._described &= weights.sum() > LEAST_WEIGHT
            if self._described and root.converged and self.model.top < np.inf:
                fall = weights @ block.energies / weights.sum() - root.energy - 1e-8
                self._excess = max(self._excess, fall / (weights @ block.falls + 1e-300))
        sector.tried |= total > 0.5

    def _run(
        self,
        sector: _Sector,
        more: Sequence[Callable[[], np.ndarray]],
        wanted: int,
        others: Sequence[float],
        odds: float = 0.0,
        hasty: bool = False,
    ) -> list[Root]:
        """Iterate the roots of a sector with `more`, and return those that stay.

        The first `wanted` do. Another is dropped once it lies clearly above the lowest roots among
        these and `others`: `odds` times its residual, less what a lower state would have gained.
        With `hasty` it is dropped once it seems unlikely to fall so far, which proves nothing.
        """
        found, block, options = self.found, sector.block, self.host.options
        known = [root.energy for root in found.within(block.basis)]
        bounds: dict[int, float] = {}

        def judge(k: int, values: np.ndarray, residual: float) -> bool | None:
            bounds.pop(k, None)
            if k < len(known) and abs(values[k] - known[k]) < self._same:
                return residual < options.tol_residual or None
            every = np.sort(np.append(others, values))
            if k < wanted or len(every) <= self.nroots or values[k] <= every[self.nroots - 1]:
                return None
            gap = values[k] - every[self.nroots - 1]
            if hasty:
                bounds[k] = -np.inf
                return (
                    False if gap * HASTY_GAP * (self.model.top - every[0]) > residual**2 else None
                )
            # The other Ritz values are the zeros of the polynomial that has acted on the start.
            gain = np.log1p(gap / np.maximum(values[k + 1 :] - values[k], gap / 3)).sum()
            if gap < residual * max(GUARD_MARGIN, odds * np.exp(-gain)):
                return None
            bounds[k] = values[k] - GUARD_MARGIN * residual
            return False

        count = len(known) + len(found.waiting.get(block.basis, ())) + len(more)
        task = found.task(block.basis, more, count)
        task.judge, task.block, task.ceiling = judge, block, found.limit
        task.patience = PROBE_PATIENCE if odds else 1
        highest = min(found.limit, block.energies[:count].max(initial=-np.inf))
        task.project = sector.project or block.has_rival(highest + self._largest_pull)
        roots = found.converge(task, len(known))
        sector.project = task.project
        if not odds:
            unsure = [root.energy - GUARD_MARGIN * root.residual for root in roots[wanted:]]
            unsure = [
                e for e, root in zip(unsure, roots[wanted:], strict=True) if not root.converged
            ]
            sector.floor = min([sector.floor, *bounds.values(), *unsure])
        return roots

    @property
    def _same(self) -> float:
        """Energies that differ by less are one."""
        basis = self.sectors[0].block.basis
        return 10 * self.host.options.tol + self.host.noise() * self.host.uses_single(basis)

    def _keep(self, sector: _Sector, roots: list[Root]) -> bool:
        """Take the roots of an iteration if they improve on those found. True if they do."""
        found, basis = self.found, sector.block.basis
        self._learn(sector, roots)
        old = [root.energy for root in found.within(basis)] + [found.limit] * len(roots)
        same = all(root.energy > e - self._same for root, e in zip(roots, old, strict=False))
        if same and all(root.converged for root in found.within(basis)):
            return False
        found.replace(basis, roots)
        return True

    def _others(self, sector: _Sector) -> list[float]:
        return [root.energy for root in self.found.roots if root.basis is not sector.block.basis]

    def _ranked(self) -> list[tuple[float, int, int]]:
        """(estimate, sector, state) of the states that second order puts lowest."""
        return sorted(
            (estimate, place, k)
            for place, sector in enumerate(self.sectors)
            for k, estimate in enumerate(sector.block.energies - sector.block.falls)
        )[: self.nroots]

    def foresees_probes(self) -> bool:
        """Whether random vectors will be needed, as far as can be told before any product."""
        limit = min(self.found.limit, self._ranked()[-1][0] if self._ranked() else np.inf)
        doubtful = sum(len(self._doubtful(sector, limit, SAFETY)) for sector in self.sectors)
        return doubtful > self.nroots + GUARDS or not self._is_perturbative(limit)

    def start(self) -> None:
        """The first roots, from the states that second order puts lowest."""
        ranked = self._ranked()
        limit, fall = np.inf, 0.0
        if ranked:
            limit, place, k = ranked[-1]
            fall = self.sectors[place].block.falls[k]
        given = [i for i, s in enumerate(self.sectors) if s.block.basis in self.found.waiting]
        order = list(dict.fromkeys([place for _, place, _ in ranked] + given))
        for turn, place in enumerate(order):
            sector, wanted = self.sectors[place], [k for _, at, k in ranked if at == place]
            sector.tried[wanted] = True
            guards = self._guards(sector, limit + fall / 4)
            hasty = guards is None
            if guards is None:  # a few cheap tries, so as not to converge a wrong state first
                guards = self._doubtful(sector, limit + fall / 2, 1)[:GUARDS]
            sector.tried[guards] = True
            later = [estimate for estimate, at, _ in ranked if at in order[turn + 1 :]]
            more = [partial(sector.block.guess, k) for k in wanted + guards]
            others = self._others(sector) + later
            self._keep(sector, self._run(sector, more, len(wanted), others, hasty=hasty))

    def try_doubtful(self) -> None:
        """Iterate the states that could pass the last root, where they are few."""
        for sector in self.sectors:
            self._learn(sector, self.found.within(sector.block.basis))
        for sector in self.sectors:
            if self.found.converged and (guards := self._guards(sector, self.found.limit)):
                sector.tried[guards] = True
                more = [partial(sector.block.guess, k) for k in guards]
                self._keep(sector, self._run(sector, more, 0, self._others(sector)))

    def open_sectors(self) -> list[_Sector]:
        """Those that could still hold a lower root."""
        limit = self.found.limit
        if self.model.top == np.inf:
            return []
        trusted = self._is_perturbative(limit) and self.found.converged
        return [s for s in self.sectors if not trusted or self._doubtful(s, limit, SAFETY)]

    def _noise(self, basis: Basis) -> np.ndarray:
        """A random vector, even over the determinants that low states are made of."""
        x, diagonal, model = self._random.standard_normal(basis.size), basis.diagonal, self.model
        width = max(model.top, self.found.roots[-1].energy if self.found.roots else model.top)
        width += 2 * self._largest_pull - model.bottom
        for first in range(0, basis.size if width > 0 else 0, RUN):
            height = np.maximum(diagonal[first : first + RUN] - model.bottom, 0) / width
            x[first : first + RUN] /= 1 + np.square(np.square(height))
        return x

    def probe(self, sector: _Sector) -> bool:
        """Iterate random vectors until one finds no lower root. False if that was not reached."""
        found, basis = self.found, sector.block.basis
        odds = SMALL_PROBE_ODDS if self.host.space.size < SMALL_SIZE else PROBE_ODDS
        while len(found.within(basis)) < self.host.problem.states_in(basis.sign):
            found.iterations.progress.say("Full CI looks for lower roots from a random vector.")
            roots = self._run(sector, [partial(self._noise, basis)], 0, self._others(sector), odds)
            if not self._keep(sector, roots):
                return all(root.converged for root in roots)
            if not all(root.converged for root in found.within(basis)):
                return False
        return True
