"""The solver class, with the interface of `pyscf.fci.direct_spin1.FCISolver`."""

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pyscf import gto, lib
from pyscf.fci import direct_spin1
from pyscf.fci.addons import SpinPenaltyFCISolver
from pyscf.lib import logger
from pyscf.lib.exceptions import PointGroupSymmetryError

from pyscf_ext import _checks
from pyscf_ext._files import PathLike
from pyscf_ext._native import serial_blas
from pyscf_ext.davidson import Davidson, Stats
from pyscf_ext.fci._methods import VectorMethods, as_fcivector
from pyscf_ext.fci.sigma import _integrals, _linear, _spin
from pyscf_ext.fci.solve import _checkpoint, _problem
from pyscf_ext.fci.solve._host import Host, Options
from pyscf_ext.fci.solve._problem import Problem
from pyscf_ext.fci.solve._solve import Landmark, Result, Solve
from pyscf_ext.fci.space import _arguments
from pyscf_ext.fci.space._arguments import Electrons, Guesses, Labels
from pyscf_ext.fci.space._space import BlockedVector, Space, Vector

SMALL_MEMORY = 100  # MB that a solve may use even if the process is already over max_memory


class FCISolver(VectorMethods):
    """Determinant full CI. Use it as `pyscf.fci.direct_spin1.FCISolver`, or as `mc.fcisolver`.

    The product follows Z. Gan et al., J. Chem. Phys. 119, 47 (2003), equations 5 and 10.
    It has PySCF's attributes, uses point-group symmetry if `orbsym` is set, takes UHF integrals
    (two `h1e`, three `eri`), and adds the attributes below.

    Args:
        mol: gives the point group and the log; None for integrals of your own.
        singlet: find singlets only.

    Attributes:
        singlet: find singlets only. For another spin use `pyscf.fci.addons.fix_spin_`.
        compression: of the Davidson subspace: "bitwise", "elementwise" or None.
        mixed_precision: iterate with float32 products. Energies and convergence always come from
            float64 ones.
        blocked: whether `kernel` returns `BlockedVector`s. None: only if the (na, nb) arrays would
            take much of `max_memory`.
        chkfile: a file to save the vectors in, and to resume from if it exists and there is no
            `ci0`.
        chk_interval: the seconds between saves during a solve.
        follow_ci0: False looks for lower states of the spin of `ci0`, whatever their spatial
            symmetry. True keeps to the states that `ci0` leads to, as PySCF does.
        davidson_options: attributes of `pyscf_ext.davidson.Davidson` that replace the solver's own
            settings; `pyscf_ext.davidson.attach` sets them.
        stats: the `pyscf_ext.davidson.Stats` of the last solve.
    """

    ci: Any
    converged: Any
    davidson: Davidson  # set by `attach`

    max_space = 24
    compression: str | None = "bitwise"
    mixed_precision = True
    blocked: bool | None = None
    chkfile: PathLike | None = None
    chk_interval = 300.0
    follow_ci0 = False
    davidson_options: dict[str, Any] | None = None

    _landmark: Landmark | None = None
    _solved_labels: tuple[int, ...] | None = None  # the `orbsym` of `ci`

    _keys = {
        "singlet", "compression", "mixed_precision", "blocked", "chkfile", "chk_interval", "stats",
        "conv_tol_residual", "follow_ci0", "davidson", "davidson_options",
    }  # fmt: skip

    def __init__(self, mol: gto.MoleBase | None = None, singlet: bool = False) -> None:
        if mol is not None and not hasattr(mol, "groupname"):
            raise TypeError(f"mol is a {type(mol).__name__}; for an SCF object use fci.FCI(mf).")
        super().__init__(mol)
        self.singlet = singlet
        self.stats = Stats()

    @property
    def orbsym(self) -> Any:
        """PySCF's irrep ids of the orbitals, or None."""
        return vars(self).get("orbsym")

    @orbsym.setter
    def orbsym(self, labels: Any) -> None:
        # A CASCI labels its orbitals only if `orbsym.__len__` is missing, and so would keep the
        # first labels when a scan or `sort_mo` reorders them. Those that a user sets stay.
        caller = sys._getframe(1).f_globals.get("__name__", "")
        if caller.startswith("pyscf.mcscf.") and isinstance(labels, (list, np.ndarray)):
            labels = lib.tag_array(labels, __len__=None)
        self.__dict__.update(orbsym=labels)

    def _is_stale(self, vector: Vector, orbsym: np.ndarray | None) -> bool:
        """Whether this is a result of the last solve, whose orbitals had other irreps."""
        if orbsym is None or self._solved_labels in (None, tuple(orbsym.tolist())):
            return False
        return any(vector is x for x in (self.ci if isinstance(self.ci, list) else [self.ci]))

    def dump_flags(self, verbose: int | logger.Logger | None = None) -> "FCISolver":
        super().dump_flags(verbose)
        log = logger.new_logger(self, verbose)
        for name in ("singlet", "wfnsym", "compression", "mixed_precision", "chkfile"):
            log.info("%s = %s", name, getattr(self, name))
        return self

    def __getattr__(self, name: str) -> Any:
        # CASSCF does its own arithmetic on the vector unless the solver has this method.
        if name == "approx_kernel" and isinstance(vars(self).get("ci"), BlockedVector):
            return partial(FCISolver.kernel, self, follow_ci0=True)
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def _group(self) -> str | None:
        return self.mol.groupname if getattr(self.mol, "symmetry", False) else None

    def guess_wfnsym(
        self,
        norb: int,
        nelec: Electrons,
        fcivec: Guesses = None,
        orbsym: Labels = None,
        wfnsym: int | str | None = None,
        **kwargs: Any,
    ) -> int:
        """The id of `wfnsym`; else the irrep of `fcivec`; else that of the first determinant."""
        nelec = _arguments.electrons(norb, nelec, self.spin)
        orbsym = _arguments.orbital_irreps(self.orbsym if orbsym is None else orbsym, norb)
        space = _arguments.space_of(_arguments.in_subgroup(orbsym, norb), nelec)
        vectors = _arguments.guesses(fcivec, math.prod(space.dense_shape))
        vectors = [vector for vector in vectors if not self._is_stale(vector, orbsym)]
        if wfnsym is None and vectors and orbsym is not None:
            return self._irrep_of(vectors[0], space)
        return _arguments.irrep_id(getattr(self.mol, "groupname", None), wfnsym, orbsym, nelec)

    def _irrep_of(self, vector: Vector, space: Space) -> int:
        return _arguments.irrep_of(vector, space, "ci0")

    def _target_spin(self, nelec: tuple[int, int]) -> float | None:
        """The S^2 that `singlet` or `fix_spin_` asks for."""
        if not isinstance(self, SpinPenaltyFCISolver) or self.ss_penalty == 0:
            return 0.0 if self.singlet else None
        lowest = _spin.eigenvalue(abs(nelec[0] - nelec[1]) + 1)
        target = lowest if self.ss_value is None else self.ss_value
        if self.singlet and target != 0:
            raise ValueError(f"singlet=True contradicts fix_spin_(ss={target}).")
        return target

    def _replaced_product(
        self, h1e: ArrayLike, eri: ArrayLike, norb: int, nelec: Electrons
    ) -> Callable | None:
        """H c through the public methods, if a subclass or the instance has replaced them.

        `fix_spin_` does not count: its penalty vanishes on the states that the solve is kept to.
        """
        foreign = [
            vars(cls)
            for cls in type(self).__mro__
            if cls not in (SpinPenaltyFCISolver, *direct_spin1.FCISolver.__mro__)
            and not cls.__module__.startswith("pyscf_ext.")
        ]
        if not any(
            "contract_2e" in names or "absorb_h1e" in names for names in [vars(self), *foreign]
        ):
            return None
        h2e = self.absorb_h1e(h1e, eri, norb, nelec, 0.5)
        return lambda c: self.contract_2e(h2e, c, norb, nelec)

    def _set_momentum(
        self, problem: Problem, orbsym: np.ndarray, wfnsym: int, guessed: bool, log: logger.Logger
    ) -> None:
        """Keep the states of a linear molecule to the |M| of their irrep."""
        wanted = _linear.momentum(wfnsym)
        restricted = problem.integrals.restricted
        rotation = _linear.generator(problem.integrals, orbsym) if restricted else None
        subgroup = _arguments.SUBGROUPS.get(self._group() or "", "D2h or C2v")
        if rotation is not None:
            problem.momentum = _linear.AngularMomentum(problem.space, rotation), wanted
        if problem.momentum and wanted in problem.momentum[0].momenta():
            return
        if rotation is not None or (wanted > 1 and not guessed):
            raise PointGroupSymmetryError(
                f"These orbitals have no states of |M| = {wanted} (wfnsym={wfnsym}): that needs"
                " enough complete, equivalent pairs of x and y orbitals. Use the subgroup"
                f" {subgroup}."
            )
        log.info("The orbitals are not cylindrically symmetric: full CI uses %s.", subgroup)

    def _options(self, given: dict[str, Any]) -> Options:
        attached = dict(self.davidson_options or {})
        shared = ("tol", "tol_residual", "lindep", "level_shift", "max_cycle", "max_space")
        given |= {name: attached.pop(name) for name in (*shared, "max_memory") if name in attached}

        def value(name: str, attribute: str | None = None) -> Any:
            return getattr(self, attribute or name) if given.get(name) is None else given[name]

        tol = _checks.positive(value("tol", "conv_tol"), "conv_tol")
        residual = value("tol_residual", "conv_tol_residual")
        memory = given.get("max_memory")
        if memory is None:
            limit = _checks.positive(self.max_memory, "max_memory")
            memory = max(limit - lib.current_memory()[0], min(limit, SMALL_MEMORY))
        _checks.choice(self.compression, "compression", ("bitwise", "elementwise", None))
        if self.chkfile:
            _checkpoint.check_writable(self.chkfile)
        return Options(
            tol=tol,
            tol_residual=tol**0.5
            if residual is None
            else _checks.positive(residual, "conv_tol_residual"),
            lindep=value("lindep"),
            level_shift=value("level_shift"),
            max_cycle=_checks.integer(value("max_cycle"), "max_cycle", 1),
            max_space=_checks.integer(value("max_space"), "max_space", 1),
            max_memory=memory,
            pspace_size=_checks.integer(value("pspace_size"), "pspace_size"),
            davidson_only=value("davidson_only"),
            compression=self.compression,
            mixed_precision=bool(self.mixed_precision),
            blocked=self.blocked,
            chkfile=self.chkfile,
            chk_interval=_checks.positive(self.chk_interval, "chk_interval", allow_zero=True),
            follow_ci0=bool(value("follow_ci0")),
            davidson_options=attached,
        )

    def _make_host(self, problem: Problem, options: Options, log: logger.Logger) -> Host:
        return Host(problem, options, log)

    def _solve(self, host: Host, starts: list[Vector]) -> Result:
        return Solve(host, self._landmark).run(starts)

    def kernel(
        self,
        h1e: ArrayLike,
        eri: ArrayLike,
        norb: int,
        nelec: Electrons,
        ci0: Guesses = None,
        tol: float | None = None,
        lindep: float | None = None,
        max_cycle: int | None = None,
        max_space: int | None = None,
        nroots: int | None = None,
        davidson_only: bool | None = None,
        pspace_size: int | None = None,
        orbsym: Labels = None,
        wfnsym: int | str | None = None,
        ecore: float = 0,
        **kwargs: Any,
    ) -> tuple[Any, Any]:
        """The lowest energy and its (na, nb) vector; for several roots, an array and a list.

        It solves H c = E c for H = ecore + sum h_pq p+ q + 1/2 sum (pq|rs) p+ r+ s q. Arguments
        left at None take the attribute of that name.

        Args:
            h1e: (norb, norb) in hartree; or two such, for UHF orbitals.
            eri: (pq|rs) in hartree, in any of PySCF's packings; or three such.
            norb: the number of orbitals.
            nelec: the number of electrons, or those of alpha and beta.
            ci0: a guess, several, or a function that returns them. With one for each root, the
                solve keeps to their spin; see `follow_ci0`.
            tol: the largest change of a converged energy, in hartree (`conv_tol`).
            lindep: the squared norm under which a new vector is dropped.
            max_cycle: the most cycles of one Davidson iteration.
            max_space: the trial vectors kept before a restart.
            nroots: the number of states.
            davidson_only: never diagonalise the whole matrix.
            pspace_size: the determinants among which guesses are made.
            orbsym: PySCF's irrep ids of the orbitals, (norb,).
            wfnsym: the irrep of the states, by id or name.
            ecore: added to the energies, in hartree.
            **kwargs: `max_memory` (MB that are left), `tol_residual`, `follow_ci0`, `verbose`.
        """
        log = logger.new_logger(self, kwargs.get("verbose"))
        if self.verbose >= logger.WARN:
            self.check_sanity()
        options = self._options(
            dict(kwargs, tol=tol, lindep=lindep, max_cycle=max_cycle, max_space=max_space,
                 davidson_only=davidson_only, pspace_size=pspace_size)
        )  # fmt: skip
        nroots = _checks.integer(self.nroots if nroots is None else nroots, "nroots", 1)
        nelec = _arguments.electrons(norb, nelec, self.spin)
        integrals = _integrals.hamiltonian(h1e, eri, norb)
        orbsym = _arguments.orbital_irreps(self.orbsym if orbsym is None else orbsym, norb)
        wfnsym = self.wfnsym if wfnsym is None else wfnsym
        size = math.comb(norb, nelec[0]) * math.comb(norb, nelec[1])
        starts = _arguments.guesses(ci0, size)
        if any(isinstance(x, (bool, np.bool_)) for x in starts):
            # CASSCF passes a flag in place of a vector that is no array: the solver still has it.
            starts = _arguments.guesses(self.ci, size)
        if starts and all(isinstance(x, np.ndarray) and not x.any() for x in starts):
            raise ValueError("ci0 is zero. Give ci0=None for the solver's own guess.")
        starts = [vector for vector in starts if not self._is_stale(vector, orbsym)]
        irrep = self.guess_wfnsym(norb, nelec, starts, orbsym, wfnsym)
        space = _arguments.space_of(_arguments.in_subgroup(orbsym, norb), nelec, irrep % 10)
        _problem.check_symmetry(integrals, space)

        problem, available = Problem(space, integrals, nroots), space.size
        problem.contract = self._replaced_product(h1e, eri, norb, nelec)
        if (target := self._target_spin(nelec)) is not None:
            problem.multiplicity = _problem.multiplicity(target, space, integrals)
            available = _spin.count_states(space)[problem.multiplicity]
        problem.nroots = min(nroots, available)
        host = self._make_host(problem, options, log)
        host.check_memory()  # before the tables of Lz^2 are built, and again with them
        linear = self._group() in _arguments.SUBGROUPS or 10 <= irrep < 100  # SO3 starts at 100
        # BLAS threads would spin beside ours; the matrices that BLAS gets here are small.
        with lib.with_omp_threads(self.threads), serial_blas():
            if linear and orbsym is not None and (wfnsym is not None or not starts):
                self._set_momentum(problem, orbsym, irrep, bool(starts), log)
                host.check_memory()
            converged, energies, vectors, self.stats, self._landmark = self._solve(host, starts)

        self._solved_labels = None if orbsym is None else tuple(orbsym.tolist())
        if "davidson" in vars(self):
            self.davidson = self.davidson.copy().set(stats=self.stats)
        if len(vectors) < nroots:
            log.warn("nroots=%d, but only %d such states were found.", nroots, len(vectors))
        if not converged.all():
            log.warn(
                "Full CI did not converge in %d cycles: the residual is %.3g (tolerance %.3g).",
                self.stats.cycles, self.stats.residuals[-1].max(), options.tol_residual,
            )  # fmt: skip
        self.norb, self.nelec = norb, nelec
        vectors = [as_fcivector(vector) for vector in vectors]
        if nroots == 1:
            self.converged, self.eci, self.ci = bool(converged[0]), energies[0] + ecore, vectors[0]
        else:
            self.converged, self.eci, self.ci = converged, energies + ecore, vectors
        return self.eci, self.ci
