"""The lowest roots of Casida's matrix, with a proof that none is skipped."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pyscf.lib import logger

from pyscf_ext.davidson import Davidson
from pyscf_ext.dftb.response._casida import Casida
from pyscf_ext.dftb.response._polarisability import Polarisability
from pyscf_ext.dftb.response._window import Window

# Sizes that only set the speed, tuned on aromatics, peptides and water of 36 to 200 atoms.
_SPARE = 8  # roots beyond the wanted ones that may be followed, to reach a gap in the spectrum
_WINDOW = 4  # transitions in the window for each root that may be followed
_EXPLICIT = 4  # transitions that are summed exactly, for each in the window
_DOUBT = 0.2  # the most by which the window misplaces a root, over the slack of its bound
_SAME = 1e-10  # roots that are this close are interchangeable


@dataclass
class Roots:
    """Eigenvalues z, rising, and their unit vectors.

    Attributes:
        polarisability: What the solver made, and a gradient uses again.
        cycles: Rounds of refinement and of Davidson's iteration.
    """

    values: np.ndarray
    vectors: list[np.ndarray]
    converged: np.ndarray
    polarisability: Polarisability
    cycles: int


def megabytes(nao: int, ntransitions: int, nroots: int, window: int = 0) -> float:
    """The peak of a solve and a gradient, from the arrays that are alive at once."""
    window = min(window or _WINDOW * (nroots + _SPARE), ntransitions)
    vectors = 6 * min(nroots + 2, ntransitions) * ntransitions
    folded = 6 * window**2 + 3 * nao * min(_EXPLICIT * window, ntransitions)
    return 8e-6 * (8 * nao**2 + max(vectors, 8 * nao**2, folded))


def _followed(window: Window, nroots: int, most: int) -> tuple[int, float] | None:
    """How many roots end at a gap that the bounds can resolve, and a floor for all higher ones."""
    values = window.values
    if np.isinf(window.edge):
        return nroots, np.inf
    # Nearer to the edge than this, P is far from linear over the wanted roots.
    if window.edge - values[nroots - 1] <= (values[nroots - 1] - values[0]) / 2 + _SAME:
        return None
    first, last = nroots, nroots + 2
    while first <= most:  # the bounds are the tighter, the lower they need to hold
        ceiling = min(values[last], (values[nroots - 1] + window.edge) / 2)
        bounds = window.lower_bounds(ceiling)
        for count in range(first, last + 1):
            floor, doubt = min(bounds[count], ceiling), abs(values - bounds)[count - 1 : count + 1]
            if floor - values[count - 1] > _DOUBT * doubt.max() + _SAME:
                return count, floor
        first, last = last + 1, min(last + 2 * (last - nroots), most)
    return None


def lowest_roots(
    casida: Casida,
    nroots: int,
    tolerance: float,
    max_cycle: int,
    max_memory: float,
    log: logger.Logger,
    guesses: Sequence[np.ndarray] = (),
) -> Roots:
    """Solve for the `nroots` lowest roots, to a residual norm of `tolerance`.

    Ritz values lie above the roots, and the window's bounds below. Where m Ritz values are under
    the bound of root m + 1, their vectors belong to the m lowest roots, whatever the symmetry.
    The window is doubled until that holds; in the end it would be the whole matrix.
    """
    transitions, total, most = casida.transitions, casida.diagonal.size, nroots + _SPARE
    while True:
        size = _WINDOW * most if 2 * _WINDOW * most < total else total
        if (need := megabytes(len(transitions.c), total, nroots, size)) > max_memory:
            raise MemoryError(
                f"{nroots} states of {total} transitions, {size} of them in the window, need"
                f" {need:.0f} MB, and max_memory is {max_memory} MB. Raise it, or lower nstates."
            )
        polarisability = Polarisability(transitions, _EXPLICIT * size, most > nroots + _SPARE)
        lowest = casida.diagonal[polarisability.lowest]
        if size == total or lowest[size] > lowest[nroots - 1] + _SAME:
            try:
                window = Window(casida, polarisability, size, lowest[nroots - 1])
                followed = _followed(window, nroots, most)
                if followed is not None:
                    values, vectors, rounds = window.roots(followed[0], tolerance)
                    if values[-1] <= followed[1] + _SAME:
                        break
            except np.linalg.LinAlgError:  # a pole of the folded problem, which a larger one lacks
                if size == total:
                    raise
        most *= 2
    log.info("window of %d transitions, %d roots followed, %d rounds", size, len(values), rounds)
    davidson = Davidson(None, tol_residual=tolerance, tol=100 * tolerance**2, max_cycle=max_cycle)
    davidson.set(max_memory=max_memory, verbose=logger.INFO if log.verbose > logger.INFO else 0)
    davidson.set(stdout=log.stdout)
    starts = iter([*vectors, *guesses])
    del vectors
    converged, values, found = davidson.kernel(casida, starts, casida.diagonal, nroots)
    return Roots(values, found, converged, polarisability, rounds + davidson.stats.cycles)
