"""Full CI on ranks against the serial solver and PySCF. Run as a script, this is what ranks do."""

import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from fci.models import chain, gapped_integrals, mean_field, random_vector
from mpi_launch import communicators, launch
from pyscf import lib, mcscf
from pyscf.fci import addons, direct_spin1

from pyscf_ext import _mpi, fci
from pyscf_ext.fci.mpi import _host as _mpi_host
from pyscf_ext.fci.mpi import _parity as _mpi_parity
from pyscf_ext.fci.mpi import _replicated as _mpi_replicated
from pyscf_ext.fci.mpi import _routes as _mpi_routes
from pyscf_ext.fci.sigma import _sigma
from pyscf_ext.fci.solve import _host, _iterate
from pyscf_ext.fci.space import _arguments, _parity, _space, _tables

MODES = ("distributed", "replicated")
ORBSYM = (0, 1, 0, 2, 3, 0, 1)


def as_if_large():
    """Small spaces take the paths of large ones: many steps, folding, float32, compression."""
    _mpi_routes.STEP_SIZE = _mpi_routes.BATCHES_PER_THREAD = _tables.SEGMENT_LINKS = 1
    _mpi_routes.MOST_STEPS, _mpi_host.WRITE_SIZE, _arguments.BLOCKING_SIZE = 6, 50, 0
    _mpi_parity.WORTHWHILE_SIZE = _parity.WORTHWHILE_SIZE = 2
    _host.SINGLE_PRECISION_SIZE = _iterate.COMPRESSION_SIZE = 2


def whole(vector):
    return vector.gather() if isinstance(vector, fci.mpi.DistributedVector) else vector


def close(ours, expected, tolerance=1e-11):
    if isinstance(ours, tuple):
        for pair in zip(ours, expected, strict=True):
            close(*pair, tolerance)
    else:
        assert np.allclose(ours, expected, rtol=0, atol=tolerance), abs(ours - expected).max()


def divided(solver, c, norb, nelec):
    ((piece, data),) = solver._pieces(norb, nelec, fcivec=c)
    return fci.mpi.DistributedVector(piece, data, solver._ranks)


def check_operators(comm, thorough):
    """Products and densities of random vectors against PySCF's."""
    cases = [
        ((3, 3), ORBSYM, (2, 2), -1),
        ((4, 2), ORBSYM, (1, 3), 0),
        ((1, 1), ORBSYM, (3, 0), 0),  # most ranks have no row
        ((3, 3), None, (0, 0), 1),
        ((2, 0), None, (0, 0), 0),
    ]
    for nelec, orbsym, irreps, parity in cases if thorough else cases[:2]:
        solver, size = fci.mpi.FCISolver(comm=comm).set(orbsym=orbsym), (7, nelec)
        bra, ket = (random_vector(*size, k, orbsym, g, parity) for k, g in enumerate(irreps))
        left, right = divided(solver, bra, *size), divided(solver, ket, *size)
        h2 = direct_spin1.absorb_h1e(*gapped_integrals(7, 0, orbsym), *size, 0.5)
        product = direct_spin1.contract_2e(h2, ket, *size)
        close(solver.contract_2e(h2, right, *size).gather(), product)
        close(solver.energy(*gapped_integrals(7, 0, orbsym), right, *size), np.vdot(ket, product))
        close(solver.contract_ss(right, *size).gather(), fci.FCISolver().contract_ss(ket, *size))
        assert solver.large_ci(right, *size, 0.07) == addons.large_ci(ket, *size, 0.07)
        close(solver.make_rdm12s(right, *size), direct_spin1.make_rdm12s(ket, *size))
        close(solver.trans_rdm12(left, ket, *size), direct_spin1.trans_rdm12(bra, ket, *size))
        close(solver.trans_rdm1s(left, right, *size), direct_spin1.trans_rdm1s(bra, ket, *size))


def check_solves(comm, thorough):
    (ha, aa), (hb, bb) = gapped_integrals(5), gapped_integrals(5, seed=1)
    cases = [
        (gapped_integrals(7), 7, (3, 3), {"singlet": True}),
        (gapped_integrals(7, 0, ORBSYM), 7, (3, 2), {"orbsym": ORBSYM, "wfnsym": 1, "nroots": 2}),
        (gapped_integrals(2), 2, (1, 1), {"davidson_only": True}),  # fewer rows than ranks
        (
            gapped_integrals(7, 0, ORBSYM),
            7,
            (3, 3),
            {"orbsym": ORBSYM, "wfnsym": 2, "nroots": 3},
        ),  # 2 parities
        (gapped_integrals(6), 6, (3, 3), {"ss": 6}),
        (((ha, hb), (aa, aa + bb, bb)), 5, (2, 2), {}),
        (gapped_integrals(3), 3, (0, 2), {}),
    ]
    for integrals, norb, nelec, options in cases if thorough else cases[:3]:
        results = []
        for solver in [fci.FCISolver()] + [fci.mpi.FCISolver(None, comm, data) for data in MODES]:
            solver.set(pspace_size=20, **{k: v for k, v in options.items() if k != "ss"})
            if "ss" in options:
                addons.fix_spin_(solver, ss=options["ss"])
            e, ci = solver.kernel(*integrals, norb, nelec)
            assert np.all(solver.converged)
            last = ci[-1] if isinstance(ci, list) else ci
            results.append((e, whole(last), solver.spin_square(last, norb, nelec)[0]))
        for e, c, spin in results[1:]:
            close(e, results[0][0], 1e-9)
            close((abs(np.vdot(c, results[0][1])), spin), (1, results[0][2]), 1e-6)


