"""Solvers that are used again, attached to, short of memory, interrupted, or run in threads."""

import io
import re
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from fci import models
from fci.models import gapped_integrals, mean_field, random_vector
from pyscf import gto, mcscf, mrpt, scf
from pyscf.fci import direct_spin1

from pyscf_ext import davidson, fci
from pyscf_ext.fci.sigma import _sigma
from pyscf_ext.fci.solve import _progress


def casci(mf, norb, nelec, **options):
    mc = mcscf.CASCI(mf, norb, nelec)
    mc.fcisolver = fci.FCI(mf.mol).set(**options)
    return mc


def test_a_scanner_relabels_its_orbitals():
    mols = [
        gto.M(atom=f"N 0 0 0; N 0 0 {r}", basis="6-31g", symmetry="D2h", verbose=0)
        for r in (1.0, 1.1)
    ]
    scanner, labels = casci(scf.RHF(mols[0]).set(conv_tol=1e-12), 6, 6).as_scanner(), set()
    for mol in mols:
        fresh = mcscf.CASCI(scf.RHF(mol).run(conv_tol=1e-12), 6, 6).run()
        assert scanner(mol) == pytest.approx(fresh.e_tot, abs=1e-7)
        labels.add(tuple(scanner.fcisolver.orbsym))
    assert len(labels) == 2


@pytest.mark.parametrize("wfnsym", [None, "B1"])
@pytest.mark.parametrize("chosen", [[5, 4, 6, 7], [3, 4, 5, 6], [4, 3, 7, 6]])
def test_sorted_orbitals_on_a_used_object(chosen, wfnsym):
    """Among these, b1 and b2 change places: the old labels would fit, and name the wrong irrep."""
    mf = mean_field("O 0 0 0.12; H 0 0.76 -0.47; H 0 -0.76 -0.47", symmetry=True)
    if wfnsym and 5 not in chosen:
        wfnsym = "B2"
    used, fresh = casci(mf, 4, 4, wfnsym=wfnsym), casci(mf, 4, 4, wfnsym=wfnsym)
    used.run()
    orbitals = used.sort_mo(chosen, mf.mo_coeff)
    assert used.kernel(orbitals)[0] == pytest.approx(fresh.kernel(orbitals)[0], abs=1e-9)


def test_labels_that_the_user_gave_stay():
    mc = casci(mean_field(models.WATER, symmetry=True), 4, 4, orbsym=[0] * 4)
    assert mc.run().run().fcisolver.orbsym == [0] * 4


@pytest.mark.parametrize("blocked", [False, True])
def test_another_irrep_on_a_used_object(blocked):
    mf = mean_field(models.WATER, symmetry=True)
    used = casci(mf, 6, 8, blocked=blocked).run()
    for wfnsym in ("B1", "A2", "A1"):
        used.fcisolver.wfnsym = wfnsym
        fresh = casci(mf, 6, 8, wfnsym=wfnsym).run()
        assert used.run().e_tot == pytest.approx(fresh.e_tot, abs=1e-9)


def test_attached_options_apply():
    system = (*gapped_integrals(8), 8, 8)
    plain, packed = (
        davidson.attach(fci.FCISolver(), way).run(*system) for way in (None, "bitwise")
    )
    assert plain.davidson.stats.compression_ratio == 1 < packed.davidson.stats.compression_ratio
    assert packed.eci == pytest.approx(plain.eci, abs=1e-9)
    bound = davidson.attach(fci.FCISolver(), bound="quadratic").run(*system)
    assert bound.stats.peak_bytes > packed.stats.peak_bytes
    short = davidson.attach(fci.FCISolver().set(verbose=0), max_cycle=2).run(*system)
    assert short.stats.cycles == 2 and not short.converged


def test_pyscf_takes_a_blocked_vector():
    mf, results = mean_field(models.WATER, symmetry=True), []
    for blocked in (False, True):
        mc = mcscf.CASSCF(mf, 4, 4).set(chkfile=None, conv_tol=1e-10)
        mc.fcisolver = fci.FCI(mf.mol).set(blocked=blocked)
        mc = mc.newton().run()
        assert isinstance(mc.ci, fci.BlockedVector) == blocked and mc.converged
        results.append([mc.e_tot, *mcscf.spin_square(mc), mrpt.NEVPT(mc).kernel()])
    np.testing.assert_allclose(*results, atol=1e-6)
    c, dense = mc.ci, mc.ci.to_dense()
    np.testing.assert_array_equal(2 * c - c.T + abs(c[0]), 2 * dense - dense.T + abs(dense[0]))
    with pytest.raises(ValueError, match="read-only"):
        c.fill(0)
    with pytest.raises(TypeError, match="read-only"):
        c *= 2


@pytest.mark.parametrize("nelec, options", [((3, 3), {}), ((4, 4), {"singlet": True})])
def test_a_large_pspace_stays_within_memory(nelec, options):
    norb, solver = 4 + nelec[0], fci.FCISolver().set(pspace_size=2400, **options)
    system = (*gapped_integrals(norb), norb, nelec)
    tracemalloc.start()
    energy = solver.kernel(*system, max_memory=20)[0]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6
    assert energy == pytest.approx(direct_spin1.FCI().kernel(*system)[0], abs=1e-9)


def test_long_products_return_to_python(monkeypatch):
    """Python runs a signal's handler only between the calls of a kernel."""
    monkeypatch.setattr(_sigma, "CALL_WORK", 2e5)
    eri, c, solver = gapped_integrals(10)[1], random_vector(10, (5, 4)), fci.FCISolver()
    runs, in_calls = [], _sigma.in_calls
    monkeypatch.setattr(_sigma, "in_calls", lambda *a: runs.append(in_calls(*a)) or runs[-1])
    expected = direct_spin1.contract_2e(eri, c, 10, 9), direct_spin1.make_rdm12(c, 10, 9)[1]
    np.testing.assert_allclose(solver.contract_2e(eri, c, 10, 9), expected[0], atol=1e-12)
    np.testing.assert_allclose(solver.make_rdm12(c, 10, 9)[1], expected[1], atol=1e-12)
    assert len(runs) == 6 and min(map(len, runs)) > 1


def test_a_long_solve_shows_the_time_left(monkeypatch):
    clock = iter(range(0, 10**6, 40))
    monkeypatch.setattr(_progress, "time", SimpleNamespace(perf_counter=lambda: next(clock)))
    solver = fci.FCISolver().set(stdout=io.StringIO())
    solver.kernel(*gapped_integrals(8), 8, 8)
    left = [int(n) for n in re.findall(r"about (\d+) min left", solver.stdout.getvalue())]
    assert len(left) > 2 and left[0] > left[-1]


@pytest.mark.usefixtures("as_if_large")
def test_solves_in_a_thread_pool():
    def solve(seed):
        solver = fci.FCISolver().set(pspace_size=50)
        energy, c = solver.kernel(*gapped_integrals(7, seed % 3), 7, 6 + seed % 2)
        return np.append(energy, solver.make_rdm12(c, 7, 6 + seed % 2)[1])

    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(solve, range(6)))
    np.testing.assert_allclose(together, [solve(seed) for seed in range(6)], rtol=0, atol=1e-9)
