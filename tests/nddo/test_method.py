"""Solvers, open shells, restarts, drivers and bad input."""

import tracemalloc

import numpy as np
import pytest
from nddo.molecules import ANY_BASIS, DATA, KCAL_PER_ANGSTROM, atoms_of, cell, molecule

from pyscf_ext import samples
from pyscf_ext.nddo import NDDO, _small


def polyene(n):
    units = [("C", 0.33), ("H", 1.42)]
    atoms = [
        (symbol, (1.23 * k + 0.025 * (-1) ** k, y * (-1) ** k, 0))
        for k in range(n)
        for symbol, y in units
    ]
    return [*atoms, ("H", (-0.92, -0.2, 0)), ("H", (1.23 * n - 0.31, 0.2, 0))]


SYSTEMS = {
    "water": lambda: molecule(samples.water_droplet(48)),
    "periodic": lambda: cell(samples.water_droplet(40), 15 * np.eye(3)),
    "peptide": lambda: molecule("ala10"),
    "polyene": lambda: molecule(polyene(44)),
    "anion": lambda: molecule("benzenesulfonamide_anion", charge=-1),
    "radical": lambda: molecule("CH2I", spin=1),
}


@pytest.mark.parametrize("name", SYSTEMS)
def test_sparse_solvers_equal_the_dense_one(name):
    mol = SYSTEMS[name]()
    dense = NDDO(mol, solver="dense").run(conv_tol=1e-8)
    for solver in ("sp2", "local"):
        mf = NDDO(mol, solver=solver).run()
        assert mf.converged and mf.solver_used == solver
        assert abs(mf.heat_of_formation - dense.heat_of_formation) < 1e-5 * mol.natm
        assert abs(mf.charges - dense.charges).max() < 1e-5
        error = mf.Gradients().kernel() - dense.Gradients().kernel()
        assert abs(error).max() * KCAL_PER_ANGSTROM < 0.01


def test_memory_is_linear_without_tapering():
    def peak(n):
        mf = NDDO(molecule(samples.water_droplet(n)), solver="sp2")
        tracemalloc.start()
        hamiltonian = mf._prepare().hamiltonian
        state = hamiltonian.guess()
        hamiltonian.fock(state)
        hamiltonian.gradient(state, state, None)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size / n

    peak(2)  # fits the tables
    assert peak(1600) < 1.3 * peak(400)


def test_unrestricted_singlet_breaks_a_bond():
    mol = molecule([("H", (0, 0, 0)), ("H", (0, 0, 8))])
    assert NDDO(mol).run(unrestricted=True).heat_of_formation == pytest.approx(2 * 52.102, abs=1e-4)
    assert NDDO(mol).run().heat_of_formation > 200


def test_unrestricted_closed_shell_is_the_restricted_one():
    restricted, mf = (NDDO(molecule("methanol")).run(unrestricted=flag) for flag in (False, True))
    assert mf.e_tot == pytest.approx(restricted.e_tot, abs=1e-10)
    alpha, beta = mf.make_rdm1()
    assert abs(alpha + beta - restricted.make_rdm1()).max() < 1e-5


@pytest.mark.parametrize(("name", "charge", "spin"), [("propyne", 1, 1), ("S2ClBr", 0, 2)])
def test_nearly_degenerate_open_shells_converge(name, charge, spin):
    mf = NDDO(molecule(name, charge=charge, spin=spin)).run()
    assert mf.converged and mf.cycles < 40
    for dm in mf.make_rdm1():
        assert abs(dm @ dm - dm).max() < 1e-10


def test_damping_reaches_the_same_state():
    mol = molecule("formaldehyde")
    assert NDDO(mol).run(mixing=0.4).e_tot == pytest.approx(NDDO(mol).kernel(), abs=1e-10)


def test_too_few_cycles_are_reported():
    assert not NDDO(molecule("uracil")).run(max_cycle=3).converged


