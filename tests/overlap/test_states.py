"""The registry, and the adapters beyond TD and CAS."""

import warnings
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from overlap import oracle
from overlap.oracle import hartree_fock
from pyscf import adc, cc, fci, gto, mcpdft, mcscf, scf, tdscf
from pyscf.cc import eom_rccsd, eom_uccsd

from pyscf_ext import overlap
from pyscf_ext.fci import FCI
from pyscf_ext.overlap import CIOverlap, CISOverlap, StateTracker


class Vectors(overlap.States):
    def __init__(self, columns):
        self.columns = np.array(columns)

    def __len__(self):
        return self.columns.shape[1]

    def overlap(self, ket, options):
        return self.columns.T @ ket.columns


class Rotor:
    def __init__(self, angle):
        self.vectors = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]


def test_an_adapter_of_ones_own_serves_subclasses_and_the_nearest_wins():
    child, grandchild = type("Child", (Rotor,), {}), type("Grandchild", (Rotor,), {})
    with pytest.raises(TypeError, match="register_states"):
        overlap.snapshot(child(0))
    overlap.register_states(Rotor, lambda rotor, name: Vectors(rotor.vectors))
    overlap.register_states(grandchild, lambda rotor, name: rotor.vectors)
    assert_allclose(CIOverlap(Rotor(0.1), child(0.4)).kernel(), Rotor(0.3).vectors)
    tracker = StateTracker()
    steps = [tracker.update(Rotor(angle)) for angle in (0, 0.1, 0.2 + np.pi)]
    assert steps[2].coupling(1.0)[1, 0] == pytest.approx(0.1)
    with pytest.raises(TypeError, match="returned a list"):
        overlap.snapshot(grandchild(0))
    with pytest.raises(TypeError, match="must be a class"):
        overlap.register_states("Rotor", Vectors)
    with pytest.raises(TypeError, match="no overlap between Vectors and ActiveSpaceStates"):
        CIOverlap(Rotor(0), mcscf.CASCI(hartree_fock(), 2, 2).run()).kernel()


def test_singles_of_ones_own_are_checked():
    mf = hartree_fock()
    orbitals = overlap.Orbitals.of(mf.mol, [mf.mo_coeff])
    td = tdscf.TDA(mf).run(nstates=2)
    own = overlap.SinglesStates(orbitals, [np.array([x for x, _ in td.xy])])
    assert_allclose(CISOverlap(own, td).kernel(), np.eye(3), atol=1e-10)
    with pytest.raises(ValueError, match=r"\(2, 4, 2\)"):
        overlap.SinglesStates(orbitals, [np.ones((2, 4, 2))])


@pytest.mark.parametrize("kind", ["cms", "xms", "lin"])
def test_multi_state_pdft_gives_its_adiabatic_states(kind):
    sides, expansions = [], []
    for distance in (2.9, 3.0):
        mf = scf.RHF(gto.M(atom=f"Li 0 0 0; H 0 0 {distance}", verbose=0)).run()
        mc = mcpdft.CASSCF(mf, "ftLDA,VWN3", 2, 2, grids_level=0).fix_spin_(ss=0)
        mc = mc.multi_state([0.5, 0.5], kind).run()
        ci = mc.ci if kind == "lin" else np.einsum("ij,iab->jab", mc.si_pdft, mc.ci)
        sides.append(mc)
        expansions.append(oracle.cas_expansion(mc, ci, mc.nelecas))
    s = CIOverlap(*sides).kernel()
    expected = oracle.expansion_overlap(*oracle.orbital_overlaps(*sides), *expansions)
    assert_allclose(s, expected, atol=1e-10, rtol=0)
    if kind == "cms":  # its intermediate states have 0.006
        assert abs(s[0, 1]) == pytest.approx(0.074, abs=0.002)


def test_a_solver_with_a_spin_of_its_own():
    def triplet(mf, nelec, spin):
        mc = mcscf.CASCI(mf, 4, nelec)
        mc.fcisolver.spin = spin
        return mc.run()

    ours = [triplet(hartree_fock(shake=shake), 4, 2) for shake in (0, 0.1)]
    plain = [triplet(hartree_fock(shake=shake), (3, 1), None) for shake in (0, 0.1)]
    assert_allclose(abs(CIOverlap(*ours).kernel()), abs(oracle.cas_overlap(*plain)), atol=1e-7)


