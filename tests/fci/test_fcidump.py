"""FCIDUMP files as other programs write them. tests/data/fcidump.md says how they were made."""

import re
from pathlib import Path

import numpy as np
import pytest
from fci.models import random_integrals
from pyscf import ao2mo
from pyscf.tools import fcidump

from pyscf_ext import fci

DATA = Path(__file__).parents[1] / "data"
H, ERI = random_integrals(3, 0, (0, 0, 1))


@pytest.fixture
def plain(tmp_path):
    path = tmp_path / "FCIDUMP"
    fcidump.from_integrals(str(path), H, ERI, 3, 2, 1.5, 0, [0, 0, 1], float_format=" %.16E")
    return path


def test_the_dictionary_is_pyscfs(plain):
    ours, theirs = fci.read_fcidump(plain), fcidump.read(str(plain), False, verbose=False)
    np.testing.assert_equal(ours, theirs)


@pytest.mark.parametrize("molpro_orbsym", [False, True])
@pytest.mark.parametrize(
    "program, expected", [("psi4", -75.01376359), ("openmolcas", -75.01368607)]
)
def test_files_of_other_programs_give_their_energies(program, expected, molpro_orbsym):
    dump = fci.read_fcidump(DATA / f"water_{program}.fcidump", molpro_orbsym)
    system = dump["H1"], dump["H2"], dump["NORB"], dump["NELEC"]
    orbsym = dump["ORBSYM"] if molpro_orbsym else None
    energy = fci.FCISolver().kernel(*system, ecore=dump["ECORE"], orbsym=orbsym)[0]
    assert energy == pytest.approx(expected, abs=2e-8)


LONG_HEADER = "&fci\nnorb = 3,\nnelec=2,\nMS2=0,\nUHF=.FALSE.,\nORBSYM=2*0,\n1,\nISYM=1,\n"


@pytest.mark.parametrize(
    "change",
    [
        lambda text: re.sub(r"E([+-]\d)", r"D\1", text),
        lambda text: re.sub(r"E([+-])(\d\d)", r"\g<1>0\2", text),
        lambda text: LONG_HEADER + "IUHF=0\nST=0\n! a/b\n/" + text.split("&END")[1],
        lambda text: text + " -8.25 1 0 0 0\n 0.5 2 0 0 0\n",
        lambda text: text.replace("\n", "\r\n\r\n"),
        lambda text: "\ufeffA title\n" + text.replace("&", "$"),
    ],
)
def test_other_forms_give_the_same_integrals(plain, change):
    plain.write_bytes(change(plain.read_text()).encode())
    dump = fci.read_fcidump(plain)
    assert (dump["NORB"], dump["NELEC"], dump["ORBSYM"], dump["ECORE"]) == (3, 2, [0, 0, 1], 1.5)
    np.testing.assert_allclose(dump["H1"], H, atol=1e-14)
    np.testing.assert_allclose(ao2mo.restore(1, dump["H2"], 3), ERI, atol=1e-14)


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda text: "", "no header"),
        (lambda text: text.replace("NELEC", "N"), "no NELEC"),
        (lambda text: text.replace("ISYM", "UHF=.TRUE., ISYM"), "UHF"),
        (lambda text: text + " 0.0 0 0 0 0\n", "several core energies"),
        (lambda text: "&FCI NORB=100000 NELEC=2 /\n 1.0 1 1 0 0", "needs .* MB"),
        (lambda text: text + " 1.0 4 1 1 1\n", r"line \d+ is '1.0 4 1 1 1'"),
        (lambda text: text + " nan 1 1 1 1\n", "real number"),
        (lambda text: text + " 9.0 1 2 1 1\n", "differs"),
        (lambda text: text + " 9.0 0 2 1 1\n", "no integral has"),
        (lambda text: "\n".join(text.splitlines()[:8]), "cut short"),
    ],
)
def test_bad_files_are_refused(plain, change, message):
    plain.write_text(change(plain.read_text()))
    with pytest.raises(ValueError, match=message):
        fci.read_fcidump(plain)


def test_a_missing_core_energy_warns(plain):
    plain.write_text("\n".join(plain.read_text().splitlines()[:-1]))
    with pytest.warns(UserWarning, match="cut short"):
        assert fci.read_fcidump(plain)["ECORE"] == 0