@pytest.mark.parametrize("solvers", [("dense", "sp2"), ("local", "dense")], ids="-".join)
def test_checkpoint_restarts_another_solver(solvers, tmp_path):
    atoms = atoms_of("12 waters")
    mol = molecule(atoms[::2] + atoms[1::2] + [("H", (0, 0, 0))], spin=1)
    path = tmp_path / "nddo.chk"
    first = NDDO(mol, solver=solvers[0]).run(chkfile=path, conv_tol=1e-7)
    second = NDDO(mol, solver=solvers[1]).run(chkfile=path, init_guess="chk")
    assert first.cycles > 8 and second.cycles <= 2
    assert second.e_tot == pytest.approx(first.e_tot, abs=1e-7)


def test_version_1_checkpoint_opens(tmp_path):
    path = tmp_path / "nddo.chk"
    path.write_bytes((DATA / "nddo_v1.chk").read_bytes())
    mf = NDDO(molecule("water")).run(chkfile=path, init_guess="chk")
    assert mf.converged and mf.cycles <= 2


def test_scanner_follows_geometries_elements_and_methods():
    scanner = NDDO(molecule("water")).as_scanner()
    for name, method in [("water", "PM6"), ("water", "am1"), ("methanethiol", "PM6")]:
        scanner.method = method
        scanner(molecule(name))
        fresh = NDDO(molecule(name), method).run()
        assert scanner.heat_of_formation == pytest.approx(fresh.heat_of_formation, abs=1e-7)


def test_geometric_finds_mopacs_water():
    pytest.importorskip("geometric")
    from pyscf.geomopt.geometric_solver import optimize

    mol = optimize(NDDO(molecule("water")))
    assert NDDO(mol).run().heat_of_formation == pytest.approx(-54.3066, abs=1e-3)


def test_ase_calculator():
    ase = pytest.importorskip("ase")
    from pyscf_ext.semiempirical.ase import Calculator

    symbols, positions = zip(*atoms_of("CH3I"), strict=True)
    atoms = ase.Atoms(symbols, positions, calculator=Calculator(NDDO))
    gradient = NDDO(molecule("CH3I")).Gradients().kernel()
    assert abs(atoms.get_forces() + gradient * 51.422067).max() < 1e-5


@pytest.mark.parametrize(
    ("method", "symbol", "listed"),
    [("PM6", "Po", "Au, Hg, Tl, Pb, Bi"), ("RM1", "Si", "Er, Tm, Yb, Lu")],
)
def test_unsupported_element_lists_the_supported_ones(method, symbol, listed):
    with pytest.raises(ValueError, match=rf"{method} .* {symbol} .*{listed}\.$"):
        NDDO(molecule([(symbol, (0, 0, 0))], basis=ANY_BASIS), method).kernel()


@pytest.mark.parametrize("method", ["PM7", None])
def test_unknown_method(method):
    with pytest.raises(ValueError, match="'PM6', 'MNDO', 'AM1', 'PM3'"):
        NDDO(molecule("water"), method)


@pytest.mark.parametrize("angstrom", [0.0, 0.1])
def test_atoms_on_top_of_each_other_are_named(angstrom):
    with pytest.raises(ValueError, match=r"0 \(N\) and 1 \(H\)"):
        NDDO(molecule([("N", (0, 0, 0)), ("H", (0, 0, angstrom))])).kernel()


def test_heat_needs_a_calculation():
    with pytest.raises(RuntimeError, match="has not been run"):
        _ = NDDO(molecule("water")).heat_of_formation


@pytest.mark.parametrize("name", ["methanol", "chlorobenzene", "methanethiol"])
def test_the_small_molecules_fock_matrix_is_the_general_one(name):
    mf = NDDO(molecule(samples.geometry(name))).run()
    hamiltonian, state = mf._system.hamiltonian, [0.4 * mf.make_rdm1() ** 2]
    quick = _small.fock_builder(hamiltonian)(state)
    assert np.abs(quick[0] - hamiltonian.fock(state)[0][0]).max() < 1e-13
