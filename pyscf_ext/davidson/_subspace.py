"""The trial vectors V, their products U and the projected matrices.

A trial vector is rounded before H is applied, so the stored one is exact by definition, and V^T H V
is filled from the product before that is rounded. Ritz values are therefore those of an exact,
slightly non-orthogonal basis. Only residuals carry an error, of at most sum_j |c_j| errors[j].
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg.lapack import dsyevd

from pyscf_ext.davidson._codec import Accuracy, Reduce, kernels, pack, threads_for, typed
from pyscf_ext.davidson._store import Ledger, Store

# A vector with less than this share of its squared norm in the basis counts as orthogonal to it.
_ORTHOGONAL = 1e-2


@dataclass
class Space:
    """The vectors of one problem: their length on this rank, inner product and storage."""

    n: int
    compression: str | None
    ledger: Ledger
    diagonal: np.ndarray | None
    dot: Callable[[np.ndarray, np.ndarray], float] | None
    reduce: Reduce | None

    def sum(self, values: np.ndarray) -> np.ndarray:
        """The sum over ranks."""
        return values if self.reduce is None else self.reduce(values)

    def store(self) -> Store:
        """An empty store."""
        return Store(self.n, self.compression is not None, self.ledger)

    def norm(self, x: np.ndarray) -> float:
        """The norm in the problem's inner product."""
        return float(self.dots(self.store(), [x])[0, 0]) ** 0.5

    def dots(self, store: Store, vectors: Sequence[np.ndarray], own: bool = True) -> np.ndarray:
        """`Store.dots` in the problem's inner product. Without `own`, ignore its last column."""
        if self.dot is None:
            return self.sum(store.dots(vectors))
        result, stored = np.zeros((len(vectors), len(store) + 1)), np.empty(self.n)
        for j in range(len(store)):
            store.unpack(j, stored)
            result[:, j] = [self.dot(stored, x) for x in vectors]
        if own:
            result[:, -1] = [self.dot(x, x) for x in vectors]
        return self.sum(result)

    def keep(self, store: Store, x: np.ndarray, accuracy: Accuracy) -> float:
        """Append `x`, which a plain store takes over. Returns the 2-norm of the change."""
        record, error = x, 0.0
        if self.compression is not None:
            record, error = pack(x, accuracy, self.compression == "elementwise", self.reduce)
        store.append(record)
        return error


class Lazy(Sequence[np.ndarray]):
    """Vectors that are built each time they are asked for."""

    def __init__(self, count: int, build: Callable[[int], np.ndarray]) -> None:
        self._indices, self._build = range(count), build

    def __len__(self) -> int:
        return len(self._indices)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self._build(i) for i in self._indices[index]]
        return self._build(self._indices[index])


