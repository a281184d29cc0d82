"""Expectation values of strings of active operators, by normal ordering.

A string is written as in "p+:s q:s": the creator of orbital p and the annihilator of q, with one
spin s. Spins are summed. Every term then is a spin-free density matrix, times integrals.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import permutations
from typing import NamedTuple

import numpy as np

_ERI_ORDERS = ("0123", "1023", "0132", "1032", "2301", "3201", "2310", "3210")


class Operator(NamedTuple):
    creates: bool
    orbital: str
    spin: str


class Product(NamedTuple):
    """weight x integrals[indices] x the operators; h for two indices, (pq|rs) for four."""

    weight: float
    operators: tuple[Operator, ...]
    indices: str = ""


def parse(text: str) -> tuple[Operator, ...]:
    return tuple(Operator("+" in word, word[0], word[-1]) for word in text.split())


def adjoint(operators: Sequence[Operator]) -> tuple[Operator, ...]:
    return tuple(one._replace(creates=not one.creates) for one in reversed(operators))


def commutator(operators: tuple[Operator, ...]) -> Iterator[Product]:
    """The terms of [H, string], which bring in the orbitals X, Y and Z, and the spin W."""
    for k, one in enumerate(operators):
        moved, density = (one._replace(orbital="X"),), parse("Y+:W Z:W")
        sign, dressed = (1, moved + density) if one.creates else (-1, density + moved)
        for middle, indices in ((moved, "X"), (dressed, "XYZ")):
            yield Product(sign, operators[:k] + middle + operators[k + 1 :], one.orbital + indices)


def _normal_order(
    operators: tuple[Operator, ...], weight: float, orbitals: str
) -> Iterator[tuple[float, list[str], str]]:
    """Terms (weight, pairs of a density matrix, `orbitals` after the Kronecker deltas)."""
    for k in range(len(operators) - 1):
        a, b = operators[k : k + 2]
        if b.creates and not a.creates:
            head, tail = operators[:k], operators[k + 2 :]
            yield from _normal_order((*head, b, a, *tail), -weight, orbitals)
            rest = tuple(
                Operator(
                    one.creates,
                    one.orbital.replace(b.orbital, a.orbital),
                    one.spin.replace(b.spin, a.spin),
                )
                for one in head + tail
            )
            weight *= 2 if a.spin == b.spin else 1  # a spin that nothing depends on any more
            yield from _normal_order(rest, weight, orbitals.replace(b.orbital, a.orbital))
            return
    rank = len(operators) // 2
    creators, annihilators = operators[:rank], operators[rank:][::-1]
    order = [[one.spin for one in annihilators].index(creator.spin) for creator in creators]
    swaps = sum(i > j for k, i in enumerate(order) for j in order[k:])
    pairs = [one.orbital + annihilators[k].orbital for one, k in zip(creators, order, strict=True)]
    yield weight * (-1) ** swaps, pairs, orbitals


@cache
def _canonical(pairs: tuple[str, ...], indices: str) -> tuple[str, dict[str, str]]:
    """One spelling for all the contractions that symmetry makes equal, and its new letters."""
    orders = {0: ("",), 2: ("01", "10"), 4: _ERI_ORDERS}[len(indices)]
    spellings = []
    for arranged in permutations(pairs):
        for step in (1, -1):
            for order in orders:
                text = "".join(p[::step] for p in arranged)
                text += "," + "".join(indices[int(k)] for k in order)
                names = dict(zip(dict.fromkeys(text.replace(",", "")), "abcdefghij", strict=False))
                spellings.append((text.translate(str.maketrans(names)), names))
    return min(spellings, key=lambda spelling: spelling[0])


@dataclass
class ActiveState:
    """A real state and its Hamiltonian.

    Attributes:
        h, eri: the integrals, (n, n) and (n, n, n, n) in chemists' order.
        densities: 1, and the spin-free matrices of one to three particles, as [p, s, q, t, ...]
            for <p+ q+ ... t s>.
        four: sum (sx|yz) dm4[p, x, y, z, q, t, r, u] over x, y and z: all that is ever needed of
            four particles. None until it is known.
    """

    h: np.ndarray
    eri: np.ndarray
    densities: list[np.ndarray]
    four: np.ndarray | None = None
    _known: dict[tuple[str, str], np.ndarray] = field(default_factory=dict)

    def _contract(self, pairs: list[str], indices: str, kept: str) -> tuple[np.ndarray, str]:
        """A density matrix times integrals, summed over all but `kept`, and its subscripts."""
        if len(pairs) == 4:
            assert self.four is not None
            dressed = next(pair for pair in pairs if "X" in pair)
            step = 1 if dressed[1] == "X" else -1
            others = [pair[::step] for pair in pairs if pair not in (dressed, "YZ")]
            return self.four, dressed[::step][0] + indices[0] + "".join(others)
        density = self.densities[len(pairs)]
        if not indices:
            return density, "".join(pairs)
        spelling, names = _canonical(tuple(pairs), indices)
        letters = "".join(old for old in names if old in kept)
        key = spelling, "".join(names[old] for old in letters)
        if key not in self._known:
            integrals = self.h if len(indices) == 2 else self.eri
            self._known[key] = np.einsum("->".join(key), density, integrals, optimize=True)
        return self._known[key], letters

    def expectation(self, products: Sequence[Product], axes: str) -> np.ndarray:
        """The sum of the products' expectation values, as an array over the orbitals `axes`."""
        n = len(self.h)
        total = np.zeros((n,) * len(axes))
        for product in products:
            terms = _normal_order(product.operators, product.weight, f"{axes},{product.indices}")
            for weight, pairs, orbitals in terms:
                kept, indices = orbitals.split(",")
                value, letters = self._contract(pairs, indices, kept)
                spread = "".join(x for x in dict.fromkeys(kept) if x not in letters)
                target = np.einsum(f"{kept}->{spread}{letters}", total)
                if abs(weight) == 1:  # the large terms, which are not worth a copy
                    (np.add if weight > 0 else np.subtract)(target, value, out=target)
                else:
                    target += weight * value
        return total

    def moments(self, bra: str, ket: str) -> tuple[np.ndarray, np.ndarray]:
        """<A+ B> and <A+ [H, B]>, as matrices over the orbitals of A and of B, in their order."""
        left, right = parse(bra), parse(ket)
        axes = "".join(one.orbital for one in left + right)
        energy = [p._replace(operators=adjoint(left) + p.operators) for p in commutator(right)]
        shape = len(self.h) ** len(left), len(self.h) ** len(right)
        return (
            self.expectation([Product(1, adjoint(left) + right)], axes).reshape(shape),
            self.expectation(energy, axes).reshape(shape),
        )
