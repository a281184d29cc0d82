"""The polarisation of bonds: the response of all orbitals far from the Fermi level, by closure.

Electrons flow along a bond in proportion to its overlap population, sum_mn P_mn S_mn over the
orbitals of its two sites, and to the difference of their potentials. That makes the response a
graph Laplacian, which conserves charge and is as sparse as the bonds.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from pyscf_ext._entries import WHOLE, Entries
from pyscf_ext.semiempirical.matrices import Basis, Matrix

# hartree: a typical excitation from a bond to its antibond. Water wants 0.6, peptides 0.45, and
# silicon, oxides and gold 0.3; `calibrate` finds it for the system at hand.
_EXCITATION = 0.45
_CORRECTION = 0.6, 2.0  # the factors by which one step may change it
_WEAKEST = 5e-4  # overlap populations below this are no bonds
_DENSE_SITES = 200  # up to which a dense product is the faster


def _laplacian(
    basis: Basis, dm: Matrix, overlap: Matrix, site: np.ndarray, nsite: int
) -> np.ndarray | scipy.sparse.csr_array:
    """This rank's part of B - diag(B 1), for the positive overlap populations B."""
    if basis.dense:
        starts = site.searchsorted(np.arange(nsite))
        bonds = np.add.reduceat(np.add.reduceat(dm * overlap, starts, axis=1), starts)
        bonds[bonds < _WEAKEST] = 0
        bonds.flat[:: nsite + 1] -= bonds.sum(axis=1)
        return bonds if nsite <= _DENSE_SITES else scipy.sparse.csr_array(bonds)
    near = overlap.select(dm.block_norms() * overlap.block_norms() >= _WEAKEST)
    products = near.with_data(dm.restricted(near).data * near.data)
    gather = scipy.sparse.csr_array((np.ones(len(site)), site, np.arange(len(site) + 1)))
    bonds = scipy.sparse.csr_array(gather.T @ (products.filtered(_WEAKEST).to_scipy() @ gather))
    bonds.data[bonds.data < _WEAKEST] = 0
    bonds.eliminate_zeros()
    return bonds - scipy.sparse.csr_array(scipy.sparse.diags(bonds @ np.ones(nsite)))


class Bonds:
    """Called with a change of the potential (nspin, nsite), it gives that of the populations.

    Args:
        basis, overlap: of the Hamiltonian.
        dms: the density matrix of each spin, on the pattern of `overlap`.
        orbital_site: (nao,) the site of each orbital.
        sites: for the reductions over them.

    Attributes:
        matrix: this rank's part of the response of the charges, (nsite, nsite).
    """

    def __init__(
        self,
        basis: Basis,
        overlap: Matrix,
        dms: Sequence[Matrix],
        orbital_site: np.ndarray,
        sites: Entries = WHOLE,
    ) -> None:
        nsite, self._sites = int(orbital_site.max()) + 1, sites
        parts = [_laplacian(basis, dm, overlap, orbital_site, nsite) for dm in dms]
        self.matrix = (parts[0] + parts[-1]) * (2 / _EXCITATION)
        self._between = (parts[0] - parts[-1]) * (2 / _EXCITATION) if len(dms) == 2 else None

    def calibrate(self, potential: np.ndarray, surprise: np.ndarray) -> None:
        """Scale the response, after one to `potential` that was larger than told by `surprise`."""
        if told := self._sites.dot(potential, self(potential)):
            low, high = _CORRECTION
            self.scale(min(max(1 + self._sites.dot(potential, surprise) / told, low), high))

    def scale(self, factor: float) -> None:
        self.matrix = self.matrix * factor
        self._between = None if self._between is None else self._between * factor

    def __call__(self, potential: np.ndarray) -> np.ndarray:
        change = self.matrix @ potential.T
        if self._between is not None:
            change += self._between @ potential[::-1].T
        return np.ascontiguousarray(self._sites.completed(change).T)
