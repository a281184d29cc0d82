"""The user's electrons, irreps and vectors, checked and brought into the form of a `Space`."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, reduce
from operator import xor
from typing import cast

import numpy as np
from pyscf import symm
from pyscf.lib.exceptions import PointGroupSymmetryError, WfnSymmetryError

from pyscf_ext import _checks
from pyscf_ext.fci.space._space import BlockedVector, Space, State, Vector
from pyscf_ext.fci.space._strings import NIRREP

Electrons = int | tuple[int, int] | list[int] | np.ndarray
"""Their number, or those of alpha and beta."""

Labels = Sequence[int] | np.ndarray | None
"""PySCF's irrep ids of the orbitals."""

Guesses = Vector | Sequence[Vector | None] | Callable[[], "Guesses"] | None

SUBGROUPS = {"Dooh": "D2h", "Coov": "C2v"}
BLOCKING_SIZE = 20_000  # determinants; in fewer, finding the blocks costs more than it saves

space_of = lru_cache(maxsize=64)(Space)
"""`Space`, shared between calls so that its cached properties are too."""


def electrons(norb: int, nelec: Electrons, spin: int | None) -> tuple[int, int]:
    """Alpha and beta counts. As in PySCF, `spin` = 2 Ms overrides those of a pair."""
    parts = list(nelec) if isinstance(nelec, Iterable) and np.ndim(nelec) else None
    if parts is not None and len(parts) != 2:
        raise ValueError(f"nelec={nelec!r} must be a number or a pair (alpha, beta).")
    return _electrons(norb, spin, *(parts or [nelec]))


