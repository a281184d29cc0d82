"""Frozen copies of the states of a PySCF calculation.

Scanners, optimisers and `pyscf.md` change their objects in place, the Mole included, so all that an
overlap needs is copied.
"""

import warnings
from collections.abc import Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import gto

from pyscf_ext import _checks
from pyscf_ext.fci.space import occupations
from pyscf_ext.overlap import _cas, _cis

Y_TREATMENTS = ("xx-yy", "x", "x+y")


@dataclass(frozen=True)
class Orbitals:
    """A Mole and its alpha and beta orbitals, which are one object if restricted."""

    mol: gto.Mole
    alpha: np.ndarray
    beta: np.ndarray

    @classmethod
    def of(cls, mol: Any, coefficients: list[np.ndarray], name: str) -> "Orbitals":
        if not isinstance(mol, gto.Mole) or hasattr(type(mol), "lattice_vectors"):
            raise NotImplementedError(f"{name} is periodic; overlaps are for molecules only.")
        s = mol.intor_symmetric("int1e_ovlp")
        for c in coefficients:
            if len(c) != len(s):
                raise ValueError(
                    f"The orbitals of {name} have {len(c)} rows for {len(s)} basis functions."
                    " Generalised and spinor orbitals are not supported."
                )
            if (error := abs(c.T @ s @ c - np.eye(c.shape[1])).max(initial=0)) > 1e-5:
                raise ValueError(
                    f"The orbitals of {name} are not orthonormal in its Mole (error {error:.1e})."
                    " If the Mole was moved in place afterwards, keep overlap.snapshot(...) from"
                    " before the move, or use StateTracker."
                )
        return cls(mol.copy(), coefficients[0], coefficients[-1])

    def overlap(self, ket: "Orbitals") -> tuple[np.ndarray, np.ndarray]:
        """The alpha and beta orbital overlaps; again one object if both sides are restricted."""
        s = gto.intor_cross("int1e_ovlp", self.mol, ket.mol)
        alpha = self.alpha.T @ s @ ket.alpha
        if self.alpha is self.beta and ket.alpha is ket.beta:
            return alpha, alpha
        return alpha, self.beta.T @ s @ ket.beta

    def probes(self, counts: tuple[int, int]) -> list[np.ndarray]:
        """For each spin, the orbitals' projections on that many fixed, generic AO vectors."""
        return [
            np.random.default_rng(seed).standard_normal((count, len(c))) @ c
            for seed, (count, c) in enumerate(zip(counts, (self.alpha, self.beta), strict=True))
        ]


def _require_results(name: str, results: Any, converged: Any) -> None:
    if results is None or (isinstance(results, Sized) and len(results) == 0):
        raise ValueError(f"{name} has not been run: call its kernel() first.")
    if converged is not None and not np.all(converged):
        warnings.warn(f"{name} did not converge; its overlaps may be wrong.", stacklevel=5)


def _different_electrons(bra: Any, ket: Any) -> ValueError:
    return ValueError(f"The electron counts (alpha, beta) differ: bra has {bra}, ket has {ket}.")


def _signs(values: np.ndarray) -> np.ndarray:
    return np.where(values < 0, -1.0, 1.0)


