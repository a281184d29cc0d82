"""The relaxed density of an excited state, and its gradient.

After Heringer et al., J. Comput. Chem. 28, 2589 (2007), for any kernel K(q). With V = X + Y and
U = X - Y scaled to V . U = 1, the transition charges u = q V, and the Fock matrix F,

    omega = tr(T F) + 2 u K u,   T_vv = (V^T V + U^T U) / 2,   T_oo = -(V V^T + U U^T) / 2.

Let O(v) be the operator of a potential on the sites. The orbitals' response Z solves

    gap Z + 4 O(w)_ov = O(y)_oo V - V O(y)_vv,   y = 4 K u,   w = K0 p + 2 d(u K u)/dq,

where K0 is the ground state's kernel, and p the populations of P = T + (Z + Z^T) / 2.
"""

from functools import cached_property

import numpy as np
import scipy.linalg

from pyscf_ext.dftb.response._ground import Ground, NotConverged
from pyscf_ext.dftb.response._polarisability import Polarisability

_TOLERANCE = 1e-9  # hartree, of w
_MAX_CYCLE = 50  # each gains about two digits


class ExcitedState:
    """One state, from PySCF's amplitudes `x` and `y`.

    Attributes:
        transition: (nsite,) u.
        unrelaxed: (nsite,) the populations of T.
    """

    def __init__(
        self, ground: Ground, polarisability: Polarisability, x: np.ndarray, y: np.ndarray | int
    ) -> None:
        self._ground, self._polarisability = ground, polarisability
        t = ground.transitions
        self._o, self._v = o, v = slice(t.nocc), slice(t.nocc, None)
        self._plus = 2**0.5 * (x + y)
        self._holes, self._particles = -2 * x @ x.T, 2 * x.T @ x
        if isinstance(y, np.ndarray):
            self._holes -= 2 * y @ y.T
            self._particles += 2 * y.T @ y
        self._left = np.hstack([t.c[:, o] @ self._holes, t.c[:, v] @ self._particles])
        self.unrelaxed = t.populations(self._left, slice(None))
        self.transition = t.charges(self._plus.reshape(1, -1), np.ones(t.gaps.size))[0]

    @cached_property
    def _response(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Z, p, w, and O(y)_oo V.

        Z follows from w, so the iteration is on the sites: (1 + K0 P) w = bare, with the static
        polarisability P, whose fit makes the preconditioner.
        """
        ground, t, k = self._ground, self._ground.transitions, self._ground.static_kernel
        y = 4 * ground.kernel @ self.transition
        upper = t.operator(y, self._o) @ self._plus
        z = (upper - self._plus @ t.operator(y, self._v)) / t.gaps
        scale = 2 / np.sqrt(t.gaps.ravel())
        fixed = self.unrelaxed + t.charges(z.reshape(1, -1), np.ones(z.size))[0]
        bare = k @ fixed + 2 * ground.curvature(self.transition)
        dielectric = np.eye(len(k)) + k @ self._polarisability(lambda gaps: 4 / gaps)
        factors = scipy.linalg.lu_factor(dielectric, check_finite=False)
        w, error = np.zeros(len(k)), bare
        for _ in range(_MAX_CYCLE):
            w += scipy.linalg.lu_solve(factors, error, check_finite=False)
            (amplitudes,), (induced,) = t.respond(w[None], scale)
            error = bare - w - k @ induced
            if abs(error).max() < _TOLERANCE:
                return z - (scale * amplitudes).reshape(z.shape), fixed - induced, w, upper
        raise NotConverged(
            f"The response of the orbitals did not converge: {abs(error).max():.1e} hartree is left"
            f" after {_MAX_CYCLE} cycles. The ground state is probably close to an instability."
        )

    @property
    def relaxed(self) -> np.ndarray:
        """(nsite,) the electrons that each site gains in the excitation."""
        return self._response[1]

    def gradient(self) -> np.ndarray:
        """The derivative (natm, 3) of the state's total energy."""
        ground, t, o, v, plus = self._ground, self._ground.transitions, self._o, self._v, self._plus
        z, relaxed, w, upper = self._response
        c_o, c_v, e = t.c[:, o], t.c[:, v], t.energies[:, None]
        y = 4 * ground.kernel @ self.transition
        y_ov = t.spread(y[None], np.ones(z.size)).reshape(z.shape)

        # The weights of H0 and S are symmetrised at the end, so one of two mirror blocks does.
        def weighted(potential: np.ndarray, matrix: np.ndarray) -> np.ndarray:
            on_orbitals = potential[t.orbital_site] / 2
            return matrix * np.add.outer(on_orbitals, on_orbitals)

        density = 2 * c_o @ c_o.T
        of_overlap = weighted(w, density)
        of_overlap += weighted(y, c_o @ (plus @ c_v.T))
        left = self._left.copy()
        left[:, v] += c_o @ z
        density += left @ t.c.T
        of_overlap += weighted(ground.potential, density)
        # Minus the energy-weighted density: the multipliers that keep the orbitals orthonormal.
        occupied = e[o] * (self._holes + 2 * np.eye(t.nocc)) + 2 * t.operator(w, o)
        left[:, o] = c_o @ (occupied + y_ov @ plus.T / 2)
        left[:, v] = c_v @ (e[v] * self._particles + y_ov.T @ plus / 2) + c_o @ (e[o] * z + upper)
        of_overlap -= left @ t.c.T
        del left
        weights = ((matrix + matrix.T) / 2 for matrix in (density, of_overlap))
        band = ground.hamiltonian.matrix_derivatives(*weights)[0]
        return band + ground.site_gradient(relaxed, self.transition)
