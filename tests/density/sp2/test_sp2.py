import numpy as np
import pytest
import scipy.sparse
from density.model_systems import dense, diagonalised, insulator, with_levels
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pyscf import lib

from pyscf_ext.density import SP2Solver, _spectrum, sp2
from pyscf_ext.density.sp2 import _purify, _solver
from pyscf_ext.density.sp2._factor import inverse_factor
from pyscf_ext.sparse import BlockMatrix

FOCK, OVERLAP, NOCC, SIZES = insulator()
N = FOCK.shape[0]


def blocked(matrix):
    return BlockMatrix.from_scipy(scipy.sparse.csr_array(matrix), SIZES)


@pytest.fixture(params=["dense", "sparse"])
def either_path(request, monkeypatch):
    monkeypatch.setattr(_solver, "_suits_dense_blas", lambda *_: request.param == "dense")


@pytest.mark.parametrize("overlap", [None, OVERLAP], ids=["orthogonal", "overlap"])
@pytest.mark.parametrize("threshold", [1e-4, 1e-6, 1e-8, 1e-10])
def test_errors_follow_the_threshold(overlap, threshold):
    dm, weighted, levels = diagonalised(FOCK, NOCC, overlap)
    result = sp2(FOCK, NOCC, overlap, SIZES, threshold)
    assert result.converged
    assert 0.01 * threshold < abs(dense(result.dm) - dm).max() < 10 * threshold
    assert abs(dense(result.energy_weighted()) - weighted).max() < 10 * threshold
    assert abs(result.energy / levels[:NOCC].sum() - 1) < 2e-3 * threshold * max(1, 1e5 * threshold)
    assert levels[NOCC - 1] - 1e-4 < result.homo < result.lumo < levels[NOCC] + 1e-4


@pytest.mark.parametrize(
    "form", [dense, scipy.sparse.csr_array, scipy.sparse.csr_matrix, BlockMatrix.from_scipy]
)
def test_shuffled_input_of_any_kind_comes_back_as_it_was(form):
    order = np.random.default_rng(0).permutation(N) if form != BlockMatrix.from_scipy else ...
    fock, overlap = (
        form(scipy.sparse.csr_array(dense(m)[order][:, order])) for m in (FOCK, OVERLAP)
    )
    result = sp2(fock, NOCC, overlap)
    assert type(result.dm) is type(result.energy_weighted()) is type(fock)
    assert_allclose(dense(result.dm), diagonalised(fock, NOCC, overlap)[0], atol=1e-5)


def test_small_or_full_matrices_go_to_dense_blas_and_others_do_not(monkeypatch):
    calls, product = [], BlockMatrix.product
    monkeypatch.setattr(BlockMatrix, "product", lambda *a, **k: calls.append(1) or product(*a, **k))
    small, _, nocc, _ = insulator(20)
    assert_allclose(dense(sp2(small, nocc).dm), diagonalised(small, nocc)[0], atol=1e-9)
    levels = np.repeat([-1.0, 1.0], 150) + np.linspace(0, 1, 300)
    assert_allclose(sp2(with_levels(levels), 150).dm, with_levels(levels < 0), atol=1e-11)
    assert not calls
    sp2(dense(FOCK), NOCC)
    assert calls


@settings(phases=[Phase.generate])  # shrinking a list of floats takes minutes
@given(
    st.lists(st.floats(-30, 5), min_size=2, max_size=40),
    st.floats(0, 0.999),
    st.floats(-6, 0),
    st.none() | st.tuples(st.floats(-30, 5), st.floats(0, 10)),
)
def test_any_spectrum_with_any_guess_of_the_gap(levels, filling, log_gap, guess):
    nocc = 1 + int(filling * (len(levels) - 1))
    filled = np.arange(len(levels)) < nocc
    levels = np.sort(levels) + 10**log_gap * ~filled
    result = sp2(with_levels(levels), nocc, gap=guess and (guess[0], sum(guess)))
    assert result.converged
    assert_allclose(result.dm, with_levels(filled), atol=1e-11 / 10**log_gap)


def test_a_wrong_gap_that_folds_two_levels_together():
    levels = [-29.3, -25.7, -25.7, -14.6, -13.6, -9.0, -5.3, -4.8, -3.5, -2.2, 0, 0, 0, 0.8, 5, 5]
    result = sp2(with_levels(levels), 6, gap=(-19.2, -9.7))
    assert_allclose(result.dm, with_levels(np.arange(16) < 6), atol=1e-10)


