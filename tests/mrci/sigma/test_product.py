import numpy as np
import pytest
from mrci import oracle
from pyscf import lib
from pyscf.fci import direct_spin1

from pyscf_ext.mrci.sigma import _density, _hamiltonian, _sweep
from pyscf_ext.mrci.sigma._product import Operator, Product
from pyscf_ext.mrci.space._space import Space
from pyscf_ext.mrci.space._spin import SpinBasis, kernels


def check(space, rng, **options):
    h, eri = oracle.random_integrals(space, rng)
    hamiltonian = oracle.hamiltonian(space, h, eri, **options)
    inside = oracle.mask(space)
    assert space.size == inside.sum()
    np.testing.assert_array_equal(oracle.embedded(space, np.ones(space.size)), inside)
    ci = rng.normal(size=space.size)
    expected = oracle.product(space, h, eri, ci)
    np.testing.assert_allclose(Product(space, hamiltonian)(ci), expected, atol=1e-10)

    basis = SpinBasis(space)
    assert basis.size == space.nstates
    x = rng.normal(size=basis.size)
    x /= np.linalg.norm(x)
    ci = basis.expand(x)
    np.testing.assert_allclose(basis.project(ci), x, atol=1e-13)
    assert oracle.spin_square(space, ci) == pytest.approx(space.spin * (space.spin + 2) / 4)
    expected = oracle.product(space, h, eri, ci)
    found = basis.expand(Operator(basis, hamiltonian)(x))
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("seed", [0, pytest.param(3, marks=pytest.mark.slow)])
def test_the_product_is_full_cis_masked(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    for _ in range(300 if seed else 25):
        monkeypatch.setattr(_sweep, "_MOVE_COST", rng.choice([-1e6, 100.0, 1e6]))  # either kernel
        with lib.with_omp_threads(int(rng.choice([1, 1, 1, 3]))):
            check(oracle.random_space(rng), rng)


@pytest.mark.parametrize("threads", [1, 2])
@pytest.mark.parametrize("nelec", [(2, 2), (3, 1)])
def test_many_virtual_orbitals_in_panels_and_from_disk(nelec, threads, monkeypatch):
    monkeypatch.setattr(_hamiltonian, "STREAMED_BYTES", 5000)
    monkeypatch.setattr(_sweep, "_CALL_COST", 1e4)
    space = Space((0,) * 17, 1, 3, nelec, 2, 2)
    with lib.with_omp_threads(threads):
        check(space, np.random.default_rng(0), block=5, streamed=True)


@pytest.mark.parametrize(("nelec", "nirrep"), [((2, 2), 1), ((2, 2), 2), ((3, 1), 2)])
def test_few_long_rows_use_matrices_between_rows(nelec, nirrep, monkeypatch):
    space, calls = Space(tuple(np.arange(15) % nirrep), 2, 1, nelec, 2, 2), []
    multiply = kernels.multiply_rows
    monkeypatch.setattr(kernels, "multiply_rows", lambda *args: calls.append(multiply(*args)))
    with lib.with_omp_threads(nirrep):
        check(space, np.random.default_rng(0))
    assert calls


def test_the_diagonal_is_each_configurations_mean():
    rng = np.random.default_rng(1)
    for nelec in [(3, 3), (3, 2), (4, 2)]:
        space = Space((0, 1, 0, 1, 0, 1), 1, 3, nelec, 1, 2)
        hamiltonian = oracle.hamiltonian(space, *oracle.random_integrals(space, rng))
        operator = Operator(SpinBasis(space), hamiltonian)
        exact = np.array([operator(x) @ x for x in np.eye(space.nstates)])
        for group in operator.basis.groups:
            mean = group.view(exact).mean(axis=1)
            np.testing.assert_allclose(group.view(operator.diagonal())[:, 0], mean, atol=1e-10)


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_transition_matrices_are_full_cis(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    for _ in range(100 if seed else 10):
        monkeypatch.setattr(_sweep, "_MOVE_COST", rng.choice([-1e6, 1e6]))
        space = oracle.random_space(rng, 7)
        n, nelec = space.norb, space.nelec
        bra, ket = rng.normal(size=(2, space.size))
        full = oracle.embedded(space, ket)
        dm2 = np.zeros((n,) * 4)
        with lib.with_omp_threads(int(rng.choice([1, 1, 2]))):
            _density.two_particle(space, bra, ket, dm2, np.arange(n))
        expected = direct_spin1.trans_rdm12(oracle.embedded(space, bra), full, n, nelec)[1]
        np.testing.assert_allclose(dm2, expected, atol=1e-10)

        other = Space(space.orbsym, space.ras1, space.ras2, nelec, space.holes, space.particles)
        bra = rng.normal(size=other.size)
        expected = direct_spin1.trans_rdm1s(oracle.embedded(other, bra), full, n, nelec)
        found = _density.one_particle(other, bra, space, ket)
        np.testing.assert_allclose(found, expected, atol=1e-10)