@dataclass(frozen=True)
class ExcitedStates:
    """A determinant and its linear-response states. Orbitals are ordered occupied first.

    `x` and `y` hold one (nstates, nocc, nvir) array per spin; `y` is empty for TDA. A restricted
    calculation has one array, and its beta amplitudes are `beta_sign` times that.
    """

    orbitals: Orbitals
    x: list[np.ndarray]
    y: list[np.ndarray]
    beta_sign: float

    @classmethod
    def of(cls, td: Any, name: str) -> "ExcitedStates":
        _require_results(name, td.xy, td.converged)
        mf = td._scf
        _require_results(f"The SCF of {name}", mf.mo_coeff, mf.converged)
        restricted = np.ndim(mf.mo_occ[0]) == 0
        mask = td.get_frozen_mask() if getattr(td, "frozen", None) is not None else None
        coefficients = []
        x: list[np.ndarray] = []
        y: list[np.ndarray] = []
        for spin in range(1 if restricted else 2):
            index = ... if restricted else spin
            occupation = np.asarray(mf.mo_occ[index])
            occupied = occupation == (2 if restricted else 1)
            if np.any(occupation[~occupied] != 0):
                raise ValueError(
                    f"{name} has partly filled orbitals; the reference must be one closed-shell or"
                    " unrestricted determinant."
                )
            c = _checks.real_array(_pick(mf.mo_coeff, index), f"mo_coeff of {name}", ndim=2)
            coefficients.append(np.hstack([c[:, occupied], c[:, ~occupied]]))
            active = np.ones_like(occupied) if mask is None else _pick(mask, index)
            for part, arrays in enumerate((x, y)):
                states = [_pick(xy[part], index) for xy in td.xy]
                arrays.append(_padded(states, active[occupied], active[~occupied], name))
        triplet = restricted and td.singlet is not None and not td.singlet
        orbitals = Orbitals.of(td.mol, coefficients, name)
        return cls(orbitals, x, y if any(a.any() for a in y) else [], -1.0 if triplet else 1.0)

    @property
    def nelec(self) -> tuple[int, int]:
        return self.x[0].shape[1], self.x[-1].shape[1]

    def _amplitudes(self, y_treatment: str) -> list[np.ndarray]:
        if not self.y or y_treatment == "xx-yy":
            return self.x
        parts = [x if y_treatment == "x" else x + y for x, y in zip(self.x, self.y, strict=True)]
        norm = np.sqrt(sum(np.einsum("sia,sia->s", a, a) for a in (parts[0], parts[-1])))
        return [a / norm[:, None, None] for a in parts]

    def overlap(self, ket: "ExcitedStates", method: str, y_treatment: str) -> np.ndarray:
        if self.nelec != ket.nelec:
            raise _different_electrons(self.nelec, ket.nelec)
        s_alpha, s_beta = self.orbitals.overlap(ket.orbitals)

        def between(x: list[np.ndarray], y: list[np.ndarray]) -> np.ndarray:
            alpha = _cis.one_spin(s_alpha, x[0], y[0], method)
            beta = (
                alpha.copy() if s_beta is s_alpha else _cis.one_spin(s_beta, x[-1], y[-1], method)
            )
            beta[1:] *= self.beta_sign
            beta[:, 1:] *= ket.beta_sign
            return _cis.both_spins(alpha, beta)

        out = between(self._amplitudes(y_treatment), ket._amplitudes(y_treatment))
        if y_treatment == "xx-yy" and (self.y or ket.y):
            down = between(*(side.y or [0 * x for x in side.x] for side in (self, ket)))
            down[0, 0] = 0
            out -= down
        return out

    def standard_signs(self) -> np.ndarray:
        """The sign of each state's projection on a fixed, generic determinant."""
        ground, relative = 1.0, np.zeros(len(self.x[0]))
        probes = self.orbitals.probes(self.nelec)
        for p, x, sign in zip(probes, (self.x[0], self.x[-1]), (1, self.beta_sign), strict=True):
            occupied, virtual = p[:, : len(p)], p[:, len(p) :]
            ground *= np.linalg.slogdet(occupied)[0]
            relative += sign * np.einsum("sia,ia->s", x, np.linalg.solve(occupied, virtual))
        return ground * np.append(1.0, _signs(relative))


def _pick(value: Any, index: Any) -> Any:
    """One spin's part of a result. TDA's Y is the number 0, for one spin or for both."""
    return value if index is ... or np.isscalar(value) else value[index]


def _padded(states: list[Any], occupied: np.ndarray, virtual: np.ndarray, name: str) -> np.ndarray:
    """Amplitudes over the active orbitals, stacked, with zeros for the frozen ones."""
    out = np.zeros((len(states), len(occupied), len(virtual)))
    shape = (int(occupied.sum()), int(virtual.sum()))
    for target, state in zip(out, states, strict=True):
        if np.isscalar(state) and state == 0:
            continue
        amplitudes = _checks.real_array(state, f"xy of {name}")
        if amplitudes.shape != shape:
            raise ValueError(
                f"The amplitudes of {name} have shape {amplitudes.shape}, but its active orbitals"
                f" need {shape}. Run it again if `frozen` or the orbitals have changed."
            )
        target[np.ix_(occupied, virtual)] = amplitudes
    return out


