"""Crystals for the tests, as (atoms, lattice) in ångström."""

from itertools import product

import numpy as np

FCC = np.array([[0, 1, 1], [1, 0, 1], [1, 1, 0]]) / 2


def repeated(atoms, lattice, counts):
    shifts = np.array([*product(*map(range, counts))]) @ lattice
    return [(s, shift + x) for shift in shifts for s, x in atoms], np.diag(counts) @ lattice


def polyethylene():
    units = [("C", 0, 0.42), ("H", 0.88, 1.07), ("H", -0.88, 1.07)]
    atoms = [(s, (1.27 * k, y, z * (-1) ** k)) for k in range(2) for s, y, z in units]
    return atoms, np.diag([2.54, 22, 22])


def diamond(symbol="C", a=3.567, cubic=False):
    corners = [np.zeros(3), *FCC * a] if cubic else [np.zeros(3)]
    atoms = [(symbol, corner + shift) for corner in corners for shift in (0, a / 4)]
    return atoms, a * (np.eye(3) if cubic else FCC)


def rock_salt(a=5.64):
    return [("Na", np.zeros(3)), ("Cl", np.full(3, a / 2))], a * FCC


def graphene():
    lattice = np.array([[2.46, 0, 0], [-1.23, 2.1304225, 0], [0, 0, 20]])
    return [("C", np.zeros(3)), ("C", np.array([0, 1.4202817, 0]))], lattice


def urea():
    """Two molecules in the space group P-42(1)m."""
    lattice, atoms = np.diag([5.565, 5.565, 4.684]), []
    sites = [("C", 0, 0.3260), ("O", 0, 0.5953), ("N", 0.1459, 0.1766)]
    for symbol, x, z in [*sites, ("H", 0.2575, 0.2827), ("H", 0.1441, -0.0380)]:
        for u in sorted({x, -x}):
            atoms += [(symbol, [u, u + 0.5, z] @ lattice), (symbol, [u + 0.5, -u, -z] @ lattice)]
    return atoms, lattice
