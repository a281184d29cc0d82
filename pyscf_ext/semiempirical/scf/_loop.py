"""The cycles of an SCF, and how exact each has to be."""

import math
from collections.abc import Callable
from typing import NamedTuple

from pyscf_ext.semiempirical.mixing import DensityMixer, Mixer
from pyscf_ext.semiempirical.scf._newton import NewtonMixer
from pyscf_ext.semiempirical.scf._options import Options
from pyscf_ext.semiempirical.scf._small import head_start
from pyscf_ext.semiempirical.scf._step import Step
from pyscf_ext.semiempirical.scf._system import System
from pyscf_ext.semiempirical.terms import ChargeHamiltonian, State

# A solver is cheaper while the charges need only be right to a part of their last change.
_DRAFT_FRACTION = 0.02
_OF_THE_NEXT = 0.2  # a dense draft may be off by this part of the change that is expected next
COLD_ACCURACY = 3e-3
WARM_ACCURACY = 1e-4
# A small change that hardly falls may be the rounding of a dense draft, which is then tightened.
_ROUNDING, _STALLED, _TIGHTENING = 1e-2, 0.8, 0.5
# A final build costs two or three drafts. It is made when this part of `conv_tol` is expected.
_LIKELY = 0.9
_PATIENCE = 8  # cycles in which the least change has to halve, if another solver is waiting


class Outcome(NamedTuple):
    """The last step and its change. `fraction` is that of `NewtonMixer`."""

    step: Step
    change: float
    cycles: int
    fraction: float


class _Drafts:
    """How exact each density has to be: `accuracy`, which is None for a final one."""

    def __init__(self, first: float | None, conv_tol: float, dense: bool) -> None:
        self.accuracy, self._conv_tol, self._dense = first, conv_tol, dense
        self._previous, self._ceiling = 0.0, COLD_ACCURACY

    def advance(self, distance: float) -> None:
        """Take note of how far the last cycle was from the solution."""
        previous, self._previous = self._previous, distance
        expected = distance * (distance / previous if distance < previous else 1.0)
        useful = _DRAFT_FRACTION * distance
        if self._dense and _ROUNDING > distance > _STALLED * previous > 0:
            self._ceiling = min(self._ceiling, useful) * _TIGHTENING
        if self._dense and previous:
            useful = max(useful, _OF_THE_NEXT * min(expected, distance / 2))
        final = distance < self._conv_tol or expected < _LIKELY * self._conv_tol
        self.accuracy = None if final else min(useful, self._ceiling)


def _mixer(system: System, options: Options) -> Mixer[State] | NewtonMixer:
    hamiltonian, own = system.hamiltonian, system.mixer()
    if own is None and options.mixing is None and isinstance(hamiltonian, ChargeHamiltonian):
        return NewtonMixer(hamiltonian, system.kt, system.shared_fermi)
    return own or hamiltonian.mixer()


def converge(
    system: System,
    state: State,
    first_accuracy: float,
    options: Options,
    report: Callable[[int, Step, float], None],
    impatient: bool = False,
) -> Outcome:
    """Iterate until the change is below `conv_tol`, there is no hope, or the cycles run out.

    Args:
        first_accuracy: `COLD_ACCURACY` if `state` is the guess from free atoms, else
            `WARM_ACCURACY`.
        report: called with the number, the step and the change of every cycle.
        impatient: whether to give up once the changes stop falling.
    """
    hamiltonian, mixer = system.hamiltonian, _mixer(system, options)
    first = first_accuracy if hamiltonian.self_consistent else None
    cycle = 0
    if first == WARM_ACCURACY and isinstance(mixer, NewtonMixer):
        state, cycle = head_start(system, state, options.conv_tol, options.max_cycle - 1)
    drafts = _Drafts(first, options.conv_tol, hamiltonian.basis.dense)
    # A warm start stays on its branch of solutions, which keeps a trajectory smooth.
    searcher = mixer if first == COLD_ACCURACY and isinstance(mixer, DensityMixer) else None
    if searcher:
        searcher.start_from_atoms()
    changes: list[float] = []
    single, fraction = False, 0.0
    while True:
        cycle += 1
        last = cycle == options.max_cycle or fraction > 0
        step = system.step(state, None if last else drafts.accuracy)
        changes.append(change := system.residual(step))
        report(cycle, step, change)
        finished = change < options.conv_tol and not step.draft
        best = min(changes[:-_PATIENCE], default=math.inf)
        stalled = impatient and min(changes[-_PATIENCE:]) > best / 2
        lower = None
        if finished and searcher and not last:
            lower = searcher.lower_state(step.state_out, step.gap or 0.0)
        failed = stalled or not (step.converged and math.isfinite(change))
        if not lower and (finished or last or failed):
            return Outcome(step, change, cycle, fraction)
        if single and not step.single and isinstance(mixer, NewtonMixer | DensityMixer):
            mixer.lose_bias()
        single = step.single
        if isinstance(mixer, NewtonMixer):
            state, change, fraction = mixer.next_state(step), mixer.distance, mixer.fraction
        else:
            state = lower or mixer.update(step.state_in, step.state_out)
        drafts.advance(change)
        del step  # its matrices would add to the peak memory of the next
