"""The DFTB Hamiltonian: F = H0 + S_mn (V_i + V_j) / 2 for orbitals m on atom i and n on atom j."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pyscf_ext.dftb._gamma import ChargeEnergy, Cloud
from pyscf_ext.dftb._integrals import Integrals
from pyscf_ext.dftb._repulsion import RepulsivePotentials
from pyscf_ext.geometry import Geometry, find_pairs
from pyscf_ext.semiempirical.electrostatics import PointCharges
from pyscf_ext.semiempirical.matrices import Basis, Matrix
from pyscf_ext.semiempirical.terms import Hamiltonian


@dataclass(frozen=True, eq=False)
class Model:
    """All that does not depend on the geometry. Arrays run over the species."""

    numbers: np.ndarray  # atomic numbers, ascending
    electrons: np.ndarray  # valence electrons of the neutral atom
    integrals: Integrals
    repulsion: RepulsivePotentials
    clouds: tuple[Cloud, ...]  # empty without self-consistent charges
    spin_constants: np.ndarray
    ewald_tol: float | None

    def species(self, geometry: Geometry) -> np.ndarray:
        return np.searchsorted(self.numbers, geometry.numbers).astype(np.int32)


class TightBinding(Hamiltonian):
    """The state is (nspin, natm): each atom's excess of electrons, then its spin population."""

    mixing = 0.7
    history = 20

    def __init__(
        self,
        geometry: Geometry,
        basis: Basis,
        nspin: int,
        model: Model,
        external: PointCharges | None,
    ) -> None:
        super().__init__(geometry, basis, nspin)
        self.model, self.external = model, external
        self.species = model.species(geometry)
        self.self_consistent = bool(model.clouds)
        model.integrals.check_distances(geometry, self.species)
        self._pairs = basis.pairs(geometry, model.integrals.tables.cutoffs, self.species)
        self.core, self.overlap = model.integrals.matrices(self.species, self._pairs, basis)
        self.pattern = None if basis.dense else self.overlap

    @cached_property
    def _charge_energy(self) -> ChargeEnergy:
        model, domain = self.model, self.basis.domain
        return ChargeEnergy(model.clouds, self.geometry, self.species, domain, model.ewald_tol)

    @cached_property
    def _repulsion(self) -> tuple[float, np.ndarray]:
        """The energy, and this rank's part of its gradient."""
        repulsion, domain = self.model.repulsion, self.basis.domain
        rows = domain.rows(self.geometry.natm)
        pairs = find_pairs(self.geometry, repulsion.cutoffs, rows, self.species)
        energy, gradient = repulsion.evaluate(self.species, pairs)
        return domain.sum(energy), gradient

    def guess(self) -> np.ndarray:
        totals = [-self.geometry.charge, self.geometry.spin][: self.nspin]
        return np.outer(totals, self.basis.sizes / self.basis.nao)

    def _potential(self, state: np.ndarray) -> tuple[list[np.ndarray], float]:
        """The potential of each spin at the atoms, and the offset of the energy."""
        v, offset = np.zeros(self.geometry.natm), 0.0
        if self.self_consistent:
            v, offset = self._charge_energy.potential(state[0], self.tolerance)
        if self.external is not None:
            v -= self.external.potential
        # The band energy counts V for all electrons, the energy only for the excess.
        offset += self._repulsion[0] - np.sum(v * self.model.electrons[self.species])
        potentials = [v]
        if self.nspin == 2:
            exchange = self.model.spin_constants[self.species] * state[1]
            potentials = [v + exchange, v - exchange]
            offset -= np.sum(exchange * state[1]) / 2
        return potentials, offset

    def fock(self, state: np.ndarray) -> tuple[list[Matrix], float]:
        potentials, offset = self._potential(state)
        return [self.basis.add_weighted(self.core, self.overlap, v) for v in potentials], offset

    def state_of(self, dms: Sequence[Matrix]) -> np.ndarray:
        populations = [self.basis.populations(dm, self.overlap) for dm in dms]
        excess = populations[0] + populations[-1] - self.model.electrons[self.species]
        return np.array([excess, populations[0] - populations[-1]][: self.nspin])

    def charges(self, state: np.ndarray) -> np.ndarray:
        return -state[0]

    def unpack(self, arrays: dict[str, np.ndarray]) -> np.ndarray:
        state = np.asarray(arrays.get("state", ()), dtype=float)
        if state.shape != (self.nspin, self.geometry.natm):
            raise ValueError(f"The checkpoint is damaged: its charges have shape {state.shape}.")
        return state

    def gradient(
        self, state: np.ndarray, dms: Sequence[Matrix], edms: Sequence[Matrix] | None
    ) -> np.ndarray:
        basis, excess = self.basis, self.state_of(dms)[0]
        size = len(basis.values(self.overlap))
        if edms is None or any(len(basis.values(matrix)) != size for matrix in (*dms, *edms)):
            raise ValueError("The gradient needs both density matrices on the overlap's pattern.")
        gradient = self._repulsion[1].copy()
        for dm, edm, v in zip(dms, edms, self._potential(state)[0], strict=True):
            of_overlap = basis.add_weighted(basis.with_values(edm, -basis.values(edm)), dm, v)
            gradient += self.occupancy * self.model.integrals.gradient(
                self.species, self._pairs, basis, dm, of_overlap
            )
        if self.self_consistent:
            gradient += self._charge_energy.gradient(state[0], excess)
        gradient = basis.domain.sum(np.ascontiguousarray(gradient))
        if self.external is not None:
            gradient += self.external.gradient(-excess)[0]
        return gradient
