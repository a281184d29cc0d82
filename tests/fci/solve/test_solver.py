"""Roots, spins, irreps, restarts, memory and bad input, against dense diagonalisation."""

import io
import re
import shutil
import tracemalloc
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse.linalg
from fci import models
from fci.models import active_space, gapped_integrals, mean_field, spectrum, spins
from pyscf import fci as pyscf_fci
from pyscf import gto, lib, scf, symm
from pyscf.fci import direct_spin1, direct_spin1_symm
from pyscf.fci.addons import fix_spin_
from pyscf.lib.exceptions import PointGroupSymmetryError, WfnSymmetryError
from pyscf.tools import fcidump

from pyscf_ext import fci
from pyscf_ext.fci.solve import _basis, _host

O2 = "O 0 0 0; O 0 0 1.21"


def quiet(mol=None, singlet=False, **options):
    return fci.FCISolver(mol, singlet).set(**{"verbose": 0, **options})


def logging(verbose, **options):
    return quiet(verbose=verbose, stdout=io.StringIO(), **options)


def close(x, y, tol=1e-9):
    np.testing.assert_allclose(x, y, rtol=0, atol=tol)


@pytest.fixture(params=["small", "large"])
def either_path(request):
    if request.param == "large":
        request.getfixturevalue("as_if_large")


@cache
def oxygen(nelec):
    h, eri, orbsym = active_space(mean_field(O2, spin=2, symmetry="D2h"), 8, (7, 5))
    energies, vectors = spectrum(h, eri, 8, nelec)
    return h, eri, orbsym, energies, spins(vectors[:150], 8, nelec)


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("nelec", [(6, 6), (7, 5)])
@pytest.mark.parametrize("nroots", range(1, 7))
def test_oxygen_skips_no_root(nroots, nelec):
    h, eri, _, expected, _ = oxygen(nelec)
    solver = quiet(nroots=nroots, pspace_size=60)
    energies, vectors = solver.kernel(h, eri, 8, nelec)
    close(energies, expected[:nroots])
    assert np.all(solver.converged)
    flat = np.reshape(vectors, (nroots, -1))
    close(flat @ flat.T, np.eye(nroots))
    for energy, c in zip(np.atleast_1d(energies), flat, strict=True):
        assert models.residual(h, eri, 8, nelec, energy, c) < 1e-5


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("wfnsym", range(8))
def test_oxygen_in_each_irrep(wfnsym):
    h, eri, orbsym, *_ = oxygen((6, 6))
    mask = models.allowed(orbsym, (6, 6), wfnsym)
    expected = spectrum(h, eri, 8, (6, 6), mask)[0]
    for nroots, pspace_size in ((1, 0), (2, 400), (3, 0), (6, 0)):
        solver = quiet(nroots=nroots, pspace_size=pspace_size)
        energies, vectors = solver.kernel(h, eri, 8, 12, orbsym=orbsym, wfnsym=wfnsym)
        close(energies, expected[:nroots])
        assert not np.reshape(vectors, (nroots, *mask.shape))[:, ~mask].any()


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("nelec, ss", [((6, 6), 0), ((6, 6), 2), ((6, 6), 6), ((7, 5), 6)])
def test_many_roots_of_one_spin(nelec, ss):
    h, eri, _, energies, all_spins = oxygen(nelec)
    expected = energies[:150][abs(all_spins - ss) < 1e-6][:8]
    solver = fix_spin_(quiet(nroots=8, pspace_size=100), shift=0.01, ss=ss)
    found, vectors = solver.kernel(h, eri, 8, nelec)
    close(found, expected)
    close(spins(vectors, 8, nelec), ss, 1e-8)
    assert solver.converged.all()


