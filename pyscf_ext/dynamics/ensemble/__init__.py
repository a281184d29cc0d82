"""Initial conditions, and many trajectories from them."""

from pyscf_ext.dynamics.ensemble._excite import Start, excite
from pyscf_ext.dynamics.ensemble._run import Ensemble, run_ensemble
from pyscf_ext.dynamics.ensemble._wigner import wigner

__all__ = ["Ensemble", "Start", "excite", "run_ensemble", "wigner"]
