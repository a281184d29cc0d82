"""The DFTB Hamiltonian at one geometry."""

from collections.abc import Iterable

import numpy as np

from pyscf_ext.dftb._integrals import TwoCentre
from pyscf_ext.dftb._parametrisation import Parametrisation
from pyscf_ext.geometry import Geometry
from pyscf_ext.semiempirical.matrices import Basis, Matrix
from pyscf_ext.semiempirical.terms import ChargeHamiltonian, Derivatives, Term, every_pair


class TightBinding(ChargeHamiltonian):
    """H0 and S from Slater-Koster tables, with the terms of `parametrisation` and `extra` ones."""

    mixing = 0.7
    history = 20

    def __init__(
        self,
        geometry: Geometry,
        basis: Basis,
        nspin: int,
        parametrisation: Parametrisation,
        extra: Iterable[Term],
    ) -> None:
        self.parametrisation = parametrisation
        integrals, species = parametrisation.integrals, parametrisation.species(geometry)
        sites = parametrisation.sites(geometry, basis.domain)
        neutral = parametrisation.neutral[parametrisation.kinds.of(sites)]
        super().__init__(sites, basis, nspin, neutral, [*parametrisation.terms, *extra])
        if sites.few and basis.dense:
            pairs = every_pair(geometry.coords)
        else:
            pairs = basis.pairs(geometry, integrals.tables.cutoffs, species)
        self._two_centre = TwoCentre(integrals, species, pairs, basis)
        if self._two_centre.too_close:
            integrals.check_distances(geometry, species)
        self.core, self.overlap = self._two_centre.core, self._two_centre.overlap
        self.pattern = self.overlap

    def on_basis(self, basis: Basis) -> "TightBinding":
        return TightBinding(self.geometry, basis, self.nspin, self.parametrisation, ())

    def matrix_derivatives(self, of_core: Matrix, of_overlap: Matrix) -> Derivatives:
        rows: np.ndarray = self.basis.domain.sum(self._two_centre.derivatives(of_core, of_overlap))
        return rows[:-3], rows[-3:]
