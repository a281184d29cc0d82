"""The NDDO energy at one geometry, as a function of the density matrix of each spin.

With on-site blocks P_A, multipole moments M of P_A and the cores, and off-site blocks P_AB,

    E = sum_A E_A[P_A] + (M|M) / 2 + sum_spin P_AB.(H - K[P_AB] / 2) + core repulsion.
"""

from collections.abc import Sequence

import numpy as np

from pyscf_ext.geometry import Geometry
from pyscf_ext.nddo import _corrections, _tables
from pyscf_ext.nddo._electrostatics import Electrostatics
from pyscf_ext.nddo._offsite import Offsite
from pyscf_ext.nddo._onsite import Onsite
from pyscf_ext.nddo._parameters import Element
from pyscf_ext.nddo._states import DensityMatrixHamiltonian, State
from pyscf_ext.nddo._taper import Taper
from pyscf_ext.semiempirical.matrices import Basis, Matrix

_NOISE = 1e-4, 0.05  # in the guess's occupations, restricted and unrestricted


class NDDOHamiltonian(DensityMatrixHamiltonian):
    """`species` (natm,) indexes `elements`."""

    def __init__(
        self,
        geometry: Geometry,
        basis: Basis,
        nspin: int,
        elements: tuple[Element, ...],
        species: np.ndarray,
        overlap_taper: Taper | None,
        coulomb_taper: Taper | None,
    ) -> None:
        self.bonds = _corrections.Bonds(geometry, elements, species)
        _check_distances(geometry, self.bonds)
        super().__init__(geometry, basis, nspin, Onsite(elements, species))
        model = _tables.model(elements, overlap_taper)
        self.offsite = Offsite(geometry, basis, species, model, coulomb_taper)
        self.electrostatics = Electrostatics(geometry, species, model, coulomb_taper, basis.domain)
        self.correction, self.correction_gradient = 0.0, np.zeros((geometry.natm, 3))
        if elements[0].method == "PM6":
            self.correction, self.correction_gradient = _corrections.planar_nitrogen(self.bonds)
            self.correction += _corrections.triple_bonds(self.bonds)

    def _total(self, state: Sequence[Matrix]) -> np.ndarray:
        return self.occupancy * self.gather(state).sum(axis=0)

    def guess(self) -> State:
        """Atoms with about equally filled s and p orbitals, which share the charge and the spin.

        Fixed noise breaks every symmetry. Degenerate levels would otherwise share an electron for
        ever, and the spins of an unrestricted singlet would stay equal.
        """
        onsite, geometry = self.onsite, self.geometry
        filled = (onsite.row == onsite.column) & (onsite.row < 4)
        atom, orbitals = onsite.atom[filled], np.minimum(self.basis.sizes, 4)
        neutral = (onsite.core / orbitals / 2)[atom]
        noise = np.random.default_rng(0).uniform(-1, 1, len(atom))
        noise *= _NOISE[self.nspin - 1]
        state = []
        for sign in (1, -1)[: self.nspin]:
            extra = (sign * geometry.spin - geometry.charge) / (2 * len(atom))
            blocks = np.zeros(len(filled))
            blocks[filled] = neutral + extra + sign * (noise - noise.mean())
            state.append(self.empty())
            self.scatter(state[-1], blocks)
        return state

    def fock(self, state: State) -> tuple[list[Matrix], float]:
        domain, onsite = self.basis.domain, self.onsite
        blocks = self.gather(state)
        total = self.occupancy * blocks.sum(axis=0)
        moments = onsite.moments(total)
        potential = self.electrostatics.potential(moments)
        one_electron = onsite.one_electron(potential)
        offset = (
            self.correction
            - np.sum(moments * potential) / 2
            - np.sum(onsite.core * potential[:, 0])
        )
        focks = []
        for dm, own in zip(state, blocks, strict=True):
            fock, exchange, repulsion = self.offsite.fock(dm)
            two_electron = onsite.two_electron(total, own)
            self.scatter(fock, one_electron + two_electron)
            focks.append(fock)
            offset += domain.sum(float(self.occupancy / 2 * exchange + repulsion / self.nspin))
            offset -= self.occupancy / 2 * np.sum(own * two_electron)
        return focks, float(offset)

    def gradient(
        self, state: State, dms: Sequence[Matrix], edms: Sequence[Matrix] | None
    ) -> np.ndarray:
        before, after = (self.onsite.moments(self._total(x)) for x in (state, dms))
        offsite = self.basis.domain.sum(
            np.sum(list(map(self.offsite.gradient, state, dms)), axis=0)
        )
        coulomb = self.electrostatics.gradient(after - before / 2, before)
        return self.occupancy * offsite + coulomb + self.correction_gradient

    def charges(self, state: State) -> np.ndarray:
        return self.onsite.charges(self._total(state))

    def dipole(self, state: State) -> np.ndarray:
        return super().dipole(state) + self.onsite.dipole(self._total(state))


def _check_distances(geometry: Geometry, bonds: _corrections.Bonds) -> None:
    for k in np.flatnonzero(bonds.lengths < _tables.CLOSEST)[:1]:
        raise ValueError(
            f"Atoms {geometry.name(bonds.first[k])} and {geometry.name(bonds.second[k])} are"
            f" {bonds.lengths[k]:.3g} bohr apart; NDDO needs at least {_tables.CLOSEST:.3g}."
        )
