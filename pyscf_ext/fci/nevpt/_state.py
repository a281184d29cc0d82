"""What NEVPT2 needs of the CI vector, without a four-particle matrix.

The vectors [s, V]|c>, one for each orbital and spin, come from the product with the two-electron
operator V. Their three-particle transition matrix with |c> holds the four-particle terms.
"""

from math import comb

import numpy as np

from pyscf_ext.fci._solver import FCISolver
from pyscf_ext.fci.nevpt._wick import ActiveState
from pyscf_ext.fci.rdm import _three
from pyscf_ext.fci.space import removals

_MATRICES = 16  # arrays of norb^6 numbers held at once; (10e,10o) peaks at 14
_VECTORS = 8  # beside the holes, for the products


def megabytes(norb: int, nelec: tuple[int, int]) -> float:
    """The most memory that `active_state` and the matrices made from it take."""
    holes = max(comb(norb, max(a - 1, 0)) * comb(norb, b) for a, b in (nelec, nelec[::-1]))
    size = max(holes, comb(norb, nelec[0]) * comb(norb, nelec[1]))
    return 8e-6 * (_MATRICES * norb**6 + (2 * norb + _VECTORS) * size)


def _dressed_holes(c: np.ndarray, eri: np.ndarray, nelec: tuple[int, int]) -> np.ndarray:
    """[s, V]|c> for each alpha orbital s, as (alpha strings, beta strings, s)."""
    norb, solver = len(eri), FCISolver()
    fewer = nelec[0] - 1, nelec[1]
    holes = np.zeros((comb(norb, fewer[0]), c.shape[1], norb))
    if sum(nelec) == 1:
        return holes
    v, v_fewer = (
        solver.absorb_h1e(np.zeros((norb, norb)), eri, norb, n, 0.5) for n in (nelec, fewer)
    )
    product = solver.contract_2e(v, c, norb, nelec)
    parent, orbital, sign = removals(norb, nelec[0], 1)
    for s in range(norb):
        string, way = np.nonzero(orbital[:, :, 0] == s)
        target, signs = parent[string, way], sign[way, None]
        hole = np.zeros(holes.shape[:2])
        hole[target] = signs * c[string]
        hole = -solver.contract_2e(v_fewer, hole, norb, fewer)
        hole[target] += signs * product[string]
        holes[:, :, s] = hole
    return holes


def active_state(
    c: np.ndarray, h: np.ndarray, eri: np.ndarray, nelec: tuple[int, int]
) -> ActiveState:
    """The density matrices of the vector `c` (na, nb), for the active integrals `h` and `eri`."""
    norb = len(h)
    dm1, dm2 = FCISolver().make_rdm12(c, norb, nelec)
    dm3 = _three.spin_summed(c, norb, nelec)
    # Moving the two other annihilators through [s, V] leaves terms of three particles.
    four = -np.einsum("sxty,pxqyru->psqtru", eri, dm3, optimize=True)
    four = np.add(four, four.transpose(0, 1, 4, 5, 2, 3), order="C")
    for weight, vector, n in _three.spin_flips(c, nelec):
        if n[0]:
            holes = _dressed_holes(vector, eri, n)
            four += weight * _three.with_replaced_hole(vector, holes, 0, norb, n)
            holes = np.ascontiguousarray(holes.swapaxes(0, 1))
            four += weight * _three.with_replaced_hole(vector.T, holes, 1, norb, n[::-1])
            del holes
    return ActiveState(h, eri, [np.ones(()), dm1, dm2, dm3], four)
