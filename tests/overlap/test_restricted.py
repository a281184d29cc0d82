"""Overlaps of restricted spaces, against sums over explicit determinants."""

import numpy as np
import pytest
from mrci.oracle import random_space
from overlap import oracle
from pyscf import ci, gto, mcscf, scf
from pyscf.fci import cistring

from pyscf_ext import fci, mrci, overlap
from pyscf_ext.overlap import _ras


def explicit(space, vectors, filled, correlated):
    """Alpha strings, beta strings and coefficients, as `oracle.expansion_overlap` takes them."""
    strings, places = [], []
    for numbers in space.determinants():
        unique, place = np.unique(numbers, axis=0, return_inverse=True)
        strings.append([[*filled, *correlated[row == 1]] for row in unique])
        places.append(place.ravel())
    c = np.zeros((len(vectors), *map(len, strings)))
    c[:, places[0], places[1]] = vectors
    return *strings, c


def random_side(rng, space, filled):
    vectors = rng.normal(size=(2, space.size))
    vectors /= np.linalg.norm(vectors, axis=1)[:, None]
    sizes = (filled, space.ras1, space.ras2, space.ras3)
    expansions = _ras.Expansions((sizes, sizes), 2, lambda k: space.blocks(vectors[k]))
    return expansions, explicit(space, vectors, range(filled), filled + np.arange(space.norb))


@pytest.mark.parametrize("seed", [0, pytest.param(1, marks=pytest.mark.slow)])
def test_any_two_spaces_and_any_orbital_overlap(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    for case in range(100 if seed else 12):
        monkeypatch.setattr(_ras, "_DENSE_STRINGS", rng.choice([0, 256]))
        one = other = random_space(rng, 7)
        while case % 2 and (other is one or other.spin != one.spin):
            other = random_space(rng, 7)
        total = max(one.nelec[0], other.nelec[0]) + int(rng.integers(2))
        sides = [random_side(rng, space, total - space.nelec[0]) for space in (one, other)]
        shape = [sum(side[0].sizes[0]) for side in sides]
        s = np.linalg.qr(np.eye(max(shape)) + 0.2 * rng.normal(size=(max(shape),) * 2))[0]
        if case % 3 == 0:  # orbitals change places, so that pivots are tiny or zero
            s = rng.permutation(np.eye(len(s))) + rng.choice([0, 1e-7, 0.03]) * s
        s = s[: shape[0], : shape[1]]
        expected = oracle.expansion_overlap(s, s, sides[0][1], sides[1][1])
        found = _ras.ras_overlap(s, s, sides[0][0], sides[1][0])
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-11, err_msg=case)


def expansion(method):
    if isinstance(method, mrci.RestrictedCI):
        return explicit(method.space, np.atleast_2d(method.ci), *method.orbital_indices)
    if isinstance(method, mcscf.casci.CASBase):
        return oracle.cas_expansion(method, method.ci, method.nelecas)
    norb, nelec, vectors = method.mol.nao, method.mol.nelec, method.ci
    if isinstance(method, ci.cisd.CISD):
        embed = (ci.ucisd if isinstance(method, ci.ucisd.UCISD) else ci.cisd).to_fcivec
        vectors = [embed(x, norb, nelec, method.frozen) for x in np.atleast_2d(vectors)]
    strings = [cistring.gen_occslst(range(norb), n) for n in nelec]
    return *strings, np.reshape(vectors, (-1, *map(len, strings)))


def check(bra, ket):
    s = oracle.orbital_overlaps(bra, ket)
    expected = oracle.expansion_overlap(*s, expansion(bra), expansion(ket))
    found = overlap.CIOverlap(bra, ket).kernel()
    assert abs(expected).max() > 0.5
    # PySCF's embedding of CISD fixes the sign of a state in its own way.
    np.testing.assert_allclose(
        found * np.sign(np.vdot(found, expected)), expected, atol=1e-10, rtol=0
    )


def water(kind, shake, basis="sto-3g"):
    mf = oracle.hartree_fock("water", shake, basis)
    makers = {
        "mrci": lambda: mrci.MRCI(mcscf.CASCI(mf, 3, 4).run(), frozen=1).run(nroots=2),
        "cisdt": lambda: mrci.RASCI(mf, frozen=[0, 2], holes=3, particles=3).run(),
        "cisd": lambda: ci.CISD(mf, frozen=1).run(nroots=2),
        "cas": lambda: mcscf.CASCI(mf, 4, 4).run(),
        "fci": lambda: fci.FCI(mf).run(),
    }
    return makers[kind]()


@pytest.mark.parametrize(
    ("bra", "ket"),
    [("mrci", "mrci"), ("cisd", "cisd"), ("cisdt", "cisd"), ("fci", "mrci"), ("cisd", "cas")],
)
def test_calculations_at_two_geometries(bra, ket):
    check(water(bra, 0.0), water(ket, 0.05))


def test_another_basis_with_symmetry_on_one_side():
    mol = gto.M(atom="Be 0 0 0; H 0 0 1.3; H 0 0 -1.3", basis="6-31g", symmetry="D2h", verbose=0)
    bent = gto.M(atom="Be 0 0 0; H 0 0.1 1.3; H 0 0 -1.35", basis="sto-3g", verbose=0)
    bra = mrci.MRCI(mcscf.CASCI(scf.RHF(mol).run(), 2, 2).run(), frozen=1).run()
    check(bra, mrci.RASCI(scf.RHF(bent).run()).run())


def test_a_radical_unrestricted_and_restricted():
    bra = ci.UCISD(oracle.hartree_fock("water", 0.0, charge=1, spin=1), frozen=1).run()
    ket = mrci.RASCI(scf.ROHF(oracle.molecule("water", 0.05, charge=1, spin=1)).run()).run()
    check(bra, ket)
    with pytest.raises(ValueError, match="electron counts"):
        overlap.CIOverlap(ket, water("cisd", 0.0)).kernel()
    with pytest.raises(NotImplementedError, match="generalised"):
        overlap.snapshot(ci.GCISD(oracle.hartree_fock().to_ghf()).run())
    with pytest.raises(ValueError, match="has not been run"):
        overlap.snapshot(mrci.RASCI(oracle.hartree_fock()))


def test_standard_signs_undo_a_change_of_sign():
    method = water("mrci", 0.0)
    before = overlap.snapshot(method)
    method.ci[1] *= -1
    after = overlap.snapshot(method)
    np.testing.assert_array_equal(after.standard_signs(), before.standard_signs() * [1, -1])
    np.testing.assert_allclose(
        overlap.CIOverlap(before, after).kernel(), np.diag([1, -1]), atol=1e-9
    )
