"""Reads FCIDUMP files as Molpro, Psi4, OpenMolcas, PySCF and others write them.

The format is that of P. J. Knowles and N. C. Handy, Comput. Phys. Commun. 54, 75 (1989): a Fortran
namelist, and then one line `value i j k l` for each integral.
"""

import io
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.tools.fcidump import ORBSYM_MAP

from pyscf_ext._files import PathLike, decode

HEADER = re.compile(r"[&$]\s*FCI\b(.*?)(?:[&$]\s*END\b|/|^\s*[&$]\s*$)", re.I | re.S | re.M)
INTEGERS = ("NORB", "NELEC", "MS2", "ISYM", "IUHF")
DISAGREEMENT = 1e-6  # hartree; between two lines that give one integral


def _integers(key: str, text: str) -> list[int]:
    """A namelist's values, in which 3*1 stands for 1, 1, 1."""
    result: list[int] = []
    for word in text.replace(",", " ").split():
        if not (match := re.fullmatch(r"(?:(\d{1,4})\*)?([+-]?\d{1,9})", word)):
            raise ValueError(f"{key} has the value {word!r}, which is no integer")
        result += [int(match[2])] * int(match[1] or 1)
    return result


def _header(text: str) -> dict[str, Any]:
    words = re.split(r"([A-Za-z_]\w*)\s*=", text)
    result: dict[str, Any] = {}
    for key, value in zip(map(str.upper, words[1::2]), words[2::2], strict=True):
        if key in (*INTEGERS, "ORBSYM"):
            numbers = _integers(key, value)
            if key != "ORBSYM" and len(numbers) != 1:
                raise ValueError(f"{key} has {len(numbers)} values; expected one")
            result[key] = numbers if key == "ORBSYM" else numbers[0]
        else:
            result[key] = "".join(value.split()).strip(",").upper()
    for key in ("NORB", "NELEC"):
        if key not in result:
            raise ValueError(f"its header has no {key}")
    if result["NORB"] < 1 or not 0 <= result["NELEC"] <= 2 * result["NORB"]:
        raise ValueError(f"NELEC={result['NELEC']} does not fit in NORB={result['NORB']}")
    if len(result.get("ORBSYM", range(result["NORB"]))) != result["NORB"]:
        raise ValueError(f"ORBSYM has {len(result['ORBSYM'])} values, but NORB={result['NORB']}")
    return result


def _is_true(header: dict[str, Any], key: str) -> bool:
    return str(header.get(key, "")).lstrip(".")[:1] in ("T", "1")


def _records(text: str, first_line: int, norb: int) -> tuple[np.ndarray, np.ndarray]:
    """The values, and their (count, 4) indices."""
    text = text.translate(str.maketrans("DdQq\u2212\xa0", "EEEE- "))
    table = np.zeros((0, 0))
    try:
        if text.strip():
            table = np.loadtxt(io.StringIO(text), comments=None, ndmin=2)
    except ValueError:
        pass  # the loop below takes Fortran's rarer forms, and names a line that is wrong
    indices = table[:, 1:]
    fits = table.shape[1] == 5 and np.isfinite(table).all() and (indices % 1 == 0).all()
    if fits and indices.min() >= 0 and indices.max() <= norb:
        return table[:, 0], indices.astype(np.int64)
    rows = []
    for number, line in enumerate(text.split("\n"), first_line):
        if not (words := re.split(r"[!#]", line)[0].replace(",", " ").strip("\x1a").split()):
            continue
        try:
            # Fortran leaves the letter out of an exponent of three digits.
            row = [float(re.sub(r"(?<=[\d.])([+-]\d{3})$", r"E\1", words[0])), *map(int, words[1:])]
        except ValueError:
            row = []
        if len(row) != 5 or not np.isfinite(row[0]) or not all(0 <= i <= norb for i in row[1:]):
            raise ValueError(
                f"line {number} is {line.strip()[:80]!r}; expected a real number with a decimal"
                f" point, and four indices from 0 to NORB={norb}"
            )
        rows.append(row)
    if not rows:
        raise ValueError("it holds no integrals")
    return np.array(rows)[:, 0], np.array(rows)[:, 1:].astype(np.int64)


def _pair(i: np.ndarray, j: np.ndarray) -> np.ndarray:
    high = np.maximum(i, j)
    return high * (high + 1) // 2 + np.minimum(i, j)


