"""Multireference CI: beside Psi4 and OpenMolcas, at scale, and with each kind of compression."""

import os
import resource
import subprocess
import sys
import time

import _common
import _mrci_peers
import numpy as np
from pyscf import gto, mcscf, mp, scf

from pyscf_ext import mrci, overlap
from pyscf_ext.mrci import _orbitals
from pyscf_ext.mrci.sigma._product import Operator
from pyscf_ext.mrci.solve import _memory
from pyscf_ext.mrci.space._spin import SpinBasis

TOL = 1e-8
NITROGEN = "N 0 0 0; N 0 0 1.1"
ETHYLENE = (
    "C 0 0 0.667; C 0 0 -0.667; H 0 0.923 1.238; H 0 -0.923 1.238; H 0 0.923 -1.238;"
    " H 0 -0.923 -1.238"
)
BOUNDS = {"dachsel_lischka": "(3)", "matrix": "(5)", "diagonal": "(6)", "quadratic": "(8)"}

SCRIPT = """
from pyscf import gto, scf
from pyscf_ext import mrci
mf = scf.RHF(gto.M(atom={0.atom!r}, basis={0.basis!r}, verbose=0)).run(conv_tol=1e-11)
ras = mrci.RASCI(mf, {0.frozen}, {0.core}, {0.active}).run(conv_tol={1})
assert ras.converged
print(ras.e_tot, ras.stats.cycles)
"""


def mean_field(atom, basis, symmetry=False):
    return scf.RHF(gto.M(atom=atom, basis=basis, symmetry=symmetry, verbose=0)).run()


def _ours(case):
    """A whole run in a process of its own, as the peers' are."""
    command, env = [sys.executable, "-c", SCRIPT.format(case, TOL)], _mrci_peers.ONE_THREAD
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    start = time.perf_counter()
    words = subprocess.check_output(command, env=os.environ | env, text=True).split()
    seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
    return _mrci_peers.Run(float(words[0]), int(words[1]), seconds, time.perf_counter() - start)


def _beside(basis, peers):
    case = _mrci_peers.Case(NITROGEN, basis, frozen=2, core=2, active=6, electrons=10)
    runs = [_ours(case) for _ in range(3)]
    ours, work = _common.Timing([run.seconds for run in runs]), f"MR-CISD, N2/{basis}"
    rows, headlines = [["pyscf_ext", f"{runs[0].energy:.8f}", runs[0].cycles, ours, ""]], []
    notes = []
    if runs[0].elapsed > 1.2 * runs[0].seconds:
        notes.append("Our runs shared the machine with other work.")
    for name, (program, variable, solve) in peers.items():
        if path := _common.find_peer(program, variable):
            run = solve(path, case, TOL)
            theirs = _common.Timing([run.seconds])
            ratio = _common.digits(run.seconds / ours.median)
            rows.append([name, f"{run.energy:.8f}", run.cycles, theirs, ratio])
            headlines.append(_common.headline(work, name, ours, theirs, size=2))
            if run.elapsed > 1.2 * run.seconds:
                notes.append(
                    f"{name} shared the machine with other work: its run lasted"
                    f" {run.elapsed:.0f} s. Sharing can raise processor seconds by half, and the"
                    " ratio with them."
                )
    size = mrci.RASCI(mean_field(NITROGEN, basis), 2, 2, 6).space.size
    _common.report(
        f"Multireference CI: N2 in {basis}",
        f"CAS(6,6) on RHF orbitals, two frozen and two correlated core orbitals, no symmetry:"
        f" {size:,} determinants, converged to {TOL} hartree. Each program has one thread. Times"
        " are processor seconds of the whole process, with its start and its SCF. Each peer was"
        " run once.",
        _common.table(["Program", "Energy", "Cycles", "Seconds", "Over ours"], rows),
        *notes,
        headlines=headlines,
    )


