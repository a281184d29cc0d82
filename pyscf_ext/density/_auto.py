"""The one rule that chooses a density solver: a model of the time and memory of each.

Times are seconds of one Skylake core for a whole SCF with forces. They were fitted to DFTB and PM6
runs of water, peptides and crambin with 400 to 1,700 orbitals, and those of fused rings and solids
to where sparse solvers overtook plain diagonalisation. Only their ratios matter.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pyscf.data.radii import COVALENT

from pyscf_ext._native import num_threads
from pyscf_ext.geometry import Geometry, find_pairs

_BOND = 1.2  # times the sum of the covalent radii
_ALWAYS_DENSE = 300  # orbitals below which no estimate is needed

# The dense solver's seconds for the cube and the square of the orbitals, without and with exchange.
_DENSE = (0.9e-9, 0.9e-6), (1.3e-9, 1.6e-6)

# The more connected the heavy atoms, the further the density reaches. A sparse solver's seconds for
# each orbital are interpolated over the bonds between heavy atoms for each of them: 0 in water, 1
# in a peptide, 1.25 in fused rings, 1.5 to 2 in sheets and solids. It is not used beyond its last
# entry; close-packed matter is taken for a metal.
_SPARSE = {
    ("local", False): {0: 0.65e-3, 1: 4e-3, 1.3: 11e-3},
    ("sp2", False): {0: 1.1e-3, 1: 7e-3, 1.3: 14e-3, 1.5: 40e-3, 2.2: 60e-3},
    ("local", True): {0: 1.7e-3, 1: 12e-3, 1.3: 25e-3},
    ("sp2", True): {0: 2.2e-3, 1: 9e-3, 1.3: 18e-3, 1.5: 40e-3, 2.2: 60e-3},
}
_PERIODIC = 1.7  # times as long: a cell has no surface, where atoms have fewer neighbours
_THREADED = 0.62, 0.75  # likewise with threads, from which the dense solver gains less; as `_DENSE`
_SMALL_GAP = 2.5  # likewise, if a temperature or an open shell suggests one

# Matrices of the dense solver and its SCF, for the first spin and the second.
_DENSE_MATRICES = (10, 4), (15, 20)
_SPARSE_MEGABYTES = {"local": 0.02, "sp2": 0.025}  # for each orbital and spin, in water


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

    @cached_property
    def bonds(self) -> float:
        """The bonds between atoms other than hydrogen, for each such atom."""
        numbers, species = np.unique(self.geometry.numbers, return_inverse=True)
        cutoffs = _BOND * np.add.outer(COVALENT[numbers], COVALENT[numbers])
        cutoffs *= np.outer(numbers > 1, numbers > 1)
        pairs = find_pairs(self.geometry, cutoffs, species=species)
        return len(pairs) / max(int(np.sum(self.geometry.numbers > 1)), 1)


def megabytes(solver: str, work: Workload) -> float:
    """About the memory of a run, in MB. For a sparse solver it is the least to expect.

    Args:
        solver: 'dense', 'sp2' or 'local'.
        work: the calculation.
    """
    if solver == "dense":
        first, second = _DENSE_MATRICES[work.exchange]
        return 8e-6 * work.nao**2 * (first + second * (work.nspin - 1))
    return _SPARSE_MEGABYTES[solver] * work.nao * work.nspin


def _seconds(solver: str, work: Workload) -> float:
    """For one spin; infinity if the solver does not suit the system."""
    if solver == "dense":
        cubic, quadratic = _DENSE[work.exchange]
        return (cubic * work.nao + quadratic) * work.nao**2
    table = _SPARSE[solver, work.exchange]
    # An unpaired electron is often spread out, which local orbitals do not like.
    if work.bonds > max(table) or (solver == "local" and work.geometry.spin):
        return math.inf
    each = math.exp(np.interp(work.bonds, list(table), np.log(list(table.values()))))
    each *= 1 if work.geometry.lattice is None else _PERIODIC
    each *= _THREADED[work.exchange] if num_threads() > 1 else 1
    return each * work.nao * (_SMALL_GAP if work.kt or work.nspin == 2 else 1)


def fastest_solver(work: Workload) -> str:
    """'dense', 'sp2' or 'local': the one with the least estimated time for `work`, memory aside."""
    if work.nao < _ALWAYS_DENSE:
        return "dense"
    return min(("dense", "local", "sp2"), key=lambda solver: _seconds(solver, work))
