"""Read QM.in, as SHARC 3 and 4 write it and as people edit it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from pyscf.data import elements, nist
from scipy.spatial import KDTree

from pyscf_ext._files import decode

_MOST_STATES = 1000
_FARTHEST = 1e6  # of a coordinate; SHARC's own format ends at 1e4
_CLOSEST = 0.1  # bohr
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?"
_ATOM = re.compile(rf"([a-z]{{1,2}})((?:\s+{_NUMBER}){{3}})(?:(?:\s+{_NUMBER}){{3}})?", re.I | re.A)
_TASKS = ("h", "dm", "overlap", "phases")
_STEP_WORDS = ("init", "newstep", "samestep", "restart")  # of SHARC 3; `step` overrides them
_NO_EFFECT = ("dt", "backup", "cleanup")
_REFUSED = {
    "soc": "spin-orbit coupling; put `nospinorbit` into SHARC's input",
    "socdr": "derivatives of spin-orbit coupling; put `nospinorbit` into SHARC's input",
    "nacdt": "time-derivative couplings; put `coupling overlap` into SHARC's input",
    "dmdr": "dipole derivatives; put `nodipole_gradient` into SHARC's input",
    "ion": "Dyson norms; put `noionization` into SHARC's input",
    "theodore": "TheoDORE's analysis; put `notheodore` into SHARC's input",
    "point_charges": "QM/MM embedding",
    "multipolar_fit": "fitted multipoles",
    "density_matrices": "density matrices",
    "molden": "Molden files",
    "angular": "angular momenta",
}


@dataclass
class Request:
    """One QM.in. States are counted from 0, over all spin components as SHARC counts them."""

    path: Path
    symbols: list[str] = field(default_factory=list)
    coords: np.ndarray = field(default_factory=lambda: np.empty((0, 3)))  # bohr
    multiplicity: int = 1
    nstates: int = 0  # of one spin component
    charge: int | None = None
    step: int | None = None
    savedir: Path = Path("SAVEDIR")
    retain: int = 1
    gradients: list[int] = field(default_factory=list)
    couplings: list[tuple[int, int]] = field(default_factory=list)
    lines: dict[str, int] = field(default_factory=dict)  # of each keyword that is there

    def error(self, where: int | str, text: str) -> ValueError:
        """For the line of that number, or of that keyword."""
        number = self.lines.get(where) if isinstance(where, str) else where
        return ValueError(f"{self.path}{f', line {number}' if number else ''}: {text}")

    def integers(self, line: int, words: list[str], count: int | None = None) -> list[int]:
        whole = all(re.fullmatch(r"[-+]?[0-9]{1,9}", word) for word in words)
        if not whole or not words or count not in (None, len(words)):
            wanted = {None: "whole numbers", 1: "one whole number", 2: "two whole numbers"}[count]
            raise self.error(line, f"expected {wanted}, but found {' '.join(words)[:60]!r}.")
        return list(map(int, words))


def _bare(text: str) -> str:
    return text.partition("#")[0].strip()


def _read_atoms(request: Request, rows: list[tuple[int, str]]) -> list[int]:
    """Take the XYZ block off the front of `rows`, the lines with text; return its atoms' lines."""
    while rows and not _bare(rows[0][1]):
        del rows[0]
    if not rows:
        raise request.error(1, "the file is empty; expected the number of atoms.")
    first, text = rows.pop(0)
    (natm,) = request.integers(first, _bare(text).split(), 1)
    if rows and (rows[0][0] == first + 1 or not _ATOM.fullmatch(_bare(rows[0][1]))):
        del rows[0]  # the comment, unless that is blank
    rows[:] = [(number, _bare(text)) for number, text in rows if _bare(text)]
    if not 1 <= natm <= len(rows):
        raise request.error(first, f"{natm} atoms are announced, but {len(rows)} lines follow.")
    coords, numbers = [], [number for number, _ in rows[:natm]]
    for number, text in rows[:natm]:
        if not (atom := _ATOM.fullmatch(text)):
            expected = "an element and three coordinates, with or without three velocities"
            raise request.error(number, f"expected {expected}, but found {text[:80]!r}.")
        if atom[1].capitalize() not in elements.ELEMENTS[1:]:
            raise request.error(number, f"{atom[1]!r} is not an element.")
        request.symbols.append(atom[1].capitalize())
        coords.append([float(word) for word in atom[2].lower().replace("d", "e").split()])
        if max(map(abs, coords[-1])) > _FARTHEST:
            raise request.error(number, f"the coordinates {coords[-1]} are out of range.")
    request.coords = np.array(coords)
    del rows[:natm]
    return numbers


