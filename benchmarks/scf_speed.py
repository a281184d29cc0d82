"""Energy and forces of proteins, materials and molecules, beside DFTB+ and tblite.

The variable CRAMBIN_XYZ names the geometry of crambin (650 atoms, charge -1), which is not part of
this repository; the coordinates of MOPAC's test Crambin_1SCF were used.
"""

import os
import resource
import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import _common
import _dftbplus
import ase.build
import ase.io
import numpy as np
from pyscf import gto
from pyscf.data import nist
from pyscf.pbc import gto as pbc_gto

from pyscf_ext import dftb, nddo, samples
from pyscf_ext.dftb.parameters import SETS

GEOMETRIES = Path(__file__).resolve().parent.parent / "tests" / "data" / "geometries"
PEER = "DFTB+ 25.1"
RADII = {"H": 1.2, "C": 1.7, "N": 1.55, "O": 1.5, "S": 1.8}  # Å
DESCREENING = {"H": 0.85, "C": 0.72, "N": 0.79, "O": 0.85, "S": 0.96}
SETTINGS = (
    "Seconds for the energy and the forces, with charges converged to 1e-6 and otherwise default"
    " options. Ours start from a new object in a running Python, which keeps the parameter tables"
    " of its first run; DFTB+ is a process, and reads them each time."
)


class Case(NamedTuple):
    title: str
    source: str
    params: str = "mio-1-1"
    charge: int = 0
    kelvin: float = 0
    dielectric: float | None = None


MOLECULES = [Case("Caffeine", "caffeine"), Case("C60", "c60"), Case("Deca-alanine", "ala10")]
MATERIALS = [
    Case("Helix of 16 alanines, cation, 300 K", "ala16_helix_cation", "3ob-3-1", 1, 300),
    Case("Rutile slab", "rutile_slab", "tiorg-0-1"),
    Case("BN nanotube", "bn_nanotube", "matsci-0-3"),
    Case("Silicon", "silicon216", "pbc-0-3"),
]
PROTEINS = [
    Case("Crambin in vacuum, 300 K", "crambin", charge=-1, kelvin=300),
    Case("Crambin in a dielectric", "crambin", charge=-1, dielectric=78.4),
]


def build(atoms: samples.Atoms, lattice: np.ndarray | None = None, charge: int = 0) -> gto.MoleBase:
    options = {"atom": atoms, "basis": {"default": [[0, [1.0, 1.0]]]}, "charge": charge}
    return (
        gto.M(verbose=0, **options)
        if lattice is None
        else pbc_gto.M(a=lattice, verbose=0, **options)
    )


def load(case: Case) -> gto.MoleBase | None:
    if case.source in samples.names():
        return build(samples.geometry(case.source), charge=case.charge)
    path = (
        os.environ.get("CRAMBIN_XYZ")
        if case.source == "crambin"
        else GEOMETRIES / f"{case.source}.xyz"
    )
    if not path:
        print(f"Skipped {case.title}: set CRAMBIN_XYZ.", file=sys.stderr)
        return None
    atoms = ase.io.read(path)
    lattice = atoms.cell[:] if atoms.pbc.any() else None
    return build(list(zip(atoms.symbols, atoms.positions, strict=True)), lattice, case.charge)


def with_forces(mf: dftb.DFTB | nddo.NDDO) -> tuple[dftb.DFTB | nddo.NDDO, np.ndarray]:
    gradient = mf.run(max_memory=16000).Gradients().kernel()
    assert mf.converged
    return mf, gradient


def ours(case: Case, mol: gto.MoleBase, solver: str = "auto") -> tuple[dftb.DFTB, np.ndarray]:
    mf = dftb.DFTB(mol, case.params, solver)
    return with_forces(mf.set(temperature=case.kelvin, dielectric=case.dielectric))


def theirs(program: str, case: Case, mol: gto.MoleBase) -> _dftbplus.Result:
    def values(table: dict[str, float]) -> str:
        return "{\n" + "".join(f"{e} = {table[e]}\n" for e in set(mol.elements)) + "}"

    lines = ["SCCTolerance = 1e-6", f"Filling = Fermi {{ Temperature [K] = {case.kelvin} }}"]
    if derivatives := SETS[case.params].hubbard_derivatives:
        lines += ["ThirdOrderFull = Yes", f"HubbardDerivs {values(derivatives)}"]
        lines += [f"HCorrection = Damping {{ Exponent = {SETS[case.params].damping_exponent} }}"]
    if case.dielectric:
        lines += [
            "Solvation = GeneralisedBorn {",
            f"Solvent = FromConstants {{ Epsilon = {case.dielectric}",
            "MolecularMass [amu] = 18; Density [kg/l] = 1 }",
            "FreeEnergyShift = 0; BornScale = 1; BornOffset [AA] = 0.09",
            f"Radii = Values {values({e: r / nist.BOHR for e, r in RADII.items()})}",
            f"Descreening = Values {values(DESCREENING)}",
            "}",
        ]
    return _dftbplus.run(program, mol, case.params, "\n".join(lines))


