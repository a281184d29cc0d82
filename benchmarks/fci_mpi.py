"""Full CI of methanol/6-31G, CAS(14,14), on MPI ranks of this machine. Run it without mpiexec."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import time
from pathlib import Path

import _common
import numpy as np
from pyscf import ao2mo, gto, mcscf, scf

from pyscf_ext import _mpi, fci, samples

SIZE = int(os.environ.get("ACTIVE_ORBITALS", 14))


def rank_main(path, data):
    """What each rank runs. Rank 0 prints the result as JSON."""
    comm = _mpi.communicator()
    solver = fci.FCISolver() if data == "serial" else fci.mpi.FCISolver(data=data)
    with np.load(path) as file:
        h1e, eri = file["h1e"], file["eri"]
    solver.kernel(h1e[:6, :6], eri[:6, :6, :6, :6], 6, 6, davidson_only=True)  # loads all the code
    comm.barrier()
    idle, comm.traffic, start = _common.peak_bytes(), _mpi.Traffic(), time.perf_counter()
    energy = solver.kernel(h1e, eri, SIZE, SIZE)[0]
    assert solver.converged
    result = {
        "seconds": time.perf_counter() - start,
        "memory": _common.peak_bytes() - idle,
        "moved": comm.traffic.sent_bytes + comm.traffic.collective_bytes,
        "energy": energy,
        "products": solver.stats.products,
    }
    result = {name: comm.max(value) for name, value in result.items()}
    if comm.rank == 0:
        print(json.dumps(result))


def launches(settings):
    """The result for each (ranks, threads, data)."""
    mf = scf.RHF(gto.M(atom=samples.geometry("methanol"), basis="6-31g", verbose=0)).run()
    mc = mcscf.CASCI(mf, SIZE, SIZE)
    mpiexec = shutil.which("mpiexec", path=sysconfig.get_path("scripts")) or "mpiexec"
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "integrals.npz")
        np.savez(path, h1e=mc.get_h1eff()[0], eri=ao2mo.restore(1, mc.get_h2eff(), SIZE))
        for ranks, threads, data in settings:
            command = [mpiexec, "-n", str(ranks), sys.executable, __file__, "--rank", path, data]
            names = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")
            env = os.environ | dict.fromkeys(names, str(threads)) | {"UCX_TLS": "self,sm"}
            done = subprocess.run(command, env=env, stdout=subprocess.PIPE, check=True)
            yield json.loads(done.stdout)


def speed():
    settings = [(1, 2, "serial"), (2, 1, "distributed"), (2, 1, "replicated")]
    results = list(launches(3 * settings))
    timings = [_common.Timing([run["seconds"] for run in results[k::3]]) for k in range(3)]
    rows = [
        [
            data, f"{ranks} x {threads}", f"{run['energy']:.10f}", run["products"], timing,
            f"**{timing.median / timings[0].median:.2f}**",
        ]
        for (ranks, threads, data), run, timing in zip(settings, results, timings, strict=False)
    ]  # fmt: skip
    header = ["Solver", "Ranks x threads", "Active-space energy", "Products", "Seconds"]
    _common.report(
        "Full CI on MPI: two ranks against two threads",
        f"The whole solve of methanol/6-31G CAS({SIZE},{SIZE}).",
        _common.table([*header, "To serial"], rows),
    )


def memory():
    settings = [(1, 1, "distributed"), (4, 1, "distributed")]
    results = list(launches(settings))
    rows = [
        [
            ranks, f"{run['energy']:.10f}", f"{run['moved'] / run['products'] / 1e6:.0f}",
            f"{run['memory'] / 1e6:.0f}", f"**{run['memory'] / results[0]['memory']:.2f}**",
        ]
        for (ranks, _, _), run in zip(settings, results, strict=True)
    ]  # fmt: skip
    header = ["Ranks", "Active-space energy", "MB sent per product", "Peak MB", "To one rank"]
    _common.report(
        "Full CI on MPI: memory of a rank",
        f"The whole solve of methanol/6-31G CAS({SIZE},{SIZE}) with distributed data: the largest"
        " rank's peak resident memory above an idle rank's.",
        _common.table(header, rows),
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--rank"]:
        rank_main(*sys.argv[2:])
    else:
        _common.main(speed=speed, memory=memory)
