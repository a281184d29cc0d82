"""When a calculation takes k-points, and what its results then are."""

from collections.abc import Sequence
from math import prod

import numpy as np

from pyscf_ext import _checks
from pyscf_ext.density import DensitySolver
from pyscf_ext.geometry import Geometry
from pyscf_ext.nddo.crystal._repeats import need_of, reduced
from pyscf_ext.nddo.crystal._system import FoldedSystem, bands
from pyscf_ext.nddo.parameters import ANGSTROM, KCAL
from pyscf_ext.nddo.terms import Atoms, FoldedBasis, Offsite, Repeats
from pyscf_ext.semiempirical import SemiempiricalSCF
from pyscf_ext.semiempirical.matrices import Basis
from pyscf_ext.semiempirical.properties import Levels
from pyscf_ext.semiempirical.scf import System, UserDensity
from pyscf_ext.semiempirical.terms import Hamiltonian, State

_MATRICES = 36  # for each spin and k-point: the history of the mixer, and complex work arrays
_EDGE_ENERGY = (
    0.02 * KCAL
)  # an atom; in diamond, silicon and rock salt the heat is off by half that
_GROWTH, _LONGEST = 1.5, 70 * ANGSTROM  # of the supercell, while the density has not died out
_AFFORDABLE = 1e10  # k-points times orbitals cubed: seconds for each cycle


def _megabytes(nk: int, nao: int, nspin: int) -> float:
    return 8e-6 * nao**2 * nk * nspin * _MATRICES


def _folded_state(basis: FoldedBasis, dm0: np.ndarray, nspin: int) -> State:
    """From (nk, nao, nao) or a pair of these. Of another mesh, only the atoms' blocks are used."""
    shaped = dm0.shape[-2:] == (basis.nao,) * 2 and dm0.shape[:-3] in ((), (2,))
    if not (shaped and dm0.dtype.kind in "fic" and np.isfinite(dm0).all()):
        raise ValueError(
            f"dm0 has shape {dm0.shape}; this cell takes k-points, so expected finite numbers of"
            f" shape ({basis.ncell}, {basis.nao}, {basis.nao}), or a pair of these."
        )
    dms = dm0.reshape(2 if dm0.ndim == 4 else 1, -1, basis.nao, basis.nao)
    if len(dms) == 1 or nspin == 1:
        dms = np.array([dms.sum(axis=0) / 2] * nspin)
    if dms.shape[1] != basis.ncell:
        within = basis.orbital_atom[:, None] == basis.orbital_atom
        dms = np.repeat(dms.mean(axis=1, keepdims=True) * within, basis.ncell, axis=1)
    return [basis.imported(dm) for dm in dms]


