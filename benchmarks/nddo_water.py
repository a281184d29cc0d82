"""PM6 on water: droplets beside MOPAC and MOZYME, linear scaling, tapering and energy drift."""

import os

import _common
import numpy as np
from nddo_mopac import conditions, final_heat, run_mopac
from pyscf import gto, md
from pyscf.data import nist
from pyscf.pbc import gto as pbc_gto

from pyscf_ext import dftb, nddo, samples
from pyscf_ext.semiempirical import XLBOMD

KCAL_PER_ANGSTROM = 627.5095 / nist.BOHR
WATERS = 300
FEMTOSECOND = 41.341374


def droplet(n):
    return gto.M(atom=samples.water_droplet(n), verbose=0)


def box(repeat):
    atoms, lattice = samples.water_box(repeat)
    # pyscf.md rebuilds the cell at every step; rcut and mesh, unused here, are slow to estimate.
    return pbc_gto.M(atom=atoms, a=lattice, rcut=1.0, mesh=[1, 1, 1], verbose=0)


def beside_mopac(n, keywords, once):
    atoms = samples.water_droplet(n)
    works = {
        "ours": lambda: nddo.NDDO(gto.M(atom=atoms, verbose=0)).run(),
        "peer": lambda: run_mopac(keywords, atoms),
    }
    times = _common.alternate(works, once=["peer"] if once else [])
    mf, heat = times["ours"].result, final_heat(times["peer"].result)
    assert mf.converged
    rows = [
        [f"MOPAC, `{keywords}`", times["peer"], "", f"{heat:.5f}"],
        [f"auto ({mf.solver_used})", times["ours"], mf.cycles, f"{mf.heat_of_formation:.5f}"],
    ]
    peer = "MOPAC 22.0.6" + " with MOZYME" * ("MOZYME" in keywords)
    _common.report(
        f"NDDO: PM6 on {n} waters beside {peer.split()[-1] if once else 'MOPAC'}",
        conditions() + " MOZYME simplifies distant interactions, and so gives another heat." * once,
        _common.table(["Program or solver", "Seconds", "Cycles", "kcal/mol"], rows),
        headlines=[_common.headline(f"PM6, {n} waters", peer, times["ours"], times["peer"], 3 * n)],
    )


def small():
    beside_mopac(184, "PM6 1SCF", once=False)


def large():
    beside_mopac(736, "PM6 1SCF MOZYME", once=True)


def accuracy():
    mol = droplet(WATERS)
    dense = nddo.NDDO(mol, solver="dense").run()
    gradient = dense.Gradients().kernel()

    def row(name, **options):
        mf = nddo.NDDO(mol).run(**options)
        assert mf.converged and dense.converged
        errors = (
            (mf.heat_of_formation - dense.heat_of_formation) / WATERS,
            abs(mf.charges - dense.charges).max(),
            abs(mf.Gradients().kernel() - gradient).max() * KCAL_PER_ANGSTROM,
        )
        return [name.format(mf.solver_used), *(f"{error:.1e}" for error in errors)]

    rows = [
        row("auto ({})"),
        row("auto ({}), `conv_tol=1e-5`", conv_tol=1e-5),
        row("sp2", solver="sp2"),
        row("sp2, `conv_tol=1e-5`", solver="sp2", conv_tol=1e-5),
        row("`coulomb_taper=True`", coulomb_taper=True),
        row("`coulomb_taper=True, coulomb_shift=False`", coulomb_taper=True, coulomb_shift=False),
        row("`overlap_taper=True`", overlap_taper=True),
    ]
    _common.report(
        "NDDO: errors of the sparse solvers and of tapering",
        f"PM6 on {WATERS} waters, against the untapered dense result of"
        f" {dense.heat_of_formation:.5f} kcal/mol.",
        _common.table(
            ["settings", "kcal/mol per water", "largest in a charge", "in a force (kcal/mol/Å)"],
            rows,
        ),
    )


