"""Holding BLAS to one thread while our own threads call it."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that threadpoolctl finds it)
from threadpoolctl import LibController, ThreadpoolController

_lock = threading.Lock()
_holders = 0
_shared_counts: list[tuple[LibController, int]] = []


@cache
def libraries() -> ThreadpoolController:
    """The BLAS libraries of this process."""
    return ThreadpoolController().select(user_api="blas")


def _lower(per_thread: bool) -> list[tuple[LibController, int]]:
    """Set one thread where the count is each caller's own (OpenMP), or where it is not."""
    counts = [
        (library, count)
        for library in libraries().lib_controllers
        if (getattr(library, "threading_layer", None) == "openmp") == per_thread
        and (count := library.num_threads or 1) > 1
    ]
    _set([(library, 1) for library, _ in counts])
    return counts


def _set(counts: list[tuple[LibController, int]]) -> None:
    for library, count in counts:
        # From version 3.8, threadpoolctl heeds only the Python thread that set a limit first.
        release = getattr(library, "clear_controlling_thread", lambda force: None)
        release(force=True)
        library.set_num_threads(count)
        release(force=True)


@contextmanager
def serial_blas() -> Iterator[None]:
    """Hold BLAS to one thread, around a kernel that calls it inside `prange`.

    A count that all Python threads share is restored by the last of them to leave.
    """
    global _holders, _shared_counts
    own_counts = _lower(per_thread=True)
    with _lock:
        if _holders == 0:
            _shared_counts = _lower(per_thread=False)
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if _holders == 0:
                _set(_shared_counts)
        _set(own_counts)
