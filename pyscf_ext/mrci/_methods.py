"""MRCI and RASCI: how each finds its space."""

from dataclasses import dataclass

import numpy as np
from pyscf.fci.addons import cre_a, des_b
from pyscf.lib import logger
from pyscf.mcscf.addons import StateAverageMixFCISolver, StateSpecificFCISolver
from pyscf.mcscf.casci import CASBase
from pyscf.scf.hf import SCF

from pyscf_ext import _checks
from pyscf_ext.fci import BlockedVector
from pyscf_ext.mrci import _orbitals
from pyscf_ext.mrci._orbitals import Frozen, Orbitals
from pyscf_ext.mrci._restricted import RestrictedCI
from pyscf_ext.mrci.space._space import Space
from pyscf_ext.mrci.space._spin import small_basis
from pyscf_ext.mrci.space._strings import choose, irreps, subsets


@dataclass(frozen=True)
class _ActiveState:
    """A state of a CAS calculation: the 2S that its solver was asked for, and its vector."""

    spin: int
    nelec: tuple[int, int]
    ci: np.ndarray | None  # None for solvers such as DMRG

    def high_spin(self, ncas: int, spin: int) -> np.ndarray | None:
        """The state raised to Ms = spin / 2 and normalised, unless its spin is too low for that."""
        ci, (alpha, beta) = self.ci, self.nelec
        if ci is not None and alpha < beta:
            ci, alpha, beta = ci.T, beta, alpha
        while ci is not None and alpha - beta < spin and beta and alpha < ncas:
            ci = np.asarray(
                sum(
                    cre_a(des_b(ci, ncas, (alpha, beta), p), ncas, (alpha, beta - 1), p)
                    for p in range(ncas)
                )
            )
            alpha, beta = alpha + 1, beta - 1
        if ci is None or alpha - beta != spin or np.linalg.norm(ci) < 0.5:
            return None
        return ci / np.linalg.norm(ci)


