"""The static polarisability, from differences of dipoles in small fields."""

from typing import TYPE_CHECKING

import numpy as np
from pyscf import lib

from pyscf_ext import _checks

if TYPE_CHECKING:
    from pyscf_ext.semiempirical._method import SemiempiricalSCF

_CONV_TOL = 1e-10  # the error of a dipole is divided by the field
_NONLINEAR = 1e-2  # the share of the response by which two fields may differ


def polarisability(method: "SemiempiricalSCF", step: float) -> np.ndarray:
    """d(dipole)/d(field), (3, 3), by Richardson's extrapolation from `step` and twice that."""
    step = _checks.positive(step, "step")
    if hasattr(method.mol, "lattice_vectors"):
        raise NotImplementedError("A cell has no dipole moment, so no polarizability.")
    method._current()
    centre = np.zeros(3) if method.field is None else np.asarray(method.field, float)
    slopes = np.zeros((2, 3, 3))
    for axis, size, sign in np.ndindex(3, 2, 2):
        shift = step * (size + 1) * (-1) ** sign
        mf = method.copy()  # so each starts from the result, and keeps to its branch
        mf.verbose, mf._solvers = min(mf.verbose, lib.logger.WARN), ((), [])
        mf.set(conv_tol=min(mf.conv_tol, _CONV_TOL), chkfile=None, init_guess=None)
        mf.run(field=centre + shift * np.eye(3)[axis])
        if not mf.converged:
            raise RuntimeError(
                f"The SCF did not converge in a field of {shift:g} along {'xyz'[axis]}, so there is"
                " no polarizability."
            )
        slopes[size, axis] += mf.dip_moment(unit="AU") / (2 * shift)
    if abs(slopes[0] - slopes[1]).max() > _NONLINEAR * max(abs(slopes).max(), 1):
        method._log().warn(
            "The dipole is not linear in fields of %g, as happens with degenerate levels. Use a"
            " smaller step, or a temperature.",
            step,
        )
    result = (4 * slopes[0] - slopes[1]) / 3
    return (result + result.T) / 2