@pytest.mark.parametrize("spin", [0, 1])
def test_plain_full_ci(spin):
    fields = [hartree_fock(shake=shake, spin=spin, charge=spin) for shake in (0, 0.1)]
    solvers = [fci.FCI(mf).run(nroots=2) for mf in fields]
    with pytest.raises(ValueError, match="set its mol and mo_coeff"):
        CIOverlap(*solvers)
    expansions = []
    for solver, mf in zip(solvers, fields, strict=True):
        solver.mo_coeff = mf.mo_coeff
        space = mcscf.CASCI(hartree_fock(), 7, 10)
        expansions.append(oracle.cas_expansion(space, solver.ci, mf.mol.nelec))
    expected = oracle.expansion_overlap(*oracle.orbital_overlaps(*fields), *expansions)
    assert_allclose(CIOverlap(*solvers).kernel(), expected, atol=1e-10, rtol=0)


def test_our_full_ci_knows_its_orbitals():
    fields = hartree_fock(), hartree_fock(shake=0.1)
    solvers = [FCI(mf).run(nroots=2) for mf in fields]
    spaces = [mcscf.CASCI(mf, 7, 10).set(ci=s.ci) for mf, s in zip(fields, solvers, strict=True)]
    assert_allclose(CIOverlap(*solvers).kernel(), oracle.cas_overlap(*spaces), atol=1e-10, rtol=0)


def field(shake, unrestricted):
    return hartree_fock(shake=shake).to_uhf() if unrestricted else hartree_fock(shake=shake)


@cache
def solved(kind, shake, unrestricted=False, nroots=2):
    """A calculation with the first orbital frozen, and its singles (state, spin, 4, 2)."""
    mf = field(shake, unrestricted)
    if kind == "adc":
        method = adc.ADC(mf, frozen=(1, 1) if unrestricted else 1)
        method.set(method_type="ee", conv_tol=1e-12, tol_residual=1e-8, compute_properties=False)
        vectors = method.kernel(nroots)[1].T
    else:
        ccsd = cc.CCSD(mf, frozen=1).run(conv_tol=1e-9)
        classes = {"singlet": eom_rccsd.EOMEESinglet, "triplet": eom_rccsd.EOMEETriplet}
        method = (eom_uccsd.EOMEESpinKeep if unrestricted else classes[kind])(ccsd)
        vectors = np.atleast_2d(method.set(conv_tol=1e-11).kernel(nroots)[1])
        if unrestricted:
            return method, np.array([method.vector_to_amplitudes(v)[0] for v in vectors])
    if unrestricted:
        return method, vectors[:, :16].reshape(-1, 2, 4, 2)
    signs = np.reshape([1, -1 if kind == "triplet" else 1], (2, 1, 1))
    return method, vectors[:, :8].reshape(-1, 1, 4, 2) * signs


@pytest.mark.parametrize(
    ("kind", "unrestricted"),
    [("adc", False), ("adc", True), ("singlet", False), ("triplet", False), ("singlet", True)],
)
def test_correlated_states_through_their_singles(kind, unrestricted):
    strings = oracle.singles(range(5), range(1, 5), range(5, 7))
    methods, expansions = [], []
    for shake, nroots in ((0, 2), (0.1, 1)):
        method, x = solved(kind, shake, unrestricted, nroots)
        x = x / np.sqrt((x**2).sum(axis=(1, 2, 3), keepdims=True))
        methods.append(method)
        expansions.append(oracle.cis_expansion(strings, strings, x[:, 0], x[:, 1]))
    s = oracle.orbital_overlaps(field(0, unrestricted), field(0.1, unrestricted))
    expected = oracle.expansion_overlap(*s, *expansions)
    assert abs(expected[1:, 1]).max() > 0.5
    assert_allclose(CISOverlap(*methods).kernel(), expected, atol=1e-10, rtol=0)


