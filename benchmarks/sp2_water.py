"""SP2 on the orthogonalised DFTB Hamiltonian of periodic water.

python benchmarks/sp2_water.py [peers] [scaling] [--write]
"""

import tempfile
from pathlib import Path

import _common
import numpy as np
import scipy.linalg
import scipy.sparse
from pyscf.pbc import gto

from pyscf_ext import density, dftb, samples
from pyscf_ext.density.sp2._factor import inverse_factor
from pyscf_ext.sparse import BlockMatrix
from pyscf_ext.sparse.product import shared_workspace

THRESHOLD = 1e-6
PEER_BOX = 2, 2, 1
SCALING_BOXES = (2, 2, 2), (3, 3, 3), (5, 4, 4)


def hamiltonian(repeat):
    """Z^T H Z for the first SCF cycle, and the number of occupied orbitals."""
    atoms, lattice = samples.water_box(repeat)
    model = dftb.DFTB(gto.M(atom=atoms, a=lattice, verbose=0), solver="sp2")._prepare().hamiltonian
    factor = inverse_factor(model.overlap, THRESHOLD)
    return factor.to_orthogonal(model.core, THRESHOLD), 4 * len(atoms) // 3


def scipy_sp2(fock, nocc, low, high):
    """The band energy and steps of plain SP2 on CSR, stopped as in the paper at 1e-8 an orbital."""
    n = fock.shape[0]
    x = ((high * scipy.sparse.identity(n) - fock) / (high - low)).tocsr()
    for step in range(1, 100):
        trace, square = x.trace(), x @ x
        x = square if trace > nocc else 2 * x - square
        x.data[abs(x.data) < THRESHOLD] = 0
        x.eliminate_zeros()
        if abs(x.trace() - trace) < 1e-8 * n:
            return x.multiply(fock).sum(), step
    raise RuntimeError("SP2 on CSR did not converge.")


def peers():
    fock, nocc = hamiltonian(PEER_BOX)
    csr, dense = fock.to_scipy(), fock.to_dense()
    csr.data[abs(csr.data) < THRESHOLD / 100] = 0
    csr.eliminate_zeros()
    seconds, result = _common.timed(lambda: density.sp2(fock, nocc), 3)
    gap = result.homo, result.lumo
    warm_seconds, warm = _common.timed(lambda: density.sp2(fock, nocc, gap=gap), 3)
    csr_seconds, from_csr = _common.timed(lambda: density.sp2(csr, nocc), 3)
    sweep = [
        (threshold, *_common.timed(lambda t=threshold: density.sp2(fock, nocc, threshold=t)))
        for threshold in (1e-4, 1e-5, 1e-6, 1e-7, 1e-8)
    ]
    kernel_rows = kernel_speeds(result.dm)
    eigh_seconds, (levels, orbitals) = _common.timed(lambda: scipy.linalg.eigh(dense, driver="evd"))
    energy, dm = levels[:nocc].sum(), orbitals[:, :nocc] @ orbitals[:, :nocc].T
    peer_seconds, (peer_energy, peer_steps) = _common.timed(
        lambda: scipy_sp2(csr, nocc, levels[0], levels[-1])
    )

    def row(name, time, band, steps):
        ratios = f"{peer_seconds / time:.1f}", f"{eigh_seconds / time:.1f}"
        return name, f"{time:.2f}", steps, f"{abs(band / energy - 1):.1e}", *ratios

    _common.report(
        "SP2: beside SciPy and diagonalisation",
        f"The orthogonalised DFTB Hamiltonian of {nocc // 4} periodic waters ({len(dense)}"
        " orbitals), threshold 1e-6. SP2 on SciPy's CSR matrices, whose product has one thread, is"
        " given the exact spectral bounds.",
        _common.table(
            ["", "seconds", "steps", "relative energy error", "times SciPy", "times `eigh`"],
            [
                row("`sp2`, BlockMatrix", seconds, result.energy, result.cycles),
                row("`sp2`, BlockMatrix, gap known", warm_seconds, warm.energy, warm.cycles),
                row("`sp2`, from CSR and back", csr_seconds, from_csr.energy, from_csr.cycles),
                row("SP2 on SciPy's CSR", peer_seconds, peer_energy, peer_steps),
                row("`eigh` (`dsyevd`)", eigh_seconds, energy, ""),
            ],
        ),
        "Errors against `eigh`, by threshold:",
        _common.table(
            ["threshold", "seconds", "blocks a row", "relative energy error", "density error"],
            [
                (
                    f"{threshold:.0e}",
                    f"{time:.2f}",
                    f"{found.dm.nblocks / len(fock.row_sizes):.0f}",
                    f"{abs(found.energy / energy - 1):.1e}",
                    f"{abs(found.dm.to_dense() - dm).max():.1e}",
                )
                for threshold, time, found in sweep
            ],
        ),
        "One symmetric square of the density, with sorting, filtering and mirroring in its time."
        " Useful operations are those of the block pairs that pass the screen, without padding."
        f" `dgemm` runs at {_common.dgemm_gflops():.0f} GFLOP/s.",
        _common.table(["screen", "arithmetic", "ms", "useful GFLOP", "GFLOP/s"], kernel_rows),
    )


def kernel_speeds(dm):
    rows = []
    for screen in 1e-7, 1e-8, 1e-10, 0.0:
        options = {"threshold": THRESHOLD, "screen": screen, "symmetric": True}
        with shared_workspace():
            seconds, square = _common.timed(lambda o=options: dm.product(dm, **o), 5)
        giga, kind = square.flops / 1e9, "mostly float32" if screen else "float64"
        rows.append((screen, kind, f"{1e3 * seconds:.0f}", f"{giga:.2f}", f"{giga / seconds:.0f}"))
    return rows


def solve_stored(path, nocc):
    """Seconds, energy, and the memory of the process before it read the Hamiltonian."""
    idle = _common.peak_bytes()
    with np.load(path) as stored:
        fock = BlockMatrix(**stored)

    def solve():
        result = density.sp2(fock, nocc)
        assert result.converged
        return result.energy

    return *_common.timed(solve, 2 if nocc > 40000 else 4), idle


def scaling():
    measured = []
    for repeat in SCALING_BOXES:
        fock, nocc = hamiltonian(repeat)
        with tempfile.TemporaryDirectory() as folder:
            path, names = Path(folder, "fock.npz"), "row_sizes col_sizes indptr indices data"
            np.savez(path, **{name: getattr(fock, name) for name in names.split()})
            del fock
            (seconds, energy, idle), peak = _common.in_fresh_process(solve_stored, path, nocc)
        measured.append((nocc // 4, seconds, peak - idle, energy))
    first = np.array(measured[0][1:3]) / measured[0][0]
    _common.report(
        "SP2: linear scaling",
        "Periodic water, threshold 1e-6. Memory is the peak above an idle process, with the"
        " Hamiltonian. The boxes repeat one cell, so the energy per molecule should not change.",
        _common.table(
            ["molecules", "seconds", "ms each", "growth", "KiB each", "growth", "hartree each"],
            [
                (
                    n,
                    f"{seconds:.2f}",
                    f"{1e3 * seconds / n:.3f}",
                    f"{seconds / n / first[0] - 1:+.0%}",
                    f"{memory / n / 1024:.0f}",
                    f"{memory / n / first[1] - 1:+.0%}",
                    f"{energy / n:.9f}",
                )
                for n, seconds, memory, energy in measured
            ],
        ),
    )


if __name__ == "__main__":
    _common.main(peers=peers, scaling=scaling)
