"""Occupation strings and spaces of determinants."""

from pyscf_ext.fci.space._strings import address, occupations

__all__ = ["address", "occupations"]
