"""The one screened product of block-sparse matrices. `BlockMatrix.product` is its checked form."""

from ._driver import (
    LazyProduct,
    LazyTranspose,
    Recipe,
    Slabs,
    Sum,
    Term,
    Weights,
    evaluate,
    scratch,
    shared_workspace,
)

__all__ = [
    "LazyProduct",
    "LazyTranspose",
    "Recipe",
    "Slabs",
    "Sum",
    "Term",
    "Weights",
    "evaluate",
    "scratch",
    "shared_workspace",
]
