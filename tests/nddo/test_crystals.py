"""The lattice sum, k-points for small cells, and wires and slabs."""

import io
from dataclasses import replace

import numpy as np
import pytest
from nddo.crystals import FCC, diamond, graphene, polyethylene, repeated, rock_salt, urea
from nddo.molecules import cell, molecule
from pyscf.data.nist import BOHR
from scipy.integrate import quad
from scipy.special import erfc

from pyscf_ext import samples
from pyscf_ext.geometry import Geometry
from pyscf_ext.nddo import NDDO, terms
from pyscf_ext.semiempirical.matrices import Domain
from pyscf_ext.semiempirical.terms import Sites

SKEWED = np.array([[6.1, 0.3, 0], [1.9, 5.6, 0.2], [-1.2, 1.5, 6.4]])
RHO_OF_SALT = 0.5 * 27.211386245988 / np.array([4.059972, 11.142654])  # bohr; Na and Cl in PM6
MOPAC_POLYETHYLENE = -9.38755  # kcal/mol a unit: MOPAC 22.0.6 on eight units, with one Tv


def crystal(atoms, lattice, **options):
    return cell(atoms, lattice, rcut=1.0, mesh=[1, 1, 1], **options)


def coulomb(geometry, reach):
    term = terms.Coulomb(terms.atoms_of("PM6", geometry.numbers), None, 1e-6)
    term._reach = lambda _: reach
    return term.at(Sites(geometry, Domain()))


def moments_of(atoms):
    system, step = NDDO(molecule(atoms)).run()._result()
    return system.hamiltonian.geometry, system.hamiltonian.variables(step.state_out)["multipoles"]


def fading(r):
    """The weight of NDDO's integrals, beside point charges, in MOPAC's crystals."""
    return np.exp(-0.025 * max(r * BOHR - 3, 0) ** 2)


def as_moments(charges):
    return np.outer(charges, np.eye(27)[0])


def test_ions_of_rock_salt_have_madelungs_energy_and_the_damping_of_nddo():
    """The damping is summed within a soft sphere, and its mean there is exchanged for MOPAC's."""
    geometry, q, rho = Geometry.of(crystal(*rock_salt())), [1.0, -1.0], RHO_OF_SALT
    shifts = (np.indices((91,) * 3).reshape(3, -1).T - 45) @ geometry.lattice
    expected = -1.7475645946 / (2.82 / BOHR)

    def inside(r):
        return erfc(np.log(r / 120) / 0.2) / 2

    for i, j in np.ndindex(2, 2):

        def damping(r, a=rho[i] + rho[j]):
            return 1 / np.hypot(r, a) - 1 / r

        r = np.linalg.norm(shifts + geometry.coords[j] - geometry.coords[i], axis=1)
        r = r[r > 0]
        mean = quad(lambda r: (fading(r) - inside(r)) * damping(r) * r * r, 3 / BOHR, 400)[0]
        expected += q[i] * q[j] / 2 * (inside(r) @ damping(r) + 4 * np.pi * mean / geometry.volume)
    assert coulomb(geometry, 24.0).energy(as_moments(q)) == pytest.approx(expected, abs=2e-6)


@pytest.mark.slow
def test_growing_cubes_of_rock_salt_have_no_limit():
    """So a crystal needs a convention: the energy of an ion pair falls as the size's logarithm."""

    def cube(n):
        places = np.indices((n, n, n)).reshape(3, -1).T
        odd = places.sum(axis=1) % 2
        geometry = Geometry(np.where(odd, 17, 11), places * 2.82 / BOHR)
        return coulomb(geometry, None).energy(as_moments(1.0 - 2 * odd))

    # A third difference leaves the volume's part: 24 pairs of ions.
    bulk = np.diff([cube(n) for n in range(12, 22, 2)], 3) / 24
    slope = -2 * np.pi * np.diff(RHO_OF_SALT)[0] ** 2 / (2 * (2.82 / BOHR) ** 3)
    assert bulk[1] - bulk[0] == pytest.approx(slope * np.log(17 / 15), rel=0.02)


@pytest.mark.parametrize(
    ("first", "second", "a", "mopac"),
    [("Na", "Cl", 5.64, -79.421), ("Na", "Cl", 5.5, -74.595), ("Mg", "O", 4.21, -97.813)],
)
def test_ionic_crystals_are_within_a_kilocalorie_of_mopac(first, second, a, mopac):
    """MOPAC 22.0.6 had 64 atoms. It cuts off the Madelung sum, and fades every integral."""
    corners = [np.zeros(3), *FCC * a]
    atoms = [(s, x + [shift, 0, 0]) for x in corners for s, shift in ((first, 0), (second, a / 2))]
    mf = NDDO(crystal(atoms, a * np.eye(3))).run(kmesh=(2, 2, 2))
    assert mf.heat_of_formation / 4 == pytest.approx(mopac, abs=1)


