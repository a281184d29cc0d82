"""The DFTB Hamiltonian at one geometry."""

from collections.abc import Iterable, Sequence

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
        geometry = basis.domain.part(geometry)
        integrals, species = parametrisation.integrals, parametrisation.species(geometry)
        sites = parametrisation.sites(geometry, basis.domain)
        neutral = parametrisation.neutral[parametrisation.kinds.of(sites)]
        super().__init__(sites, basis, nspin, neutral, [*parametrisation.terms, *extra])
        if sites.few and basis.dense:
            pairs = every_pair(geometry.coords)
        else:
            pairs = basis.pairs(geometry, integrals.tables.cutoffs, species)
        self._two_centre = TwoCentre(integrals, species, pairs, basis)
        self._core, self.overlap = self._two_centre.matrices()
        if self._two_centre.too_close:
            integrals.check_distances(self.geometry, parametrisation.species(self.geometry))
        self.pattern = self.overlap

    @property
    def core(self) -> Matrix:
        if self._core is None:
            self._core = self._two_centre.matrices()[0]
        return self._core

    def release(self) -> None:
        super().release()
        self._core = None

    def on_basis(self, basis: Basis) -> "TightBinding":
        return TightBinding(self.geometry, basis, self.nspin, self.parametrisation, ())

    def matrix_derivatives(self, of_core: Matrix, of_overlap: Matrix) -> Derivatives:
        rows = self._two_centre.derivatives(of_core, of_overlap)
        return self.sites.total(rows[:-3], rows[-3:])

    def band_derivatives(
        self, dms: Sequence[Matrix], edms: Sequence[Matrix], felt: Sequence[np.ndarray]
    ) -> Derivatives:
        if self.basis.dense or self.basis.kpts is not None:
            return super().band_derivatives(dms, edms, felt)
        own = (self.overlap.indptr, self.overlap.indices)
        if not all(all(map(np.array_equal, (m.indptr, m.indices), own)) for m in (*dms, *edms)):
            raise ValueError("The gradient needs both density matrices on the overlap's pattern.")
        parts = list(map(self._two_centre.band_derivatives, dms, edms, felt))
        rows = np.sum(parts, axis=0)
        return self.sites.total(rows[:-3], rows[-3:])
