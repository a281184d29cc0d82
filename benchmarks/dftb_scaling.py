"""Time and memory for each atom of large DFTB calculations, with forces.

python benchmarks/dftb_scaling.py [peptide] [large_peptide] [water] [droplet] [small_gaps] [--write]
"""

import sys

import _common
import numpy as np
from pyscf import gto
from pyscf.pbc import gto as pbc_gto

from pyscf_ext import dftb, samples

CONV_TOL = 1e-5
SETTINGS = (
    f"SCC-DFTB (mio-1-1) with local orbitals, conv_tol={CONV_TOL:g}, energy and forces. Memory is"
    " the peak of a fresh process above what it held with the Mole built."
)
HEADER = ["", "atoms", "cycles", "seconds", "ms an atom", "KiB an atom", "hartree an atom"]


def measure(sample, arguments, repeat):
    made = getattr(samples, sample)(*arguments)
    options = {"basis": {"default": [[0, [1.0, 1.0]]]}, "verbose": 0, "max_memory": 10**6}
    if isinstance(made, tuple):
        mol = pbc_gto.M(atom=made[0], a=made[1], **options)
    else:
        mol = gto.M(atom=made, **options)
    dftb.DFTB(gto.M(atom=samples.geometry("ala3"), **options), solver="local").run()
    idle = _common.peak_bytes()

    def solve():
        mf = dftb.DFTB(mol, "mio-1-1", solver="local").run(conv_tol=CONV_TOL)
        assert mf.converged and np.isfinite(mf.Gradients().kernel()).all()
        return mf.cycles, mf.e_tot

    return mol.natm, _common.alternate({"": solve}, repeat)[""], idle


def row(name, sample, *arguments, repeat=1):
    (natm, timing, idle), peak = _common.in_fresh_process(measure, sample, arguments, repeat)
    cycles, energy = timing.result
    each = timing.text(1e3 / natm), f"{(peak - idle) / natm / 1024:.0f}", f"{energy / natm:.9f}"
    return name, natm, cycles, timing.text(), *each


def section(title, *rows):
    _common.report(f"DFTB: {title}", SETTINGS, _common.table(HEADER, rows))


def peptide():
    section(
        "a solvated peptide beside water",
        row("deca-alanine in water", "solvated_peptide", (2, 2, 2), repeat=3),
        row("water", "water_box", (2, 2, 2), repeat=3),
    )


def large_peptide():
    section("a large box of peptides", row("deca-alanine in water", "solvated_peptide", (4, 4, 5)))


def water():
    boxes = (3, 3, 2), (4, 4, 4)
    section("boxes of water", *(row("box", "water_box", box) for box in boxes))


def droplet():
    section("a droplet on the mesh", row("droplet", "water_droplet", 13824, False))


def small_gaps():
    import scf_speed  # needs ASE

    rows = []
    for case in scf_speed.PROTEINS[0], *(scf_speed.MATERIALS[n] for n in (0, 3, 1)):
        if (mol := scf_speed.load(case)) is None:
            continue
        exact = None
        for solver in "dense", "local", "sp2":
            mf = dftb.DFTB(mol, case.params, solver).set(temperature=case.kelvin, max_cycle=30)
            seconds, _ = _common.timed(mf.run)
            exact = exact or mf.e_free
            cycles = mf.cycles if mf.converged else "not converged"
            rows.append(
                (case.title, solver, cycles, f"{seconds:.1f}", f"{abs(mf.e_free - exact):.0e}")
            )
            print(*rows[-1], file=sys.stderr)
    _common.report(
        "DFTB: sparse solvers at a small gap",
        "The energy alone, with conv_tol=1e-6; one run each. Crambin needs CRAMBIN_XYZ.",
        _common.table(["", "solver", "cycles", "seconds", "hartree from dense"], rows),
    )


if __name__ == "__main__":
    _common.main(
        peptide=peptide,
        large_peptide=large_peptide,
        water=water,
        droplet=droplet,
        small_gaps=small_gaps,
    )
