"""The save directory: one file for each step, from which the next one starts."""

import json
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pyscf_ext._files import damaged, read_array, read_hdf5, write_hdf5
from pyscf_ext.dynamics.drivers.sharc._request import Request

_FORMAT, _VERSION = "sharc", 1


@dataclass(frozen=True)
class Saved:
    """The states of one step. `identity` names the molecule and the method."""

    identity: dict[str, object]
    coords: np.ndarray
    memory: dict[str, np.ndarray]


def _files(request: Request) -> dict[int, Path]:
    named = ((re.fullmatch(r"pyscf_ext\.(\d+)\.h5", p.name), p) for p in request.savedir.glob("*"))
    return {int(match[1]): path for match, path in named if match}


def step_of(request: Request) -> int:
    """The request's step; without the keyword, as SHARC 3's words or the directory say."""
    if request.step is not None and request.step >= 0:
        return request.step
    last = max(_files(request), default=-1)
    if "init" in request.lines:
        return 0
    return max(last, 0) if request.lines.keys() & {"samestep", "restart"} else last + 1


def load_previous(request: Request, step: int, identity: dict[str, object]) -> Saved | None:
    """What step - 1 left, or None for step 0."""
    if step == 0:
        for key in sorted(request.lines.keys() & {"overlap", "phases"}):
            raise request.error(key, f"{key.upper()} needs an earlier step, but this is step 0.")
        return None
    files = _files(request)
    if step - 1 not in files:
        raise request.error(
            "step",
            f"step {step} starts from step {step - 1}, but the save directory {request.savedir}"
            f" holds {f'only steps {sorted(files)}' if files else 'none'}.",
        )
    with read_hdf5(files[step - 1], _FORMAT, _VERSION) as file:
        memory = {name: read_array(file["restart"], name) for name in file["restart"]}
        coords = read_array(file, "coords")
        try:
            saved = Saved(dict(json.loads(file.attrs["identity"])), coords, memory)
        except ValueError as error:
            raise damaged(files[step - 1], f"identity: {error}") from error
        arrays = [coords, memory["signs"], *memory.values()]
        if not all(a.dtype.kind != "c" and np.isfinite(a).all() for a in arrays):
            raise damaged(files[step - 1], "it holds what is not a finite real number")
    keys = sorted(identity.keys() | saved.identity.keys())
    if changed := [key for key in keys if identity.get(key) != saved.identity.get(key)]:
        before = ", ".join(f"{key}={saved.identity.get(key)!r}" for key in changed)
        raise request.error(
            "step", f"step {step - 1} was another calculation ({before}). Match it, or start at 0."
        )
    return saved


def save(request: Request, step: int, saved: Saved) -> None:
    """Store the step. The one before always stays, so that this one can be repeated."""
    request.savedir.mkdir(parents=True, exist_ok=True)
    files = _files(request)
    for later in sorted((n for n in files if n > step), reverse=True):
        files[later].unlink()  # they came from an earlier try at this step
    with write_hdf5(request.savedir / f"pyscf_ext.{step}.h5", _FORMAT, _VERSION) as file:
        file.attrs["identity"], file["coords"] = json.dumps(saved.identity), saved.coords
        file.create_group("restart").update(saved.memory)
    for number, path in files.items():
        # Two, since an adaptive integrator may go back by a step.
        if request.retain >= 0 and number < step - max(request.retain, 2):
            path.unlink()
