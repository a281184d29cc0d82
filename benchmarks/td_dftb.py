"""TD-DFTB beside DFTB+: a single point, a surface-hopping step, and memory."""

import sys
import tempfile
import time
from functools import partial
from itertools import product
from pathlib import Path

import _dftbplus
import numpy as np
from _common import (
    Timing,
    alternate,
    digits,
    find_peer,
    headline,
    in_fresh_process,
    main,
    report,
    table,
)
from pyscf import gto
from pyscf.data import nist
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from pyscf_ext import dftb, dynamics

NSTATES = 10
CONV_TOL = 1e-6  # of the charges, in both programs
SOLVERS = {"Stratmann": "Stratmann {}", "ARPACK": "Arpack {}"}


def _shaken(carbons, hydrogens):
    """Atoms 0.01 Å off their places, as in a trajectory, so that no symmetry is left."""
    coords = np.vstack([carbons, hydrogens])
    coords += 0.01 * np.random.default_rng(0).standard_normal(coords.shape)
    symbols = ["C"] * len(carbons) + ["H"] * len(hydrogens)
    return gto.M(atom=list(zip(symbols, coords, strict=True)), verbose=0, max_memory=4000)


def _hydrogens(carbons):
    """One on each sp2 carbon with two neighbours."""
    out = []
    for centre, near in zip(carbons, KDTree(carbons).query_ball_point(carbons, 1.6), strict=True):
        if len(near) == 3:
            away = (centre - carbons[near]).sum(axis=0)
            out.append(centre + 1.09 * away / np.linalg.norm(away))
    return np.array(out)


def _hexagon(centre, bond, turn=0.0):
    angles = np.radians(60 * np.arange(6) + turn)
    return centre + bond * np.column_stack([np.cos(angles), np.sin(angles), np.zeros(6)])


def flake(shells):
    """Benzene rings on a triangular lattice: hexabenzocoronene for 1, C114H30 for 2, and so on."""
    span = range(-shells, shells + 1)
    centres = [(i, j) for i, j in product(span, span) if abs(i + j) <= shells]
    cell = 3 * 1.42 * np.array([[1, 0, 0], [0.5, 0.75**0.5, 0]])
    carbons = np.vstack([_hexagon(np.array(centre) @ cell, 1.42) for centre in centres])
    return _shaken(carbons, _hydrogens(carbons))


def phenylene_vinylene(rings):
    """A chain of 14 rings - 2 atoms, with each ring turned by 10 degrees."""
    parts, x = [], np.array([1.0, 0, 0])
    kink = 1.35 * np.array([np.cos(0.95), np.sin(0.95), 0])
    for k in range(rings):
        centre = k * ((2.8 + 2 * 1.46) * x + kink)
        turn = Rotation.from_rotvec(np.radians(10 * (-1) ** k) * x)
        parts.append(centre + turn.apply(_hexagon(0, 1.40)))
        if k < rings - 1:
            parts.append([centre + 2.86 * x, centre + 2.86 * x + kink])
    carbons = np.vstack(parts)
    return _shaken(carbons, _hydrogens(carbons))


def run_peer(program, mol, solver):
    """The excitation energies and the gradient of the first state, from one run of DFTB+."""
    casida = f"""ExcitedState {{ Casida {{
        NrOfExcitations = {NSTATES}; StateOfInterest = 1; Symmetry = Singlet
        Diagonaliser = {SOLVERS[solver]}
    }} }}"""
    tags = _dftbplus.run(program, mol, "mio-1-1", f"SCCTolerance = {CONV_TOL}", casida).tags
    return np.sqrt(tags["exc_energies_sqr"]), -tags["forces"].reshape(-1, 3)


def single_point(mol):
    """All that `run_peer` does, but that parameter files stay cached after the first call."""
    td = dftb.DFTB(mol).run(conv_tol=CONV_TOL).TDDFT().run(nstates=NSTATES)
    return td.e, td.Gradients().kernel(state=1)


def _clocked(method, seconds):
    def call(*args):
        start = time.perf_counter()
        result = method(*args)
        seconds.append(time.perf_counter() - start)
        return result

    return call


