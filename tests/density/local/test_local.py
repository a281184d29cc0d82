"""The local-orbital solver on model Hamiltonians, against diagonalisation."""

import numpy as np
import pytest
import scipy.linalg
from density.model_systems import dense, diagonalised, insulator, with_levels

from pyscf_ext.density import LocalSolver
from pyscf_ext.density.local import _solver
from pyscf_ext.sparse import BlockMatrix


def molecules(overlap=True, **options):
    f, s, nocc, sizes = insulator(**options)
    f, s = (BlockMatrix.from_scipy(matrix, sizes) for matrix in (f, s))
    return f, nocc, s if overlap else None


def ring(hoppings, repeat, block):
    """A half-filled Hückel ring. Unless the hoppings differ, it is a metal."""
    bonds = np.roll(np.diag(np.tile(hoppings, repeat)), 1, axis=1)
    return BlockMatrix.from_dense(bonds + bonds.T, [block] * (len(bonds) // block)), len(bonds) // 2


def assert_exact(result, fock, nocc, overlap=None, tolerance=2e-5):
    dm, _, levels = diagonalised(fock, nocc, overlap)
    assert result.converged, result.reason
    assert np.abs(dense(result.dm) - dm).max() < tolerance
    assert result.energy == pytest.approx(levels[:nocc].sum(), rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("overlap", [False, True])
def test_density_energy_weighted_density_and_gap(overlap):
    f, nocc, s = molecules(overlap)
    solver = LocalSolver()
    result = solver.solve(f, nocc, s, threshold=1e-7)
    assert_exact(result, f, nocc, s, 2e-6)
    assert not solver._orbitals.bonded and not result.draft
    _, weighted, levels = diagonalised(f, nocc, s)
    assert np.abs(dense(result.energy_weighted()) - weighted).max() < 2e-6
    assert (result.homo, result.lumo) == pytest.approx(levels[nocc - 1 : nocc + 1], abs=0.02)
    assert np.abs(dense(result.dm) - dense(result.dm).T).max() < 1e-14
    assert result.dm.nblocks < 0.5 * len(f.row_sizes) ** 2


def test_error_and_size_follow_the_threshold():
    f, nocc, s = molecules()
    dm, errors, blocks = diagonalised(f, nocc, s)[0], [], []
    for threshold in 1e-4, 1e-6, 1e-8:
        result = LocalSolver().solve(f, nocc, s, threshold)
        errors.append(np.abs(dense(result.dm) - dm).max() / threshold)
        blocks.append(result.dm.nblocks)
    assert max(errors) < 20
    assert blocks[0] < blocks[1] < blocks[2]


@pytest.mark.parametrize("accuracy", [1e-3, 1e-5])
def test_drafts_have_the_charges_that_were_asked_for(accuracy):
    f, nocc, s = molecules()
    result = LocalSolver().solve(f, nocc, s, pattern=s, accuracy=accuracy)
    exact = (diagonalised(f, nocc, s)[0] * dense(s)).sum(axis=1)
    assert result.draft
    assert np.abs(result.dm.row_dots(s) - exact).max() < accuracy


def test_pattern_gets_exactly_its_blocks_and_the_energy_all():
    f, nocc, s = molecules()
    pattern = BlockMatrix.identity(f.row_sizes)
    result = LocalSolver().solve(f, nocc, s, pattern=pattern)
    dm, weighted, levels = diagonalised(f, nocc, s)
    inside = dense(pattern.with_data(np.ones(len(pattern.data))))
    assert np.array_equal(result.dm.indices, pattern.indices)
    assert np.abs(dense(result.dm) - dm * inside).max() < 2e-6
    assert np.abs(dense(result.energy_weighted()) - weighted * inside).max() < 2e-6
    assert result.energy == pytest.approx(levels[:nocc].sum(), rel=1e-9)


def test_arrays_give_arrays():
    fock = with_levels(np.r_[np.linspace(-1, -0.2, 9), np.linspace(0.1, 1, 12)])
    overlap = with_levels(np.linspace(0.05, 3.5, 21), seed=1)
    result = LocalSolver().solve(fock, 9, overlap, threshold=1e-8)
    assert isinstance(result.dm, np.ndarray) and isinstance(result.energy_weighted(), np.ndarray)
    assert_exact(result, fock, 9, overlap, 1e-6)


@pytest.mark.parametrize("block", [1, 2, 3, 4])
@pytest.mark.parametrize("hoppings", [(-0.15, -0.3), (-0.3, -0.22)])
def test_groups_that_cut_bonds(hoppings, block):
    f, nocc = ring(hoppings, 30, block)
    assert_exact(LocalSolver().solve(f, nocc), f, nocc)


@pytest.mark.parametrize("full", [False, True])
def test_no_electrons_or_no_holes(full):
    f, _, s = molecules(cells=8)
    nocc = f.shape[0] * full
    result = LocalSolver().solve(f, nocc, s)
    assert_exact(result, f, nocc, s)
    assert (result.lumo if full else result.homo) is None


def test_warm_starts_save_steps_and_survive_another_overlap():
    f, nocc, s = molecules()
    solver = LocalSolver()
    cold = solver.solve(f, nocc, s).cycles
    assert solver.solve(f, nocc, s).cycles == 1 < cold
    f, s = f.scaled(1.0001), s.scaled(0.999, 0.001)
    orbitals = solver._orbitals
    assert_exact(solver.solve(f, nocc, s), f, nocc, s)
    assert solver._orbitals is orbitals
    solver.reset()
    assert solver.solve(f, nocc, s).cycles > 1


def test_one_solver_takes_unrelated_problems_in_turn():
    solver = LocalSolver()
    f, nocc, s = molecules(cells=12)
    for problem in [
        (f, nocc, s),
        (f, nocc, s.scaled(3.0)),
        (f, nocc, None),
        (-f, f.shape[0] - nocc, None),
        molecules(cells=12, seed=1),
    ]:
        assert_exact(solver.solve(*problem), *problem)


@pytest.mark.parametrize("rise", [0.99, 1.01, 1.5])
def test_levels_that_cross_far_apart_change_the_occupation(rise):
    """No matrix element joins the two levels, so no rotation can tell."""
    levels, solver = np.tile([-0.5, 0.5], 200), LocalSolver()
    solver.solve(BlockMatrix.from_dense(np.diag(levels), [2] * 200), 200)
    levels[:2] += 0.6 * rise
    levels[-2:] -= 0.4 * rise
    f = BlockMatrix.from_dense(np.diag(levels), [2] * 200)
    assert_exact(solver.solve(f, 200), f, 200)


def test_a_bonding_orbital_that_becomes_antibonding_is_left():
    f, nocc = ring((-0.3, -0.1), 10, 2)
    solver = LocalSolver()
    solver.solve(f, nocc)
    assert_exact(solver.solve(-f, nocc), -f, nocc)


def test_an_overlap_that_moves_only_a_virtual_level_is_noticed():
    f, solver = BlockMatrix.from_dense(np.diag([-1.0, -0.6]), [1, 1]), LocalSolver()
    solver.solve(f, 1, np.eye(2))
    assert_exact(solver.solve(f, 1, np.diag([1, 0.5])), f, 1, np.diag([1, 0.5]))


def test_fragments_whose_own_levels_give_the_wrong_occupation():
    """Weak bonds make a band of the virtual levels that reaches below an occupied one."""
    band = 0.3 * np.eye(6) - 0.09 * (1 - np.eye(6))
    f = BlockMatrix.from_dense(scipy.linalg.block_diag(band, 0.0, -0.5), [1] * 8)
    result = LocalSolver().solve(f, 2)
    assert_exact(result, f, 2)
    assert dense(result.dm)[6, 6] == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    "problem",
    [ring((-0.3, -0.3), 20, 4), (np.eye(6), 3), (with_levels([-1, 0, 5e-4, 1]), 2)],
    ids=["metal", "equal levels", "tiny gap"],
)
def test_no_gap_is_reported(problem):
    result = LocalSolver().solve(*problem)
    assert not result.converged and "gap" in result.reason
    assert not dense(result.dm).any() and not dense(result.energy_weighted()).any()


def test_orbitals_that_have_spread_are_given_up(monkeypatch):
    f, nocc, s = molecules(cells=30)
    solver = LocalSolver()
    cold = solver.solve(f, nocc, s).cycles
    monkeypatch.setattr(_solver, "LARGEST_GROWTH", 0.9)
    assert [solver.solve(f, nocc, s).cycles for _ in range(2)] == [1, cold]


def test_spins_keep_their_own_orbitals():
    f, nocc, s = molecules(cells=12)
    alpha = LocalSolver()
    beta = alpha.for_other_spin()
    for _ in range(2):
        results = alpha.solve(f, nocc, s), beta.solve(-f, f.shape[0] - nocc, s)
    assert_exact(results[1], -f, f.shape[0] - nocc, s)
    assert [result.cycles for result in results] == [1, 1]


GAPPED = np.diag([-1.0, -0.5, 0.5, 1.0])
BLOCKED = BlockMatrix.from_dense(GAPPED, [2, 2])
RECUT = BlockMatrix.from_dense(np.eye(4), [2, 2], [1, 3])
SINGULAR = np.eye(4) + np.eye(4)[::-1]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"nocc": 1.5}, "not whole"),
        ({"nocc": 5}, "more than"),
        ({"fock": GAPPED + np.eye(4, k=1)}, "fock is not symmetric"),
        ({"fock": GAPPED * np.nan}, "NaN"),
        ({"fock": RECUT}, "fock must have"),
        ({"overlap": RECUT}, "overlap must have"),
        ({"pattern": RECUT}, "pattern must have"),
        ({"overlap": np.eye(3)}, "shape"),
        ({"overlap": -np.eye(4)}, "not positive definite"),
        ({"overlap": SINGULAR}, "not positive definite"),
        ({"overlap": SINGULAR - 0.1 * np.eye(4)}, "not positive definite"),
        ({"threshold": -1.0}, "threshold"),
        ({"accuracy": 0.0}, "accuracy"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        LocalSolver().solve(**{"fock": BLOCKED, "nocc": 2} | arguments)
