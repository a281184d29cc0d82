"""Whole DFTB single points at conv_tol=1e-5: time and memory up to 100,000 atoms."""

from collections.abc import Callable
from typing import Any, NamedTuple

import _common
import numpy as np
from pyscf import gto
from pyscf.pbc import gto as pbc_gto

from pyscf_ext import dftb, samples

SETTINGS = (
    "mio-1-1, `conv_tol=1e-5`; the time is that of making the `DFTB` object and of `kernel()`."
)
# One molecule per cell, in slipped stacks 3.5 Å apart, at 1.22 g/cm3.
CORONENE_CELL = np.array([[11.6, 0, 0], [5.8, 10.05, 0], [3.1, 0, 3.5]])


class Result(NamedTuple):
    seconds: float
    energy: float
    cycles: int
    solver: str
    atoms: int
    gap: float


def droplet(waters: int) -> Any:
    return gto.M(atom=samples.water_droplet(waters, polarised=False), verbose=0)


def box(repeat: tuple[int, int, int]) -> Any:
    atoms, lattice = samples.water_box(repeat)
    return pbc_gto.M(atom=atoms, a=lattice, verbose=0)


def coronene_box(repeat: tuple[int, int, int]) -> Any:
    symbols, coords = zip(*samples.geometry("coronene"), strict=True)
    flat = coords - np.mean(coords, axis=0)
    flat = flat @ np.linalg.svd(flat)[2].T
    images = (flat + cell @ CORONENE_CELL for cell in np.ndindex(*repeat))
    atoms = [atom for image in images for atom in zip(symbols, image, strict=True)]
    return pbc_gto.M(atom=atoms, a=CORONENE_CELL * np.array(repeat)[:, None], verbose=0)


def single_point(make: Callable[[Any], Any], size: Any, solver: str) -> Result:
    dftb.DFTB(droplet(2), solver="local").run()  # loads the kernels
    mol = make(size)
    options = {"conv_tol": 1e-5, "max_memory": 16000}
    seconds, mf = _common.timed(lambda: dftb.DFTB(mol, solver=solver).run(**options))
    assert mf.converged
    return Result(seconds, mf.e_tot, mf.cycles, mf.solver_used, mol.natm, mf._step.gap)


def _with_memory(cases: list[tuple[Callable[[Any], Any], Any, str]]) -> tuple[str, list[float]]:
    """A table of single points, each in a process of its own, and their seconds per atom."""
    rows, per_atom = [], []
    for case in cases:
        result, peak = _common.in_fresh_process(single_point, *case)
        per_atom.append(result.seconds / result.atoms)
        costs = result.seconds, 1e3 * per_atom[-1], peak / 2**30, peak / 1024 / result.atoms
        figures = [f"{cost:.{digits}f}" for cost, digits in zip(costs, (1, 3, 2, 0), strict=True)]
        size = [f"{result.atoms:,}", result.solver, result.cycles]
        rows.append([*size, *figures, f"{result.gap:.2f}", f"{result.energy:.7f}"])
    header = ["Atoms", "Solver", "Cycles", "Time (s)", "ms per atom", "Peak (GiB)", "KiB per atom"]
    return _common.table([*header, "Gap (hartree)", "Energy (hartree)"], rows), per_atom


def scaling() -> None:
    table, per_atom = _with_memory([(droplet, n, "auto") for n in (1667, 5000, 16667)])
    _common.report(
        "DFTB: water droplets of 5,000 to 50,000 atoms",
        f"{SETTINGS} Memory is the peak of the whole process, Python and PySCF included.",
        table,
        f"Time per atom changes by {per_atom[-1] / per_atom[0] - 1:+.0%}.",
    )


def large() -> None:
    _common.report(
        "DFTB: 100,000 atoms",
        f"Periodic water. {SETTINGS} Memory is the peak of the whole process.",
        _with_memory([(box, (6, 6, 5), "auto")])[0],
    )


def coronene() -> None:
    sizes = {(2, 2, 4): ("dense", "sp2", "auto"), (3, 3, 6): ("sp2", "auto")}
    cases = [(coronene_box, size, solver) for size, solvers in sizes.items() for solver in solvers]
    _common.report(
        "DFTB: a box of coronene",
        f"Periodic slipped stacks, 3.5 Å apart. {SETTINGS} The last of each size is `auto`.",
        _with_memory(cases)[0],
    )


if __name__ == "__main__":
    _common.main(scaling=scaling, large=large, coronene=coronene)
