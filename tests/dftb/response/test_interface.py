import io
import pickle

import numpy as np
import pytest
from dftb.response import excited
from dftb.response.excited import ground, solve
from dftb.systems import molecule, moved, run
from numpy.testing import assert_allclose
from overlap import oracle
from pyscf import scf, tdscf
from scipy.linalg import sqrtm

from pyscf_ext import dftb
from pyscf_ext.dftb.response import TDA, TDDFT, NotConverged, UnstableGroundState
from pyscf_ext.overlap import CISOverlap, StateTracker


def test_natural_transition_orbitals_rebuild_the_amplitudes():
    td = solve(ground("uracil"), "TDA")
    weights, orbitals = td.get_nto(3)
    x, k = td.xy[2][0], len(weights)
    nocc, in_orbitals = len(x), td.mo_coeff.T @ td.ovlp @ orbitals
    assert_allclose(in_orbitals.T @ in_orbitals, np.eye(len(orbitals)), atol=1e-10)
    holes, particles = in_orbitals[:nocc, :k], in_orbitals[nocc:, nocc : nocc + k]
    assert_allclose(holes * np.sqrt(weights / 2) @ particles.T, x, atol=1e-12)


def test_dipoles_are_those_of_explicit_determinants():
    td = solve(ground("formaldehyde"), "TDA", nstates=5)
    on_orbitals = np.repeat(td.mol.atom_coords()[:, 1], [4, 4, 1, 1])
    y = td.mo_coeff.T @ (td.ovlp * np.add.outer(on_orbitals, on_orbitals) / 2) @ td.mo_coeff
    states = oracle.singlet_expansion(np.array([x for x, _ in td.xy]))
    s = [np.eye(10) + h * y for h in (1e-5, -1e-5)]  # the slope of an overlap is the operator
    up, down = (oracle.expansion_overlap(m, m, states, states) for m in s)
    nuclei = np.dot([4, 6, 1, 1], td.mol.atom_coords()[:, 1])
    assert_allclose(td.dipole_matrix()[..., 1], nuclei * np.eye(6) - (up - down) / 2e-5, atol=1e-6)
    assert_allclose(td.transition_charges() @ td.mol.atom_coords(), td.transition_dipole())
    full = solve(ground("formaldehyde"), nstates=4)
    assert_allclose(full.dipole_matrix()[4, 4], full.dip_moment(4, "AU", relaxed=False), atol=1e-12)


def test_analyze():
    td = solve(ground("formaldehyde"), nstates=4).set(stdout=io.StringIO())
    text = td.analyze(verbose=3).stdout.getvalue()
    assert "Excited State   1:      4.4054" in text and "f=0.2292" in text and "6 -> 7" in text


@pytest.mark.parametrize(("kind", "singlet"), [("TDA", True), ("TDDFT", True), ("TDDFT", False)])
def test_overlaps_are_those_of_explicit_determinants(kind, singlet):
    bra = solve(ground("formaldehyde"), kind, nstates=4, singlet=singlet)
    step = 0.05 * np.random.default_rng(0).standard_normal((4, 3))
    ket = solve(run(moved(bra.mol, step)), kind, singlet=singlet)
    s = bra.mo_coeff.T @ sqrtm(bra._scf.get_ovlp()) @ sqrtm(ket._scf.get_ovlp()) @ ket.mo_coeff
    strings = oracle.singles(range(6), range(6), range(6, 10))

    def between(part):
        sides = [np.array([xy[part] + 0 * xy[0] for xy in td.xy]) for td in (bra, ket)]
        expansions = (
            oracle.cis_expansion(strings, strings, x, x if singlet else -x) for x in sides
        )
        return oracle.expansion_overlap(s, s, *expansions)

    expected = between(0) - between(1)
    expected[0, 0] = between(0)[0, 0]
    assert_allclose(CISOverlap(bra, ket).kernel(), expected, atol=1e-11, rtol=0)
    assert_allclose(CISOverlap(bra, bra).kernel(), np.eye(5), atol=1e-11)


