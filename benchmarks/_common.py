"""Timing, peak memory and reporting, shared by the benchmark scripts."""

import json
import multiprocessing
import os
import platform
import re
import resource
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pyscf_ext import _native
from pyscf_ext._files import atomic_path

DOCS = Path(__file__).resolve().parent.parent / "docs"
RESULTS = Path(__file__).resolve().parent / "results"


def digits(value: float) -> str:
    """Three significant digits, without an exponent."""
    return np.format_float_positional(value, 3, fractional=False, trim="-")


@dataclass
class Timing:
    """The wall times of one piece of work, in seconds, and what its last run returned."""

    seconds: list[float] = field(default_factory=list)
    result: Any = None

    @property
    def median(self) -> float:
        return float(np.median(self.seconds))

    def text(self, scale: float = 1) -> str:
        """The median and the range, times `scale` (1e3 for milliseconds)."""
        if len(self.seconds) == 1:
            return f"{digits(scale * self.median)} (one run)"
        low, high = (digits(scale * end(self.seconds)) for end in (min, max))
        return f"{digits(scale * self.median)} ({low} to {high})"

    __str__ = text


def alternate(
    works: Mapping[str, Callable[[], Any]], repeat: int = 3, once: Iterable[str] = ()
) -> dict[str, Timing]:
    """Time each work in turn, `repeat` times over, so that all meet the same noise.

    Those named in `once` take minutes, and run in the first round only.
    """
    timings, single = {name: Timing() for name in works}, set(once)
    for lap in range(repeat):
        for name, work in works.items():
            if lap == 0 or name not in single:
                timings[name].result = None  # frees the last one
                start = time.perf_counter()
                timings[name].result = work()
                timings[name].seconds.append(time.perf_counter() - start)
    return timings


def timed(work: Callable[[], Any], repeat: int = 1) -> tuple[float, Any]:
    """The median wall time of `repeat` calls, and the last result."""
    timing = alternate({"": work}, repeat)[""]
    return timing.median, timing.result


def headline(work: str, peer: str, ours: Timing, theirs: Timing, size: int = 0) -> dict[str, Any]:
    """One comparison with another program, for the overview. `size` counts the atoms, if any."""
    return {
        "work": work,
        "peer": peer,
        "ours": ours.seconds,
        "theirs": theirs.seconds,
        "size": size,
    }


def find_peer(program: str, variable: str) -> str | None:
    """The program that `variable` names, or else `program` on the PATH. Says so if it is absent."""
    path = shutil.which(os.environ.get(variable) or program)
    if path is None:
        print(f"Skipped {program}: put it on the PATH, or set {variable}.", file=sys.stderr)
    return path


def peak_bytes() -> int:
    """The largest resident memory of this process so far."""
    status = Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would include the parent's memory at the fork
        return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _with_peak(function: Callable[..., Any], args: tuple[Any, ...]) -> tuple[Any, int]:
    return function(*args), peak_bytes()


def in_fresh_process(function: Callable[..., Any], *args: Any) -> tuple[Any, int]:
    """The result of a module-level function in a new process, and that process's peak bytes."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, args).result()


def dgemm_gflops(n: int = 2000) -> float:
    """The speed of a square `dgemm` with the current threads."""
    a = np.random.default_rng(0).random((n, n))
    return 2 * n**3 / timed(lambda: a @ a, 3)[0] / 1e9


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _hardware() -> str:
    info = Path("/proc/cpuinfo")
    models = re.findall(r"model name\s*: (.*)", info.read_text()) if info.exists() else []
    processor = models[0] if models else platform.machine()
    return f"{processor}, {_native.instruction_set()}, {_native.num_threads()} threads"


def report(title: str, *paragraphs: str, headlines: Iterable[dict[str, Any]] = ()) -> None:
    """Print one section; with `--write`, store it in results/, from which page.py makes the docs.

    A section replaces the stored one of the same title.
    """
    arguments = [word for word in sys.argv[1:] if word != "--write"]
    command = " ".join(["python", f"benchmarks/{Path(sys.argv[0]).name}", *arguments])
    if core := os.environ.get("OPENBLAS_CORETYPE"):
        command = f"OPENBLAS_CORETYPE={core} {command}"
    print(
        "\n\n".join([f"## {title}", f"`{command}` on {_hardware()}.", *paragraphs, ""]), flush=True
    )
    if "--write" in sys.argv:
        record = {"title": title, "command": command, "hardware": _hardware()}
        content = record | {
            "lines": "\n\n".join(paragraphs).splitlines(),
            "headlines": [*headlines],
        }
        name = "-".join(re.findall(r"[a-z0-9]+", title.lower()))
        RESULTS.mkdir(exist_ok=True)
        with atomic_path(RESULTS / f"{name}.json") as temporary:
            temporary.write_text(json.dumps(content, indent=1, ensure_ascii=False) + "\n", "utf-8")


def main(**cases: Callable[[], None]) -> None:
    """Run the cases named on the command line, or all of them."""
    wanted = [word for word in sys.argv[1:] if word != "--write"] or list(cases)
    if unknown := [name for name in wanted if name not in cases]:
        sys.exit(f"Unknown case {unknown[0]!r}. Use --write and any of: {', '.join(cases)}.")
    for name in wanted:
        cases[name]()
