"""Packed matrices and factors that are made slab by slab, against NumPy."""

import pickle

import numpy as np
import pytest
import scipy.sparse

from pyscf_ext.sparse import BlockMatrix
from pyscf_ext.sparse.weighted import (
    Cutoff,
    Normed,
    combine,
    passing_product,
    passing_transpose,
    product,
)

SIZES = [3, 0, 1, 6, 19, 8]


def matrices(seed, wide=0.5):
    """A packed matrix, the array that it stands for, and the one that it was made from."""
    rng = np.random.default_rng(seed)
    present = np.repeat(np.repeat(rng.random((6, 6)) < 0.7, SIZES, 0), SIZES, 1)
    array = present * rng.standard_normal(present.shape)
    plain = BlockMatrix.from_dense(array, SIZES)
    packed = plain.packed_at(plain.packed_starts(rng.random(plain.nblocks) < wide))
    return packed, packed.to_dense(), array


@pytest.mark.parametrize(("wide", "bits"), [(0, 24), (1, 48)])
def test_narrow_and_wide_blocks_keep_their_bits(wide, bits):
    packed, held, given = matrices(0, wide)
    assert 2.0 ** -(bits + 3) < np.max(np.abs(held - given)[given != 0] / np.abs(given[given != 0]))
    assert np.allclose(held, given, rtol=2.0**-bits, atol=0)
    assert packed.packed.starts[-1] == np.count_nonzero(given) * bits // 24


@pytest.mark.parametrize("seed", range(3))
def test_operations_read_packed_matrices_as_they_are(seed):
    (a, x, _), (b, y, _) = matrices(seed), matrices(seed + 10)
    v, mask = np.linspace(-1, 1, len(x)), b.unpacked().with_data(1 + 0 * b.unpacked().data)
    for found, expected in (
        (a.T.to_dense(), x.T),
        (a.diagonal(), x.diagonal()),
        (a.row_dots(b), (x * y).sum(axis=1)),
        (a.dot(b.unpacked()), np.vdot(x, y)),
        (a @ v, x @ v),
        (a @ y, x @ y),
        (a.abs_row_sums(), np.abs(x).sum(axis=1)),
        (a.add(b.unpacked(), 2.0, -1.0).to_dense(), 2 * x - y),
        (a.multiply(b, beta=1.0, c=a).to_dense(), x @ y + x),
        (a.restricted(b).to_dense(), x * mask.to_dense()),
        (a.filtered(4.0).to_dense(), a.unpacked().filtered(4.0).to_dense()),
        (a.to_scipy().toarray(), x),
        (pickle.loads(pickle.dumps(a)).to_dense(), x),
    ):
        assert np.allclose(found, expected, rtol=0, atol=1e-13)
    shifted = a.add_weighted(a, v).to_dense()
    assert np.allclose(shifted, x * (1 + v[:, None] + v), rtol=2.0**-24, atol=1e-15)
    assert np.allclose(a.add(b, 2.0, -1.0).to_dense(), 2 * x - y, rtol=2.0**-24, atol=1e-15)
    assert a.packed is not None and b.packed is not None


def test_asking_for_data_unpacks_for_good():
    a, x, _ = matrices(0)
    a.data *= 2
    assert a.packed is None and np.array_equal(a.to_dense(), 2 * x)
    a = matrices(0)[0]
    a.data = np.zeros(3)
    with pytest.raises(ValueError, match="replaced or resized"):
        a.norm()


def test_chained_products_over_many_slabs():
    rng, n = np.random.default_rng(3), 4000
    offsets = range(-20, 21)
    bands = [rng.standard_normal(n - abs(k)) * 0.4 ** abs(k) for k in offsets]
    x = scipy.sparse.csr_array(scipy.sparse.diags(bands, offsets))
    a, cutoff = Normed.of(BlockMatrix.from_scipy(x, [3, 5] * (n // 8))), Cutoff.uniform(1e-7)
    left = passing_product(cutoff, passing_transpose(a), a)
    chained = combine(cutoff, (1.0, left, a)).matrix
    assert abs(chained.to_scipy() - x.T @ x @ x).max() < 3e-6
    whole = product(cutoff, product(cutoff, a.T, a), a).matrix
    assert np.array_equal(chained.to_scipy().data, whole.to_scipy().data)
    assert chained.nbytes < 0.75 * chained.unpacked().nbytes
