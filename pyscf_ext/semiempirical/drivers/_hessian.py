"""Second derivatives and infrared intensities, from differences of analytic gradients."""

from typing import TYPE_CHECKING

import numpy as np
from pyscf import lib
from pyscf.data import nist
from pyscf.hessian import thermo
from tqdm import tqdm

from pyscf_ext import _checks
from pyscf_ext.geometry import Geometry

if TYPE_CHECKING:
    from pyscf_ext.semiempirical._method import SemiempiricalSCF

# N_A e^2 / (12 epsilon_0 c^2), from e^2 / u to km/mol; 1 / (4 pi epsilon_0) is E_h a_0 / e^2.
_KM_PER_MOL = (
    np.pi / 3e3 * nist.AVOGADRO * nist.HARTREE2J * nist.BOHR_SI / nist.LIGHT_SPEED_SI**2
) / nist.ATOMIC_MASS
_CONV_TOL = 1e-8  # of the displaced runs: an error in a gradient is divided by the step
_ASYMMETRY = 1e-3  # hartree / bohr^2; smooth surfaces leave a hundredth of it


class Hessian(lib.StreamObject):
    """The second derivatives of `base.e_free`, in the form that `pyscf.hessian.thermo` takes.

    They are central differences of gradients, each from an SCF that starts at the last one.

    Args:
        method: a DFTB or NDDO calculation. It is not changed, except that it runs if it has not.

    Attributes:
        step: the displacement, in bohr. The error goes with its square.
        de: (natm, natm, 3, 3) in hartree / bohr^2, after `kernel`.
        dipole_derivatives: (natm, 3, 3) in e: [atom, its direction, the dipole's]. None for a cell.
    """

    step = 1e-3

    _keys = {"base", "mol", "step", "de", "dipole_derivatives"}

    def __init__(self, method: "SemiempiricalSCF") -> None:
        self.base, self.mol = method, method.mol
        self.verbose, self.stdout = method._log().verbose, method.stdout
        self.de: np.ndarray | None = None
        self.dipole_derivatives: np.ndarray | None = None

    def kernel(self) -> np.ndarray:
        """Compute and return `de`. An SCF that does not converge is an error."""
        step, log = _checks.positive(self.step, "step"), lib.logger.new_logger(self)
        self.base._current()
        self.mol = self.base.mol
        geometry, mf = Geometry.of(self.mol), self.base.copy()
        mf.set(conv_tol=min(mf.conv_tol, _CONV_TOL), chkfile=None, init_guess=None)
        mf.verbose, mf._solvers = min(self.verbose, lib.logger.WARN), ((), [])
        scanner, natm = mf.Gradients().as_scanner(), geometry.natm
        mol = self.mol.copy()
        if geometry.lattice is not None:
            mol.a = geometry.lattice
        mol.unit, mol.symmetry, mol.verbose = "Bohr", False, 0
        # For each coordinate, the change of the gradient and then of the dipole.
        slopes = np.zeros((natm, 3, natm + 1, 3))
        hidden = None if self.verbose >= lib.logger.NOTE else True  # None: on a terminal only
        for atom, axis in tqdm(list(np.ndindex(natm, 3)), "Hessian", disable=hidden, delay=2):
            for shift in (step, -step):
                coords = geometry.coords.copy()
                coords[atom, axis] += shift
                gradient = scanner(mol.set_geom_(coords, inplace=False))[1]
                if not scanner.converged:
                    raise RuntimeError(
                        f"The SCF did not converge with atom {geometry.name(atom)} moved by"
                        f" {shift:g} bohr along {'xyz'[axis]}, so there is no Hessian."
                    )
                slopes[atom, axis, :natm] += gradient / (2 * shift)
                if geometry.lattice is None:
                    slopes[atom, axis, natm] += scanner.base.dip_moment(unit="AU") / (2 * shift)
        second = slopes[:, :, :natm].transpose(0, 2, 1, 3)
        mirrored = second.transpose(1, 0, 3, 2)
        if (asymmetry := abs(second - mirrored).max()) > _ASYMMETRY:
            log.warn(
                "The Hessian is asymmetric by %.1e hartree/bohr^2: the surface is not smooth here,"
                " as where two levels or states cross, or the gradient is not its derivative.",
                asymmetry,
            )
        self.de = (second + mirrored) / 2
        self.dipole_derivatives = slopes[:, :, natm].copy() if geometry.lattice is None else None
        return self.de

    def infrared(self) -> tuple[np.ndarray, np.ndarray]:
        """The harmonic vibrations of a molecule, without its translations and rotations.

        Returns:
            The wavenumbers in 1/cm, ascending, with imaginary ones as negative; and the
            intensities N_A |d(dipole)/dQ|^2 / (12 epsilon_0 c^2), in km/mol.
        """
        if Geometry.of(self.base.mol).lattice is not None:
            raise NotImplementedError("A cell has no dipole moment, so no infrared intensities.")
        hessian = self.kernel() if self.de is None else self.de
        assert self.dipole_derivatives is not None
        modes = thermo.harmonic_analysis(self.mol, hessian, imaginary_freq=False)
        change = np.einsum("max,axy->my", modes["norm_mode"], self.dipole_derivatives)
        return modes["freq_wavenumber"], _KM_PER_MOL * (change**2).sum(axis=1)