@lru_cache(maxsize=64, typed=True)  # a small CASSCF asks so often that the checks would show
def _electrons(norb: int, spin: int | None, *parts: int) -> tuple[int, int]:
    norb = _checks.integer(norb, "norb", 1)
    counts = [_checks.integer(n, "nelec") for n in parts]
    if spin is not None or len(counts) == 1:
        total = sum(counts)
        excess = total % 2 if spin is None else _checks.integer(spin, "spin", -total)
        if (total - excess) % 2 or excess > total:
            raise ValueError(f"{total} electrons cannot have spin={spin}, which is alpha - beta.")
        counts = [(total + excess) // 2, (total - excess) // 2]
    if max(counts) > norb:
        raise ValueError(f"nelec={tuple(counts)} does not fit in {norb} orbitals.")
    return counts[0], counts[1]


def orbital_irreps(orbsym: Labels, norb: int) -> np.ndarray | None:
    """PySCF's irrep ids, or None if there are none."""
    if orbsym is None or len(orbsym) == 0:
        return None
    ids = np.asarray(orbsym)
    if ids.shape != (norb,) or ids.dtype.kind not in "iu" or (ids < 0).any():
        raise ValueError(f"orbsym={orbsym!r} must be {norb} of PySCF's integer irrep ids.")
    if (ids % 10 >= NIRREP).any():
        raise ValueError(
            f"orbsym={ids.tolist()} holds an id that PySCF does not use. For an FCIDUMP numbered"
            " from 1, as Molpro's, use fcidump.read(name, molpro_orbsym=True)."
        )
    return ids


def in_subgroup(orbsym: np.ndarray | None, norb: int) -> tuple[int, ...]:
    """The irreps in D2h or a subgroup of it: the last digit of PySCF's ids."""
    return (0,) * norb if orbsym is None else tuple((orbsym % 10).tolist())


def irrep_id(
    group: str | None, wfnsym: int | str | None, orbsym: np.ndarray | None, nelec: tuple
) -> int:
    """The id of `wfnsym`, or by default that of the determinant with the first orbitals filled."""
    if isinstance(wfnsym, str):
        if group is None:
            raise ValueError(f"wfnsym={wfnsym!r} needs a mol for its point group; or give its id.")
        try:
            wfnsym = symm.irrep_name2id(group, wfnsym)
        except (KeyError, PointGroupSymmetryError) as error:
            raise WfnSymmetryError(f"wfnsym={wfnsym!r} is no irrep of {group}.") from error
    if wfnsym is None:
        unpaired = [] if orbsym is None else orbsym[min(nelec) : max(nelec)].tolist()
        wfnsym = reduce(xor, [irrep % 10 for irrep in unpaired], 0)
        if group in SUBGROUPS:
            wfnsym += abs(sum(map(symm.basis.linearmole_irrep2momentum, unpaired))) // 2 * 10
    wfnsym = _checks.integer(wfnsym, "wfnsym")
    if wfnsym % 10 >= NIRREP:
        raise WfnSymmetryError(f"wfnsym={wfnsym} is not one of PySCF's irrep ids.")
    if wfnsym and orbsym is None:
        raise ValueError(f"wfnsym={wfnsym} needs the irreps of the orbitals: set orbsym.")
    return wfnsym


def _dense(vector: Vector, space: Space, name: str) -> np.ndarray:
    array, (na, nb) = _checks.real_array(vector, name), space.dense_shape
    if array.size != na * nb or (
        array.ndim == 2 and array.shape == (nb, na) != (na, nb) and min(na, nb) > 1
    ):
        raise ValueError(
            f"{name} has shape {array.shape}; nelec={space.nelec} in {space.norb} orbitals needs"
            f" {(na, nb)}, or that flattened."
        )
    return array.reshape(na, nb)


def _blocked(vector: BlockedVector, space: Space, name: str) -> State:
    own = vector._space
    data = _checks.real_array(vector.data, name)
    if (own.norb, own.nelec, (own.size,)) != (space.norb, space.nelec, data.shape):
        raise ValueError(
            f"{name} has {data.size} elements for nelec={own.nelec} in {own.norb} orbitals; that"
            f" does not fit nelec={space.nelec} in {space.norb}."
        )
    return State(own, data)


def irrep_of(vector: Vector, space: Space, name: str = "fcivec") -> int:
    """The irrep of the largest coefficient; `space` gives the orbitals and the electrons."""
    if isinstance(vector, BlockedVector) and vector._space.orbsym == space.orbsym:
        return vector._space.wfnsym
    dense = _dense(vector, space, name)
    largest = max(dense.argmax(), dense.argmin(), key=lambda k: abs(dense.flat[k]))
    row, column = divmod(largest, dense.shape[1])
    return int(space.alpha.irrep[row] ^ space.beta.irrep[column])


def as_state(vector: Vector, nelec: tuple[int, int], orbsym: tuple[int, ...], name: str) -> State:
    """A user's vector, blocked if that loses nothing: when it belongs to one irrep of `orbsym`."""
    plain = space_of((0,) * len(orbsym), nelec)
    if isinstance(vector, BlockedVector):
        return _blocked(vector, plain, name)
    dense = _dense(vector, plain, name)
    if any(orbsym) and plain.size >= BLOCKING_SIZE:
        space = space_of(orbsym, nelec, irrep_of(dense, space_of(orbsym, nelec)))
        data = space.from_dense(dense)
        if np.count_nonzero(data) == np.count_nonzero(dense):
            return State(space, data)
    return State(plain, dense.reshape(-1))


def unblocked(state: State) -> State:
    space = state.space
    return State(space_of((0,) * space.norb, space.nelec), space.to_dense(state.data).reshape(-1))


def restricted_to(space: Space, vector: Vector, name: str) -> np.ndarray:
    """The part of a user's vector that lies in `space`."""
    if isinstance(vector, BlockedVector):
        state = _blocked(vector, space, name)
        if state.space == space:
            return state.data
    return space.from_dense(_dense(vector, space, name))


def guesses(ci0: Guesses, size: int) -> list[Vector]:
    """The vectors in `ci0`: one, a sequence, a stack, or a function that returns such."""
    ci0 = ci0() if callable(ci0) else ci0
    if ci0 is None:
        return []
    if isinstance(ci0, (list, tuple)):
        return [x for x in ci0 if x is not None]
    if isinstance(ci0, np.ndarray) and ci0.ndim > 1 and ci0[:1].size == size:
        return list(ci0)
    return [cast(Vector, ci0)]
