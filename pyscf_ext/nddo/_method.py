"""The NDDO class."""

from typing import Any

import numpy as np
from pyscf.data.elements import ELEMENTS

from pyscf_ext import _checks
from pyscf_ext.geometry import Geometry
from pyscf_ext.nddo import _parameters, _taper
from pyscf_ext.nddo._atom import atom_energy
from pyscf_ext.nddo._hamiltonian import NDDOHamiltonian
from pyscf_ext.nddo._parameters import KCAL, Element
from pyscf_ext.semiempirical import SemiempiricalSCF
from pyscf_ext.semiempirical.matrices import Basis

_WEAKENED_BOND = 0.95  # of its resonance; the paper's taper leaves 0.98 of an O-H bond's


class NDDO(SemiempiricalSCF):
    """PM6, MNDO, AM1 or PM3 for a Mole, or for a Cell at the Γ point.

    The options and results of `SemiempiricalSCF` apply; `conv_tol` bounds the change of an element
    of the density matrix. `e_tot` is the energy of the valence electrons and the cores.

    Attributes:
        method: 'PM6', 'MNDO', 'AM1' or 'PM3'.
        overlap_taper, coulomb_taper: multiply the resonance integrals, and all two-centre
            electrostatics, by [1 - tanh((r - radius) / width)] / 2. Each is (radius, width) in
            bohr; False; True for (2, 0.5) Å and (12, 0.5) Å; or None, which is False for a
            molecule and True for a cell.
        coulomb_shift: taper the interaction of two unit charges to 1 / radius rather than to zero.
            Without it the taper cuts through dipoles, and its forces tear polar liquids apart.
        mopac_gradient: leave PM6's planar-nitrogen term out of the gradient, as MOPAC 22.0.6 does.
            The gradient is then not the derivative of the energy.
    """

    overlap_taper: Any = None
    coulomb_taper: Any = None
    coulomb_shift = True
    mopac_gradient = False

    _keys = {"method", "overlap_taper", "coulomb_taper", "coulomb_shift", "mopac_gradient"}
    _name = "NDDO"
    _exchange = True

    def __init__(
        self, mol: Any, method: str = "PM6", solver: str = "auto", comm: Any = None
    ) -> None:
        super().__init__(mol, solver, comm)
        self.method = method
        self._method_name()

    @property
    def heat_of_formation(self) -> float:
        """The heat of formation at 298 K in kcal/mol, per cell if periodic."""
        onsite = self._result()[0].hamiltonian.onsite  # type: ignore[attr-defined]
        atoms = zip(onsite.elements, onsite.counts, strict=True)
        return self.e_tot / KCAL + sum(
            n * (atom.heat - atom_energy(atom) / KCAL) for atom, n in atoms
        )

    def _method_name(self) -> str:
        name = self.method.upper() if isinstance(self.method, str) else self.method
        _checks.choice(name, "method", _parameters.method_names())
        return name

    def dump_flags(self, verbose: int | None = None) -> "NDDO":
        """Log the options and the source of the parameters."""
        super().dump_flags(verbose)
        log, name = self._log(), self._method_name()
        log.info("method = %s: %s", name, "; ".join(_parameters.citations(name)))
        log.info("overlap_taper = %s, coulomb_taper = %s", self.overlap_taper, self.coulomb_taper)
        return self

    def _elements(self, geometry: Geometry) -> tuple[tuple[Element, ...], np.ndarray]:
        numbers, species = np.unique(geometry.numbers, return_inverse=True)
        name = self._method_name()
        elements = tuple(_parameters.element(name, ELEMENTS[number]) for number in numbers)
        return elements, species.astype(np.int32)

    def _valence(self, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
        elements, species = self._elements(geometry)
        sizes, electrons = np.array([(atom.nao, atom.core) for atom in elements])[species].T
        return sizes, electrons

    def _hamiltonian(self, geometry: Geometry, basis: Basis, nspin: int) -> NDDOHamiltonian:
        periodic = geometry.lattice is not None
        overlap = _taper.resolve(self.overlap_taper, "overlap_taper", _taper.OVERLAP, periodic)
        coulomb = _taper.resolve(self.coulomb_taper, "coulomb_taper", _taper.COULOMB, periodic)
        coulomb = coulomb and coulomb._replace(shifted=bool(self.coulomb_shift))
        if periodic and coulomb is None:
            raise ValueError("A periodic cell needs a coulomb_taper: leave it None, or give one.")
        hamiltonian = NDDOHamiltonian(
            geometry, basis, nspin, *self._elements(geometry), overlap, coulomb
        )
        if self.mopac_gradient:
            hamiltonian.correction_gradient[:] = 0
        if overlap and self.overlap_taper is None and self._system is None:
            weakest = overlap.factor(hamiltonian.bonds.lengths).min(initial=1)
            if weakest < _WEAKENED_BOND:
                self._log().warn(
                    "The overlap taper that cells have by default takes up to %.0f%% of a bond's"
                    " resonance here. Set overlap_taper=False for %s as published.",
                    *(100 * (1 - weakest), self._method_name()),
                )
        return hamiltonian
