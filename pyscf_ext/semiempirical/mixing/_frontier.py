"""The response of the orbitals near the Fermi level, to all orders in the potential.

Their small matrix is diagonalised in the changed potential, and refilled. That is what stops charge
from sloshing between distant, nearly degenerate states.

Populations and potentials are (nspin, nsite): of both spins together, then alpha minus beta.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import entr

from pyscf_ext._entries import WHOLE, Entries
from pyscf_ext.density import occupations

_WHOLE = 1e-7  # an occupation this near to 0 or 1 is taken as such in the linear response


@dataclass(frozen=True, eq=False)
class Window:
    """Some orbitals around the Fermi level, of one spin and one k-point.

    Attributes:
        energies, occupations: (m,), rising and from 0 to 1.
        orbitals, duals: (nao, m), C and S C. Single precision will do, and so will complex numbers.
        weight: the electrons in a full orbital, times the weight of the k-point.
        spin: 1 for alpha, -1 for beta, 0 for both.
        pool: windows with the same number share one Fermi level.
    """

    energies: np.ndarray
    occupations: np.ndarray
    orbitals: np.ndarray
    duals: np.ndarray
    weight: float
    spin: int = 0
    pool: int = 0


def _adjoint(matrix: np.ndarray) -> np.ndarray:
    return matrix.conj().T if matrix.dtype.kind == "c" else matrix.T


def _row_dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("mi,mi->m", a, b.conj() if b.dtype.kind == "c" else b).real


class Filling:
    """The windows in a potential that has changed by `potential`, refilled at the temperature `kt`.

    Under MPI, the windows and `orbital_site` have the rows of this rank's own `sites` alone.

    Attributes:
        change: (nspin, nsite) their populations, less those that they came with.
        gain: their free energy, less the first-order part that those populations give, in hartree.
        stiffness: the change of potential, in hartree, up to which `respond` is a fair guide.
        fraction: how far an occupation is from a whole one, at most.
    """

    def __init__(
        self,
        windows: Sequence[Window],
        orbital_site: np.ndarray,
        potential: np.ndarray,
        kt: float,
        sites: Entries = WHOLE,
    ) -> None:
        self._sites = sites
        self._windows, self._site, self._shape, self._kt = (
            windows,
            orbital_site,
            potential.shape,
            kt,
        )
        self._energies = [window.energies for window in windows]
        self._turns: list[np.ndarray | None] = [None] * len(windows)
        self.gain, self.stiffness, self.fraction = 0.0, np.inf, 0.0
        for k, window in enumerate(windows if windows and sites.max(int(potential.any())) else ()):
            half = sites.sum(
                _adjoint(window.orbitals) @ (self._felt(window, potential) * window.duals)
            )
            matrix = (half + _adjoint(half)) / 2 + np.diag(window.energies)
            self.gain -= window.weight * float(
                window.occupations @ (matrix.diagonal().real - window.energies)
            )
            self._energies[k], self._turns[k] = np.linalg.eigh(matrix)
        self._occupations = self._fill()
        self.change = np.zeros(self._shape)
        for window, e, f, turn in zip(
            windows, self._energies, self._occupations, self._turns, strict=True
        ):
            self.gain += window.weight * float(f @ e - kt * (entr(f) + entr(1 - f)).sum())
            if turn is None:
                moved = window.orbitals * (f - window.occupations).astype(
                    window.orbitals.real.dtype
                )
            else:
                difference = (turn * f) @ _adjoint(turn) - np.diag(window.occupations)
                moved = window.orbitals @ difference.astype(window.orbitals.dtype)
            self._deposit(self.change, window, _row_dots(moved, window.duals))

    def _felt(self, window: Window, potential: np.ndarray) -> np.ndarray:
        """(nao, 1): the potential on the window's spin."""
        felt = potential[0] + window.spin * potential[-1]
        return felt.astype(window.orbitals.real.dtype)[self._site, None]

    def _deposit(self, total: np.ndarray, window: Window, by_orbital: np.ndarray) -> None:
        by_site = window.weight * self._sites.agreed(
            np.bincount(self._site, by_orbital, self._shape[1]).astype(float, copy=False)
        )
        total[0] += by_site
        if window.spin:
            total[1] += window.spin * by_site

    def _fill(self) -> list[np.ndarray]:
        filled: dict[int, np.ndarray] = {}
        for pool in {window.pool for window in self._windows}:
            members = {k: window for k, window in enumerate(self._windows) if window.pool == pool}
            energies = np.concatenate([self._energies[k] for k in members])
            sizes = [len(window.energies) for window in members.values()]
            weights = np.repeat([float(window.weight) for window in members.values()], sizes)
            electrons = sum(w.weight * w.occupations.sum() for w in members.values())
            order, f = energies.argsort(), np.empty(len(energies))
            f[order], level = occupations(energies[order], electrons, self._kt, weights[order], 0.0)
            self.stiffness = min(self.stiffness, np.abs(energies - level).min() + self._kt)
            self.fraction = max(self.fraction, np.minimum(f, 1 - f).max())
            filled.update(zip(members, np.split(f, np.cumsum(sizes[:-1], dtype=int)), strict=True))
        return [filled[k] for k in range(len(filled))]

    @cached_property
    def _linear(self) -> list[tuple[np.ndarray, ...]]:
        """For each window: the orbitals that can give, those that can take, and their weights."""
        parts: list[tuple[np.ndarray, ...]] = []
        for window, e, f, turn in zip(
            self._windows, self._energies, self._occupations, self._turns, strict=True
        ):
            c, d = window.orbitals, window.duals
            if turn is not None:
                turn = turn.astype(c.dtype)
                c, d = (c @ turn,) * 2 if d is c else (c @ turn, d @ turn)
            give, take = slice(int(np.sum(f > _WHOLE))), slice(int(np.sum(f >= 1 - _WHOLE)), None)
            apart = e[take] - e[give, None]
            close = np.abs(apart) < 1e-3 * self._kt
            slope = f * (1 - f) / self._kt
            pairs = (f[give, None] - f[take]) / np.where(close, 1.0, apart)
            pairs = np.where(close, slope[take], pairs)
            pairs[take.start :, : give.stop - take.start] /= 2  # these appear in both orders
            both = slice(take.start, give.stop)
            at_level = np.zeros(self._shape)
            if both.start < both.stop:
                self._deposit(at_level, window, _row_dots(c[:, both] * slope[both], d[:, both]))
            # Stacked, so that each direction takes one product.
            givers = np.vstack([c[:, give], d[:, give]])
            takers = np.vstack([d[:, take], c[:, take]])
            parts.append((givers, takers, (pairs / 4).astype(c.real.dtype), at_level))
        return parts

    @cached_property
    def _at_levels(self) -> list[np.ndarray]:
        """The density of states at each Fermi level, over the square root of its sum."""
        pools: dict[int, np.ndarray] = {}
        for window, part in zip(self._windows, self._linear, strict=True):
            pools[window.pool] = pools.get(window.pool, 0.0) + part[-1]
        sums = [
            (dos, self._sites.sum(float(self._sites.own(dos[0]).sum()))) for dos in pools.values()
        ]
        return [dos / total**0.5 for dos, total in sums if total > 0]

    def respond(self, potential: np.ndarray) -> np.ndarray:
        """The further change of the populations, to first order in a further `potential`."""
        change = np.zeros(self._shape)
        for window, (givers, takers, pairs, _) in zip(self._windows, self._linear, strict=True):
            felt = self._felt(window, potential)
            coupling = self._sites.sum(_adjoint(givers) @ (np.vstack([felt, felt]) * takers))
            rows = _row_dots(givers @ (pairs * coupling), takers)
            self._deposit(change, window, -2 * (rows[: len(felt)] + rows[len(felt) :]))
        for dos in self._at_levels:
            change += dos * self._sites.dot(dos, potential)
        return change
