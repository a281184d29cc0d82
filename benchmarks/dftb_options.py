"""What the options of DFTB cost: k-points beside DFTB+, and each term on a water droplet."""

from functools import partial

import _common
import _dftbplus
import numpy as np
from ase.build import bulk
from pyscf import gto
from pyscf.pbc import gto as pbc_gto

from pyscf_ext import dftb, samples

MESH = (4, 4, 4)
CONV_TOL = 1e-6


def _crystal(cell: pbc_gto.Cell) -> tuple[float, np.ndarray, np.ndarray, int]:
    mf = dftb.DFTB(cell, "pbc-0-3", kpts=MESH).run(conv_tol=CONV_TOL)
    assert mf.converged
    gradients = mf.Gradients()
    return mf.e_free, gradients.kernel(), gradients.get_stress(), mf.cycles


def kpoints() -> None:
    if not (program := _common.find_peer("dftb+", "DFTBPLUS")):
        return
    rows, headlines = [], []
    options = f"SCCTolerance = {CONV_TOL}\nSolver = DivideAndConquer {{}}"
    for name, structure, edge, shake in [
        ("Si", "diamond", 5.43, 0.0),
        ("Si", "diamond", 5.43, 0.05),
        ("SiC", "zincblende", 4.36, 0.05),
    ]:
        atoms = bulk(name, structure, a=edge, cubic=True).repeat(2)
        atoms.rattle(shake, seed=0)
        sites = list(zip(atoms.symbols, atoms.positions, strict=True))
        cell = pbc_gto.M(atom=sites, a=atoms.cell.array, verbose=0)
        peer = partial(_dftbplus.run, program, cell, "pbc-0-3", options, mesh=MESH)
        times = _common.alternate({"ours": partial(_crystal, cell), "peer": peer})
        (energy, gradient, stress, cycles), theirs = times["ours"].result, times["peer"].result
        errors = (
            energy - theirs.tags["mermin_energy"],
            gradient.ravel() + theirs.tags["forces"],
            stress.ravel() + theirs.tags["stress"],
        )
        label = f"{name}, {'shaken' if shake else 'perfect'}"
        ratio = _common.digits(times["peer"].median / times["ours"].median)
        differences = [f"{np.abs(error).max():.0e}" for error in errors]
        rows.append(
            [label, times["ours"], cycles, times["peer"], theirs.cycles, ratio, *differences]
        )
        work = f"{label}, 4 x 4 x 4 k-points"
        headlines.append(_common.headline(work, "DFTB+ 25.1", *times.values(), size=cell.natm))
    header = ["Crystal", "Ours (s)", "Cycles", "DFTB+ (s)", "Cycles", "Ratio"]
    _common.report(
        "DFTB: k-points",
        "Energy, forces and stress of 64 atoms on a 4 x 4 x 4 mesh through Γ, with pbc-0-3 and"
        f" charges to {CONV_TOL}. Shaken atoms have moved by 0.05 Å along each axis. DFTB+ has its"
        " default mixer and its divide-and-conquer solver. Our cycles are those of the whole mesh;"
        " the time includes those of the one-point model. The last columns are the largest"
        " differences, in atomic units.",
        _common.table([*header, "Energy", "Force", "Stress"], rows),
        headlines=headlines,
    )


def _droplet(mol: gto.Mole, **options: object) -> int:
    mf = dftb.DFTB(mol, "3ob-3-1").run(conv_tol=1e-5, **options)
    assert mf.converged
    mf.Gradients().kernel()
    return mf.cycles


def terms() -> None:
    mol = gto.M(atom=samples.water_droplet(736), verbose=0)
    outside = np.random.default_rng(0).normal(size=(1000, 3))
    outside *= 60 / np.linalg.norm(outside, axis=1, keepdims=True)
    charges = outside + mol.atom_coords().mean(axis=0), np.resize([0.4, -0.4], len(outside))
    cases: dict[str, dict[str, object]] = {
        "none": {},
        "`shell_resolved`": {"shell_resolved": True},
        "`field` and 1,000 `point_charges`": {"field": (0, 0, 1e-4), "point_charges": charges},
        "the same charges as Gaussians": {"point_charges": (*charges, 2.0)},
        "`h5_correction`, `halogen_correction`": {
            "h5_correction": True,
            "halogen_correction": True,
        },
        "`dielectric`": {"dielectric": 78.4},
    }
    works = {name: partial(_droplet, mol, **options) for name, options in cases.items()}
    times = _common.alternate(works, repeat=7)  # the differences are smaller than one run's noise
    rows = [
        (name, time, time.result, f"{time.median / times['none'].median - 1:+.0%}")
        for name, time in times.items()
    ]
    _common.report(
        "DFTB: the cost of each term",
        "Energy and forces of a droplet of 736 waters, with 3ob-3-1 and `conv_tol=1e-5`; medians"
        " of seven runs.",
        _common.table(["Option", "Time (s)", "Cycles", "Added"], rows),
    )


if __name__ == "__main__":
    _common.main(kpoints=kpoints, terms=terms)
