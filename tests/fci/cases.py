"""Spaces on which every kernel is tried."""

import numpy as np

from pyscf_ext import fci

D2H = (0, 5, 0, 6, 7, 2, 3, 5, 0)
CS = (0, 1, 0, 0, 1, 0, 1, 0, 0, 1, 0, 1, 0, 1)

# norb, nelec, orbsym, wfnsym, parity. Each size of register tile occurs, and the general one.
CASES = [
    (1, (1, 1), None, 0, 0),
    (1, (1, 0), None, 0, 0),
    (3, (0, 0), None, 0, 0),
    (4, (4, 4), None, 0, 0),
    (5, (3, 0), None, 0, 0),
    (5, (0, 2), None, 0, 0),
    (6, (5, 2), None, 0, 0),
    (6, (4, 4), None, 0, -1),
    (7, (2, 4), None, 0, 0),
    (7, (4, 3), None, 0, 0),
    (8, (4, 4), None, 0, 0),
    (8, (4, 4), None, 0, 1),
    (9, (3, 3), None, 0, -1),
    (9, (2, 1), None, 0, 0),
    (9, (1, 1), None, 0, 1),
    (11, (2, 2), None, 0, 1),
    (14, (2, 2), None, 0, 0),
    (13, (1, 1), None, 0, -1),
    (9, (4, 4), D2H, 0, 1),
    (9, (4, 4), D2H, 6, -1),
    (9, (5, 3), D2H, 3, 0),
    (14, (2, 2), CS, 1, 1),
    (14, (3, 1), CS, 0, 0),
]


def assert_same(ours, theirs, tol=1e-11):
    if isinstance(theirs, tuple):
        for x, y in zip(ours, theirs, strict=True):
            assert_same(x, y, tol)
    else:
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tol)


def solver_with(orbsym=None):
    return fci.FCISolver().set(orbsym=orbsym)
