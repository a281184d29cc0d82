"""A first state from the user's density matrix."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse

from pyscf_ext import _checks
from pyscf_ext.semiempirical.matrices import Basis, Matrix
from pyscf_ext.semiempirical.terms import Hamiltonian, State

OneDensity: TypeAlias = np.ndarray | scipy.sparse.csr_array | scipy.sparse.csr_matrix
UserDensity: TypeAlias = OneDensity | Sequence[OneDensity]


def state_of_dm0(hamiltonian: Hamiltonian, dm0: UserDensity) -> State:
    """`dm0` is the density matrix of both spins, or (alpha, beta), as `make_rdm1` returns it."""
    if not (scipy.sparse.issparse(dm0) or np.iterable(dm0)):
        raise TypeError(f"dm0={dm0!r} must be a density matrix, or a pair of them.")
    is_pair = not scipy.sparse.issparse(dm0) and len(dm0) == 2 and np.ndim(dm0[0]) == 2
    given = [_checked(dm, hamiltonian.basis.nao) for dm in (dm0 if is_pair else [dm0])]
    if hamiltonian.nspin == 2 and is_pair:
        dms = given
    else:
        dms = [(given[0] + given[-1]) / (2 if is_pair else 4)] * hamiltonian.nspin
    return hamiltonian.state_of([_in_basis(dm, hamiltonian.basis) for dm in dms])


def _checked(dm: OneDensity, nao: int) -> OneDensity:
    if scipy.sparse.issparse(dm):
        matrix = scipy.sparse.csr_array(dm)
        _checks.real_array(matrix.data, "dm0")
    else:
        matrix = _checks.real_array(dm, "dm0")
    if matrix.shape != (nao, nao):
        raise ValueError(
            f"dm0 has shape {matrix.shape}; expected ({nao}, {nao}), or a pair of these. It is in"
            " the method's own valence basis, as make_rdm1() returns it, not in that of the Mole."
        )
    return (matrix + matrix.T) / 2


def _in_basis(dm: OneDensity, basis: Basis) -> Matrix:
    """This rank's part, in the order of the basis."""
    if basis.dense and isinstance(dm, np.ndarray):
        return dm
    return basis.from_csr(scipy.sparse.csr_array(dm))
