"""The options of an SCF, and their checks."""

from typing import Protocol, TypeVar

from pyscf import lib
from pyscf.data import nist

from pyscf_ext import _checks
from pyscf_ext._files import PathLike
from pyscf_ext.geometry import Geometry

SOLVERS = ("auto", "dense", "sp2", "local")
BOLTZMANN = nist.BOLTZMANN / nist.HARTREE2J  # hartree / K

Self = TypeVar("Self", bound="Options")


class Communicator(Protocol):
    """An mpi4py communicator."""

    @property
    def rank(self) -> int: ...
    @property
    def size(self) -> int: ...


class Options(lib.StreamObject):
    """What a user sets; `SemiempiricalSCF` describes each option."""

    solver: str
    comm: Communicator | None
    conv_tol = 1e-6
    max_cycle = 100
    mixing: float | None = None
    temperature = 0.0
    unrestricted: bool | None = None
    chkfile: PathLike | None = None
    init_guess: str | None = None
    gather = True

    _keys = {
        *("solver", "comm", "conv_tol", "max_cycle", "mixing", "temperature", "max_memory"),
        *("unrestricted", "chkfile", "init_guess", "gather"),
    }
    _name = "semiempirical"  # in messages, and marks the checkpoints of a method
    # Whether the method has exchange. It then iterates a density matrix in an orthogonal basis, and
    # an electron in a half-filled level would repel itself.
    _exchange = False

    def _log(self) -> lib.logger.Logger:
        quiet = self.comm is not None and self.comm.rank != 0
        return lib.logger.Logger(self.stdout, 0 if quiet else self.verbose)

    def dump_flags(self: Self, verbose: int | None = None) -> Self:
        """Log the options, at the level `verbose` if it is given."""
        log = self._log() if verbose is None else lib.logger.new_logger(self, verbose)
        log.info("\n******** %s ********", type(self).__name__)
        for option in ("solver", "conv_tol", "max_cycle", "temperature", "chkfile", "init_guess"):
            log.info("%s = %s", option, getattr(self, option))
        return self

    def _check_options(self) -> None:
        _checks.choice(self.solver, "solver", SOLVERS)
        _checks.choice(self.init_guess, "init_guess", (None, "chk", "chkfile"))
        _checks.choice(self.gather, "gather", (True, False))
        _checks.positive(self.conv_tol, "conv_tol")
        _checks.integer(self.max_cycle, "max_cycle", 1)
        _checks.positive(self.temperature, "temperature", allow_zero=True)
        if self.mixing is not None and _checks.positive(self.mixing, "mixing") > 1:
            raise ValueError(f"mixing={self.mixing} must be at most 1.")
        if self.init_guess and self.chkfile is None:
            raise ValueError(f"init_guess={self.init_guess!r} needs a chkfile.")
        if self.comm is not None and self.solver == "dense":
            raise ValueError(f"solver={self.solver!r} does not run on MPI. Use 'local' or 'sp2'.")

    def _nspin(self, geometry: Geometry) -> int:
        """2 if each spin has its own orbitals, else 1."""
        unrestricted = geometry.spin if self.unrestricted is None else self.unrestricted
        return 2 if unrestricted else 1

    def _occupations(self, geometry: Geometry, electrons: float, nao: int) -> tuple[float, ...]:
        """The occupied orbitals of each spin, from the valence electrons of the neutral atoms."""
        nelec, spin = float(electrons) - geometry.charge, geometry.spin
        alpha, beta = (nelec + spin) / 2, (nelec - spin) / 2
        if any(abs(n - round(n)) > 1e-8 or not 0 <= round(n) <= nao for n in (alpha, beta)):
            raise ValueError(
                f"charge={geometry.charge} and spin={spin} ask for {alpha:g} alpha and"
                f" {beta:g} beta valence electrons in {nao} orbitals."
            )
        if self._nspin(geometry) == 2:
            return round(alpha), round(beta)
        if abs(spin) > 1 or (spin and self._exchange):
            raise ValueError(
                f"spin={spin} needs an unrestricted calculation with {self._name}: leave"
                " unrestricted=None."
            )
        return (round(nelec) / 2 if spin else round(alpha),)