def test_singlets_above_quintets_and_from_a_guess_of_another_spin():
    h, eri = models.hubbard(7, 1.0)
    eri -= 0.3 * np.einsum("ij,ip,jq,jr,is->pqrs", h, *[np.eye(7)] * 4)  # ferromagnetic exchange
    eri = (eri + eri.transpose(1, 0, 2, 3)) / 2
    h *= 0.1
    energies, vectors = spectrum(h, eri, 7, (3, 3))
    all_spins = spins(vectors[:100], 7, 6)
    expected = energies[:100][all_spins < 1e-6][:3]
    assert (energies[:100][abs(all_spins - 6) < 1e-6] < expected[-1]).any()
    for ci0 in (None, list(vectors[:3]), [models.random_vector(7, (3, 3), k) for k in range(3)]):
        solver = quiet(singlet=True, nroots=3, max_cycle=300)
        found, singlets = solver.kernel(h, eri, 7, 6, ci0=ci0)
        close(found, expected)
        close(spins(singlets, 7, 6), 0, 1e-8)


@pytest.mark.slow
@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize(
    "atom",
    [
        "N 0 0 0; N 0 0 1.1",
        "N 0 0 0; N 0 0 2.2",
        "C 0 0 0; C 0 0 1.25",
        "C 0 0 0; C 0 0 1.7",
        "Be 0 0 0; O 0 0 1.7",
        "C 0 0 0.1; H 0 0.99 -0.3; H 0 -0.99 -0.3",
        models.chain(8, 2.0),
    ],
)
def test_hidden_symmetry_hides_no_root(atom):
    """The solver is not told the point group, and its model space is a small part of the whole."""
    mf = mean_field(atom, "6-31g", 0, "C2v")
    h, eri, orbsym = active_space(mf, 8, 8)
    index, matrix = direct_spin1.pspace(h, eri, 8, 8, np=4900)
    blocks = [models.allowed(orbsym, (4, 4), wfnsym).ravel()[index] for wfnsym in range(4)]
    expected = np.sort(np.concatenate([np.linalg.eigvalsh(matrix[b][:, b]) for b in blocks]))
    for nroots in (1, 2, 3, 4, 6, 9):
        solver = quiet(nroots=nroots, pspace_size=100, max_cycle=300)
        close(solver.kernel(h, eri, 8, 8)[0], expected[:nroots], 1e-8)
        assert np.all(solver.converged)


@pytest.mark.parametrize("davidson_only", [False, True])
def test_every_root_of_a_hubbard_chain(davidson_only):
    h, eri = models.hubbard(4)
    solver = quiet(nroots=36, max_space=30, davidson_only=davidson_only)
    close(solver.kernel(h, eri, 4, 4)[0], spectrum(h, eri, 4, (2, 2))[0])
    assert solver.converged.all()


def test_a_tiny_space_follows_its_guess():
    h, eri = models.hubbard(4)
    h[0, 3] = h[3, 0] = -1  # a ring has degenerate levels
    energies, vectors = spectrum(h, eri, 4, (2, 1))
    assert energies[1] - energies[0] < 1e-12
    guess = 0.6 * vectors[0] + 0.8 * vectors[1]
    close(abs(np.vdot(quiet().kernel(h, eri, 4, 3, ci0=guess + 0.1 * vectors[9])[1], guess)), 1)
    close(quiet().kernel(h, eri, 4, 3, ci0=vectors[2] + vectors[9])[0], energies[2])
    close(quiet().kernel(h, eri, 4, 3, ci0=[guess, guess], nroots=2)[0], energies[:2])


def test_more_roots_than_states_warns():
    solver = logging(2, nroots=30, singlet=True)
    assert len(solver.kernel(*models.hubbard(4), 4, 4)[0]) == 20
    assert "only 20" in solver.stdout.getvalue()


def test_too_few_cycles_warn_with_the_true_residual():
    h, eri, _ = active_space(mean_field(models.chain(10, 2.5)), 10, 10)
    solver = logging(2, max_cycle=4)
    energy, c = solver.kernel(h, eri, 10, 10)
    assert solver.converged is False
    reported = float(re.findall(r"WARN.*residual is (\S+) ", solver.stdout.getvalue())[0])
    assert reported == pytest.approx(models.residual(h, eri, 10, 10, energy, c), rel=0.01)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("scale, tol", [(1, 1e-10), (1, 1e-18), (1e4, 1e-10)])
def test_single_precision_does_not_pass_for_convergence(scale, tol):
    h, eri = (scale * x for x in gapped_integrals(8))
    solver = quiet(conv_tol=tol, lindep=1e-22)
    energy, c = solver.kernel(h, eri, 8, 8)
    assert solver.converged
    assert models.residual(h, eri, 8, 8, energy, c) < tol**0.5
    close(energy / scale, direct_spin1.energy(h, eri, c, 8, 8) / scale, 1e-12)
    assert solver.stats.compression_ratio > 1


