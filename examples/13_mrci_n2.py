"""N2 dissociates by CASSCF, MR-CISD and MR-CISD+Q, beside full CI in the same orbitals."""

# Takes minutes.

import matplotlib.pyplot as plt
import numpy as np
from pyscf import gto, mcscf, scf

from pyscf_ext import fci, mrci

distances = [0.9, 1.0, 1.1, 1.2, 1.4, 1.6, 1.9, 2.3, 3.0]
active = {"Ag": 1, "B1u": 1, "B2u": 1, "B3u": 1, "B2g": 1, "B3g": 1}  # the 2p orbitals
energies = []
for distance in distances:
    mol = gto.M(atom=f"N 0 0 0; N 0 0 {distance}", basis="6-31g", symmetry="D2h", verbose=0)
    mf = scf.RHF(mol).run()
    mc = mcscf.CASSCF(mf, 6, 6).fix_spin_(ss=0)
    mc.run(mcscf.sort_mo_by_irrep(mc, mf.mo_coeff, active, {"Ag": 2, "B1u": 2}))

    method = mrci.MRCI(mc, frozen=2).run()  # correlates the 2s orbitals too

    full = mcscf.CASCI(mf, mol.nao - 2, 10)
    full.fcisolver = fci.FCI(mol).set(conv_tol=1e-7)
    full.fix_spin_(ss=0).run(mc.mo_coeff)
    energies.append([mc.e_tot, method.e_tot, method.e_tot + method.davidson_correction, full.e_tot])
    print(f"{distance:.1f} Å", *(f"{e:.6f}" for e in energies[-1]))

casscf, plain, corrected, exact = np.transpose(energies)
figure, (curves, errors) = plt.subplots(1, 2, figsize=(9, 3.8), layout="tight")
curves.plot(distances, casscf, "o-", color="C2", label="CASSCF(6,6)")
for label, curve in [("MR-CISD", plain), ("MR-CISD+Q", corrected)]:
    curves.plot(distances, curve, "o-", label=label)
    errors.plot(distances, 1e3 * (curve - exact), "o-")
curves.plot(distances, exact, "k--", label="full CI")
errors.axhline(0, color="k", linestyle="--")
curves.set(xlabel="N-N distance, Å", ylabel="Energy, hartree", title="N$_2$ in 6-31G")
errors.set(xlabel="N-N distance, Å", ylabel="Millihartree", title="Above full CI")
curves.legend()
figure.savefig("mrci_n2.png", dpi=90)
