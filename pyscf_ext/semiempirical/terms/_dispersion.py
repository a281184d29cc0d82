"""Grimme's D3 and D4 dispersion, from the dftd3 and dftd4 packages, and the option `disp`."""

from abc import abstractmethod
from collections.abc import Mapping

import numpy as np

from pyscf_ext import _checks
from pyscf_ext.geometry import Geometry
from pyscf_ext.semiempirical.terms._lennard_jones import LennardJones
from pyscf_ext.semiempirical.terms._term import Derivatives, Term

# The constants that each model needs, and then those that it may have.
_CONSTANTS = {
    "d3bj": (("s8", "a1", "a2"), ("s6", "s9", "alp")),
    "d3zero": (("s8", "rs6"), ("s6", "s9", "rs8", "alp")),
    "d3zerom": (("s8", "rs6", "bet"), ("s6", "s9", "rs8", "alp")),
    "d4": (("s8", "a1", "a2"), ("s6", "s9", "alp")),
}
_DAMPINGS = {
    "bj": "RationalDampingParam",
    "zero": "ZeroDampingParam",
    "zerom": "ModifiedZeroDampingParam",
}
# In bohr, the packages' own: for two and three bodies, and for coordination numbers.
_CUTOFFS = {
    "d3": {"cutoff": 60.0, "cutoff3": 40.0, "cutoff_cn": 40.0},
    "d4": {"cutoff": 60.0, "cutoff3": 40.0, "cutoff_cn": 30.0},
}
_LONGEST_CUTOFF = 500.0
_WIDTH = 2.0  # bohr over which a cell's sums fade; a sharp end would spoil the stress
_VACUUM_STEP = 10.0  # bohr: the vacuum around a wire or slab must not follow its atoms
# D4's Ewald sum has a fixed number of terms. Its charges are off by 2e-6 in a cell that is twice as
# long as it is wide, by 1e-3 at four times and by 0.02 at ten.
_D4_ASPECT = 3.0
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

    _aspect = np.inf  # a cell is repeated until its lattice vectors differ by less than this factor

    def __init__(self, model: str, constants: Mapping[str, float]) -> None:
        (needed, optional), cutoffs = _CONSTANTS[model], _CUTOFFS[model[:2]]
        if not set(needed) <= set(constants) <= {*needed, *optional, *cutoffs}:
            raise ValueError(
                f"{model} dispersion needs the constants {', '.join(needed)}, and may have"
                f" {', '.join([*optional, *cutoffs])}; got"
                f" {', '.join(map(str, constants)) or 'none'}."
            )
        self.constants = {
            name: float(_checks.real_array(value, name, 0)) for name, value in constants.items()
        }
        self._cutoffs = [self.constants.pop(name, value) for name, value in cutoffs.items()]
        for name, value in zip(cutoffs, self._cutoffs, strict=True):
            if not _WIDTH <= value <= _LONGEST_CUTOFF:
                raise ValueError(f"{name}={value} must be {_WIDTH:g} to {_LONGEST_CUTOFF:g} bohr.")
        self._package = f"dft{model[:2]}.interface"
        _checks.optional_module(self._package, "dispersion")

    @abstractmethod
    def _compute(self, charge: int, **structure: object) -> Mapping[str, np.ndarray]:
        """The package's results, for the keywords of its structure."""

    def _ranges(self) -> tuple[float, ...]:
        two, three, coordination = self._cutoffs
        width = 0.0 if self.sites.geometry.lattice is None else _WIDTH
        return two + width / 2, three + width / 2, coordination, width, width

    def _supercell(self, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
        """A lattice that repeats in every direction, and the shifts of the cells within it."""
        d, rows = geometry.dimension, geometry.translations
        normals = np.linalg.svd(rows)[2][d:]
        widths = np.ptp(geometry.coords @ normals.T, axis=0) + max(self._ranges())
        widths = _VACUUM_STEP * np.ceil(widths / _VACUUM_STEP)
        lattice = np.vstack([rows, widths[:, None] * normals])
        lengths = np.linalg.norm(lattice, axis=1)
        counts = np.ceil(lengths.max() / lengths / self._aspect).clip(1).astype(int)
        counts[d:] = 1
        return counts[:, None] * lattice, np.indices(counts).reshape(3, -1).T @ lattice

    def prepare(self) -> None:
        geometry = self.sites.geometry
        if geometry.numbers.max() > _HEAVIEST:
            raise ValueError(
                f"There is no dispersion for {geometry.name(int(geometry.numbers.argmax()))}."
            )
        shifts, cell = np.zeros((1, 3)), {}
        if geometry.lattice is not None:
            lattice, shifts = self._supercell(geometry)
            cell = {"lattice": lattice, "periodic": np.ones(3, bool)}
        cells = len(shifts)
        results = self._compute(
            cells * geometry.charge,
            numbers=np.tile(geometry.numbers, cells),
            positions=(shifts[:, None] + geometry.coords).reshape(-1, 3),
            **cell,
        )
        self._energy = float(results["energy"]) / cells
        gradient = results["gradient"].reshape(cells, -1, 3).mean(axis=0)
        self._derivatives = gradient, results["virial"] / cells

    def energy(self, q: np.ndarray) -> float:
        return self._energy

    def derivatives(self, q: np.ndarray, q_out: np.ndarray) -> Derivatives:
        return self._derivatives


class D3Dispersion(_Library):
    """DFT-D3 (Grimme et al., J. Chem. Phys. 132, 154104 (2010)), from the dftd3 package.

    Args:
        damping: 'bj' (Becke and Johnson's), which needs `s8`, `a1` and `a2` (bohr); 'zero', which
            needs `s8` and `rs6`; or 'zerom', the modified form of that, which also needs `bet`.
        cutoff: of the two-body sum, in bohr.
        constants: those above, and any of `s6` (1), `s9` (0: no three-body term), `alp` (14), and
            in bohr `cutoff3` (40) of the three-body sum and `cutoff_cn` (40) of the coordination.
    """

    def __init__(self, damping: str = "bj", cutoff: float = 60.0, **constants: float) -> None:
        _checks.choice(damping, "damping", _DAMPINGS)
        super().__init__(f"d3{damping}", constants | {"cutoff": cutoff})
        self.damping = damping

    def _compute(self, charge: int, **structure: object) -> Mapping[str, np.ndarray]:
        d3 = _checks.optional_module(self._package, "dispersion")
        damping = getattr(d3, _DAMPINGS[self.damping])
        model = d3.DispersionModel(**structure)
        model.set_realspace_cutoff(*self._ranges())
        return model.get_dispersion(damping(**{"s9": 0.0} | self.constants), grad=True)


class D4Dispersion(_Library):
    """DFT-D4 (Caldeweyher et al., J. Chem. Phys. 150, 154122 (2019)), from the dftd4 package.

    Its charges are those of its own electronegativity model, and not of the SCF. That model knows
    only crystals, so it sees the images of a wire or slab across a vacuum as wide as `cutoff`.

    Args:
        constants: `s8`, `a1` and `a2` (bohr), and any of `s6` (1), `s9` (1), `alp` (16), and in
            bohr `cutoff` (60), `cutoff3` (40) and `cutoff_cn` (30), as for `D3Dispersion`.
    """

    _aspect = _D4_ASPECT

    def __init__(self, **constants: float) -> None:
        super().__init__("d4", constants)

    def _compute(self, charge: int, **structure: object) -> Mapping[str, np.ndarray]:
        d4 = _checks.optional_module(self._package, "dispersion")
        model = d4.DispersionModel(charge=charge, **structure)
        model.set_realspace_cutoff(*self._ranges())
        return model.get_dispersion(d4.DampingParam(**self.constants), grad=True)


def dispersion_term(disp: str, constants: Mapping[str, float] | None, fitted_for: str) -> Term:
    """The term of the options `disp` and `disp_constants`, for a method or a family of sets."""
    model = str(disp).lower()
    _checks.choice(model, "disp", (*_CONSTANTS, "lj"))
    if constants is not None and (model == "lj" or not isinstance(constants, Mapping)):
        raise ValueError("disp_constants must be a dictionary, and is for D3 and D4 only.")
    if model == "lj":
        return LennardJones()
    published = _PUBLISHED.get(model, {}).get(fitted_for, {})
    if not published and not constants:
        others = [name for name, table in _PUBLISHED.items() if fitted_for in table] + ["lj"]
        raise ValueError(
            f"disp={disp!r} has no published constants for {fitted_for}. Give"
            f" {', '.join(_CONSTANTS[model][0])} in disp_constants, or use one of:"
            f" {', '.join(map(repr, others))}."
        )
    merged = published | dict(constants or {})
    return D4Dispersion(**merged) if model == "d4" else D3Dispersion(model[2:], **merged)
