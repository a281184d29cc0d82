import copy
from math import comb

import numpy as np
import pytest
from pyscf import ao2mo, gto, mcscf, mrpt, scf
from pyscf.fci import cistring, direct_spin1

from pyscf_ext import fci

WATER = "O 0 0 0.1; H 0 0.75 -0.5; H 0.1 -0.9 -0.4"
SYMMETRIC = "O 0 0 0; H 0 0.76 0.6; H 0 -0.76 0.6"


def mean_field(atom=WATER, basis="6-31g", **options):
    return scf.RHF(gto.M(atom=atom, basis=basis, verbose=0, **options)).run()


def pyscf_energy(mc, root=0):
    other = copy.copy(mc)
    other.ci = copy.deepcopy(mc.ci)
    return mrpt.NEVPT(other, root).kernel()


@pytest.fixture(scope="module")
def water():
    return mean_field()


@pytest.mark.parametrize(
    "ncas, nelec",
    [(4, (2, 2)), (5, (3, 3)), (5, (4, 2)), (2, (1, 1)), (6, (5, 5)), (3, (3, 3))],
)
def test_equals_pyscf(water, ncas, nelec):
    mc = mcscf.CASCI(water, ncas, nelec).run()
    orbitals, vector = mc.mo_coeff.copy(), mc.ci.copy()
    pt = fci.NEVPT(mc).run()
    assert np.array_equal(mc.mo_coeff, orbitals) and np.array_equal(mc.ci, vector)
    assert pt.e_corr == pytest.approx(pyscf_energy(mc), abs=1e-10)
    assert pt.e_tot == mc.e_tot + pt.e_corr


def explicit_energy(mc, mo, mo_energy):
    """Cut H|0> into perturbers in the space of all determinants, and apply Dyall's H to each."""
    norb, active, nelec = len(mo_energy), slice(mc.ncore, mc.ncore + mc.ncas), mc.mol.nelec
    numbers, inside = [], []
    for n, n_active in zip(nelec, mc.nelecas, strict=True):
        strings = cistring.make_strings(range(norb), n)
        numbers.append(np.delete(strings[:, None] >> np.arange(norb) & 1, active, axis=1))
        own = cistring.make_strings(range(mc.ncas), n_active) << mc.ncore | 2**mc.ncore - 1
        inside.append(np.searchsorted(strings, own))
    reference = np.zeros([len(n) for n in numbers])
    reference[np.ix_(*inside)] = mc.ci

    def apply(h, eri, c):
        return direct_spin1.contract_2e(
            direct_spin1.absorb_h1e(h, eri, norb, nelec, 0.5), c, norb, nelec
        )

    eri = ao2mo.restore(1, ao2mo.full(mc.mol, mo), norb)
    h0, eri0 = np.diag(mo_energy), np.zeros_like(eri)
    h0[active, active], eri0[(active,) * 4] = mc.h1e_for_cas(mo)[0], eri[(active,) * 4]
    image = apply(mo.T @ mc.get_hcore() @ mo, eri, reference)
    pattern = (numbers[0][:, None] + numbers[1]) @ 3 ** np.arange(norb - mc.ncas)
    e0, total = np.vdot(reference, apply(h0, eri0, reference)), 0
    for label in set(pattern.flat) - {pattern[inside[0][0], inside[1][0]]}:
        perturber = image * (pattern == label)
        if (norm := np.vdot(perturber, perturber)) > 1e-14:
            total += norm / (e0 - np.vdot(perturber, apply(h0, eri0, perturber)) / norm)
    return total


# With no active beta electron, PySCF's own energy differs from this definition.
@pytest.mark.parametrize("ncas, nelec", [(3, (2, 0)), (2, (1, 0)), (3, (2, 2)), (3, (2, 1))])
def test_equals_the_definition(ncas, nelec):
    atom = "Li 0 0 0; H 0 0.2 1.7; H 1.5 0.2 0.3; H 0.3 -1.9 0.1"
    mf = mean_field(atom, "sto-3g", charge=sum(nelec) % 2, spin=nelec[0] - nelec[1])
    mc = mcscf.CASCI(mf, ncas, nelec).run()
    pt = fci.NEVPT(mc).run()
    assert pt.e_corr == pytest.approx(explicit_energy(mc, pt.mo_coeff, pt.mo_energy), abs=1e-11)


def test_radical():
    mc = mcscf.CASSCF(mean_field(charge=1, spin=1), 5, (3, 2)).run(max_cycle_macro=2)
    assert fci.NEVPT(mc).kernel() == pytest.approx(pyscf_energy(mc), abs=1e-10)


def test_no_virtual_orbitals():
    mc = mcscf.CASCI(mean_field(basis="sto-3g"), 4, 4).run()
    assert fci.NEVPT(mc).kernel() == pytest.approx(pyscf_energy(mc), abs=1e-10)


def test_a_loosely_converged_vector_gives_pyscfs_energy_too(water):
    mc = mcscf.CASCI(water, 5, 6).run()
    mc.ci = mc.ci + 1e-3 * np.random.default_rng(0).normal(size=mc.ci.shape)
    mc.ci /= np.linalg.norm(mc.ci)
    assert fci.NEVPT(mc).kernel() == pytest.approx(pyscf_energy(mc), abs=1e-10)


