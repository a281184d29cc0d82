"""The Coulomb interaction of all atoms' multipoles, with no integral stored."""

import numpy as np

from pyscf_ext._native import load_kernel
from pyscf_ext.geometry import Geometry, with_images
from pyscf_ext.nddo.integrals._smooth import ALPHA_REACH, SmoothPart, smooth_part
from pyscf_ext.nddo.integrals._tables import coulomb_tables
from pyscf_ext.nddo.integrals._taper import Taper
from pyscf_ext.nddo.terms._mesh import MultipoleMesh, fits_mesh
from pyscf_ext.nddo.terms._offsite import threads_for
from pyscf_ext.nddo.terms._onsite import Atoms, inner
from pyscf_ext.semiempirical.terms import Derivatives, PolynomialTerm

_multipoles = load_kernel("pyscf_ext.nddo.integrals._multipoles")

_COLUMN = 10.0  # bohr: wider columns hold more atoms out of reach, narrower ones waste vector lanes
_FEW_ATOMS = 100  # below this, sorting them in space takes longer than it saves

# Where the remainder ends, in bohr; a crystal's can be shorter as its tail is added on average.
_CELL_REACH, _OPEN_REACH = 24.0, 36.0
_METAL_REACH = 60.0  # filled d shells have a longer tail: 1e-5 hartree for a unit of a TiO2 sheet
_OPEN_ERROR = 1e-7  # hartree an atom at that reach, measured on water droplets
_MESH_ATOMS = 14000  # tuned on water droplets: a smaller one is summed faster pair by pair


