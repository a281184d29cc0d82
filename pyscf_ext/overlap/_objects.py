"""Overlaps between calculations."""

import numpy as np
from pyscf import lib
from pyscf.lib import logger

from pyscf_ext.overlap.states import OverlapOptions, SinglesStates, States, snapshot
from pyscf_ext.overlap.states._interface import overlap_of


def _expect(singles: bool, calculation: object, name: str) -> States:
    states = snapshot(calculation, name)
    if isinstance(states, SinglesStates) != singles:
        found, other = ("CAS or CI", "CIOverlap") if singles else ("TD", "CISOverlap")
        raise TypeError(f"{name} is a {found} calculation; use {other} for two of those.")
    return states


class _Overlap(lib.StreamObject):
    _keys = {"moving_basis", "s", "weight_left_out"}

    def __init__(self, calculation: object, bra: States, ket: States, moving_basis: bool) -> None:
        if isinstance(calculation, lib.StreamObject):
            self.verbose, self.stdout = calculation.verbose, calculation.stdout
        self._bra, self._ket = bra, ket
        self.moving_basis = moving_basis
        self.weight_left_out = bra.weight_left_out, ket.weight_left_out
        self.s: np.ndarray | None = None

    def _compute(self, options: OverlapOptions) -> np.ndarray:
        self.check_sanity()
        self.s = overlap_of(self._bra, self._ket, options)
        logger.info(self, "State overlaps <bra|ket>\n%s", self.s)
        if any(side.any() for side in self.weight_left_out):
            logger.info(self, "Weight left out: bra %s, ket %s", *self.weight_left_out)
        return self.s


class CISOverlap(_Overlap):
    """Exact overlaps between two sets of single excitations (Alonso-Jordá et al.).

    The two may differ in geometry, basis set, frozen orbitals and number of states. Their states
    are copied when this object is made.

    Args:
        td_bra, td_ket: TDA, TDHF, TDDFT or TD-DFTB objects that have been run; or EE-ADC or
            EOM-EE-CCSD ones, whose states are replaced with their normalised singles.
        method: 'svd' (cubic cost), or 'gauss' or 'givens' for explicit level-2 minors.
        y_treatment: For full TDHF and TDDFT. 'xx-yy' is <X|X'> - <Y|Y'>, the metric in which the
            states are orthonormal; 'x' and 'x+y' normalise X or X + Y and use it as a CIS vector.
        moving_basis: Take Löwdin's orthogonalised basis functions to move with their atoms, so that
            a translation costs no overlap. Needs one basis on both sides. TD-DFTB always does so.

    Attributes:
        s: The result of `kernel`, (1 + nbra, 1 + nket); index 0 is the ground state.
        weight_left_out: (1 + nbra,) and (1 + nket,): the share of the doubles in each ADC or EOM
            vector. The ground state is taken to be the reference determinant, and has 0.
    """

    _keys = {"method", "y_treatment"}

    def __init__(
        self,
        td_bra: object,
        td_ket: object,
        method: str = "svd",
        y_treatment: str = "xx-yy",
        moving_basis: bool = False,
    ) -> None:
        sides = _expect(True, td_bra, "td_bra"), _expect(True, td_ket, "td_ket")
        super().__init__(td_bra, *sides, moving_basis)
        self.method = method
        self.y_treatment = y_treatment

    def kernel(self) -> np.ndarray:
        """s[i, j] = <bra state i|ket state j>."""
        return self._compute(OverlapOptions(self.method, self.y_treatment, self.moving_basis))


class CIOverlap(_Overlap):
    """Exact overlaps, core included, between the states of two CI calculations.

    The two may differ in geometry, basis set, active space and number of states. Their states are
    copied when this object is made.

    Args:
        mc_bra, mc_ket: CASCI, CASSCF, MC-PDFT, full CI, CISD, MRCI or RASCI objects that have been
            run, or those of a kind added with `register_states`.
        moving_basis: As in `CISOverlap`.

    Attributes:
        s: The result of `kernel`, (nbra, nket).
        weight_left_out: (nbra,) and (nket,): zeros, unless an adapter of your own drops something.
    """

    def __init__(self, mc_bra: object, mc_ket: object, moving_basis: bool = False) -> None:
        sides = _expect(False, mc_bra, "mc_bra"), _expect(False, mc_ket, "mc_ket")
        super().__init__(mc_bra, *sides, moving_basis)

    def kernel(self) -> np.ndarray:
        """s[i, j] = <bra state i|ket state j>."""
        return self._compute(OverlapOptions(moving_basis=self.moving_basis))
