"""One solve, from the guesses to roots that have been checked in double precision."""

import math
import os
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from pyscf.lib import logger
from pyscf.lib.exceptions import WfnSymmetryError

from pyscf_ext._files import PathLike
from pyscf_ext.davidson import Davidson, Stats
from pyscf_ext.fci.sigma import _sigma, _spin
from pyscf_ext.fci.solve import _checkpoint, _guess, _problem
from pyscf_ext.fci.solve._basis import Basis, CustomBasis, Map, ParityBasis
from pyscf_ext.fci.solve._guess import Determinants
from pyscf_ext.fci.solve._search import GuessSpace, Start
from pyscf_ext.fci.space._parity import WORTHWHILE_SIZE
from pyscf_ext.fci.space._space import BlockedVector

SINGLE_PRECISION_SIZE = 50_000  # smaller spaces gain less than the final check costs
SINGLE_PRECISION_NOISE = 1e-6  # bounds the error of a product, relative to the largest integral
COMPRESSION_SIZE = 20_000


@dataclass
class Options:
    """The solver's attributes of the same names; `max_memory` is what is left, in MB."""

    tol: float
    tol_residual: float
    lindep: float
    level_shift: float
    max_cycle: int
    max_space: int
    max_memory: float
    pspace_size: int
    davidson_only: bool
    compression: str | None
    mixed_precision: bool
    blocked: bool | None
    chkfile: PathLike | None
    chk_interval: float


class Roots(NamedTuple):
    converged: np.ndarray
    energies: np.ndarray
    vectors: list[Any]


class _Constraint(NamedTuple):
    """An operator that commutes with H, its wanted eigenvalue and the others that can occur."""

    product: Map
    target: float
    others: list[float]

    def impurity(self, basis: Basis, x: np.ndarray) -> float:
        excess = self.product(x)
        excess -= self.target * x
        return basis.dot(excess, excess)

    def project(self, x: np.ndarray) -> None:
        """Löwdin's projector, in place. Far eigenvalues go first, to keep rounding small."""
        for other in sorted(self.others, key=lambda value: -abs(value - self.target)):
            product = self.product(x)
            x *= -other
            x += product
            x /= self.target - other


