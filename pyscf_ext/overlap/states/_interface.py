"""What an overlap needs of a calculation."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from pyscf_ext import _checks
from pyscf_ext.overlap._cis import METHODS

Y_TREATMENTS = ("xx-yy", "x", "x+y")


@dataclass(frozen=True)
class OverlapOptions:
    """The choices of `CISOverlap`, `CIOverlap` and `StateTracker`, as `States` receive them.

    Attributes:
        method: For single excitations: 'svd', 'gauss' or 'givens'.
        y_treatment: For full linear response: 'xx-yy', 'x' or 'x+y'.
        moving_basis: Whether the basis functions are taken to move with their atoms.
    """

    method: str = "svd"
    y_treatment: str = "xx-yy"
    moving_basis: bool = False

    def __post_init__(self) -> None:
        _checks.choice(self.method, "method", METHODS)
        _checks.choice(self.y_treatment, "y_treatment", Y_TREATMENTS)
        _checks.choice(self.moving_basis, "moving_basis", (False, True))


class States(ABC):
    """The electronic states of one calculation, at one geometry.

    Scanners, optimisers and `pyscf.md` change their objects in place, the Mole included, so a
    `States` holds copies, and never changes. A subclass needs `__len__` and `overlap`;
    `register_states` ties it to a kind of calculation.
    """

    @abstractmethod
    def __len__(self) -> int:
        """The number of states, the ground state included."""

    @abstractmethod
    def overlap(self, ket: "States", options: OverlapOptions) -> np.ndarray:
        """The matrix s[i, j] = <state i|state j of ket>, of shape (len(self), len(ket)).

        Args:
            ket: States for which `accepts` is true.
            options: The user's choices.
        """

    def accepts(self, ket: "States") -> bool:
        """Whether `overlap` takes `ket`. If only `ket` accepts these, the transpose is used."""
        return isinstance(ket, type(self))

    def common_factor(self, ket: "States", options: OverlapOptions) -> float:
        """The overlap that is left if the states only follow their atoms to the ket's geometry.

        It is the same for all states, and mostly due to the atomic cores. Lost norm is judged
        beside it. The arguments are those of `overlap`.
        """
        return 1.0

    def standard_signs(self) -> np.ndarray:
        """(len(self),) factors, 1 or -1, that undo the signs with which the states came.

        They decide where no earlier state does: at the first step, and for a state that enters.
        """
        return np.ones(len(self))

    @property
    def weight_left_out(self) -> np.ndarray:
        """(len(self),) the part of each state's squared norm that `overlap` does not see."""
        return np.zeros(len(self))


def overlap_of(bra: States, ket: States, options: OverlapOptions) -> np.ndarray:
    """<bra|ket>, from whichever side knows the other."""
    if not bra.accepts(ket):
        if not ket.accepts(bra):
            raise TypeError(
                f"There is no overlap between {type(bra).__name__} and {type(ket).__name__}. Use"
                " the same kind of calculation on both sides."
            )
        return overlap_of(ket, bra, options).T
    name = f"The result of {type(bra).__name__}.overlap"
    s = _checks.real_array(bra.overlap(ket, options), name)
    if s.shape != (len(bra), len(ket)):
        raise ValueError(f"{name} has shape {s.shape}; expected {(len(bra), len(ket))}.")
    return s
