"""PySCF's Hartree-Fock and Kohn-Sham iterations with SP2 in place of diagonalisation."""

from typing import Any

import numpy as np
from pyscf import lib, scf
from pyscf.lib import logger

from pyscf_ext import _checks

from ._solver import SP2Solver

STORED = "e_tot", "mo_energy", "mo_coeff", "mo_occ"  # in the checkpoint
TIE_BREAK = 1e-6  # hartree: the size of the perturbation that splits a degenerate shell


def _refuse_unsupported(mf: Any) -> None:
    name = type(mf).__name__
    supported = isinstance(mf, scf.hf.RHF | scf.uhf.UHF) and not isinstance(mf, scf.rohf.ROHF)
    if not supported or hasattr(type(mf), "mo_energy_kpts"):
        raise TypeError(f"with_sp2 takes RHF, UHF, RKS or UKS at one k-point, not {name}.")
    if hasattr(mf, "undo_soscf"):
        raise TypeError(f"{name} does not diagonalise, so SP2 has nothing to replace.")
    if getattr(mf, "irrep_nelec", None) or getattr(mf, "sigma", None) or "get_occ" in vars(mf):
        raise ValueError(
            "SP2 fills the lowest orbitals. It cannot follow irrep_nelec, smearing or a custom"
            " get_occ: remove that, or do without with_sp2."
        )


