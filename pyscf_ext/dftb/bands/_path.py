"""Paths through the Brillouin zone."""

import re
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from pyscf.data import nist

from pyscf_ext import _checks
from pyscf_ext.geometry import Geometry


def band_path(
    geometry: Geometry, path: str | None, points: Mapping[str, ArrayLike] | None, count: int
) -> tuple[np.ndarray, np.ndarray, list[tuple[float, str]]]:
    """`kpts`, `distance` and `ticks` of a `BandStructure`, with about `count` points."""
    lattice = np.asarray(geometry.lattice)
    if points is None:
        cell = _checks.optional_module("ase.cell", "ase").Cell(lattice * nist.BOHR)
        standard = cell.bandpath(npoints=0, pbc=np.arange(3) < geometry.dimension)
        path, points = path or standard.path, standard.special_points
    reciprocal = 2 * np.pi * np.linalg.inv(lattice).T
    runs = [re.findall("[A-Z][a-z0-9]*", run) for run in (path or "".join(points)).split(",")]
    if any(len(run) < 2 or not set(run) <= set(points) for run in runs):
        raise ValueError(
            f"path={path!r} must be runs of two or more of {', '.join(points)}, between commas."
        )
    corners = [
        _checks.real_array([points[n] for n in run], "points", 2) @ reciprocal for run in runs
    ]
    lengths = [np.linalg.norm(np.diff(run, axis=0), axis=1) for run in corners]
    if not all(run.all() for run in lengths):
        raise ValueError(f"path={path!r} has the same point twice in a row.")
    spacing = sum(run.sum() for run in lengths) / _checks.integer(count, "npoints", 2)
    kpts, distance, ticks, start = [], [], dict[float, str](), 0.0
    for names, run, length in zip(runs, corners, lengths, strict=True):
        at = start + np.append(0, np.cumsum(length))
        steps = np.append(0, np.cumsum(np.ceil(length / spacing)))
        along = np.arange(steps[-1] + 1)
        kpts.append(np.transpose([np.interp(along, steps, axis) for axis in run.T]))
        distance.append(np.interp(along, steps, at))
        for x, name in zip(at.tolist(), names, strict=True):
            ticks[x] = (f"{ticks[x]}|" if x in ticks else "") + ("Γ" if name == "G" else name)
        start = at[-1]
    return np.vstack(kpts), np.concatenate(distance), list(ticks.items())
