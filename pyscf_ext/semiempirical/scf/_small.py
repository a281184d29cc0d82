"""A head start for small closed-shell molecules that begin near their solution.

A cycle of the general loop costs a small molecule several times its diagonalisation. Here Newton's
method runs on bare arrays, with the exact response of the charges,

    chi_AB = -4 sum_ia q_ia^A q_ia^B / (e_a - e_i),

where q are Mulliken's transition charges. The general loop then confirms the result.
"""

import numpy as np
from scipy.linalg import lapack

from pyscf_ext.semiempirical.scf._system import System
from pyscf_ext.semiempirical.terms import ChargeHamiltonian

_LARGEST = 100  # orbitals; the response grows as their fourth power
_LEAST_GAP = 0.02  # hartree, and 60 kT: the occupations are then whole
_FURTHEST = 0.2  # electrons: from a larger residual the response is no guide
_SLOWEST = 0.3  # the most that a step may leave of the residual


def head_start(
    system: System, state: np.ndarray, conv_tol: float, most: int
) -> tuple[np.ndarray, int]:
    """A state that is nearer to the solution, and the cycles spent on it, at most `most`."""
    hamiltonian, nocc = system.hamiltonian, system.nocc[0]
    basis = hamiltonian.basis
    if not (isinstance(hamiltonian, ChargeHamiltonian) and basis.dense and basis.nao <= _LARGEST):
        return state, 0
    closed = len(system.nocc) == 1 and nocc == int(nocc) and 0 < nocc < basis.nao
    if not (closed and hamiltonian.geometry.lattice is None):
        return state, 0
    n, site, overlap = int(nocc), hamiltonian.orbital_site, hamiltonian.overlap
    starts = site.searchsorted(np.arange(state.shape[1]))
    best, before, factors = state, _FURTHEST / _SLOWEST, ()
    for cycle in range(most):
        half = overlap * (hamiltonian.potential(state)[0][0] / 2)[site]
        levels, orbitals, info = lapack.dsygvd(hamiltonian.core + half + half.T, overlap)
        if info or not levels[n] - levels[n - 1] > max(_LEAST_GAP, 60 * system.kt):
            return best, cycle
        duals = overlap.dot(orbitals)
        filled = np.add.reduceat((orbitals[:, :n] * duals[:, :n]).sum(axis=1), starts)
        residual = 2 * filled - hamiltonian.neutral - state[0]
        size = float(np.abs(residual).max())
        if size < conv_tol / 2:
            return state, cycle  # the loop repeats this cycle
        if not size < _SLOWEST * before:
            return best, cycle
        if not factors:
            pairs = orbitals[:, :n, None] * duals[:, None, n:]
            pairs += duals[:, :n, None] * orbitals[:, None, n:]
            charges = np.add.reduceat(pairs.reshape(len(site), -1), starts)  # twice q
            matrix = (charges / (levels[n:] - levels[:n, None]).ravel()).dot(charges.T)
            matrix = matrix.dot(hamiltonian.kernel(state)[0])
            matrix.flat[:: len(matrix) + 1] += 1
            factors, before = lapack.dgetrf(matrix)[:2], 1.0
        best, state = state, state + lapack.dgetrs(*factors, residual)[0]
        # The old response is off by twice as much as the first step was.
        if 2 * size * size / before < conv_tol / 2:
            return state, cycle + 1
        before = size
    return state, most
