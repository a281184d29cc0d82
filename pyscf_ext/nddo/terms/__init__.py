"""The terms of the NDDO energy."""

from pyscf_ext.nddo.terms._bonds import bonds_of
from pyscf_ext.nddo.terms._corrections import PeptideBonds, PlanarNitrogen, TripleBonds
from pyscf_ext.nddo.terms._coulomb import Coulomb
from pyscf_ext.nddo.terms._folding import FoldedBasis, Repeats
from pyscf_ext.nddo.terms._hydrogen_bonds import HydrogenBonds, HydrogenRepulsion
from pyscf_ext.nddo.terms._offsite import Offsite
from pyscf_ext.nddo.terms._onsite import Atoms, OneCentre, atoms_of, inner

__all__ = [
    "Atoms",
    "Coulomb",
    "FoldedBasis",
    "HydrogenBonds",
    "HydrogenRepulsion",
    "Offsite",
    "OneCentre",
    "PeptideBonds",
    "PlanarNitrogen",
    "Repeats",
    "TripleBonds",
    "atoms_of",
    "bonds_of",
    "inner",
]
