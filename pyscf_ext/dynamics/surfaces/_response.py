"""Surfaces of PySCF's TDA, TDHF and TDDFT."""

import numpy as np
from pyscf import lib, scf

from pyscf_ext.dynamics.surfaces._base import ConvergenceError, Memory, UnstableReference
from pyscf_ext.dynamics.surfaces._molecule import ScannerSurfaces, has_helper, refusal, require
from pyscf_ext.dynamics.surfaces._roots import Products, Roots, Unstable, lowest_roots

# Checked on formaldehyde, ethylene, benzene and N2 in STO-3G to 6-31+G, with 1 to 9 roots, against
# the dense matrices.
_SPARE = 3  # roots that are followed above the wanted ones
_FIRST_GUESSES = 4  # single transitions for each root, where there is no step before
_NOISE = 1e-2  # in each guess, so that no symmetry is absent; a step changes a vector by as much

_Blocks = list[tuple[np.ndarray, np.ndarray]]


class ResponseSurfaces(ScannerSurfaces):
    """The reference determinant and its lowest linear-response states.

    PySCF gives the products and the gradients. The roots are found by `lowest_roots`, from the
    last step's vectors, those of spare roots among them, and the lowest transitions that they lack.
    """

    def __init__(self, td: lib.StreamObject) -> None:
        super().__init__(td)
        mf = td._scf
        if has_helper(mf, "with_df"):
            raise refusal(
                "TDDFT with density fitting",
                "PySCF has no gradient for it",
                "Use td = mf.undo_df().TDDFT()",
            )
        if has_helper(mf, "with_solvent"):
            model = type(mf.with_solvent).__name__
            if model != "ddCOSMO" or not td.equilibrium_solvation:
                raise refusal(
                    f"TDDFT in this solvent ({model})",
                    "PySCF has a gradient only for ddCOSMO in equilibrium",
                    "Use mf.ddCOSMO().TDDFT(equilibrium_solvation=True)",
                )
        self.restricted = not isinstance(mf, scf.uhf.UHF)
        if not np.isin(mf.mo_occ, (0, 2 if self.restricted else 1)).all():
            cause = "its reference must be one determinant"
            raise refusal("TDDFT with partly filled orbitals", cause, "Use UHF or UKS, unsmeared")
        if not self.restricted and mf.mol.spin and min(mf.nelec) and np.array_equal(*mf.mo_coeff):
            raise refusal(
                "TDDFT from ROHF or ROKS",
                "PySCF would change it to UHF or UKS at the first step",
                "Start from a converged UHF or UKS",
            )
        self._triplets = self.restricted and td.singlet is not None and not td.singlet
        self._vectors: tuple[np.ndarray, np.ndarray] | None = None
        # A version 1 file was made by PySCF's solver, and only that finds its states again.
        self._pyscf_solver = False

    def _spins(self, array: np.ndarray) -> list[np.ndarray]:
        return [array] if self.restricted else list(array)

    def _orbitals(self) -> _Blocks:
        """The occupied and the virtual orbitals of each spin."""
        mf = self.scanner._scf
        spins = zip(self._spins(mf.mo_coeff), self._spins(mf.mo_occ), strict=True)
        return [(c[:, occupation > 0], c[:, occupation == 0]) for c, occupation in spins]

    def solve(self, coords: np.ndarray) -> np.ndarray:
        td, mf, before = self.scanner, self.scanner._scf, self._orbitals()
        vectors, self._vectors = self._vectors, None
        td.reset(self._moved(coords))
        mf(td.mol)
        require(mf.converged, "the SCF", "its max_cycle")
        if self._pyscf_solver:
            td.kernel()
        else:
            self._find_roots(vectors, before)
        require(td.converged, "the excited states", "td.max_cycle")
        if len(td.e) != td.nstates:
            raise ConvergenceError(f"only {len(td.e)} of {td.nstates} excited states were found")
        return mf.e_tot + np.append(0.0, td.e)

    def _find_roots(self, vectors: tuple[np.ndarray, np.ndarray] | None, before: _Blocks) -> None:
        td, mf = self.scanner, self.scanner._scf
        spins = zip(self._spins(mf.mo_energy), self._spins(mf.mo_occ), strict=True)
        gaps = np.concatenate([(e[n == 0] - e[n > 0, None]).ravel() for e, n in spins])
        if not 1 <= td.nstates <= len(gaps):
            raise ValueError(
                f"td.nstates={td.nstates} must be from 1 to {len(gaps)}, all there are."
            )
        if vectors is not None:
            vectors = self._carried(vectors[0], before), self._carried(vectors[1], before)
        try:
            if gaps.min() <= 0:
                raise Unstable
            products, symmetric = self._products(gaps)
            guesses = _guesses(gaps, vectors, td.nstates + _SPARE)
            roots = lowest_roots(
                products, gaps, guesses, td.nstates, _SPARE, td.conv_tol, td.max_cycle, symmetric
            )
        except Unstable:
            raise UnstableReference(
                "an excited state fell below the reference (its excitation energy is negative or"
                " imaginary), as at a crossing with the ground state",
                mf.e_tot,
            ) from None
        self._keep(roots, symmetric)

    def _products(self, gaps: np.ndarray) -> tuple[Products, bool]:
        """(A + B) u and (A - B) w from whichever form PySCF has, and whether B is zero."""
        from pyscf.tdscf import rks, uks

        td, root = self.scanner, np.sqrt(gaps)
        apply, diagonal = td.gen_vind(td._scf)

        def paired(u: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            top, bottom = np.hsplit(apply(np.hstack([u + w, u - w]) / 2), 2)
            return top - bottom, top + bottom

        if isinstance(td, rks.CasidaTDDFT | uks.CasidaTDDFT):
            return lambda u, w: (apply(u / root) / root, gaps * w), False
        if diagonal.size == 2 * gaps.size:
            return paired, False
        if diagonal.size == gaps.size:
            return lambda u, w: (apply(u),) * 2, True
        raise refusal(type(td).__name__, "its excitations do not keep the spin", "Use TDA or TDDFT")

    def _split(self, rows: np.ndarray, orbitals: _Blocks) -> list[np.ndarray]:
        """For each spin, amplitudes (rows, nocc, nvir)."""
        shapes = [(occupied.shape[1], virtual.shape[1]) for occupied, virtual in orbitals]
        parts = np.split(rows, [shapes[0][0] * shapes[0][1]], axis=1)
        return [a.reshape(len(rows), *shape) for a, shape in zip(parts, shapes, strict=False)]

    def _carried(self, rows: np.ndarray, before: _Blocks) -> np.ndarray:
        """The last step's amplitudes in this step's orbitals, which have other signs and order."""
        s = self.scanner._scf.get_ovlp()
        spins = zip(self._split(rows, before), before, self._orbitals(), strict=True)
        parts = [(new[0].T @ s @ old[0]) @ x @ (old[1].T @ s @ new[1]) for x, old, new in spins]
        return np.hstack([a.reshape(len(a), a[0].size) for a in parts])

    def _keep(self, roots: Roots, symmetric: bool) -> None:
        """Put the roots into the scanner, in PySCF's form and norm."""
        td, orbitals = self.scanner, self._orbitals()
        count, scale = td.nstates, np.sqrt(1 / 8) if self.restricted else 1 / 2
        x = self._split(scale * (roots.u + roots.w)[:count], orbitals)
        y = self._split(scale * (roots.u - roots.w)[:count], orbitals)
        self._set_amplitudes(x, [np.zeros(count) for _ in y] if symmetric else y)
        td.e, td.converged = roots.e[:count], np.full(count, roots.converged)
        self._vectors = roots.u, roots.w

    def _set_amplitudes(self, x: list[np.ndarray], y: list[np.ndarray]) -> None:
        states = [a[0] if self.restricted else zip(*a, strict=True) for a in (x, y)]
        self.scanner.xy = list(zip(*states, strict=True))

    def _amplitudes(self, part: int) -> list[np.ndarray]:
        """For each spin, X (part 0) or Y (part 1) of all states. TDA's Y is the number 0."""
        states = [self._spins(xy[part]) for xy in self.scanner.xy]
        return [np.array(spin) for spin in zip(*states, strict=True)]

    def gradient(self, state: int) -> np.ndarray:
        if state == 0:
            return self.scanner._scf.nuc_grad_method().kernel()
        return self.scanner.nuc_grad_method().kernel(state=state)

    def dipoles(self) -> np.ndarray:
        """Ground to excited: from X + Y. Among excited states: unrelaxed, from X X' + Y Y'."""
        nuclei, electron = self._dipole_integrals()
        count, copies = 1 + len(self.scanner.xy), 2 if self.restricted else 1
        out, ground = np.zeros((count, count, 3)), nuclei
        for (o, v), x, y in zip(self._orbitals(), *map(self._amplitudes, (0, 1)), strict=True):
            r_oo, r_ov, r_vv = o.T @ electron @ o, o.T @ electron @ v, v.T @ electron @ v
            ground = ground + copies * np.trace(r_oo, axis1=1, axis2=2)
            for z in (x, y) if y.ndim == 3 else (x,):
                if not self._triplets:
                    out[0, 1:] += copies * np.tensordot(z, r_ov, ((1, 2), (1, 2)))
                moved = z[:, None] @ r_vv - r_oo @ z[:, None]
                out[1:, 1:] += copies * np.tensordot(z, moved, ((1, 2), (2, 3)))
        out[1:, 0] = out[0, 1:]
        return out + np.eye(count)[:, :, None] * ground

    def memory(self) -> Memory:
        out = super().memory()
        if self._vectors is not None:
            out["u"], out["w"] = self._vectors
        if self._vectors is not None or self._pyscf_solver:
            for part, name in enumerate("xy"):
                out |= {f"{name}{spin}": a for spin, a in enumerate(self._amplitudes(part))}
        return out

    def recall(self, coords: np.ndarray, memory: Memory) -> None:
        super().recall(coords, memory)
        self._vectors = (memory["u"], memory["w"]) if "u" in memory else None
        self._pyscf_solver = "x0" in memory and "u" not in memory
        if "x0" in memory:
            spins = range(1 if self.restricted else 2)
            self._set_amplitudes(*([memory[f"{name}{s}"] for s in spins] for name in "xy"))


def _guesses(
    gaps: np.ndarray, carried: tuple[np.ndarray, np.ndarray] | None, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Rows of u and w for `count` roots: the carried ones, and the lowest transitions they lack."""
    lowest = np.argsort(gaps, kind="stable")[: _FIRST_GUESSES * count]
    if carried is None:
        carried = (np.empty((0, len(gaps))),) * 2
    else:
        lowest = lowest[(carried[0] * carried[1]).sum(axis=0)[lowest] < 0.5][:_SPARE]
    singles = np.zeros((len(lowest), len(gaps)))
    singles[np.arange(len(lowest)), lowest] = 1
    noise = np.random.default_rng(0).standard_normal((len(carried[0]) + len(lowest), len(gaps)))
    noise /= gaps**2
    noise *= _NOISE / np.linalg.norm(noise, axis=1, keepdims=True)
    return np.vstack([carried[0], singles]) + noise, np.vstack([carried[1], singles]) + noise
