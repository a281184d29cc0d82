"""The Slater-Koster file format (.skf), for s, p and d shells.

Line 1 holds the grid spacing and the number of points. A homonuclear file then has the atom's line:
three on-site energies, a spin correction, three Hubbard values and three occupations, each in the
order d, p, s. The next line holds the mass and a polynomial repulsion. Each row that follows has
ten Hamiltonian and ten overlap integrals, and an optional "Spline" replaces the polynomial.
"""

import re
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import isfinite

import numpy as np

from pyscf_ext._files import decode
from pyscf_ext._native import load_kernel

_rows = load_kernel("pyscf_ext.dftb.parameters._rows")

MAX_FILE_BYTES = 32 << 20  # the largest published file has 0.5 MB
MAX_RANGE = 100.0  # bohr
MIN_ROWS = 8  # of the interpolation
REPULSION_TERMS = 10

# The column of the Hamiltonian integral (l, l', m), l <= l'; the overlap is ten further on.
COLUMN = {
    integral: column
    for column, integral in enumerate(
        [(2, 2, 0), (2, 2, 1), (2, 2, 2), (1, 2, 0), (1, 2, 1)]
        + [(1, 1, 0), (1, 1, 1), (0, 2, 0), (0, 1, 0), (0, 0, 0)]
    )
}

# Fortran also writes exponents with D, and leaves out the letter if they have three digits.
_NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:[edq]([+-]?\d+)|([+-]\d+))?", re.I | re.A)
_PLAIN_LINE = re.compile(r"[-+.\deE \t]*", re.A)
_SEPARATOR = re.compile(r"\s*,\s*|\s+")
_PUBLISHED_AS = re.compile(r"skful/([\w:.-]+)/")


class SlaterKosterError(ValueError):
    """A Slater-Koster file is damaged, or lacks what the calculation needs."""


@dataclass(frozen=True, eq=False)
class Spline:
    """exp(-a r + b) + c below the first knot, then a polynomial in r - origin on each interval."""

    head: tuple[float, float, float]
    knots: np.ndarray  # (n + 1,); the last is the cutoff
    origins: np.ndarray  # (n,)
    coefficients: np.ndarray  # (n, REPULSION_TERMS), rising powers

    @cached_property
    def largest_jump(self) -> tuple[float, float]:
        """The largest discontinuity, in hartree, and its distance."""
        left, right = (
            np.polynomial.polynomial.polyval(
                knots - self.origins, self.coefficients.T, tensor=False
            )
            for knots in (self.knots[:-1], self.knots[1:])
        )
        a, b, c = self.head
        head = np.exp(min(b - a * self.knots[0], 700)) + c if self.knots[0] > 0 else left[0]
        jumps = np.abs(np.append(head, right) - np.append(left, 0))
        return float(jumps.max()), float(self.knots[jumps.argmax()])


@dataclass(frozen=True, eq=False)
class SlaterKosterFile:
    """The content of one file, in atomic units."""

    name: str
    spacing: float
    table: np.ndarray  # (rows, 20); row k lies at (k + 1) spacing
    repulsion: Spline
    atom: np.ndarray | None  # (3, 3): energies, Hubbard values and occupations of s, p and d
    published_as: str | None  # the set that the file's own documentation names
    polynomial_fields: tuple[float, ...]  # c_2 to c_9 and the cutoff, or filler

    @cached_property
    def polynomial(self) -> Spline:
        """The repulsion in the line with the mass, even if the file has a spline."""
        *coefficients, cutoff = self.polynomial_fields
        if (
            len(set(self.polynomial_fields)) == 1
            or not any(coefficients)
            or not 0 < cutoff <= MAX_RANGE
        ):
            raise SlaterKosterError(
                f"{self.name} has no polynomial repulsion: leave polynomial_repulsion=False."
            )
        return _polynomial(self.polynomial_fields)

    @cached_property
    def placeholders(self) -> int:
        """How many of the first rows hold filler, such as 20*1.0, in place of integrals."""
        halves = self.table.reshape(-1, 2, 10)
        real = (halves != halves[:, :, :1]).reshape(-1, 20).any(axis=1)
        return int(real.argmax()) if real.any() else 0

    @cached_property
    def _filled(self) -> list[bool]:
        return (np.count_nonzero(self.table[self.placeholders :, 10:], axis=0) > 0).tolist()

    def has_integrals(self, low: int, high: int) -> bool:
        """Whether the first atom's shell `low` overlaps the second's shell `high`."""
        return self._filled[COLUMN[low, high, 0]]


