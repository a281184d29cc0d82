"""Broadened absorption spectra, of one geometry or of an ensemble. See docs/spectra.md."""

from pyscf_ext.spectra._absorption import absorption
from pyscf_ext.spectra._spectrum import Spectrum

__all__ = ["Spectrum", "absorption"]