@pytest.mark.parametrize(("kind", "root"), [("adc", 2), ("singlet", 2), ("triplet", 1)])
def test_the_weight_left_out_is_that_over_spin_orbitals(kind, root):
    unrestricted = solved("adc" if kind == "adc" else "singlet", 0, True, 2)
    result = CISOverlap(solved(kind, 0, False, 2)[0], unrestricted[0]).run()
    assert abs(result.s[1, root]) == pytest.approx(1, abs=1e-6)
    # Unrestricted vectors list each determinant once, and have the norm 1.
    expected = 1 - (unrestricted[1][root - 1] ** 2).sum()
    assert expected > 5e-3
    assert result.weight_left_out[0][:2] == pytest.approx([0, expected], abs=1e-5)
    assert result.weight_left_out[1][root] == pytest.approx(expected, abs=1e-5)


def test_correlated_states_that_are_no_singles():
    mf = scf.RHF(gto.M(atom="H 0 0 0; H 0 0 0.74", verbose=0)).run()
    ccsd = cc.CCSD(mf).run()
    with pytest.warns(UserWarning, match=r"states \[2\].*mostly double"):
        states = overlap.snapshot(eom_rccsd.EOMEESinglet(ccsd).run(2))
    assert_allclose(CISOverlap(states, states).kernel(), np.diag([1, 1, 0]), atol=1e-10)
    with pytest.raises(NotImplementedError, match="EOMIP.*EOMEESinglet"):
        overlap.snapshot(eom_rccsd.EOMIP(ccsd))
    with pytest.raises(NotImplementedError, match="method_type='ip'"):
        overlap.snapshot(adc.ADC(mf))
    for unsolved in (adc.ADC(mf).set(method_type="ee"), eom_rccsd.EOMEESinglet(ccsd)):
        with pytest.raises(ValueError, match="has not been run"):
            overlap.snapshot(unsolved)


@cache
def stretched_formaldehyde(stretch):
    atom = f"C 0 0 0; O 0 0 {1.2167 + stretch}; H 0 0.9259 -0.5963; H 0 -0.9259 -0.5963"
    return scf.RHF(gto.M(atom=atom, verbose=0)).run()


@cache
def turned_bromomethane(degrees):
    atoms = np.array([[0, 0, 0], [0, 0, 1.94], [1.03, 0, -0.33], [-0.5, 0.9, -0.33]])
    atoms = np.vstack([atoms, [-0.55, -0.85, -0.33]])
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    atoms = atoms @ np.array([[c, 0, s], [0, 1, 0], [-s, 0, c]])
    return scf.RHF(gto.M(atom=list(zip(["C", "Br", *"HHH"], atoms, strict=True)), verbose=0)).run()


def two_states(mf):
    mc = mcscf.CASCI(mf, 3, 4)
    mc.fcisolver.nroots = 2
    return mc.run()


@pytest.mark.parametrize("solve", [lambda mf: tdscf.TDA(mf).run(nstates=2), two_states])
@pytest.mark.parametrize(
    ("system", "step"), [(stretched_formaldehyde, 0.047), (turned_bromomethane, 1)]
)
def test_the_cores_common_loss_is_no_lost_norm(system, step, solve):
    before, after = solve(system(0)), solve(system(step))
    for moving_basis in (False, True):
        tracker = StateTracker(moving_basis=moving_basis)
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            tracker.update(before)
            result = tracker.update(after)
            overlap.lowdin(result.overlap)
        assert tracker.labels.tolist() == list(range(len(result.overlap)))
        assert result.lost_norm.max() < 0.03
        if moving_basis:
            assert result.common_factor == 1
        else:
            assert result.overlap.max() ** 2 < 0.9


def test_a_moving_basis_does_not_see_a_translation():
    mf = hartree_fock()
    moved = mf.mol.set_geom_(mf.mol.atom_coords() + 0.5, unit="Bohr", inplace=False)
    sides = [tdscf.TDA(m).run(nstates=2) for m in (mf, scf.RHF(moved).run(conv_tol=1e-12))]
    assert abs(CISOverlap(*sides).kernel()).max() < 0.01
    assert_allclose(abs(CISOverlap(*sides, moving_basis=True).kernel()), np.eye(3), atol=1e-6)
    with pytest.raises(ValueError, match="same basis on both sides"):
        other = tdscf.TDA(hartree_fock(basis="sto-6g")).run(nstates=1)
        CISOverlap(sides[0], other, moving_basis=True).kernel()
