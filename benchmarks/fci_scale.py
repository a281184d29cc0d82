"""The largest full CI cases, each with all electrons.

`water` is that of Olsen et al., J. Chem. Phys. 104, 8007 (1996); it takes 11 GB, and 8 GB of disk.
`nitrogen` is the largest of Gan et al., J. Chem. Phys. 119, 47 (2003).
"""

import multiprocessing
import os
import re
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from _common import in_fresh_process, main, peak_bytes, report, table, timed
from pyscf import ao2mo, gto, lib, mcscf, scf

from pyscf_ext import fci, samples


def nitrogen(basis="6-31g"):
    mol = gto.M(atom="N 0 0 0; N 0 0 1.0977", basis=basis, symmetry="D2h", verbose=0)
    mf = scf.RHF(mol).run(conv_tol=1e-12)
    solver = fci.FCI(mf).set(max_memory=12000, blocked=True, verbose=4)
    seconds, (energy, c) = timed(solver.kernel)
    assert solver.converged
    density_seconds, (dm1, dm2) = timed(lambda: solver.make_rdm12(c, mol.nao, mol.nelec))
    h1e = mf.mo_coeff.T @ mf.get_hcore() @ mf.mo_coeff
    eri = ao2mo.restore(1, ao2mo.kernel(mol, mf.mo_coeff), mol.nao)
    from_density = mf.energy_nuc() + np.vdot(h1e, dm1) + np.vdot(eri, dm2) / 2
    spin, stats = solver.spin_square(c, mol.nao, mol.nelec)[0], solver.stats
    rows = [
        ["Determinants", f"{c.data.size:,}"],
        ["Energy, hartree", f"{energy:.10f}"],
        ["Residual", f"{stats.residuals[-1][0]:.1e}"],
        ["S^2", f"{spin:.0e}"],
        ["Time, s", f"**{seconds:.0f}**"],
        ["Products", stats.products],
        [
            "Time for each, s (the paper: 750 on 16 nodes of 2003)",
            f"{seconds / stats.products:.1f}",
        ],
        ["Compression of the subspace", f"{stats.compression_ratio:.1f}"],
        ["`make_rdm12` of the blocked vector, s", f"{density_seconds:.0f}"],
        ["Its energy minus the solver's, hartree", f"{from_density - energy:.0e}"],
        ["Peak memory of all this, GB", f"**{peak_bytes() / 1e9:.1f}**"],
    ]
    report(
        "Full CI: 14 electrons in 18 orbitals",
        f"All-electron N2/{basis.upper()} in D2h at 1.0977 Å.",
        table(["Quantity", "Value"], rows),
    )


def solve_water(basis, path, max_memory, interval):
    angle, r = np.radians(110.565) / 2, 1.84345
    y, z = r * np.sin(angle), r * np.cos(angle)
    atoms = [("O", (0, 0, 0)), ("H", (0, y, z)), ("H", (0, -y, z))]
    mf = scf.RHF(gto.M(atom=atoms, unit="bohr", basis=basis, symmetry="C2v", verbose=0))
    solver = fci.FCI(mf.run(conv_tol=1e-12)).set(blocked=True, max_memory=max_memory, verbose=4)
    idle = peak_bytes()
    energy, c = solver.set(chkfile=path, chk_interval=interval, conv_tol=1e-8).kernel()
    assert solver.converged
    return mf.e_tot, energy, c.data.size, solver.stats, idle


def children_seconds():
    return sum(os.times()[2:4])


