"""What DFTB and NDDO share: the SCF loop, mixing, electrostatics, scanners and ASE.

The ASE calculator is `pyscf_ext.semiempirical.ase.Calculator`.
"""

from importlib import import_module
from types import ModuleType

from pyscf_ext.semiempirical._method import SemiempiricalSCF
from pyscf_ext.semiempirical.drivers._gradients import Gradients
from pyscf_ext.semiempirical.drivers._hessian import Hessian
from pyscf_ext.semiempirical.drivers._xlbomd import XLBOMD

__all__ = ["XLBOMD", "Gradients", "Hessian", "SemiempiricalSCF"]


def __getattr__(name: str) -> ModuleType:
    if name == "ase":  # it needs an optional package
        return import_module(f"{__name__}.ase")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
