"""Grimme's D3 and D4 dispersion, from the dftd3 and dftd4 packages, and the option `disp`."""

from abc import abstractmethod
from collections.abc import Mapping

import numpy as np

from pyscf_ext import _checks
from pyscf_ext.semiempirical.terms._lennard_jones import LennardJones
from pyscf_ext.semiempirical.terms._term import Derivatives, Term

# The constants that each model needs, and then those that it may have.
_CONSTANTS = {
    "d3bj": (("s8", "a1", "a2"), ("s6", "s9", "alp")),
    "d3zero": (("s8", "rs6"), ("s6", "s9", "rs8", "alp")),
    "d4": (("s8", "a1", "a2"), ("s6", "s9", "alp")),
}
# In bohr, the packages' own: for two and three bodies, and for coordination numbers.
_D3_CUTOFFS, _D4_CUTOFFS = (60.0, 40.0, 40.0), (60.0, 40.0, 30.0)
_WIDTH = 2.0  # bohr over which a cell's sums fade; a sharp end would spoil the stress
_HEAVIEST = 103

# By the name of the method or the family of parameter sets. D4, with its three-body term: Hourahine
# et al., J. Chem. Phys. 152, 124101 (2020). D3: the manuals of DFTB+ and MOPAC.
_PUBLISHED: dict[str, dict[str, dict[str, float]]] = {
    "d3bj": {"3ob": {"s8": 3.209, "a1": 0.746, "a2": 4.191}},
    "d3zero": {
        "3ob with H5": {"s8": 0.49, "rs6": 1.25, "alp": 29.61},
        "PM6": {"s8": 1.009, "rs6": 1.56},
    },
    "d4": {
        "3ob": {"s8": 0.6635015, "a1": 0.5523240, "a2": 4.3537076},
        "matsci": {"s8": 3.3157614, "a1": 0.4826330, "a2": 5.3811976},
        "mio": {"s8": 1.2916225, "a1": 0.5965326, "a2": 4.8778602},
        "pbc": {"s8": 2.1667394, "a1": 0.5646391, "a2": 4.9576353},
    },
}


class _Library(Term):
    """A term of the geometry that another package computes, energy and derivatives at once."""

    def __init__(self, model: str, constants: Mapping[str, float]) -> None:
        needed, optional = _CONSTANTS[model]
        if not set(needed) <= set(constants) <= {*needed, *optional}:
            raise ValueError(
                f"{model} dispersion needs the constants {', '.join(needed)}, and may have"
                f" {', '.join(optional)}; got {', '.join(map(str, constants)) or 'none'}."
            )
        self.constants = {
            name: float(_checks.real_array(value, name, 0)) for name, value in constants.items()
        }
        self._package = f"dft{model[:2]}.interface"
        _checks.optional_module(self._package, "dispersion")

    @abstractmethod
    def _compute(self, **structure: object) -> Mapping[str, np.ndarray]:
        """The package's results, for the keywords of its structure."""

    def _cutoffs(self, two: float, three: float, coordination: float) -> tuple[float, ...]:
        width = 0.0 if self.sites.geometry.lattice is None else _WIDTH
        return two + width / 2, three + width / 2, coordination, width, width

    def prepare(self) -> None:
        geometry = self.sites.geometry
        if geometry.numbers.max() > _HEAVIEST:
            raise ValueError(
                f"There is no dispersion for {geometry.name(int(geometry.numbers.argmax()))}."
            )
        structure = {"numbers": geometry.numbers, "positions": geometry.coords}
        if geometry.lattice is not None:
            # The packages repeat a cell in every direction, so the open ones get far apart.
            lattice, coords = geometry.lattice.copy(), geometry.coords
            for row in lattice[geometry.dimension :]:
                row /= np.linalg.norm(row)
                row *= 200 + np.ptp(coords @ row)
            structure |= {"lattice": lattice, "periodic": np.ones(3, bool)}
        self._results = self._compute(**structure)

    def energy(self, q: np.ndarray) -> float:
        return float(self._results["energy"])

    def derivatives(self, q: np.ndarray, q_out: np.ndarray) -> Derivatives:
        return self._results["gradient"], self._results["virial"]


class D3Dispersion(_Library):
    """DFT-D3 (Grimme et al., J. Chem. Phys. 132, 154104 (2010)), from the dftd3 package.

    Args:
        damping: 'bj' (Becke and Johnson's), which needs `s8`, `a1` and `a2` (bohr); or 'zero',
            which needs `s8` and `rs6`.
        cutoff: of the two-body sum, in bohr.
        constants: those above, and any of `s6` (1), `s9` (0: no three-body term) and `alp` (14).
    """

    def __init__(self, damping: str = "bj", cutoff: float = 60.0, **constants: float) -> None:
        _checks.choice(damping, "damping", ("bj", "zero"))
        super().__init__(f"d3{damping}", constants)
        self.damping, self.cutoff = damping, _checks.positive(cutoff, "cutoff")

    def _compute(self, **structure: object) -> Mapping[str, np.ndarray]:
        d3 = _checks.optional_module(self._package, "dispersion")
        damping = d3.RationalDampingParam if self.damping == "bj" else d3.ZeroDampingParam
        model = d3.DispersionModel(**structure)
        model.set_realspace_cutoff(*self._cutoffs(self.cutoff, *_D3_CUTOFFS[1:]))
        return model.get_dispersion(damping(**{"s9": 0.0} | self.constants), grad=True)


class D4Dispersion(_Library):
    """DFT-D4 (Caldeweyher et al., J. Chem. Phys. 150, 154122 (2019)), from the dftd4 package.

    Its charges are those of its own electronegativity model, and not of the SCF.

    Args:
        constants: `s8`, `a1` and `a2` (bohr), and any of `s6` (1), `s9` (1) and `alp` (16).
    """

    def __init__(self, **constants: float) -> None:
        super().__init__("d4", constants)

    def _compute(self, **structure: object) -> Mapping[str, np.ndarray]:
        if self.sites.geometry.dimension in (1, 2):
            raise NotImplementedError(
                "D4 has no charges for a wire or slab. Use dimension=3 with a vacuum, or D3."
            )
        d4 = _checks.optional_module(self._package, "dispersion")
        model = d4.DispersionModel(charge=self.sites.geometry.charge, **structure)
        model.set_realspace_cutoff(*self._cutoffs(*_D4_CUTOFFS))
        return model.get_dispersion(d4.DampingParam(**self.constants), grad=True)


def dispersion_term(disp: str, constants: Mapping[str, float] | None, fitted_for: str) -> Term:
    """The term of the options `disp` and `disp_constants`, for a method or a family of sets."""
    model = str(disp).lower()
    _checks.choice(model, "disp", (*_CONSTANTS, "lj"))
    if constants is not None and (model == "lj" or not isinstance(constants, Mapping)):
        raise ValueError("disp_constants must be a dictionary, and is for D3 and D4 only.")
    if model == "lj":
        return LennardJones()
    published = _PUBLISHED[model].get(fitted_for, {})
    if not published and not constants:
        others = [name for name, table in _PUBLISHED.items() if fitted_for in table] + ["lj"]
        raise ValueError(
            f"disp={disp!r} has no published constants for {fitted_for}. Give"
            f" {', '.join(_CONSTANTS[model][0])} in disp_constants, or use one of:"
            f" {', '.join(map(repr, others))}."
        )
    merged = published | dict(constants or {})
    return D4Dispersion(**merged) if model == "d4" else D3Dispersion(model[2:], **merged)