def _active_states(mc: CASBase) -> list[_ActiveState]:
    vectors = list(mc.ci) if isinstance(mc.ci, list | tuple) else [mc.ci]
    solvers = [mc.fcisolver] * len(vectors)
    if isinstance(mc.fcisolver, StateAverageMixFCISolver):
        solvers = [own for own in mc.fcisolver.fcisolvers for _ in range(own.nroots)]
    states, total = [], sum(mc.nelecas)
    for solver, ci in zip(solvers, vectors, strict=True):
        excess, square = (vars(solver).get(name) for name in ("spin", "ss_value"))
        excess = mc.nelecas[0] - mc.nelecas[1] if excess is None else excess
        nelec = (int(total + excess) // 2, int(total - excess) // 2)
        shape = (choose(mc.ncas, nelec[0]), choose(mc.ncas, nelec[1]))
        whole = isinstance(ci, np.ndarray | BlockedVector) and np.prod(ci.shape) == np.prod(shape)
        spin = abs(int(excess)) if square is None else round((1 + 4 * square) ** 0.5 - 1)
        states.append(_ActiveState(spin, nelec, np.asarray(ci).reshape(shape) if whole else None))
    return states


class MRCI(RestrictedCI):
    """Uncontracted MR-CISD: at most two holes in the correlated core, and two virtual electrons.

    `RestrictedCI` describes the other options and the results.

    Args:
        mc: a CASCI or CASSCF object that has been run. It may be state-averaged, and if it is
            density-fitted, so are the integrals here.
        frozen: the number of core orbitals that are not correlated; or a list of the indices of
            core and virtual orbitals.

    Attributes:
        follow: True gives the roots that resemble the states of `mc` (those of this spin and irrep,
            in their order), and False the lowest roots. None: True only if `mc` was made with
            `state_specific_`, or has the symmetry of a linear molecule or an atom.
    """

    follow: bool | None = None

    _keys = {"follow"}

    def __init__(self, mc: CASBase, frozen: Frozen = 0) -> None:
        if not isinstance(mc, CASBase):
            raise TypeError(
                f"MRCI needs a CASCI or CASSCF object, not a {type(mc).__name__}. For an SCF object"
                " use RASCI."
            )
        super().__init__(mc, frozen)

    def _partition(self, mo: np.ndarray) -> tuple[Orbitals, Space]:
        mc, nmo = self._method, mo.shape[1]
        if mc.ci is None:
            raise ValueError(f"{type(mc).__name__} has not been run: call its kernel() first.")
        ncore, end = int(mc.ncore), int(mc.ncore + mc.ncas)
        if end > nmo:
            raise ValueError(f"mo_coeff has {nmo} orbitals, for {ncore} core and {mc.ncas} active.")
        frozen = _orbitals.frozen_orbitals(self.frozen, nmo)
        if ((frozen >= ncore) & (frozen < end)).any():
            raise ValueError(
                f"frozen={self.frozen} includes active orbitals ({ncore} to {end - 1}). Only the"
                f" {ncore} core orbitals and the virtual ones can be frozen."
            )
        orbsym, filled = _orbitals.orbital_irreps(mc.mol, mo), frozen[frozen < ncore]
        orbitals = Orbitals(mo, orbsym, filled, np.setdiff1d(np.arange(nmo), frozen))
        states, ras1 = _active_states(mc), ncore - filled.size
        nelec = self._electrons(int(sum(mc.nelecas)) + 2 * ras1, states[0].spin)
        if self.wfnsym is not None:
            wfnsym = _orbitals.irrep_id(mc.mol, self.wfnsym)
        else:
            alike = [state for state in states if state.spin == nelec[0] - nelec[1]]
            wfnsym = self._irrep_of((alike or states)[0], orbsym[ncore:end])
        symmetries = tuple(orbsym[orbitals.correlated].tolist())
        return orbitals, Space(symmetries, ras1, end - ncore, nelec, 2, 2, wfnsym)

    @staticmethod
    def _irrep_of(state: _ActiveState, orbsym: np.ndarray) -> int:
        if not orbsym.any():
            return 0
        if state.ci is None:
            raise ValueError("The irrep cannot be read from this solver's vector: set wfnsym.")
        largest = np.unravel_index(abs(state.ci).argmax(), state.ci.shape)
        alpha, beta = (irreps(subsets(len(orbsym), n), orbsym) for n in state.nelec)
        return int(alpha[largest[0]] ^ beta[largest[1]])

    def _references(self, space: Space, log: logger.Logger) -> tuple[list[np.ndarray], bool]:
        mc, reference, known = self._method, space.limited(0), []
        _checks.choice(self.follow, "follow", (None, False, True))
        basis = small_basis(reference)
        for state in _active_states(mc) if basis.size else ():
            ci = state.high_spin(mc.ncas, space.spin)
            if ci is not None:  # the rows of the reference space are in PySCF's order
                x = basis.project(np.ravel(ci)[reference.lengths > 0])
                known += [x / np.linalg.norm(x)] if x @ x > 0.5 else []
        if not np.all(vars(mc).get("converged", True)):
            log.warn("%s did not converge; its orbitals are used as they are.", type(mc).__name__)
        own = self.spin is None and self.wfnsym is None
        if own and not known and _active_states(mc)[0].ci is not None:
            log.warn(
                "No state of %s has 2S = %d, which MRCI takes from its electrons. Set spin for"
                " another, or use fix_spin_ to optimise the orbitals for this one.",
                type(mc).__name__, space.spin,
            )  # fmt: skip
        follow = self.follow
        if follow is None:
            # One irrep of D2h holds several of a linear molecule, such as Sigma and Delta.
            hidden = self.wfnsym is None and _orbitals.has_more_symmetry(mc.mol)
            specific = isinstance(mc.fcisolver, StateSpecificFCISolver) and mc.fcisolver.state > 0
            follow = bool(hidden or specific) and len(known) >= self.nroots
        if follow and len(known) < self.nroots:
            raise ValueError(
                f"follow=True with nroots={self.nroots}, but {type(mc).__name__} has {len(known)}"
                " states of this spin and irrep. Lower nroots, or set follow=False."
            )
        return known, follow


class RASCI(RestrictedCI):
    """CI in a restricted active space, after J. Olsen et al., J. Chem. Phys. 89, 2185 (1988).

    The orbitals that are not frozen are dealt out in the order of `mo_coeff`. The defaults give
    CISD; holes = particles = 3 or 4 give CISDT and CISDTQ of a closed shell. `RestrictedCI`
    describes the other options and the results.

    Args:
        mf: an RHF, ROHF or restricted Kohn-Sham object that has been run. If it is density-fitted,
            so are the integrals here.
        frozen: the number of lowest orbitals that stay doubly occupied; or a list of the indices of
            doubly occupied and of empty orbitals.
        ras1: the number of orbitals that are full but for the holes. None: the doubly occupied.
        ras2: the number of orbitals without a limit. None: the other occupied ones.
        holes: the most holes in RAS1.
        particles: the most electrons in RAS3.
        ras3: the number of orbitals that are empty but for the particles. None: all the others.
    """

    _keys = {"ras1", "ras2", "ras3", "holes", "particles"}

    def __init__(
        self,
        mf: SCF,
        frozen: Frozen = 0,
        ras1: int | None = None,
        ras2: int | None = None,
        holes: int = 2,
        particles: int = 2,
        ras3: int | None = None,
    ) -> None:
        if not isinstance(mf, SCF):
            raise TypeError(
                f"RASCI needs an RHF or ROHF object, not a {type(mf).__name__}. For a CASCI or"
                " CASSCF object use MRCI, or pass its _scf and set mo_coeff."
            )
        super().__init__(mf, frozen)
        self.ras1, self.ras2, self.ras3 = ras1, ras2, ras3
        self.holes, self.particles = holes, particles

    def _references(self, space: Space, log: logger.Logger) -> tuple[list[np.ndarray], bool]:
        if not self._method.converged:
            log.warn("The SCF did not converge; its orbitals are used as they are.")
        return [], False

    def _sizes(self, occupations: np.ndarray) -> tuple[int, int, int]:
        """RAS1, RAS2 and RAS3, among the orbitals that are not frozen."""

        def size(name: str, default: int | np.integer) -> int:
            value = vars(self)[name]
            return max(int(default), 0) if value is None else _checks.integer(value, name)

        ras1 = size("ras1", np.count_nonzero(occupations > 1.5))
        ras2 = size("ras2", np.count_nonzero(occupations > 0.1) - ras1)
        ras3 = size("ras3", occupations.size - ras1 - ras2)
        if not 0 < ras1 + ras2 + ras3 <= occupations.size:
            raise ValueError(
                f"ras1={ras1}, ras2={ras2} and ras3={ras3} do not fit the {occupations.size}"
                f" orbitals that frozen={self.frozen} leaves. Their sum must be from 1 to that."
            )
        return ras1, ras2, ras3

    def _partition(self, mo: np.ndarray) -> tuple[Orbitals, Space]:
        mf, nmo = self._method, mo.shape[1]
        if mf.mo_occ is None:
            raise ValueError(f"{type(mf).__name__} has not been run: call its kernel() first.")
        occupations = np.pad(np.asarray(mf.mo_occ, float), (0, nmo))[:nmo]
        frozen = _orbitals.frozen_orbitals(self.frozen, nmo)
        filled = frozen[occupations[frozen] > 1.9]
        if (
            occupations[np.setdiff1d(frozen, filled)] > (0.1 if np.iterable(self.frozen) else -1)
        ).any():
            raise ValueError(
                f"frozen={self.frozen} includes orbitals with the occupations"
                f" {occupations[frozen].round(2).tolist()}. A number freezes doubly occupied"
                " orbitals only, and a list those and empty ones."
            )
        rest, orbsym = np.setdiff1d(np.arange(nmo), frozen), _orbitals.orbital_irreps(mf.mol, mo)
        single = abs(occupations - 1) < 1e-6
        total = round(float(np.sum(mf.mo_occ))) - 2 * filled.size
        alpha, beta = vars(mf).get("_nelec") or mf.mol.nelec
        nelec = self._electrons(total, abs(int(alpha - beta)))
        ras1, ras2, ras3 = self._sizes(occupations[rest])
        orbitals = Orbitals(mo, orbsym, filled, rest[: ras1 + ras2 + ras3])
        wfnsym = int(np.bitwise_xor.reduce(orbsym[single])) if alpha != beta else 0
        if self.wfnsym is not None:
            wfnsym = _orbitals.irrep_id(mf.mol, self.wfnsym)
        limits = [_checks.integer(vars(self)[name], name) for name in ("holes", "particles")]
        symmetries = tuple(orbsym[orbitals.correlated].tolist())
        return orbitals, Space(symmetries, ras1, ras2, nelec, limits[0], limits[1], wfnsym)
