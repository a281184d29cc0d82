"""A surface-hopping trajectory, as it is saved, loaded and exported."""

import json
from dataclasses import dataclass, field
from typing import Any

import h5py
import numpy as np
from pyscf.data import nist

from pyscf_ext import _checks
from pyscf_ext._files import PathLike, atomic_path, damaged, read_array, read_hdf5, write_hdf5
from pyscf_ext.dynamics.trajectory import _hdf5
from pyscf_ext.dynamics.trajectory._frame import COLUMNS, FEMTOSECONDS, Frame

_ASE_MOMENTUM = np.sqrt(nist.HARTREE2EV / nist.AMU2AU)  # sqrt(eV amu) per atomic unit


@dataclass
class Trajectory:
    """The frames of one run, from time zero.

    Each attribute of `Frame` is one here too, as an array over time: `coords`, `state` and so on.

    Attributes:
        symbols, masses: Of the atoms; masses are in electron masses.
        settings: The options of the run, `dt` among them.
        frames: One for each step, after that of the start.
        failure: Why the last attempt at a step failed, or an empty string.
        stopped: Why the run was ended on purpose, by its callback or the gap rule; else empty.
    """

    symbols: list[str]
    masses: np.ndarray
    settings: dict[str, Any]  # JSON
    frames: list[Frame] = field(default_factory=list, repr=False)
    failure: str = ""
    _memory: dict[str, np.ndarray] = field(default_factory=dict, repr=False)
    stopped: str = ""
    _memory_frame: int = field(default=0, repr=False)

    def __len__(self) -> int:
        return len(self.frames)

    def __getattr__(self, name: str) -> np.ndarray:
        if name not in COLUMNS:
            raise AttributeError(f"'Trajectory' object has no attribute {name!r}")
        return np.array([getattr(frame, name) for frame in self.frames])

    @property
    def time(self) -> np.ndarray:
        """(frames,), in atomic units."""
        return self.settings["dt"] * np.arange(len(self))

    @property
    def e_tot(self) -> np.ndarray:
        """Kinetic energy plus that of the active state, (frames,), in hartree."""
        speeds = (self.velocities**2).reshape(len(self), len(self.masses), -1).sum(axis=2)
        return speeds @ self.masses / 2 + self.energies[np.arange(len(self)), self.state]

    @property
    def hops(self) -> list[tuple[int, int, int]]:
        """(frame, from, to) for every change of the active state."""
        state = self.state.tolist()
        return [(i, state[i - 1], now) for i, now in enumerate(state) if i and now != state[i - 1]]

    def save(self, path: PathLike) -> None:
        """Write the whole HDF5 file to `path`, atomically."""
        with write_hdf5(path, _hdf5.FORMAT, _hdf5.VERSION) as file:
            self._write(file, len(self))

    def _write(self, file: h5py.File, capacity: int) -> None:
        """Everything, in datasets with room for `capacity` frames."""
        file.attrs.update(symbols=" ".join(self.symbols), settings=json.dumps(self.settings))
        file.attrs.update(failure=self.failure, stopped=self.stopped)
        file["masses"] = self.masses
        for name, kind in {**COLUMNS, "time": np.dtype("<f8")}.items():
            column = getattr(self, name)
            _hdf5.reserve(file, name, (capacity, *column.shape[1:]), kind)[: len(self)] = column
        restart = file.create_group("restart")
        restart.update(self._memory)
        restart.attrs["frame"] = self._memory_frame

    @classmethod
    def load(cls, path: PathLike) -> "Trajectory":
        """Read the file at `path`, of any version: finished, killed or still being written."""
        with read_hdf5(path, _hdf5.FORMAT, _hdf5.VERSION) as file:
            texts = {"stopped": "", **file.attrs}
            for name in ("symbols", "settings", "failure", "stopped"):
                if not isinstance(texts.get(name), str):
                    raise damaged(path, f"its attribute {name} is not text")
            try:
                settings = json.loads(texts["settings"])
                _checks.positive(settings["dt"], "dt")
            except ValueError as error:
                raise damaged(path, f"settings: {error}") from error
            columns = _hdf5.read_columns(file).values()
            rows = zip(*(c.tolist() if c.ndim == 1 else c for c in columns), strict=True)
            frames = [Frame(*row) for row in rows]
            frame, memory = _hdf5.read_memory(file, len(frames))
            symbols, masses = texts["symbols"].split(), read_array(file, "masses")
        failure, stopped = texts["failure"], texts["stopped"]
        return cls(symbols, masses, settings, frames, failure, memory, stopped, frame)

    def to_xyz(self, path: PathLike) -> None:
        """Write extended XYZ to `path`, with the active state's energy and forces.

        Units are ångström, eV and fs. The columns `masses` (amu) and `momenta` (ASE's unit) are
        those from which ASE takes its velocities.
        """
        if not self.symbols:
            raise ValueError("A model's trajectory has no atoms to write.")
        columns = "Properties=species:S:1:pos:R:3:velocity:R:3:forces:R:3:masses:R:1:momenta:R:3"
        masses = self.masses[:, None]
        with atomic_path(path) as temporary, open(temporary, "w", encoding="ascii") as file:
            for time, frame in zip(self.time * FEMTOSECONDS, self.frames, strict=True):
                energy = frame.energies[frame.state] * nist.HARTREE2EV
                header = f"time={time:.6f} state={frame.state} energy={energy:.10f}"
                file.write(f'{len(self.symbols)}\n{columns} {header} pbc="F F F"\n')
                rows = np.hstack(
                    [
                        frame.coords * nist.BOHR,
                        frame.velocities * nist.BOHR / FEMTOSECONDS,
                        -frame.gradient * nist.HARTREE2EV / nist.BOHR,
                        masses / nist.AMU2AU,
                        masses * frame.velocities * _ASE_MOMENTUM,
                    ]
                )
                for symbol, row in zip(self.symbols, rows, strict=True):
                    file.write(f"{symbol:2s}" + "".join(f" {x:16.10f}" for x in row) + "\n")
