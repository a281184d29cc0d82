"""The solver's options, and its two entry points."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyscf import lib
from pyscf.lib import linalg_helper, logger

from pyscf_ext import _checks
from pyscf_ext.davidson._bounds import BOUNDS, ERROR_SHARE
from pyscf_ext.davidson._codec import Reduce
from pyscf_ext.davidson._iteration import Iteration, Stats, work_bytes
from pyscf_ext.davidson._problem import (
    Hooks,
    Judge,
    Matrix,
    Pick,
    Preconditioner,
    Problem,
    Refine,
    Starts,
)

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
        error_share: with "budget", the part of `tol_residual` that the rounding of `max_space`
            products may use up; between 0 and 1.
        tol: the largest change of a converged eigenvalue.
        tol_residual: the largest norm of a converged residual. None: sqrt(tol).
        max_cycle: the most cycles.
        max_space: the trial vectors kept before a restart; each further root adds four.
        thick_restart: with a diagonal, a restart keeps the last cycle's and some higher Ritz
            vectors too, and needs no product. Slow solves then take fewer cycles, in more memory.
        lindep: a vector with less than this share of its squared norm outside the basis is dropped.
        level_shift: added to the denominators of a diagonal preconditioner.
        max_memory: MB for the solver's vectors. Stored vectors beyond it go to a scratch file.
        batch: the most vectors given to the operator at once. None: one for each root, if they fit.
        stats: the `Stats` of the last solve.
    """

    compression: str | None = "bitwise"
    bound: str = "budget"
    error_share: float = ERROR_SHARE
    tau: float | None = None
    tol: float = 1e-12
    tol_residual: float | None = None
    max_cycle: int = 100
    max_space: int = 24
    thick_restart: bool = False
    lindep: float = 1e-14
    level_shift: float = 1e-3
    max_memory: float = lib.param.MAX_MEMORY
    batch: int | None = None
    verbose: int = logger.WARN

    _keys = {
        "compression", "bound", "tau", "tol", "tol_residual", "max_cycle", "max_space", "lindep",
        "level_shift", "max_memory", "batch", "verbose", "stdout", "stats", "error_share",
        "thick_restart",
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
        if _checks.positive(self.error_share, "error_share") >= 1:
            raise ValueError(f"error_share={self.error_share} must be under 1.")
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
        aop: Matrix,
        x0: Starts = None,
        precond: Preconditioner = None,
        nroots: int = 1,
        *,
        diagonal: ArrayLike | None = None,
        dot: Callable[[np.ndarray, np.ndarray], float] | None = None,
        reduce: Reduce | None = None,
        project: Callable[[np.ndarray], np.ndarray] | None = None,
        pick: Pick | None = None,
        callback: Callable[[dict[str, Any]], Any] | None = None,
        refine: Refine | None = None,
        judge: Judge | None = None,
    ) -> Result:
        """Solve, and return (converged, eigenvalues, vectors), each with one entry per root.

        Args:
            aop: a function from a list of vectors, which it must not keep, to their products; or
                an array, a sparse matrix or a `LinearOperator`.
            x0: a guess, an iterable of guesses, or a function that returns either. Missing ones
                are made up. Those beyond `nroots` become guard roots, which are refined until they
                lie clearly above the last wanted root.
            precond: the operator's diagonal, exact or not, or a function (residual, e, vector). A
                float32 diagonal is used as it is.
            nroots: the number of roots.
            diagonal: the diagonal, if `precond` is a function. It makes the products smaller.
            dot: an inner product in which the operator is symmetric.
            reduce: sums a float64 array over ranks. Every vector is then this rank's part.
            project: an orthogonal projector that commutes with the operator; it may work in place.
                Only roots in its range are found.
            pick: chooses among the Ritz pairs, as in `pyscf.lib.davidson1`.
            callback: gets a dict after each cycle, with `icyc`, `e`, `de`, `dx_norm`, `conv` and
                `x0`, which builds a Ritz vector when indexed. Returning True ends the solve.
            refine: gets a step t = residual / (diagonal - pole) and the pole, and improves t in
                place, as by solving a small block exactly.
            judge: gets the number k of a root, all Ritz values and the root's residual norm. True
                takes the root as converged. False takes it as unwanted: it is not refined, and is
                left out of the result. None leaves it to the tolerances. A finished root is asked
                about again only when its value moves, and in the last cycle.
        """
        hooks = Hooks(dot, reduce, project, pick, callback, None, refine, judge)
        return self._solve(aop, x0, precond, nroots, diagonal, hooks)

    def _solve(
        self,
        aop: Matrix,
        x0: Starts,
        precond: Preconditioner,
        nroots: int,
        diagonal: ArrayLike | None,
        hooks: Hooks,
    ) -> Result:
        self._check_options()
        if hooks.dot in (np.dot, np.vdot):
            hooks.dot = None
        nroots = _checks.integer(nroots, "nroots", 1)
        iteration = Iteration(self, Problem(aop, x0, precond, diagonal, hooks), nroots)
        self.stats = iteration.stats
        return iteration.run()


def log_options(verbose: int | logger.Logger) -> dict[str, Any]:
    """The options of `Davidson` for a level or a Logger. As in PySCF, DEBUG logs cycles."""
    log = logger.new_logger(lib.StreamObject, verbose)
    level = logger.NOTE if log.verbose == logger.INFO else log.verbose
    return {"verbose": level, "stdout": log.stdout}


def davidson1(
    aop: Matrix,
    x0: Starts = None,
    precond: Preconditioner = None,
    tol: float = 1e-12,
    max_cycle: int = 50,
    max_space: int = 12,
    lindep: float = 1e-14,
    max_memory: float = lib.param.MAX_MEMORY,
    dot: Callable[[np.ndarray, np.ndarray], float] = np.dot,
    callback: Callable[[dict[str, Any]], Any] | None = None,
    nroots: int = 1,
    lessio: bool = False,
    pick: Pick | None = None,
    verbose: int | logger.Logger = logger.WARN,
    follow_state: bool = False,
    tol_residual: float | None = None,
    fill_heff: Callable[..., Any] | None = None,
    **options: Any,
) -> Result:
    """`pyscf.lib.davidson1` with a compressed subspace: returns (converged, e, vectors).

    Args:
        aop, x0, precond, nroots, dot, pick, callback: as for `Davidson.kernel`.
        tol, tol_residual, max_cycle, max_space, lindep, max_memory: as `Davidson`'s attributes.
        lessio, follow_state: change nothing, since the stored vectors are small, and Ritz values
            cannot jump.
        verbose: a level or a Logger; DEBUG logs each cycle.
        fill_heff: fills the projected matrix, as in PySCF. A custom one needs the exact products,
            so it turns compression off.
        **options: further attributes of `Davidson`.
    """
    solver = Davidson(
        tol=tol, tol_residual=tol_residual, max_cycle=max_cycle, max_space=max_space,
        lindep=lindep, max_memory=max_memory, **log_options(verbose), **options,
    )  # fmt: skip
    if fill_heff is linalg_helper._fill_heff_hermitian:
        fill_heff = None
    hooks = Hooks(dot=dot, pick=pick, callback=callback, fill_heff=fill_heff)
    return solver._solve(aop, x0, precond, nroots, None, hooks)
