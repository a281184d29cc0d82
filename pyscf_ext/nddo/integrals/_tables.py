"""The radial functions of each pair of elements as piecewise polynomials, for the kernels.

A table holds r f(r) on equal intervals of x, as [interval, power, function]. For the multipoles
x = 1/r, so that the first interval reaches infinity; for short-range functions x = r.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from math import sqrt

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from pyscf_ext.nddo.integrals import _diatomic
from pyscf_ext.nddo.integrals._atom import multipoles
from pyscf_ext.nddo.integrals._harmonics import L, M, tilt
from pyscf_ext.nddo.integrals._taper import Taper
from pyscf_ext.nddo.parameters import Element

ORDER = 10  # coefficients of a polynomial, as in tables.h
CLOSEST = 1 / 3  # bohr; the tables in 1/r end here
_FIT_ERROR = 1e-10  # the last Chebyshev coefficient; the error is about a tenth of it
_RESONANCE_TAIL = 1e-7  # hartree; it enters the energy times an element of the density
_REPULSION_TAIL = 1e-10
_MAX_SCALE = 1024
_FURTHEST = 100.0  # bohr; the most diffuse parameters have died out by then


@dataclass(frozen=True)
class Table:
    coefficients: np.ndarray
    scale: int  # intervals per unit of x

    def mapped(self, matrix: np.ndarray) -> "Table":
        """The table of linear combinations (old function, new function)."""
        return Table(self.coefficients @ matrix, self.scale)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """The tabulated values, (len(x), functions)."""
        interval, rest = np.divmod(x * self.scale, 1)
        coefficients = self.coefficients[interval.astype(int)].transpose(1, 0, 2)
        return polynomial.polyval(2 * rest[:, None] - 1, coefficients, tensor=False)


@cache
def _interpolation() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Chebyshev nodes in [-1, 1], and the maps from values to series and from series to powers."""
    nodes = chebyshev.chebpts1(ORDER)
    powers = [np.pad(chebyshev.cheb2poly(row), (0, ORDER))[:ORDER] for row in np.eye(ORDER)]
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, ORDER - 1)), np.transpose(powers)


def fit(function: Callable[[np.ndarray], np.ndarray], end: int, scale: int) -> Table:
    """Interpolate function(x), (len(x), functions), up to `end` on ever shorter intervals."""
    nodes, to_series, to_powers = _interpolation()
    while scale <= _MAX_SCALE:
        x = (np.arange(end * scale)[:, None] + (nodes + 1) / 2) / scale
        series = to_series @ function(x.ravel()).reshape(len(x), ORDER, -1)
        excess = abs(series[:, -1]).max() / _FIT_ERROR
        if excess < 1:
            return Table(to_powers @ series, scale)
        scale = int(np.ceil(1.1 * scale * excess ** (1 / (ORDER - 1))))
    raise ValueError("The overlap taper is too abrupt to tabulate: give it a larger width.")


@cache
def _multipole_table(a: Element, b: Element) -> Table:
    """The interactions of `multipole_labels`."""
    labels = _diatomic.multipole_labels(a, b)
    if a.number <= b.number:
        end = round(1 / CLOSEST)
        return fit(lambda x: _diatomic.multipole_interactions(a, b, 1 / x) / x[:, None], end, 12)
    swapped = _diatomic.multipole_labels(b, a)
    matrix = np.zeros((len(labels),) * 2)
    for k, (m, i, j) in enumerate(labels):
        parity = multipoles(a)[i].rank + multipoles(b)[j].rank
        matrix[swapped.index((m, j, i)), k] = (-1) ** parity
    return _multipole_table(b, a).mapped(matrix)


