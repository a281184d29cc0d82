"""Follow electronic states along a trajectory or a scan."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from pyscf import lib
from pyscf.lib import logger

from pyscf_ext import _checks
from pyscf_ext.overlap import _couplings
from pyscf_ext.overlap._phases import barely_changed, follow_states
from pyscf_ext.overlap.states import OverlapOptions, States, snapshot
from pyscf_ext.overlap.states._interface import overlap_of


@dataclass(frozen=True)
class TrackedStep:
    """What happened to the states in one step. States are numbered as the calculation has them.

    Attributes:
        overlap: <i(previous)|j(now)> with continuous phases; the identity at the first step.
        signs: The factor, 1 or -1, that gives each current state its continuous phase. Apply it to
            transition dipoles and coupling vectors of the same calculation.
        successors: The current state that each previous one most resembles, or -1 if none is left.
        lost_norm: The part of each previous state that lies outside the current ones, judged from
            `overlap / common_factor`.
        common_factor: What all overlaps are scaled by because orbitals, the cores above all, have
            followed their atoms. It couples no states.
    """

    overlap: np.ndarray
    signs: np.ndarray
    successors: np.ndarray
    lost_norm: np.ndarray
    common_factor: float = 1.0

    @property
    def crossings(self) -> list[tuple[int, int]]:
        """The trivial crossings: (i, j) where over half of previous state i is now state j."""
        return [
            (i, j)
            for i, j in enumerate(self.successors.tolist())
            if j not in (i, -1) and (self.overlap[i, j] / self.common_factor) ** 2 > 0.5
        ]

    def coupling(self, dt: float, scheme: str = "log") -> np.ndarray:
        """<i|d/dt j> over this step, (nstates, nstates). The tracker has warned of lost norm.

        Args:
            dt: The step, in atomic units.
            scheme: 'log', 'npi' or 'hst', as in `time_derivative_coupling`.
        """
        return _couplings.time_derivative_coupling(self.overlap, dt, scheme, lost_norm_tol=1.0)


class StateTracker(lib.StreamObject):
    """Keeps the phases of states continuous, and reports trivial crossings and lost norm.

    Call `update` once per geometry. The calculation is copied and never changed, so a scanner may
    be passed again and again. The first step's signs follow a fixed convention: no result depends
    on the signs that orbitals and states happen to come with.

    Args:
        y_treatment, moving_basis: As in `CISOverlap`.
        lost_norm_tol: Issue a `LostNormWarning` when a state loses more of its norm than this.

    Attributes:
        signs: The factors, 1 or -1, that give the current states their continuous phases.
        labels: For each current state, the first step's state that it descends from, following
            character through crossings; -1 for one that entered later.
    """

    _keys = {"y_treatment", "lost_norm_tol", "moving_basis", "signs", "labels"}

    def __init__(
        self,
        y_treatment: str = "xx-yy",
        lost_norm_tol: float = _couplings.LOST_NORM_TOL,
        moving_basis: bool = False,
    ) -> None:
        self.y_treatment = y_treatment
        self.lost_norm_tol = lost_norm_tol
        self.moving_basis = moving_basis
        self.verbose = logger.NOTE
        self.reset()

    def reset(self) -> "StateTracker":
        """Forget the previous step."""
        self._previous: States | None = None
        self.signs = np.empty(0)
        self.labels = np.empty(0, dtype=int)
        return self

    def restart(self, td_or_mc: object, signs: ArrayLike) -> None:
        """Take a calculation as the previous step, as when a run is resumed.

        Args:
            td_or_mc: Whatever `update` takes.
            signs: The tracker's `signs` (nstates,) just after it had that calculation.
        """
        states, factors = snapshot(td_or_mc), _checks.real_array(signs, "signs", ndim=1)
        if len(factors) != len(states) or np.any(abs(factors) != 1):
            raise ValueError(f"signs={factors} must hold 1 or -1 for each of {len(states)} states.")
        self._previous, self.signs, self.labels = states, factors.copy(), np.arange(len(states))

    def update(self, td_or_mc: object) -> TrackedStep:
        """Take the states of the next geometry, and compare them with the previous ones.

        Args:
            td_or_mc: Whatever `CISOverlap` or `CIOverlap` takes, or a scanner of it.
        """
        tolerance = _checks.positive(self.lost_norm_tol, "lost_norm_tol")
        options = OverlapOptions(y_treatment=self.y_treatment, moving_basis=self.moving_basis)
        previous, current = self._previous, snapshot(td_or_mc)
        if previous is None:
            self.restart(current, current.standard_signs())
            n = len(current)
            return TrackedStep(np.eye(n), self.signs.copy(), np.arange(n), np.zeros(n))
        if not previous.accepts(current) and not current.accepts(previous):
            raise TypeError(
                f"{type(previous).__name__} and {type(current).__name__} cannot be tracked"
                " together; call reset() first."
            )
        s = self.signs[:, None] * overlap_of(previous, current, options)
        bra, ket = (previous, current) if previous.accepts(current) else (current, previous)
        factor = min(max(bra.common_factor(ket, options), _couplings.largest_norm(s)), 1.0) or 1.0
        relative = s / factor
        lost = _couplings.lost_norm(relative)
        _couplings.warn_of_lost_norm(lost, tolerance, stacklevel=2)
        if barely_changed(relative):
            signs, successors = np.sign(np.diagonal(s)), np.arange(len(s))
        else:
            # An overlap that vanishes by symmetry gives no sign; then the convention decides.
            standard = current.standard_signs()
            signs, successors = follow_states(
                np.where(abs(relative) < 1e-10, 0, relative * standard)
            )
            signs *= standard
        step = TrackedStep(s * signs, signs.copy(), successors, lost, factor)
        labels = np.full(len(signs), -1)
        followed = (successors >= 0) & (lost < 0.5)
        labels[successors[followed]] = self.labels[followed]
        self._previous, self.signs, self.labels = current, signs, labels
        for before, after in step.crossings:
            logger.note(self, "Trivial crossing: state %d is now state %d", before, after)
        return step
