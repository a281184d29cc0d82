"""H, S^2, Lz^2 and density matrices on vectors whose rows are divided among ranks.

Beta replacements stay within a row, and are local. Opposite-spin work sweeps over borrowed rows,
and alpha replacements over borrowed columns. Every function here is collective.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyscf_ext import _mpi
from pyscf_ext._native import num_threads
from pyscf_ext.fci.mpi import _routes
from pyscf_ext.fci.mpi._parity import parity_of
from pyscf_ext.fci.mpi._sweep import Sweep, kernels
from pyscf_ext.fci.rdm import _density
from pyscf_ext.fci.sigma import _spin
from pyscf_ext.fci.sigma._integrals import Integrals
from pyscf_ext.fci.sigma._linear import AngularMomentum
from pyscf_ext.fci.sigma._sigma import Operator
from pyscf_ext.fci.space._space import WHOLE, Rows, Share, Space, State
from pyscf_ext.fci.space._strings import NIRREP


def _over_rows(
    comm: _mpi.Comm, sources: list[State], target: State | None, half: bool, single: bool
) -> Iterator[tuple[list[Rows], np.ndarray, tuple]]:
    """Yield (the rows of the sources and of the target, batches, tables) for this rank's work."""
    piece = sources[0].space
    if not min(piece.nelec):
        return
    plan = (half, single, comm.max(num_threads()))
    schedule = _routes.schedule(piece, *plan)
    states = [*sources, target] if target else sources
    pairs = [_routes.row_route(space, *plan).flow(data) for space, data in states]
    flows, rows = [flow for flow, _ in pairs], [row for _, row in pairs]
    output = flows.pop() if target else None
    sweep = Sweep(comm, len(schedule.tasks), flows, output, piece.threads)
    for step in sweep:
        for tasks in np.array_split(schedule.tasks[step], 2):
            sweep.progress()
            yield rows, tasks, schedule.tables


def _over_columns(
    comm: _mpi.Comm, sources: list[State], target: State | None
) -> Iterator[list[State]]:
    """Yield the sources and the target over whole columns, a few at a time."""
    states = [*sources, target] if target else sources
    if comm.size == 1:
        yield states
        return
    plans = [_routes.columns(state.space) for state in states]
    pairs = [plan.flow(state.data) for plan, state in zip(plans, states, strict=True)]
    flows = [flow for flow, _ in pairs]
    output = flows.pop() if target else None
    sweep = Sweep(comm, plans[0].steps, flows, output, sources[0].space.threads)
    for step in sweep:
        sweep.progress()
        yield [State(plan.at(step), at[step]) for plan, (_, at) in zip(plans, pairs, strict=True)]


class DividedOperator(Operator):
    """`Operator` on this rank's share of the rows."""

    def __init__(self, integrals: Integrals, piece: Space, comm: _mpi.Comm) -> None:
        super().__init__(integrals, piece)
        self.comm = comm

    def add_off_diagonal(
        self,
        c: np.ndarray,
        out: np.ndarray,
        half: bool = False,
        single: bool = False,
        tasks: Share = WHOLE,
    ) -> None:
        vectors = [State(self.space, c)], State(self.space, out)
        for (source, target), batches, tables in _over_rows(self.comm, *vectors, half, single):
            self.add_opposite_spin(source, target, batches, half, single, tables)
        self.add_same_spin(1, c, out, half=half, single=single)
        if not half:
            for (piece, x), (_, y) in _over_columns(self.comm, *vectors):
                self.add_same_spin(0, x, y, piece, single=single)

    def product(self, c: np.ndarray) -> np.ndarray:
        out = self.diagonal(c)
        self.add_off_diagonal(c, out)
        return out


def spin_product(piece: Space, c: np.ndarray, comm: _mpi.Comm) -> np.ndarray:
    """S^2 c."""
    out = Operator(_spin.as_integrals(piece), piece).diagonal(c)
    starts, flips = zip(*(_spin._flips(piece.beta, g) for g in range(NIRREP)), strict=True)
    start = np.array(starts) + np.cumsum([0, *map(len, flips[:-1])])[:, None]
    irreps = (piece.alpha.irrep ^ piece.wfnsym).astype(np.int32)
    tables = irreps, start, np.concatenate(flips), piece.norb
    work = _over_rows(comm, [State(piece, c)], State(piece, out), False, False)
    for rows, tasks, (batches, _) in work:
        children = batches.slots[tasks].transpose(0, 3, 1, 2)
        children = np.ascontiguousarray(children.reshape(-1, *children.shape[2:]))
        kernels.subtract_spin_flips(children, *tables, *rows, piece.threads)
    return out


class DividedMomentum(AngularMomentum):
    """`AngularMomentum` on this rank's share of the rows."""

    def __init__(self, piece: Space, rotation: np.ndarray, comm: _mpi.Comm) -> None:
        super().__init__(piece, rotation)
        self.comm = comm

    def _rotate(self, source: Space, c: np.ndarray) -> tuple[Space, np.ndarray]:
        target = replace(source, wfnsym=source.wfnsym ^ 1)
        out, blocks = np.zeros(target.size), source.blocks(c)
        for irrep, block in target.blocks(out).items():
            if irrep in blocks:
                new, old = (space.block_strings(irrep)[1] for space in (target, source))
                block += blocks[irrep] @ self._beta[new][:, old].T
        for x, y in _over_columns(self.comm, [State(source, c)], State(target, out)):
            blocks = x.space.blocks(x.data)
            for irrep, block in y.space.blocks(y.data).items():
                if irrep ^ 1 in blocks:
                    new, old = y.space.block_strings(irrep)[0], x.space.block_strings(irrep ^ 1)[0]
                    block += self._alpha[new][:, old] @ blocks[irrep ^ 1]
        return target, out


def densities(bra: State, ket: State, order: int, comm: _mpi.Comm) -> _density.Densities:
    """`_density.densities` of pieces. Every rank gets the whole matrices."""
    states, norb = [ket] if bra is ket else [bra, ket], ket.space.norb
    signs = {parity_of(*state, comm) for state in states}
    parity = signs in ({1}, {-1})

    def same(spin: int, k: int) -> np.ndarray:
        if spin or parity:  # with parity the two spins agree, and beta needs no messages
            return comm.sum(_density.same_spin(bra, ket, 1, k))
        work = _over_columns(comm, states, None)
        return comm.sum(sum(_density.same_spin(parts[0], parts[-1], 0, k) for parts in work))

    def opposite() -> np.ndarray:
        result = np.zeros((norb,) * 4)
        tables = _routes.tables(ket.space, parity, False, True)
        for rows, tasks, _ in _over_rows(comm, states, None, parity, False):
            result += _density.opposite_spin(rows[0], rows[-1], tasks, parity, tables)
        return comm.sum(result)

    return _density.assemble(ket.space, order, parity, same, opposite)
