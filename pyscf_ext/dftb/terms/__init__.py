"""The terms that only DFTB has."""

from pyscf_ext.dftb.terms._corrections import HalogenCorrection, HydrogenRepulsion
from pyscf_ext.dftb.terms._coulomb import SecondOrder, ThirdOrder
from pyscf_ext.dftb.terms._gamma import MIN_HUBBARD, Cloud
from pyscf_ext.dftb.terms._kinds import Kinds
from pyscf_ext.dftb.terms._onsite import OnsiteThirdOrder
from pyscf_ext.dftb.terms._repulsion import Repulsion
from pyscf_ext.dftb.terms._spin import SpinPolarisation

__all__ = [
    "Cloud",
    "HalogenCorrection",
    "HydrogenRepulsion",
    "Kinds",
    "MIN_HUBBARD",
    "OnsiteThirdOrder",
    "Repulsion",
    "SecondOrder",
    "SpinPolarisation",
    "ThirdOrder",
]
