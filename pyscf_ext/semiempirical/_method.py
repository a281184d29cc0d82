"""The PySCF-style class that DFTB and NDDO derive from."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyscf import gto, lib
from pyscf.data import nist

from pyscf_ext import _checks
from pyscf_ext.geometry import Geometry
from pyscf_ext.semiempirical.drivers._gradients import Gradients
from pyscf_ext.semiempirical.drivers._hessian import Hessian
from pyscf_ext.semiempirical.scf import SelfConsistentField
from pyscf_ext.semiempirical.terms import ExternalCharges, GeneralisedBorn, Term, UniformField
from pyscf_ext.semiempirical.terms._dispersion import dispersion_term


class SemiempiricalSCF(SelfConsistentField):
    """A self-consistent calculation in a minimal valence basis. The basis of `mol` is ignored.

    Attributes:
        solver: 'dense', 'sp2', 'local', or 'auto' for the fastest that applies.
        comm: an mpi4py communicator to divide the calculation over, with the SP2 solver.
        conv_tol: the largest change of a charge in the last cycle. Sparse solvers drop matrix
            elements below a tenth of it.
        max_cycle: the most density builds.
        mixing: the damping of Anderson mixing, in (0, 1]; None for the method's default.
        temperature: of Fermi smearing, in kelvin; needs the dense solver.
        unrestricted: whether each spin has its own orbitals; None for `mol.spin != 0`.
        chkfile: a file that receives the state in every cycle.
        init_guess: 'chk' starts from `chkfile`; None from the last result, or else the atoms.
        field: (3,) a uniform electric field, in atomic units.
        point_charges: (coordinates (n, 3) in bohr, charges (n,)). Their energy among themselves
            is left out.
        dielectric: the relative permittivity of a solvent around a molecule (generalised Born).
        disp: dispersion: 'd3bj', 'd3zero', 'd4' or 'lj', with the method's published constants.
        disp_constants: constants of D3 or D4 in their place, such as {'s8': 1, 'a1': 0.5, 'a2': 4}.
        terms: a list of further `terms.Term` objects, which are added to the energy.

    Results:
        e_tot, e_free: the energy, and that minus T S, in hartree.
        charges: (natm,) net atomic charges.
        converged, cycles, solver_used.
    """

    field: ArrayLike | None = None
    point_charges: tuple[ArrayLike, ArrayLike] | None = None
    dielectric: float | None = None
    disp: str | None = None
    disp_constants: Mapping[str, float] | None = None

    _keys = {"dielectric", "disp", "disp_constants", "field", "point_charges", "terms"}
    _atomic_dipoles = False  # whether the Hamiltonian offers the variable 'dipoles'

    def __init__(self, mol: Any, solver: str = "auto", comm: Any = None) -> None:
        self.terms: list[Term] = []
        super().__init__(mol, solver, comm)

    def copy(self) -> Any:
        """A shallow copy, with a list of `terms` of its own."""
        other = super().copy()
        other.terms = list(self.terms)
        return other

    def _fitted_for(self) -> str:
        """The name under which published constants of dispersion are listed for this method."""
        return self._name

    def _shared_terms(self, geometry: Geometry) -> list[Term]:
        """The terms that the options of both methods ask for, and the user's."""
        terms: list[Term] = []
        if self.field is not None:
            terms.append(UniformField(self.field))
            if self._atomic_dipoles:
                terms.append(UniformField(self.field, "dipoles"))
        if self.point_charges is not None:
            if not isinstance(self.point_charges, tuple | list) or len(self.point_charges) != 2:
                raise TypeError("point_charges must be the pair (coordinates, charges).")
            terms.append(ExternalCharges(*self.point_charges))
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
        for term in self._current()[0].hamiltonian.terms:
            if isinstance(term, ExternalCharges):
                return term.charge_gradient(self.charges)
        raise ValueError("This calculation has no point_charges.")

    def dip_moment(self, unit: str = "Debye") -> np.ndarray:
        """The dipole moment (3,) about the origin, in 'Debye' or 'AU'."""
        _checks.choice(str(unit).upper(), "unit", ("DEBYE", "AU"))
        system, step = self._result()
        dipole = system.hamiltonian.dipole(step.state_out)
        return dipole if unit.upper() == "AU" else dipole * nist.AU2DEBYE

    def make_rdm1(self) -> Any:
        """The density matrix, or (alpha, beta) if unrestricted.

        Sparse solvers give SciPy CSR matrices, with the elements that the method needs.
        """
        system, step = self._result()
        hamiltonian = system.hamiltonian
        dms = [hamiltonian.basis.export(dm) * hamiltonian.occupancy for dm in step.dms]
        return dms[0] if len(dms) == 1 else tuple(dms)

    def nuc_grad_method(self) -> Gradients:
        return Gradients(self)

    def Gradients(self) -> Any:
        """The object whose `kernel()` gives the nuclear gradient."""
        return self.nuc_grad_method()

    def Hessian(self) -> Hessian:
        """The object whose `kernel()` gives the second derivatives, and `infrared()` a spectrum."""
        return Hessian(self)

    def as_scanner(self) -> Any:
        """A copy that, called with a geometry, returns `e_tot`, starting from its last result."""
        if isinstance(self, Scanner):
            return self
        scanner = lib.set_class(self.copy(), (Scanner, type(self)))
        scanner._solvers = ((), [])  # they have a state, which this object's gradient still needs
        return scanner


class Scanner(lib.SinglePointScanner):
    """Mixed into a copy of a calculation by `as_scanner`."""

    def __call__(self: Any, mol_or_geom: Any, **kwargs: Any) -> float:
        self._move_to(mol_or_geom)
        energy = self.kernel(**kwargs)
        self.init_guess = None  # from now on the last result is the better start
        return energy

    def _move_to(self: Any, mol_or_geom: Any) -> None:
        """Take a Mole, a Cell, or whatever `Mole.set_geom_` takes."""
        if isinstance(mol_or_geom, gto.MoleBase):
            self.mol = mol_or_geom
        else:
            self.mol = self.mol.set_geom_(mol_or_geom, inplace=False)
