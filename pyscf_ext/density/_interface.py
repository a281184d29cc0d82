"""What every density solver takes and returns."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Generic, TypeVar, cast

import numpy as np

from pyscf_ext import _checks

from ._algebra import UserMatrix

M = TypeVar("M")
Derived = TypeVar("Derived")


@dataclass(frozen=True, eq=False)
class Orbitals:
    """Consecutive solutions of F C = S C e, in the order of their energies.

    Attributes:
        energies: (m,), in the units of F.
        coefficients: (nao, m), with C^T S C = 1.
        occupations: (m,), from 0 to 1.
        first: the number of orbitals below these.
    """

    energies: np.ndarray
    coefficients: np.ndarray
    occupations: np.ndarray
    first: int

    def between(self, start: int, stop: int) -> "Orbitals":
        """Those whose index among all orbitals is at least `start` and less than `stop`."""
        part = slice(max(start - self.first, 0), max(stop - self.first, 0))
        return Orbitals(
            self.energies[part],
            self.coefficients[:, part],
            self.occupations[part],
            self.first + part.start,
        )


@dataclass
class Density(Generic[M]):
    """The density matrix of one spin. Energies are in the units of the Hamiltonian F.

    Attributes:
        dm: the density, with occupations from 0 to 1, so that tr(dm S) = nocc.
        energy: the band energy tr(dm F).
        cycles: the iterations of the solver.
        converged, reason: whether `dm` can be trusted, and if not, why.
        energy_weighted: a function that returns dm F dm. F must not have been overwritten.
        homo, lumo: the edges of the gap. SP2 gives an interval inside the gap.
        draft: whether the solver took up the offer of a lower `accuracy`.
        entropy, fermi: in units of k_B, and the chemical potential.
        mo_energy, mo_coeff, mo_occ: the orbitals; from the dense solver.
        window: any orbitals near the Fermi level that the solver had to find; they may be rough.
        search: what `frontier` calls, if the solver has not got all orbitals.
    """

    dm: M
    energy: float
    cycles: int
    converged: bool
    reason: str
    energy_weighted: Callable[[], M] = field(repr=False)
    homo: float | None = None
    lumo: float | None = None
    draft: bool = False
    entropy: float = 0.0
    fermi: float | None = None
    mo_energy: np.ndarray | None = field(default=None, repr=False)
    mo_coeff: np.ndarray | None = field(default=None, repr=False)
    mo_occ: np.ndarray | None = field(default=None, repr=False)
    window: Orbitals | None = field(default=None, repr=False)
    search: Callable[[int, int, float], Orbitals] | None = field(default=None, repr=False)

    def frontier(self, below: int = 1, above: int = 1, tolerance: float = 1e-6) -> Orbitals:
        """The orbitals on either side of the Fermi level, or as many of them as there are.

        Args:
            below, above: how many of the lowest `nocc` orbitals, and how many of the others.
            tolerance: the largest residual |F c - e S c| of an iterative search, in units of F.
        """
        below, above = _checks.integer(below, "below"), _checks.integer(above, "above")
        if self.search is not None:
            return self.search(below, above, _checks.positive(tolerance, "tolerance"))
        if self.mo_energy is None or self.mo_coeff is None or self.mo_occ is None:
            raise NotImplementedError("This density solver gives no orbitals.")
        last = int(np.ceil(self.mo_occ.sum() - 1e-6))
        every = Orbitals(self.mo_energy, self.mo_coeff, self.mo_occ, 0)
        return every.between(last - below, last + above)


class DensitySolver(ABC):
    """Hamiltonian to density. A solver keeps what speeds up its next call."""

    @abstractmethod
    def solve(
        self,
        fock: M,
        nocc: float,
        overlap: UserMatrix | None = None,
        threshold: float = 1e-6,
        pattern: UserMatrix | None = None,
        accuracy: float | None = None,
    ) -> Density[M]:
        """The density of the lowest `nocc` orbitals of F C = S C e.

        Args:
            fock, overlap: symmetric arrays or BlockMatrices; the density is of the same kind.
                What is derived from `overlap` is kept for as long as the same object is passed,
                so do not change it in place.
            nocc: the occupied orbitals of one spin.
            threshold: blocks of the density with a smaller norm may be dropped.
            pattern: a BlockMatrix; the density is wanted on exactly its blocks.
            accuracy: if given, a draft will do, with charges about this accurate.
        """

    @abstractmethod
    def reset(self) -> None:
        """Forget earlier calls."""

    @abstractmethod
    def for_other_spin(self) -> "DensitySolver":
        """A second solver with the same options, which shares the work on the overlap."""


class OverlapCache:
    """What was derived from the latest overlap, for the solvers of both spins."""

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self._overlap: object = None
        self._value: object = None
        self._options: tuple[object, ...] = ()

    def get(self, derive: Callable[..., Derived], overlap: object, *options: object) -> Derived:
        """derive(overlap, *options), computed once for this object and these options."""
        if overlap is not self._overlap or options != self._options:
            self.clear()  # frees the old value before the new one is made
            self._value = derive(overlap, *options)
            self._overlap, self._options = overlap, options
        return cast(Derived, self._value)
