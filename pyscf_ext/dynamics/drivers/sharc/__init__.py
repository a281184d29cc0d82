"""An interface for SHARC: `python -m pyscf_ext sharc QM.in` writes QM.out."""

from pyscf_ext.dynamics.drivers.sharc._command import answer, main

__all__ = ["answer", "main"]
