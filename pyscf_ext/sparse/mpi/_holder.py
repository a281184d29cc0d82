"""The sums of products of `sparse.weighted`, on the ranks of a midpoint layout."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from pyscf_ext._entries import Entries
from pyscf_ext.sparse._matrix import BlockMatrix
from pyscf_ext.sparse.product import Recipe, Sum
from pyscf_ext.sparse.weighted import Holder, Reduced

from ._matrix import DistributedMatrix
from ._midpoint import Midpoint


@dataclass(frozen=True)
class MidpointHolder(Holder[DistributedMatrix]):
    """A block and its mirror image are on one rank, so a part's transpose is the transpose's part.

    The blocks may have other sizes than the layout's, as long as there are as many.
    """

    layout: Midpoint
    serial = False

    def __post_init__(self) -> None:
        if not isinstance(self.layout, Midpoint):
            raise TypeError(
                f"Local orbitals need a Midpoint layout, not a {type(self.layout).__name__}. Use"
                " that, or SP2Solver."
            )

    def part(self, whole: DistributedMatrix) -> BlockMatrix:
        if not isinstance(whole, DistributedMatrix) or whole.layout is not self.layout:
            raise TypeError(f"{whole!r} is not a DistributedMatrix with the layout of the others.")
        return whole.local

    def whole(self, part: BlockMatrix) -> DistributedMatrix:
        return DistributedMatrix._of_owned(part, self.layout)

    def owned(self, matrix: BlockMatrix) -> BlockMatrix:
        return matrix.select(self.layout.owns(matrix.block_rows(), matrix.indices))

    def gathered(self, part: BlockMatrix) -> BlockMatrix:
        return self.layout._gathered(part)

    def nearby(self, part: BlockMatrix) -> scipy.sparse.csr_array:
        return self.layout._exchange.nearby(part) if self.layout._comm.size > 1 else part.to_scipy()

    def entries(self, sizes: np.ndarray) -> Entries:
        return self.layout._entries(sizes)

    def sum(self, value: Reduced) -> Reduced:
        return self.layout._comm.sum(value)

    def max(self, value: float) -> float:
        return self.layout._comm.max(float(value))

    def evaluate(self, recipe: Recipe) -> Sum:
        return self.layout._evaluate(recipe)
