"""Restricted active spaces, and the adapters for MRCI, RASCI and PySCF's CISD."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from pyscf.data import elements

from pyscf_ext import _checks
from pyscf_ext.fci.space import occupations
from pyscf_ext.overlap._ras import Blocks, Expansions, Sizes, ras_overlap
from pyscf_ext.overlap.states._active import ActiveSpaceStates
from pyscf_ext.overlap.states._interface import OverlapOptions, States
from pyscf_ext.overlap.states._orbitals import Orbitals, different_electrons, signs_of
from pyscf_ext.overlap.states._registry import require_results

if TYPE_CHECKING:
    from pyscf.ci.cisd import CISD

    from pyscf_ext.mrci import RestrictedCI


def _complete(states: ActiveSpaceStates, chosen: list[int]) -> Expansions:
    """Some states of a complete active space, which have the same electrons."""
    alpha, beta = states.strings[chosen[0]]
    key = ((0, alpha.nelec, 0), (0, beta.nelec, 0))
    sizes = ((alpha.ncore, 0, alpha.ncas, 0), (beta.ncore, 0, beta.ncas, 0))
    return Expansions(sizes, len(chosen), lambda k: {key: states.ci[chosen[k]]})


@dataclass(frozen=True, eq=False)
class RestrictedStates(States):
    """CI vectors with few holes and few particles. They overlap with complete spaces too.

    Attributes:
        orbitals: The filled orbitals, then those of RAS1, RAS2 and RAS3.
        nelec: The alpha and beta electrons, the filled orbitals included.
        expansions: The coefficients.
    """

    orbitals: Orbitals
    nelec: tuple[int, int]
    expansions: Expansions

    def __len__(self) -> int:
        return self.expansions.count

    def accepts(self, ket: States) -> bool:
        return isinstance(ket, RestrictedStates | ActiveSpaceStates)

    def overlap(self, ket: States, options: OverlapOptions) -> np.ndarray:
        assert isinstance(ket, RestrictedStates | ActiveSpaceStates)
        electrons = [ket.nelec] * len(ket) if isinstance(ket, RestrictedStates) else ket.nelec
        chosen = [k for k, nelec in enumerate(electrons) if nelec == self.nelec]
        if not chosen:
            raise different_electrons(self.nelec, electrons[0])
        theirs = ket.expansions if isinstance(ket, RestrictedStates) else _complete(ket, chosen)
        s_alpha, s_beta = self.orbitals.overlap(ket.orbitals, options.moving_basis)
        result = np.zeros((len(self), len(ket)))  # states of different Ms do not overlap
        result[:, chosen] = ras_overlap(s_alpha, s_beta, self.expansions, theirs)
        return result

    def common_factor(self, ket: States, options: OverlapOptions) -> float:
        assert isinstance(ket, RestrictedStates | ActiveSpaceStates)
        atomic, sizes = elements.chemcore(self.orbitals.mol), self.expansions.sizes
        alpha, beta = (min(max(sum(sizes[s][:2]), atomic), self.nelec[s]) for s in range(2))
        return self.orbitals.common_factor(ket.orbitals, (alpha, beta), options.moving_basis)

    def standard_signs(self) -> np.ndarray:
        """The sign of each state's projection on a fixed, generic determinant."""
        alpha, beta = self.nelec
        block: Blocks = {((0, alpha, 0), (0, beta, 0)): np.ones((1, 1))}
        probe = Expansions(((0, 0, alpha, 0), (0, 0, beta, 0)), 1, lambda _: block.copy())
        s_alpha, s_beta = self.orbitals.probes(self.nelec)
        return signs_of(ras_overlap(s_alpha, s_beta, probe, self.expansions)[0])


def _vectors(ci: np.ndarray | Sequence[np.ndarray], size: int, name: str) -> list[np.ndarray]:
    listed = ci if isinstance(ci, list | tuple) or np.ndim(ci) == 2 else [ci]
    vectors = [_checks.real_array(x, f"ci of {name}").copy() for x in listed]
    if any(x.shape != (size,) for x in vectors):
        raise ValueError(f"The CI vectors of {name} do not have the {size} elements of its space.")
    return vectors


def of_restricted_ci(method: "RestrictedCI", name: str) -> RestrictedStates:
    """The roots of MRCI and RASCI."""
    require_results(name, method.ci, vars(method)["converged"])
    assert method.ci is not None
    space, (filled, correlated), (mol, mo) = (
        method.space,
        method.orbital_indices,
        method.solved_orbitals,
    )
    vectors, sizes = (
        _vectors(method.ci, space.size, name),
        (filled.size, space.ras1, space.ras2, space.ras3),
    )
    return RestrictedStates(
        Orbitals.of(mol, [mo[:, [*filled, *correlated]]], name),
        (filled.size + space.nelec[0], filled.size + space.nelec[1]),
        Expansions((sizes, sizes), len(vectors), lambda k: space.blocks(vectors[k])),
    )


