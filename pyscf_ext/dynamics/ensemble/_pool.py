"""Tasks on one method, in this process or in a pool of new ones."""

from collections.abc import Callable, Sequence
from typing import TypeVar

from pyscf import lib

from pyscf_ext import _checks
from pyscf_ext.dynamics.surfaces import Surfaces, adapter_of, register_surfaces

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def _in_worker(
    function: Callable[[object, _Task], _Result],
    method: object,
    adapter: Callable[..., Surfaces],
    task: _Task,
) -> _Result:
    register_surfaces(type(method), adapter)  # a new process knows none of the user's adapters
    return function(method, task)


def for_each(
    function: Callable[[object, _Task], _Result],
    method: object,
    tasks: Sequence[_Task],
    processes: int,
) -> list[_Result]:
    """`function(method, task)` for all tasks. The processes share this one's threads.

    They are spawned, since a fork hangs once OpenMP has run. Unlike the standard library, loky can
    send them lambdas and the classes that PySCF makes at run time, and does not rerun the script.
    """
    processes = min(_checks.integer(processes, "processes", 1), len(tasks))
    if processes <= 1:
        return [function(method, task) for task in tasks]
    import loky

    adapter, threads = adapter_of(method), max(lib.num_threads() // processes, 1)
    pool = loky.ProcessPoolExecutor(processes, env=dict.fromkeys(_THREAD_VARIABLES, str(threads)))
    try:
        futures = [pool.submit(_in_worker, function, method, adapter, task) for task in tasks]
        for future in loky.as_completed(futures):
            future.result()  # the first error, or Ctrl-C, ends the others at once
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise
    pool.shutdown()
    return [future.result() for future in futures]
