"""Small calculations that several test files share."""

from functools import cache

import numpy as np
from mrci import oracle
from pyscf import ao2mo, gto, mcscf, scf

WATER = "O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.757 -0.469"


@cache
def mean_field(atom=WATER, basis="6-31g", **options):
    return scf.RHF(gto.M(atom=atom, basis=basis, verbose=0, **options)).run(conv_tol=1e-12)


def model(h, eri, nelec):
    """An SCF object that holds a Hamiltonian in its own orbitals."""
    mol, n = gto.M(verbose=0), len(h)
    mol.nelectron, mol.spin, mol.incore_anyway = sum(nelec), nelec[0] - nelec[1], True
    mf = scf.RHF(mol)
    mf.get_hcore, mf.get_ovlp, mf._eri = (
        lambda *_: h,
        lambda *_: np.eye(n),
        ao2mo.restore(8, eri, n),
    )
    mf.mo_coeff, mf.converged = np.eye(n), True
    mf.mo_occ = sum(1.0 * (np.arange(n) < k) for k in nelec)
    return mf


def integrals(method, mf):
    """The constant, h and eri of a calculation's correlated orbitals, by PySCF's CASCI."""
    filled, correlated = method.orbital_indices
    mc = mcscf.CASCI(mf, correlated.size, method.space.nelec, ncore=filled.size)
    mc.mo_coeff = np.asarray(method.mo_coeff)[:, [*filled, *correlated]]
    h, constant = mc.get_h1eff()
    return constant, h, ao2mo.restore(1, mc.get_h2eff(), correlated.size)


def spectrum(method, mf):
    """All energies of a calculation's space, by dense diagonalisation."""
    constant, h, eri = integrals(method, mf)
    return constant + oracle.spectrum(method.space, h, eri)
