"""The lowest roots are found whatever the orbitals and the guess, against dense diagonalisation."""

import sys
from functools import cache

import numpy as np
import pytest
import scipy.linalg
from fci import models
from fci.models import active_space, mean_field, spectrum, spins
from pyscf import ao2mo, gto
from pyscf.fci import direct_spin1

from pyscf_ext import fci

STRETCHED = [
    ("N 0 0 0; N 0 0 2.5", 7, 8),
    ("N 0 0 0; N 0 0 1.8", 7, 8),
    ("C 0 0 0; C 0 0 1.9", 7, 6),
    ("O 0 0 0; H 0 1.9 1.4; H 0 -1.9 1.4", 6, 8),
    (models.chain(6, 2.4), 7, 6),
    ("Be 0 0 0; O 0 0 2.1", 7, 6),
    ("C 0 0 0; O 0 0 2.3", 7, 6),
    ("N 0 0 0; N 0 0 1.2", 7, 8),
]


def kanamori(hoppings, u=0.6, j=0.03):
    """Two sites, each with one orbital for each hopping."""
    m = len(hoppings)
    h, eri = np.zeros((2 * m,) * 2), np.zeros((2 * m,) * 4)
    h[range(m), range(m, 2 * m)] = hoppings
    for p, q in np.ndindex(2 * m, 2 * m):
        if p // m == q // m:
            eri[p, q, p, q] = eri[p, q, q, p] = j
            eri[p, p, q, q] = u - 2 * j * (p != q)
    return h + h.T, eri


def rotated(h, eri, u):
    return u.T @ h @ u, np.einsum("pqrs,pi,qj,rk,sl->ijkl", eri, u, u, u, u, optimize=True)


