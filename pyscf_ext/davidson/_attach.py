"""Adapters that make one of PySCF's FCI, TDA or CISD objects solve with `Davidson`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pyscf import lib, symm
from pyscf.ci import cisd
from pyscf.fci import addons, direct_spin1, selected_ci
from pyscf.lib import logger
from pyscf.scf import hf_symm
from pyscf.tdscf import rhf, uhf

from pyscf_ext.davidson._problem import vector
from pyscf_ext.davidson._solver import Davidson, log_options


def _with_guards(nroots: int) -> int:
    """How many guesses to ask for: the lowest of them often lack a symmetry of the lowest roots."""
    return 2 * nroots + 4


class _Attached:
    """What the adapters share. The rest of the class is the PySCF object's."""

    __name_mixin__ = "Compressed"
    _keys = {"davidson"}
    davidson: Davidson
    _davidson_options: dict[str, Any]

    def _new_solver(self: Any, verbose: Any = None, **options: Any) -> Davidson:
        """A solver for each solve, so that copies of the object share nothing."""
        logging = log_options(logger.new_logger(self, verbose))
        defaults = {"max_memory": self.max_memory - lib.current_memory()[0], **logging}
        self.davidson = Davidson(**defaults | options | self._davidson_options)
        return self.davidson


class _FCI(_Attached):
    def make_precond(self: Any, hdiag: np.ndarray, *args: Any, **kwargs: Any) -> Any:
        inherited = super().make_precond  # type: ignore[misc]
        precond = partial(inherited(hdiag, *args, **kwargs))
        plain = inherited.__func__ is direct_spin1.FCIBase.make_precond and not (args or kwargs)
        vars(precond).update(diagonal=hdiag, plain=plain)
        return precond

    def pspace(self, *args: Any, **kwargs: Any) -> Any:
        self._pspace = super().pspace(*args, **kwargs)  # type: ignore[misc]
        return self._pspace

    def get_init_guess(self, *args: Any, **kwargs: Any) -> Any:
        inherited = super().get_init_guess  # type: ignore[misc]
        model = vars(self).pop("_pspace", None)
        # (norb, nelec, nroots, ...), except in selected CI, which chooses its own space.
        usual = len(args) > 2 and not isinstance(self, selected_ci.SelectedCI)
        # The diagonal knows nothing of a spin penalty, so its lowest element may be a poor guess.
        if not (usual and (args[2] > 1 or isinstance(self, addons.SpinPenaltyFCISolver))):
            return inherited(*args, **kwargs)
        guesses = inherited(*args[:2], _with_guards(args[2]), *args[3:], **kwargs)
        # Without a point group, all the lowest determinants can lack the symmetry of a low root.
        # The states of the kernel's small matrix, which PySCF makes anyway, reach much further.
        if model and inherited.__func__ is direct_spin1.FCISolver.get_init_guess:
            addresses, matrix = model
            if addresses.max() < guesses[0].size:
                for state in np.linalg.eigh(matrix)[1].T[: args[2] + 2]:
                    guesses.append(np.zeros_like(guesses[0]))
                    guesses[-1][addresses] = state
        return guesses

    def eig(self: Any, op: Any, x0: Any = None, precond: Any = None, **options: Any) -> Any:
        if isinstance(op, np.ndarray):
            return super().eig(op)  # type: ignore[misc]
        options.pop("follow_state", None)
        nroots = options.pop("nroots", 1)
        hooks: dict[str, Any] = {n: options.pop(n, None) for n in ("dot", "pick", "callback")}
        if getattr(precond, "plain", False):
            precond = precond.diagonal
        else:
            hooks["diagonal"] = getattr(precond, "diagonal", None) if callable(precond) else None
        solver = self._new_solver(batch=1, level_shift=self.level_shift, **options)
        converged, e, ci = solver.kernel(lambda xs: [op(xs[0])], x0, precond, nroots, **hooks)
        self.converged = converged[0] if nroots == 1 else converged
        return (e[0], ci[0]) if nroots == 1 else (e, ci)


