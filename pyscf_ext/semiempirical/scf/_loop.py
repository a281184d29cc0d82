"""The cycles of an SCF, and how exact each has to be."""

import math
from collections.abc import Callable
from typing import NamedTuple

from pyscf_ext.semiempirical.mixing import DensityMixer
from pyscf_ext.semiempirical.scf._newton import NewtonMixer
from pyscf_ext.semiempirical.scf._options import Options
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


class Outcome(NamedTuple):
    """The last step and its change. `fraction` is that of `NewtonMixer`."""

    step: Step
    change: float
    cycles: int
    fraction: float


def converge(
    system: System,
    state: State,
    first_accuracy: float,
    options: Options,
    report: Callable[[int, Step, float], None],
) -> Outcome:
    """Iterate until the change is below `conv_tol`, there is no hope, or the cycles run out.

    Calls `report(cycle, step, change)` in every cycle.
    """
    hamiltonian, conv_tol = system.hamiltonian, options.conv_tol
    mixer, newton = system.mixer(), None
    if mixer is None and options.mixing is None and isinstance(hamiltonian, ChargeHamiltonian):
        newton = NewtonMixer(hamiltonian, system.kt, system.shared_fermi)
    mixer = mixer or hamiltonian.mixer()
    accuracy = first_accuracy if hamiltonian.self_consistent else None
    cold = first_accuracy == COLD_ACCURACY
    if cold and isinstance(mixer, DensityMixer):
        mixer.start_from_atoms()
    cycle, previous, ceiling = 0, 0.0, COLD_ACCURACY
    while True:
        cycle += 1
        fraction = newton.fraction if newton else 0.0
        last = cycle == options.max_cycle or fraction > 0
        step = system.step(state, None if last else accuracy)
        distance = change = system.residual(step)
        report(cycle, step, change)
        finished = change < conv_tol and not step.draft
        lower = None
        # A warm start stays on its branch of solutions, which keeps a trajectory smooth.
        if finished and cold and not last and isinstance(mixer, DensityMixer):
            lower = mixer.lower_state(step.state_out, step.gap or 0.0)
        if not lower and (finished or last or not (step.converged and math.isfinite(change))):
            return Outcome(step, change, cycle, fraction)
        if lower:
            state = lower
        elif newton:
            state, distance = newton.next_state(step), newton.distance
        else:
            state = mixer.update(step.state_in, step.state_out)
        expected = distance * (distance / previous if distance < previous else 1.0)
        if hamiltonian.basis.dense and _ROUNDING > distance > _STALLED * previous > 0:
            ceiling = min(ceiling, _DRAFT_FRACTION * distance) * _TIGHTENING
        # A final build costs several drafts, so it is not spent on a doubtful prediction.
        final = distance < conv_tol or expected < conv_tol / 2
        useful = _DRAFT_FRACTION * distance
        if hamiltonian.basis.dense:
            useful = max(useful, _OF_THE_NEXT * min(expected, distance / 2) * (previous > 0))
        accuracy = None if final else min(useful, ceiling)
        previous = distance
        del step  # its matrices would add to the peak memory of the next
