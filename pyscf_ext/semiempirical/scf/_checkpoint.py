"""The SCF state on disk, to restart from."""

import numpy as np

from pyscf_ext._files import PathLike, read_hdf5, write_hdf5
from pyscf_ext.semiempirical.terms import Hamiltonian, State

_KIND = "semiempirical"
_VERSION = 1


def _identity(hamiltonian: Hamiltonian) -> dict[str, np.ndarray]:
    """What a state is tied to. The geometry and the solver may change."""
    geometry = hamiltonian.geometry
    return {
        "atoms": geometry.numbers,
        "orbitals": hamiltonian.basis.sizes,
        "charge or spin": np.array([geometry.charge, geometry.spin, hamiltonian.nspin]),
    }


def same_system(a: Hamiltonian, b: Hamiltonian) -> bool:
    """Whether a state of one can start the other."""
    return all(map(np.array_equal, _identity(a).values(), _identity(b).values()))


def save(path: PathLike, method: str, hamiltonian: Hamiltonian, state: State) -> None:
    """Replace `path` atomically. Under MPI every rank calls this, and the first writes."""
    arrays = hamiltonian.pack(state)
    if hamiltonian.basis.domain.rank != 0:
        return
    with write_hdf5(path, _KIND, _VERSION) as file:
        file.attrs["method"] = method
        for group, content in (("system", _identity(hamiltonian)), ("state", arrays)):
            for name, array in content.items():
                file[f"{group}/{name}"] = array


def load(path: PathLike, method: str, hamiltonian: Hamiltonian) -> State:
    """The stored state. A file of another method or system is an error."""
    with read_hdf5(path, _KIND, _VERSION) as file:
        if file.attrs.get("method") != method:
            raise ValueError(f"{path} is a checkpoint of {file.attrs.get('method')}, not {method}.")
        for name, expected in _identity(hamiltonian).items():
            stored = file.get(f"system/{name}")
            if stored is None or stored.shape != expected.shape or (stored[()] != expected).any():
                raise ValueError(f"{path} is the checkpoint of a system with other {name}.")
        datasets = dict(file.get("state", {}))
        # Nothing is compressed, so a dataset that is larger than its file is a damaged one.
        if not datasets or sum(d.nbytes for d in datasets.values()) > file.id.get_filesize():
            raise ValueError(f"{path} is damaged: its state is missing or has an impossible size.")
        arrays = {name: np.asarray(dataset[()]) for name, dataset in datasets.items()}
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError(f"{path} is damaged: its state holds NaN or infinity.")
    return hamiltonian.unpack(arrays)
