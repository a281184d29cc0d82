"""DFTB and PM6 on MPI: two ranks beside two threads, traffic up to 64 ranks, and the balance."""

import ctypes
import json
import re
import sys
import time
from dataclasses import asdict
from math import ceil, log, log2
from pathlib import Path

import _common
import numpy as np
from pyscf import gto
from pyscf.pbc import gto as pbcgto

from pyscf_ext import _mpi, dftb, nddo, samples
from pyscf_ext.semiempirical.mpi import _fourier
from pyscf_ext.sparse import BlockMatrix
from pyscf_ext.sparse.mpi import DistributedMatrix, Midpoint, Summa

LATENCY, BANDWIDTH = 2e-6, 1e10  # assumed in the projection: seconds, and bytes per second
METHODS = {"SCC-DFTB": dftb.DFTB, "PM6": nddo.NDDO}
# The methods ignore a Mole's basis, and the smallest is built soonest.
BARE = {"basis": {"default": [[0, (1.0, 1.0)]]}, "verbose": 0}


def on_ranks(ranks, threads, *args):
    """What the first rank reports when this script runs `globals()[args[0]](*args[1:])`."""
    sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
    from mpi_launch import launch

    env = {"OMP_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": str(threads)}
    result = launch(ranks, __file__, "--rank", json.dumps(args), timeout=3000, env=env)
    return json.loads(result.stdout.splitlines()[-1])


def water(*repeat):
    atoms, lattice = samples.water_box(repeat)
    return pbcgto.M(atom=atoms, a=lattice, rcut=1.0, mesh=[1, 1, 1], **BARE)


def warm_up(method):
    """Load the parameters and the kernels."""
    mol = gto.M(atom=samples.water_droplet(2), **BARE)
    method(mol, solver="local").run().Gradients().kernel()


def time_all(cases):
    """Seconds, energy and cycles of each single point. One rank runs the serial code."""
    world, found = _mpi.communicator(), []
    comm = world if world.size > 1 else None
    for name, solver, repeat in cases:
        warm_up(METHODS[name])
        mf = METHODS[name](water(*repeat), solver=solver, comm=comm)
        world.barrier()
        start = time.perf_counter()
        mf.run().Gradients().kernel()
        found.append((world.max(time.perf_counter() - start), mf.e_tot, mf.cycles))
        del mf
    return found


def ranks():
    cases = [
        ("SCC-DFTB", "local", (2, 2, 2)),
        ("SCC-DFTB", "local", (4, 2, 2)),
        ("PM6", "local", (2, 2, 2)),
    ]
    runs = np.array([[on_ranks(n, 3 - n, "time_all", cases) for n in (1, 2)] for _ in range(3)])
    rows = []
    for k, (name, solver, repeat) in enumerate(cases):
        threads, two = (_common.Timing(runs[:, n, k, 0].tolist()) for n in (0, 1))
        (e1, cycles1), (e2, cycles2) = runs[0, :, k, 1:]
        rows.append([f"{name}, {solver}", f"{648 * np.prod(repeat):,}", threads, two])
        rows[-1] += [f"**{two.median / threads.median:.2f}**", f"{cycles1:.0f}, {cycles2:.0f}"]
        rows[-1].append(f"{abs(e2 / e1 - 1):.0e}")
    header = ["", "Atoms", "1 rank, 2 threads (s)", "2 ranks, 1 thread (s)", "Ratio", "Cycles"]
    _common.report(
        "MPI: DFTB and PM6 on two ranks and on two threads",
        "A single point with forces of periodic water, with default options. One rank runs the"
        " serial code.",
        _common.table([*header, "Relative difference of the energy"], rows),
    )


