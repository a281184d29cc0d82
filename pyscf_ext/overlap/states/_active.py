"""Complete active spaces, and the adapters for CASCI, CASSCF, MC-PDFT and full CI."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from pyscf import gto
from pyscf.data import elements

from pyscf_ext import _checks
from pyscf_ext.fci.space import occupations
from pyscf_ext.overlap._cas import SpinMap, Strings
from pyscf_ext.overlap.states._interface import OverlapOptions, States
from pyscf_ext.overlap.states._orbitals import Orbitals, different_electrons, signs_of
from pyscf_ext.overlap.states._registry import require_results

if TYPE_CHECKING:
    from pyscf.fci.direct_spin1 import FCIBase
    from pyscf.mcscf.casci import CASBase


@dataclass(frozen=True, eq=False)
class ActiveSpaceStates(States):
    """CI vectors over a filled core and a complete active space. Make them with `of`.

    Attributes:
        orbitals: The core orbitals, then the active ones.
        ci: For each state, the coefficients (alpha strings, beta strings) in PySCF's order.
        strings: For each state, the space of each spin.
    """

    orbitals: Orbitals
    ci: list[np.ndarray]
    strings: list[tuple[Strings, Strings]]

    @classmethod
    def of(
        cls,
        mol: gto.Mole,
        mo_coeff: np.ndarray,
        ci: Sequence[ArrayLike],
        ncore: int | tuple[int, int],
        ncas: int,
        nelecas: Sequence[tuple[int, int]],
        name: str = "the calculation",
    ) -> "ActiveSpaceStates":
        """Check and copy the results of a calculation.

        Args:
            mol: The molecule.
            mo_coeff: Orbitals (nao, nmo), or a pair of such: core, active, and any others.
            ci: The CI vector of each state.
            ncore: The number of core orbitals, or one for each spin.
            ncas: The number of active orbitals.
            nelecas: The active alpha and beta electrons of each state.
            name: What error messages call the calculation.
        """
        cores = np.broadcast_to(ncore, 2).tolist()
        sets = [mo_coeff] if np.ndim(mo_coeff[0]) == 1 else mo_coeff
        coefficients = [np.asarray(c)[:, : n + ncas] for c, n in zip(sets, cores, strict=False)]
        if coefficients[0].shape[1] != cores[0] + ncas:
            raise ValueError(
                f"{name} has {coefficients[0].shape[1]} orbitals, but {cores[0]} core and {ncas}"
                " active ones."
            )
        vectors, strings = [], []
        for vector, nelec in zip(ci, nelecas, strict=True):
            alpha, beta = (Strings(cores[s], ncas, int(nelec[s])) for s in range(2))
            array = _checks.real_array(vector, f"ci of {name}")
            if array.size != alpha.count * beta.count:
                raise ValueError(
                    f"A CI vector of {name} has shape {array.shape}, but the complete active space"
                    f" has {(alpha.count, beta.count)}. Selected CI and DMRG are not supported."
                )
            vectors.append(array.reshape(alpha.count, beta.count).copy())
            strings.append((alpha, beta))
        return cls(Orbitals.of(mol, coefficients, name), vectors, strings)

    def __len__(self) -> int:
        return len(self.ci)

    @property
    def nelec(self) -> list[tuple[int, int]]:
        """The numbers of alpha and beta electrons of each state, the core included."""
        return [(a.ncore + a.nelec, b.ncore + b.nelec) for a, b in self.strings]

    def accepts(self, ket: States) -> bool:
        return isinstance(ket, ActiveSpaceStates)

    def overlap(self, ket: States, options: OverlapOptions) -> np.ndarray:
        assert isinstance(ket, ActiveSpaceStates)
        if not set(self.nelec) & set(ket.nelec):
            raise different_electrons(self.nelec[0], ket.nelec[0])
        s_alpha, s_beta = self.orbitals.overlap(ket.orbitals, options.moving_basis)
        out = np.zeros((len(self.ci), len(ket.ci)))
        for nelec in set(self.nelec) & set(ket.nelec):  # states of different Ms do not overlap
            rows, columns = (
                [i for i, n in enumerate(side.nelec) if n == nelec] for side in (self, ket)
            )
            (bra_a, bra_b), (ket_a, ket_b) = self.strings[rows[0]], ket.strings[columns[0]]
            alpha, beta = SpinMap(s_alpha, bra_a, ket_a), SpinMap(s_beta, bra_b, ket_b)
            for j in columns:
                moved = beta(alpha(ket.ci[j]).T).T
                out[rows, j] = [np.einsum("ab,ab->", self.ci[i], moved) for i in rows]
        return out

    def common_factor(self, ket: States, options: OverlapOptions) -> float:
        assert isinstance(ket, ActiveSpaceStates)
        # Full CI calls nothing a core, but its first orbitals are the atoms' cores all the same.
        atomic = elements.chemcore(self.orbitals.mol)
        alpha, beta = (min(max(s.ncore, atomic), s.ncore + s.nelec) for s in self.strings[0])
        return self.orbitals.common_factor(ket.orbitals, (alpha, beta), options.moving_basis)

    def standard_signs(self) -> np.ndarray:
        """The sign of each state's projection on a fixed, generic determinant."""
        values = []
        for ci, strings, nelec in zip(self.ci, self.strings, self.nelec, strict=True):
            factors = []
            for p, side in zip(self.orbitals.probes(nelec), strings, strict=True):
                q, r = np.linalg.qr(p[:, : side.ncore], mode="complete")
                active = q[:, side.ncore :].T @ p[:, side.ncore :]
                minors = np.linalg.det(active.T[occupations(side.ncas, side.nelec)])
                factors.append(np.linalg.slogdet(q)[0] * signs_of(np.diag(r)).prod() * minors)
            values.append(factors[0] @ ci @ factors[1])
        return signs_of(np.array(values))


