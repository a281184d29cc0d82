"""Who gets the cores during an SCF.

There are three pools of threads: OpenMP's, and one for each BLAS, NumPy's and SciPy's. The idle
threads of a pool spin for tens of milliseconds, and slow whichever pool works next. So only the
pool with most of the work gets threads. The sizes were measured on two cores of a Skylake Xeon.
"""

from contextlib import AbstractContextManager, ExitStack, nullcontext

from pyscf import lib

from pyscf_ext._native import serial_blas
from pyscf_ext.semiempirical.matrices import Basis

# Orbitals of a dense run.
_TINY = 100  # up to here BLAS starts no threads of itself
_THREADED_BLAS = 500  # from here the solver gains from them
_THREADED_KERNELS = (
    2000  # and from here the OpenMP kernels gain more than the change of pools costs
)


def around_solver(basis: Basis) -> AbstractContextManager[object]:
    """For what a dense solver does outside the cycles."""
    return serial_blas() if basis.dense and _TINY < basis.nao < _THREADED_BLAS else nullcontext()


def between_solves(basis: Basis) -> AbstractContextManager[object]:
    """For NumPy's products in a cycle, while the solver has SciPy's threads."""
    return serial_blas() if basis.dense and basis.nao >= _THREADED_BLAS else nullcontext()


def for_cycles(solver: str, basis: Basis) -> AbstractContextManager[object]:
    """Around all cycles of a run."""
    if basis.dense and basis.nao <= _TINY:
        return lib.with_omp_threads(1)
    stack = ExitStack()
    stack.enter_context(serial_blas() if solver == "local" else around_solver(basis))
    if basis.dense and basis.nao < _THREADED_KERNELS:
        stack.enter_context(lib.with_omp_threads(1))
    return stack