def test_levels_far_from_zero():
    result = sp2(with_levels(-12.7 + np.array([0, 3e-5, 3e-5])), 1)
    assert_allclose(result.dm, with_levels([1, 0, 0]), atol=1e-9)


def test_a_known_gap_and_tight_bounds_save_steps(monkeypatch):
    fock = with_levels(np.r_[np.linspace(-1, -0.1, 50), np.linspace(0.1, 1, 70)])
    first = sp2(fock, 50)
    second = sp2(fock, 50, gap=(first.homo, first.lumo))
    monkeypatch.setattr(_purify, "lanczos", lambda _: _spectrum.Spectrum(np.zeros(1), np.ones(1)))
    assert second.cycles < first.cycles < sp2(fock, 50).cycles


@pytest.mark.parametrize("level", [-3.0, -1.2, 1.2, 3.0])
def test_an_eigenvalue_that_lanczos_missed(level, monkeypatch, either_path):
    levels = np.r_[np.linspace(-1, -0.3, 30), np.linspace(0.3, 1, 30)]
    seen = _spectrum.Spectrum(levels, np.full(60, 1 / 60))
    monkeypatch.setattr(_purify, "lanczos", lambda _: seen)
    levels = np.sort(np.append(levels, level))
    result = sp2(with_levels(levels), int((levels < 0).sum()), gap=(-0.2, 0.2))
    assert_allclose(result.dm, with_levels(levels < 0), atol=1e-5)


@pytest.mark.parametrize("level", [-0.3, -0.05, 0.25])
@pytest.mark.parametrize("filled", [0, 1])
def test_one_level_inside_the_gap_of_a_large_system(level, filled):
    fock = scipy.sparse.block_diag([FOCK] * 6 + [[[level]]], format="csr")
    result = sp2(fock, 6 * NOCC + filled, blocks=[*SIZES] * 6 + [1], gap=(-0.35, 0.3))
    assert_allclose(result.dm.diagonal()[-1], filled, atol=1e-6)
    assert_allclose(result.energy, 6 * diagonalised(FOCK, NOCC)[2][:NOCC].sum() + filled * level)


def test_solver_keeps_its_factor_and_gap_and_honours_pattern_and_drafts(monkeypatch):
    calls = []
    monkeypatch.setattr(_solver, "inverse_factor", lambda *a: calls.append(1) or inverse_factor(*a))
    f, s, solver = blocked(FOCK), blocked(OVERLAP), SP2Solver()
    exact = diagonalised(f, NOCC, s)[0] * (dense(s) != 0)
    draft = solver.solve(f, NOCC, s, pattern=s, accuracy=1e-4)
    assert solver.gap == (draft.homo, draft.lumo)
    final = solver.for_other_spin().solve(f, NOCC, s, pattern=s)
    assert (draft.draft, final.draft, len(calls)) == (True, False, 1)
    assert_array_equal(final.dm.indices, s.indices)
    assert_array_equal(final.energy_weighted().indices, s.indices)
    assert_allclose(dense(final.dm), exact, atol=1e-5)
    assert_allclose(draft.dm.row_dots(s), final.dm.row_dots(s), atol=1e-4)
    solver.solve(f, NOCC, s.copy())
    solver.reset()
    assert (len(calls), solver.gap) == (2, None)


@pytest.mark.parametrize("smallest", [0.3, 1e-2, 1e-4])
def test_inverse_factor_of_an_ill_conditioned_overlap(smallest):
    overlap = dense(OVERLAP) - (np.linalg.eigvalsh(dense(OVERLAP))[0] - smallest) * np.eye(N)
    z = dense(inverse_factor(blocked(50 * overlap), 1e-9).z)
    assert_allclose(z.T @ (50 * overlap) @ z, np.eye(N), atol=1e-6)


def test_result_does_not_depend_on_the_thread_count():
    with lib.with_omp_threads(1):
        one = sp2(FOCK, NOCC, OVERLAP, SIZES)
    with lib.with_omp_threads(3):
        three = sp2(FOCK, NOCC, OVERLAP, SIZES)
    assert one.energy == three.energy
    assert_array_equal(one.dm.data, three.dm.data)


