"""What k-points, a relaxing spin and other smearings add to a calculation."""

from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from pyscf_ext import _checks
from pyscf_ext._native import num_threads
from pyscf_ext.density import DensitySolver
from pyscf_ext.dftb.bands._bands import SAME_POINT, Bands
from pyscf_ext.dftb.bands._mesh import KPoints, checked_weights, scaled_points
from pyscf_ext.dftb.bands._path import band_path
from pyscf_ext.dftb.bands._plots import BandStructure, DensityOfStates
from pyscf_ext.dftb.bands._smearing import ORDERS, SMEARINGS
from pyscf_ext.dftb.bands._system import BandSystem
from pyscf_ext.geometry import Geometry
from pyscf_ext.semiempirical import SemiempiricalSCF
from pyscf_ext.semiempirical.matrices import Basis, BlochBasis, CrystalMatrix
from pyscf_ext.semiempirical.properties import Levels
from pyscf_ext.semiempirical.scf import System, UserDensity
from pyscf_ext.semiempirical.terms import ChargeHamiltonian, Hamiltonian

_GAMMA = np.zeros((1, 3))
_WORK_MATRICES = 3  # complex ones, that each thread needs to diagonalise
_BATCH_ELEMENTS = 2**22  # of the orbitals that are held at once for a density of states


