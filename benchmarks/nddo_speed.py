"""PM6 with forces: a protein beside MOPAC, and small molecules beside tblite's GFN2-xTB."""

import os
import re
import sys
from functools import partial

import _common
import numpy as np
from nddo_mopac import conditions, final_heat, run_mopac
from pyscf import gto
from pyscf.data.nist import BOHR

from pyscf_ext import nddo, samples

STEPS = 100


def with_forces(atoms, charge=0, **options):
    mf = nddo.NDDO(gto.M(atom=atoms, charge=charge, verbose=0)).run(**options)
    assert mf.converged
    mf.Gradients().kernel()
    return mf


def crambin():
    if not (path := os.environ.get("CRAMBIN_XYZ")):
        print("Skipped crambin: set CRAMBIN_XYZ to its file.", file=sys.stderr)
        return
    atoms, keywords = gto.format_atom(path, unit=1), "PM6 1SCF GRADIENTS NOMM CHARGE=-1 PL"
    works = {
        "pyscf_ext": partial(with_forces, atoms, -1),
        "MOPAC": partial(run_mopac, keywords, atoms),
        "pyscf_ext, `conv_tol=1e-4`": partial(with_forces, atoms, -1, conv_tol=1e-4),
    }
    times, rows = _common.alternate(works), []
    for name, timing in times.items():
        if isinstance(result := timing.result, str):
            changes = re.findall(r"ITERATION +\d+ PLS= *(\S+)", result)
            figures = len(changes), float(changes[-1]), final_heat(result)
        else:
            figures = result.cycles, result.conv_tol, result.heat_of_formation
        rows.append([name, timing, figures[0], f"{figures[1]:.0e}", f"{figures[2]:.5f}"])
    ours, theirs, loose = times.values()
    pairs = {
        "each at its default": (ours, theirs),
        "as loose as MOPAC": (loose, theirs),
    }
    _common.report(
        "NDDO: PM6 on crambin beside MOPAC",
        f"Energy and forces of {len(atoms)} atoms, with `{keywords}`; `auto` takes the"
        f" {ours.result.solver_used} solver. {conditions()}",
        _common.table(
            ["Program", "Seconds", "Cycles", "Last change of the density", "kcal/mol"], rows
        ),
        headlines=[
            _common.headline(f"PM6, crambin, {name}", "MOPAC 22.0.6", *pair, len(atoms))
            for name, pair in pairs.items()
        ],
    )


def molecules():
    try:
        from tblite.interface import Calculator
    except ImportError:
        print("Skipped tblite: pip install tblite.", file=sys.stderr)
        return

    def peer(mol, path, warm):
        result = None
        for coords in path:
            if result is None or not warm:
                calculator, result = Calculator("GFN2-xTB", mol.atom_charges(), coords), None
                calculator.set("verbosity", 0)
            calculator.update(coords)
            result = calculator.singlepoint(result)

    def ours(mol, path, warm):
        scanner = nddo.NDDO(mol).Gradients().as_scanner()
        for coords in path * BOHR:
            if warm:
                scanner(coords)
            else:
                nddo.NDDO(mol.set_geom_(coords, inplace=False)).run().Gradients().kernel()

    rows, headlines = [], []
    for work, atoms, warm in [
        ("scanner step of uracil", samples.geometry("uracil"), True),
        ("fresh calculation of water", samples.geometry("water"), False),
    ]:
        mol = with_forces(atoms).mol  # fits the tables
        path = mol.atom_coords() + 0.02 * np.random.default_rng(0).normal(size=(STEPS, mol.natm, 3))
        case = mol, path, warm
        times = _common.alternate(
            {"ours": lambda c=case: ours(*c), "peer": lambda c=case: peer(*c)}
        )
        rows.append([work, *(timing.text(1e3 / STEPS) for timing in times.values())])
        title = f"PM6, {STEPS} times a {work}"
        headlines.append(_common.headline(title, "tblite (GFN2-xTB)", *times.values(), mol.natm))
    _common.report(
        "Small molecules: PM6 beside tblite",
        f"Energy and forces at {STEPS} geometries, each shaken by 0.02 bohr, with default criteria."
        " Scanner steps start from the last result in both programs. The methods differ.",
        _common.table(["Work", "PM6 (ms)", "tblite, GFN2-xTB (ms)"], rows),
        headlines=headlines,
    )


if __name__ == "__main__":
    _common.main(crambin=crambin, molecules=molecules)
