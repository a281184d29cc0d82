import io
import json
from pathlib import Path

import numpy as np
import pytest
from mrci import oracle
from mrci.molecules import WATER, integrals, mean_field, model, spectrum
from pyscf import ci, mcscf, scf

from pyscf_ext import fci, mrci

CASES = json.loads((Path(__file__).parents[1] / "data" / "mrci.json").read_text())
SIZES = ("frozen", "ras1", "ras2", "holes", "particles")


@pytest.mark.parametrize(
    "case",
    [pytest.param(c, marks=[pytest.mark.slow] * (c["determinants"] > 100_000)) for c in CASES],
    ids=lambda case: case["name"],
)
def test_psi4s_energies(case):
    mf = mean_field(case["atom"], case["basis"], spin=case["spin"])
    ras = mrci.RASCI(mf, **{name: case[name] for name in SIZES}).run(nroots=case["nroots"])
    assert np.all(ras.converged)
    assert ras.space.size == np.shape(ras.ci)[-1] == case["determinants"]
    np.testing.assert_allclose(np.ravel(ras.e_tot), case["e_tot"], rtol=0, atol=1e-8)


@pytest.mark.parametrize("symmetry", [False, True])
def test_openmolcas_energies_correction_and_dipole(symmetry):
    """OpenMolcas 22.10's GUGA (NonInteracting) and MRCI, on its RHF orbitals."""
    method = mrci.MRCI(mcscf.CASCI(mean_field(symmetry=symmetry), 4, 4).run(), frozen=1).run()
    assert method.e_tot == pytest.approx(-76.11454843, abs=2e-8)
    assert method.e_ref == pytest.approx(-75.98510467, abs=2e-8)
    assert method.reference_weight == pytest.approx(1 - 0.03976159, abs=2e-6)
    assert method.renormalized_davidson_correction == pytest.approx(-0.00536001, abs=2e-7)
    assert method.davidson_correction == pytest.approx(-0.12944375 * 0.03976159, abs=2e-7)
    np.testing.assert_allclose(method.dip_moment(unit="AU"), [0, 0, -0.99119903], atol=5e-5)
    assert method.stats.compression_ratio > 4


def test_poples_correction_restores_two_distant_molecules():
    one = mrci.RASCI(mean_field("H 0 0 0; H 0 0 0.8", "sto-3g")).run()
    two = mrci.RASCI(mean_field("H 0 0 0; H 0 0 0.8; H 90 0 0; H 90 0 0.8", "sto-3g")).run()
    assert one.pople_correction == pytest.approx(0, abs=1e-14)
    assert two.e_tot - 2 * one.e_tot > 5e-4
    assert two.e_tot + two.pople_correction == pytest.approx(2 * one.e_tot, abs=1e-8)


@pytest.mark.parametrize("frozen", [0, 1, [0, 2, 9, 12]])
def test_cisd_is_a_special_case(frozen):
    mf = mean_field()
    cisd, ras = ci.CISD(mf, frozen=frozen).run(conv_tol=1e-12), mrci.RASCI(mf, frozen)
    assert ras.run(conv_tol=1e-12).e_tot == pytest.approx(cisd.e_tot, abs=1e-9)
    assert ras.e_ref == pytest.approx(mf.e_tot, abs=1e-9)
    for ours, theirs in zip(ras.make_rdm12(), (cisd.make_rdm1(), cisd.make_rdm2()), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-5)


@pytest.mark.parametrize(
    ("atom", "basis", "spin"),
    [(WATER, "sto-3g", 0), ("Li 0 0 0", "6-31g", 1), ("H 0 0 0", "cc-pvdz", 1)],
)
def test_full_ci_is_a_special_case(atom, basis, spin):
    mf = mean_field(atom, basis, spin=spin)
    exact = fci.FCI(mf).kernel()[0]
    assert mrci.RASCI(mf, holes=99, particles=99).kernel() == pytest.approx(exact, abs=1e-8)
    assert mrci.RASCI(mf, ras1=0, ras2=mf.mol.nao).kernel() == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize(("spin", "wfnsym"), [(0, "B1"), (2, "A2"), (4, "b2")])
def test_any_spin_and_irrep(spin, wfnsym):
    mf = mean_field(symmetry=True)
    mc = mcscf.CASCI(mf, 4, 4).run()
    method = mrci.MRCI(mc, [0, 1, 9, 10, 11, 12]).run(spin=spin, wfnsym=wfnsym, nroots=2)
    np.testing.assert_allclose(method.e_tot, spectrum(method, mf)[:2], rtol=0, atol=1e-8)
    assert oracle.spin_square(method.space, method.ci[1]) == pytest.approx(spin * (spin + 2) / 4)
    np.testing.assert_allclose(
        method.hamiltonian() @ method.ci[1], method.e_tot[1] * method.ci[1], atol=1e-4
    )


