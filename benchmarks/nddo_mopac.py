"""Run MOPAC for the NDDO benchmarks.

As a script, recompute tests/data/nddo_<name>.json for the names given: more, g2, elements, terms.
"""

import json
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import _common
import numpy as np

from pyscf_ext._files import atomic_path

DATA = Path(__file__).resolve().parent.parent / "tests" / "data"
MULTIPLICITIES = ["SINGLET", "DOUBLET", "TRIPLET", "QUARTET"]


def run_mopac(keywords, atoms):
    """The text of MOPAC's auxiliary file for `atoms` in ångström."""
    if not (program := _common.find_peer("mopac", "MOPAC")):
        sys.exit(0)
    rows = [f"{symbol} {x:.10f} 1 {y:.10f} 1 {z:.10f} 1" for symbol, (x, y, z) in atoms]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "job.mop").write_text("\n".join([keywords, "", "", *rows, ""]))
        subprocess.run([program, "job.mop"], cwd=folder, check=True, capture_output=True)
        suffix = "aux" if "AUX" in keywords else "out"
        return Path(folder, f"job.{suffix}").read_text()


def mopac_blas():
    """The folder and name of the BLAS library that MOPAC loads, which decides much of its speed."""
    ldd, program = shutil.which("ldd"), _common.find_peer("mopac", "MOPAC")
    libraries = subprocess.check_output([ldd, program], text=True) if ldd and program else ""
    found = re.findall(r"blas\S* => (/\S+)", libraries)
    return "/".join(Path(found[0]).resolve().parts[-2:]) if found else "unknown"


def conditions():
    return (
        "Convergence criteria are the defaults, unless a row names one. MOPAC 22.0.6 is Debian's;"
        f" its BLAS is `{mopac_blas()}`. Its time is that of the process; ours begins with the"
        " Mole."
    )


def final_heat(text):
    """The heat of formation in an output file, in kcal/mol."""
    return float(re.findall(r"FINAL HEAT OF FORMATION =\s*(\S+)", text)[-1])


def numbers(text, key):
    """The values of one entry of an auxiliary file."""
    values = re.findall(rf"^ {re.escape(key)}[^=\n]*=([-+\d.D\s]+?)\n ?[A-Z#]", text, re.MULTILINE)
    return np.array(values[-1].replace("D", "E").split(), dtype=float)


def converged(case, atoms):
    keywords = f"{case['method']} 1SCF GRADIENTS RELSCF=0.0001 GEO-OK AUX(PRECISION=9)"
    keywords += f" CHARGE={case['charge']} {'MMOK' if case.get('peptide') else 'NOMM'}"
    if case["spin"]:
        keywords += f" UHF {MULTIPLICITIES[case['spin']]}"
    return run_mopac(keywords, atoms)


def slope(case, atom, axis, step=1e-3):
    """A central difference of MOPAC's heats of formation, in kcal/mol/Å."""
    heats = []
    for shift in (step, -step):
        atoms = [(symbol, list(position)) for symbol, position in case["atoms"]]
        atoms[atom][1][axis] += shift
        heats.append(numbers(converged(case, atoms), "HEAT_OF_FORMATION")[0])
    return round((heats[0] - heats[1]) / (2 * step), 5)


def reference(case):
    """The case with MOPAC's results."""
    text = converged(case, case["atoms"])
    if "slopes" in case:
        case["slopes"] = [[atom, axis, slope(case, atom, axis)] for atom, axis, _ in case["slopes"]]
    results = {"heat_of_formation_kcal": round(numbers(text, "HEAT_OF_FORMATION")[0], 7)}
    if len(case["atoms"]) > 1:
        results["charges"] = numbers(text, "ATOM_CHARGES").round(7).tolist()
        results["dipole_debye"] = numbers(text, "DIP_VEC").round(6).tolist()
        gradient = numbers(text, "GRADIENTS").reshape(-1, 3)
        results["gradient_kcal_per_angstrom"] = gradient.round(5).tolist()
    return case | results


if __name__ == "__main__":
    for path in (DATA / f"nddo_{name}.json" for name in sys.argv[1:]):
        cases = [json.dumps(reference(case)) for case in json.loads(path.read_text())]
        with atomic_path(path) as temporary:
            temporary.write_text("[\n" + ",\n".join(cases) + "\n]\n")
