"""The solver class for several ranks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyscf import gto, lib
from pyscf.lib import logger

from pyscf_ext import _checks, _mpi
from pyscf_ext.fci import _solver
from pyscf_ext.fci.mpi import _operators
from pyscf_ext.fci.mpi._host import DistributedHost, ParallelHost, ReplicatedHost
from pyscf_ext.fci.mpi._vector import DistributedVector, own_rows
from pyscf_ext.fci.rdm._density import Densities
from pyscf_ext.fci.sigma import _integrals
from pyscf_ext.fci.sigma._integrals import Integrals
from pyscf_ext.fci.solve import _problem
from pyscf_ext.fci.solve._host import Host, Options
from pyscf_ext.fci.solve._solve import Result
from pyscf_ext.fci.space import _arguments
from pyscf_ext.fci.space._arguments import Electrons, Guesses
from pyscf_ext.fci.space._space import Space, State, Vector

_HOSTS = {"distributed": DistributedHost, "replicated": ReplicatedHost}
_DISAGREEMENT = 1e-6  # hartree; threads make the ranks' integrals differ, but by far less
_RESPONSE_CYCLES = 4  # as many as PySCF's CASSCF spends on an approximate CI step


class FCISolver(_solver.FCISolver):
    """`pyscf_ext.fci.FCISolver` on several ranks, each of which runs the same script.

    `kernel`, the density matrices and the methods on a `DistributedVector` are collective. Energies
    and density matrices come back on every rank. `max_memory` is that of one rank.

    Args:
        mol, singlet: as for the serial solver.
        comm: an mpi4py communicator; None for all ranks.
        data: "distributed" divides every vector by alpha strings, and returns `DistributedVector`s.
            "replicated" divides only the Davidson subspace, and returns whole arrays.
    """

    _keys = {"comm", "data"}

    def __init__(
        self,
        mol: gto.MoleBase | None = None,
        comm: Any = None,
        data: str = "distributed",
        singlet: bool = False,
    ) -> None:
        super().__init__(mol, singlet)
        _checks.choice(data, "data", _HOSTS)
        _mpi.communicator(comm)
        self.comm, self.data = comm, data

    @property
    def _ranks(self) -> _mpi.Comm:
        return _mpi.communicator(self.comm)

    def dump_flags(self, verbose: int | logger.Logger | None = None) -> "FCISolver":
        if self._ranks.rank == 0:
            super().dump_flags(verbose)
            logger.new_logger(self, verbose).info("%s on %d ranks", self.data, self._ranks.size)
        return self

    def _agreed(self, integrals: Integrals) -> Integrals:
        """Rank 0's integrals. Those of other orbitals would give this rank wrong densities."""
        comm, own = self._ranks, [*integrals.h, *integrals.eri]
        if integrals.restricted:
            own = own[1:3]
        first = [comm.bcast(np.array(x, order="C")) for x in own]
        difference = comm.max(max(abs(x - y).max() for x, y in zip(own, first, strict=True)))
        if difference > _DISAGREEMENT:
            raise ValueError(
                f"The ranks' integrals differ by {difference:.1e} hartree. Give them the same"
                " orbitals: MPI.COMM_WORLD.Bcast(mf.mo_coeff)."
            )
        ha, hb, aa, ab, bb = [first[0]] * 2 + [first[1]] * 3 if integrals.restricted else first
        return Integrals((ha, hb), (aa, ab, bb), integrals.restricted)

    def _make_host(self, problem: _problem.Problem, options: Options, log: logger.Logger) -> Host:
        _checks.choice(self.data, "data", _HOSTS)
        if problem.contract is not None:
            raise NotImplementedError("The MPI solver cannot use a replaced contract_2e.")
        space, restricted = problem.space, problem.integrals.restricted
        task = np.array(
            [space.norb, *space.nelec, space.wfnsym, space.size, problem.nroots, restricted]
        )
        if (self._ranks.max(task) != -self._ranks.max(-task)).any():
            raise ValueError("The ranks differ in their orbitals, electrons, symmetry or nroots.")
        problem.integrals = self._agreed(problem.integrals)
        return _HOSTS[self.data](problem, options, log, self._ranks)

    def _solve(self, host: Host, starts: list[Vector]) -> Result:
        assert isinstance(host, ParallelHost)
        with host.session(starts) as vectors:
            return super()._solve(host, vectors)

    def _irrep_of(self, vector: Vector, space: Space) -> int:
        if isinstance(vector, DistributedVector):
            return vector._piece.wfnsym
        return super()._irrep_of(vector, space)

    def kernel(
        self,
        h1e: ArrayLike,
        eri: ArrayLike,
        norb: int,
        nelec: Electrons,
        ci0: Guesses = None,
        *args: Any,
        **kwargs: Any,
    ) -> tuple[Any, Any]:
        """As the serial solver's. Only rank 0 writes the log."""
        # For a vector that is no array, CASSCF passes a flag: the solver is to remember it.
        if isinstance(ci0[0] if isinstance(ci0, list) and ci0 else ci0, bool):
            ci0 = self.ci
        if self._ranks.rank:
            kwargs["verbose"] = logger.QUIET
        with self._ranks.guard():
            return super().kernel(h1e, eri, norb, nelec, ci0, *args, **kwargs)

    def approx_kernel(self, *args: Any, **kwargs: Any) -> tuple[Any, Any]:
        """A few cycles from `ci0`, for CASSCF, whose own CI step would need whole vectors."""
        options: dict[str, Any] = kwargs | {
            "max_cycle": _RESPONSE_CYCLES,
            "verbose": logger.QUIET,
            "follow_ci0": True,
        }
        with lib.temporary_env(self, chkfile=None, converged=self.converged):
            return FCISolver.kernel(self, *args, **options)

    def _pieces(self, norb: int, nelec: Electrons, **vectors: Any) -> list[State]:
        """This rank's rows of distributed or whole vectors, all with the same `orbsym`."""
        comm, counts = self._ranks, _arguments.electrons(norb, nelec, self.spin)
        states = [
            x._state(norb, counts, comm, name)
            if isinstance(x, DistributedVector)
            else self._state(x, norb, nelec, name)
            for name, x in vectors.items()
        ]
        divided = [isinstance(x, DistributedVector) for x in vectors.values()]
        if len({state.space.orbsym for state in states}) > 1:
            if any(divided):
                raise ValueError("The vectors have different orbsym: gather() them first.")
            states = [_arguments.unblocked(state) for state in states]
        for k, (space, data) in enumerate(states):
            if not divided[k]:
                piece = space.piece(rows=(comm.rank, comm.size))
                states[k] = State(piece, own_rows(piece, data))
        return states

    def _densities(
        self, bra: Vector, ket: Vector, norb: int, nelec: Electrons, order: int
    ) -> Densities:
        vectors = {"fcivec": ket} if bra is ket else {"cibra": bra, "ciket": ket}
        with self._ranks.guard():
            states = self._pieces(norb, nelec, **vectors)
            return _operators.densities(states[0], states[-1], order, self._ranks)

    def contract_2e(
        self,
        eri: ArrayLike,
        fcivec: Vector,
        norb: int,
        nelec: Electrons,
        link_index: object = None,
        **kwargs: Any,
    ) -> Any:
        """As the serial solver's; collective for a `DistributedVector`, which it also returns."""
        if not isinstance(fcivec, DistributedVector):
            return super().contract_2e(eri, fcivec, norb, nelec)
        with self._ranks.guard():
            ((piece, c),) = self._pieces(norb, nelec, fcivec=fcivec)
            integrals = _integrals.absorbed(eri, norb)
            _problem.check_symmetry(integrals, piece.piece())
            operator = _operators.DividedOperator(integrals, piece, self._ranks)
            return DistributedVector(piece, operator.product(c), self._ranks)

    def contract_ss(self, fcivec: Vector, norb: int, nelec: Electrons) -> Any:
        """S^2 c."""
        if not isinstance(fcivec, DistributedVector):
            return super().contract_ss(fcivec, norb, nelec)
        with self._ranks.guard():
            ((piece, c),) = self._pieces(norb, nelec, fcivec=fcivec)
            product = _operators.spin_product(piece, c, self._ranks)
            return DistributedVector(piece, product, self._ranks)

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
        if not isinstance(fcivec, DistributedVector):
            return super().energy(h1e, eri, fcivec, norb, nelec)
        h2e = self.absorb_h1e(h1e, eri, norb, nelec, 0.5)
        product = FCISolver.contract_2e(self, h2e, fcivec, norb, nelec)
        return self._ranks.sum(fcivec.data @ product.data)

    def spin_square(
        self,
        fcivec: Vector,
        norb: int,
        nelec: Electrons,
        mo_coeff: Sequence[np.ndarray] | None = None,
        ovlp: np.ndarray | float = 1,
    ) -> tuple[float, float]:
        """<S^2> and 2 S + 1."""
        if mo_coeff is not None or not isinstance(fcivec, DistributedVector):
            return super().spin_square(fcivec, norb, nelec, mo_coeff, ovlp)
        value = self._ranks.sum(fcivec.data @ FCISolver.contract_ss(self, fcivec, norb, nelec).data)
        return value, (4 * value + 1) ** 0.5

    def large_ci(
        self,
        fcivec: Vector,
        norb: int,
        nelec: Electrons,
        tol: float = 0.1,
        return_strs: bool = True,
    ) -> list[tuple]:
        """(coefficient, alpha string, beta string) for those above `tol`, or else the largest."""
        if not isinstance(fcivec, DistributedVector):
            return super().large_ci(fcivec, norb, nelec, tol, return_strs)
        ((piece, c),) = self._pieces(norb, nelec, fcivec=fcivec)
        largest = self._ranks.max(abs(c).max(initial=0))
        index = np.flatnonzero((abs(c) > tol) | (abs(c) == largest))
        values, alpha, beta = map(self._ranks.allgather, (c[index], *piece.determinants(index)))

        def shown(occupied: np.ndarray) -> Any:
            return bin(sum(1 << int(p) for p in occupied)) if return_strs else occupied.copy()

        return [
            (values[k], shown(piece.alpha.occupied[alpha[k]]), shown(piece.beta.occupied[beta[k]]))
            for k in np.lexsort((beta, alpha))
        ]
