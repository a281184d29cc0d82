import warnings
from pathlib import Path

import numpy as np
import pytest
from dynamics import models
from numpy.testing import assert_allclose
from pyscf import dft, fci, gto, mcscf, scf, tdscf

from pyscf_ext import dynamics, overlap
from pyscf_ext.dynamics import SurfaceHopping, UnstableReference, surfaces_of

WATER = "O 0 0 0.1; H 0.05 0.78 -0.5; H 0 -0.74 -0.48"
FORMALDEHYDE = "C 0 0 0; O 0 0 1.205; H 0 0.9429 -0.5876; H 0 -0.9429 -0.5876"


def hf(atom=WATER, kind=scf.RHF, **options):
    return kind(gto.M(atom=atom, verbose=0, **options)).run(conv_tol=1e-12)


def lda(kind=dft.RKS, **options):
    mf = kind(gto.M(atom=WATER, verbose=0, **options))
    mf.grids.atom_grid = (20, 50)
    return mf.run(conv_tol=1e-12)


def averaged(mf, ncas=2, nelecas=2, spin=None):
    mc = mcscf.CASSCF(mf, ncas, nelecas)
    mc.fcisolver.spin = spin
    mc = mc.fix_spin_(ss=0, shift=1) if spin is None else mc
    return mc.state_average_([0.5, 0.5]).run(conv_tol=1e-10)


def casci(mf, spin=None):
    mc = mcscf.CASCI(mf, 4, 4)
    mc.fcisolver.set(nroots=2, spin=spin)
    return mc


def lih(**options):
    return hf("Li 0 0 0; H 0.1 0.2 1.6", **options)


def dense_roots(td):
    a, b = (m.reshape(m.shape[0] * m.shape[1], -1) for m in td.get_ab())
    if isinstance(td, tdscf.rhf.TDA):
        return np.linalg.eigvalsh(a)
    return np.sqrt(np.sort(np.linalg.eigvals((a - b) @ (a + b)).real))


@pytest.mark.parametrize("kind", [tdscf.TDA, tdscf.TDHF])
def test_no_state_is_skipped(kind):
    td = kind(hf(FORMALDEHYDE, basis="6-31g")).set(nstates=3)
    energies = SurfaceHopping(td, state=2, file=False).kernel(0).energies[0]
    assert_allclose(energies[1:] - energies[0], dense_roots(td)[:3], atol=1e-6)


def test_states_of_another_symmetry_enter_along_a_path():
    surfaces = surfaces_of(tdscf.TDA(hf("N 0 0 0; N 0 0 0.95")).set(nstates=2))
    for scale in np.linspace(1, 1.4, 6):  # the pi-pi* states fall through the sigma-pi* ones
        energies = surfaces.solve(surfaces.coords * scale)
        assert_allclose(energies[1:] - energies[0], dense_roots(surfaces.scanner)[:2], atol=1e-6)


def test_a_casscf_does_not_keep_to_the_last_steps_states():
    mc = averaged(hf(), 4, 4)
    surfaces = surfaces_of(mc)
    h1, core = mc.get_h1eff()
    roots = fci.direct_spin0.FCI().kernel(h1, mc.get_h2eff(), 4, 4, nroots=3)[1]
    surfaces.scanner.ci = [roots[0], roots[2]]
    assert_allclose(surfaces.solve(surfaces.coords), mc.e_states, atol=1e-5)


@pytest.mark.parametrize("kind", [tdscf.TDA, tdscf.TDHF])
def test_a_root_below_the_reference_is_not_passed_over(kind):
    surfaces = surfaces_of(
        kind(hf("H 0 0 0; H 0 0 2.5", basis="6-31g")).set(singlet=False, nstates=2)
    )
    with pytest.raises(UnstableReference, match="fell below the reference") as caught:
        surfaces.solve(surfaces.coords)
    assert caught.value.e_ground == pytest.approx(surfaces.scanner._scf.e_tot)
    assert surfaces.gradient(0).shape == (2, 3)


def test_a_casscf_goes_on_without_a_converged_scf():
    mc = averaged(lih())
    reference = SurfaceHopping(mc, file=False).kernel(1)
    mc._scf.max_cycle = 1
    assert_allclose(
        SurfaceHopping(mc, file=False).kernel(1).energies, reference.energies, atol=1e-5
    )


