"""The layout of a trajectory's file.

HDF5 does not survive a kill while it changes its own tables. So a running trajectory's file is
made whole, with room for the frames to come, and `Recorder` then only fills in plain bytes of its
datasets. The group `live` says how far that has come:

- `length`: the number of frames, written after each one. The first `sealed` came with the file.
- `checksums`: CRC-32 of each later frame, since a power cut may keep the length but not the frame.
- `restart`: two slots that take turns, each a byte count and then an NPZ archive of the memory.
"""

import io
import zipfile
import zlib
from collections.abc import Iterable, Mapping

import h5py
import numpy as np

from pyscf_ext._files import PathLike, damaged, read_array, read_hdf5
from pyscf_ext.dynamics.trajectory._frame import COLUMNS

FORMAT, VERSION = "trajectory", 2
COUNT = np.dtype("<i8")
_FRAME = "__frame__"


def checksum(values: Iterable[bytes]) -> int:
    return zlib.crc32(b"".join(values))


def reserve(group: h5py.Group, name: str, shape: tuple[int, ...], dtype: np.dtype) -> h5py.Dataset:
    """A contiguous dataset that has its place in the file, where it takes no disk space yet."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    space, kind = h5py.h5s.create_simple(shape), h5py.h5t.py_create(dtype)
    return h5py.Dataset(h5py.h5d.create(group.id, name.encode(), kind, space, dcpl=properties))


def pack(frame: int, memory: Mapping[str, np.ndarray]) -> memoryview:
    """The content of a restart slot. The archive has checksums of its own."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in {**memory, _FRAME: frame}.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
    return buffer.getbuffer()


def _unpack(slot: np.ndarray) -> tuple[int, dict[str, np.ndarray]]:
    """The frame and the memory in a slot; frame -1 if it is empty or half written."""
    size = int.from_bytes(slot[: COUNT.itemsize].tobytes(), "little")
    content = slot[COUNT.itemsize : COUNT.itemsize + min(size, len(slot))].tobytes()
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {name[:-4]: io.BytesIO(archive.read(name)) for name in archive.namelist()}
        memory = {name: np.load(data, allow_pickle=False) for name, data in members.items()}
        return int(memory.pop(_FRAME)), memory
    except (zipfile.BadZipFile, EOFError, KeyError, ValueError, RuntimeError):
        return -1, {}


def _length(file: h5py.File) -> int:
    return int(read_array(file, "live/length")[0]) if "live" in file else len(file["state"])


def stored_length(path: PathLike) -> int:
    """The number of frames in the trajectory file at `path`, without reading them."""
    with read_hdf5(path, FORMAT, VERSION) as file:
        return _length(file)


def read_columns(file: h5py.File) -> dict[str, np.ndarray]:
    """Each attribute of `Frame` over all whole frames."""
    length = _length(file) if "live" in file else None
    names = [name for name in COLUMNS if name != "pieces" or file.attrs["format_version"] > 1]
    columns = {name: read_array(file, name, length) for name in names}
    _check_shapes(file, columns)
    if length is not None:
        stored = read_array(file, "live/checksums", length)
        for index in range(max(int(file["live"].attrs["sealed"]), 1), length):
            if checksum(column[index].tobytes() for column in columns.values()) != stored[index]:
                columns = {name: column[:index] for name, column in columns.items()}
                break
    if not np.isin(columns["state"], range(columns["energies"].shape[-1])).all():
        raise damaged(file.filename, "an active state is out of range")
    return columns


def _check_shapes(file: h5py.File, columns: Mapping[str, np.ndarray]) -> None:
    masses, frames = read_array(file, "masses"), columns["state"].size
    if not frames:  # as `Trajectory.save` writes an empty one
        return
    nuclear = (*masses.shape, 3) if file.attrs["symbols"] else masses.shape
    states = columns["energies"].shape[-1:]
    shapes = dict.fromkeys(("coords", "velocities", "gradient"), nuclear)
    shapes |= {"energies": states, "amplitudes": states, "overlap": states * 2}
    for name, column in columns.items():
        expected = (frames, *shapes.get(name, ()))
        if column.shape != expected or not np.can_cast(column.dtype, COLUMNS[name], "same_kind"):
            found = f"{name} is {column.dtype} of shape {column.shape}"
            raise damaged(file.filename, f"{found}, not {COLUMNS[name]} of shape {expected}")


def read_memory(file: h5py.File, length: int) -> tuple[int, dict[str, np.ndarray]]:
    """The newest memory among the first `length` frames, and the frame that it belongs to."""
    group = file["restart"]
    frame = group.attrs.get("frame", length - 1)
    if not isinstance(frame, int | np.integer) or not 0 <= frame < max(length, 1):
        raise damaged(file.filename, f"restart belongs to frame {frame!r} of {length}")
    if "live" in file:
        slots = [_unpack(slot) for slot in read_array(file, "live/restart", 2)]
        if newer := [slot for slot in slots if frame < slot[0] < length]:
            return max(newer, key=lambda slot: slot[0])
    return int(frame), {name: read_array(group, name) for name in group}
