"""The energy of the net charges q of the sites; `_gamma` has the functions of distance."""

from copy import copy
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from pyscf_ext.dftb.terms import _gamma
from pyscf_ext.dftb.terms._gamma import Cloud
from pyscf_ext.dftb.terms._kinds import Kinds, OnsiteMatrix
from pyscf_ext.semiempirical.electrostatics import CoulombSum, long_range
from pyscf_ext.semiempirical.radial import PairMatrix
from pyscf_ext.semiempirical.terms import Derivatives, PolynomialTerm, Sites, every_pair

_DENSE_SITES = 400  # up to here, building all of gamma costs less than a few direct sums


def _untruncated(
    sites: Sites, clouds: tuple[Cloud, ...], kinds: np.ndarray, order: int
) -> PairMatrix:
    pairs = every_pair(sites.spread(sites.geometry.coords))
    return PairMatrix(_gamma.untruncated_tables(clouds, order), kinds, pairs)


class SecondOrder(PolynomialTerm):
    """E = 1/2 sum q_s gamma_st q_t; Elstner et al., Phys. Rev. B 58, 7260 (1998).

    Args:
        clouds: one for each of `kinds`.
        ewald_tol: as the option of `DFTB`.
    """

    variable = "site_charges"
    divisible = True

    def __init__(self, clouds: tuple[Cloud, ...], kinds: Kinds, ewald_tol: float | None) -> None:
        self.clouds, self.kinds, self.ewald_tol = clouds, kinds, ewald_tol
        self._onsite_table = _gamma.onsite_tables(clouds)[0]

    def prepare(self) -> None:
        sites = self.sites
        self._kinds = self.kinds.of(sites)
        self._onsite = OnsiteMatrix(self._onsite_table, self._kinds, sites)
        serial_cluster = sites.geometry.lattice is None and sites.domain.size == 1
        self._small = serial_cluster and len(sites) <= _DENSE_SITES

    def release(self) -> None:
        for name in "_far", "_far_for_changes", "_near":
            vars(self).pop(name, None)

    # The large parts are made on first use, when the last geometry's have been freed.
    @cached_property
    def _far(self) -> CoulombSum:
        return long_range(self.sites.geometry, self.sites.domain, self.ewald_tol)

    @cached_property
    def _far_for_changes(self) -> CoulombSum:
        """A sum may remember its last charges, to add only their change. This one has its own."""
        return copy(self._far)

    @cached_property
    def _near(self) -> PairMatrix:
        """What `_far` leaves; with few sites, everything."""
        if self.sites.few:
            return _untruncated(self.sites, self.clouds, self._kinds, 2)
        tables = _gamma.second_order_tables(self.clouds, self._far.leaves_remainder)
        return PairMatrix(tables, self._kinds, self.sites.site_pairs(tables.cutoffs, self._kinds))

    @cached_property
    def _matrix(self) -> np.ndarray:
        sites, geometry = self.sites, self.sites.geometry
        if sites.few:
            return self._near.dense() + self._onsite.dense()
        if geometry.lattice is None and not self._far.leaves_remainder and sites.domain.size == 1:
            far = cdist(geometry.coords, geometry.coords)
            np.fill_diagonal(far, np.inf)
            np.reciprocal(far, out=far)
        else:
            far = np.array([self._far_for_changes.potential(q) for q in np.eye(geometry.natm)])
        shared = sites.spread(sites.spread(far).T) + self._near.dense()
        return sites.domain.sum(np.ascontiguousarray(shared)) + self._onsite.dense()

    def _product(self, far: CoulombSum, q: np.ndarray) -> np.ndarray:
        sites = self.sites
        v = sites.spread(far.potential(sites.by_atom(q), self.tolerance))
        return sites.entries.completed(v + self._near.products(q, q)[0]) + self._onsite.times(q)

    def potential(self, q: np.ndarray) -> np.ndarray:
        return self._matrix @ q if self._small else self._product(self._far, q)

    def response(self, q: np.ndarray, change: np.ndarray) -> np.ndarray:
        return (
            self._matrix @ change if self._small else self._product(self._far_for_changes, change)
        )

    def kernel(self, q: np.ndarray) -> np.ndarray:
        return self._matrix

    def derivatives(self, q: np.ndarray, q_out: np.ndarray) -> Derivatives:
        sites, left = self.sites, q_out - q / 2
        near, near_virial = self._near.derivatives(left, q)
        if sites.few:
            return sites.by_atom(near), near_virial
        far, far_virial = self._far.derivatives(
            sites.by_atom(left), sites.by_atom(q), self.tolerance
        )
        return sites.total(sites.by_atom(near) + far, near_virial + far_virial)


