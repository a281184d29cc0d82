"""What the adapters of PySCF's calculations share."""

import copy

import numpy as np
from numpy.typing import ArrayLike
from pyscf import gto, lib, scf
from pyscf.data import elements, nist

from pyscf_ext.dynamics.surfaces._base import ConvergenceError, Memory, Surfaces
from pyscf_ext.overlap import States, snapshot

_HELPERS = ("grids", "nlcgrids", "cphf_grids", "with_df", "with_x2c", "with_solvent", "otfnal")


def nuclear_masses(mol: gto.Mole) -> np.ndarray:
    """The masses (natm,) of `mol`'s commonest isotopes, or of its `nucprop`, in electron masses."""
    if ghosts := [i for i, symbol in enumerate(mol.elements) if not elements.charge(symbol)]:
        raise ValueError(
            f"Atoms {ghosts} are ghost atoms, which have no mass to move by. Remove them, and use a"
            " larger basis on the real atoms."
        )
    common = [elements.COMMON_ISOTOPE_MASSES[elements.charge(symbol)] for symbol in mol.elements]
    # PySCF's whole and average masses agree only where `nucprop` replaces both.
    given = mol.atom_mass_list()
    return np.where(given == mol.atom_mass_list(isotope_avg=True), given, common) * nist.AMU2AU


def require(converged: ArrayLike, what: str, remedy: str) -> None:
    if not np.all(converged):
        raise ConvergenceError(f"{what} did not converge (raise {remedy})")


def refusal(what: str, cause: str, remedy: str) -> NotImplementedError:
    return NotImplementedError(f"Dynamics cannot run on {what}: {cause}. {remedy}.")


def has_helper(calculation: lib.StreamObject, name: str) -> bool:
    """Whether one of PySCF's decorations, such as `with_df`, is switched on."""
    return vars(calculation).get(name) is not None


def _detach(scanner: lib.StreamObject) -> None:
    """Give a scanner helpers of its own: it resets them, and they are shared with the original."""
    for name in _HELPERS:
        if has_helper(scanner, name):
            setattr(scanner, name, copy.copy(getattr(scanner, name)))
            _detach(getattr(scanner, name))
    if "chkfile" in vars(scanner):
        scanner.chkfile = None


class ScannerSurfaces(Surfaces):
    """Runs a private scanner, so that the user's objects stay as they are."""

    def __init__(self, method: lib.StreamObject) -> None:
        if type(method.mol).__module__.startswith("pyscf.pbc"):
            raise refusal("a periodic cell", "overlaps are for molecules only", "Use a cluster")
        if method.mol.symmetry:
            raise ValueError("A trajectory does not keep a point group: use symmetry=False.")
        if not isinstance(method._scf, scf.hf.RHF | scf.uhf.UHF):
            name = type(method._scf).__name__
            raise refusal(name, "overlaps need orbitals of pure spin", "Use RHF, UHF, RKS or UKS")
        if method.frozen is not None and np.size(method.frozen) and not _is_zero(method.frozen):
            raise refusal(
                f"frozen orbitals (frozen={method.frozen!r})",
                "PySCF has no exact gradient with them",
                "Set frozen=None",
            )
        self.mol = method.mol.copy()
        self.symbols = self.mol.elements
        self.masses = nuclear_masses(self.mol)
        self.coords = self.mol.atom_coords()
        self.scanner = copy.copy(method.as_scanner())
        self.scanner.frozen = None
        self.scanner._scf = copy.copy(self.scanner._scf)
        for part in (self.scanner, self.scanner._scf):
            _detach(part)

    def _moved(self, coords: np.ndarray) -> gto.Mole:
        mol = self.mol.copy()
        mol.unit = "Bohr"
        return mol.set_geom_(coords)

    def _dipole_integrals(self) -> tuple[np.ndarray, np.ndarray]:
        """The nuclei's dipole (3,), and an electron's (3, nao, nao), about the origin."""
        mol = self.scanner.mol
        with mol.with_common_orig((0, 0, 0)):
            return mol.atom_charges() @ mol.atom_coords(), -mol.intor_symmetric("int1e_r")

    def states(self) -> States:
        return snapshot(self.scanner)

    def memory(self) -> Memory:
        mf = self.scanner._scf
        return {"scf_orbitals": np.asarray(mf.mo_coeff), "scf_occupations": np.asarray(mf.mo_occ)}

    def recall(self, coords: np.ndarray, memory: Memory) -> None:
        self.scanner.reset(self._moved(coords))
        self.scanner._scf.set(mo_coeff=memory["scf_orbitals"], mo_occ=memory["scf_occupations"])
        self.scanner.converged = self.scanner._scf.converged = True


def _is_zero(frozen: ArrayLike) -> bool:
    """frozen=0 freezes nothing, but frozen=[0] the first orbital."""
    return np.ndim(frozen) == 0 and frozen == 0
