"""Angular momentum about the axis of a linear molecule.

The kernels know D2h and its subgroups, in which Sigma and Delta states, or Pi and Phi states,
share an irrep. Lz^2 tells them apart. With real orbitals, Lz = -i sum X_pq E_pq, where the
antisymmetric X turns each x orbital into its y partner.
"""

import numpy as np
from pyscf import symm
from scipy import sparse

from pyscf_ext.fci.sigma._integrals import Integrals
from pyscf_ext.fci.space._space import Space
from pyscf_ext.fci.space._strings import Strings, removals

COMMUTATOR_TOL = 1e-7


def momentum(irrep: int) -> int:
    """|m| of a Dooh or Coov irrep id."""
    return abs(int(symm.basis.linearmole_irrep2momentum(irrep)))


def generator(integrals: Integrals, orbsym: np.ndarray) -> np.ndarray | None:
    """X, found as the rotation that leaves the integrals alone; None if there is none.

    The labels alone do not give the partners, nor their relative signs.
    """
    norb = len(orbsym)
    m = np.array([momentum(irrep) for irrep in orbsym])
    x, y = np.nonzero(np.tril((orbsym[:, None] == orbsym ^ 1) & (m > 0)))
    if not x.size:
        return None if m.any() else np.zeros((norb, norb))
    rotations = np.zeros((x.size, norb, norb))
    rotations[np.arange(x.size), x, y], rotations[np.arange(x.size), y, x] = 1, -1
    eri = integrals.eri[0].reshape(norb**2, -1)
    probe = np.random.default_rng(0).normal(size=(norb, norb)) / norb

    def commutators(matrix: np.ndarray) -> np.ndarray:
        return (rotations @ matrix - matrix @ rotations).reshape(x.size, -1)

    two_electron = commutators((eri @ probe.ravel()).reshape(norb, -1)) - commutators(probe) @ eri
    defects = np.hstack([commutators(integrals.h[0]), two_electron])
    u, values, _ = np.linalg.svd(defects, full_matrices=False)
    result = np.tensordot(u[:, -1], rotations, 1) * np.sqrt((m**2).sum() / 2)
    if values[-1] > COMMUTATOR_TOL or abs(result.T @ result - np.diag(m**2)).max() > 1e-5:
        return None
    return np.where(abs(result) > 1e-10, result, 0.0)


class AngularMomentum:
    """Lz^2 on the vectors of one space."""

    def __init__(self, space: Space, rotation: np.ndarray) -> None:
        self.space, self.rotation = space, rotation
        self._alpha, self._beta = (self._on_strings(s) for s in (space.alpha, space.beta))

    def _on_strings(self, strings: Strings) -> sparse.csr_array:
        count = strings.irrep.size
        if not strings.n:
            return sparse.csr_array((count, count))
        parent, orbital, sign = removals(strings.norb, strings.n, 1)
        rows = (parent * strings.norb + orbital[..., 0]).ravel()
        columns = np.repeat(np.arange(count), strings.n)
        nparents = int(parent.max()) + 1
        shape = (nparents * strings.norb, count)
        remove = sparse.csr_array((np.tile(sign, count).astype(float), (rows, columns)), shape)
        one_body = sparse.kron(sparse.identity(nparents), sparse.csr_array(self.rotation), "csr")
        return sparse.csr_array(remove.T @ one_body @ remove)

    def momenta(self) -> range:
        """The values of |M| that this irrep of the subgroup can hold."""
        m = np.linalg.eigvalsh(1j * self.rotation)[::-1]
        largest = round(sum(m[:n].sum() for n in self.space.nelec))
        return range(momentum(self.space.wfnsym), largest + 1, 2)

    def as_integrals(self) -> Integrals:
        """Lz^2 for matrix elements between determinants; sigma cannot take these integrals."""
        x = self.rotation
        return Integrals((-x @ x,) * 2, (-2 * np.multiply.outer(x, x),) * 3)

    def _rotate(self, source: Space, c: np.ndarray) -> tuple[Space, np.ndarray]:
        target = Space(source.orbsym, source.nelec, source.wfnsym ^ 1)  # the irrep of Rz is 1
        out, blocks = np.zeros(target.size), source.blocks(c)
        for irrep, block in target.blocks(out).items():
            rows, columns = target.block_strings(irrep)
            if irrep ^ 1 in blocks:
                block += (
                    self._alpha[rows][:, source.block_strings(irrep ^ 1)[0]] @ blocks[irrep ^ 1]
                )
            if irrep in blocks:
                block += blocks[irrep] @ self._beta[columns][:, source.block_strings(irrep)[1]].T
        return target, out

    def product(self, c: np.ndarray) -> np.ndarray:
        """Lz^2 c."""
        out = self._rotate(*self._rotate(self.space, c))[1]
        return np.negative(out, out=out)
