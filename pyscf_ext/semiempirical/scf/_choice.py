"""Which density solver a calculation runs, and whether it fits into memory."""

from collections.abc import Sequence

from pyscf_ext import density
from pyscf_ext.geometry import Geometry
from pyscf_ext.semiempirical.scf._options import BOLTZMANN, Options

_BY_ROBUSTNESS = ("local", "sp2", "dense")


class SolverChoice(Options):
    """Turns the option `solver` into solvers."""

    _failed: tuple[str, ...] = ()  # solvers that `auto` has given up on
    _choice: tuple[object, str] = None, ""  # the last one, after what it was made for
    solver_used: str | None = None

    def _workload(self, geometry: Geometry, nao: int) -> density.Workload:
        kt = self.temperature * BOLTZMANN
        return density.Workload(
            geometry, nao, self._nspin(geometry), self._exchange, kt, self.conv_tol
        )

    def _choose_solver(self, geometry: Geometry, nao: int) -> str:
        """The fastest solver, memory aside. A trajectory keeps its first, and so its warm start."""
        system = hash(geometry.numbers.tobytes()), geometry.dimension, geometry.spin, nao
        key = system, self._nspin(geometry), self.temperature
        if self.solver_used is None or key != self._choice[0]:
            self._choice = key, density.fastest_solver(self._workload(geometry, nao))
        return self._choice[1]

    def _megabytes(self, name: str, geometry: Geometry, nao: int) -> float:
        """What a run with the solver `name` needs on each rank."""
        ranks = 1 if self.comm is None else self.comm.size
        return density.megabytes(name, self._workload(geometry, nao)) / ranks

    def _granted_megabytes(self, name: str, geometry: Geometry, nao: int) -> float:
        """`_megabytes`, or an error if that is more than `max_memory`."""
        need = self._megabytes(name, geometry, nao)
        if need > self.max_memory and name != "dense":  # `_solver_name` has judged that one
            raise MemoryError(
                f"The {name} solver needs about {need:.3g} MB for {geometry.natm} atoms"
                f"{'' if self.comm is None else ' on each rank'}, and max_memory is"
                f" {self.max_memory} MB. Raise max_memory, or divide the run with comm=."
            )
        return need

    def _solver_name(self, geometry: Geometry, nao: int, nspin: int) -> str:
        name, need = self.solver, self._megabytes("dense", geometry, nao)
        if self.comm is not None:
            name = self._choose_solver(geometry, nao) if name == "auto" else name
            return "sp2" if name == "dense" else name
        if name == "auto":
            name = self._choose_solver(geometry, nao)
            if name == "dense" and need > self.max_memory:
                name = "sp2"
            remaining = _BY_ROBUSTNESS[_BY_ROBUSTNESS.index(name) :]
            name = next(n for n in remaining if n not in self._failed)
        if name == "dense" and need > self.max_memory:
            raise MemoryError(
                f"The dense solver needs {need:.0f} MB for {nao} orbitals, and max_memory is"
                f" {self.max_memory} MB. Raise max_memory, or use solver='sp2' or 'local'."
            )
        return name

    def _may_fall_back(self, name: str, geometry: Geometry, nao: int) -> bool:
        """Whether a more robust solver than `name` may take over."""
        if self.solver != "auto" or self.comm is not None or name == "dense":
            return False
        return name == "local" or self._megabytes("dense", geometry, nao) <= self.max_memory

    def _new_solvers(self, name: str, kt: float, nspin: int) -> Sequence[density.DensitySolver]:
        """A solver for each spin."""
        first: density.DensitySolver
        if name == "dense":
            first = density.DenseSolver(kt, refine=True)
        else:
            first = density.SP2Solver(kt=kt) if name == "sp2" else density.LocalSolver(kt)
        return [first] if nspin == 1 else [first, first.for_other_spin()]