class Subspace:
    """A basis, of which the last vectors may still lack their products.

    U_j = (H - diagonal) V_j, or without a diagonal (H - shifts[j]) V_j: far smaller than H V_j.
    """

    def __init__(self, space: Space) -> None:
        self.space = space
        self.trials, self.products = space.store(), space.store()
        self.h = np.zeros((32, 32))
        self._whiten = np.zeros((32, 32))  # the inverse Cholesky factor of V^T V
        self._unmeasured = False  # whether the last trial vector is missing from it
        self.errors: list[float] = []
        self._shifts: list[float] = []

    def close(self) -> None:
        """Free the vectors."""
        self.trials.close()
        self.products.close()

    def orthonormalise(self, x: np.ndarray, lindep: float) -> float:
        """Replace `x` by its normalised part outside the basis, and return that part's norm.

        Returns 0 if the part has less than `lindep` of the squared norm of `x`.
        """
        m = len(self.trials)
        if self._unmeasured:
            self._measure(self.space.dots(self.trials, [self.trials.unpack(m - 1)], own=False)[0])
        whiten, least = self._whiten[:m, :m], None
        while True:
            row = self.space.dots(self.trials, [x])[0]
            if not 0 <= row[m] < np.inf:
                raise ValueError(f"A guess or a correction has the squared norm {row[m]}.")
            least = max(lindep, 1e-24) * row[m] if least is None else least
            if row[m] <= least:
                return 0.0
            inside = whiten @ row[:m]
            new = row[m] - inside @ inside
            if new > 1e-8 * row[m]:
                break
            # Cancellation has taken the digits of `new`: project, and measure again.
            self.trials.combine(-(inside @ whiten)[None], [x], keep=1.0)
        if new <= least:
            return 0.0
        if new > (1 - _ORTHOGONAL) * row[m]:
            new = row[m]
            x *= new**-0.5
        else:
            self.trials.combine(-(inside @ whiten)[None] * new**-0.5, [x], keep=new**-0.5)
        return float(new) ** 0.5

    def add_trial(self, x: np.ndarray, accuracy: Accuracy) -> None:
        """Round and append the vector that `orthonormalise` last gave. It may be kept."""
        m = len(self.trials)
        if m == len(self.h):
            self.h, self._whiten = np.pad(self.h, (0, m)), np.pad(self._whiten, (0, m))
        self.space.keep(self.trials, x, accuracy)
        self._unmeasured = True

    def _measure(self, overlaps: np.ndarray) -> None:
        """Extend the Cholesky factor by the last trial vector, from its overlaps with all."""
        m = len(self.trials) - 1
        whiten = self._whiten[:m, :m]
        inside = whiten @ overlaps[:m]
        scale = (overlaps[m] - inside @ inside) ** -0.5
        self._whiten[m, :m] = -scale * (inside @ whiten)
        self._whiten[m, m] = scale
        self._unmeasured = False

    def add_rows(self, trials: list[np.ndarray], products: list[np.ndarray]) -> None:
        """Fill V^T H V from the next trial vectors' exact products."""
        first, m = len(self.products), len(self.trials)
        # The last overlaps wait for this pass over V, to save one of their own.
        last = trials[-1:] if self._unmeasured and first + len(trials) == m else []
        rows = self.space.dots(self.trials, products + last, own=False)
        if not np.isfinite(rows).all():
            raise ValueError("The operator returned NaN or infinity.")
        if last:
            self._measure(rows[-1])
        for j, row in enumerate(rows[: len(products)], first):
            self.h[j, :m] = self.h[:m, j] = row[:m]

    def subtract_diagonal(self, trial: np.ndarray, product: np.ndarray) -> None:
        """Overwrite the next trial vector with its U."""
        space, j = self.space, len(self.products)
        self._shifts.append(self.h[j, j])
        kernel = typed(kernels.subtract_diagonal, space.diagonal)
        kernel(trial, product, space.diagonal, self._shifts[j], threads_for(4 * space.n))

    def add_product(self, u: np.ndarray, accuracy: Accuracy) -> None:
        """Round and append what `subtract_diagonal` has left, which may be kept."""
        space, j = self.space, len(self.products)
        self.errors.append(space.keep(self.products, u, accuracy))
        if space.dot is not None and self.products.packed:
            self.products.combine(-np.ones((1, 1)), [u], keep=1.0, first=j)
            self.errors[j] = space.norm(u)

    def solve(self, m: int) -> tuple[np.ndarray, np.ndarray]:
        """Ritz values, and coefficients (roots, m), in the first `m` vectors."""
        whiten = self._whiten[:m, :m]
        values, vectors, info = dsyevd(whiten @ self.h[:m, :m] @ whiten.T)
        if info:
            raise np.linalg.LinAlgError("The projected matrix could not be diagonalised.")
        return values, vectors.T @ whiten

    def contracted(
        self, coefs: np.ndarray, errors: Sequence[float], spread: float, batch: int
    ) -> tuple["Subspace", np.ndarray]:
        """An orthonormal basis for the rows V c, with its products, and the rows in that basis.

        The diagonal must be known. Rows that depend on earlier ones add no vector. Packing adds
        about `errors` to the products: by rounding them, and by rounding their vectors, whose
        error H - e multiplies by up to `spread`. `batch` vectors are formed at once.
        """
        m = coefs.shape[1]
        whiten = self._whiten[:m, :m]
        rows = np.linalg.solve(whiten.T, coefs.T)
        q, r = np.linalg.qr(rows)
        kept = abs(r.diagonal()) > 1e-10
        if not kept.all():
            q = np.linalg.qr(rows[:, : kept.size][:, kept])[0]
        basis, new, count = np.ascontiguousarray(q.T @ whiten), Subspace(self.space), q.shape[1]
        inherited = abs(basis) @ self.errors
        pairs = (self.trials, new.trials, spread), (self.products, new.products, 1.0)
        for old, store, gain in pairs:
            for first in range(0, count, batch):
                xs = [np.empty(self.space.n) for _ in basis[first : first + batch]]
                old.combine(basis[first : first + batch], xs)
                for k in range(first, first + len(xs)):
                    accuracy = Accuracy(errors[k] / gain)
                    inherited[k] += gain * self.space.keep(store, xs.pop(0), accuracy)
        new.h, new._whiten = np.zeros((2, 2 * m, 2 * m))
        new.h[:count, :count] = basis @ self.h[:m, :m] @ basis.T
        new._whiten[:count, :count] = np.eye(count)
        new.errors, new._shifts = inherited.tolist(), [0.0] * count
        return new, rows.T @ q

    def vector(self, coefs: np.ndarray) -> np.ndarray:
        """V c."""
        x = np.empty(self.space.n)
        self.trials.combine(coefs[None], [x])
        return x

    def product(self, j: int) -> np.ndarray:
        """H V_j, to the accuracy with which it is stored."""
        factor = self._shifts[j] if self.space.diagonal is None else self.space.diagonal
        return self.products.unpack(j) + factor * self.trials.unpack(j)

    def residuals(
        self, coefs: np.ndarray, energies: np.ndarray, poles: np.ndarray | None = None
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """(H - e) V c for each row c, over (diagonal - pole) if asked, and its norm before."""
        space = self.space
        out = [np.empty(space.n) for _ in energies]
        if space.diagonal is None:
            self.products.combine(coefs, out)
            shifts = np.array(self._shifts) - energies[:, None]
            self.trials.combine(coefs * shifts, out, keep=1.0)
        else:
            squares = self.trials.residuals(
                self.products, coefs, space.diagonal, energies, poles, out
            )
            if space.dot is None:
                return out, np.sqrt(space.sum(squares))
        return out, np.array([space.norm(r) for r in out])
