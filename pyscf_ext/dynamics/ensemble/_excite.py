"""Choose the geometries and states that light of some energies would start from."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from pyscf.data import nist

from pyscf_ext import _checks
from pyscf_ext.dynamics.ensemble._pool import for_each
from pyscf_ext.dynamics.surfaces import ConvergenceError, surfaces_of

_DARK = 1e-8  # an oscillator strength below this is only the solver's noise


class Start(NamedTuple):
    """An initial condition: `coords` and `velocities` (natm, 3) in atomic units, and a `state`."""

    coords: np.ndarray
    velocities: np.ndarray
    state: int


def _transitions(method: object, coords: np.ndarray) -> np.ndarray | str:
    """Excitation energies and oscillator strengths, (2, nstates - 1); or why there are none."""
    surfaces = surfaces_of(method)
    try:
        energies = surfaces.solve(coords)
    except ConvergenceError as error:
        return str(error)
    gaps = energies[1:] - energies[0]
    return np.array([gaps, 2 / 3 * gaps * (surfaces.dipoles()[0, 1:] ** 2).sum(axis=1)])


def excite(
    td_or_mc: object,
    initial_conditions: Sequence[tuple[ArrayLike, ArrayLike]],
    window: tuple[float, float],
    seed: int = 0,
    processes: int = 1,
) -> list[Start]:
    """Choose initial conditions and states by excitation energy and oscillator strength.

    Each state of each geometry whose excitation energy E lies in the window is taken with a
    probability proportional to f / E^2, the largest of which is 1. This is the rule of SHARC's
    excite.py. A geometry may thus start several trajectories, or none.

    Args:
        td_or_mc: The method, as for `SurfaceHopping`. It is solved at every geometry.
        initial_conditions: Pairs (coords, velocities), as from `wigner`.
        window: The lowest and the highest excitation energy, in hartree.
        seed: Of the random numbers.
        processes: The size of a process pool, as in `run_ensemble`.

    Returns:
        Triples (coords, velocities, state), for `run_ensemble`.
    """
    seed, limits = _checks.integer(seed, "seed"), _checks.real_array(window, "window")
    if limits.shape != (2,) or not 0 <= limits[0] < limits[1]:
        raise ValueError(f"window={window} must be (lowest, highest), in hartree.")
    starts = [
        (_checks.real_array(coords, "coords"), _checks.real_array(velocities, "velocities"))
        for coords, velocities in initial_conditions
    ]
    results = for_each(_transitions, td_or_mc, [coords for coords, _ in starts], processes)
    solved = {}
    for index, result in enumerate(results):
        if isinstance(result, str):
            warnings.warn(f"Geometry {index} is left out: {result}.", stacklevel=2)
        else:
            solved[index] = result
    if not solved:
        raise ValueError(f"None of the {len(starts)} initial conditions has excited states.")
    energies, strengths = np.swapaxes(list(solved.values()), 0, 1)
    bright = (limits[0] <= energies) & (energies <= limits[1]) & (strengths > _DARK)
    if not bright.any():
        low, high = energies.min(), energies.max()
        raise ValueError(
            f"No state absorbs in window={window}, which is in hartree. The states lie from"
            f" {low:.4f} to {high:.4f} ({low * nist.HARTREE2EV:.2f} to"
            f" {high * nist.HARTREE2EV:.2f} eV)."
        )
    if short := int((energies[:, -1] < limits[1]).sum()):
        warnings.warn(
            f"At {short} of {len(energies)} geometries the highest state lies below the top of the"
            " window, so others may absorb in it too. Compute more states.",
            stacklevel=2,
        )
    weights = np.divide(strengths, energies**2, out=np.zeros_like(energies), where=bright)
    chosen = []
    for index, row in zip(solved, weights / weights.max(), strict=True):
        draws = np.random.default_rng([seed, index]).random(len(row))
        coords, velocities = starts[index]
        chosen += [Start(coords, velocities, 1 + int(i)) for i in np.flatnonzero(draws < row)]
    return chosen
