"""From sites to their rows in tables of parameters."""

import numpy as np

from pyscf_ext.semiempirical.terms import Sites


class Kinds:
    """Numbers the elements, or the shells of the elements.

    Args:
        numbers: (nspecies,) atomic numbers.
        counts: (nspecies,) the sites on an atom of each.
    """

    def __init__(self, numbers: np.ndarray, counts: np.ndarray | int = 1) -> None:
        self.counts = np.broadcast_to(counts, len(numbers))
        self._first = np.zeros(numbers.max() + 1, np.int32)
        self._first[numbers] = np.cumsum(self.counts) - self.counts

    def of_atoms(self, numbers: np.ndarray) -> np.ndarray:
        """The kind of the first site of each atom, int32."""
        return self._first[numbers]

    def of(self, sites: Sites) -> np.ndarray:
        """The kind of each site, int32."""
        first = self.of_atoms(sites.geometry.numbers)
        return first if sites.shell is None else (first[sites.atom] + sites.shell).astype(np.int32)


class OnsiteMatrix:
    """The matrix that couples the sites within each atom, from a `table` of pairs of kinds."""

    def __init__(self, table: np.ndarray, kinds: np.ndarray, sites: Sites) -> None:
        self._rows, self._columns = sites.within_atoms
        self._values = table[kinds[self._rows], kinds[self._columns]]
        self._size = len(sites)

    def times(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        """M x, or M^T x."""
        if len(self._values) == self._size:
            return self._values * x
        rows, columns = (self._columns, self._rows) if transposed else (self._rows, self._columns)
        return np.bincount(rows, self._values * x[columns])

    def dense(self) -> np.ndarray:
        """A new array (nsite, nsite)."""
        matrix = np.zeros((self._size, self._size))
        matrix[self._rows, self._columns] = self._values
        return matrix
