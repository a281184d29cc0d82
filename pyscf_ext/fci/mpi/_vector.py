"""CI vectors whose rows are divided among ranks: the user's object, and the solver's bases."""

from typing import Any

import numpy as np

from pyscf_ext import _checks, _mpi
from pyscf_ext.fci.mpi._operators import DividedOperator, spin_product
from pyscf_ext.fci.mpi._parity import DividedSector
from pyscf_ext.fci.solve._basis import Basis, ParityBasis
from pyscf_ext.fci.space._space import Space, State, share_of

_NOT_WHOLE = (
    "No rank holds the whole CI vector: call its gather() on every rank, or solve with"
    " data='replicated'."
)


def spans(piece: Space) -> list[slice]:
    """Where the blocks of a share of the rows lie in a whole vector."""
    shares = ((offset, share_of(rows, piece.rows), n) for offset, rows, n in piece.piece().layout)
    return [slice(int(at + s.start * n), int(at + s.stop * n)) for at, s, n in shares]


def own_rows(piece: Space, whole: Any) -> np.ndarray:
    """A copy of a piece of a whole vector, which may be an HDF5 dataset."""
    return np.concatenate([whole[span] for span in spans(piece)])


class DistributedVector:
    """A CI vector of which each rank holds some rows (alpha strings).

    The methods of the solver that made it take it in place of a (na, nb) array.

    Attributes:
        data: this rank's coefficients, flat; a C-ordered block for each irrep of the alpha strings.
    """

    def __init__(self, piece: Space, data: np.ndarray, comm: _mpi.Comm) -> None:
        self._piece, self._comm = piece, comm
        self.data = data

    @property
    def shape(self) -> tuple[int, int]:
        """The shape (na, nb) of the whole array."""
        return self._piece.dense_shape

    def gather(self) -> np.ndarray:
        """PySCF's whole (na, nb) array, on every rank. Collective."""
        space, comm = self._piece.piece(), self._comm
        whole = np.zeros(space.size)
        parts = np.split(self.data, self._piece.layout[1:, 0])
        for span, part in zip(spans(self._piece), parts, strict=True):
            whole[span] = part
        return space.to_dense(comm.sum(whole))

    def _state(self, norb: int, nelec: tuple[int, int], comm: _mpi.Comm, name: str) -> State:
        piece, data = self._piece, _checks.real_array(self.data, name)
        if (piece.norb, piece.nelec, (piece.size,)) != (norb, nelec, data.shape):
            raise ValueError(
                f"{name} has {data.size} local elements for nelec={piece.nelec} in {piece.norb}"
                f" orbitals; that does not fit nelec={nelec} in {norb}."
            )
        if piece.rows != (comm.rank, comm.size):
            raise ValueError(f"{name} is divided among other ranks: pass {name}.gather().")
        return State(piece, data)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        raise TypeError(_NOT_WHOLE)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"A DistributedVector has no {name!r}. {_NOT_WHOLE}")

    def __repr__(self) -> str:
        return f"<DistributedVector: {self.data.size} of {self.shape[0]} x {self.shape[1]} here>"


class DividedBasis(Basis):
    """`Basis` over a share of the rows: its "whole" vectors are that piece."""

    operator: DividedOperator

    def __init__(self, operator: DividedOperator, *sector: DividedSector) -> None:
        super().__init__(operator, *sector)
        self.reduce, self.rank = operator.comm.sum, operator.comm.rank

    def work_length(self, single: bool) -> int:
        """With two pools of borrowed rows, of at most about a fifth of a vector each."""
        piece, ranks = self.space, self.space.rows[1]
        pool = min(piece.piece().size // 5, piece.nelec[0] * piece.size) if ranks > 1 else 0
        messages = 2 * pool + self.size * abs(self.sign)
        return super().work_length(single) + (messages // 2 if single and self.sign else messages)

    def spin_product(self, x: np.ndarray) -> np.ndarray:
        return self.apply(lambda c: spin_product(self.space, c, self.operator.comm), x)


class DividedParityBasis(DividedBasis, ParityBasis):
    """`ParityBasis` over a share of the rows."""