def water(basis, max_memory, interval, published=None):
    """A first process is killed once it has written a checkpoint, and a second carries on."""
    with tempfile.TemporaryDirectory() as folder:
        arguments, start = (basis, Path(folder, "c.h5"), max_memory, interval), children_seconds()
        first = multiprocessing.get_context("spawn").Process(target=solve_water, args=arguments)
        first.start()
        while first.is_alive() and not arguments[1].exists():
            time.sleep(0.05)
        assert first.is_alive(), "the first run ended before it could be killed"
        status = Path(f"/proc/{first.pid}/status")
        first_peak = re.findall(r"VmHWM:\s*(\d+)", status.read_text()) if status.exists() else [0]
        first.kill()
        first.join()
        killed = children_seconds() - start
        (rhf, energy, size, stats, idle), peak = in_fresh_process(solve_water, *arguments)
        seconds, peak = children_seconds() - start, max(peak, 1024 * int(first_peak[0]))
    known = [f" (published: {value})" for value in published] if published else ["", ""]
    rows = [
        ["Determinants", f"{size:,}"],
        ["RHF energy, hartree", f"{rhf:.6f}{known[0]}"],
        ["Full CI energy, hartree", f"{energy:.8f}{known[1]}"],
        ["Residual", f"{stats.residuals[-1][0]:.1e}"],
        ["Processor seconds of both processes", f"**{seconds:.0f}** (one run)"],
        ["Of these, before the kill", f"{killed:.0f}"],
        ["Products after resuming", stats.products],
        ["Subspace at its largest, MB", f"{stats.peak_bytes / 1e6:.0f}"],
        ["Of this in a scratch file, MB", f"{stats.disk_bytes / 1e6:.0f}"],
        ["Peak memory, GB", f"**{peak / 1e9:.2f}**"],
        ["Above that before the solve, bytes a determinant", f"**{(peak - idle) / size:.1f}**"],
    ]
    report(
        f"Full CI: water in {basis}, killed and resumed",
        "All ten electrons in C2v, at 1.84345 bohr and 110.565 degrees, with `conv_tol = 1e-8` and"
        f" `max_memory = {max_memory}`. Processor seconds add up over the threads; other work may"
        " have run meanwhile, and lengthened them.",
        table(["Quantity", "Value"], rows),
    )


def solve_cation(n, megabytes):
    mol = gto.M(atom=samples.geometry("methanol"), basis="6-31g", charge=1, spin=1, verbose=0)
    mc = mcscf.CASCI(scf.RHF(mol).run(), n, n)
    system, solver = (mc.get_h1eff()[0], mc.get_h2eff(), n, n), fci.FCISolver()
    if megabytes is None:
        try:
            solver.kernel(*system, max_memory=1)
        except MemoryError as error:
            megabytes = int(re.findall(r"needs ([\d,]+) MB", str(error))[0].replace(",", "")) + 1
    idle = 1e6 * lib.current_memory()[0]
    energy, c = solver.kernel(*system, tol=1e-8, max_memory=megabytes)
    assert solver.converged
    return megabytes, energy, c.size, solver.stats, idle


def doublet(n=15):
    """Without Ms = 0 to halve the vectors: with room to spare, and with the least accepted."""
    rows = []
    for limit in (4000, None):
        (megabytes, energy, size, stats, idle), peak = in_fresh_process(solve_cation, n, limit)
        each = (1e6 * megabytes, peak - idle, stats.peak_bytes, stats.disk_bytes)
        rows.append([*(f"{x / size:.1f}" for x in each), stats.products, f"{energy:.8f}"])
    header = ["Allowed", "Peak", "Subspace", "Of this in a scratch file", "Products", "Energy"]
    report(
        "Full CI: memory of a doublet",
        f"The cation of methanol, ({n}e,{n}o), has {size:,} determinants; `conv_tol = 1e-8`. Memory"
        " is in bytes a determinant, above that before the solve. The second limit is the least"
        " that the solver accepts.",
        table(header, rows),
    )


if __name__ == "__main__":
    main(
        small_water=partial(water, "6-31G*", 4000, 5),
        water=partial(water, "cc-pVDZ", 10_900, 240, (-76.024039, "-76.241860")),
        doublet=doublet,
        nitrogen=nitrogen,
    )
