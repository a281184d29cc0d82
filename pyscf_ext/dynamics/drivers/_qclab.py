"""A calculator for the ab initio surface hopping of QC Lab."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pyscf_ext import _checks
from pyscf_ext.dynamics.surfaces import Surfaces, TrackedSurfaces, surfaces_of

if TYPE_CHECKING:
    from qclab import Model

_Values = dict[str, Any]  # QC Lab passes everything in dictionaries
_PROPERTIES = ("energy", "gradient", "derivative_coupling", "wf_overlaps")
_SAME_GEOMETRY = 1e-10  # bohr; QC Lab's complex coordinates round positions at each kick
_PER_ANGSTROM = 1.8897259886  # QC Lab's own factor, by which it divides the couplings again


class _Path:
    """One trajectory's states, with signs under which each overlaps positively with its past.

    QC Lab flips a state whose overlap is negative, but forgets that by the next step.
    """

    def __init__(self, surfaces: Surfaces, moving_basis: bool) -> None:
        self.tracked = TrackedSurfaces(surfaces, moving_basis)
        self.coords = self.before = self.energies = self.overlap = self.signs = np.empty(0)
        self._flips = np.ones(1)

    def go(self, coords: np.ndarray) -> None:
        if _same(coords, self.coords):
            return
        self.energies, step = self.tracked.move(coords)
        # QC Lab takes (S - S^T) / 2 dt as it is, so the cores' factor would weaken every coupling.
        overlap = self._flips[:, None] * step.overlap / step.common_factor
        self._flips = np.where(overlap.diagonal() < 0, -1.0, 1.0)
        self.overlap, self.signs = overlap * self._flips, step.signs * self._flips
        # It multiplies a column by the sign of its diagonal, which must thus not be zero.
        np.fill_diagonal(self.overlap, self.overlap.diagonal().clip(np.finfo(float).tiny))
        self.before, self.coords = self.coords, coords


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and abs(a - b).max() < _SAME_GEOMETRY


def _scale(model: "Model") -> np.ndarray:
    """m h in QC Lab's coordinate z = sqrt(m h / 2) q + i p / sqrt(2 m h)."""
    return model.constants.classical_coordinate_mass * model.constants.classical_coordinate_weight


def _positions(model: "Model", z: np.ndarray) -> np.ndarray:
    return (z.real * np.sqrt(2 / _scale(model))).reshape(-1, 3)


class QCLabCalculator:
    """The ingredient `ab_initio_property_calculator` of QC Lab's model `AbInitio`.

    It gives energies, gradients, overlaps and, for SA-CASSCF, derivative couplings. Each
    trajectory of a batch starts from its own last step. `qclab_model` makes a model with it.

    Args:
        td_or_mc: The method, as for `SurfaceHopping`. It is not changed.
        moving_basis: In overlaps, take the basis functions as moving with their atoms.
    """

    def __init__(self, td_or_mc: object, moving_basis: bool = False) -> None:
        _checks.choice(moving_basis, "moving_basis", (False, True))
        if not surfaces_of(td_or_mc).symbols:
            raise ValueError(
                "QC Lab's ab initio model needs atoms; it has its own diabatic models."
            )
        self.method, self.moving_basis = td_or_mc, moving_basis

    def __deepcopy__(self, memo: object) -> "QCLabCalculator":
        return self  # it never changes

    def __getstate__(self) -> dict[str, object]:
        import loky  # for QC Lab's parallel drivers: PySCF makes classes at run time

        return vars(self) | {"method": loky.wrap_non_picklable_objects(self.method, False)}

    def __call__(
        self, model: "Model", parameters: _Values, batch_size: int, property_dict: _Values
    ) -> np.ndarray:
        """The requested properties: a dictionary for each of `batch_size` trajectories.

        Args:
            model: QC Lab's model.
            parameters: QC Lab's store for one batch, in which the states are kept.
            batch_size: The number of trajectories.
            property_dict: For each property its arguments, arrays over the trajectories.
        """
        if unknown := sorted(property_dict.keys() - set(_PROPERTIES)):
            raise NotImplementedError(f"There is no {unknown[0]!r}, only {', '.join(_PROPERTIES)}.")
        paths: list[_Path] = parameters.setdefault("pyscf_ext", [])
        while len(paths) < batch_size:
            paths.append(_Path(self._surfaces(model), self.moving_basis))
        results: list[_Values] = [{} for _ in range(batch_size)]
        for index, result in enumerate(results):
            for name, batch in property_dict.items():
                own = {k: v[index] if isinstance(v, np.ndarray) else v for k, v in batch.items()}
                result[name] = None
                if own.get("calc_property", True):
                    coords, path = _positions(model, own["z"]), paths[index]
                    if batch_size < len(paths):  # the model asks again, for any one trajectory
                        path = next((p for p in paths if _same(p.coords, coords)), path)
                    result |= _property(model, path, coords, name, own, len(property_dict) == 1)
        return np.array(results)

    def _surfaces(self, model: "Model") -> Surfaces:
        surfaces, constants = surfaces_of(self.method), model.constants
        if [str(name).capitalize() for name in constants.atom_names] != list(surfaces.symbols):
            raise ValueError(
                f"The model's atoms are {list(constants.atom_names)}, but the method's are"
                f" {surfaces.symbols}."
            )
        if np.ptp(np.reshape(constants.classical_coordinate_mass, (-1, 3)), axis=1).any():
            raise ValueError(
                "The model gives the x, y and z of an atom different masses, as AbInitio of QC Lab"
                " 1.3 does for unlike atoms. Make the model with dynamics.drivers.qclab_model."
            )
        return surfaces