def check_casscf(comm, thorough):
    mf = mean_field(chain(4, 1.0), "6-31g")
    for weights in ([], [0.5, 0.5]) if thorough else ([],):
        results = []
        for solver in [None] + [fci.mpi.FCISolver(mf.mol, comm, data) for data in MODES]:
            mc = mcscf.CASSCF(mf, 4, 4).set(conv_tol=1e-11)
            mc.fcisolver = solver or mc.fcisolver
            mc = mc.state_average_(weights) if weights else mc
            assert mc.run().converged
            gradient = 0 if weights else mc.Gradients().kernel()
            results.append((mc.e_tot, mc.make_rdm1(), gradient))
        for e, *rest in results[1:]:
            close(e, results[0][0], 1e-9)
            close(tuple(rest), results[0][1:], 1e-5)


def check_linear_molecule(comm):
    """Delta states share an irrep of D2h with lower Sigma states."""
    mf, energies = mean_field("N 0 0 0; N 0 0 1.2", symmetry=True), []
    for solver in (fci.FCI(mf.mol), fci.mpi.FCISolver(mf.mol, comm)):
        mc = mcscf.CASCI(mf, 6, 6)
        mc.fcisolver = solver.set(wfnsym="E2gx", davidson_only=True, pspace_size=0)
        energies.append(mc.run().e_tot)
    close(*energies, 1e-9)


def check_refusals(comm):
    solver, (h, eri) = fci.mpi.FCISolver(comm=comm), gapped_integrals(4)
    ci = solver.kernel(h, eri, 4, 4)[1]
    for message, call in [
        ("same orbitals", lambda: solver.kernel(h * (1 + comm.rank), eri, 4, 4)),
        ("ranks differ", lambda: solver.kernel(h, eri, 4, 2 + comm.rank)),
        ("max_memory", lambda: solver.kernel(h, eri, 4, 4, max_memory=1e3 * comm.rank)),
        ("gather", lambda: np.asarray(ci)),
        ("replicated", lambda: ci.ravel()),
        ("does not fit", lambda: solver.make_rdm1(ci, 4, 2)),
        ("replicated", lambda: fci.mpi.FCISolver(data="shared")),
    ]:
        with pytest.raises((ValueError, TypeError, AttributeError, MemoryError), match=message):
            call()


def check_tasks_are_dynamic(comm):
    """A rank that is held up by its first task leaves all the rest to the others."""
    ranks = _mpi.communicator(comm)
    with _mpi_replicated.task_counter(ranks) as counter:
        for slow in (0, 1):
            drawn = []
            for task in counter.draw(50):
                drawn.append(task)
                if ranks.rank == slow:
                    ranks.barrier()
            if ranks.rank != slow or not drawn:
                ranks.barrier()
            assert sorted(ranks.allgather(np.array(drawn, np.int64))) == list(range(50))
            assert ranks.rank != slow or len(drawn) <= 1


def check_checkpoints(folder):
    """Written on 3 ranks after two cycles, and carried on by 2, then by 4, then serially."""
    arguments, world = (*gapped_integrals(7, 0, ORBSYM), 7, (3, 3)), _mpi.communicator()
    options = {"orbsym": ORBSYM, "nroots": 2, "pspace_size": 0, "verbose": 0}
    fresh = fci.FCISolver().set(**options)
    expected, last = fresh.kernel(*arguments)[0], np.inf
    options |= {"chkfile": Path(folder, "ci.h5"), "chk_interval": 0}
    for size, data, cycles in [(3, MODES[0], 2), (2, MODES[1], 2), (4, MODES[0], 100)]:
        for comm in communicators([size]):
            solver = fci.mpi.FCISolver(None, comm, data).set(max_cycle=cycles, **options)
            e = solver.kernel(*arguments)[0]
            assert solver.stats.energies[0][0] < last + 1e-6
            last = e[0]
        last = -world.max(-float(last))
    if world.rank == 0:
        close(e, expected, 1e-9)
        resumed = fci.FCISolver().set(**options)
        close(resumed.kernel(*arguments)[0], expected, 1e-9)
        assert resumed.stats.cycles < fresh.stats.cycles / 2


