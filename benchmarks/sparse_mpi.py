"""The distributed products: two ranks beside two threads, and their traffic up to 64 ranks."""

import json
import sys
import time
from dataclasses import asdict
from pathlib import Path

import _common
import numpy as np
from pyscf.pbc import gto

from pyscf_ext import _mpi, density, dftb, nddo, samples
from pyscf_ext.density.sp2._factor import inverse_factor
from pyscf_ext.sparse.mpi import DistributedMatrix, Summa

THRESHOLD = 1e-6
LATENCY, BANDWIDTH = 2e-6, 1e10  # assumed in the projection: seconds, and bytes per second


def on_ranks(ranks, threads, *args):
    """What the first rank reports when this script runs `globals()[args[0]](*args[1:])`."""
    sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
    from mpi_launch import launch

    env = {"OMP_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": str(threads)}
    result = launch(ranks, __file__, "--rank", json.dumps(args), timeout=3000, env=env)
    return json.loads(result.stdout.splitlines()[-1])


def water(repeat):
    atoms, lattice = samples.water_box((repeat,) * 3)
    return gto.M(atom=atoms, a=lattice, basis="sto-3g", verbose=0)


def orthogonal_hamiltonian(repeat, comm):
    """Z^T H Z of DFTB and the number of occupied orbitals. Each rank builds its own blocks."""
    system = dftb.DFTB(water(repeat), solver="sp2", comm=comm).set(scc=False)._prepare()
    core, overlap = map(system.domain.matrix, (system.hamiltonian.core, system.hamiltonian.overlap))
    return inverse_factor(overlap, THRESHOLD).to_orthogonal(core, THRESHOLD), system.nocc[0]


def for_summa(matrix):
    return DistributedMatrix(matrix.local, Summa(matrix.layout.sizes))


def shortest(work, repeat):
    """The shortest time that the slowest rank takes, and the result."""
    world, times = _mpi.communicator(), []
    for _ in range(repeat):
        world.barrier()
        start = time.perf_counter()
        result = work()
        times.append(world.max(time.perf_counter() - start))
    return min(times), result


def time_all(repeat):
    """Seconds and energies. One rank runs the serial code."""
    world, cell = _mpi.communicator(), water(repeat)
    comm = world if world.size > 1 else None
    fock, nocc = orthogonal_hamiltonian(repeat, comm)
    dealt = fock if comm is None else for_summa(fock)
    return [
        shortest(lambda: density.sp2(fock, nocc, threshold=THRESHOLD).energy, 7),
        shortest(lambda: density.sp2(dealt, nocc, threshold=THRESHOLD).energy, 2),
        *(
            shortest(lambda m=method: m(cell, solver="sp2", comm=comm).run(conv_tol=1e-5).e_tot, 1)
            for method in (dftb.DFTB, nddo.NDDO)
        ),
    ]


def ranks():
    names = ["SP2, midpoint", "SP2, SUMMA", "SCC-DFTB single point", "PM6 single point"]
    serial, parallel = on_ranks(1, 2, "time_all", 2), on_ranks(2, 1, "time_all", 2)
    rows = [
        [name, f"{one:.2f}", f"{two:.2f}", f"{two / one:.2f}", f"{abs(e2 / e1 - 1):.0e}"]
        for name, (one, e1), (two, e2) in zip(names, serial, parallel, strict=True)
    ]
    header = ["", "1 rank, 2 threads (s)", "2 ranks, 1 thread (s)", "ratio"]
    _common.report(
        "MPI: SP2 on two ranks and on two threads",
        "1,728 periodic waters. SP2 purifies the orthogonalised DFTB Hamiltonian at a threshold of"
        " 1e-6; the single points have `conv_tol=1e-5`. One rank runs the serial code.",
        _common.table([*header, "relative difference of the energy"], rows),
    )


