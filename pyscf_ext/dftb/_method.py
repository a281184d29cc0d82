"""The user's class."""

from collections.abc import Mapping, Sequence
from copy import deepcopy
from operator import attrgetter
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from pyscf import gto

from pyscf_ext import _checks
from pyscf_ext.dftb._hamiltonian import TightBinding
from pyscf_ext.dftb._parametrisation import Options, Parametrisation
from pyscf_ext.dftb._valence import slater_shells
from pyscf_ext.dftb.bands import BandMethod
from pyscf_ext.dftb.parameters import Params, lineage
from pyscf_ext.dftb.response import TDA, TDDFT
from pyscf_ext.dftb.terms import HydrogenRepulsion
from pyscf_ext.geometry import Geometry
from pyscf_ext.semiempirical.matrices import Basis
from pyscf_ext.semiempirical.properties import Exported, SlaterShell
from pyscf_ext.semiempirical.scf import Communicator, UserDensity
from pyscf_ext.semiempirical.terms import Hamiltonian

_options_of = attrgetter(*Options._fields)


class DFTB(BandMethod):
    """Density-functional tight binding for a Mole or a Cell.

    It also has the options and results of `semiempirical.SemiempiricalSCF`. An option that is None
    takes the value of the published set; a dictionary overrides it element by element.

    Attributes:
        params: the name of a published set, a folder or archive of .skf files, or a list of
            these, of which the first that has a file supplies it.
        scc: whether the charges are self-consistent.
        third_order: DFTB3. None turns it on if there are Hubbard derivatives, as with 3ob.
            'onsite' is its forerunner, which has the third order only within each atom.
        shells: the highest shell of each element, such as {'S': 'd'}.
        shell_resolved: whether each shell has its own charge, Hubbard U and spin constants.
        hubbard_u: U of an element, or of each of its shells, in hartree, in place of its file's.
        hubbard_derivatives: dU/dq, likewise.
        damping_exponent: zeta of the damping of pairs with hydrogen; False for none.
        spin_constants: W of each element, in hartree: a number, or a matrix for its shells.
        ewald_tol: the smallest term of the Ewald sums of a cell with up to 1,000 atoms, as in
            DFTB+. None takes the mesh of larger cells, which is converged, and faster for dynamics.
        kpts: (nk, 3) in 1 / bohr, as from `cell.make_kpts`, or the three counts of a mesh that is
            centred on Γ; None for the Γ point alone. `charge` and `spin` are those of one cell.
        kpts_weights: (nk,), in any scale; None for equal ones.
        initial_spins: (natm,) alpha minus beta electrons on each atom, to start from.
        relax_spin: whether both spins share a Fermi level, so that `mol.spin` is only a start.
        smearing: 'fermi', 'gaussian', or Methfessel and Paxton's of order 1 or 2, 'mp1' or 'mp2'.
            Its width is k_B `temperature`.
        halogen_correction: the repulsion of N and O with Cl, Br and I that was fitted for 3ob.
        h5_correction: strengthen hydrogen bonds in place of the damping. With disp='d3zero', it
            gives DFTB3-D3H5, with that method's repulsion of hydrogens.
        polynomial_repulsion: whether to take the files' polynomials in place of their splines.
        check_repulsion: whether to refuse atoms at a distance that their files do not describe.

    >>> mf = DFTB(gto.M(atom="O 0 0 0; H 0 0.76 0.59; H 0 -0.76 0.59"), "3ob-3-1").run()
    >>> mf.charges, mf.Gradients().kernel()
    """

    scc = True
    third_order: bool | str | None = None
    shells: Mapping[str, str] | None = None
    shell_resolved: bool | None = None
    hubbard_u: Mapping[str, float | Sequence[float]] | None = None
    hubbard_derivatives: Mapping[str, float | Sequence[float]] | None = None
    damping_exponent: float | None = None
    spin_constants: Mapping[str, float | Sequence[Sequence[float]]] | None = None
    ewald_tol: float | None = 1e-9
    initial_spins: ArrayLike | None = None
    halogen_correction = False
    h5_correction = False
    polynomial_repulsion = False
    check_repulsion = True

    _keys = {*Options._fields, "initial_spins"}
    _name = "DFTB"

    def __init__(
        self,
        mol: gto.MoleBase,
        params: Params = "mio-1-1",
        solver: str = "auto",
        comm: Communicator | None = None,
        kpts: ArrayLike | None = None,
    ) -> None:
        self.params = params
        super().__init__(mol, solver, comm)
        self.kpts = kpts

    def reset(self, mol: gto.MoleBase | None = None) -> "DFTB":
        """Forget all results, warm starts and parameter files, and take `mol` if it is given."""
        self._parametrised: object = None
        super().reset(mol)
        return self

    def get_hcore(self) -> Exported:
        """H0: an ndarray with the dense solver, else a SciPy CSR matrix; or (nk, nao, nao).

        The orbitals of each atom are s; x, y, z; xy, yz, z2, xz, x2-y2.
        """
        hamiltonian = cast(TightBinding, self._prepare().hamiltonian)
        return hamiltonian.basis.export(hamiltonian.core)

    def get_ovlp(self) -> Exported:
        """The overlap matrix, in the form of `get_hcore`."""
        hamiltonian = self._prepare().hamiltonian
        return hamiltonian.basis.export(hamiltonian.overlap)

    def spin_kernel(self) -> np.ndarray:
        """The spin constants W between all sites, (nsite, nsite) in hartree."""
        hamiltonian = cast(TightBinding, self._current()[0].hamiltonian)
        sites = hamiltonian.sites.undivided
        return hamiltonian.parametrisation.spin_term().at(sites).kernel(np.zeros(len(sites)))

    def _slater_exponents(self) -> dict[str, list[SlaterShell]]:
        parametrisation = cast(TightBinding, self._result()[0].hamiltonian).parametrisation
        return slater_shells(parametrisation.parameters, parametrisation.integrals.highest)

    def _nspin(self, geometry: Geometry) -> int:
        if not self.relax_spin and self.initial_spins is None:
            return super()._nspin(geometry)
        if not self.scc or (self.unrestricted is not None and not self.unrestricted):
            raise ValueError(
                "relax_spin and initial_spins need scc=True, and unrestricted orbitals."
            )
        return 2

    def TDDFT(self) -> TDDFT:
        """The object whose `run(nstates=...)` gives excited states, from Casida's equation."""
        return TDDFT(self)

    def TDA(self) -> TDA:
        """The same as `TDDFT`, in the Tamm-Dancoff approximation."""
        return TDA(self)

    def _start(self, hamiltonian: Hamiltonian, dm0: UserDensity | None) -> tuple[np.ndarray, float]:
        spins = cast(TightBinding, hamiltonian).initial_spins
        if self._system is not None and spins is not None:
            before = cast(TightBinding, self._system.hamiltonian).initial_spins
            # The last result is no start for another arrangement of the spins.
            self.converged &= before is not None and np.array_equal(before, spins)
        state, accuracy = super()._start(hamiltonian, dm0)
        if self.relax_spin and self._system is None and not hamiltonian.max_abs(state[1]):
            self._log().warn("relax_spin starts, and so stays, unpolarised: give initial_spins.")
        return state, accuracy

    def _valence(self, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
        numbers = np.flatnonzero(np.bincount(geometry.numbers))
        polarised = self._nspin(geometry) == 2
        options = _options_of(self)
        key = [numbers.tolist(), polarised, *map(_comparable, options)]
        if key != self._parametrised:
            self._parametrisation = Parametrisation(
                Options(*deepcopy(options)), numbers, polarised, self._log()
            )
            self._parametrised = deepcopy(key)
        species = self._parametrisation.species(geometry)
        return self._parametrisation.orbitals[species], self._parametrisation.electrons[species]

    def _fitted_for(self) -> str:
        sets = list(self._parametrisation.parameters.credits)
        family = lineage(sets[0])[-1].split("-")[0] if sets else "these files"
        return f"{family} with H5" if self.h5_correction else family

    def _hamiltonian(self, geometry: Geometry, basis: Basis, nspin: int) -> TightBinding:
        extra = self._shared_terms(geometry)
        if self.h5_correction and str(self.disp).lower() == "d3zero":
            extra.append(HydrogenRepulsion())
        hamiltonian = TightBinding(geometry, basis, nspin, self._parametrisation, extra)
        if self.initial_spins is not None:
            spins = _checks.real_array(self.initial_spins, "initial_spins", 1)
            if len(spins) != geometry.natm or (np.abs(spins) > basis.all_sizes).any():
                raise ValueError(
                    f"initial_spins must be {geometry.natm} numbers, none larger than its atom's"
                    " number of orbitals."
                )
            missing = 0 if self.relax_spin else geometry.spin - spins.sum()
            hamiltonian.initial_spins = spins + missing * basis.all_sizes / basis.nao
        return hamiltonian


def _comparable(option: object) -> object:
    """`option` with lists in place of its arrays, which `==` cannot compare."""
    if option is not None and isinstance(option, Mapping):
        return {key: np.asarray(value).tolist() for key, value in option.items()}
    return option
