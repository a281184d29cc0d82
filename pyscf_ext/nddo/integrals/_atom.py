"""What belongs to one atom: its one-centre integrals and its point-charge multipoles.

The multipoles are those of Dewar and Thiel for s and p orbitals, and of Thiel and Voityuk (MNDO/d)
for d orbitals, in the form that MOPAC 22.0.6 uses.
"""

from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from math import factorial, prod, sqrt

import numpy as np

from pyscf_ext.nddo.integrals._harmonics import D_TENSORS, L, coulomb_factors, gaunt
from pyscf_ext.nddo.parameters import EV, Element

S, P, D = 0, 1, 2

_ADDITIVE_RANGE = 0.1, 5.0  # bohr; the parameters with d orbitals were fitted with these bounds

# The multipoles that are kept, as (rank, shell, shell), and the Gaunt coefficient of the orbital
# product that each is modelled on (s p_z, p_x d_xz, p_x p_z, s d_xz, d_xy d_yz).
_MULTIPOLES = {
    (0, S, S): 1.0,
    (0, P, P): 1.0,
    (0, D, D): 1.0,
    (1, S, P): 1 / sqrt(3),
    (1, P, D): 1 / sqrt(5),
    (2, P, P): sqrt(3) / 5,
    (2, S, D): 1 / sqrt(5),
    (2, D, D): sqrt(3) / 7,
}


def slater_norm(n: int, zeta: float) -> float:
    """The norm of the radial function r^(n-1) exp(-zeta r)."""
    return (2 * zeta) ** (n + 0.5) / sqrt(factorial(2 * n))


def slater_condon(atom: Element, k: int, *shells: int) -> float:
    """The radial integral R^k between the products of shells 0, 1 and of shells 2, 3."""
    if atom.sd and k == 0 and sorted(shells) == [S, S, D, D]:
        return atom.sd[0]
    if atom.sd and k == 2 and sorted(shells) == [S, S, D, D]:
        return atom.sd[1]
    zeta = [atom.zeta_one_centre[shell] for shell in shells]
    n = [atom.radial[shell] for shell in shells]

    def ordered(inner: float, inner_power: int, outer: float, outer_power: int) -> float:
        return sum(
            factorial(outer_power - k - 1)
            / factorial(j)
            * outer ** (j + k - outer_power)
            * factorial(inner_power + k + j)
            / (inner + outer) ** (inner_power + k + j + 1)
            for j in range(outer_power - k)
        )

    a, b = (zeta[0] + zeta[1], n[0] + n[1]), (zeta[2] + zeta[3], n[2] + n[3])
    return prod(map(slater_norm, n, zeta)) * (ordered(*a, *b) + ordered(*b, *a))


@cache
def one_centre_integrals(atom: Element) -> np.ndarray:
    """(mu nu|la si) on one atom: parameters for s and p, Slater-Condon integrals with d."""
    radial = {(0, S, S, S, S): atom.g[0]}
    if atom.nshell > 1:
        _, gsp, gpp, gp2, hsp = atom.g
        radial[0, S, S, P, P] = radial[0, P, P, S, S] = gsp
        radial[0, P, P, P, P] = (gpp + 2 * gp2) / 3
        radial[2, P, P, P, P] = (gpp - gp2) * 25 / 6
        for left, right in product([(S, P), (P, S)], repeat=2):
            radial[(1, *left, *right)] = 3 * hsp
    if atom.nshell > 2:
        for a, b, c, d in product(range(3), repeat=4):
            if D in (a, b, c, d) and (a + b + c + d) % 2 == 0:
                for k in range(max(abs(a - b), abs(c - d)), min(a + b, c + d) + 1, 2):
                    radial[k, a, b, c, d] = slater_condon(atom, k, a, b, c, d)
    result = np.zeros((atom.nao,) * 4)
    for (k, *shells), value in radial.items():
        block = tuple(slice(shell**2, (shell + 1) ** 2) for shell in shells)
        result[block] += value * coulomb_factors(k)[block]
    return result


