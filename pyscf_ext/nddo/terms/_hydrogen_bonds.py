"""The H4 and H-H terms of PM6-D3H4: Řezáč and Hobza, J. Chem. Theory Comput. 8, 141 (2012).

Lengths are in ångström here, as in the paper. The ranges are those of MOPAC 22.0.6.
"""

import numpy as np
from numpy.polynomial import Polynomial

from pyscf_ext.geometry import Geometry, find_pairs
from pyscf_ext.nddo.parameters import ANGSTROM, KCAL
from pyscf_ext.nddo.terms._bonds import Arms, C, ForceField, H, N, O
from pyscf_ext.semiempirical.terms import Derivatives

_DONOR_BOND, _LONGEST = 1.15, 5.5
_STRENGTH = KCAL * np.array([[2.01, 1.07], [3.10, 2.32]])  # [donor N or O, acceptor N or O]
_WATER, _AMMONIUM, _CARBOXYLATE = 0.42, 3.61, 1.41
_VALENCE_END = 1.6  # times the covalent length
_RADIAL = Polynomial([
    -4.68512000000450434811, 3.40736000001102778967, 5.31754666665572184314,
    -7.20687407406838786983, 3.25309629629461749545, -0.70087111111082800452,
    0.07357629629627092382, -0.00303407407407313510,
])  # fmt: skip
_SWITCH = Polynomial([0, 0, 0, 0, 35, -84, 70, -20])

_HH_PLATEAU = 25.46293603147693  # kcal/mol, below 1 Å
_HH_BRIDGE = Polynomial([
    7516.084696095140316, -31430.658335972289933, 52063.196799138342612,
    -42511.857982217959943, 17103.650110591705015, -2714.952351603469651,
])  # fmt: skip
_HH_TAIL = 118.7326, 1.53965, 1.72905  # h exp(-a r^n), from 1.5 Å on


def _tent(x: np.ndarray, centre: float) -> tuple[np.ndarray, np.ndarray]:
    """1 at the centre and 0 from a distance of 1 on, and its slope."""
    value = np.maximum(1 - abs(x - centre), 0)
    return value, np.sign(centre - x) * (value > 0)


class _Groups:
    """The factors by which water, ammonium and carboxylate groups scale a hydrogen bond.

    They follow from continuous valences: each neighbour counts as 1 up to the covalent length.
    """

    def __init__(self, arms: Arms, radii: np.ndarray) -> None:
        self.arms, natm, numbers = arms, len(radii), arms.numbers
        covalent = radii[arms.first] + radii[arms.second]
        x = np.clip((arms.lengths / covalent - 1) / (_VALENCE_END - 1), 0, 1)
        share = 1 - _SWITCH(x)
        self._share_slope = -_SWITCH.deriv()(x) / (covalent * (_VALENCE_END - 1))
        self._to_h = numbers[arms.second] == H
        self._valence = np.bincount(arms.first, share, natm)
        hydrogens = np.bincount(arms.first, share * self._to_h, natm)
        self._two_h, self._no_other = _tent(hydrogens, 2), _tent(self._valence - hydrogens, 0)
        self.water = 1 + (_WATER - 1) * self._two_h[0] * self._no_other[0]
        self._extra = (numbers == N) & (self._valence > 3)
        self.ammonium = 1 + (_AMMONIUM - 1) * (self._valence - 3) * self._extra
        self._triads = self._carboxylates()
        self._ideal = [
            _tent(self._valence[k], n) for k, n in zip(self._triads, (1, 3, 1), strict=True)
        ]
        self.carboxylate = np.ones(natm)
        self.carboxylate[self._triads[0]] += (_CARBOXYLATE - 1) * np.prod(
            [value for value, _ in self._ideal], axis=0
        )

    def _carboxylates(self) -> np.ndarray:
        """(3, n): each oxygen, its nearest carbon, and that carbon's nearest other oxygen."""
        arms, carbon, oxygens = self.arms, dict[int, int](), dict[int, list[int]]()
        links = np.flatnonzero(arms.join(O, C))
        links = links[np.argsort(arms.lengths[links], kind="stable")]
        for o, c in zip(arms.first[links].tolist(), arms.second[links].tolist(), strict=True):
            carbon.setdefault(o, c)
            oxygens.setdefault(c, []).append(o)
        rows = [
            [(o, c, other) for other in oxygens[c] if other != o][:1] for o, c in carbon.items()
        ]
        return np.array([triad for row in rows for triad in row], int).reshape(-1, 3).T

    def slopes(
        self, water: np.ndarray, ammonium: np.ndarray, carboxylate: np.ndarray
    ) -> np.ndarray:
        """dE/d(length) of the arms, from dE/d(factor) of each atom."""
        on_valence = (_AMMONIUM - 1) * ammonium * self._extra
        for k, atoms in enumerate(self._triads):
            rest = self._ideal[k - 1][0] * self._ideal[k - 2][0] * carboxylate[self._triads[0]]
            np.add.at(on_valence, atoms, (_CARBOXYLATE - 1) * rest * self._ideal[k][1])
        on_h = (_WATER - 1) * water * self._two_h[1] * self._no_other[0]
        on_other = (_WATER - 1) * water * self._two_h[0] * self._no_other[1]
        atom = self.arms.first
        return self._share_slope * (
            on_valence[atom] + np.where(self._to_h, on_h[atom], on_other[atom])
        )


