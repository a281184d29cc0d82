"""Relax the atoms and the cell of strained silicon carbide with ASE, from forces and stress."""

from ase.build import bulk
from ase.filters import FrechetCellFilter
from ase.optimize import BFGS
from ase.units import GPa

from pyscf_ext import dftb
from pyscf_ext.semiempirical.ase import Calculator

atoms = bulk("SiC", "zincblende", a=4.2)
atoms.set_cell(atoms.cell @ [[1, 0.03, 0], [0.03, 1, 0], [0, 0, 1.02]], scale_atoms=True)
atoms.calc = Calculator(dftb.DFTB, params="pbc-0-3", kpts=(6, 6, 6))
print(f"start: pressure {-atoms.get_stress()[:3].mean() / GPa:.1f} GPa")

optimiser = BFGS(FrechetCellFilter(atoms), logfile=None)
assert optimiser.run(fmax=1e-3, steps=100)
edge = (4 * atoms.get_volume()) ** (1 / 3)
print(
    f"after {optimiser.nsteps} steps: cubic edge {edge:.3f} Å, angles", atoms.cell.angles().round(1)
)
