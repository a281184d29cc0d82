"""Populations, bond orders, spin and dipoles, and a basis for PySCF's tools."""

from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from pyscf import gto, lib
from pyscf.data import nist

from pyscf_ext import _checks
from pyscf_ext.geometry import Geometry
from pyscf_ext.semiempirical.properties._orbitals import OrbitalResults, by_spin
from pyscf_ext.semiempirical.properties._valence import SlaterShell, valence_mol

Exported: TypeAlias = np.ndarray | scipy.sparse.csr_array
_SHOWN_BOND = 0.2  # the least order of a bond that `analyze` lists


def _times_transpose(matrix: Exported) -> Exported:
    """M_mn M_nm."""
    return matrix * matrix.T if isinstance(matrix, np.ndarray) else matrix.multiply(matrix.T)


class Analysis(OrbitalResults):
    """The orbitals of an atom are, in this order, s; x, y, z; xy, yz, z2, xz, x2-y2."""

    def _slater_exponents(self) -> Mapping[str, Sequence[SlaterShell]]:
        """The s, p and d shells of each element of the result."""
        raise NotImplementedError

    def _cold_energy(self) -> float:
        """The estimate of the energy without smearing."""
        return (self.e_tot + self.e_free) / 2

    def _logger(self, verbose: int | None) -> lib.logger.Logger:
        log = self._log()
        if verbose is not None and (self.comm is None or self.comm.rank == 0):
            log = lib.logger.new_logger(self, verbose)
        return log

    def dip_moment(
        self, unit: str = "Debye", *, origin: ArrayLike = (0, 0, 0), verbose: int | None = None
    ) -> np.ndarray:
        """The dipole moment (3,).

        Args:
            unit: 'Debye' or 'AU'.
            origin: (3,) in bohr; it matters for an ion.
            verbose: from 3 on, the result is also logged.
        """
        _checks.choice(str(unit).upper(), "unit", ("DEBYE", "AU"))
        system, step = self._result()
        dipole = system.hamiltonian.dipole(step.state_out)
        dipole = dipole - system.hamiltonian.geometry.charge * _checks.real_array(
            origin, "origin", 1
        )
        dipole *= 1 if unit.upper() == "AU" else nist.AU2DEBYE
        self._logger(verbose or 0).note("Dipole moment (%s): %.5f %.5f %.5f", unit, *dipole)
        return dipole

    def _dms(self) -> list[Exported]:
        system, step = self._result()
        if system.hamiltonian.basis.kpts is None:
            return [system.hamiltonian.basis.export(dm) for dm in step.dms]
        # In real space, a crystal's density is only known as far as the overlap reaches.
        _, occupations, coefficients = self._all(True)
        orbitals = np.asarray(coefficients)
        return list((orbitals * occupations[..., None, :]) @ orbitals.conj().swapaxes(-1, -2))

    def make_rdm1(self) -> Exported | tuple[Exported, ...]:
        """The density matrix (nao, nao), or (nk, nao, nao); (alpha, beta) if unrestricted.

        Sparse solvers give SciPy CSR matrices, with the elements that the method needs.
        """
        dms = self._dms()
        return 2 * dms[0] if len(dms) == 1 else tuple(dms)

    def _populations(self) -> np.ndarray:
        """(nspin, nao), in electrons."""
        system, step = self._result()
        hamiltonian, basis = system.hamiltonian, system.hamiltonian.basis
        if hamiltonian.overlap is None:
            return hamiltonian.occupancy * np.array([dm.diagonal() for dm in self._dms()])
        rows = np.array([basis.row_dots(dm, hamiltonian.overlap) for dm in step.dms])
        return hamiltonian.occupancy * basis.in_user_order(basis.orbitals.completed(rows, 1), 1)

    @property
    def spin_populations(self) -> np.ndarray:
        """(natm,) Mulliken populations of alpha minus beta electrons."""
        populations, basis = self._populations(), self._result()[0].hamiltonian.basis
        return np.bincount(basis.orbital_labels()[:, 0], populations[0] - populations[-1])

    def mulliken_pop(self, *, verbose: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The electrons in each valence orbital, and the net charges (natm,).

        Args:
            verbose: from 3 on, the charges are logged; by default that of the calculation.

        Returns:
            The populations are (nao,), or (2, nao) if unrestricted.
        """
        hamiltonian, log = self._result()[0].hamiltonian, self._logger(verbose)
        basis, geometry, populations = hamiltonian.basis, hamiltonian.geometry, self._populations()
        charges = basis.domain.atoms.gathered(hamiltonian.charges(self._result()[1].state_out))
        if log.verbose >= lib.logger.NOTE:
            atom, shell = basis.orbital_labels().T
            shells = np.bincount(3 * atom + shell, populations.sum(axis=0), 3 * geometry.natm)
            log.note("Mulliken populations\n      atom    charge      spin       s       p       d")
            spins = np.bincount(atom, populations[0] - populations[-1])
            rows = np.column_stack([charges, spins, shells.reshape(-1, 3)])
            for k, row in enumerate(rows):
                log.note("%10s %9.5f %9.5f %7.4f %7.4f %7.4f", geometry.name(k), *row)
        return by_spin(populations), charges

    def _projectors(self) -> list[Exported]:
        """P S of each spin."""
        hamiltonian = self._result()[0].hamiltonian
        if hamiltonian.overlap is None:
            return self._dms()
        overlap = hamiltonian.basis.export(hamiltonian.overlap)
        return [dm @ overlap for dm in self._dms()]

    def bond_orders(self) -> Exported:
        """B_AB = 2 sum_spin sum_(m on A, n on B) (PS)_mn (PS)_nm, (natm, natm); B_AA = 0.

        These are Mayer's, Chem. Phys. Lett. 97, 270 (1983), which are Wiberg's in NDDO. In a cell,
        they add up the images of B. Sparse solvers give a SciPy CSR matrix.
        """
        hamiltonian = self._result()[0].hamiltonian
        basis = hamiltonian.basis
        atom = basis.orbital_labels()[:, 0]
        to_atoms = scipy.sparse.csr_array((np.ones(basis.nao), (atom, np.arange(basis.nao))))
        squares = []
        for product in self._projectors():
            if product.ndim == 3:
                squares.append(np.einsum("k,kmn,knm->mn", basis.weights, product, product).real)
            else:
                squares.append(_times_transpose(product))
        orders = to_atoms @ (2 * (squares[0] + squares[-1])) @ to_atoms.T
        if scipy.sparse.issparse(orders):
            return scipy.sparse.csr_array(orders - scipy.sparse.diags(orders.diagonal()))
        return orders - np.diag(orders.diagonal())

    def spin_square(self) -> tuple[float, float]:
        """<S^2> = Sz^2 + tr[(P_alpha - P_beta) S]^2 / 2, and the multiplicity 2 S + 1."""
        hamiltonian = self._result()[0].hamiltonian
        if hamiltonian.nspin == 1:
            square = 0.75 * abs(hamiltonian.geometry.spin)
        else:
            alpha, beta = self._projectors()
            if (spin := alpha - beta).ndim == 3:
                raise NotImplementedError("spin_square is not defined with k-points.")
            square = float(spin.diagonal().sum() ** 2 / 4 + _times_transpose(spin).sum() / 2)
        return square, float(np.sqrt(1 + 4 * square))

    def analyze(
        self, verbose: int | None = None
    ) -> tuple[tuple[np.ndarray, np.ndarray], np.ndarray]:
        """Log the frontier levels, spin, populations, bonds and dipole.

        Args:
            verbose: they are logged from 3 on; by default that of the calculation.

        Returns:
            `mulliken_pop()` and `dip_moment()`, as PySCF does.
        """
        hamiltonian, log = self._current()[0].hamiltonian, self._logger(verbose)
        geometry: Geometry = hamiltonian.geometry
        if (self.verbose if verbose is None else verbose) >= lib.logger.NOTE:
            homo, lumo = (edge * nist.HARTREE2EV for edge in self._edges())
            log.note("Highest occupied level %.4f eV, lowest empty level %.4f eV", homo, lumo)
            log.note("Gap %.4f eV, ionisation potential %.4f eV", lumo - homo, -homo)
            if hamiltonian.nspin == 2 and geometry.lattice is None:
                log.note("<S^2> = %.5f, 2S+1 = %.5f", *self.spin_square())
            bonds = scipy.sparse.triu(scipy.sparse.csr_array(self.bond_orders()), format="coo")
            log.note("Bond orders")
            for k in np.flatnonzero(bonds.data >= _SHOWN_BOND):
                ends = geometry.name(bonds.row[k]), geometry.name(bonds.col[k])
                log.note("%10s %10s %7.4f", *ends, bonds.data[k])
        shown = log.verbose if geometry.lattice is None else 0
        return self.mulliken_pop(verbose=verbose), self.dip_moment(verbose=shown)

    def valence_mol(self) -> gto.MoleBase:
        """A Mole or Cell with the method's valence orbitals, for PySCF's molden and cube writers.

        Each shell is a Slater function expanded in Gaussians: NDDO's own, or for DFTB the one
        whose overlaps are closest to the tables. The nuclei carry the charges of the cores.
        """
        geometry = self._current()[0].hamiltonian.geometry
        electrons = dict(zip(geometry.symbols, self._valence(geometry)[1], strict=True))
        return valence_mol(self.mol, geometry, self._slater_exponents(), electrons)

    def valence_orbitals(self) -> np.ndarray:
        """`mo_coeff`, made orthonormal in `valence_mol` with Löwdin's least change."""
        mol, hamiltonian = self.valence_mol(), self._result()[0].hamiltonian
        orbitals = np.asarray(self._all(True).coefficients)
        if hamiltonian.geometry.lattice is None:
            overlap = mol.intor("int1e_ovlp")
        else:
            overlap = np.asarray(mol.pbc_intor("int1e_ovlp", kpts=getattr(self, "kpts", None)))
        values, vectors = np.linalg.eigh(orbitals.conj().swapaxes(-1, -2) @ overlap @ orbitals)
        root = (vectors / np.sqrt(values)[..., None, :]) @ vectors.conj().swapaxes(-1, -2)
        return by_spin(orbitals @ root)
