"""SP2 and local orbitals on systems whose gap is small or closes, against DFTB+."""

import numpy as np
import pytest
from dftb.systems import molecule
from semiempirical.test_convergence import HARD, stored

from pyscf_ext import dftb, nddo, samples

SOLVERS = pytest.mark.parametrize("solver", ["sp2", "local"])


@pytest.mark.slow
@SOLVERS
@pytest.mark.parametrize("name", ["ala16_helix_cation", "rutile_slab", "silicon216"])
def test_hard_systems_reach_the_energy_of_dftbplus(name, solver):
    case = next(case for case in HARD if case["geometry"] == name)
    mf = dftb.DFTB(stored(name, charge=case["charge"]), case["params"], solver)
    assert mf.run(temperature=case["kelvin"]).converged
    assert mf.e_free == pytest.approx(case["e_free"], abs=1e-6)


@SOLVERS
@pytest.mark.parametrize(
    ("method", "name", "options"),
    [(dftb.DFTB, "uracil", {"charge": 1, "spin": 1}), (nddo.NDDO, "benzene", {"charge": 2})],
)
def test_forces_at_a_temperature_equal_the_dense_ones(method, name, options, solver):
    dense, found = (
        method(molecule(name, **options), solver=s).run(temperature=9000, conv_tol=1e-7)
        for s in ("dense", solver)
    )
    assert found.converged and dense.e_tot - dense.e_free > 1e-3
    assert (found.e_free, found.e_tot) == pytest.approx((dense.e_free, dense.e_tot), abs=1e-6)
    assert np.abs(found.Gradients().kernel() - dense.Gradients().kernel()).max() < 1e-6


def test_samples_of_any_size():
    atoms, lattice = samples.solvated_peptide((1, 2, 1))
    assert [symbol for symbol, _ in atoms].count("N") == 20
    assert 0.09 < len(atoms) / np.linalg.det(lattice) < 0.105  # water has 0.1 atoms in a cubic Å
    box = samples._water()[0]
    turned = samples._depolarised(box)
    assert np.abs((turned - turned[:, :1]).sum(axis=(0, 1))).max() < 1e-9
    assert np.abs(turned - box).max() < 0.3
