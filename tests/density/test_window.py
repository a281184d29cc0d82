"""Temperatures, frontier orbitals and the zero of energy of the sparse solvers, against LAPACK."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from density.model_systems import dense, insulator, with_levels
from scipy.optimize import brentq
from scipy.special import entr, expit

from pyscf_ext.density import LocalSolver, SP2Solver, _window, sp2
from pyscf_ext.sparse import BlockMatrix

KT = 1e-3
FOCK, OVERLAP, NOCC, SIZES = insulator(45)
SOLVERS = pytest.mark.parametrize("kind", [SP2Solver, LocalSolver])


def blocked(matrix):
    return BlockMatrix.from_scipy(scipy.sparse.csr_array(matrix), SIZES)


def with_defects(rise):
    """The insulator with a well on one molecule and a hill on two others, all of this height."""
    potential = np.zeros(len(SIZES))
    potential[[5, 20, 33]] = rise, -rise, 0.99 * rise
    v = np.repeat(potential, SIZES)
    return blocked(dense(FOCK) + dense(OVERLAP) * (v[:, None] + v) / 2)


def thermal(fock, nocc, overlap, kt):
    levels, c = scipy.linalg.eigh(dense(fock), dense(overlap))
    fermi = brentq(lambda mu: expit((mu - levels) / kt).sum() - nocc, -200, 200, xtol=1e-14)
    f = expit((fermi - levels) / kt)
    return (c * f) @ c.T, (c * f * levels) @ c.T, f @ levels, (entr(f) + entr(1 - f)).sum()


def assert_thermal(result, fock, nocc, overlap, kt=KT):
    dm, weighted, energy, entropy = thermal(fock, nocc, overlap, kt)
    assert result.converged, result.reason
    assert np.abs(dense(result.dm) - dm).max() < 1e-6
    assert np.abs(dense(result.energy_weighted()) - weighted).max() < 1e-6
    assert (result.energy, result.entropy) == pytest.approx((energy, entropy), abs=1e-6)


@SOLVERS
def test_a_gap_that_closes_and_reopens(kind):
    solver, s, windows = kind(kt=KT), blocked(OVERLAP), []
    for rise in 0.0, 0.42, 0.47, 0.6, 0.1:
        result = solver.solve(with_defects(rise), NOCC, s, threshold=1e-8)
        assert_thermal(result, with_defects(rise), NOCC, s)
        windows.append(result.window is not None)
    assert windows[2] and not (windows[0] or windows[-1])


@SOLVERS
@pytest.mark.parametrize("extra", [-2.5, 0.5, 3])
def test_electrons_that_do_not_fill_the_band(kind, extra):
    f = blocked(FOCK)
    assert_thermal(kind(kt=5e-3).solve(f, NOCC + extra, None, 1e-8), f, NOCC + extra, None, 5e-3)


@SOLVERS
def test_degenerate_levels_share_their_electrons(kind):
    fock = with_levels(np.r_[np.linspace(-1, -0.3, 20), np.zeros(11), np.linspace(0.2, 1, 20)])
    assert_thermal(kind(kt=KT).solve(fock, 24, threshold=1e-8), fock, 24, None)
    draft = kind().solve(fock, 24, accuracy=1e-4)  # no temperature: only a draft is smeared
    assert draft.converged and draft.draft
    assert np.abs(draft.dm - thermal(fock, 24, None, KT)[0]).max() < 1e-3


@SOLVERS
def test_a_pattern_gets_the_window_too(kind):
    f, s = with_defects(0.47), blocked(OVERLAP)
    result = kind(kt=KT).solve(f, NOCC, s, 1e-8, pattern=s)
    assert np.array_equal(result.dm.indices, s.indices)
    assert np.abs(dense(result.dm) - thermal(f, NOCC, s, KT)[0] * (dense(s) != 0)).max() < 1e-6


@SOLVERS
def test_a_metal_is_sent_to_the_dense_solver(kind, monkeypatch):
    monkeypatch.setattr(_window, "MOST", 10)
    result = kind(kt=0.02).solve(with_levels(np.linspace(-1, 1, 100)), 50)
    assert not result.converged and "metal" in result.reason and "dense" in result.reason


@SOLVERS
@pytest.mark.parametrize(("rise", "kt"), [(0.0, 0.0), (0.5, KT)])
def test_frontier_orbitals(kind, rise, kt):
    f, s = with_defects(rise), blocked(OVERLAP)
    found = kind(kt=kt).solve(f, NOCC, s, 1e-8).frontier(5, 3)
    c, levels = found.coefficients, scipy.linalg.eigvalsh(dense(f), dense(s))
    assert found.first == NOCC - 5
    assert found.energies == pytest.approx(levels[NOCC - 5 : NOCC + 3], abs=1e-9)
    assert np.abs(f @ c - s @ c * found.energies).max() < 1e-6
    assert np.abs(c.T @ (s @ c) - np.eye(8)).max() < 1e-10
    assert found.occupations.sum() == pytest.approx(5, abs=1e-4)


def test_sp2_gives_orbitals_in_the_order_of_its_input():
    order = np.random.default_rng(0).permutation(FOCK.shape[0])
    fock = scipy.sparse.csr_array(dense(with_defects(0.47))[order][:, order])
    result = sp2(fock, NOCC, threshold=1e-8, kt=KT)
    assert_thermal(result, fock, NOCC, None)
    found = result.frontier(1, 1)
    assert np.abs(fock @ found.coefficients - found.coefficients * found.energies).max() < 1e-6


@SOLVERS
@pytest.mark.parametrize("zero", [100.0, -3000.0])
@pytest.mark.parametrize("overlap", [None, OVERLAP], ids=["orthogonal", "overlap"])
def test_the_zero_of_energy_does_not_matter(kind, zero, overlap):
    s = None if overlap is None else blocked(overlap)
    plain = kind().solve(blocked(FOCK), NOCC, s)
    moved = kind().solve(
        blocked(dense(FOCK) + zero * (dense(s) if s else np.eye(sum(SIZES)))), NOCC, s
    )
    assert moved.converged, moved.reason
    assert np.abs(dense(moved.dm - plain.dm)).max() < 1e-5
    assert moved.energy - zero * NOCC == pytest.approx(plain.energy, abs=1e-6)
    weighted = moved.energy_weighted() - zero * moved.dm
    assert np.abs(dense(weighted - plain.energy_weighted())).max() < 1e-5
    assert moved.frontier().energies - zero == pytest.approx(plain.frontier().energies, abs=1e-7)
