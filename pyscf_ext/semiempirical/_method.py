"""The PySCF-style class that DFTB and NDDO derive from."""

from collections.abc import Mapping
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike
from pyscf import gto, lib

from pyscf_ext.geometry import Geometry
from pyscf_ext.semiempirical._stand_in import StandIn
from pyscf_ext.semiempirical.drivers._gradients import Gradients, NewGeometry
from pyscf_ext.semiempirical.drivers._hessian import Hessian
from pyscf_ext.semiempirical.drivers._polarisability import polarisability
from pyscf_ext.semiempirical.properties import Analysis
from pyscf_ext.semiempirical.scf import Communicator, UserDensity
from pyscf_ext.semiempirical.terms import ExternalCharges, GeneralisedBorn, Term, UniformField
from pyscf_ext.semiempirical.terms._dispersion import dispersion_term

_Self = TypeVar("_Self", bound="SemiempiricalSCF")


class SemiempiricalSCF(Analysis, StandIn):
    """A self-consistent calculation in a minimal valence basis. The basis of `mol` is ignored.

    Attributes:
        solver: 'dense', 'sp2', 'local', or 'auto' for the fastest that applies.
        comm: an mpi4py communicator to divide the calculation over, with a sparse solver.
        gather: with `comm`, False leaves each rank the charges and gradient of its `own_atoms`.
        conv_tol: the largest change of a charge in the last cycle. Sparse solvers drop matrix
            elements below a tenth of it.
        max_cycle: the most density builds.
        mixing: the damping of Anderson mixing, in (0, 1]; None for the method's default.
        temperature: of Fermi smearing, in kelvin.
        unrestricted: whether each spin has its own orbitals; None for `mol.spin != 0`.
        chkfile: a file that receives the state in every cycle.
        init_guess: 'chk' starts from `chkfile`; None from the last result, or else the atoms.
        field: (3,) a uniform electric field, in atomic units.
        point_charges: (coordinates (n, 3) in bohr, charges (n,)), and perhaps their Gaussian
            widths. Their energy among themselves is left out. `pyscf.qmmm.mm_charge` does the same.
        dielectric: the relative permittivity of a solvent around a molecule (generalised Born).
        disp: dispersion: 'd3bj', 'd3zero', 'd3zerom', 'd4' or 'lj', with any published constants.
        disp_constants: constants of D3 or D4 in their place, such as {'s8': 1, 'a1': 0.5, 'a2': 4}.
        terms: a list of further `terms.Term` objects, which are added to the energy.

    Results:
        e_tot, e_free: the energy, and that minus T S, in hartree.
        charges, spin_populations: (natm,) net atomic charges; alpha minus beta electrons.
        mo_energy, mo_occ, mo_coeff, fermi, ionisation_potential: in atomic units.
        converged, cycles, solver_used.
    """

    field: ArrayLike | None = None
    point_charges: tuple[ArrayLike, ...] | None = None
    dielectric: float | None = None
    disp: str | None = None
    disp_constants: Mapping[str, float] | None = None

    _keys = {"dielectric", "disp", "disp_constants", "field", "point_charges", "terms"}
    _atomic_dipoles = False  # whether the Hamiltonian offers the variable 'dipoles'

    def __init__(
        self, mol: gto.MoleBase, solver: str = "auto", comm: Communicator | None = None
    ) -> None:
        self.terms: list[Term] = []
        super().__init__(mol, solver, comm)

    def copy(self: _Self) -> _Self:
        """A shallow copy, with a list of `terms` of its own."""
        other = super().copy()
        other.terms = list(self.terms)
        return other

    def _fitted_for(self) -> str:
        """The name under which published constants of dispersion are listed for this method."""
        return self._name

    def _point_charges(self) -> tuple[ArrayLike, ...] | None:
        """Those of the option, or of `pyscf.qmmm.mm_charge`."""
        given = self.point_charges
        if given is not None and not (isinstance(given, tuple | list) and len(given) in (2, 3)):
            raise TypeError(
                "point_charges must be the pair (coordinates, charges), or these and widths."
            )
        if (mm_mol := vars(self).get("mm_mol")) is None:
            return given
        if given is not None:
            raise ValueError("Use either point_charges or pyscf.qmmm.mm_charge, not both.")
        spread = getattr(mm_mol, "charge_model", "point") != "point"
        widths = mm_mol.get_zetas() ** -0.5 if spread else 0.0
        return mm_mol.atom_coords(), mm_mol.atom_charges(), widths

    def _shared_terms(self, geometry: Geometry) -> list[Term]:
        """The terms that the options of both methods ask for, and the user's."""
        terms: list[Term] = []
        if self.field is not None:
            terms.append(UniformField(self.field))
            if self._atomic_dipoles:
                terms.append(UniformField(self.field, "dipoles"))
        if (charges := self._point_charges()) is not None:
            terms.append(ExternalCharges(*charges))
        if self.dielectric is not None:
            terms.append(GeneralisedBorn(self.dielectric))
        if self.disp is not None:
            terms.append(dispersion_term(self.disp, self.disp_constants, self._fitted_for()))
        elif self.disp_constants is not None:
            raise ValueError("disp_constants has no effect without disp: name the model there.")
        if not isinstance(self.terms, list | tuple) or not all(
            isinstance(term, Term) for term in self.terms
        ):
            raise TypeError(f"terms={self.terms!r} must be a list of Term objects.")
        return [*terms, *self.terms]

    def point_charge_gradient(self) -> np.ndarray:
        """The derivative (n, 3) of `e_free` with respect to the positions of `point_charges`."""
        return self.nuc_grad_method()._on_point_charges(cores=1, electrons=1)

    def polarizability(self, step: float = 3e-4) -> np.ndarray:
        """The static polarisability of a molecule, (3, 3) in bohr^3, at fixed nuclei.

        Args:
            step: in atomic units. Twelve SCF runs take fields of this size and of twice that.
        """
        return polarisability(self, step)

    def nuc_grad_method(self) -> Gradients:
        """The object whose `kernel()` gives the nuclear gradient, and `get_stress()` the stress."""
        return Gradients(self)

    def Gradients(self) -> Gradients:
        """The same as `nuc_grad_method`."""
        return self.nuc_grad_method()

    def Hessian(self) -> Hessian:
        """The object whose `kernel()` gives the second derivatives, and `infrared()` a spectrum."""
        return Hessian(self)

    def as_scanner(self) -> "Scanner":
        """A copy that, called with a geometry, returns `e_tot`, starting from its last result."""
        if isinstance(self, Scanner):
            return self
        scanner = lib.set_class(self.copy(), (Scanner, type(self)))
        scanner._solvers = ((), [])  # they have a state, which this object's gradient still needs
        return scanner


class Scanner(lib.SinglePointScanner):
    """Mixed into a copy of a calculation by `as_scanner`."""

    mol: gto.MoleBase

    def __call__(self, mol_or_geom: NewGeometry, **kwargs: UserDensity) -> float:
        self._move_to(mol_or_geom)
        energy = self.kernel(**kwargs)
        self.init_guess = None  # from now on the last result is the better start
        return energy

    def _move_to(self, mol_or_geom: NewGeometry) -> None:
        """Take a Mole, a Cell, or whatever `Mole.set_geom_` takes."""
        if isinstance(mol_or_geom, gto.MoleBase):
            self.mol = mol_or_geom
        else:
            self.mol = self.mol.set_geom_(mol_or_geom, inplace=False)
