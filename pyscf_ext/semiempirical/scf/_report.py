"""What an SCF tells its user: the cycles, and the verdict."""

import sys
import time
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np
from pyscf import lib

from pyscf_ext.semiempirical.scf._loop import Outcome
from pyscf_ext.semiempirical.scf._options import Options
from pyscf_ext.semiempirical.scf._step import Step

if TYPE_CHECKING:
    from tqdm import tqdm

_NO_GAP = 1e-4  # hartree: which orbitals are occupied is then arbitrary
_PATIENCE = 2.0  # seconds, after which a run on a terminal shows a bar
_MUCH_MEMORY = 1000  # MB: a run that needs more says so at the default verbosity
_BAR = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"


class Report:
    """Follows one run. The bar counts the digits that the change has still to lose."""

    def __init__(self, options: Options) -> None:
        self.options, self.log = options, options._log()
        self._clock = time.perf_counter()
        self._gaps: list[float] = []
        self._bar: tqdm | None = None
        self._first_change = 1.0
        self._scanning = isinstance(options, lib.SinglePointScanner)

    def start(self, natm: int, nao: int, solver: str, megabytes: float) -> None:
        """A run begins, or begins again with another solver."""
        self._gaps = []
        say = self.log.note if megabytes > _MUCH_MEMORY and not self._scanning else self.log.info
        say("%d atoms, %d orbitals, %s solver, about %.0f MB", natm, nao, solver, megabytes + 0.5)

    def cycle(self, number: int, step: Step, change: float) -> None:
        if not self._gaps:
            self._first_change = change
        self._gaps.append(np.inf if (gap := step.gap) is None else gap)
        seconds = time.perf_counter() - self._clock
        self.log.info(
            "cycle %3d  E = %.12f  change = %.2e  %.2f s", number, step.e_free, change, seconds
        )
        if seconds > _PATIENCE and self._wants_bar():
            self._show(number, change)

    def _wants_bar(self) -> bool:
        """Not if the run is silent, nor if its log already prints every cycle on the terminal."""
        logged = self.log.verbose >= lib.logger.INFO and self.log.stdout in (sys.stdout, sys.stderr)
        terminal = sys.stderr is not None and sys.stderr.isatty()
        return terminal and self.log.verbose >= lib.logger.NOTE and not logged

    def _show(self, number: int, change: float) -> None:
        if self._bar is None:
            bar = import_module("tqdm").tqdm
            self._bar = bar(total=1.0, desc=self.options._name, bar_format=_BAR, leave=False)
        goal = self.options.conv_tol
        first, now = (np.log(max(x, goal) / goal) for x in (self._first_change, change))
        self._bar.n = float(1 - now / first) if now < first else 0.0
        self._bar.set_postfix_str(f"cycle {number}, change {change:.1e}")

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def success(self, step: Step, whole: bool) -> None:
        """`whole` says that the electrons are meant to fill whole orbitals."""
        options, log = self.options, self.log
        note = log.info if self._scanning else log.note
        note("converged %s energy = %.15g", options._name, step.e_tot)
        if whole and self._gaps[-1] < _NO_GAP and not options.temperature:
            log.warn("The HOMO-LUMO gap is only %.1e hartree: %s.", self._gaps[-1], self._remedy())

    def failure(self, outcome: Outcome, solver: str) -> None:
        options = self.options
        if not outcome.step.converged:
            cause = f"The {solver} solver failed. {outcome.step.reason}"
        elif outcome.fraction:
            cause = (
                "There is no solution with whole occupations: the gap closes, and the levels at its"
                f" edges have to share electrons ({outcome.fraction:.2f} of an orbital)."
            )
        else:
            advice = "Raise max_cycle" + (", or lower mixing" if options.mixing else "")
            cause = (
                f"The last change is {outcome.change:.1e} and conv_tol is {options.conv_tol:.1e}."
                f" {advice}."
            )
        # While charge sloshes between two states, each can have a gap in its turn.
        if np.isfinite(gap := min(self._gaps)):
            cause += f" The smallest HOMO-LUMO gap was {gap:.1e} hartree."
        self.log.warn(
            "%s did not converge in %d cycles. %s For a metal, separated atoms or a small gap, %s.",
            *(options._name, outcome.cycles, cause, self._remedy()),
        )

    def _remedy(self) -> str:
        remedy = "set a temperature, such as temperature=300"
        if self.options.temperature:
            remedy = "raise temperature"
        if getattr(self.options, "dielectric", None) is None:
            remedy += "; charged groups, as in a protein, get their gap from dielectric=78.4"
        return remedy
