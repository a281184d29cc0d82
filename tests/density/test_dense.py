import numpy as np
import pytest
from density.model_systems import dense, diagonalised, insulator, with_levels
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

from pyscf_ext.density import DenseSolver
from pyscf_ext.density._dense import _solver as _dense
from pyscf_ext.sparse import BlockMatrix


@pytest.mark.parametrize("orthogonal", [True, False])
def test_equals_scipy_and_leaves_its_input(orthogonal):
    fock, overlap, nocc, _ = insulator(8)
    f, s = fock.toarray(), None if orthogonal else overlap.toarray()
    dm, weighted, levels = diagonalised(f, nocc, s)
    result = DenseSolver().solve(f, nocc, s)
    assert_allclose(result.dm, dm, atol=1e-13)
    assert_allclose(result.energy_weighted(), weighted, atol=1e-13)
    assert_allclose([result.homo, result.lumo], levels[nocc - 1 : nocc + 1])
    assert_allclose(result.energy, levels[:nocc].sum())
    assert_array_equal(f, fock.toarray())
    assert orthogonal or (s == overlap.toarray()).all()


def test_blocks_on_a_pattern_and_one_factor_for_both_spins(monkeypatch):
    fock, overlap, nocc, sizes = insulator(12)
    f, s = BlockMatrix.from_scipy(fock, sizes), BlockMatrix.from_scipy(overlap, sizes)
    calls, cholesky = [], _dense.cholesky
    monkeypatch.setattr(_dense, "cholesky", lambda s: calls.append(1) or cholesky(s))
    solver = DenseSolver()
    for spin in solver, solver.for_other_spin():
        dm = spin.solve(f, nocc, s, pattern=s).dm
        assert_array_equal(dm.indices, s.indices)
        assert_allclose(dense(dm), diagonalised(f, nocc, s)[0] * (dense(s) != 0), atol=1e-13)
    assert len(calls) == 1


@pytest.mark.parametrize("nocc", [0.3, 3, 4.5, 7.9])
@pytest.mark.parametrize("kt", [1e-5, 0.02, 5.0])
def test_smearing_is_fermi_dirac_with_its_entropy(nocc, kt):
    levels = np.array([-1, -0.5, -0.11, -0.1, 0, 0.05, 0.3, 2])
    fock = with_levels(levels)
    result = DenseSolver(kt).solve(fock, nocc)
    assert_allclose(result.dm.trace(), nocc, atol=1e-10)
    assert_allclose(result.mo_occ, expit((result.fermi - levels) / kt), atol=1e-9)
    grand = -kt * np.logaddexp(0, (result.fermi - levels) / kt).sum()
    assert_allclose(result.energy - kt * result.entropy, grand + result.fermi * nocc, atol=1e-9)
    assert_allclose(result.energy_weighted(), result.dm @ fock, atol=1e-12)


@pytest.mark.parametrize(
    ("nocc", "filled"),
    [(0, [0, 0, 0, 0]), (0.5, [0.5, 0, 0, 0]), (2, [1, 0.5, 0.5, 0]), (4, [1, 1, 1, 1])],
)
def test_a_degenerate_shell_shares_its_electrons(nocc, filled):
    result = DenseSolver().solve(with_levels([-1, 0, 0, 1]), nocc)
    assert_allclose(result.dm, with_levels(filled), atol=1e-13)


def test_bad_input():
    for arguments, message in [
        ((np.triu(np.ones((3, 3))), 1), "fock is not symmetric"),
        ((np.eye(3), 1, np.ones((3, 3))), "not positive definite"),
        ((np.eye(3), 4), "more than the 3 orbitals"),
        ((np.full((3, 3), np.nan), 1), "NaN"),
    ]:
        with pytest.raises(ValueError, match=message):
            DenseSolver().solve(*arguments)
    with pytest.raises(TypeError, match="from_scipy"):
        DenseSolver().solve(insulator(4)[0], 1)
