"""Reading Slater-Koster files from a folder or an archive."""

import lzma
import os
import posixpath
import tarfile
import time
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterator
from functools import lru_cache, partial
from operator import attrgetter
from pathlib import Path
from typing import Any

from pyscf_ext.dftb.parameters._skf import MAX_FILE_BYTES, SlaterKosterError

_MAX_ARCHIVE_BYTES = 1 << 30  # unpacked; the largest published set has 80 MB
_MAX_MEMBERS = 100_000
_SETTLED = 10.0  # seconds after its last change, from which another would show in a file's times
_LARGEST_REMEMBERED = 1 << 21  # bytes
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, lzma.LZMAError, zlib.error, EOFError, OSError)

Member = tuple[str, int, Callable[[], bytes | None]]  # path, declared size, reader


def _check_size(name: str, size: int, limit: int = MAX_FILE_BYTES) -> None:
    if not 0 <= size <= limit:
        raise SlaterKosterError(f"{name} declares {size} bytes; the limit is {limit}.")


class _BoundedTarInfo(tarfile.TarInfo):
    def _proc_member(self, archive: Any) -> Any:
        # tarfile reads the extended headers whole, before the caller sees their size.
        _check_size(f"{self.name} in {archive.name}", self.size)
        return super()._proc_member(archive)  # type: ignore[misc]


def _read(opener: Callable[..., Any], *arguments: object) -> bytes | None:
    if file := opener(*arguments):
        with file:
            return file.read(MAX_FILE_BYTES)
    return None


@lru_cache(maxsize=256)
def _remembered(path: str, _version: tuple[int, ...]) -> bytes | None:
    return _read(open, path, "rb")


def _from_folder(file: os.DirEntry[str]) -> bytes | None:
    """Reading and hashing its files would take a small molecule longer than its SCF."""
    info = file.stat()
    if time.time() - info.st_ctime < _SETTLED or info.st_size > _LARGEST_REMEMBERED:
        return _read(open, file.path, "rb")
    version = info.st_dev, info.st_ino, info.st_size, info.st_mtime_ns, info.st_ctime_ns
    return _remembered(file.path, version)


def _members(source: Path, wanted: Collection[str]) -> Iterator[Member]:
    if source.is_dir():
        for file in sorted(os.scandir(source), key=attrgetter("name")):
            if file.is_file():
                # Only the files that are read are worth a system call.
                size = file.stat().st_size if file.name.lower() in wanted else 0
                yield file.name, size, partial(_from_folder, file)
    elif zipfile.is_zipfile(source):
        with zipfile.ZipFile(source) as zipped:
            for info in zipped.infolist():
                yield info.filename, info.file_size, partial(_read, zipped.open, info)
    else:
        with tarfile.open(source, tarinfo=_BoundedTarInfo) as tar:
            total = 0
            for count, entry in enumerate(tar):
                # Passing over a member means unpacking it, so all of them count.
                total += max(entry.size, _MAX_ARCHIVE_BYTES // _MAX_MEMBERS)
                _check_size(
                    f"{source}, in its first {count + 1} members,", total, _MAX_ARCHIVE_BYTES
                )
                if not entry.isdir():
                    yield entry.name, entry.size, partial(_read, tar.extractfile, entry)


def read_files(source: Path, wanted: Collection[str]) -> dict[str, tuple[str, bytes]]:
    """Those of the `wanted` lower-case file names that `source` has, with their path and content.

    Nothing is unpacked to disk. An archive may keep its files in a folder, but only in one.
    """
    found: dict[str, tuple[str, bytes]] = {}
    folders = set()
    try:
        for path, size, read in _members(source, wanted):
            member = posixpath.normpath(path.replace("\\", "/"))
            folder, name = posixpath.split(member)
            name = name.lower()
            if name.endswith(".skf") and not name.startswith("."):
                folders.add(folder or ".")
            if name in wanted:
                _check_size(origin := os.path.join(source, member), size)
                if (content := read()) is not None:
                    found[name] = origin, content
    except (*_DAMAGE, RuntimeError, KeyError) as error:  # encrypted members; dangling links
        raise SlaterKosterError(
            f"{source} is not a readable folder, zip or tar archive of Slater-Koster files:"
            f" {str(error).splitlines()[0] if str(error) else type(error).__name__}"
        ) from error
    if not folders:
        raise SlaterKosterError(f"{source} holds no .skf files. Name the folder that does.")
    if len(folders) > 1:
        raise SlaterKosterError(
            f"{source} holds several sets ({', '.join(sorted(folders)[:3])}). Unpack it, and name"
            " one of the folders."
        )
    return found
