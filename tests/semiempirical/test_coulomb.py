"""The Coulomb sums against plain NumPy."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from dftb.systems import SKEWED, slope
from pyscf import lib
from scipy.special import erfc

from pyscf_ext import samples
from pyscf_ext.geometry import Geometry, find_pairs
from pyscf_ext.semiempirical.electrostatics import Box, _coulomb, _ewald, _mesh
from pyscf_ext.semiempirical.matrices import Domain


def inverse_distances(coords):
    r = np.linalg.norm(coords[:, None] - coords, axis=2)
    return 1 / (r + np.diag(np.full(len(r), np.inf)))


def ranks(size):
    """Domains whose partial sums add up to the whole."""
    return [type("Part", (Domain,), {"rank": rank, "size": size})() for rank in range(size)]


@pytest.mark.parametrize(("n", "split"), [(1, None), (3, None), (37, None), (611, None), (611, 43)])
@pytest.mark.parametrize(("threads", "size"), [(1, 1), (3, 2)])
def test_direct_sum(n, split, threads, size):
    rng = np.random.default_rng(n)
    coords, (p, q) = 60 * rng.random((n, 3)), rng.normal(size=(2, n))
    matrix = inverse_distances(coords)
    if split:
        matrix[:split, :split] = matrix[split:, split:] = 0
    weights = matrix**3 * (np.outer(p, q) + np.outer(q, p))
    expected = np.einsum("ij,ijx->ix", weights, coords - coords[:, None])
    sums = [_coulomb.DirectSum(coords, domain, split) for domain in ranks(size)]
    with lib.with_omp_threads(threads):
        assert np.abs(sum(s.potential(q) for s in sums) - matrix @ q).max() < 1e-12
        assert np.abs(sum(s.gradient(p, q) for s in sums) - expected).max() < 1e-11


def test_direct_sum_keeps_within_its_tolerance_along_an_scf():
    coords = np.array([xyz for _, xyz in samples.water_droplet(300)]) / 0.529 + 500
    matrix, direct = inverse_distances(coords), _coulomb.DirectSum(coords, Domain())
    rng, final = np.random.default_rng(0), np.tile([0.6, -0.3, -0.3], 300)
    errors = []
    for away, tolerance in [(0.3, 1e-4), (0.03, 1e-5), (3e-3, 1e-7), (3e-4, 1e-8), (3e-4, 0)]:
        q = final * (1 + away * rng.normal(size=900))
        errors.append(np.abs(direct.potential(q, tolerance) - matrix @ q).max())
        assert errors[-1] < max(tolerance, 1e-12)
    assert [error > 1e-12 for error in errors] == [True, True, False, True, False]


def ewald_matrix(coords, lattice, alpha=0.45):
    """Converged for cells with edges of about 8 bohr."""
    whole = np.array(list(product(range(-8, 9), repeat=3)))
    d = coords[:, None] - coords
    r = np.linalg.norm(d[:, :, None] + whole[np.abs(whole).max(axis=1) < 4] @ lattice, axis=3)
    r[r == 0] = np.inf
    k = whole[whole.any(axis=1)] @ (2 * np.pi * np.linalg.inv(lattice).T)
    k2, volume = (k**2).sum(axis=1), abs(np.linalg.det(lattice))
    smooth = np.cos(d @ k.T) @ (4 * np.pi * np.exp(-k2 / (4 * alpha**2)) / k2) - np.pi / alpha**2
    own = 2 * alpha / np.sqrt(np.pi) * np.eye(len(coords))
    return (erfc(alpha * r) / r).sum(axis=2) + smooth / volume - own


def with_remainder(geometry, sums, q):
    v = sum(s.potential(q) for s in sums)
    if isinstance(sums[0], _mesh.MeshEwald):
        pairs = find_pairs(geometry, _mesh.REMAINDER_CUTOFF)
        r = np.linalg.norm(pairs.vectors, axis=1)
        for i, j in ((pairs.first, pairs.second), (pairs.second, pairs.first)):
            v = v + np.bincount(i, _mesh.remainder(r) / r * q[j], len(q))
    return v


@pytest.mark.parametrize("tolerance", [None, 1e-13], ids=["mesh", "plain"])
@pytest.mark.parametrize(("threads", "size"), [(1, 1), (3, 3)])
def test_ewald_sums_of_a_charged_left_handed_cell(tolerance, threads, size):
    rng, lattice = np.random.default_rng(1), 2 * SKEWED[::-1]
    coords, (p, q) = rng.random((7, 3)) @ lattice, rng.normal(size=(2, 7))
    direction = rng.normal(size=(7, 3))

    def sums(h):
        geometry = Geometry(np.ones(7), coords + h * direction, lattice)
        return geometry, [_coulomb.long_range(geometry, d, tolerance) for d in ranks(size)]

    with lib.with_omp_threads(threads):
        assert isinstance(sums(0)[1][0], _ewald.PlainEwald if tolerance else _mesh.MeshEwald)
        assert np.abs(with_remainder(*sums(0), q) - ewald_matrix(coords, lattice) @ q).max() < 1e-9
        expected = slope(lambda h: p @ sum(s.potential(q) for s in sums(h)[1]), 5e-4)
        gradient = sum(s.gradient(p, q) for s in sums(0)[1])
    assert np.vdot(gradient, direction) == pytest.approx(expected, abs=1e-7)


def test_large_cell_takes_the_mesh_and_has_the_madelung_constant_of_rock_salt():
    sites = np.indices((12, 10, 10)).reshape(3, -1).T
    geometry = Geometry(np.ones(len(sites)), 5.3 * sites + 0.37, np.diag([63.6, 53, 53]))
    q = (-1.0) ** sites.sum(axis=1)
    mesh = _coulomb.long_range(geometry, Domain(), 1e-9)
    assert isinstance(mesh, _mesh.MeshEwald)
    assert np.abs(with_remainder(geometry, [mesh], q) * q + 1.747564594633 / 5.3).max() < 1e-9


@pytest.mark.parametrize("size", [1, 2])
def test_mesh_of_a_cluster_equals_the_direct_sum_within_its_tolerance(size):
    rng = np.random.default_rng(3)
    coords, (p, q) = rng.random((300, 3)) * [70, 30, 9] - 300, rng.uniform(-0.7, 1, (2, 300))
    geometry, direct = Geometry(np.ones(300), coords), _coulomb.DirectSum(coords, Domain())
    sums = [_mesh.MeshEwald(coords, np.zeros((0, 3)), domain) for domain in ranks(size)]
    assert np.abs(with_remainder(geometry, sums, q) - direct.potential(q)).max() < 2e-9
    rough = sum(s.potential(-q, 1e-5) + s.potential(q) for s in sums)
    assert 1e-8 < np.abs(rough).max() < 1e-5
    fine = _mesh.MeshEwald(coords, np.zeros((0, 3)), Domain())
    of_p, of_q = fine.potential(p), fine.potential(q)
    for away, tolerance in (1, 1e-3), (0.1, 1e-5), (1e-2, 1e-7), (1e-5, 1e-7), (1e-6, 1e-9):
        found = sum(s.potential(q + away * p, tolerance) for s in sums)
        assert np.abs(found - of_q - away * of_p).max() < tolerance
    assert 1e-11 < np.abs(fine.gradient(p, q, 5e-8) - fine.gradient(p, q)).max() < 1e-7
    pairs = find_pairs(geometry, _mesh.REMAINDER_CUTOFF)
    r, i, j = np.linalg.norm(pairs.vectors, axis=1), pairs.first, pairs.second
    weights = (p[i] * q[j] + q[i] * p[j]) * slope(lambda h: _mesh.remainder(r + h) / (r + h), 1e-4)
    parts = [s.derivatives(p, q) for s in sums]
    parts.append(pairs.derivatives((weights / r)[:, None] * pairs.vectors))
    for found, expected in zip(zip(*parts, strict=True), direct.derivatives(p, q), strict=True):
        assert np.abs(sum(found) - expected).max() < 1e-6


def test_only_a_large_compact_cluster_takes_the_mesh(monkeypatch):
    sites = 4.0 * np.indices((40, 40, 40)).reshape(3, -1).T
    for coords, mesh in (sites, True), (sites[:8000], False), (sites * 20, False):
        far = _coulomb.long_range(Geometry(np.ones(len(coords)), coords), Domain())
        assert far.leaves_remainder == mesh
    monkeypatch.setattr(_coulomb, "_PAIRS_AT_ONCE", 3000)  # the direct sum in many turns
    q = np.cos(np.arange(300))
    found = sum(_coulomb.DirectSum(sites[:300], domain).potential(q) for domain in ranks(2))
    assert np.abs(found - inverse_distances(sites[:300]) @ q).max() < 1e-12


def test_periodic_point_charges():
    rng, lattice = np.random.default_rng(2), 2 * SKEWED
    coords, charges = rng.random((7, 3)) @ lattice, rng.normal(size=4)
    geometry = Geometry(np.ones(3, int), coords[:3], lattice)
    external = _coulomb.PointCharges(geometry, coords[3:], charges, Domain())
    assert np.abs(external.potential - ewald_matrix(coords, lattice)[:3, 3:] @ charges).max() < 1e-9


def test_absurd_cell_is_refused_before_its_mesh_is_allocated():
    with pytest.raises(ValueError, match="too large"):
        _mesh.MeshEwald(np.zeros((1, 3)), 1e5 * np.eye(3), Domain())


def neutral_sites(dimension):
    """A skewed wire, slab or crystal, with some atoms outside its cell and both charges neutral."""
    rng = np.random.default_rng(dimension)
    coords, charges = rng.uniform(-0.6, 1.3, (7, 3)) @ (2 * SKEWED), rng.normal(size=(2, 7))
    geometry = Geometry(np.ones(7), coords + 40, 2 * SKEWED, dimension=dimension)
    return geometry, *(charges - charges.mean(axis=1, keepdims=True))


@pytest.mark.parametrize("dimension", [1, 2])
def test_wires_and_slabs_against_the_limit_of_direct_sums(dimension):
    geometry, p, q = neutral_sites(dimension)
    d = geometry.coords[:, None] - geometry.coords

    def direct(n):
        cells = np.array(list(product(range(-n, n + 1), repeat=dimension))) @ geometry.translations
        r = np.linalg.norm(d[:, :, None] + cells, axis=3)
        return p @ (1 / np.where(r, r, np.inf)).sum(axis=2) @ q

    sizes = np.array([16, 22, 30, 42, 58, 80])  # the error is a series in 1 / (n + 1/2)
    limit = np.polyfit(1 / (sizes + 0.5), [direct(n) for n in sizes], 5)[-1]
    far = _coulomb.long_range(geometry, Domain(), 1e-9)
    assert p @ with_remainder(geometry, [far], q) == pytest.approx(limit, abs=3e-8)


@pytest.mark.parametrize("dimension", [0, 1, 2, 3])
def test_series_of_a_box_does_not_depend_on_alpha(dimension):
    geometry, _, q = neutral_sites(dimension)
    q, energies = q + 0.3, []
    for alpha in (0.3, 0.45):
        box = Box(geometry.coords, geometry.translations, alpha)
        k, pairs = box.waves(10 * alpha), find_pairs(geometry, 5 / alpha)
        power = (1 + k.any(axis=1)) * np.abs(q @ np.exp(1j * geometry.coords @ k.T)) ** 2
        r = np.linalg.norm(pairs.vectors, axis=1)
        near = 2 * (q[pairs.first] * q[pairs.second]) @ (erfc(alpha * r) / r)
        energies.append(box.weights(k) @ power + near - 2 * alpha / np.sqrt(np.pi) * q @ q)
    assert energies[0] == pytest.approx(energies[1], abs=1e-8)
    if not dimension:
        assert energies[0] == pytest.approx(q @ inverse_distances(geometry.coords) @ q, abs=1e-8)


@pytest.mark.parametrize(
    ("dimension", "tolerance"), [(0, None), (1, None), (2, None), (3, None), (3, 1e-14)]
)
def test_virial_and_gradient(dimension, tolerance):
    geometry, p, q = neutral_sites(dimension)
    geometry = geometry if dimension else replace(geometry, lattice=None)
    rng, q = np.random.default_rng(5), q + 0.3
    strain, step = rng.normal(size=(3, 3)), rng.normal(size=(7, 3))

    def energy(h):
        moved = replace(geometry, coords=geometry.coords + h * step).strained(h * strain)
        return p @ _coulomb.long_range(moved, Domain(), tolerance).potential(q)

    parts = [_coulomb.long_range(geometry, d, tolerance).derivatives(p, q) for d in ranks(2)]
    gradient, virial = map(sum, zip(*parts, strict=True))
    found = np.vdot(gradient, step) + np.vdot(virial, strain)
    assert found == pytest.approx(slope(energy, 5e-4), abs=1e-7)


@pytest.mark.parametrize("dimension", [2, 3])
def test_virial_of_point_charges(dimension):
    sites, p, q = neutral_sites(dimension)
    strain = np.random.default_rng(6).normal(size=(3, 3))

    def external(h):
        moved = sites.strained(h * strain)
        atoms = replace(moved, numbers=np.ones(3, int), coords=moved.coords[:3])
        return _coulomb.PointCharges(atoms, moved.coords[3:], q[3:], Domain())

    expected = slope(lambda h: p[:3] @ external(h).potential, 5e-4)
    assert np.vdot(external(0).derivatives(p[:3])[2], strain) == pytest.approx(expected, abs=1e-7)