class HydrogenBonds(ForceField):
    """H4: c f(r_DA) f(angle) f(groups) for each donor D, its hydrogen and acceptor A (N or O)."""

    def _triples(self, geometry: Geometry, near: Arms) -> tuple[Arms, np.ndarray, np.ndarray]:
        """The arms between N and O atoms; and for each triple its arm D-H of `near` and D-A."""
        polar = np.isin(geometry.numbers, (N, O))
        reach = np.array([[0, 0], [0, _LONGEST * ANGSTROM]])
        far = Arms(geometry, find_pairs(geometry, reach, polar, polar.astype(np.int32)))
        held = polar[near.first] & (near.numbers[near.second] == H)
        bonds = np.flatnonzero(held & (near.lengths < _DONOR_BOND * ANGSTROM))
        counts = far.count[near.first[bonds]]
        start = (np.cumsum(far.count) - far.count)[near.first[bonds]] - (np.cumsum(counts) - counts)
        bond, link = np.repeat(bonds, counts), np.repeat(start, counts) + np.arange(counts.sum())
        dh, ha = near.vectors[bond], far.vectors[link] - near.vectors[bond]
        kept = ((dh * ha).sum(axis=1) > 0) & ((ha**2).sum(axis=1) > near.lengths[bond] ** 2)
        return far, bond[kept], link[kept]

    def evaluate(self, geometry: Geometry) -> tuple[float, Derivatives]:
        radii, natm = np.array([atom.radius for atom in self.atoms.elements]), geometry.natm
        ends = _VALENCE_END * (radii[:, None] + radii)
        near = Arms(geometry, find_pairs(geometry, ends, species=self.atoms.species))
        far, bond, link = self._triples(geometry, near)
        if not len(bond):
            return self.nothing()
        groups = _Groups(near, radii[self.atoms.species])
        donor, acceptor = far.first[link], far.second[link]
        kinds = geometry.numbers[donor] - N, geometry.numbers[acceptor] - N
        both_o = kinds[0] * kinds[1]
        water = np.where(both_o, groups.water[donor], 1)
        ammonium, carboxylate = groups.ammonium[donor], groups.carboxylate[acceptor]
        strength = _STRENGTH[kinds] * water * ammonium * carboxylate

        dh, ha = near.vectors[bond], far.vectors[link] - near.vectors[bond]
        r_dh, r_ha = near.lengths[bond, None], np.linalg.norm(ha, axis=1, keepdims=True)
        cosine = np.minimum((dh * ha).sum(axis=1, keepdims=True) / (r_dh * r_ha), 1)
        bend = np.arccos(cosine[:, 0]) * 2 / np.pi
        r = far.lengths[link] / ANGSTROM
        angular, radial = 1 - _SWITCH(bend) ** 2, _RADIAL(r)
        energies = strength * angular * radial

        sine = np.maximum(np.sin(bend * np.pi / 2), 1e-12)
        on_cosine = strength * radial * _SWITCH(bend) * _SWITCH.deriv()(bend) * 4 / (np.pi * sine)
        on_dh = on_cosine[:, None] * (ha / r_ha - cosine * dh / r_dh) / r_dh
        on_ha = on_cosine[:, None] * (dh / r_dh - cosine * ha / r_ha) / r_ha
        on_factors = (
            np.bincount(donor, energies / water * both_o, natm),
            np.bincount(donor, energies / ammonium, natm),
            np.bincount(acceptor, energies / carboxylate, natm),
        )
        parts = (
            near.derivatives(bond, on_dh - on_ha),
            far.derivatives(link, on_ha),
            far.stretched(link, strength * angular * _RADIAL.deriv()(r) / ANGSTROM),
            near.stretched(np.arange(len(near.first)), groups.slopes(*on_factors)),
        )
        gradient, virial = (np.sum(own, axis=0) for own in zip(*parts, strict=True))
        return float(energies.sum()), (gradient, virial)


class HydrogenRepulsion(ForceField):
    """The repulsion of every two hydrogen atoms that PM6-D3H4 adds."""

    def evaluate(self, geometry: Geometry) -> tuple[float, Derivatives]:
        hydrogen = geometry.numbers == H
        reach = np.array([[0, 0], [0, _LONGEST * ANGSTROM]])
        pairs = find_pairs(geometry, reach, hydrogen, hydrogen.astype(np.int32))
        vectors, (height, decay, power) = pairs.vectors, _HH_TAIL
        r = np.linalg.norm(vectors, axis=1) / ANGSTROM
        tail, ranges = height * np.exp(-decay * r**power), [r <= 1, r < 1.5]
        energies = np.select(ranges, [_HH_PLATEAU, _HH_BRIDGE(r)], tail)
        slopes = np.select(
            ranges, [0, _HH_BRIDGE.deriv()(r)], -decay * power * r ** (power - 1) * tail
        )
        on_vectors = vectors * (KCAL * slopes / (r * ANGSTROM**2))[:, None]
        return KCAL * float(energies.sum()), pairs.derivatives(on_vectors)
