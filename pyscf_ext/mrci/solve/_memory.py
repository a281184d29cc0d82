"""How a solve divides `max_memory`, decided from counts before anything large is allocated."""

from dataclasses import dataclass, replace
from math import comb

import numpy as np

from pyscf_ext._native import num_threads
from pyscf_ext.davidson import Davidson
from pyscf_ext.fci.space import NIRREP
from pyscf_ext.mrci.sigma._hamiltonian import STREAMED_BYTES, integral_bytes
from pyscf_ext.mrci.sigma._product import kinds, tabulated_elements
from pyscf_ext.mrci.sigma._sweep import DENSE_COLUMNS, DENSE_ELEMENTS
from pyscf_ext.mrci.space._space import Space
from pyscf_ext.mrci.space._spin import count_couplings, kernels

# Bytes of tables and of the temporaries that make them, measured with tracemalloc on MR-CISD, CISD,
# CISDTQ and RAS spaces with a large RAS2.
_ROW_BYTES = 100
_INTERMEDIATE_BYTES = 100
_EXTERNAL_BYTES = 100
_LEAST_FETCHED = 1 << 17  # smaller messages cost more in latency than they save in memory


@dataclass(frozen=True)
class Budget:
    """What each part may take.

    Attributes:
        streamed: whether the integrals lie in a scratch file.
        transform: MB for the integral transformation.
        davidson: MB for the solver's vectors.
    """

    streamed: bool
    transform: float
    davidson: float


def fetched_elements(space: Space, ranks: int) -> int:
    """The coefficients that a rank may fetch for one round."""
    return max(space.size // (2 * ranks), _LEAST_FETCHED)


def _table_bytes(space: Space) -> float:
    intermediates = sum(
        replace(space, nelec=(space.nelec[0] - a, space.nelec[1] - b), holes=space.holes + 2).nrows
        for a, b in kinds(space, pure=True)
    )
    externals = sum(comb(space.ras3, a) * comb(space.ras3, b) for a, b in space.splits())
    n = sum(space.nelec)
    nopen = min(n, 2 * space.norb - n, space.ras2 + space.holes + space.particles)
    nopen -= (nopen - n) % 2
    couplings = count_couplings(nopen, space.spin) * comb(nopen, (nopen + space.spin) // 2)
    tables = _ROW_BYTES * space.nrows + _INTERMEDIATE_BYTES * intermediates
    return tables + (_EXTERNAL_BYTES + 2 * space.ras3) * externals + 8 * 6 * couplings


def _product_bytes(space: Space) -> float:
    """The unfolded integrals, the dense matrices and the threads' panels."""
    orbsym = np.array(space.orbsym)
    outside = (np.arange(space.norb) >= space.internal).astype(int)
    level, irrep = outside[:, None] + outside, orbsym[:, None] ^ orbsym
    inner, every = (
        np.bincount(irrep[level <= min(most, space.particles)], minlength=NIRREP) for most in (1, 2)
    )
    unfolded = float(inner @ inner) * (1.25 if space.spin > 1 else 1)
    columns = max(comb(space.ras3, m // 2) ** 2 for m in range(max(space.particles, 1)))
    dense = 2 * 2 * max(max(DENSE_COLUMNS, columns) * int(every.max()), DENSE_ELEMENTS)
    return 8 * (unfolded + dense + 2 * num_threads() * kernels.PANEL_WIDTH * int(every.max()))


def divide(space: Space, nroots: int, max_memory: float, nao: int, ranks: int = 1) -> Budget:
    """The budget of one rank, or a MemoryError that names the least that would do.

    Args:
        space: that of the solve.
        nroots: the roots to find.
        max_memory: MB.
        nao: the basis functions from which the integrals are transformed.
        ranks: the processes that share the vectors.
    """
    functions = space.nstates / ranks
    vectors = 2 * space.size / ranks + (2 + nroots) * functions
    vectors += (2 * nroots + 8) * space.limited(1).nstates  # guesses
    if ranks == 1:  # matrices between rows
        vectors += tabulated_elements(space)
    else:
        vectors += 3 * fetched_elements(space, ranks) + (nroots + 1) * space.nstates
    fixed = (8 * vectors + _table_bytes(space) + _product_bytes(space)) / 1e6
    solver = Davidson.memory_needed(int(functions), nroots)
    integrals = integral_bytes(space) / 1e6
    window = min(integrals, 2 * STREAMED_BYTES / 1e6)
    least = max(fixed + solver, 8e-6 * 6 * space.norb * nao**2) + window
    if least > max_memory:
        raise MemoryError(
            f"{space.size:,} determinants and {nroots} root(s) need at least {least + 1:,.0f} MB"
            f"{' on each rank' if ranks > 1 else ''}, but max_memory is {max_memory:,.0f} MB. Raise"
            " it, use symmetry, freeze orbitals, or take a smaller active space."
        )
    # The integrals are read many times in a cycle and the subspace twice, so they come first.
    streamed = least - window + integrals > max_memory
    left = max_memory - (window if streamed else integrals)
    return Budget(streamed, left, left - fixed)
