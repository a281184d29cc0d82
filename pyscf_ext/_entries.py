"""Reductions over vectors whose entries may be divided among MPI ranks. This needs no MPI."""

from typing import Protocol, TypeVar

import numpy as np

Reduced = TypeVar("Reduced", float, np.ndarray)


class HaloTooNarrow(Exception):
    """Raised on every rank: an entry is needed that lies beyond those which its rank holds.

    Attributes:
        halo: a width, in bohr, with which to try again.
    """

    def __init__(self, halo: float) -> None:
        super().__init__(f"This calculation needs a halo of {halo:.0f} bohr around each rank.")
        self.halo = halo


class Entries:
    """One axis of some vectors, such as atoms or orbitals. Here, one process holds them all.

    Under MPI a rank may hold only its own entries and, after them, copies of some that lie near.
    Work that goes entry by entry is then the same as in serial. All other work goes through these
    methods, which every rank has to call.

    Attributes:
        held: the length of the axis on this rank.
    """

    def __init__(self, held: int = 0) -> None:
        self.held = held

    def own(self, x: np.ndarray, axis: int = 0) -> np.ndarray:
        """A view of `x` without the copies."""
        return x

    def sum(self, value: Reduced) -> Reduced:
        """The sum over ranks of what each has computed from its `own` entries."""
        return value

    def max(self, value: Reduced) -> Reduced:
        """The largest over ranks."""
        return value

    def completed(self, partial: np.ndarray, axis: int = 0) -> np.ndarray:
        """The sum of every rank's contributions to each entry."""
        return partial

    def agreed(self, x: np.ndarray, axis: int = 0) -> np.ndarray:
        """`x` with the owners' values in the copies."""
        return x

    def gathered(self, x: np.ndarray, axis: int = 0) -> np.ndarray:
        """All entries, on every rank."""
        return x

    def picked(self, whole: np.ndarray, axis: int = 0) -> np.ndarray:
        """The inverse of `gathered`."""
        return whole

    def order(self) -> np.ndarray:
        """The entries that are held, in the order of `gathered`."""
        return np.arange(self.held)

    def generator(self, seed: int) -> np.random.Generator:
        """A source of random entries, which still have to be `agreed`."""
        return np.random.default_rng(seed)

    def ranked(self, values: np.ndarray, k: int) -> float:
        """The value that has `k` others before it when all are sorted."""
        return float(np.partition(values, k)[k])

    def largest(self, x: np.ndarray) -> float:
        """The largest element; minus infinity if there is none."""
        return self.max(float(x.max(initial=-np.inf)))

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        """sum(a * b), with the entries along the last axis.

        Without BLAS, whose threads would spin against those of the next kernel.
        """
        return float(np.einsum("i,i", a, b) if a.ndim == 1 else (a * b).sum())

    def gram(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """a.T @ b."""
        return self.sum(self.own(a).T @ self.own(b))

    def lengths(self, columns: np.ndarray) -> np.ndarray:
        """The norm of each column."""
        own = self.own(columns)
        return np.sqrt(self.sum(np.einsum("ij,ij->j", own, own)))


WHOLE = Entries()


class Shaped(Protocol):
    @property
    def shape(self) -> tuple[int, ...]: ...


def entries_of(matrix: Shaped) -> Entries:
    """The rows of an array or of any kind of matrix."""
    return getattr(matrix, "_rows", None) or Entries(matrix.shape[0])
