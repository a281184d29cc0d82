"""The user's class."""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any

import numpy as np
from pyscf.data.elements import ELEMENTS

from pyscf_ext import _checks
from pyscf_ext.dftb import _parameters, _published
from pyscf_ext.dftb._auto import fastest_solver
from pyscf_ext.dftb._gamma import MIN_HUBBARD, Cloud
from pyscf_ext.dftb._hamiltonian import Model, TightBinding
from pyscf_ext.dftb._integrals import Integrals
from pyscf_ext.dftb._repulsion import RepulsivePotentials
from pyscf_ext.geometry import Geometry
from pyscf_ext.semiempirical import SemiempiricalSCF
from pyscf_ext.semiempirical.electrostatics import PointCharges
from pyscf_ext.semiempirical.matrices import Basis

_MODEL_OPTIONS = (
    *("params", "scc", "third_order", "shells"),
    *("hubbard_derivatives", "damping_exponent", "spin_constants", "ewald_tol"),
)
_credited: set[str] = set()  # the sets whose licence this process has already shown


class DFTB(SemiempiricalSCF):
    """Density-functional tight binding for a Mole, or a Cell at the Γ point.

    It also has the options and results of `semiempirical.SemiempiricalSCF`. An option that is None
    takes the value of the published set; a dictionary overrides it element by element.

    Attributes:
        params: the name of a published set, a folder or archive of .skf files, or a list of
            these, of which the first that has a file supplies it.
        scc: whether the charges are self-consistent.
        third_order: DFTB3. None turns it on if there are Hubbard derivatives, as with 3ob.
        shells: the highest shell of each element, such as {'S': 'd'}.
        hubbard_derivatives: dU/dq of each element, in hartree.
        damping_exponent: zeta of the damping of pairs with hydrogen; False for none.
        spin_constants: W of each element, in hartree.
        ewald_tol: the smallest term of the Ewald sums of a cell with up to 1,000 atoms, as in
            DFTB+. None takes the mesh of larger cells, which is converged, and faster for dynamics.
        point_charges: (coordinates (n, 3) in bohr, charges (n,)). Their energy among themselves
            is left out.

    >>> mf = DFTB(gto.M(atom="O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59"), "3ob-3-1").run()
    >>> mf.charges, mf.Gradients().kernel()
    """

    scc = True
    third_order: bool | None = None
    shells: Mapping[str, str] | None = None
    hubbard_derivatives: Mapping[str, float] | None = None
    damping_exponent: float | None = None
    spin_constants: Mapping[str, float] | None = None
    ewald_tol: float | None = 1e-9
    point_charges: tuple[Any, Any] | None = None

    _keys = {*_MODEL_OPTIONS, "point_charges"}
    _name = "DFTB"

    def __init__(
        self,
        mol: Any,
        params: _parameters.Params = "mio-1-1",
        solver: str = "auto",
        comm: Any = None,
    ) -> None:
        self.params = params
        super().__init__(mol, solver, comm)

    def reset(self, mol: Any = None) -> "DFTB":
        """Forget all results, warm starts and parameter files, and take `mol` if it is given."""
        self._model_key: Any = None
        super().reset(mol)
        return self

    @property
    def spin_populations(self) -> np.ndarray:
        """(natm,) Mulliken populations of alpha minus beta electrons."""
        state = self._result()[1].state_out
        return state[1].copy() if len(state) == 2 else np.zeros_like(state[0])

    def get_hcore(self) -> Any:
        """H0: an ndarray with the dense solver, else a SciPy CSR matrix.

        The orbitals of each atom are s; x, y, z; xy, yz, z2, xz, x2-y2.
        """
        hamiltonian: Any = self._prepare().hamiltonian
        return hamiltonian.basis.export(hamiltonian.core)

    def get_ovlp(self) -> Any:
        """The overlap matrix, in the form of `get_hcore`."""
        hamiltonian = self._prepare().hamiltonian
        return hamiltonian.basis.export(hamiltonian.overlap)

    def point_charge_gradient(self) -> np.ndarray:
        """The derivative (n, 3) of `e_free` with respect to the positions of `point_charges`."""
        hamiltonian: Any = self._current()[0].hamiltonian
        if hamiltonian.external is None:
            raise ValueError("This calculation has no point_charges.")
        return hamiltonian.external.gradient(self.charges)[1]

    def _choose_solver(self, geometry: Geometry, nao: int) -> str:
        return fastest_solver(geometry, nao)

    def _valence(self, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
        numbers = np.unique(geometry.numbers)
        polarised = bool(geometry.spin or self.unrestricted)
        key = [numbers.tolist(), polarised, *(getattr(self, o) for o in _MODEL_OPTIONS)]
        if key != self._model_key:
            self._model = self._load_model(numbers, polarised)
            self._model_key = deepcopy(key)
        species = self._model.species(geometry)
        return (self._model.integrals.highest[species] + 1) ** 2, self._model.electrons[species]

    def _load_model(self, numbers: np.ndarray, polarised: bool) -> Model:
        log = self._log()
        _checks.choice(self.scc, "scc", (True, False))
        if (
            self.ewald_tol is not None
            and not 1e-16 <= _checks.positive(self.ewald_tol, "ewald_tol") <= 1e-6
        ):
            raise ValueError(f"ewald_tol={self.ewald_tol} must be None, or from 1e-16 to 1e-6.")
        elements = [ELEMENTS[number] for number in numbers]
        parameters = _parameters.load(self.params, elements, lambda text: log.note("%s", text))
        for name, credit in parameters.credits.items():
            (log.info if name in _credited else log.note)("%s", credit)
            if log.verbose >= 3:
                _credited.add(name)
            if caveat := _published.SETS[name].caveat:
                log.warn("The set %s: %s", name, caveat)
        highest = parameters.highest_shells(self.shells)
        shells = (_parameters.SHELLS[top] for top in highest)
        log.info("highest shells = %s", dict(zip(elements, shells, strict=True)))
        spin_constants = np.zeros(len(elements))
        if polarised and self.scc:
            spin_constants = parameters.constants("spin_constants", self.spin_constants)
        return Model(
            numbers,
            parameters.atoms()[:, 2].sum(axis=1),
            Integrals(parameters, highest),
            RepulsivePotentials(parameters),
            tuple(self._clouds(parameters)) if self.scc else (),
            spin_constants,
            self.ewald_tol,
        )

    def _clouds(self, parameters: _parameters.ParameterSet) -> list[Cloud]:
        _checks.choice(self.third_order, "third_order", (None, True, False))
        third_order, damping = self.third_order, self.damping_exponent
        if third_order is None:
            third_order = bool(
                self.hubbard_derivatives or parameters.default("hubbard_derivatives")
            )
        derivatives: Any = [None] * len(parameters.elements)
        if third_order:
            derivatives = parameters.constants("hubbard_derivatives", self.hubbard_derivatives)
        if damping is None and third_order:
            damping = parameters.default("damping_exponent")
        if damping is not None:
            damping = None if damping is False else _checks.positive(damping, "damping_exponent")
        self._log().info("third order = %s, damping exponent = %s", third_order, damping)
        clouds = []
        for a, element in enumerate(parameters.elements):
            hubbard = float(parameters.atoms()[a, 1, 0])
            if not MIN_HUBBARD <= hubbard <= 2:
                raise ValueError(
                    f"{parameters.files[a][a].name} gives {element} the Hubbard U {hubbard:g}"
                    f" hartree; self-consistent charges need {MIN_HUBBARD} to 2. Use scc=False."
                )
            clouds.append(Cloud(hubbard, derivatives[a], damping if element == "H" else None))
        return clouds

    def _hamiltonian(self, geometry: Geometry, basis: Basis, nspin: int) -> TightBinding:
        external = None
        if self.point_charges is not None:
            external = PointCharges(geometry, *_checked_charges(self.point_charges), basis.domain)
        return TightBinding(geometry, basis, nspin, self._model, external)


def _checked_charges(point_charges: Any) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(point_charges, tuple | list) or len(point_charges) != 2:
        raise TypeError("point_charges must be the pair (coordinates, charges).")
    coords = _checks.real_array(point_charges[0], "point_charges[0]", 2)
    charges = _checks.real_array(point_charges[1], "point_charges[1]", 1)
    if coords.shape != (len(charges), 3):
        raise ValueError(
            f"point_charges has coordinates of shape {coords.shape} for {len(charges)} charges;"
            f" expected ({len(charges)}, 3)."
        )
    return coords, charges
