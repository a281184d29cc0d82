"""Adds frames to a file, at a cost that does not depend on how many it has."""

import os
import time

import numpy as np

from pyscf_ext._files import PathLike, write_hdf5
from pyscf_ext.dynamics.trajectory import _hdf5
from pyscf_ext.dynamics.trajectory._frame import COLUMNS
from pyscf_ext.dynamics.trajectory._trajectory import Trajectory

_ROOM_BYTES = 1 << 28  # reserved at most, unless the trajectory is already larger
# The memory can be far larger than a frame. It is written only when that takes under this share of
# the time since it last was; a resumed run computes its way on from there along the stored frames.
_RESTART_SHARE = 0.02
_SYNC_SECONDS = 30.0  # what a power cut can cost; a killed process loses nothing by waiting


class Recorder:
    """Keeps the file at `path` up with a growing `trajectory`, which may reach `most` frames.

    Whenever the process is killed, the file has every frame for which `append` returned.
    """

    def __init__(self, path: PathLike, trajectory: Trajectory, most: int) -> None:
        self._path, self._trajectory, self._most = path, trajectory, most
        self._descriptor: int | None = None
        self._offsets: dict[str, int] = {}
        self._capacity = self._slot_size = self._slot = 0
        self._restart_due = self._sync_due = 0.0

    def append(self) -> None:
        """Store the trajectory's newest frame."""
        trajectory, now = self._trajectory, time.monotonic()
        index, frame = len(trajectory) - 1, trajectory.frames[-1]
        if index >= self._capacity:
            return self._make_room()
        # The pieces of a retried step are not stored, so nothing could compute its way across it.
        if now >= self._restart_due or frame.pieces > 1:
            content = _hdf5.pack(trajectory._memory_frame, trajectory._memory)
            if _hdf5.COUNT.itemsize + len(content) > self._slot_size:
                return self._make_room()
            self._slot = 1 - self._slot
            start = self._offsets["live/restart"] + self._slot * self._slot_size
            self._write(start + _hdf5.COUNT.itemsize, content)
            self._write(start, _count(len(content)))
            self._restart_due = now + (time.monotonic() - now) / _RESTART_SHARE
        values = {n: np.asarray(getattr(frame, n), kind).tobytes() for n, kind in COLUMNS.items()}
        values["live/checksums"] = _count(_hdf5.checksum(values.values()))
        values["time"] = np.array(index * trajectory.settings["dt"], "<f8").tobytes()
        for name, value in values.items():
            self._write(self._offsets[name] + index * len(value), value)
        self._write(self._offsets["live/length"], _count(index + 1))
        if now >= self._sync_due:
            assert self._descriptor is not None
            os.fsync(self._descriptor)
            self._sync_due = now + _SYNC_SECONDS

    def _write(self, offset: int, data: bytes | memoryview) -> None:
        assert self._descriptor is not None
        view = memoryview(data)
        while view:
            written = os.pwrite(self._descriptor, view, offset)
            view, offset = view[written:], offset + written

    def _make_room(self) -> None:
        """Replace the file by one with all frames so far, and room for more."""
        self.close()
        trajectory, length = self._trajectory, len(self._trajectory)
        frame_bytes = sum(np.asarray(value).nbytes for value in vars(trajectory.frames[0]).values())
        capacity = max(min(self._most, max(4 * length, _ROOM_BYTES // frame_bytes)), length)
        # Each array has a header of under 512 bytes; the rest is for a memory that grows.
        size = sum(2 * np.asarray(a).nbytes + 512 for a in trajectory._memory.values()) + 4096
        with write_hdf5(self._path, _hdf5.FORMAT, _hdf5.VERSION) as file:
            trajectory._write(file, capacity)
            live = file.create_group("live")
            live.attrs["sealed"] = length
            _hdf5.reserve(live, "length", (1,), _hdf5.COUNT)[0] = length
            _hdf5.reserve(live, "checksums", (capacity,), _hdf5.COUNT)
            _hdf5.reserve(live, "restart", (2, size), np.dtype("u1"))[:, : _hdf5.COUNT.itemsize] = 0
            names = [*COLUMNS, "time", *(f"live/{name}" for name in live)]
            self._offsets = {name: file[name].id.get_offset() for name in names}
            # Opened before the renaming, so that a second run on this path gets another file.
            self._descriptor = os.open(file.filename, os.O_WRONLY)
        self._capacity, self._slot_size = capacity, size
        self._sync_due = time.monotonic() + _SYNC_SECONDS

    def close(self) -> None:
        """Let go of the file, as it is."""
        descriptor, self._descriptor, self._capacity = self._descriptor, None, 0
        if descriptor is not None:
            os.close(descriptor)


def _count(number: int) -> bytes:
    return number.to_bytes(_hdf5.COUNT.itemsize, "little")
