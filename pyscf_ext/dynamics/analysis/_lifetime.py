"""The lifetime of a set of states, fitted to their population."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import least_squares

from pyscf_ext import _checks
from pyscf_ext._files import PathLike
from pyscf_ext.dynamics.analysis._common import Trajectories, axes, loaded, resampled
from pyscf_ext.dynamics.analysis._populations import per_trajectory
from pyscf_ext.dynamics.trajectory import FEMTOSECONDS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True)
class Lifetime:
    """The result of `fit_lifetime`. Times are in atomic units; `str` gives femtoseconds.

    Attributes:
        tau, tau_error: The time constant and its standard error.
        delay, delay_error: The time before the decay sets in; zero unless it was fitted.
        time, population, fit: (ntimes,) each: the data and the fitted curve.
    """

    tau: float
    tau_error: float
    delay: float
    delay_error: float
    time: np.ndarray = field(repr=False)
    population: np.ndarray = field(repr=False)
    fit: np.ndarray = field(repr=False)

    def __str__(self) -> str:
        def text(value: float, error: float) -> str:
            return f"{value * FEMTOSECONDS:.4g} ± {error * FEMTOSECONDS:.2g} fs"

        after = f" after {text(self.delay, self.delay_error)}" if self.delay else ""
        return f"τ = {text(self.tau, self.tau_error)}{after}"

    def plot(self, path: PathLike | None = None, ax: "Axes | None" = None) -> "Axes":
        """Plot into `ax` or a new figure, save it to any `path`, and return the axes."""
        with axes(ax, path) as ax:
            ax.plot(self.time * FEMTOSECONDS, self.population, label="trajectories")
            ax.plot(self.time * FEMTOSECONDS, self.fit, "--", label=str(self))
            ax.set(ylabel="population", ylim=(-0.03, 1.03))
            ax.legend()
        return ax


def _decay(time: np.ndarray, rate: float, delay: float = 0.0) -> np.ndarray:
    return np.exp(-rate * (time - delay).clip(0))


def _fit(time: np.ndarray, on: np.ndarray, counted: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """The rate, and the delay if `guess` has one. Times weigh by their trajectories."""
    population, weights = on / np.maximum(counted, 1), np.sqrt(counted / counted[0])

    def residuals(parameters: np.ndarray) -> np.ndarray:
        return weights * (population[0] * _decay(time, *parameters) - population)

    return least_squares(residuals, guess, bounds=(0, [np.inf, 1][: len(guess)])).x


def fit_lifetime(
    trajectories: Trajectories,
    states: Sequence[int] | None = None,
    delay: bool = False,
    basis: str = "adiabatic",
    resamples: int = 200,
    seed: int = 0,
) -> Lifetime:
    """Fit P(t) = P(0) exp(-(t - t0) / tau) to the fraction of trajectories on some states.

    Args:
        trajectories: Trajectories, their files, or a folder of those. They count as in
            `populations`.
        states: The states whose summed population is P; by default all excited ones.
        delay: Whether to fit t0, before which P is constant. Otherwise it is zero.
        basis, resamples, seed: As in `population_statistics`. Each resample is fitted too.
    """
    runs = loaded(trajectories)
    values, counts = per_trajectory(runs, basis)
    nstates = values.shape[-1]
    given = range(1, nstates) if states is None else states
    chosen = sorted({_checks.integer(state, "states") for state in given})
    if not chosen or chosen[-1] >= nstates:
        raise ValueError(f"states={states} must be among the {nstates} states, counted from 0.")
    on, time = values[:, :, 0, chosen].sum(axis=2), max(runs, key=len).time
    population = on.sum(axis=0) / counts.sum(axis=0)
    if not (fallen := population < population[0] - 1e-9).any():
        raise ValueError(
            f"The population of states {chosen} starts at {population[0]:.2f} and never falls, so"
            " there is no decay to fit. Run for longer, or choose other states."
        )
    span = time[-1]  # the unit of time in the fit, which makes both parameters of order 1
    guess = [population[0] / population.mean(), time[fallen.argmax()] / span / 2]
    best = _fit(time / span, on.sum(axis=0), counts.sum(axis=0), np.array(guess[: 1 + bool(delay)]))
    weights = resampled(len(runs), resamples, seed)
    spread = np.std([_fit(time / span, w @ on, w @ counts, best) for w in weights], axis=0)
    # The error goes through the rate, which stays finite in a resample that does not decay.
    tau, tau_error = span / best[0], span * spread[0] / best[0] ** 2
    start, start_error = (span * best[1], span * spread[1]) if delay else (0.0, 0.0)
    curve = population[0] * _decay(time, 1 / tau, start)
    return Lifetime(tau, tau_error, start, start_error, time, population, curve)
