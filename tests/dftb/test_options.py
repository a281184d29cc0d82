"""Crystals, shells, spins, fields and corrections against DFTB+ 25.1; see data/dftb.md."""

import json
from pathlib import Path

import ase.io
import numpy as np
import pytest
from dftb.systems import WATER, molecule, run

from pyscf_ext import dftb, samples

DATA = Path(__file__).parents[1] / "data"
NAMES = {"kelvin": "temperature", "halogen": "halogen_correction"} | {
    name: name for name in ("ewald_tol", "shell_resolved", "field")
}
pytestmark = pytest.mark.filterwarnings("ignore::pyscf_ext.dftb.SlaterKosterWarning")


def cases(name):
    return json.loads((DATA / f"dftb_{name}.json").read_text())


def check(mf, case):
    gradients = mf.run().Gradients()
    assert mf.converged
    if "e_free" in case:
        assert mf.e_free == pytest.approx(case["e_free"], abs=1e-7, rel=0)
    assert np.abs(mf.charges - case["charges"]).max() < 1e-6
    if "gradient" in case:
        assert np.abs(gradients.kernel() - case["gradient"]).max() < 1e-6
    if "stress" in case:
        assert np.abs(gradients.get_stress() - case["stress"]).max() < 1e-8


def from_file(case, solver="auto"):
    path = DATA / "geometries" / case["geometry"]
    if path.exists():
        atoms = ase.io.read(path)
        lattice = atoms.cell.array if atoms.pbc.all() else None
        mol = molecule(list(zip(atoms.symbols, atoms.positions, strict=True)), lattice)
    else:
        mol = molecule(*samples.water_box()) if "216" in path.stem else molecule(path.stem)
    kpts = mol.make_kpts(case["kmesh"]) if "kmesh" in case else None
    options = {NAMES[key]: value for key, value in case.items() if key in NAMES}
    return dftb.DFTB(mol, case["params"], solver, kpts=kpts).set(**options)


@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=[] if "kmesh" in c else pytest.mark.slow) for c in cases("crystals")],
    ids=lambda case: case["geometry"],
)
def test_crystals(case):
    check(from_file(case), case)


@pytest.mark.parametrize("solver", ["dense", "sp2", "local"])
@pytest.mark.parametrize("case", cases("terms"), ids=lambda case: case["geometry"])
def test_terms_with_every_solver(case, solver):
    check(from_file(case, solver), case)


@pytest.mark.parametrize("case", cases("options"), ids=lambda case: case["name"])
def test_options(case):
    mol = molecule(case["atoms"], case["a"], **case["mol"])
    check(dftb.DFTB(mol, case["params"]).set(**case["options"]), case)


def test_default_shells_warn_where_silicon_meets_oxygen(recwarn):
    mol = molecule("Si 0 0 0; O 0 0 1.51")
    for shell in "pd":
        run(mol, "pbc-0-3", shells={"Si": shell})
    run(molecule("Si 0 0 0; C 0 0 1.7"), "pbc-0-3", temperature=1000)
    assert not recwarn.list
    with pytest.warns(dftb.SlaterKosterWarning, match="shells={'Si': 'd'}"):
        run(mol, "pbc-0-3")
    with pytest.warns(dftb.SlaterKosterWarning, match="s shell of C and the d shell of Si"):
        dftb.DFTB(molecule("Si 0 0 0; C 0 0 1.7"), "pbc-0-3").set(shells={"Si": "d"}).get_ovlp()


@pytest.mark.parametrize(
    ("params", "pair", "bad", "good", "why"),
    [
        ("halorg-0-1", ("P", "Cl"), 2.04, 3.3, "has no repulsion"),
        ("halorg-0-1", ("F", "S"), 1.6, 3.0, "has no repulsion"),
        ("3ob-3-1", ("P", "Cl"), 2.0, 2.05, "jumps by"),
        ("3ob-3-1", ("F", "S"), 1.52, 1.56, "jumps by"),
        ("3ob-3-1", ("F", "P"), 1.3, 1.52, "above that of the bare cores"),
    ],
)
def test_a_distance_that_the_repulsion_does_not_describe_is_refused(params, pair, bad, good, why):
    def calculation(r):
        mol = molecule([(pair[0], (0, 0, 0)), (pair[1], (0, 0, r))], spin=None)
        return dftb.DFTB(mol, params).set(temperature=3000)

    with pytest.raises(dftb.SlaterKosterError, match=rf"{bad:.3f} Å.*{'-'.join(pair)}.*{why}"):
        calculation(bad).run()
    assert calculation(bad).run(check_repulsion=False).converged
    assert calculation(good).run().converged


def test_a_set_without_any_repulsion_still_gives_orbitals():
    assert run(molecule(WATER), "siband-1-1").ionisation_potential > 0.2


def test_auorg_has_shell_resolved_charges_unless_told_otherwise():
    gold = molecule("Au 0 0 0; H 0 0 1.55")
    mf = run(gold, "auorg-1-1")
    assert abs(mf.e_tot - mf.run(shell_resolved=False).e_tot) > 1e-5


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"initial_spins": [1, 0]}, "must be 3 numbers"),
        ({"initial_spins": [0, 2, 0]}, "none larger"),
        ({"relax_spin": True, "unrestricted": False}, "unrestricted orbitals"),
        ({"h5_correction": True, "damping_exponent": 4}, "set only one"),
        ({"shell_resolved": True, "scc": False}, "needs self-consistent charges"),
        ({"unrestricted": True, "spin_constants": {"O": [[1, 2], [3, 4]]}}, "symmetric"),
        ({"unrestricted": True, "spin_constants": {"O": [1, 2]}}, "2 x 2"),
        ({"hubbard_derivatives": {"O": [1, 2], "H": 1}}, "shell_resolved=True"),
        ({"hubbard_u": {"O": 0.01}}, "hubbard_u gives O the Hubbard U 0.01"),
        ({"hubbard_u": {"O": [0.4, 0.5]}}, "shell_resolved=True"),
        ({"third_order": "onsite"}, "no hubbard_derivatives for H, O"),
        ({"polynomial_repulsion": True, "params": "3ob"}, "has no polynomial repulsion"),
        ({"smearing": "cold"}, "'fermi', 'gaussian', 'mp1', 'mp2'"),
        ({"smearing": "mp1"}, "needs a width"),
        ({"point_charges": ([[0, 0, 9]], [1], [-1])}, "widths of point_charges"),
        ({"point_charges": ([[0, 0, 9]], [1], [1, 1])}, "widths of point_charges"),
        ({"field": (1, 2)}, "three components"),
        ({"kpts": (2, 2, 2)}, "need a periodic Cell"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        run(molecule(WATER), **options)