def test_urea_has_the_heat_of_mopac():
    """MOPAC 22.0.6 had 16 molecules."""
    mf = NDDO(crystal(*urea())).run(kmesh=(2, 2, 2))
    assert mf.heat_of_formation / 2 == pytest.approx(-62.330, abs=0.05)


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_lattice_sum_does_not_depend_on_its_radius(dimension):
    geometry, moments = moments_of("3 waters")
    geometry = replace(geometry, lattice=SKEWED / BOHR, dimension=dimension)
    short, long = (coulomb(geometry, reach).energy(moments) for reach in (24.0, 36.0))
    assert short == pytest.approx(long, abs=1e-6)


def test_lattice_sum_of_a_wire_is_the_increment_of_long_chains():
    geometry, moments = moments_of("3 waters")
    wire = replace(geometry, lattice=SKEWED / BOHR, dimension=1)

    def chain(n):
        coords = np.arange(n)[:, None, None] * wire.lattice[0] + geometry.coords
        whole = Geometry(np.tile(geometry.numbers, n), coords.reshape(-1, 3))
        return coulomb(whole, None).energy(np.tile(moments, (n, 1)))

    assert coulomb(wire, 36.0).energy(moments) == pytest.approx(chain(201) - chain(200), abs=2e-7)


def test_mesh_of_a_cluster_equals_the_direct_sum():
    geometry, moments = moments_of(samples.water_droplet(5))
    shifts = 19.0 * np.indices((5, 4, 3)).reshape(3, -1).T
    coords = (shifts[:, None] + geometry.coords).reshape(-1, 3)
    cluster, moments = Geometry(np.tile(geometry.numbers, 60), coords), np.tile(moments, (60, 1))
    direct, mesh = coulomb(cluster, None), coulomb(cluster, 36.0)
    assert abs(mesh.energy(moments) - direct.energy(moments)) < 2e-8 * cluster.natm
    found, expected = (term.derivatives(moments, moments)[0] for term in (mesh, direct))
    assert abs(found - expected).max() < 1e-6


def test_molecule_in_a_large_cell_is_the_molecule():
    """Its dipole meets the field of its images, -2 pi d² / 3 V in a conducting surrounding."""
    alone, boxed = NDDO(molecule("water")).run(), NDDO(crystal("water", 30 * np.eye(3))).run()
    images = -2 * np.pi / 3 * np.sum(alone.dip_moment("AU") ** 2) / boxed.mol.vol
    # Their damping adds the sum of r^-3 over a cubic lattice, less its mean where MOPAC has none.
    rho = 0.5 * 27.211386245988 / np.array([11.304042, 14.448686, 14.448686])
    logarithm = np.log(3 / 30) + quad(lambda r: fading(r) / r, 3 / BOHR, 80)[0] + 0.30414
    images -= 2 * np.pi * (alone.charges @ rho) ** 2 / boxed.mol.vol * logarithm
    assert boxed.kpts is None
    assert boxed.e_tot - alone.e_tot == pytest.approx(images, abs=1e-7)


@pytest.mark.parametrize(("units", "dimension"), [(6, 3), (1, 3), (1, 1)])
def test_polyethylene_is_mopacs_by_default(units, dimension):
    atoms, lattice = repeated(*polyethylene(), (units, 1, 1))
    lattice[1:] *= 2  # MOPAC's chain is alone
    mf = NDDO(crystal(atoms, lattice, dimension=dimension, low_dim_ft_type="inf_vacuum")).run()
    assert mf.heat_of_formation / units == pytest.approx(MOPAC_POLYETHYLENE, abs=2e-3)


@pytest.mark.parametrize("cubic", [False, True])
def test_small_cells_of_diamond_give_the_converged_heat(cubic):
    atoms, lattice = diamond(cubic=cubic)
    heat = NDDO(crystal(atoms, lattice)).run().heat_of_formation / len(atoms)
    assert heat == pytest.approx(1.2723, abs=1e-3)  # the limit: kmesh=(12, 12, 12), two atoms


def test_urea_has_one_heat_whatever_the_cell():
    small, large = (NDDO(crystal(*repeated(*urea(), (1, 1, n)))).run() for n in (1, 2))
    assert small.heat_of_formation == pytest.approx(large.heat_of_formation / 2, abs=5e-3)


