"""An SCF in which many sets of orbitals share a Fermi level: k-points, or the two spins."""

from collections.abc import Sequence

import numpy as np
from scipy.special import expit

from pyscf_ext.density import Density
from pyscf_ext.dftb.bands._bands import Bands
from pyscf_ext.dftb.bands._mesh import KPoints
from pyscf_ext.dftb.bands._screening import ScreenedMixer
from pyscf_ext.dftb.bands._smearing import Filling, fill
from pyscf_ext.semiempirical.matrices import CrystalMatrix
from pyscf_ext.semiempirical.mixing import Anderson, Mixer
from pyscf_ext.semiempirical.scf import Step, System
from pyscf_ext.semiempirical.terms import ChargeHamiltonian

_EMPTY = 1e-15  # an occupation below which an orbital is not computed
# One k-point models the response of all if its orbitals cost more than the Python around them. With
# a gap, that pays from a number of points on. Tuned on silicon carbide, rutile, graphene and gold.
_MODEL_POINTS, _MODEL_ORBITALS = 8, 48
_PATIENCE = 3  # cycles that do not halve the residual, after which the model is given up
_MODEL_CYCLES = 30
_MODEL_ACCURACY = 3e-3  # of the residual: the model is hardly better than that
_MODEL_GAP = 0.02  # hartree; below it, the model is smeared by
_MODEL_KT = 0.01  # which stands for the width of the bands that one point lacks


