"""The orbitals under a set of states, and their overlap with those of another geometry."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from pyscf import gto

from pyscf_ext import _checks

_ORTHONORMAL = 1e-5  # loose enough for orbitals that were read from a text file


@dataclass(frozen=True, eq=False)
class Orbitals:
    """Orthonormal orbitals of one geometry. Make them with `Orbitals.of`.

    Attributes:
        mol: The Mole.
        alpha, beta: Coefficients (nao, nmo); one object if the orbitals are restricted.
        metric: The overlap (nao, nao) of the basis functions.
        gaussian: Whether these functions are those of `mol`. Others always move with their atoms.
    """

    mol: gto.Mole
    alpha: np.ndarray
    beta: np.ndarray
    metric: np.ndarray
    gaussian: bool = True

    @classmethod
    def of(
        cls,
        mol: gto.Mole,
        coefficients: Sequence[ArrayLike],
        name: str = "the calculation",
        metric: ArrayLike | None = None,
    ) -> "Orbitals":
        """Check and copy orbitals.

        Args:
            mol: The molecule.
            coefficients: One array (nao, nmo) for both spins, or one for each.
            name: What error messages call their calculation.
            metric: The overlap (nao, nao) of the basis, if it is not that of `mol`.
        """
        if not isinstance(mol, gto.Mole):  # a Cell is a MoleBase only
            raise NotImplementedError(f"{name} is periodic; overlaps are for molecules only.")
        if metric is None:
            s = mol.intor_symmetric("int1e_ovlp")
        else:
            s = _checks.real_array(metric, "metric", ndim=2).copy()
        arrays = [_checks.real_array(c, f"mo_coeff of {name}", ndim=2).copy() for c in coefficients]
        if len(arrays) not in (1, 2):
            raise ValueError(f"Got {len(arrays)} sets of orbitals; expected [c] or [alpha, beta].")
        for c in arrays:
            if len(c) != len(s):
                raise ValueError(
                    f"The orbitals of {name} have {len(c)} rows for {len(s)} basis functions."
                    " Generalised and spinor orbitals are not supported."
                )
            if (error := _departure(c, s)) > _ORTHONORMAL:
                raise ValueError(
                    f"The orbitals of {name} are not orthonormal in its Mole (error {error:.1e})."
                    " If the Mole was moved in place afterwards, keep overlap.snapshot(...) from"
                    " before the move, or use StateTracker."
                )
        return cls(_frozen(mol), arrays[0], arrays[-1], s, metric is None)

    @cached_property
    def _lowdin(self) -> tuple[np.ndarray, np.ndarray]:
        """S^(1/2) C: the coefficients over the symmetrically orthogonalised basis."""
        values, vectors = np.linalg.eigh(self.metric)
        vectors *= values.clip(0) ** 0.25
        root = vectors @ vectors.T
        alpha = root @ self.alpha
        return alpha, alpha if self.beta is self.alpha else root @ self.beta

    def _same_basis(self, ket: "Orbitals") -> bool:
        a, b = self.mol, ket.mol
        if self.gaussian != ket.gaussian or self.metric.shape != ket.metric.shape:
            return False
        if not self.gaussian:
            return np.array_equal(a.atom_charges(), b.atom_charges())
        return np.array_equal(a._bas[:, : gto.KAPPA_OF], b._bas[:, : gto.KAPPA_OF]) and all(
            np.array_equal(a.bas_exp(shell), b.bas_exp(shell)) for shell in range(a.nbas)
        )

    def _moves(self, ket: "Orbitals", moving_basis: bool) -> bool:
        if self.gaussian and ket.gaussian and not moving_basis:
            return False
        if not self._same_basis(ket):
            raise ValueError(
                "A basis that moves with its atoms (moving_basis=True, and TD-DFTB) needs the same"
                " atoms, in the same order, with the same basis on both sides; got"
                f" {self.mol.natm} and {ket.mol.natm} atoms with {len(self.metric)} and"
                f" {len(ket.metric)} functions."
            )
        return True

    def overlap(self, ket: "Orbitals", moving_basis: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The alpha and beta overlaps (nmo, nmo of ket); one object if both sides are restricted.

        Args:
            ket: The orbitals of the other geometry.
            moving_basis: Replace the overlap between the two bases with S^(1/2) S'^(1/2), which
                takes each of Löwdin's orthogonalised functions to be the same at both geometries.
        """
        restricted = self.alpha is self.beta and ket.alpha is ket.beta
        if self._moves(ket, moving_basis):
            alpha = self._lowdin[0].T @ ket._lowdin[0]
            return alpha, alpha if restricted else self._lowdin[1].T @ ket._lowdin[1]
        s = gto.intor_cross("int1e_ovlp", self.mol, ket.mol)
        alpha = self.alpha.T @ s @ ket.alpha
        return alpha, alpha if restricted else self.beta.T @ s @ ket.beta

    def common_factor(
        self, ket: "Orbitals", filled: tuple[int, int], moving_basis: bool = False
    ) -> float:
        """The overlap of a determinant with itself, carried by its atoms to the ket's geometry.

        For each spin this is det(C^T <bra|ket> C) / det(C^T <ket|ket> C)^(1/2), with the overlaps
        of the basis functions in brackets. It is 1 if the bases differ, or move with their atoms.

        Args:
            ket: The orbitals of the other geometry.
            filled: How many of the first alpha and beta orbitals make up the determinant.
            moving_basis: As in `overlap`.
        """
        if self._moves(ket, moving_basis) or not self._same_basis(ket):
            return 1.0
        cross = gto.intor_cross("int1e_ovlp", self.mol, ket.mol)

        def logarithm(c: np.ndarray) -> float:
            between, within = (np.linalg.slogdet(c.T @ s @ c)[1] for s in (cross, ket.metric))
            return between - within / 2

        alpha = logarithm(self.alpha[:, : filled[0]])
        alike = self.alpha is self.beta and filled[0] == filled[1]
        return float(np.exp(alpha + (alpha if alike else logarithm(self.beta[:, : filled[1]]))))

    def probes(self, counts: tuple[int, int]) -> list[np.ndarray]:
        """For each spin, the projections (count, nmo) on that many fixed, generic AO vectors.

        Args:
            counts: The numbers of alpha and beta vectors: those of the electrons, for the
                determinant on which `States.standard_signs` projects.
        """
        return [
            np.random.default_rng(seed).standard_normal((count, len(c))) @ c
            for seed, (count, c) in enumerate(zip(counts, (self.alpha, self.beta), strict=True))
        ]


def _departure(c: np.ndarray, s: np.ndarray) -> float:
    """max |C^T S C - 1|; or, in O(N^2), a generic sum of its elements if that is far smaller."""
    probe = np.cos(np.arange(c.shape[1]) ** 2.0) + 2
    if (error := abs(c.T @ (s @ (c @ probe)) - probe).max(initial=0)) < 1e-4 * _ORTHONORMAL:
        return error
    return abs(c.T @ s @ c - np.eye(c.shape[1])).max()


def _frozen(mol: gto.Mole) -> gto.Mole:
    """A copy with integral tables of its own. A deep one would cost more than many overlaps."""
    other = mol.copy(deep=False)
    other._atm, other._bas, other._env = mol._atm.copy(), mol._bas.copy(), mol._env.copy()
    return other


def different_electrons(bra: tuple[int, int], ket: tuple[int, int]) -> ValueError:
    """The error for two sides that cannot overlap."""
    return ValueError(f"The electron counts (alpha, beta) differ: bra has {bra}, ket has {ket}.")


def signs_of(values: np.ndarray) -> np.ndarray:
    """-1 where a value is negative, else 1."""
    return np.where(values < 0, -1.0, 1.0)
