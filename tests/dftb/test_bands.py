"""k-points against supercells and PySCF's own Bloch sums; bands and densities of states."""

import numpy as np
import pytest
import scipy.linalg
from ase import units
from ase.build import bulk, fcc111
from dftb import systems
from dftb.systems import SKEWED, WATER, molecule, run
from pyscf import lib
from pyscf.pbc.tools import super_cell

from pyscf_ext import dftb
from pyscf_ext.semiempirical.ase import Calculator

FCC = 2.18 * (1 - np.eye(3)) + 0.03 * np.random.default_rng(0).normal(size=(3, 3))


def carbide(**options):
    return molecule("Si 0 0 0; C -1.05 3.3 1.1", FCC, **options)  # one atom is outside the cell


def crystal(cell, kpts, params="pbc-0-3", **options):
    return run(cell, params, kpts=kpts, **{"ewald_tol": None} | options)


def test_matrices_are_pyscf_bloch_sums(tmp_path):
    cell = molecule("Si 0 0 0; H 5.1 0.7 -1.2", SKEWED, basis=systems.GAUSSIANS, spin=1)
    kpts = cell.get_abs_kpts([[0.1, -0.3, 0.25], [0.5, 0, 0]])
    mf = dftb.DFTB(cell, systems.write_gaussian_set(tmp_path, ("H", "Si")), kpts=kpts)
    overlap = mf.set(scc=False).get_ovlp()
    assert np.abs(overlap - cell.pbc_intor("int1e_ovlp", kpts=kpts)).max() < 1e-8


@pytest.mark.parametrize(
    ("cell", "mesh", "params", "options"),
    [
        (carbide(), (3, 2, 1), "pbc-0-3", {"shell_resolved": True}),
        (molecule(WATER[:2], SKEWED, spin=1), (1, 3, 2), "3ob-3-1", {"temperature": 3000}),
        (
            molecule(WATER, np.diag([2.8, 9, 9]), dimension=1, low_dim_ft_type="inf_vacuum"),
            (4, 1, 1),
            "mio-1-1",
            {},
        ),
    ],
    ids=["crystal", "magnetic metal", "wire"],
)
def test_a_mesh_equals_its_supercell(cell, mesh, params, options):
    large = super_cell(cell, mesh)
    large.spin = cell.spin * np.prod(mesh)
    one, many = crystal(cell, mesh, params, **options), crystal(large, None, params, **options)
    assert one.e_free * np.prod(mesh) == pytest.approx(many.e_free, abs=2e-8)
    assert one.e_tot * np.prod(mesh) == pytest.approx(many.e_tot, abs=2e-8)
    assert one.charges == pytest.approx(many.charges[: cell.natm], abs=1e-8)
    assert one.Gradients().kernel() == pytest.approx(
        many.Gradients().kernel()[: cell.natm], abs=1e-8
    )
    stresses = one.Gradients().get_stress(), many.Gradients().get_stress()
    assert stresses[0] == pytest.approx(stresses[1], abs=1e-9)
    levels = np.sort(one.mo_energy.reshape(np.shape(many.mo_energy)))
    assert levels == pytest.approx(many.mo_energy, abs=1e-7)
    bonds = many.bond_orders()[0, 1 :: cell.natm].sum()
    assert one.bond_orders()[0, 1] == pytest.approx(bonds, abs=1e-7)


def test_orbitals_of_all_points_solve_their_equations_and_restart_the_scf():
    cell = carbide()
    mf = crystal(cell, cell.make_kpts([3, 2, 2]))
    orbitals, overlap, dm = mf.mo_coeff, mf.get_ovlp(), mf.make_rdm1()
    assert np.abs(orbitals.conj().swapaxes(1, 2) @ overlap @ orbitals - np.eye(8)).max() < 1e-12
    populations = np.einsum("kmn,knm->m", dm, overlap).real / 12
    assert populations == pytest.approx(mf.mulliken_pop()[0], abs=1e-12)
    energies, again = mf.get_bands(mf.kpts)
    assert energies == pytest.approx(mf.mo_energy, abs=1e-12)
    assert np.abs(again.conj().swapaxes(1, 2) @ overlap @ orbitals) == pytest.approx(
        np.tile(np.eye(8), (12, 1, 1)), abs=1e-7
    )
    assert mf.get_bands(mf.kpts[1])[0] == pytest.approx(energies[1])
    fresh = dftb.DFTB(cell, "pbc-0-3", kpts=mf.kpts).set(ewald_tol=None)
    assert fresh.kernel(dm0=dm) == pytest.approx(mf.e_tot, abs=1e-10) and fresh.cycles == 1


