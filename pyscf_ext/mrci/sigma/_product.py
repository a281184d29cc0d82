"""The product of the Hamiltonian with a vector of a restricted space."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pyscf_ext._native import num_threads, serial_blas
from pyscf_ext.fci.space import NIRREP
from pyscf_ext.mrci.sigma._hamiltonian import Hamiltonian
from pyscf_ext.mrci.sigma._pairs import ALPHA, ALPHAS, BETA, BETAS, OPPOSITE, Fold, Pairs
from pyscf_ext.mrci.sigma._sweep import Batch, Sweep, sweeps
from pyscf_ext.mrci.space._space import Space, Spins
from pyscf_ext.mrci.space._spin import SpinBasis, kernels

_MOST_TABULATED = 1 << 22  # enough for CISD with 40 occupied orbitals


@dataclass(frozen=True)
class _Term:
    """The pairs of one kind, whether V+ acts on them, and the factor of V-."""

    pairs: Pairs
    singlet: bool
    triplet: float
    unfolded: list[np.ndarray]


def kinds(space: Space, pure: bool) -> dict[Spins, float]:
    """The kinds of pairs that a product needs, each with the factor of V-.

    Triplet pairs with M = 0 give a third of the whole triplet term, plus a tensor of rank 2 in
    spin. That has no element between singlets or between doublets, so there they stand for all.
    """
    if sum(space.nelec) == 1:
        return {ALPHA: 0.0, BETA: 0.0}
    if pure and space.spin < 2:
        return {OPPOSITE: 3.0}
    return {OPPOSITE: 1.0, ALPHAS: 2.0, BETAS: 2.0}


def tabulated_elements(space: Space) -> int:
    """The most elements that matrices between rows may have together."""
    return min(space.size // 4, _MOST_TABULATED)


class Product:
    """H, without its constant, on vectors of determinants.

    Args:
        space: that of the vectors.
        hamiltonian: of this space or a larger one.
        pure: promise that the vector has S = Ms, and that only that part of the result is used.

    Attributes:
        sweeps: the work, which `add` does batch by batch.
        mirrored: whether sectors with more beta than alpha electrons outside are mostly unused.
    """

    def __init__(self, space: Space, hamiltonian: Hamiltonian, pure: bool = False) -> None:
        self.space, self.hamiltonian, self.threads = space, hamiltonian, num_threads()
        self.mirrored = pure and space.spin == 0
        self.sweeps: list[Sweep] = []
        self._terms: dict[Spins, _Term] = {}
        self._folds: dict[tuple[Spins, int, int], Fold] = {}
        self._dense = np.empty(0)
        for kind, triplet in kinds(space, pure).items():
            pairs, singlet = Pairs(space, kind), kind == OPPOSITE
            self.sweeps += sweeps(space, kind, pairs, self.mirrored)
            if sum(kind) == 1:
                unfolded = [hamiltonian.h[np.ix_(p[:, 0], p[:, 0])] for p in pairs.orbitals]
            elif kind == BETAS:
                unfolded = self._terms[ALPHAS].unfolded
            else:
                unfolded = [hamiltonian.unfolded(pairs, g, singlet, triplet) for g in range(NIRREP)]
            self._terms[kind] = _Term(pairs, singlet, triplet, unfolded)

    def flops(self) -> float:
        """The floating-point operations in the matrix products of one application."""
        total = 0.0
        for sweep in self.sweeps:
            if not sweep.dense or sum(sweep.kind) == 1:
                total += sweep.squares.sum()
                continue
            for batch in sweep.batches(1):
                for g in range(NIRREP):
                    plus, minus = self.hamiltonian.orders(g, sweep.level)
                    square = self._terms[sweep.kind].singlet * plus**2 + minus**2
                    total += square * float(sweep.column_starts(batch, g)[-1])
        return 2 * total

    def add(
        self, sweep: Sweep, batch: Batch, ci: np.ndarray, offsets: np.ndarray, sigma: np.ndarray
    ) -> None:
        """Add one batch's terms to `sigma`. Both vectors have their rows at `offsets`."""
        term, threads = self._terms[sweep.kind], self.threads
        if not sweep.dense or sum(sweep.kind) == 1:
            sweep.kernel.multiply(batch, term.unfolded, ci, offsets, sigma, batch.parts, threads)
            return
        for g in np.flatnonzero(term.pairs.ends[sweep.level]).tolist():
            starts, key = sweep.column_starts(batch, g), (sweep.kind, g, sweep.level)
            if not starts[-1]:
                continue
            if key not in self._folds:
                self._folds[key] = self.hamiltonian.fold(term.pairs, g, sweep.level, term.singlet)
            plus, minus = self.hamiltonian.orders(g, sweep.level)
            plus *= term.singlet
            size = 2 * starts[-1] * (plus + minus)
            if self._dense.size < size:
                self._dense = np.empty(0)
                self._dense = np.empty(size)
            d, result = self._dense[:size].reshape(2, starts[-1], -1)
            move = (batch, g, self._folds[key])
            sweep.kernel.move(*move, ci, offsets, d, starts, False, threads)
            halves = [(False, slice(plus), 1.0), (True, slice(plus, None), term.triplet)]
            for triplet, half, factor in halves[not term.singlet :]:
                for first, rows in self.hamiltonian.rows(triplet, g, sweep.level):
                    out = result[:, half][:, first : first + len(rows)]
                    kernels.multiply_dense(d[:, half], rows, out, factor, threads)
            sweep.kernel.move(*move, sigma, offsets, result, starts, True, threads)

    def used_rows(self) -> np.ndarray:
        """(nrows,) whether the product needs a row."""
        used = np.ones(self.space.nrows, bool)
        for (alpha, beta), sector in self.space.sectors.items():
            used[sector.rows] = not self.mirrored or beta <= alpha + 1
        return used

    def __call__(self, ci: np.ndarray) -> np.ndarray:
        """H ci, for a whole vector."""
        sigma = np.zeros(self.space.size)
        with serial_blas():
            for sweep in self.sweeps:
                for batch in sweep.batches(self.threads):
                    self.add(sweep, batch, ci, self.space.offsets, sigma)
        return sigma