def _keywords(request: Request, rows: Iterator[tuple[int, str]]) -> Iterator[tuple[str, str]]:
    """Each keyword with the rest of its line."""
    for number, text in rows:
        word, rest = (*text.split(None, 1), "")[:2]
        if (key := word.lower()) in request.lines:
            raise request.error(number, f"{word} was already given in line {request.lines[key]}.")
        if key in _REFUSED:
            raise request.error(number, f"{key.upper()} is not supported: {_REFUSED[key]}.")
        if _ATOM.fullmatch(text):
            count = len(request.symbols)
            raise request.error(number, f"this is one atom more than the {count} announced.")
        request.lines[key] = number
        yield key, rest


def _pairs(request: Request, rows: Iterator[tuple[int, str]]) -> list[tuple[int, list[int]]]:
    pairs: list[tuple[int, list[int]]] = []
    for number, text in rows:
        if text.lower() == "end":
            return pairs
        pairs.append((number, request.integers(number, text.split(), 2)))
    raise request.error("nacdr", "this selection has no END.")


def _set_states(request: Request, numbers: dict[str, list[int]]) -> None:
    if "states" not in numbers:
        raise request.error("states", "the keyword `states` is missing.")
    counts = numbers["states"]
    if min(counts) < 0 or not 0 < sum(n * m for m, n in enumerate(counts, 1)) <= _MOST_STATES:
        raise request.error("states", f"expected 1 to {_MOST_STATES} states, but found {counts}.")
    (index, *others), charges = np.flatnonzero(counts).tolist(), numbers.get("charge")
    if others:
        cause = "several multiplicities are not supported, as there is no spin-orbit coupling"
        raise request.error("states", f"{cause}. Ask for states of one.")
    request.multiplicity, request.nstates = index + 1, counts[index]
    if charges is not None:
        if 1 < len(charges) <= index:
            raise request.error("charge", "expected one charge, or one for each multiplicity.")
        request.charge = charges[index if len(charges) > 1 else 0]


def read_request(path: Path) -> Request:
    """Parse and check the file. Every error is a ValueError that names its line."""
    request = Request(path)
    lines = re.split(r"\r*\n|\r", decode(path.read_bytes()).rstrip("\x1a"))
    listed = [(number, text) for number, text in enumerate(lines, 1) if text.strip()]
    atom_lines = _read_atoms(request, listed)
    rows, unit, pairs = iter(listed), "angstrom", None
    numbers: dict[str, list[int]] = {}
    for key, rest in _keywords(request, rows):
        line, value = request.lines[key], rest.lower()
        if key in ("states", "charge") or (key == "grad" and value not in ("", "all")):
            numbers[key] = request.integers(line, rest.split())
        elif key in ("step", "retain"):
            numbers[key] = request.integers(line, rest.split(), 1)
        elif key == "unit" and value in ("angstrom", "bohr"):
            unit = value
        elif key == "savedir" and rest:
            request.savedir = Path(rest.strip("\"'")).expanduser()
        elif key == "nacdr" and value in ("select", "start"):
            pairs = _pairs(request, rows)
        elif key in ("unit", "savedir"):
            expected = "angstrom or bohr" if key == "unit" else "a folder"
            raise request.error(line, f"expected {expected}, but found {rest[:60]!r}.")
        elif key not in (*_TASKS, *_STEP_WORDS, *_NO_EFFECT, "grad", "nacdr"):
            raise request.error(line, f"{key[:60]!r} is not a keyword of SHARC's that is known.")
        elif (
            rest
            and key not in _NO_EFFECT
            and (key, value) not in (("grad", "all"), ("nacdr", "all"))
        ):
            raise request.error(line, f"{rest[:60]!r} is not expected after {key.upper()}.")

    request.coords /= nist.BOHR if unit == "angstrom" else 1
    distances, neighbours = KDTree(request.coords).query(request.coords, 2)
    if distances[:, 1].min() < _CLOSEST:
        a, b = sorted(neighbours[distances[:, 1].argmin()])
        raise request.error(atom_lines[b], f"this atom lies on that of line {atom_lines[a]}.")
    _set_states(request, numbers)
    request.step, request.retain = numbers.get("step", [None])[0], numbers.get("retain", [1])[0]
    if request.step is not None and request.step < -1:
        raise request.error("step", f"step {request.step} is negative; -1 means the next one.")
    every = range(request.multiplicity * request.nstates)
    for line, states in [(request.lines.get("grad", 0), numbers.get("grad", [])), *(pairs or [])]:
        if any(state - 1 not in every for state in states):
            raise request.error(line, f"states {states} are not all from 1 to {len(every)}.")
    if "grad" in request.lines:
        request.gradients = [i - 1 for i in numbers["grad"]] if "grad" in numbers else list(every)
    if "nacdr" in request.lines:
        selected = [(a - 1, b - 1) for _, (a, b) in pairs or []]
        request.couplings = [(a, b) for a in every for b in range(a)] if pairs is None else selected
    if not request.lines.keys() & {*_TASKS, "grad", "nacdr"}:
        raise request.error(listed[-1][0], "nothing is requested; expected H, DM, GRAD or OVERLAP.")
    return request
