"""Spin constants W, in hartree, all from atomic PBE calculations."""

from typing import NamedTuple


class SpinConstants(NamedTuple):
    """Those of one element."""

    atom: float  # for atom-resolved spins: the W of the highest occupied shell
    shells: tuple[tuple[float, ...], ...]  # W_ll' for s, p, d


def _table(**rows: tuple[float, ...]) -> dict[str, SpinConstants]:
    """Each row is the highest occupied shell, then ss; sp, pp; sd, pd, dd in units of -1e-5."""
    table = {}
    for element, (highest, *lower) in rows.items():
        shells = range({1: 1, 3: 2, 6: 3}[len(lower)])
        matrix = tuple(
            tuple(-lower[max(a, b) * (max(a, b) + 1) // 2 + min(a, b)] / 1e5 for b in shells)
            for a in shells
        )
        table[element] = SpinConstants(matrix[int(highest)][int(highest)], matrix)
    return table


_S, _P, _D = range(3)

# From the spin-constant file of each set.
_ORGANIC = _table(
    H=(_S, 7170), C=(_P, 3060, 2510, 2270), N=(_P, 3320, 2750, 2550), O=(_P, 3520, 2960, 2780)
)
_SILICON = _table(Si=(_P, 1960, 1500, 1440))
MIO = _ORGANIC | _table(
    P=(_P, 2060, 1610, 1490, -20, 20, 262930), S=(_P, 2140, 1700, 1550, -10, 10, 315920)
)
PBC = (
    _ORGANIC
    | _SILICON
    | _table(F=(_P, 3700, 3120, 2990), Fe=(_D, 1600, 1240, 2800, 350, 100, 1550))
)
HYB = _SILICON | _table(
    Ga=(_P, 1730, 1280, 1330, 300, 110, 2130),
    As=(_P, 1790, 1380, 1360, 330, 160, 2520),
    Ag=(_S, 1350, 1090, 3940, 330, 90, 1210),
)
_PRECISE = _table(
    H=(_S, 7174),
    C=(_P, 3062, 2505, 2265),
    N=(_P, 3318, 2755, 2545),
    O=(_P, 3524, 2956, 2785),
    S=(_P, 2137, 1699, 1549, 1699, 1549, 1549),
)
AUORG = _PRECISE | _table(Au=(_S, 1304, 1304, 1304, 525, 525, 1082))
_HALOGENS = _table(
    Cl=(_P, 2192, 1774, 1606, 1774, 1606, 1606),
    Br=(_P, 1850, 1439, 1377, 1439, 1377, 1377),
    I=(_P, 1446, 1132, 1144, 1132, 1144, 1144),
)
ZINC = _table(Zn=(_S, 1680, 1680, 1680, 276, 276, 1925))
THIRD_ORDER = (
    _PRECISE
    | _HALOGENS
    | ZINC
    | _table(
        F=(_P, 3697, 3124, 2990),
        Na=(_S, 1528, 1528, 1528),
        Mg=(_S, 1667, 1667, 1667),
        P=(_P, 2062, 1609, 1490, 1609, 1490, 1490),
        K=(_S, 1075, 1075, 1075),
        Ca=(_S, 1196, 1196, 1196),
    )
)

# These sets come without constants. W belongs to the free atom and the functional, so they take
# those of the sets that they build on, and of C. Köhler's thesis as the DFTB+ manual lists them.
HALORG = MIO | _HALOGENS | {"F": PBC["F"]}
TRANS3D = _table(
    Fe=(_D, 1600, 1200, 2900, 300, 100, 1500), Ni=(_D, 1600, 1200, 2200, 300, 100, 1800)
)

# No set has these. They are computed for the configurations of the files, by a recipe that gives
# the published ones of C to 1e-5 and of Fe to 1e-4: see tests/dftb/test_spin_constants.py. As in
# auorg and 3ob, an empty p shell repeats the s shell.
BORON = _table(B=(_P, 2729, 2191, 1949))
TITANIUM = _table(Ti=(_D, 1353, 1353, 1353, 436, 436, 1383))
TRANS3D |= TITANIUM | _table(
    Sc=(_D, 1288, 1288, 1288, 483, 483, 1250), Co=(_D, 1643, 1643, 1643, 330, 330, 1612)
)