PSI4 = {"Psi4 1.3.2": ("psi4", "PSI4", _mrci_peers.psi4)}
OPENMOLCAS = {"OpenMolcas 22.10": ("pymolcas", "PYMOLCAS", _mrci_peers.openmolcas)}


def double_zeta():
    _beside("cc-pvdz", PSI4 | OPENMOLCAS)


def triple_zeta():
    _beside("cc-pvtz", OPENMOLCAS)


def product():
    rows = []
    for basis, symmetry, spin in [
        ("cc-pvdz", False, 0), ("cc-pvdz", False, 2), ("cc-pvtz", False, 0), ("cc-pvtz", "D2h", 0),
    ]:  # fmt: skip
        mf = mean_field(NITROGEN, basis, symmetry)
        orbitals, space = mrci.RASCI(mf, 2, 2, 6).set(spin=spin)._problem()
        budget = _memory.divide(space, 1, mf.max_memory, mf.mol.nao)
        operator = Operator(SpinBasis(space), _orbitals.hamiltonian(mf, orbitals, space, budget))
        x = np.random.default_rng(0).random(space.nstates)
        operator(x)
        timing = _common.alternate({"": lambda: operator(x)})[""]  # noqa: B023
        rate, peak = operator.product.flops() / timing.median / 1e9, _common.dgemm_gflops()
        rows.append([
            basis, symmetry or "C1", spin, f"{space.size:,}", timing,
            _common.digits(rate), _common.digits(peak), f"{rate / peak:.0%}",
        ])  # fmt: skip
    header = ["Basis", "Group", "2S", "Determinants", "Seconds", "GFLOP/s", "`dgemm`", "Share"]
    _common.report(
        "Multireference CI: one product",
        "N2 with CAS(6,6), two frozen and two correlated core orbitals. The time includes the way"
        " from spin functions to determinants and back. The operations are those of the matrix"
        " products over orbital pairs, without the columns that pad them to whole registers.",
        _common.table(header, rows),
    )


def _solve_large():
    mf = mean_field(ETHYLENE, "cc-pvtz", "D2h")
    natural = mcscf.addons.make_natural_orbitals(mp.MP2(mf).run())[1]
    mc = mcscf.CASCI(mf, 8, 8).run(natural)
    mf._eri, start = None, time.perf_counter()
    method = mrci.MRCI(mc, frozen=2).run(conv_tol=TOL, max_memory=3800, verbose=4)
    seconds = time.perf_counter() - start
    assert method.converged
    assert abs(np.linalg.norm(method.ci) - 1) < 1e-9
    return method.space.size, method.e_tot, method.davidson_correction, method.stats, seconds


def large():
    (size, energy, correction, stats, seconds), peak = _common.in_fresh_process(_solve_large)
    row = [
        f"{size:,}", f"{energy:.8f}", f"{energy + correction:.8f}", stats.cycles,
        _common.digits(seconds), f"{stats.peak_bytes / 1e6:.0f}", f"{peak / 1e6:.0f}",
        f"{peak / size:.1f}",
    ]  # fmt: skip
    header = [
        "Determinants", "MR-CISD", "MR-CISD+Q", "Cycles", "Seconds", "Subspace MB",
        "Process peak MB", "Bytes a determinant",
    ]  # fmt: skip
    _common.report(
        "Multireference CI: a large space",
        "Ethylene/cc-pVTZ in D2h: CAS(8,8) on MP2 natural orbitals, two frozen and two correlated"
        f" core orbitals, converged to {TOL} hartree; one run. The peak is that of the whole"
        " process, with the SCF and the final vector of determinants.",
        _common.table(header, [row]),
    )


