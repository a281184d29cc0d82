"""Tully's three models (J. Chem. Phys. 93, 1061) and an uncoupled crossing, with mass 2000."""

from math import copysign, exp

from numpy.testing import assert_array_equal

from pyscf_ext.dynamics import Model, SurfaceHopping


def two_states(elements):
    def potential(coords):
        (a, b, c), (da, db, dc) = elements(coords[0])
        return [[a, c], [c, b]], [[[da, dc], [dc, db]]]

    return Model(potential, [2000.0])


@two_states
def simple(x):
    decay, c = exp(-1.6 * abs(x)), 0.005 * exp(-x * x)
    a, da = copysign(0.01 * (1 - decay), x), 0.016 * decay
    return (a, -a, c), (da, -da, -2 * x * c)


@two_states
def dual(x):
    well, c = 0.1 * exp(-0.28 * x * x), 0.015 * exp(-0.06 * x * x)
    return (0, 0.05 - well, c), (0, 0.56 * x * well, -0.12 * x * c)


@two_states
def extended(x):
    decay = 0.1 * exp(-0.9 * abs(x))
    return (6e-4, -6e-4, decay if x < 0 else 0.2 - decay), (0, 0, 0.9 * decay)


def crossing(coupling):
    return two_states(lambda x: ((0.01 * x, -0.01 * x, coupling), (0.01, -0.01, 0)))


def scatter(model, momentum, start=-4.0, **options):
    options = {"state": 0, "file": False, "coords": [start], **options}
    return SurfaceHopping(model, velocities=[momentum / 2000], **options)


def assert_same(a, b):
    for name in ("coords", "velocities", "energies", "amplitudes", "state", "overlap", "time"):
        assert_array_equal(getattr(a, name), getattr(b, name))
