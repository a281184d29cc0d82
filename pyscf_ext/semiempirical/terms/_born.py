"""A dielectric around a molecule: the generalised Born model."""

from collections.abc import Mapping

import numpy as np
from pyscf.data import nist, radii

from pyscf_ext import _checks
from pyscf_ext.semiempirical.terms._born_tiles import Interaction, Screening, Tiles
from pyscf_ext.semiempirical.terms._term import Derivatives, PolynomialTerm

_OBC = np.polynomial.Polynomial([0, 1.0, -0.8, 4.85])  # model II of Onufriev, Bashford and Case
_OBC_SLOPE = _OBC.deriv()
_RADII = {"O": 1.5}  # Å, as the model was fitted with; the rest are Bondi's, from PySCF
_DESCREENING = {"H": 0.85, "C": 0.72, "N": 0.79, "O": 0.85, "F": 0.88, "P": 0.86, "S": 0.96}
_OTHER_DESCREENING = 0.8
_STORED = 1200  # atoms up to which the matrix is kept; beyond, reading it takes longer than a sum


class GeneralisedBorn(PolynomialTerm):
    """E = -(1 - 1 / dielectric) / 2 sum_AB q_A q_B / f_AB, over the net atomic charges.

    f^2 = r^2 + R_A R_B exp(-r^2 / (4 R_A R_B)) (Still et al., J. Am. Chem. Soc. 112, 6127 (1990)),
    with the Born radii R of model II of Onufriev, Bashford and Case, Proteins 55, 383 (2004). There
    is no surface term. The option `dielectric` adds this term with its default radii.

    Args:
        dielectric: the relative permittivity, at least 1; 78.4 for water.
        radii: atomic radii in Å, by element, in place of Bondi's.
        descreening: by element, the share of its radius with which an atom displaces the solvent.
        offset: in Å, by which a lone atom's Born radius is below its atomic one.
        scale: a factor on the Born radii.

    Attributes:
        born_radii: (natm,) in bohr, for the geometry in `sites`.
    """

    slow = True

    def __init__(
        self,
        dielectric: float,
        radii: Mapping[str, float] | None = None,
        descreening: Mapping[str, float] | None = None,
        offset: float = 0.09,
        scale: float = 1.0,
    ) -> None:
        if _checks.positive(dielectric, "dielectric") < 1:
            raise ValueError(f"dielectric={dielectric} must be at least 1; water has 78.4.")
        self._factor = 1 / dielectric - 1
        self._offset = _checks.positive(offset, "offset") / nist.BOHR
        self._scale = _checks.positive(scale, "scale")
        self._radii = _RADII | _checks.by_element(radii, "radii")
        self._descreening = _DESCREENING | _checks.by_element(descreening, "descreening")

    def _sphere(self, symbol: str, number: int) -> tuple[float, float]:
        if symbol in self._radii:
            radius = self._radii[symbol] / nist.BOHR
        elif number < len(radii.VDW) and radii.VDW[number] != radii.VDW[0]:
            radius = radii.VDW[number]
        else:
            raise ValueError(
                f"The dielectric has no radius for {symbol}. In place of the option, append"
                f" GeneralisedBorn(dielectric, radii={{{symbol!r}: ...}}) to terms."
            )
        if radius <= self._offset:
            raise ValueError(
                f"The radius of {symbol} must be above the offset, {self._offset * nist.BOHR:g} Å."
            )
        return radius, radius * self._descreening.get(symbol, _OTHER_DESCREENING)

    def prepare(self) -> None:
        geometry = self.sites.geometry
        if geometry.lattice is not None:
            raise NotImplementedError("A dielectric surrounds a molecule; it cannot fill a Cell.")
        numbers, first, kind = np.unique(geometry.numbers, return_index=True, return_inverse=True)
        spheres = [
            self._sphere(geometry.symbols[a], z) for a, z in zip(first, numbers, strict=True)
        ]
        radius, sphere = np.transpose(spheres)[:, kind]
        self._tiles, inner = Tiles(geometry, self.sites.domain), radius - self._offset
        self._screening = Screening(self._tiles, radius, sphere)
        psi = self._screening.integrals() * inner
        buried = np.tanh(_OBC(psi))
        self.born_radii = self._scale / (1 / inner - buried / radius)
        slopes = (1 - buried**2) * _OBC_SLOPE(psi) * inner / radius
        self._slopes = slopes * self.born_radii**2 / self._scale
        self._interaction = Interaction(self._tiles, self.born_radii)
        self._matrix: np.ndarray | None = None

    def release(self) -> None:
        self._interaction.release()

    def kernel(self, q: np.ndarray) -> np.ndarray:
        if self._matrix is None:
            self._matrix = self._interaction.matrix()
            self._matrix *= self._factor
        return self._matrix

    def _product(self, q: np.ndarray, is_change: bool) -> np.ndarray:
        if self._matrix is not None or len(q) <= _STORED:
            return self.kernel(q) @ q
        return self._factor * self._interaction.potential(q, self.tolerance, is_change)

    def potential(self, q: np.ndarray) -> np.ndarray:
        return self._product(q, False)

    def response(self, q: np.ndarray, change: np.ndarray) -> np.ndarray:
        return self._product(change, True)

    def derivatives(self, q: np.ndarray, q_out: np.ndarray) -> Derivatives:
        direct = self._interaction.derivatives(self._factor * (q_out - q / 2), q, self.tolerance)
        gradient = direct[:, :3] + self._screening.gradient(direct[:, 3] * self._slopes)
        return gradient, self._tiles.coords.T @ gradient
