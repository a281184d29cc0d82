"""The bands and the density of states of silicon, with the set that was fitted to them."""

import matplotlib.pyplot as plt
import numpy as np
from pyscf.data import nist
from pyscf.pbc import gto

from pyscf_ext import dftb

edge = 5.431  # Å
atoms = [("Si", np.zeros(3)), ("Si", np.full(3, edge / 4))]
cell = gto.M(atom=atoms, a=edge / 2 * (1 - np.eye(3)), verbose=0)
mf = dftb.DFTB(cell, "siband-1-1", kpts=(6, 6, 6)).run()

bands = mf.band_structure("LGXU,KG")
valence, conduction = bands.energies[0, :, 3], bands.energies[0, :, 4]
print(f"indirect gap: {(conduction.min() - valence.max()) * nist.HARTREE2EV:.2f} eV")

left, right = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")[1]
bands.plot(ax=left)
mf.density_of_states(kpts=(16, 16, 16), width=0.008).plot("bands.png", right)
