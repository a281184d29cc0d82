"""The solver's methods on given vectors: products, the diagonal, S^2 and density matrices."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyscf.fci import direct_spin1, spin_op

from pyscf_ext.fci.rdm import _density, _three
from pyscf_ext.fci.rdm._density import Densities
from pyscf_ext.fci.sigma import _integrals, _sigma, _spin
from pyscf_ext.fci.sigma._integrals import Integrals
from pyscf_ext.fci.solve import _guess, _problem
from pyscf_ext.fci.space import _arguments
from pyscf_ext.fci.space._arguments import Electrons
from pyscf_ext.fci.space._space import BlockedVector, State, Vector

NEGLIGIBLE_INTEGRAL = 1e-11  # hartree; one that symmetry forbids is dropped below this

Matrices = tuple[np.ndarray, ...]


def as_fcivector(vector: Vector) -> Any:
    return vector.view(direct_spin1.FCIvector) if isinstance(vector, np.ndarray) else vector


class VectorMethods(direct_spin1.FCISolver):
    """PySCF's signatures and conventions on our kernels, which have no use for `link_index`.

    No method assumes a symmetry: each vector is tested, and the shortcuts that it allows are taken.
    PySCF's wrappers override the public methods for lists of states, so none calls another.

    The methods share these arguments, in hartree where they have a unit:

    Args:
        h1e, f1e: (norb, norb), symmetric; or two such, for alpha and beta.
        eri: (pq|rs) as (norb,) * 4, or with fourfold or eightfold packing; or three such, for
            alpha-alpha, alpha-beta and beta-beta.
        fcivec, cibra, ciket: (na, nb) over alpha and beta strings, that flattened, or a
            `BlockedVector`.
        norb: the number of orbitals.
        nelec: the number of electrons, or those of alpha and beta.
        link_index: not used.
        reorder: False leaves the operators of dm2 in the order E_pq E_rs.
    """

    def _state(self, vector: Vector, norb: int, nelec: Electrons, name: str = "fcivec") -> State:
        nelec = _arguments.electrons(norb, nelec, self.spin)
        labelled = self.orbsym is not None and len(self.orbsym) == norb
        orbsym = _arguments.orbital_irreps(self.orbsym if labelled else None, norb)
        return _arguments.as_state(vector, nelec, _arguments.in_subgroup(orbsym, norb), name)

    def _apply(
        self,
        product: Callable[[State], np.ndarray],
        integrals: Integrals | None,
        fcivec: Vector,
        norb: int,
        nelec: Electrons,
    ) -> Any:
        """A product in the form of `fcivec`. `integrals` tell whether it keeps the irrep."""
        if not isinstance(fcivec, BlockedVector) and np.iscomplexobj(fcivec):
            real, imag = (
                self._apply(product, integrals, part(fcivec), norb, nelec)
                for part in (np.real, np.imag)
            )
            return real + 1j * imag
        state = self._state(fcivec, norb, nelec)
        breaking = 0.0
        if integrals is not None and any(state.space.orbsym):
            breaking = integrals.symmetry_breaking(state.space.orbsym)
        if isinstance(fcivec, BlockedVector):
            if integrals is not None:
                _problem.check_symmetry(integrals, state.space)
            return BlockedVector(state.space, product(state))
        if breaking > NEGLIGIBLE_INTEGRAL:
            state = _arguments.unblocked(state)
        return as_fcivector(state.space.to_dense(product(state)).reshape(np.shape(fcivec)))

    def _product(self, integrals: Integrals, state: State) -> np.ndarray:
        space, c = state
        if space.size <= _guess.TINY_SIZE:
            return _guess.matrix(integrals, space, _guess.all_determinants(space)) @ c
        return _sigma.Operator(integrals, space).product(c)

    def absorb_h1e(
        self, h1e: ArrayLike, eri: ArrayLike, norb: int, nelec: Electrons, fac: float = 1
    ) -> Any:
        """The g, fourfold packed, for which `fac` * H = sum g_pqrs E_pq E_rs / 2; three for UHF."""
        total = max(1, sum(_arguments.electrons(norb, nelec, self.spin)))
        integrals = _integrals.hamiltonian(h1e, eri, norb)
        same_spin = zip(integrals.h, integrals.eri[::2], strict=True)
        f = [(h - 0.5 * g.trace(axis1=1, axis2=2)) / total for h, g in same_spin]
        result = []
        for first, second in [(0, 0)] if integrals.restricted else [(0, 0), (0, 1), (1, 1)]:
            g = integrals.eri[first + second].copy()
            np.einsum("pqrr->rpq", g)[:] += f[first]
            np.einsum("rrpq->rpq", g)[:] += f[second]
            result.append(_integrals.fourfold(g) * fac)
        return result[0] if integrals.restricted else tuple(result)

    def contract_2e(
        self,
        eri: ArrayLike,
        fcivec: Vector,
        norb: int,
        nelec: Electrons,
        link_index: object = None,
        **kwargs: Any,
    ) -> Any:
        """sum eri_pqrs E_pq E_rs c, which is H c for eri = absorb_h1e(h1e, eri, ..., 0.5)."""
        _arguments.electrons(norb, nelec, self.spin)
        integrals = _integrals.absorbed(eri, norb)
        return self._apply(lambda c: self._product(integrals, c), integrals, fcivec, norb, nelec)

    def contract_1e(
        self,
        f1e: ArrayLike,
        fcivec: Vector,
        norb: int,
        nelec: Electrons,
        link_index: object = None,
        **kwargs: Any,
    ) -> Any:
        """sum f1e_pq E_pq c, for a symmetric matrix or one for each spin."""
        _arguments.electrons(norb, nelec, self.spin)
        h = _integrals.one_electron(f1e, norb, "f1e")
        integrals = Integrals(h, (np.broadcast_to(0.0, (norb,) * 4),) * 3)
        return self._apply(
            lambda c: _sigma.one_electron_product(h, *c), integrals, fcivec, norb, nelec
        )

    def contract_ss(self, fcivec: Vector, norb: int, nelec: Electrons) -> Any:
        """S^2 c."""
        return self._apply(lambda c: _spin.product(*c), None, fcivec, norb, nelec)

    def energy(
        self,
        h1e: ArrayLike,
        eri: ArrayLike,
        fcivec: Vector,
        norb: int,
        nelec: Electrons,
        link_index: object = None,
    ) -> float:
        """<c|H|c>, without the core energy."""
        product = self.contract_2e(self.absorb_h1e(h1e, eri, norb, nelec, 0.5), fcivec, norb, nelec)
        if isinstance(fcivec, BlockedVector):
            fcivec, product = fcivec.data, product.data
        return float(np.vdot(fcivec, product).real)

    def make_hdiag(
        self, h1e: ArrayLike, eri: ArrayLike, norb: int, nelec: Electrons, compress: bool = False
    ) -> np.ndarray:
        """The diagonal of H over all determinants: (na * nb,)."""
        space = _arguments.space_of((0,) * norb, _arguments.electrons(norb, nelec, self.spin))
        return _sigma.Operator(_integrals.hamiltonian(h1e, eri, norb), space).diagonal()

    def pspace(
        self,
        h1e: ArrayLike,
        eri: ArrayLike,
        norb: int,
        nelec: Electrons,
        hdiag: np.ndarray | None = None,
        np: int = 400,
    ) -> tuple[Any, Any]:
        """The flat addresses of the `np` lowest determinants, and H between them."""
        space = _arguments.space_of((0,) * norb, _arguments.electrons(norb, nelec, self.spin))
        if hdiag is None:
            hdiag = self.make_hdiag(h1e, eri, norb, nelec)
        return _guess.pspace(_integrals.hamiltonian(h1e, eri, norb), space, hdiag, np)

    def spin_square(
        self,
        fcivec: Vector,
        norb: int,
        nelec: Electrons,
        mo_coeff: Sequence[np.ndarray] | None = None,
        ovlp: np.ndarray | float = 1,
    ) -> tuple[float, float]:
        """<S^2> and 2 S + 1. For UHF integrals, give both sets of orbitals and the AO overlap."""
        if mo_coeff is not None:
            dm1, dm2 = self._densities(fcivec, fcivec, norb, nelec, 2)
            return spin_op.spin_square_general(*dm1, *dm2, mo_coeff, ovlp)
        state = self._state(fcivec, norb, nelec)
        value = float(state.data @ _spin.product(*state))
        return value, (4 * value + 1) ** 0.5

    def large_ci(
        self,
        fcivec: Vector,
        norb: int,
        nelec: Electrons,
        tol: float = 0.1,
        return_strs: bool = True,
    ) -> list[tuple]:
        """(coefficient, alpha, beta) of the determinants above `tol`, or of the largest one."""
        if not isinstance(fcivec, BlockedVector):
            return super().large_ci(fcivec, norb, nelec, tol, return_strs)
        space, c = self._state(fcivec, norb, nelec)
        index = np.flatnonzero((c > tol) | (c < -tol))
        if not index.size:
            index = np.array([max(c.argmax(), c.argmin(), key=lambda k: abs(c[k]))])
        alpha, beta = space.determinants(index)
        order = np.lexsort((beta, alpha))
        strings: list[Any] = [space.alpha.occupied[alpha[order]], space.beta.occupied[beta[order]]]
        if return_strs:
            strings = [[bin(sum(1 << k for k in row)) for row in rows.tolist()] for rows in strings]
        return list(zip(c[index[order]], *strings, strict=True))

    def _densities(
        self, bra: Vector, ket: Vector, norb: int, nelec: Electrons, order: int
    ) -> Densities:
        right = self._state(ket, norb, nelec, "fcivec" if bra is ket else "ciket")
        left = right if bra is ket else self._state(bra, norb, nelec, "cibra")
        if left.space.orbsym != right.space.orbsym:
            left, right = _arguments.unblocked(left), _arguments.unblocked(right)
        return _density.densities(left, right, order)

    def _spin_resolved(
        self, bra: Vector, ket: Vector, norb: int, nelec: Electrons, reorder: bool
    ) -> tuple[Matrices, Matrices]:
        dm1, (aa, ab, bb) = self._densities(bra, ket, norb, nelec, 2)
        if not reorder:
            aa, bb = _density.unordered(dm1[0], aa), _density.unordered(dm1[1], bb)
        return dm1, (aa, ab, bb)

    def _spin_summed(
        self, bra: Vector, ket: Vector, norb: int, nelec: Electrons, reorder: bool
    ) -> Matrices:
        (a, b), (aa, ab, bb) = self._spin_resolved(bra, ket, norb, nelec, reorder)
        return a + b, aa + bb + ab + ab.transpose(2, 3, 0, 1)

    def make_rdm1s(
        self, fcivec: Vector, norb: int, nelec: Electrons, link_index: object = None
    ) -> Matrices:
        """Alpha and beta dm1[p, q] = <q+ p>."""
        return self._densities(fcivec, fcivec, norb, nelec, 1).dm1

    def make_rdm1(
        self, fcivec: Vector, norb: int, nelec: Electrons, link_index: object = None
    ) -> np.ndarray:
        """The spin-summed dm1[p, q] = <q+ p>."""
        return np.add(*self._densities(fcivec, fcivec, norb, nelec, 1).dm1)

    def make_rdm12s(
        self,
        fcivec: Vector,
        norb: int,
        nelec: Electrons,
        link_index: object = None,
        reorder: bool = True,
    ) -> tuple[Matrices, Matrices]:
        """(dm1a, dm1b), (dm2aa, dm2ab, dm2bb)."""
        return self._spin_resolved(fcivec, fcivec, norb, nelec, reorder)

    def make_rdm12(
        self,
        fcivec: Vector,
        norb: int,
        nelec: Electrons,
        link_index: object = None,
        reorder: bool = True,
    ) -> Matrices:
        """The spin-summed dm1, and dm2[p, q, r, s] = <p+ r+ s q>; <p+ q r+ s> if not `reorder`."""
        return self._spin_summed(fcivec, fcivec, norb, nelec, reorder)

    def make_rdm123(
        self,
        fcivec: Vector,
        norb: int,
        nelec: Electrons,
        link_index: object = None,
        reorder: bool = True,
    ) -> Matrices:
        """dm1, dm2, and the spin-summed dm3[p, s, q, t, r, u] = <p+ q+ r+ u t s>.

        Without `reorder`, the matrices are <p+ s q+ t> and <p+ s q+ t r+ u>.
        """
        space, c = self._state(fcivec, norb, nelec)
        dm1, dm2 = self._spin_summed(fcivec, fcivec, norb, nelec, True)
        dm3 = _three.spin_summed(space.to_dense(c), norb, space.nelec)
        if not reorder:
            dm3 = _three.unordered(dm1, dm2, dm3)
            dm2 = _density.unordered(dm1, dm2)
        return dm1, dm2, dm3

    def make_rdm123s(
        self,
        fcivec: Vector,
        norb: int,
        nelec: Electrons,
        link_index: object = None,
        reorder: bool = True,
    ) -> tuple[Matrices, Matrices, Matrices]:
        """What `make_rdm12s` gives, and (dm3aaa, dm3aab, dm3abb, dm3bbb)."""
        if not reorder:
            raise NotImplementedError("make_rdm123s needs reorder=True, as in PySCF.")
        space, c = self._state(fcivec, norb, nelec)
        dm3 = _three.spin_resolved(space.to_dense(c), norb, space.nelec)
        return *self._spin_resolved(fcivec, fcivec, norb, nelec, True), dm3

    def trans_rdm1s(
        self, cibra: Vector, ciket: Vector, norb: int, nelec: Electrons, link_index: object = None
    ) -> Matrices:
        """Alpha and beta dm1[p, q] = <bra|q+ p|ket>."""
        return self._densities(cibra, ciket, norb, nelec, 1).dm1

    def trans_rdm1(
        self, cibra: Vector, ciket: Vector, norb: int, nelec: Electrons, link_index: object = None
    ) -> np.ndarray:
        """The spin-summed dm1[p, q] = <bra|q+ p|ket>."""
        return np.add(*self._densities(cibra, ciket, norb, nelec, 1).dm1)

    def trans_rdm12s(
        self,
        cibra: Vector,
        ciket: Vector,
        norb: int,
        nelec: Electrons,
        link_index: object = None,
        reorder: bool = True,
    ) -> tuple[Matrices, Matrices]:
        """(dm1a, dm1b), (dm2aa, dm2ab, dm2ba, dm2bb)."""
        dm1, (aa, ab, bb) = self._spin_resolved(cibra, ciket, norb, nelec, reorder)
        return dm1, (aa, ab, ab.transpose(2, 3, 0, 1).copy(), bb)

    def trans_rdm12(
        self,
        cibra: Vector,
        ciket: Vector,
        norb: int,
        nelec: Electrons,
        link_index: object = None,
        reorder: bool = True,
    ) -> Matrices:
        """The spin-summed dm1, and dm2[p, q, r, s] = <bra|p+ r+ s q|ket>."""
        return self._spin_summed(cibra, ciket, norb, nelec, reorder)
