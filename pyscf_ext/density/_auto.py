"""The one rule that chooses a density solver."""

from dataclasses import dataclass

import numpy as np
from pyscf.data.radii import COVALENT

from pyscf_ext.geometry import Geometry, find_pairs

_BOND = 1.2  # times the sum of the covalent radii
_DENSE_MATRICES = 7  # held at once for one spin, LAPACK's workspace included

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


@dataclass(frozen=True)
class Workload:
    """A self-consistent calculation, as far as its cost depends on it.

    Attributes:
        geometry: the atoms.
        nao: the number of orbitals.
        nspin: 1 if restricted, else 2.
        exchange: whether the method has exchange and an orthogonal basis, as NDDO has.
        kt: the electronic temperature, in hartree.
    """

    geometry: Geometry
    nao: int
    nspin: int = 1
    exchange: bool = False
    kt: float = 0.0


def megabytes(solver: str, work: Workload) -> float:
    """The memory of a run with 'dense', 'sp2' or 'local', in MB."""
    if solver == "dense":
        return 8e-6 * work.nao**2 * (_DENSE_MATRICES + 3 * (work.nspin - 1))
    return 0.02 * work.nao * work.nspin


def fastest_solver(work: Workload) -> str:
    """'dense', 'sp2' or 'local'. Close-packed matter is taken for a metal, which needs 'dense'."""
    geometry = work.geometry
    if work.kt or work.nao < (2000 if work.exchange and work.nspin == 2 else _CROSSOVERS[0][2]):
        return "dense"
    heavy = geometry.numbers > 1
    numbers, species = np.unique(geometry.numbers, return_inverse=True)
    cutoffs = _BOND * np.add.outer(COVALENT[numbers], COVALENT[numbers])
    cutoffs *= np.outer(numbers > 1, numbers > 1)
    bonds = len(find_pairs(geometry, cutoffs, species=species)) / max(heavy.sum(), 1)
    if work.exchange:
        return "sp2" if bonds > 0.3 else "local"
    for most, solver, size in _CROSSOVERS:
        # An unpaired electron is often spread out, which local orbitals do not like.
        if bonds <= most and not (geometry.spin and solver == "local"):
            return solver if work.nao >= size else "dense"
    return "dense"
