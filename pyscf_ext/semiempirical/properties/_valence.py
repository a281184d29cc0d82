"""A Mole whose Gaussians stand for the valence orbitals of a semiempirical method."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from pyscf import gto
from pyscf.data.elements import charge

from pyscf_ext.geometry import Geometry

_POWERS = np.arange(-2, 7)  # of the ratio of the exponents; all shells up to 6s overlap by 0.99999


class SlaterShell(NamedTuple):
    """sign r^(n - 1) exp(-zeta r)."""

    n: int
    zeta: float
    sign: float = 1.0


@cache
def _unit_contraction(n: int, momentum: int) -> tuple[np.ndarray, np.ndarray]:
    """A least-squares fit of even-tempered Gaussians, for zeta = 1."""
    r = np.linspace(0, 20 + 4 * n, 4000)[1:]
    same_size = (2 * momentum + 3) / ((2 * n + 1) * (2 * n + 2))
    exponents = same_size * (1 + 1.4 / np.sqrt(n - momentum)) ** _POWERS
    gaussians = gto.gto_norm(momentum, exponents) * np.exp(-np.outer(r**2, exponents))
    fit = np.linalg.lstsq(gaussians * r[:, None] ** (momentum + 1), r**n * np.exp(-r), rcond=None)
    return exponents, fit[0] / np.abs(fit[0]).max()


def contraction(shell: SlaterShell, momentum: int) -> list[object]:
    """One shell of a PySCF basis."""
    exponents, coefficients = _unit_contraction(shell.n, momentum)
    rows = np.column_stack([exponents * shell.zeta**2, coefficients * shell.sign])
    return [momentum, *rows[::-1].tolist()]


def valence_mol(
    like: gto.MoleBase,
    geometry: Geometry,
    shells: Mapping[str, Sequence[SlaterShell]],
    electrons: Mapping[str, float],
) -> gto.MoleBase:
    """A Mole or Cell, as `like` is, whose cores are pseudopotentials with no terms."""
    mol = like.copy()
    mol.atom = list(zip(geometry.symbols, geometry.coords.tolist(), strict=True))
    mol.basis = {
        element: [contraction(SlaterShell(*shell), momentum) for momentum, shell in enumerate(own)]
        for element, own in shells.items()
    }
    cores = {element: charge(element) - round(count) for element, count in electrons.items()}
    mol.ecp = {element: [core, []] for element, core in cores.items() if core}
    mol.pseudo, mol._pseudo, mol._ecp, mol._nelectron, mol._nao = None, {}, {}, None, None
    mol.charge, mol.unit, mol.cart, mol.symmetry = geometry.charge, "Bohr", False, False
    if geometry.lattice is not None:
        mol.a, mol.rcut, mol.fractional = geometry.lattice, None, False
    mol.spin = None  # a crystal's odd electron is no error
    mol.build(dump_input=False, parse_arg=False).spin = geometry.spin
    return mol
