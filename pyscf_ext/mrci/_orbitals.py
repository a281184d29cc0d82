"""The orbitals and integrals of a PySCF calculation, checked and sorted into their roles."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from pyscf import ao2mo, gto, symm
from pyscf.mcscf.casci import CASBase
from pyscf.mcscf.df import _DFCAS
from pyscf.scf.hf import SCF

from pyscf_ext import _checks
from pyscf_ext.mrci.sigma._hamiltonian import Hamiltonian, triangle
from pyscf_ext.mrci.solve._memory import Budget
from pyscf_ext.mrci.space._space import Space

Frozen = int | Sequence[int] | np.ndarray | None

_ORTHONORMAL = 1e-5  # loose enough for orbitals that were read from a text file
_SYMMETRIC = 1e-5  # hartree; a coupling between irreps this small changes the energy by its square
_D2H_OF = {"Dooh": "D2h", "Coov": "C2v", "SO3": "D2h"}


@dataclass(frozen=True, eq=False)
class Orbitals:
    """The orbitals of a solve.

    Attributes:
        mo_coeff: (nao, nmo) all of them.
        orbsym: (nmo,) their irreps in D2h or its subgroup.
        filled: the indices of the frozen, doubly occupied ones.
        correlated: those of RAS1, RAS2 and RAS3, in this order.
    """

    mo_coeff: np.ndarray
    orbsym: np.ndarray
    filled: np.ndarray
    correlated: np.ndarray


def restricted_orbitals(method: SCF | CASBase, mo_coeff: np.ndarray | None) -> np.ndarray:
    """A checked copy of the orbitals of a molecular, spin-restricted calculation."""
    kind = type(method).__name__
    if not isinstance(method.mol, gto.Mole):
        raise NotImplementedError(f"{kind} is periodic; restricted CI is for molecules only.")
    if vars(method).get("with_solvent") is not None:
        raise NotImplementedError(
            f"{kind} has a solvent model, which restricted CI does not support. Pass its"
            " undo_solvent() to use its orbitals in the gas phase."
        )
    if mo_coeff is None:
        raise ValueError(f"{kind} has not been run: call its kernel() first.")
    if np.ndim(mo_coeff[0]) != 1:
        raise NotImplementedError(
            f"{kind} has UHF orbitals; restricted CI needs one set for both spins. Use RHF or ROHF,"
            " or a CASCI on the UHF natural orbitals."
        )
    mo = _checks.real_array(mo_coeff, "mo_coeff", ndim=2).copy()
    overlap = (method._scf if isinstance(method, CASBase) else method).get_ovlp()
    if len(mo) != len(overlap) or (method.mol.nao and len(mo) == 2 * method.mol.nao):
        raise NotImplementedError(
            f"mo_coeff has {len(mo)} rows for {method.mol.nao} basis functions. Generalised and"
            " spinor orbitals are not supported; use RHF or ROHF."
        )
    if (error := abs(mo.T @ overlap @ mo - np.eye(mo.shape[1])).max(initial=0)) > _ORTHONORMAL:
        raise ValueError(
            f"The orbitals of {kind} are not orthonormal (error {error:.1e}). If its Mole has"
            " moved, run it again."
        )
    return mo


def group_name(mol: gto.Mole) -> str:
    """The abelian group that is used."""
    return _D2H_OF.get(mol.groupname, mol.groupname) if mol.symmetry else "C1"


def has_more_symmetry(mol: gto.Mole) -> bool:
    """Whether the molecule's group is a linear one, or that of an atom."""
    return bool(mol.symmetry) and mol.groupname in _D2H_OF


def orbital_irreps(mol: gto.Mole, mo: np.ndarray) -> np.ndarray:
    """(nmo,) the irreps in `group_name`."""
    if group_name(mol) == "C1":
        return np.zeros(mo.shape[1], int)
    try:
        return np.asarray(symm.label_orb_symm(mol, mol.irrep_id, mol.symm_orb, mo, tol=1e-7)) % 10
    except ValueError as error:
        raise ValueError(
            f"The orbitals do not belong to irreps of {mol.groupname}. Symmetrise them"
            " (pyscf.symm.symmetrize_space), or build the molecule with symmetry=False."
        ) from error


