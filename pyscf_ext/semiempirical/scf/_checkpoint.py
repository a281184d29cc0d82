"""The SCF state on disk, to restart from.

Version 2 keeps `system/` and `state/` under `semiempirical/<method>/`, beside whatever else the
file holds, such as PySCF's `mol` and `scf`. Version 1 had them at the top.
"""

import os

import h5py
import numpy as np

from pyscf_ext._files import PathLike, read_array, read_hdf5, write_hdf5
from pyscf_ext.semiempirical.terms import Hamiltonian, State

_KIND = "semiempirical"
_FORMAT = f"pyscf_ext.{_KIND}"
_VERSION = 2
_GROUP = "semiempirical"
_PARTS = ("system", "state")


def _electrons(hamiltonian: Hamiltonian) -> tuple[float, int, int]:
    return hamiltonian.geometry.charge, hamiltonian.geometry.spin, hamiltonian.nspin


def _identity(hamiltonian: Hamiltonian) -> dict[str, np.ndarray]:
    """What a state is tied to. The geometry and the solver may change."""
    return {
        "atoms": hamiltonian.geometry.numbers,
        "orbitals": hamiltonian.basis.all_sizes,
        "charge or spin": np.array(_electrons(hamiltonian)),
    }


def same_system(a: Hamiltonian, b: Hamiltonian) -> bool:
    """Whether a state of one can start the other."""
    same_orbitals = a.basis is b.basis or np.array_equal(a.basis.all_sizes, b.basis.all_sizes)
    same_atoms = np.array_equal(a.geometry.numbers, b.geometry.numbers)
    return same_atoms and same_orbitals and _electrons(a) == _electrons(b)


def check_target(path: PathLike) -> None:
    """Refuse a file that `save` could not add to without destroying it."""
    if not _has_content(path):
        return
    try:
        with h5py.File(path, "r", locking=False) as file:
            found = file.attrs.get("format", _FORMAT)
            version = file.attrs.get("format_version", _VERSION)
    except OSError as error:
        raise ValueError(
            f"chkfile={path} exists and is not a readable HDF5 file. Delete it or name another."
        ) from error
    if not isinstance(found, str) or found != _FORMAT:
        raise ValueError(f"chkfile={path} is a file of the format {found!r}. Name another.")
    if version > _VERSION:
        raise ValueError(f"chkfile={path} is from a newer pyscf_ext. Upgrade, or name another.")


def _has_content(path: PathLike) -> bool:
    return os.path.isfile(path) and os.path.getsize(path) > 0


def _copy_the_rest(path: PathLike, new: h5py.File, method: str) -> None:
    """Carry over all that `path` holds, but for the state of `method`."""
    with h5py.File(path, "r", locking=False) as old:
        flat = old.attrs.get("format_version") == 1
        for name, value in old.attrs.items():
            if name not in new.attrs and not (flat and name == "method"):
                new.attrs[name] = value
        places = {name: name for name in old if name != _GROUP}
        if flat:
            places |= {name: f"{_GROUP}/{old.attrs.get('method')}/{name}" for name in _PARTS}
        places |= {f"{_GROUP}/{name}": f"{_GROUP}/{name}" for name in old.get(_GROUP, ())}
        for source, target in places.items():
            link = old.get(source, getlink=True)
            if link is None or target.split("/")[:2] == [_GROUP, method]:
                continue
            if isinstance(link, h5py.HardLink):
                old.copy(source, new, target)
            else:
                new[target] = link


def save(path: PathLike, method: str, hamiltonian: Hamiltonian, state: State) -> None:
    """Store the state atomically. Under MPI every rank calls this, and the first writes."""
    arrays = hamiltonian.pack(state)
    if hamiltonian.basis.domain.rank != 0:
        return
    with write_hdf5(path, _KIND, _VERSION) as file:
        if _has_content(path):
            _copy_the_rest(path, file, method)
        for part, content in zip(_PARTS, (_identity(hamiltonian), arrays), strict=True):
            for name, array in content.items():
                file[f"{_GROUP}/{method}/{part}/{name}"] = array


def load(path: PathLike, method: str, hamiltonian: Hamiltonian) -> State:
    """The stored state. A file of another method or system is an error."""
    with read_hdf5(path, _KIND, _VERSION) as file:
        if file.attrs["format_version"] == 1:
            groups = {str(file.attrs.get("method")): file}
        else:
            groups = dict(file.get(_GROUP, {}))
        if method not in groups:
            held = " and ".join(groups) or "no method"
            raise ValueError(f"{path} is a checkpoint of {held}, not {method}.")
        for name, expected in _identity(hamiltonian).items():
            stored = groups[method].get(f"system/{name}")
            if stored is None or stored.shape != expected.shape or (stored[()] != expected).any():
                raise ValueError(f"{path} is the checkpoint of a system with other {name}.")
        datasets = dict(groups[method].get("state", {}))
        # Nothing is compressed, so a dataset that is larger than its file is a damaged one.
        if not datasets or sum(d.nbytes for d in datasets.values()) > file.id.get_filesize():
            raise ValueError(f"{path} is damaged: its state is missing or has an impossible size.")
        arrays = {name: read_array(groups[method]["state"], name) for name in datasets}
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError(f"{path} is damaged: its state holds NaN or infinity.")
    return hamiltonian.unpack(arrays)
