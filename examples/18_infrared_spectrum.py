"""The infrared spectrum of methanol from DFTB3 with dispersion, and its free energy."""

import matplotlib.pyplot as plt
import numpy as np
from pyscf import gto
from pyscf.geomopt.geometric_solver import optimize
from pyscf.hessian import thermo

from pyscf_ext import dftb, samples


def model(mol):
    return dftb.DFTB(mol, "3ob-3-1").set(disp="d3bj")


mol = optimize(model(gto.M(atom=samples.geometry("methanol"), verbose=0)))
mf = model(mol).run()
hessian = mf.Hessian()
wavenumbers, intensities = hessian.infrared()
modes = thermo.harmonic_analysis(mol, hessian.de)
print(f"G(298 K) = {thermo.thermo(mf, modes['freq_au'])['G_tot'][0]:.6f} hartree")

grid, half_width = np.arange(0, 4000), 15
lines = half_width / np.pi / ((grid[:, None] - wavenumbers) ** 2 + half_width**2)
plt.figure(figsize=(6, 3.2), layout="constrained")
plt.plot(grid, lines @ intensities)
plt.plot(wavenumbers, np.zeros_like(wavenumbers), "k|")
plt.gca().set(xlabel="Wavenumber (1/cm)", ylabel="Intensity (km/mol per 1/cm)", xlim=(4000, 0))
plt.savefig("infrared.png")
