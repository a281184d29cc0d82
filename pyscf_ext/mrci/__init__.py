"""Multireference and restricted-active-space CI: `MRCI(mc).run()`. See docs/mrci.md."""

from pyscf_ext.mrci._methods import MRCI, RASCI
from pyscf_ext.mrci._restricted import RestrictedCI
from pyscf_ext.mrci.space._space import Space

__all__ = ["MRCI", "RASCI", "RestrictedCI", "Space"]
