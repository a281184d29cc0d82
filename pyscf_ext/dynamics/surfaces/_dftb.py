"""Surfaces of TD-DFTB."""

import copy
from typing import TYPE_CHECKING

import numpy as np

from pyscf_ext.dynamics.surfaces._base import ConvergenceError, Memory, Surfaces, UnstableReference
from pyscf_ext.dynamics.surfaces._molecule import nuclear_masses, require
from pyscf_ext.overlap import States, snapshot

if TYPE_CHECKING:
    from pyscf_ext.dftb.response import TDDFT

# Both were tuned on aromatics of 54 and 60 atoms, with steps of 0.5 fs.
_HISTORY = 8  # geometries from which the next charges are predicted
_CUTOFF = 1e-4  # of the singular values of their displacements; lower ones amplify the SCF's noise


class TightBindingSurfaces(Surfaces):
    """The DFTB ground state and its lowest linear-response states, from a private scanner."""

    rescale = "gradient"

    def __init__(self, td: "TDDFT") -> None:
        self._mol = td.mol.copy()
        self._mol.unit, self._mol.symmetry = "Bohr", False
        self.symbols, self.masses = self._mol.elements, nuclear_masses(self._mol)
        self.coords = self._mol.atom_coords()
        self._scanner = copy.copy(td.as_scanner())
        self._scanner._scf = copy.copy(self._scanner._scf).set(chkfile=None, init_guess=None)
        self._memory: Memory = {}

    def _predicted(self, coords: np.ndarray) -> np.ndarray | None:
        """The charges, taken as linear in the coordinates near the last geometries.

        Unlike a polynomial in time, this holds through hops and steps of other lengths.
        """
        if not self._memory:
            return None
        path, charges = self._memory["path"], self._memory["charges"]
        moves = (path[:-1] - path[-1]).reshape(len(path) - 1, coords.size)
        weights = np.linalg.lstsq(moves.T, (coords - path[-1]).ravel(), rcond=_CUTOFF)[0]
        return charges[-1] + weights @ (charges[:-1] - charges[-1])

    def _remember_ground(self, coords: np.ndarray) -> None:
        new = {"path": coords, "charges": self._scanner.site_charges}
        self._memory = {
            name: np.array([*self._memory.get(name, ())[1 - _HISTORY :], value])
            for name, value in new.items()
        }

    def solve(self, coords: np.ndarray) -> np.ndarray:
        from pyscf_ext.dftb import response  # loaded by now, and of no use to other methods

        td = self._scanner
        try:
            td(self._mol.set_geom_(coords, inplace=False), self._predicted(coords))
        except response.UnstableGroundState as error:
            self._remember_ground(coords)
            raise UnstableReference(str(error), td._scf.e_tot) from None
        except response.NotConverged as error:
            raise ConvergenceError(str(error)) from None
        except NotImplementedError as error:
            if not self._memory:
                raise
            raise ConvergenceError(str(error)) from None  # smearing has begun to act
        assert td.xy is not None and td.converged is not None
        assert td.mo_coeff is not None and td.ovlp is not None
        require(td.converged, "the excited states", "td.max_cycle")
        self._remember_ground(coords)
        x, y = (np.array(part) for part in zip(*td.xy, strict=True))
        self._memory |= {"orbitals": td.mo_coeff, "overlap": td.ovlp, "x": x, "y": y}
        return np.append(td._scf.e_tot, td.e_tot)

    def gradient(self, state: int) -> np.ndarray:
        from pyscf_ext.dftb import response

        try:
            return self._scanner.Gradients().set(verbose=0).kernel(state)
        except response.NotConverged as error:
            raise ConvergenceError(str(error)) from None

    def dipoles(self) -> np.ndarray:
        return self._scanner.dipole_matrix()

    def states(self) -> States:
        return snapshot(self._scanner)

    def memory(self) -> Memory:
        return self._memory

    def recall(self, coords: np.ndarray, memory: Memory) -> None:
        self._memory = {name: value for name, value in memory.items() if name != "signs"}
        td = self._scanner
        td.set(e=None, xy=None, converged=None, _solution=None)
        if "x" in memory:
            td.mo_coeff, td.ovlp = memory["orbitals"], memory["overlap"]
            td.xy = list(zip(memory["x"], memory["y"], strict=True))
