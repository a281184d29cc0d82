"""The dense solver's cheap cycles against whole diagonalisations."""

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from pyscf_ext.density import DenseSolver, occupations
from pyscf_ext.density._dense import _blas, _solver

N = 161


def chain(seed, gap, orthogonal=False, reach=5):
    """A banded F and S whose levels form two bands, and a function that adds a potential."""
    rng = np.random.default_rng(seed)
    distance = np.abs(np.subtract.outer(np.arange(N), np.arange(N)))

    def band(size):
        half = rng.normal(size=(N, N)) * size * (distance > 0) * (distance <= reach)
        return half + half.T

    overlap = np.eye(N) + (0 if orthogonal else band(0.02))
    sign = np.where(np.arange(N) % 2, 1, -1)
    fock = np.diag(sign * (gap + 0.6 * rng.random(N))) + band(0.01)

    def shifted(size):
        v = size * np.sin(np.arange(N) / 9) + size / 3 * rng.normal(size=N)
        return fock + overlap * np.add.outer(v, v) / 2

    return shifted, None if orthogonal else overlap


def exact(fock, nocc, overlap, kt):
    levels, c = scipy.linalg.eigh(fock, overlap)
    filled = occupations(levels, nocc, kt)[0]
    return (c * filled) @ c.T, (c * filled * levels) @ c.T, filled @ levels


@pytest.fixture
def diagonalisations(monkeypatch):
    calls = []
    for name in ("ssyevd", "dsyevd"):
        routine = getattr(_blas.lapack, name)
        monkeypatch.setattr(
            _blas.lapack, name, lambda *a, f=routine, n=name, **k: calls.append(n) or f(*a, **k)
        )
    return calls


@pytest.mark.parametrize("orthogonal", [False, True])
@pytest.mark.parametrize(
    ("gap", "kt", "nocc", "reach"),
    [
        (0.1, 0, 81, 5),
        (0.1, 0, 81, N // 3),
        (0, 1e-3, 81, 5),
        (0.1, 0, 80.5, 5),
        (0.1, 2e-3, 83, 5),
    ],
)
def test_one_diagonalisation_in_float32_gives_an_exact_result(
    gap, kt, nocc, reach, orthogonal, diagonalisations
):
    shifted, overlap = chain(0, gap, orthogonal, reach)
    solver = DenseSolver(kt, refine=True)
    for size in 5e-3, 1e-3, 1e-4, 1e-5:
        fock = shifted(size)
        draft = solver.solve(fock, nocc, overlap, 1e-8, accuracy=size)
        assert draft.draft
        assert_allclose(
            draft.dm, exact(fock, nocc, overlap, kt)[0], atol=size * (1 + 30 * bool(kt))
        )
    fock = shifted(1e-6)
    result, (dm, weighted, energy) = (
        solver.solve(fock, nocc, overlap, 1e-8),
        exact(fock, nocc, overlap, kt),
    )
    assert diagonalisations == ["ssyevd"] and not result.draft
    assert_allclose(result.dm, dm, atol=1e-8)
    assert_allclose(result.energy_weighted(), weighted, atol=1e-8)
    assert result.energy == pytest.approx(energy, abs=1e-9)
    assert np.array_equal(result.dm, result.dm.T)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("threshold", [1e-7, 1e-12])
def test_a_final_result_is_exact_after_any_jump(seed, threshold):
    """Large jumps make levels cross, and so must end in a new diagonalisation."""
    rng = np.random.default_rng(seed)
    shifted, overlap = chain(seed, 0.03, seed % 2)
    solver = DenseSolver(kt := 1e-3 * (seed % 3), refine=True)
    for size in 10 ** rng.uniform(-4, -0.5, 5):
        fock = shifted(size)
        result = solver.solve(fock, 81, overlap, threshold)
        assert_allclose(result.dm, exact(fock, 81, overlap, kt)[0], atol=max(threshold, 1e-10))


@pytest.mark.parametrize("accuracy", [1e-3, 1e-6])  # in float32 and in float64
def test_a_draft_may_leave_out_the_zeros_of_its_pattern(accuracy):
    shifted, overlap = chain(1, 0.1)
    solver, fock = DenseSolver(refine=True), shifted(1e-3)
    dm, _, energy = exact(fock, 81, overlap, 0)
    draft = solver.solve(fock, 81, overlap, 1e-14, overlap, accuracy)
    assert draft.draft and np.count_nonzero(draft.dm) < N * N / 4
    assert_allclose(draft.dm[overlap != 0], dm[overlap != 0], atol=accuracy)
    assert draft.energy == pytest.approx(energy, abs=accuracy)
    assert_allclose(solver.solve(fock, 81, overlap, 1e-8, overlap).dm, dm, atol=1e-8)


def test_a_level_that_drops_from_far_above_is_filled():
    fock = np.diag(np.linspace(-1, 1, N) + 0.3 * (np.arange(N) >= 80))
    solver = DenseSolver(refine=True)
    solver.solve(fock, 80, accuracy=1e-3)
    fock[-1, -1] = -0.5
    assert solver.solve(fock, 80).dm.diagonal()[[79, -1]] == pytest.approx([0, 1], abs=1e-9)


def test_a_degenerate_level_stays_shared():
    levels = np.linspace(-1, 1, N)
    levels[79:82] = 0
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(N, N)))[0]
    result = DenseSolver(refine=True).solve((turn * levels) @ turn.T, 80, accuracy=1e-3)
    assert np.diag(turn.T @ result.dm @ turn)[79:82] == pytest.approx([1 / 3] * 3, abs=1e-6)


def test_a_hot_metal_and_a_nearly_singular_overlap_are_diagonalised_in_float64():
    shifted, overlap = chain(1, 0.0)
    singular = overlap.copy()
    singular[0], singular[:, 0], singular[0, 0] = overlap[1], overlap[1], 1 + 1e-7
    for kt, s in (0.02, overlap), (0.0, singular):
        result = DenseSolver(kt, refine=True).solve(fock := shifted(0), 81, s)
        assert result.mo_coeff is not None
        assert result.energy == pytest.approx(exact(fock, 81, s, kt)[2], rel=1e-7)
    with pytest.raises(ValueError, match="not positive definite"):
        DenseSolver(refine=True).solve(fock, 81, np.ones((N, N)))
    assert N >= _solver._REFINED_FROM


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("n", "k"), [(37, 1), (64, 48), (101, 77)])
def test_strips_equal_a_dense_product(n, k, dtype):
    rng = np.random.default_rng(n)
    half = rng.normal(size=(n, n)) * (rng.random((n, n)) < 0.02)
    matrix, x = half + half.T, np.asfortranarray(rng.normal(size=(n, k)), dtype)
    operator = _blas.Operator(matrix, sparse=True)
    assert operator.sparse and not _blas.Operator(np.ones((n, n)), sparse=True).sparse
    assert_allclose(operator @ x, matrix @ x, atol=30 * np.finfo(dtype).eps)


@pytest.mark.parametrize("kt", [0, 1e-6, 0.05])
@pytest.mark.parametrize("nocc", [1.5, 2.0, 3.7])
def test_weighted_levels_fill_as_repeated_ones(kt, nocc):
    levels, copies = np.array([-0.5, -0.2, -0.1, 0.3]), np.array([2, 1, 1, 4])
    filled, fermi = occupations(levels, nocc / 2, kt, copies / 2)
    repeated = occupations(np.repeat(levels, copies), nocc, kt)
    assert np.repeat(filled, copies) == pytest.approx(repeated[0], abs=1e-9)
    assert fermi == pytest.approx(repeated[1], abs=1e-9)
