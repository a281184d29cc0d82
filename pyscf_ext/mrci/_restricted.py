"""What MRCI and RASCI share: options, the solve, and the corrections for size consistency."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike
from pyscf import gto, lib, symm
from pyscf.lib import logger
from pyscf.mcscf.casci import CASBase
from pyscf.scf.hf import SCF
from scipy.sparse.linalg import LinearOperator

from pyscf_ext import _checks
from pyscf_ext._files import PathLike
from pyscf_ext.davidson import Davidson, Stats
from pyscf_ext.mrci import _orbitals
from pyscf_ext.mrci._orbitals import Frozen, Orbitals
from pyscf_ext.mrci._properties import Properties, Solution, checked_vector
from pyscf_ext.mrci.sigma._product import Product
from pyscf_ext.mrci.solve import _checkpoint, _memory
from pyscf_ext.mrci.solve._mpi import SeveralRanks
from pyscf_ext.mrci.solve._ranks import Ranks
from pyscf_ext.mrci.solve._solve import Result, Solve
from pyscf_ext.mrci.space._space import Space
from pyscf_ext.mrci.space._spin import SpinBasis

if TYPE_CHECKING:
    from pyscf_ext._mpi import Communicator

Vectors = np.ndarray | Sequence[np.ndarray] | None
PerRoot = float | np.ndarray  # a number for one root, and an array for several

_RESULTS = (
    "e_tot", "e_ref", "converged", "stats", "reference_root", "reference_weight",
    "reference_overlap", "davidson_correction", "renormalized_davidson_correction",
    "pople_correction",
)  # fmt: skip
# A solve fills about half of max_space, so rounding takes about a quarter of the residual. On
# ethylene, water and N2 that costs no cycle.
_ERROR_SHARE = 0.5
_WEAK_REFERENCE = 0.5  # below this weight Pople's formula has no value, and Davidson's no meaning


def corrections(correlation: np.ndarray, weight: np.ndarray, electrons: int) -> list[np.ndarray]:
    """Davidson's correction, its renormalised form and Pople's; `RestrictedCI` has the formulas."""
    davidson = (1 - weight) * correlation
    cosine = np.where(weight > _WEAK_REFERENCE, 2 * weight - 1, np.nan)
    # Pople's quotient, without its 0 / 0 at a weight of 1.
    root = np.sqrt(electrons**2 + 2 * electrons * (cosine**-2 - 1))
    pople = correlation * (electrons * (1 / cosine + 1) / (root + electrons) - 1)
    return [davidson, davidson / np.where(weight > 0, weight, np.nan), pople]


def _listed(vectors: Vectors) -> list[np.ndarray]:
    if vectors is None:
        return []
    several = isinstance(vectors, list | tuple | np.ndarray) and all(map(np.ndim, vectors[:1]))
    return list(vectors) if several else [np.asarray(vectors)]


class _Scanner(lib.SinglePointScanner):
    def __call__(self, mol_or_geom: gto.Mole | ArrayLike) -> PerRoot:
        self._method(mol_or_geom)
        self.mol = self._method.mol
        return self.kernel()


class RestrictedCI(Properties):
    """The base of `MRCI` and `RASCI`. Options are attributes; set them, or give them to `run`.

    Attributes:
        nroots: the number of states.
        spin: 2S of the states. None: that of the calculation that gave the orbitals.
        wfnsym: their irrep in D2h or its subgroup, by name or number. None: likewise.
        frozen: the number of lowest orbitals that stay doubly occupied; or a list of indices, in
            which virtual orbitals stay empty.
        mo_coeff: orbitals (nao, nmo) to use instead of that calculation's.
        conv_tol: the largest change of a converged energy, in hartree.
        conv_tol_residual: the largest norm of a converged residual. None: sqrt(conv_tol).
        max_cycle, max_space, compression, bound, tau: as in `pyscf_ext.davidson.Davidson`.
        max_memory: MB for this calculation's arrays, on each rank.
        chkfile: a file to save the roots in, and to resume from if it exists and there is no `ci0`.
        chk_interval: the seconds between saves during a solve.
        comm: an mpi4py communicator whose ranks share the solve. None: no MPI.

    Results, each a number for one root and an array for several (hartree):
        e_tot: the total energy, without a correction.
        converged: whether it met the tolerances.
        reference_root: the state of the reference space (no holes, no particles) that the root
            resembles, counted from the lowest of its spin and irrep; -1 if there is none.
        e_ref: the energy of that state, or else of the root's own part in the reference space.
        reference_overlap: the overlap with that state.
        reference_weight: w, the root's squared norm within the reference space.
        davidson_correction: (1 - w) (e_tot - e_ref), of S. R. Langhoff and E. R. Davidson,
            Int. J. Quantum Chem. 8, 61 (1974). Add it to `e_tot` for MR-CISD+Q.
        renormalized_davidson_correction: that over w.
        pople_correction: (e_tot - e_ref) [(sqrt(N^2 + 2 N tan^2 2t) - N) / (2 sec 2t - 2) - 1] for
            N correlated electrons and cos^2 t = w, of J. A. Pople, R. Seeger and R. Krishnan,
            Int. J. Quantum Chem. Symp. 11, 149 (1977); NaN if w <= 1/2.
        stats: the `pyscf_ext.davidson.Stats` of the solve.
    """

    nroots: int = 1
    spin: int | None = None
    wfnsym: int | str | None = None
    conv_tol: float = 1e-9
    conv_tol_residual: float | None = None
    max_cycle: int = 100
    max_space: int = 24
    compression: str | None = "bitwise"
    bound: str = "budget"
    tau: float | None = None
    chkfile: PathLike | None = None
    chk_interval: float = 300.0
    comm: "Communicator | None" = None

    if TYPE_CHECKING:
        e_tot: PerRoot
        stats: Stats

    _keys = {
        "mol", "nroots", "spin", "wfnsym", "frozen", "mo_coeff", "conv_tol", "conv_tol_residual",
        "max_cycle", "max_space", "compression", "bound", "tau", "max_memory", "chkfile",
        "chk_interval", "comm", *_RESULTS,
    }  # fmt: skip

    def __init__(self, method: SCF | CASBase, frozen: Frozen) -> None:
        self._method, self.mol, self.frozen = method, method.mol, frozen
        self.verbose, self.stdout, self.max_memory = (
            method.verbose,
            method.stdout,
            method.max_memory,
        )
        self._mo_coeff: np.ndarray | None = None
        self._forget()

    def _forget(self) -> None:
        self.__dict__.update(dict.fromkeys(_RESULTS), converged=False, _solution=None, _ci=None)

    @property
    def mo_coeff(self) -> np.ndarray:
        """The orbitals (nao, nmo): those that were set, or else the underlying calculation's."""
        return self._method.mo_coeff if self._mo_coeff is None else self._mo_coeff

    @mo_coeff.setter
    def mo_coeff(self, value: np.ndarray | None) -> None:
        self._mo_coeff = value

    def _partition(self, mo: np.ndarray) -> tuple[Orbitals, Space]:
        """The roles of the orbitals, and the space."""
        raise NotImplementedError

    def _references(self, space: Space, log: logger.Logger) -> tuple[list[np.ndarray], bool]:
        """Known states of the reference space, and whether the roots are to follow them."""
        return [], False

    def _electrons(self, total: int, default_spin: int) -> tuple[int, int]:
        """The alpha and beta electrons for Ms = S."""
        spin = default_spin if self.spin is None else _checks.integer(self.spin, "spin")
        if total < 1:
            raise ValueError(f"frozen={self.frozen} leaves no electron to correlate. Freeze fewer.")
        if spin > total or (total - spin) % 2:
            raise ValueError(
                f"spin={spin} is impossible for {total} correlated electrons. It is 2S: use an"
                f" {'odd' if total % 2 else 'even'} number up to {total}."
            )
        return (total + spin) // 2, (total - spin) // 2

    def _problem(self, ranks: Ranks | None = None) -> tuple[Orbitals, Space]:
        mo = _orbitals.restricted_orbitals(self._method, self.mo_coeff)
        # Threads can give the ranks' orbitals different signs.
        return self._partition(mo if ranks is None else ranks.first(mo))

    @property
    def space(self) -> Space:
        """The `Space` of the last solve; before one, that of the present options."""
        return self._problem()[1] if self._solution is None else self._solution.space

    @property
    def solved_orbitals(self) -> tuple[gto.Mole, np.ndarray]:
        """The Mole and `mo_coeff` of the last solve, whatever has happened to them since."""
        return self._solved().mol, self._solved().orbitals.mo_coeff

    @property
    def orbital_indices(self) -> tuple[np.ndarray, np.ndarray]:
        """The columns of `mo_coeff` that are frozen and filled, and those that `space` numbers."""
        orbitals = self._problem()[0] if self._solution is None else self._solution.orbitals
        return orbitals.filled.copy(), orbitals.correlated.copy()

    def hamiltonian(self) -> LinearOperator:
        """H, with the nuclear repulsion, on any vector of the space's determinants; in hartree."""
        orbitals, space = self._problem()
        budget = _memory.divide(space, 1, self.max_memory, len(orbitals.mo_coeff))
        own = _orbitals.hamiltonian(self._method, orbitals, space, budget)
        product = Product(space, own)

        def multiply(x: np.ndarray) -> np.ndarray:
            x = checked_vector(np.ravel(x), "The vector", space)
            return product(x) + own.constant * x

        return LinearOperator((space.size,) * 2, multiply, multiply, dtype=float)

    def as_scanner(self) -> "RestrictedCI":
        """A copy that, called with a Mole or a geometry, runs the whole calculation there.

        The call returns `e_tot`. Orbitals start from the last ones, as in PySCF's scanners.
        """
        if isinstance(self, _Scanner):
            return self
        if self._mo_coeff is not None:
            raise NotImplementedError("A scanner makes its own orbitals: set mo_coeff to None.")
        scanner = lib.set_class(
            self.copy(), (_Scanner, type(self)), f"{type(self).__name__}_Scanner"
        )
        scanner._method = self._method.as_scanner()
        return scanner

    def _describe(self, space: Space) -> str:
        irrep = symm.irrep_id2name(_orbitals.group_name(self._method.mol), space.wfnsym)
        return (
            f"{sum(space.nelec)} electrons, 2S = {space.spin}, irrep {irrep}; {space.ras1} +"
            f" {space.ras2} + {space.ras3} orbitals, at most {space.holes} holes and"
            f" {space.particles} particles"
        )

    def _davidson(self) -> Davidson:
        _checks.positive(self.conv_tol, "conv_tol")
        if self.conv_tol_residual is not None:
            _checks.positive(self.conv_tol_residual, "conv_tol_residual")
        _checks.positive(self.max_memory, "max_memory")
        _checks.positive(self.chk_interval, "chk_interval", allow_zero=True)
        return Davidson(
            self.compression, bound=self.bound, tau=self.tau, tol=self.conv_tol,
            tol_residual=self.conv_tol_residual, max_cycle=self.max_cycle,
            max_space=self.max_space, batch=1, verbose=logger.QUIET,
        )  # fmt: skip

    def kernel(self, ci0: Vectors = None, nroots: int | None = None) -> PerRoot:
        """Solve, and return `e_tot`. With `comm`, every rank must call it.

        Args:
            ci0: a guess like `ci`, or several. Guesses for other low states are added to them.
            nroots: sets the attribute.
        """
        self.nroots = self.nroots if nroots is None else nroots
        ranks = Ranks() if self.comm is None else SeveralRanks(self.comm)
        log = logger.new_logger(self, logger.QUIET if ranks.rank else None)
        if ranks.rank == 0:
            self.check_sanity()
        with ranks.guard():
            self._solve(ci0, ranks, log)
        return self.e_tot

    def _solve(self, ci0: Vectors, ranks: Ranks, log: logger.Logger) -> None:
        start = (logger.process_clock(), logger.perf_counter())
        nroots, davidson = _checks.integer(self.nroots, "nroots", 1), self._davidson()
        orbitals, space = self._problem(ranks)
        if space.nstates < nroots:
            raise ValueError(
                f"nroots={nroots}, but the space has {space.nstates} states"
                f" ({self._describe(space)}). Choose another spin or wfnsym, fewer roots, or a"
                " larger space."
            )
        budget = _memory.divide(space, nroots, self.max_memory, len(orbitals.mo_coeff), ranks.size)
        davidson.max_memory, davidson.error_share = budget.davidson, _ERROR_SHARE
        guesses = [checked_vector(x, "ci0", space) for x in _listed(ci0)]
        stored = 0 if self.chkfile is None else _checkpoint.count(self.chkfile, space)
        options = (davidson.tol, davidson.tol_residual, davidson.max_cycle, davidson.max_space)
        task = (space, nroots, len(guesses), stored, self.chkfile is None, options)
        ranks.require_same("space, options or checkpoint", repr(task))
        known, follow = self._references(space, log)

        def given() -> Iterator[np.ndarray]:
            for x in map(SpinBasis(space).project, guesses) if guesses else ():
                if np.linalg.norm(x) > 0:
                    yield x / np.linalg.norm(x)
            if stored and not guesses and self.chkfile is not None:
                yield from _checkpoint.read(self.chkfile, space)

        log.info("\n******** %s ********\n%s", type(self).__name__, self._describe(space))
        log.info("%d determinants, %d spin functions", space.size, space.nstates)
        if budget.streamed:
            log.info("The integrals exceed max_memory, and are read from a scratch file.")
        if stored and not guesses:
            log.info("Resuming from %s", self.chkfile)
        hamiltonian = _orbitals.hamiltonian(self._method, orbitals, space, budget)
        start = log.timer("integrals", *start)
        solve = Solve(space, hamiltonian, davidson, ranks, log, self.chkfile, self.chk_interval)
        known = list(ranks.first(np.array(known)))
        result = solve.run(nroots, given, known, follow)
        log.timer(type(self).__name__, *start)
        self._forget()
        self._solution = Solution(self._method.mol.copy(), orbitals, space, result.vectors)
        self._report(result, space, log)

    def _report(self, result: Result, space: Space, log: logger.Logger) -> None:
        electrons, singles_and_doubles = sum(space.nelec), space.particles == 2 >= space.holes
        added = corrections(result.energies - result.references, result.weights, electrons)
        values = (
            result.energies, result.references, result.converged, None, result.partners,
            result.weights, result.overlaps, *added,
        )  # fmt: skip
        for name, value in zip(_RESULTS, values, strict=True):
            setattr(self, name, value if value is None or len(value) > 1 else value.item())
        self.stats = result.stats
        for k, energy in enumerate(result.energies):
            log.note(
                "%s root %d  E = %.12f  E+Q = %.12f  reference weight %.4f",
                type(self).__name__, k, energy, energy + added[0][k], result.weights[k],
            )  # fmt: skip
            if singles_and_doubles and result.weights[k] < _WEAK_REFERENCE:
                log.warn(
                    "Root %d has the weight %.2f in the reference space: it is less correlated than"
                    " the others, and its corrections mean little. Take a larger active space.",
                    k, result.weights[k],
                )  # fmt: skip
        if not result.converged.all():
            log.warn(
                "%s did not converge in %d cycles. Raise max_cycle, and pass ci as ci0.",
                type(self).__name__, result.stats.cycles,
            )  # fmt: skip
