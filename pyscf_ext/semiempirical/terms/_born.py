"""A dielectric around a molecule: the generalised Born model."""

from collections.abc import Callable, Mapping

import numpy as np
from pyscf.data import nist, radii

from pyscf_ext import _checks
from pyscf_ext._native import load_kernel, num_threads
from pyscf_ext.semiempirical.terms._term import Derivatives, PolynomialTerm

_sums = load_kernel("pyscf_ext.semiempirical.terms._born_sums")

_OFFSET = 0.09 / nist.BOHR
_OBC = np.polynomial.Polynomial([0, 1.0, -0.8, 4.85])  # model II of Onufriev, Bashford and Case
_OBC_SLOPE = _OBC.deriv()
_RADII = {"O": 1.5}  # Å, as the model was fitted with; the rest are Bondi's, from PySCF
_DESCREENING = {"H": 0.85, "C": 0.72, "N": 0.79, "O": 0.85, "F": 0.88, "P": 0.86, "S": 0.96}
_OTHER_DESCREENING = 0.8
_PAIRS_PER_CALL = 1 << 24  # 128 MB of the matrix, which is kept if it is no larger
_PAIRS_PER_THREAD = 5000  # fewer take less time than waking a thread


class GeneralisedBorn(PolynomialTerm):
    """E = -(1 - 1 / dielectric) / 2 sum_AB q_A q_B / f_AB, over the net atomic charges.

    f^2 = r^2 + R_A R_B exp(-r^2 / (4 R_A R_B)) (Still et al., J. Am. Chem. Soc. 112, 6127 (1990)),
    with the Born radii R of model II of Onufriev, Bashford and Case, Proteins 55, 383 (2004). There
    is no surface term. The option `dielectric` adds this term with its default radii.

    Args:
        dielectric: the relative permittivity, at least 1; 78.4 for water.
        radii: atomic radii in Å, by element, in place of Bondi's.
        descreening: by element, the share of its radius with which an atom displaces the solvent.

    Attributes:
        born_radii: (natm,) in bohr, for the geometry in `sites`.
    """

    slow = True

    def __init__(
        self,
        dielectric: float,
        radii: Mapping[str, float] | None = None,
        descreening: Mapping[str, float] | None = None,
    ) -> None:
        if _checks.positive(dielectric, "dielectric") < 1:
            raise ValueError(f"dielectric={dielectric} must be at least 1; water has 78.4.")
        self._scale = 1 / dielectric - 1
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
        if radius <= _OFFSET:
            raise ValueError(f"The radius of {symbol} must be above 0.09 Å.")
        return radius, radius * self._descreening.get(symbol, _OTHER_DESCREENING)

    def prepare(self) -> None:
        geometry = self.sites.geometry
        if geometry.lattice is not None:
            raise NotImplementedError("A dielectric surrounds a molecule; it cannot fill a Cell.")
        numbers, first, kind = np.unique(geometry.numbers, return_index=True, return_inverse=True)
        spheres = [
            self._sphere(geometry.symbols[a], z) for a, z in zip(first, numbers, strict=True)
        ]
        self._xyz = np.ascontiguousarray(geometry.coords.T)
        self._spheres = np.ascontiguousarray(np.transpose(spheres)[:, kind])
        radius = self._spheres[0]
        psi = self._screening(self._spheres, 1)[:, 0] * (radius - _OFFSET)
        buried = np.tanh(_OBC(psi))
        self.born_radii = 1 / (1 / (radius - _OFFSET) - buried / radius)
        self._slopes = (
            self.born_radii**2 * (1 - buried**2) * _OBC_SLOPE(psi) * (1 - _OFFSET / radius)
        )
        self._matrix: np.ndarray | None = None

    def _by_rows(self, width: int, fill: Callable[[int, np.ndarray, int], object]) -> np.ndarray:
        """(natm, width), from fill(first atom, its rows, threads) on each rank's atoms."""
        natm, domain = self._xyz.shape[1], self.sites.domain
        out, mine, step = np.zeros((natm, width)), domain.share(natm), _PAIRS_PER_CALL // natm + 1
        for first in range(mine.start, mine.stop, step):
            rows = out[first : min(first + step, mine.stop)]
            fill(first, rows, min(num_threads(), len(rows) * natm // _PAIRS_PER_THREAD + 1))
        return domain.sum(out)

    def _screening(self, data: np.ndarray, width: int) -> np.ndarray:
        widest = max(data[1].max(), data[0].max() / 2)  # the series holds outside every atom
        return self._by_rows(width, lambda *rows: _sums.screening(self._xyz, data, widest, *rows))

    def _interaction(self, width: int, *charges: np.ndarray) -> np.ndarray:
        data = np.array([self.born_radii, *charges])
        return self._by_rows(width, lambda *rows: _sums.interaction(self._xyz, data, *rows))

    def kernel(self, q: np.ndarray) -> np.ndarray:
        if self._matrix is None:
            self._matrix = self._interaction(len(q))
            self._matrix *= self._scale
        return self._matrix

    def potential(self, q: np.ndarray) -> np.ndarray:
        if self._matrix is not None or len(q) ** 2 <= _PAIRS_PER_CALL:
            return self.kernel(q) @ q

        def fill(first: int, out: np.ndarray, threads: int) -> None:
            rows = np.empty((len(out), len(q)))
            _sums.interaction(self._xyz, self.born_radii[None], first, rows, threads)
            out[:, 0] = rows @ q

        return self._scale * self._by_rows(1, fill)[:, 0]

    def derivatives(self, q: np.ndarray, q_out: np.ndarray) -> Derivatives:
        direct = self._interaction(4, self._scale * (q_out - q / 2), q)
        weights = direct[:, 3] * self._slopes
        gradient = direct[:, :3] + self._screening(np.vstack([self._spheres, weights]), 3)
        return gradient, self._xyz @ gradient
