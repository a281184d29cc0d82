"""Checked one- and two-electron integrals, restricted or spin-dependent."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from pyscf import lib

from pyscf_ext import _checks

SYMMETRY_TOL = 1e-7  # relative to the largest integral; a smaller asymmetry is rounding


@dataclass(frozen=True, eq=False)
class Integrals:
    """The operator sum h_pq p+ q + 1/2 sum (pq|rs) p+ r+ s q, in hartree.

    Attributes:
        h: alpha and beta (norb, norb) arrays.
        eri: alpha-alpha, alpha-beta and beta-beta (norb,) * 4 arrays, in chemists' order.
        restricted: whether exchanging the spins leaves the operator as it is.
    """

    h: tuple[np.ndarray, np.ndarray]
    eri: tuple[np.ndarray, np.ndarray, np.ndarray]
    restricted: bool = True

    def symmetry_breaking(self, orbsym: tuple[int, ...]) -> float:
        """The largest integral that the orbitals' irreps forbid."""
        pair = np.bitwise_xor.outer(*[np.array(orbsym, np.int8)] * 2)
        forbidden = pair[:, :, None, None] != pair
        count = 1 if self.restricted else 3
        parts = [h[pair != 0] for h in self.h] + [eri[forbidden] for eri in self.eri[:count]]
        return max(float(abs(part).max(initial=0)) for part in parts)


def _symmetrised(array: np.ndarray, axes: tuple[int, ...], name: str, rule: str) -> np.ndarray:
    if (array == array.transpose(axes)).all():
        return array
    difference = array - array.transpose(axes)
    error = difference.max()  # it is antisymmetric
    if error > SYMMETRY_TOL * max(1, array.max(), -array.min()):
        raise ValueError(
            f"{name} is not symmetric: {rule} fails by {error:.1e}. Only the integrals of real"
            " orbitals are supported; pyscf.fci.direct_nosym takes others."
        )
    return array - 0.5 * difference


def one_electron(h1e: ArrayLike, norb: int, name: str = "h1e") -> tuple[np.ndarray, np.ndarray]:
    """Alpha and beta matrices from one (norb, norb) array, which both share, or from two."""
    h = _checks.real_array(h1e, name)
    if h.shape not in ((norb, norb), (2, norb, norb)):
        raise ValueError(
            f"{name} has shape {h.shape}; expected ({norb}, {norb}), or two such for UHF orbitals."
        )
    parts = [_symmetrised(x, (1, 0), name, "h[p,q] = h[q,p]") for x in h.reshape(-1, norb, norb)]
    return parts[0], parts[-1]


def _eri_sizes(norb: int) -> tuple[int, int, int]:
    npair = norb * (norb + 1) // 2
    return norb**4, npair**2, npair * (npair + 1) // 2


def _unpacked(eri: ArrayLike, norb: int, same_spin: bool) -> np.ndarray:
    eri = _checks.real_array(eri, "eri")
    if eri.size not in (sizes := _eri_sizes(norb)):
        raise ValueError(
            f"eri has shape {eri.shape}; {norb} orbitals need {sizes[0]}, {sizes[1]} or {sizes[2]}"
            " elements, with no, fourfold or eightfold symmetry."
        )
    if eri.size == norb**4:
        eri = eri.reshape((norb,) * 4)
        eri = _symmetrised(eri, (1, 0, 2, 3), "eri", "(pq|rs) = (qp|rs)")
        eri = _symmetrised(eri, (0, 1, 3, 2), "eri", "(pq|rs) = (pq|sr)")
        return _symmetrised(eri, (2, 3, 0, 1), "eri", "(pq|rs) = (rs|pq)") if same_spin else eri
    packed = (
        eri.reshape(norb * (norb + 1) // 2, -1)
        if eri.size == sizes[1]
        else lib.unpack_tril(eri.ravel())
    )
    if same_spin:
        packed = _symmetrised(packed, (1, 0), "eri", "(pq|rs) = (rs|pq)")
    return packed.take(_pairs(norb)[0], axis=1).take(_pairs(norb)[0], axis=0)


@lru_cache(maxsize=8)
def _pairs(norb: int) -> tuple[np.ndarray, np.ndarray]:
    """The packed index of each (p, q), and the flat index of each packed pair."""
    p, q = np.tril_indices(norb)
    packed = np.empty((norb, norb), np.intp)
    packed[p, q] = packed[q, p] = np.arange(p.size)
    return packed, p * norb + q


def fourfold(eri: np.ndarray) -> np.ndarray:
    """PySCF's (npair, npair) packing of a (norb,) * 4 array."""
    flat = _pairs(len(eri))[1]
    return eri.reshape(len(eri) ** 2, -1).take(flat, axis=0).take(flat, axis=1)


def two_electron(eri: ArrayLike, norb: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """(aa, ab, bb) arrays from one array in any of PySCF's packings, or from three."""
    if isinstance(eri, (tuple, list)):
        triple = len(eri) == 3 and (norb > 3 or sum(map(np.size, eri)) not in _eri_sizes(norb))
    else:
        triple = np.shape(eri)[:1] == (3,) and np.size(eri) not in _eri_sizes(norb)
    if not triple:
        shared = _unpacked(eri, norb, True)
        return shared, shared, shared
    aa, ab, bb = eri if isinstance(eri, (tuple, list)) else np.asarray(eri)
    return _unpacked(aa, norb, True), _unpacked(ab, norb, False), _unpacked(bb, norb, True)


def hamiltonian(h1e: ArrayLike, eri: ArrayLike, norb: int) -> Integrals:
    """The integrals that `kernel` takes."""
    h, g = one_electron(h1e, norb), two_electron(eri, norb)
    return Integrals(h, g, restricted=h[0] is h[1] and g[0] is g[1])


def absorbed(eri: ArrayLike, norb: int) -> Integrals:
    """The operator sum eri_pqrs E_pq E_rs, which `contract_2e` applies."""
    aa, ab, bb = two_electron(eri, norb)
    if aa is ab:
        h, g = aa.trace(axis1=1, axis2=2), 2 * aa
        return Integrals((h, h), (g, g, g))
    ha, hb = (x.trace(axis1=1, axis2=2) for x in (aa, bb))
    return Integrals((ha, hb), (2 * aa, 2 * ab, 2 * bb), restricted=False)
