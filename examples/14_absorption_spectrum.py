"""The absorption spectrum of uracil from TD-DFTB3: at the minimum, and from a Wigner ensemble.

python 14_absorption_spectrum.py 500    # the number of geometries
"""

import sys

from pyscf import gto
from pyscf.geomopt.geometric_solver import optimize

from pyscf_ext import dftb, dynamics, samples, spectra

count = int(sys.argv[1]) if sys.argv[1:] else 20

mol = gto.M(atom=samples.geometry("uracil"), verbose=2)
mol = optimize(dftb.DFTB(mol, "3ob-3-1"), convergence_set="gau_tight")
mf = dftb.DFTB(mol, "3ob-3-1").run()
td = mf.TDDFT().run(nstates=20)  # PySCF's TDDFT would serve as well
td.analyze(verbose=3)

geometries = dynamics.wigner(mol, mf.Hessian().kernel(), count, temperature=300)
axes = spectra.absorption(td, width=0.3).plot(label="minimum")
ensemble = spectra.absorption(td, geometries, width=0.15)
ensemble.plot("absorption.png", ax=axes, label=f"{count} geometries")
print(f"The ensemble's spectrum is complete below {ensemble.complete_below:.1f} eV.")
