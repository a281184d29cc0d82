"""Molecules for the tests of TD-DFTB, and its matrix written out."""

from functools import cache
from itertools import product

import numpy as np
from dftb.systems import molecule, run

from pyscf_ext.dftb import response


def benzene():
    angles = np.pi / 3 * np.arange(6)
    ring = np.column_stack([np.cos(angles), np.sin(angles), np.zeros(6)])
    return molecule([(name, r * at) for name, r in (("C", 1.39), ("H", 2.48)) for at in ring])


def fullerene():
    golden = (1 + 5**0.5) / 2
    seeds = [(0, 1, 3 * golden), (1, 2 + golden, 2 * golden), (golden, 2, 2 * golden + 1)]
    signed = [np.multiply(seed, signs) for seed in seeds for signs in product((1, -1), repeat=3)]
    corners = {tuple(np.roll(point, k) + 0.0) for point in signed for k in range(3)}
    return molecule([("C", 0.715 * np.array(corner)) for corner in sorted(corners)])


@cache
def ground(name, params="mio-1-1"):
    return run(benzene() if name == "ring" else molecule(name), params)


def solve(mf, kind="TDDFT", **options):
    td = getattr(mf, kind)().run(**options)
    assert td.converged.all()
    return td


def transition_charges(td):
    """q[atom, ia], and the orbital gaps."""
    c, s, nocc = td.mo_coeff, td.ovlp, len(td.xy[0][0])
    system, step = td._scf._result()
    hamiltonian, sc = system.hamiltonian, s @ td.mo_coeff
    energies = np.diag(c.T @ hamiltonian.fock(step.state_in)[0][0] @ c)
    q = [
        (c[on, :nocc].T @ sc[on, nocc:] + sc[on, :nocc].T @ c[on, nocc:]).ravel() / 2
        for on in np.equal.outer(range(len(hamiltonian.sites)), hamiltonian.orbital_site)
    ]
    return np.array(q), (energies[nocc:] - energies[:nocc, None]).ravel()


def kernel(td):
    """The spin constants, or differences of the potential."""
    if not td.singlet:
        return td._scf.spin_kernel()
    system, step = td._scf._result()
    v = system.hamiltonian.potential
    units = 0.01 * np.eye(len(system.hamiltonian.sites))
    return np.array([v(step.state_out + u)[0][0] - v(step.state_out - u)[0][0] for u in units]) * 50


def a_and_b(td):
    q, gaps = transition_charges(td)
    b = 2 * q.T @ kernel(td) @ q
    return np.diag(gaps) + b, 0 * b if isinstance(td, response.TDA) else b


def dense_energies(td):
    a, b = a_and_b(td)
    if isinstance(td, response.TDA):
        return np.linalg.eigvalsh(a)
    root = np.sqrt(np.diag(a - b))
    return np.sqrt(np.linalg.eigvalsh(root[:, None] * (a + b) * root))


def roots_below(td, omega):
    """Their number in Casida's equation, from the inertia of a Schur complement."""
    q, gaps = transition_charges(td)
    inverse = np.linalg.inv(kernel(td))
    small = inverse + (q * (4 * gaps / (gaps**2 - omega**2))) @ q.T
    before, after = (np.count_nonzero(np.linalg.eigvalsh(m) < 0) for m in (inverse, small))
    return np.count_nonzero(gaps < omega) + before - after
