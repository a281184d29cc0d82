"""Our electronic structure under other programs' dynamics: SHARC and QC Lab."""

from pyscf_ext.dynamics.drivers._qclab import QCLabCalculator, qclab_model

__all__ = ["QCLabCalculator", "qclab_model"]