class Operator:
    """H, without its constant, on vectors of a `SpinBasis`."""

    def __init__(self, basis: SpinBasis, hamiltonian: Hamiltonian) -> None:
        self.basis, self.product = basis, Product(basis.space, hamiltonian, pure=True)
        self.offsets, size = basis.space.place(self._held_rows())
        self.ci, self.sigma = np.zeros(size), np.zeros(size)
        self._plan()

    def _held_rows(self) -> np.ndarray:
        return self.product.used_rows()

    def _plan(self) -> None:
        self._work: list[tuple[Sweep, Batch]] = []
        self._matrices: list[tuple[Sweep, np.ndarray, np.ndarray, int]] = []
        for sweep in self.product.sweeps:
            batches = sweep.batches(self.product.threads)
            if not self._tabulate(sweep, batches):
                self._work += [(sweep, batch) for batch in batches]

    def _tabulate(self, sweep: Sweep, batches: list[Batch]) -> bool:
        """Replace a sweep over internal pairs by its matrices between rows, if that is cheaper.

        So it is for the few, long rows of CISD. One product with unit columns gives the matrices.
        """
        if sweep.level or sum(sweep.split) < self.basis.space.particles:
            return False
        sector = self.basis.space.sectors[sweep.split]
        counts = np.bincount(sector.irrep, minlength=NIRREP) * (sweep.counts > 0)
        held = sum(table[1].size for table in self._matrices)
        if (
            (counts > sweep.counts).any()
            or counts**2 @ sweep.counts > sweep.costs.sum()
            or held + counts @ counts > tabulated_elements(self.basis.space)
        ):
            return False
        rows = {g: self.offsets[sector.rows][sector.irrep == g] for g in np.flatnonzero(counts)}
        for own in rows.values():
            self.ci[own + np.arange(own.size)] = 1.0
        with serial_blas():
            for batch in batches:
                self.product.add(sweep, batch, self.ci, self.offsets, self.sigma)
        for g, own in rows.items():
            matrix = sliding_window_view(self.sigma, own.size)[own]
            self._matrices.append((sweep, matrix, own, int(sweep.counts[g])))
        self.sigma.fill(0.0)  # for the next kind of pair
        return True

    def _particles(self, x: np.ndarray) -> int:
        """The most external electrons of any function in x. A guess has few."""
        return next((g.key[0] for g in reversed(self.basis.groups) if x[g.part].any()), 0)

    def _multiply(self, particles: int) -> None:
        for sweep, batch in self._work:
            if sum(sweep.split) <= particles:
                self.product.add(sweep, batch, self.ci, self.offsets, self.sigma)
        for sweep, *table in self._matrices:
            if sum(sweep.split) <= particles:
                kernels.multiply_rows(*table, self.ci, self.sigma, self.product.threads)

    def diagonal(self) -> np.ndarray:
        """The configurations' mean energies, which stand in for the diagonal."""
        return self.product.hamiltonian.mean_energies(self.basis)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """H x."""
        with serial_blas():
            self.basis.expand(x, self.ci, self.offsets)
            self.sigma.fill(0.0)
            self._multiply(self._particles(x))
            return self.basis.project(self.sigma, self.offsets)
