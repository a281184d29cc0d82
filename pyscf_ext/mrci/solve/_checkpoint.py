"""Checkpoints: an HDF5 file with the space, and each root in the order of a whole `SpinBasis`."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import astuple, fields

import h5py
import numpy as np

from pyscf_ext._files import PathLike, read_hdf5, write_hdf5
from pyscf_ext.mrci.space._space import Space

KIND, VERSION = "mrci", 1


def _described(space: Space) -> dict[str, list[int]]:
    names = (field.name for field in fields(space))
    return {name: np.ravel(x).tolist() for name, x in zip(names, astuple(space), strict=True)}


def _datasets(file: h5py.File, path: PathLike, space: Space) -> list[h5py.Dataset]:
    for name, expected in _described(space).items():
        found = np.asarray(file.attrs.get(name)).tolist()
        if found != expected:
            raise ValueError(
                f"The checkpoint {path} belongs to another calculation: its {name} is {found}, not"
                f" {expected}. Remove it, or set chkfile to another name."
            )
    group = file.get("states")
    found = [group.get(str(k)) for k in range(len(group))] if isinstance(group, h5py.Group) else []
    if not found or not all(
        isinstance(x, h5py.Dataset) and x.shape == (space.nstates,) and x.dtype == float
        for x in found
    ):
        raise _damaged(path)
    return found


def _damaged(path: PathLike) -> ValueError:
    return ValueError(f"The checkpoint {path} is damaged. Remove it to start afresh.")


def count(path: PathLike, space: Space) -> int:
    """The stored roots; 0 without a file. Refuses a path that the solve must not write to."""
    folder = os.path.dirname(os.path.realpath(path))
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"Cannot write chkfile={path}: the folder {folder} does not exist.")
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"Cannot write chkfile={path}: the folder {folder} is read-only.")
    if not os.path.exists(path) or (os.path.isfile(path) and not os.path.getsize(path)):
        return 0
    with read_hdf5(path, KIND, VERSION) as file:
        try:
            return len(_datasets(file, path, space))
        except (OSError, KeyError, RuntimeError) as error:
            raise _damaged(path) from error


def read(path: PathLike, space: Space) -> Iterator[np.ndarray]:
    """The stored roots, one at a time."""
    with read_hdf5(path, KIND, VERSION) as file:
        for dataset in _datasets(file, path, space):
            try:
                x = dataset[()]
            except OSError as error:  # its checksum
                raise _damaged(path) from error
            if not 0.5 < np.linalg.norm(x) < 2:
                raise _damaged(path)
            yield x


def write(
    path: PathLike, space: Space, energies: np.ndarray, vectors: Iterable[np.ndarray]
) -> None:
    """Replace the file, atomically."""
    with write_hdf5(path, KIND, VERSION) as file:
        file.attrs.update(_described(space))
        file["energies"] = energies
        for k, x in enumerate(vectors):
            file.create_dataset(f"states/{k}", data=x, fletcher32=True)
