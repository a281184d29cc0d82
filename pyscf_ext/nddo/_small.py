"""A head start for small molecules, whose cycles in the general loop are mostly Python."""

from collections.abc import Callable, Sequence

import numpy as np

from pyscf_ext._native import load_kernel
from pyscf_ext.nddo._hamiltonian import NDDOHamiltonian
from pyscf_ext.nddo.terms import Coulomb, Offsite, OneCentre

_settle = load_kernel("pyscf_ext.nddo._settle")

LARGEST = 130  # orbitals; from here on, the Python around a cycle no longer counts
MOST_CYCLES = 25  # an easy molecule takes 5 to 15

State = list[np.ndarray]


def fock_builder(hamiltonian: NDDOHamiltonian) -> Callable[[State], State]:
    """The matrices of `hamiltonian.fock`; for a plain closed shell, in half of its time."""
    varying = [term for term in hamiltonian.terms if term.variable]
    if hamiltonian.nspin == 2 or list(map(type, varying)) != [OneCentre, Coulomb, Offsite]:
        return lambda state: hamiltonian.fock(state)[0]
    atoms, basis = hamiltonian.atoms, hamiltonian.basis
    onsite = (basis.nao + 1) * basis.first[atoms.atom] + basis.nao * atoms.row + atoms.column
    moments, paired, cores, levels = atoms.moments, atoms.paired, atoms.cores, atoms.levels
    coulomb, offsite = varying[1].potential, hamiltonian.find(Offsite)[0].potential

    def build(state: State) -> State:
        blocks = state[0].take(onsite)
        fock = offsite(state)[0]
        own = moments.transposed(coulomb(moments(blocks + blocks) + cores))
        fock.ravel()[onsite] += own + 0.5 * paired(blocks) + levels
        return [fock]

    return build


def head_start(
    hamiltonian: NDDOHamiltonian, state: State, nocc: Sequence[float], conv_tol: float
) -> tuple[State, int]:
    """The solution and the cycles spent on it; or `state` and 0, if the molecule is not easy."""
    if not all(0 < n < hamiltonian.basis.nao for n in nocc):
        return state, 0
    tolerance = conv_tol / hamiltonian.occupancy
    found = _settle.settle(fock_builder(hamiltonian), state, nocc, tolerance, MOST_CYCLES)
    return found or (state, 0)
