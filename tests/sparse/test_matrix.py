import subprocess
import sys

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sparse.random_blocks import block_norms, expand, random_pair, stored

from pyscf_ext.sparse import BlockMatrix

sizes = st.lists(st.integers(0, 11), min_size=1, max_size=8)
seeds = st.integers(0, 2**32).map(np.random.default_rng)


@given(sizes, sizes, seeds)
def test_conversions(m, n, rng):
    a, dense = random_pair(rng, m, n)
    assert_array_equal(a.to_dense(), dense)
    assert_array_equal(a.to_scipy().toarray(), dense)
    assert_array_equal(BlockMatrix.from_scipy(scipy.sparse.coo_array(dense), m, n).data, a.data)
    assert_array_equal(BlockMatrix.from_scipy(a.to_scipy()).to_dense(), dense)
    assert_array_equal(BlockMatrix.from_dense(np.asfortranarray(dense)).to_dense(), dense)


@given(sizes, seeds)
def test_permuted_conversion(m, rng):
    csr = random_pair(rng, m, m)[0].to_scipy()
    order = rng.permutation(sum(m))
    a = BlockMatrix.from_scipy(csr, m, order=order)
    assert_array_equal(a.to_dense(), csr.toarray()[order][:, order])
    assert_array_equal(a.to_scipy(order).toarray(), csr.toarray())


def test_unsorted_repeated_and_integer_elements():
    csr = scipy.sparse.csr_matrix(([1, 2, 3, 4], [2, 0, 2, 1], [0, 3, 3, 4]), (3, 3))
    assert_array_equal(BlockMatrix.from_scipy(csr, [1, 2]).to_dense(), csr.toarray())
    a = BlockMatrix.from_blocks([1, 2], [1, 2], [1, 0, 1], [0, 0, 0], [1, 2, 3, 4, 5])
    assert_array_equal(a.to_dense(), [[3, 0, 0], [5, 0, 0], [7, 0, 0]])


@given(sizes, sizes, seeds)
def test_elementwise_operations(m, n, rng):
    (a, da), (b, db) = random_pair(rng, m, n, decades=3), random_pair(rng, m, n)
    vector = rng.standard_normal(sum(n))
    for result, exact in [
        (a.T.to_dense(), da.T),
        ((np.float64(2) * a - b + (-a) * 3).to_dense(), -da - db),
        (BlockMatrix.combine([2, 0, 3], [a, b, a]).to_dense(), 5 * da),
        (a.filtered(0.1).to_dense(), da * expand(block_norms(da, m, n) >= 0.1, m, n)),
        (a.restricted(b).to_dense(), da * expand(stored(b), m, n)),
        (a.block_norms(), block_norms(da, m, n)[stored(a)]),
        (a.row_dots(b), (da * db).sum(axis=1)),
        (a.abs_row_sums(), abs(da).sum(axis=1)),
        (a @ vector, da @ vector),
        (a.dot(b), (da * db).sum()),
        (a.norm(), np.linalg.norm(da)),
        (a.max_abs(), abs(da).max(initial=0)),
    ]:
        assert_allclose(result, exact, atol=1e-12)


@given(sizes, seeds)
def test_diagonal_operations(m, rng):
    a, dense = random_pair(rng, m, m)
    assert_array_equal(a.diagonal(), dense.diagonal())
    assert_allclose(a.trace(), dense.trace(), atol=1e-13)
    assert_allclose(a.scaled(2, -3).to_dense(), 2 * dense - 3 * np.eye(len(dense)))
    assert_allclose(a.scaled(1, 1).scaled(1, -1).to_dense(), dense, atol=1e-15)
    diagonal = dense * expand(np.eye(len(m)), m, m)
    assert_allclose(a.map_diagonal(lambda x: x @ x).to_dense(), diagonal @ diagonal, atol=1e-13)


