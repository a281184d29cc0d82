"""The solver against dense diagonalisation and against pyscf.lib.davidson1."""

import inspect
import io
import os
import threading
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from davidson.operators import (
    Counted,
    active_space,
    fci_matrix,
    fci_problem,
    mean_field,
    model_matrix,
    true_residuals,
)
from pyscf import lib
from scipy.sparse.linalg import aslinearoperator

from pyscf_ext.davidson import Davidson, davidson1
from pyscf_ext.davidson._bounds import EnergyBound
from pyscf_ext.davidson._store import Ledger
from pyscf_ext.davidson._subspace import Space

KINDS = ["bitwise", "elementwise", None]
A = model_matrix(300)
VALUES, VECTORS = np.linalg.eigh(A)
UNIT = np.eye(len(A))


def check(result, matrix=A, values=VALUES, tolerance=1e-6):
    converged, e, xs = result
    assert converged.all()
    assert e == pytest.approx(values[: len(e)], abs=1e-9)
    assert true_residuals(Counted(matrix), e, xs).max() < tolerance
    assert np.allclose(np.array(xs) @ np.array(xs).T, np.eye(len(e)), rtol=0, atol=1e-10)


def banded(n):
    """A long operator that is cheap to apply, and its diagonal."""
    diagonal = np.log1p(np.random.default_rng(0).permutation(n))
    offsets = [7**k for k in range(6)]
    upper = scipy.sparse.diags([np.full(n - k, 0.15) for k in offsets], offsets)
    return (upper + upper.T + scipy.sparse.diags(diagonal)).tocsr(), diagonal


@pytest.mark.parametrize("compression", KINDS)
@pytest.mark.parametrize(("nroots", "max_space", "batch"), [(1, 50, None), (1, 4, None), (4, 8, 1)])
@pytest.mark.parametrize("function", [False, True])
def test_roots_with_and_without_restarts(compression, nroots, max_space, batch, function):
    solver = Davidson(compression, max_space=max_space, batch=batch, max_cycle=400)
    aop, precond = Counted(A), lib.make_diag_precond(A.diagonal()) if function else A.diagonal()
    result = solver.kernel(aop, UNIT[:nroots], precond, nroots)
    check(result)
    stats = solver.stats
    assert (len(result[1]), aop.largest_batch, aop.products) == (nroots, 1, stats.products)
    assert (stats.restarts > 0) == (max_space < 50)
    assert len(stats.energies) == len(stats.residuals) == stats.cycles
    assert (true_residuals(aop, *result[1:]) <= stats.residuals[-1] + 1e-13).all()
    assert (stats.compression_ratio > 3) == (compression == "bitwise")


@pytest.mark.parametrize(
    ("atom", "norb", "nelec", "nroots", "ratio"),
    [("methanol", 10, 10, 1, 8), ("N 0 0 0; N 0 0 2", 8, 10, 1, 5), ("methanol", 8, 8, 4, 5)],
)
def test_as_many_products_in_a_fraction_of_the_bytes(atom, norb, nelec, nroots, ratio):
    problem = fci_problem(*active_space(mean_field(atom), norb, nelec), nroots)
    plain, packed = (Davidson(kind, tol=1e-10, max_space=12) for kind in (None, "bitwise"))
    expected = plain.kernel(*problem, nroots)[1]
    converged, e, xs = packed.kernel(*problem, nroots)
    assert converged.all()
    assert e == pytest.approx(expected, abs=1e-9)
    assert true_residuals(problem[0], e, xs).max() < 1e-5
    assert packed.stats.products <= max(1.1 * plain.stats.products, plain.stats.products + 1)
    assert plain.stats.peak_bytes / packed.stats.peak_bytes >= ratio


@pytest.mark.parametrize("compression", KINDS[:2])
@pytest.mark.parametrize("bound", ["eq3", "eq5", "eq6", "eq8"])
def test_a_loose_bound_saves_bytes_and_is_tightened_when_it_stalls(bound, compression):
    problem = fci_problem(*active_space(mean_field("methanol"), 6, 6))
    expected = lib.davidson1(*problem)[1]
    stats = []
    for tau in (1e-16, 1e-4):
        solver = Davidson(compression, bound=bound, tau=tau, tol=1e-10)
        converged, e, xs = solver.kernel(*problem)
        assert converged.all()
        assert e == pytest.approx(expected, abs=1e-9)
        assert true_residuals(problem[0], e, xs) <= solver.stats.residuals[-1] + 1e-13 < 1e-5
        stats.append(solver.stats)
    assert stats[1].stored_bytes[2] < stats[0].stored_bytes[2]
    assert stats[0].tightenings == 0 < stats[1].tightenings