def test_every_root_of_a_state_average(water):
    averaged = mcscf.CASSCF(water, 4, 4).state_average_([0.4, 0.3, 0.3]).run()
    separate = mcscf.CASCI(water, 4, 4).set(mo_coeff=averaged.mo_coeff)
    separate.fcisolver.nroots = 3
    separate.ci = averaged.ci
    for root in range(3):
        pt = fci.NEVPT(averaged, root).run()
        expected = averaged.e_states[root] + pyscf_energy(separate, root)
        assert pt.e_tot == pytest.approx(expected, abs=1e-9)


def test_an_average_over_spins(water):
    solvers = [fci.FCISolver().set(spin=spin) for spin in (0, 2)]
    mixed = mcscf.state_average_mix(mcscf.CASCI(water, 4, 4), solvers, [0.5, 0.5]).run()
    triplet = mcscf.CASCI(water, 4, (3, 1)).run()
    expected = triplet.e_tot + pyscf_energy(triplet)
    assert fci.NEVPT(mixed, 1).run().e_tot == pytest.approx(expected, abs=1e-9)


def test_density_fitting(water):
    mc = mcscf.CASCI(scf.RHF(water.mol).density_fit().run(), 4, 4).run()
    fitted, exact = (fci.NEVPT(mc, density_fit=flag).kernel() for flag in (True, False))
    assert exact == pytest.approx(pyscf_exact_integrals(mc), abs=1e-10)
    assert 1e-8 < abs(fitted - exact) < 1e-3
    # Handing the fitted integrals over as if they were exact needs no fitting code in PySCF.
    mc._scf._eri = mc.with_df.get_eri()
    assert fitted == pytest.approx(pyscf_exact_integrals(mc), abs=1e-10)


def pyscf_exact_integrals(mc):
    pt = mrpt.NEVPT(copy.copy(mc))
    pt.density_fit = False
    return pt.kernel()


def test_a_frozen_core_equals_one_of_infinite_depth(water):
    mc = mcscf.CASSCF(water, 4, 4).run(frozen=1)
    pt = fci.NEVPT(mc, frozen=1).run()
    mc.frozen = None
    peer = mrpt.NEVPT(mc)
    peer.mo_coeff, _, peer.mo_energy = mc.canonicalize()
    peer.canonicalized, peer.mo_energy[0] = True, -1e14
    assert pt.e_corr == pytest.approx(peer.kernel(), abs=1e-10)
    assert pt.e_corr - fci.NEVPT(mc).kernel() > 5e-4


def test_a_blocked_vector():
    mf = mean_field(SYMMETRIC, symmetry=True)
    mc = mcscf.CASCI(mf, 5, 6)
    mc.fcisolver = fci.FCI(mf.mol).set(blocked=True)
    mc.run()
    assert isinstance(mc.ci, fci.BlockedVector)
    expected = pyscf_energy(mcscf.CASCI(mf, 5, 6).run())
    assert fci.NEVPT(mc).kernel() == pytest.approx(expected, abs=1e-9)


def test_bad_input(water):
    with pytest.raises(RuntimeError, match="has not run"):
        fci.NEVPT(mcscf.CASCI(water, 4, 4)).kernel()
    with pytest.raises(TypeError, match="restricted orbitals"):
        fci.NEVPT(mcscf.UCASCI(water.to_uhf(), 4, 4))
    mc = mcscf.CASCI(water, 4, 4).run()
    with pytest.raises(ValueError, match="root=1, but mc has 1"):
        fci.NEVPT(mc, root=1).kernel()
    with pytest.raises(ValueError, match="only 3 core"):
        fci.NEVPT(mc, frozen=4).kernel()
    with pytest.raises(MemoryError, match="Raise max_memory"):
        fci.NEVPT(mc).run(max_memory=0.1)
    mc.ci = 2 * mc.ci
    with pytest.raises(ValueError, match="norm 2"):
        fci.NEVPT(mc).kernel()


@pytest.mark.parametrize("nelec", [(3, 3), (4, 2), (1, 3), (2, 0), (5, 4), (1, 1)])
def test_three_particle_matrices(nelec):
    c = np.random.default_rng(0).normal(size=[comb(5, n) for n in nelec])
    for vector in (c, c + c.T) if nelec[0] == nelec[1] else (c,):
        vector = vector / np.linalg.norm(vector)
        for reorder in (True, False):
            ours = fci.FCISolver().make_rdm123(vector, 5, nelec, reorder=reorder)
            theirs = direct_spin1.make_rdm123(vector, 5, nelec, reorder=reorder)
            for mine, expected in zip(ours, theirs, strict=True):
                np.testing.assert_allclose(mine, expected, atol=1e-13)


@pytest.mark.parametrize("nelec", [(3, 2), (3, 3)])
def test_three_particle_matrices_by_spin(nelec):
    c = np.random.default_rng(0).normal(size=[comb(4, n) for n in nelec])
    c /= np.linalg.norm(c)
    ours, theirs = fci.FCISolver().make_rdm123s(c, 4, nelec), direct_spin1.make_rdm123s(c, 4, nelec)
    for mine, expected in zip(sum(ours, ()), sum(theirs, ()), strict=True):
        np.testing.assert_allclose(mine, expected, atol=1e-13)
