"""The adapter for linear response: TDA, TDHF and TDDFT."""

from typing import TYPE_CHECKING

import numpy as np

from pyscf_ext.overlap.states._orbitals import Orbitals
from pyscf_ext.overlap.states._registry import require_results
from pyscf_ext.overlap.states._singles import SinglesStates, references

if TYPE_CHECKING:
    from pyscf.tdscf.rhf import TDBase


def of_tdscf(td: "TDBase", name: str) -> SinglesStates:
    """The states of an object of `pyscf.tdscf`."""
    require_results(name, td.xy, td.converged)
    mf = td._scf
    require_results(f"The SCF of {name}", mf.mo_coeff, mf.converged)
    active = None if td.frozen is None else td.get_frozen_mask()
    spins = references(mf.mo_coeff, mf.mo_occ, active, name)
    restricted = len(spins) == 1
    # TDA's Y is the number 0, for one spin or for both.
    x, y = (
        [
            side.padded([a if restricted or np.isscalar(a) else a[spin] for a in part])
            for spin, side in enumerate(spins)
        ]
        for part in zip(*td.xy, strict=True)
    )
    triplet = restricted and td.singlet is not None and not td.singlet
    orbitals = Orbitals.of(td.mol, [side.coefficients for side in spins], name)
    return SinglesStates(orbitals, x, y if any(a.any() for a in y) else [], -1 if triplet else 1)