def test_weights_threads_and_shifted_meshes():
    cell = carbide()
    kpts = cell.make_kpts([2, 2, 3], with_gamma_point=False)
    whole = crystal(cell, np.vstack([kpts, kpts[:2] + cell.reciprocal_vectors()[0]]))
    with lib.with_omp_threads(3):
        weighted = crystal(cell, kpts, kpts_weights=[2, 2] + [1] * 10)
        gradient = weighted.Gradients().kernel()
    assert weighted.e_tot == pytest.approx(whole.e_tot, abs=1e-11)
    assert gradient == pytest.approx(whole.Gradients().kernel(), abs=1e-10)
    assert abs(crystal(cell, kpts).e_tot - whole.e_tot) > 1e-6


def test_points_follow_the_lattice_of_a_scanner():
    larger = molecule(carbide().atom, 1.02 * FCC)
    scanner = crystal(carbide(), carbide().make_kpts([3, 3, 2])).as_scanner()
    assert scanner(larger) == pytest.approx(crystal(larger, (3, 3, 2)).e_tot, abs=1e-10)
    assert scanner.kpts == pytest.approx(larger.make_kpts([3, 3, 2]))


@pytest.mark.parametrize("solver", ["dense", "sp2"])
def test_bands_after_a_run_at_the_gamma_point(solver):
    mf = run(molecule(WATER, 0.8 * SKEWED), solver=solver, scc=False)
    k = np.array([0.2, -0.1, 0.3])
    other = dftb.DFTB(mf.mol, kpts=k)
    expected = scipy.linalg.eigvalsh(other.get_hcore()[0], other.get_ovlp()[0])
    assert mf.get_bands(k)[0] == pytest.approx(expected, abs=1e-12)
    assert mf.run(scc=True).get_bands(np.zeros(3))[0] == pytest.approx(mf.mo_energy, abs=1e-9)


def test_a_gold_slab_screens_a_field():
    """Unscreened, the SCF would throw the charge from one face to the other."""
    slab = fcc111("Au", (1, 1, 8), vacuum=8)
    atoms = list(zip(slab.symbols, slab.positions, strict=True))
    cell, field = molecule(atoms, slab.cell.array, dimension=2), 0.002
    mf = crystal(cell, (4, 4, 1), "auorg", temperature=1500, field=(0, 0, field), conv_tol=1e-7)
    assert mf.cycles <= 15
    area = np.linalg.det(cell.lattice_vectors()[:2, :2])
    face = (mf.charges[4:].sum() - mf.charges[:4].sum()) / 2
    assert face == pytest.approx(field * area / (4 * np.pi), rel=0.1)


def test_graphene_has_its_dirac_point_at_k(tmp_path):
    a = 2.46 * np.array([[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, 5]])
    cell = molecule([("C", a[2] / 2), ("C", [1 / 3, 2 / 3, 0.5] @ a)], a, dimension=2)
    mf = crystal(cell, (6, 6, 1), "mio-1-1")
    bands = mf.band_structure(npoints=40)
    assert [name for _, name in bands.ticks] == ["Γ", "M", "K", "Γ"]
    gaps = bands.energies[0, :, 4] - bands.energies[0, :, 3]
    assert gaps.min() < 1e-9 and bands.distance[gaps.argmin()] == bands.ticks[2][0]
    assert bands.energies[0, gaps.argmin(), 3] == pytest.approx(mf.fermi, abs=1e-9)
    jumping = mf.band_structure(
        "GM,KG", 9, {"G": (0, 0, 0), "M": (0.5, 0, 0), "K": (1 / 3, 1 / 3, 0)}
    )
    assert jumping.ticks[1][1] == "M|K"
    assert len(bands.plot(tmp_path / "bands.png").lines) == 9