class Coulomb(PolynomialTerm):
    """E = (q|q) / 2 over pairs of atoms, for moments q (natm, components) as in multipoles.h.

    Args:
        taper: multiplies the interaction. If it is shifted, two unit charges interact by
            T gamma + (1 - T) c, where c = 1 / radius. That is T (gamma - c), which has a finite
            range, plus c, which sums to c (Q² - sum q²) / 2. A cell leaves out the total charge Q.
        accuracy: the error, in hartree an atom, that the sum over a large cluster may have.

    Without a taper, cells and large clusters take a smooth part from a mesh, and only the remainder
    from pairs: see `SmoothPart`.
    """

    variable = "multipoles"

    def __init__(self, atoms: Atoms, taper: Taper | None, accuracy: float) -> None:
        self.atoms, self.taper, self.accuracy = atoms, taper, accuracy
        self.shift = 1 / taper.radius if taper and taper.shifted else 0.0

    def has_range(self, geometry: Geometry) -> bool:
        """Whether the sum over pairs ends at some distance."""
        return self.taper is not None or self._reach(geometry) is not None

    def _reach(self, geometry: Geometry) -> float | None:
        """Where the remainder ends, in bohr, or None if there is no mesh."""
        if self.taper is not None or not (geometry.dimension or geometry.natm > _MESH_ATOMS):
            return None
        helium = any(atom.symbol == "He" for atom in self.atoms.elements)
        if helium and not geometry.dimension:
            return None
        if helium:
            raise NotImplementedError(
                "Helium has no lattice sum: as it was fitted, its p orbitals feel the electrons of"
                " other atoms but not their cores. Set coulomb_taper=True."
            )
        if geometry.dimension == 3:
            return _CELL_REACH
        if geometry.dimension:
            metal = any(atom.transition_metal for atom in self.atoms.elements)
            return _METAL_REACH if metal else _OPEN_REACH
        reach = float(round(_OPEN_REACH * max(1, _OPEN_ERROR / self.accuracy) ** 0.25))
        large = geometry.natm > _MESH_ATOMS * (reach / _OPEN_REACH) ** 3
        return reach if large and fits_mesh(geometry, ALPHA_REACH / reach) else None

    def prepare(self) -> None:
        geometry, domain, elements = self.sites.geometry, self.sites.domain, self.atoms.elements
        self.mesh: MultipoleMesh | None = None
        reach = self._reach(geometry.whole)
        if reach is None:
            tables, taper = coulomb_tables(elements), self.taper
        else:
            smooth = smooth_part(elements, reach)
            tables, taper = smooth.tables, smooth.taper
            self.mesh = self._new_mesh(smooth)
        share = (0, 1) if domain.divided else (domain.rank, domain.size)
        threads = threads_for(geometry.natm)
        self._sum = _multipoles.MultipoleSum(
            tables, taper, self.shift, *self._layout(taper), share, threads
        )

    def _new_mesh(self, smooth: SmoothPart) -> MultipoleMesh:
        return MultipoleMesh(self.sites.geometry, self.atoms, smooth, self.sites.domain)

    def _sources(self, reach: float) -> tuple[np.ndarray, np.ndarray, int]:
        """Positions and their atoms, and how many of them, which come first, are no images."""
        geometry = self.sites.geometry
        positions, atom, forward = with_images(geometry, reach)
        kept = forward.astype(bool)  # the other images only repeat pairs from the other end
        kept[: geometry.natm] = True
        return positions[kept], atom[kept], geometry.natm

    def _mesh_potential(self, mesh: MultipoleMesh, q: np.ndarray) -> np.ndarray:
        return mesh.potential(q)

    def _mesh_derivatives(
        self, mesh: MultipoleMesh, left: np.ndarray, q: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return mesh.derivatives(left, q)

    def _layout(self, taper: Taper | None) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple]:
        """The positions, atom, start and grid of `MultipoleSum`."""
        geometry, species = self.sites.geometry, self.atoms.species
        natm, nelement = geometry.natm, len(self.atoms.elements)
        whole = (0.0, 0.0), _COLUMN, (1, 1)
        if taper is None and natm < _FEW_ATOMS:
            order, start = self.atoms.by_element
            return geometry.coords.take(order, 0), order, start, whole
        positions, atom, natm = self._sources(taper.reach if taper else 0.0)
        origin, extent = positions[:, :2].min(axis=0), np.ptp(positions[:, :2], axis=0)
        width = max(_COLUMN, extent.max() / np.sqrt(len(atom)))
        shape = (extent // width).astype(int) + 1
        column = np.ravel_multi_index(((positions[:, :2] - origin) // width).astype(int).T, shape)
        group = species[atom] + nelement * (np.arange(len(atom)) >= natm)
        key = group * shape.prod() + column
        order = np.lexsort((positions[:, 2], key))
        wanted = np.arange(max(group.max() + 1, nelement))[:, None] * shape.prod() + np.arange(
            shape.prod() + 1
        )
        start, grid = np.searchsorted(key[order], wanted), (origin, width, shape)
        if taper is None:  # one run per element; its order still keeps neighbours together
            return positions[order], atom[order], np.ascontiguousarray(start[:, [0, -1]]), whole
        return positions[order], atom[order], start, grid

    def potential(self, q: np.ndarray) -> np.ndarray:
        result = self._sum.potential(np.ascontiguousarray(q))
        if self.mesh:
            result += self._mesh_potential(self.mesh, q)
        atoms = self.sites.domain.atoms
        result = atoms.completed(result)
        if self.shift:
            charges = (q * self.atoms.scalars).sum(axis=1, keepdims=True)
            others = (
                -charges
                if self.sites.geometry.dimension
                else atoms.sum(float(atoms.own(charges).sum())) - charges
            )
            result += self.shift * others * self.atoms.scalars
        return result

    def linearise(self, q: np.ndarray) -> tuple[float, np.ndarray]:
        v = self.potential(q)
        atoms = self.sites.domain.atoms
        return -atoms.sum(inner(atoms.own(v), atoms.own(q))) / 2, v

    def derivatives(self, q: np.ndarray, q_out: np.ndarray) -> Derivatives:
        left = q_out - q / 2
        gradient, virial = self._sum.derivatives(left, np.ascontiguousarray(q))
        if self.mesh:
            far = self._mesh_derivatives(self.mesh, left, q)
            gradient, virial = gradient + far[0], virial + far[1]
        return self.sites.total(gradient, virial)
