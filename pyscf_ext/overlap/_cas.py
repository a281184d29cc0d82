"""Overlaps of complete-active-space states, on arrays."""

from dataclasses import dataclass
from functools import lru_cache
from math import comb

import numpy as np
import scipy.linalg

from pyscf_ext._native import load_kernel, num_threads
from pyscf_ext.fci.space import address, occupations
from pyscf_ext.overlap._minors import signed_svd

_kernel = load_kernel("pyscf_ext.overlap._transform")

# Dividing by a singular value of the core overlap costs this many digits at most.
_SMALLEST_DIVISOR = 1e-3


@dataclass(frozen=True)
class Strings:
    """The determinants of one spin: `ncore` filled orbitals, then `nelec` electrons in `ncas`."""

    ncore: int
    ncas: int
    nelec: int

    @property
    def count(self) -> int:
        return comb(self.ncas, self.nelec)


def _addresses(occupied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Address and sign of strings whose orbitals, along the last axis, come in any order."""
    swaps = np.zeros(occupied.shape[:-1], dtype=np.int64)
    for i in range(1, occupied.shape[-1]):
        swaps += (occupied[..., :i] > occupied[..., i, None]).sum(axis=-1)
    return address(np.sort(occupied)), 1.0 - 2 * (swaps % 2)


@lru_cache(maxsize=4)
def _links(norb: int, nelec: int) -> tuple[np.ndarray, ...]:
    """The tables of `Links` in the kernel, and for each orbital the links that add it."""
    fewer = occupations(norb, nelec - 1)
    empty = np.ones((len(fewer), norb), dtype=bool)
    np.put_along_axis(empty, fewer, False, axis=1)
    orbital = np.ascontiguousarray(np.nonzero(empty)[1]).reshape(len(fewer), -1)
    rest = np.broadcast_to(fewer[:, None, :], (*orbital.shape, nelec - 1))
    target, sign = _addresses(np.concatenate([orbital[..., None], rest], axis=-1))
    entries = np.argsort(orbital, axis=None, kind="stable").reshape(norb, -1)
    return orbital, target, sign, entries


def _transform(ci: np.ndarray, m: np.ndarray, nelec: int) -> None:
    """ci[I] <- sum_J det m[I, J] ci[J], in place. Nothing is divided, so m may be singular."""
    if nelec == 0:
        return
    permutation, lower, upper = scipy.linalg.lu(m)
    moved = permutation.argmax(axis=0)[occupations(len(m), nelec)]
    _kernel.transform(
        ci,
        np.ascontiguousarray(lower),
        np.ascontiguousarray(upper),
        *_links(len(m), nelec),
        *_addresses(moved),
        num_threads(),
    )


def _fold_core(s: np.ndarray, ncore: int) -> list[tuple[float, np.ndarray]]:
    """Terms (w, m) with det s[core + I, core + J] = sum of w det m[I, J].

    With an invertible core this is one Schur complement. Otherwise shift the k vanishing singular
    values of the core by z: the determinant is a polynomial of degree k in z, and interpolation
    from Chebyshev nodes, at which the core is invertible, gives its exact value at z = 0.
    """
    if ncore == 0:
        return [(1.0, s)]
    u, values, vt, sign = signed_svd(s[:ncore, :ncore])
    down, across = s[ncore:, :ncore] @ vt.T, u.T @ s[:ncore, ncore:]
    small = values < _SMALLEST_DIVISOR
    count = 2 * (np.count_nonzero(small) // 2 + 1)  # even, so that no node is zero
    angles = (np.arange(count) + 0.5) * np.pi / count
    weights = (-1.0) ** np.arange(count) * np.tan(angles)  # barycentric formula
    nodes = zip(np.cos(angles), weights / weights.sum(), strict=True) if small.any() else [(0, 1)]
    terms = []
    for z, weight in nodes:
        shifted = values + z * small
        terms.append((sign * weight * shifted.prod(), s[ncore:, ncore:] - down / shifted @ across))
    return terms


class SpinMap:
    """Takes one spin index of ket vectors to the bra's strings, through <bra string|ket string>.

    Active spaces that differ are set into one that holds both: surplus core orbitals become filled
    active ones, and missing orbitals are added with no overlap.
    """

    def __init__(self, s: np.ndarray, bra: Strings, ket: Strings) -> None:
        ncore, size = min(bra.ncore, ket.ncore), max(s.shape)
        padded = np.zeros((size, size))
        padded[: s.shape[0], : s.shape[1]] = s
        self.terms = _fold_core(padded, ncore)
        self.common = Strings(ncore, size - ncore, ket.ncore - ncore + ket.nelec)
        self.bra_places, self.ket_places = self._places(bra), self._places(ket)
        self.same_space = bra == ket

    def _places(self, side: Strings) -> np.ndarray:
        extra = side.ncore - self.common.ncore
        filled = np.broadcast_to(np.arange(extra), (side.count, extra))
        occupied = np.hstack([filled, extra + occupations(side.ncas, side.nelec)])
        return address(occupied)

    def __call__(self, ci: np.ndarray) -> np.ndarray:
        """Map the first index of `ci`, which may be a transposed view."""
        total = None
        for weight, m in self.terms:
            if self.same_space:
                term = weight * ci
            else:
                term = np.zeros((self.common.count, ci.shape[1]))
                term[self.ket_places] = weight * ci
            _transform(term, m, self.common.nelec)
            total = term if total is None else total + term
        assert total is not None
        return total if self.same_space else total[self.bra_places]