@pytest.mark.parametrize("bound", ["eq3", "eq5", "eq6", "eq8"])
def test_the_bounds_are_the_papers(bound):
    n, tau, d, e, u = len(A), 0.3, A.diagonal().copy(), VALUES[0], VECTORS[:, 0]
    space = Space(n, "bitwise", Ledger(np.inf), d, None, None)
    rule = EnergyBound(space, 1e-5, 12, bound, tau, Counted(A))
    rule.observe(VALUES, u.copy)
    a = abs(A @ u).sum() / abs(A.sum())
    beta = {
        "eq3": (tau / abs(d - e).sum()) ** 0.5,
        "eq5": (tau / (abs((A - e * UNIT).sum()) + n * tau)) ** 0.5,
        "eq6": (tau / (abs(d - e).sum() + n * tau)) ** 0.5,
        "eq8": (a**2 + tau / abs(A.sum())) ** 0.5 - a,
    }[bound]
    assert rule.product(0.1).element == rule.trial(0.1, 1.0).element == pytest.approx(beta / 0.1)


def test_a_stiff_matrix_needs_few_more_products():
    stiff = A - np.diag(A.diagonal()) + np.diag(np.logspace(0, 6, len(A)))
    solvers = [Davidson(kind, tol=1e-10) for kind in (None, "bitwise")]
    for solver in solvers:
        check(solver.kernel(stiff, UNIT[0]), stiff, np.linalg.eigvalsh(stiff), 1e-5)
    assert solvers[1].stats.products <= 1.25 * solvers[0].stats.products


def test_davidson1_has_pyscfs_arguments_and_result():
    theirs = inspect.signature(lib.davidson1).parameters
    ours = inspect.signature(davidson1).parameters
    assert list(ours)[: len(theirs)] == list(theirs)
    for name in ("tol", "max_cycle", "max_space", "lindep", "nroots", "dot", "tol_residual"):
        assert ours[name].default == theirs[name].default
    for nroots in (1, 3):
        arguments = (
            Counted(A),
            lambda k=nroots: list(UNIT[:k]),
            lib.make_diag_precond(A.diagonal()),
        )
        options = {"nroots": nroots, "max_cycle": 200, "lessio": True, "follow_state": True}
        expected, result = lib.davidson1(*arguments, **options), davidson1(*arguments, **options)
        assert [type(item) for item in result] == [type(item) for item in expected]
        assert result[0].shape == result[1].shape == (nroots,)
        assert abs(np.sum(np.array(result[2]) * expected[2], axis=1)) == pytest.approx(1)
        check(result)


def test_pick_and_fill_heff():
    def nearest(w, v, nroots, envs):
        overlaps = np.array([x @ VECTORS[:, 2] for x in envs["xs"]]) @ v
        best = np.argsort(-abs(overlaps))[:nroots]
        return w[best], v[:, best], best

    def fill(heff, xs, ax, xt, axt, dot):
        calls.append(len(ax))
        lib.linalg_helper._fill_heff_hermitian(heff, xs, ax, xt, axt, dot)

    calls = []
    guess = VECTORS[:, 2] + 0.01
    check(davidson1(A, guess, pick=nearest, max_space=99, max_cycle=99), values=VALUES[2:])
    check(davidson1(A, UNIT[0], fill_heff=fill))
    assert calls[:3] == [1, 2, 3]
    with pytest.raises(RuntimeError, match="pick"):
        davidson1(A, pick=lambda w, v, *_: (w[:0], v[:, :0], []))


@pytest.mark.parametrize("form", [np.asfortranarray, scipy.sparse.coo_matrix, aslinearoperator])
def test_matrices_need_no_guess_and_no_preconditioner(form):
    check(davidson1(form(A), nroots=3, max_cycle=300, max_space=30))


def test_a_random_guess_is_not_drawn_to_an_interior_root():
    h = 1e-3 * (A - np.diag(A.diagonal())) + np.diag(np.arange(len(A), dtype=float))
    for seed in range(3):
        guesses = np.random.default_rng(seed).normal(size=(2, len(A)))
        check(davidson1(h, guesses, nroots=2), h, np.linalg.eigvalsh(h))