def count_all(repeat):
    """The largest traffic of a rank in SP2 and, for each layout, in one square of the density."""
    world = _mpi.communicator()

    def counted(**more):
        mine, world.traffic = asdict(world.traffic) | more, _mpi.Traffic()
        largest = {key: world.max(value) for key, value in mine.items()}
        world.traffic = _mpi.Traffic()
        return largest

    fock, nocc = orthogonal_hamiltonian(repeat, world)
    counted()
    dm = density.sp2(fock, nocc, threshold=THRESHOLD).dm
    counts = {"SP2": counted()}
    for name, x in ("midpoint", dm), ("SUMMA", for_summa(dm)):
        counted()
        square = x.product(x, symmetric=True, threshold=THRESHOLD, screen=THRESHOLD / 10)
        counts[name] = counted(held=x.local.nbytes, flops=square.flops / world.size)
        counts[name]["grid"] = x.layout.grid
    return counts


def projection(counts, measured_on):
    """The model's rows for 1,000 and 100,000 ranks, from the counts on `measured_on` ranks."""
    rows = []
    for ranks, grid in (1000, (25, 40)), (100000, (250, 400)):
        growth = (sum(grid) - 2) / (sum(counts["SUMMA"]["grid"]) - 2)
        for name, factor in ("midpoint", 1), ("SUMMA", growth):
            size, messages = (factor * counts[name][key] for key in ("sent_bytes", "sent_messages"))
            rounds = counts[name]["collectives"] * np.ceil(np.log2(ranks))
            seconds = (messages + rounds) * LATENCY + size / BANDWIDTH
            rows.append([f"{ranks:,}", name, f"{size / 1e6:,.1f}", f"{messages:,.0f}"])
            rows[-1].append(f"{seconds * 1e3:.1f}")
    vectors = counts["SP2"]["collective_bytes"] / measured_on
    return (
        "**Projection, not a measurement.** From the counts on the most ranks: the midpoint's stay"
        " as they are, and SUMMA's grow as rows + columns - 2 of its grid (25 x 40 and 250 x 400)."
        f" The time assumes {LATENCY * 1e6:g} µs per message, log2(ranks) messages per collective"
        f" and {BANDWIDTH / 1e9:g} GB/s per rank, with no contention and no overlap.",
        _common.table(["ranks", "layout", "MB sent", "messages", "communication (ms)"], rows),
        "The model covers products only. A whole SP2 solve also sums vectors of the full length,"
        f" for its spectral bounds: {vectors * measured_on / 1e6:.0f} MB on {measured_on} ranks,"
        f" hence {vectors * 1e3 / 1e9:.1f} GB on 1,000 and {vectors * 1e5 / 1e9:.0f} GB on 100,000,"
        f" beside {counts['SP2']['sent_bytes'] / 1e6:.0f} MB for all its midpoint products.",
    )


def traffic():
    counted = {n**3: on_ranks(n**3, 1, "count_all", n) for n in (2, 3, 4)}
    rows = [
        [
            *(name, ranks, " x ".join(map(str, c["grid"])), f"{c['flops'] / 1e6:.0f}"),
            *(f"{c['held'] / 1e6:.1f}", f"{c['sent_bytes'] / 1e6:.2f}"),
            *(c["sent_messages"], c["collectives"]),
        ]
        for name in ("midpoint", "SUMMA")
        for ranks, c in ((ranks, counts[name]) for ranks, counts in counted.items())
    ]
    header = ["layout", "ranks", "grid", "MFLOP", "MB held", "MB sent", "messages", "collectives"]
    _common.report(
        "MPI: traffic of one sparse product",
        "Counted, not timed: one square of the DFTB density of periodic water at a threshold of"
        " 1e-6, with 216 molecules per rank. MFLOP is the mean over ranks; the rest is the largest"
        " of any rank.",
        _common.table(header, rows),
        *projection(counted[64], 64),
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--rank"]:
        name, *arguments = json.loads(sys.argv[2])
        answer = globals()[name](*arguments)
        if _mpi.communicator().rank == 0:
            print(json.dumps(answer))
    else:
        _common.main(ranks=ranks, traffic=traffic)
