"""Where the matrix elements of pairs of atoms lie: dense, in blocks, or on several ranks."""

from pyscf_ext.semiempirical.matrices._basis import Basis, BlockBasis, DenseBasis, Matrix
from pyscf_ext.semiempirical.matrices._bloch import BlochBasis, CrystalMatrix
from pyscf_ext.semiempirical.matrices._domain import Domain, Summable

__all__ = [
    "Basis",
    "BlochBasis",
    "BlockBasis",
    "CrystalMatrix",
    "DenseBasis",
    "Domain",
    "Matrix",
    "Summable",
]
