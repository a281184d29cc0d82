"""Each term of the Hamiltonian against an independent formula, and all forces against energies."""

import numpy as np
import pytest
from dftb import systems
from dftb.systems import SKEWED, WATER, molecule, moved, run, slope
from numpy.polynomial import Polynomial
from pyscf import lib
from scipy.integrate import quad
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation

from pyscf_ext import dftb, samples
from pyscf_ext.dftb import _integrals
from pyscf_ext.dftb.terms import _gamma

SPD = "Si 0 0 0; S 1.1 0.7 -1.2; C -1.3 0.6 0.5; H 0.2 -1.2 0.6; S 0.3 1.7 1.4; H -1.9 0.9 -0.3"


@pytest.fixture(scope="module")
def gaussian_set(tmp_path_factory):
    return systems.write_gaussian_set(tmp_path_factory.mktemp("gaussian"))


@pytest.mark.parametrize("solver", ["dense", "sp2"])
@pytest.mark.parametrize("lattice", [None, SKEWED], ids=["molecule", "cell"])
def test_matrices_equal_pyscf_integrals_for_s_p_and_d(gaussian_set, lattice, solver):
    mol = molecule(SPD, lattice, basis=systems.GAUSSIANS)
    intor = mol.intor if lattice is None else mol.pbc_intor
    overlap, core = intor("int1e_ovlp"), -intor("int1e_kin")
    free_atoms = [molecule([(e, (0, 0, 0))], basis=mol.basis, spin=None) for e in mol.elements]
    onsite = np.repeat(systems.ONSITE[::-1], [1, 3, 5])
    core += np.diag(
        np.hstack([a.intor("int1e_kin").diagonal() + onsite[: a.nao] for a in free_atoms])
    )
    mf = dftb.DFTB(mol, gaussian_set, solver)
    assert np.abs(mf.get_ovlp() - overlap).max() < 1e-8
    assert np.abs(mf.get_hcore() - core).max() < 1e-8


@pytest.mark.parametrize("r", [0.03, 0.26, 0.77, 1.61, 1.93, 1.999])
def test_interpolation_passes_through_the_eight_rows_that_dftb_plus_takes(r):
    rows = np.random.default_rng(0).normal(size=(20, 1))
    last = max(8, min(20, int(r / 0.1) + 4))
    nodes = np.arange(last - 7, last + 1)
    expected = Polynomial.fit(0.1 * nodes, rows[nodes - 1, 0], 7)(r)
    piece = _integrals.interpolate(rows, 0.1).coefficients[int(r / 0.1), :, 0]
    assert Polynomial(piece)(r / 0.1 % 1) == pytest.approx(expected, abs=1e-9)


def test_tail_joins_the_table_to_zero_with_two_derivatives():
    table = _integrals.interpolate(np.exp(-0.1 * np.arange(1, 21))[:, None], 0.1)
    before, tail = (Polynomial(c[:, 0]) for c in table.coefficients[-2:])
    assert table.cutoff == pytest.approx(3.0)
    assert tail.trim().degree() == 5
    for order in range(3):
        assert tail.deriv(order)(0) == pytest.approx(before.deriv(order)(1), abs=1e-12)
        assert tail.deriv(order)(10) == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize("ub", [0.42, 0.42 + 1e-7, 0.4201, 0.36, 0.07])
@pytest.mark.parametrize("r", [0.7, 4.0])
def test_gamma_equals_its_fourier_integral_however_alike_the_atoms(ub, r):
    def integrand(k):
        clouds = (1 + (k / (3.2 * 0.42)) ** 2) * (1 + (k / (3.2 * ub)) ** 2)
        return 2 / np.pi * np.sinc(k * r / np.pi) / clouds**2

    expected = quad(integrand, 0, 80, limit=500, epsabs=1e-13, epsrel=0)[0]
    assert (1 - _gamma.shortfall(0.42, ub, np.array([r]))[0]) / r == pytest.approx(
        expected, abs=1e-11
    )


