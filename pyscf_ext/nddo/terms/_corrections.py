"""The force-field terms for triple bonds, planar nitrogen and peptide bonds, as MOPAC has them."""

import numpy as np
from numpy.polynomial import Polynomial

from pyscf_ext.geometry import Geometry, find_pairs
from pyscf_ext.nddo.parameters import ANGSTROM, KCAL, peptide_barrier
from pyscf_ext.nddo.terms._bonds import Arms, C, ForceField, H, N, O, bonds_of
from pyscf_ext.nddo.terms._onsite import Atoms
from pyscf_ext.semiempirical.terms import Derivatives

_TRIPLE_ENERGY = 12 * KCAL
_TRIPLE_STEP = 1.27 * ANGSTROM
_TRIPLE_RAMP = 1.21 * ANGSTROM, 1.33 * ANGSTROM
_X = Polynomial([0, 1])
_RAMP = 1 - 10 * _X**3 + 15 * _X**4 - 6 * _X**5 + (25 * _X - 5) * (_X * (1 - _X)) ** 3

_AMIDE = {(C, O): 1.3 * ANGSTROM, (C, N): 1.6 * ANGSTROM, (N, H): 1.3 * ANGSTROM}
_SUBSTITUENT = 1.7 * ANGSTROM  # from the nitrogen


class TripleBonds(ForceField):
    """PM6's 12 kcal/mol for each triple bond of two carbons.

    Args:
        smooth: False counts bonds under 1.27 Å between carbons with two neighbours each, as MOPAC
            22.0.6 does. True lets every C-C bond's share fall from 1 to 0 between 1.21 and 1.33 Å,
            as MOPAC 23.2 does.
    """

    def __init__(self, atoms: Atoms, smooth: bool) -> None:
        super().__init__(atoms)
        self.smooth = smooth

    def evaluate(self, geometry: Geometry) -> tuple[float, Derivatives]:
        carbon, (short, long) = geometry.numbers == C, _TRIPLE_RAMP
        if not geometry.has_pairs_within(long, carbon):
            return self.nothing()
        bonds = bonds_of(geometry, self.atoms)
        arms = np.flatnonzero(bonds.join(C, C) & (bonds.lengths < long))
        if not self.smooth:
            linear = (bonds.count[bonds.first[arms]] == 2) & (bonds.count[bonds.second[arms]] == 2)
            count = np.count_nonzero(linear & (bonds.lengths[arms] < _TRIPLE_STEP)) / 2
            return _TRIPLE_ENERGY * count, self.nothing()[1]
        x = np.maximum(bonds.lengths[arms] - short, 0) / (long - short)
        slopes = _TRIPLE_ENERGY / 2 * _RAMP.deriv()(x) / (long - short)
        return float(_TRIPLE_ENERGY / 2 * _RAMP(x).sum()), bonds.stretched(arms, slopes)


class PlanarNitrogen(ForceField):
    """PM6's -0.5 kcal/mol exp[-10 (2 pi - sum of the three bond angles)].

    It applies to every nitrogen with three neighbours, of which at most one is a hydrogen.

    Attributes:
        forces: False reports no derivatives, as MOPAC 22.0.6 does.
    """

    forces = True

    def evaluate(self, geometry: Geometry) -> tuple[float, Derivatives]:
        bonds = bonds_of(geometry, self.atoms)
        hydrogens = np.bincount(bonds.first, bonds.numbers[bonds.second] == H, geometry.natm)
        centres = (bonds.numbers == N) & (bonds.count == 3) & (hydrogens < 2)
        arms = np.flatnonzero(centres[bonds.first]).reshape(-1, 3)
        if not len(arms):
            return self.nothing()
        lengths = bonds.lengths[arms][..., None]
        unit = bonds.vectors[arms] / lengths
        angles, slopes = np.zeros(len(arms)), np.zeros_like(unit)
        for other in (unit[:, [1, 2, 0]], unit[:, [2, 0, 1]]):
            cosine = (unit * other).sum(axis=2, keepdims=True)
            towards = other - cosine * unit
            sine = np.linalg.norm(towards, axis=2, keepdims=True)
            angles += np.arctan2(sine, cosine).sum(axis=(1, 2)) / 2
            slopes -= towards / (np.maximum(sine, 1e-12) * lengths)
        energies = -0.5 * KCAL * np.exp(-10 * (2 * np.pi - angles))
        on_arms = 10 * energies[:, None, None] * slopes
        return float(energies.sum()), bonds.derivatives(arms.ravel(), on_arms.reshape(-1, 3))

    def derivatives(self, q: np.ndarray, q_out: np.ndarray) -> Derivatives:
        return super().derivatives(q, q_out) if self.forces else self.nothing()[1]


class PeptideBonds(ForceField):
    """MOPAC's k sin² of the two torsions O-C-N-X of each group O=C-NH-X.

    As in MOPAC, a carbon or a nitrogen is part of one group only: the first in the order of atoms.
    """

    def _torsions(self, arms: Arms) -> np.ndarray:
        """(n, 3): the arms from C to O, from C to N, and from N to X."""
        start = np.cumsum(arms.count) - arms.count
        to_o, to_n, to_h = (arms.join(*ends) & (arms.lengths < r) for ends, r in _AMIDE.items())
        rows, carbons, nitrogens = [], set(), set()
        carbonyl = dict(zip(arms.first[to_o][::-1], np.flatnonzero(to_o)[::-1], strict=True))
        for link in np.flatnonzero(to_n):
            c, n = arms.first[link], arms.second[link]
            around = [k for k in range(start[n], start[n] + arms.count[n]) if arms.second[k] != c]
            hydrogen = [k for k in around if to_h[k]][:1]
            other = [k for k in around if k not in hydrogen][:1]
            if c in carbonyl and hydrogen and other and c not in carbons and n not in nitrogens:
                rows += [(carbonyl[c], link, last) for last in hydrogen + other]
                carbons.add(c)
                nitrogens.add(n)
        return np.array(rows, int).reshape(-1, 3)

    def evaluate(self, geometry: Geometry) -> tuple[float, Derivatives]:
        arms = Arms(geometry, find_pairs(geometry, _SUBSTITUENT))
        torsions = self._torsions(arms)
        a, axis, b = arms.vectors[torsions].transpose(1, 0, 2)
        # sin² = 1 - (u.v)² / u² v², with the normals u and v of the two planes.
        u, v = np.cross(axis, a), np.cross(axis, b)
        uu, vv, uv = ((x * y).sum(axis=1, keepdims=True) for x, y in ((u, u), (v, v), (u, v)))
        uu, vv = np.maximum(uu, 1e-12), np.maximum(vv, 1e-12)
        height = peptide_barrier(self.atoms.elements[0].method)
        factor = -2 * height * uv / (uu * vv)
        on_u, on_v = factor * (v - uv / uu * u), factor * (u - uv / vv * v)
        on_axis = np.cross(a, on_u) + np.cross(b, on_v)
        slopes = np.stack([np.cross(on_u, axis), on_axis, np.cross(on_v, axis)], axis=1)
        energy = height * float(np.sum(1 - uv**2 / (uu * vv)))
        return energy, arms.derivatives(torsions.ravel(), slopes.reshape(-1, 3))