def hopping_step(mol, steps):
    """The mean seconds of a step at 300 K, and the share of them that is not the method's."""
    surfaces = dynamics.surfaces_of(dftb.DFTB(mol).TDDFT().set(nstates=NSTATES))
    inside, marks = [], []
    surfaces.solve, surfaces.gradient = (
        _clocked(method, inside) for method in (surfaces.solve, surfaces.gradient)
    )
    spread = np.sqrt(300 * nist.BOLTZMANN / nist.HARTREE2J / surfaces.masses)[:, None]
    velocities = spread * np.random.default_rng(0).standard_normal((mol.natm, 3))

    def mark(frame):
        marks.append((time.perf_counter(), sum(inside)))

    with tempfile.TemporaryDirectory() as folder:
        options = {"file": Path(folder) / "run.h5", "callback": mark, "progress": False}
        dynamics.SurfaceHopping(surfaces, 1, 20.0, velocities=velocities, **options).kernel(steps)
    whole, method = np.subtract(marks[-1], marks[0])
    return whole / (len(marks) - 1), 1 - method / whole


def _compare(name, mol, solvers, steps, once):
    program = find_peer("dftb+", "DFTBPLUS")
    peers = {solver: partial(run_peer, program, mol, solver) for solver in solvers if program}
    runs = []
    ours = {
        "point": partial(single_point, mol),
        "step": lambda: runs.append(hopping_step(mol, steps)),
    }
    timings = alternate(ours | peers, once=peers if once else ())
    point, step = timings["point"], Timing([seconds for seconds, _ in runs])
    rows = [
        ["pyscf_ext, single point", point, "", ""],
        ["pyscf_ext, surface-hopping step", step, "", ""],
    ]
    for solver in peers:
        pairs = zip(point.result, timings[solver].result, strict=True)
        errors = [f"{abs(a - b).max():.0e}" for a, b in pairs]
        rows.append([f"DFTB+ 25.1, single point, {solver}", timings[solver], *errors])
    headlines = []
    if peers:
        best = min((timings[solver] for solver in peers), key=lambda timing: timing.median)
        headlines = [
            headline(f"TD-DFTB, {work}, {name}", peer, timing, best, mol.natm)
            for work, peer, timing in (
                (f"{NSTATES} singlets and a gradient", "DFTB+ 25.1", point),
                ("surface-hopping step", "DFTB+ 25.1, single point", step),
            )
        ]
    report(
        f"TD-DFTB: {mol.natm} atoms",
        f"{name[0].upper()}{name[1:]} with mio-1-1: the ground state to {CONV_TOL:g}, {NSTATES}"
        " singlets and the gradient of the first. DFTB+ is timed as a whole process, and pyscf_ext"
        f" after its import; only its first run reads the parameter files."
        f" A step is the mean of {steps}, of 0.5 fs at 300 K.",
        table(["Run", "Seconds", "Largest difference: energy", "gradient"], rows),
        "The overlap, the file and the rest of the driver take"
        f" {np.median([share for _, share in runs]):.0%} of a step.",
        headlines=headlines,
    )


def small():
    _compare("hexabenzocoronene", flake(1), SOLVERS, 30, once=False)


def medium():
    _compare("a phenylene-vinylene chain", phenylene_vinylene(14), ["Stratmann"], 6, once=True)


def _stages(rings):
    mol, clock = phenylene_vinylene(rings), [time.process_time()]
    mf = dftb.DFTB(mol).run(conv_tol=CONV_TOL, verbose=4, stdout=sys.stderr)  # takes minutes
    clock.append(time.process_time())
    td = mf.TDDFT().run(nstates=NSTATES)
    clock.append(time.process_time())
    td.Gradients().kernel(state=1)
    assert td.converged.all()
    return mol.natm, len(td.mo_coeff), np.diff([*clock, time.process_time()])


def large():
    (natm, nao, seconds), peak = in_fresh_process(_stages, 72)
    report(
        "TD-DFTB: memory",
        f"A phenylene-vinylene chain of {natm} atoms and {nao} orbitals. One run; the times are"
        " processor seconds.",
        table(
            ["Ground state (s)", f"{NSTATES} singlets (s)", "Gradient (s)", "Peak memory (GB)"],
            [[*map(digits, seconds), digits(peak / 1e9)]],
        ),
    )


if __name__ == "__main__":
    main(small=small, medium=medium, large=large)
