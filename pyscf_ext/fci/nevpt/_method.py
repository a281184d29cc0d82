"""The PySCF-style class of NEVPT2."""

from math import comb

import numpy as np
from pyscf import lib, mcscf
from pyscf.mcscf import casci, ucasci

from pyscf_ext import _checks
from pyscf_ext.fci._solver import FCISolver
from pyscf_ext.fci.nevpt import _state
from pyscf_ext.fci.nevpt._classes import class_energies
from pyscf_ext.fci.nevpt._integrals import Integrals

_NORM_ERROR = 1e-6  # of a CI vector; solvers leave far less


class NEVPT(lib.StreamObject):
    """Strongly contracted NEVPT2, used as `pyscf.mrpt.NEVPT` is. It leaves `mc` as it was.

    The method is that of Angeli, Cimiraglia and Malrieu, J. Chem. Phys. 117, 9138 (2002). Core and
    virtual orbitals are made canonical for the density of the chosen state.

    Args:
        mc: a CASCI or CASSCF object that has run, with any solver that gives determinant vectors;
            state-averaged and density-fitted ones too.
        root: which of the states in `mc.ci`, from 0.
        density_fit: False takes exact integrals for the perturbers of a density-fitted `mc`.
        frozen: how many of the lowest core orbitals stay uncorrelated.

    Attributes:
        max_memory: in MB, beyond what the process holds already.
        e_corr: the second-order energy, in hartree.
        e_ref, e_tot: the energy of the reference state, and that plus `e_corr`.
        e_classes: the parts of `e_corr`, by the names "Sr", "Si", "Sijrs" and so on.
        mo_coeff, mo_energy: the canonical orbitals (nao, nmo) and their energies.
    """

    _keys = {
        *("mol", "root", "density_fit", "frozen", "max_memory", "mo_coeff", "mo_energy"),
        *("e_corr", "e_ref", "e_tot", "e_classes"),
    }

    def __init__(
        self, mc: casci.CASBase, root: int = 0, density_fit: bool = True, frozen: int = 0
    ) -> None:
        if not isinstance(mc, casci.CASBase) or isinstance(mc, ucasci.UCASBase):
            raise TypeError(
                f"mc is a {type(mc).__name__}; NEVPT2 needs a CASCI or CASSCF object with"
                " restricted orbitals."
            )
        self._mc, self.mol = mc, mc.mol
        self.root, self.density_fit, self.frozen = root, density_fit, frozen
        self.verbose, self.stdout, self.max_memory = mc.verbose, mc.stdout, mc.max_memory
        self.mo_coeff, self.mo_energy = mc.mo_coeff, mc.mo_energy
        self.e_corr: float | None = None
        self.e_ref: float | None = None
        self.e_tot: float | None = None
        self.e_classes: dict[str, float] = {}

    def _electrons(self) -> tuple[int, int]:
        """The active alpha and beta electrons of the root, whose solver may have its own spin."""
        solver, (alpha, beta) = self._mc.fcisolver, self._mc.nelecas
        if isinstance(solver, mcscf.addons.StateAverageMixFCISolver):
            owners = [one for one in solver.fcisolvers for _ in range(one.nroots)]
            solver = owners[self.root]
            if getattr(solver, "charge", None):
                raise ValueError(f"root={self.root} has a solver with a charge of its own.")
        spin = alpha - beta if solver.spin is None else solver.spin
        return (alpha + beta + spin) // 2, (alpha + beta - spin) // 2

    def _reference(self) -> tuple[np.ndarray, tuple[int, int], float]:
        """The vector (na, nb), the electrons and the energy of the root, all checked."""
        mc = self._mc
        if mc.ci is None or mc.mo_coeff is None:
            raise RuntimeError(f"The {type(mc).__name__} object has not run: call mc.kernel().")
        if getattr(mc, "with_solvent", None) is not None:
            raise NotImplementedError("NEVPT2 does not take a reference with a solvent model.")
        vectors = list(mc.ci) if isinstance(mc.ci, list | tuple) else [mc.ci]
        if _checks.integer(self.root, "root") >= len(vectors):
            raise ValueError(f"root={self.root}, but mc has {len(vectors)} states, counted from 0.")
        if _checks.integer(self.frozen, "frozen") > mc.ncore:
            raise ValueError(f"frozen={self.frozen}, but mc has only {mc.ncore} core orbitals.")
        vector, nelec = vectors[self.root], self._electrons()
        vector = _checks.real_array(vector, "The CI vector")
        shape = comb(mc.ncas, nelec[0]), comb(mc.ncas, nelec[1])
        if vector.size != shape[0] * shape[1]:
            raise ValueError(
                f"The CI vector has {vector.size} elements; {nelec} electrons in {mc.ncas} orbitals"
                f" have {shape[0]} x {shape[1]} determinants."
            )
        if abs((norm := np.linalg.norm(vector)) - 1) > _NORM_ERROR:
            raise ValueError(f"The CI vector has the norm {norm:.8g}; expected 1.")
        averaged = isinstance(mc, mcscf.addons.StateAverageMCSCFSolver)
        energies = np.atleast_1d(mc.e_states if averaged else mc.e_tot)
        return np.asarray(vector).reshape(shape), nelec, float(energies[self.root])

    def _spare_megabytes(self, nelec: tuple[int, int]) -> float:
        mc = self._mc
        lower, upper = mc.ncore - self.frozen + mc.ncas, mc.mo_coeff.shape[1] - mc.ncore
        need = _state.megabytes(mc.ncas, nelec) + 8e-6 * 2 * mc.ncas * lower * upper**2
        if need > self.max_memory:
            raise MemoryError(
                f"NEVPT2 needs {need:.0f} MB for {nelec} electrons in {mc.ncas} active orbitals,"
                f" and max_memory is {self.max_memory} MB. Raise max_memory."
            )
        return self.max_memory - need

    def _integrals(self, dm1: np.ndarray, megabytes: float) -> Integrals:
        mc = self._mc.copy()
        mc.frozen = None  # orbitals that CASSCF held fixed must become canonical too
        mo, _, energy = mc.canonicalize(mc.mo_coeff, casdm1=dm1, verbose=0)
        self.mo_coeff, self.mo_energy = mo, energy
        occupied = mc.ncore + mc.ncas
        spaces = {
            "c": np.argsort(energy[: mc.ncore], kind="stable")[self.frozen :],
            "a": np.arange(mc.ncore, occupied),
            "v": np.arange(occupied, len(energy)),
        }
        mo = np.asarray(mo)
        coulomb, exchange = mc._scf.get_jk(mc.mol, mo[:, : mc.ncore] @ mo[:, : mc.ncore].T)
        fitted = self.density_fit and isinstance(mc, mcscf.df._DFCAS)
        return Integrals(
            mc._scf,
            mc.with_df if fitted else None,
            {name: mo[:, index] for name, index in spaces.items()},
            {name: energy[index] for name, index in spaces.items()},
            mc.get_hcore() + 2 * coulomb - exchange,
            megabytes,
        )

    def kernel(self) -> float:
        """Compute and return `e_corr`."""
        log = lib.logger.new_logger(self)
        if log.verbose >= lib.logger.WARN:
            self.check_sanity()
        vector, nelec, e_ref = self._reference()
        _checks.real_array(self._mc.mo_coeff, "mo_coeff", 2)
        spare = self._spare_megabytes(nelec)
        if not np.all(self._mc.converged):
            log.warn("The reference of NEVPT2 has not converged.")
        clock = lib.logger.process_clock(), lib.logger.perf_counter()
        integrals = self._integrals(FCISolver().make_rdm1(vector, self._mc.ncas, nelec), spare)
        clock = log.timer("NEVPT2 integrals", *clock)
        eri = np.ascontiguousarray(integrals.block("aaaa"))
        state = _state.active_state(vector, integrals.core_fock("aa"), eri, nelec)
        clock = log.timer("NEVPT2 density matrices", *clock)
        self.e_classes = class_energies(state, integrals)
        log.timer("NEVPT2 perturbers", *clock)
        for name, energy in self.e_classes.items():
            log.info("%-6s E = %.14f", name, energy)
        self.e_corr = sum(self.e_classes.values())
        self.e_ref, self.e_tot = e_ref, e_ref + self.e_corr
        log.note("E(NEVPT2) = %.15g  E_corr = %.15g", self.e_tot, self.e_corr)
        return self.e_corr
