"""The NDDO class."""

from importlib import import_module

import numpy as np
from pyscf import gto, lib

from pyscf_ext import _checks
from pyscf_ext.geometry import Geometry, find_pairs
from pyscf_ext.nddo import _small, parameters, terms
from pyscf_ext.nddo._hamiltonian import NDDOHamiltonian
from pyscf_ext.nddo.crystal import CrystalMethod, FoldedHamiltonian
from pyscf_ext.nddo.integrals import _taper
from pyscf_ext.nddo.integrals._tables import CLOSEST
from pyscf_ext.nddo.parameters import ANGSTROM, KCAL
from pyscf_ext.semiempirical.matrices import Basis, Domain
from pyscf_ext.semiempirical.properties import SlaterShell
from pyscf_ext.semiempirical.scf import Communicator, Step, System, UserDensity, same_system
from pyscf_ext.semiempirical.terms import D3Dispersion, Hamiltonian, State, Term

_SWITCHES = ("coulomb_shift", "mopac_gradient", "smooth_triple_bond", "peptide_correction")
# Řezáč and Hobza, J. Chem. Theory Comput. 8, 141 (2012).
_D3H4 = {"s6": 0.88, "rs6": 1.18, "alp": 22.0, "s8": 0.0}
_D3_CUTOFF = 15 * ANGSTROM  # MOPAC's. A cell keeps D3's own, or its stress would feel the edge.
_NO_ENERGY = np.zeros(0)


