"""A trajectory of SHARC's sharc.x on our interface, beside ours from the same start.

Needs sharc.x on the PATH, or its path in SHARC_X. Name cases to run only those. With `--keep`,
SHARC's folders stay in the current one, with a copy of every request.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from _common import find_peer, report, table
from pyscf import gto, mcscf, scf
from pyscf.data import elements, nist

from pyscf_ext import dftb, dynamics, fci, samples
from pyscf_ext.dynamics.surfaces import nuclear_masses

DT = 20.0
FORMALDEHYDE = "C 0 0 0; O 0 0 1.2167; H 0 0.9259 -0.5963; H 0 -0.9259 -0.5963"
TWISTED = "C 0 0 0; N 0 0 1.35; H .95 0 -.52; H -.95 0 -.52; H .5 .71 1.9; H -.5 -.71 1.9"


def tda():
    mf = scf.RHF(gto.M(atom=FORMALDEHYDE, verbose=0)).run()
    toml = 'method = "tda"\nxc = "hf"\nbasis = "sto-3g"\n'
    return "CH2O, TDA/STO-3G, from S3", mf.TDA().set(nstates=4), toml, 5, {"state": 3}, 12


def casscf():
    mol = gto.M(atom=TWISTED, charge=1, verbose=0)
    mc = mcscf.CASSCF(scf.RHF(mol).run(), 2, 2)
    mc.fcisolver = fci.FCI(mol)
    mc = mc.fix_spin_(ss=0).state_average_([0.5, 0.5]).run(conv_tol=1e-10)
    toml = 'method = "casscf"\nbasis = "sto-3g"\nncas = 2\nnelecas = 2\nconv_tol = 1e-10\n'
    return (
        "CH2NH2+, SA-CASSCF(2,2)/STO-3G, from S1, with the gap rule",
        mc,
        toml,
        2,
        {"ground_gap": 0.1},
        6,
    )


def tight_binding():
    td = dftb.DFTB(gto.M(atom=samples.geometry("uracil"), verbose=0)).run().TDDFT().set(nstates=4)
    return "Uracil, TD-DFTB, from S2", td, 'method = "td-dftb"\n', 5, {"state": 2}, 10


def run_sharc(program, folder, mol, velocities, toml, nstates, options, steps):
    """Energies, geometries, populations and active states, from SHARC's output.dat."""
    (folder / "QM").mkdir(parents=True)
    (folder / "QM" / "pyscf_ext.toml").write_text(toml)
    (folder / "QM" / "runQM.sh").write_text(
        "cd QM\ncp QM.in request.$(ls | grep -c request)\n"
        f"{sys.executable} -m pyscf_ext sharc QM.in\n"
    )
    atoms = zip(mol.elements, mol.atom_coords(), nuclear_masses(mol) / nist.AMU2AU, strict=True)
    rows = [f"{s} {elements.charge(s)}.0 {x} {y} {z} {mass}\n" for s, (x, y, z), mass in atoms]
    (folder / "geom").write_text("".join(rows))
    np.savetxt(folder / "veloc", velocities)
    gap = options.get("ground_gap")
    keywords = [
        *('geomfile "geom"', "veloc external", 'velocfile "veloc"', "rngseed 1", "coeff auto"),
        *(f"nstates {nstates}", f"charge {mol.charge}", f"state {options.get('state', 1) + 1} mch"),
        f"stepsize {DT * dynamics.FEMTOSECONDS}",
        f"tmax {(steps + 0.001) * DT * dynamics.FEMTOSECONDS}",
        *("nsubsteps 25", "surf mch", "coupling overlap", "nospinorbit", "nogradcorrect"),
        *("ekincorrect parallel_vel", "decoherence_scheme edc", "grad_select", "select_directly"),
        *("output_format ascii", "ezero 0.0", "write_overlap", "decoherence_param 0.1"),
        *([f"force_hop_to_gs {gap * nist.HARTREE2EV}"] if gap else []),
    ]
    (folder / "input").write_text("\n".join(keywords) + "\n")
    subprocess.run([program, "input"], cwd=folder, check=True)
    text = (folder / "output.dat").read_text()

    def blocks(number):
        found = re.findall(rf"^! {number} .*\n((?:[^!].*\n)+)", text, re.M)
        return np.array([block.split() for block in found], float)

    energies = blocks(1).view(complex)[:, :: nstates + 1].real
    states = blocks(8)[:, 1].astype(int) - 1
    return energies, blocks(11).reshape(-1, mol.natm, 3), abs(blocks(5).view(complex)) ** 2, states


def compare(program, folder, case):
    name, method, toml, nstates, options, steps = case()
    mol, masses = method.mol, nuclear_masses(method.mol)[:, None]
    velocities = np.random.default_rng(0).normal(size=(mol.natm, 3)) * np.sqrt(0.002 / masses)
    energies, coords, populations, states = run_sharc(
        program, folder, mol, velocities, toml, nstates, options, steps
    )
    options |= {"decoherence_on": "populations", "rescale": "velocity", "velocities": velocities}
    ours = dynamics.SurfaceHopping(method, dt=DT, file=False, **options).kernel(steps)
    # The programs draw other random numbers, so only frames up to a differing hop compare.
    same = np.cumsum(states != ours.state) == 0
    before_hop = same & (np.cumsum(ours.state != ours.state[0]) == 0)
    return [
        name,
        f"{same.sum() - 1} of {steps}",
        sum(frame < same.sum() for frame, _, _ in ours.hops),
        f"{abs(coords - ours.coords)[same].max():.0e}",
        f"{abs(energies - ours.energies)[same].max():.0e}",
        f"{abs(populations - abs(ours.amplitudes) ** 2)[before_hop].max():.0e}",
        f"{1 - populations[before_hop, states[0]].min():.1e}",
    ]


if __name__ == "__main__" and (sharc := find_peer("sharc.x", "SHARC_X")):
    cases = [tda, casscf, tight_binding]
    chosen = [case for case in cases if case.__name__ in sys.argv] or cases
    with tempfile.TemporaryDirectory() as temporary:
        root = Path("." if "--keep" in sys.argv else temporary)
        results = [compare(sharc, root / case.__name__, case) for case in chosen]
    report(
        "Dynamics: SHARC on our interface, beside our own trajectory",
        "SHARC 4.0's `sharc.x` calls `python -m pyscf_ext sharc`. Both programs start from the same"
        " geometry and velocities, with steps of 20 atomic units and decoherence on populations."
        " The table has the largest differences over the steps in which both are on one state;"
        " populations compare up to the first hop.",
        table(
            [
                *("System", "Steps compared", "Hops in them", "Positions (bohr)"),
                *("Energies (hartree)", "Populations", "Population that left the initial state"),
            ],
            results,
        ),
    )
