"""PM6's force-field terms for triple bonds and planar nitrogen, as MOPAC 22.0.6 has them."""

import numpy as np

from pyscf_ext.geometry import Geometry, find_pairs
from pyscf_ext.nddo._parameters import ANGSTROM, KCAL, Element

H, C, N, S = 1, 6, 7, 16
_STRETCH = {(H, C): 1.25, (C, C): 1.2, (C, N): 1.2, (S, S): 1.2}


class Bonds:
    """Every bond in both directions, sorted by its first atom, by MOPAC's distance criterion."""

    def __init__(self, geometry: Geometry, elements: tuple[Element, ...], species: np.ndarray):
        def longest(a: Element, b: Element) -> float:
            key = min(a.number, b.number), max(a.number, b.number)
            return _STRETCH.get(key, 1.1) * (a.radius + b.radius)

        self.numbers = geometry.numbers
        limits = np.array([[longest(a, b) for a in elements] for b in elements])
        pairs = find_pairs(geometry, limits, species=species)
        first = np.concatenate([pairs.first, pairs.second])
        order = np.argsort(first, kind="stable")
        self.first = first[order]
        self.second = np.concatenate([pairs.second, pairs.first])[order]
        self.vectors = np.concatenate([pairs.vectors, -pairs.vectors])[order]
        self.lengths = np.linalg.norm(self.vectors, axis=1)
        self.count = np.bincount(first, minlength=geometry.natm)


def triple_bonds(bonds: Bonds) -> float:
    """12 kcal/mol for each bond under 1.27 Å between two carbons with two neighbours each."""
    linear = (bonds.numbers == C) & (bonds.count == 2)
    triple = linear[bonds.first] & linear[bonds.second] & (bonds.lengths < 1.27 * ANGSTROM)
    return 12 * KCAL * np.count_nonzero(triple) / 2


def planar_nitrogen(bonds: Bonds) -> tuple[float, np.ndarray]:
    """Energy and gradient of -0.5 kcal/mol exp[-10 (2 pi - sum of the three bond angles)].

    It applies to every nitrogen with three neighbours, of which at most one is a hydrogen.
    """
    natm = len(bonds.numbers)
    hydrogens = np.bincount(bonds.first, bonds.numbers[bonds.second] == H, natm)
    centres = (bonds.numbers == N) & (bonds.count == 3) & (hydrogens < 2)
    arms = np.flatnonzero(centres[bonds.first]).reshape(-1, 3)
    lengths = bonds.lengths[arms][..., None]
    unit = bonds.vectors[arms] / lengths
    angles, slopes = np.zeros(len(arms)), np.zeros_like(unit)
    for other in (np.roll(unit, 1, axis=1), np.roll(unit, -1, axis=1)):
        cosine = (unit * other).sum(axis=2, keepdims=True)
        towards = other - cosine * unit
        sine = np.linalg.norm(towards, axis=2, keepdims=True)
        angles += np.arctan2(sine, cosine).sum(axis=(1, 2)) / 2
        slopes -= towards / (np.maximum(sine, 1e-12) * lengths)
    energies = -0.5 * KCAL * np.exp(-10 * (2 * np.pi - angles))
    on_arms = 10 * energies[:, None, None] * slopes
    gradient = np.zeros((natm, 3))
    np.add.at(gradient, bonds.second[arms], on_arms)
    np.subtract.at(gradient, bonds.first[arms], on_arms)
    return float(energies.sum()), gradient
