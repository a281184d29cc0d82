"""What acts on the system from outside: a uniform field, and point charges."""

import numpy as np
from numpy.typing import ArrayLike

from pyscf_ext import _checks
from pyscf_ext.semiempirical.electrostatics import PointCharges
from pyscf_ext.semiempirical.terms._term import Derivatives, PolynomialTerm


class UniformField(PolynomialTerm):
    """E = -F . sum_i q_i r_i, or with `variable='dipoles'` E = -F . sum_i d_i.

    Args:
        field: (3,) F in atomic units. In a wire or slab it must be normal to the periodic axes.
        variable: 'charges', or 'dipoles' for those of NDDO's hybrid orbitals.
    """

    degree = 1
    divisible = True

    def __init__(self, field: ArrayLike, variable: str = "charges") -> None:
        self.field = _checks.real_array(field, "field", 1)
        if self.field.shape != (3,):
            raise ValueError(f"field={field!r} must have three components, in atomic units.")
        _checks.choice(variable, "variable", ("charges", "dipoles"))
        self.variable = variable

    def prepare(self) -> None:
        axes = self.sites.geometry.translations
        sizes = np.linalg.norm(axes, axis=1) * np.linalg.norm(self.field)
        if (np.abs(axes @ self.field) > 1e-10 * sizes).any():
            raise NotImplementedError(
                f"field={self.field.tolist()} has a part along a periodic direction, where its"
                " potential is not periodic. Make the cell a slab or a wire (dimension=2 or 1),"
                " with the field normal to it."
            )

    def potential(self, q: np.ndarray) -> np.ndarray:
        if self.variable == "dipoles":
            return np.tile(-self.field, (len(q), 1))
        return self.sites.geometry.coords @ -self.field

    def derivatives(self, q: np.ndarray, q_out: np.ndarray) -> Derivatives:
        if self.variable == "dipoles":
            return np.zeros_like(q), np.zeros((3, 3))
        gradient = np.outer(q_out, -self.field)
        return gradient, self.sites.domain.atoms.gram(self.sites.geometry.coords, gradient)


class ExternalCharges(PolynomialTerm):
    """E = sum_ik q_i Q_k / |r_i - R_k|, periodic if the atoms are. A strain moves the R_k too.

    Args:
        coords: (n, 3) the positions R_k, in bohr.
        charges: (n,) the charges Q_k. Their energy among themselves is left out.
    """

    degree = 1

    def __init__(self, coords: ArrayLike, charges: ArrayLike) -> None:
        self.coords = _checks.real_array(coords, "point_charges[0]", 2)
        self.charges = _checks.real_array(charges, "point_charges[1]", 1)
        if self.coords.shape != (len(self.charges), 3):
            raise ValueError(
                f"point_charges has coordinates of shape {self.coords.shape} for"
                f" {len(self.charges)} charges; expected ({len(self.charges)}, 3)."
            )

    def prepare(self) -> None:
        self._sum = PointCharges(self.sites.geometry, self.coords, self.charges, self.sites.domain)

    def potential(self, q: np.ndarray) -> np.ndarray:
        return self._sum.potential

    def derivatives(self, q: np.ndarray, q_out: np.ndarray) -> Derivatives:
        gradient, _, virial = self._sum.derivatives(q_out)
        return gradient, virial

    def charge_gradient(self, q: np.ndarray) -> np.ndarray:
        """The derivative (n, 3) of the energy with respect to `coords`."""
        return self._sum.derivatives(q)[1]