@pytest.mark.slow
def test_mesh_grows_until_the_density_has_died_out():
    mol = crystal(*diamond("Si", 5.43))
    found, first, converged = (NDDO(mol).run(kmesh=k) for k in (None, (6, 6, 6), (10, 10, 10)))
    assert abs(first.heat_of_formation - converged.heat_of_formation) > 0.03
    assert found.heat_of_formation == pytest.approx(converged.heat_of_formation, abs=1e-2)


@pytest.mark.parametrize(("name", "spin"), [("3 waters", 0), ("methyl", 1)])
def test_k_points_equal_their_supercell(name, spin):
    small = crystal(name, SKEWED, spin=spin)
    atoms = list(zip(small.elements, small.atom_coords() * BOHR, strict=True))
    large = crystal(*repeated(atoms, SKEWED, (3, 1, 1)), spin=3 * spin)
    folded = NDDO(small).run(kmesh=(3, 1, 1), conv_tol=1e-9)
    whole = NDDO(large).run(kmesh=(1, 1, 1), conv_tol=1e-9)
    assert folded.e_tot == pytest.approx(whole.e_tot / 3, abs=1e-8)
    assert folded.charges == pytest.approx(whole.charges[: small.natm], abs=1e-7)
    ours, theirs = folded.Gradients(), whole.Gradients()
    assert ours.kernel() == pytest.approx(theirs.kernel()[: small.natm], abs=1e-7)
    assert ours.get_stress() == pytest.approx(theirs.get_stress(), abs=1e-9)
    levels = [np.sort(mf.mo_energy, axis=None) for mf in (folded, whole)]
    assert levels[0] == pytest.approx(levels[1], abs=1e-7)
    populations = [mf.mulliken_pop()[0] for mf in (folded, whole)]
    assert populations[0] == pytest.approx(np.split(populations[1], 3, axis=-1)[0], abs=1e-7)


def test_k_points_restart_from_a_density_or_a_checkpoint(tmp_path):
    mol, path = crystal(*polyethylene()), tmp_path / "chain.chk"
    first = NDDO(mol).run(chkfile=path, conv_tol=1e-8)
    assert first.make_rdm1().shape == (len(first.kpts), 12, 12)
    assert first.bond_orders()[0, 3] == pytest.approx(2, abs=0.05)  # two images of the carbon
    assert NDDO(mol).run(first.make_rdm1()).cycles == 1
    assert NDDO(mol).run(chkfile=path, init_guess="chk").cycles == 1
    for kmesh in ((1, 1, 1), (5, 1, 1)):
        restarted = NDDO(mol).run(chkfile=path, init_guess="chk", kmesh=kmesh)
        assert restarted.e_tot == pytest.approx(NDDO(mol).run(kmesh=kmesh).e_tot, abs=1e-9)


def test_sparse_solvers_name_the_cell_that_they_need():
    with pytest.raises(ValueError, match=r"supercell of 4 x 4 x 4 \(512 atoms\)"):
        NDDO(crystal(*diamond(cubic=True)), solver="sp2").run()
    log = io.StringIO()
    NDDO(crystal("water", 6 * np.eye(3)), solver="sp2").run(verbose=2, stdout=log)
    assert "supercell of 2 x 2 x 2" in log.getvalue()


def test_a_density_that_does_not_die_out_is_reported():
    log = io.StringIO()
    sheet = crystal(*repeated(*graphene(), (6, 6, 1)), dimension=2)
    NDDO(sheet).run(verbose=2, stdout=log, max_memory=60, temperature=300, conv_tol=1e-3)
    assert "Raise kmesh" in log.getvalue()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"kmesh": (2, 2)}, ValueError, "three integers"),
        ({"kmesh": (0, 1, 1)}, ValueError, "at least 1"),
        ({"kmesh": (2, 2, 2)}, ValueError, "nothing repeats"),
        ({"kmesh": (2, 2, 1), "solver": "sp2"}, NotImplementedError, "solver='dense'"),
        ({"kmesh": (9999, 9999, 1)}, MemoryError, "max_memory"),
        ({"kpts": np.zeros((1, 3))}, NotImplementedError, "set kmesh"),
    ],
)
def test_bad_meshes_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        NDDO(crystal(*graphene(), dimension=2)).run(**options)


def test_helium_has_no_lattice_sum():
    with pytest.raises(NotImplementedError, match="coulomb_taper=True"):
        NDDO(crystal([("He", (0, 0, 0))], 15 * np.eye(3))).run()