@dataclass(frozen=True)
class ActiveSpaceStates:
    """CI vectors, each with its alpha and beta strings, over the core and active orbitals."""

    orbitals: Orbitals
    ci: list[np.ndarray]
    strings: list[tuple[_cas.Strings, _cas.Strings]]

    @classmethod
    def of(cls, mc: Any, name: str) -> "ActiveSpaceStates":
        _require_results(name, mc.ci, getattr(mc, "converged", None))
        vectors = list(mc.ci) if isinstance(mc.ci, list | tuple) else [mc.ci]
        ncore = np.broadcast_to(mc.ncore, 2).tolist()
        sets = [mc.mo_coeff] if np.ndim(mc.mo_coeff[0]) == 1 else mc.mo_coeff
        coefficients = [
            _checks.real_array(c, f"mo_coeff of {name}", ndim=2)[:, : n + mc.ncas].copy()
            for c, n in zip(sets, ncore, strict=False)
        ]
        ci, strings = [], []
        for vector, nelec in zip(vectors, _active_electrons(mc, len(vectors)), strict=True):
            alpha, beta = (_cas.Strings(ncore[s], mc.ncas, int(nelec[s])) for s in range(2))
            array = _checks.real_array(vector, f"ci of {name}")
            if array.size != alpha.count * beta.count:
                raise ValueError(
                    f"A CI vector of {name} has shape {array.shape}, but the complete active space"
                    f" has {(alpha.count, beta.count)}. Selected CI and DMRG are not supported."
                )
            ci.append(array.reshape(alpha.count, beta.count).copy())
            strings.append((alpha, beta))
        return cls(Orbitals.of(mc.mol, coefficients, name), ci, strings)

    @property
    def nelec(self) -> list[tuple[int, int]]:
        return [(a.ncore + a.nelec, b.ncore + b.nelec) for a, b in self.strings]

    def overlap(self, ket: "ActiveSpaceStates") -> np.ndarray:
        if not set(self.nelec) & set(ket.nelec):
            raise _different_electrons(self.nelec[0], ket.nelec[0])
        s_alpha, s_beta = self.orbitals.overlap(ket.orbitals)
        out = np.zeros((len(self.ci), len(ket.ci)))
        for nelec in set(self.nelec) & set(ket.nelec):  # states of different Ms do not overlap
            rows, columns = (
                [i for i, n in enumerate(side.nelec) if n == nelec] for side in (self, ket)
            )
            (bra_a, bra_b), (ket_a, ket_b) = self.strings[rows[0]], ket.strings[columns[0]]
            alpha, beta = _cas.SpinMap(s_alpha, bra_a, ket_a), _cas.SpinMap(s_beta, bra_b, ket_b)
            for j in columns:
                moved = beta(alpha(ket.ci[j]).T).T
                out[rows, j] = [np.einsum("ab,ab->", self.ci[i], moved) for i in rows]
        return out

    def standard_signs(self) -> np.ndarray:
        """The sign of each state's projection on a fixed, generic determinant."""
        values = []
        for ci, strings, nelec in zip(self.ci, self.strings, self.nelec, strict=True):
            factors = []
            for p, side in zip(self.orbitals.probes(nelec), strings, strict=True):
                q, r = np.linalg.qr(p[:, : side.ncore], mode="complete")
                active = q[:, side.ncore :].T @ p[:, side.ncore :]
                minors = np.linalg.det(active.T[occupations(side.ncas, side.nelec)])
                factors.append(np.linalg.slogdet(q)[0] * _signs(np.diag(r)).prod() * minors)
            values.append(factors[0] @ ci @ factors[1])
        return _signs(np.array(values))


def _active_electrons(mc: Any, nstates: int) -> list[tuple[int, int]]:
    """Alpha and beta electrons of each state: `state_average_mix` lets them differ."""
    mixed = getattr(mc.fcisolver, "fcisolvers", None)
    if mixed is None:
        return [mc.nelecas] * nstates
    total = sum(mc.nelecas)
    return [
        mc.nelecas if s.spin is None else ((total + s.spin) // 2, (total - s.spin) // 2)
        for s in mixed
        for _ in range(s.nroots)
    ]


States = ExcitedStates | ActiveSpaceStates


def states_of(calculation: Any, name: str) -> States:
    """Copy the states of a TD or CAS object, or of a gradient scanner made from one."""
    if isinstance(calculation, States):
        return calculation
    calculation = getattr(calculation, "base", calculation)
    if hasattr(calculation, "xy") and hasattr(calculation, "_scf"):
        return ExcitedStates.of(calculation, name)
    if hasattr(calculation, "ncas") and hasattr(calculation, "ci"):
        return ActiveSpaceStates.of(calculation, name)
    raise TypeError(
        f"{name} is a {type(calculation).__name__}; expected a PySCF TDA, TDHF, TDDFT, CASCI or"
        " CASSCF object."
    )