@pytest.mark.usefixtures("either_path")
def test_guesses():
    h, eri = gapped_integrals(7)
    energies, vectors = spectrum(h, eri, 7, (3, 3))
    solver = quiet()
    close(solver.kernel(h, eri, 7, 6, ci0=vectors[0])[0], energies[0])
    assert solver.converged and solver.stats.products <= 2
    close(solver.kernel(h, eri, 7, 6, ci0=[vectors[0]] * 2)[0], energies[0])
    for ci0 in ([vectors[0]] * 2, vectors[2], vectors[:2], lambda: [3 * vectors[1].ravel()]):
        close(solver.kernel(h, eri, 7, 6, ci0=ci0, nroots=2)[0], energies[:2])
    mixed = models.random_vector(7, (3, 3))
    close(solver.kernel(h, eri, 7, 6, ci0=mixed)[0], energies[0])
    np.testing.assert_array_equal(mixed, models.random_vector(7, (3, 3)))
    triplet = np.argmax(spins(vectors[:5], 7, 6) > 1)
    close(
        solver.kernel(h, eri, 7, 6, ci0=vectors[triplet] - vectors[triplet].T)[0], energies[triplet]
    )


@pytest.mark.parametrize(
    "norb", [pytest.param(63, marks=pytest.mark.slow), pytest.param(64, marks=pytest.mark.slow), 65]
)
def test_two_electrons_in_many_orbitals(norb):
    factors = np.random.default_rng(0).normal(size=(3, norb, norb)) * 0.02
    factors += factors.transpose(0, 2, 1)
    h, eri = (
        np.diag(np.arange(norb, dtype=float)) + factors[0],
        np.tensordot(factors, factors, (0, 0)),
    )

    def product(x):
        c = x.reshape(norb, norb)
        return (h @ c + c @ h + (factors @ c @ factors).sum(axis=0)).ravel()

    operator = scipy.sparse.linalg.LinearOperator((norb**2,) * 2, product)
    (expected,), _ = scipy.sparse.linalg.eigsh(operator, 1, which="SA", v0=np.eye(norb).ravel())
    solver = quiet()
    energy, c = solver.kernel(h, eri, norb, 2)
    close(energy, expected)
    close(solver.spin_square(c, norb, 2), (0, 1))
    dm1, dm2 = solver.make_rdm12(c, norb, 2)
    close(dm1, 2 * c @ c.T)
    assert abs(dm2 - 2 * np.einsum("pr,qs->pqrs", c, c)).max() < 1e-12


@pytest.mark.slow
def test_two_alpha_electrons_in_65_orbitals():
    h, eri = gapped_integrals(65)
    p, r = np.tril_indices(65, -1)
    full = eri.transpose(0, 2, 1, 3) + np.einsum("pq,rs->prqs", h, np.eye(65))
    full += np.einsum("pq,rs->prqs", np.eye(65), h)
    expected = np.linalg.eigvalsh(full[p, r][:, p, r] - full[p, r][:, r, p])[0]
    close(quiet().kernel(h, eri, 65, (2, 0))[0], expected)


@pytest.mark.usefixtures("either_path")
@pytest.mark.parametrize("davidson_only", [False, True])
@pytest.mark.parametrize(
    "norb, nelec",
    [(6, (3, 0)), (6, (0, 2)), (3, (3, 3)), (4, (4, 1)), (1, (1, 1)), (1, (1, 0)), (2, (0, 0))],
)
def test_edge_spaces(norb, nelec, davidson_only):
    h, eri = models.random_integrals(norb)
    solver = quiet(davidson_only=davidson_only)
    energy, c = solver.kernel(h, eri, norb, nelec, ecore=1.5)
    close(energy, spectrum(h, eri, norb, nelec)[0][0] + 1.5)
    close(solver.kernel(h, eri, norb, nelec, ci0=c, ecore=1.5)[0], energy)
    assert solver.converged


