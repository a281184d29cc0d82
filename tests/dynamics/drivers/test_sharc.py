import codecs
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyscf import gto, scf

from pyscf_ext import overlap
from pyscf_ext.dynamics.drivers import sharc
from pyscf_ext.dynamics.drivers.sharc._method import read_method
from pyscf_ext.dynamics.drivers.sharc._request import read_request

DATA = Path(__file__).parents[2] / "data" / "sharc"
TDA = 'method = "tda"\nxc = "hf"\nbasis = "sto-3g"\n'
CASSCF = 'method = "casscf"\nbasis = "sto-3g"\nncas = 2\nnelecas = 2\nmoving_basis = true\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("pyscf_ext.toml").write_text(TDA)


def recorded(name):
    return (DATA / f"{name}.in").read_text()


def ask(text):
    """The blocks of QM.out by their numbers, read as sharc.x reads them: a title, then rows."""
    Path("QM.in").write_text(text)
    blocks = {}
    for number, body in re.findall(
        r"^! ([1-7]) .*\n((?:.+\n)+)", sharc.answer("QM.in").read_text(), re.M
    ):
        lines, parts = body.splitlines(), []
        while lines:
            count = int(lines.pop(0).split()[0])
            parts.append(np.array([lines.pop(0).split() for _ in range(count)], float))
        blocks[int(number)] = np.array(parts) if number in "35" else np.array(parts).view(complex)
    return blocks


def molecule(text):
    lines = text.splitlines()
    atoms = [line.split()[:4] for line in lines[2 : 2 + int(lines[0])]]
    return gto.M(atom="; ".join(map(" ".join, atoms)), verbose=0)


def saved():
    return {path.name: path.read_bytes() for path in Path("restart").iterdir()}


def test_tda_answers_are_pyscfs_with_continuous_phases():
    texts = [recorded(f"formaldehyde_{step}") for step in range(3)]
    answers = [ask(text) for text in texts]
    before, td = (scf.RHF(molecule(t)).run(conv_tol=1e-11).TDA().run(nstates=3) for t in texts[1:])
    last = answers[-1]
    assert_allclose(last[1][0], np.diag([td._scf.e_tot, *td.e_tot]), atol=1e-6)
    assert_allclose(last[2][:, 0, 0], td._scf.dip_moment(unit="au", verbose=0), atol=1e-5)
    assert_allclose(abs(last[2][:, 0, 1:].T), abs(td.transition_dipole()), atol=1e-4)
    assert_allclose(last[3][2], td.Gradients().kernel(state=2), atol=1e-5)
    assert not last[3][[0, 1, 3]].any()
    assert_allclose(abs(last[6][0]), abs(overlap.CISOverlap(before, td).kernel()), atol=1e-4)
    for a, b in zip(answers, answers[1:], strict=False):
        assert (b[6][0].diagonal().real > 0.9).all()
        assert abs(a[2] - b[2]).max() < 0.1 < abs(a[2][:, 0, 1:]).max()

    # A second call of a step, and a restart that goes back by one.
    for step in (2, 1, 2):
        for number, block in ask(texts[step]).items():
            assert_allclose(block, answers[step][number], atol=1e-7)


@pytest.mark.slow
def test_casscf_couplings_are_the_derivatives_of_its_overlaps():
    Path("pyscf_ext.toml").write_text(CASSCF)
    first = ask(recorded("lih_0_couplings"))
    second = ask(recorded("lih_1_couplings") + "overlap\nphases\ndm\n")
    move = np.diff([molecule(recorded(f"lih_{n}_couplings")).atom_coords() for n in (0, 1)], axis=0)
    mean = ((first[5] + second[5]) / 2 * move).sum(axis=(1, 2)).reshape(2, 2)
    assert abs(mean[0, 1]) > 0.005
    assert_allclose(second[6][0] - np.diag(second[6][0].diagonal()), mean, rtol=0.03)
    assert_allclose(second[7], 1)


WATER = "3\n\nO 0 0 0.1\nH 0 0.78 -0.5\nH 0 -0.74 -0.48\nsavedir restart\nH\n"


def test_doublets_and_the_words_of_sharc_3():
    Path("pyscf_ext.toml").write_text(TDA + "charge = 1\n")
    first = ask(WATER + "states 0 2\ninit\n")
    mf = scf.UHF(molecule(WATER).set(charge=1, spin=1).build()).run()
    assert_allclose(first[1][0].diagonal()[[0, 2]], mf.e_tot, atol=1e-7)
    second = ask(WATER + "states 0 2\noverlap\ngrad 3\n")
    assert_allclose(second[6][0], np.eye(4), atol=1e-4)
    assert_allclose(second[3][2], mf.Gradients().kernel(), atol=1e-5)
    for word in ("samestep", "", ""):
        ask(WATER + f"states 0 2\n{word}\n")
    assert sorted(saved()) == [f"pyscf_ext.{step}.h5" for step in (1, 2, 3)]


def test_the_command_with_td_dftb():
    from pyscf_ext import dftb

    Path("dftb.toml").write_text('method = "td-dftb"\n')
    Path("QM.in").write_text(recorded("formaldehyde_0"))
    command = [sys.executable, "-m", "pyscf_ext", "sharc", "QM.in", "--method", "dftb.toml"]
    subprocess.run(command, check=True)
    shutil.copy("dftb.toml", "pyscf_ext.toml")
    texts = [recorded(f"formaldehyde_{step}") for step in range(2)]
    answer = ask(texts[1])
    before, td = (dftb.DFTB(molecule(text)).run().TDDFT().run(nstates=3) for text in texts)
    assert_allclose(answer[1][0].diagonal()[1:], td.e_tot, atol=1e-6)
    assert_allclose(answer[3][2], td.Gradients().kernel(state=2), atol=1e-5)
    assert_allclose(abs(answer[2][:, 0, 1:].T), abs(td.transition_dipole()), atol=1e-4)
    assert_allclose(abs(answer[6][0]), abs(overlap.CISOverlap(before, td).kernel()), atol=1e-4)


