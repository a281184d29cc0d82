"""The choice of a density solver from the size and the bonding of a system."""

import numpy as np
from pyscf.data.radii import COVALENT

from pyscf_ext.geometry import Geometry, find_pairs

_BOND = 1.2  # times the sum of the covalent radii

# The more connected the heavy atoms, the further the density reaches, and the later a sparse solver
# overtakes diagonalisation. Each row holds up to a number of bonds between heavy atoms for each of
# them, and gives the best sparse solver and the number of orbitals from which it is the faster.
_CROSSOVERS = (
    (1.1, "local", 400),  # liquids, and chains such as peptides
    (1.1, "sp2", 1500),
    (1.3, "local", 1700),  # fused rings, such as coronene
    (1.3, "sp2", 2000),
    (2.2, "sp2", 4000),  # covalent sheets and solids
)


def fastest_solver(geometry: Geometry, nao: int) -> str:
    """The name of a solver. Close-packed matter is taken for a metal, which needs the dense one."""
    if nao < _CROSSOVERS[0][2]:
        return "dense"
    heavy = geometry.numbers > 1
    numbers, species = np.unique(geometry.numbers, return_inverse=True)
    cutoffs = _BOND * np.add.outer(COVALENT[numbers], COVALENT[numbers])
    cutoffs *= np.outer(numbers > 1, numbers > 1)
    bonds = len(find_pairs(geometry, cutoffs, species=species)) / max(heavy.sum(), 1)
    for most, solver, size in _CROSSOVERS:
        # An unpaired electron is often spread out, which local orbitals do not like.
        if bonds <= most and not (geometry.spin and solver == "local"):
            return solver if nao >= size else "dense"
    return "dense"
