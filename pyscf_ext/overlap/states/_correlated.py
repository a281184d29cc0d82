"""Adapters for EE-ADC and EOM-EE-CCSD, whose states are stood in for by their singles."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from pyscf import gto

from pyscf_ext import _checks
from pyscf_ext.overlap.states._orbitals import Orbitals
from pyscf_ext.overlap.states._registry import require_results
from pyscf_ext.overlap.states._singles import Reference, SinglesStates, references, squared_norms

if TYPE_CHECKING:
    from pyscf.adc.radc import RADC
    from pyscf.adc.uadc import UADC
    from pyscf.cc.eom_rccsd import EOM

_MOSTLY_DOUBLES = 0.5
_NO_SINGLES = 1e-8  # a weight that is the eigensolver's noise, and must not be normalised


def _states(
    mol: gto.Mole,
    spins: list[Reference],
    singles: Sequence[Sequence[np.ndarray]],
    doubles: Sequence[float],
    name: str,
    beta_sign: float = 1.0,
) -> SinglesStates:
    """From each state's singles of each spin, and the squared norm of its doubles."""
    x = [side.padded([state[spin] for state in singles]) for spin, side in enumerate(spins)]
    norms = squared_norms(x)
    kept = norms / (norms + np.array(doubles))
    if (poor := np.flatnonzero(kept < 1 - _MOSTLY_DOUBLES)).size:
        warnings.warn(
            f"The states {(poor + 1).tolist()} of {name} are mostly double excitations, which the"
            " overlap leaves out. See weight_left_out.",
            stacklevel=5,
        )
    scale = np.divide(1, np.sqrt(norms), out=np.zeros_like(norms), where=kept > _NO_SINGLES)
    orbitals = Orbitals.of(mol, [side.coefficients for side in spins], name)
    return SinglesStates(orbitals, [a * scale[:, None, None] for a in x], [], beta_sign, 1 - kept)


def _singlet_doubles(r2: np.ndarray) -> float:
    """The squared norm over all spin orbitals, from the alpha-beta amplitudes [i, j, a, b]."""
    return float(2 * np.vdot(r2, r2) - np.einsum("ijab,ijba->", r2, r2))


def _adc_vectors(adc: "RADC | UADC", name: str) -> tuple["RADC | UADC", np.ndarray]:
    """The object that holds the excited states, and their vectors as rows."""
    if adc.method_type.lower() != "ee":
        raise NotImplementedError(
            f"{name} has method_type={adc.method_type!r}; overlaps need method_type='ee'."
        )
    solved = vars(adc).get("_adc_es", adc)  # `kernel` leaves its results in a second object
    require_results(name, solved.U if solved.method_type == "ee" else None, None)
    return solved, _checks.real_array(solved.U, f"U of {name}", ndim=2).T


def of_restricted_adc(adc: "RADC", name: str) -> SinglesStates:
    """The singlets of `pyscf.adc.RADC` with method_type='ee'."""
    adc, vectors = _adc_vectors(adc, name)
    spins = references(adc.mo_coeff_hf, adc.mo_occ, adc.get_frozen_mask(), name)
    o, v = spins[0].shape
    singles = [[vector[: o * v].reshape(o, v)] for vector in vectors]
    doubles = [_singlet_doubles(vector[o * v :].reshape(o, o, v, v)) for vector in vectors]
    return _states(adc.mol, spins, singles, doubles, name)


def of_unrestricted_adc(adc: "UADC", name: str) -> SinglesStates:
    """The states of `pyscf.adc.UADC` with method_type='ee'."""
    adc, vectors = _adc_vectors(adc, name)
    occupations = np.asarray(adc.mo_occ)
    if occupations.ndim == 1:  # ROHF, whose orbitals ADC has made semicanonical for each spin
        occupations = np.array([occupations > 0, occupations > 1], dtype=float)
    spins = references(adc.mo_coeff_hf, occupations, adc.get_frozen_mask(), name)
    parts = np.split(vectors, np.cumsum([np.prod(side.shape) for side in spins]), axis=1)
    singles = [
        [a.reshape(spins[0].shape), b.reshape(spins[1].shape)]
        for a, b in zip(*parts[:2], strict=True)
    ]
    return _states(adc.mol, spins, singles, [row @ row for row in parts[2]], name)


def _eom_vectors(eom: "EOM", name: str) -> tuple[list[Reference], np.ndarray]:
    require_results(name, eom.v, vars(eom).get("converged"))
    cc = eom._cc
    require_results(f"The CCSD of {name}", cc.t1, cc.converged)
    vectors = np.atleast_2d(_checks.real_array(eom.v, f"v of {name}"))
    return references(cc.mo_coeff, cc.mo_occ, cc.get_frozen_mask(), name), vectors


def of_eom_singlets(eom: "EOM", name: str) -> SinglesStates:
    """The right eigenvectors of `EOMEESinglet`."""
    spins, vectors = _eom_vectors(eom, name)
    singles, doubles = [], []
    for r1, r2 in map(eom.vector_to_amplitudes, vectors):
        singles.append([r1])
        doubles.append(_singlet_doubles(r2))
    return _states(eom.mol, spins, singles, doubles, name)


def of_eom_triplets(eom: "EOM", name: str) -> SinglesStates:
    """The right eigenvectors of `EOMEETriplet`."""
    spins, vectors = _eom_vectors(eom, name)
    singles, doubles = [], []
    for r1, (like, unlike) in map(eom.vector_to_amplitudes, vectors):
        singles.append([r1])
        doubles.append(np.vdot(like, like) / 2 + np.vdot(unlike, unlike))
    return _states(eom.mol, spins, singles, doubles, name, beta_sign=-1.0)


def of_unrestricted_eom(eom: "EOM", name: str) -> SinglesStates:
    """The right eigenvectors of `EOMEESpinKeep`."""
    spins, vectors = _eom_vectors(eom, name)
    singles, doubles = [], []
    for r1, (aa, ab, bb) in map(eom.vector_to_amplitudes, vectors):
        singles.append(r1)
        doubles.append((np.vdot(aa, aa) + np.vdot(bb, bb)) / 4 + np.vdot(ab, ab))
    return _states(eom.mol, spins, singles, doubles, name)


def of_other_eom(eom: "EOM", name: str) -> SinglesStates:
    """Refuse states that are no spin-conserving excitations, or not all."""
    raise NotImplementedError(
        f"{name} is an {type(eom).__name__}; overlaps need excitations that keep the numbers of"
        " alpha and beta electrons. Use EOMEESinglet, EOMEETriplet or, for UCCSD, EOMEESpinKeep."
    )
