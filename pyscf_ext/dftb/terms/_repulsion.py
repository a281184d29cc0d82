"""The pairwise repulsive energy."""

from functools import cached_property

import numpy as np

from pyscf_ext.dftb.parameters import MAX_RANGE, REPULSION_TERMS, ParameterSet
from pyscf_ext.dftb.terms._kinds import Kinds
from pyscf_ext.semiempirical.terms import Derivatives, Term


class Repulsion(Term):
    """The splines of all pairs of species, as one list of intervals, searched in one pass."""

    def __init__(self, parameters: ParameterSet, species: Kinds) -> None:
        self.species = species
        kinds = range(len(parameters.elements))
        # Always the same one of the files a-b and b-a, so that the order of the atoms is no matter.
        splines = [parameters.files[min(a, b)][max(a, b)].repulsion for a in kinds for b in kinds]
        self.cutoffs = np.array([spline.knots[-1] for spline in splines]).reshape(len(kinds), -1)
        self._heads = np.array([[*spline.head, spline.knots[0]] for spline in splines])
        # Each spline gets a leading interval of zeros, where its exponential holds.
        self._starts = np.concatenate(
            [np.append(-1, s.knots[:-1]) + 2 * MAX_RANGE * k for k, s in enumerate(splines)]
        )
        self._origins = np.concatenate([np.append(0, spline.origins) for spline in splines])
        zeros = np.zeros(REPULSION_TERMS)
        self._coefficients = np.vstack([np.vstack([zeros, s.coefficients]) for s in splines]).T

    @cached_property
    def _result(self) -> tuple[float, Derivatives]:
        species = self.species.of_atoms(self.sites.geometry.numbers)
        pairs = self.sites.pairs(self.cutoffs, species)
        first, second, vectors = pairs.first, pairs.second, pairs.vectors
        r = np.sqrt(np.einsum("px,px->p", vectors, vectors))
        kind = species[first] * len(self.cutoffs) + species[second]
        interval = np.searchsorted(self._starts, r + 2 * MAX_RANGE * kind, side="right") - 1
        x = r - self._origins[interval]
        energy, slope = np.zeros((2, len(r)))
        for coefficients in self._coefficients[::-1]:
            slope = slope * x + energy
            energy = energy * x + coefficients[interval]
        a, b, c, knot = self._heads[kind].T
        close = r + 2 * MAX_RANGE * kind < knot + 2 * MAX_RANGE * kind  # rounded as in the search
        wall = np.exp(b[close] - a[close] * r[close])
        energy[close], slope[close] = wall + c[close], -a[close] * wall
        derivatives = self.sites.total(*pairs.derivatives(vectors * (slope / r)[:, None]))
        return self.sites.domain.sum(float(energy.sum())), derivatives

    def energy(self, q: np.ndarray) -> float:
        return self._result[0]

    def derivatives(self, q: np.ndarray, q_out: np.ndarray) -> Derivatives:
        return self._result[1]