@pytest.mark.parametrize("pspace_size", [0, 400])
@pytest.mark.parametrize("wfnsym", ["A1g", "A2g", "E1ux", "E1gy", "E2gx", "E2gy", "E2ux", "E3ux"])
def test_irreps_of_a_linear_molecule(wfnsym, pspace_size):
    mf = mean_field(O2, spin=2, symmetry=True)
    h, eri, orbsym = active_space(mf, 8, (7, 5))
    irrep = symm.irrep_name2id("Dooh", wfnsym)
    energies, vectors = spectrum(h, eri, 8, (6, 6), models.allowed(orbsym % 10, (6, 6), irrep % 10))
    orbitals = mf.mo_coeff[:, 2:]
    lz = orbitals.T @ mf.mol.intor("int1e_cg_irxp")[2] @ orbitals
    turned = [pyscf_fci.direct_nosym.contract_1e(lz, c, 8, (6, 6)) for c in vectors]
    wanted = int(wfnsym[1]) if wfnsym[0] == "E" else 0
    expected = energies[abs(np.linalg.norm(turned, axis=(1, 2)) - wanted) < 1e-5][:2]
    solver = quiet(mf.mol, nroots=2, pspace_size=pspace_size, orbsym=orbsym, wfnsym=wfnsym)
    close(solver.kernel(h, eri, 8, (6, 6))[0], expected)


def test_a_delta_state_without_its_orbitals_names_the_subgroup():
    mf = mean_field(O2, spin=2, symmetry=True)
    h, eri, orbsym = active_space(mf, 8, (7, 5))
    h[orbsym == 2, orbsym == 2] += 0.1
    with pytest.raises(PointGroupSymmetryError, match="D2h"):
        quiet(mf.mol, orbsym=orbsym, wfnsym="E2gx").kernel(h, eri, 8, 12)


@pytest.mark.parametrize(
    "method, spin, symmetry", [(scf.RHF, 0, False), (scf.RHF, 2, True), (scf.UHF, 2, False)]
)
def test_from_a_mean_field(method, spin, symmetry):
    mol = gto.M(atom=models.WATER, spin=spin, symmetry=symmetry, verbose=0)
    mf = method(mol).run()
    expected = pyscf_fci.FCI(mf).kernel()[0]
    close(fci.FCI(mf).run().e_tot, expected)
    close(fci.FCI(mol, mf.mo_coeff).kernel(davidson_only=True)[0], expected)


def test_integrals_from_an_fcidump(tmp_path):
    mf = mean_field(models.WATER, symmetry=True)
    fcidump.from_scf(mf, str(tmp_path / "FCIDUMP"))
    dump = fcidump.read(str(tmp_path / "FCIDUMP"), molpro_orbsym=False, verbose=False)
    system = dump["H1"], dump["H2"], dump["NORB"], dump["NELEC"]
    for options in ({}, {"orbsym": np.array(dump["ORBSYM"]), "wfnsym": 2}):
        peer = direct_spin1_symm if options else direct_spin1
        expected = peer.FCI().kernel(*system, ecore=dump["ECORE"], **options)[0]
        close(quiet().kernel(*system, ecore=dump["ECORE"], **options)[0], expected)


def test_a_replaced_contract_2e_is_used():
    class Penalised(fci.FCISolver):
        def contract_2e(self, eri, c, norb, nelec, link_index=None):
            return super().contract_2e(eri, c, norb, nelec) + 1e-3 * self.contract_ss(
                c, norb, nelec
            )

    h, eri = gapped_integrals(5)
    close(Penalised().kernel(h, eri, 5, (3, 2))[0], spectrum(h, eri, 5, (3, 2))[0][0] + 0.75e-3)


def test_the_log_has_each_residual_and_time():
    solver = logging(4)
    solver.kernel(*gapped_integrals(8), 8, 8)
    lines = re.findall(r"cycle \d+ .* = (\S+)  time = \S+ s", solver.stdout.getvalue())
    assert len(lines) == solver.stats.cycles > 3
    assert float(lines[0]) > 1e-3 and float(lines[-1]) < 1e-5


