"""The spin constants that no set publishes, and two published ones, computed from the atom."""

import numpy as np
import pytest
import scipy.linalg
from dftb.systems import molecule, run
from pyscf import dft, gto

from pyscf_ext.dftb.parameters import _spin

# The electrons of each s, p and d shell, as the Slater-Koster files have them.
CONFIGURATIONS = {
    "B": ([2, 2], [1], []),
    "C": ([2, 2], [2], []),
    "Sc": ([2, 2, 2, 2], [6, 6], [1]),
    "Ti": ([2, 2, 2, 2], [6, 6], [2]),
    "Fe": ([2, 2, 2, 1], [6, 6], [7]),
    "Co": ([2, 2, 2, 1], [6, 6], [8]),
}


def atomic_constants(element):
    """W_ll' = d(e_l,alpha - e_l,beta) / 2 dm_l' for the valence shells of a spherical PBE atom."""
    electrons, step = CONFIGURATIONS[element], 0.02
    valence = (0, 2) if electrons[2] else (0, 1)
    shells = [(0, 18, 0.015, 2.3), (1, 10, 0.03, 2.5), (2, 7, 0.05, 2.6)][: valence[1] + 1]
    mol = gto.M(atom=element, basis=gto.etbs(shells), spin=None, verbose=0)
    mf = dft.UKS(mol, xc="pbe")
    mf.grids.atom_grid, mf.grids.prune = (90, 26), None
    core, overlap = mf.get_hcore(), mf.get_ovlp()
    starts = np.cumsum([0] + [n * (2 * ell + 1) for ell, n, *_ in shells])

    def density(focks, polarised):
        dm, levels = np.zeros((2, mol.nao, mol.nao)), np.zeros((2, 3))
        for spin, ell in np.ndindex(2, len(shells)):
            whole, radial = (slice(starts[ell], starts[ell + 1], k) for k in (1, 2 * ell + 1))
            e, c = scipy.linalg.eigh(focks[spin][radial, radial], overlap[radial, radial])
            filled = np.array(electrons[ell]) / 2
            filled[-1] += (ell == polarised) * (-1) ** spin * step / 2
            c, levels[spin, ell] = c[:, : len(filled)], e[len(filled) - 1]
            dm[spin, whole, whole] = np.kron(c * filled @ c.T, np.eye(2 * ell + 1) / (2 * ell + 1))
        return dm, levels

    rows, dm = [], mf.get_init_guess()
    for polarised in valence:
        for _ in range(100):
            new, levels = density(core + mf.get_veff(mol, dm), polarised)
            dm, change = dm + 0.35 * (new - dm), abs(overlap @ (new - dm) @ overlap).max()
            if change < 1e-7:
                break
        rows.append((levels[0] - levels[1])[list(valence)] / (2 * step))
    return np.array(rows), np.ix_(valence, valence)


@pytest.mark.slow
@pytest.mark.parametrize("element", CONFIGURATIONS)
def test_spin_constants_are_those_of_the_atom(element):
    found, shells = atomic_constants(element)
    stored = (_spin.TRANS3D | _spin.BORON | _spin.PBC)[element].shells
    assert found == pytest.approx(np.array(stored)[shells], abs=1e-4)


@pytest.mark.parametrize(
    ("params", "atoms", "spin"),
    [
        ("borg-0-1", "B 0 0 0; H 0 1.05 0.52; H 0 -1.05 0.52", 1),
        ("tiorg-0-1", "Ti 0 0 0; O 0 0 1.62", 2),
        ("trans3d-0-1", "Sc 0 0 0; O 0 0 1.67", 1),
        ("trans3d-0-1", "Co 0 0 0; O 0 0 1.63", 3),
    ],
)
def test_radicals_are_stabilised_by_their_spin(params, atoms, spin):
    mol = molecule(atoms, spin=spin)
    mf = run(mol, params, temperature=1000)
    bare = run(mol, params, temperature=1000, spin_constants={mol.elements[0]: 0})
    assert mf.spin_populations[0] > spin / 2 and mf.e_free < bare.e_free - 1e-3
