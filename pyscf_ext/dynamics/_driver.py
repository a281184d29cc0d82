"""The surface-hopping loop: options, steps, the file and resuming."""

import os
import sys
from collections.abc import Callable
from dataclasses import asdict, fields
from itertools import count
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from pyscf import lib
from pyscf.lib import logger
from tqdm import tqdm

from pyscf_ext import _checks
from pyscf_ext._files import PathLike, damaged
from pyscf_ext.dynamics._rules import DEFAULTS, VERSION_1, Rules
from pyscf_ext.dynamics._stepper import Stepper
from pyscf_ext.dynamics._watch import GapReached, Watch
from pyscf_ext.dynamics.surfaces import (
    ConvergenceError,
    Surfaces,
    TrackedSurfaces,
    UnstableReference,
    surfaces_of,
)
from pyscf_ext.dynamics.trajectory import Frame, Recorder, Trajectory

_RULES = [rule.name for rule in fields(Rules)]
_SAME_ENERGY = 1e-4  # hartree; a resumed run must reproduce the last stored energies this well


class SurfaceHopping(lib.StreamObject):
    """One fewest-switches trajectory, with local diabatisation. Atomic units.

    Tully, J. Chem. Phys. 93, 1061 (1990); Granucci, Persico and Toniolo, J. Chem. Phys. 114,
    10608 (2001).

    Args:
        td_or_mc: A TDA, TDDFT, TD-DFTB or state-averaged CASSCF object, a `Model`, `Surfaces`, or
            an object of a kind given to `register_surfaces`. It is not changed.
        state: The initial state; 0 is the ground state.
        dt: The nuclear time step (20 is about 0.5 fs).
        seed: With the step number, it fixes each random number.
        attributes: Any of those below.

    Attributes:
        coords, velocities: Initial conditions, (natm, 3); by default the Mole's geometry, at rest.
        file: The HDF5 file. An existing one is resumed, under the rules that it was started with.
            None takes the first free name of trajectory.h5, trajectory-2.h5, ...; False writes
            nothing.
        decoherence: The constant C of energy-based decoherence in hartree, or None for none.
        decoherence_on: What decays as exp(-t / tau), tau = (1 + C / E_kin) / |E_j - E_active|:
            the inactive 'amplitudes', or their 'populations' as in SHARC 4.
        rescale: The direction in which a hop changes the momentum: 'coupling', 'gradient' (the
            difference of the two) or 'velocity'. 'auto' is 'coupling' where the method has it,
            'gradient' for TD-DFTB, and else 'velocity'.
        frustrated: 'keep' or 'reverse' the momentum along that direction if a hop is refused.
        substeps: Electronic steps in a nuclear one.
        energy_limit: The run fails if its total energy jumps or drifts by more, in hartree; by
            default 0.5 eV. None for no limit.
        retry_above: A step that changes the total energy by more is retried in halves, as is one
            that passes `energy_limit` or does not converge. In hartree; by default 0.1 eV.
        halvings: How often a step may be halved.
        ground_gap: The gap to the ground state at which `below_gap` applies, in hartree, or None.
        below_gap: 'hop' to the ground state, and stay there, when the active state comes that
            near; or 'stop' when state 1 does, unless the trajectory is in the ground state.
        moving_basis: In overlaps, take the basis functions as moving with their atoms.
        progress: Show a progress bar; None shows it on a terminal.
        callback: Called with each new `Frame`; a true result ends the run.
        trajectory: The result of `kernel`, also after an error.
    """

    _keys = {
        *_RULES,
        "method",
        "coords",
        "velocities",
        "file",
        "progress",
        "callback",
        "trajectory",
    }

    def __init__(
        self,
        td_or_mc: object,
        state: int = 1,
        dt: float = 20.0,
        seed: int = 0,
        **attributes: object,
    ) -> None:
        self.method = td_or_mc
        self.state, self.dt, self.seed = state, dt, seed
        logs = isinstance(td_or_mc, lib.StreamObject)
        self.verbose = vars(td_or_mc).get("verbose", logger.WARN) if logs else logger.WARN
        self.stdout = vars(td_or_mc).get("stdout", sys.stdout) if logs else sys.stdout
        self.coords: ArrayLike | None = None
        self.velocities: ArrayLike | None = None
        self.file: PathLike | Literal[False] | None = None
        self.decoherence: float | None = 0.1
        self.rescale = "auto"
        self.frustrated = "keep"
        self.substeps = 25
        self.decoherence_on = DEFAULTS["decoherence_on"]
        self.energy_limit = DEFAULTS["energy_limit"]
        self.retry_above = DEFAULTS["retry_above"]
        self.halvings = DEFAULTS["halvings"]
        self.ground_gap = DEFAULTS["ground_gap"]
        self.below_gap = DEFAULTS["below_gap"]
        self.moving_basis = DEFAULTS["moving_basis"]
        self.progress: bool | None = None
        self.callback: Callable[[Frame], object] | None = None
        self.trajectory: Trajectory | None = None
        for name, value in attributes.items():
            if name not in vars(self):
                raise TypeError(f"SurfaceHopping has no option {name!r}.")
            setattr(self, name, value)

    @classmethod
    def from_file(cls, td_or_mc: object, file: PathLike) -> "SurfaceHopping":
        """An object with the settings and initial conditions of `file`, whose `kernel` resumes it.

        Args:
            td_or_mc: The method that the file was made with.
            file: A trajectory's HDF5 file.
        """
        stored = _stored(file)
        run = cls(td_or_mc, file=file).set(**{**VERSION_1, **stored.settings})
        return run.set(coords=stored.frames[0].coords, velocities=stored.frames[0].velocities)

    def kernel(self, steps: int = 100) -> Trajectory:
        """Run until the trajectory has `steps` steps in all, counting those already in the file.

        Raises:
            ConvergenceError: Even in shorter steps the electronic structure failed, or the total
                energy was not conserved. `trajectory` and the file keep all earlier frames, and
                the cause in `failure`.
        """
        self.check_sanity()
        steps = _checks.integer(steps, "steps")
        surfaces = surfaces_of(self.method)
        rules = Rules.checked({name: getattr(self, name) for name in _RULES}, surfaces)
        if self.file and not os.path.isdir(os.path.dirname(self.file) or "."):
            raise FileNotFoundError(f"The folder of file={self.file!r} does not exist.")
        start = self._initial_conditions(surfaces)
        if self.file and os.path.exists(self.file) and os.path.getsize(self.file):
            trajectory = _stored(self.file)
            self._require_same(trajectory, rules, surfaces.masses, start)
            rules = Rules.checked(trajectory.settings, surfaces)
        else:
            trajectory = Trajectory(surfaces.symbols, surfaces.masses, asdict(rules))
        stepper = Stepper(TrackedSurfaces(surfaces, rules.moving_basis), rules)
        if trajectory.frames:
            _catch_up(stepper.tracked, trajectory)
        self.trajectory = trajectory
        if len(trajectory) <= steps:
            self._run(stepper, trajectory, start, steps)
        return trajectory

    def _run(
        self,
        stepper: Stepper,
        trajectory: Trajectory,
        start: tuple[np.ndarray, np.ndarray],
        steps: int,
    ) -> None:
        frames, recorder = trajectory.frames, None
        hidden = None if self.progress is None else not self.progress
        bar = tqdm(total=steps, initial=max(len(frames) - 1, 0), unit="step", disable=hidden)
        trajectory.failure = trajectory.stopped = ""
        watch = Watch(stepper, frames[0]) if frames else None
        try:
            trajectory.stopped = _stop_at_gap(stepper, trajectory)
            while len(frames) <= steps and not trajectory.stopped:
                step = len(frames)
                frame = watch.advance(frames[-1], step) if watch else stepper.start(*start)
                watch, memory = watch or Watch(stepper, frame), stepper.tracked.memory()
                frames.append(frame)
                trajectory._memory, trajectory._memory_frame = memory, step
                if self.file is None:
                    self.file = _claim_free_name()
                    logger.note(self, "Writing the trajectory to %s", self.file)
                if self.file:
                    recorder = recorder or Recorder(self.file, trajectory, steps + 1)
                    recorder.append()
                logger.info(
                    self, "Step %d: state %d, energies %s", step, frame.state, frame.energies
                )
                bar.set_postfix_str(f"state {frame.state}", refresh=False)
                bar.update(step > 0)
                if self.callback is not None and self.callback(frame):
                    trajectory.stopped = f"Step {step}: the callback ended the run."
                trajectory.stopped = _stop_at_gap(stepper, trajectory) or trajectory.stopped
        except GapReached as reason:
            trajectory.stopped = f"Step {len(frames)}: {reason}."
        except ConvergenceError as error:
            trajectory.failure = f"Step {len(frames)}: {str(error).rstrip('.')}."
            kept = f" {self.file} keeps the steps before it." if frames and self.file else ""
            raise ConvergenceError(trajectory.failure + kept) from error
        finally:
            bar.close()
            if recorder is not None:
                recorder.close()
            if frames and self.file:
                trajectory.save(self.file)
        if trajectory.stopped:
            logger.note(self, "%s", trajectory.stopped)

    def _initial_conditions(self, surfaces: Surfaces) -> tuple[np.ndarray, np.ndarray]:
        if not (surfaces.masses > 0).all():
            raise ValueError(f"masses={surfaces.masses} must all be above zero.")
        shape = (len(surfaces.masses), 3) if surfaces.symbols else surfaces.masses.shape
        if self.coords is None and surfaces.coords is None:
            raise ValueError("A model has no geometry of its own: set coords.")
        given = {
            "coords": surfaces.coords if self.coords is None else self.coords,
            "velocities": np.zeros(shape) if self.velocities is None else self.velocities,
        }
        arrays = {name: _checks.real_array(value, name).copy() for name, value in given.items()}
        for name, array in arrays.items():
            if array.shape != shape:
                raise ValueError(f"{name} has shape {array.shape}; expected {shape}.")
        return arrays["coords"], arrays["velocities"]

    def _require_same(
        self,
        stored: Trajectory,
        rules: Rules,
        masses: np.ndarray,
        start: tuple[np.ndarray, np.ndarray],
    ) -> None:
        """Refuse a stored trajectory that this object would not have made."""
        differences = rules.differences(stored.settings)
        compared = {
            "masses": (stored.masses, masses),
            "initial coords": (stored.frames[0].coords, start[0]),
            "initial velocities": (stored.frames[0].velocities, start[1]),
        }
        for name, (a, b) in compared.items():
            if a.shape != b.shape or abs(a - b).max() > 1e-4 * abs(b).max():
                differences.append(f"other {name}")
        if differences:
            raise ValueError(
                f"{self.file} holds another trajectory ({', '.join(differences)}). Match it to"
                " resume, or choose another file."
            )