@cache
def coulomb_table(a: Element, b: Element) -> Table:
    """The factors f0, f1 and f2 of the formula in multipoles.h, which needs no local frame."""
    labels = _diatomic.multipole_labels(a, b)
    unit = dict(zip(labels, np.eye(len(labels)), strict=True))
    along, across = (1, 1, sqrt(2 / 3)), (0, 1, sqrt(1 / 2))  # what n.Q.n and Q.n keep, by rank
    f: dict[tuple[int, int, int], np.ndarray] = {}
    for m, i, j in reversed(labels):
        rank_a, rank_b = multipoles(a)[i].rank, multipoles(b)[j].rank
        rest = unit[m, i, j] - f.get((2, i, j), 0)
        if m == 1:
            rest = rest / (across[rank_a] * across[rank_b])
        if m == 0:
            rest = rest / (along[rank_a] * along[rank_b]) - f.get((1, i, j), 0)
        f[m, i, j] = rest
    return _multipole_table(a, b).mapped(np.transpose([f[label] for label in labels]))


def _terms(out: np.ndarray, left: np.ndarray, right: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Rows that tell the kernel to do result[out] += weight * x[left] * y[right]."""
    dtype = np.dtype([("out", "i4"), ("left", "i2"), ("right", "i2"), ("weight", "f8")])
    terms = np.rec.fromarrays(np.broadcast_arrays(out, left, right, weight), dtype=dtype)
    return terms[np.argsort(terms["right"], kind="stable")]  # neighbours then rarely share `out`


@cache
def _exchange(a: Element, b: Element) -> tuple[Table, np.ndarray]:
    """The distinct integrals in the local frame, and the terms of sum (mu nu|la si) P[nu, si]."""
    products = []
    for m, i, j in _diatomic.multipole_labels(a, b):
        first, second = multipoles(a)[i], multipoles(b)[j]
        keep_a, keep_b = (np.flatnonzero(abs(M[pole.rank == L]) == m) for pole in (first, second))
        keep_a = keep_a[np.argsort(M[first.rank == L][keep_a])]
        keep_b = keep_b[np.argsort(M[second.rank == L][keep_b])]
        products.append(np.einsum("cmn,cls->mlns", first.weights[keep_a], second.weights[keep_b]))
    size = a.nao * b.nao
    integrals = np.reshape(products, (-1, size * size)).T
    used = np.flatnonzero(abs(integrals).max(axis=1) > 1e-12)
    rows = integrals[used]
    weight = rows[np.arange(len(rows)), (abs(rows) > 1e-12).argmax(axis=1)]
    rows = rows / weight[:, None]
    keys: dict[bytes, int] = {}
    which = np.array([keys.setdefault(row.tobytes(), len(keys)) for row in rows.round(9) + 0.0])
    distinct = rows[np.unique(which, return_index=True)[1]]
    return _multipole_table(a, b).mapped(distinct.T), _terms(
        used // size, which, used % size, weight
    )


@lru_cache(maxsize=400)
def _short_range(a: Element, b: Element, taper: Taper | None) -> Table:
    """The core repulsion, then the resonance integrals of `overlap_labels`."""
    labels = _diatomic.overlap_labels(a, b)
    if a.number > b.number:
        swapped = _diatomic.overlap_labels(b, a)
        matrix = np.zeros((1 + len(labels),) * 2)
        matrix[0, 0] = 1
        for k, (i, j, m) in enumerate(labels):
            matrix[1 + swapped.index((j, i, m)), 1 + k] = (-1) ** (i + j)
        return _short_range(b, a, taper).mapped(matrix)
    beta = np.array([(a.beta[i] + b.beta[j]) / 2 for i, j, _ in labels])

    def functions(r: np.ndarray) -> np.ndarray:
        resonance = beta * _diatomic.overlaps(a, b, r)
        if taper:
            resonance *= taper.factor(r)[:, None]
        return np.column_stack([_diatomic.core_repulsion(a, b, r), resonance])

    r = np.arange(1.0, _FURTHEST)
    large = abs(functions(r)) > [_REPULSION_TAIL] + [_RESONANCE_TAIL] * len(labels)
    reach = int(r[large.any(axis=1)][-1]) + 1
    return fit(lambda x: x[:, None] * functions(x), reach, 3)


@cache
def _resonance_terms(a: Element, b: Element) -> np.ndarray:
    labels = _diatomic.overlap_labels(a, b)
    mu, la = np.nonzero(M[: a.nao, None] == M[: b.nao])
    which = [1 + labels.index((L[i], L[j], abs(M[i]))) for i, j in zip(mu, la, strict=True)]
    return _terms(mu * b.nao + la, np.array(which), np.array(0), np.array(1.0))


@cache
def _torque_terms(a: Element, b: Element) -> np.ndarray:
    """The terms of sum F[i] dP[i] as the bond turns towards the local x (out = 0) or y axis."""
    turns = np.array(
        [
            np.kron(turn[: a.nao, : a.nao], np.eye(b.nao))
            + np.kron(np.eye(a.nao), turn[: b.nao, : b.nao])
            for turn in (tilt(0), tilt(1))
        ]
    )
    axis, i, j = np.nonzero(abs(turns) > 1e-12)
    return _terms(axis, i, j, turns[axis, i, j])


def _packed(tables: Sequence[Table]) -> tuple[np.ndarray, np.ndarray]:
    """All coefficients end to end, and rows (offset, functions, intervals, scale)."""
    # The kernels read whole vectors of functions, and so a little past the last table.
    coefficients = np.concatenate([t.coefficients.ravel() for t in tables] + [np.zeros(8)])
    offsets = np.cumsum([0] + [t.coefficients.size for t in tables])
    layout = [
        (offset, t.coefficients.shape[2], len(t.coefficients), t.scale)
        for offset, t in zip(offsets, tables, strict=False)
    ]
    return coefficients, np.array(layout, dtype=np.int64)


class CoulombTables:
    """What the kernel in _multipoles.pyx reads about a set of elements.

    Args:
        table: gives the factors of `coulomb_table`, or of a part of it, for two elements.
        offset: if not 0, the tables are in x = (offset + CLOSEST) / (offset + r).

    Attributes:
        coefficients, tables: as `_packed` gives them, for the pairs [a, b].
        kinds: the shells of each element, plus 4 if its core is a multipole of its own.
    """

    def __init__(
        self,
        elements: tuple[Element, ...],
        table: Callable[[Element, Element], Table] = coulomb_table,
        offset: float = 0.0,
    ) -> None:
        self.coefficients, self.tables = _packed([table(a, b) for a in elements for b in elements])
        self.kinds = np.array([a.nshell + 4 * bool(a.core_additive) for a in elements], np.int32)
        self.offset, self.numerator = offset, offset + CLOSEST


class BondTables:
    """What the kernel in _pairs.pyx reads about a set of elements.

    Attributes:
        coefficients, tables: as `_packed` gives them, for [a, b, exchange / short range].
        terms: all terms, end to end.
        spans: where those of each [a, b, exchange / resonance / torque] begin, and the end.
        wall: [a, b], the factor of 1/r^12 in the core repulsion.
        cutoffs: [a, b], where the short-range table ends, in bohr; `reach` is the largest.
    """

    def __init__(self, elements: tuple[Element, ...], overlap_taper: Taper | None) -> None:
        pairs = [(a, b) for a in elements for b in elements]
        shape = (len(elements),) * 2
        tables, terms = [], []
        for a, b in pairs:
            exchange, exchange_terms = _exchange(a, b)
            tables += [exchange, _short_range(a, b, overlap_taper)]
            terms += [exchange_terms, _resonance_terms(a, b), _torque_terms(a, b)]
        self.coefficients, self.tables = _packed(tables)
        self.terms = np.concatenate(terms)
        self.spans = np.cumsum([0] + [len(rows) for rows in terms], dtype=np.int64)
        self.wall = np.reshape([_diatomic.wall(a, b) for a, b in pairs], shape)
        self.nshell = np.array([atom.nshell for atom in elements], dtype=np.int32)
        self.cutoffs = (self.tables[1::2, 2] / self.tables[1::2, 3]).reshape(shape)
        self.reach = float(self.cutoffs.max())


# Screening meets many sets of elements, and packing one takes longer than a small SCF.
coulomb_tables = lru_cache(maxsize=32)(CoulombTables)
bond_tables = lru_cache(maxsize=32)(BondTables)
