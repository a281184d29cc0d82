import numpy as np
import pytest
from dftb.response import excited
from dftb.response.excited import ground, solve
from dftb.systems import molecule, moved, run, slope
from numpy.testing import assert_allclose

from pyscf_ext.semiempirical.terms import Term

CHARGES = np.array([[3.0, 4.0, 1.0], [-4.0, 2.5, -3.0]]), np.array([0.6, -0.4])


class Saturating(Term):
    """No polynomial, and tied to the geometry."""

    variable = "charges"

    def energy(self, q):
        return 0.01 * self.sites.geometry.coords[:, 0] ** 2 @ np.cosh(2 * q)

    def potential(self, q):
        return 0.02 * self.sites.geometry.coords[:, 0] ** 2 * np.sinh(2 * q)

    def derivatives(self, q, q_out):
        value = np.cosh(2 * q) + 2 * np.sinh(2 * q) * (q_out - q)
        return np.outer(0.02 * self.sites.geometry.coords[:, 0] * value, [1, 0, 0]), None


@pytest.mark.parametrize(
    ("name", "state", "options", "of_td"),
    [
        ("formaldehyde", 4, {}, {"kind": "TDA"}),
        ("formaldehyde", 2, {"params": "3ob-3-1"}, {"kind": "TDA", "singlet": False}),
        ("uracil", 3, {"params": "3ob-3-1"}, {}),
        ("methanethiol", 3, {"params": "3ob-3-1"}, {}),
        ("formaldehyde", 4, {"shell_resolved": True}, {}),
        ("formaldehyde", 2, {"shell_resolved": True}, {"singlet": False}),
        ("formaldehyde", 4, {"point_charges": CHARGES, "field": (0.004, -0.01, 0.002)}, {}),
        ("formaldehyde", 4, {"params": "3ob-3-1", "disp": "d3bj", "dielectric": 30.0}, {}),
        ("formaldehyde", 4, {"dielectric": 3.0}, {"equilibrium_solvation": True}),
        ("formaldehyde", 4, {"terms": [Saturating()]}, {}),
    ],
)
def test_finite_differences(name, state, options, of_td):
    mol = molecule(name)
    direction = np.random.default_rng(1).standard_normal((mol.natm, 3)) / mol.natm**0.5

    def at(h):
        return solve(run(moved(mol, h * direction), **options), nstates=4, conv_tol=1e-9, **of_td)

    analytic = np.sum(at(0).Gradients().kernel(state=state) * direction)
    assert analytic == pytest.approx(slope(lambda h: at(h).e_tot[state - 1], 5e-4), abs=3e-7)


def test_relaxed_charges_give_the_response_to_outer_charges_and_fields():
    mol, direction = molecule("formaldehyde"), np.array([[0.3, -0.5, 0.8], [0.1, 0.9, 0.2]])

    def at(shift=0.0, field=0.0):
        charges = CHARGES[0] + shift * direction, CHARGES[1]
        mf = run(mol, "3ob-3-1", point_charges=charges, field=field * direction[0])
        return solve(mf, nstates=4)

    td = at()
    on_charges = np.sum(td.Gradients().set(state=4).point_charge_gradient() * direction)
    assert on_charges == pytest.approx(slope(lambda h: at(shift=h).e_tot[3]), abs=1e-7)
    dipole = td.dip_moment(4, "AU") @ direction[0]
    assert dipole == pytest.approx(-slope(lambda h: at(field=h).e_tot[3], 2e-4), abs=2e-6)
    assert abs(td.dip_moment(4, "AU", relaxed=False) @ direction[0] - dipole) > 1e-3
    assert td.excited_charges(4).sum() == pytest.approx(0, abs=1e-10)


def test_only_the_electrons_of_a_dielectric_follow_an_absorption():
    mf = run(molecule("formaldehyde"), dielectric=78.4)
    relaxed = solve(mf, nstates=4, equilibrium_solvation=True)
    assert_allclose(relaxed.e, excited.dense_energies(relaxed)[:4], atol=1e-9, rtol=0)
    assert_allclose(solve(mf, nstates=4, optical_dielectric=100).e, relaxed.e, atol=1e-12, rtol=0)
    q, gaps = excited.transition_charges(relaxed)
    optical = excited.kernel(solve(run(mf.mol, dielectric=1.78)))
    matrix = np.diag(gaps**2) + 4 * (q * gaps**0.5).T @ optical @ (q * gaps**0.5)
    assert_allclose(solve(mf, nstates=4).e ** 2, np.linalg.eigvalsh(matrix)[:4], atol=1e-9, rtol=0)


def test_a_sparse_ground_state():
    mf = run(molecule("uracil"), solver="sp2", conv_tol=1e-8, field=(0, 0, 0.002))
    td, dense = solve(mf), solve(run(mf.mol, field=mf.field))
    assert_allclose(td.e, dense.e, atol=1e-7, rtol=0)
    assert_allclose(td.Gradients().kernel(), dense.Gradients().kernel(), atol=1e-6)


def test_scanners_leave_their_source_alone():
    td = solve(ground("formaldehyde"))
    before, mol = td.Gradients().kernel(state=2), moved(td.mol, 0.02 * np.eye(4, 3))
    fresh = solve(run(mol))
    assert_allclose(td.as_scanner()(mol), fresh.e_tot, atol=1e-9, rtol=0)
    scanner = td.Gradients().as_scanner(state=2)
    for state, energy in ((2, fresh.e_tot[1]), (0, fresh._scf.e_tot)):
        e, gradient = scanner(mol, state=state)
        assert scanner.converged and e == pytest.approx(energy, abs=1e-9)
        assert_allclose(gradient, fresh.Gradients().kernel(state), atol=1e-8)
    assert_allclose(gradient, fresh._scf.Gradients().kernel(), atol=1e-8)
    assert_allclose(td.Gradients().kernel(2, atmlst=[3, 1]), before[[3, 1]], atol=1e-14)


def test_a_gradient_follows_its_ground_state():
    mf = run(molecule("formaldehyde"))
    td = solve(mf)
    expected = solve(run(mf.mol, field=(0, 0.01, 0))).Gradients().kernel()
    mf.run(field=(0, 0.01, 0))
    assert_allclose(td.Gradients().kernel(), expected, atol=1e-8)