@pytest.mark.parametrize("polynomial", [False, True])
def test_repulsion_in_the_wall_the_spline_and_beyond(tmp_path, polynomial):
    lines = systems.skf_lines("H", "H")
    if polynomial:
        lines = [
            *lines[:2],
            "1.0 0.0 0.01 5*0.0 0.002 3.0 10*0.0",
            *lines[3 : -len(systems.SPLINE)],
        ]
    (tmp_path / "H-H.skf").write_text("\n".join(lines))
    mol = molecule([("H", (0, 0.1 * z, z)) for z in (0, 0.8, 2.3, 4.8)], unit="Bohr")

    def pair(r):
        return Polynomial([0, 0, 0, 0.01, *[0] * 5, 0.002])(max(3 - r, 0))

    def expected(step):
        return sum(map(pair if polynomial else systems.repulsion, pdist(mol.atom_coords() + step)))

    term, none = dftb.DFTB(mol, tmp_path)._prepare().hamiltonian.terms[0], np.zeros(0)
    energy, gradient = term.energy(none), term.derivatives(none, none)[0]
    direction = np.random.default_rng(0).normal(size=(4, 3))
    assert energy == pytest.approx(expected(0), abs=1e-12)
    assert np.vdot(gradient, direction) == pytest.approx(
        slope(lambda h: expected(h * direction), 1e-4)
    )


CHARGES = (np.array([[4.0, 1.0, -2.0], [-3.0, 3.5, 1.0], [0.5, -4.0, 3.0]]), [0.6, -0.9, 0.5])
FORCE_CASES = {
    "d shells": ("methanethiol", {}, {}),
    "d-d": ("S 0 0 0; S 1.2 1.1 1.1; H 0.2 -1.3 0.3; H 2.4 0.5 0.8", {}, {}),
    "non-SCC radical": ("methyl", {"spin": 1}, {"scc": False}),
    "DFTB3 radical ion": ("methanol", {"charge": 1, "spin": -1}, {"params": "3ob-3-1"}),
    "smeared triplet": ("ethylene", {"spin": 2}, {"temperature": 8000}),
    "point charges": (WATER, {}, {"point_charges": CHARGES, "params": "3ob-3-1"}),
    "cell": ("methanethiol", {"a": SKEWED}, {"ewald_tol": 1e-13}),
    "charged DFTB3 mesh": (
        WATER[:2],
        {"a": SKEWED, "charge": -1},
        {"ewald_tol": None, "params": "3ob-3-1", "point_charges": CHARGES},
    ),
    "sp2": ("methanol", {"charge": 1, "spin": 1}, {"solver": "sp2"}),
    "local": (
        samples.water_droplet(3),
        {"a": 1.6 * SKEWED},
        {"solver": "local", "ewald_tol": None},
    ),
}


@pytest.mark.parametrize("name", FORCE_CASES)
def test_gradient_is_the_derivative_of_the_free_energy(name):
    atoms, system, options = FORCE_CASES[name]
    mol = molecule(atoms, **system)
    direction = np.random.default_rng(1).normal(size=(mol.natm, 3))
    direction /= np.linalg.norm(direction)
    mf = run(mol, **options)
    scanner = mf.Gradients().as_scanner()
    expected = slope(lambda h: scanner(moved(mol, h * direction))[0])
    assert np.vdot(mf.Gradients().kernel(), direction) == pytest.approx(expected, abs=2e-7)


@pytest.mark.parametrize("lattice", [None, SKEWED], ids=["molecule", "cell"])
def test_gradient_matches_the_linearised_energy_far_from_self_consistency(lattice):
    mol = molecule("methyl", lattice, spin=1)
    rng = np.random.default_rng(2)
    state, direction = 0.2 * rng.normal(size=(2, 4)), 0.3 * rng.normal(size=(4, 3))

    def system(h):
        return dftb.DFTB(moved(mol, h * direction), "3ob-3-1").set(ewald_tol=None)._prepare()

    here = system(0)
    expected = slope(lambda h: system(h).step(state).e_free)
    assert np.vdot(here.gradient(here.step(state)), direction) == pytest.approx(expected, abs=2e-7)


@pytest.mark.parametrize("lattice", [None, 2 * SKEWED], ids=["molecule", "cell"])
def test_forces_on_point_charges(lattice):
    mol, direction = molecule(WATER, lattice), np.random.default_rng(3).normal(size=(3, 3))
    mf = run(mol, point_charges=CHARGES)
    gradient = mf.point_charge_gradient()
    expected = slope(
        lambda h: run(mol, point_charges=(CHARGES[0] + h * direction, CHARGES[1])).e_tot
    )
    assert np.vdot(gradient, direction) == pytest.approx(expected, abs=1e-8)
    assert np.abs(gradient.sum(axis=0) + mf.Gradients().kernel().sum(axis=0)).max() < 1e-8


@pytest.mark.parametrize("scc", [True, False])
def test_a_small_point_charge_feels_the_mulliken_charges(scc):
    mol, where = molecule(WATER), np.array([[3.0, 4.0, -2.0]])
    potential = run(mol, scc=scc).charges @ (1 / np.linalg.norm(mol.atom_coords() - where, axis=1))
    response = slope(lambda q: run(mol, scc=scc, point_charges=(where, [q])).e_tot)
    assert response == pytest.approx(potential, abs=1e-8)


