"""Checkpoints of a solve: an HDF5 file with one dataset per root, in the order of `Space`."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import h5py
import numpy as np

from pyscf_ext._files import PathLike, read_array, read_hdf5, write_hdf5
from pyscf_ext.fci.space._space import Space

KIND, VERSION = "fci", 1
Dataset = h5py.Dataset
RUN = 1 << 24


def _described(space: Space) -> dict[str, list[int]]:
    return {"orbsym": list(space.orbsym), "nelec": list(space.nelec), "wfnsym": [space.wfnsym]}


@contextmanager
def create(path: PathLike, space: Space, energies: np.ndarray) -> Iterator[list[h5py.Dataset]]:
    """Yield an empty (space.size,) dataset for each root. The file appears when the block ends."""
    with write_hdf5(path, KIND, VERSION) as file:
        file.attrs.update(_described(space))
        file["energies"] = energies
        yield [file.create_dataset(f"ci/{k}", (space.size,), float) for k in range(len(energies))]


@contextmanager
def datasets(path: PathLike, space: Space) -> Iterator[list[h5py.Dataset]]:
    """Yield the stored vectors, unread. A file of another space is an error."""
    with read_hdf5(path, KIND, VERSION) as file:
        for name, expected in _described(space).items():
            found = np.asarray(file.attrs.get(name)).tolist()
            if found != expected:
                raise ValueError(
                    f"The checkpoint {path} belongs to another calculation: its {name} is {found},"
                    f" not {expected}. Remove it, or set chkfile to another name."
                )
        vectors = [file.get(f"ci/{k}") for k in range(read_array(file, "energies").size)]
        if not vectors or any(getattr(x, "shape", None) != (space.size,) for x in vectors):
            raise ValueError(f"The checkpoint {path} is damaged. Remove it to start afresh.")
        yield vectors


def check_writable(path: PathLike) -> None:
    """Fail before the solve rather than at its first save."""
    folder = os.path.dirname(os.path.realpath(path))
    if not os.path.isdir(folder):
        raise FileNotFoundError(f"Cannot write chkfile={path}: the folder {folder} does not exist.")
    if not os.access(folder, os.W_OK):
        raise PermissionError(f"Cannot write chkfile={path}: the folder {folder} is read-only.")


def write(
    path: PathLike, space: Space, energies: np.ndarray, vectors: Iterable[np.ndarray]
) -> None:
    with create(path, space, energies) as stored:
        remaining = iter(vectors)  # a loop variable would hold one vector while the next is made
        for dataset in stored:
            store(dataset, next(remaining))


def store(dataset: h5py.Dataset, vector: np.ndarray) -> None:
    """Write in runs, between which Ctrl-C is answered."""
    for first in range(0, vector.size, RUN):
        dataset[first : first + RUN] = vector[first : first + RUN]