def test_a_save_directory_of_version_1_goes_on():
    Path("restart").mkdir()
    shutil.copy(DATA / "pyscf_ext.0.h5", "restart")
    assert (ask(recorded("formaldehyde_1"))[6][0].diagonal().real > 0.9).all()


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("\nH\n", "\nSOC\n", "line 14: SOC is not supported: spin-orbit.*nospinorbit"),
        ("DM", "DMDR", "line 15: DMDR is not supported"),
        ("DM", "NACDR", "line 15: NACDR is not supported"),
        ("DM", "NACDR SELECT\n1 2", "line 17: expected two whole numbers"),
        ("OVERLAP", "NACDR SELECT\n1 2", "line 17: this selection has no END"),
        ("DM", "DIPOLE", "line 15: 'dipole' is not a keyword"),
        ("DM", "step 4", "line 15: step was already given in line 11"),
        ("GRAD   3", "GRAD 5", r"line 16: states \[5\] are not all from 1 to 4"),
        ("states   4", "states 4 0 2", "line 8: several multiplicities"),
        ("states   4", "states 999999999", "line 8: expected 1 to 1000"),
        ("states   4", "states 3", r"line 11: step 0 was another calculation \(states=4\)"),
        ("states   4", "", "`states` is missing"),
        ("step       1", "step 7", r"line 11: step 7 starts from step 6.*only steps \[0\]"),
        ("step       1", "step 0", "line 17: OVERLAP needs an earlier step"),
        ("angstrom", "nm", "line 7: expected angstrom or bohr"),
        ("     4\n", "5\n", "line 7: expected an element and three coordinates"),
        ("     4\n", "3\n", "line 6: this is one atom more"),
        ("     4\n", "999999999\n", "line 1: 999999999 atoms are announced"),
        ("\nO ", "\nQ ", "line 4: 'Q' is not an element"),
        ("1.2187573", "nan", "line 4: expected an element"),
        ("1.2187573", "0.0", "line 4: this atom lies on that of line 3"),
    ],
)
def test_a_bad_request_names_its_line_and_changes_nothing(old, new, words, capsys):
    Path("restart").mkdir()
    shutil.copy(DATA / "pyscf_ext.0.h5", "restart")
    before = saved()
    Path("QM.out").write_text("the last step's answer")
    Path("QM.in").write_text(recorded("formaldehyde_1").replace(old, new, 1))
    assert sharc.main(["QM.in"]) == 1
    assert re.search(f"^error: QM.in.*{words}", capsys.readouterr().err)
    assert saved() == before and not Path("QM.out").exists()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (TDA.replace('"tda"', "tda"), "not valid TOML.*line 1"),
        (TDA.replace("tda", "adc2"), "line 1: method='adc2' must be one of"),
        (TDA + "ncas = 2", "line 4: tda has no option 'ncas'"),
        (TDA + "max_cycle = 1.5", "line 4: max_cycle=1.5 must be a whole number"),
        (TDA + "max_cycle = 1", "SCF did not converge"),
        (TDA + "charge = 2", "line 9: pyscf_ext.toml has the charge 2"),
        (TDA.replace("sto-3g", "nonsense"), "line 3: PySCF cannot use this basis"),
        (TDA.replace('"sto-3g"', '{C = "sto-3g"}'), "line 3: there is no basis for H, O"),
        (TDA.replace('"hf"', '"nonsense"'), "line 2: xc='nonsense' is unknown"),
        ('method = "casscf"\nbasis = "sto-3g"', "casscf needs ncas and nelecas"),
        (CASSCF, "line 3: roots=4 .* at most the 3"),
        (CASSCF.replace("ncas = 2", "ncas = 99"), r"line 4: \(2e,99o\) does not fit"),
    ],
)
def test_a_bad_method_is_named_and_saves_nothing(text, words, capsys):
    Path("pyscf_ext.toml").write_text(text)
    Path("QM.in").write_text(recorded("formaldehyde_0"))
    assert sharc.main(["QM.in"]) == 1
    assert re.search(words, capsys.readouterr().err)
    assert not Path("restart").exists()


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: codecs.BOM_UTF8 + text.replace("\n", "\r\n").encode(),
        lambda text: text.encode("utf-16"),
        lambda text: (
            text.upper().replace("RESTART", "restart").replace("STO-3G", "sto-3g").encode()
        ),
        lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
        lambda text: text.replace("\n", " # né\r").replace(" ", "\t").encode("latin-1"),
    ],
)
def test_files_as_people_save_them_read_the_same(resave):
    results = []
    for save in (str.encode, resave):
        Path("QM.in").write_bytes(save(recorded("lih_1_couplings")))
        Path("pyscf_ext.toml").write_bytes(save(CASSCF))
        request = vars(read_request(Path("QM.in")))
        request |= {"coords": request["coords"].tolist(), "lines": list(request["lines"])}
        results.append((request, read_method(Path("pyscf_ext.toml")).options))
    assert results[0] == results[1]