@pytest.mark.usefixtures("either_path")
class TestHardInput:
    @pytest.mark.parametrize("threshold", [1e-30, 0.0])
    def test_unreachable_threshold(self, threshold):
        result = sp2(FOCK, NOCC, OVERLAP, SIZES, threshold)
        assert result.converged
        assert result.cycles < 15
        assert_allclose(dense(result.dm), diagonalised(FOCK, NOCC, OVERLAP)[0], atol=1e-10)

    def test_idempotent_input(self):
        projector = diagonalised(FOCK, NOCC)[0]
        result = sp2(-projector, NOCC, blocks=SIZES)
        assert result.converged
        assert_allclose(result.dm, projector, atol=1e-5)
        assert_allclose(sp2(np.diag([0.0, 1, 0]), 2).dm, np.diag([1.0, 0, 1]), atol=1e-9)

    @pytest.mark.parametrize("nocc", [0, N])
    def test_empty_and_full(self, nocc):
        dm, weighted, levels = diagonalised(FOCK, nocc, OVERLAP)
        result = sp2(FOCK, nocc, OVERLAP, SIZES)
        assert result.converged
        assert_allclose(dense(result.dm), dm, atol=1e-5)
        assert_allclose(dense(result.energy_weighted()), weighted, atol=1e-5)
        assert_allclose(result.energy, levels[:nocc].sum())

    @pytest.mark.parametrize("unit", [1e-6, 627.5])
    def test_units_do_not_matter(self, unit):
        result = sp2(unit * FOCK, NOCC, OVERLAP, SIZES)
        assert_allclose(dense(result.dm), diagonalised(FOCK, NOCC, OVERLAP)[0], atol=1e-5)

    @pytest.mark.parametrize(
        "fock",
        [
            np.zeros((40, 40)),
            3 * np.eye(40),
            with_levels(np.r_[np.linspace(-1, -0.5, 19), 0, 0, np.linspace(0.2, 1, 19)]),
            np.roll(np.eye(40), 1, 0) + np.roll(np.eye(40), -1, 0),
        ],
        ids=["zero", "identity", "degenerate", "metal"],
    )
    def test_no_gap(self, fock):
        result = sp2(fock, 20)
        assert not result.converged
        assert "No gap" in result.reason
        assert "temperature" in result.reason
        assert np.isfinite(result.dm).all()

    @pytest.mark.parametrize("smallest", [-0.5, -1e-3, 0.0])
    def test_overlap_that_is_not_positive_definite(self, smallest):
        overlap = dense(OVERLAP) - (np.linalg.eigvalsh(dense(OVERLAP))[0] - smallest) * np.eye(N)
        with pytest.raises(ValueError, match="not positive definite"):
            sp2(FOCK, NOCC, overlap, SIZES)

    @pytest.mark.parametrize("copy_of", [1, 9])
    def test_repeated_basis_function(self, copy_of):
        order = np.r_[copy_of, 1:N]
        with pytest.raises(ValueError, match="not positive definite"):
            sp2(FOCK, NOCC, OVERLAP[order][:, order], SIZES)

    @pytest.mark.parametrize("name", ["fock", "overlap"])
    @pytest.mark.parametrize(("value", "message"), [(np.nan, "holds NaN"), (1, "is not symmetric")])
    def test_one_bad_element(self, name, value, message):
        matrices = {"fock": blocked(FOCK), "overlap": blocked(OVERLAP)}
        matrices[name].data[1] = value
        with pytest.raises(ValueError, match=f"{name} {message}"):
            sp2(nocc=NOCC, **matrices)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"fock": np.ones((2, 3))}, ValueError, "square"),
        ({"fock": np.eye(3) * 1j}, TypeError, "complex"),
        ({"fock": scipy.sparse.eye(3) * np.inf}, ValueError, "fock holds NaN"),
        ({"overlap": np.eye(2)}, ValueError, "overlap has shape"),
        ({"nocc": 4}, ValueError, "more than the 3"),
        ({"nocc": -1}, ValueError, "nocc"),
        ({"nocc": 1.5}, ValueError, "not whole"),
        ({"blocks": [2, 2]}, ValueError, "add up"),
        ({"threshold": 0.5}, ValueError, "too large"),
        ({"gap": (1.0, 0.0)}, ValueError, "gap"),
        ({"gap": 0.3}, ValueError, "gap"),
    ],
)
def test_bad_arguments(options, error, message):
    with pytest.raises(error, match=message):
        sp2(**{"fock": np.diag([1.0, 2, 3]), "nocc": 1, **options})


def test_truncation_does_not_miscount_the_orbitals_of_a_large_draft():
    fock = BlockMatrix.from_scipy(scipy.sparse.block_diag([FOCK] * 60), [*SIZES] * 60)
    result = _purify.purify(fock, 60 * NOCC, 3e-3, focused=False)
    assert not result.reason
    assert abs(result.x.trace() - 60 * NOCC) < 0.05
