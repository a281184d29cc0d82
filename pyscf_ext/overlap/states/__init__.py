"""The `States` interface, and one adapter for each kind of calculation."""

from pyscf_ext.overlap.states import _active, _correlated, _response, _restricted
from pyscf_ext.overlap.states._active import ActiveSpaceStates
from pyscf_ext.overlap.states._interface import OverlapOptions, States
from pyscf_ext.overlap.states._orbitals import Orbitals
from pyscf_ext.overlap.states._registry import register_states, snapshot
from pyscf_ext.overlap.states._singles import SinglesStates

__all__ = [
    "ActiveSpaceStates",
    "Orbitals",
    "OverlapOptions",
    "SinglesStates",
    "States",
    "register_states",
    "snapshot",
]

# By name, so that no method is imported for the sake of another.
register_states("pyscf.tdscf.rhf.TDBase", _response.of_tdscf)
register_states("pyscf_ext.dftb.response.TDDFT", _response.of_td_dftb)
register_states("pyscf.adc.radc.RADC", _correlated.of_restricted_adc)
register_states("pyscf.adc.uadc.UADC", _correlated.of_unrestricted_adc)
register_states("pyscf.cc.eom_rccsd.EOM", _correlated.of_other_eom)
register_states("pyscf.cc.eom_rccsd.EOMEESinglet", _correlated.of_eom_singlets)
register_states("pyscf.cc.eom_rccsd.EOMEETriplet", _correlated.of_eom_triplets)
register_states("pyscf.cc.eom_uccsd.EOMEESpinKeep", _correlated.of_unrestricted_eom)
register_states("pyscf.mcscf.casci.CASBase", _active.of_cas)
register_states("pyscf.mcpdft.mspdft._MSPDFT", _active.of_multi_state_pdft)
register_states("pyscf.fci.direct_spin1.FCIBase", _active.of_full_ci)
register_states("pyscf.ci.cisd.CISD", _restricted.of_cisd)
register_states("pyscf.ci.ucisd.UCISD", _restricted.of_ucisd)
register_states("pyscf_ext.mrci._restricted.RestrictedCI", _restricted.of_restricted_ci)
