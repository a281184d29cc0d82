"""The adapters for linear response: TDA, TDHF, TDDFT and TD-DFTB."""

from typing import TYPE_CHECKING

import numpy as np

from pyscf_ext.overlap.states._orbitals import Orbitals
from pyscf_ext.overlap.states._registry import require_results
from pyscf_ext.overlap.states._singles import SinglesStates, references

if TYPE_CHECKING:
    from pyscf.tdscf.rhf import TDBase

    from pyscf_ext.dftb.response import TDDFT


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


def of_td_dftb(td: "TDDFT", name: str) -> SinglesStates:
    """The states of TD-DFTB. Its tables hold no overlap of an atom with itself a step away."""
    require_results(name, td.xy, td.converged)
    assert td.xy is not None and td.mo_coeff is not None
    x, y = (np.array(part) for part in zip(*td.xy, strict=True))
    orbitals = Orbitals.of(td.mol, [td.mo_coeff], name, metric=td.ovlp)
    return SinglesStates(orbitals, [x], [y] if y.ndim == 3 else [], 1 if td.singlet else -1)
