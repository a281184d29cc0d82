"""What a call of `kernel` asks for, checked: the space, the integrals, the spin and the irrep."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pyscf.lib.exceptions import PointGroupSymmetryError, WfnSymmetryError

from pyscf_ext import _checks
from pyscf_ext.fci.sigma import _linear, _spin
from pyscf_ext.fci.sigma._integrals import Integrals
from pyscf_ext.fci.space._space import Space

SYMMETRY_BREAKING_TOL = 1e-3  # hartree; a geometry that is symmetric only to its last digit passes


@dataclass
class Problem:
    """The lowest `nroots` states of `integrals` in `space`.

    Attributes:
        multiplicity: 2 S + 1 of the wanted states, or None for any.
        momentum: Lz^2 and the wanted |M| of a linear molecule, or None for any.
        contract: replaces our product, on (na, nb) arrays.
    """

    space: Space
    integrals: Integrals
    nroots: int
    multiplicity: int | None = None
    momentum: tuple[_linear.AngularMomentum, int] | None = None
    contract: Callable[[np.ndarray], np.ndarray] | None = None

    @property
    def is_mirrored(self) -> bool:
        """Whether every state has a parity under transposition."""
        na, nb = self.space.nelec
        return na == nb and self.integrals.restricted and not self.contract

    def parities(self) -> tuple[int, ...]:
        """Those that a wanted state can have; (0,) without transposition symmetry."""
        if not self.is_mirrored:
            return (0,)
        if self.multiplicity is not None:
            return ((-1) ** (self.multiplicity // 2),)
        return tuple(parity for parity in (1, -1) if self.states_in(parity))

    def states_in(self, parity: int) -> int:
        """The number of states of the wanted spins that have a parity; with 0, of all."""
        return sum(
            count
            for multiplicity, count in _spin.count_states(self.space).items()
            if self.multiplicity in (None, multiplicity)
            and parity != -((-1) ** (multiplicity // 2))
        )

    def has_lower_spins(self, same_parity: bool) -> bool:
        wanted = _spin.eigenvalue(self.multiplicity or 1)
        return any(other < wanted for other in self.other_spins(same_parity))

    def other_spins(self, same_parity: bool) -> list[float]:
        """The unwanted eigenvalues of S^2."""
        wanted = self.multiplicity
        if wanted is None:
            return []
        others = [m for m in _spin.count_states(self.space) if m != wanted]
        return [_spin.eigenvalue(m) for m in others if not same_parity or (m - wanted) % 4 == 0]

    def other_momenta(self) -> list[float]:
        """The unwanted eigenvalues of Lz^2."""
        if self.momentum is None:
            return []
        operator, wanted = self.momentum
        return [m * m for m in operator.momenta() if m != wanted]


def check_symmetry(integrals: Integrals, space: Space) -> None:
    if space.size == 0:
        raise WfnSymmetryError(
            f"No determinant of nelec={space.nelec} in orbitals of irreps {space.orbsym} has the"
            f" irrep {space.wfnsym}."
        )
    if any(space.orbsym):
        breaking = integrals.symmetry_breaking(space.orbsym)
        if breaking > SYMMETRY_BREAKING_TOL:
            raise PointGroupSymmetryError(
                f"orbsym={space.orbsym} forbids an integral of {breaking:.1e} hartree. Correct it"
                " for these orbitals, or set it to None."
            )


def multiplicity(target: float, space: Space, integrals: Integrals) -> int:
    """2 S + 1 for a requested S^2 that the space can have."""
    target = _checks.positive(target, "The target S^2", allow_zero=True)
    result, (na, nb) = round((4 * target + 1) ** 0.5), space.nelec
    lowest = abs(na - nb) + 1
    if not integrals.restricted:
        raise ValueError("Spin-dependent (UHF) integrals do not conserve S^2: request no spin.")
    if abs(_spin.eigenvalue(result) - target) > 1e-3:
        raise ValueError(f"S^2={target:g} is not S (S + 1): use 0, 0.75, 2, 3.75, 6 and so on.")
    if result < lowest and (result - lowest) % 2 == 0:
        raise ValueError(
            f"nelec={space.nelec} cannot have S^2={target:g}: the smallest is"
            f" {_spin.eigenvalue(lowest):g}. Use nelec="
            f"{((na + nb + result - 1) // 2, (na + nb - result + 1) // 2)}."
        )
    if result not in (counts := _spin.count_states(space)):
        raise ValueError(
            f"nelec={space.nelec} in these {space.norb} orbitals cannot have S^2={target:g}: it can"
            f" have {', '.join(f'{_spin.eigenvalue(m):g}' for m in counts)}."
        )
    return result