class Solve:
    """A distributed solver overrides the methods that see whole vectors; they come first."""

    def __init__(self, problem: _problem.Problem, options: Options, log: logger.Logger) -> None:
        self.problem, self.options, self.log = problem, options, log
        self.space, self.nroots = problem.space, problem.nroots
        self.operator = _sigma.Operator(problem.integrals, problem.space)
        self.stats, self._log = Stats(), log.debug
        self._saved = self._logged = time.perf_counter()

    def make_basis(self, parities: Sequence[int]) -> Basis:
        """`parities` is (0,), for no use of transposition symmetry, or some of (1, -1)."""
        if self.problem.contract is not None:
            return CustomBasis(self.operator, self.problem.contract)
        if 0 in parities or self.space.size < WORTHWHILE_SIZE:
            return Basis(self.operator)
        return ParityBasis(self.operator, parities, 1e-3 * self.options.tol_residual)

    def lowest_determinants(self, count: int) -> Determinants:
        return _guess.lowest_determinants(self.operator, count)[1:]

    def from_user(self, basis: Basis, vector: Any) -> np.ndarray:
        """A new vector of the basis from one of `ci0`, or from a checkpoint's dataset."""
        if _checkpoint.is_dataset(vector):
            vector = BlockedVector(self.space, vector[:])
        return basis.pack(_problem.restricted_to(self.space, vector, "ci0"))

    def to_user(self, basis: Basis, x: np.ndarray) -> Any:
        c = basis.unpack(x)
        return BlockedVector(self.space, c) if self._returns_blocks() else self.space.to_dense(c)

    def save(self, basis: Basis, energies: np.ndarray, vectors: Iterable[np.ndarray]) -> None:
        assert self.options.chkfile is not None
        _checkpoint.write(self.options.chkfile, self.space, energies, map(basis.unpack, vectors))

    def is_time_to_save(self) -> bool:
        return time.perf_counter() - self._saved >= self.options.chk_interval

    def result_bytes(self) -> int:
        """The vectors that `to_user` returns, and its temporaries."""
        size = self.space.size
        if self.space.is_dense or self._returns_blocks():
            return 8 * size * (self.nroots + 1)
        return 8 * (self.nroots * math.prod(self.space.dense_shape) + 2 * size)

    def _returns_blocks(self) -> bool:
        if self.options.blocked is not None or self.space.is_dense:
            return bool(self.options.blocked)
        dense = 8e-6 * math.prod(self.space.dense_shape)
        allowed = 0.5 if dense > 1000 else 0.75
        return self.nroots * dense > allowed * self.options.max_memory

    def _spare_memory(self, basis: Basis) -> float:
        """The MB left for the Davidson iteration. Raises MemoryError if they are too few."""
        vector, problem = 8e-6 * basis.size, self.problem
        tables = _sigma.work_bytes(self.space) / 1e6
        held = tables + 8e-6 * basis.work_length()
        if problem.multiplicity or problem.momentum or self.options.chkfile:
            held += 2 * vector + (32e-6 if problem.momentum else 8e-6) * basis.space.size
        iterating = max(Davidson.memory_needed(basis.size, self.nroots), (self.nroots + 2) * vector)
        needed = max(held + iterating, tables + self.nroots * vector + self.result_bytes() / 1e6)
        if needed > self.options.max_memory:
            raise MemoryError(
                f"Full CI with {self.space.size:,} determinants needs {needed:,.0f} MB, and"
                f" max_memory leaves {max(0, self.options.max_memory):,.0f} MB. Raise max_memory by"
                f" {math.ceil(needed - self.options.max_memory):,}, or use a smaller space."
            )
        return self.options.max_memory - held

    def check_memory(self) -> None:
        """Refuse a space that is too large, before any table of it is built."""
        parities = self.problem.parities()
        with suppress(MemoryError):
            self._spare_memory(self.make_basis(parities[:1]))
            return
        self._spare_memory(self.make_basis(parities))  # names an amount that is sure to do

    def _constraints(self, basis: Basis) -> list[_Constraint]:
        result, problem = [], self.problem
        if problem.multiplicity and (others := problem.other_spins(0 not in basis.signs)):
            result.append(
                _Constraint(basis.spin_product, _spin.eigenvalue(problem.multiplicity), others)
            )
        if problem.momentum and (others := problem.other_momenta()):
            operator, wanted = problem.momentum
            result.append(_Constraint(partial(basis.apply, operator.product), wanted**2, others))
        return result

    def _diagonalise(self, basis: Basis, given: list[Any]) -> Roots | None:
        """The roots of a space small enough for its matrix; None if it must be iterated."""
        size, options = self.space.size, self.options
        if size > options.pspace_size or self.problem.contract:
            return None
        parities = self.problem.parities()
        if not given and not options.davidson_only:
            model = GuessSpace(self.problem, self.lowest_determinants, size, self.nroots, parities)
            if not (states := model.states):
                raise WfnSymmetryError("These orbitals hold no state of the requested symmetry.")
        elif given and size <= _guess.TINY_SIZE and basis.reduce is None:
            parities = parities if len(parities) == 1 else (0,)  # the guess sorts out degeneracy
            model = GuessSpace(self.problem, self.lowest_determinants, size, size, parities)
            starts = np.array([basis.unpack(self.from_user(basis, vector)) for vector in given])
            states = model.states and _guess.reachable(model.states, starts, self.nroots)
            if min(len(given), len(states)) < self.nroots:
                return None
        else:
            return None
        vectors = [basis.from_determinants(model.determinants, s.coefficients) for s in states]
        return Roots(np.ones(len(states), bool), np.array([s.energy for s in states]), vectors)

    def run(self, ci0: list[Any]) -> Roots:
        """The roots, with vectors as the user gets them."""
        options = self.options
        if options.chkfile and os.path.exists(options.chkfile):
            with _checkpoint.datasets(options.chkfile, self.space) as stored:
                if not ci0:
                    self.log.info("Full CI resumes from %s", options.chkfile)
                basis, roots = self._find(ci0 or stored, search=len(ci0) < self.nroots)
        else:
            basis, roots = self._find(ci0, search=len(ci0) < self.nroots)
        basis.release()
        if options.chkfile:
            self.save(basis, roots.energies, roots.vectors)
        return roots._replace(vectors=[self.to_user(basis, x) for x in _drain(roots.vectors)])

    def _find(self, given: list[Any], search: bool) -> tuple[Basis, Roots]:
        """Follow the given vectors or, with `search`, look for the lowest roots."""
        basis = self.make_basis(self.problem.parities())
        if (roots := self._diagonalise(basis, given)) is not None:
            return basis, roots
        parities: set[int] = set()
        for vector in given:
            parities |= basis.parities_in(self.from_user(basis, vector))
        if search or not parities:
            return self._search(given, parities)
        self._log = self.log.info if self.space.size > 1e6 else self.log.debug
        basis = self._basis_for(parities)
        # Without the model, the only sign of lower unwanted states is a lower spin or momentum.
        project = any(min(c.others) < c.target for c in self._constraints(basis))
        roots = self._converge(basis, lambda: map(partial(self.from_user, basis), given), project)
        if not roots.converged.all() or self._resembles(basis, roots.vectors, given):
            return basis, roots
        self._log("The roots do not resemble ci0: searching for lower ones.")
        del roots
        basis.release()
        return self._search(given, parities)

    def _basis_for(self, parities: set[int]) -> Basis:
        known = parities and 0 not in parities
        return self.make_basis(sorted(parities, reverse=True) if known else self.problem.parities())

    def _search(self, given: list[Any], parities: set[int]) -> tuple[Basis, Roots]:
        self._log, problem = self.log.info, self.problem
        size = max(self.options.pspace_size, 8 * self.nroots, 40)
        model = GuessSpace(problem, self.lowest_determinants, size, size, problem.parities())
        guesses = model.first_guesses()
        parities = parities | {guess.parity for guess in guesses}
        basis = self._basis_for(parities if len(guesses) >= self.nroots else set())

        def starts(vectors: Iterable[np.ndarray], more: list[Start]) -> Iterator[np.ndarray]:
            yield from vectors
            for determinants, values in more:
                yield basis.from_determinants(determinants, values)

        def first_starts() -> Iterator[np.ndarray]:
            return starts((self.from_user(basis, x) for x in given), model.starts(guesses))

        roots = self._converge(basis, first_starts, model.rival <= model.limit)
        while roots.converged.all() and (guards := model.more_guards(roots.energies)):
            self._log("The guesses were poor: trying %d more.", len(guards))
            basis.release()
            old, basis, before = basis, self.make_basis(problem.parities()), roots.energies
            found = map(basis.pack, map(old.unpack, _drain(roots.vectors)))
            roots = self._converge(basis, partial(starts, found, guards), True)
            if (before - roots.energies[: len(before)]).max() < 100 * self.options.tol:
                break
        return basis, roots

    def _resembles(self, basis: Basis, vectors: list[np.ndarray], given: list[Any]) -> bool:
        weights = np.zeros(len(vectors))
        for vector in given:
            y = self.from_user(basis, vector)
            weights += np.square([basis.dot(x, y) for x in vectors]) / (basis.dot(y, y) or 1)
        return bool((weights > 0.1).all())

    def _converge(self, basis: Basis, starts: Callable[[], Iterable], project: bool) -> Roots:
        """Iterate as cheaply as may work, check the result strictly, and go on if it fails."""
        options, constraints = self.options, self._constraints(basis)
        single = options.mixed_precision and basis.single_precision
        single &= self.space.size >= SINGLE_PRECISION_SIZE
        limit = self.stats.cycles + options.max_cycle
        roots = self._davidson(basis, starts(), constraints if project else [], single, limit)
        changed = False
        for constraint in [] if project else constraints:
            for x in roots.vectors:
                if constraint.impurity(basis, x) < 1e-8:
                    continue
                constraint.project(x)
                norm, changed = basis.dot(x, x) ** 0.5, True
                if norm < 0.999:
                    self._log("A root has the wrong spin or symmetry: projecting from now on.")
                    del roots, x
                    return self._converge(basis, starts, True)
                x /= norm
        if not (single or changed):
            return roots
        roots = self._check(basis, roots, not single or self._noise() ** 2 <= options.tol)
        if roots.converged.all() or self.stats.cycles >= limit:
            return roots
        keep_pure = constraints if project or changed else []
        return self._davidson(basis, _drain(roots.vectors), keep_pure, False, limit)

    def _noise(self) -> float:
        integrals = self.problem.integrals
        hopping = [h - np.diag(h.diagonal()) for h in integrals.h]
        return SINGLE_PRECISION_NOISE * max(abs(x).max() for x in [*hopping, *integrals.eri])

    def _davidson(
        self,
        basis: Basis,
        starts: Iterable,
        constraints: list[_Constraint],
        single: bool,
        last_cycle: int,
    ) -> Roots:
        options, noise = self.options, self._noise() if single else 0.0
        solver = Davidson(
            options.compression if self.space.size >= COMPRESSION_SIZE else None,
            tol=max(options.tol, noise**2),
            tol_residual=max(options.tol_residual, noise),
            max_cycle=last_cycle - self.stats.cycles,
            max_space=options.max_space,
            lindep=options.lindep,
            level_shift=options.level_shift,
            max_memory=self._spare_memory(basis),
            batch=1 if self.space.size >= COMPRESSION_SIZE else None,
            verbose=logger.QUIET,
        )

        def project(x: np.ndarray) -> np.ndarray:
            for constraint in constraints:
                constraint.project(x)
            return x

        def report(state: dict[str, Any]) -> None:
            self._report(f"cycle {self.stats.cycles + state['icyc']}", state["e"], state["dx_norm"])
            if options.chkfile and self.is_time_to_save():
                self.save(basis, state["e"], state["x0"])
                self._saved = time.perf_counter()

        result = solver.kernel(
            lambda xs: [basis.product(x, single) for x in xs],
            starts,
            basis.diagonal,
            self.nroots,
            reduce=basis.reduce,
            project=project if constraints else None,
            callback=report,
        )
        self.stats = _joined(self.stats, solver.stats)
        return Roots(*result)

    def _report(self, step: str, energies: np.ndarray, residuals: np.ndarray) -> None:
        now = time.perf_counter()
        self._log(
            "Full CI %s  E = %s  residual |r| = %.3g  time = %.3f s",
            step, " ".join(f"{e:.12f}" for e in energies), residuals.max(), now - self._logged,
        )  # fmt: skip
        self._logged = now

    def _check(self, basis: Basis, roots: Roots, energy_is_steady: bool) -> Roots:
        """Rayleigh-Ritz among the roots with exact products, which give the true residuals."""
        xs, count = roots.vectors, len(roots.vectors)
        s = np.array([[basis.dot(x, y) for y in xs] for x in xs])
        # Energies relative to the first keep their digits in the sums.
        shifts = roots.energies - roots.energies[0]
        h, norms = s * shifts, np.empty(count)
        for k, x in enumerate(xs):
            residual = basis.product(x)
            residual -= roots.energies[k] * x
            overlaps = [basis.dot(y, residual) for y in xs]
            h[:, k] += overlaps
            inside = np.dot(overlaps, overlaps)
            norms[k] = max(0, basis.dot(residual, residual) - inside) ** 0.5
            del residual
        values, rotation = scipy.linalg.eigh(h, s)
        for first in range(0, basis.size if count > 1 else 0, 1 << 16):
            parts = [x[first : first + (1 << 16)] for x in xs]
            for part, rotated in zip(parts, rotation.T @ parts, strict=True):
                part[:] = rotated
        energies, norms = roots.energies[0] + values, norms @ abs(rotation)
        self.stats.products += count
        self.stats.energies[-1], self.stats.residuals[-1] = energies, norms
        self._report("check in double precision", energies, norms)
        converged = roots.converged & (norms < self.options.tol_residual) & energy_is_steady
        return Roots(converged, energies, xs)


def _drain(vectors: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield the vectors and forget them, so that each is freed once it has been used."""
    while vectors:
        yield vectors.pop(0)


def _joined(first: Stats, second: Stats) -> Stats:
    """The statistics of two iterations in a row: counts and histories add, and peaks do not."""
    peaks = ("peak_bytes", "float64_bytes", "disk_bytes")
    both = {name: (value, getattr(second, name)) for name, value in vars(first).items()}
    return Stats(**{name: max(a, b) if name in peaks else a + b for name, (a, b) in both.items()})
