"""The frames of a run, and their files."""

from pyscf_ext.dynamics.trajectory._frame import FEMTOSECONDS, Frame
from pyscf_ext.dynamics.trajectory._hdf5 import stored_length
from pyscf_ext.dynamics.trajectory._recorder import Recorder
from pyscf_ext.dynamics.trajectory._trajectory import Trajectory

__all__ = ["FEMTOSECONDS", "Frame", "Recorder", "Trajectory", "stored_length"]