def test_diagonal_and_tiny_matrices():
    check(davidson1(np.diag(VALUES), np.ones(len(A)), max_cycle=200), np.diag(VALUES))
    check(davidson1([[3]]), np.array([[3.0]]), [3])
    check(davidson1(np.zeros((5, 5)), nroots=2), np.zeros((5, 5)), [0, 0])
    check(davidson1(lambda xs: xs, [1, 2, 3]), np.eye(3), [1])
    log = lib.logger.Logger(io.StringIO(), lib.logger.WARN)
    assert len(davidson1(A[:3, :3], nroots=5, verbose=log)[1]) == 3
    assert "only 3 of 5 roots" in log.stdout.getvalue()


@pytest.mark.parametrize("compression", KINDS)
def test_a_custom_dot(compression):
    metric = np.random.default_rng(2).uniform(1, 400, len(A))
    h = A / metric[:, None] ** 0.5 * metric**0.5
    solver = Davidson(compression, max_space=10, max_cycle=200)
    converged, e, xs = solver.kernel(h, UNIT[:2], nroots=2, dot=lambda x, y: x @ (metric * y))
    check((converged, e, [x * metric**0.5 for x in xs]))


@pytest.mark.parametrize("hook", ["reduce", "dot"])
def test_vectors_spread_over_ranks(hook):
    """Three threads stand for ranks; one of them holds nothing."""
    parts = [slice(0, 101), slice(101, 101), slice(101, None)]
    barrier, posted = threading.Barrier(3, timeout=300), [None] * 3

    def solve(rank):
        def reduce(values):
            posted[rank] = values
            barrier.wait()
            result = sum(posted)
            barrier.wait()
            return result

        mine = parts[rank]
        hooks = {"reduce": reduce, "dot": lambda x, y: reduce(x @ y)}
        return Davidson(max_space=10).kernel(
            lambda xs: [reduce(A[:, mine] @ x)[mine] for x in xs],
            UNIT[:2, mine], A.diagonal()[mine], 2, **{hook: hooks[hook]},
        )  # fmt: skip

    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(solve, range(3)))
    check((*results[1][:2], list(np.hstack([result[2] for result in results]))))


@pytest.mark.parametrize("n", [200, 40_000])
def test_a_projector_keeps_lower_states_out(n):
    """Two copies of a chain, mixed by a rotation that rounding does not respect."""
    chain = banded(n)[0] if n > 1000 else scipy.sparse.csr_matrix(A[:n, :n])
    keep = np.outer([0.6, 0.8], [0.6, 0.8])
    h = scipy.sparse.kron(np.eye(2), chain) + scipy.sparse.kron(
        keep - np.eye(2), scipy.sparse.eye(n)
    )
    projector = scipy.sparse.kron(keep, scipy.sparse.eye(n)).tocsr()
    guesses = np.zeros((3, 2 * n))
    guesses[range(3), np.argsort(chain.diagonal())[:3]] = 1
    expected = Davidson(None).kernel(chain, guesses[:, :n], nroots=2)[1]
    solver = Davidson()
    result = solver.kernel(h, guesses, nroots=2, project=projector.dot)
    check(result, h, expected)
    assert max(np.linalg.norm(projector @ x - x) for x in result[2]) < 1e-12
    assert (solver.stats.compression_ratio > 4) == (n > 1000)


def test_a_guard_finds_the_root_that_the_lowest_guess_lacks():
    lower = np.diag(np.linspace(-49.9, -49, 40)) - 0.06
    h = scipy.linalg.block_diag(A, lower)
    values, unit = np.linalg.eigvalsh(h), np.eye(len(h))
    assert davidson1(h, unit[0])[1] == pytest.approx(VALUES[0])
    assert values[0] < VALUES[0] - 0.1
    check(davidson1(h, unit[[0, len(A)]]), h, values)
    check(davidson1(h), h, values)


@pytest.mark.parametrize("compression", KINDS)
def test_all_36_roots_of_a_hubbard_chain(compression):
    eri = np.zeros((4,) * 4)
    eri[(range(4),) * 4] = 4
    integrals = (-np.eye(4, k=1) - np.eye(4, k=-1), eri, 4, (2, 2))
    h = fci_matrix(*integrals)
    aop, guesses, diagonal = fci_problem(*integrals, 36)
    for x0 in (guesses, guesses[:1]):
        result = davidson1(aop, x0, diagonal, nroots=36, max_space=30, compression=compression)
        assert len(result[1]) == 36
        check(result, h, np.linalg.eigvalsh(h))


