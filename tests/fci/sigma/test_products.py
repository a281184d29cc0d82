"""Products of given vectors, against PySCF's."""

import numpy as np
import pytest
from fci.cases import CASES, D2H, assert_same, solver_with
from fci.models import random_integrals, random_vector
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pyscf import ao2mo, lib
from pyscf.fci import direct_spin1, direct_uhf, spin_op

from pyscf_ext import fci
from pyscf_ext.fci.rdm import _density
from pyscf_ext.fci.sigma import _integrals, _sigma, _spin
from pyscf_ext.fci.space._space import Rows, Space, State

pytestmark = pytest.mark.usefixtures("as_if_large")


@pytest.mark.parametrize("norb, nelec, orbsym, wfnsym, parity", CASES)
def test_products(norb, nelec, orbsym, wfnsym, parity):
    h, eri = random_integrals(norb, 0, orbsym)
    c, solver = random_vector(norb, nelec, 1, orbsym, wfnsym, parity), solver_with(orbsym)
    h2e = direct_spin1.absorb_h1e(h, eri, norb, nelec, 0.5) if sum(nelec) else eri
    assert_same(
        solver.contract_2e(h2e, c, norb, nelec), direct_spin1.contract_2e(h2e, c, norb, nelec)
    )
    assert_same(solver.contract_1e(h, c, norb, nelec), direct_spin1.contract_1e(h, c, norb, nelec))
    assert_same(solver.contract_ss(c, norb, nelec), spin_op.contract_ss(c, norb, nelec))
    assert_same(solver.spin_square(c, norb, nelec), spin_op.spin_square0(c, norb, nelec))
    assert_same(
        solver.make_hdiag(h, eri, norb, nelec), direct_spin1.make_hdiag(h, eri, norb, nelec)
    )
    if sum(nelec):
        assert_same(solver.absorb_h1e(h, eri, norb, nelec, 0.5), h2e)
        expected = direct_spin1.energy(h, eri, c, norb, nelec)
        assert_same(solver.energy(h, eri, c, norb, nelec), expected)


@pytest.mark.parametrize("flaw", ["transposition", "vector's irrep", "integrals' irrep"])
def test_shortcuts_are_not_taken_for_a_slight_asymmetry(flaw):
    eri, c = random_integrals(9, 0, D2H)[1], random_vector(9, (4, 4), 1, D2H, 0, 1)
    if flaw == "transposition":
        c[tuple(np.argwhere(np.tril(c, -1))[-1])] += 1e-9
    elif flaw == "vector's irrep":
        c[tuple(np.argwhere(c == 0)[-1])] += 1e-9
    else:
        eri += 1e-8 * random_integrals(9, 1)[1]
    solver = fci.FCISolver(singlet=True).set(orbsym=D2H)
    assert_same(solver.contract_2e(eri, c, 9, 8), direct_spin1.contract_2e(eri, c, 9, 8), 1e-12)
    assert_same(solver.make_rdm12s(c, 9, 8), direct_spin1.make_rdm12s(c, 9, 8), 1e-13)


@pytest.mark.parametrize("norb, nelec", [(6, (3, 3)), (7, (4, 2)), (5, (1, 3)), (3, (2, 1))])
def test_spin_dependent_integrals(norb, nelec):
    (ha, aa), (hb, bb) = random_integrals(norb, 0), random_integrals(norb, 1)
    ab = np.einsum("pq,rs->pqrs", ha, hb) + aa - bb
    h, eri, c = (ha, hb), (aa, ab, bb), random_vector(norb, nelec, parity=int(nelec == (3, 3)))
    solver, h2e = fci.FCISolver(), direct_uhf.absorb_h1e(h, eri, norb, nelec, 0.5)
    assert_same(solver.absorb_h1e(h, eri, norb, nelec, 0.5), h2e)
    assert_same(
        solver.contract_2e(h2e, c, norb, nelec), direct_uhf.contract_2e(h2e, c, norb, nelec)
    )
    assert_same(solver.contract_1e(h, c, norb, nelec), direct_uhf.contract_1e(h, c, norb, nelec))
    assert_same(solver.make_hdiag(h, eri, norb, nelec), direct_uhf.make_hdiag(h, eri, norb, nelec))
    index, block = solver.pspace(h, eri, norb, nelec, np=9)
    unit = np.eye(c.size)[index]
    assert_same(block, [direct_uhf.contract_2e(h2e, x, norb, nelec)[index] for x in unit])


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.data())
def test_any_symmetry_in_both_precisions_and_any_threads(data):
    orbsym = tuple(data.draw(st.lists(st.integers(0, 7), min_size=1, max_size=8)))
    norb = len(orbsym)
    nelec = data.draw(st.tuples(*[st.integers(0, norb)] * 2))
    wfnsym = data.draw(st.sampled_from([g for g in range(8) if Space(orbsym, nelec, g).size]))
    space, eri = Space(orbsym, nelec, wfnsym), random_integrals(norb, 0, orbsym)[1]
    dense = random_vector(norb, nelec, 1, orbsym, wfnsym)
    expected = space.from_dense(np.asarray(direct_spin1.contract_2e(eri, dense, norb, nelec)))
    operator, c = _sigma.Operator(_integrals.absorbed(eri, norb), space), space.from_dense(dense)
    for single, tol in ((False, 1e-12), (True, 2e-5)):
        out = operator.diagonal(c)
        with lib.with_omp_threads(data.draw(st.integers(1, 3))):
            operator.add_off_diagonal(c, out, single=single)
        assert_same(out, expected, tol)