class ThirdOrder(PolynomialTerm):
    """E = -1/3 sum q_s Q_s Gamma_st q_t, with Q_s the net charge of the atom of site s.

    Gaus, Cui and Elstner, J. Chem. Theory Comput. 7, 931 (2011).

    Args:
        clouds: one for each of `kinds`, with its Hubbard derivative.
    """

    variable = "site_charges"
    degree = 3
    divisible = True

    def __init__(self, clouds: tuple[Cloud, ...], kinds: Kinds) -> None:
        self.clouds, self.kinds = clouds, kinds
        self._onsite_table = _gamma.onsite_tables(clouds)[1]

    def prepare(self) -> None:
        self._kinds = self.kinds.of(self.sites)
        self._onsite = OnsiteMatrix(self._onsite_table, self._kinds, self.sites)

    def release(self) -> None:
        vars(self).pop("_near", None)

    @cached_property
    def _near(self) -> PairMatrix:
        if self.sites.few:
            return _untruncated(self.sites, self.clouds, self._kinds, 3)
        tables = _gamma.third_order_tables(self.clouds)
        return PairMatrix(tables, self._kinds, self.sites.site_pairs(tables.cutoffs, self._kinds))

    @cached_property
    def _matrix(self) -> np.ndarray:
        return self.sites.domain.sum(self._near.dense()) + self._onsite.dense()

    def _atomic(self, x: np.ndarray) -> np.ndarray:
        return x if self.sites.shell is None else self.sites.spread(self.sites.by_atom(x))

    def _products(self, x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Gamma x and Gamma^T y."""
        if self.sites.few:
            return self._matrix @ x, y @ self._matrix
        right, left = self.sites.entries.completed(np.array(self._near.products(x, y)), 1)
        return right + self._onsite.times(x), left + self._onsite.times(y, transposed=True)

    def potential(self, q: np.ndarray) -> np.ndarray:
        whole = self._atomic(q)
        right, left = self._products(q, q * whole)
        return (whole * right + self._atomic(q * right) + left) / -3

    def response(self, q: np.ndarray, change: np.ndarray) -> np.ndarray:
        whole, whole_change = self._atomic(q), self._atomic(change)
        right, left = self._products(change, q * whole_change + change * whole)
        fixed = self._products(q, q)[0]
        spread = self._atomic(q * right + change * fixed)
        return (whole * right + whole_change * fixed + spread + left) / -3

    def kernel(self, q: np.ndarray) -> np.ndarray:
        gamma = self._matrix
        half = self._atomic(q)[:, None] * gamma + self._atomic(q[:, None] * gamma)
        rows, columns = self.sites.within_atoms
        half[rows, columns] += (gamma @ q)[rows]
        return (half + half.T) / -3

    def derivatives(self, q: np.ndarray, q_out: np.ndarray) -> Derivatives:
        change, whole = q_out - q, self._atomic(q)
        first = self._near.derivatives(q_out * whole + q * self._atomic(change), q)
        second = self._near.derivatives(q * whole, change)
        gradient = self.sites.by_atom(first[0] + second[0])
        return self.sites.total(gradient / -3, (first[1] + second[1]) / -3)
