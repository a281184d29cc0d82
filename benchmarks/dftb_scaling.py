"""Time and memory for each atom of large calculations, with forces.

python benchmarks/dftb_scaling.py [peptide] [million] [droplet] [pm6] [dielectric] [small_gaps]

`million` needs 20 GB of memory; for `pm6` the estimate is 17 GB.
"""

import sys
from functools import partial
from typing import NamedTuple

import _common
import numpy as np
from pyscf import gto
from pyscf.pbc import gto as pbc_gto

from pyscf_ext import dftb, nddo, samples
from pyscf_ext.geometry import Geometry
from pyscf_ext.semiempirical.matrices import Domain
from pyscf_ext.semiempirical.terms import GeneralisedBorn, Sites

LOCAL = {"solver": "local", "conv_tol": 1e-5}
MEMORY = (
    "Memory is the peak of a fresh process above what it held with the Mole built; the estimate is"
    " the one that the run states up front."
)
HEADER = ["", "atoms", "cycles", "seconds", "ms an atom", "KiB an atom", "estimate"]


class Case(NamedTuple):
    title: str
    sample: str
    arguments: tuple
    repeat: int = 1


def measure(case, method, options):
    made = getattr(samples, case.sample)(*case.arguments)
    common = {"basis": {"default": [[0, [1.0, 1.0]]]}, "verbose": 0, "max_memory": 10**6}
    if isinstance(made, tuple):  # rcut and mesh, unused here, are slow to estimate
        mol = pbc_gto.M(atom=made[0], a=made[1], rcut=1.0, mesh=[1, 1, 1], **common)
    else:
        mol = gto.M(atom=made, **common)
    del made
    method(gto.M(atom=samples.geometry("ala3"), **common), solver="local").run()
    idle = _common.peak_bytes()

    def solve():
        mf = method(mol).run(**options)
        assert mf.converged and np.isfinite(mf.Gradients().kernel()).all()
        hamiltonian = mf._result()[0].hamiltonian
        stated = mf._megabytes(mf.solver_used, hamiltonian.geometry, hamiltonian.basis.nao)
        return mf.cycles, mf.e_tot, 1e6 * stated

    return mol.natm, _common.alternate({"": solve}, case.repeat)[""], idle


def section(title, settings, method, options, *cases):
    rows = []
    for case in cases:
        (natm, timing, idle), peak = _common.in_fresh_process(measure, case, method, options)
        cycles, energy, stated = timing.result
        memory = (f"{size / natm / 1024:.1f}" for size in (peak - idle, stated))
        times = timing.text(), timing.text(1e3 / natm)
        rows.append((case.title, natm, cycles, *times, *memory, f"{energy / natm:.11f}"))
        print(*rows[-1], file=sys.stderr, flush=True)
    table = _common.table([*HEADER, "hartree an atom"], rows)
    _common.report(title, f"{settings} Energy and forces. {MEMORY}", table)


def peptide():
    section(
        "DFTB: a solvated peptide beside water",
        "SCC-DFTB (mio-1-1) with default options.",
        dftb.DFTB,
        {},
        Case("water", "water_box", ((2, 2, 2),), 3),
        Case("deca-alanine in water", "solvated_peptide", ((2, 2, 2),), 3),
        Case("deca-alanine in water", "solvated_peptide", ((4, 4, 5),)),
    )


def million():
    section(
        "DFTB: a million atoms of water",
        "SCC-DFTB (mio-1-1) with local orbitals and `conv_tol=1e-5`, on one box repeated.",
        dftb.DFTB,
        LOCAL,
        Case("box", "water_box", ((1, 1, 1),), 3),
        Case("box", "water_box", ((4, 2, 2),), 3),
        Case("box", "water_box", ((13, 11, 11),)),
    )


def droplet():
    section(
        "DFTB: a droplet beside a box",
        "SCC-DFTB (mio-1-1) with local orbitals and `conv_tol=1e-5`.",
        dftb.DFTB,
        LOCAL,
        Case("droplet", "water_droplet", (101088, False)),
        Case("box", "water_box", ((13, 6, 6),)),
    )


def pm6():
    section(
        "NDDO: PM6 on 300,000 atoms of water",
        "PM6 with its lattice sum, local orbitals and `conv_tol=1e-5`, on one box repeated.",
        nddo.NDDO,
        LOCAL,
        Case("box", "water_box", ((2, 2, 2),)),
        Case("box", "water_box", ((13, 6, 6),)),
    )


def dielectric():
    rows = []
    for molecules in 3000, 20000, 100000:
        coords = np.array([xyz for _, xyz in samples.water_droplet(molecules, False)]) / 0.529177
        sites = Sites(Geometry(np.tile([8, 1, 1], molecules), coords), Domain())
        q = np.tile([-0.6, 0.3, 0.3], molecules)
        seconds, term = _common.timed(partial(GeneralisedBorn(78.4).at, sites))
        times = [seconds]
        for term.tolerance in 1e-4, 5e-9:
            term.potential(q * term.tolerance)  # makes the meshes
            times.append(_common.timed(partial(term.potential, q))[0])
        times.append(_common.timed(partial(term.derivatives, q, q))[0])
        rows.append((len(q), *(_common.digits(1e6 * t / len(q)) for t in times)))
    _common.report(
        "DFTB: the dielectric of large droplets",
        "Microseconds for each atom in the generalised Born term alone; one run each.",
        _common.table(["atoms", "radii", "potential to 1e-4", "to 5e-9", "forces"], rows),
    )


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
        million=million,
        droplet=droplet,
        pm6=pm6,
        dielectric=dielectric,
        small_gaps=small_gaps,
    )
