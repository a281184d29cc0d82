"""Local orbitals and SP2 against the dense solver, on whole calculations."""

import io
from functools import cache

import numpy as np
import pytest
from dftb.systems import molecule, run
from pyscf import md

from pyscf_ext import dftb, nddo, samples
from pyscf_ext.semiempirical.matrices import _basis
from pyscf_ext.semiempirical.scf import _system

GLYCINE_ZWITTERION = """
    N -1.44 0.00 0.00;  C 0.00 0.42 0.00;  C 0.96 -0.80 0.00;  O 2.17 -0.52 0.05; O 0.38 -1.92 -0.05
    H -1.42 -1.05 0.02; H -1.96 0.31 0.83; H -1.95 0.29 -0.85; H 0.18 1.04 0.88;  H 0.18 1.03 -0.89
"""


def shifted(name, x):
    return [(symbol, np.add(xyz, (x, 0, 0))) for symbol, xyz in samples.geometry(name)]


def shuffled(atoms):
    return [atoms[i] for i in np.random.default_rng(0).permutation(len(atoms))]


def peptide_zwitterion():
    """Tri-alanine with the proton of its acid group on its first nitrogen."""
    symbols, coords = map(np.array, zip(*samples.geometry("ala3"), strict=True))
    distance = np.linalg.norm(coords[:, None] - coords, axis=2)
    proton = np.flatnonzero(symbols == "H")[
        distance[symbols == "H"][:, symbols == "O"].min(axis=1).argmin()
    ]
    away = (coords[0] - coords[distance[0] < 1.6]).sum(axis=0)
    coords[proton] = coords[0] + 1.03 * away / np.linalg.norm(away)
    return molecule(list(zip(symbols.tolist(), coords, strict=True)))


DROPLET = samples.water_droplet(16)
SYSTEMS = {
    "sulfonamide anion": lambda: molecule("benzenesulfonamide_anion", charge=-1),
    "zwitterion": lambda: molecule(GLYCINE_ZWITTERION),
    "peptide": lambda: molecule("ala10"),
    "shuffled peptide": lambda: molecule(shuffled(samples.geometry("ala3"))),
    "shuffled water": lambda: molecule(shuffled(DROPLET)),
    "aromatic": lambda: molecule("coronene"),
    "ion pair": lambda: molecule(shifted("acetate", 0) + shifted("methylammonium", 6)),
    "hydroxide in water": lambda: molecule(DROPLET[:1] + DROPLET[2:], charge=-1),
    "radical": lambda: molecule(shifted("methyl", 9) + DROPLET, spin=1),
    "small cell": lambda: molecule(DROPLET[:12], 6.5 * np.eye(3)),
    "64 waters": lambda: molecule("water_droplet64"),
    "216 waters": lambda: molecule(*samples.water_box()),
}


@cache
def exact(name):
    return run(SYSTEMS[name](), conv_tol=1e-9)


def relative_error(mf, reference):
    return abs(mf.e_tot / reference.e_tot - 1)


@pytest.mark.parametrize("name", list(SYSTEMS)[:-2])
def test_local_orbitals_equal_the_dense_result(name):
    reference = exact(name)
    mf = run(reference.mol, solver="local", conv_tol=1e-7)
    assert relative_error(mf, reference) < 1e-12
    assert np.abs(mf.charges - reference.charges).max() < 3e-7
    assert np.abs(mf.Gradients().kernel() - reference.Gradients().kernel()).max() < 1e-7
    assert mf.cycles <= reference.cycles + 1


@pytest.mark.parametrize(("solver", "target"), [("local", 2e-10), ("sp2", 2e-9)])
@pytest.mark.parametrize(
    "name", ["64 waters", "peptide", pytest.param("216 waters", marks=pytest.mark.slow)]
)
def test_energy_meets_its_target_and_improves_with_the_threshold(name, solver, target):
    reference = exact(name)
    loose, usual, tight = (
        relative_error(run(reference.mol, solver=solver, conv_tol=tol), reference)
        for tol in (1e-3, 1e-5, 1e-7)
    )
    assert usual < target
    assert tight < usual / 3 < loose / 9


def test_orthogonal_basis_with_a_zwitterionic_peptide():
    dense, local = (
        nddo.NDDO(peptide_zwitterion(), solver=solver).run(conv_tol=1e-7)
        for solver in ("dense", "local")
    )
    assert dense.converged and local.converged
    assert np.linalg.norm(dense.dip_moment()) > 20
    assert relative_error(local, dense) < 1e-11
    assert np.abs(local.charges - dense.charges).max() < 1e-6


@pytest.mark.parametrize(
    "mol",
    [
        molecule("H 0 0 0; H 0 0 9"),
        molecule("O 0 0 0; O 0 0 1.2"),
        molecule([("H", (x, 0, 0)) for x in range(16)], np.diag([16.0, 9, 9])),
    ],
    ids=["separated atoms", "singlet oxygen", "metal"],
)
def test_no_gap_is_reported_with_a_remedy(mol, capsys):
    mf = dftb.DFTB(mol, solver="local").set(verbose=2, stdout=io.StringIO()).run()
    assert not mf.converged and np.isfinite(mf.e_tot)
    log = mf.stdout.getvalue() + capsys.readouterr().err
    assert "gap" in log and "temperature" in log


def test_a_state_that_is_self_consistent_but_not_the_lowest_is_refused():
    """Far apart, the anion's highest level is above the cation's lowest empty one."""
    mol = molecule(shifted("acetate", 0) + shifted("methylammonium", 30))
    assert not dftb.DFTB(mol, solver="local").run(conv_tol=1e-5, max_cycle=30).converged


@pytest.mark.parametrize("solver", ["local", "sp2"])
def test_dynamics_follows_the_dense_trajectory(solver):
    energies = []
    for name in "dense", solver:
        mf, frames = dftb.DFTB(molecule(samples.water_droplet(36)), solver=name), []
        options = {"frames": frames, "incore_anyway": True, "stdout": io.StringIO()}
        md.NVE(mf.set(conv_tol=1e-5), dt=20, steps=8, **options).run()
        energies.append([(frame.epot, frame.etot) for frame in frames])
    assert np.abs(np.subtract(*energies)).max() < 1e-6


@pytest.mark.parametrize("solver", ["local", "sp2"])
@pytest.mark.parametrize(("charge", "spin"), [(0, 0), (1, 1)])
def test_what_saves_memory_in_large_systems_changes_no_result(monkeypatch, solver, charge, spin):
    atoms = samples.geometry("methanol") if spin else DROPLET
    mol, options = molecule(atoms, charge=charge, spin=spin), {"conv_tol": 1e-9}
    plain = run(mol, solver=solver, **options)
    monkeypatch.setattr(_basis, "_PACKED", 0)
    monkeypatch.setattr(_system, "_LARGE", 0)
    mf = run(mol, solver=solver, **options)
    assert abs(mf.e_tot - plain.e_tot) < 1e-10
    assert np.abs(mf.Gradients().kernel() - plain.Gradients().kernel()).max() < 1e-9
    if solver == "local":
        system, step = mf._result()
        assert all(m.packed is not None for m in (system.hamiltonian.overlap, *step.dms))
    assert abs(mf.get_hcore() - plain.get_hcore()).max() < 3e-10
