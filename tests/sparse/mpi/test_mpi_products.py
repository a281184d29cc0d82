"""Distributed matrices against NumPy and the serial kernel. As a script, what the ranks run."""

from itertools import product

import numpy as np
import pytest
from mpi_launch import communicators, launch

from pyscf_ext import _mpi, density
from pyscf_ext.sparse import BlockMatrix
from pyscf_ext.sparse.mpi import DistributedMatrix, Midpoint, Summa
from pyscf_ext.sparse.mpi._boxes import Boxes, reflection

SKEWED = np.array([[30.0, 0, 0], [7, 24, 0], [-5, 4, 21]])


def system(count, cell, periodic, seed=0):
    """Sizes, centres, lattice, and the distance between the orbitals' blocks."""
    rng = np.random.default_rng(seed)
    sizes, centers = rng.choice([1, 2, 4, 9], count), rng.random((count, 3)) @ cell
    shifts = np.array(list(product((-1, 0, 1), repeat=periodic))) @ cell[:periodic]
    gaps = centers[:, None, None] - centers[:, None] + shifts
    distance = np.linalg.norm(gaps, axis=3).min(axis=2).repeat(sizes, 0).repeat(sizes, 1)
    centers += rng.integers(-2, 3, (count, periodic)) @ cell[:periodic]
    return sizes, centers, cell[:periodic] if periodic else None, distance


def decaying(sizes, distance, length, seed):
    values = np.random.default_rng(seed).standard_normal(distance.shape)
    return BlockMatrix.from_dense(values * np.exp(-distance / length), sizes, threshold=1e-7)


def spread(matrix, layout):
    part = matrix.select(layout.owns(matrix.block_rows(), matrix.indices))
    return DistributedMatrix(part, layout)


def assert_parts_equal(result, whole, tolerance):
    expected = spread(whole, result.layout).local
    assert result.layout.owns(result.local.block_rows(), result.local.indices).all()
    assert (result.local - expected).max_abs() <= tolerance


def check_products(layout, distance, length, least_pushes=0):
    a, b = (decaying(layout.sizes, distance, length, seed) for seed in (1, 2))
    s = a + a.T
    near = s.filtered(0.03)
    da, db, ds, dnear = (spread(m, layout) for m in (a, b, s, near))
    exact = 2 * a.to_dense() @ b.to_dense() - s.to_dense() + 3 * np.eye(a.shape[0])
    result, trace, square = da.multiply_with_traces(db, 2.0, -1.0, ds, shift=3.0)
    assert_parts_equal(result, BlockMatrix.from_dense(exact, layout.sizes), 1e-12)
    assert (trace, square) == pytest.approx((exact.trace(), (exact**2).sum()), rel=1e-12)
    assert not least_pushes or layout.pushes[0] >= least_pushes

    # The filters must lose no pair that the serial kernel multiplies: the flops are the same.
    distributed = {id(a): da, id(b): db, id(s): ds, id(near): dnear}
    distributed[id(weights := near * 300)] = dnear * 300
    for left, right, options in [
        (a, b, {"alpha": -40.0, "threshold": 1e-4}),
        (a, a, {"screen": 1e-4}),
        (s, s, {"symmetric": True, "beta": 2.0, "c": s, "shift": 1.0, "threshold": 1e-4}),
        (s, s, {"symmetric": True, "screen": 1e-3, "weights": weights}),
        (s, s, {"symmetric": True, "screen": 1e-6, "pattern": near}),
        (a, b, {"screen": 1e-3, "pattern": s, "weights": weights}),
    ]:
        serial = left.product(right, **options)
        options = {name: distributed.get(id(value), value) for name, value in options.items()}
        ours = distributed[id(left)].product(distributed[id(right)], **options)
        assert ours.flops == serial.flops, options
        assert_parts_equal(ours.matrix, serial.matrix, 2e-4)
        assert layout._comm.sum(ours.matrix.local.nblocks) == serial.matrix.nblocks
        assert ours.squared_norm == pytest.approx(serial.squared_norm, rel=1e-5)