@dataclass(frozen=True)
class Multipole:
    """A multipole of the products of two shells, modelled by a few point charges."""

    rank: int
    shells: tuple[int, ...]  # none for the core
    length: float  # how far the charges are from the nucleus
    additive: float  # the Klopman-Ohno term rho in 1 / sqrt(r² + (rho + rho')²)
    bounded: float  # the rho towards a core, and in integrals that hold a d orbital
    weights: np.ndarray  # (2 rank + 1, nao, nao): how much each orbital product holds of it

    def cartesian(self) -> np.ndarray:
        """The weights as a scalar, a vector or a tensor (xx, yy, zz, xy, xz, yz)."""
        if self.rank < 2:
            return self.weights
        tensors = D_TENSORS[:, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
        return np.einsum("mc,mij->cij", tensors, self.weights)


def _additive_term(rank: int, length: float, integral: float) -> float:
    """The rho that gives a multipole this repulsion with itself."""
    if rank == 0:
        return 0.5 / integral
    low, high = 0.01, 50.0
    for _ in range(60):  # bisection, since scipy.optimize takes longer to import than a small SCF
        rho = (low + high) / 2
        near, side, far = ((rho**2 + x * length**2) ** -0.5 for x in (0, 0.5, 1))
        repulsion = (near - far) / 4 if rank == 1 else (near - 2 * side + far) / 8
        low, high = (rho, high) if repulsion > integral else (low, rho)
    return rho


def _self_repulsion(atom: Element, rank: int, a: int, b: int) -> float:
    """The one-centre integral that a multipole has to reproduce."""
    if b == D:
        factor = {(0, D): 1, (1, P): 4 / 15, (2, S): 1 / 5, (2, D): 3 / 49}[rank, a]
        return factor * slater_condon(atom, rank, a, b, a, b)
    if rank == 2:
        return max((atom.g[2] - atom.g[3]) / 2, 0.1 * EV)
    return atom.g[4] if rank else atom.g[0]


@cache
def multipoles(atom: Element) -> tuple[Multipole, ...]:
    """The atom's multipoles in order of rank.

    The first is the monopole of s s. A core that acts otherwise is the last monopole.
    """
    result = []
    shell = L[: atom.nao]
    for (rank, a, b), unit in _MULTIPOLES.items():
        if b >= atom.nshell:
            continue
        za, zb, na, nb = atom.zeta[a], atom.zeta[b], atom.radial[a], atom.radial[b]
        moment = slater_norm(na, za) * slater_norm(nb, zb) * factorial(na + nb + rank)
        moment *= unit / (za + zb) ** (na + nb + rank + 1)
        length = (0.0, moment, sqrt(2 * moment / sqrt(3)))[rank]
        inside = np.outer(shell == a, shell == b) | np.outer(shell == b, shell == a)
        weights = gaunt()[rank == L, : atom.nao, : atom.nao] * inside / unit
        additive = _additive_term(rank, length, _self_repulsion(atom, rank, a, b))
        bounded = additive
        if rank and (b == D or atom.transition_metal):
            bounded = min(max(additive, _ADDITIVE_RANGE[0]), _ADDITIVE_RANGE[1])
        additive = bounded if b == D else additive
        result.append(Multipole(rank, (a, b), length, additive, bounded, weights))
    if rho := atom.core_additive:
        empty = np.zeros((1, atom.nao, atom.nao))
        result.insert(atom.nshell, Multipole(0, (), 0.0, rho, rho, empty))
    return tuple(result)


def core_index(atom: Element) -> int:
    """Which multipole holds the core."""
    return atom.nshell if atom.core_additive else 0


@cache
def _with_own_core(atom: Element) -> Element:
    return atom if atom.core_additive else replace(atom, core_additive=multipoles(atom)[0].additive)


def with_cores(elements: tuple[Element, ...]) -> tuple[Element, ...]:
    """The elements, each with a core of its own if some multipole tells cores from electrons."""
    alike = all(pole.additive == pole.bounded for atom in elements for pole in multipoles(atom))
    if alike and all(atom.symbol != "He" for atom in elements):
        return elements
    return tuple(map(_with_own_core, elements))
