"""Grimme's D3 and D4 dispersion, from the dftd3 and dftd4 packages, and the option `disp`."""

import warnings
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
_D4_ASPECT, _D4_WORST_ASPECT = 3.0, 5.0
_D4_MOST_ATOMS = 2000  # of a repeated cell, whose time grows as their square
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
    def _parts(self) -> list[Mapping[str, np.ndarray]]:
        """Results of the package that add up to the term, each for a whole number of cells."""

    def _ranges(self) -> tuple[float, ...]:
        two, three, coordination = self._cutoffs
        width = 0.0 if self.sites.geometry.lattice is None else _WIDTH
        return two + width / 2, three + width / 2, coordination, width, width

    def _structure(self, counts: tuple[int, ...] = (1, 1, 1)) -> dict[str, np.ndarray]:
        """The package's keywords for the atoms, or for `counts` times their cell."""
        geometry = self.sites.geometry
        if geometry.lattice is None:
            return {"numbers": geometry.numbers, "positions": geometry.coords}
        # The packages repeat a cell in every direction, so the open ones get a vacuum.
        normals = np.linalg.svd(geometry.translations)[2][geometry.dimension :]
        widths = np.ptp(geometry.coords @ normals.T, axis=0) + max(self._ranges())
        widths = _VACUUM_STEP * np.ceil(widths / _VACUUM_STEP)
        lattice = np.vstack([geometry.translations, widths[:, None] * normals])
        shifts = np.indices(counts).reshape(3, -1).T @ lattice
        return {
            "numbers": np.tile(geometry.numbers, len(shifts)),
            "positions": (shifts[:, None] + geometry.coords).reshape(-1, 3),
            "lattice": np.diag(counts) @ lattice,
            "periodic": np.ones(3, bool),
        }

    def prepare(self) -> None:
        geometry = self.sites.geometry
        if geometry.numbers.max() > _HEAVIEST:
            raise ValueError(
                f"There is no dispersion for {geometry.name(int(geometry.numbers.argmax()))}."
            )
        self._energy, gradient, virial = 0.0, np.zeros((geometry.natm, 3)), np.zeros((3, 3))
        for part in self._parts():
            by_cell = part["gradient"].reshape(-1, geometry.natm, 3)
            self._energy += float(part["energy"]) / len(by_cell)
            gradient += by_cell.mean(axis=0)
            virial += part["virial"] / len(by_cell)
        self._derivatives = gradient, virial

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

    def _parts(self) -> list[Mapping[str, np.ndarray]]:
        d3 = _checks.optional_module(self._package, "dispersion")
        damping = getattr(d3, _DAMPINGS[self.damping])
        model = d3.DispersionModel(**self._structure())
        model.set_realspace_cutoff(*self._ranges())
        return [model.get_dispersion(damping(**{"s9": 0.0} | self.constants), grad=True)]


class D4Dispersion(_Library):
    """DFT-D4 (Caldeweyher et al., J. Chem. Phys. 150, 154122 (2019)), from the dftd4 package.

    Its charges are those of its own electronegativity model, and not of the SCF. That model knows
    only crystals, so it sees the images of a wire or slab across a vacuum as wide as `cutoff`.

    Args:
        constants: `s8`, `a1` and `a2` (bohr), and any of `s6` (1), `s9` (1), `alp` (16), and in
            bohr `cutoff` (60), `cutoff3` (40) and `cutoff_cn` (30), as for `D3Dispersion`.
    """

    def __init__(self, **constants: float) -> None:
        super().__init__("d4", constants)

    def _repeats(self) -> tuple[int, ...]:
        """How often to repeat a long or flat cell, for the sake of its charges."""
        geometry = self.sites.geometry
        if geometry.lattice is None:
            return 1, 1, 1
        lengths, aspect = np.linalg.norm(self._structure()["lattice"], axis=1), _D4_ASPECT
        while True:
            counts = np.ceil(lengths.max() / lengths / aspect).astype(int)
            counts[geometry.dimension :] = 1
            if counts.prod() * geometry.natm <= max(_D4_MOST_ATOMS, geometry.natm):
                break
            aspect *= 1.1
        if aspect > _D4_WORST_ASPECT:
            warnings.warn(
                f"This cell is {lengths.max() / lengths.min():.0f} times as long as it is wide, and"
                " has too many atoms to be repeated. D4's charges are then inexact, and its energy"
                " may be off by a few per cent. Use less vacuum, or D3.",
                stacklevel=2,
            )
        return tuple(counts.tolist())

    def _compute(self, counts: tuple[int, ...], **changes: float) -> Mapping[str, np.ndarray]:
        d4 = _checks.optional_module(self._package, "dispersion")
        charge = self.sites.geometry.charge * np.prod(counts)
        model = d4.DispersionModel(charge=charge, **self._structure(counts))
        model.set_realspace_cutoff(*self._ranges())
        return model.get_dispersion(d4.DampingParam(**self.constants | changes), grad=True)

    def _parts(self) -> list[Mapping[str, np.ndarray]]:
        if (counts := self._repeats()) == (1, 1, 1):
            return [self._compute(counts)]
        # The three-body term has no charges in it, and would be slow in the supercell.
        return [self._compute(counts, s9=0.0), self._compute((1, 1, 1), s6=0.0, s8=0.0)]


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