def test_density_of_states_adds_up_to_the_populations():
    mf = crystal(carbide(), (3, 3, 3))
    dos = mf.density_of_states(width=0.002)
    step, below = dos.energies[1] - dos.energies[0], dos.energies < dos.fermi
    assert dos.total.sum() * step == pytest.approx(16)
    found = [dos.projected[name][0, below].sum() * step for name in ("Si s", "Si p", "C s", "C p")]
    assert found == pytest.approx(np.add.reduceat(mf.mulliken_pop()[0], [0, 1, 4, 5]), abs=1e-8)
    assert mf.density_of_states((4, 4, 4)).total.sum() * 5e-4 == pytest.approx(16)
    assert len(dos.plot().get_legend().get_texts()) == 4


def test_a_free_spin_finds_the_triplet():
    def oxygen(spin, **options):
        return run(molecule("O 0 0 0; O 0 0 1.2", spin=spin), temperature=100, **options)

    free, fixed = oxygen(0, relax_spin=True, initial_spins=[0.2, 0.2]), oxygen(2)
    assert free.e_free == pytest.approx(fixed.e_free, abs=1e-10)
    assert free.spin_square() == pytest.approx(fixed.spin_square())
    assert np.array(free.make_rdm1()) == pytest.approx(np.array(fixed.make_rdm1()), abs=1e-8)
    assert free.frontier_orbitals()[1].energies == pytest.approx(fixed.mo_energy[1, 4:6])


def test_new_initial_spins_overrule_the_last_result():
    mf = run(molecule("H 0 0 0; H 0 0 3"), initial_spins=[1, -1])
    assert mf.run(initial_spins=[-1, 1]).spin_populations == pytest.approx([-1, 1], abs=0.01)
    assert mf.run().cycles == 1


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"solver": "sp2"}, NotImplementedError, "kpts needs solver='dense'"),
        (
            {"solver": "sp2", "smearing": "mp1", "temperature": 1},
            NotImplementedError,
            "'mp1' needs",
        ),
        ({"kpts": (2, 0, 2)}, ValueError, "at least 1"),
        ({"kpts": np.zeros((2, 2))}, ValueError, r"shape \(2, 2\)"),
        ({"kpts": [[0, np.nan, 0]]}, ValueError, "NaN"),
        ({"kpts": (999, 999, 999)}, ValueError, "more than"),
        ({"kpts_weights": [1, 2]}, ValueError, "8 positive numbers"),
        ({"max_memory": 0.001}, MemoryError, "8 k-points"),
        ({"field": (0, 0, 0.01)}, NotImplementedError, "periodic direction"),
        ({"mol": molecule(WATER, 9 * np.eye(3), dimension=2)}, ValueError, "nothing repeats"),
    ],
)
def test_refusals(options, error, message):
    mf = dftb.DFTB(carbide(), "pbc-0-3", kpts=(2, 2, 2))
    with pytest.raises(error, match=message):
        mf.run(**options)


def test_constant_pressure_dynamics_conserves_its_energy():
    npt = pytest.importorskip("ase.md.nose_hoover_chain").IsotropicMTKNPT
    atoms = bulk("SiC", "zincblende", a=4.25)
    atoms.rattle(0.02, seed=0)
    atoms.calc = Calculator(dftb.DFTB, params="pbc-0-3", kpts=(2, 2, 2))
    dynamics = npt(atoms, units.fs / 2, 300, 0, tdamp=50 * units.fs, pdamp=100 * units.fs)
    volume, potential, start = (
        atoms.get_volume(),
        atoms.get_potential_energy(),
        dynamics.get_conserved_energy(),
    )
    dynamics.run(20)
    assert atoms.get_volume() > 1.01 * volume and atoms.get_potential_energy() < potential - 0.05
    assert dynamics.get_conserved_energy() == pytest.approx(start, abs=1e-3)