def _placed(values: np.ndarray, places: np.ndarray, indices: np.ndarray, size: int) -> np.ndarray:
    result = np.zeros(size)
    result[places] = values
    if (wrong := abs(result[places] - values) > DISAGREEMENT).any():
        raise ValueError(
            f"the integral {' '.join(map(str, indices[wrong][0]))} differs from one that real"
            " orbitals in chemists' order make equal to it"
        )
    return result


def _integrals(values: np.ndarray, indices: np.ndarray, norb: int) -> dict[str, Any]:
    kind = (indices > 0) @ [8, 4, 2, 1]
    if (unknown := ~np.isin(kind, (15, 12, 8, 0))).any():
        raise ValueError(f"no integral has the indices {' '.join(map(str, indices[unknown][0]))}")
    if not (kind == 12).any():
        raise ValueError("it has no one-electron integrals, and may have been cut short")
    if not (kind == 0).any():
        warnings.warn("The FCIDUMP has no core energy, and may have been cut short.", stacklevel=3)
    if (kind == 0).sum() > 1:
        raise ValueError("it has several core energies, as files of UHF orbitals do")
    i, j, k, m = indices.T - 1
    npair, two, one = norb * (norb + 1) // 2, kind == 15, kind == 12
    places = _pair(_pair(i[two], j[two]), _pair(k[two], m[two]))
    return {
        "ECORE": float(values[kind == 0].sum()),
        "H1": lib.unpack_tril(_placed(values[one], _pair(i[one], j[one]), indices[one], npair)),
        "H2": _placed(values[two], places, indices[two], npair * (npair + 1) // 2),
    }


def _from_molpro(labels: list[int]) -> list[int]:
    """PySCF's ids. The file does not name its group, so the largest label stands for it."""
    if not 1 <= min(labels) <= max(labels) <= 8:
        raise ValueError(f"ORBSYM={labels} is not Molpro's, which runs from 1 to 8")
    order = (
        ORBSYM_MAP["D2h"] if max(labels) > 4 else ORBSYM_MAP["C2v"] if max(labels) > 2 else (1, 2)
    )
    return [order.index(label) for label in labels]


def read_fcidump(
    path: PathLike, molpro_orbsym: bool = False, max_memory: float = lib.param.MAX_MEMORY
) -> dict[str, Any]:
    """The dictionary of `pyscf.tools.fcidump.read`, for the forms that other programs write too.

    It takes D exponents, a header of any layout, empty lines, and orbital energies, which it skips.

    Args:
        path: the file. It must be of real, spin-restricted orbitals.
        molpro_orbsym: convert ORBSYM from Molpro's numbers, which start at 1 and which Psi4 and
            OpenMolcas write too, to PySCF's ids. ISYM stays as it is, as in PySCF.
        max_memory: MB that the integrals may take.

    Returns:
        "H1" (norb, norb) and "H2", the (pq|rs) with eightfold packing, in hartree; "ECORE", 0 with
        a warning if the file has none; and the header's "NORB", "NELEC", "MS2", "ORBSYM"
        and "ISYM". Its other keys have their text.
    """
    text = decode(Path(path).read_bytes()).replace("\r\n", "\n").replace("\r", "\n")
    try:
        if not (match := HEADER.search(re.sub(r"[!#].*", _blank, text[:100_000]))):
            raise ValueError("it has no header from &FCI to &END or /")
        result = _header(match[1])
        norb = result["NORB"]
        if _is_true(result, "UHF") or _is_true(result, "IUHF") or _is_true(result, "TREL"):
            raise ValueError("only restricted, real orbitals are supported; it has UHF or TREL set")
        if (needed := norb**2 * (norb + 1) ** 2 / 1e6) > max_memory:
            raise ValueError(f"NORB={norb} needs {needed:,.0f} MB, and max_memory={max_memory}")
        records = _records(text[match.end() :], 1 + text.count("\n", 0, match.end()), norb)
        result |= _integrals(*records, norb)
        if molpro_orbsym and "ORBSYM" in result:
            result["ORBSYM"] = _from_molpro(result["ORBSYM"])
    except ValueError as error:
        raise ValueError(f"Cannot read {path} as an FCIDUMP: {error}.") from None
    return result


def _blank(comment: re.Match[str]) -> str:
    return " " * len(comment[0])
