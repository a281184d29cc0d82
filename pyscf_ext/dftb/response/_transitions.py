"""The single transitions of a closed shell, and their Mulliken charges.

    q[A, ia] = sum over the orbitals m of the site A of (C_mi (SC)_ma + (SC)_mi C_ma) / 2

(Niehaus et al., Phys. Rev. B 63, 085108 (2001)). A vector over the transitions is flat, i first.
"""

from contextlib import AbstractContextManager, nullcontext

import numpy as np
import scipy.sparse

from pyscf_ext._native import load_kernel, num_threads, serial_blas

_kernel = load_kernel("pyscf_ext.dftb.response._sweep")

_FLOPS_PER_CALL = 1e10  # under a second, after which Ctrl-C is answered
_FLOPS_PER_THREAD = 5e7  # about 2 ms; less does not repay the wait for a core that is busy
_THREADED_BLAS_FROM = 1000  # orbitals; measured on two cores, with aromatics


def blas_threads(nao: int) -> AbstractContextManager[None]:
    """Hold BLAS to one thread, unless the matrices are large.

    NumPy's and SciPy's BLAS each keep their threads spinning after a call. Between short calls
    to both and the sweeps, these take the cores from one another, at several times the cost.
    """
    return serial_blas() if nao < _THREADED_BLAS_FROM else nullcontext()


def _panels(factors: np.ndarray, width: int) -> np.ndarray:
    """Columns in groups of `width`, padded with zeros: (groups, rows, width)."""
    rows, columns = factors.shape
    whole, rest = divmod(columns, width)
    out = _kernel.aligned_zeros(whole + bool(rest), rows * width).reshape(-1, rows, width)
    out[:whole] = factors[:, : whole * width].reshape(rows, whole, width).transpose(1, 0, 2)
    out[whole:, :, :rest] = factors[:, whole * width :]
    return out


def _interleaved(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.stack([a, b], axis=1).reshape(2 * len(a), -1)


class Transitions:
    """Products with q in O(N^2) memory.

    Args:
        energies, coefficients: Canonical orbitals, (nao,) rising and (nao, nao).
        overlap: (nao, nao).
        nocc: The number of filled orbitals.
        orbital_site: (nao,) the site of each basis function, rising.

    Attributes:
        gaps: (nocc, nvir) the differences of the orbital energies.
        c, sc: C and SC.
    """

    def __init__(
        self,
        energies: np.ndarray,
        coefficients: np.ndarray,
        overlap: np.ndarray,
        nocc: int,
        orbital_site: np.ndarray,
    ) -> None:
        self.energies, self.nocc, self.orbital_site = energies, nocc, orbital_site
        self.c = np.ascontiguousarray(coefficients)
        self.sc = overlap @ self.c
        self.gaps = energies[nocc:] - energies[:nocc, None]
        self.nsite = int(orbital_site[-1]) + 1
        self._starts = np.searchsorted(orbital_site, np.arange(self.nsite + 1)).astype(np.int64)
        self._packed = list(map(_panels, self.factors(), _kernel.TILE))
        rows = 2 * len(energies)
        self.by_site = scipy.sparse.csr_array(
            (np.ones(rows, np.float32), np.arange(rows), 2 * self._starts), (self.nsite, rows)
        )

    def factors(self) -> tuple[np.ndarray, np.ndarray]:
        """o (2 nao, nocc) and v (2 nao, nvir), with q[:, ia] = by_site @ (o[:, i] v[:, a])."""
        c, sc, n = self.c, self.sc, self.nocc
        return _interleaved(c[:, :n], sc[:, :n]) / 2, _interleaved(sc[:, n:], c[:, n:])

    def columns(self, transitions: np.ndarray) -> np.ndarray:
        """q[:, transitions]."""
        i, a = np.divmod(transitions, self.gaps.shape[1])
        a += self.nocc
        products = self.c.take(i, 1) * self.sc.take(a, 1)
        products += self.sc.take(i, 1) * self.c.take(a, 1)
        return self.by_site[:, ::2] @ products / 2

    def _sweep(
        self,
        scale: np.ndarray,
        amplitudes: np.ndarray,
        gather: bool,
        potentials: np.ndarray | None = None,
        diagonal: np.ndarray | None = None,
        shifts: np.ndarray | None = None,
    ) -> np.ndarray:
        count, panels = len(amplitudes), len(self._packed[1])
        charges = np.zeros((count, self.nsite))
        flops = 4 * self.gaps.size * (len(self.c) + count * self.nsite)
        threads = min(num_threads(), 1 + int(flops / _FLOPS_PER_THREAD))
        step = max(1, int(panels * _FLOPS_PER_CALL / flops))
        if potentials is not None:
            potentials = np.ascontiguousarray(potentials)
        arrays = scale.reshape(self.gaps.shape), potentials, diagonal, shifts, amplitudes
        for first in range(0, panels, step):
            span = first, min(first + step, panels)
            charges += _kernel.sweep(*self._packed, self._starts, *span, *arrays, gather, threads)
        return charges

    def charges(self, amplitudes: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """(amplitudes scale) q^T: from (count, transitions) to (count, nsite)."""
        return self._sweep(scale, np.ascontiguousarray(amplitudes), gather=True)

    def spread(self, potentials: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """(potentials q) scale: from (count, nsite) to (count, transitions)."""
        amplitudes = np.empty((len(potentials), self.gaps.size))
        self._sweep(scale, amplitudes, False, potentials)
        return amplitudes

    def respond(
        self,
        potentials: np.ndarray,
        scale: np.ndarray,
        diagonal: np.ndarray | None = None,
        shifts: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """`spread`, divided by shifts - diagonal if these are given; and its `charges`."""
        amplitudes = np.empty((len(potentials), self.gaps.size))
        return amplitudes, self._sweep(scale, amplitudes, True, potentials, diagonal, shifts)

    def operator(self, potential: np.ndarray, orbitals: slice) -> np.ndarray:
        """The matrix S_mn (v_m + v_n) / 2 of a potential (nsite,), among some orbitals."""
        half = self.c[:, orbitals].T @ (potential[self.orbital_site, None] * self.sc[:, orbitals])
        return (half + half.T) / 2

    def populations(self, left: np.ndarray, orbitals: slice) -> np.ndarray:
        """Mulliken's populations (nsite,) of the symmetric matrix left C[:, orbitals]^T."""
        rows = np.einsum("mp,mp->m", left, self.sc[:, orbitals])
        return np.bincount(self.orbital_site, rows, self.nsite)