def test_dipole_is_the_response_to_a_uniform_field():
    mol, far = molecule(WATER), np.array([[0, 0, 2e3], [0, 0, -2e3]])

    def energy(field):
        return run(mol, point_charges=(far, np.array([-1, 1]) * field * 2e6)).e_tot

    mf = run(mol)
    assert mf.dip_moment("AU")[2] == pytest.approx(-slope(energy, 1e-3), abs=1e-5)
    assert mf.dip_moment() == pytest.approx(2.541746 * mf.dip_moment("AU"), rel=1e-6)


def test_energy_does_not_depend_on_orientation_order_or_threads():
    atoms = samples.geometry("methylphosphate")
    mf = run(molecule(atoms), "3ob-3-1")
    turn = Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()
    order = np.random.default_rng(4).permutation(len(atoms))
    with lib.with_omp_threads(3):
        other = run(molecule([(atoms[i][0], turn @ atoms[i][1] + 9) for i in order]), "3ob-3-1")
        gradient = other.Gradients().kernel()
    assert other.e_tot == pytest.approx(mf.e_tot, abs=1e-10)
    assert np.abs(gradient @ turn - mf.Gradients().kernel()[order]).max() < 1e-8


@pytest.mark.parametrize("solver", ["dense", "local"])
def test_threads_change_nothing_in_a_system_that_gives_each_some_rows(solver):
    mol = molecule(samples.water_droplet(30))
    results = []
    for threads in (1, 3):
        with lib.with_omp_threads(threads):
            mf = run(mol, solver=solver, conv_tol=1e-7)
            results.append(np.append(mf.Gradients().kernel(), mf.e_tot))
    assert np.abs(results[0] - results[1]).max() < 1e-8


def test_cell_is_the_same_with_other_lattice_vectors_and_unwrapped_atoms():
    reference = run(molecule("methanol", SKEWED), ewald_tol=None)
    shifts = np.random.default_rng(5).integers(-3, 4, size=(6, 3)) @ SKEWED
    atoms = [(e, x + s) for (e, x), s in zip(samples.geometry("methanol"), shifts, strict=True)]
    lattice = np.array([[1, 0, 0], [2, 1, 0], [-1, 1, 1]]) @ SKEWED
    for tolerance in (None, 1e-13):
        other = run(molecule(atoms, lattice), ewald_tol=tolerance)
        assert other.e_tot == pytest.approx(reference.e_tot, abs=1e-9)


def test_ion_in_a_large_cell_has_the_madelung_energy_of_its_lattice():
    edge = 60.0
    atoms = [("O", (0, 0, 0)), ("H", (0, 0, 1.8))]
    alone = run(molecule(atoms, charge=-1, unit="Bohr"))
    periodic = run(molecule(atoms, edge * np.eye(3), charge=-1, unit="Bohr"))
    assert periodic.e_tot - alone.e_tot == pytest.approx(-2.837297 / (2 * edge), abs=2e-5)


def test_spin_constants_and_populations():
    atom = molecule("N 0 0 0", spin=3)
    mf = run(atom, spin_constants={"N": -0.03})
    assert mf.spin_populations == pytest.approx([3])
    assert mf.e_tot - run(atom, spin_constants={"N": 0}).e_tot == pytest.approx(-0.03 * 9 / 2)
    closed = run(molecule(WATER))
    assert not closed.spin_populations.any()
    assert run(molecule(WATER), unrestricted=True).e_tot == pytest.approx(closed.e_tot, abs=1e-11)


def test_third_order_energy_of_an_ion():
    ion = molecule("O 0 0 0", charge=-2)
    third = run(ion, hubbard_derivatives={"O": -0.15})
    assert third.e_tot - run(ion).e_tot == pytest.approx(-0.15 * 2**3 / 6)


@pytest.mark.parametrize("solver", ["dense", "sp2"])
def test_density_matrix_gives_the_charges_in_the_order_of_the_atoms(solver):
    atoms = samples.water_droplet(4)
    mol = molecule(atoms[1::3] + atoms[::3] + atoms[2::3])
    mf = run(mol, solver=solver)
    orbitals = np.asarray((mf.make_rdm1() @ mf.get_ovlp()).diagonal())
    populations = np.add.reduceat(orbitals, [0, 1, 2, 3, 4, 8, 12, 16, 20, 21, 22, 23])
    assert np.repeat([1, 6, 1], 4) - populations == pytest.approx(mf.charges, abs=1e-9)