@pytest.mark.parametrize("nelec, orbsym, parity", [((5, 5), None, 1), ((5, 4), D2H + (3,), 0)])
def test_stored_matrices_and_families_agree(nelec, orbsym, parity, monkeypatch):
    eri, c = random_integrals(10, 0, orbsym)[1], random_vector(10, nelec, 1, orbsym, 0, parity)
    expected = direct_spin1.contract_2e(eri, c, 10, nelec)
    for elements in (0, 1e9):
        monkeypatch.setattr(_sigma, "STORED_ELEMENTS", elements)
        for labels in {orbsym, None}:  # without them, the forbidden elements are found to be zero
            assert_same(solver_with(labels).contract_2e(eri, c, 10, nelec), expected)


def test_threaded_sums_are_reproducible():
    eri, c = random_integrals(9)[1], random_vector(9, (4, 3))
    results = []
    for threads in (3, 3, 1):
        with lib.with_omp_threads(threads):
            solver = fci.FCISolver()
            results.append(
                (solver.contract_2e(eri, c, 9, (4, 3)), *solver.make_rdm12(c, 9, (4, 3)))
            )
    assert_same(results[0], results[1], 0)
    assert_same(results[0], results[2], 1e-13)


def test_shares_and_pieces_add_up_to_the_whole():
    space, eri = Space(D2H, (4, 3), 5), random_integrals(9, 0, D2H)[1]
    dense = random_vector(9, (4, 3), 1, D2H, 5)
    operator, c = _sigma.Operator(_integrals.absorbed(eri, 9), space), space.from_dense(dense)
    out, spin, pairs = operator.diagonal(c), np.zeros(dense.shape), 0
    for share in ((0, 3), (1, 3), (2, 3)):
        operator.add_off_diagonal(c, out, tasks=share)
        piece = space.piece(rows=share)
        rows = piece.from_dense(dense)
        spin += piece.to_dense(_spin.product(piece, rows, Rows.of(space, c)))
        pairs += _density.same_spin(*[State(piece, rows)] * 2, 1, 2)
    assert_same(space.to_dense(out), direct_spin1.contract_2e(eri, dense, 9, (4, 3)))
    assert_same(spin, spin_op.contract_ss(dense, 9, (4, 3)))
    assert_same(_density.from_pairs(pairs, 9), direct_spin1.make_rdm12s(dense, 9, (4, 3))[1][2])


def test_layouts_packings_and_complex_vectors():
    eri, c, solver = random_integrals(6)[1], random_vector(6, (3, 2)), fci.FCISolver()
    expected = direct_spin1.contract_2e(eri, c, 6, (3, 2))
    strided = np.repeat(c, 2, axis=1)[:, ::2]
    frozen = c.copy()
    frozen.flags.writeable = False
    for vector in (np.asfortranarray(c), strided, frozen, c.tolist()):
        for integrals in (
            np.asfortranarray(eri),
            ao2mo.restore(4, eri, 6),
            ao2mo.restore(8, eri, 6),
        ):
            assert_same(solver.contract_2e(integrals, vector, 6, 5), expected)
        assert_same(solver.make_rdm12(vector, 6, 5), direct_spin1.make_rdm12(c, 6, 5))
    assert_same(solver.contract_2e(eri, c.ravel(), 6, 5), expected.ravel())
    assert_same(solver.contract_2e(eri, (1 + 2j) * c, 6, 5), (1 + 2j) * expected)
    with pytest.raises(TypeError, match="complex"):
        solver.make_rdm1(1j * c, 6, 5)
    with pytest.raises(ValueError, match=r"shape \(15, 20\)"):
        solver.contract_2e(eri, c.T, 6, 5)
    with pytest.raises(ValueError, match="NaN"):
        solver.contract_2e(eri, c * np.nan, 6, 5)
