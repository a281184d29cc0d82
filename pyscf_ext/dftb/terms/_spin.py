"""Collinear spin polarisation."""

import numpy as np

from pyscf_ext.dftb.terms._kinds import Kinds, OnsiteMatrix
from pyscf_ext.semiempirical.terms import Derivatives, PolynomialTerm


class SpinPolarisation(PolynomialTerm):
    """E = 1/2 sum m_s W_st m_t over the sites s, t of each atom, with m their spin populations.

    Köhler, Seifert and Frauenheim, Chem. Phys. 309, 23 (2005).

    Args:
        constants: W (nkind, nkind), in hartree.
    """

    variable = "site_spins"
    divisible = True

    def __init__(self, constants: np.ndarray, kinds: Kinds) -> None:
        self.constants, self.kinds = constants, kinds

    def prepare(self) -> None:
        self._matrix = OnsiteMatrix(self.constants, self.kinds.of(self.sites), self.sites)

    def potential(self, q: np.ndarray) -> np.ndarray:
        return self._matrix.times(q)

    def kernel(self, q: np.ndarray) -> np.ndarray:
        return self._matrix.dense()

    def derivatives(self, q: np.ndarray, q_out: np.ndarray) -> Derivatives:
        return np.zeros((self.sites.geometry.natm, 3)), np.zeros((3, 3))
