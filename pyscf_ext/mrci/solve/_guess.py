"""Starting vectors that cover every state which could be among the lowest.

A Davidson solver cannot leave the symmetry of its guesses, and a molecule often has more symmetry
than it declares. So the low states are first found, from random vectors, in two small spaces: the
reference space, and that with one hole and one particle. Those a little too high become guard
roots, which the solver refines until they are clearly not wanted.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from pyscf.lib import logger

from pyscf_ext.davidson import Davidson
from pyscf_ext.mrci.sigma._hamiltonian import Hamiltonian
from pyscf_ext.mrci.sigma._product import Operator
from pyscf_ext.mrci.space._space import Space
from pyscf_ext.mrci.space._spin import small_basis

# Hartree by which correlation may reorder states. The ionic pi-pi* state of ethylene, which is the
# usual bad case, falls by 0.08 from CAS(2,2) to MR-CISD.
WINDOW = 0.15
SPARE = 4  # roots beyond the wanted ones in a small space
# Up to here, a product for each function is as quick as iterating on several roots.
DIRECT_SIZE = 200
_NOISE = 0.3  # the norm of the random part of a unit guess


@dataclass(frozen=True)
class Solved:
    """The lowest states of a small space: energies (without the constant) and rows of vectors."""

    operator: Operator
    energies: np.ndarray
    vectors: np.ndarray


def noisy_units(diagonal: np.ndarray, count: int, seed: int = 0) -> Iterator[np.ndarray]:
    """The functions with the lowest diagonal, each with noise that has no symmetry."""
    rng, order = np.random.default_rng(seed), np.argsort(diagonal, kind="stable")
    for k in range(count):
        x = np.empty(order.size)
        x[order] = rng.standard_normal(order.size) / np.maximum(np.arange(order.size), 2 * count)
        x *= _NOISE / (np.linalg.norm(x) or 1.0)
        x[order[k : k + 1]] += 1.0
        yield x


def lowest(
    space: Space, hamiltonian: Hamiltonian, count: int, tol: float, known: Sequence[np.ndarray] = ()
) -> Solved:
    """The lowest `count` states of a small space, or all that it has; `known` helps as guesses."""
    operator, n = Operator(small_basis(space), hamiltonian), space.nstates
    if n <= max(DIRECT_SIZE, 8 * count):
        energies, vectors = np.linalg.eigh(np.reshape([operator(x) for x in np.eye(n)], (n, n)))
        return Solved(operator, energies[:count], vectors.T[:count])
    diagonal = operator.diagonal()
    solver = Davidson(tol=tol, max_cycle=300, batch=1, max_memory=1e12, verbose=logger.QUIET)
    guesses = [*known, *noisy_units(diagonal, count + 2)]
    _, energies, found = solver.kernel(lambda xs: map(operator, xs), guesses, diagonal, count)
    return Solved(operator, energies, np.array(found))


def near(energies: np.ndarray, nroots: int) -> int:
    """How many of these ascending energies could belong to one of the lowest `nroots` states."""
    if len(energies) <= nroots:
        return len(energies)
    return min(int((energies < energies[nroots - 1] + WINDOW).sum()), nroots + SPARE)


def embedded(x: np.ndarray, places: tuple[np.ndarray, np.ndarray], size: int) -> np.ndarray:
    """A vector of a small space in a larger one; `places` is from `SpinBasis.common`."""
    result = np.zeros(size)
    result[places[0]] = x[places[1]]
    return result


def unlike(candidates: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Those rows of `candidates` of which `taken` and the earlier ones hold less than half."""
    span, kept = taken[:0], []
    for k, x in enumerate([*taken, *candidates], -len(taken)):
        rest = x - (span @ x) @ span
        if rest @ rest > (0.5 if k >= 0 else 0.25):
            span = np.vstack([span, rest / np.linalg.norm(rest)])
            kept += [k] * (k >= 0)
    return candidates[kept]