def irrep_id(mol: gto.Mole, wfnsym: int | str) -> int:
    """The number, in `group_name`, of an irrep given by name or by PySCF's number."""
    group = group_name(mol)
    table = symm.param.IRREP_ID_TABLE[group]
    found = {name.lower(): g for name, g in table.items()}.get(str(wfnsym).lower())
    if found is None and not isinstance(wfnsym, str):
        found = _checks.integer(wfnsym, "wfnsym")
    elif found is None and has_more_symmetry(mol):
        try:
            found = symm.irrep_name2id(mol.groupname, wfnsym)
        except (KeyError, ValueError, IndexError, RuntimeError):
            found = None
    if found is None or found not in table.values():
        advice = "" if mol.symmetry else " The molecule was built without symmetry."
        raise ValueError(
            f"wfnsym={wfnsym!r} is no irrep of {group}, the group that is used. Use one of:"
            f" {', '.join(table)}.{advice}"
        )
    return int(found)


def frozen_orbitals(frozen: Frozen, nmo: int) -> np.ndarray:
    """The ascending indices that a number of orbitals, or a list of them, stands for."""
    if frozen is None or np.ndim(frozen) == 0:
        count = 0 if frozen is None else _checks.integer(frozen, "frozen")
        if count > nmo:
            raise ValueError(f"frozen={count} is more than the {nmo} orbitals.")
        return np.arange(count)
    indices = [_checks.integer(p, "An index in frozen") for p in np.asarray(frozen, object)]
    if len(set(indices)) < len(indices) or max(indices, default=0) >= nmo:
        raise ValueError(f"frozen={indices} must list distinct orbitals from 0 to {nmo - 1}.")
    return np.array(sorted(indices), int)


def _slabs(method: SCF | CASBase, mo: np.ndarray, megabytes: float, p: slice) -> np.ndarray:
    """(pr|qs) for some p, from the integrals that `method` itself uses."""
    scf = method._scf if isinstance(method, CASBase) else method
    # A CASSCF with a fitted Hessian, and an SCF with a fitted J alone, have exact integrals.
    exact = vars(scf).get("only_dfj") if method is scf else not isinstance(method, _DFCAS)
    fitted = None if exact else vars(method).get("with_df")
    four, n = (mo[:, p], mo, mo, mo), mo.shape[1]
    if fitted:
        block = fitted.ao2mo(four)
    elif scf._eri is not None:
        block = ao2mo.incore.general(ao2mo.restore(8, scf._eri, len(mo)), four)
    else:
        block = ao2mo.general(method.mol, four, max_memory=megabytes, ioblk_size=megabytes / 8)
    block = block.reshape(-1, n * (n + 1) // 2)
    if len(block) == four[0].shape[1] * n:
        return block.reshape(-1, n, block.shape[1])
    return block[triangle(n)]  # PySCF packs the first pair too, if it has the same orbitals twice


def hamiltonian(
    method: SCF | CASBase, orbitals: Orbitals, space: Space, budget: Budget
) -> Hamiltonian:
    """The Hamiltonian of the correlated orbitals, in the field of the filled ones."""
    if isinstance(method, SCF):  # a second-order solver may have fitted its Hessian alone
        method = method.remove_soscf()
    filled, mo = (orbitals.mo_coeff[:, own] for own in (orbitals.filled, orbitals.correlated))
    field = _checks.real_array(method.get_hcore(), "The core Hamiltonian", ndim=2)
    constant = float(method.energy_nuc())
    if filled.size:
        density = 2 * filled @ filled.T
        plain = method.undo_df() if vars(method).get("only_dfj") else method
        coulomb, exchange = plain.get_jk(method.mol, density)
        constant += np.vdot(density, field + coulomb / 2 - exchange / 4)
        field = field + coulomb - exchange / 2
    h, orbsym = mo.T @ field @ mo, np.array(space.orbsym)
    if (error := abs(h[orbsym[:, None] != orbsym]).max(initial=0)) > _SYMMETRIC:
        raise ValueError(
            f"The Hamiltonian couples irreps by {error:.1e} hartree, as a field or point charges"
            " would. Build the molecule with symmetry=False."
        )
    # For each p, the half-transformed integrals and the result, which may be unpacked once more.
    per_orbital = 8e-6 * space.norb * 3 * len(mo) * (len(mo) + 1) / 2
    block = max(1, int(budget.transform / 2 / per_orbital))
    slabs = partial(_slabs, method, mo, budget.transform / 4)
    return Hamiltonian(space, (h + h.T) / 2, slabs, constant, block, budget.streamed)
