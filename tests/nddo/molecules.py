"""Systems and checks that the NDDO tests share."""

import json
from pathlib import Path

import numpy as np
from pyscf import gto
from pyscf.data.nist import BOHR
from pyscf.pbc import gto as pbc_gto

from pyscf_ext import samples

KCAL_PER_ANGSTROM = 627.509474 / BOHR
ANY_BASIS = {"default": [[0, [1.0, 1.0]]]}  # STO-3G ends at iodine
DATA = Path(__file__).resolve().parents[1] / "data"


def cases(name):
    """Results of MOPAC 22.0.6; tests/data/nddo.md says how they were made."""
    return json.loads((DATA / f"nddo_{name}.json").read_text())


CASES = json.loads((DATA / "nddo.json").read_text()) + cases("more")


def name_of(case):
    return case.get("name") or case["geometry"].removesuffix(".xyz")


def atoms_of(name):
    stored = [case["atoms"] for case in CASES if case.get("name") == name]
    return stored[0] if stored else samples.geometry(name)


def molecule(atoms, **options):
    """From a list of atoms in ångström, or the name of a reference case or sample."""
    atoms = atoms_of(atoms) if isinstance(atoms, str) else atoms
    return gto.M(atom=atoms, **{"verbose": 0, **options})


def cell(atoms, lattice, **options):
    atoms = atoms_of(atoms) if isinstance(atoms, str) else atoms
    return pbc_gto.M(atom=atoms, a=np.array(lattice, float), **{"verbose": 0, **options})


def moved(mol, coords):
    return mol.set_geom_(coords * (1 if mol.unit == "B" else BOHR), inplace=False)


def assert_gradient_is_slope(mf, tolerance=2e-7, step=2e-4):
    """The analytic gradient along two random directions, against central differences."""
    gradient = mf.run().Gradients().kernel()
    assert mf.converged
    scanner, coords = mf.as_scanner(), mf.mol.atom_coords()
    for direction in np.random.default_rng(0).normal(size=(2, *coords.shape)):
        direction /= np.linalg.norm(direction)
        energies = []
        for shift in (step, -step):
            scanner(moved(mf.mol, coords + shift * direction))
            energies.append(scanner.e_free)
        slope = (energies[0] - energies[1]) / (2 * step)
        assert abs(slope - np.sum(gradient * direction)) < tolerance
