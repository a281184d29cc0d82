"""Running DFTB+ on a Mole or Cell."""

import re
import subprocess
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pyscf import gto

from pyscf_ext.dftb.parameters import _published

_BOHR = 0.529177249  # Å, as DFTB+ has it; PySCF's would strain the geometry by 7e-8


class Result(NamedTuple):
    """`tags` holds the real arrays of autotest.tag, flat, such as 'mermin_energy' and 'forces'."""

    tags: dict[str, np.ndarray]
    cycles: int


def _geometry(mol: gto.MoleBase, elements: list[str], periodic: bool) -> str:
    def line(vector: np.ndarray) -> str:
        return " ".join(f"{x:.12f}" for x in vector * _BOHR)

    lines = [f"{mol.natm} {'S' if periodic else 'C'}", " ".join(elements)]
    for k, (element, xyz) in enumerate(zip(mol.elements, mol.atom_coords(), strict=True)):
        lines.append(f"{k + 1} {elements.index(element) + 1} {line(xyz)}")
    return "\n".join([*lines, "0 0 0", *map(line, mol.lattice_vectors())] if periodic else lines)


def run(
    program: str,
    mol: gto.MoleBase,
    params: str,
    hamiltonian: str = "",
    other: str = "",
    mesh: tuple[int, int, int] = (1, 1, 1),
) -> Result:
    """The energy, forces and any stress of SCC-DFTB, with the published shells of `params`.

    Args:
        hamiltonian, other: more input, inside and outside the Hamiltonian's block.
        mesh: of k-points, centred on Γ, if `mol` is a Cell.
    """
    elements, periodic = list(dict.fromkeys(mol.elements)), hasattr(type(mol), "lattice_vectors")
    sets = _published.lineage(params)
    folders = [_published.locate(name, print) for name in sets]
    shells = {e: s for name in sets[::-1] for e, s in _published.SETS[name].shells.items()}
    pairs = [f"{a}-{b}" for a in elements for b in elements]
    paths = {p: path for f in folders[::-1] for p in pairs if (path := f / f"{p}.skf").exists()}
    files = "\n".join(f'{pair} = "{path}"' for pair, path in paths.items())
    if periodic:
        folding = " ".join(map(str, np.diag(mesh).ravel()))
        hamiltonian += f"\nKPointsAndWeights = SupercellFolding {{ {folding} 0 0 0 }}"
    momenta = "\n".join(f'{element} = "{shells[element]}"' for element in elements)
    text = f"""
        Geometry = GenFormat {{\n{_geometry(mol, elements, periodic)}\n}}
        Hamiltonian = DFTB {{
          SCC = Yes
          Charge = {mol.charge}
          SlaterKosterFiles {{\n{files}\n}}
          MaxAngularMomentum {{\n{momenta}\n}}
          {hamiltonian}
        }}
        Analysis {{ PrintForces = Yes; WriteBandOut = No }}
        Options {{ WriteAutotestTag = Yes; WriteDetailedOut = No; WriteCharges = No }}
        {other}
    """
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "dftb_in.hsd").write_text(text)
        done = subprocess.run([program], cwd=folder, capture_output=True, text=True)
        if done.returncode:
            raise RuntimeError(f"DFTB+ failed:\n{done.stdout[-1000:]}")
        tagged = Path(folder, "autotest.tag").read_text()
    arrays = re.findall(r"^(\S+)\s*:real:.*\n((?:[^:\n]*\n)*)", tagged, re.M)
    cycles = len(re.findall(r"^\s+\d+\s+-?0\.\d+E\S+\s+\S+\s+\S+$", done.stdout, re.M))
    return Result({name: np.array(values.split(), float) for name, values in arrays}, cycles)
