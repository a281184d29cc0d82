"""Gaussian and Methfessel-Paxton smearing; test_options.py compares them with DFTB+."""

import numpy as np
import pytest
from ase.build import bulk
from dftb.systems import WATER, molecule, run
from scipy.integrate import quad

from pyscf_ext import dftb
from pyscf_ext.dftb.bands._smearing import ORDERS, fill
from pyscf_ext.semiempirical.ase import Calculator


@pytest.mark.parametrize(("smearing", "order"), ORDERS.items())
def test_a_polynomial_density_of_states_is_integrated_exactly(smearing, order):
    def density(e):
        return (1 + e / 3) ** (2 * order)

    energies, weights = np.polynomial.legendre.leggauss(300)
    weights *= density(energies)
    filled, entropy, fermi = fill(energies, weights, quad(density, -1, 0.1)[0], 0.08, smearing)
    assert fermi == pytest.approx(0.1, abs=1e-10)
    energy = weights @ (filled * energies)
    cold = energy - (2 * order + 1) / (2 * order + 2) * 0.08 * weights @ entropy
    assert cold == pytest.approx(quad(lambda e: e * density(e), -1, 0.1)[0], abs=1e-10)


@pytest.mark.parametrize("smearing", ORDERS)
def test_a_molecule_with_a_gap_does_not_feel_the_smearing(smearing):
    plain, smeared = run(molecule(WATER)), run(molecule(WATER), smearing=smearing, temperature=300)
    assert smeared.e_free == pytest.approx(plain.e_tot, abs=1e-10)
    assert smeared.mo_occ == pytest.approx(plain.mo_occ, abs=1e-12)
    assert smeared.bond_orders() == pytest.approx(plain.bond_orders(), abs=1e-8)
    with pytest.raises(NotImplementedError, match="leave out smearing"):
        smeared.TDDFT().run()


def test_an_empty_spin_stays_empty():
    mf = run(molecule("H 0 0 0; H 0 0 2", spin=2), smearing="mp2", temperature=5000)
    assert mf.mo_occ.tolist() == [[1, 1], [0, 0]]


@pytest.mark.slow
def test_ase_gets_the_energy_without_smearing():
    def energies(**options):
        atoms = bulk("Au")
        atoms.calc = Calculator(
            dftb.DFTB, params="auorg", kpts=(16,) * 3, scc=False, shell_resolved=False, **options
        )
        return atoms.get_potential_energy(), atoms.get_potential_energy(force_consistent=True)

    cold = energies(temperature=500)[0]
    gaussian, first = (energies(smearing=name, temperature=6000) for name in ("gaussian", "mp1"))
    assert abs(gaussian[1] - cold) > 0.015
    assert [gaussian[0], *first] == pytest.approx([cold] * 3, abs=3e-3)
