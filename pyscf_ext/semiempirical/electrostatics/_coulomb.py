"""The Coulomb interaction of point charges, untruncated: a direct sum, or Ewald's."""

from copy import copy
from dataclasses import replace
from functools import cache
from importlib import import_module
from typing import Protocol

import numpy as np

from pyscf_ext._native import load_kernel, num_threads
from pyscf_ext.geometry import COINCIDENT, MAX_COORDINATE, Geometry, find_pairs
from pyscf_ext.semiempirical.electrostatics._ewald import PlainEwald, Split
from pyscf_ext.semiempirical.electrostatics._mesh import (
    REMAINDER_CUTOFF,
    MeshEwald,
    cluster_points,
    remainder,
)
from pyscf_ext.semiempirical.electrostatics._running import RunningSum
from pyscf_ext.semiempirical.matrices import Domain
from pyscf_ext.semiempirical.radial import PairMatrix, Piecewise, RadialTables

_longrange = load_kernel("pyscf_ext.semiempirical.electrostatics._longrange")


# The error of a potential in float32, per unit of charge and per bohr of the cluster's radius: it
# comes from rounding the coordinates.
_ROUGHNESS = 6e-8
_ROUGHEST = 1e-4  # in a larger cluster, float32 hardly resolves a bond
# The time of a mesh point in an SCF, and of a site with its longer list of neighbours, over that of
# a direct pair. Measured on water droplets, where the mesh is the faster from 30,000 atoms.
_POINT_COST, _SITE_COST = 35, 6000
_PAIRS_AT_ONCE = 3e8  # for each thread, between two returns to Python, which answers Ctrl-C


