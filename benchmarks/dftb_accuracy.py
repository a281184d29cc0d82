"""The sparse DFTB solvers against the dense one: single points, and the drift of dynamics."""

import io
from typing import Any

import _common
import numpy as np
from pyscf import gto, md
from pyscf.data import nist
from pyscf.pbc import gto as pbc_gto

from pyscf_ext import dftb, samples

FEMTOSECOND = 1e-15 * nist.HARTREE2J / nist.HBAR  # in atomic units
SOLVERS = "local", "sp2"


def _run(mol: Any, solver: str, conv_tol: float) -> Any:
    mf = dftb.DFTB(mol, solver=solver).run(conv_tol=conv_tol)
    assert mf.converged
    return mf


def thresholds() -> None:
    atoms, lattice = samples.water_box()
    systems = {
        "184 waters": gto.M(atom=samples.water_droplet(184), verbose=0),
        "368 waters": gto.M(atom=samples.water_droplet(368), verbose=0),
        "box of 216 waters": pbc_gto.M(atom=atoms, a=lattice, verbose=0),
        "deca-alanine": gto.M(atom=samples.geometry("ala10"), verbose=0),
    }
    rows = []
    for name, mol in systems.items():
        exact = _run(mol, "dense", 1e-9)
        gradient = exact.Gradients().kernel()
        for conv_tol in 1e-4, 1e-5, 1e-6, 1e-7:
            row = [name, f"{conv_tol:.0e}"]
            for solver in SOLVERS:
                mf = _run(mol, solver, conv_tol)
                errors = (
                    mf.e_tot / exact.e_tot - 1,
                    mf.charges - exact.charges,
                    mf.Gradients().kernel() - gradient,
                )
                row += [f"{np.abs(error).max():.1e}" for error in errors]
            rows.append(row)
    columns = [f"{solver}: {what}" for solver in SOLVERS for what in ("energy", "charge", "force")]
    _common.report(
        "DFTB: errors of the sparse solvers",
        "mio-1-1, against the dense solver at `conv_tol=1e-9`: the relative error of the energy,"
        " and the largest error of a charge and of a force (hartree/bohr).",
        _common.table(["System", "`conv_tol`", *columns], rows),
    )


def _trajectory(solver: str, steps: int, dt: float) -> np.ndarray:
    """The total energy at each step, in hartree."""
    mol = gto.M(atom=samples.geometry("water_droplet64"), verbose=0)
    md.set_seed(0)
    velocities = md.distributions.MaxwellBoltzmannVelocity(mol, T=300, rng=md.rng)
    mf, energies = dftb.DFTB(mol, solver=solver).set(conv_tol=1e-5), []
    dynamics = md.NVE(mf, dt=dt * FEMTOSECOND, steps=steps, veloc=velocities, stdout=io.StringIO())
    dynamics.callback = lambda _: energies.append(dynamics.epot + dynamics.ekin)
    dynamics.run()
    assert dynamics.scanner.base.solver_used == solver
    return np.array(energies)


def drift(steps: int = 2000, dt: float = 0.5) -> None:
    picoseconds, rows = np.arange(steps) * dt / 1000, []
    for solver in "dense", "local", "sp2":
        energies = _trajectory(solver, steps, dt)
        line = np.polynomial.Polynomial.fit(picoseconds, energies, 1).convert()
        spread = np.std(energies - line(picoseconds))
        rows.append((solver, f"{line.coef[1]:.1e}", f"{spread:.1e}"))
        print(*rows[-1], flush=True)
    _common.report(
        "DFTB: drift of the energy in dynamics",
        f"NVE dynamics of 64 waters from the same start at 300 K: {steps} steps of {dt} fs,"
        " mio-1-1, `conv_tol=1e-5`, each SCF starting from the last. The drift is the slope of a"
        " line through the total energy.",
        _common.table(["Solver", "Drift (hartree/ps)", "Scatter about the line (hartree)"], rows),
    )


if __name__ == "__main__":
    _common.main(thresholds=thresholds, drift=drift)