@pytest.mark.usefixtures("as_if_large")
def test_an_interrupted_solve_resumes(tmp_path, monkeypatch):
    orbsym = (0, 1, 2, 0, 3, 0, 1, 2)
    system = (*gapped_integrals(8, 0, orbsym), 8, 8)
    fresh = quiet(orbsym=orbsym, nroots=2, pspace_size=0, mixed_precision=False)
    expected = fresh.kernel(*system)[0]
    solver = fresh.copy().set(chkfile=tmp_path / "fci.h5", chk_interval=0)
    calls, product = iter(range(fresh.stats.products - 4)), _basis.ParityBasis.product

    def failing(*args):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return product(*args)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(_basis.ParityBasis, "product", failing)
        solver.kernel(*system)
    close(solver.kernel(*system)[0], expected)
    assert solver.stats.residuals[0].max() < 0.01 * fresh.stats.residuals[0].max()
    saved = solver.chkfile.read_bytes()
    with pytest.raises(ValueError, match=r"its nelec is \[4, 4\]"):
        solver.kernel(*system[:3], 6)
    assert solver.chkfile.read_bytes() == saved
    with pytest.raises(FileNotFoundError, match="folder"):
        solver.set(chkfile=tmp_path / "absent" / "fci.h5", chk_interval=1e9).kernel(*system)


def test_a_version_1_checkpoint_opens(tmp_path):
    path = shutil.copy(Path(__file__).parents[2] / "data" / "fci_checkpoint_v1.h5", tmp_path)
    h, eri = models.hubbard(6)
    solver = quiet(chkfile=path, pspace_size=0, max_cycle=1)
    close(solver.kernel(h, eri, 6, 6)[0], spectrum(h, eri, 6, (3, 3))[0][0])


@pytest.mark.parametrize("options", [{}, {"singlet": True, "nroots": 2}])
def test_an_unconverged_checkpoint_resumes_with_the_guess_space(options, tmp_path):
    system = (*active_space(mean_field(models.WATER, "6-31g"), 9, 8)[:2], 9, 8)
    cold, solver = quiet(**options), quiet(chkfile=tmp_path / "c.h5", **options)
    solver.kernel(*system, max_cycle=3)
    assert not np.any(solver.converged)
    close(solver.kernel(*system)[0], cold.kernel(*system)[0])
    assert np.all(solver.converged) and solver.stats.products < cold.stats.products


def traced_peak(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1] / 1e6
    finally:
        tracemalloc.stop()


def test_a_space_too_large_is_refused_before_allocating():
    system = (*gapped_integrals(20), 20, 20)

    def refuse():
        with pytest.raises(MemoryError, match=r"needs [\d,]+ MB"):
            quiet(max_memory=lib.current_memory()[0] + 2000).kernel(*system)

    assert traced_peak(refuse)[1] < 20


@pytest.mark.parametrize(
    "nelec, options", [((5, 5), {"nroots": 2}), ((5, 4), {}), ((5, 5), {"singlet": True})]
)
def test_the_least_memory_accepted_is_enough(nelec, options):
    system, solver = (*gapped_integrals(11), 11, nelec), quiet(conv_tol=1e-6, **options)
    with pytest.raises(MemoryError) as error:
        solver.kernel(*system, max_memory=1)
    needed = int(re.findall(r"needs (\d+) MB", str(error.value))[0]) + 1
    assert traced_peak(lambda: solver.kernel(*system, max_memory=needed))[1] < needed
    assert np.all(solver.converged)


def test_one_open_shell_root_needs_under_24_bytes_a_determinant():
    with pytest.raises(MemoryError) as error:
        quiet().kernel(*gapped_integrals(18), 18, (9, 8), max_memory=1)
    needed = re.findall(r"needs ([\d,]+) MB", str(error.value))[0]
    assert 1e6 * int(needed.replace(",", "")) < 24 * 48620 * 43758


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize("nelec", [(3, 2), (3, 3)])
def test_a_root_waits_on_disk_during_the_search(nelec, monkeypatch, tmp_path):
    def spare_memory(self, basis, single, project, held):
        return -1e9 if held else 100

    monkeypatch.setattr(_host.Host, "spare_memory", spare_memory)
    h, eri = models.hubbard(6)
    solver = quiet(davidson_only=True, pspace_size=0, chkfile=tmp_path / "c.h5", chk_interval=0)
    energy, c = solver.kernel(h, eri, 6, nelec)
    close(energy, spectrum(h, eri, 6, nelec)[0][0])
    assert solver.converged and models.residual(h, eri, 6, nelec, energy, c) < 1e-5