class _Purifier:
    """Fock matrices to density matrices, in the orthonormal basis that PySCF would use."""

    def __init__(self, mf: Any, overlap: np.ndarray) -> None:
        self.overlap = _checks.real_array(overlap, "The overlap", 2)
        if hasattr(mf, "check_linear_dependency"):
            self.basis = mf.check_linear_dependency(overlap)
        else:  # older versions of PySCF keep every basis function
            self.basis = scf.addons.canonical_orth_(overlap, thr=0)
        self.restricted = not isinstance(mf, scf.uhf.UHF)
        self.counts = [mf.mol.nelectron // 2] if self.restricted else mf.nelec
        self.solvers = [SP2Solver() for _ in self.counts]
        self.projectors: list[np.ndarray] = []
        self.reason = ""

    def _orthogonal(self, fock: Any) -> np.ndarray:
        x = np.asarray(self.basis)
        return x.T @ np.reshape(fock, (-1, len(x), len(x))) @ x

    def density(self, fock: Any) -> np.ndarray:
        """The density matrix in PySCF's form. Sets `reason` if there was no gap."""
        self.projectors, self.reason = [], ""
        for solver, nocc, f in zip(self.solvers, self.counts, self._orthogonal(fock), strict=True):
            result = solver.solve(f, nocc)
            if not result.converged:
                # A guess often has a half-filled shell. Choose within it, as eigh would.
                self.reason = result.reason
                split = TIE_BREAK * np.random.default_rng(0).standard_normal(len(f))
                result = solver.solve(f + np.diag(split), nocc)
            self.projectors.append(result.dm)
        x = np.asarray(self.basis)
        dm = x @ np.array(self.projectors) @ x.T
        return 2 * dm[0] if self.restricted else dm

    def gradient_norm(self, fock: Any) -> float:
        """The norm of PySCF's orbital gradient, from the commutators [F, X]."""
        products = self._orthogonal(fock) @ np.array(self.projectors)
        norm = np.linalg.norm(products - products.transpose(0, 2, 1)) / np.sqrt(2)
        return float(2 * norm if self.restricted else norm)


def _new_diis(mf: Any, basis: np.ndarray) -> Any:
    if isinstance(mf.diis, lib.diis.DIIS) or not mf.diis:
        return mf.diis or None
    diis = mf.DIIS(mf, mf.diis_file)
    diis.space, diis.rollback, diis.damp = mf.diis_space, mf.diis_space_rollback, mf.diis_damp
    if hasattr(mf, "check_linear_dependency"):  # older versions want a basis for each spin, or none
        diis.Corth = basis
    return diis


def _iterate(mf: Any, dm: Any, **guess_options: Any) -> tuple[bool, np.ndarray]:
    """Whether the SCF converged, and its density. Hooks see the local names of PySCF's loop."""
    mol, conv_tol = mf.mol, mf.conv_tol
    conv_tol_grad = mf.conv_tol_grad or np.sqrt(conv_tol)
    h1e, s1e = mf.get_hcore(mol), mf.get_ovlp(mol)
    purifier = _Purifier(mf, s1e)
    if dm is None:
        dm = mf.get_init_guess(mol, mf.init_guess, s1e=s1e, **guess_options)
    vhf = mf.get_veff(mol, dm)
    e_tot = mf.energy_tot(dm, h1e, vhf)
    mf_diis, fock_last, scf_conv = _new_diis(mf, purifier.basis), None, False
    mf.pre_kernel(locals())
    for cycle in range(mf.max_cycle):
        dm_last, last_hf_e = dm, e_tot
        fock_last = mf.get_fock(h1e, s1e, vhf, dm, cycle, mf_diis, fock_last=fock_last)
        dm = purifier.density(fock_last)
        vhf = mf.get_veff(mol, dm, dm_last, vhf)
        e_tot = mf.energy_tot(dm, h1e, vhf)
        fock = mf.get_fock(h1e, s1e, vhf, dm)
        norm_gorb, norm_ddm = purifier.gradient_norm(fock), np.linalg.norm(dm - dm_last)
        mf.cycles = cycle + 1
        logger.info(
            mf, "SP2 cycle %d: E = %.15g, change %.3g, gradient %.3g, density change %.3g",
            mf.cycles, e_tot, e_tot - last_hf_e, norm_gorb, norm_ddm,
        )  # fmt: skip
        if callable(mf.check_convergence):
            scf_conv = mf.check_convergence(locals())
        else:
            scf_conv = abs(e_tot - last_hf_e) < conv_tol and norm_gorb < conv_tol_grad
        if callable(mf.callback):
            mf.callback(locals())
        if scf_conv:
            break
    if purifier.reason:
        logger.warn(mf, "%s", purifier.reason)
    mf.post_kernel(locals())
    return bool(scf_conv) and not purifier.reason, dm


class _SP2SCF:
    """The mix-in that `with_sp2` adds to the class of a mean-field object."""

    __name_mixin__ = "SP2"

    def undo_sp2(self) -> Any:
        """The same object with PySCF's own iterations."""
        return lib.view(self, lib.drop_class(type(self), _SP2SCF))

    def scf(self: Any, dm0: Any = None, dump_chk: bool = True, **guess_options: Any) -> float:
        _refuse_unsupported(self)
        if self.max_cycle <= 0:
            return super().scf(dm0, **guess_options)  # type: ignore[misc]
        self.dump_flags()
        self.build(self.mol)
        if dm0 is None and self.mo_coeff is not None and self.mo_occ is not None:
            dm0 = self.make_rdm1()
        converged, dm = _iterate(self, dm0, **guess_options)
        # With no cycles, PySCF's kernel diagonalises once: later methods need the orbitals.
        with lib.temporary_env(self, max_cycle=0):
            _, self.e_tot, *orbitals = scf.hf.kernel(self, self.conv_tol, dm0=dm)
        self.converged = converged
        self.mo_energy, self.mo_coeff, self.mo_occ = orbitals
        self._finalize()
        if dump_chk and self.chkfile:
            scf.chkfile.save_mol(self.mol, self.chkfile)
            self.dump_chk({key: getattr(self, key) for key in STORED})
        return self.e_tot


def with_sp2(mf: Any) -> Any:
    """A copy of a PySCF RHF, UHF, RKS or UKS object that purifies in every SCF cycle.

    The Fock matrix is diagonalised once, at the end, so that gradients, MP2, TDDFT and the like
    find their orbitals. `undo_sp2()` gives back a plain object.
    """
    _refuse_unsupported(mf)
    if isinstance(mf, _SP2SCF):
        return mf
    return lib.set_class(mf.copy(), (_SP2SCF, type(mf)))