def check_no_rank_holds_a_vector(comm, folder):
    """The largest array alive, sampled whenever a rank waits for messages."""
    sizes, wait, arguments = [], _mpi.wait, (11, (6, 5))

    def spy(requests):
        sizes.append(0)
        if len(sizes) % 5 == 0:
            sizes[-1] = max(trace[1] for trace in tracemalloc._get_traces())
        return wait(requests)

    solver = fci.mpi.FCISolver(comm=comm).set(max_cycle=2, pspace_size=0, verbose=0)
    tracemalloc.start()
    with lib.temporary_env(_mpi, wait=spy):
        ci = solver.set(chkfile=Path(folder, "large.h5")).kernel(*gapped_integrals(11), *arguments)[
            1
        ]
        solver.make_rdm12(ci, *arguments)
    tracemalloc.stop()
    assert ci.data.size in (115 * 462, 116 * 462)
    assert ci.data.nbytes <= max(sizes) < 0.6 * 8 * 462**2


def everything(folder, thorough=False):
    as_if_large()
    for comm in communicators():
        _mpi.CHUNK_BYTES = 800 if comm.size == 2 else 1 << 28  # as for counts above 2^31
        check_operators(comm, thorough or comm.size == 3)
        check_solves(comm, thorough or comm.size == 2)
        _mpi.CHUNK_BYTES = 1 << 28
        if comm.size == 2:
            check_casscf(comm, thorough)
            check_linear_molecule(comm)
            check_refusals(comm)
            check_tasks_are_dynamic(comm)
        if comm.size == 4 and thorough:
            check_no_rank_holds_a_vector(comm, folder)
    check_checkpoints(folder)


def one_rank_fails():
    solver = fci.mpi.FCISolver()
    if solver._ranks.rank == 1:
        _mpi.GRACE_SECONDS, _sigma.Operator.add_same_spin = 0.1, lambda *_, **__: 1 / 0
    try:
        solver.kernel(*gapped_integrals(7), 7, 6)
    except ZeroDivisionError:
        time.sleep(600)


def test_equal_to_serial_on_1_to_4_ranks(tmp_path):
    launch(4, __file__, "everything", tmp_path)


@pytest.mark.slow
def test_every_case_on_1_2_3_4_and_8_ranks_and_no_rank_holds_a_vector(tmp_path):
    launch(8, __file__, "everything", tmp_path, "thorough")


def test_an_exception_on_one_rank_ends_the_job():
    result = launch(2, __file__, "one_rank_fails", check=False)
    assert result.returncode != 0
    assert "ZeroDivisionError" in result.stderr


def test_without_mpi4py_only_the_mpi_solver_fails():
    code = (
        "import sys; sys.modules['mpi4py'] = None; from pyscf_ext import fci;"
        "print(fci.FCISolver().kernel([[1.0]], [0.5], 1, 2)[0]); fci.mpi.FCISolver()"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert float(result.stdout) == pytest.approx(2.5)
    assert "pip install mpi4py" in result.stderr


@pytest.mark.parametrize("ranks", [2, 3, 8])
@pytest.mark.parametrize("half", [False, True])
@pytest.mark.parametrize("orbsym", [(0,) * 14, (0, 5, 0, 6, 7, 2, 3, 5, 0, 6, 7, 0, 2, 3)])
def test_rows_are_fetched_once_and_few_are_held(ranks, half, orbsym):
    space, batches = _space.Space(orbsym, (7, 7)), []
    for rank in range(ranks):
        piece = space.piece(rows=(rank, ranks))
        schedule = _mpi_routes.schedule(piece, half, True, 1)
        route = _mpi_routes.row_route(piece, half, True, 1).route
        batches += schedule.tasks
        rows = schedule.tables[0].rows(np.concatenate(schedule.tasks))
        remote = rows[piece.row_offsets[rows] < 0]
        needed = piece.layout[space.alpha.irrep[remote], 2].sum()
        assert sum(part.place.stop - part.place.start for part in route.wanted) == needed
        assert route.pool_size < 0.3 * space.size
    assert sorted(np.concatenate(batches)) == list(range(len(schedule.tables[0].chunk)))


@pytest.mark.parametrize("ranks", [1, 2, 5])
def test_replicated_tasks_cover_the_work_in_decreasing_size(ranks):
    parts = [
        np.arange(4800)[_space.share_of(4800, s)]
        for s in _mpi_replicated.opposite_spin_tasks(ranks)
    ]
    assert (np.concatenate(parts[::-1]) == np.arange(4800)).all()
    sizes = [part.size for part in parts]
    assert sizes == sorted(sizes, reverse=True)
    assert sizes[0] == 8 * sizes[-1]


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