def test_spin_and_irrep_are_those_of_the_cas_state():
    mc = mcscf.CASCI(mean_field(symmetry=True), 4, 4).fix_spin_(ss=2)
    mc.fcisolver.wfnsym = "B1"
    method = mrci.MRCI(mc.run(), frozen=2).run(follow=True)
    assert (method.space.nelec, method.space.wfnsym) == ((4, 2), 2)
    assert method.e_ref == pytest.approx(mc.e_tot, abs=1e-8)


def test_state_averaged_and_density_fitted():
    mf = scf.RHF(mean_field().mol).density_fit().run()
    mc = mcscf.CASSCF(mf, 2, 2).fix_spin_(ss=0).state_average_([0.5, 0.5]).run()
    method = mrci.MRCI(mc, frozen=[0, 1, 9, 10, 11, 12]).run(nroots=2)
    np.testing.assert_allclose(method.e_ref, mc.e_states, rtol=0, atol=1e-8)
    constant, h, eri = integrals(method, mf)
    for energy, vector in zip(method.e_tot, method.ci, strict=True):
        expected = constant + vector @ oracle.product(method.space, h, eri, vector)
        assert energy == pytest.approx(expected, abs=1e-10)


def test_exact_integrals_that_are_not_stored():
    expected = mrci.RASCI(mean_field(), 1).kernel()
    fitted_hessian = scf.RHF(mean_field().mol).newton().density_fit().run(conv_tol=1e-12)
    for mf in (mean_field().copy().set(_eri=None), fitted_hessian):
        assert mrci.RASCI(mf, 1).kernel() == pytest.approx(expected, abs=1e-7)


def test_a_state_specific_reference_is_followed():
    mc = mcscf.CASCI(mean_field(), 4, 4).fix_spin_(ss=0).state_specific_(2).run()
    frozen = [0, 1, 10, 11, 12]
    followed = mrci.MRCI(mc, frozen).run()
    lowest = mrci.MRCI(mc, frozen).run(follow=False, nroots=4)
    assert followed.e_ref == pytest.approx(mc.e_tot, abs=1e-8)
    root = list(lowest.reference_root).index(followed.reference_root)
    assert root > 0
    assert followed.e_tot == pytest.approx(lowest.e_tot[root], abs=1e-8)


def test_a_sigma_state_is_not_replaced_by_the_delta_state_below_it():
    mc = mcscf.CASCI(mean_field("O 0 0 0; O 0 0 1.2", "sto-3g", spin=2, symmetry=True), 2, (1, 1))
    mc.fcisolver.wfnsym = "A1g"
    sigma = mrci.MRCI(mc.run(), frozen=4).run()
    both = mrci.MRCI(mc, frozen=4).run(nroots=2)
    assert sigma.e_ref == pytest.approx(mc.e_tot, abs=1e-8)
    assert sigma.e_tot == pytest.approx(both.e_tot[1], abs=1e-8)


def test_transition_properties_across_irreps():
    def run(symmetry, **options):
        mc = mcscf.CASCI(mean_field(symmetry=symmetry), 4, 4).run()
        return mrci.MRCI(mc, frozen=[0, 1, 11, 12]).run(conv_tol=1e-11, **options)

    both, ground, excited = run(False, nroots=2), run(True), run(True, wfnsym="B1")
    expected = abs(both.transition_dipole(0, 1))
    assert expected[0] > 0.1
    np.testing.assert_allclose(abs(ground.transition_dipole(0, 0, excited)), expected, atol=1e-5)
    with pytest.raises(ValueError, match="same orbitals"):
        ground.trans_rdm1(0, 0, other=both)

    mf = mean_field()
    mo = both.mo_coeff
    h, eri = mo.T @ mf.get_hcore() @ mo, mf.mol.ao2mo(mo, compact=False)
    for bra, expected in [(1, both.e_tot[1] - mf.energy_nuc()), (both.ci[0], 0)]:
        dm1, dm2 = both.trans_rdm12(bra, 1)
        assert np.vdot(h, dm1) + np.vdot(eri, dm2) / 2 == pytest.approx(expected, abs=1e-8)
        np.testing.assert_allclose(np.einsum("pqrr->qp", dm2), 9 * dm1, atol=1e-10)

    numbers, orbitals = excited.natural_orbitals()
    density = excited.make_rdm1(ao_repr=True)
    np.testing.assert_allclose(orbitals * numbers @ orbitals.T, density, atol=1e-12)
    np.testing.assert_allclose(numbers[3:7].round(), [2, 1, 1, 0])


def test_a_scanner_runs_everything_again():
    def hydrogen(distance):
        return mrci.MRCI(mcscf.CASSCF(mean_field(f"H 0 0 0; H 0 0 {distance}").copy(), 2, 2).run())

    start = hydrogen(0.8)
    assert start.as_scanner()("H 0 0 0; H 0 0 1.1") == pytest.approx(
        hydrogen(1.1).kernel(), abs=1e-8
    )
    assert start.e_tot is None


