"""Geometries for the demo, examples, tests and benchmarks, in PySCF's `atom` form and ångström.

The molecules are slightly shaken force-field minima. Water comes from one periodic box of 216
TIP3P molecules at 300 K and 0.997 g/cm3.
"""

import re
from importlib import resources
from itertools import product

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from pyscf_ext import _checks

__all__ = ["geometry", "names", "solvated_peptide", "water_box", "water_droplet"]

Atoms = list[tuple[str, tuple[float, float, float]]]

_CLEARANCE = 2.6, 1.7  # Å from a solute: for two heavy atoms, and for any two; hydrogen bonds fit


def names() -> list[str]:
    """The names that `geometry` takes."""
    files = resources.files(__name__).iterdir()
    return sorted(file.name.removesuffix(".xyz") for file in files if file.name.endswith(".xyz"))


def _lines(name: str) -> list[str]:
    _checks.choice(name, "name", names())
    return resources.files(__name__).joinpath(f"{name}.xyz").read_text("utf-8").splitlines()


def geometry(name: str) -> Atoms:
    """The stored geometry `name`, one of `names()`, for `gto.M(atom=...)`."""
    lines = _lines(name)
    rows = (line.split()[:4] for line in lines[2 : 2 + int(lines[0])])
    return [(symbol, (float(x), float(y), float(z))) for symbol, x, y, z in rows]


def _water() -> tuple[np.ndarray, np.ndarray]:
    """Coordinates (molecule, O/H/H, xyz) and lattice vectors of the stored box."""
    numbers = re.findall(r'Lattice="([^"]*)"', _lines("water216")[1])[0]
    box = np.array([xyz for _, xyz in geometry("water216")]).reshape(-1, 3, 3)
    return box, np.array(numbers.split(), dtype=float).reshape(3, 3)


def _repeated(
    coords: np.ndarray, lattice: np.ndarray, repeat: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates (n, 3), cell after cell, and the lattice of a supercell."""
    if np.shape(repeat) != (3,):
        raise ValueError(f"repeat={repeat!r} must be three integers, such as (2, 2, 1).")
    counts = [_checks.integer(n, "repeat", 1) for n in repeat]
    shifts = np.array(list(product(*map(range, counts)))) @ lattice
    return (shifts[:, None] + coords.reshape(-1, 3)).reshape(-1, 3), lattice * np.c_[counts]


def _atoms(symbols: str, coords: np.ndarray) -> Atoms:
    """With `symbols` over and over."""
    rows = coords.reshape(-1, 3).tolist()
    return [(symbols[i % len(symbols)], (x, y, z)) for i, (x, y, z) in enumerate(rows)]


def _depolarised(box: np.ndarray) -> np.ndarray:
    """The molecules turned about their oxygen atoms, as little as can be, to no net dipole."""
    oxygen, arms = box[:, :1], box - box[:, :1]
    for _ in range(6):  # Newton's method
        dipoles = arms.sum(axis=1)
        response = np.vdot(dipoles, dipoles) * np.eye(3) - dipoles.T @ dipoles
        field = np.linalg.solve(response, -dipoles.sum(axis=0))
        arms = arms @ Rotation.from_rotvec(np.cross(dipoles, field)).as_matrix().transpose(0, 2, 1)
    return oxygen + arms


def water_box(repeat: tuple[int, int, int] = (1, 1, 1)) -> tuple[Atoms, np.ndarray]:
    """The box, `repeat` times along each axis: atoms and lattice, for `pbc.gto.M(atom=, a=)`."""
    coords, lattice = _repeated(*_water(), repeat)
    return _atoms("OHH", coords), lattice


def water_droplet(n: int, polarised: bool = True) -> Atoms:
    """The `n` molecules nearest the centre of the box repeated 4 x 4 x 4 times or more.

    Args:
        n: the number of molecules.
        polarised: the box has a dipole, whose field closes the gap of a droplet beyond some 55,000
            atoms. With False, each molecule is first turned by a few degrees, so that it has none.
    """
    n = _checks.integer(n, "n", 1)
    repeat = 4
    while 216 * repeat**3 * np.pi / 6 < 1.2 * n:  # the sphere must lie well inside the cube
        repeat += 2
    box, lattice = _water()
    coords, lattice = _repeated(box if polarised else _depolarised(box), lattice, (repeat,) * 3)
    coords = coords.reshape(-1, 3, 3)
    distance = np.linalg.norm(coords[:, 0] - lattice.sum(axis=0) / 2, axis=1)
    return _atoms("OHH", coords[np.argsort(distance, kind="stable")[:n]])


def solvated_peptide(repeat: tuple[int, int, int] = (1, 1, 1)) -> tuple[Atoms, np.ndarray]:
    """Deca-alanine in the water box, `repeat` times along each axis: atoms and lattice.

    The molecules that the peptide displaces are left out, and nothing is relaxed. A sixth of the
    atoms belong to peptides. (2, 2, 2) has about 5,000 atoms, and (4, 4, 5) about 50,000.
    """
    (box, lattice), peptide = _water(), geometry("ala10")
    symbols, solute = "".join(symbol for symbol, _ in peptide), np.array([x for _, x in peptide])
    solute += lattice.sum(axis=0) / 2 - (solute.min(axis=0) + solute.max(axis=0)) / 2
    edges, heavy = lattice.diagonal(), np.array(list(symbols)) != "H"
    to_heavy = KDTree(solute[heavy] % edges, boxsize=edges).query(box[:, 0])[0]
    to_any = KDTree(solute % edges, boxsize=edges).query(box)[0].min(axis=1)
    box = box[(to_heavy > _CLEARANCE[0]) & (to_any > _CLEARANCE[1])]
    coords, lattice = _repeated(np.vstack([solute, *box]), lattice, repeat)
    return _atoms(symbols + "OHH" * len(box), coords), lattice