def periodic_point(repeat, solver="local"):
    one = pbc_gto.M(atom=samples.geometry("water"), a=20 * np.eye(3), verbose=0)
    nddo.NDDO(one, solver=solver).run()  # loads the kernels and fits the tables
    cell = box(repeat)
    idle = _common.peak_bytes()
    seconds, mf = _common.timed(nddo.NDDO(cell, solver=solver).set(conv_tol=1e-5).run)
    assert mf.converged
    return seconds, _common.peak_bytes() - idle, mf.cycles, mf.heat_of_formation


def scaling(repeats=((2, 2, 2), (3, 3, 3))):
    rows = []
    for repeat in repeats:
        (seconds, memory, cycles, heat), peak = _common.in_fresh_process(periodic_point, repeat)
        n = 216 * np.prod(repeat)
        each = [f"{x / n:.1f}" for x in (1e3 * seconds, memory / 1024)]
        rows.append([n, cycles, f"{seconds:.1f}", f"{peak / 2**30:.2f}", *each, f"{heat / n:.6f}"])
    header = ["waters", "cycles", "s", "peak GiB", "ms per water", "KiB per water"]
    _common.report(
        "NDDO: linear scaling on periodic water",
        "Whole PM6 single points with local orbitals, no taper and `conv_tol=1e-5`, one run each."
        " Memory per water is that above the process before the calculation.",
        _common.table([*header, "kcal/mol per water"], rows),
    )


def trajectory(name, mf, steps):
    mol, scanner, energies, residuals = mf.mol, XLBOMD(mf), [], []
    masses = mol.atom_mass_list()[:, None] * nist.AMU2AU
    kt = 300 * nist.BOLTZMANN / nist.HARTREE2J
    veloc = np.random.default_rng(0).normal(size=(mol.natm, 3)) * np.sqrt(kt / masses)
    with open(os.devnull, "w") as nowhere:  # pyscf.md prints every frame
        nve = md.NVE(scanner, dt=FEMTOSECOND / 2, steps=steps, veloc=veloc, stdout=nowhere)

        def record(_):
            energies.append((nve.epot + nve.ekin) / mol.natm * 1e6)
            residuals.append(scanner.residual)

        nve.run(callback=record)
    times = np.arange(steps) / 2000
    line = np.polynomial.Polynomial.fit(times, energies, 1).convert()
    drift = line.coef[1]
    return [
        name,
        steps / 2000,
        f"{scanner.total_builds / steps:.2f}",
        f"{max(residuals):.1e}",
        f"{nve.temperature():.0f}",
        f"{np.std(energies - line(times)):.2f}",
        f"{drift:+.2f}",
        f"{drift * 1e-6 / (3 * kt) * 300:+.3f}",
    ]


def report_drift(title, name, method, steps):
    row = trajectory(name, method(box((1, 1, 1)), solver="sp2").set(conv_tol=1e-5), steps)
    header = ["method", "ps", "builds per step", "largest residual", "final K"]
    _common.report(
        f"{title}: energy drift of extended-Lagrangian dynamics",
        "NVE dynamics of 216 periodic waters from 300 K, with steps of 0.5 fs and SP2 at a"
        " threshold of 1e-6. Energies are in microhartree per atom; the last column takes a heat"
        " capacity of 3 k per atom.",
        _common.table([*header, "fluctuation", "drift per ps", "K per ps"], [row]),
    )


def drift():
    report_drift("NDDO", "PM6", nddo.NDDO, 400)


def drift_dftb():
    report_drift(
        "DFTB",
        "SCC-DFTB, mio-1-1",
        lambda cell, solver: dftb.DFTB(cell, solver=solver).set(ewald_tol=None),
        600,
    )


if __name__ == "__main__":
    _common.main(
        **{case.__name__: case for case in (small, large, accuracy, scaling, drift, drift_dftb)}
    )
