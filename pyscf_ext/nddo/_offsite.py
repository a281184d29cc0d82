"""The terms of NDDO that couple orbitals on different atoms: resonance and exchange."""

import numpy as np
from pyscf.lib import cartesian_prod

from pyscf_ext._native import load_kernel, num_threads
from pyscf_ext.geometry import Geometry
from pyscf_ext.nddo._tables import Model
from pyscf_ext.nddo._taper import Taper
from pyscf_ext.semiempirical.matrices import Basis, Matrix

_pairs = load_kernel("pyscf_ext.nddo._pairs")


def _lattice_shifts(lattice: np.ndarray, reach: float) -> np.ndarray:
    """The lattice vectors, shortest first, that can lead to a nearest image or one in reach."""
    corners = cartesian_prod([[-0.5, 0.5]] * 3) @ lattice
    wrapped = np.linalg.norm(corners, axis=1).max()
    longest = max(wrapped + max(wrapped, reach), np.linalg.norm(lattice, axis=1).min())
    counts = np.ceil(longest * np.linalg.norm(np.linalg.inv(lattice), axis=0))
    shifts = cartesian_prod([np.arange(-n, n + 1) for n in counts]) @ lattice
    lengths = np.linalg.norm(shifts, axis=1)
    order = np.argsort(lengths, kind="stable")
    return shifts[order[lengths[order] <= 1.001 * longest]]


class Offsite:
    """Runs the pair kernel on this rank's blocks; the results of the ranks add up.

    In a cell, resonance is summed over all images. Exchange goes to the nearest one alone, as the
    Γ-point density matrix cannot tell the images of an atom apart.
    """

    def __init__(
        self,
        geometry: Geometry,
        basis: Basis,
        species: np.ndarray,
        model: Model,
        taper: Taper | None,
    ) -> None:
        self.basis, self.species, self.model, self.taper = basis, species, model, taper
        self.positions, self.lattice = np.ascontiguousarray(geometry.coords), geometry.lattice
        self.atom_ptr = np.concatenate([[0], np.cumsum(np.bincount(basis.block))], dtype=np.int64)
        self.shifts = np.zeros((1, 3))
        if self.lattice is not None:
            self.inverse = np.linalg.inv(self.lattice)
            self.shifts = _lattice_shifts(self.lattice, model.reach)
            self.shortest = np.linalg.norm(self.shifts[1])
        self._resonant = None
        if not basis.dense:
            self._resonant = basis.zeros(basis.pairs(geometry, model.cutoffs, species))

    def _widened(self, dm: Matrix) -> Matrix:
        """A copy that also holds the blocks that resonance reaches."""
        return np.array(dm, order="C") if self.basis.dense else dm.add(self._resonant)

    def _run(self, x: Matrix, p: np.ndarray | None = None) -> np.ndarray:
        result = np.zeros((num_threads(), len(self.species), 2 if p is None else 3))
        _pairs.run(self, *self.basis.storage(x), p, result)
        return result.sum(axis=0)

    def fock(self, dm: Matrix) -> tuple[Matrix, float, float]:
        """H - K[dm] for one spin without one-centre terms, dm.K[dm], and the core repulsion."""
        fock = self._widened(dm)
        exchange, repulsion = self._run(fock).sum(axis=0)
        return fock, exchange, repulsion

    def gradient(self, dm_in: Matrix, dm: Matrix) -> np.ndarray:
        """The gradient of dm.(H - K[dm_in]) + dm_in.K[dm_in] / 2 + half the core repulsion."""
        x = self._widened(dm_in)
        p = np.ascontiguousarray(dm) if self.basis.dense else dm.restricted(x)
        return self._run(x, self.basis.values(p))
