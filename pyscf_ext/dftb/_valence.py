"""Slater functions that stand for the orbitals behind Slater-Koster tables, which no file holds."""

from functools import lru_cache

import numpy as np
from pyscf import gto
from pyscf.data.elements import charge
from scipy.optimize import minimize_scalar

from pyscf_ext.dftb.parameters import COLUMN, ParameterSet, SlaterKosterFile
from pyscf_ext.semiempirical.properties import SlaterShell, contraction

_NOBLE = (2, 10, 18, 36, 54, 86)
_DISTANCES = np.arange(2.0, 7.5, 0.5)  # bohr, at which overlaps are compared
_TAIL = 5.0  # bohr, where only the outermost lobes of two orbitals overlap
_AXIAL = (0, 2, 2)  # the orbital of each shell that points along z


def _sigma(file: SlaterKosterFile, low: int, high: int, r: np.ndarray | float) -> np.ndarray:
    column = file.table[:, 10 + COLUMN[low, high, 0]]
    return np.interp(r, file.spacing * np.arange(1, len(column) + 1), column)


@lru_cache(maxsize=128)
def _exponent(file: SlaterKosterFile, n: int, momentum: int) -> float | None:
    """The zeta whose sigma overlaps are closest to those of a homonuclear `file`, if it has any."""
    table = _sigma(file, momentum, momentum, _DISTANCES)

    def error(zeta: float) -> float:
        atoms = [("X", (0, 0, z)) for z in (0, *_DISTANCES)]
        basis = {"X": [contraction(SlaterShell(n, zeta), momentum)]}
        row = gto.M(atom=atoms, basis=basis, unit="Bohr", verbose=0, parse_arg=False)
        overlaps = row.intor("int1e_ovlp", shls_slice=(0, 1, 1, row.nbas))
        axial = _AXIAL[momentum]
        return float(np.sum((overlaps[axial, axial :: 2 * momentum + 1] - table) ** 2))

    if not table.any():
        return None
    return float(minimize_scalar(error, bounds=(0.5, 4.0), options={"xatol": 1e-3}).x)


def slater_shells(parameters: ParameterSet, highest: np.ndarray) -> dict[str, list[SlaterShell]]:
    """The shells of each element, with the signs that the tables give them."""
    result = {}
    for a, element in enumerate(parameters.elements):
        period, shells = 1 + int(np.searchsorted(_NOBLE, charge(element))), list[SlaterShell]()
        for momentum in range(highest[a] + 1):
            inner = momentum == 2 and parameters.atoms()[a, 2, 2] > 0
            n = max(period - int(inner), momentum + 1)
            zeta = _exponent(parameters.files[a][a], n, momentum) or shells[-1].zeta
            # Seen from an s orbital below it on the z axis, a shell has the sign (-1)^l.
            tails = [
                _sigma(row[a], 0, momentum, _TAIL) * np.sign(_sigma(row[0], 0, 0, _TAIL))
                for row in parameters.files
            ]
            shells.append(SlaterShell(n, zeta, -1.0 if sum(tails) * (-1) ** momentum < 0 else 1.0))
        result[element] = shells
    return result
