"""Neighbour lists against all pairs, and the checks of a geometry."""

from itertools import product

import numpy as np
import pytest
from dftb.systems import SKEWED, WATER, molecule
from hypothesis import given
from hypothesis import strategies as st
from pyscf import lib
from scipy.spatial import cKDTree

from pyscf_ext.geometry import Geometry, cell_options, find_pairs


@given(
    st.integers(0, 2**31), st.integers(1, 30), st.booleans(), st.integers(1, 3), st.integers(1, 3)
)
def test_every_pair_is_found_once(seed, natm, periodic, kinds, threads):
    rng = np.random.default_rng(seed)
    lattice = 2 * SKEWED + rng.normal(size=(3, 3)) / 2 if periodic else None
    coords = rng.random((natm, 3)) @ lattice if periodic else 25 * rng.random((natm, 3))
    species = rng.integers(kinds, size=natm).astype(np.int32)
    cutoffs = rng.uniform(0, 7, size=(kinds, kinds))
    cutoffs += cutoffs.T
    shifts = np.array(list(product(range(-4, 5), repeat=3))) @ lattice if periodic else [[0, 0, 0]]
    r = np.linalg.norm(coords[:, None, None] - coords[:, None] + shifts, axis=3)
    i, j, _ = inside = np.nonzero((r > 0) & (r < cutoffs[np.ix_(species, species)][..., None]))
    if periodic:
        coords = coords + rng.integers(-5, 5, size=(natm, 3)) @ lattice
    with lib.with_omp_threads(threads):
        pairs = find_pairs(Geometry(species, coords, lattice), cutoffs, species=species)
    keys = np.concatenate([pairs.first * natm + pairs.second, pairs.second * natm + pairs.first])
    found = 100 * keys + np.tile(np.linalg.norm(pairs.vectors, axis=1), 2)
    assert np.sort(found) == pytest.approx(np.sort(100 * (i * natm + j) + r[inside]), abs=1e-8)
    rows = set(zip(pairs.first.tolist(), pairs.second.tolist(), strict=True))
    assert not any((b, a) in rows for a, b in rows if a != b)


def test_many_atoms_with_long_rows_and_a_distant_one():
    rng = np.random.default_rng(0)
    coords = np.vstack([100 * rng.random((2500, 3)), 3 * rng.random((700, 3)), [[9e6, 0, -9e6]]])
    geometry = Geometry(np.ones(len(coords)), coords)
    pairs = find_pairs(geometry, 6.0)
    expected = cKDTree(coords).query_pairs(6.0, output_type="ndarray") @ [len(coords), 1]
    assert np.array_equal(np.sort(pairs.first * len(coords) + pairs.second), np.sort(expected))
    odd = np.arange(len(coords)) % 2 == 1
    some, selected = find_pairs(geometry, 6.0, odd), pairs.select(odd[pairs.first])
    assert np.array_equal(some.start, selected.start)
    assert np.array_equal(some.image, selected.image)


@pytest.mark.parametrize(
    ("atoms", "lattice", "message"),
    [
        ([*WATER, ("He", WATER[1][1])], None, r"Atoms 1 \(H\) and 3 \(He\) lie on top"),
        ("H 0 0 0; H 4 0 0", 4 * np.eye(3), r"Atoms 0 \(H\) and 1 \(H\) .* periodic images"),
        ([("H", (0, 0, 0)), ("H", (0, np.nan, 1))], None, r"atom 1 \(H\) are NaN"),
        ([("H", (np.inf, 0, 0)), ("H", (0, 0, 1))], None, r"atom 0 \(H\) are NaN, infinite"),
        ("He 0 0 0; ghost-H 0 0 1", None, "Atom 1 .* is a ghost"),
    ],
)
def test_bad_atoms_are_named(atoms, lattice, message):
    with pytest.raises(ValueError, match=message):
        Geometry.of(molecule(atoms, lattice))


def test_cells_that_cannot_be_used():
    cell = molecule(WATER, 9 * np.eye(3))
    cell.dimension, cell.charge = 2, 2
    with pytest.raises(ValueError, match="slab with charge=2"):
        Geometry.of(cell)
    cell.dimension, cell.a = 3, np.ones((3, 3))
    with pytest.raises(ValueError, match="enclose no volume"):
        Geometry.of(cell)


@pytest.mark.parametrize("natm", [5, 300])
@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_pairs_carry_their_shift_and_only_along_periodic_vectors(natm, dimension):
    rng, lattice = np.random.default_rng(natm), 2 * SKEWED
    coords = rng.uniform(-1, 2, (natm, 3)) @ lattice
    pairs = find_pairs(Geometry(np.ones(natm), coords, lattice, dimension=dimension), 5.0)
    vectors = coords[pairs.second] - coords[pairs.first] + pairs.shifts @ lattice
    assert np.abs(vectors - pairs.vectors).max(initial=0) < 1e-12
    assert not pairs.shifts[:, dimension:].any()
    cells = np.array(list(product(range(-4, 5), repeat=dimension))) @ lattice[:dimension]
    copies = cKDTree((coords + cells[:, None]).reshape(-1, 3))
    assert 2 * len(pairs) + natm == cKDTree(coords).count_neighbors(copies, 5.0)
    slopes = rng.normal(size=vectors.shape)
    gradient, virial = pairs.derivatives(slopes)
    assert virial == pytest.approx(vectors.T @ slopes, abs=1e-9)
    expected = (coords[pairs.second] - coords[pairs.first]).T @ slopes
    assert coords.T @ gradient == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("pbc", [(0, 0, 1), (1, 0, 1), (0, 1, 1)])
def test_cells_of_ase(pbc):
    options = cell_options(SKEWED, pbc)
    geometry = Geometry.of(molecule(WATER, **options))
    assert geometry.translations * lib.param.BOHR == pytest.approx(SKEWED[np.nonzero(pbc)])
    assert np.linalg.det(options["a"]) == pytest.approx(np.linalg.det(SKEWED))
    assert Geometry.of(molecule(WATER, **cell_options(SKEWED * np.c_[pbc].T, pbc))).volume > 0


def test_electrons_set_by_hand_decide_the_charge():
    mol = molecule(WATER)
    neutral = Geometry.of(mol)
    mol.nelectron = 8
    assert Geometry.of(mol).charge == 2
    assert not neutral.matches(mol)