def beside_dftbplus(title: str, cases: list[Case], repeat: int = 3) -> None:
    if not (program := _common.find_peer("dftb+", "DFTBPLUS")):
        return
    # DFTB+ keeps large arrays on its stack.
    resource.setrlimit(resource.RLIMIT_STACK, (resource.getrlimit(resource.RLIMIT_STACK)[1],) * 2)
    os.environ.setdefault("OMP_STACKSIZE", "512M")
    rows, headlines = [], []
    for case in cases:
        if (mol := load(case)) is None:
            continue
        works = {"ours": partial(ours, case, mol), "peer": partial(theirs, program, case, mol)}
        mine, peer = _common.alternate(works, repeat).values()
        (mf, gradient), (tags, cycles) = mine.result, peer.result
        rows.append(
            [
                *(case.title, mol.natm, mf.solver_used, f"{mf.cycles} / {cycles}", mine, peer),
                _common.digits(peer.median / mine.median),
                f"{abs(mf.e_free - tags['mermin_energy'][0]):.0e}",
                f"{np.abs(gradient.ravel() + tags['forces']).max():.0e}",
            ]
        )
        print(*rows[-1], file=sys.stderr, flush=True)
        headlines.append(_common.headline(case.title, PEER, mine, peer, mol.natm))
    header = ["System", "Atoms", "Solver", "Cycles, ours / DFTB+", "Ours", PEER, "Ratio"]
    header += ["Energies differ by (hartree)", "Forces by (hartree/bohr)"]
    if rows:
        _common.report(title, SETTINGS, _common.table(header, rows), headlines=headlines)


def scanner_steps() -> None:
    try:
        from tblite.interface import Calculator
    except ImportError:
        return print("Skipped tblite: pip install tblite.", file=sys.stderr)
    atoms, steps = ase.build.molecule("CH3CH2OH"), 200
    mol = build(list(zip(atoms.symbols, atoms.positions, strict=True)))
    path = atoms.positions + 0.01 * np.random.default_rng(0).normal(size=(steps, len(atoms), 3))
    calculator = Calculator("GFN2-xTB", atoms.numbers, path[-1] / nist.BOHR)
    calculator.set("verbosity", 0)
    result = calculator.singlepoint()

    def gfn2(coords: np.ndarray) -> None:
        calculator.update(coords / nist.BOHR)
        calculator.singlepoint(result)

    methods = {"DFTB2": dftb.DFTB(mol), "DFTB3": dftb.DFTB(mol, "3ob-3-1"), "PM6": nddo.NDDO(mol)}
    scanners: dict[str, Callable[[np.ndarray], object]] = {"tblite GFN2": gfn2}
    for name, mf in methods.items():
        scanners[name] = mf.Gradients().as_scanner()
        scanners[f"{name}, `conv_tol=2e-5`"] = mf.copy().set(conv_tol=2e-5).Gradients().as_scanner()
    for scanner in scanners.values():
        scanner(path[-1])
    times = _common.alternate({n: lambda s=s: [*map(s, path)] for n, s in scanners.items()}, 9)
    each = {
        name: _common.Timing([t / steps for t in timing.seconds]) for name, timing in times.items()
    }
    _common.report(
        "Small molecules: a scanner step of ethanol",
        "Milliseconds for the energy and the forces, over 200 geometries with random displacements"
        " of 0.01 Å. Every program starts from its last result, and stops at its default tolerance:"
        " 1e-6 for us, unless a row says otherwise, and 2e-5 for tblite.",
        _common.table(["Method", "ms"], [[name, time.text(1e3)] for name, time in each.items()]),
        headlines=[
            _common.headline(
                f"Ethanol, a step with {name}", "tblite GFN2", each[name], each["tblite GFN2"], 9
            )
            for name in methods
        ],
    )


if __name__ == "__main__":
    _common.main(
        molecules=partial(beside_dftbplus, "DFTB: molecules", MOLECULES, 5),
        materials=partial(beside_dftbplus, "DFTB: a helix and materials", MATERIALS),
        vacuum=partial(beside_dftbplus, "DFTB: crambin in vacuum", PROTEINS[:1]),
        dielectric=partial(beside_dftbplus, "DFTB: crambin in a dielectric", PROTEINS[1:]),
        scanner=scanner_steps,
    )