@cache
def hamiltonian(number):
    """Integrals, electrons and the lowest energies. Each serves several choices of orbitals."""
    rng = np.random.default_rng([0, number])
    if number % 3 == 0:
        sites = int(rng.integers(6, 8))
        h, eri = models.hubbard(sites, rng.choice([-4, 1, 4, 8, 16]))
        h[0, -1] = h[-1, 0] = -rng.integers(2)
        total = sites - rng.integers(2)
    elif number % 3 == 1:
        m = 3
        hoppings = -rng.uniform(0.02, 0.15) * (1 - rng.choice([0, 0.15]) * np.arange(m))
        h, eri = kanamori(hoppings, rng.uniform(0.3, 0.7), rng.uniform(0.01, 0.05))
        total = 2 * m - rng.choice([0, 0, 1, 2])
    else:
        atom, norb, total = STRETCHED[number // 3 % len(STRETCHED)]
        h, eri, _ = active_space(mean_field(atom, "6-31g"), norb, total)
        eri, total = ao2mo.restore(1, eri, len(h)), total - rng.choice([0, 0, 1])
    nelec = (int(total + 1) // 2, int(total) // 2)
    matrix = direct_spin1.pspace(h, eri, len(h), nelec, np=10**6)[1]
    return h, eri, nelec, scipy.linalg.eigvalsh(matrix, subset_by_index=(0, 9))


def random_case(seed):
    """Orbitals that are kept, those of the hopping matrix, slightly turned, or wholly random."""
    rng = np.random.default_rng([1, seed])
    h, eri, nelec, expected = hamiltonian(seed % 48)
    norb, kind = len(h), rng.integers(5)
    turn = rng.normal(size=(norb, norb)) * [0, 0, 0.03, 0.2, 2][kind]
    u = np.linalg.eigh(h)[1] if kind == 1 or (kind == 2 and rng.integers(2)) else np.eye(norb)
    nroots = int(rng.choice([1, 1, 2, *range(1, 11)]))
    return (*rotated(h, eri, u @ scipy.linalg.expm(turn - turn.T)), norb, nelec), expected[:nroots]


FORCED = [{"davidson_only": True, "pspace_size": 0}, {"davidson_only": True, "pspace_size": 150}]


def misses(seeds):
    for seed in seeds:
        system, expected = random_case(seed)
        for options in ({}, FORCED[seed // 48 % 2]):
            solver = fci.FCISolver().set(verbose=0, nroots=len(expected), **options)
            error = abs(solver.kernel(*system)[0] - expected).max()
            if error > 1e-7 or not np.all(solver.converged):
                yield seed, options, error, np.all(solver.converged)


def test_no_miss_in_random_orbitals():
    assert not list(misses([*range(5), 162]))


@pytest.mark.slow
@pytest.mark.parametrize("first", range(0, 500, 100))
def test_no_miss_in_500_cases(first):
    assert not list(misses(range(first, first + 100)))


@pytest.mark.slow
@pytest.mark.usefixtures("as_if_large")
def test_no_miss_with_float32_products_and_packed_vectors():
    assert not list(misses(range(96)))


@pytest.mark.parametrize("options", [{}, FORCED[0]])
def test_an_exact_guess_of_high_spin_does_not_hide_the_singlet(options):
    h, eri = kanamori(-0.03 * (1 - 0.15 * np.arange(4)))
    solver = fci.FCISolver().set(verbose=0, **options)
    energy, c = solver.kernel(*rotated(h, eri, np.linalg.eigh(h)[1]), 8, 8)
    # In the orbitals of the sites, PySCF's model space holds the whole ladder of spins.
    expected = direct_spin1.FCI().kernel(h, eri, 8, 8, nroots=5, max_cycle=300)[0][0]
    assert solver.converged
    assert energy == pytest.approx(expected, abs=1e-8)
    assert spins([c], 8, 8)[0] < 1e-3


@pytest.mark.parametrize("options", [{}, {"davidson_only": True}, FORCED[0]])
def test_stretched_nitrogen_has_its_triplet_under_the_quintet(options):
    h, eri, _ = active_space(mean_field(STRETCHED[0][0], "6-31g"), 7, 8)
    solver = fci.FCISolver().set(verbose=0, nroots=2, **options)
    energies = solver.kernel(h, eri, 7, 8)[0]
    np.testing.assert_allclose(energies, spectrum(h, eri, 7, (4, 4))[0][:2], atol=1e-8, rtol=0)


@cache
def f_shell():
    mol = gto.M(atom="He", basis={"He": [[3, [1.5, 1]]]}, verbose=0)
    h, eri = np.zeros((7, 7)), mol.intor("int2e")
    energies, vectors = spectrum(h, eri, 7, (3, 3))
    # The singlets are what is left after the states that have Ms = 1 too.
    rest = list(energies)
    for energy in spectrum(h, eri, 7, (4, 2))[0]:
        rest.pop(int(np.argmin(abs(np.array(rest) - energy))))
    return h, eri, np.array(rest)


@pytest.mark.parametrize(
    "nroots, options",
    [(50, {}), (100, {}), pytest.param(50, {"davidson_only": True}, marks=pytest.mark.slow)],
)
def test_many_singlets_of_an_f_shell(nroots, options):
    h, eri, expected = f_shell()
    solver = fci.FCISolver(singlet=True).set(verbose=0, nroots=nroots, **options)
    np.testing.assert_allclose(solver.kernel(h, eri, 7, 6)[0], expected[:nroots], atol=1e-8, rtol=0)
    assert solver.converged.all()


@pytest.mark.parametrize("size", ["small", "large"])
def test_an_exact_guess_of_another_symmetry_does_not_hide_the_ground_state(size, request):
    if size == "large":
        request.getfixturevalue("as_if_large")
    h, eri, _ = active_space(mean_field(models.WATER, "6-31g"), 7, 6)
    energies, vectors = spectrum(h, eri, 7, (3, 3))
    singlet = np.flatnonzero(spins(vectors[:6], 7, 6) < 1e-6)[1]
    solver = fci.FCISolver().set(verbose=0, davidson_only=size == "large")
    assert solver.kernel(h, eri, 7, 6, ci0=vectors[singlet])[0] == pytest.approx(
        energies[0], abs=1e-9
    )
    assert solver.kernel(h, eri, 7, 6, ci0=vectors[singlet])[0] == pytest.approx(
        energies[0], abs=1e-9
    )
    followed = solver.set(follow_ci0=True).kernel(h, eri, 7, 6, ci0=vectors[singlet])[0]
    assert followed == pytest.approx(energies[singlet], abs=1e-9)


def test_only_a_doubtful_solve_tries_a_random_vector(capsys):
    """An ordinary closed shell needs none, nor does a solve that continues the last one."""

    def probes(solver, *system, **options):
        solver.set(verbose=5, stdout=sys.stdout, davidson_only=True).kernel(*system, **options)
        return capsys.readouterr().out.count("random vector")

    h, eri, _ = active_space(mean_field(models.WATER, "6-31g"), 8, 8)
    assert probes(fci.FCISolver(), h, eri, 8, 8) == 0
    (h, eri), solver = models.hubbard(7), fci.FCISolver()
    assert probes(solver, h, eri, 7, 6) > 0
    assert probes(solver, 1.01 * h, eri, 7, 6, ci0=solver.ci) == 0
    assert probes(solver, h, 1.1 * eri, 7, 6, ci0=solver.ci) > 0