def _stored(file: PathLike) -> Trajectory:
    """The file's trajectory, if it has what resuming needs."""
    trajectory = Trajectory.load(file)
    if not trajectory.frames or {*VERSION_1, *trajectory.settings} != set(_RULES):
        raise damaged(file, f"{len(trajectory)} frames, and the settings {trajectory.settings}")
    return trajectory


def _stop_at_gap(stepper: Stepper, trajectory: Trajectory) -> str:
    reason = stepper.reason_to_stop(trajectory.frames[-1]) if trajectory.frames else ""
    return reason and f"Step {len(trajectory) - 1}: {reason}."


def _catch_up(tracked: TrackedSurfaces, trajectory: Trajectory) -> None:
    """Put the surfaces where they were after the last frame, if they are the same surfaces."""
    remembered, *later = trajectory.frames[trajectory._memory_frame :]
    try:
        tracked.recall(remembered.coords, trajectory._memory)
        for frame in later or [remembered]:
            try:
                energies = tracked.move(frame.coords)[0]
            except UnstableReference as error:
                energies = np.append(error.e_ground, np.nan * frame.energies[1:])
            np.testing.assert_allclose(energies, frame.energies, rtol=0, atol=_SAME_ENERGY)
    except (AssertionError, LookupError, ValueError) as error:
        raise ValueError(
            "The file holds a trajectory of another method: this one does not reproduce its last"
            f" energies, {trajectory.frames[-1].energies}. Match it to resume, or choose another"
            " file."
        ) from error
    if later:
        trajectory._memory, trajectory._memory_frame = tracked.memory(), len(trajectory) - 1
    else:
        tracked.recall(remembered.coords, trajectory._memory)


def _claim_free_name() -> str:
    for number in count(1):
        name = "trajectory.h5" if number == 1 else f"trajectory-{number}.h5"
        try:
            open(name, "x").close()
        except FileExistsError:
            continue
        break
    return name
