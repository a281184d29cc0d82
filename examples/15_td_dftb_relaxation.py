"""Distyrylstilbene, of 54 atoms, relaxes from S4: surface hopping on TD-DFTB.

python 15_td_dftb_relaxation.py 16 200    # 16 trajectories of 200 steps; run it again to resume
"""

# Takes minutes.

import sys

import numpy as np
from pyscf import gto
from pyscf.data import nist

from pyscf_ext import dftb, dynamics, samples

count, steps = map(int, sys.argv[1:]) if sys.argv[1:] else (2, 100)

mol = gto.M(atom=samples.geometry("distyrylstilbene"), verbose=0)  # a minimum of this method
mf = dftb.DFTB(mol, "mio-1-1").run()
# Straight lines describe the soft torsions of the chain badly, so those start at rest.
starts = dynamics.wigner(mol, mf.Hessian().kernel(), count, lowest_wavenumber=200)

td = mf.TDDFT().set(nstates=7)
# Along the velocity, the kinetic energy of all 54 atoms would pay for any hop upwards.
options = {"state": 4, "dt": 20.0, "rescale": "gradient"}
runs = dynamics.run_ensemble(td, starts, "distyrylstilbene", steps=steps, **options)
for number, run in enumerate(runs):
    change = np.abs(run.e_tot - run.e_tot[0]).max() * nist.HARTREE2EV
    print(f"trajectory {number}: ends in S{run.state[-1]}, total energy within {change:.3f} eV")
dynamics.plot_populations(runs, "td_dftb_relaxation.png")
