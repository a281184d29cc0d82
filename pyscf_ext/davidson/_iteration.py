"""The block Davidson iteration: E. R. Davidson, J. Comput. Phys. 17, 87 (1975)."""

import math
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
from pyscf.lib import logger

from pyscf_ext.davidson._bounds import Budget, EnergyBound
from pyscf_ext.davidson._codec import Accuracy, total
from pyscf_ext.davidson._problem import Problem, vector
from pyscf_ext.davidson._store import Ledger
from pyscf_ext.davidson._subspace import Lazy, Space, Subspace

# So many residual norms above the last wanted root, a guard has under a fifth of its weight below.
_GUARD_MARGIN = 2.0
_PATIENCE = 8  # cycles without a smaller residual, before trial vectors are stored more finely
_SPARE_VECTORS = 3  # Ritz vectors above the roots that a thick restart of packed vectors keeps
_SMALL_SPACE = 1 << 15
_ROUNDING = 8 * np.finfo(float).eps


class Options(Protocol):
    """What the iteration reads of a `Davidson`, which describes each."""

    compression: str | None
    bound: str
    error_share: float
    tau: float | None
    tol: float
    tol_residual: float | None
    max_cycle: int
    max_space: int
    thick_restart: bool
    lindep: float
    level_shift: float
    max_memory: float
    batch: int | None


@dataclass
class Stats:
    """What the last solve did. Bytes are those of this rank."""

    cycles: int = 0
    products: int = 0
    restarts: int = 0
    tightenings: int = 0  # times that compression stalled convergence and was made finer
    peak_bytes: int = 0  # of the stored trial vectors and products, in memory and on disk
    float64_bytes: int = 0  # the same peak, had they not been packed
    disk_bytes: int = 0  # the peak in scratch files
    operator_seconds: float = 0.0
    energies: list[np.ndarray] = field(default_factory=list)  # for each cycle
    residuals: list[np.ndarray] = field(default_factory=list)  # upper bounds of the true norms
    stored_bytes: list[int] = field(default_factory=list)

    @property
    def compression_ratio(self) -> float:
        """`float64_bytes` over `peak_bytes`."""
        return self.float64_bytes / self.peak_bytes if self.peak_bytes else 1.0


class _Verdict(NamedTuple):
    """What was found of a root that needs no correction."""

    energy: float
    bound: float
    converged: bool
    wanted: bool

    def holds_at(self, energy: float) -> bool:
        return abs(energy - self.energy) < 0.1 * self.bound


def work_bytes(n: int, nroots: int, batch: int = 1) -> int:
    """The float64 vectors alive at once, and a record being packed."""
    return 8 * n * max(2 * batch + 1, nroots)


