"""Where the matrix elements of pairs of atoms lie: dense, in blocks, or on several ranks."""

from pyscf_ext.semiempirical.matrices._basis import Basis, BlockBasis, DenseBasis, Matrix
from pyscf_ext.semiempirical.matrices._domain import Domain, Summable

__all__ = ["Basis", "BlockBasis", "DenseBasis", "Domain", "Matrix", "Summable"]
