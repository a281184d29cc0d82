"""A determinant and single excitations from it."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from pyscf_ext import _checks
from pyscf_ext._native import serial_blas
from pyscf_ext.overlap import _cis
from pyscf_ext.overlap.states._interface import OverlapOptions, States
from pyscf_ext.overlap.states._orbitals import Orbitals, different_electrons, signs_of

# Orbitals; measured in TD-DFTB dynamics. BLAS's threads spin on after a call, and below this they
# take more from the next step than they gave.
_THREADED_FROM = 300


@dataclass(frozen=True, eq=False)
class SinglesStates(States):
    """A determinant, which is state 0, and its single excitations: what `CISOverlap` takes.

    Attributes:
        orbitals: All orbitals, the occupied ones first.
        x: Amplitudes (nstates, nocc, nvir), with zeros for frozen orbitals: one array if
            restricted, with the squared norm 1/2, else one for each spin.
        y: The de-excitation amplitudes, likewise; empty if there are none.
        beta_sign: If restricted, the beta amplitudes over the alpha ones: -1 for triplets.
        left_out: (nstates,) the weight of the higher excitations that were dropped, if any.
    """

    orbitals: Orbitals
    x: Sequence[np.ndarray]
    y: Sequence[np.ndarray] = field(default_factory=list)
    beta_sign: float = 1.0
    left_out: np.ndarray | None = None

    def __post_init__(self) -> None:
        sizes = [c.shape[1] for c in (self.orbitals.alpha, self.orbitals.beta)]
        shapes = [np.shape(x) for x in self.x]
        restricted = self.orbitals.alpha is self.orbitals.beta
        if (
            len(shapes) != (1 if restricted else 2)
            or any(len(s) != 3 or s[1] + s[2] != n for s, n in zip(shapes, sizes, strict=False))
            or [np.shape(y) for y in self.y] not in ([], shapes)
        ):
            raise ValueError(
                f"x has the shapes {shapes} for {sizes} orbitals; expected a list with one array"
                " (nstates, nocc, nvir) for each set of orbitals, and y alike or empty."
            )

    def __len__(self) -> int:
        return 1 + len(self.x[0])

    @property
    def nelec(self) -> tuple[int, int]:
        """The numbers of alpha and beta electrons."""
        return self.x[0].shape[1], self.x[-1].shape[1]

    @property
    def weight_left_out(self) -> np.ndarray:
        return np.zeros(len(self)) if self.left_out is None else np.append(0.0, self.left_out)

    def accepts(self, ket: States) -> bool:
        return isinstance(ket, SinglesStates)

    def _amplitudes(self, y_treatment: str) -> Sequence[np.ndarray]:
        if not self.y or y_treatment == "xx-yy":
            return self.x
        parts = [x if y_treatment == "x" else x + y for x, y in zip(self.x, self.y, strict=True)]
        norm = np.sqrt(squared_norms(parts))
        return [a / norm[:, None, None] for a in parts]

    def overlap(self, ket: States, options: OverlapOptions) -> np.ndarray:
        assert isinstance(ket, SinglesStates)
        if self.nelec != ket.nelec:
            raise different_electrons(self.nelec, ket.nelec)
        with serial_blas() if len(self.orbitals.alpha) < _THREADED_FROM else nullcontext():
            return self._overlap(ket, options)

    def _overlap(self, ket: "SinglesStates", options: OverlapOptions) -> np.ndarray:
        s_alpha, s_beta = self.orbitals.overlap(ket.orbitals, options.moving_basis)
        of_alpha = _cis.one_spin(s_alpha, self.nelec[0], options.method)
        of_beta = (
            None if s_beta is s_alpha else _cis.one_spin(s_beta, self.nelec[1], options.method)
        )

        def between(x: Sequence[np.ndarray], y: Sequence[np.ndarray]) -> np.ndarray:
            alpha = of_alpha(x[0], y[0])
            beta = alpha.copy() if of_beta is None else of_beta(x[-1], y[-1])
            beta[1:] *= self.beta_sign
            beta[:, 1:] *= ket.beta_sign
            return _cis.both_spins(alpha, beta)

        out = between(self._amplitudes(options.y_treatment), ket._amplitudes(options.y_treatment))
        if options.y_treatment == "xx-yy" and (self.y or ket.y):
            down = between(*(side.y or [0 * x for x in side.x] for side in (self, ket)))
            down[0, 0] = 0
            out -= down
        return out

    def common_factor(self, ket: States, options: OverlapOptions) -> float:
        assert isinstance(ket, SinglesStates)
        return self.orbitals.common_factor(ket.orbitals, self.nelec, options.moving_basis)

    def standard_signs(self) -> np.ndarray:
        """The sign of each state's projection on a fixed, generic determinant."""
        ground, relative = 1.0, np.zeros(len(self.x[0]))
        probes = self.orbitals.probes(self.nelec)
        for p, x, sign in zip(probes, (self.x[0], self.x[-1]), (1, self.beta_sign), strict=True):
            occupied, virtual = p[:, : len(p)], p[:, len(p) :]
            ground *= np.linalg.slogdet(occupied)[0]
            relative += sign * np.einsum("sia,ia->s", x, np.linalg.solve(occupied, virtual))
        return ground * np.append(1.0, signs_of(relative))


