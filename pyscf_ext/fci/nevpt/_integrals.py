"""The integrals of NEVPT2. All are (p o|q o'), with o and o' core or active, and p and q not core.

Spaces are named by letters: c for the correlated core, a for active and v for virtual orbitals.
"""

from collections.abc import Callable, Iterator

import numpy as np
from pyscf import ao2mo, df, lib, scf

Row = Callable[[int], np.ndarray]  # from o to (p, o', q), flat or not

_AUXILIARY_BLOCK = 200  # functions unpacked at once


def _fitted_rows(with_df: df.DF, lower: np.ndarray, upper: np.ndarray) -> Row:
    blocks = []
    for packed in with_df.loop(_AUXILIARY_BLOCK):
        half = lower.T @ lib.unpack_tril(packed)
        blocks.append((half.reshape(-1, len(upper)) @ upper).reshape(len(packed), -1))
    factors, width = np.concatenate(blocks), upper.shape[1]
    return lambda o: factors[:, o * width : (o + 1) * width].T @ factors


def _exact_rows(mf: scf.hf.SCF, lower: np.ndarray, upper: np.ndarray, megabytes: float) -> Row:
    orbitals, width, nao = (lower, upper, lower, upper), upper.shape[1], len(upper)
    pairs = lower.shape[1] * width
    if mf._eri is not None and (
        8e-6 * pairs * (pairs + nao * (nao + 1) / 2) < megabytes or mf.mol.incore_anyway
    ):
        table = ao2mo.incore.general(mf._eri, orbitals, compact=False)
        return lambda o: table[o * width : (o + 1) * width]
    file = lib.H5TmpFile()
    ao2mo.outcore.general(mf.mol, orbitals, file, compact=False, max_memory=megabytes, verbose=0)
    return lambda o: file["eri_mo"][o * width : (o + 1) * width]


class Integrals:
    """The blocks with an active orbital, in memory; the rest is read one core orbital at a time.

    Args:
        mf: gives the two-electron integrals, unless `with_df` does.
        orbitals, energies: of the spaces "c", "a" and "v", as (nao, n) and (n,).
        fock: (nao, nao), of the whole core, the frozen part included.
        megabytes: for the transformation; what needs more goes through a temporary file.
    """

    def __init__(
        self,
        mf: scf.hf.SCF,
        with_df: df.DF | None,
        orbitals: dict[str, np.ndarray],
        energies: dict[str, np.ndarray],
        fock: np.ndarray,
        megabytes: float,
    ) -> None:
        self.energies, self._orbitals, self._fock = energies, orbitals, fock
        lower, upper = (np.hstack([orbitals[name] for name in names]) for names in ("ca", "av"))
        self._ncore, ncas = orbitals["c"].shape[1], orbitals["a"].shape[1]
        self._shape = upper.shape[1], lower.shape[1], upper.shape[1]
        self._lower = {"c": slice(self._ncore), "a": slice(self._ncore, None)}
        self._upper = {"a": slice(ncas), "v": slice(ncas, None)}
        if with_df is None:
            self._row = _exact_rows(mf, lower, upper, megabytes)
        else:
            self._row = _fitted_rows(with_df, lower, upper)
        self._active_rows = np.empty((ncas, *self._shape))
        for a in range(ncas):
            self._active_rows[a] = self._row(self._ncore + a).reshape(self._shape)
        self._core_active = np.empty((self._ncore, ncas, self._ncore, upper.shape[1]))
        for i in range(self._ncore):
            self._core_active[i] = self._row(i).reshape(self._shape)[:ncas, : self._ncore]

    def block(self, spaces: str) -> np.ndarray:
        """(p o|q o') as [p, o, q, o'], for four letters of which one at least is "a"."""
        p, o, q, o2 = list(spaces)
        if o == "a":
            part = self._active_rows[:, self._upper[p], self._lower[o2], self._upper[q]]
        elif o2 == "c" and p == "a":
            part = self._core_active[..., self._upper[q]]
        else:
            return self.block(spaces[2:] + spaces[:2]).transpose(2, 3, 0, 1)
        return part.transpose(1, 0, 3, 2)

    def core_rows(self) -> Iterator[np.ndarray]:
        """(r i|s j) as [r, j, s], for one core orbital i after another."""
        virtual = self._upper["v"]
        for i in range(self._ncore):
            yield self._row(i).reshape(self._shape)[virtual, : self._ncore, virtual]

    def core_fock(self, spaces: str) -> np.ndarray:
        """The core's Fock matrix between two spaces."""
        return self._orbitals[spaces[0]].T @ self._fock @ self._orbitals[spaces[1]]
