"""Nuclear gradients and stress, and the scanner that geomeTRIC and `pyscf.md` drive."""

from collections.abc import Sequence
from typing import TypeAlias
from weakref import ref

import numpy as np
from pyscf import gto, lib
from pyscf.grad.rhf import GradientsBase

from pyscf_ext import _mpi
from pyscf_ext.semiempirical.scf import SelfConsistentField, Step
from pyscf_ext.semiempirical.terms import Derivatives, ExternalCharges

Atoms = Sequence[int] | np.ndarray
NewGeometry: TypeAlias = gto.MoleBase | np.ndarray | str | list[object]  # as for `set_geom_`


class Gradients(GradientsBase):
    """Analytic derivatives of `base.e_free`, which is `base.e_tot` at zero temperature.

    Args:
        method: a DFTB or NDDO calculation.

    Attributes:
        de: (natm, 3), hartree / bohr, after `kernel`.
        atmlst: the atoms to return; None for all.
    """

    base: SelfConsistentField
    mol: gto.MoleBase
    atmlst: Atoms | None
    de: np.ndarray

    _last: tuple[ref[Step], Derivatives] | None = None

    def __init__(self, method: SelfConsistentField) -> None:
        super().__init__(method)
        self.verbose = method._log().verbose

    def __getstate__(self) -> dict[str, object]:
        return super().__getstate__() | {"_last": None}

    def _derivatives(self, again: bool) -> Derivatives:
        step = self.base._result()[1]
        self.mol = self.base.mol
        if not self.base.converged:
            lib.logger.warn(self, "The SCF has not converged, so this gradient is not reliable.")
        if again or self._last is None or self._last[0]() is not step:
            with _mpi.guard_if(self.base.comm):
                gradient, virial = self.base._with_halo(lambda s, step: s.derivatives(step))
                self._last = ref(self.base._result()[1]), (self.base._for_user(gradient), virial)
        return self._last[1]

    def kernel(self, atmlst: Atoms | None = None) -> np.ndarray:
        """The gradient. Runs the SCF first if it has not run, or its geometry has changed.

        Args:
            atmlst: the indices of the atoms to return; by default the attribute.
        """
        self.base._current()
        return self._of_last_result(atmlst)

    def _of_last_result(self, atmlst: Atoms | None = None) -> np.ndarray:
        gradient = self._derivatives(again=True)[0]
        if atmlst is not None:
            self.atmlst = atmlst
        self.de = gradient if self.atmlst is None else gradient[self.atmlst]
        if self.base.gather or self.base.comm is None:  # the table names the atoms of the Mole
            self._finalize()
        return self.de

    def get_stress(self) -> np.ndarray:
        """dE/d(strain) over the volume of the cell, (3, 3) in hartree / bohr^3.

        Its trace is -3 times the pressure. The volume of a wire or slab includes its vacuum.
        After `kernel`, this costs nothing.
        """
        geometry = self.base._current()[0].hamiltonian.geometry
        if geometry.lattice is None:
            raise ValueError("A molecule has no stress: get_stress needs a periodic Cell.")
        virial = self._derivatives(again=False)[1]
        if virial is None:
            names = [type(term).__name__ for term in getattr(self.base, "terms", ())]
            raise NotImplementedError(
                f"There is no stress, because a term gives no virial: {', '.join(names)}."
            )
        return (virial + virial.T) / (2 * geometry.volume)

    def _on_point_charges(self, cores: int, electrons: int) -> np.ndarray:
        system, step = self.base._current()
        hamiltonian = system.hamiltonian
        net = system.domain.atoms.gathered(hamiltonian.charges(step.state_out))
        core_charges = self.base._valence(hamiltonian.geometry)[1]
        for term in hamiltonian.terms:
            if isinstance(term, ExternalCharges):
                charges = electrons * net + (cores - electrons) * core_charges
                return term.charge_gradient(charges)
        raise ValueError("This calculation has no point_charges.")

    def grad_nuc_mm(self) -> np.ndarray:
        """The cores' part (n, 3) of `point_charge_gradient`, by its name in `pyscf.qmmm`."""
        return self._on_point_charges(cores=1, electrons=0)

    def grad_hcore_mm(self, dm: object = None) -> np.ndarray:
        """The electrons' part. `dm` is taken to be the calculation's own density matrix."""
        return self._on_point_charges(cores=0, electrons=1)

    def as_scanner(self) -> "GradientScanner":
        """A function from a geometry to (e_free, gradient), which starts from its last result."""
        return self if isinstance(self, GradientScanner) else GradientScanner(self)


class GradientScanner(lib.GradScanner, Gradients):
    """Call it with a Mole, a Cell or coordinates. The energy is the one that the gradient is of."""

    def __call__(self, mol_or_geom: NewGeometry, **kwargs: Atoms) -> tuple[float, np.ndarray]:
        self.base(mol_or_geom)
        return self.base.e_free, self._of_last_result(**kwargs)

    def _finalize(self) -> None:
        if self.verbose >= lib.logger.INFO:  # a table for every step would bury a trajectory's log
            super()._finalize()
