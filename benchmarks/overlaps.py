"""Overlaps beside `dgemm`, one LAPACK LU per minor, and PySCF's CI overlap."""

import tracemalloc
from functools import partial
from itertools import combinations

import numpy as np
from _common import alternate, headline, main, report, table, timed
from pyscf import fci, gto, lib, mcscf, scf

from pyscf_ext import overlap, samples
from pyscf_ext._native import serial_blas


def near_identity(n: int, rng: np.random.Generator) -> np.ndarray:
    return np.linalg.qr(np.eye(n) + 0.1 * rng.standard_normal((n, n)) / np.sqrt(n))[0]


def cis_row(nocc: int, nvir: int, nstates: int, repeat: int) -> list[str]:
    rng = np.random.default_rng(0)
    s = near_identity(nocc + nvir, rng)
    x, y = rng.standard_normal((2, nstates, nocc, nvir)) / np.sqrt(2 * nocc * nvir)
    tall, square = x.reshape(-1, nvir), s[nocc:, nocc:].copy()
    product = np.empty_like(tall)
    gemm = timed(lambda: np.matmul(tall, square, out=product), repeat)[0]
    tracemalloc.start()
    ours = timed(lambda: overlap.cis_overlap(s, x, y), repeat)[0]
    extra = tracemalloc.get_traced_memory()[1] / (s.nbytes + x.nbytes + y.nbytes)
    tracemalloc.stop()
    figures = [f"{ours:.3f}", f"{gemm:.3f}", f"{ours / gemm:.2f}", f"{1 + extra:.2f}"]
    return [f"{nocc} x {nvir}", f"{nstates} x {nstates}", *figures]


def cis() -> None:
    sizes = [(195, 608, 20, 9), (195, 608, 60, 3), (1000, 3000, 20, 1)]
    header = ["Occupied x virtual", "States", "Time (s)", "`dgemm` (s)", "Ratio", "Memory / inputs"]
    report(
        "Overlaps: single excitations",
        "`cis_overlap` beside one `dgemm` of (states x occupied) x virtual by virtual x virtual."
        " Memory is the inputs plus the peak of all arrays made.",
        table(header, [cis_row(*size) for size in sizes]),
    )


def one_lu_per_minor(a: np.ndarray) -> tuple[float, np.ndarray]:
    """Seconds inside batched `dgetrf`, without the gathering of submatrices, and the minors."""
    kept = np.array([np.delete(range(len(a)), pair) for pair in combinations(range(len(a)), 2)])
    with serial_blas():
        runs = [timed(partial(np.linalg.det, a[rows].T[kept])) for rows in kept]
    return sum(seconds for seconds, _ in runs), np.array([row for _, row in runs])


def minors() -> None:
    a = near_identity(40, np.random.default_rng(0))
    lapack, expected = one_lu_per_minor(a)
    rows = [["one LAPACK LU per minor", f"{lapack:.2f}", "1", "", ""]]
    for method in ("gauss", "givens", "jacobi"):
        work = partial(overlap.level2_minors, a, method)
        with lib.with_omp_threads(1):
            serial, result = timed(work, 5)
        figures = [f"{serial:.4f}", f"{lapack / serial:.0f}", f"{timed(work, 5)[0]:.4f}"]
        rows.append([f"`{method}`", *figures, f"{abs(result - expected).max():.0e}"])
    report(
        "Overlaps: level-2 minors",
        "All 608,400 minors of a 40 x 40 matrix.",
        table(["Method", "One thread (s)", "Speed-up", "All threads (s)", "Largest error"], rows),
    )


def cas() -> None:
    sides = []
    for seed in range(2):
        mol = gto.M(atom=samples.geometry("methanol"), basis="6-31g", verbose=0)
        rng = np.random.default_rng(seed)
        mol.set_geom_(mol.atom_coords() + 0.01 * rng.standard_normal((mol.natm, 3)), unit="Bohr")
        ci = rng.standard_normal((924, 924)) / 924  # the cost does not depend on the values
        sides.append(mcscf.CASCI(scf.RHF(mol).run(), 12, 12).set(ci=ci, converged=True))
    bra, ket = sides
    s_ao = gto.intor_cross("int1e_ovlp", bra.mol, ket.mol)
    s = bra.mo_coeff[:, 3:15].T @ s_ao @ ket.mo_coeff[:, 3:15]
    times = alternate(
        {
            "ours": lambda: overlap.CIOverlap(bra, ket).kernel(),
            "peer": lambda: fci.addons.overlap(bra.ci, ket.ci, 12, (6, 6), s),
        }
    )
    ours, peer = times["ours"], times["peer"]
    report(
        "Overlaps: CAS states",
        "One pair of CAS(12,12) states of methanol/6-31G. Our time includes the integrals and the"
        " core, which PySCF's routine leaves out.",
        table(["`CIOverlap` (s)", "`pyscf.fci.addons.overlap` (s)"], [[ours, peer]]),
        headlines=[headline("Overlap of two CAS(12,12) states", "PySCF", ours, peer)],
    )


if __name__ == "__main__":
    main(cis=cis, minors=minors, cas=cas)
