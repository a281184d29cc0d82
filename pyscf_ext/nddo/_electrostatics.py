"""The Coulomb interaction of all atoms' multipoles, summed directly with nothing stored."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pyscf_ext._native import load_kernel, num_threads
from pyscf_ext.geometry import Geometry, with_images
from pyscf_ext.nddo._tables import Model
from pyscf_ext.nddo._taper import Taper
from pyscf_ext.semiempirical.matrices import Domain

_multipoles = load_kernel("pyscf_ext.nddo._multipoles")

_PADDING = 8  # the kernel reads whole vectors of sources
_COLUMN = 10.0  # bohr: wider columns hold more atoms out of reach, narrower ones waste vector lanes


@dataclass(frozen=True)
class _Columns:
    """A grid in x and y. The sources are sorted by group, column and z."""

    origin: Any
    width: float
    shape: Any
    start: np.ndarray  # (groups, columns + 1); the groups are the elements, then their images


class Electrostatics:
    """The potential and forces of moments (natm, components), as ordered in multipoles.h.

    Each rank takes a share of the pairs, and gets the sum over ranks.

    With a shifted taper, two unit charges interact by T gamma + (1 - T) c, where c = 1 / radius.
    That is T (gamma - c), which has a finite range, plus c, which sums to c (Q² - sum q²) / 2. A
    cell leaves out the total charge Q.
    """

    def __init__(
        self,
        geometry: Geometry,
        species: np.ndarray,
        model: Model,
        taper: Taper | None,
        domain: Domain,
    ) -> None:
        self.species, self.model, self.taper = species, model, taper
        self.shift = 1 / taper.radius if taper and taper.shifted else 0.0
        self.periodic, self.domain = geometry.lattice is not None, domain
        natm, nelement = geometry.natm, len(model.elements)
        positions, atom, forward = with_images(geometry, taper.reach if taper else 0.0)
        kept = forward.astype(bool)  # the other images only repeat pairs from the other end
        kept[:natm] = True
        positions, atom = positions[kept], atom[kept]
        self.positions = positions[:natm]
        origin, extent = positions[:, :2].min(axis=0), np.ptp(positions[:, :2], axis=0)
        width = max(_COLUMN, extent.max() / np.sqrt(len(atom)))
        shape = (extent // width).astype(int) + 1
        column = np.ravel_multi_index(((positions[:, :2] - origin) // width).astype(int).T, shape)
        group = species[atom] + nelement * (np.arange(len(atom)) >= natm)
        key = group * shape.prod() + column
        order = np.lexsort((positions[:, 2], key))
        wanted = np.arange(group.max() + 1)[:, None] * shape.prod() + np.arange(shape.prod() + 1)
        start = np.searchsorted(key[order], wanted)
        if taper is None:  # one run per element; its order still keeps neighbours together
            start, shape = start[:, [0, -1]], np.ones(2, int)
        self.columns = _Columns(origin, width, shape, np.ascontiguousarray(start, dtype=np.int64))
        self.source_atom = atom[order].astype(np.int64)
        self.source_positions = positions[order].T
        self.targets = np.arange(domain.rank, natm, domain.size, dtype=np.int64)

    def _run(self, first: np.ndarray, second: np.ndarray, gradient: bool) -> np.ndarray:
        """The sum over pairs, with the moments `first` at one end and `second` at the other."""
        count, width = len(self.source_atom), 3 if gradient else first.shape[1]
        sources = np.zeros((3 + second.shape[1], count + _PADDING))
        sources[:3, :count] = self.source_positions
        sources[3:, :count] = second.T[:, self.source_atom]
        result, reactions = np.zeros((len(first), width)), np.zeros((width, count + _PADDING))
        centres = np.hstack([self.positions, first])
        _multipoles.run(self, gradient, centres, sources, result, reactions, num_threads())
        for component, weights in enumerate(reactions[:, :count]):
            result[:, component] += np.bincount(self.source_atom, weights)
        return self.domain.sum(result)

    def potential(self, moments: np.ndarray) -> np.ndarray:
        """The derivative of the energy (moments|moments) / 2 with respect to the moments."""
        scalars = np.arange(moments.shape[1]) < self.model.nshell[self.species, None]
        charges = (moments * scalars).sum(axis=1, keepdims=True)
        others = -charges if self.periodic else charges.sum() - charges
        return self._run(moments, moments, False) + self.shift * others * scalars

    def gradient(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The gradient (natm, 3) of (left|right) = sum(left * potential(right))."""
        return self._run(left, right, True) + self._run(right, left, True)
