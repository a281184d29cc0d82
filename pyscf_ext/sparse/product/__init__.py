"""The one screened product of block-sparse matrices. `BlockMatrix.product` is its checked form."""

from ._driver import Recipe, Sum, Term, Weights, evaluate, scratch, shared_workspace

__all__ = ["Recipe", "Sum", "Term", "Weights", "evaluate", "scratch", "shared_workspace"]
