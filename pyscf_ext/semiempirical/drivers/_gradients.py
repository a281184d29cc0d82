"""Nuclear gradients, and the scanner that geomeTRIC and `pyscf.md` drive."""

from typing import Any

import numpy as np
from pyscf import lib
from pyscf.grad.rhf import GradientsBase

from pyscf_ext import _mpi


class Gradients(GradientsBase):
    """Analytic derivatives of `base.e_free`, which is `base.e_tot` at zero temperature.

    Attributes:
        de: (natm, 3), hartree / bohr, after `kernel`.
        atmlst: the atoms to return; None for all.
    """

    base: Any
    mol: Any
    atmlst: Any
    de: Any

    def __init__(self, method: Any) -> None:
        super().__init__(method)
        self.verbose = method._log().verbose

    def kernel(self, atmlst: Any = None) -> np.ndarray:
        """The gradient. Runs the SCF first if it has not run, or its geometry has changed."""
        system, step = self.base._current()
        self.mol = self.base.mol
        if not self.base.converged:
            lib.logger.warn(self, "The SCF has not converged, so this gradient is not reliable.")
        if atmlst is not None:
            self.atmlst = atmlst
        with _mpi.guard_if(self.base.comm):
            gradient = system.gradient(step)
        self.de = gradient if self.atmlst is None else gradient[self.atmlst]
        self._finalize()
        return self.de

    def as_scanner(self) -> "GradientScanner":
        """A function from a geometry to (e_free, gradient), which starts from its last result."""
        return self if isinstance(self, GradientScanner) else GradientScanner(self)


class GradientScanner(lib.GradScanner, Gradients):
    """Call it with a Mole, a Cell or coordinates. The energy is the one that the gradient is of."""

    def __call__(self, mol_or_geom: Any, **kwargs: Any) -> tuple[float, np.ndarray]:
        self.base(mol_or_geom)
        return self.base.e_free, self.kernel(**kwargs)

    def _finalize(self) -> None:
        if self.verbose >= lib.logger.INFO:  # a table for every step would bury a trajectory's log
            super()._finalize()