def squared_norms(amplitudes: Sequence[np.ndarray]) -> np.ndarray:
    """Of each state, over both spins, from one array (nstates, nocc, nvir) or two."""
    alpha, beta = (np.einsum("sia,sia->s", a, a) for a in (amplitudes[0], amplitudes[-1]))
    return alpha + beta


class Reference:
    """One spin of a PySCF determinant: its orbitals in our order, and which of them are active."""

    def __init__(
        self,
        mo_coeff: ArrayLike,
        mo_occ: ArrayLike,
        active: ArrayLike | None,
        occupancy: int,
        name: str,
    ) -> None:
        occupation = np.asarray(mo_occ)
        occupied = occupation == occupancy
        if np.any(occupation[~occupied] != 0):
            raise ValueError(
                f"{name} has partly filled orbitals; the reference must be one closed-shell or"
                " unrestricted determinant."
            )
        c = _checks.real_array(mo_coeff, f"mo_coeff of {name}", ndim=2)
        mask = np.ones_like(occupied) if active is None else np.asarray(active)
        self.coefficients = np.hstack([c[:, occupied], c[:, ~occupied]])
        self._holes, self._particles, self._name = mask[occupied], mask[~occupied], name
        self.shape = int(self._holes.sum()), int(self._particles.sum())

    def padded(self, states: Sequence[np.ndarray | float]) -> np.ndarray:
        """Amplitudes over the active orbitals, stacked, with zeros for the frozen ones."""
        out = np.zeros((len(states), len(self._holes), len(self._particles)))
        for target, state in zip(out, states, strict=True):
            if np.isscalar(state) and state == 0:
                continue
            amplitudes = _checks.real_array(state, f"xy of {self._name}")
            if amplitudes.shape != self.shape:
                raise ValueError(
                    f"The amplitudes of {self._name} have shape {amplitudes.shape}, but its active"
                    f" orbitals need {self.shape}. Run it again if `frozen` or the orbitals have"
                    " changed."
                )
            target[np.ix_(self._holes, self._particles)] = amplitudes
        return out


def references(
    mo_coeff: np.ndarray, mo_occ: np.ndarray, active: np.ndarray | None, name: str
) -> list[Reference]:
    """One `Reference` for restricted arguments, and two if each argument is a pair."""
    if np.ndim(mo_occ[0]) == 0:
        return [Reference(mo_coeff, mo_occ, active, 2, name)]
    return [
        Reference(mo_coeff[spin], mo_occ[spin], None if active is None else active[spin], 1, name)
        for spin in range(2)
    ]
