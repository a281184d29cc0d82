"""The solver's options, and its two entry points."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.lib import linalg_helper, logger

from pyscf_ext import _checks
from pyscf_ext.davidson._bounds import BOUNDS
from pyscf_ext.davidson._codec import Reduce
from pyscf_ext.davidson._iteration import Iteration, Stats, work_bytes
from pyscf_ext.davidson._problem import Hooks, Problem

Result = tuple[np.ndarray, np.ndarray, list[np.ndarray]]


class Davidson(lib.StreamObject):
    """The lowest eigenpairs of a real symmetric operator, with a compressed subspace.

    Every attribute can be given to the constructor.

    Attributes:
        compression: "bitwise" rounds every element, "elementwise" drops the small ones, and None
            keeps float64.
        bound: how much may be lost. "budget" follows from the residual tolerance.
            "dachsel_lischka", "matrix", "diagonal" and "quadratic" are equations 3, 5, 6 and 8 of
            Gansterer, Kreuzer and Lischka; "eq3", "eq5", "eq6" and "eq8" are aliases.
        tau: the energy error that those four allow. None: `tol`.
        tol: the largest change of a converged eigenvalue.
        tol_residual: the largest norm of a converged residual. None: sqrt(tol).
        max_cycle: the most cycles.
        max_space: the trial vectors kept before a restart; each further root adds four.
        lindep: a vector with less than this share of its squared norm outside the basis is dropped.
        level_shift: added to the denominators of a diagonal preconditioner.
        max_memory: MB for the solver's vectors. Stored vectors beyond it go to a scratch file.
        batch: the most vectors given to the operator at once. None: one for each root, if they fit.
        stats: the `Stats` of the last solve.
    """

    compression: str | None = "bitwise"
    bound: str = "budget"
    tau: float | None = None
    tol: float = 1e-12
    tol_residual: float | None = None
    max_cycle: int = 100
    max_space: int = 24
    lindep: float = 1e-14
    level_shift: float = 1e-3
    max_memory: float = lib.param.MAX_MEMORY
    batch: int | None = None
    verbose: int = logger.WARN

    _keys = {
        "compression", "bound", "tau", "tol", "tol_residual", "max_cycle", "max_space", "lindep",
        "level_shift", "max_memory", "batch", "verbose", "stdout", "stats",
    }  # fmt: skip

    def __init__(self, compression: str | None = "bitwise", **options: Any) -> None:
        for name in options:
            _checks.choice(name, "The option", sorted(Davidson._keys - {"stats"}))
        self.__dict__.update(options, compression=compression, stats=Stats())
        self.stats: Stats
        self._check_options()

    def _check_options(self) -> None:
        _checks.choice(self.compression, "compression", ("bitwise", "elementwise", None))
        _checks.choice(self.bound, "bound", BOUNDS)
        _checks.positive(self.tol, "tol")
        _checks.positive(self.lindep, "lindep", allow_zero=True)
        _checks.positive(abs(self.level_shift), "level_shift", allow_zero=True)
        _checks.positive(abs(self.max_memory), "max_memory", allow_zero=True)
        _checks.integer(self.max_cycle, "max_cycle", 1)
        _checks.integer(self.max_space, "max_space", 1)
        for name in ("tau", "tol_residual"):
            if getattr(self, name) is not None:
                _checks.positive(getattr(self, name), name)
        if self.batch is not None:
            _checks.integer(self.batch, "batch", 1)

    @staticmethod
    def memory_needed(n: int, nroots: int = 1) -> float:
        """The MB that a solve on vectors of length `n` holds when all it stores is on disk."""
        return work_bytes(n, nroots) / 1e6

    def kernel(
        self,
        aop: Any,
        x0: Any = None,
        precond: Any = None,
        nroots: int = 1,
        *,
        diagonal: Any = None,
        dot: Callable[[np.ndarray, np.ndarray], float] | None = None,
        reduce: Reduce | None = None,
        project: Callable[[np.ndarray], np.ndarray] | None = None,
        pick: Callable[..., Any] | None = None,
        callback: Callable[[dict[str, Any]], Any] | None = None,
    ) -> Result:
        """Solve, and return (converged, eigenvalues, vectors), each with one entry per root.

        Args:
            aop: a function from a list of vectors, which it must not keep, to their products; or
                an array, a sparse matrix or a `LinearOperator`.
            x0: a guess, an iterable of guesses, or a function that returns either. Missing ones
                are made up. Those beyond `nroots` become guard roots, which are refined until they
                lie clearly above the last wanted root.
            precond: the operator's diagonal, exact or not, or a function (residual, e, vector).
            nroots: the number of roots.
            diagonal: the diagonal, if `precond` is a function. It makes the products smaller.
            dot: an inner product in which the operator is symmetric.
            reduce: sums a float64 array over ranks. Every vector is then this rank's part.
            project: an orthogonal projector that commutes with the operator; it may work in place.
                Only roots in its range are found.
            pick: chooses among the Ritz pairs, as in `pyscf.lib.davidson1`.
            callback: gets a dict after each cycle, with `icyc`, `e`, `de`, `dx_norm`, `conv` and
                `x0`, which builds a Ritz vector when indexed. Returning True ends the solve.
        """
        hooks = Hooks(dot, reduce, project, pick, callback)
        return self._solve(aop, x0, precond, nroots, diagonal, hooks)

    def _solve(
        self, aop: Any, x0: Any, precond: Any, nroots: int, diagonal: Any, hooks: Hooks
    ) -> Result:
        self._check_options()
        if hooks.dot in (np.dot, np.vdot):
            hooks.dot = None
        nroots = _checks.integer(nroots, "nroots", 1)
        iteration = Iteration(self, Problem(aop, x0, precond, diagonal, hooks), nroots)
        self.stats = iteration.stats
        return iteration.run()


def log_options(verbose: Any) -> dict[str, Any]:
    """The options of `Davidson` for a level or a Logger. As in PySCF, DEBUG logs cycles."""
    log = logger.new_logger(lib.StreamObject, verbose)
    level = logger.NOTE if log.verbose == logger.INFO else log.verbose
    return {"verbose": level, "stdout": log.stdout}


def davidson1(
    aop: Any,
    x0: Any = None,
    precond: Any = None,
    tol: float = 1e-12,
    max_cycle: int = 50,
    max_space: int = 12,
    lindep: float = 1e-14,
    max_memory: float = lib.param.MAX_MEMORY,
    dot: Callable[[np.ndarray, np.ndarray], float] = np.dot,
    callback: Callable[[dict[str, Any]], Any] | None = None,
    nroots: int = 1,
    lessio: bool = False,
    pick: Callable[..., Any] | None = None,
    verbose: Any = logger.WARN,
    follow_state: bool = False,
    tol_residual: float | None = None,
    fill_heff: Callable[..., Any] | None = None,
    **options: Any,
) -> Result:
    """`pyscf.lib.davidson1` with a compressed subspace: returns (converged, e, vectors).

    `options` are further attributes of `Davidson`. `lessio` and `follow_state` change nothing: the
    stored vectors are small, and Ritz values cannot jump. A custom `fill_heff` needs the exact
    products, so it turns compression off.
    """
    solver = Davidson(
        tol=tol, tol_residual=tol_residual, max_cycle=max_cycle, max_space=max_space,
        lindep=lindep, max_memory=max_memory, **log_options(verbose), **options,
    )  # fmt: skip
    if fill_heff is linalg_helper._fill_heff_hermitian:
        fill_heff = None
    hooks = Hooks(dot=dot, pick=pick, callback=callback, fill_heff=fill_heff)
    return solver._solve(aop, x0, precond, nroots, None, hooks)