def _plot(runs, folder):
    import matplotlib.pyplot as plt

    for name, label, values in [
        ("mrci_convergence", "bound on the residual norm", lambda stats: stats.residuals),
        ("mrci_storage", "stored megabits", lambda stats: 8e-6 * np.array(stats.stored_bytes)),
    ]:
        figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="tight")
        for axis, kind in zip(axes, ("bitwise", "elementwise"), strict=True):
            for (compression, bound), stats in runs.items():
                style = {"marker": "."} if compression else {"c": "k", "ls": "--"}
                if compression in (kind, None):
                    legend = bound if compression else "float64"
                    axis.plot(np.arange(1, stats.cycles + 1), values(stats), label=legend, **style)
            axis.set(title=kind, xlabel="cycle", yscale="log" if "residual" in label else "linear")
        axes[0].set_ylabel(label)
        axes[0].legend()
        figure.savefig(folder / f"{name}.png", dpi=80)


def compression():
    mc = mcscf.CASSCF(mean_field(ETHYLENE, "cc-pvdz", "D2h"), 2, 2).run()
    method = mrci.MRCI(mc, frozen=2).set(conv_tol=TOL, conv_tol_residual=1e-4, tau=1e-8)
    exact, runs, rows = method.set(compression=None).kernel(), {(None, ""): method.stats}, []
    plain = method.stats
    rows.append(["float64", "", "", plain.cycles, "", f"{plain.peak_bytes / 1e6:.2f}", "1.0"])
    for kind in ("bitwise", "elementwise"):
        for bound in ("budget", *BOUNDS):
            stats = runs[kind, bound] = method.run(compression=kind, bound=bound).stats
            assert method.converged
            rows.append([
                kind, f"`{bound}`", BOUNDS.get(bound, ""), stats.cycles,
                f"{abs(method.e_tot - exact):.0e}", f"{stats.peak_bytes / 1e6:.2f}",
                f"{plain.peak_bytes / stats.peak_bytes:.1f}",
            ])  # fmt: skip
    if "--write" in sys.argv:
        _plot(runs, _common.DOCS / "img")
    header = [
        "Reduction",
        "Bound",
        "Equation",
        "Cycles",
        "Energy error",
        "Peak MB",
        "Times smaller",
    ]
    _common.report(
        "Multireference CI: bounds and kinds of reduction",
        "The experiment of Gansterer, Kreuzer and Lischka, with their residual of 1e-4 and `tau` of"
        f" 1e-8, on ethylene/cc-pVDZ in D2h: MR-CISD on CASSCF(2,2), {method.space.nstates:,} spin"
        " functions (theirs has 14,558). The default is `bitwise` with `budget`.",
        _common.table(header, rows),
        "![The residual in each cycle](img/mrci_convergence.png)",
        "![The size of the subspace in each cycle](img/mrci_storage.png)",
    )


def overlaps():
    rows = []
    for basis, symmetry in [("6-31g", False), ("cc-pvdz", "D2h")]:
        bra, ket = (
            mrci.MRCI(mcscf.CASCI(mean_field(atom, basis, symmetry), 6, 6).run(), frozen=2)
            for atom in (NITROGEN, "N 0 0 0; N 0 0 1.12")
        )
        bra.run(conv_tol=TOL)
        solve, between = _common.Timing(), _common.Timing()
        for _ in range(3):
            start = time.process_time()
            ket.run(conv_tol=TOL)
            solve.seconds.append(time.process_time() - start)
            value = abs(overlap.CIOverlap(bra, ket).kernel().item())
            between.seconds.append(time.process_time() - start - solve.seconds[-1])
        size = f"{bra.space.size:,}"
        rows.append([basis, symmetry or "C1", size, f"{value:.6f}", solve, between])
    header = ["Basis", "Group", "Determinants", "Overlap", "Solve (s)", "Overlap (s)"]
    _common.report(
        "Overlaps: two MR-CISD states",
        "N2 at 1.10 and 1.12 Å, on CAS(6,6) with two frozen orbitals, beside the solve for one."
        " Times are processor seconds.",
        _common.table(header, rows),
    )


if __name__ == "__main__":
    _common.main(
        double_zeta=double_zeta, triple_zeta=triple_zeta, product=product, large=large,
        compression=compression, overlaps=overlaps,
    )  # fmt: skip
