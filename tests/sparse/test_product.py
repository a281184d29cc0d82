import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pyscf import lib
from sparse.random_blocks import block_norms, expand, random_pair, stored

from pyscf_ext.sparse import BlockMatrix
from pyscf_ext.sparse.product import shared_workspace

sizes = st.lists(st.integers(0, 19), min_size=1, max_size=9)
seeds = st.integers(0, 2**32).map(np.random.default_rng)
MIXED = [6, 1, 4, 9, 8, 5, 17, 2, 7, 3] * 4


@given(sizes, sizes, sizes, seeds, st.sampled_from([0.1, 0.6, 1.0]))
def test_product_of_any_block_sizes(m, k, n, rng, fill):
    (a, da), (b, db), (c, dc) = (random_pair(rng, *s, fill) for s in [(m, k), (k, n), (m, n)])
    assert_allclose(a.multiply(b, 0.7, -1.3, c).to_dense(), 0.7 * da @ db - 1.3 * dc, atol=1e-12)


@given(sizes, sizes, sizes, seeds, st.sampled_from([1e-30, 1.0, 1e40]))
def test_screening_errs_by_no_more_than_the_pairs_under_the_screen(m, k, n, rng, unit):
    (a, da), (b, db) = random_pair(rng, m, k, 0.8, 7), random_pair(rng, k, n, 0.8, 7)
    result = (a * unit).multiply(b * unit, 3.0, screen=1e-7 * unit**2).to_dense() / unit**2
    pairs = 3 * block_norms(da, m, k)[:, :, None] * block_norms(db, k, n)
    # A block of up to three tiles can lose each of them; float32 adds a little for each pair.
    allowed = (np.minimum(pairs, 2e-7) * (pairs < 1e-5)).sum(axis=1) + 1e-8 * len(k)
    assert (block_norms(result - 3 * da @ db, m, n) <= allowed).all()


def test_screening_skips_small_pairs_and_keeps_the_others():
    a = BlockMatrix.from_dense(np.diag([1.0, 1e-3, 1e-5]), [1, 1, 1])
    result = a.product(a, screen=0.99e-6)
    assert_allclose(result.matrix.diagonal(), [1, 1e-6, 0], rtol=1e-6)
    assert result.flops == 4


@given(sizes, seeds, st.sampled_from([0.0, 1e-3]))
def test_symmetric_square_with_filter_and_traces(m, rng, threshold):
    a, dense = random_pair(rng, m, m, 0.4, 4, symmetric=True)
    exact = 2 * dense - dense @ dense + 0.5 * np.eye(len(dense))
    exact *= expand(block_norms(exact, m, m) >= threshold, m, m)
    options = {"shift": 0.5, "threshold": threshold, "screen": 0}
    square, trace, norm2 = a.multiply_with_traces(a, -1, 2, a, symmetric=True, **options)
    assert_allclose(square.to_dense(), exact, atol=1e-12)
    assert_array_equal(square.to_dense(), square.to_dense().T)
    assert_allclose([trace, norm2], [exact.trace(), (exact**2).sum()], rtol=1e-12, atol=1e-11)
    upper = a.multiply(a, -1, 2, a, symmetric="upper", **options)
    assert_array_equal(stored(upper), np.triu(stored(square)))


def test_symmetric_square_is_half_the_work():
    a, dense = random_pair(np.random.default_rng(0), [6] * 40, [6] * 40, 1.0, symmetric=True)
    assert a.product(a).flops == 2 * len(dense) ** 3
    assert a.product(a, symmetric=True).flops == len(dense) ** 3 * 41 // 40


@given(sizes, sizes, seeds, st.sampled_from([0.0, 1e-5]))
def test_pattern_is_the_pattern_of_the_result(m, k, rng, screen):
    (a, da), (b, db) = random_pair(rng, m, k), random_pair(rng, k, m)
    (c, dc), (pattern, _) = random_pair(rng, m, m), random_pair(rng, m, m)
    result = a.multiply(b, 1, 1, c, shift=2, screen=screen, pattern=pattern)
    assert_array_equal(result.offsets, pattern.offsets)
    exact = (da @ db + dc + 2 * np.eye(len(dc))) * expand(stored(pattern), m, m)
    assert_allclose(result.to_dense(), exact, atol=1e-12 + screen)


