"""The third order of the charges within each atom, the forerunner of DFTB3."""

import numpy as np

from pyscf_ext.dftb.terms._kinds import Kinds
from pyscf_ext.semiempirical.terms import Derivatives, PolynomialTerm


class OnsiteThirdOrder(PolynomialTerm):
    """E = -1/6 sum U'_A q_A^3 over the net atomic charges.

    Args:
        hubbard_derivatives: U' of each of `species`, in hartree.
    """

    degree = 3
    divisible = True

    def __init__(self, hubbard_derivatives: np.ndarray, species: Kinds) -> None:
        self.hubbard_derivatives, self.species = hubbard_derivatives, species

    def prepare(self) -> None:
        self._slopes = self.hubbard_derivatives[self.species.of_atoms(self.sites.geometry.numbers)]

    def potential(self, q: np.ndarray) -> np.ndarray:
        return self._slopes * q * q / -2

    def response(self, q: np.ndarray, change: np.ndarray) -> np.ndarray:
        return -self._slopes * q * change

    def kernel(self, q: np.ndarray) -> np.ndarray:
        return np.diag(-self._slopes * q)

    def derivatives(self, q: np.ndarray, q_out: np.ndarray) -> Derivatives:
        return np.zeros((len(q), 3)), np.zeros((3, 3))