def _excitation_blocks(
    c0: float, singles: Sequence[np.ndarray], doubles: Sequence[np.ndarray]
) -> Blocks:
    """From amplitudes: c1[i, a] of each spin, and c2[i, j, a, b] of aa, ab and bb."""
    nocc = [len(c1) for c1 in singles]
    # Strings in ascending order have their holes in descending order.
    holes = [np.arange(n)[::-1] for n in nocc]
    signs = [(-1.0) ** np.arange(n) for n in nocc]
    mixed = doubles[1][np.ix_(*holes)] * np.outer(*signs)[:, :, None, None]
    found = {(0, 0): np.full((1, 1), c0)}
    found[1, 1] = mixed.transpose(0, 2, 1, 3).reshape(singles[0].size, singles[1].size)
    for spin, (c1, c2) in enumerate(zip(singles, doubles[::2], strict=True)):
        one, two = (c1[holes[spin]] * signs[spin][:, None]).reshape(-1, 1), np.zeros((0, 1))
        if min(c1.shape) > 1:
            (i, j), (a, b) = occupations(len(c1), 2)[::-1].T, occupations(c1.shape[1], 2).T
            two = (c2[i, j][:, a, b] * (-1.0) ** (i + j + 1)[:, None]).reshape(-1, 1)
        found |= {(0, 1): one.T, (0, 2): two.T} if spin else {(1, 0): one, (2, 0): two}
    return {
        ((nocc[0] - a, 0, a), (nocc[1] - b, 0, b)): block
        for (a, b), block in found.items()
        if block.size
    }


def _sorted(mo: np.ndarray, occupied: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, Sizes]:
    """PySCF takes the first orbitals that are not frozen for the occupied ones."""
    filled, nocc = np.flatnonzero(occupied & ~free), int(np.count_nonzero(occupied & free))
    own = np.flatnonzero(free)
    return np.asarray(mo)[:, [*filled, *own]], (filled.size, nocc, 0, own.size - nocc)


def _restricted_blocks(vectors: list[np.ndarray], sizes: Sizes, k: int) -> Blocks:
    from pyscf.ci.cisd import cisdvec_to_amplitudes  # loaded by now, and slow before

    c0, c1, c2 = cisdvec_to_amplitudes(vectors[k], sum(sizes[1:]), sizes[1])
    same = c2 - c2.transpose(1, 0, 2, 3)
    return _excitation_blocks(c0, (c1, c1), (same, c2, same))


def of_cisd(method: "CISD", name: str) -> RestrictedStates:
    """The roots of restricted CISD."""
    require_results(name, method.ci, method.converged)
    if np.max(method.mo_occ) < 1.5:
        raise NotImplementedError(f"{name} is a generalised CISD; use the RHF or UHF form.")
    mo, sizes = _sorted(method.mo_coeff, np.asarray(method.mo_occ) > 0, method.get_frozen_mask())
    vectors = _vectors(method.ci, method.vector_size(), name)
    expansions = Expansions(
        (sizes, sizes), len(vectors), partial(_restricted_blocks, vectors, sizes)
    )
    return RestrictedStates(Orbitals.of(method.mol, [mo], name), (sum(sizes[:2]),) * 2, expansions)


def of_ucisd(method: "CISD", name: str) -> RestrictedStates:
    """The roots of unrestricted CISD."""
    from pyscf.ci.ucisd import cisdvec_to_amplitudes

    require_results(name, method.ci, method.converged)
    (mo_alpha, alpha), (mo_beta, beta) = (
        _sorted(mo, np.asarray(numbers) > 0, free)
        for mo, numbers, free in zip(
            method.mo_coeff, method.mo_occ, method.get_frozen_mask(), strict=True
        )
    )
    vectors, counts = _vectors(method.ci, method.vector_size(), name), (method.nmo, method.nocc)
    return RestrictedStates(
        Orbitals.of(method.mol, [mo_alpha, mo_beta], name),
        (sum(alpha[:2]), sum(beta[:2])),
        Expansions(
            (alpha, beta),
            len(vectors),
            lambda k: _excitation_blocks(*cisdvec_to_amplitudes(vectors[k], *counts)),
        ),
    )
