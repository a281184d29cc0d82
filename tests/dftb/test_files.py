"""Slater-Koster files as people save them, damaged ones, and archives."""

import gzip
import tarfile
import zipfile

import numpy as np
import pytest
from dftb import systems
from dftb.systems import molecule, run
from hypothesis import given, settings
from hypothesis import strategies as st

from pyscf_ext import dftb
from pyscf_ext.dftb.parameters import _skf, _sources

LINES = systems.skf_lines("H", "H")
TEXT = "\n".join(LINES) + "\n"
END = 3 + systems.ROWS  # the index of "Spline"
ZERO = "0.0000000000000E+00"
H2 = "H 0 0 0; H 0 0 0.8"


def parse(content):
    return _skf.parse(content if isinstance(content, bytes) else content.encode(), "H-H.skf", True)


def edited(index, line):
    return "\n".join([*LINES[:index], line, *LINES[index + 1 :]])


VARIANTS = {
    "repeat counts": TEXT.replace(" ".join([ZERO] * 9), "9*0.0"),
    "huge surplus repeat count": edited(2, "12.0 999999999999*0.0"),
    "commas": TEXT.replace(" ", ", ").replace("\n", ",\n"),
    "tabs": TEXT.replace(" ", "\t"),
    "D exponents": TEXT.replace("E", "D"),
    "exponents without a letter": TEXT.replace("E-", "-0"),
    "third header field": edited(0, LINES[0] + ", 2"),
    "surplus fields": edited(1, LINES[1] + " T 1 0.46"),
    "surplus rows": edited(END, "20*1.0\n20*0.0\nSpline"),
    "wrapped row": edited(9, LINES[9].replace(" ", "\n", 3)),
    "blank lines": TEXT.replace("\n", "\n \n"),
    "CRLF": TEXT.replace("\n", "\r\n"),
    "CR": TEXT.replace("\n", "\r"),
    "BOM": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-be"),
    "Latin-1 trailer": (TEXT + "<Documentation>Köhler, 1 Å\nSpline\n").encode("latin-1"),
    "no last newline": TEXT.rstrip(),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_variants_give_the_same_tables(name):
    assert VARIANTS[name] not in (TEXT, TEXT.encode())
    file = parse(VARIANTS[name])
    assert file.spacing == systems.SPACING
    assert np.allclose(file.table, systems.gaussian_table("H", "H"), rtol=1e-13, atol=0)
    assert file.atom.tolist() == [[-0.5, -0.2, 0.3], [0.4, 0.35, 0.3], [1, 0, 0]]
    assert file.repulsion.knots.tolist() == [1, 2, 3]
    assert file.repulsion.coefficients[1, :4].tolist() == [0.01, -0.03, 0.03, -0.01]


DAMAGED = {
    "empty": ("", "line 1: the file ends"),
    "truncated table": ("\n".join(LINES[:50]), "line 1: 211 grid points.*ends at line 50"),
    "truncated row": ("\n".join(LINES[:END])[:-50], f"line {END}: .*truncated"),
    "truncated before the spline": ("\n".join(LINES[:END]), f"line {END}: .*truncated"),
    "truncated spline": ("\n".join(LINES[:-1]), f"line {END + 4}: .*interval 2 of 2"),
    "short row": (edited(9, "19*0.5"), "line 10: row 7 of 210 has 19 numbers"),
    "text in a row": (edited(9, "9*0 oops 10*0"), "line 10: .*'oops'"),
    "NaN": (edited(9, "nan 19*0"), "line 10: .*'nan'"),
    "overflow": (edited(9, "1e999 " + "0 " * 19), "line 10: .*'1e999'"),
    "null field": (edited(9, "1,,18*0"), "line 10: expected a finite number"),
    "decimal commas": (TEXT.replace(".", ","), "line 1: the grid spacing is 0 "),
    "absurd rows": (edited(0, "0.05 99999999999999"), "line 1: .* declared"),
    "absurd spacing": (edited(0, "1e30 211"), "line 1: the table reaches"),
    "negative rows": (edited(0, "0.05 -3"), "line 1: the number of grid points is -3"),
    "absurd intervals": (edited(END + 1, "1e15 3.0"), f"line {END + 2}: .* declared"),
    "absurd cutoff": (edited(END + 1, "2 1e9"), "cutoff of the spline"),
    "gap in the spline": (edited(END + 4, "2.5 3.0 6*0"), f"line {END + 5}: .*out of sequence"),
    "no atom line": ("\n".join(LINES[:1] + LINES[2:]), "line 213: .*'Spline'"),
    "f shells": ("@ f\n" + TEXT, "line 1: .*f shells"),
}


@pytest.mark.parametrize("name", DAMAGED)
def test_damage_is_an_error_with_the_file_and_line(name):
    content, message = DAMAGED[name]
    with pytest.raises(dftb.SlaterKosterError, match=f"^H-H.skf, .*{message}"):
        parse(content)


SMALL = "\n".join(["0.5 10", *LINES[1:3], *LINES[12:102:10], *systems.SPLINE]).encode()
TOKENS = [b"*", b",", b"\n", b"-", b"e308", b"9" * 30, b"\0", b"\xff\xfe", b"Spline", b"@", b"0 "]
EDITS = st.tuples(
    st.one_of(st.integers(0, 150), st.integers(0, len(SMALL)), st.integers(-120, -1)),
    st.integers(0, 30),
    st.one_of(st.sampled_from(TOKENS), st.binary(max_size=4)),
)


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::pyscf_ext.dftb.SlaterKosterWarning")
@settings(max_examples=250)
@given(st.lists(EDITS, min_size=1, max_size=3))
def test_fuzzed_files_give_a_finite_energy_or_a_value_error(tmp_path_factory, edits):
    content = bytearray(SMALL)
    for where, length, inserted in edits:
        content[where : where + length] = inserted
    folder = tmp_path_factory.getbasetemp() / "fuzz"
    folder.mkdir(exist_ok=True)
    (folder / "H-H.skf").write_bytes(content)
    try:
        mf = dftb.DFTB(molecule("H 0 0 0; H 0 0 1.3"), folder).run()
    except ValueError:
        return
    assert np.isfinite(mf.e_tot) and np.isfinite(mf.Gradients().kernel()).all()


def test_placeholder_rows_change_nothing_until_atoms_reach_them(tmp_path):
    expected = run(molecule(H2), systems.write_gaussian_set(tmp_path, "H")).e_tot
    (tmp_path / "H-H.skf").write_text("\n".join(LINES[:3] + ["20*1.0"] * 10 + LINES[13:]))
    assert run(molecule(H2), tmp_path).e_tot == expected
    with pytest.raises(ValueError, match=r"Atoms 0 \(H\) and 1 \(H\) .* begins at 0.7 bohr"):
        run(molecule("H 0 0 0; H 0 0 0.3"), tmp_path)


def test_a_jump_in_the_spline_is_a_warning(tmp_path):
    (tmp_path / "H-H.skf").write_text(edited(END + 4, "2.0 3.0 0.02 -0.02 4*0"))
    with pytest.warns(dftb.SlaterKosterWarning, match="H-H.skf jumps by 1.0e-02 hartree at 2 bohr"):
        run(molecule(H2), tmp_path)


def test_missing_files_and_shells_are_named(tmp_path):
    systems.write_gaussian_set(tmp_path, "HC")
    methane = molecule("C 0 0 0; H .6 .6 .6; H -.6 -.6 .6; H .6 -.6 -.6; H -.6 .6 -.6")
    with pytest.raises(dftb.SlaterKosterError, match="no parameters for O"):
        run(molecule("water"), tmp_path)
    with pytest.raises(dftb.SlaterKosterError, match="C-C.skf has no d shell for C"):
        run(methane, tmp_path, shells={"C": "d"})
    with pytest.raises(ValueError, match="leaves out a shell that .*C-C.skf occupies"):
        run(methane, tmp_path, shells={"C": "s"})
    with pytest.raises(NotImplementedError, match="C has an f shell"):
        run(methane, tmp_path, shells={"C": "f"})
    (tmp_path / "H-C.skf").write_text((tmp_path / "C-H.skf").read_text())
    with pytest.raises(
        dftb.SlaterKosterError, match="H-C.skf .* s shell of H and the p shell of C"
    ):
        run(methane, tmp_path)
    (tmp_path / "H-C.skf").unlink()
    with pytest.raises(dftb.SlaterKosterError, match="missing are H-C.skf"):
        run(methane, tmp_path)


def test_a_file_edited_between_two_calculations_is_read_again(tmp_path):
    before = run(molecule(H2), systems.write_gaussian_set(tmp_path, "H")).e_tot
    (tmp_path / "H-H.skf").write_text(TEXT.replace("-0.5 0.0", "-0.6 0.0", 1))
    assert run(molecule(H2), tmp_path).e_tot < before - 0.05


@pytest.mark.parametrize("kind", ["zip", "tar.gz", "tar.xz"])
def test_archives(tmp_path, kind):
    folder = systems.write_gaussian_set(tmp_path / "set", "H")
    archive = tmp_path / f"mine.{kind}"
    if kind == "zip":
        with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as file:
            file.writestr("set\\H-H.SKF", TEXT)
            file.writestr("__MACOSX/set/._H-H.skf", "resource fork")
    else:
        with tarfile.open(archive, f"w:{kind[4:]}") as file:
            file.add(folder, "set")
    assert run(molecule(H2), archive).e_tot == run(molecule(H2), folder).e_tot
    archive.write_bytes(archive.read_bytes()[:2000])
    with pytest.raises(dftb.SlaterKosterError, match="not a readable folder, zip or tar"):
        run(molecule(H2), archive)


@pytest.mark.parametrize("kind", [tarfile.REGTYPE, tarfile.XHDTYPE, tarfile.GNUTYPE_LONGNAME])
def test_tar_member_of_absurd_size_is_refused_from_its_header(tmp_path, kind):
    member = tarfile.TarInfo("anything")
    member.size, member.type = 2**45, kind
    (tmp_path / "a.tar.gz").write_bytes(gzip.compress(member.tobuf(tarfile.GNU_FORMAT)))
    with pytest.raises(dftb.SlaterKosterError, match=f"declares {2**45} bytes"):
        run(molecule(H2), tmp_path / "a.tar.gz")


def test_zip_member_or_file_of_absurd_size_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as file:
        file.writestr("H-H.skf", TEXT)
        file.filelist[0].file_size = 2**45
    with open(tmp_path / "H-H.skf", "wb") as file:
        file.truncate(2**27)
    for source in (tmp_path / "a.zip", tmp_path):
        with pytest.raises(dftb.SlaterKosterError, match=r"H-H.skf declares \d+ bytes"):
            run(molecule(H2), source)


def test_archive_of_two_sets_and_folder_of_none_are_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as file:
        file.writestr("one/H-H.skf", TEXT)
        file.writestr("two/H-H.skf", TEXT)
    with pytest.raises(dftb.SlaterKosterError, match=r"several sets \(one, two\)"):
        run(molecule(H2), tmp_path / "a.zip")
    with pytest.raises(dftb.SlaterKosterError, match="holds no .skf files"):
        run(molecule(H2), tmp_path)


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.lists(st.sampled_from([*"0123*.,-+eD \t", "2*", "1.5", " 7 ", "inf", "_"]), max_size=14))
def test_the_quick_reader_of_rows_agrees_with_the_general_one(pieces):
    line, row = "".join(pieces), np.zeros((1, 2))
    if _skf._rows.read([line], row):
        assert _skf._Records(line, "row").read(2, "a row") == row[0].tolist()


def test_a_remembered_file_is_read_again_after_an_edit(tmp_path, monkeypatch):
    monkeypatch.setattr(_sources, "_SETTLED", -1.0)
    folder = systems.write_gaussian_set(tmp_path, "H")
    first, second = (_sources.read_files(folder, ["h-h.skf"])["h-h.skf"][1] for _ in range(2))
    assert first is second
    (tmp_path / "H-H.skf").write_text(TEXT + "\n")
    assert _sources.read_files(folder, ["h-h.skf"])["h-h.skf"][1] != first
