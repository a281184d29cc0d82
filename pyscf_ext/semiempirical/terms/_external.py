"""What acts on the system from outside: a uniform field, point charges, or any potential."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import erfc

from pyscf_ext import _checks
from pyscf_ext.geometry import find_pairs
from pyscf_ext.semiempirical.electrostatics import PointCharges
from pyscf_ext.semiempirical.terms._term import Derivatives, PolynomialTerm

_VACUUM = 12.0  # bohr between a cell's atoms and their images, across which a potential may jump
_GAUSSIAN_REACH = 5.0  # widths, past which a Gaussian charge is a point to 2e-12
_WIDEST = 50.0  # bohr


class UniformField(PolynomialTerm):
    """E = -F . sum_i q_i r_i, or with `variable='dipoles'` E = -F . sum_i d_i.

    Args:
        field: (3,) F in atomic units. Along a periodic axis its potential is a sawtooth, which
            needs a vacuum to jump in.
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
        if not (along := np.abs(axes @ self.field) > 1e-10 * sizes).any():
            return
        dual = np.linalg.pinv(axes)[:, along]
        filled = np.ptp(self.sites.geometry.whole.coords @ dual, axis=0)
        if (1 - filled < _VACUUM * np.linalg.norm(dual, axis=0)).any():
            raise NotImplementedError(
                f"field={self.field.tolist()} has a part along a periodic direction, where its"
                " potential is not periodic. Make the cell a slab or a wire (dimension=2 or 1),"
                f" with the field normal to it; or give the atoms in one piece, with {_VACUUM:g}"
                " bohr of vacuum along the field."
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


class AtomPotentials(PolynomialTerm):
    """E = sum_i q_i v_i, for any electrostatic potential, such as that of another program.

    Args:
        potentials: (natm,) v at each atom, in hartree / e.
        fields: (natm, 3) minus the gradient of v there, which adds -q_i F_i to the nuclear
            gradient. None stands for potentials that move with their atoms.
    """

    degree = 1

    def __init__(self, potentials: ArrayLike, fields: ArrayLike | None = None) -> None:
        self.potentials = _checks.real_array(potentials, "potentials", 1)
        shape = len(self.potentials), 3
        self.fields = np.zeros(shape) if fields is None else _checks.real_array(fields, "fields", 2)
        if self.fields.shape != shape:
            raise ValueError(f"fields has shape {self.fields.shape}; expected {shape}.")

    def prepare(self) -> None:
        if (natm := self.sites.geometry.natm) != len(self.potentials):
            raise ValueError(f"There are {len(self.potentials)} potentials for {natm} atoms.")

    def potential(self, q: np.ndarray) -> np.ndarray:
        return self.potentials

    def derivatives(self, q: np.ndarray, q_out: np.ndarray) -> Derivatives:
        # How a strain would change a potential that is fixed in space is not known.
        return -q_out[:, None] * self.fields, None if self.fields.any() else np.zeros((3, 3))


class ExternalCharges(PolynomialTerm):
    """E = sum_ik q_i Q_k / |r_i - R_k|, periodic if the atoms are. A strain moves the R_k too.

    Args:
        coords: (n, 3) the positions R_k, in bohr.
        charges: (n,) the charges Q_k. Their energy among themselves is left out.
        widths: (n,) in bohr, or one for all. A charge of width w is spread as exp(-r^2 / w^2),
            which multiplies its potential by erf(r / w). 0 is a point.
    """

    degree = 1

    def __init__(self, coords: ArrayLike, charges: ArrayLike, widths: ArrayLike = 0.0) -> None:
        self.coords = _checks.real_array(coords, "point_charges[0]", 2)
        self.charges = _checks.real_array(charges, "point_charges[1]", 1)
        if self.coords.shape != (len(self.charges), 3):
            raise ValueError(
                f"point_charges has coordinates of shape {self.coords.shape} for"
                f" {len(self.charges)} charges; expected ({len(self.charges)}, 3)."
            )
        given = _checks.real_array(widths, "point_charges[2]")
        if given.shape not in ((), self.charges.shape) or ((given < 0) | (given > _WIDEST)).any():
            raise ValueError(
                f"The widths of point_charges must be one number or {len(self.charges)}, from 0 to"
                f" {_WIDEST:g} bohr."
            )
        self.widths = np.broadcast_to(given, self.charges.shape)

    def prepare(self) -> None:
        self._sum = PointCharges(self.sites.geometry, self.coords, self.charges, self.sites.domain)
        self._potential = self._sum.potential
        if self.widths.any():
            self._potential = self._potential + self._spread_out()

    def _spread_out(self) -> np.ndarray:
        """What the widths add to the potential. Keeps the pairs, and the slope of each."""
        geometry, domain, natm = self.sites.geometry, self.sites.domain, self.sites.geometry.natm
        species = np.repeat(np.array([0, 1], np.int32), [natm, len(self.charges)])
        both = replace(geometry, numbers=species, coords=np.vstack([geometry.coords, self.coords]))
        reach = _GAUSSIAN_REACH * self.widths.max() * (1 - np.eye(2))
        self._pairs = pairs = find_pairs(both, reach, domain.rows(both.natm), species)
        self._atom = np.minimum(pairs.first, pairs.second)
        source = np.maximum(pairs.first, pairs.second) - natm
        r = np.linalg.norm(pairs.vectors, axis=1)
        x = r / np.maximum(self.widths[source], r / 30)  # erfc(30) is zero
        values = -self.charges[source] * erfc(x) / r
        edge = self.charges[source] * x * np.exp(-x * x) * 2 / np.sqrt(np.pi) / r
        self._slopes = pairs.vectors * ((edge - values) / r**2)[:, None]
        return domain.sum(np.bincount(self._atom, values, natm).astype(float))

    def potential(self, q: np.ndarray) -> np.ndarray:
        return self._potential

    def _derivatives(self, q: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The gradients of the atoms and of the charges, and the virial."""
        atoms, charges, virial = self._sum.derivatives(q)
        if not self.widths.any():
            return atoms, charges, virial
        both, more = self.sites.total(*self._pairs.derivatives(self._slopes * q[self._atom, None]))
        return atoms + both[: len(q)], charges + both[len(q) :], virial + more

    def derivatives(self, q: np.ndarray, q_out: np.ndarray) -> Derivatives:
        gradient, _, virial = self._derivatives(q_out)
        return gradient, virial

    def charge_gradient(self, q: np.ndarray) -> np.ndarray:
        """The derivative (n, 3) of the energy with respect to `coords`."""
        return self._derivatives(q)[1]