class CoulombSum(Protocol):
    """V_i = sum of q_j / r over all other sites and images. Under MPI, this rank's part of it.

    Attributes:
        leaves_remainder: if true, the caller must add q_j remainder(r) / r for all pairs within
            `REMAINDER_CUTOFF`; it can do that together with short-ranged terms of its own.
    """

    leaves_remainder: bool

    def potential(self, q: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
        """V (n,) of the charges `q` (n,), which may be wrong by `tolerance` hartree."""

    def gradient(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        """The derivative (n, 3) of p . V[q] with respect to the positions."""

    def derivatives(
        self, p: np.ndarray, q: np.ndarray, tolerance: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The gradient, and the virial (3, 3): the derivative with respect to a strain.

        They may be those of a potential that is wrong by `tolerance` hartree.
        """


class DirectSum(RunningSum):
    """1 / r among all sites, or with `split` only between those before it and those from it on."""

    leaves_remainder = False

    def __init__(self, coords: np.ndarray, domain: Domain, split: int | None = None) -> None:
        self._xyz = np.ascontiguousarray((coords - coords.mean(axis=0)).T)
        self._range = (len(coords), 0) if split is None else (split, split)
        self._domain = domain
        roughness = _ROUGHNESS * max(np.abs(self._xyz).max(), 20.0)
        super().__init__(len(coords), [roughness if roughness < _ROUGHEST else np.inf])

    def _sum(self, p: np.ndarray | None, q: np.ndarray, rough: bool = False) -> np.ndarray:
        rank, ranks, threads = self._domain.rank, self._domain.size, num_threads()
        turns = int(self._range[0] * len(q) / (2 * ranks * threads * _PAIRS_AT_ONCE)) + 1
        shares = ((turn * ranks + rank, turns * ranks) for turn in range(turns))
        parts = (
            _longrange.direct_sum(self._xyz, p, q, rough, *self._range, *s, threads) for s in shares
        )
        return sum(parts, next(parts))

    def _potential(self, q: np.ndarray, form: int) -> np.ndarray:
        return self._sum(None, q, rough=form == 0)[0]

    def gradient(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        return self._sum(p, q).T

    def derivatives(
        self, p: np.ndarray, q: np.ndarray, tolerance: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        gradient = self.gradient(p, q)
        return gradient, self._xyz @ gradient


def long_range(geometry: Geometry, domain: Domain, ewald_tol: float | None = None) -> CoulombSum:
    """The Coulomb sum that suits a cluster, wire, slab or crystal.

    Args:
        geometry: the sites. A charged crystal gets a neutralising background.
        domain: this rank's share of the work.
        ewald_tol: if given, a small crystal is summed term by term, down to terms of this size
            in hartree, as DFTB+ sums it.
    """
    if domain.divided:
        mpi = import_module("pyscf_ext.semiempirical.mpi")
        return mpi.divided_long_range(geometry, domain, ewald_tol)
    if geometry.lattice is None:
        # Every rank holds the whole mesh, while they share the pairs.
        saved = geometry.natm * (geometry.natm / (2 * domain.size) - _SITE_COST)
        if saved < 0 or saved < _POINT_COST * cluster_points(geometry.coords):
            return DirectSum(geometry.coords, domain)
    if ewald_tol is not None and (split := Split.for_cell(geometry, ewald_tol)):
        return PlainEwald(geometry, split, domain)
    return MeshEwald(geometry.coords, geometry.translations, domain)


@cache
def _remainder_table() -> Piecewise:
    return Piecewise.fit(lambda r: [remainder(r)], REMAINDER_CUTOFF)


class WholeCoulomb:
    """`long_range` together with its remainder, summed over the ranks of an undivided `domain`."""

    def __init__(self, geometry: Geometry, domain: Domain) -> None:
        self._far, self._near, self._domain = long_range(geometry, domain), None, domain
        if self._far.leaves_remainder:
            tables, species = (
                RadialTables([[_remainder_table()]]),
                np.zeros(geometry.natm, np.int32),
            )
            self._near = PairMatrix(tables, species, domain.pairs(geometry, REMAINDER_CUTOFF))

    def __copy__(self) -> "WholeCoulomb":
        """Shares the meshes and the pairs, but not the memory of the last charges."""
        other = object.__new__(WholeCoulomb)
        vars(other).update(vars(self), _far=copy(self._far))
        return other

    def potential(self, q: np.ndarray, tolerance: float = 0.0) -> np.ndarray:
        """As `CoulombSum.potential`."""
        near = 0.0 if self._near is None else self._near.products(q, q)[0]
        return self._domain.sum(self._far.potential(q, tolerance) + near)

    def gradient(self, p: np.ndarray, q: np.ndarray, tolerance: float) -> np.ndarray:
        """The first of `CoulombSum.derivatives`."""
        near = 0.0 if self._near is None else self._near.gradient(p, q)
        return self._domain.sum(
            np.ascontiguousarray(self._far.derivatives(p, q, tolerance)[0] + near)
        )


@cache
def _remainder_tables() -> RadialTables:
    """Species 0 is an atom and 1 a point charge; only unlike pairs have a range."""
    table = _remainder_table()
    unused = table._replace(cutoff=0.0)
    return RadialTables([[unused, table], [table, unused]])


class PointCharges:
    """The interaction of the atoms with fixed external charges, periodic if the atoms are.

    Args:
        geometry: the atoms.
        coords, charges: (n, 3) in bohr and (n,), of the external charges.
        domain: this rank's share of the work. Results are summed over the ranks.

    Attributes:
        potential: (natm,) in hartree, the potential of the charges at the atoms.
    """

    def __init__(
        self, geometry: Geometry, coords: np.ndarray, charges: np.ndarray, domain: Domain
    ) -> None:
        if np.abs(coords).max(initial=0) >= MAX_COORDINATE:
            raise ValueError(f"A point charge lies beyond {MAX_COORDINATE:.0e} bohr.")
        self._natm, self._domain = geometry.natm, domain
        self._charges = np.concatenate([np.zeros(geometry.natm), charges])
        species = np.repeat(np.array([0, 1], np.int32), [geometry.natm, len(charges)])
        sites = replace(geometry, numbers=species, coords=np.vstack([geometry.coords, coords]))
        close = find_pairs(sites, COINCIDENT * (1 - np.eye(2)), species=species)
        if len(close):
            raise ValueError(
                f"Point charge {close.first[0] - self._natm} lies on top of atom"
                f" {geometry.name(close.second[0])}."
            )
        self._far: CoulombSum
        self._near = None
        if geometry.lattice is None:
            self._far = DirectSum(sites.coords, domain, split=geometry.natm)
        else:
            self._far = MeshEwald(sites.coords, geometry.translations, domain)
            tables = _remainder_tables()
            pairs = find_pairs(sites, tables.cutoffs, domain.rows(sites.natm), species)
            self._near = PairMatrix(tables, species, pairs)
        potential = self._far.potential(self._charges)
        if self._near is not None:
            potential = potential + self._near.products(self._charges, self._charges)[0]
        self.potential = domain.sum(potential[: self._natm].copy())

    def gradient(self, atom_charges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The derivative of atom_charges . potential for the atoms and for the point charges."""
        return self.derivatives(atom_charges)[:2]

    def derivatives(self, atom_charges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The two gradients, and the virial (3, 3) for a strain that moves the charges too."""
        p = np.zeros_like(self._charges)
        p[: self._natm] = atom_charges
        both = np.vstack(self._far.derivatives(p, self._charges))
        if self._near is not None:
            both += np.vstack(self._near.derivatives(p, self._charges))
        both = self._domain.sum(np.ascontiguousarray(both))
        return both[: self._natm], both[self._natm : -3], both[-3:]
