"""The orbitals of a crystal at some k-points, and the real-space matrices that they give."""

from collections.abc import Iterator
from contextlib import nullcontext

import numpy as np

from pyscf_ext._native import load_kernel, num_threads, serial_blas
from pyscf_ext.semiempirical.matrices import CrystalMatrix

_kspace = load_kernel("pyscf_ext.dftb.bands._kspace")

SAME_POINT = 1e-9  # in reciprocal lattice vectors
_BATCH = 5e8  # nk n^3 for each thread: about a second, after which Ctrl-C is answered
_PHASES = 2**22  # the most that are held at once


class Bands:
    """The solutions of F(k) C = S(k) C e.

    Args:
        fock, overlap: on the same elements.
        nao: their order.
        points: (nk, 3) in reciprocal lattice vectors.
        count: how many of the lowest orbitals to keep.

    Attributes:
        energies: (nk, nao), all of them, rising.
        orbitals: (nk, count, nao) complex.
    """

    def __init__(
        self, fock: CrystalMatrix, overlap: CrystalMatrix, nao: int, points: np.ndarray, count: int
    ) -> None:
        self._elements, self._points = fock.elements, points
        self._transform = _kspace.Transform(fock.elements, nao)
        self.energies = np.empty((len(points), nao))
        self.orbitals = np.empty((len(points), count, nao), complex)
        real = (np.abs(2 * points - np.rint(2 * points)) < SAME_POINT).all(axis=1).view(np.uint8)
        for part, phases, threads in self._batches():
            results = self.energies[part], self.orbitals[part]
            with serial_blas() if threads > 1 else nullcontext():
                info = self._transform.diagonalise(
                    fock.data, overlap.data, phases, real[part], *results, threads
                )
            for k in np.flatnonzero(info)[:1]:
                cause = "The overlap is not positive definite" if info[k] > 0 else "LAPACK failed"
                raise np.linalg.LinAlgError(
                    f"{cause} at k = {points[part][k].round(6).tolist()}, in reciprocal lattice"
                    " vectors. Are the atoms too close, or is the lattice in the wrong unit?"
                )

    def _batches(self) -> Iterator[tuple[slice, np.ndarray, int]]:
        """Some of the points, their phases, and the threads that share them."""
        nk, nao = self.energies.shape
        threads = num_threads() if 2 * nk > num_threads() else 1  # else BLAS has them
        most = min(_BATCH / nao**3, _PHASES / (threads * len(self._elements.shifts)))
        size = threads * max(int(most), 1)
        for start in range(0, nk, size):
            part = slice(start, start + size)
            yield part, self._elements.phases(self._points[part]), min(threads, nk - start)

    def matrix(self, weights: np.ndarray) -> CrystalMatrix:
        """sum_k sum_n weights_kn |kn><kn| in real space, for `weights` (nk, nao)."""
        data = np.zeros(len(self._elements.row))
        for sign in (1, -1):  # Methfessel and Paxton's occupations can be negative
            roots = np.sqrt(np.maximum(sign * weights[:, : self.orbitals.shape[1]], 0), order="C")
            for part, phases, threads in self._batches() if roots.any() else ():
                with serial_blas() if threads > 1 else nullcontext():
                    parts = self._transform.density(
                        self.orbitals[part], roots[part], phases, threads
                    )
                data += sign * parts.sum(axis=0)
        return CrystalMatrix(self._elements, data)