def _property(
    model: "Model", path: _Path, coords: np.ndarray, name: str, own: Mapping[str, Any], alone: bool
) -> _Values:
    surfaces, n = path.tracked.surfaces, model.constants.num_quantum_states
    path.go(coords)
    if len(path.energies) < n:
        raise ValueError(f"num_quantum_states={n}, but the method has {len(path.energies)} states.")
    if name == "energy":
        # QC Lab hands the amplitudes back for the next overlap; the path has them already.
        return {name: path.energies[:n], "excited_amplitudes": path.signs}
    if name == "gradient":
        states, gradients = own.get("state_inds_gradient"), np.zeros((*coords.shape, n))
        for state in range(n) if states is None else np.ravel(states).tolist():
            gradients[:, :, state] = surfaces.gradient(state)
        return {name: gradients}
    if name == "wf_overlaps":
        if _same(before := _positions(model, own["z_previous"]), coords):
            return {name: np.eye(n)}
        if not _same(before, path.before):
            raise ValueError("wf_overlaps needs z_previous to be the trajectory's last geometry.")
        return {name: path.overlap[:n, :n]}
    pair = own.get("state_inds_derivative_coupling")
    if not surfaces.has_coupling:
        if (alone and pair is None) or not model.get("rescaling_direction_fssh")[1]:
            raise NotImplementedError(
                "This method has no derivative couplings. Keep use_wf_overlaps_for_adb_connection"
                " on, and give the model a rescaling_direction_fssh, as qclab_model does."
            )
        return {}
    pairs = [(a, b) for b in range(n) for a in range(b)] if pair is None else [tuple(pair.tolist())]
    e, signs = path.energies, path.signs
    vectors = {
        (a, b): _PER_ANGSTROM * signs[a] * signs[b] * surfaces.coupling(a, b) / (e[b] - e[a])
        for a, b in pairs
        if a != b
    }
    return {name: vectors}


def _init_model(model: "Model", parameters: object) -> None:
    """In place of QC Lab's, which orders masses by axis but positions by atom."""
    constants = model.constants
    constants.num_classical_coordinates = 3 * len(constants.atom_names)
    constants.classical_coordinate_mass = np.repeat(constants.atom_masses, 3)
    constants.classical_coordinate_weight = np.ones(constants.num_classical_coordinates)
    constants.init_position = np.ravel(constants.atom_positions)


def _init_classical(model: "Model", parameters: object, seed: np.ndarray) -> np.ndarray:
    starts, scale = model.constants.initial_conditions, _scale(model)
    if max(seed) >= len(starts):
        raise ValueError(
            f"The trajectory of seed {max(seed)} has no initial condition: there are {len(starts)}."
            " Draw more, or lower num_trajs."
        )
    q, v = starts[seed].reshape(len(seed), 2, -1).swapaxes(0, 1)
    p = model.constants.classical_coordinate_mass * v
    return np.sqrt(scale / 2) * q + 1j * p / np.sqrt(2 * scale)


def _along_momentum(model: "Model", parameters: object, z: np.ndarray, **states: int) -> np.ndarray:
    return z.imag.astype(complex)


def qclab_model(
    td_or_mc: object,
    initial_conditions: Sequence[tuple[ArrayLike, ArrayLike]],
    moving_basis: bool = False,
) -> "Model":
    """QC Lab's `AbInitio` model on one of our methods, for `FewestSwitchesSurfaceHoppingAbInitio`.

    A hop changes the momentum along the derivative coupling, or along itself if there is none.

    Args:
        td_or_mc: The method, as for `SurfaceHopping`. It is solved once, to count its states.
        initial_conditions: Pairs (coords, velocities), each (natm, 3) in atomic units, as from
            `wigner`. The trajectory with QC Lab's seed i starts from pair i.
        moving_basis: In overlaps, take the basis functions as moving with their atoms.
    """
    models = _checks.optional_module("qclab.models", "qclab")
    calculator, surfaces = QCLabCalculator(td_or_mc, moving_basis), surfaces_of(td_or_mc)
    expected = (2, len(surfaces.masses), 3)
    if not len(initial_conditions) or any(len(start) != 2 for start in initial_conditions):
        raise ValueError(
            "initial_conditions must be pairs (coords, velocities). QC Lab takes the initial state"
            " from sim.initial_state['wf_adb']."
        )
    starts = _checks.real_array(initial_conditions, "initial_conditions")
    if starts.shape[1:] != expected:
        raise ValueError(f"An initial condition has shape {starts.shape[1:]}; expected {expected}.")
    model = models.AbInitio(
        {
            "atom_names": list(surfaces.symbols),
            "atom_masses": surfaces.masses,
            "atom_positions": starts[0, 0],
            "num_quantum_states": len(surfaces.solve(starts[0, 0])),
            "initial_conditions": starts,
        }
    )
    ours = {
        "_init_model": _init_model,
        "ab_initio_property_calculator": calculator,
        "init_classical": _init_classical,
    }
    if not surfaces.has_coupling:
        ours["rescaling_direction_fssh"] = _along_momentum
    model.ingredients = [
        *(pair for pair in model.ingredients if pair[0] not in ours),
        *ours.items(),
    ]
    model.initialize_constants()
    return model