class _Records:
    """Fortran list-directed input: repeat counts, commas, tabs and surplus fields."""

    def __init__(self, text: str, name: str) -> None:
        self.lines = text.rstrip().replace("\r\n", "\n").replace("\r", "\n").split("\n")
        self.name = name
        self.number = 0  # of the last line read, from 1

    def error(self, message: str) -> SlaterKosterError:
        return SlaterKosterError(f"{self.name}, line {self.number}: {message}")

    def line(self, what: str) -> str:
        while self.number < len(self.lines):
            self.number += 1
            line = self.lines[self.number - 1].strip()
            if line.strip(", \t") and not line.startswith(("#", "!")):
                return line
        raise self.error(f"the file ends where {what} should follow. Is it truncated?")

    def read(self, count: int, what: str) -> list[float]:
        """The first `count` numbers of the next record."""
        values = self._numbers(self.line(what), count, what)
        first, found = self.number, len(values)
        while len(values) < count:
            # A record may be wrapped, but one that has lost a field must not eat into the next.
            values += self._numbers(self.line(f"the rest of {what}"), count + 1 - len(values), what)
        if len(values) > count:
            self.number = first
            raise self.error(f"{what} has {found} numbers; expected {count}.")
        return values

    def table(self, rows: int, columns: int) -> np.ndarray:
        """The next `rows` records."""
        table = np.empty((rows, columns))
        if _rows.read(self.lines[self.number : self.number + rows], table):
            self.number += rows
            return table
        return np.array([self.read(columns, f"row {k + 1} of {rows}") for k in range(rows)])

    def _numbers(self, line: str, limit: int, what: str) -> list[float]:
        if _PLAIN_LINE.fullmatch(line):
            try:
                values = list(map(float, line.split(None, limit)[:limit]))
            except ValueError:
                pass
            else:
                if isfinite(sum(values)):
                    return values
        values = []
        for field in _SEPARATOR.split(line.rstrip(", \t"), maxsplit=limit):
            repeat, star, number = field.rpartition("*")
            match = _NUMBER.fullmatch(number)
            counted = not star or (repeat.isdecimal() and len(repeat) < 20 and int(repeat) > 0)
            value = float(f"{match[1]}e{match[2] or match[3] or 0}") if match else np.nan
            if not (counted and isfinite(value)):
                raise self.error(f"expected a finite number in {what}, not {field[:40]!r}.")
            values += [value] * min(int(repeat) if star else 1, limit - len(values))
            if len(values) == limit:
                break
        return values

    def count(self, value: float, least: int, what: str) -> int:
        """A declared number of records, which the rest of the file must be able to hold."""
        if value != int(value) or value < least:
            raise self.error(f"the number of {what} is {value:g}; expected {least} or more.")
        if value - 1 > len(self.lines) - self.number:
            raise self.error(
                f"{value:.12g} {what} are declared, but the file ends at line {len(self.lines)}."
                " Is it truncated?"
            )
        return int(value)


@lru_cache(maxsize=128)
def parse(content: bytes, name: str, homonuclear: bool) -> SlaterKosterFile:
    """Read a file's bytes. `name` is for messages."""
    text = decode(content).rstrip("\x1a")
    records = _Records(text, name)
    if text.lstrip().startswith("@"):
        records.number = 1
        raise records.error("'@' marks the format with f shells, which are not supported.")
    spacing, declared = records.read(2, "the grid spacing and size")
    if spacing < 1e-4:
        raise records.error(f"the grid spacing is {spacing:g} bohr; expected about 0.02.")
    rows = records.count(declared, MIN_ROWS + 1, "grid points") - 1
    if rows * spacing > MAX_RANGE:
        raise records.error(f"the table reaches {rows * spacing:g} bohr; at most {MAX_RANGE:g}.")
    atom = None
    if homonuclear:
        atom = np.delete(records.read(10, "the atom's line"), 3).reshape(3, 3)[:, ::-1]
        if not ((atom[2] >= 0) & (atom[2] <= [2, 6, 10])).all():
            raise records.error(f"the s, p and d occupations {atom[2].tolist()} are impossible.")
    polynomial = tuple(records.read(10, "the line with the mass")[1:])
    polynomial_line = records.number
    table = records.table(rows, 20)
    if np.abs(table).max() > 1e6:
        raise records.error(f"the table up to here holds {np.abs(table).max():g}: no integral.")
    repulsion = _spline(records)
    if repulsion is None:
        if len(set(polynomial)) == 1:
            raise records.error(
                f"no Spline follows the table, and line {polynomial_line} has no repulsion either."
                " Is the file truncated? For no repulsion, give that line a cutoff."
            )
        records.number = polynomial_line
        if not 0 <= polynomial[-1] <= MAX_RANGE:
            raise records.error(f"the cutoff of the repulsion is {polynomial[-1]:g} bohr.")
        repulsion = _polynomial(polynomial)
    published = _PUBLISHED_AS.search(text)
    return SlaterKosterFile(
        name, spacing, table, repulsion, atom, published and published[1], polynomial
    )


def _polynomial(fields: tuple[float, ...]) -> Spline:
    """sum_{k = 2..9} c_k (cutoff - r)^k."""
    *c, cutoff = fields
    coefficients = np.array([0, 0, *c]) * (-1.0) ** np.arange(REPULSION_TERMS)
    return Spline((0, 0, -1), np.array([0, cutoff]), np.array([cutoff]), coefficients[None])


def _spline(records: _Records) -> Spline | None:
    rest = enumerate(records.lines[records.number :], records.number + 1)
    number = next((n for n, line in rest if line.strip(", \t").lower() == "spline"), None)
    if number is None:
        return None
    records.number = number
    declared, cutoff = records.read(2, "the size and cutoff of the spline")
    n = records.count(declared, 1, "spline intervals")
    if not 0 < cutoff <= MAX_RANGE:
        raise records.error(f"the cutoff of the spline is {cutoff:g} bohr.")
    a, b, c = records.read(3, "the exponential of the spline")
    starts, coefficients, end = np.zeros(n), np.zeros((n, REPULSION_TERMS)), 0.0
    for k in range(n):
        previous = end
        starts[k], end, *terms = records.read(8 if k == n - 1 else 6, f"interval {k + 1} of {n}")
        joined = abs(starts[k] - previous) < 1e-6 if k else 0 <= starts[k] < cutoff
        # A published file has intervals past its cutoff, the last of them backwards.
        if not joined or end <= starts[k] < cutoff:
            raise records.error(f"the interval {starts[k]:g} to {end:g} bohr is out of sequence.")
        coefficients[k, : len(terms)] = terms
    used = np.logical_and.accumulate(starts < cutoff)
    return Spline((a, b, c), np.append(starts[used], cutoff), starts[used], coefficients[used])
