"""The log of a solve: each cycle's energies and residual, and the time that is left."""

import math
import time

import numpy as np
from pyscf.lib import logger

LONG_RUN = 30.0  # seconds after which a solve shows its progress at the default verbosity
MEMORY = 4  # cycles from which the rate of convergence is taken


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:.1f} h"


class Progress:
    """Logs every cycle from the verbosity `level` on, and in a long run by default."""

    def __init__(self, log: logger.Logger, level: int) -> None:
        self._log, self.level = log, level
        self._started = self._last = time.perf_counter()
        self._cycles: list[tuple[float, float]] = []  # seconds, and the logarithm of the residual

    def say(self, message: str, *values: object) -> None:
        long = time.perf_counter() - self._started > LONG_RUN
        if self._log.verbose >= (logger.NOTE if long else self.level):
            self._log.log(message, *values)

    def begin(self) -> None:
        """A new iteration, whose rate is its own."""
        self._cycles = []

    def _left(self, tolerance: float) -> str:
        """From a residual that goes on falling by the same factor in each cycle."""
        seconds, residuals = np.array(self._cycles[-MEMORY - 1 :]).T
        if len(seconds) < 2 or residuals[-1] >= residuals[0]:
            return ""
        rate = (residuals[0] - residuals[-1]) / (len(seconds) - 1)
        cycles = math.ceil(max(0, residuals[-1] - math.log(tolerance)) / rate)
        left = (cycles + 2) * seconds[1:].mean()  # the check in double precision costs two
        return f"  about {_duration(left)} left" if left >= 1 else ""

    def report(
        self, step: str, energies: np.ndarray, residuals: np.ndarray, tolerance: float | None = None
    ) -> None:
        """One line. With a `tolerance`, it estimates the time until the residuals reach it."""
        now = time.perf_counter()
        seconds, self._last = now - self._last, now
        self._cycles.append((seconds, math.log(max(residuals.max(), 1e-300))))
        if self._log.verbose >= logger.NOTE:
            self.say(
                "Full CI %s  E = %s  residual |r| = %.3g  time = %.3f s%s",
                step, " ".join(f"{e:.12f}" for e in energies), residuals.max(), seconds,
                self._left(tolerance) if tolerance else "",
            )  # fmt: skip
