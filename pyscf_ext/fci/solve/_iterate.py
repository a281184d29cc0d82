"""Davidson iterations in one basis, and the checks of their roots in spin and double precision."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from pyscf.lib import logger

from pyscf_ext.davidson import Davidson, Stats
from pyscf_ext.fci.sigma import _spin
from pyscf_ext.fci.solve._basis import RUN, Basis, Map, add_scaled
from pyscf_ext.fci.solve._host import Host
from pyscf_ext.fci.solve._model import Block
from pyscf_ext.fci.solve._progress import Progress

COMPRESSION_SIZE = 20_000  # determinants; fewer take longer to pack than to multiply
IMPURITY = 1e-8  # the squared norm of (S^2 - target) x that a root may have


@dataclass
class Root:
    """A state, as a vector of its basis. `exact` if float64 products gave its energy."""

    basis: Basis
    energy: float
    vector: np.ndarray
    residual: float = 0.0
    converged: bool = True
    exact: bool = True


@dataclass
class Task:
    """One iteration.

    Attributes:
        starts: makes the guesses; it may be called twice.
        count: the roots that are followed.
        judge: as for `Davidson.kernel`.
        held: the other vectors that are in memory meanwhile.
        save: writes a checkpoint, from the present energies and vectors.
        block: the preconditioner, which is taken no higher than `ceiling`.
        project: whether unwanted spins and momenta are projected out at every step.
        patience: the multiple of `max_cycle` that it may take.
    """

    basis: Basis
    starts: Callable[[], Iterable[np.ndarray]]
    count: int
    held: int
    save: Callable[[np.ndarray, Any], None]
    judge: Callable[[int, np.ndarray, float], bool | None] | None = None
    block: Block | None = None
    ceiling: float = np.inf
    project: bool = False
    patience: int = 1


class _Constraint(NamedTuple):
    """An operator that commutes with H, its wanted eigenvalue and the others that can occur."""

    product: Map
    target: float
    others: list[float]

    def impurity(self, basis: Basis, x: np.ndarray) -> float:
        excess = self.product(x)
        add_scaled(-self.target, x, excess)
        return basis.dot(excess, excess)

    def project(self, x: np.ndarray) -> None:
        """Löwdin's projector, in place. Far eigenvalues go first, to keep rounding small."""
        for other in sorted(self.others, key=lambda value: -abs(value - self.target)):
            product = self.product(x)
            x *= -other
            x += product
            x /= self.target - other
            del product


