from itertools import product

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from pyscf.data.nist import BOHR

from pyscf_ext import samples
from pyscf_ext.geometry import Geometry, find_pairs
from pyscf_ext.sparse import BlockMatrix, coupled_blocks, partition

SKEWED = np.array([[5.0, 0, 0], [4.0, 3, 0], [-2.0, 1, 6]])


def arrays(atoms):
    coords = np.array([xyz for _, xyz in atoms]) / BOHR
    return coords, np.array([1 if symbol == "H" else 4 for symbol, _ in atoms])


@pytest.mark.parametrize("dimension", [0, 1, 2, 3])
def test_neighbor_pairs_equal_a_search_of_all_images(dimension):
    coords, lattice = np.random.default_rng(0).uniform(-4, 4, (7, 3)), SKEWED[:dimension]
    shifts = np.array(list(product(range(-9, 10), repeat=dimension)), int)
    vectors = coords[None, :, None] + shifts @ lattice - coords[:, None, None]
    lengths = np.linalg.norm(vectors, axis=3)
    pairs = find_pairs(Geometry(np.ones(7), coords, SKEWED, dimension=dimension), 6.0)
    i, j, found = pairs.first, pairs.second, pairs.shifts[:, :dimension]
    mine = np.linalg.norm(coords[j] + found @ lattice - coords[i], axis=1)
    assert (i <= j).all()
    assert_allclose(np.sort(np.repeat(mine, 2)), np.sort(lengths[(lengths > 0) & (lengths <= 6)]))


def test_shuffled_and_wrapped_water_keeps_its_molecules():
    atoms, lattice = samples.water_box()
    (coords, norb), lattice = arrays(atoms), lattice / BOHR
    lattice[1] += lattice[0]  # the same crystal in a skewed cell
    coords -= np.floor(coords @ np.linalg.inv(lattice)) @ lattice
    shuffle = np.random.default_rng(1).permutation(len(coords))
    blocks = partition(coords[shuffle], norb[shuffle], lattice)
    assert_array_equal(blocks.sizes, [6] * 216)
    assert (np.ptp(shuffle[blocks.atom_order].reshape(-1, 3) // 3, axis=1) == 0).all()
    first = coords[shuffle][blocks.atom_order[::3]]
    assert np.linalg.norm(blocks.centers - first, axis=1).max() < 2


def test_indices_of_a_peptide_agree_with_each_other():
    coords, norb = arrays(samples.geometry("ala10"))
    norb[3], norb[7] = 9, 0
    blocks = partition(coords, norb)
    starts = np.cumsum(blocks.sizes) - blocks.sizes
    for atom, first in enumerate(np.cumsum(norb) - norb):
        b = blocks.atom_block[atom]
        assert atom in blocks.atom_order[blocks.atom_ptr[b] : blocks.atom_ptr[b + 1]]
        mine = starts[b] + blocks.atom_offset[atom] + np.arange(norb[atom])
        assert_array_equal(blocks.orbital_order[mine], first + np.arange(norb[atom]))
    assert sorted(blocks.sizes)[-2] <= 8
    assert blocks.sizes.mean() > 5


def test_consecutive_blocks_are_close_in_space():
    coords, norb = arrays(samples.water_droplet(400))
    steps = np.linalg.norm(np.diff(partition(coords, norb).centers, axis=0), axis=1)
    assert steps.mean() < 0.5 * np.linalg.norm(np.diff(coords[::3], axis=0), axis=1).mean()


def test_blocks_are_found_in_the_matrix():
    rng, sizes = np.random.default_rng(2), [6, 5, 8, 4, 7, 6]
    dense = scipy.linalg.block_diag(*(1 + rng.random((m, m)) for m in sizes)) + 0.01
    csr = scipy.sparse.csr_array(dense + dense.T)
    assert_array_equal(BlockMatrix.from_scipy(csr).row_sizes, sizes)
    shuffle = rng.permutation(sum(sizes))
    order, found = coupled_blocks(csr[shuffle][:, shuffle])
    labels = np.repeat(np.arange(6), sizes)[shuffle][order]
    assert sorted(found) == sorted(sizes)
    assert all(np.ptp(group) == 0 for group in np.split(labels, np.cumsum(found)[:-1]))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([[0, 0, np.nan]], [1]), "NaN"),
        (([[0, 0]], [1]), "atoms, 3"),
        (([[0, 0, 0]], [1, 1]), "orbitals_per_atom"),
        (([[0, 0, 0]], [1], np.ones((3, 3))), "independent"),
    ],
)
def test_bad_geometry(arguments, message):
    with pytest.raises(ValueError, match=message):
        partition(*arguments)