def _listed(ci: ArrayLike | Sequence[ArrayLike]) -> list:
    return list(ci) if isinstance(ci, list | tuple) else [ci]


def _electrons(nelec: int | tuple[int, int], spin: int | None) -> tuple[int, int]:
    """Alpha and beta electrons, as PySCF's solvers count them: their `spin` overrides `nelec`."""
    if spin is None and not isinstance(nelec, int | np.integer):
        return nelec[0], nelec[1]
    total = int(np.sum(nelec))
    beta = (total - (spin or 0)) // 2
    return total - beta, beta


def _of_vectors(mc: "CASBase", vectors: list, name: str) -> ActiveSpaceStates:
    from pyscf.mcscf.addons import StateAverageMixFCISolver  # loaded by now, and slow before

    if isinstance(mc.fcisolver, StateAverageMixFCISolver):
        spins = [s.spin for s in mc.fcisolver.fcisolvers for _ in range(s.nroots)]
    else:
        spins = [vars(mc.fcisolver).get("spin")] * len(vectors)
    nelecas = [_electrons(mc.nelecas, spin) for spin in spins]
    return ActiveSpaceStates.of(mc.mol, mc.mo_coeff, vectors, mc.ncore, mc.ncas, nelecas, name)


def of_cas(mc: "CASBase", name: str) -> ActiveSpaceStates:
    """The states of CASCI and CASSCF; also of MC-PDFT and L-PDFT, whose `ci` is adiabatic."""
    require_results(name, mc.ci, vars(mc).get("converged"))  # UCASCI has no such flag
    return _of_vectors(mc, _listed(mc.ci), name)


def of_multi_state_pdft(mc: "CASBase", name: str) -> ActiveSpaceStates:
    """The adiabatic states of CMS- and XMS-PDFT, whose `ci` holds the intermediate ones."""
    require_results(name, mc.si_pdft, mc.converged)
    return _of_vectors(mc, mc.get_ci_adiabats(uci="MSPDFT"), name)


def of_full_ci(solver: "FCIBase", name: str) -> ActiveSpaceStates:
    """The states of a full CI solver that knows its orbitals."""
    require_results(name, solver.ci, solver.converged)
    mo_coeff = vars(solver).get("mo_coeff")
    if mo_coeff is None or solver.mol is None:
        raise ValueError(
            f"{name} does not know its molecule and orbitals. Make it with pyscf_ext.fci.FCI(mf),"
            " or set its mol and mo_coeff to those of its integrals."
        )
    if (count := np.shape(mo_coeff)[-1]) != solver.norb:
        raise ValueError(
            f"{name} has {count} orbitals in mo_coeff, but was solved in {solver.norb}. For an"
            " active space, pass the CASCI object."
        )
    vectors = _listed(solver.ci)
    nelec = [_electrons(solver.nelec, solver.spin)] * len(vectors)
    return ActiveSpaceStates.of(solver.mol, mo_coeff, vectors, 0, solver.norb, nelec, name)