class Iteration:
    """One solve. Root k has the energy e[k] and the vector V c[k]; guard roots follow `nroots`."""

    def __init__(self, options: Options, problem: Problem, nroots: int) -> None:
        self.options, self.problem, self.nroots = options, problem, nroots
        self.log, self.stats = logger.new_logger(options), Stats()
        self.tolerance = options.tol_residual or options.tol**0.5
        n, hooks = problem.n, problem.hooks
        self.ledger = Ledger(0)
        self._track(nroots)
        compression = options.compression
        # In a small space, rounding errors soon span states that the projector forbids.
        if hooks.fill_heff or (hooks.project and total(n, hooks.reduce) < _SMALL_SPACE):
            compression = None
        self.space = Space(n, compression, self.ledger, problem.diagonal, hooks.dot, hooks.reduce)
        self.subspace = self._previous = Subspace(self.space)
        self.e, self.c = np.zeros(0), np.zeros((0, 0))
        self._values = self.e  # all the Ritz values
        self._last_c = self.c  # of the cycle before, in the present basis
        self._spare_c = self.c  # of the Ritz vectors that are not followed
        self._wanted = np.arange(0)  # the roots of the result
        self._resting: dict[int, _Verdict] = {}  # of the roots that needed no correction
        self._least_weights: list[float] = []  # of the trial vectors that lack a product
        self._best = (np.inf, 0)  # the smallest residual so far, and its cycle
        slots = min(options.max_space, options.max_cycle)
        self.rule = Budget(self.space, self.tolerance, slots, options.error_share)
        if options.bound != "budget" and compression is not None:
            tau = options.tau or options.tol
            self.rule = EnergyBound(
                self.space, self.tolerance, slots, options.bound, tau, self._multiply
            )

    def run(self) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Iterate, and return (converged, energies, vectors)."""
        try:
            self._start()
            converged = self._iterate()
            self._previous.products.close()
            vectors = [self._previous.vector(c) for c in self.c[self._wanted]]
        finally:
            self._previous.close()
            self.subspace.close()
        if self.problem.hooks.project is not None:
            for k, x in enumerate(vectors):  # the residual of P x is P r, which is no larger
                norm = self.space.norm(self.problem.project(x))
                x /= norm or 1.0
                converged[k] &= norm > 0.999
        if len(self.e) < self.nroots:
            self.log.warn("Davidson found only %d of %d roots.", len(vectors), self.nroots)
        if not converged.all():
            self.log.warn(
                "Davidson did not converge in %d cycles: the largest residual is %.3g"
                " (tolerance %.3g).",
                self.stats.cycles, self.stats.residuals[-1].max(), self.tolerance,
            )  # fmt: skip
        return converged, self.e[self._wanted], vectors

    def _track(self, roots: int) -> None:
        """Set the number of roots that are followed, and divide the memory."""
        n, allowed = self.problem.n, self.options.max_memory * 1e6
        self.tracked, self.batch = roots, min(self.options.batch or roots, roots)
        if self.options.batch is None and self.problem.hooks.reduce is None:  # ranks must agree
            self.batch = int(max(1, min(allowed / (32 * n + 1), roots)))
        self.ledger.allowed = allowed - work_bytes(n, self.nroots, self.batch)

    def _batches(self, start: int, stop: int) -> Iterator[slice]:
        return (slice(i, min(i + self.batch, stop)) for i in range(start, stop, self.batch))

    def _add_whole(self, x: np.ndarray, accuracy: Accuracy) -> bool:
        """Add a guess or a Ritz vector, unless the basis holds it."""
        lindep = self.options.lindep
        if not self.subspace.orthonormalise(x, lindep):
            return False
        if self.problem.hooks.project is not None:
            left = self.subspace.orthonormalise(self.problem.project(x), lindep)
            if left < 1e-6:  # no more than rounding error
                return False
        self.subspace.add_trial(x, accuracy)
        self._least_weights.append(1.0)
        return True

    def _invent(self, count: int) -> None:
        guesses = self.problem.invented_guesses()
        for _ in range(count):
            if not self._add_whole(next(guesses), self.rule.guess()):
                return

    def _start(self) -> None:
        given, trials = 0, self.subspace.trials
        while (x := self.problem.next_guess()) is not None:
            self._add_whole(x, self.rule.guess())
            given += 1
            del x
        if given and not trials and self.problem.hooks.project is None:
            raise ValueError("Every guess in x0 is zero.")
        self._invent(self.nroots - len(trials))
        if not trials:
            raise ValueError("The space is empty, or the projector leaves nothing of it.")
        self._track(max(self.nroots, min(len(trials), 2 * self.nroots + 4)))
        self._ceilings = np.full(self.tracked, np.inf)
        if self.problem.hooks.pick is None:
            self._ceilings = self.problem.lowest_diagonal(self.tracked)

    def _multiply(self, xs: list[np.ndarray]) -> list[np.ndarray]:
        start = time.perf_counter()
        products = self.problem.multiply(xs)
        self.stats.operator_seconds += time.perf_counter() - start
        self.stats.products += len(xs)
        return products

    def _solve(self, m: int) -> None:
        """Set e and c from the first m vectors."""
        subspace, pick = self.subspace, self.problem.hooks.pick
        e, c = values, coefs = subspace.solve(m)
        self.rule.observe(values, lambda: subspace.vector(coefs[0]))
        if pick is not None:
            envs = {"xs": Lazy(m, subspace.trials.unpack), "space": m, "dtype": np.dtype(float)}
            picked, columns, _ = pick(values, coefs.T, self.nroots, envs)
            e, c = np.array(picked, dtype=float), np.array(columns.T, dtype=float, order="C")
        self._values, self._spare_c = values, c[self.tracked :]
        self.e, self.c = e[: self.tracked], c[: self.tracked]

    def _add_products(self, batch: slice) -> None:
        subspace, hooks = self.subspace, self.problem.hooks
        trials = [subspace.trials.unpack(j) for j in range(batch.start, batch.stop)]
        products = self._multiply(trials)
        subspace.add_rows(trials, products)
        if hooks.fill_heff is not None:
            xs = Lazy(batch.stop, subspace.trials.unpack)
            ax = [*Lazy(batch.start, subspace.product), *products]
            hooks.fill_heff(subspace.h, xs, ax, trials, products, hooks.dot or np.dot)
        columns: list[list[float]] = [[]] * len(trials)
        if subspace.trials.packed or batch.stop == len(subspace.trials):
            self._solve(batch.stop)
            columns = self.c.T[batch].tolist()
        for trial, column in zip(trials, columns, strict=True):
            subspace.subtract_diagonal(trial, products.pop(0))  # which makes room for packing
            weight = max(self._least_weights.pop(0), math.hypot(*column))
            subspace.add_product(trial, self.rule.product(weight))

    def _iterate(self) -> np.ndarray:
        options, callback = self.options, self.problem.hooks.callback
        for cycle in range(options.max_cycle):
            start, last = time.perf_counter(), self.e
            if self._previous is not self.subspace:
                self._previous.close()
                self._previous = self.subspace
            old = self.subspace
            for batch in self._batches(len(old.products), len(old.trials)):
                self._add_products(batch)
            if not len(self.e):
                raise RuntimeError("`pick` left no eigenvalue to follow.")
            change = self.e - last if len(last) == len(self.e) else np.full(len(self.e), np.inf)
            self._count_bytes()
            residuals, converged = self._expand(change, cycle + 1 < options.max_cycle)
            self._count_bytes()

            stats = self.stats
            wanted = self._wanted if self._wanted.size else np.arange(1)
            stats.cycles += 1
            stats.energies.append(self.e[wanted])
            stats.residuals.append(residuals[wanted])
            stats.stored_bytes.append(self.ledger.memory + self.ledger.disk)
            if self.log.verbose >= logger.INFO:
                self.log.info(
                    "davidson %d  space %d  |r|= %.3g  max|de|= %.3g  e= %s  %.1f MB  %.2f s",
                    cycle, len(old.products), max(residuals[wanted]), max(abs(change[wanted])),
                    self.e[wanted], stats.stored_bytes[-1] / 1e6, time.perf_counter() - start,
                )  # fmt: skip
            if callback is not None and callback(self._state(change, residuals, converged)) is True:
                break
            if not self._least_weights:
                break
        return converged[self._wanted]

    def _state(self, change: np.ndarray, norms: np.ndarray, done: np.ndarray) -> dict[str, Any]:
        """What a callback gets, under the names of the variables of `pyscf.lib.davidson1`."""
        basis, c = self._previous, self.c[: self.nroots]
        per_root = {"e": self.e, "de": change, "dx_norm": norms, "conv": done}
        return {name: value[: len(c)].copy() for name, value in per_root.items()} | {
            "icyc": self.stats.cycles - 1,
            "space": c.shape[1],
            "max_dx_norm": norms[: len(c)].max(),
            "v": c.T.copy(),
            "xs": Lazy(c.shape[1], basis.trials.unpack),
            "x0": Lazy(len(c), lambda k: basis.vector(c[k])),
        }

    def _count_bytes(self) -> None:
        ledger, stats = self.ledger, self.stats
        stats.peak_bytes = max(stats.peak_bytes, ledger.memory + ledger.disk)
        stats.disk_bytes = max(stats.disk_bytes, ledger.disk)
        stats.float64_bytes = max(stats.float64_bytes, 8 * self.space.n * ledger.vectors)

    def _turns(self) -> list[tuple[list[int], bool]]:
        """Batches of roots, and whether they rest. Those wait until no other needs a correction."""
        turns = []
        for resting in (False, True):
            roots = [k for k in range(len(self.e)) if (k in self._resting) == resting]
            turns += [(roots[batch], resting) for batch in self._batches(0, len(roots))]
        return turns

    def _expand(self, change: np.ndarray, may_grow: bool) -> tuple[np.ndarray, np.ndarray]:
        """Add a trial vector for each unfinished root. Returns residual bounds, and convergence."""
        options, old, e, c = self.options, self.subspace, self.e, self.c
        terms = abs(c) * old.errors
        bounds, noise = terms.sum(axis=1), np.sqrt((terms**2).sum(axis=1))
        converged = np.zeros(len(e), bool)
        capacity = max(options.max_space + 4 * (self.tracked - 1), 3 * self.tracked)
        full = len(old.trials) + len(e) > capacity
        fused = self.problem.precond is None and self.space.dot is None
        poles = self._poles(change)
        stalled = unfinished = False
        judge, wanted = self.problem.hooks.judge, np.arange(len(e)) < self.nroots
        last = self._resting
        self._resting = {k: v for k, v in last.items() if k < len(e) and v.holds_at(e[k])}
        for batch, resting in self._turns():
            if resting and unfinished and not stalled and self._least_weights:
                for k in batch:
                    _, bounds[k], converged[k], wanted[k] = last[k]
                continue
            vectors, norms = old.residuals(c[batch], e[batch], poles[batch] if fused else None)
            for place, (k, norm) in enumerate(zip(batch, norms, strict=True)):
                self._resting.pop(k, None)
                error, bounds[k] = bounds[k], bounds[k] + norm
                # norm^2 estimates the energy's error, where no change has been seen yet.
                steady = abs(change[k]) < max(options.tol, _ROUNDING * abs(e[k]))
                steady |= bounds[k] ** 2 < max(options.lindep, 0.1 * options.tol)
                converged[k] = steady and bounds[k] < self.tolerance
                above = k >= self.nroots and e[k] - _GUARD_MARGIN * norm > e[self.nroots - 1]
                if judge is not None and (verdict := judge(k, self._values, bounds[k])) is not None:
                    converged[k], above = verdict, not verdict
                    wanted[k] &= verdict
                if judge is not None and (converged[k] or above):
                    self._resting[k] = _Verdict(e[k], bounds[k], converged[k], wanted[k])
                if converged[k] or above or not may_grow:
                    continue
                unfinished = True
                floor = max(2 * noise[k], error if error > 0.9 * self.tolerance else 0.0)
                if bounds[k] >= self.tolerance and norm < floor:
                    stalled = True
                    continue
                if full and self.subspace is old:
                    vectors.clear()  # the restart needs their room
                    self._restart(options.thick_restart, norm)
                    vectors = old.residuals(c[batch], e[batch], poles[batch] if fused else None)[0]
                self._add_correction(k, vectors[place], norm, poles[k], fused)
            del vectors

        if stalled:
            self.rule.product_factor /= 4
            self.stats.tightenings += 1
            if self.subspace is old:
                self._restart()
        elif may_grow and not self._least_weights and len(e) < self.nroots:
            self._invent(self.nroots - len(e))
        if unfinished and not self._least_weights:  # the basis is complete: nothing can change
            converged |= bounds < self.tolerance
        self._wanted = np.flatnonzero(wanted)
        if self.subspace is old:
            self._last_c = c
        self._watch_progress(max(bounds[: self.nroots]))
        return bounds, converged

    def _poles(self, change: np.ndarray) -> np.ndarray:
        """The energies at which the preconditioner is taken.

        One at a Ritz value draws the root to the nearest eigenvalue, however high. While root k
        still moves above the k-th diagonal element, that element takes its place.
        """
        ceiling = self._ceilings[: len(self.e)]
        moving = abs(change) > 1e-3 * (self.e - ceiling)
        return np.where(moving, np.minimum(self.e, ceiling), self.e) - self.options.level_shift

    def _add_correction(self, k: int, t: np.ndarray, norm: float, pole: float, done: bool) -> None:
        """`t` is the residual of root k, or if `done` its preconditioned form."""
        old, problem, lindep = self._previous, self.problem, self.options.lindep
        if problem.precond is not None:
            shift = pole + self.options.level_shift
            t[:] = vector(problem.precond(t, shift, old.vector(self.c[k])), "A correction", t.size)
        elif problem.diagonal is not None and not done:
            gaps = np.subtract(problem.diagonal, pole, dtype=float)
            t /= np.where(abs(gaps) > 1e-8, gaps, 1e-8)
        if problem.hooks.refine is not None:
            problem.hooks.refine(t, pole)
        size = self.subspace.orthonormalise(t, lindep)
        if not size:  # the residual itself is always orthogonal to the old basis
            t = old.residuals(self.c[k : k + 1], self.e[k : k + 1])[0][0]
            size = self.subspace.orthonormalise(t, lindep)
        if size and problem.hooks.project is not None:
            # The step from x to P (x - t) also takes out the impurity that rounding put into x.
            old.trials.combine(-self.c[k : k + 1], [t], keep=size)
            old.trials.combine(self.c[k : k + 1], [problem.project(t)], keep=1.0)
            left = self.subspace.orthonormalise(t, lindep)
            size = left if left > max(1e-6 * size, 1e-14) else 0.0
        if size:
            self.subspace.add_trial(t, self.rule.trial(size, norm))
            self._least_weights.append(max(norm, self.tolerance) / self.rule.spread)

    def _restart(self, thick: bool = False, residual: float = 1.0) -> None:
        """Begin a new basis from the Ritz vectors. Their fresh products carry no old errors.

        With `thick` they keep their products, errors and all, and with them the last cycle's Ritz
        vectors and the next higher ones, which hold most of what has been learnt. `residual` is
        that of an unfinished root.
        """
        old, space, m = self.subspace, self.space, self.c.shape[1]
        self.stats.restarts += 1
        self._least_weights = []
        if thick and space.diagonal is not None and self.problem.hooks.fill_heff is None:
            last = np.pad(self._last_c, ((0, 0), (0, m - self._last_c.shape[1])))
            rows = np.vstack([self.c, last, self._spare_c])[: (m + len(self.c)) // 2]
            count = len(self.c)
            if space.compression is not None:
                rows = rows[: 2 * count + _SPARE_VECTORS]
            # The others come in with about the residual over a gap, which may be small.
            weights = [1.0] * count + [min(1.0, 100 * residual)] * (len(rows) - count)
            errors = [self.rule.kept(weight) for weight in weights]
            self.subspace, rows = old.contracted(rows, errors, self.rule.spread, self.batch)
            self._last_c = rows[: len(self.c)]
            return
        self.subspace, self._last_c = Subspace(space), np.zeros((0, 0))
        for k, c in enumerate(self.c):
            norm = 0.0
            if old.trials.packed:
                norm = old.residuals(c[None], self.e[k : k + 1])[1][0]
            self._add_whole(old.vector(c), self.rule.ritz_vector(norm))

    def _watch_progress(self, residual: float) -> None:
        cycle = self.stats.cycles
        if residual < 0.9 * self._best[0]:
            self._best = (residual, cycle)
        elif cycle - self._best[1] >= _PATIENCE and self.space.compression is not None:
            self._best = (residual, cycle)
            self.rule.trial_factor /= 4
            self.stats.tightenings += 1
