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

from pyscf_ext._files import PathLike, read_hdf5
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


def _unpack(slots: h5py.Dataset, slot: int) -> tuple[int, dict[str, np.ndarray]]:
    """The frame and the memory in a slot; frame -1 if it is empty or half written."""
    size = int(slots[slot, : COUNT.itemsize].view(COUNT)[0])
    content = slots[slot, COUNT.itemsize : COUNT.itemsize + max(size, 0)].tobytes()
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            members = {name[:-4]: io.BytesIO(archive.read(name)) for name in archive.namelist()}
        memory = {name: np.load(data, allow_pickle=False) for name, data in members.items()}
        return int(memory.pop(_FRAME)), memory
    except (zipfile.BadZipFile, EOFError, KeyError, ValueError, RuntimeError):
        return -1, {}


def _length(file: h5py.File) -> int:
    return int(file["live/length"][0]) if "live" in file else len(file["state"])


def stored_length(path: PathLike) -> int:
    """The number of frames in the trajectory file at `path`, without reading them."""
    with read_hdf5(path, FORMAT, VERSION) as file:
        return _length(file)


def read_columns(file: h5py.File) -> dict[str, np.ndarray]:
    """Each attribute of `Frame` over all whole frames."""
    length = _length(file)
    names = [name for name in COLUMNS if name != "pieces" or file.attrs["format_version"] > 1]
    if sum(file[name].nbytes for name in names) > file.id.get_filesize() and not any(
        file[name].compression for name in names
    ):
        raise ValueError("its datasets are larger than the file")
    columns = {name: file[name][: length if "live" in file else None] for name in names}
    if "live" in file:
        stored = file["live/checksums"][:length]
        for index in range(int(file["live"].attrs["sealed"]), length):
            if checksum(column[index].tobytes() for column in columns.values()) != stored[index]:
                return {name: column[:index] for name, column in columns.items()}
    return columns


def read_memory(file: h5py.File, length: int) -> tuple[int, dict[str, np.ndarray]]:
    """The newest memory among the first `length` frames, and the frame that it belongs to."""
    group = file["restart"]
    frame = int(group.attrs.get("frame", length - 1))
    if "live" in file:
        slots = [_unpack(file["live/restart"], slot) for slot in range(2)]
        if newer := [slot for slot in slots if frame < slot[0] < length]:
            return max(newer, key=lambda slot: slot[0])
    return frame, {name: data[()] for name, data in group.items()}
