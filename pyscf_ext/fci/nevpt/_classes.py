"""The eight classes of perturbers (Angeli et al., J. Chem. Phys. 117, 9138 (2002)).

i, j are core orbitals, a to d active and r, s virtual. A perturber is the part of H|0> with given
core holes and virtual electrons: a sum of integrals times active operators O on |0>. With its norm
N = <O+ O>, it adds -N / (<O+ [H, O]> / N + the difference of orbital energies).
"""

from collections.abc import Iterable

import numpy as np

from pyscf_ext.fci.nevpt._integrals import Integrals
from pyscf_ext.fci.nevpt._wick import ActiveState

_NO_NORM = 1e-14  # as in PySCF: below it, the energy of a perturber is a ratio of rounding errors

Moments = tuple[np.ndarray, np.ndarray]


def _form(moments: Iterable[np.ndarray], left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left . M . right over the last axes, for each matrix M: (matrices, ...)."""
    rows = left.reshape(-1, left.shape[-1])
    products = [(rows @ m).reshape(right.shape) for m in moments]
    return np.array([np.einsum("...k,...k->...", product, right) for product in products])


def _energy(forms: np.ndarray, difference: np.ndarray) -> float:
    norm, energy = forms
    present = abs(norm) > _NO_NORM
    norm = norm[present]
    return -float(np.sum(norm / (energy[present] / norm + difference[present])))


def _flat(integrals: np.ndarray, active_axes: int) -> np.ndarray:
    outer, inner = integrals.shape[:-active_axes], integrals.shape[-active_axes:]
    return integrals.reshape(*outer, int(np.prod(inner)))


def _one_external(
    state: ActiveState, mark: str, two: np.ndarray, one: np.ndarray, difference: np.ndarray
) -> float:
    """O = a E_bc two[abc] + a one[a], where a annihilates, or with `mark` = "+" creates."""
    triple, other_triple = f"a{mark}:s b+:t c:t", f"d{mark}:s e+:u f:u"
    two = _flat(two, 3)
    forms = _form(state.moments(triple, other_triple), two, two)
    forms += 2 * _form(state.moments(triple, f"d{mark}:s"), two, one)
    forms += _form(state.moments(f"a{mark}:s", f"d{mark}:s"), one, one)
    return _energy(forms, difference)


def _two_external(state: ActiveState, mark: str, x: np.ndarray, energies: np.ndarray) -> float:
    """O = a b x[., ., a, b], each with the spin of its external orbital."""
    moments = state.moments(f"a{mark}:s b{mark}:t", f"c{mark}:s d{mark}:t")
    x = _flat(x, 2)
    return _energy(_form(moments, x, x) / 2, energies[:, None] + energies)


def _three_external(moments: Moments, x: np.ndarray, energies: np.ndarray, third: float) -> float:
    """O = a x[., ., a], for two external orbitals of a kind and one of the other."""
    exchanged = x.swapaxes(0, 1)
    forms = _form(moments, x, 2 * x - exchanged)
    return _energy((forms + forms.swapaxes(1, 2)) / 2, energies[:, None] + energies + third)


def _hole_and_electron(state: ActiveState, integrals: Integrals) -> float:
    """O = delta_st (f + x_ab E_ab) - y_ab a+_t b_s, for an electron of spin s and a hole of t."""
    x, y = (
        _flat(integrals.block("vcaa"), 2),
        _flat(integrals.block("vaac").transpose(0, 3, 2, 1), 2),
    )
    f, dm1 = integrals.core_fock("vc"), state.densities[1].ravel()
    direct = state.moments("a+:s b:s", "c+:t d:t")
    forms = _form(direct, x, 2 * x - y) - _form(direct, y, x)
    forms += _form(state.moments("a+:t b:s", "c+:t d:s"), y, y)
    # An eigenstate has <[H, E_ab]> = 0, so the constant adds to the norm alone.
    forms[0] += 2 * f * (f + (2 * x - y) @ dm1)
    return _energy(forms, integrals.energies["v"][:, None] - integrals.energies["c"])


def _four_external(integrals: Integrals) -> float:
    core, virtual = integrals.energies["c"], integrals.energies["v"]
    difference = virtual[:, None, None] - core[:, None] + virtual
    total = 0.0
    for energy, x in zip(core, integrals.core_rows(), strict=True):
        total -= np.vdot(x / (difference - energy), 2 * x - x.transpose(2, 1, 0))
    return float(total)


def class_energies(state: ActiveState, integrals: Integrals) -> dict[str, float]:
    """The second-order energy of each class, named by its virtual and core orbitals."""
    core, virtual = integrals.energies["c"], integrals.energies["v"]
    vaaa, aaac = integrals.block("vaaa"), integrals.block("aaac")
    # r+ a E_bc holds a term of one particle that H does not.
    to_virtual = integrals.core_fock("va") - np.einsum("rbba->ra", vaaa)
    electron, hole = state.moments("a:s", "b:s"), state.moments("a+:s", "b+:s")
    vcva, vcac = integrals.block("vcva"), integrals.block("vcac")
    return {
        "Sr": _one_external(state, "", vaaa, to_virtual, virtual),
        "Si": _one_external(
            state, "+", aaac.transpose(3, 2, 0, 1), integrals.core_fock("ca"), -core
        ),
        "Sijrs": _four_external(integrals),
        "Sijr": sum(
            _three_external(hole, vcac[r].swapaxes(1, 2), -core, e) for r, e in enumerate(virtual)
        ),
        "Srsi": sum(_three_external(electron, vcva[:, i], virtual, -e) for i, e in enumerate(core)),
        "Srs": _two_external(state, "", integrals.block("vava").swapaxes(1, 2), virtual),
        "Sij": _two_external(state, "+", integrals.block("acac").transpose(1, 3, 0, 2), -core),
        "Sir": _hole_and_electron(state, integrals),
    }
