"""What every compiled kernel needs: the instruction set, the thread count and BLAS limits."""

import os
import warnings
from functools import cache
from importlib import import_module, metadata
from importlib.util import find_spec
from types import ModuleType

from pyscf import lib

from pyscf_ext import __version__
from pyscf_ext._native._blas import libraries, serial_blas

__all__ = ["describe", "instruction_set", "load_kernel", "num_threads", "serial_blas"]

_cpu = import_module("pyscf_ext._native._cpu")

INSTRUCTION_SETS = ("baseline", "avx2", "avx512")


def supported_instruction_sets() -> tuple[str, ...]:
    """The instruction sets that this processor runs and this build holds, lowest first."""
    runnable = INSTRUCTION_SETS[: _cpu.isa_level() + 1]
    return tuple(isa for isa in runnable if find_spec(f"{__name__}._probe_{isa}"))


@cache
def instruction_set() -> str:
    """The best supported instruction set, or the one that PYSCF_EXT_ISA names."""
    supported = supported_instruction_sets()
    wanted = os.environ.get("PYSCF_EXT_ISA") or supported[-1]
    if wanted not in supported:
        raise ValueError(
            f"PYSCF_EXT_ISA={wanted!r} is not available here. Use one of: {', '.join(supported)}."
        )
    if import_module(f"{__name__}._probe_{wanted}").is_fallback():
        warnings.warn(
            "pyscf_ext was built for another instruction set, and its baseline kernels are barely"
            " optimised. For full speed, install it again with PYSCF_EXT_BUILD_ISA="
            f"{INSTRUCTION_SETS[_cpu.isa_level()] if len(supported) == 1 else wanted}.",
            stacklevel=2,
        )
    return wanted


@cache
def load_kernel(name: str) -> ModuleType:
    """Import the compiled module of this full name, for the instruction set in use."""
    variant = f"{name}_{instruction_set()}"
    return import_module(variant if find_spec(variant) else name)


def num_threads() -> int:
    """Threads for a `prange`: PySCF's count, since its wheel has an OpenMP runtime of its own."""
    return max(1, lib.num_threads()) if _cpu.has_openmp() else 1


def describe() -> str:
    """The text that `show_config` prints."""
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in ("pyscf", "numpy", "scipy"))
    bits = 64 * load_kernel(f"{__name__}._probe").vector_length()
    lines = [
        f"pyscf_ext {__version__} ({versions})",
        f"instruction set: {instruction_set()}, {bits}-bit vectors"
        f" (available: {', '.join(supported_instruction_sets())})",
        f"threads: {num_threads()}" + ("" if _cpu.has_openmp() else " (built without OpenMP)"),
    ]
    for blas in libraries().info():
        lines.append(
            f"BLAS: {blas['internal_api']} {blas['version']} {blas.get('architecture') or ''},"
            f" threads: {blas['num_threads']} ({os.path.basename(blas['filepath'])})"
        )
    return "\n".join(lines)