def _metric_power(x: np.ndarray, nocc: int, nvir: int, power: float) -> np.ndarray:
    """M^power x, for the overlap matrix M of restricted CISD's configurations.

    M is 1 for the reference and 2 for singles. For doubles it is 2 - (i <-> j), whose eigenvalues
    are 1 and 3.
    """
    singles = 1 + nocc * nvir
    result = x * ((1 + 3**power) / 2)
    result[0], result[1:singles] = x[0], x[1:singles] * 2**power
    doubles, out = (y[singles:].reshape(nocc, nocc, nvir**2) for y in (x, result))
    for i in range(nocc):
        out[i] += (1 - 3**power) / 2 * doubles[:, i]
    return result


class _CISD(_Attached):
    def cisd(self: Any, ci0: Any = None, eris: Any = None) -> Any:
        self.e_hf = self.get_e_hf()
        eris = self.ao2mo(self.mo_coeff) if eris is None else eris
        if self.verbose >= logger.WARN:
            self.check_sanity()
        self.dump_flags()
        diagonal = self.make_diagonal(eris)
        diagonal -= diagonal[0]
        if ci0 is None:
            count = _with_guards(self.nroots) if self.nroots > 1 else 1
            ci0 = self.get_init_guess(eris=eris, nroots=count, diag=diagonal)[1]
        guesses = [ci0] if isinstance(ci0, np.ndarray) and ci0.ndim == 1 else ci0
        # A change of variables turns RCISD's `dot` into the plain one, which streams.
        restricted = type(self)._dot is cisd.CISD._dot
        dot = None if restricted else self._dot and partial(self._dot, nmo=self.nmo, nocc=self.nocc)

        def scaled(x: np.ndarray, power: float) -> np.ndarray:
            return _metric_power(x, self.nocc, self.nmo - self.nocc, power) if restricted else x

        solver = self._new_solver(
            tol=self.conv_tol, max_cycle=self.max_cycle, max_space=self.max_space,
            lindep=self.lindep, level_shift=self.level_shift, batch=1,
        )  # fmt: skip
        converged, e, vectors = solver.kernel(
            lambda xs: [scaled(self.contract(scaled(xs[0], -0.5), eris), 0.5)],
            (scaled(vector(x, "ci0", diagonal.size), 0.5) for x in guesses),
            diagonal,
            self.nroots,
            dot=dot,
        )
        result = converged, e, [scaled(x, -0.5) for x in vectors]
        self.converged, self.e_corr, self.ci = (r[0] if self.nroots == 1 else r for r in result)
        self._finalize()
        return self.e_corr, self.ci


def _excitations(td: Any) -> tuple[list[tuple[int, int]], np.ndarray]:
    """The shape of X for each spin, and the irrep of every element (all 0 without symmetry)."""
    mf = td._scf
    occupations = np.atleast_2d(mf.mo_occ)
    orbitals = np.reshape(mf.mo_coeff, (len(occupations), -1, occupations.shape[1]))
    masks = np.atleast_2d(td.get_frozen_mask())
    shapes, irreps = [], []
    for occupied, mo, active in zip(occupations > 0, orbitals, masks, strict=True):
        labels = hf_symm.get_orbsym(td.mol, mo) % 10 if td.mol.symmetry else np.zeros(len(active))
        labels = labels.astype(int)
        table = labels[active & occupied, None] ^ labels[active & ~occupied]
        shapes.append(table.shape)
        irreps.append(table.ravel())
    return shapes, np.concatenate(irreps)


def _separate_irreps(e: np.ndarray, x: np.ndarray, irreps: np.ndarray) -> None:
    """Rotate each set of degenerate rows of `x` so that every row has one irrep."""
    for group in np.split(np.arange(len(e)), np.flatnonzero(np.diff(e) > 1e-8) + 1):
        x[group] = np.linalg.eigh(x[group] * irreps @ x[group].T)[1].T @ x[group]