class Iterations:
    """Runs the tasks of one solve, and keeps their joint statistics."""

    def __init__(self, host: Host, progress: Progress) -> None:
        self.host, self.options, self.progress, self.stats = host, host.options, progress, Stats()

    def constraints(self, basis: Basis) -> list[_Constraint]:
        result, problem = [], self.host.problem
        if problem.multiplicity and (others := problem.other_spins(bool(basis.sign))):
            result.append(
                _Constraint(basis.spin_product, _spin.eigenvalue(problem.multiplicity), others)
            )
        if problem.momentum and (others := problem.other_momenta()):
            operator, wanted = problem.momentum
            result.append(_Constraint(partial(basis.apply, operator.product), wanted**2, others))
        return result

    def converge(self, task: Task, known: int = 0) -> list[Root]:
        """The roots that the task keeps, of the wanted spin and momentum.

        Projection is dear and seldom needed, so it begins only after a root came out wrong. If no
        more than `known` roots come back, they are not tested again.
        """
        constraints = self.constraints(task.basis)
        # A higher spin or momentum may lie above the wanted states, but a lower one will not.
        task.project |= any(min(c.others) < c.target for c in constraints)
        roots = self._davidson(task, self.host.uses_single(task.basis))
        if task.project or len(roots) <= known or all(self._purify(r, constraints) for r in roots):
            return roots
        self.progress.say("A root has the wrong spin or symmetry: projecting from now on.")
        del roots
        task.project = True
        return self.converge(task)

    def _purify(self, root: Root, constraints: list[_Constraint]) -> bool:
        """Project a root if it needs that. False if little is left of it."""
        basis, x = root.basis, root.vector
        for constraint in constraints:
            if constraint.impurity(basis, x) >= IMPURITY:
                constraint.project(x)
                if (norm := basis.dot(x, x) ** 0.5) < 0.999:
                    return False
                x /= norm
                root.exact = False
        return True

    def _solver(self, task: Task, single: bool) -> Davidson:
        host, options, basis = self.host, self.options, task.basis
        spare = host.spare_memory(basis, single, task.project, task.held)
        if spare < -host.reserved:
            raise host.refuse(-spare)
        noise, large = host.noise() * single, host.space.size >= COMPRESSION_SIZE
        # Several roots at once share their passes over the subspace, and each needs two vectors.
        extra = 16e-6 * -host.least(-basis.size)
        batch = int(max(1, min(task.count, spare / (3 * extra + 1e-300))))
        own = {
            "compression": options.compression if large else None,
            "batch": batch,
            "thick_restart": True,
            "verbose": logger.QUIET,
        }
        return Davidson(
            **own | options.davidson_options,
            tol=max(options.tol, noise**2),
            tol_residual=max(options.tol_residual, noise),
            max_cycle=options.max_cycle * task.patience,
            max_space=options.max_space,
            lindep=options.lindep,
            level_shift=options.level_shift,
            max_memory=max(0, spare) + Davidson.memory_needed(basis.size, task.count),
        )

    def _davidson(self, task: Task, single: bool) -> list[Root]:
        host, basis, block, solver = self.host, task.basis, task.block, self._solver(task, single)
        constraints = self.constraints(basis) if task.project else []
        self.progress.begin()

        def product(x: np.ndarray) -> np.ndarray:
            out = basis.product(x, single)
            if block is not None:
                block.add_penalty(x, out)
            return out

        def project(x: np.ndarray) -> np.ndarray:
            for constraint in constraints:
                constraint.project(x)
            return x

        def report(state: dict[str, Any]) -> None:
            step, residuals = f"cycle {self.stats.cycles + state['icyc']}", solver.stats.residuals
            self.progress.report(step, state["e"], residuals[-1], solver.tol_residual)
            if host.is_time_to_save():
                task.save(state["e"], state["x0"])

        converged, energies, vectors = solver.kernel(
            lambda xs: [product(x) for x in xs],
            task.starts(),
            basis.diagonal,
            task.count,
            reduce=basis.reduce,
            project=project if constraints else None,
            callback=report,
            refine=partial(block.refine, ceiling=task.ceiling) if block else None,
            judge=task.judge,
        )
        basis.release()
        self.stats = _joined(self.stats, solver.stats)
        found = zip(energies, vectors, solver.stats.residuals[-1], converged, strict=False)
        return [Root(basis, *values, exact=not single) for values in found]

    def finish(self, roots: list[Root], task: Task) -> list[Root]:
        """Check the roots of one basis in double precision, and go on if they fail."""
        host, options, basis = self.host, self.options, task.basis
        if all(root.exact for root in roots):
            return roots
        converged = all(root.converged for root in roots)
        self._check(roots, not host.uses_single(basis) or host.noise() ** 2 <= options.tol)
        if not converged or all(root.converged for root in roots):
            return roots
        task.starts, task.count, task.judge = partial(_drain, roots), len(roots), None
        task.project = bool(self.constraints(basis))
        if host.spare_memory(basis, False, task.project, task.held) >= 0:
            return self._davidson(task, False)
        # Only single precision fits. `check_memory` has seen that its noise is small enough.
        task.project, tolerance = False, options.tol_residual
        options.tol_residual = tolerance / 2
        roots = self._davidson(task, host.uses_single(basis))
        options.tol_residual = tolerance
        self._check(roots, True)
        return roots

    def _check(self, roots: list[Root], energy_is_steady: bool) -> None:
        """Rayleigh-Ritz among the roots with exact products, which give the true residuals."""
        basis, xs, count = roots[0].basis, [root.vector for root in roots], len(roots)
        s = np.array([[basis.dot(x, y) for y in xs] for x in xs])
        # Energies relative to the first keep their digits in the sums.
        first = roots[0].energy
        h, norms = s * [root.energy - first for root in roots], np.empty(count)
        for k, root in enumerate(roots):
            residual = basis.product(root.vector)
            add_scaled(-root.energy, root.vector, residual)
            overlaps = [basis.dot(y, residual) for y in xs]
            h[:, k] += overlaps
            inside = np.dot(overlaps, overlaps)
            norms[k] = max(0, basis.dot(residual, residual) - inside) ** 0.5
            del residual
        values, rotation = scipy.linalg.eigh(h, s)
        for start in range(0, basis.size if count > 1 else 0, RUN):
            parts = [x[start : start + RUN] for x in xs]
            for part, rotated in zip(parts, rotation.T @ parts, strict=True):
                part[:] = rotated
        energies, norms = first + values, norms @ abs(rotation)
        self.stats.products += count
        self.progress.report("check in double precision", energies, norms)
        for root, energy, norm in zip(roots, energies, norms, strict=True):
            root.converged &= norm < self.options.tol_residual and energy_is_steady
            root.energy, root.residual, root.exact = energy, norm, True


def _drain(roots: list[Root]) -> Iterator[np.ndarray]:
    """Yield the vectors and forget them, so that each is freed once it has been used."""
    while roots:
        yield roots.pop(0).vector


def _joined(first: Stats, second: Stats) -> Stats:
    """The statistics of two iterations in a row: counts and histories add, and peaks do not."""
    peaks = ("peak_bytes", "float64_bytes", "disk_bytes")
    both = {name: (value, getattr(second, name)) for name, value in vars(first).items()}
    return Stats(**{name: max(a, b) if name in peaks else a + b for name, (a, b) in both.items()})
