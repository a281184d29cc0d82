"""Answer one request."""

import argparse
import sys
import time
from pathlib import Path

import numpy as np

from pyscf_ext._files import PathLike, atomic_path, damaged
from pyscf_ext.dynamics.drivers.sharc import _save
from pyscf_ext.dynamics.drivers.sharc._method import calculation, read_method
from pyscf_ext.dynamics.drivers.sharc._output import Results, output
from pyscf_ext.dynamics.drivers.sharc._request import Request, read_request
from pyscf_ext.dynamics.surfaces import ConvergenceError, TrackedSurfaces, surfaces_of

_METHOD_FILE = "pyscf_ext.toml"


def answer(request_file: PathLike, method_file: PathLike | None = None) -> Path:
    """Compute what SHARC asks for, and return the path of the answer: QM.out for QM.in.

    Step n always starts from what step n - 1 saved, so a repeated step gives the same states with
    the same phases. Nothing is saved unless all went well.

    Args:
        request_file: SHARC's QM.in.
        method_file: The TOML file that names the method; by default pyscf_ext.toml beside it.

    Raises:
        ValueError: A file is malformed, or asks for what cannot be served. The line is named.
        ConvergenceError: The electronic structure failed.
    """
    start, path = time.perf_counter(), Path(request_file)
    if not path.is_file():
        raise ValueError(f"The request {path} does not exist.")
    target = path.with_suffix(".out")
    if path.suffix.lower() == ".out":
        raise ValueError(f"The answer to {path} would replace it. Name the request QM.in.")
    target.unlink(missing_ok=True)  # or SHARC would read the last step's, if this one fails
    request = read_request(path)
    method = read_method(path.with_name(_METHOD_FILE) if method_file is None else Path(method_file))
    if "nacdr" in request.lines and method.options["method"] != "casscf":
        raise request.error(
            "nacdr",
            "NACDR is not supported: only casscf has coupling vectors. Put `coupling overlap`,"
            " `nogradcorrect` and `ekincorrect parallel_vel` into SHARC's input.",
        )
    if request.savedir.exists() and not request.savedir.is_dir():
        raise request.error("savedir", f"{request.savedir} is not a folder.")
    charge = method.options.get("charge", 0) if request.charge is None else request.charge
    identity = method.identity | {"atoms": " ".join(request.symbols), "charge": charge}
    identity |= {"states": request.nstates, "multiplicity": request.multiplicity}
    step = _save.step_of(request)
    previous = _save.load_previous(request, step, identity)

    try:
        surfaces = surfaces_of(calculation(method, request, previous.memory if previous else {}))
        tracked = TrackedSurfaces(surfaces, method.options.get("moving_basis", False))
        if previous:
            tracked.recall(previous.coords, previous.memory)
    except (LookupError, TypeError) as error:
        if previous is None:
            raise
        raise damaged(request.savedir, f"step {step - 1}: {error!r}") from error
    results = _compute(request, tracked, charge)
    _save.save(request, step, _save.Saved(identity, request.coords, tracked.memory()))
    with atomic_path(target) as temporary:
        temporary.write_text(output(request, results, time.perf_counter() - start), "ascii")
    return target


def _compute(request: Request, tracked: TrackedSurfaces, charge: int) -> Results:
    surfaces, n = tracked.surfaces, request.nstates
    energies, step = tracked.move(request.coords)
    signs = np.outer(step.signs, step.signs)[:n, :n, None]
    dipoles = surfaces.dipoles()[:n, :n] if "dm" in request.lines else np.zeros((n, n, 3))
    gradients = {i: surfaces.gradient(i) for i in sorted({i % n for i in request.gradients})}
    couplings = {}
    for a, b in request.couplings:
        i, j = a % n, b % n
        if a // n == b // n and i != j and (i, j) not in couplings:
            couplings[i, j] = signs[i, j] * surfaces.coupling(i, j) / (energies[j] - energies[i])
            couplings[j, i] = -couplings[i, j]
    overlap = step.overlap[:n, :n]
    return Results(charge, energies[:n], overlap, signs * dipoles, gradients, couplings)


def main(argv: list[str]) -> int:
    """The command line, from the words after "sharc". Returns the exit status."""
    parser = argparse.ArgumentParser(
        prog="python -m pyscf_ext sharc", description="Answer a request of SHARC's, in QM.out."
    )
    parser.add_argument("request", help="the file that SHARC wrote, QM.in")
    parser.add_argument(
        "--method", help=f"the TOML file of the method (default: {_METHOD_FILE} beside the request)"
    )
    options = parser.parse_args(argv)
    try:
        answer(options.request, options.method)
    except (ValueError, NotImplementedError, OSError, ConvergenceError) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0