def test_window_wraps_around():
    rng = np.random.default_rng(1)
    a, dense = random_pair(rng, MIXED, MIXED)
    x, start = rng.integers(0, 2**32, (2, len(MIXED), 3), np.uint32)
    width = np.full_like(x, 3 << 30)
    x[:, 2], start[:, 2], width[:, 2] = 0, 1, 2**32 - 1  # an axis that is not tested
    inside = ((x[None] - start[:, None]) < width[:, None])[:, :, :2].all(axis=2)
    result = a.multiply(a, 1, 1, a, shift=1, window=(x, start, width))
    exact = (dense @ dense + dense + np.eye(len(dense))) * expand(inside, MIXED, MIXED)
    assert_allclose(result.to_dense(), exact, atol=1e-12)


def test_weights_tighten_their_blocks_only():
    a, dense = random_pair(np.random.default_rng(2), MIXED, MIXED, 1.0, 8)
    result = a.multiply(a, threshold=1e-2, screen=1e-2, weights=1e6 * BlockMatrix.identity(MIXED))
    errors = block_norms(result.to_dense() - dense @ dense, MIXED, MIXED)
    assert errors.diagonal().max() < 1e-7
    assert np.median(errors) > 1e-3


@pytest.mark.parametrize("symmetric", [False, True])
def test_result_does_not_depend_on_the_thread_count(symmetric):
    a, _ = random_pair(np.random.default_rng(3), MIXED * 3, MIXED * 3, 0.05, 6, symmetric=True)
    results = []
    for threads in 1, 2, 5:
        with lib.with_omp_threads(threads):
            square, *traces = a.multiply_with_traces(a, threshold=1e-5, symmetric=symmetric)
            results.append([square.data.tobytes(), square.indices.tobytes(), traces, a.dot(square)])
    assert results[0] == results[1] == results[2]


@pytest.mark.parametrize("threads", [1, 3])
def test_result_far_larger_than_its_factors(threads):
    column, dense = random_pair(np.random.default_rng(4), [3] * 150, [2], 1.0)
    with lib.with_omp_threads(threads), shared_workspace():
        first, second = column @ column.T, column.multiply(column.T, 2, symmetric=True)
    assert_allclose(first.to_dense(), dense @ dense.T, atol=1e-13)
    assert_allclose(second.to_dense(), 2 * dense @ dense.T, atol=1e-13)


def test_more_block_columns_than_one_word_of_the_bitmap_covers():
    n = 9000
    shift = BlockMatrix([1] * n, [1] * n, np.arange(n + 1), (np.arange(n) + 4500) % n, np.ones(n))
    both = shift.scaled(1, 2)
    assert abs((both @ both).to_scipy() - both.to_scipy() @ both.to_scipy()).max() == 0


@pytest.mark.parametrize("side", [0, 1])
def test_nan_is_neither_screened_nor_filtered_away(side):
    factors = [BlockMatrix.identity([2, 3]), BlockMatrix.identity([2, 3])]
    factors[side].data[0] = np.nan
    diagonal = factors[0].multiply(factors[1], threshold=1e-3).diagonal()
    assert np.isnan(diagonal[0])
    assert_allclose(diagonal[2:], 1)


def test_bad_arguments():
    a, wide = BlockMatrix.identity([2, 3]), BlockMatrix.from_dense(np.ones((5, 2)), [2, 3], [2])
    other = BlockMatrix.identity([3, 2])
    for options, message in [
        ({"b": other}, "right factor"),
        ({"b": a, "beta": 1}, "needs a matrix c"),
        ({"b": a, "beta": 1, "c": other}, "rows of c"),
        ({"b": a, "pattern": wide}, "columns of pattern"),
        ({"b": wide, "symmetric": True}, "same blocks"),
        ({"b": a, "alpha": np.nan}, "alpha holds NaN"),
        ({"b": a, "threshold": -1}, "threshold"),
        ({"b": a, "window": np.zeros((3, 2, 3))}, "uint32"),
    ]:
        with pytest.raises(ValueError, match=message):
            a.multiply(**options)
    with pytest.raises(TypeError, match="expected a BlockMatrix"):
        a.multiply(np.eye(5))