class CrystalMethod(SemiempiricalSCF):
    """The part of `NDDO` that deals with the option `kmesh`."""

    kmesh: Sequence[int] | None = None

    _keys = {"kmesh"}
    _repeats: Repeats | None = None
    _least = 0.0  # the length of supercell, in bohr, that earlier runs have shown to be needed
    _warned = False

    def _atoms(self, geometry: Geometry) -> Atoms:
        raise NotImplementedError

    @property
    def kpts(self) -> np.ndarray | None:
        """The k-points of the result, (nk, 3) in 1 / bohr; None for the Γ point."""
        if self._system is None or (points := self._system.hamiltonian.basis.kpts) is None:
            return None
        lattice = np.asarray(self._system.hamiltonian.geometry.lattice)
        return 2 * np.pi * points @ np.linalg.inv(lattice).T

    @kpts.setter
    def kpts(self, kpts: object) -> None:
        if kpts is not None:
            raise NotImplementedError(
                "NDDO's exchange needs a whole mesh that is centred on Γ. In place of kpts, set"
                " kmesh, such as (4, 4, 4), or leave the choice to NDDO."
            )

    def _warn_once(self, message: str) -> None:
        if not self._warned:
            self._log().warn(message)
        self._warned = True

    def _given_repeats(self, geometry: Geometry) -> Repeats | None:
        if self.kmesh is None or np.asarray(self.kmesh).shape != (3,):
            raise ValueError(f"kmesh={self.kmesh!r} must be None or three integers.")
        counts, d = [_checks.integer(n, "kmesh", 1) for n in self.kmesh], geometry.dimension
        if prod(counts[d:]) > 1:
            raise ValueError(
                f"kmesh={self.kmesh} has points along a direction in which nothing repeats: the"
                f" system is periodic along {d} lattice vectors."
            )
        vectors = tuple(map(tuple, np.eye(d, dtype=int).tolist()))
        return Repeats(vectors, tuple(counts[:d])) if prod(counts) > 1 else None

    def _may_fold(self) -> bool:
        return self.comm is None and self.solver in ("auto", "dense")

    def _choose_repeats(self, geometry: Geometry) -> Repeats | None:
        sparse = not self._may_fold()
        if self.kmesh is not None:
            if (repeats := self._given_repeats(geometry)) and sparse:
                raise NotImplementedError(f"kmesh={self.kmesh} needs solver='dense', without comm.")
            return repeats
        previous = self._system.hamiltonian.geometry.numbers if self._system else None
        if sparse or previous is None or not np.array_equal(previous, geometry.numbers):
            self._repeats, self._least = None, 0.0
        need, last = need_of(geometry, self._atoms(geometry), self._least), self._repeats
        if need is None:
            return None
        if not sparse:  # a trajectory keeps its mesh while it can, since a change is a small jump
            return last if last and need.met_by(last, geometry) else need.ample
        message = (
            "This cell is too small for the Γ point, which sparse solvers are bound to. Use"
            f" solver='dense', which takes k-points, or {need.advice(geometry)}; kmesh=(1, 1, 1)"
            " accepts the error."
        )
        if need.bonded:
            raise ValueError(message)
        self._warn_once(message)
        return None

    def _solver_name(self, geometry: Geometry, nao: int, nspin: int) -> str:
        self._repeats = self._choose_repeats(geometry)
        if self._repeats is None:
            return super()._solver_name(geometry, nao, nspin)
        nk = prod(self._repeats.counts)
        if (need := _megabytes(nk, nao, nspin)) > self.max_memory:
            raise MemoryError(
                f"This cell takes {nk} k-points of {nao} orbitals, which need {need:.0f} MB, and"
                f" max_memory is {self.max_memory} MB. Raise it, or repeat the cell until each"
                " lattice vector is 14 Å long, which lets the sparse solvers run."
            )
        return "dense"

    def _basis(self, geometry: Geometry, sizes: np.ndarray, dense: bool) -> Basis:
        if self._repeats is None:
            return super()._basis(geometry, sizes, dense)
        old = self._system.hamiltonian.basis if self._system else None
        same = isinstance(old, FoldedBasis) and old.repeats == self._repeats
        if same and old is not None and np.array_equal(old.sizes, sizes):
            return old
        return FoldedBasis(sizes, self._repeats)

    def _new_system(
        self,
        hamiltonian: Hamiltonian,
        solvers: Sequence[DensitySolver],
        nocc: Sequence[float],
        threshold: float,
        kt: float,
    ) -> System:
        if isinstance(hamiltonian.basis, FoldedBasis):
            return FoldedSystem(hamiltonian, (), nocc, threshold, kt)
        return super()._new_system(hamiltonian, solvers, nocc, threshold, kt)

    def _start(self, hamiltonian: Hamiltonian, dm0: UserDensity | None) -> tuple[State, float]:
        if dm0 is not None and isinstance(basis := hamiltonian.basis, FoldedBasis):
            self._next_state, dm0 = _folded_state(basis, np.asarray(dm0), hamiltonian.nspin), None
        return super()._start(hamiltonian, dm0)

    def kernel(self, dm0: UserDensity | None = None) -> float:
        """Converge the SCF, and the k-points of a small cell, and return `e_tot` in hartree.

        Args:
            dm0: a density matrix to start from, as `make_rdm1` returns it.
        """
        super().kernel(dm0)
        while self.kmesh is None and self.converged and self._wants_more_points():
            super().kernel()
        return self.e_tot

    def _wants_more_points(self) -> bool:
        """Asks for a larger supercell if the density has not died out, or warns if it cannot."""
        hamiltonian = self._result()[0].hamiltonian
        geometry = hamiltonian.geometry
        edge = sum(t.edge for t in hamiltonian.terms if isinstance(t, Offsite)) / geometry.natm
        if edge < _EDGE_ENERGY:
            return False
        rows = self._repeats.translations(geometry) if self._repeats else geometry.translations
        least = _GROWTH * float(np.linalg.norm(reduced(rows) @ rows, axis=1).min())
        need = need_of(geometry, self._atoms(geometry), least)
        assert need is not None
        nk, nao = prod(need.ample.counts), hamiltonian.basis.nao
        fits = _megabytes(nk, nao, hamiltonian.nspin) < self.max_memory
        if self._may_fold() and least < _LONGEST and nk * nao**3 < _AFFORDABLE and fits:
            self._log().note("The density matrix reaches further: taking %d k-points.", nk)
            self._least = least
            return True
        self._warn_once(
            "The density matrix has not died out within this cell and its k-points, as happens with"
            f" a small gap: the heat may be off by {edge / KCAL:.1g} kcal/mol an atom. Raise kmesh,"
            f" or take at least {need.advice(geometry)}."
        )
        return False

    def _levels(self, coefficients: bool) -> Levels:
        system, step = self._result()
        if not isinstance(system, FoldedSystem):
            return super()._levels(coefficients)
        hamiltonian = system.hamiltonian
        found = [bands(hamiltonian.basis, fock) for fock in hamiltonian.fock(step.state_in)[0]]
        energies, orbitals = map(np.array, zip(*found, strict=True))
        return Levels(energies, np.array([own.mo_occ for own in step.densities]), orbitals)

    def _populations(self) -> np.ndarray:
        system, step = self._result()
        if not isinstance(system, FoldedSystem):
            return super()._populations()
        return system.hamiltonian.occupancy * np.array([dm.diagonal() for dm in step.dms])
