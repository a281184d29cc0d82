"""The one rule that chooses a density solver: a model of the time and memory of each.

Times are seconds of two Zen 3 threads for a whole SCF with forces. They were fitted to DFTB and PM6
runs of water, an alkane, peptides, coronenes and crambin with 300 to 1,700 orbitals, and those of
solids to where sparse solvers overtook plain diagonalisation. Only their ratios matter.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pyscf.data.radii import COVALENT

from pyscf_ext._native import instruction_set
from pyscf_ext.geometry import Geometry, find_pairs

_BOND = 1.2  # times the sum of the covalent radii
_SAMPLED, _CUBE, _LONGEST_BOND = 20000, 30.0, 6.0  # bonds are counted on so many atoms; bohr
_ALWAYS_DENSE = 300  # orbitals below which no estimate is needed

# The dense solver's seconds for the cube and the square of the orbitals, without and with exchange.
_DENSE = (0.45e-9, 0.4e-6), (1.0e-9, 1.1e-6)

# A sparse solver's time goes with the pairs of orbitals within this many bohr of each other.
_NEAR = 11.5
_COUNTED, _LIQUID = 5000, 180.0  # more atoms than this are taken to be as crowded as water
# The more connected the heavy atoms, the further the density reaches. The microseconds for each
# such pair are interpolated over the bonds between heavy atoms for each of them: 0 in water, 1 in a
# peptide, 1.25 in fused rings, 1.5 to 2 in sheets and solids. A solver is not used beyond its last
# entry; close-packed matter is taken for a metal.
_SPARSE: dict[tuple[str, bool], dict[float, float]] = {
    ("local", False): {0: 2.4, 0.25: 5, 1: 6, 1.3: 12},
    ("sp2", False): {0: 4.8, 0.25: 9, 1: 10.5, 1.3: 14, 1.5: 100, 2.2: 160},
    ("local", True): {0: 4, 0.25: 6, 1: 9, 1.3: 20},
    ("sp2", True): {0: 7.5, 0.25: 10, 1: 13, 1.3: 22, 1.5: 100, 2.2: 160},
}
_START = 0.05, 0.1  # seconds at any size, as `_DENSE`
_WIDE_VECTORS = 1.4  # times as long with AVX-512, from which the dense solver gains more
_SMALL_GAP = 2.5  # likewise, if a temperature or an open shell suggests one

# Matrices of the dense solver and its SCF, for the first spin and the second.
_DENSE_MATRICES = (10, 4), (15, 20)
# A sparse solver's peak for each orbital and spin, with forces, in water at a tolerance of 1e-5.
_SPARSE_MEGABYTES = {
    ("local", False): 0.0095,
    ("sp2", False): 0.056,
    ("local", True): 0.027,
    ("sp2", True): 0.118,
}
_PER_DIGIT = 0.3  # of that, for each further digit of the tolerance
_HEAP = 0.7, 150.0  # this share more, up to so many MB: freed arrays of middling size leave holes
_FULL_MATRICES = 40  # what a sparse solver takes at the most, once its matrices have filled in


def _sample(geometry: Geometry) -> tuple[Geometry, np.ndarray]:
    """Of a large system, some cubes of atoms; and which of those have all their bonds there."""
    apart = _CUBE * (geometry.natm / _SAMPLED) ** (1 / 3)
    if apart <= _CUBE:
        return geometry, np.ones(geometry.natm, bool)
    arms = np.abs((geometry.coords - geometry.coords[0] + apart / 2) % apart - apart / 2).max(
        axis=1
    )
    kept = arms < _CUBE / 2
    cubes = replace(geometry, numbers=geometry.numbers[kept], coords=geometry.coords[kept])
    return cubes, arms[kept] < _CUBE / 2 - _LONGEST_BOND


@dataclass(frozen=True)
class Workload:
    """A self-consistent calculation, as far as its cost depends on it.

    Attributes:
        geometry: the atoms.
        nao: the number of orbitals.
        nspin: 1 if restricted, else 2.
        exchange: whether the method has exchange and an orthogonal basis, as NDDO has.
        kt: the electronic temperature, in hartree.
        conv_tol: the tolerance of the SCF.
    """

    geometry: Geometry
    nao: int
    nspin: int = 1
    exchange: bool = False
    kt: float = 0.0
    conv_tol: float = 1e-6

    @cached_property
    def bonds(self) -> float:
        """The bonds between atoms other than hydrogen, for each such atom."""
        geometry, counted = _sample(self.geometry)
        numbers, species = np.unique(geometry.numbers, return_inverse=True)
        cutoffs = _BOND * np.add.outer(COVALENT[numbers], COVALENT[numbers])
        cutoffs *= np.outer(numbers > 1, numbers > 1)
        pairs = find_pairs(geometry, cutoffs, species=species)
        ends = int(counted[pairs.first].sum() + counted[pairs.second].sum())
        return ends / 2 / max(int(np.sum(geometry.numbers[counted] > 1)), 1)

    @cached_property
    def neighbours(self) -> float:
        """About how many orbitals lie within 6 Å of one."""
        if self.geometry.natm > _COUNTED:
            return _LIQUID
        sizes, pairs = np.where(self.geometry.numbers > 2, 4, 1), find_pairs(self.geometry, _NEAR)
        return float(2 * sizes[pairs.first] @ sizes[pairs.second] / sizes.sum())


def megabytes(solver: str, work: Workload) -> float:
    """About the memory of a run, in MB. A sparse solver's is that for a wide gap.

    Args:
        solver: 'dense', 'sp2' or 'local'.
        work: the calculation.
    """
    if solver == "dense":
        first, second = _DENSE_MATRICES[work.exchange]
        return 8e-6 * work.nao**2 * (first + second * (work.nspin - 1))
    # The fewer hydrogens, the further the density reaches. Unlike `bonds`, this needs no search.
    hydrogens = int(np.count_nonzero(work.geometry.numbers == 1))
    reach = 3 - min(hydrogens / max(work.geometry.natm - hydrogens, 1), 2)
    digits = 1 + _PER_DIGIT * max(math.log10(1e-5 / work.conv_tol), -1)
    each = min(
        _SPARSE_MEGABYTES[solver, work.exchange] * reach * digits, 8e-6 * _FULL_MATRICES * work.nao
    )
    need = float(each * work.nao * work.nspin)
    return need + min(_HEAP[0] * need, _HEAP[1])


def _seconds(solver: str, work: Workload) -> float:
    """For one spin; infinity if the solver does not suit the system."""
    if solver == "dense":
        cubic, quadratic = _DENSE[work.exchange]
        return (cubic * work.nao + quadratic) * work.nao**2
    table = _SPARSE[solver, work.exchange]
    # An unpaired electron is often spread out, which local orbitals do not like.
    if work.bonds > max(table) or (solver == "local" and work.geometry.spin):
        return math.inf
    each = 1e-6 * math.exp(np.interp(work.bonds, list(table), np.log(list(table.values()))))
    each *= _WIDE_VECTORS if instruction_set() == "avx512" else 1
    each *= _SMALL_GAP if work.kt or work.nspin == 2 else 1
    return _START[work.exchange] + each * work.neighbours * work.nao


def fastest_solver(work: Workload) -> str:
    """'dense', 'sp2' or 'local': the one with the least estimated time for `work`, memory aside."""
    if work.nao < _ALWAYS_DENSE:
        return "dense"
    return min(("dense", "local", "sp2"), key=lambda solver: _seconds(solver, work))
