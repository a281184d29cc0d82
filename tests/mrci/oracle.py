"""PySCF's full CI, masked to a restricted space."""

import numpy as np
from pyscf import ao2mo
from pyscf.fci import cistring, direct_spin1, spin_op

from pyscf_ext.mrci.sigma._hamiltonian import Hamiltonian
from pyscf_ext.mrci.space._space import Space


def mask(space):
    """(alpha strings, beta strings) whether a determinant of full CI belongs to the space."""
    holes, particles, irrep = [], [], []
    for n in space.nelec:
        bits = cistring.make_strings(range(space.norb), n)[:, None] >> np.arange(space.norb) & 1
        holes.append(space.ras1 - bits[:, : space.ras1].sum(axis=1))
        particles.append(bits[:, space.internal :].sum(axis=1))
        irrep.append(np.bitwise_xor.reduce(bits * np.array(space.orbsym), axis=1))
    return (
        (np.add.outer(*holes) <= space.holes)
        & (np.add.outer(*particles) <= space.particles)
        & (np.bitwise_xor.outer(*irrep) == space.wfnsym)
    )


def addresses(space):
    """The index in full CI's array of each element of a vector."""
    return tuple(
        np.searchsorted(cistring.make_strings(range(space.norb), n), x @ 2 ** np.arange(space.norb))
        for n, x in zip(space.nelec, space.determinants(), strict=True)
    )


def embedded(space, ci):
    full = np.zeros(mask(space).shape)
    full[addresses(space)] = ci
    return full


def product(space, h, eri, ci):
    absorbed = direct_spin1.absorb_h1e(h, eri, space.norb, space.nelec, 0.5)
    full = direct_spin1.contract_2e(absorbed, embedded(space, ci), space.norb, space.nelec)
    return np.asarray(full)[addresses(space)]


def spin_square(space, ci):
    return spin_op.spin_square0(embedded(space, ci), space.norb, space.nelec)[0]


def spectrum(space, h, eri):
    """All energies of the states with S = Ms: those that the space with Ms + 1 lacks."""

    def energies(nelec):
        if nelec[1] < 0 or nelec[0] > space.norb:
            return []
        own = Space(
            **{name: getattr(space, name) for name in space.__match_args__} | {"nelec": nelec}
        )
        inside = mask(own)
        # pspace takes the determinants whose diagonal elements are lowest.
        diagonal = direct_spin1.make_hdiag(h, eri, space.norb, nelec)
        if not inside.any():
            return []
        marked = np.where(inside.ravel(), 0.0, 1.0)
        where, matrix = direct_spin1.pspace(h, eri, space.norb, nelec, marked, int(inside.sum()))
        matrix[np.diag_indices_from(matrix)] = diagonal[where]
        return list(np.linalg.eigvalsh(matrix))

    own = energies(space.nelec)
    for e in energies((space.nelec[0] + 1, space.nelec[1] - 1)):
        own.pop(int(np.argmin(abs(np.array(own) - e))))
    return np.array(own)


def random_space(rng, most_orbitals=8):
    """Any space that is not empty: blocks of no orbitals, no beta electrons, high limits."""
    while True:
        norb = int(rng.integers(1, most_orbitals + 1))
        ras1, internal = np.sort(rng.integers(0, norb + 1, 2)).tolist()
        beta, alpha = np.sort(rng.integers(0, min(norb, internal + 1) + 1, 2)).tolist()
        beta = alpha if rng.random() < 0.3 else beta
        nirrep = int(rng.choice([1, 1, 2, 4, 8]))
        orbsym = tuple(rng.integers(0, nirrep, norb).tolist())
        limits = rng.choice([0, 1, 2, 2, 2, 3, 4], 2).tolist()
        space = Space(
            orbsym, ras1, internal - ras1, (alpha, beta), *limits, int(rng.integers(nirrep))
        )
        if alpha and space.nstates > (0 if rng.random() < 0.1 else 8):
            return space


def random_integrals(space, rng):
    g, n = np.array(space.orbsym), space.norb
    h, eri = rng.normal(size=(n, n)), rng.normal(size=(n * (n + 1) // 2,) * 2)
    pair = g[:, None] ^ g
    return (h + h.T) * (pair == 0), ao2mo.restore(1, eri + eri.T, n) * np.equal.outer(pair, pair)


def hamiltonian(space, h, eri, **options):
    q, s = np.tril_indices(space.norb)
    return Hamiltonian(space, h, lambda p: eri[p][:, :, q, s], **options)
