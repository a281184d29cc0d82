"""NEVPT2 and the three-particle density matrix beside PySCF's."""

import copy
import time

from _common import alternate, headline, in_fresh_process, main, report, table
from pyscf import gto, mcscf, mrpt, scf
from pyscf.fci import direct_spin1

from pyscf_ext import fci, samples


def reference(n):
    atom = samples.geometry("methanol")
    mol = gto.M(atom=atom, basis="cc-pvdz", verbose=0, max_memory=8000)
    mc = mcscf.CASCI(scf.RHF(mol).run(), n, n)
    mc.fcisolver = fci.FCI(mol)
    return mc.run()


def compare(n):
    mc = reference(n)
    theirs = copy.copy(mc).set(fcisolver=direct_spin1.FCI(mc.mol))
    works = {"ours": fci.NEVPT(mc).kernel, "PySCF": lambda: mrpt.NEVPT(theirs).kernel()}
    ours, peer = alternate(works, once=["PySCF"] * (n > 10)).values()
    space = f"({n}e,{n}o)"
    row = [
        space,
        peer,
        ours,
        f"{peer.median / ours.median:.1f}",
        f"{ours.result - peer.result:.0e}",
    ]
    return row, headline(f"NEVPT2 of methanol, {space}", "PySCF", ours, peer)


def energy(n):
    row, comparison = compare(n)
    report(
        f"Full CI: NEVPT2 of {n} orbitals",
        "Methanol in cc-pVDZ, after a CASCI; the integrals are part of the time.",
        table(["Space", "PySCF, s", "Ours, s", "Speed-up", "Difference, hartree"], [row]),
        headlines=[comparison],
    )


def large_run():
    mc = reference(14)
    start = time.process_time()
    return fci.NEVPT(mc).kernel(), time.process_time() - start


def large():
    (correction, seconds), peak = in_fresh_process(large_run)
    report(
        "Full CI: NEVPT2 of 14 orbitals",
        f"Methanol in cc-pVDZ, (14e,14o), one run: {correction:.9f} hartree in {seconds:.0f}"
        " processor seconds, which other work may have lengthened."
        f" The process, its CASCI included, peaks at {peak / 1e9:.1f} GB.",
    )


if __name__ == "__main__":
    main(ten=lambda: energy(10), twelve=lambda: energy(12), large=large)
