"""Full CI on MPI ranks, with OpenMP inside each. See docs/fci-mpi.md.

After Z. Gan, Y. Alexeev, M. S. Gordon and R. A. Kendall, J. Chem. Phys. 119, 47 (2003).
"""

from pyscf_ext.fci.mpi._solver import FCISolver
from pyscf_ext.fci.mpi._vector import DistributedVector

__all__ = ["DistributedVector", "FCISolver"]
