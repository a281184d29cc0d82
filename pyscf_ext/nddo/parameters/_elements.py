"""Elements and pairs of elements, from the JSON files beside this one; atoms.json explains them."""

import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from importlib import resources
from typing import Any

from pyscf.data import elements
from pyscf.data.nist import BOHR

# CODATA 2018, as in MOPAC. Heats are small differences of atomic energies, so the digits matter.
EV = 1 / 27.211386245988
KCAL = EV / 23.060547830619
ANGSTROM = 1 / BOHR

METHODS = ("PM6", "MNDO", "AM1", "PM3", "RM1")

_NOBLE_GASES = (0, 2, 10, 18, 36, 54, 86)
_P_BLOCK = 6  # elements at the end of a period


@dataclass(frozen=True, eq=False)
class Element:
    """One element in one method. Tuples run over its shells: s, or s and p, or s, p and d."""

    method: str
    symbol: str
    number: int
    period: int
    core: int  # the charge of the core, and the number of valence electrons
    radius: float  # covalent
    u: tuple[float, ...]
    beta: tuple[float, ...]
    zeta: tuple[float, ...]
    zeta_one_centre: tuple[float, ...]  # for the one-centre integrals that hold a d orbital
    g: tuple[float, ...]  # (ss|ss), then (ss|pp), (pp|pp), (pp|p'p') and (sp|sp)
    sd: tuple[float, ...]  # F0 and G2 of the s and d shells, where they are parameters
    core_additive: float | None  # the core's Klopman-Ohno term, if it does not act as s s does
    energy: float  # of the free atom
    heat: float  # of formation of the atom, in kcal/mol
    alpha: float | None  # in 1/ångström, like the core-core formulas
    gaussians: tuple[tuple[float, ...], ...]  # in eV and ångström

    @property
    def nshell(self) -> int:
        return len(self.zeta)

    @property
    def nao(self) -> int:
        return self.nshell**2

    @property
    def transition_metal(self) -> bool:
        """Whether the d shell lies one period below s and p. Lanthanides count."""
        return self.nshell == 3 and self.number <= _NOBLE_GASES[self.period] - _P_BLOCK

    @property
    def radial(self) -> tuple[int, ...]:
        """The principal quantum numbers in one-centre integrals and multipoles."""
        return (self.period, self.period, self.period - self.transition_metal)[: self.nshell]

    @property
    def principal(self) -> tuple[int, ...]:
        """Those in overlaps, where the empty shell of a noble gas is of the next period."""
        if self.number not in _NOBLE_GASES:
            return self.radial
        return (1, 2) if self.period == 1 else (self.period + 1, self.period)


@cache
def _read(name: str) -> dict[str, Any]:
    file = resources.files("pyscf_ext.nddo.parameters").joinpath(f"{name.lower()}.json")
    return json.loads(file.read_text("utf-8"))


def citations(method: str, symbols: Iterable[str]) -> list[str]:
    """The papers that hold the parameters of these elements."""
    known = _read(method)["citations"]
    return list(dict.fromkeys(filter(None, (known.get(key) for key in ("all", *symbols)))))


def peptide_barrier(method: str) -> float:
    """The height, in hartree, of MOPAC's term for each torsion about a peptide bond."""
    return KCAL * _read(method)["peptide"]


def pair_parameters(a: Element, b: Element) -> list[float] | None:
    """The diatomic core-core exponent (1/ångström) and factor, if the pair has them."""
    light, heavy = (a, b) if a.number < b.number else (b, a)
    return _read(a.method)["pairs"].get(heavy.symbol, {}).get(light.symbol)


def require_pair(a: Element, b: Element) -> None:
    """Refuse two elements whose core repulsion was never fitted."""
    if pair_parameters(a, b) or (a.alpha and b.alpha):
        return
    light, heavy = (a, b) if a.number < b.number else (b, a)
    every = (element(a.method, symbol) for symbol in _read(a.method)["elements"])
    partners = [other.symbol for other in every if pair_parameters(heavy, other)]
    raise ValueError(
        f"{a.method} has no parameters for the pair {light.symbol}-{heavy.symbol}. Use another"
        f" method, or replace an atom: {heavy.symbol} has them with {', '.join(partners)}."
    )


@cache
def element(method: str, symbol: str) -> Element:
    """The parameters of an element, or an error that lists those of the method."""
    known = _read(method)["elements"]
    if symbol not in known:
        raise ValueError(
            f"{method} has no parameters for {symbol} here. It supports {', '.join(known)}."
        )
    row, shared = known[symbol], _read("atoms")["atoms"][symbol]
    number = elements.charge(symbol)
    return Element(
        method=method,
        symbol=symbol,
        number=number,
        period=sum(number > noble for noble in _NOBLE_GASES),
        core=shared["core"],
        radius=ANGSTROM * shared["radius"],
        u=tuple(EV * x for x in row["u"]),
        beta=tuple(EV * x for x in row["beta"]),
        zeta=tuple(row["zeta"]),
        zeta_one_centre=tuple(row.get("zeta_one_centre", ())),
        g=tuple(EV * x for x in row["g"]),
        sd=tuple(EV * x for x in row.get("sd", ())),
        core_additive=row.get("core_additive"),
        energy=EV * row["energy"],
        heat=shared["heat"],
        alpha=row.get("alpha"),
        gaussians=tuple(map(tuple, row.get("gaussians", ()))),
    )