def test_couplings_converge_with_the_step_and_ignore_a_translation():
    td = solve(ground("uracil"), nstates=4, conv_tol=1e-10)
    velocity = np.random.default_rng(0).standard_normal((12, 3))

    def coupling(dt, drift=0.0):
        tracker, scanner = StateTracker(), td.as_scanner()
        for time in (-dt / 2, dt / 2):
            scanner(moved(td.mol, time * (velocity + drift)))
            step = tracker.update(scanner)
        return abs(step.coupling(dt))

    coarse, fine, finest = (coupling(dt) for dt in (4e-3, 2e-3, 1e-3))
    assert finest.max() > 1
    assert abs(coarse - fine).max() / abs(fine - finest).max() == pytest.approx(4, abs=0.2)
    assert_allclose(coupling(1e-3, drift=500.0), finest, atol=1e-5)


def test_no_overlap_with_another_basis():
    td, mf = solve(ground("water")), scf.RHF(oracle.molecule()).run()
    with pytest.raises(ValueError, match="electron counts"):
        CISOverlap(td, tdscf.TDA(mf).run()).kernel()
    with pytest.raises(ValueError, match="same atoms"):
        CISOverlap(td, solve(ground("ammonia"))).kernel()
    with pytest.raises(ValueError, match="has not been run"):
        CISOverlap(td, TDA(td._scf))


def test_pickled_results_and_guesses():
    td = solve(ground("uracil"))
    sent = pickle.loads(pickle.dumps(td))
    assert_allclose(CISOverlap(td, sent).kernel(), np.eye(4), atol=1e-10)
    assert_allclose(sent.oscillator_strength(), td.oscillator_strength(), atol=1e-7)
    assert_allclose(TDDFT(td._scf).kernel(x0=td.xy)[0], td.e, atol=1e-10)
    with pytest.raises(ValueError, match=r"x0 has shape \(3,\)"):
        TDDFT(td._scf).kernel(x0=[np.ones(3)])


def test_more_states_than_there_are():
    td = TDA(dftb.DFTB(molecule("H 0 0 0; H 0 0 0.74"))).set(stdout=io.StringIO(), verbose=2)
    assert len(td.kernel()[0]) == 1 and "only 1 excited states" in td.stdout.getvalue()
    with pytest.raises(ValueError, match="state=2, but there are 1"):
        td.Gradients().kernel(state=2)


@pytest.mark.parametrize(
    ("mol", "options", "error", "words"),
    [
        (lambda: molecule("water", a=5 * np.eye(3)), {}, NotImplementedError, "periodic Cell"),
        (lambda: molecule("methyl", spin=1), {}, NotImplementedError, "open shell with spin=1"),
        (excited.benzene, {"unrestricted": True}, NotImplementedError, "restricted closed"),
        (excited.benzene, {"relax_spin": True}, NotImplementedError, "relax_spin=True"),
        (lambda: molecule("coronene"), {"temperature": 3000}, NotImplementedError, "fractional"),
        (excited.benzene, {"scc": False}, NotImplementedError, "scc=False"),
        (lambda: molecule("uracil"), {"max_cycle": 1}, NotConverged, "did not converge"),
        (lambda: molecule("O 0 0 0; O 0 0 1.2"), {}, RuntimeError, "degenerate|fractional"),
    ],
)
def test_ground_states_that_are_refused(mol, options, error, words):
    with pytest.raises(error, match=words):
        TDDFT(dftb.DFTB(mol()).set(**options)).kernel()


@pytest.mark.parametrize("kind", [TDA, TDDFT])
def test_a_negative_root(kind):
    td = kind(run(molecule("H 0 0 0; H 0 0 2.8"))).run(nstates=1)
    with pytest.raises(UnstableGroundState, match="triplet root is negative"):
        td.run(singlet=False)
    assert td.e is None


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"nstates": 0}, ValueError),
        ({"nstates": 2.5}, TypeError),
        ({"singlet": None}, ValueError),
        ({"conv_tol": -1}, ValueError),
        ({"frozen": 1}, NotImplementedError),
        ({"optical_dielectric": 0.5}, ValueError),
        ({"max_memory": 1e-3}, MemoryError),
    ],
)
def test_bad_options_lose_nothing(options, error):
    td = solve(ground("formaldehyde"))
    with pytest.raises(error, match=next(iter(options))):
        td.run(**options)
    assert len(td.e) == 3
