"""No state is skipped, whatever symmetry the Hamiltonian hides."""

import numpy as np
import pytest
from mrci.molecules import mean_field, model, spectrum
from pyscf import ao2mo, mcscf
from scipy.stats import ortho_group

from pyscf_ext import mrci
from pyscf_ext.mrci.solve import _guess

MOLECULES = [
    ("N 0 0 0; N 0 0 1.1", 3), ("N 0 0 0; N 0 0 2.4", 3), ("C 0 0 0; C 0 0 1.6", 2),
    ("O 0 0 0; O 0 0 1.2", 3), ("Be 0 0 0; H 0 1.3 1.4; H 0 -1.3 1.4", 0),
    ("; ".join(f"H {z.real} {z.imag} 0" for z in 1.6 * np.exp(1j * np.pi / 3 * np.arange(6))), 0),
]  # fmt: skip


def hubbard_ring(rng):
    n = int(rng.integers(6, 8))
    h, eri = -np.roll(np.eye(n), 1, axis=0), np.zeros((n,) * 4)
    eri[(np.arange(n),) * 4] = rng.choice([1.0, 4.0, 10.0])
    h = h + h.T
    c = np.linalg.eigh(h)[1] if rng.random() < 0.6 else np.eye(n)
    return c.T @ h @ c, ao2mo.restore(1, ao2mo.full(eri, c), n), int(rng.integers(5, 8))


def molecule(rng):
    atom, frozen = MOLECULES[rng.integers(len(MOLECULES))]
    mf = mean_field(atom, "sto-3g")
    mc = mcscf.CASCI(mf, mf.mol.nao - frozen, mf.mol.nelectron - 2 * frozen)
    eri = ao2mo.restore(1, mc.get_h2eff(), mc.ncas)
    return mc.get_h1eff()[0], eri, sum(mc.nelecas) - int(rng.random() < 0.3)


def random_case(rng):
    while True:
        h, eri, total = (hubbard_ring if rng.random() < 0.3 else molecule)(rng)
        n, beta = len(h), total // 2 - int(rng.random() < 0.3)
        ras1 = int(rng.integers(0, beta + 1))
        ras2 = int(rng.integers(total - beta, n + 1)) - ras1
        mf = model(h, eri, (total - beta, beta))
        if rng.random() < 0.3:  # the energies stay, but the diagonal says less
            for block in np.split(np.arange(n), [ras1, ras1 + ras2]):
                if block.size > 1:
                    mf.mo_coeff[np.ix_(block, block)] = ortho_group.rvs(
                        block.size, random_state=rng
                    )
        limit = int(rng.choice([1, 2, 2, 2, 3]))
        ras = mrci.RASCI(mf, 0, ras1, ras2, limit, limit).set(
            nroots=int(rng.choice([1, 1, 2, 3, 6]))
        )
        if ras.space.nstates > 8 * ras.nroots and ras.space.size < 1300:
            return ras, mf


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_the_lowest_states_are_found(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    for case in range(60 if seed else 4):
        monkeypatch.setattr(_guess, "DIRECT_SIZE", int(rng.choice([0, 40])))
        ras, mf = random_case(rng)
        ras.run(max_cycle=300)
        assert np.all(ras.converged), case
        expected = spectrum(ras, mf)[: ras.nroots]
        np.testing.assert_allclose(np.ravel(ras.e_tot), expected, rtol=0, atol=2e-6, err_msg=case)


def test_an_exact_excited_guess_does_not_hide_the_ground_state():
    ras = mrci.RASCI(mean_field(), frozen=2, ras1=1, ras2=3).run(nroots=2)
    lowest, excited = ras.e_tot[0], ras.ci[1]
    assert ras.kernel(excited, nroots=1) == pytest.approx(lowest, abs=1e-8)


def test_roots_keep_their_references_when_correlation_reorders_them():
    mc = mcscf.CASCI(mean_field("C 0 0 0; C 0 0 1.55"), 4, 4).fix_spin_(ss=0)
    mc.fcisolver.nroots = 8
    method = mrci.MRCI(mc.run(), frozen=[0, 1, *range(11, 18)]).run(nroots=4)
    assert list(method.reference_root) != sorted(method.reference_root)
    np.testing.assert_allclose(method.e_ref, mc.e_tot[method.reference_root], rtol=0, atol=1e-6)
