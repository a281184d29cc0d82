"""Casida's matrix folded into a window of the lowest transitions: guesses, and lower bounds.

With L the window and H the other transitions, a root z below all of D_H solves exactly

    (D_L + B_L^T W(z) B_L) f = z f,   W = (1 + K P(z))^-1 K,   P(z) = B_H (D_H - z)^-1 B_H^T

(Löwdin's partitioning). The rest of its vector is v B_H / (z - D_H), where v = W B_L f is the
potential of its transition charges. So a vector is known from f and v, which are short.
"""

from functools import partial

import numpy as np
import scipy.linalg

from pyscf_ext.dftb.response._casida import Casida
from pyscf_ext.dftb.response._polarisability import Polarisability

_ROUNDS = 12  # each gains one or two digits; Davidson's iteration takes over after them
# The residual outside the window over its norm in the metric P, in atomic units. It is 0.7 to 1.3
# in aromatics, peptides and water; too small a value costs a cycle of Davidson's, and no accuracy.
_RESIDUAL_SCALE = 2.0


class Window:
    """The folded problem, with P taken to be linear in z around `centre`.

    Attributes:
        values: Its eigenvalues, rising. They are exact if the window holds every transition.
        edge: The smallest D outside the window.
    """

    def __init__(
        self, casida: Casida, polarisability: Polarisability, size: int, centre: float
    ) -> None:
        self._casida, self._polarisability, self._centre = casida, polarisability, centre
        self._inside = inside = polarisability.lowest[:size]
        self._d = casida.diagonal[inside]
        self._b = b = polarisability.charges[:, :size] * casida.scale[inside]
        outside = polarisability.lowest[size:]
        self.edge = casida.diagonal[outside[0]] if len(outside) else np.inf
        k = casida.kernel
        self._p, self._slope = (
            polarisability(partial(casida.weight, z=centre, power=power), size) for power in (1, 2)
        )
        self._screen = np.linalg.inv(np.eye(len(k)) + self._p @ k)  # for rows of potentials
        self._w = k @ self._screen
        potentials = b.T @ self._w
        beyond = potentials @ self._slope @ potentials.T  # the norm outside the window
        self.values, self._vectors = scipy.linalg.eigh(
            np.diag(self._d) + potentials @ b + centre * beyond,
            np.eye(size) + beyond,
            check_finite=False,
        )

    def lower_bounds(self, z: float) -> np.ndarray:
        """Values l such that root number m (from 0) is at least min(l[m], z), for z < `edge`.

        The folded matrix falls as P grows, and P grows with z. So an upper bound to P(z) gives a
        matrix with at least as many roots below any smaller z as the whole problem has. Raises
        LinAlgError if the transitions outside the window may have a root of their own below z.
        """
        k, b = self._casida.kernel, self._b
        weight = partial(self._casida.weight, z=z)
        root = np.linalg.cholesky(self._polarisability(weight, len(self._d), upper=True))
        coupled = root.T @ k
        factor = np.linalg.cholesky(np.eye(len(k)) + coupled @ root)
        screened = scipy.linalg.solve_triangular(
            factor, coupled @ b, lower=True, check_finite=False
        )
        return np.linalg.eigvalsh(np.diag(self._d) + b.T @ k @ b - screened.T @ screened)

    def _screened(self, bare: np.ndarray, z: np.ndarray) -> np.ndarray:
        """(1 + K P(z))^-1 times each row, with its own z."""
        v = bare @ self._screen
        return v - (z - self._centre)[:, None] * (v @ self._slope @ self._w)

    def roots(self, count: int, tolerance: float) -> tuple[np.ndarray, np.ndarray, int]:
        """Refine the lowest roots, until their residuals are thought to be below `tolerance`.

        A round makes the whole vectors and their exact charges in one sweep, diagonalises the
        matrix among them, and corrects f and v by a Newton step with the folded problem.

        Returns:
            Ritz values, which are upper bounds; orthonormal vectors as rows; the number of rounds.
        """
        casida, b, k = self._casida, self._b, self._casida.kernel
        z, f = self.values[:count].copy(), self._vectors[:, :count].T
        if np.isinf(self.edge):
            vectors = np.empty_like(f)
            vectors[:, self._inside] = f
            return z, vectors, 0
        scale, diagonal = casida.scale.copy(), casida.diagonal.copy()
        scale[self._inside], diagonal[self._inside] = 0, np.inf
        others, their_values = self._vectors[:, count:], self.values[count:]
        v = self._screened(f @ b.T @ k, z)
        for rounds in range(1, _ROUNDS + 1):
            x, outer = casida.transitions.respond(v, scale, diagonal, z)
            u, gram = f @ b.T + outer, x @ x.T
            # (D_H - z) x = -v B_H gives x D_H x^T without another pass over the vectors.
            matrix = (f * self._d) @ f.T + z[:, None] * gram - v @ outer.T + u @ k @ u.T
            values, mixing = scipy.linalg.eigh(matrix, f @ f.T + gram, check_finite=False)
            mixing = mixing.T
            detuned = mixing * (values[:, None] - z)
            previous, (f, u, v) = v, (mixing @ part for part in (f, u, v))
            z, mismatch = values, u @ k - v
            squares = (
                _dots(inner := (self._d - z[:, None]) * f + u @ k @ b, inner)
                + _RESIDUAL_SCALE**2 * _dots(mismatch @ self._p, mismatch)
                + _dots(detuned @ gram, detuned)
            )
            if squares.max() < tolerance**2 or rounds == _ROUNDS or z[-1] >= self.edge:
                break
            v += self._screened(mismatch - detuned @ previous @ self._slope @ k, z)
            residual = (self._d - z[:, None]) * f + v @ b
            step = (residual @ others / (z[:, None] - their_values)) @ others.T
            f, v = f + step, v + self._screened(step @ b.T @ k, z)
        x = mixing @ x
        x[:, self._inside] = f
        return z, x, rounds


def _dots(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ka,ka->k", a, b)
