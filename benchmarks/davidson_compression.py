"""The compressed Davidson beside its uncompressed form and pyscf.lib.davidson1, at tol=1e-10."""

import sys
import time
from functools import cache

import _common
import numpy as np
from pyscf import ci, gto, lib, mcscf, scf
from pyscf.fci import direct_spin1

from pyscf_ext import davidson, fci, samples

TOL = 1e-10
METHANOL, NITROGEN = samples.geometry("methanol"), "N 0 0 0; N 0 0 2.0"
PYSCF = {"pyscf": True}


class Clocked:
    """A function that counts its calls and their wall time."""

    def __init__(self, function):
        self.function, self.calls, self.seconds = function, 0, 0.0

    def __call__(self, *args):
        start = time.perf_counter()
        result = self.function(*args)
        self.calls, self.seconds = self.calls + 1, self.seconds + time.perf_counter() - start
        return result


def full_ci(atom, nelec, norb, nroots=1):
    """solve(**options) -> (energies, the clocked operator, stats), from PySCF's guess."""
    mc = mcscf.CASCI(scf.RHF(gto.M(atom=atom, basis="6-31g", verbose=0)).run(), norb, nelec)
    integrals, space = (mc.get_h1eff()[0], mc.get_h2eff()), (norb, mc.nelecas)
    sigma = fci.FCISolver()
    h2, diagonal = sigma.absorb_h1e(*integrals, *space, 0.5), sigma.make_hdiag(*integrals, *space)

    def solve(pyscf=False, **options):
        op = Clocked(lambda x: np.ravel(sigma.contract_2e(h2, x, *space)))
        problem = (
            lambda xs: [op(x) for x in xs],
            lambda: direct_spin1.get_init_guess(*space, nroots, diagonal),
            diagonal.ravel(),
        )
        limits = {"tol": TOL, "max_cycle": 300, "max_space": 12, "max_memory": 16000}
        solver = davidson.Davidson(**limits, **options)
        if pyscf:
            converged, e, _ = lib.davidson1(*problem, nroots=nroots, **limits)
        else:
            converged, e, _ = solver.kernel(*problem, nroots)
        assert converged.all()
        return e, op, solver.stats

    return solve


@cache
def ethylene_cisd():
    """The same for CISD/cc-pVDZ, which both solvers reach through the CISD object."""
    mf = scf.RHF(gto.M(atom=samples.geometry("ethylene"), basis="cc-pvdz", verbose=0)).run()
    plain = ci.CISD(mf)
    eris = plain.ao2mo()
    guess, diagonal = plain.get_init_guess(eris)[1], plain.make_diagonal(eris)

    def solve(pyscf=False, **options):
        myci = ci.CISD(mf).set(conv_tol=TOL)
        myci.contract, myci.make_diagonal = Clocked(plain.contract), lambda _: diagonal.copy()
        myci.get_e_hf = lambda: mf.e_tot
        (myci if pyscf else davidson.attach(myci, **options)).kernel(guess, eris)
        assert myci.converged
        return np.array([myci.e_corr]), myci.contract, None if pyscf else myci.davidson.stats

    return solve


def cases():
    rows = []
    for name, solve, repeat in [
        ("methanol CAS(12,12)", full_ci(METHANOL, 12, 12), 1),
        ("N2 at 2.0 Å, CAS(10,12)", full_ci(NITROGEN, 10, 12), 1),
        ("methanol CAS(12,12), 4 roots", full_ci(METHANOL, 12, 12, 4), 1),
        ("ethylene CISD/cc-pVDZ", ethylene_cisd(), 3),
    ]:
        runs, outside = [], []
        for options in (PYSCF, {"compression": None}, {}):
            trials = [_common.timed(lambda: solve(**options)) for _ in range(repeat)]  # noqa: B023
            runs.append(trials[0][1])
            outside.append(np.median([seconds - run[1].seconds for seconds, run in trials]))
        (e_peer, *_), (e_plain, _, plain), (e, _, packed) = runs
        rows.append([
            name,
            f"{abs(e - e_plain).max():.0e} / {abs(e - e_peer).max():.0e}",
            " / ".join(str(run[1].calls) for run in runs),
            f"{plain.peak_bytes / 1e6:.0f} / {packed.peak_bytes / 1e6:.1f}",
            f"**{plain.peak_bytes / packed.peak_bytes:.1f}**",
            " / ".join(f"{seconds:.3f}" for seconds in outside),
        ])  # fmt: skip
    header = [
        "Case", "Energy from float64's / PySCF's", "Products: PySCF / float64 / packed",
        "Subspace MB: float64 / packed", "Ratio",
        "Seconds outside the operator: PySCF / float64 / packed",
    ]  # fmt: skip
    _common.report(
        "Davidson: products, bytes and time",
        "`tol=1e-10`, `max_space=12`, the same operator and guess for all three; 6-31G for the"
        " active spaces.",
        _common.table(header, rows),
    )