class BandMethod(SemiempiricalSCF):
    """A method with a `ChargeHamiltonian`; `DFTB` describes the options."""

    kpts_weights: ArrayLike | None = None
    relax_spin = False
    smearing = "fermi"

    _keys = {"kpts", "kpts_weights", "relax_spin", "smearing"}
    _scaled_kpts: np.ndarray | None = None

    @property
    def kpts(self) -> np.ndarray | None:
        """(nk, 3) in 1 / bohr, or None for the Γ point. They follow the lattice if that changes."""
        return None if self._scaled_kpts is None else self._scaled_kpts @ self._reciprocal()

    @kpts.setter
    def kpts(self, kpts: ArrayLike | None) -> None:
        self._scaled_kpts = None if kpts is None else self._scaled(kpts)

    def _lattice(self) -> np.ndarray:
        lattice = Geometry.of(self.mol).lattice
        if lattice is None:
            raise ValueError("k-points need a periodic Cell, and mol is a molecule.")
        return lattice

    def _reciprocal(self) -> np.ndarray:
        return 2 * np.pi * np.linalg.inv(self._lattice()).T

    def _scaled(self, kpts: ArrayLike) -> np.ndarray:
        return scaled_points(kpts, self._lattice())

    def _has_bands(self) -> bool:
        return self._scaled_kpts is not None or self.relax_spin or self.smearing != "fermi"

    def _cold_energy(self) -> float:
        power = 2 * ORDERS.get(self.smearing, 0) + 2  # of the width, in the error of e_free
        return self.e_free + (self.e_tot - self.e_free) / power

    def _check_options(self) -> None:
        super()._check_options()
        _checks.choice(self.relax_spin, "relax_spin", (True, False))
        _checks.choice(self.smearing, "smearing", SMEARINGS)
        if self.smearing != "fermi" and not self.temperature:
            raise ValueError(f"smearing={self.smearing!r} needs a width: set temperature.")
        if self._scaled_kpts is None and self.kpts_weights is not None:
            raise ValueError("kpts_weights is set, but kpts is not.")
        if self._has_bands() and (self.comm is not None or self.solver not in ("auto", "dense")):
            option = "kpts" if self.smearing == "fermi" else f"smearing={self.smearing!r}"
            raise NotImplementedError(
                f"{'relax_spin' if self.relax_spin else option} needs solver='dense', without comm."
                " For sparse solvers and MPI, take a supercell at the Γ point, with a fixed spin"
                " and Fermi's smearing."
            )

    def _occupations(self, geometry: Geometry, electrons: float, nao: int) -> tuple[float, ...]:
        if not self._has_bands():
            return super()._occupations(geometry, electrons, nao)
        nelec, spin, nspin = (
            float(electrons) - geometry.charge,
            geometry.spin,
            self._nspin(geometry),
        )
        if nspin == 1 and abs(spin) > nelec % 2:
            raise ValueError(f"spin={spin} needs an unrestricted calculation.")
        if not abs(spin) <= nelec <= 2 * nao - abs(spin):
            raise ValueError(
                f"charge={geometry.charge} and spin={spin} do not fit {nelec:g} valence electrons"
                f" in {nao} orbitals."
            )
        return (nelec / 2,) if nspin == 1 else ((nelec + spin) / 2, (nelec - spin) / 2)

    def _solver_name(self, geometry: Geometry, nao: int, nspin: int) -> str:
        if not self._has_bands():
            return super()._solver_name(geometry, nao, nspin)
        nk = 1 if self._scaled_kpts is None else len(self._scaled_kpts)
        # Time reversal halves the points, and about two thirds of the orbitals are kept.
        self._require(nao, nspin * (nk + 1) / 3, f"{nk} k-points")
        return "dense"

    def _require(self, nao: int, matrices: float, what: str) -> None:
        need = 16e-6 * nao**2 * (matrices + _WORK_MATRICES * min(num_threads(), matrices + 1))
        if need > self.max_memory:
            raise MemoryError(
                f"{what} of {nao} orbitals need {need:.0f} MB, and max_memory is"
                f" {self.max_memory} MB. Raise max_memory, or take fewer k-points."
            )

    def _basis(self, geometry: Geometry, sizes: np.ndarray, dense: bool) -> Basis:
        if not self._has_bands():
            return super()._basis(geometry, sizes, dense)
        points = _GAMMA if self._scaled_kpts is None else self._scaled_kpts
        if np.abs(points[:, geometry.dimension :]).max(initial=0) > SAME_POINT:
            raise ValueError(
                f"kpts has points along a direction in which nothing repeats: with dimension="
                f"{geometry.dimension}, use one point along the other lattice vectors."
            )
        weights = checked_weights(self.kpts_weights, len(points))
        return BlochBasis(sizes, points, weights, squeeze=self._scaled_kpts is None)

    def _new_system(
        self,
        hamiltonian: Hamiltonian,
        solvers: Sequence[DensitySolver],
        nocc: Sequence[float],
        threshold: float,
        kt: float,
    ) -> System:
        if not isinstance(basis := hamiltonian.basis, BlochBasis):
            return super()._new_system(hamiltonian, solvers, nocc, threshold, kt)
        points, charges = KPoints(basis.kpts, basis.weights), cast(ChargeHamiltonian, hamiltonian)
        return BandSystem(charges, points, nocc, threshold, kt, self.relax_spin, self.smearing)

    def _start(self, hamiltonian: Hamiltonian, dm0: UserDensity | None) -> tuple[np.ndarray, float]:
        if dm0 is not None and isinstance(basis := hamiltonian.basis, BlochBasis):
            dms = basis.imported(dm0, hamiltonian.overlap, hamiltonian.nspin)
            self._next_state, dm0 = hamiltonian.state_of(dms), None
        return super()._start(hamiltonian, dm0)

    def _levels(self, coefficients: bool) -> Levels:
        system, step = self._result()
        if not isinstance(system, BandSystem):
            return super()._levels(coefficients)
        basis, unfold = cast(BlochBasis, system.hamiltonian.basis), system.points.unfold
        energies = np.array([unfold(np.asarray(d.mo_energy)) for d in step.densities])
        occupations = np.array([unfold(np.asarray(d.mo_occ)) for d in step.densities])
        orbitals = None
        if coefficients:
            self._require(basis.nao, 2 * len(energies) * len(basis.kpts), "All the bands")
            orbitals = np.array([unfold(spin) for spin in system.orbitals(step)])
        if basis.squeeze:
            orbitals = None if orbitals is None else np.ascontiguousarray(orbitals[:, 0].real)
            return Levels(energies[:, 0], occupations[:, 0], orbitals)
        return Levels(energies, occupations, orbitals)

    def _crystal(self) -> tuple[list[CrystalMatrix], ChargeHamiltonian]:
        """The converged Fock matrices by lattice shift, and a Hamiltonian on their basis."""
        system, step = self._current()
        converged = crystal = cast(ChargeHamiltonian, system.hamiltonian)
        if not self.converged:
            self._log().warn("The SCF has not converged, so these bands are not reliable.")
        if not isinstance(converged.basis, BlochBasis):
            crystal = converged.on_basis(BlochBasis(converged.basis.sizes, _GAMMA, np.ones(1)))
        return crystal.fock_of(converged.potential(step.state_in)[0]), crystal

    def _solve(self, kpts: ArrayLike, coefficients: bool) -> list[Bands]:
        points, (focks, crystal) = self._scaled(kpts), self._crystal()
        nao = crystal.basis.nao
        self._require(nao, len(focks) * len(points) * coefficients, f"{len(points)} k-points")
        return [Bands(fock, crystal.overlap, nao, points, nao * coefficients) for fock in focks]

    def get_bands(self, kpts_band: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Orbitals at any k-points, in the potential of the converged charges.

        Args:
            kpts_band: (nk, 3) in 1 / bohr, or one point (3,).

        Returns:
            The energies (nk, nao) in hartree and the coefficients (nk, nao, nao), as PySCF does:
            after an axis of the two spins if unrestricted, and with no axis nk for one point.
        """
        points = _checks.real_array(kpts_band, "kpts_band")
        bands = self._solve(points, coefficients=True)
        part = 0 if len(bands) == 1 else slice(None), 0 if points.ndim == 1 else slice(None)
        orbitals = np.array([spin.orbitals for spin in bands]).swapaxes(2, 3)
        return np.array([spin.energies for spin in bands])[part], orbitals[part]

    def band_structure(
        self,
        path: str | None = None,
        npoints: int = 200,
        points: Mapping[str, ArrayLike] | None = None,
    ) -> BandStructure:
        """The bands along straight lines between special points.

        Args:
            path: their names, with a comma at a jump, as in 'LGXU,KG'; by default ASE's path.
            npoints: about how many k-points to solve.
            points: each name's position (3,) in reciprocal lattice vectors; by default ASE's.
        """
        self._lattice()
        geometry = self._current()[0].hamiltonian.geometry
        kpts, distance, ticks = band_path(geometry, path, points, npoints)
        energies = np.array([spin.energies for spin in self._solve(kpts, coefficients=False)])
        return BandStructure(kpts, distance, energies, ticks, self.fermi)

    def density_of_states(
        self, kpts: ArrayLike | None = None, width: float = 0.005
    ) -> DensityOfStates:
        """The density of states of a crystal or a molecule, and its parts by element and shell.

        Args:
            kpts: (nk, 3) in 1 / bohr, or the three counts of a mesh; by default those of the SCF.
            width: the standard deviation of each level's Gaussian, in hartree.
        """
        width, (focks, crystal) = _checks.positive(width, "width"), self._crystal()
        basis = cast(BlochBasis, crystal.basis)
        mesh = KPoints(basis.kpts, basis.weights)
        if kpts is not None:
            points = self._scaled(kpts)
            mesh = KPoints(points, checked_weights(None, len(points)))
        self._require(basis.nao, 3, "The bands")
        names, group = np.unique(
            [f"{crystal.geometry.symbols[a]} {'spd'[s]}" for a, s in basis.orbital_labels()],
            return_inverse=True,
        )
        levels = np.empty((len(focks), len(mesh), basis.nao))
        shares = np.empty((*levels.shape, len(names)))
        size = max(_BATCH_ELEMENTS // basis.nao**2, 1)
        for part in (slice(start, start + size) for start in range(0, len(mesh), size)):
            overlap = crystal.overlap.at(mesh.points[part], basis.nao)
            for spin, fock in enumerate(focks):
                bands = Bands(fock, crystal.overlap, basis.nao, mesh.points[part], basis.nao)
                mulliken = (bands.orbitals * (bands.orbitals.conj() @ overlap)).real
                levels[spin, part] = bands.energies
                shares[spin, part] = mulliken @ np.eye(len(names))[group]
        shares *= crystal.occupancy * mesh.weights[:, None, None]
        parts = dict(zip(names.tolist(), np.moveaxis(shares, 3, 0), strict=True))
        return DensityOfStates.broadened(levels, parts, width, self.fermi)
