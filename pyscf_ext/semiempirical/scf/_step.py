"""What one cycle of an SCF gives."""

from dataclasses import dataclass

from pyscf_ext.density import Density
from pyscf_ext.semiempirical.matrices import Matrix
from pyscf_ext.semiempirical.terms import State


@dataclass
class Step:
    """One density build. The energies, in hartree, are linearised about `state_in`."""

    state_in: State
    state_out: State
    dms: list[Matrix]  # for each spin, with trace nocc
    densities: list[Density]  # as the solvers gave them
    e_tot: float
    e_free: float

    @property
    def converged(self) -> bool:
        """Whether the density solvers succeeded; it says nothing of self-consistency."""
        return all(density.converged for density in self.densities)

    @property
    def reason(self) -> str:
        """Why they did not."""
        return next((str(d.reason) for d in self.densities if not d.converged), "")

    @property
    def draft(self) -> bool:
        return any(density.draft for density in self.densities)

    @property
    def single(self) -> bool:
        """Whether orbitals were in float32."""
        return any(d.window and d.window.coefficients.itemsize == 4 for d in self.densities)

    @property
    def gap(self) -> float | None:
        """The smallest HOMO-LUMO gap within a spin, in hartree, if the solver knows it."""
        edges = [(density.homo, density.lumo) for density in self.densities]
        gaps = [lumo - homo for homo, lumo in edges if homo is not None and lumo is not None]
        return min(gaps, default=None)