class NDDO(CrystalMethod):
    """PM6, PM6-D3H4, MNDO, AM1, PM3 or RM1 for a Mole or a Cell.

    The options and results of `SemiempiricalSCF` apply; `conv_tol` bounds the change of an element
    of the density matrix. `e_tot` is the energy of the valence electrons and the cores.

    Args:
        mol: a Mole, or a Cell of any `dimension`. Its basis set is ignored.
        method: 'PM6', 'MNDO', 'AM1', 'PM3', 'RM1' or 'PM6-D3H4'.
        solver: 'auto', 'dense', 'sp2' or 'local'.
        comm: an mpi4py communicator to divide the calculation over.

    Attributes:
        kmesh: the k-points along each lattice vector, centred on Γ. None takes Γ alone if the cell
            is large enough, and else a mesh that converges the heat; `kpts` then holds it.
        peptide_correction: add MOPAC's torsional term for O=C-N-H groups (its keyword MMOK).
        smooth_triple_bond: let PM6's 12 kcal/mol for a C-C triple bond fade between 1.21 and
            1.33 Å, as MOPAC 23.2 does, in place of a step at 1.27 Å.
        mopac_gradient: leave PM6's planar-nitrogen term out of the gradient, as MOPAC 22.0.6 does.
            The gradient is then not the derivative of the energy.
        overlap_taper, coulomb_taper: multiply the resonance integrals, and all two-centre
            electrostatics, by [1 - tanh((r - radius) / width)] / 2, after Weber et al. (2015).
            Each is (radius, width) in bohr; True for (2, 0.5) Å and (12, 0.5) Å; or None or False
            for the published method, which in a cell has a lattice sum.
        coulomb_shift: taper the interaction of two unit charges to 1 / radius rather than to zero.
            Without it the taper cuts through dipoles, and its forces tear polar liquids apart.
    """

    overlap_taper: _taper.TaperOption = None
    coulomb_taper: _taper.TaperOption = None
    coulomb_shift = True
    mopac_gradient = False
    smooth_triple_bond = False
    peptide_correction = False

    _keys = {"method", "overlap_taper", "coulomb_taper", *_SWITCHES}
    _name = "NDDO"
    _exchange = True
    _atomic_dipoles = True
    _quick_cycles = 0  # of the run in progress

    def __init__(
        self,
        mol: gto.MoleBase,
        method: str = "PM6",
        solver: str = "auto",
        comm: Communicator | None = None,
    ) -> None:
        super().__init__(mol, solver, comm)
        self.method = method
        self._method_name()

    def reset(self, mol: gto.MoleBase | None = None) -> "NDDO":
        """Forget all results and warm starts, and take `mol` if it is given."""
        self._atomic_heat: float | None = None
        return super().reset(mol)

    @property
    def heat_of_formation(self) -> float:
        """The heat of formation at 298 K in kcal/mol, per cell if periodic.

        It is `e_tot`, less the energies of the free atoms, plus their measured heats.
        """
        if self._atomic_heat is None:
            raise RuntimeError("This NDDO calculation has not been run: call kernel().")
        return self.e_tot / KCAL + self._atomic_heat

    def _method_name(self) -> str:
        name = self.method.upper() if isinstance(self.method, str) else self.method
        _checks.choice(name, "method", (*parameters.METHODS, "PM6-D3H4"))
        return name

    def _parameter_set(self) -> str:
        return self._method_name().partition("-")[0]

    def dump_flags(self, verbose: int | None = None) -> "NDDO":
        """Log the options and the source of the parameters."""
        super().dump_flags(verbose)
        log = self._log()
        if log.verbose >= lib.logger.INFO:
            sources = parameters.citations(self._parameter_set(), self.mol.elements)
            log.info("method = %s: %s", self._method_name(), "; ".join(sources))
            for option in ("overlap_taper", "coulomb_taper", *_SWITCHES):
                log.info("%s = %s", option, getattr(self, option))
        return self

    def _fitted_for(self) -> str:
        return self._method_name()

    def _atoms(self, geometry: Geometry) -> terms.Atoms:
        return terms.atoms_of(self._parameter_set(), geometry.numbers, geometry.whole.numbers)

    def _valence(self, geometry: Geometry) -> tuple[np.ndarray, np.ndarray]:
        atoms = self._atoms(geometry)
        return atoms.sizes, atoms.core

    def _slater_exponents(self) -> dict[str, list[SlaterShell]]:
        """(n, zeta) of each element's shells."""
        elements = self._atoms(Geometry.of(self.mol)).elements
        return {a.symbol: list(map(SlaterShell, a.principal, a.zeta)) for a in elements}

    def _corrections(self, atoms: terms.Atoms, periodic: bool) -> list[Term]:
        """The terms of the geometry alone that the method and its options ask for."""
        name, symbols = self._method_name(), {atom.symbol for atom in atoms.elements}
        result: list[Term] = []
        if name.startswith("PM6"):
            if "C" in symbols:
                result.append(terms.TripleBonds(atoms, self.smooth_triple_bond))
            if "N" in symbols:
                result.append(terms.PlanarNitrogen(atoms))
        elif self.smooth_triple_bond:
            raise ValueError(f"smooth_triple_bond is an option of PM6; {name} has no such term.")
        if self.peptide_correction:
            result.append(terms.PeptideBonds(atoms))
        if name == "PM6-D3H4":
            if self.disp is not None:
                raise ValueError(f"disp={self.disp!r} would add to the dispersion of PM6-D3H4.")
            result += [terms.HydrogenBonds(atoms), terms.HydrogenRepulsion(atoms)]
            cutoff = {} if periodic else {"cutoff": _D3_CUTOFF}
            result.append(D3Dispersion("zero", **cutoff, **_D3H4))
        return result

    def _hamiltonian(self, geometry: Geometry, basis: Basis, nspin: int) -> NDDOHamiltonian:
        for option in _SWITCHES:
            _checks.choice(getattr(self, option), option, (False, True))
        overlap = _taper.resolve(self.overlap_taper, "overlap_taper", _taper.OVERLAP)
        coulomb = _taper.resolve(self.coulomb_taper, "coulomb_taper", _taper.COULOMB)
        coulomb = coulomb and coulomb._replace(shifted=bool(self.coulomb_shift))
        atoms = self._atoms(geometry)
        held = basis.domain.part(geometry)
        atoms, whole = atoms if held is geometry else self._atoms(held), atoms
        _check_pairs(held, atoms, basis.domain)
        electrostatics = terms.Coulomb(whole, coulomb, accuracy=self.conv_tol)
        if basis.domain.divided and electrostatics.has_range(geometry):
            divided = import_module("pyscf_ext.nddo.terms._divided")
            electrostatics = divided.DividedCoulomb(atoms, coulomb, accuracy=self.conv_tol)
        own = [
            terms.OneCentre(atoms),
            electrostatics,
            terms.Offsite(atoms, basis, overlap, coulomb, accuracy=self.conv_tol),
            *self._corrections(whole, geometry.dimension > 0),
        ]
        every = own + self._shared_terms(geometry)
        hamiltonian: NDDOHamiltonian
        if isinstance(basis, terms.FoldedBasis):
            hamiltonian = FoldedHamiltonian(geometry, basis, nspin, atoms, every)
        else:
            hamiltonian = NDDOHamiltonian(geometry, basis, nspin, atoms, every)
        self._watch_triple_bonds(hamiltonian)
        return hamiltonian

    def _watch_triple_bonds(self, hamiltonian: NDDOHamiltonian) -> None:
        previous = self._system and self._system.hamiltonian
        if self.smooth_triple_bond or not isinstance(previous, NDDOHamiltonian):
            return
        if np.array_equal(previous.geometry.numbers, hamiltonian.geometry.numbers):
            old, new = previous.find(terms.TripleBonds), hamiltonian.find(terms.TripleBonds)
            for a, b in zip(old, new, strict=False):
                if not a.smooth and (jump := b.energy(_NO_ENERGY) - a.energy(_NO_ENERGY)):
                    self._log().warn(
                        "PM6's energy has jumped by %+.0f kcal/mol since the last geometry: a C-C"
                        " bond has crossed 1.27 Å, or has gained or lost a neighbour. Set"
                        " smooth_triple_bond=True for the continuous form of MOPAC 23.2.",
                        jump / KCAL,
                    )

    def _start(self, hamiltonian: Hamiltonian, dm0: UserDensity | None) -> tuple[State, float]:
        """An easy small molecule starts from its solution, which the first cycle confirms."""
        state, accuracy = super()._start(hamiltonian, dm0)
        assert isinstance(hamiltonian, NDDOHamiltonian)
        basis, atoms, self._quick_cycles = hamiltonian.basis, hamiltonian.atoms, 0
        small = basis.dense and basis.kpts is None and basis.nao < _small.LARGEST
        if not small or self.temperature or self.mixing or self.max_cycle < 2 * _small.MOST_CYCLES:
            return state, accuracy
        # Open shells and metals have several solutions, and the general loop picks the first.
        if hamiltonian.nspin == 2 or any(atom.transition_metal for atom in atoms.elements):
            last = self._system.hamiltonian if self._system and self.converged else None
            if last is None or not same_system(last, hamiltonian):
                return state, accuracy
        nocc = self._occupations(hamiltonian.geometry, atoms.core.sum(), basis.nao)
        state, self._quick_cycles = _small.head_start(hamiltonian, state, nocc, self.conv_tol)
        if self._quick_cycles:
            self._log().info("%d cycles with fixed orbitals come first", self._quick_cycles)
        return state, accuracy

    def _publish(self, system: System, step: Step) -> None:
        self.cycles, self._quick_cycles = self.cycles + self._quick_cycles, 0
        super()._publish(system, step)
        assert isinstance(system.hamiltonian, NDDOHamiltonian)
        self._atomic_heat = system.hamiltonian.atoms.heat

    def _current(self) -> tuple[System, Step]:
        system, step = super()._current()
        for term in system.hamiltonian.terms:
            if isinstance(term, terms.PlanarNitrogen):
                term.forces = not self.mopac_gradient
        return system, step


def _check_pairs(geometry: Geometry, atoms: terms.Atoms, domain: Domain) -> None:
    """Refuse images without parameters, and atoms that are too close for the tables."""
    for atom in atoms.elements if geometry.dimension else ():
        parameters.require_pair(atom, atom)
    if domain.max(int(geometry.has_pairs_within(CLOSEST))):
        pairs = find_pairs(geometry := geometry.whole, CLOSEST)
        raise ValueError(
            f"Atoms {geometry.name(pairs.first[0])} and {geometry.name(pairs.second[0])} are"
            f" {np.linalg.norm(pairs.vectors[0]):.3g} bohr apart; NDDO needs at least"
            f" {CLOSEST:.3g}."
        )
