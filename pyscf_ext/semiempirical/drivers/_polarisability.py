"""The static polarisability, from differences of dipoles in small fields."""

from typing import TYPE_CHECKING

import numpy as np

from pyscf_ext import _checks

if TYPE_CHECKING:
    from pyscf_ext.semiempirical._method import SemiempiricalSCF

# The error of a dipole is divided by the field. The second is for an SCF too soft for the first.
_CONV_TOLS = 1e-10, 1e-7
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
        mf = method.copy()  # each starts from the result, and keeps to its branch
        mf.verbose, mf._solvers = 0, ((), [])
        mf.set(field=centre + shift * np.eye(3)[axis], chkfile=None, init_guess=None)
        runs = (mf.copy().run(conv_tol=min(mf.conv_tol, tolerance)) for tolerance in _CONV_TOLS)
        if (found := next((run for run in runs if run.converged), None)) is None:
            raise RuntimeError(
                f"The SCF did not converge in a field of {shift:g} along {'xyz'[axis]}, so there is"
                " no polarizability."
            )
        slopes[size, axis] += found.dip_moment(unit="AU") / (2 * shift)
    if abs(slopes[0] - slopes[1]).max() > _NONLINEAR * max(abs(slopes).max(), 1):
        method._log().warn(
            "The dipole is not linear in fields of %g, as happens with degenerate levels. Use a"
            " smaller step, or a temperature.",
            step,
        )
    result = (4 * slopes[0] - slopes[1]) / 3
    return (result + result.T) / 2