def test_operators_take_matrices_that_were_cut_differently():
    rng = np.random.default_rng(0)
    (a, da), (b, db) = random_pair(rng, [4, 5], [4, 5], 1), random_pair(rng, [2, 7], [2, 7], 1)
    assert_allclose((a + b).to_dense(), da + db)
    assert_allclose((a @ b).to_dense(), da @ db, atol=1e-13)
    assert_allclose((a @ b).trace(), (da @ db).trace())
    with pytest.raises(ValueError, match=r"shape \(3, 3\) does not fit"):
        a + BlockMatrix.identity([3])


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: BlockMatrix.from_dense(np.eye(3), [2, 2]), ValueError, "add up to"),
        (lambda: BlockMatrix.from_dense(np.eye(3), [4, -1]), ValueError, "blocks runs from -1"),
        (lambda: BlockMatrix.from_dense(np.eye(3), [1.5, 1.5]), TypeError, "integers"),
        (lambda: BlockMatrix.from_dense(np.eye(3) * np.nan), ValueError, "NaN"),
        (lambda: BlockMatrix.from_scipy(scipy.sparse.eye(3) * 1j), TypeError, "complex"),
        (lambda: BlockMatrix.from_scipy(np.eye(3)), TypeError, "SciPy sparse"),
        (lambda: BlockMatrix.identity([2]).to_scipy([0, 0]), ValueError, "permutation"),
        (lambda: BlockMatrix([1], [1, 1], [0, 2], [1, 0]), ValueError, "must rise"),
        (lambda: BlockMatrix([1], [1], [0, 1], [1]), ValueError, "indices runs"),
        (lambda: BlockMatrix([1, 1], [1], [0, 1], [0]), ValueError, "indptr"),
        (lambda: BlockMatrix([2], [2], [0, 1], [0], [1.0]), ValueError, "hold 4"),
        (lambda: BlockMatrix.from_blocks([2], [2], [0], [0], [1.0]), ValueError, "hold 4"),
        (lambda: BlockMatrix([2], [3], [0, 1], [0]).trace(), ValueError, "same blocks"),
        (lambda: BlockMatrix.identity([2]) @ np.ones(3), ValueError, "expected 2"),
        (lambda: BlockMatrix.identity([2]).select([0]), ValueError, "booleans"),
    ],
)
def test_bad_input(make, error, message):
    with pytest.raises(error, match=message):
        make()


@pytest.mark.parametrize("name", ["data", "indices", "indptr", "offsets", "row_sizes", "col_sizes"])
@pytest.mark.parametrize("spoil", [lambda a: a[:2].copy(), lambda a: None, lambda a: a * 1j])
def test_replaced_arrays_are_an_error_in_every_operation(name, spoil):
    good, bad = (random_pair(np.random.default_rng(0), [4, 5, 3], [4, 5, 3], 1)[0] for _ in "ab")
    assert bad.shape == (12, 12)
    setattr(bad, name, spoil(getattr(bad, name)))
    for use in (
        *(lambda: bad @ good, lambda: good @ bad, lambda: good + bad, lambda: bad + good),
        *(lambda: good.multiply(good, pattern=bad), lambda: good.restricted(bad), lambda: 2 * bad),
        *(lambda: bad.T, lambda: bad.filtered(0.1), lambda: bad @ np.ones(12), bad.copy),
        *(bad.to_dense, bad.to_scipy, bad.trace, bad.norm, bad.abs_row_sums, bad.max_abs),
    ):
        with pytest.raises((ValueError, TypeError), match="replaced or resized"):
            use()


def test_arrays_that_still_fit_are_taken_and_the_pattern_is_read_only():
    indices = np.array([0, 1], np.int32)
    a = BlockMatrix([1, 1], [1, 1], [0, 1, 2], indices)
    indices[0], a.data = 10**9, [2, 3]
    assert_array_equal((a @ a).diagonal(), [4, 9])
    with pytest.raises(ValueError, match="read-only"):
        a.indices[0] = 10**9
    a.data.resize(1, refcheck=False)
    with pytest.raises(ValueError, match="replaced or resized"):
        a @ a


def test_products_with_several_vectors_and_outer_products():
    rng = np.random.default_rng(0)
    (a, dense), left, right = random_pair(rng, [4, 0, 9], [5, 11]), *rng.random((2, 16, 19))
    assert_allclose(a @ right, dense @ right, atol=1e-13)
    outer = left[:13] @ right.T
    assert_allclose(a.outer(left[:13], right).to_dense(), outer * (dense != 0))
    assert_allclose(a.outer(left[:13], right, 0.0).to_dense(), outer)


def test_serial_use_does_not_import_mpi():
    script = "import sys, pyscf_ext.density, pyscf_ext.sparse; sys.exit('mpi4py' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], timeout=300).returncode == 0
