"""The lines of a linear-response calculation, at its own geometry or at many."""

import copy
import warnings
from collections.abc import Iterable
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import ArrayLike
from pyscf import gto, lib

from pyscf_ext import _checks
from pyscf_ext.spectra._spectrum import Spectrum, check_broadening


@runtime_checkable
class Response(Protocol):
    """What PySCF's TDDFT and TD-DFTB have in common."""

    mol: gto.Mole
    singlet: bool | None
    e: np.ndarray | None
    converged: np.ndarray | None
    _scf: lib.StreamObject

    def kernel(self) -> object: ...

    def oscillator_strength(self) -> np.ndarray: ...

    def as_scanner(self) -> lib.StreamObject: ...


def _lines(td: Response) -> tuple[np.ndarray, np.ndarray]:
    if not td._scf.converged:
        raise RuntimeError("The ground state did not converge. Raise its max_cycle.")
    if td.converged is None or not np.all(td.converged):
        raise RuntimeError("The excited states did not converge. Raise td.max_cycle.")
    return np.array(td.e), td.oscillator_strength()


def _coordinates(sample: ArrayLike | tuple[ArrayLike, ArrayLike], natm: int) -> np.ndarray:
    array = _checks.real_array(sample, "A geometry")
    if array.shape not in ((natm, 3), (2, natm, 3)):
        raise ValueError(
            f"A geometry has shape {array.shape}; expected ({natm}, 3), or the pair (coords,"
            " velocities). `geometries` is a list of these."
        )
    return array.reshape(-1, natm, 3)[0]


def absorption(
    td: Response,
    geometries: Iterable[ArrayLike | tuple[ArrayLike, ArrayLike]] | None = None,
    width: float = 0.3,
    shape: str = "gaussian",
    grid: ArrayLike | None = None,
) -> Spectrum:
    """The broadened absorption spectrum of a molecule.

    Args:
        td: TD-DFTB, or PySCF's TDA, TDHF or TDDFT, with its `nstates` set. Without `geometries`
            it is run if it has not been.
        geometries: Coordinates (natm, 3) in bohr, or the pairs that `dynamics.wigner` returns. One
            at which the calculation fails is left out with a warning, and listed in `failed`.
        width, shape, grid: As in `Spectrum`.
    """
    if not isinstance(td, Response):
        raise TypeError(f"td is a {type(td).__name__}; expected a TDA, TDDFT or TD-DFTB object.")
    if td.singlet is not None and not td.singlet:
        raise ValueError("Triplets do not absorb without spin-orbit coupling. Set singlet=True.")
    check_broadening(width, shape, grid)
    if geometries is None:
        if td.e is None:
            td.kernel()
        return Spectrum(*_lines(td), width, shape, grid)
    samples = [_coordinates(sample, td.mol.natm) for sample in geometries]
    if not samples:
        raise ValueError("geometries is empty. Leave it out for the geometry of td.")
    mol = td.mol.copy()
    mol.unit = "Bohr"
    scanner = copy.copy(td.as_scanner())
    scanner._scf = copy.copy(scanner._scf)
    for part in (scanner, scanner._scf):
        if "chkfile" in vars(part):  # it holds the user's own result
            part.chkfile = None
    lines, failed = [], {}
    try:
        for index, coords in enumerate(samples):
            try:
                scanner(mol.set_geom_(coords, inplace=False))
                lines.append(_lines(scanner))
            except (RuntimeError, np.linalg.LinAlgError) as error:
                failed[index] = str(error)
    finally:
        scanner.reset(td.mol)  # PySCF's scanners share their grids and fitting bases with `td`
    if failed:
        first = min(failed)
        message = f"{len(failed)} of {len(samples)} geometries failed. At {first}: {failed[first]}"
        if not lines:
            raise RuntimeError(message)
        warnings.warn(message, stacklevel=2)
    e, f = zip(*lines, strict=True)
    return Spectrum(e, f, width, shape, grid, failed)
