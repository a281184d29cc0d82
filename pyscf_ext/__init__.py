"""Fast overlaps, full CI, Davidson and linear-scaling semiempirical SCF for PySCF.

The parts load on first use, and importing the package changes nothing in PySCF.
"""

from importlib import import_module
from types import ModuleType

__version__ = "0.2.0"

_PARTS = (
    "davidson",
    "density",
    "dftb",
    "dynamics",
    "fci",
    "geometry",
    "mrci",
    "nddo",
    "overlap",
    "samples",
    "semiempirical",
    "sparse",
    "spectra",
)
__all__ = ["show_config", *_PARTS]


def show_config() -> None:
    """Print the versions, the instruction set in use, the thread count and the BLAS."""
    print(import_module("pyscf_ext._native").describe())


def __getattr__(name: str) -> ModuleType:
    if name in _PARTS:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