def check_algebra(layout, distance):
    comm, a = layout._comm, decaying(layout.sizes, distance, 1.0, 3)
    dense, vector = a.to_dense(), np.arange(a.shape[0], dtype=float)
    ours = DistributedMatrix(a if comm.rank == comm.size - 1 else None, layout)
    assert_parts_equal(ours, a, 0)
    assert_parts_equal(DistributedMatrix(a, layout), a * comm.size, 1e-13)
    assert_parts_equal((ours.T - 2 * ours).scaled(3, 4), (a.T - 2 * a).scaled(3, 4), 1e-13)
    assert_parts_equal(ours.filtered(1e300).scaled(0, 1), BlockMatrix.identity(layout.sizes), 0)
    assert np.allclose(ours @ vector, dense @ vector)
    assert np.allclose(ours.abs_row_sums(), abs(dense).sum(axis=1))
    assert np.array_equal(ours.diagonal(), dense.diagonal())
    assert (ours.trace(), ours.norm()) == pytest.approx((dense.trace(), np.linalg.norm(dense)))
    whole = ours.gather()
    assert np.array_equal(whole.to_dense(), dense) if comm.rank == 0 else whole is None


def check_sp2(layout, distance):
    sizes, n = layout.sizes, len(distance)
    noise = [decaying(sizes, distance, 0.8, seed).to_dense() for seed in (4, 5)]
    fock = np.diag(np.arange(n) % 2 * 2.0 - 1) + 0.03 * (noise[0] + noise[0].T)
    overlap, nocc = np.eye(n) + 0.02 * (noise[1] + noise[1].T), (n + 1) // 2
    exact = density.DenseSolver().solve(fock, nocc, overlap)
    f, s = (spread(BlockMatrix.from_dense(m, sizes), layout) for m in (fock, overlap))
    result = density.sp2(f, nocc, s, threshold=1e-7)
    assert result.converged
    assert result.energy == pytest.approx(exact.energy, rel=2e-9)
    assert_parts_equal(result.dm, BlockMatrix.from_dense(exact.dm, sizes), 2e-6)
    weighted = BlockMatrix.from_dense(exact.energy_weighted(), sizes)
    assert_parts_equal(result.energy_weighted(), weighted, 2e-6)


def check_refusals(comm):
    sizes, centers, _, distance = system(6, SKEWED, 0)
    a = decaying(sizes, distance, 9.0, 0)
    layout = Midpoint(sizes, centers, comm=comm)
    ours, other = spread(a, layout), spread(a, Summa(sizes, comm))
    assert_parts_equal(DistributedMatrix(other.local, layout), a, 0)
    for message, call in {
        "another layout": lambda: ours @ other,
        "expected a DistributedMatrix": lambda: ours @ a,
        "do not fit": lambda: DistributedMatrix(BlockMatrix.identity([3]), layout),
        "product is 2": lambda: Midpoint(sizes, centers, comm=comm, grid=(2, 2, 1)),
        "6 sizes but 5 centers": lambda: Midpoint(sizes, centers[1:], comm=comm),
        "differ in their centers": lambda: Midpoint(sizes, centers ** (1 + comm.rank), comm=comm),
        "differ in their block sizes": lambda: Summa(sizes + comm.rank, comm),
        "not symmetric": lambda: density.sp2(ours, 3),
        "not positive definite": lambda: density.sp2(ours + ours.T, 3, ours + ours.T),
        "only 2 ranks": lambda: ours.gather(2),
    }.items():
        with pytest.raises((TypeError, ValueError), match=message):
            call()
    ours.local.data[: comm.rank] = np.nan
    assert np.isnan(ours.multiply(ours, threshold=1e-3).norm())


def check_traffic(comm):
    """A ring with equal work per rank: a midpoint product sends little, to its neighbours."""
    count = 20 * comm.size
    i, j = np.arange(count).repeat(5), np.arange(-2, 3) + np.arange(count)[:, None]
    sizes = np.full(count, 3)
    a = BlockMatrix.from_pairs(sizes, sizes, i, j.ravel() % count)
    a.data[:] = 1
    centers = np.outer(np.arange(count) + 0.25, [1, 0, 0])
    ours = spread(a, Midpoint(sizes, centers, [[count, 0, 0]], comm))
    layout_comm = ours.layout._comm
    layout_comm.traffic = _mpi.Traffic()
    assert (ours @ ours).trace() == 45 * count
    assert layout_comm.traffic.sent_messages == 4  # a header and the blocks, up and down
    assert layout_comm.traffic.sent_bytes < 0.2 * ours.local.nbytes