@pytest.mark.parametrize(
    "make",
    [
        lambda: casci(hf(), spin=2),
        lambda: averaged(lih(), 3, 2, spin=2),
        lambda: averaged(lda(dft.ROKS, charge=1, spin=1), 2, 3, spin=1),
        pytest.param(lambda: averaged(lih().density_fit().run()), marks=pytest.mark.slow),
    ],
    ids=["triplet CASCI", "triplet CASSCF", "ROKS", "density fitting"],
)
def test_gradients_and_couplings_are_those_of_finite_differences(make):
    surfaces = surfaces_of(make())
    step = np.random.default_rng(0).normal(scale=1e-3, size=surfaces.coords.shape)
    energies, before = surfaces.solve(surfaces.coords), surfaces.states()
    slope = (surfaces.gradient(1) * step).sum()
    coupling = surfaces.has_coupling and (surfaces.coupling(0, 1) * step).sum() / np.ptp(energies)
    behind, ahead = (surfaces.solve(surfaces.coords + sign * step)[1] for sign in (-1, 1))
    assert slope == pytest.approx((ahead - behind) / 2, abs=3e-7)
    if surfaces.has_coupling:
        s = before.overlap(surfaces.states(), overlap.OverlapOptions(moving_basis=True))
        assert coupling == pytest.approx(s[0, 1] / s[1, 1], rel=0.05, abs=1e-7)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: tdscf.TDA(lda(dft.ROKS, charge=1, spin=1)), "from ROHF or ROKS"),
        (lambda: casci(hf(kind=scf.ROHF, spin=2)), "CASCI on ROHF orbitals"),
        (lambda: tdscf.TDA(hf(), frozen=1), "frozen orbitals"),
        (lambda: mcscf.CASSCF(hf(), 2, 2, frozen=[0]), "frozen orbitals"),
        (lambda: tdscf.TDA(hf(WATER + "; ghost-H 0 0 2")), r"Atoms \[3\] are ghost atoms"),
        (lambda: tdscf.TDA(hf().density_fit()), "density fitting"),
        (lambda: hf().PCM().TDA(), r"solvent \(PCM\)"),
        (lambda: mcscf.CASSCF(hf(), 2, 2).PCM(), "in a solvent"),
        (lambda: mcscf.CASSCF(hf(), 2, 2).state_average_([0.7, 0.3]), "equal"),
    ],
)
def test_what_has_no_gradient_is_refused_at_once(make, words):
    method = make()
    with pytest.raises((NotImplementedError, ValueError), match=words):
        surfaces_of(method)


@pytest.mark.parametrize(
    "make",
    [
        lambda: tdscf.TDA(hf()),
        lambda: tdscf.TDHF(hf(kind=scf.UHF, charge=1, spin=1)),
        lambda: tdscf.TDDFT(lda()),
    ],
)
def test_energies_and_transition_dipoles_are_pyscfs(make):
    td = make().run(nstates=4, conv_tol=1e-7)
    surfaces = surfaces_of(td)
    energies = surfaces.solve(surfaces.coords)
    dipoles = surfaces.dipoles()
    assert_allclose(energies[1:], td.e_tot, atol=1e-6)
    assert_allclose(dipoles[0, 0], td._scf.dip_moment(unit="au", verbose=0), atol=1e-6)
    assert_allclose(abs(dipoles[0, 1:]), abs(td.transition_dipole()), atol=1e-5)


def test_dipoles_of_cis_states_are_those_of_their_determinants():
    cis = surfaces_of(tdscf.TDA(hf()).set(nstates=3))
    cis.solve(cis.coords)
    mf, link = cis.scanner._scf, fci.cistring.gen_linkstr_index(range(7), 5)[0]
    vectors = np.zeros((4, 21, 21))
    vectors[0, 0, 0] = 1
    for vector, (x, _) in zip(vectors[1:], cis.scanner.xy, strict=True):
        for a, i, address, sign in link[link[:, 0] >= 5]:
            vector[address, 0] = vector[0, address] = sign * x[i, a - 5]
    cas = surfaces_of(mcscf.CASCI(mf, 7, 10))
    cas.scanner.ci = list(vectors)
    assert_allclose(cis.dipoles(), cas.dipoles(), atol=1e-10)


def test_cores_that_move_are_no_lost_norm():
    td = tdscf.TDA(hf(FORMALDEHYDE)).set(nstates=2)
    velocities = np.zeros((4, 3))
    velocities[:2, 2] = -0.0025, 0.002
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fixed, moving = (
            SurfaceHopping(td, velocities=velocities, moving_basis=m, file=False).kernel(1)
            for m in (False, True)
        )
    assert fixed.overlap[1, 1, 1] ** 2 < 0.9 and moving.overlap[1, 1, 1] ** 2 > 0.98


def test_a_version_1_file_goes_on_with_the_states_that_it_had(tmp_path):
    """It skipped the state at 9.48 eV."""
    file = tmp_path / "old.h5"
    file.write_bytes((Path(__file__).parents[2] / "data" / "trajectory_v1_tda.h5").read_bytes())
    td = tdscf.TDA(hf(FORMALDEHYDE, basis="6-31g")).set(nstates=3)
    run = SurfaceHopping(td, state=2, dt=5.0, file=file).kernel(1)
    assert run.energies[0, 2] - run.energies[0, 0] > dense_roots(td)[1] + 0.005
    assert np.ptp(run.e_tot) < 1e-5


def test_a_registered_adapter_is_found_for_subclasses():
    class Theory:
        pass

    class Variant(Theory):
        pass

    dynamics.register_surfaces(Theory, lambda _: surfaces_of(models.dual))
    models.assert_same(*(models.scatter(m, 30).kernel(5) for m in (Variant(), models.dual)))