def test_too_few_cycles_are_reported_with_the_residual():
    chain = "; ".join(f"H 0 0 {2.5 * i}" for i in range(10))
    problem = fci_problem(*active_space(mean_field(chain, "sto-3g"), 10, 10))
    solver = Davidson(max_cycle=4, stdout=io.StringIO())
    converged, e, xs = solver.kernel(*problem)
    assert not converged.any()
    assert f"residual is {true_residuals(problem[0], e, xs)[0]:.3g}" in solver.stdout.getvalue()
    assert not davidson1(A, tol_residual=1e-18, verbose=0)[0].any()


@pytest.mark.parametrize("compression", KINDS)
def test_exact_and_repeated_guesses(compression):
    solver = Davidson(compression)
    check(solver.kernel(A, VECTORS[:, 0]))  # strided, too
    assert solver.stats.products == 1
    check(solver.kernel(A, [UNIT[0], UNIT[0]]))
    check(solver.kernel(A, [VECTORS[:, 0], -VECTORS[:, 0], 0 * UNIT[0]], nroots=2))
    check(solver.kernel(A, [UNIT[0], UNIT[0] + 1e-6 * UNIT[1]], nroots=2))


def test_inputs_are_left_alone_and_a_reused_buffer_is_safe():
    guess, diagonal, buffer = UNIT[0].copy(), A.diagonal().copy(), np.empty(len(A))
    for compression in KINDS:
        check(Davidson(compression).kernel(lambda xs: [A.dot(xs[0], out=buffer)], guess, diagonal))
    assert (guess == UNIT[0]).all()
    assert (diagonal == A.diagonal()).all()


def test_a_callback_sees_ritz_vectors_and_can_stop():
    def callback(envs):
        x = envs["x0"][1]
        assert x @ A @ x == pytest.approx(envs["e"][1], abs=1e-12)
        return envs["icyc"] == 7

    solver = Davidson(max_space=4, verbose=0)
    converged, e, xs = solver.kernel(A, UNIT[:2], nroots=2, callback=callback)
    assert (solver.stats.cycles, converged.any()) == (8, False)
    assert solver.stats.restarts
    assert xs[0] @ A @ xs[0] == pytest.approx(e[0], abs=1e-12)


def test_few_vectors_are_alive_and_the_rest_goes_to_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(lib.param, "TMPDIR", str(tmp_path))
    n = 100_000
    h, diagonal = banded(n)
    guess = (diagonal == 0) + 1e-3
    peaks, results = [], []
    solvers = [Davidson(), Davidson(max_memory=Davidson.memory_needed(n))]
    for solver in solvers:
        tracemalloc.start()
        results.append(solver.kernel(Counted(h), guess, diagonal))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert (results[0][2][0] == results[1][2][0]).all()
    assert (solvers[0].stats.disk_bytes, solvers[1].stats.disk_bytes) == (
        0,
        solver.stats.peak_bytes,
    )
    # tracemalloc also counts the untouched part of the buffer for packing, up to one vector.
    assert peaks[1] < 1e6 * solver.max_memory + 8 * n
    assert peaks[0] - peaks[1] == pytest.approx(solver.stats.peak_bytes, rel=0.3)


