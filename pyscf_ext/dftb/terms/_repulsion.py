"""The pairwise repulsive energy."""

from functools import cached_property, lru_cache

import numpy as np
from pyscf.data import elements, nist, radii

from pyscf_ext._native import load_kernel
from pyscf_ext.dftb.parameters import ParameterSet, SlaterKosterError, Spline
from pyscf_ext.dftb.terms._kinds import Kinds
from pyscf_ext.geometry import find_pairs
from pyscf_ext.semiempirical.terms import Derivatives, Term, every_pair

_slako = load_kernel("pyscf_ext.dftb._slako")

_BOND = 1.25  # times the sum of the covalent radii; no contact without a bond is this close
_BROKEN = 0.02  # hartree: in the published sets, a jump is below 2e-4 or above 7


@lru_cache(maxsize=512)
def _limit(spline: Spline, bond: float, cores: float, expected: bool) -> tuple[float, str]:
    """The distance below which `spline` means nothing, and why."""
    if not spline.coefficients.any():
        return bond * expected, "has no repulsion, so it cannot describe a bond"
    (a, b, c), first = spline.head, spline.knots[0]
    if not first:
        return 0.0, ""
    r = np.linspace(first / 200, first, 200)
    wall = np.exp(np.minimum(b - a * r, 700)) + c
    joined = np.polynomial.polynomial.polyval(first - spline.origins[0], spline.coefficients[0])
    if abs(wall[-1] - joined) > _BROKEN:
        return first, f"has a repulsion that jumps by {wall[-1] - joined:.3g} hartree"
    return r[wall > cores / r].max(initial=0), "has a repulsion above that of the bare cores"


class Repulsion(Term):
    """The sum of the splines of the Slater-Koster files.

    Args:
        checked: whether to refuse atoms at a distance that their spline does not describe.
        polynomial: whether to take each file's polynomial in place of its spline.
    """

    divisible = True

    def __init__(
        self, parameters: ParameterSet, species: Kinds, checked: bool, polynomial: bool
    ) -> None:
        self.species, count = species, len(parameters.elements)
        kinds = list(np.ndindex(count, count))
        # Always the same one of the files a-b and b-a, so that the order of the atoms is no matter.
        files = [parameters.files[min(kind)][max(kind)] for kind in kinds]
        splines = [file.polynomial if polynomial else file.repulsion for file in files]
        self._splines = (
            np.array([spline.head for spline in splines], float),
            np.cumsum([0] + [len(spline.knots) for spline in splines], dtype=np.int64),
            np.concatenate([spline.knots for spline in splines], dtype=float),
            np.concatenate([np.append(spline.origins, 0.0) for spline in splines]),
            np.vstack([part for s in splines for part in (s.coefficients, 0 * s.coefficients[0])]),
        )
        size = radii.COVALENT[[elements.charge(element) for element in parameters.elements]]
        cores = parameters.atoms()[:, 2].sum(axis=1)
        # A set with no repulsion at all is meant for electronic structure alone.
        expected = any(spline.coefficients.any() for spline in splines)
        limits = [
            _limit(spline, _BOND * (size[a] + size[b]), cores[a] * cores[b], expected)
            for spline, (a, b) in zip(splines, kinds, strict=True)
        ]
        self._faults = [f"{file.name} {why}" for file, (_, why) in zip(files, limits, strict=True)]
        self._shortest = checked * np.reshape([limit for limit, _ in limits], (count, count))
        ends = np.reshape([spline.knots[-1] for spline in splines], (count, count))
        self._cutoffs = np.maximum(ends, self._shortest)

    @cached_property
    def _result(self) -> tuple[float, Derivatives]:
        sites = self.sites
        species = self.species.of_atoms(sites.geometry.numbers)
        pairs = (
            every_pair(sites.geometry.coords) if sites.few else sites.pairs(self._cutoffs, species)
        )
        *sums, slopes = _slako.repulsion(pairs, species, self._shortest, *self._splines)
        energy, too_close = self.sites.domain.sum(np.array(sums))
        if too_close:
            self._refuse()
        return float(energy), self.sites.total(*pairs.fold(slopes))

    def _refuse(self) -> None:
        geometry = self.sites.geometry.whole
        species = self.species.of_atoms(geometry.numbers)
        close = find_pairs(geometry, self._shortest * (1 + 1e-12), species=species)
        i, j = sorted((close.first[0], close.second[0]))
        raise SlaterKosterError(
            f"Atoms {geometry.name(i)} and {geometry.name(j)} are"
            f" {np.linalg.norm(close.vectors[0]) * nist.BOHR:.3f} Å apart. For"
            f" {geometry.symbols[i]}-{geometry.symbols[j]} below"
            f" {self._shortest[species[i], species[j]] * nist.BOHR:.3f} Å,"
            f" {self._faults[species[i] * len(self._shortest) + species[j]]}. Use another set, or"
            " check_repulsion=False if you need neither energy nor forces."
        )

    def energy(self, q: np.ndarray) -> float:
        return self._result[0]

    def derivatives(self, q: np.ndarray, q_out: np.ndarray) -> Derivatives:
        return self._result[1]
