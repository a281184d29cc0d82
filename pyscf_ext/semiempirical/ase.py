"""DFTB and NDDO as an ASE calculator."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import TYPE_CHECKING, Any

import numpy as np
from pyscf import gto
from pyscf.data import nist
from pyscf.pbc import gto as pbc_gto

from pyscf_ext import _checks
from pyscf_ext.geometry import cell_options
from pyscf_ext.semiempirical._method import Scanner, SemiempiricalSCF

if TYPE_CHECKING:
    from ase import Atoms

_ase = _checks.optional_module("ase.calculators.calculator", "ase")
_HARTREE = _checks.optional_module("ase.units", "ase").Hartree

__all__ = ["Calculator"]

# One function of no consequence for every element: the methods bring their own orbitals.
_PLACEHOLDER_BASIS = [[0, [1.0, 1.0]]]
_VOIGT = [0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1]


def _with_option_method(init: Callable[..., None]) -> Callable[..., None]:
    """Beside a positional argument, the keyword `method` is NDDO's option of that name."""

    @wraps(init)
    def wrapper(self: "Calculator", *args: object, **options: object) -> None:
        own = {"method": options.pop("method")} if args and "method" in options else {}
        init(self, *args, **options)
        self.set(**own)

    return wrapper


class Calculator(_ase.Calculator):  # type: ignore[name-defined]
    """Energies, forces, stress, charges, dipoles and magnetic moments, in ASE's units.

    Each step starts from the last. The atoms repeat along the axes that `pbc` names.

    Args:
        method: `dftb.DFTB`, `nddo.NDDO`, or any function that makes one from a Mole or Cell.
        options: attributes of the method, such as params="3ob-3-1", method="AM1" or
            kpts=(4, 4, 4). Also `charge` and `spin`, as for a Mole: by default the sums of the
            atoms' initial charges and magnetic moments. The moments are DFTB's `initial_spins`.

    >>> atoms.calc = Calculator(dftb.DFTB, params="3ob-3-1")
    """

    implemented_properties = [
        *("energy", "free_energy", "forces", "stress"),
        *("charges", "dipole", "magmom", "magmoms"),
    ]
    discard_results_on_any_change = True

    @_with_option_method
    def __init__(self, method: Callable[[gto.MoleBase], SemiempiricalSCF], **options: Any) -> None:
        if not callable(method):
            raise TypeError(f"method={method!r} must be a class, as in Calculator(nddo.NDDO).")
        self.method = method
        self.scanner: Scanner | None = None  # the calculation itself, after the first step
        self._last: Atoms | None = None  # the atoms of the scanner's Mole
        super().__init__(**options)

    def reset(self) -> None:
        super().reset()
        self.scanner = None

    def _molecule(self, atoms: "Atoms") -> gto.MoleBase:
        totals = {
            "charge": atoms.get_initial_charges().sum(),
            "spin": atoms.get_initial_magnetic_moments().sum(),
        }
        mol = gto.Mole()
        if atoms.pbc.any():
            mol = pbc_gto.Cell(**cell_options(atoms.cell.array, atoms.pbc))
            mol.rcut, mol.mesh = 1.0, [1, 1, 1]  # unused, and slow to estimate
        for name, total in totals.items():
            value = self.parameters.get(name, total)
            only_a_start = name == "spin" and self.parameters.get("relax_spin")
            if not (only_a_start or abs(value - np.rint(value)) < 1e-6):
                raise ValueError(f"The total {name} is {value:g}; pass a whole number as {name}=.")
            totals[name] = round(value)
        mol.atom = list(zip(atoms.get_chemical_symbols(), atoms.positions.tolist(), strict=True))
        mol.basis = dict.fromkeys(atoms.get_chemical_symbols(), _PLACEHOLDER_BASIS)
        mol.verbose = self.parameters.get("verbose", 2)
        mol.charge, mol.spin = totals["charge"], None  # the method judges the spin, not PySCF
        mol.build(dump_input=False, parse_arg=False)
        mol.spin = totals["spin"]
        return mol

    def _new_scanner(self, atoms: "Atoms") -> Scanner:
        calculation = self.method(self._molecule(atoms))
        options = {k: v for k, v in self.parameters.items() if k not in ("charge", "spin")}
        moments = atoms.get_initial_magnetic_moments()
        polarised = options.get("scc", True) and options.get("unrestricted") is not False
        if moments.any() and polarised and hasattr(calculation, "initial_spins"):
            options.setdefault("initial_spins", moments)
        for name in options.keys() & {"kpts", "kmesh"}:  # the Cell has its periodic axes first
            if (mesh := np.asarray(options[name])).dtype.kind == "i" and mesh.shape == (3,):
                options[name] = tuple(mesh[np.argsort(~atoms.pbc, kind="stable")].tolist())
        for name, value in options.items():
            if not hasattr(calculation, name):
                raise TypeError(f"{type(calculation).__name__} has no option {name!r}.")
            setattr(calculation, name, value)
        return calculation.as_scanner()

    def _converge(self, atoms: "Atoms") -> Scanner:
        # Not ASE's own list of changes, which a caller may leave out, or which follows a failure.
        changes = set(_ase.compare_atoms(self._last, atoms, tol=0))
        self._last = None
        if self.scanner is None or changes - {"positions", "cell"}:
            self.scanner = self._new_scanner(atoms)
            self.scanner(self.scanner.mol)
        else:
            self.scanner(self._molecule(atoms) if "cell" in changes else atoms.get_positions())
        self._last = atoms
        if not self.scanner.converged:
            raise _ase.SCFError(f"The SCF did not converge in {self.scanner.cycles} cycles.")
        return self.scanner

    def calculate(
        self,
        atoms: "Atoms | None" = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = tuple(_ase.all_changes),
    ) -> None:
        """What ASE calls, to put `properties` of `atoms` into `results`."""
        super().calculate(atoms, properties, system_changes)
        if system_changes or not self.results:
            self.results: dict[str, float | np.ndarray] = {}
            scanner = self._converge(self.atoms)
            self._gradients = scanner.Gradients()
            self.results = {
                # ASE's "energy" is the estimate at zero electronic temperature.
                "energy": scanner._cold_energy() * _HARTREE,
                "free_energy": scanner.e_free * _HARTREE,
                "charges": scanner.charges.copy(),
                "dipole": scanner.dip_moment("AU") * nist.BOHR,
            }
        if {"forces", "stress"} & set(properties) and "forces" not in self.results:
            self.results["forces"] = self._gradients.kernel() * (-_HARTREE / nist.BOHR)
        if "stress" in properties and self.atoms.pbc.any():  # else ASE says that there is none
            self.results["stress"] = self._gradients.get_stress()[_VOIGT] * _HARTREE / nist.BOHR**3
        if {"magmom", "magmoms"} & set(properties):
            spins = self._gradients.base.spin_populations
            self.results |= {"magmoms": spins, "magmom": float(spins.sum())}