def resident_bytes():
    """Return free memory to the system, and start the record of the peak anew. Linux only."""
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")
    return 1024 * int(re.findall(r"VmRSS:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def count_transforms(world, totals):
    """Add the traffic within the Fourier transforms of the Ewald mesh to `totals`."""

    def counting(method):
        def counted(*args):
            before = asdict(world.traffic)
            result = method(*args)
            for key in "sent_bytes", "sent_messages":
                totals[f"mesh_{key}"] += getattr(world.traffic, key) - before[key]
            return result

        return counted

    for name in "__init__", "forward", "backward":
        setattr(_fourier.Fourier, name, counting(getattr(_fourier.Fourier, name)))


def count_all(name, edge):
    """The most that any rank moves and holds in an SCF with forces, and then in one product."""
    world, cell = _mpi.communicator(), water(edge, edge, edge)

    def counted(**more):
        mine = asdict(world.traffic) | more
        largest = world.max(np.array(list(mine.values()), float)).tolist()
        world.traffic = _mpi.Traffic()
        return dict(zip(mine, largest, strict=True))

    warm_up(METHODS[name])
    count_transforms(world, mesh := {"mesh_sent_bytes": 0, "mesh_sent_messages": 0})
    counted()
    before = resident_bytes()
    mf = METHODS[name](cell, comm=world).run(gather=False)
    mf.Gradients().kernel()
    memory, basis = _common.peak_bytes() - before, mf._system.hamiltonian.basis
    counts = {"SCF": counted(memory=memory, atoms=len(basis.sizes), cycles=mf.cycles, **mesh)}
    counts["SCF"] |= {"energy": mf.e_tot / edge**3, "converged": mf.converged}
    counts["SCF"]["solver"] = mf.solver_used

    part, layout = mf._step.dms[0].unpacked(), basis.domain.layout
    blocks = layout._entries(np.ones_like(layout.sizes))
    sizes = blocks.gathered(layout.sizes)
    number = blocks.picked(np.arange(len(sizes)))
    places = number[part.block_rows()], number[part.indices]
    dealt = DistributedMatrix(
        BlockMatrix.from_blocks(sizes, sizes, *places, part.data), Summa(sizes)
    )
    for label, x in ("midpoint", basis.domain.matrix(part)), ("SUMMA", dealt):
        counted()
        x.product(x, symmetric=True, threshold=1e-4, screen=1e-5)
        counts[label] = counted(held=x.local.nbytes)
    return counts


def route_steps(n):
    """The messages of a rank, and the mean hops of a row, in an exchange among n in a line."""
    if n <= 7:
        return n - 1, (n - 1) / n
    stages = ceil(log(n, 4))
    return 3 + 3 * stages, 0.75 * stages


def projection(scf, measured_on):
    """The model's table, from the counts of an SCF on `measured_on` ranks."""
    rows = []
    for ranks in measured_on, 1000, 100000:
        edges = (round(n ** (1 / 3)) for n in (ranks, measured_on))
        messages, size = np.divide(*map(route_steps, edges)) - 1
        messages = scf["sent_messages"] + messages * scf["mesh_sent_messages"]
        size = scf["sent_bytes"] + size * scf["mesh_sent_bytes"]
        rounds = ceil(log2(ranks))
        seconds = (messages + rounds * scf["collectives"]) * LATENCY
        seconds += (size + rounds * scf["collective_bytes"]) / BANDWIDTH
        rows.append([f"{ranks:,}", f"{648 * ranks:,}", f"{size / 1e6:.0f}", f"{messages:,.0f}"])
        rows[-1].append(f"{seconds * 1e3:.0f}")
    return (
        "**Projection, not a measurement.** The counts on the most ranks stay as they are, but for"
        " the mesh's: those grow with the stages of an exchange along one axis of the grid. The"
        f" time assumes {LATENCY * 1e6:g} µs a message, log2(ranks) rounds a reduction and"
        f" {BANDWIDTH / 1e9:g} GB/s for each rank, with no contention, no overlap and as many"
        " cycles. It leaves out that each rank builds and reads the whole Mole.",
        _common.table(["Ranks", "Atoms", "MB sent", "Messages", "Communication (ms)"], rows),
    )


def traffic(name="SCC-DFTB", edges=(2, 3, 4)):
    counted = {n**3: on_ranks(n**3, 1, "count_all", name, n) for n in edges}
    scf = [counts["SCF"] for counts in counted.values()]
    assert all(counts["converged"] and counts["solver"] == "local" for counts in scf)
    lines = {
        "Cycles": ("cycles", 1),
        "Atoms held": ("atoms", 1),
        "MB sent": ("sent_bytes", 1e6),
        "of these, for the mesh": ("mesh_sent_bytes", 1e6),
        "Messages": ("sent_messages", 1),
        "of those, for the mesh": ("mesh_sent_messages", 1),
        "Reductions": ("collectives", 1),
        "MB reduced": ("collective_bytes", 1e6),
        "Peak memory, MB": ("memory", 1e6),
    }
    rows = [
        [label, *(f"{c[key] / unit:,.{int(unit > 1)}f}" for c in scf)]
        + [f"**{scf[-1][key] / scf[-2][key] - 1:+.1%}**"]
        for label, (key, unit) in lines.items()
    ]
    products = [
        [f"{label}, MB sent", *(f"{c[label]['sent_bytes'] / 1e6:.1f}" for c in counted.values())]
        for label in ("midpoint", "SUMMA")
    ]
    header = ["Ranks", *map(str, counted)]
    spread = np.ptp([c["energy"] for c in scf]) / abs(scf[0]["energy"])
    _common.report(
        f"MPI: traffic of a whole {name} calculation",
        "Counted, not timed: periodic water with 648 atoms for each rank, from the Mole to the"
        " forces, with local orbitals and `gather=False`. Each figure is the largest of any rank."
        " Memory is the resident peak, less what was resident once the Mole was built. The energies"
        f" of a molecule agree to a relative {spread:.0e}.",
        _common.table([*header, "Last over last but one"], rows),
        *projection(scf[-1], max(counted)),
        "One square of the resulting density matrix, on the two layouts:",
        _common.table(header, products),
    )


def count_work(shape, molecules, steps):
    """Along a motion: the largest work of a rank over the mean, and the atoms that change rank."""
    world, flops, evaluate = _mpi.communicator(), [0], Midpoint._evaluate

    def counting(layout, recipe):
        result = evaluate(layout, recipe)
        flops[0] += result.flops
        return result

    Midpoint._evaluate = counting
    if shape == "box":
        mol = water(*molecules)
    else:
        mol = gto.M(atom=samples.water_droplet(216 * int(np.prod(molecules)), False), **BARE)
    scanner = dftb.DFTB(mol, solver="local", comm=world).as_scanner()
    scanner.set(scc=False, gather=False, conv_tol=1e-4)
    coords, before, found = mol.atom_coords(unit="angstrom"), None, []
    for step in range(steps):
        flops[0] = 0
        scanner(mol.set_geom_(coords + step * np.array([4.0, 3.0, 2.0]), inplace=False))
        own = scanner.own_atoms
        moved = 0 if before is None else world.sum(len(np.setdiff1d(own, before)))
        found.append((world.max(flops[0]) * world.size / world.sum(flops[0]), moved / mol.natm))
        before = own
        if shape != "box":  # its boxes move with it, so it has to turn
            coords = coords @ np.linalg.qr(np.eye(3) + 0.3 * np.cross(np.eye(3), [1, 1, 1]))[0]
    return found


def balance():
    rows = []
    for shape in "box", "droplet":
        ratios, moved = np.transpose(on_ranks(18, 1, "count_work", shape, (3, 3, 2), 2))
        rows.append([shape, *(f"**{ratio:.2f}**" for ratio in ratios), f"{moved[1:].mean():.0%}"])
    _common.report(
        "MPI: balance of a box and of a droplet",
        "Counted, not timed: the operations in the products of the busiest of 18 ranks, over their"
        " mean, for non-SCC DFTB of 11,664 atoms of water with local orbitals and `conv_tol=1e-4`."
        " Between the two geometries of a scanner, all atoms shift by 5 Å, and the droplet turns.",
        _common.table(["", "Before", "After", "Atoms that change rank"], rows),
    )


if __name__ == "__main__":
    if sys.argv[1:2] == ["--rank"]:
        name, *arguments = json.loads(sys.argv[2])
        answer = globals()[name](*arguments)
        if _mpi.communicator().rank == 0:
            print(json.dumps(answer))
    else:
        _common.main(ranks=ranks, traffic=traffic, pm6=lambda: traffic("PM6"), balance=balance)