def test_blocked_vectors_never_form_the_whole_array():
    orbsym = (0, 5, 0, 6, 7, 2, 3, 5, 1, 4, 6, 7, 2)
    h, eri = gapped_integrals(13, 0, orbsym)
    solver = quiet(orbsym=orbsym, blocked=True, conv_tol=1e-4)
    energy, c = solver.kernel(h, eri, 13, 12)
    assert isinstance(c, fci.BlockedVector) and c.data.size < 1716**2 / 7
    (dm1, dm2), peak = traced_peak(lambda: solver.make_rdm12(c, 13, 12))
    assert peak < 8e-6 * 1716**2 / 3
    close(np.vdot(h, dm1) + np.vdot(eri, dm2) / 2, energy)
    close(solver.energy(h, eri, c, 13, 12), energy)
    close(solver.spin_square(c, 13, 12)[0], 0, 1e-3)
    assert solver.large_ci(c, 13, 12, 0.01) == solver.large_ci(np.asarray(c), 13, 12, 0.01)
    close(direct_spin1.make_rdm1(np.asarray(c), 13, 12), dm1)
    close(solver.kernel(h, eri, 13, 12, ci0=c)[0], energy, solver.conv_tol)


H, ERI = models.random_integrals(6)
SKEW = np.triu(np.ones((6, 6)))


@pytest.mark.parametrize(
    "change, error, message",
    [
        ({"h1e": H + 0j}, TypeError, "h1e is complex"),
        ({"eri": ERI + 0j}, TypeError, "eri is complex"),
        ({"h1e": H + SKEW}, ValueError, "h1e is not symmetric"),
        ({"eri": ERI + np.multiply.outer(SKEW, SKEW)}, ValueError, r"\(qp\|rs\)"),
        ({"eri": ERI + np.multiply.outer(H, np.eye(6))}, ValueError, r"\(rs\|pq\)"),
        ({"eri": ERI[:5]}, ValueError, "eri has shape"),
        ({"h1e": H * np.nan}, ValueError, "NaN"),
        ({"norb": 5}, ValueError, "h1e has shape"),
        ({"nelec": (7, 0)}, ValueError, "does not fit"),
        ({"nelec": 5.5}, TypeError, "integer"),
        ({"nroots": 0}, ValueError, "nroots"),
        ({"ci0": np.ones(7)}, ValueError, "ci0 has shape"),
        ({"ci0": np.ones(400) * 1j}, TypeError, "complex"),
        ({"ci0": np.zeros(400)}, ValueError, "zero"),
        ({"orbsym": [0, 1, 0, 1, 0, 1]}, PointGroupSymmetryError, "forbids an integral"),
        ({"orbsym": [0, 1]}, ValueError, "orbsym"),
        ({"orbsym": [0] * 6, "wfnsym": 1}, WfnSymmetryError, "No determinant"),
        ({"wfnsym": 1}, ValueError, "set orbsym"),
    ],
)
def test_bad_input(change, error, message):
    with pytest.raises(error, match=message):
        quiet().kernel(**{"h1e": H, "eri": ERI, "norb": 6, "nelec": 6, **change})


@pytest.mark.parametrize(
    "solver, nelec, message",
    [
        (fix_spin_(quiet(), ss=0), (4, 2), r"the smallest is 2. Use nelec=\(3, 3\)"),
        (quiet(singlet=True), (4, 2), "the smallest is 2"),
        (quiet(singlet=True), 5, "it can have 0.75, 3.75, 8.75"),
        (fix_spin_(quiet(), ss=1), 6, "is not S"),
        (fix_spin_(quiet(), ss=20), 6, "it can have 0, 2, 6, 12"),
        (quiet(spin=1), 6, "cannot have spin=1"),
    ],
)
def test_impossible_spins(solver, nelec, message):
    with pytest.raises(ValueError, match=message):
        solver.kernel(H, ERI, 6, nelec)
