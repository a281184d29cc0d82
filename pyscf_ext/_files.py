"""Atomic writes, and the header that every HDF5 file of ours carries."""

import codecs
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py

PathLike = str | os.PathLike[str]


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
    """Open a file that `write_hdf5` made. Another kind, or a newer version, is an error."""
    if not os.path.isfile(path):
        raise FileNotFoundError(f"{path} does not exist.")
    try:
        file = h5py.File(path, "r", locking=False)
    except OSError as error:
        raise ValueError(f"{path} is not a readable HDF5 file: {error}") from error
    with file:
        found = file.attrs.get("format")
        if not isinstance(found, str) or found != f"pyscf_ext.{kind}":
            raise ValueError(f"{path} is not a pyscf_ext.{kind} file (its format is {found!r}).")
        version = int(file.attrs.get("format_version", 0))
        if not 1 <= version <= newest_version:
            raise ValueError(
                f"{path} has format version {version}; this release reads 1 to {newest_version}."
                " Upgrade pyscf_ext."
            )
        yield file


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
