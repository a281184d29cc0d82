"""Density matrices as the variable of the SCF: addressing, mixing and checkpoints."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse

from pyscf_ext.geometry import Geometry, Pairs
from pyscf_ext.nddo.terms import Atoms
from pyscf_ext.semiempirical.matrices import Basis, Matrix
from pyscf_ext.semiempirical.mixing import DensityMixer
from pyscf_ext.semiempirical.terms import Hamiltonian
from pyscf_ext.sparse import BlockMatrix

State = list[Matrix]  # this rank's blocks of the density matrix of each spin

# Changes are measured on atoms and across bonds, stretched by up to this factor. The other elements
# follow those, and sparse solvers let the weakly coupled ones come and go.
_STRETCH = 1.3
_NEGLIGIBLE = 1e-8
_SMALL = 100  # orbitals, up to which finding the bonds costs more than taking every element


class DensityMatrixHamiltonian(Hamiltonian):
    """A Hamiltonian in an orthogonal basis whose state is the density matrix."""

    mixing = 1.0
    history = 6

    def __init__(self, geometry: Geometry, basis: Basis, nspin: int, atoms: Atoms) -> None:
        super().__init__(geometry, basis, nspin)
        self.atoms = atoms
        self._stride = basis.block_sizes[basis.block].astype(np.int64)
        self._within_atom = atoms.row * self._stride[atoms.atom] + atoms.column
        if basis.dense:
            self._within_atom += (basis.nao + 1) * basis.first[atoms.atom]

    @cached_property
    def _near(self) -> Pairs:
        radii = _STRETCH * np.array([element.radius for element in self.atoms.elements])
        return self.basis.pairs(self.sites.geometry, radii[:, None] + radii, self.atoms.species)

    @cached_property
    def _no_pairs(self) -> Pairs:
        return self._near.select(np.zeros(len(self._near), bool))

    @cached_property
    def _across(self) -> tuple[np.ndarray, np.ndarray]:
        """For each element of the blocks of `_near`: its pair, and its place within the block."""
        sizes, first, second = self.basis.sizes, self._near.first, self._near.second
        counts = sizes[first] * sizes[second]
        pair = np.repeat(np.arange(len(counts)), counts)
        position = np.arange(len(pair)) - (np.cumsum(counts) - counts)[pair]
        row, column = np.divmod(position, sizes[second][pair])
        return pair, row * self._stride[second][pair] + column

    def empty(self) -> Matrix:
        """A zero matrix with this rank's on-site blocks."""
        basis = self.basis
        return np.zeros((basis.nao,) * 2) if basis.dense else basis.zeros(self._no_pairs)

    @cached_property
    def _bonded(self) -> BlockMatrix:
        return self.basis.zeros(self._near)

    def _readable(self, dm: Matrix) -> Matrix:
        """`dm`; or if reading would unpack it, a copy of its blocks on atoms and across bonds."""
        return dm.restricted(self._bonded).unpacked() if getattr(dm, "packed", None) else dm

    def _onsite_part(self, dm: Matrix) -> np.ndarray:
        if self.basis.dense:
            return dm.take(self._within_atom)
        places = self.basis.locate(self._readable(dm), self._no_pairs)
        return _take(places.data, places.onsite[self.atoms.atom], self._within_atom)

    def gather(self, state: Sequence[Matrix]) -> np.ndarray:
        """The on-site blocks of each spin; zero on the atoms of other ranks."""
        return np.array([self._onsite_part(dm) for dm in state])

    def scatter(self, matrix: Matrix, blocks: np.ndarray) -> None:
        """Add on-site blocks to those that this rank holds."""
        if self.basis.dense:
            matrix.reshape(-1)[self._within_atom] += blocks
            return
        places = self.basis.locate(matrix, self._no_pairs)
        start = places.onsite[self.atoms.atom]
        held = start >= 0
        places.data[(start + self._within_atom)[held]] += blocks[held]

    def sample(self, state: State) -> np.ndarray:
        """This rank's elements on atoms and across bonds; all of a small dense matrix."""
        if self.basis.dense and self.basis.nao <= _SMALL:
            return np.concatenate(state, axis=None)
        parts, (pair, within) = [], self._across
        for dm in map(self._readable, state):
            places = self.basis.locate(dm, self._near)
            parts += [self._onsite_part(dm), _take(places.data, places.upper[pair], within)]
        return np.concatenate(parts)

    def state_of(self, dms: Sequence[Matrix]) -> State:
        return [np.ascontiguousarray(dm) if self.basis.dense else dm for dm in dms]

    def combine(self, coefs: Sequence[float], states: Sequence[State]) -> State:
        if not self.basis.dense:
            return [BlockMatrix.combine(coefs, dms) for dms in zip(*states, strict=True)]
        if list(coefs) == [1, -1]:
            return [a - b for a, b in zip(*states, strict=True)]
        result = [coefs[0] * dm for dm in states[0]]
        for coef, state in zip(coefs[1:], states[1:], strict=True):
            for total, dm in zip(result, state, strict=True):
                total += coef * dm
        return result

    def dot(self, a: State | np.ndarray, b: State | np.ndarray) -> float:
        """Takes states or their samples."""
        a, b = (x if isinstance(x, np.ndarray) else self.sample(x) for x in (a, b))
        return self.basis.domain.sum(float(np.sum(a * b)))

    def max_abs(self, state: State) -> float:
        """The largest element, counted in electrons."""
        parts = state if self.basis.dense else [self.sample(state)]
        largest = max(max(part.max(), -part.min()) for part in parts)
        return self.occupancy * self.basis.domain.max(float(largest))

    def mixer(self) -> DensityMixer:
        return DensityMixer(self)

    def add_electrons(self, state: State, electrons: np.ndarray) -> None:
        """Spread `electrons` (natm,) evenly over the spins and the s and p orbitals, in place."""
        atoms = self.atoms
        each = electrons / (2 * np.minimum(self.basis.sizes, 4))
        for dm in state:
            self.scatter(dm, each[atoms.atom] * (atoms.diagonal & (atoms.row < 4)))

    def pack(self, state: State) -> dict[str, np.ndarray]:
        """Rows (spin, row, column, value) of the upper triangles, in the user's order."""
        parts = []
        for spin, dm in enumerate(state):
            upper = scipy.sparse.triu(self.basis.export(dm), format="coo")
            parts.append(
                np.column_stack([np.full(upper.nnz, spin), upper.row, upper.col, upper.data])
            )
        return {"elements": np.concatenate(parts)}

    def unpack(self, arrays: dict[str, np.ndarray]) -> State:
        basis, elements = self.basis, arrays["elements"]
        state = []
        for spin in range(self.nspin):
            rows = elements[elements[:, 0] == spin]
            i, j = rows[:, 1:3].astype(int).T
            values = np.where(i == j, 0.5, 1.0) * rows[:, 3]
            half = scipy.sparse.csr_array((values, (i, j)), (basis.nao,) * 2)
            state.append(basis.from_csr(half + half.T))
        return state

    def adopt(self, state: State, previous: Hamiltonian) -> State:
        if previous.basis is not self.basis:
            if moved := self.basis.taken_over(state, previous.basis):
                return moved
            return self.unpack(previous.pack(state))
        # In dynamics a state is made from earlier ones, and would keep every block they ever had.
        return state if self.basis.dense else [dm.filtered(_NEGLIGIBLE) for dm in state]


def _take(data: np.ndarray, start: np.ndarray, within: np.ndarray) -> np.ndarray:
    """data[start + within], and zero where the block is absent."""
    result, held = np.zeros(len(start)), start >= 0
    result[held] = data[(start + within)[held]]
    return result
