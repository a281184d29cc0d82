"""Ethylene relaxes on TD-DFTB: from Wigner samples to the figures of a paper.

python 19_ensemble_analysis.py 40 200 2    # samples, steps and processes; run again to resume
"""

import sys

from matplotlib import pyplot
from pyscf import gto
from pyscf.data.nist import HARTREE2EV

from pyscf_ext import dftb, dynamics

count, steps, processes = map(int, sys.argv[1:]) if sys.argv[1:] else (1, 50, 1)

atom = """C 0 0 0.6635; C 0 0 -0.6635; H 0 0.9321 1.2365; H 0 -0.9321 1.2365;
          H 0 0.9321 -1.2365; H 0 -0.9321 -1.2365"""  # the DFTB minimum
mf = dftb.DFTB(gto.M(atom=atom, verbose=0)).run()
td = mf.TDDFT().set(nstates=5)

samples = dynamics.wigner(mf.mol, mf.Hessian().kernel(), count)
starts = dynamics.excite(td, samples, window=(6.8 / HARTREE2EV, 8.4 / HARTREE2EV))
runs = dynamics.run_ensemble(
    td,
    starts,
    "ethylene",
    steps=steps,
    processes=processes,
    ground_gap=0.3 / HARTREE2EV,  # a single reference cannot cross the ground state
    callback=lambda frame: frame.state == 0,
)
print(runs.summary())

axes = pyplot.subplots(2, 2, figsize=(11, 7), layout="constrained")[1].ravel()
dynamics.population_statistics(runs).plot(ax=axes[0])
dynamics.population_statistics(runs, basis="diabatic").plot(ax=axes[1])
if any(run.state[-1] == 0 for run in runs):
    lifetime = dynamics.fit_lifetime(runs, delay=True)
    print("Excited states:", lifetime)
    lifetime.plot(ax=axes[2])
dynamics.internal_coordinate(runs, atoms=(2, 0, 1, 4)).plot("ethylene.png", axes[3])
