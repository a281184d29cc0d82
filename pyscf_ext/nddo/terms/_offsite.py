"""What couples orbitals on different atoms, resonance and exchange, and the core repulsion."""

from collections.abc import Sequence

import numpy as np
from pyscf.lib import cartesian_prod

from pyscf_ext._native import load_kernel, num_threads
from pyscf_ext.nddo.integrals._tables import bond_tables
from pyscf_ext.nddo.integrals._taper import Taper
from pyscf_ext.nddo.terms._folding import FoldedBasis
from pyscf_ext.nddo.terms._onsite import Atoms
from pyscf_ext.semiempirical.matrices import Basis, Matrix
from pyscf_ext.semiempirical.terms import Derivatives, Term

_pairs = load_kernel("pyscf_ext.nddo.integrals._pairs")

_ATOMS_PER_THREAD = 24  # tuned on alkanes: with fewer, waking a thread takes longer than its work
# Where the density has no block, one of the resonance acts in second order. So it is faint below
# this times the root of a potential's tolerance: a tenth of where a draft's orbitals are cut.
_FAINT = 0.03
_EARLY = 0.01  # a tolerance above this part of the accuracy is that of a draft


def threads_for(natm: int) -> int:
    """The threads that are worth starting for a sum over pairs."""
    return 1 if natm < 2 * _ATOMS_PER_THREAD else min(num_threads(), natm // _ATOMS_PER_THREAD)


def _lattice_shifts(translations: np.ndarray, dual: np.ndarray, reach: float) -> np.ndarray:
    """The lattice vectors, shortest first, that can lead to a nearest image or one in reach."""
    corners = cartesian_prod([[-0.5, 0.5]] * len(dual)) @ translations
    wrapped = np.linalg.norm(corners, axis=1).max()
    longest = max(wrapped + max(wrapped, reach), np.linalg.norm(translations, axis=1).min())
    counts = np.ceil(longest * np.linalg.norm(dual, axis=1))
    shifts = cartesian_prod([np.arange(-n, n + 1) for n in counts]) @ translations
    lengths = np.linalg.norm(shifts, axis=1)
    order = np.argsort(lengths, kind="stable")
    return shifts[order[lengths[order] <= 1.001 * longest]]


class Offsite(Term):
    """E = sum_spin P.(H - K[P] / 2) over the blocks between atoms, plus the core repulsion.

    q is the list of each spin's density matrix, and the potential that of its Fock matrix: it is
    not multiplied by the occupancy. In a cell, resonance is summed over all images. Exchange goes
    to the nearest one alone, as the Γ-point density matrix cannot tell images of an atom apart.

    Args:
        accuracy: that of the converged density. Well before then, faint resonance is left out.

    Attributes:
        edge: after `linearise`, the size of the exchange energy of atoms that are about half a
            cell apart, in hartree. It shows how far the density is from having died out.
    """

    variable = "density"
    divisible = True
    edge = 0.0

    def __init__(
        self,
        atoms: Atoms,
        basis: Basis,
        overlap_taper: Taper | None,
        exchange_taper: Taper | None,
        accuracy: float,
    ) -> None:
        self.atoms, self.basis, self.taper, self.accuracy = atoms, basis, exchange_taper, accuracy
        self.tables = bond_tables(atoms.elements, overlap_taper)

    def prepare(self) -> None:
        geometry, basis, tables = self.sites.geometry, self.basis, self.tables
        species, positions, translations = (
            self.atoms.species,
            geometry.coords,
            geometry.translations,
        )
        whole, rows, cell = basis, 0, None
        if isinstance(basis, FoldedBasis):
            whole, rows, species = basis.whole, geometry.natm, np.tile(species, basis.ncell)
            positions, translations = (
                basis.positions(geometry),
                basis.repeats.translations(geometry),
            )
        if geometry.dimension:
            dual = np.linalg.pinv(translations).T
            cell = translations, dual, _lattice_shifts(translations, dual, tables.reach)
        threads, self._share = threads_for(len(species)), 0.5 if rows else 1.0
        self._sum = _pairs.PairSum(
            tables, self.taper, whole, species, positions, cell, rows, threads
        )
        if not basis.dense:
            self._resonant = basis.zeros(basis.pairs(geometry, tables.cutoffs, species))
            self._strengths: np.ndarray | None = None

    def _strong(self, least: float) -> Matrix:
        """Zeros, in the blocks whose resonance is above `least` or that lie on the diagonal."""
        zeros = self._resonant
        if self._strengths is None:
            core = zeros.copy()
            self._sum.fock(self.basis.storage(core), core.data)
            self._strengths = core.block_norms().astype(np.float32)
            self._strengths[zeros.block_rows() == zeros.indices] = np.inf
        return zeros.select(self._strengths > least)

    def _widened(self, dm: Matrix, least: float = 0.0) -> Matrix:
        """The matrix, or a copy that also holds the blocks that resonance reaches."""
        if self.basis.dense:
            return np.ascontiguousarray(dm)
        return dm.add(self._strong(least) if least else self._resonant)

    def linearise(self, q: Sequence[Matrix]) -> tuple[float, list[Matrix]]:  # type: ignore[override]
        basis, focks, offset, edge = self.basis, [], 0.0, 0.0
        share = self._share / len(q)
        least = _FAINT * self.tolerance**0.5 * (self.tolerance > _EARLY * self.accuracy)
        for dm in (self._widened(own, least) for own in q):
            focks.append(np.empty_like(dm) if basis.dense else dm)
            exchange, repulsion, own = self._sum.fock(basis.storage(dm), basis.values(focks[-1]))
            offset += share * (exchange + repulsion)
            edge += share * own
        self.edge = basis.domain.sum(edge)
        return basis.domain.sum(offset), focks

    def potential(self, q: Sequence[Matrix]) -> list[Matrix]:  # type: ignore[override]
        return self.linearise(q)[1]

    def energy(self, q: Sequence[Matrix]) -> float:  # type: ignore[override]
        offset, focks = self.linearise(q)
        values = self.basis.values
        traces = [values(self._widened(dm)) @ values(f) for dm, f in zip(q, focks, strict=True)]
        return offset + self.basis.domain.sum(2 * float(np.mean(traces)))

    def derivatives(  # type: ignore[override]
        self, q: Sequence[Matrix], q_out: Sequence[Matrix]
    ) -> Derivatives:
        basis, natm = self.basis, self.sites.geometry.natm
        gradient, virial, share = np.zeros((natm, 3)), np.zeros((3, 3)), 2 * self._share / len(q)
        for dm_in, dm in zip(q, q_out, strict=True):
            x = self._widened(dm_in)
            p = np.ascontiguousarray(dm) if basis.dense else dm.restricted(x).unpacked()
            own, own_virial = self._sum.derivatives(basis.storage(x), basis.values(p))
            gradient += share * own.reshape(-1, natm, 3).sum(axis=0)
            virial += share * own_virial
        return self.sites.total(gradient, virial)
