"""Many trajectories: in one process, in a pool of them, or on MPI ranks."""

import threading
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from pyscf_ext import _checks
from pyscf_ext._files import PathLike
from pyscf_ext.dynamics._driver import SurfaceHopping
from pyscf_ext.dynamics.ensemble import _mpi
from pyscf_ext.dynamics.ensemble._pool import for_each
from pyscf_ext.dynamics.surfaces import ConvergenceError
from pyscf_ext.dynamics.trajectory import Trajectory, stored_length

InitialCondition = tuple[ArrayLike, ArrayLike] | tuple[ArrayLike, ArrayLike, int]
_POLL_SECONDS = 1.0


class Ensemble(list[Trajectory]):
    """The list of trajectories that `run_ensemble` returns.

    Args:
        trajectories: Those that have at least one frame.
        failures: For the index of each initial condition whose run failed, the reason.
        count: The number of initial conditions.
    """

    def __init__(
        self, trajectories: Iterable[Trajectory], failures: Mapping[int, str], count: int
    ) -> None:
        super().__init__(trajectories)
        self.failures, self._count = dict(failures), count

    def summary(self) -> str:
        """How many trajectories ran to the end, were stopped or failed; which failed, and why."""
        failed, stopped = len(self.failures), sum(bool(run.stopped) for run in self)
        head = (
            f"{self._count} trajectories: {self._count - failed - stopped} ran to the end,"
            f" {stopped} stopped on purpose, {failed} failed."
        )
        return "\n".join([head, *(f"  {i:04d}: {why}" for i, why in self.failures.items())])


def run_ensemble(
    td_or_mc: object,
    initial_conditions: Sequence[InitialCondition],
    folder: PathLike,
    steps: int = 100,
    seed: int = 0,
    comm: _mpi.Communicator | None = None,
    processes: int = 1,
    **options: object,
) -> Ensemble:
    """Run one trajectory from each initial condition, into folder/0000.h5, 0001.h5, ...

    Files that exist are resumed. A trajectory that fails gives a warning and ends there, with the
    reason in its `failure`; the others go on.

    Args:
        td_or_mc: The method, as for `SurfaceHopping`.
        initial_conditions: Pairs (coords, velocities) as from `wigner`, or triples with the
            initial state as from `excite`. Atomic units.
        folder: It is made if need be.
        steps: Of each trajectory.
        seed: Each trajectory's own seed derives from this and its index, not from where it runs.
        comm: An mpi4py communicator whose ranks share the work and see the same `folder`.
        processes: The size of a pool of new processes on this machine, which share its threads.
        options: Arguments and attributes of `SurfaceHopping`. `progress` is one bar for them all.

    Returns:
        All trajectories, on every rank. One that failed at its first geometry is left out of the
        list, but not of its `failures` and `summary()`.
    """
    seed, steps = _checks.integer(seed, "seed"), _checks.integer(steps, "steps")
    if comm is not None and processes != 1:
        raise ValueError(f"Give comm or processes={processes}, not both: each rank is a process.")
    if taken := sorted(options.keys() & {"file", "coords", "velocities"}):
        raise TypeError(f"run_ensemble sets {taken[0]} for each trajectory; leave it out.")
    progress = options.pop("progress", None)
    tasks = []
    for index, start in enumerate(initial_conditions):
        if len(start) not in (2, 3):
            raise ValueError(
                f"Initial condition {index} has {len(start)} parts; expected (coords, velocities)"
                " or (coords, velocities, state)."
            )
        if len(start) == 3 and "state" in options:
            raise ValueError("The initial conditions have their own states: leave out state=.")
        own = dict(zip(("coords", "velocities", "state"), start, strict=False))
        own_seed = int(np.random.SeedSequence([seed, index]).generate_state(1, np.uint64)[0])
        tasks.append({**options, **own, "seed": own_seed, "progress": False})
    files = [Path(folder, f"{index:04d}.h5") for index in range(len(tasks))]

    def work(indices: range) -> list[str]:
        Path(folder).mkdir(parents=True, exist_ok=True)
        mine = [(tasks[i] | {"file": files[i].absolute()}, steps) for i in indices]
        return for_each(_run_one, td_or_mc, mine, processes)

    rank = _mpi.rank_of(comm)
    with _one_bar(files, steps, False if rank else progress):
        reasons = _mpi.shared(comm, len(tasks), work)
    failures = {index: reason for index, reason in enumerate(reasons) if reason}
    for index, reason in failures.items() if rank == 0 else ():
        warnings.warn(f"Trajectory {index} stopped. {reason}", stacklevel=2)
    return Ensemble([Trajectory.load(f) for f in files if f.exists()], failures, len(files))


def _run_one(method: object, task: tuple[dict[str, object], int]) -> str:
    """Why the trajectory failed, or an empty string."""
    options, steps = task
    run = SurfaceHopping(method, **options)  # type: ignore[arg-type]
    try:
        return run.kernel(steps).failure
    except ConvergenceError as error:
        return str(error) if run.trajectory is None else run.trajectory.failure


@contextmanager
def _one_bar(files: list[Path], steps: int, progress: object) -> Iterator[None]:
    """Count the steps in the files, which needs no word from the processes that write them."""
    hidden = None if progress is None else not progress
    with tqdm(total=steps * len(files), unit="step", disable=hidden) as bar:
        done = threading.Event()
        lengths: dict[Path, int] = {}
        versions: dict[Path, int] = {}

        def poll() -> None:
            for file in files:
                with suppress(OSError, ValueError):  # not begun
                    if (version := file.stat().st_mtime_ns) != versions.get(file):
                        lengths[file], versions[file] = stored_length(file), version
            bar.update(sum(min(length - 1, steps) for length in lengths.values()) - bar.n)

        def watch() -> None:
            while not bar.disable and not done.wait(_POLL_SECONDS):
                poll()

        thread = threading.Thread(target=watch, daemon=True)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()
        if not bar.disable:
            versions.clear()
            poll()
