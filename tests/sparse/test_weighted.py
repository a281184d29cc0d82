"""The weighted products of the local-orbital solver, against NumPy."""

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from pyscf import lib

from pyscf_ext.density.local._matrices import selection
from pyscf_ext.sparse import BlockMatrix
from pyscf_ext.sparse.weighted import Cutoff, Normed, combine

EXACT = Cutoff.uniform(1e-15)
SIZES = st.lists(st.integers(0, 19), min_size=1, max_size=5).filter(any)


def random_blocks(rng, rows, cols, fill=0.7, decades=0.0):
    """An array whose blocks are absent or of very different norms, and its `Normed` form."""
    scale = (rng.random((len(rows), len(cols))) < fill) * 10 ** (
        -decades * rng.random((len(rows), len(cols)))
    )
    array = np.repeat(np.repeat(scale, rows, 0), cols, 1)
    array *= rng.standard_normal(array.shape)
    return array, Normed.of(BlockMatrix.from_dense(array, rows, cols))


def block_norms(array, size):
    return np.linalg.norm(array.reshape(-1, size, array.shape[1] // size, size), axis=(1, 3))


@given(SIZES, SIZES, SIZES, st.integers(0, 99))
def test_sums_of_products_with_blocks_of_any_size(rows, inner, cols, seed):
    rng = np.random.default_rng(seed)
    shapes = (rows, inner), (inner, cols), (rows, cols), (cols, cols)
    (a, na), (b, nb), (c, nc), (d, nd) = (random_blocks(rng, *shape) for shape in shapes)
    result = combine(EXACT, (2.0, na, nb), (-0.5, nc), (3.0, nc, nd))
    expected = 2 * a @ b - 0.5 * c + 3 * c @ d
    assert np.allclose(result.matrix.to_dense(), expected, rtol=0, atol=1e-11)
    assert np.allclose(result.norms, result.matrix.block_norms(), rtol=1e-6)
    strips = np.split(expected, np.cumsum(rows)[:-1])
    assert result.size == pytest.approx(max(map(np.linalg.norm, strips)))


def test_shift_and_division_by_levels():
    rng, sizes = np.random.default_rng(0), [3, 0, 6, 9]
    a, blocks = random_blocks(rng, sizes, sizes, fill=0.3)
    lower, upper = rng.standard_normal((2, 18))
    result = combine(EXACT, (1.0, blocks), shift=-2.0, levels=(lower, upper, 0.1))
    expected = (a - 2 * np.eye(18)) / np.maximum(upper - lower[:, None], 0.1)
    assert np.allclose(result.matrix.to_dense(), expected, rtol=1e-13, atol=0)


def test_blocks_with_more_weight_get_less_error():
    rng, sizes = np.random.default_rng(1), [2] * 150  # rows of over 64 blocks
    (a, na), (b, nb) = (random_blocks(rng, sizes, sizes, 0.6, decades=40) for _ in range(2))
    weights = Normed.of(BlockMatrix.identity(sizes)).weights
    result = combine(Cutoff(1e-12, 1e-4, [weights]), (1.0, na, nb))
    errors = block_norms(result.matrix.to_dense() - a @ b, 2)
    assert errors.diagonal().max() < 3e-12
    assert 1e-5 < errors.max() < 3e-4
    assert result.matrix.nblocks < 0.5 * combine(EXACT, (1.0, na, nb)).matrix.nblocks
    far = ~np.eye(150, dtype=bool)
    norms = block_norms(result.matrix.to_dense(), 2)
    assert norms[far & (norms > 0)].min() > 1e-4
    assert result.excess == pytest.approx(norms.diagonal().max() * 2**0.5 / 1e-12, rel=1e-5)


def test_many_rows_give_the_same_bits_on_any_number_of_threads():
    rng, n = np.random.default_rng(2), 9000  # more block columns than one word of words marks
    places = rng.integers(n, size=(2, 4 * n))
    places[0, : 2 * n] = rng.integers(n - 500, n, 2 * n)  # late rows outgrow the first estimate
    a = scipy.sparse.csr_array((rng.standard_normal(4 * n), places), (n, n))
    blocks = Normed.of(BlockMatrix.from_scipy(a, np.ones(n, int)))
    results = []
    for threads in 1, 3:
        with lib.with_omp_threads(threads):
            results.append(combine(EXACT, (1.0, blocks, blocks)).matrix)
    assert np.array_equal(results[0].data, results[1].data)
    assert abs(results[1].to_scipy() - a @ a).max() < 1e-12


def test_selection_keeps_rows_in_their_groups():
    chosen = np.array([1, 0, 1, 0, 0, 1], bool)
    matrix = selection(np.array([3, 2, 0, 1]), chosen).matrix
    assert matrix.row_sizes.tolist() == [2, 0, 0, 1]
    assert np.array_equal(matrix.to_dense(), np.eye(6)[chosen])
