"""Atomic writes, careful reads, and the header that every HDF5 file of ours carries."""

import codecs
import math
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

PathLike = str | os.PathLike[str]

# What h5py and NumPy raise when a file's content is not of the expected kind.
_LOW_LEVEL = (LookupError, TypeError, AttributeError, RuntimeError, OSError, OverflowError)
_MOST_COMPRESSION = 1032  # of deflate


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name that replaces `path` once the block ends without an error."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist.")
    temporary = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        yield temporary
        with open(temporary, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


@contextmanager
def write_hdf5(path: PathLike, kind: str, version: int) -> Iterator[h5py.File]:
    """Write a whole HDF5 file atomically, marked with its kind and format version."""
    with atomic_path(path) as temporary, h5py.File(temporary, "w") as file:
        file.attrs["format"] = f"pyscf_ext.{kind}"
        file.attrs["format_version"] = version
        yield file


@contextmanager
def read_hdf5(path: PathLike, kind: str, newest_version: int) -> Iterator[h5py.File]:
    """Open a file that `write_hdf5` made. Another kind, or a newer version, is an error.

    The block should only read: low-level errors in it are reported as damage to the file.
    """
    if not os.path.isfile(path):
        raise FileNotFoundError(f"{path} does not exist.")
    try:
        file = h5py.File(path, "r", locking=False)
    except OSError as error:
        raise ValueError(f"{path} is not a readable HDF5 file: {error}") from error
    try:
        with file:
            _check_header(file, path, kind, newest_version)
            yield file
    except NotImplementedError:
        raise
    except _LOW_LEVEL as error:
        raise damaged(path, f"{type(error).__name__}: {error}") from error


def _check_header(file: h5py.File, path: PathLike, kind: str, newest_version: int) -> None:
    found, version = file.attrs.get("format"), file.attrs.get("format_version")
    if not isinstance(found, str) or found != f"pyscf_ext.{kind}":
        raise ValueError(f"{path} is not a pyscf_ext.{kind} file (its format is {found!r}).")
    if not isinstance(version, np.integer) or version < 1:
        raise damaged(path, f"its format_version is {version!r}")
    if version > newest_version:
        raise ValueError(
            f"{path} has format version {version}; this release reads 1 to {newest_version}."
            " Upgrade pyscf_ext."
        )


def damaged(path: PathLike, cause: str) -> ValueError:
    """The error for a file of ours whose content is not what we wrote."""
    return ValueError(f"{path} is damaged ({cause}). Restore it, or remove it to start afresh.")


def read_array(group: h5py.Group, name: str, rows: int | None = None) -> np.ndarray:
    """The numbers of a dataset, or of its first `rows`. Nothing larger than its file is read."""
    dataset, file = group.get(name), group.file
    if not isinstance(dataset, h5py.Dataset) or dataset.dtype.kind not in "biufc":
        raise damaged(file.filename, f"{name} is not an array of numbers")
    # Our files are not compressed, but a user may have repacked one.
    packed = _MOST_COMPRESSION * dataset.id.get_storage_size() if dataset.compression else 0
    size = math.prod(dataset.shape) * dataset.dtype.itemsize
    if size > max(file.id.get_filesize(), packed):
        raise damaged(file.filename, f"{name} has the impossible shape {dataset.shape}")
    return np.asarray(dataset[()] if rows is None else dataset[:rows])


def decode(content: bytes) -> str:
    """Text by its byte-order mark, or else UTF-8. Only comments can be anything but ASCII."""
    for encoding, marks in (
        ("utf-32", (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)),
        ("utf-16", (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)),
    ):
        if content.startswith(marks):
            return content.decode(encoding, errors="replace")
    if content[:4].count(0) == 2:  # UTF-16 without a mark
        return content.decode("utf-16-le" if content[0] else "utf-16-be", errors="replace")
    return content.decode("utf-8", errors="replace").lstrip("\ufeff")