CHAIN = np.diag([150.0, 4, 4])
# Blocks, cell, periodic axes, decay length, and on how many ranks the quick test runs it.
SYSTEMS = [
    (60, SKEWED, 3, 1.0, (1, 2, 4)),  # products wrap around the cell
    (60, SKEWED, 0, 0.7, (4,)),
    (50, SKEWED, 2, 0.5, (3,)),
    (60, CHAIN, 1, 2.5, (4,)),
    (60, CHAIN, 0, 6.0, (4,)),
    (2, SKEWED, 3, 9.0, (3,)),  # most ranks have no block
]


def on_ranks(comm, everything):
    size = comm.size
    for count, cell, periodic, length, quick in SYSTEMS:
        if everything or size in quick:
            sizes, centers, lattice, distance = system(count, cell, periodic)
            layout = Midpoint(
                sizes, centers, lattice, comm, (1, 1, size) if periodic == 2 else None
            )
            check_products(layout, distance, length, 2 * (cell is CHAIN and size >= 4))
            assert cell is not CHAIN or layout.grid == (size, 1, 1)
    for count in (30, 1) if everything or size == 2 else (30,):
        sizes, centers, lattice, distance = system(count, SKEWED / 2, 3)
        for layout in Midpoint(sizes, centers, lattice, comm), Summa(sizes, comm):
            check_sp2(layout, distance)
            if everything or size in (2, 4):
                check_algebra(layout, distance)
        if everything or size == 4:
            check_products(layout, distance, 0.7)
    if size >= 3:
        check_traffic(comm)
    if size == 2:
        check_refusals(comm)
        _mpi.CHUNK_BYTES, usual = 4096, _mpi.CHUNK_BYTES
        sizes, centers, lattice, distance = system(20, SKEWED, 3)
        for layout in Midpoint(sizes, centers, lattice, comm), Summa(sizes, comm):
            check_products(layout, distance, 2.0)
        _mpi.CHUNK_BYTES = usual


@pytest.mark.parametrize("ranks", [4, pytest.param(8, marks=pytest.mark.slow)])
def test_products_and_sp2_equal_the_serial_ones(ranks):
    """With eight ranks, every case runs on 1, 2, 3, 4 and 8."""
    launch(ranks, __file__)


@pytest.mark.parametrize("periodic", [0, 1, 3])
@pytest.mark.parametrize("grid", [(1, 1, 1), (2, 1, 3), (5, 4, 1)])
def test_the_owner_is_the_box_of_the_midpoint_and_reflections_agree(periodic, grid):
    points = np.array(list(product(range(4), repeat=3))) / 4  # pairs exactly half a cell apart
    points = np.vstack([points, np.random.default_rng(0).random((40, 3))])
    boxes = Boxes(points @ SKEWED, SKEWED[:periodic] if periodic else None, np.prod(grid), grid)
    x = boxes.positions(points @ SKEWED)
    first, second = x[np.indices((len(points),) * 2).reshape(2, -1)]
    owner = boxes.owner(first, second)
    assert np.array_equal(owner, boxes.owner(second, first))
    gap = (second / 2**32 - first / 2**32 + 0.5) % 1 - 0.5
    middle = (first / 2**32 + gap / 2) % 1 * 2**32
    for rank in range(np.prod(grid)):
        low, high = np.transpose(boxes.bounds(rank))
        inside = (low <= middle) & (middle < high)
        assert np.array_equal(inside.all(axis=1), owner == rank)
        for axis in range(3):
            start, width = reflection(first[:, axis], low[axis], high[axis]).T
            assert np.array_equal(second[:, axis] - start < width, inside[:, axis])


@pytest.mark.parametrize("ranks", [8, 27, 60])
def test_the_boxes_of_a_ball_hold_equally_many_points(ranks):
    points = np.random.default_rng(0).uniform(-30, 30, (6000, 3))
    points = points[np.linalg.norm(points, axis=1) < 30]
    boxes = Boxes(points, None, ranks)
    x = boxes.positions(points)
    assert np.ptp(np.bincount(boxes.owner(x, x), minlength=ranks)) <= 2


if __name__ == "__main__":
    for communicator in communicators():
        on_ranks(communicator, _mpi.communicator().size == 8)