class BandSystem(System):
    """A `System` on a `BlochBasis`.

    Args:
        points: at which the bands are solved.
        shared_fermi: whether electrons may pass from one spin to the other.
        smearing: one of `SMEARINGS`, of the width `kt`.
    """

    hamiltonian: ChargeHamiltonian

    def __init__(
        self,
        hamiltonian: ChargeHamiltonian,
        points: KPoints,
        nocc: Sequence[float],
        threshold: float,
        kt: float,
        shared_fermi: bool,
        smearing: str = "fermi",
    ) -> None:
        super().__init__(hamiltonian, (), nocc, threshold, kt)
        self.points, self.shared_fermi, self.smearing = points, shared_fermi, smearing
        self.gap = np.inf  # of the last step
        self._states: np.ndarray | None = None  # at the Fermi level, once the gap has been small
        nao, most = hamiltonian.basis.nao, int(np.ceil(max(nocc)))
        self._count = min(nao, most + 4 + (most // 4 if kt else 0))

    def bands(self, fock: CrystalMatrix, points: np.ndarray, count: int) -> Bands:
        return Bands(fock, self.hamiltonian.overlap, self.hamiltonian.basis.nao, points, count)

    def densities(self, focks: Sequence[CrystalMatrix], accuracy: float | None) -> list[Density]:
        bands = [self.bands(fock, self.points.points, self._count) for fock in focks]
        energies, weights = np.array([b.energies for b in bands]), self.points.weights[:, None]
        if self.shared_fermi:
            both, entropies, fermi = fill(energies, weights, sum(self.nocc), self.kt, self.smearing)
            filled = [Filling(f, s, fermi) for f, s in zip(both, entropies, strict=True)]
        else:
            spins = zip(energies, self.nocc, strict=True)
            filled = [fill(e, weights, n, self.kt, self.smearing) for e, n in spins]
        held = np.any([abs(spin.filled) > _EMPTY for spin in filled], axis=(0, 1))
        needed = int(np.flatnonzero(held).max(initial=-1)) + 1
        if needed > self._count:
            self._count = min(energies.shape[2], needed + 2 + needed // 16)
            del bands
            return self.densities(focks, accuracy)
        result = [self._density(b, *f) for b, f in zip(bands, filled, strict=True)]
        self.gap = min((d.lumo or np.inf) - (d.homo or -np.inf) for d in result)
        if self._states is None and self.gap < _MODEL_GAP and self.hamiltonian.self_consistent:
            self._states = sum(map(self._fermi_states, bands, filled), np.zeros(1))
        return result

    def _fermi_states(self, bands: Bands, filling: Filling) -> np.ndarray:
        """(nsite,) the density of states of one spin around its Fermi level."""
        width = max(self.kt, _MODEL_KT)
        f = expit((filling.fermi - bands.energies) / width)
        shares = bands.matrix(self.points.weights[:, None] * f * (1 - f) / width)
        return self.hamiltonian.occupancy * self.hamiltonian.populations(shares).clip(0)

    def plain_mixer(self) -> Mixer:
        """One that needs no model."""
        return ScreenedMixer(self.hamiltonian, lambda: self._states)

    def _density(
        self, bands: Bands, filled: np.ndarray, entropy: np.ndarray, fermi: float
    ) -> Density:
        energies, weights = bands.energies, self.points.weights[:, None]
        held = weights * np.where(abs(filled) > _EMPTY, filled, 0)
        dm = bands.matrix(held)

        def energy_weighted() -> CrystalMatrix:
            # Measured from the top, the weights have one sign, which halves the work.
            top = energies[held != 0].max(initial=0)
            below = bands.matrix(held * np.maximum(top - energies, 0))
            return CrystalMatrix(dm.elements, top * dm.data - below.data)

        limit = 0.5 if self.kt else _EMPTY
        occupied, vacant = energies[filled >= limit], energies[1 - filled >= limit]
        return Density(
            dm=dm,
            energy=float(np.sum(held * energies)),
            cycles=1,
            converged=True,
            reason="",
            energy_weighted=energy_weighted,
            homo=float(occupied.max()) if occupied.size else None,
            lumo=float(vacant.min()) if vacant.size else None,
            entropy=float(np.sum(weights * entropy)),
            fermi=fermi,
            mo_energy=energies,
            mo_occ=filled,
        )

    def orbitals(self, step: Step) -> np.ndarray:
        """All orbitals of `step` at the distinct points, (nspin, nk, nao, nao), as columns."""
        focks, nao = self.hamiltonian.fock(step.state_in)[0], self.hamiltonian.basis.nao
        rows = np.array([self.bands(fock, self.points.points, nao).orbitals for fock in focks])
        return rows.swapaxes(2, 3)

    def _model(self) -> "BandSystem | None":
        """The same crystal with one k-point, if that is worth having."""
        hamiltonian = self.hamiltonian
        large = len(self.points) > 1 and hamiltonian.basis.nao >= _MODEL_ORBITALS
        if not (large and hamiltonian.self_consistent):
            return None
        point = self.points.representative(hamiltonian.geometry.translations)
        return BandSystem(hamiltonian, point, self.nocc, self.threshold, self.kt, self.shared_fermi)

    def first_state(self, state: np.ndarray) -> np.ndarray:
        model = self._model()
        # One point could lead a magnet into another state than the one that it was started in.
        if model is None or len(state) == 2 or len(self.points) < _MODEL_POINTS:
            return state
        first = model.step(state).state_out
        if model.gap < _MODEL_GAP:
            model.kt = max(self.kt, _MODEL_KT)
            first = model.step(state).state_out
        return _fixed_point(model, state, first, np.zeros_like(state), 1e-4)

    def mixer(self) -> Mixer:
        model = self._model()
        return self.plain_mixer() if model is None else _TwoLevel(self, model)


def _fixed_point(
    model: BandSystem, state: np.ndarray, out: np.ndarray, defect: np.ndarray, tolerance: float
) -> np.ndarray:
    """x = model(x) + defect, from a `state` at which the right side is `out`."""
    mixer = model.plain_mixer()
    best, least = state + 0.1 * (out - state), np.abs(out - state).max()
    for _ in range(_MODEL_CYCLES):
        state = mixer.update(state, out)
        out = model.step(state).state_out + defect
        if (change := np.abs(out - state).max()) < tolerance:
            return mixer.update(state, out)
        if change < least:
            best, least = state, change
    return best


class _TwoLevel:
    """Converges one k-point, plus what the whole mesh differed from it by in the last cycle.

    That difference hardly depends on the charges, so a cycle gains about two digits.
    """

    def __init__(self, system: BandSystem, model: BandSystem) -> None:
        self._system, self._model = system, model
        self._outer = Anderson(system.hamiltonian, 1.0, system.hamiltonian.history)
        self._plain: Mixer | None = None
        self._least, self._idle = np.inf, 0

    def _helps(self, residual: float) -> bool:
        system = self._system
        if system.gap < _MODEL_GAP:
            self._model.kt = max(system.kt, _MODEL_KT)
            if system.hamiltonian.nspin == 2:
                return False  # smearing would take away the moment of a magnetic metal
        elif self._least == np.inf and len(system.points) < _MODEL_POINTS:
            return False
        self._least, self._idle = (
            (residual, 0) if residual < self._least / 2 else (self._least, self._idle + 1)
        )
        return self._idle <= _PATIENCE

    def update(self, state_in: np.ndarray, state_out: np.ndarray) -> np.ndarray:
        residual = float(np.abs(state_out - state_in).max())
        if self._plain is None and not self._helps(residual):
            self._plain = self._system.plain_mixer()
        if self._plain is not None:
            return self._plain.update(state_in, state_out)
        defect = state_out - self._model.step(state_in).state_out
        target = _fixed_point(self._model, state_in, state_out, defect, _MODEL_ACCURACY * residual)
        return self._outer.update(state_in, target)
