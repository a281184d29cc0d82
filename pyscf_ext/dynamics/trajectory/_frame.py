"""One moment of a trajectory."""

from dataclasses import dataclass, fields

import numpy as np
from pyscf.data import nist

FEMTOSECONDS = nist.HBAR / nist.HARTREE2J * 1e15  # per atomic unit of time


@dataclass(frozen=True)
class Frame:
    """One moment of a trajectory, in atomic units.

    Attributes:
        coords, velocities: (natm, 3), or (ncoords,) for a model.
        energies: (nstates,). The excited ones are NaN where a run that `ground_gap` holds in the
            ground state has an unstable reference.
        state: The active state, after any hop.
        gradient: Of the active state, in the shape of `coords`.
        amplitudes: The complex electronic amplitudes, (nstates,).
        overlap: <states of the frame before|these states>, (nstates, nstates). For a step in
            several pieces it is the product of theirs.
        frustrated: The state to which a hop was refused in this step, or -1.
        pieces: In how many shorter steps this one was made; 1 unless it had to be retried.
    """

    coords: np.ndarray
    velocities: np.ndarray
    energies: np.ndarray
    state: int
    gradient: np.ndarray
    amplitudes: np.ndarray
    overlap: np.ndarray
    frustrated: int
    pieces: int = 1


_NOT_REAL = {"state": "<i8", "frustrated": "<i8", "pieces": "<i8", "amplitudes": "<c16"}
COLUMNS = {column.name: np.dtype(_NOT_REAL.get(column.name, "<f8")) for column in fields(Frame)}
