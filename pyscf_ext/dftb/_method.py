"""The user's class."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from typing import Any

import numpy as np

from pyscf_ext.dftb._hamiltonian import TightBinding
from pyscf_ext.dftb._parametrisation import Options, Parametrisation
from pyscf_ext.dftb.parameters import Params
from pyscf_ext.dftb.parameters._published import lineage
from pyscf_ext.geometry import Geometry
from pyscf_ext.semiempirical import SemiempiricalSCF
from pyscf_ext.semiempirical.matrices import Basis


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
        shell_resolved: whether each shell has its own charge, Hubbard U and spin constants.
        hubbard_derivatives: dU/dq of each element, or of each of its shells, in hartree.
        damping_exponent: zeta of the damping of pairs with hydrogen; False for none.
        spin_constants: W of each element, in hartree: a number, or a matrix for its shells.
        ewald_tol: the smallest term of the Ewald sums of a cell with up to 1,000 atoms, as in
            DFTB+. None takes the mesh of larger cells, which is converged, and faster for dynamics.

    >>> mf = DFTB(gto.M(atom="O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59"), "3ob-3-1").run()
    >>> mf.charges, mf.Gradients().kernel()
    """

    scc = True
    third_order: bool | None = None
    shells: Mapping[str, str] | None = None
    shell_resolved: bool | None = None
    hubbard_derivatives: Mapping[str, float | Sequence[float]] | None = None
    damping_exponent: float | None = None
    spin_constants: Mapping[str, float | Sequence[Sequence[float]]] | None = None
    ewald_tol: float | None = 1e-9

    _keys = set(Options._fields)
    _name = "DFTB"

    def __init__(
        self,
        mol: Any,
        params: Params = "mio-1-1",
        solver: str = "auto",
        comm: Any = None,
    ) -> None:
        self.params = params
        super().__init__(mol, solver, comm)

    def reset(self, mol: Any = None) -> "DFTB":
        """Forget all results, warm starts and parameter files, and take `mol` if it is given."""
        self._parametrised: object = None
        super().reset(mol)
        return self

    @property
    def spin_populations(self) -> np.ndarray:
        """(natm,) Mulliken populations of alpha minus beta electrons."""
        system, step = self._result()
        spins = system.hamiltonian.variables(step.state_out)["site_spins"]
        return system.hamiltonian.sites.by_atom(spins).copy()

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

    def spin_kernel(self) -> np.ndarray:
        """The spin constants W between all sites, (nsite, nsite) in hartree."""
        hamiltonian: Any = self._current()[0].hamiltonian
        term = hamiltonian.parametrisation.spin_term().at(hamiltonian.sites)
        return term.kernel(np.zeros(len(hamiltonian.sites)))

    def _valence(self, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
        numbers = np.flatnonzero(np.bincount(geometry.numbers))
        polarised = self._nspin(geometry) == 2
        options = Options(*(getattr(self, name) for name in Options._fields))
        key = [numbers.tolist(), polarised, *map(_comparable, options)]
        if key != self._parametrised:
            self._parametrisation = Parametrisation(
                deepcopy(options), numbers, polarised, self._log()
            )
            self._parametrised = deepcopy(key)
        species = self._parametrisation.species(geometry)
        return self._parametrisation.orbitals[species], self._parametrisation.electrons[species]

    def _fitted_for(self) -> str:
        sets = list(self._parametrisation.parameters.credits)
        return lineage(sets[0])[-1].split("-")[0] if sets else "these files"

    def _hamiltonian(self, geometry: Geometry, basis: Basis, nspin: int) -> TightBinding:
        extra = self._shared_terms(geometry)
        return TightBinding(geometry, basis, nspin, self._parametrisation, extra)


def _comparable(option: object) -> object:
    """`option` with lists in place of its arrays, which `==` cannot compare."""
    if isinstance(option, Mapping):
        return {key: np.asarray(value).tolist() for key, value in option.items()}
    return option