def test_the_log_has_each_cycle_and_tells_of_no_convergence():
    ras = mrci.RASCI(mean_field()).run(verbose=4, stdout=io.StringIO(), max_cycle=3)
    assert not ras.converged
    assert ras.stdout.getvalue().count("\ncycle ") == 3
    assert "did not converge in 3 cycles" in ras.stdout.getvalue()
    cold = mrci.RASCI(mean_field()).run()
    assert ras.set(max_cycle=50).kernel(ras.ci) == pytest.approx(cold.e_tot, abs=1e-8)
    assert ras.stats.cycles < cold.stats.cycles


def casci(**options):
    return mcscf.CASCI(mean_field(**options), 4, 4).run()


def broken_symmetry():
    mf = mean_field(symmetry=True)
    turn = np.eye(13)
    turn[3:5, 3:5] = [[0.8, 0.6], [-0.6, 0.8]]
    return mrci.RASCI(mf).set(mo_coeff=np.asarray(mf.mo_coeff) @ turn)


def in_a_field():
    mf = mean_field(symmetry=True).copy()
    h = mf.get_hcore() + 0.01 * mf.mol.intor("int1e_r")[0]
    mf.get_hcore = lambda *_: h
    return mrci.RASCI(mf)


@pytest.mark.parametrize(
    ("make", "error", "words"),
    [
        (lambda: mrci.MRCI(mcscf.CASCI(mean_field(), 4, 4)), ValueError, "has not been run"),
        (lambda: mrci.RASCI(scf.RHF(mean_field().mol)), ValueError, "has not been run"),
        (lambda: mrci.MRCI(mean_field()), TypeError, "use RASCI"),
        (lambda: mrci.RASCI(casci()), TypeError, "use MRCI"),
        (lambda: mrci.RASCI(mean_field().to_uhf()), NotImplementedError, "UHF"),
        (lambda: mrci.RASCI(mean_field().to_ghf()), NotImplementedError, "Generalised"),
        (lambda: mrci.MRCI(mcscf.UCASCI(mean_field().to_uhf(), 2, 2)), NotImplementedError, "UHF"),
        (lambda: mrci.RASCI(mean_field().copy().ddCOSMO()), NotImplementedError, "solvent"),
        (lambda: mrci.MRCI(casci(), frozen=4), ValueError, "active orbitals"),
        (lambda: mrci.MRCI(casci(), frozen=[0, 13]), ValueError, "from 0 to 12"),
        (lambda: mrci.MRCI(casci(), frozen=1.0), TypeError, "integer"),
        (lambda: mrci.MRCI(casci()).set(follow=True, nroots=2), ValueError, "has 1 states"),
        (lambda: mrci.RASCI(mean_field(), frozen=6), ValueError, "doubly occupied"),
        (lambda: mrci.RASCI(mean_field(), frozen=5), ValueError, "no electron"),
        (lambda: mrci.RASCI(mean_field(), ras1=5, ras2=9), ValueError, "do not fit"),
        (lambda: mrci.RASCI(mean_field(), ras1=1, ras2=1), ValueError, "has 0 states"),
        (lambda: mrci.RASCI(mean_field(), holes=-1), ValueError, "holes=-1"),
        (lambda: mrci.RASCI(mean_field()).set(spin=1), ValueError, "even number"),
        (lambda: mrci.RASCI(mean_field()).set(spin=6), ValueError, "has 0 states"),
        (lambda: mrci.RASCI(mean_field()).set(wfnsym="B1"), ValueError, "without symmetry"),
        (lambda: mrci.MRCI(casci(symmetry=True)).set(wfnsym="Ag"), ValueError, "A1, A2"),
        (lambda: mrci.RASCI(mean_field()).set(nroots=0), ValueError, "nroots=0"),
        (lambda: mrci.RASCI(mean_field()).set(conv_tol=0), ValueError, "conv_tol"),
        (lambda: mrci.RASCI(mean_field()).set(mo_coeff=np.eye(13)), ValueError, "orthonormal"),
        (broken_symmetry, ValueError, "do not belong to irreps"),
        (in_a_field, ValueError, "couples irreps"),
    ],
)
def test_bad_input(make, error, words):
    with pytest.raises(error, match=words):
        make().kernel()


def test_bad_vectors_and_roots():
    ras = mrci.RASCI(mean_field(basis="sto-3g"))
    with pytest.raises(ValueError, match="has not been run"):
        ras.make_rdm1()
    energy = ras.kernel()
    with pytest.raises(ValueError, match="no root 1"):
        ras.trans_rdm1()
    with pytest.raises(ValueError, match="141 determinants"):
        ras.kernel(np.ones(7))
    with pytest.raises(TypeError, match="complex"):
        ras.make_rdm1(1j * ras.ci)
    assert ras.e_tot == energy


def test_an_absurd_space_is_refused_at_once():
    mf = model(np.eye(36), np.zeros((666, 666)), (18, 18))
    with pytest.raises(MemoryError, match=r"need at least [\d,]+ MB"):
        mrci.RASCI(mf, holes=12, particles=12).kernel()
