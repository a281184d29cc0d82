"""The sums of products of `sparse.weighted`, on the ranks of a midpoint layout."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from pyscf_ext.sparse._matrix import BlockMatrix
from pyscf_ext.sparse.product import Recipe, Sum, Term, evaluate
from pyscf_ext.sparse.weighted import Holder, Reduced, weights_matrix

from ._layout import Request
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
        blocks = map(self.layout._comm.allgather, (part.block_rows(), part.indices, part.data))
        return BlockMatrix.from_blocks(part.row_sizes, part.col_sizes, *blocks)

    def sum(self, value: Reduced) -> Reduced:
        return self.layout._comm.sum(value)

    def max(self, value: float) -> float:
        return self.layout._comm.max(float(value))

    def evaluate(self, recipe: Recipe) -> Sum:
        layout = self.layout
        if self.layout._comm.size == 1:
            return evaluate(recipe)
        weights = recipe.weights and weights_matrix(recipe.weights, recipe.weight_scale)
        pattern = cast(BlockMatrix | None, recipe.pattern)
        products, halos = [], []  # the factors point into the halos
        number = np.arange(len(layout.sizes), dtype=np.int32)
        for t, (alpha, a, _, b, _) in enumerate(recipe.products):
            request = Request(alpha, 0.0, None, 0.0, 0.0, recipe.screen, False, pattern, weights)
            halos.append(
                layout._exchange(cast(BlockMatrix, a), cast(BlockMatrix, b), request, f"term {t}")
            )
            left, right = halos[-1].factors(number, number)
            products.append(Term(alpha, left, None, right, None))
        return evaluate(replace(recipe, products=products, window=layout._window))