def _solve_large(options):
    solve = full_ci(METHANOL, 14, 14)
    e, op, stats = solve(**options)
    return e[0], op.calls, stats.peak_bytes


def memory():
    rows = []
    for name, options in [("PySCF", PYSCF), ("float64", {"compression": None}), ("packed", {})]:
        (e, products, stored), peak = _common.in_fresh_process(_solve_large, options)
        subspace = f"{stored / 1e6:.0f}" if stored else ""
        rows.append([name, f"{e:.10f}", products, subspace, f"{peak / 1e6:.0f}"])
    header = ["Solver", "Active-space energy", "Products", "Subspace MB", "Process peak MB"]
    _common.report(
        "Davidson: peak memory at CAS(14,14)",
        "Methanol/6-31G, each solver in its own process. One vector is 94 MB. The peak includes"
        " Python, the diagonal, the operator's work arrays and two float64 vectors.",
        _common.table(header, rows),
    )


def _plot(runs, path):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, 2, figsize=(9, 6), sharex=True, sharey="row", layout="tight")
    for (upper, lower), kind in zip(axes.T, ("bitwise", "elementwise"), strict=True):
        for (compression, bound), stats in runs.items():
            if compression in (kind, None):
                style = {"marker": ".", "label": bound} if compression else {"c": "k", "ls": "--"}
                cycles = np.arange(1, stats.cycles + 1)
                upper.semilogy(cycles, stats.residuals, **{"label": "float64", **style})
                lower.semilogy(cycles, np.array(stats.stored_bytes) / 1e6, **style)
        upper.set_title(kind)
        lower.set_xlabel("cycle")
    axes[0, 0].set_ylabel("bound on the residual norm")
    axes[1, 0].set_ylabel("stored MB")
    axes[0, 0].legend()
    figure.savefig(path, dpi=90)


def bounds():
    solve, rows, runs = ethylene_cisd(), [], {}
    reference, _, plain = solve(compression=None)
    runs[None, ""] = plain
    rows.append(["float64", "", plain.products, 0, "", f"{plain.peak_bytes / 1e6:.2f}", "1.0"])
    for compression in ("bitwise", "elementwise"):
        for bound in ("budget", "dachsel_lischka", "matrix", "diagonal", "quadratic"):
            e, _, stats = solve(compression=compression, bound=bound)
            runs[compression, bound] = stats
            rows.append([
                compression, bound, stats.products, stats.tightenings,
                f"{abs(e - reference).max():.0e}", f"{stats.peak_bytes / 1e6:.2f}",
                f"{plain.peak_bytes / stats.peak_bytes:.1f}",
            ])  # fmt: skip
    if "--write" in sys.argv:
        _plot(runs, _common.DOCS / "img" / "davidson_bounds.png")
    header = ["Reduction", "Bound", "Products", "Tightenings", "Energy error", "Peak MB", "Ratio"]
    _common.report(
        "Davidson: bounds and kinds of reduction",
        "Ethylene CISD/cc-pVDZ, `tol=1e-10`, `tau=1e-10`. `matrix` and `quadratic` spend one"
        " product on the sum of the matrix. A tightening restarts the subspace, so its storage"
        " falls.",
        _common.table(header, rows),
        "![Residual and storage for each bound](img/davidson_bounds.png)",
    )


if __name__ == "__main__":
    _common.main(cases=cases, memory=memory, bounds=bounds)