class _TDA(_Attached):
    def kernel(self: Any, x0: Any = None, nstates: int | None = None) -> Any:
        mf = self._scf
        if mf.mo_energy is None:
            mf.run()
        self.check_sanity()
        self.dump_flags()
        self.nstates = self.nstates if nstates is None else nstates
        shapes, irreps = _excitations(self)
        allowed = np.arange(irreps.size)
        if self.wfnsym is not None and self.mol.symmetry:
            wanted = self.wfnsym
            if isinstance(wanted, str):
                wanted = symm.irrep_name2id(self.mol.groupname, wanted)
            allowed = np.flatnonzero(irreps == wanted % 10)
        vind, diagonal = self.gen_vind(mf)
        if x0 is None:
            x0 = self.get_init_guess(mf, _with_guards(self.nstates))

        def whole(xs: list[np.ndarray]) -> np.ndarray:
            result = np.zeros((len(xs), irreps.size))
            result[:, allowed] = xs
            return result

        def positive(e: np.ndarray, v: np.ndarray, *_: Any) -> tuple[np.ndarray, ...]:
            kept = np.flatnonzero(e > self.positive_eig_threshold)
            return e[kept], v[:, kept], kept

        # TDA's conv_tol bounds the residual alone.
        solver = self._new_solver(
            tol=1.0, tol_residual=self.conv_tol, max_cycle=self.max_cycle, lindep=self.lindep,
            level_shift=self.level_shift or Davidson.level_shift,
        )  # fmt: skip
        self.converged, self.e, vectors = solver.kernel(
            lambda xs: vind(whole(xs))[:, allowed],
            np.reshape(x0, (-1, irreps.size))[:, allowed],
            diagonal[allowed],
            min(self.nstates, allowed.size),
            pick=positive,
        )
        x = whole(vectors)
        if self.mol.symmetry:
            _separate_irreps(self.e, x, irreps)
        if len(shapes) == 1:
            self.xy = [(row.reshape(shapes[0]) * 0.5**0.5, 0) for row in x]
        else:
            alpha, beta = np.split(x, [np.prod(shapes[0])], axis=1)
            pairs = zip(alpha, beta, strict=True)
            self.xy = [((a.reshape(shapes[0]), b.reshape(shapes[1])), (0, 0)) for a, b in pairs]
        if self.chkfile:
            for name in ("e", "xy"):
                lib.chkfile.save(self.chkfile, f"tddft/{name}", getattr(self, name))
        self._finalize()
        return self.e, self.xy


# An adapter replaces one method, so it fits only an object that still has PySCF's own.
_ADAPTERS: list[tuple[type, str, Callable[..., Any]]] = [
    (_FCI, "eig", direct_spin1.FCIBase.eig),
    (_CISD, "cisd", cisd.CISD.cisd),
    (_TDA, "kernel", rhf.TDA.kernel),
    (_TDA, "kernel", uhf.TDA.kernel),
]


def attach(obj: Any, compression: str | None = "bitwise", **options: Any) -> Any:
    """Make a PySCF FCI, TDA or CISD object solve with `Davidson`, and return it.

    Only that object changes. `obj.davidson.stats` describes its last solve.

    Args:
        obj: the object. One that solves with `Davidson` anyway, such as `pyscf_ext.fci.FCISolver`,
            takes the options through its attribute `davidson_options`.
        compression: "bitwise", "elementwise" or None, as for `Davidson`.
        **options: attributes of `Davidson`, which replace the object's tolerances and limits.
    """
    solver = Davidson(compression, **options)
    options = {"compression": compression, **options}
    if hasattr(obj, "davidson_options"):
        obj.davidson_options = options
    elif not isinstance(obj, _Attached):
        fitting = [mixin for mixin, name, own in _ADAPTERS if getattr(type(obj), name, 0) is own]
        if not fitting:
            raise TypeError(
                f"Cannot attach to a {type(obj).__name__}: expected one of PySCF's real symmetric"
                " FCI solvers (such as mc.fcisolver), a molecular TDA object or a CISD object."
            )
        lib.set_class(obj, (fitting[0], type(obj)))
    if hasattr(obj, "fcisolvers"):  # state_average_mix hands the work to these
        obj.fcisolvers = [attach(part.copy(), **options) for part in obj.fcisolvers]
    obj.davidson, obj._davidson_options = solver, options
    return obj
