"""Determinant full CI: `mc.fcisolver = pyscf_ext.fci.FCI(mol)`. See docs/fci.md."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pyscf_ext.fci._fcidump import read_fcidump
    from pyscf_ext.fci._molecule import FCI
    from pyscf_ext.fci._solver import FCISolver
    from pyscf_ext.fci.nevpt._method import NEVPT
    from pyscf_ext.fci.space._space import BlockedVector

__all__ = ["FCI", "NEVPT", "BlockedVector", "FCISolver", "read_fcidump"]

# Names load on first use: the string tables then come without the solver, and `mpi` only if asked.
_HOMES = {
    "FCI": "_molecule",
    "BlockedVector": "space._space",
    "FCISolver": "_solver",
    "NEVPT": "nevpt._method",
    "read_fcidump": "_fcidump",
}


def __getattr__(name: str) -> Any:
    if name == "mpi":
        return import_module(f"{__name__}.mpi")
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "mpi"]
