"""Density matrices of given vectors, against PySCF's."""

import pytest
from fci.cases import CASES, D2H, assert_same, solver_with
from fci.models import random_vector
from pyscf.fci import direct_spin1

pytestmark = pytest.mark.usefixtures("as_if_large")


@pytest.mark.parametrize("norb, nelec, orbsym, wfnsym, parity", CASES)
def test_density_matrices(norb, nelec, orbsym, wfnsym, parity):
    solver = solver_with(orbsym)
    bra, ket = (random_vector(norb, nelec, seed, orbsym, wfnsym, parity) for seed in (1, 2))
    for name in ("rdm1", "rdm1s", "rdm12", "rdm12s"):
        for method, vectors in (("make_" + name, [ket]), ("trans_" + name, [bra, ket])):
            for extra in [{}, {"reorder": False}][: 1 + ("12" in name)]:
                ours = getattr(solver, method)(*vectors, norb, nelec, **extra)
                assert_same(ours, getattr(direct_spin1, method)(*vectors, norb, nelec, **extra))


@pytest.mark.parametrize(
    "irreps, parities", [((0, 5), (1, 1)), ((6, 6), (1, -1)), ((2, 3), (0, -1))]
)
def test_transitions_between_irreps_and_parities(irreps, parities):
    bra, ket = (random_vector(9, (3, 3), k, D2H, irreps[k], parities[k]) for k in (0, 1))
    for pair in ((bra, ket), (ket, bra), (bra + ket, ket)):
        expected = direct_spin1.trans_rdm12s(*pair, 9, 6)
        assert_same(solver_with(D2H).trans_rdm12s(*pair, 9, 6), expected)