@pytest.mark.parametrize("compression", KINDS)
def test_scratch_files_never_have_a_name_and_are_closed(tmp_path, monkeypatch, compression):
    def interrupt(envs):
        assert not list(tmp_path.iterdir())
        if envs["icyc"] == 5:
            assert descriptors() > before
            raise KeyboardInterrupt

    def descriptors():
        return len(os.listdir("/dev/fd"))

    monkeypatch.setattr(lib.param, "TMPDIR", str(tmp_path))
    solver, before = Davidson(compression, max_memory=0, max_space=4), descriptors()
    check(solver.kernel(A, UNIT[0]))
    with pytest.raises(KeyboardInterrupt):
        solver.kernel(A, UNIT[0], callback=interrupt)
    assert descriptors() <= before
    monkeypatch.setattr(lib.param, "TMPDIR", str(tmp_path / "missing"))
    with pytest.raises(OSError, match="max_memory"):
        solver.kernel(A)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((A, UNIT[0] * 1j), {}, "complex"),
        ((A * 1j,), {}, "complex"),
        ((lambda xs: [1j * x for x in xs], UNIT[0]), {}, "complex"),
        ((np.triu(A),), {}, "not symmetric"),
        ((A[:2],), {}, "square"),
        ((A, UNIT[0, :7]), {}, "7 elements; expected 300"),
        ((A, None, np.ones(7)), {}, "7 elements; expected 300"),
        ((A, 0 * UNIT[0]), {}, "zero"),
        ((A, np.nan * UNIT[0]), {}, "nan"),
        ((A, UNIT[0], lambda r, e, x: r * np.nan), {}, "nan"),
        ((lambda xs: [np.nan * x for x in xs], UNIT[0]), {}, "NaN"),
        ((lambda xs: [], UNIT[0]), {}, "0 products"),
        ((Counted(A), []), {}, "x0 is empty"),
        ((Counted(A), UNIT[0]), {"bound": "eq3"}, "diagonal"),
        ((A,), {"nroots": 0}, "nroots"),
        ((A,), {"tol": -1}, "tol"),
        ((A,), {"compression": "zip"}, "bitwise"),
        ((A,), {"bound": 4}, "eq3"),
        ((A,), {"tolerance": 1}, "tolerance"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        davidson1(*arguments, **options)


@pytest.mark.parametrize(
    "name, alias",
    [("dachsel_lischka", "eq3"), ("matrix", "eq5"), ("diagonal", "eq6"), ("quadratic", "eq8")],
)
def test_a_bound_and_its_equation_number_are_one(name, alias):
    solvers = [Davidson(bound=bound, tol=1e-9) for bound in (name, alias, "budget")]
    for solver in solvers:
        solver.kernel(A, UNIT[0])
    assert solvers[0].stats.stored_bytes == solvers[1].stats.stored_bytes
    assert solvers[0].stats.stored_bytes != solvers[2].stats.stored_bytes


@pytest.mark.parametrize("compression", [None, "bitwise", "elementwise"])
def test_a_thick_restart_saves_products(compression):
    runs = [Davidson(compression, max_space=6, thick_restart=thick) for thick in (False, True)]
    for solver in runs:
        converged, e, x = solver.kernel(A, UNIT[:2], nroots=2)
        assert converged.all() and solver.stats.restarts
        assert e == pytest.approx(np.linalg.eigvalsh(A)[:2], abs=1e-10)
        residuals = np.linalg.norm(np.array(x) @ A - e[:, None] * x, axis=1)
        assert (residuals <= solver.stats.residuals[-1] + 1e-12).all()
    assert runs[1].stats.products < runs[0].stats.products


def test_a_float32_diagonal_is_precise_enough():
    diagonal = A.diagonal().astype(np.float32)
    converged, e, _ = Davidson().kernel(A, UNIT[0], diagonal)
    assert converged.all() and e == pytest.approx(np.linalg.eigvalsh(A)[:1], abs=1e-11)
    diagonal[3] = np.nan
    with pytest.raises(ValueError, match="diagonal holds NaN"):
        Davidson().kernel(A, UNIT[0], diagonal)


def test_a_finished_root_rests_and_is_judged_again_at_the_end():
    asked, (values, vectors), solver = [], np.linalg.eigh(A), Davidson()
    judge = lambda k, values, norm: asked.append(k)  # noqa: E731
    converged, e, _ = solver.kernel(A, [vectors[:, 0], UNIT[1]], nroots=2, judge=judge)
    assert converged.all() and e == pytest.approx(values[:2], abs=1e-10)
    assert asked[-1] == 0 and asked.count(0) < asked.count(1) == solver.stats.cycles


def test_a_judge_drops_a_root_and_a_refined_step_is_taken():
    def refine(step, pole):
        residual = step * (A.diagonal() - pole)
        step[:] = np.linalg.solve(A - (pole - 0.05) * UNIT, residual)

    plain, hooked = Davidson(), Davidson()
    expected = plain.kernel(A, UNIT[:2], nroots=2)[1]
    judge = lambda k, values, norm: False if k else None  # noqa: E731
    converged, e, vectors = hooked.kernel(A, UNIT[:2], nroots=2, refine=refine, judge=judge)
    assert converged.all() and len(vectors) == 1 and e == pytest.approx(expected[:1], abs=1e-10)
    assert hooked.stats.cycles < plain.stats.cycles


def test_a_larger_error_share_stores_less():
    runs = [Davidson(error_share=share) for share in (0.01, 0.6)]
    assert all(solver.kernel(A, UNIT[0])[0].all() for solver in runs)
    assert runs[1].stats.peak_bytes < runs[0].stats.peak_bytes
