import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from pyscf_ext import _native, fci


def blas_threads():
    return [entry["num_threads"] for entry in threadpool_info() if entry["user_api"] == "blas"]


def test_blas_is_restored_when_the_first_holder_leaves_first():
    entered, leave = threading.Event(), threading.Event()

    def hold():
        with _native.serial_blas():
            entered.set()
            leave.wait(30)

    with threadpool_limits(2, "blas"), ThreadPoolExecutor(1) as pool:
        before = blas_threads()
        first = pool.submit(hold)
        entered.wait(30)
        with _native.serial_blas():
            leave.set()
            first.result()
            assert set(blas_threads()) == {1}
        assert blas_threads() == before
        assert max(before) == 2


def test_solves_in_a_thread_pool_agree_and_leave_the_thread_counts():
    norb = 8
    h1 = -np.eye(norb, k=1) - np.eye(norb, k=-1)
    eri = np.zeros((norb,) * 4)
    np.einsum("iiii->i", eri)[:] = 2

    def solve(_):
        return fci.FCISolver().kernel(h1, eri, norb, norb)[0]

    with threadpool_limits(2, "blas"):
        before = blas_threads()
        with ThreadPoolExecutor(2) as pool:
            energies = list(pool.map(solve, range(4)))
        assert blas_threads() == before
    np.testing.assert_allclose(energies, solve(0), atol=1e-9)
