"""`FCI`: a solver that takes its integrals from a molecule's orbitals."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyscf import ao2mo, gto, scf

from pyscf_ext import _checks
from pyscf_ext.fci._solver import FCISolver


class MolecularFCISolver(FCISolver):
    """A solver whose `kernel` needs no arguments.

    Attributes:
        mo_coeff: the orbitals of its vectors, (nao, nmo) or (2, nao, nmo); None after a `kernel`
            with other integrals.
    """

    _keys = {"mo_coeff"}

    def __init__(
        self,
        mol: gto.MoleBase,
        singlet: bool,
        defaults: dict[str, Any],
        orbitals: np.ndarray,
        orbsym: np.ndarray | None,
    ) -> None:
        super().__init__(mol, singlet)
        self._orbitals = orbitals
        self.mo_coeff: np.ndarray | None = orbitals
        self._defaults, self._orbsym = defaults, orbsym
        # Left empty until `kernel`: a CASSCF labels its active orbitals only if it finds none.
        self.orbsym = None if orbsym is None else ()

    def kernel(self, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
        """`FCISolver.kernel`; the integrals, the counts and `ecore` default to the molecule's."""
        given = dict(zip(("h1e", "eri", "norb", "nelec"), args, strict=False))
        arguments = self._defaults | kwargs | given
        if np.shape(self.orbsym) == (0,) and arguments["norb"] == self._defaults["norb"]:
            self.orbsym = self._orbsym
        own = all(arguments[name] is self._defaults[name] for name in ("h1e", "eri"))
        self.mo_coeff = self._orbitals if own else None
        system = [arguments.pop(name) for name in ("h1e", "eri", "norb", "nelec")]
        return super().kernel(*system, *args[4:], **arguments)


def FCI(
    mol_or_mf: gto.MoleBase | scf.hf.SCF, mo: ArrayLike | None = None, singlet: bool = False
) -> FCISolver:
    """A full CI solver, made as by `pyscf.fci.FCI`.

    Args:
        mol_or_mf: an RHF, ROHF or UHF object that has been run, after which `kernel()` needs no
            arguments; or a Mole, for `mc.fcisolver` or for integrals of your own.
        mo: orbitals (nao, nmo), or (2, nao, nmo) for UHF, in place of the SCF's.
        singlet: find singlets only.
    """
    if isinstance(mo, bool):  # FCI(mol, True)
        mo, singlet = None, mo
    mf = mol_or_mf if isinstance(mol_or_mf, scf.hf.SCF) else None
    mol = mol_or_mf if mf is None else mf.mol
    if mf is None and mo is None:
        return FCISolver(mol, singlet)
    if not isinstance(mol, gto.MoleBase) or isinstance(mf, (scf.ghf.GHF, scf.dhf.DHF)):
        raise TypeError(
            f"FCI takes a Mole or an RHF, ROHF or UHF, not a {type(mol_or_mf).__name__}."
        )
    mf = mf or scf.hf.SCF(mol)
    mo = mf.mo_coeff if mo is None else mo
    if mo is None:
        raise ValueError("The SCF has no orbitals: run it first.")
    if mf._eri is None and hasattr(mol, "pbc_intor"):
        raise NotImplementedError("For a Cell, set mf._eri or give kernel the integrals.")
    orbitals, hcore = _checks.real_array(mo, "mo"), mf.get_hcore()
    if orbitals.shape[:-1] not in ((len(hcore),), (2, len(hcore))):
        raise ValueError(
            f"mo has shape {orbitals.shape}; expected ({len(hcore)}, nmo), or two such."
        )
    source = mol if mf._eri is None else mf._eri
    if orbitals.ndim == 2:
        eri = ao2mo.kernel(source, orbitals)
    else:
        a, b = orbitals
        eri = [ao2mo.kernel(source, (x, x, y, y)) for x, y in ((a, a), (a, b), (b, b))]
    defaults = {
        "h1e": np.swapaxes(orbitals, -1, -2) @ hcore @ orbitals,
        "eri": eri,
        "norb": orbitals.shape[-1],
        "nelec": getattr(mf, "nelec", mol.nelec),
        "ecore": mf.energy_nuc(),
    }
    labelled = mol.symmetry and orbitals.ndim == 2
    orbsym = scf.hf_symm.get_orbsym(mol, mo, mf.get_ovlp()) if labelled else None
    return MolecularFCISolver(mol, singlet, defaults, orbitals.copy(), orbsym)
