"""A Hamiltonian whose terms see only Mulliken populations."""

from abc import abstractmethod
from collections.abc import Iterable, Sequence

import numpy as np

from pyscf_ext.semiempirical.matrices import Basis, Matrix
from pyscf_ext.semiempirical.terms._hamiltonian import Hamiltonian
from pyscf_ext.semiempirical.terms._sites import Sites
from pyscf_ext.semiempirical.terms._term import Derivatives, Term

_SHELLS = 3  # the most on an atom


class ChargeHamiltonian(Hamiltonian):
    """E = tr(P H0) + the terms, so that F_mn = H0_mn + S_mn (v_m + v_n) / 2.

    The state is (nspin, nsite): each site's excess of electrons, then its spin population.

    Attributes:
        core, overlap: H0 and S, on one pattern.
        neutral: (nsite,) the electrons of the neutral atoms.
        orbital_site: (nao,) the site of each orbital.
        initial_spins: (natm,) the spin populations of `guess`; None spreads them evenly.
    """

    core: Matrix
    initial_spins: np.ndarray | None = None
    offers = ("charges", "site_charges", "site_spins")
    _felt: tuple[np.ndarray | None, np.ndarray] = None, np.zeros(0)  # in the last `fock`: state, v

    def __init__(
        self, sites: Sites, basis: Basis, nspin: int, neutral: np.ndarray, terms: Iterable[Term]
    ) -> None:
        super().__init__(sites.geometry, basis, nspin)
        self.use(terms, sites)
        self.neutral = neutral
        self.self_consistent = not all(term.linear for term in self.terms)
        self.orbital_site = atom = basis.orbital_atom
        if sites.shell is not None:
            shell = np.sqrt(np.arange(len(atom)) - basis.first[atom]).astype(int)
            self.orbital_site = np.flatnonzero(sites.shell == 0)[atom] + shell

    @abstractmethod
    def matrix_derivatives(self, of_core: Matrix, of_overlap: Matrix) -> Derivatives:
        """The gradient and virial of sum(of_core * H0 + of_overlap * S), for fixed weights."""

    @abstractmethod
    def on_basis(self, basis: Basis) -> "ChargeHamiltonian":
        """H0 and S of the same atoms, laid out in another way."""

    def variables(self, state: np.ndarray) -> dict[str, np.ndarray]:
        charges = -state[0]
        return {
            "charges": self.sites.by_atom(charges),
            "site_charges": charges,
            "site_spins": state[1] if len(state) == 2 else np.zeros(len(charges)),
        }

    def _add(self, v: np.ndarray, variable: str, potential: np.ndarray) -> None:
        """Add a derivative with respect to a variable to `v`, one with respect to the state."""
        if variable == "site_spins":
            v[1:] += potential
        else:
            v[0] -= self.sites.spread(potential) if variable == "charges" else potential

    def potential(self, state: np.ndarray) -> tuple[np.ndarray, float]:
        """v = dE/d(state), and the offset of `fock`. The spins feel v[0] + v[1] and v[0] - v[1]."""
        offset, potentials = self.linearise(self.variables(state))
        v = np.zeros(state.shape)
        for variable, potential in potentials.items():
            self._add(v, variable, potential)
        # The band energy counts v for all electrons, the energy only for the excess.
        return v, offset - self.sites.entries.dot(v[0], self.neutral)

    def response(self, state: np.ndarray, change: np.ndarray) -> np.ndarray:
        """The change of `potential`, to first order, when `change` is added to `state`."""
        q, dq = self.variables(state), self.variables(change)
        v = np.zeros(change.shape)
        for term in self.terms:
            if term.variable and not term.linear:
                term.tolerance = self.tolerance
                name, entries = term.variable, self.entries_for(term)
                response = term.response(entries.gathered(q[name]), entries.gathered(dq[name]))
                self._add(v, name, entries.picked(response))
        return v

    def kernel(self, state: np.ndarray, slow: bool = True) -> np.ndarray:
        """`response` as one dense matrix for the charges and one for the spins.

        Args:
            state: (nspin, nsite).
            slow: whether to include the terms that stand for nuclei.

        Returns:
            (nspin, nsite, nsite), in hartree.
        """
        q, sites = self.variables(state), self.sites
        total = np.zeros((len(state), len(sites), len(sites)))
        for term in self.terms:
            if term.variable and not term.linear and (slow or not term.slow):
                term.tolerance = 0.0
                matrix = term.kernel(q[term.variable])
                if term.variable == "charges":
                    matrix = sites.spread(sites.spread(matrix).T)
                total[slice(1, 2) if term.variable == "site_spins" else 0] += matrix
        return total

    def shifted(self, base: Matrix, v: np.ndarray) -> Matrix:
        """base_mn + S_mn (v_m + v_n) / 2, for a potential `v` (nsite,)."""
        return self.basis.add_weighted(base, self.overlap, v[self.orbital_site])

    def fock(self, state: np.ndarray) -> tuple[list[Matrix], float]:
        v, offset = self.potential(state)
        self._felt = state.copy(), v
        return self.fock_of(v), offset

    def fock_of(self, v: np.ndarray) -> list[Matrix]:
        """The Fock matrix of each spin, for `v` as `potential` gives it."""
        return [self.shifted(self.core, felt) for felt in _by_spin(v)]

    def populations(self, dm: Matrix) -> np.ndarray:
        """Mulliken's populations (nsite,) of one density matrix."""
        rows = self.basis.row_dots(dm, self.overlap)
        return self.sites.entries.completed(np.bincount(self.orbital_site, rows, len(self.sites)))

    def state_of(self, dms: Sequence[Matrix]) -> np.ndarray:
        populations = [self.populations(dm) for dm in dms]
        excess = populations[0] + populations[-1] - self.neutral
        return excess[None] if len(dms) == 1 else np.array([excess, np.subtract(*populations)])

    def charges(self, state: np.ndarray) -> np.ndarray:
        return self.sites.by_atom(-state[0])

    def guess(self) -> np.ndarray:
        totals = [-self.geometry.charge, self.geometry.spin][: self.nspin]
        orbitals = np.bincount(self.orbital_site)
        state = np.outer(totals, orbitals / self.basis.nao)
        if self.initial_spins is not None:
            state[1] = self._shared_out(self.basis.domain.atoms.picked(self.initial_spins))
        return state

    def _shared_out(self, values: np.ndarray) -> np.ndarray:
        """`values` (..., natm), divided among each atom's sites as its orbitals are."""
        atom = self.sites.atom
        return values[..., atom] * np.bincount(self.orbital_site) / self.basis.sizes[atom]

    def unpack(self, arrays: dict[str, np.ndarray]) -> np.ndarray:
        state = np.asarray(arrays.get("state", ()), dtype=float)
        entries = self.sites.entries
        shape = self.nspin, entries.sum(len(entries.own(self.sites.atom)))
        if state.shape != shape:
            raise ValueError(
                f"The checkpoint is damaged, or was made with another shell_resolved: its charges"
                f" have shape {state.shape}, not {shape}."
            )
        return entries.picked(state, 1)

    def adopt(self, state: np.ndarray, previous: Hamiltonian) -> np.ndarray:
        old, new, domain = previous.sites, self.sites, self.basis.domain
        if (old.shell is None) != (new.shell is None):
            return self._shared_out(domain.taken_over(old.by_atom(state.T), old.domain).T)
        if old.domain is domain or not (old.domain.divided or domain.divided):
            return state
        table = np.zeros((old.geometry.natm, _SHELLS, len(state)))
        table[old.atom, 0 if old.shell is None else old.shell] = state.T
        table = domain.taken_over(table.reshape(len(table), -1), old.domain)
        table = table.reshape(len(table), _SHELLS, -1)
        return np.ascontiguousarray(table[new.atom, 0 if new.shell is None else new.shell].T)

    def band_derivatives(
        self, dms: Sequence[Matrix], edms: Sequence[Matrix], felt: Sequence[np.ndarray]
    ) -> Derivatives:
        """Those of sum_spin tr(dm F - edm S), where each spin has `felt` a potential (nao,)."""
        basis = self.basis
        size = len(basis.values(self.overlap))
        if any(len(basis.values(matrix)) != size for matrix in (*dms, *edms)):
            raise ValueError("The gradient needs both density matrices on the overlap's pattern.")
        of_overlap = basis.with_values(edms[0], -_total(basis, edms))
        for dm, v in zip(dms, felt, strict=True):
            of_overlap = basis.add_weighted(of_overlap, dm, v)
        return self.matrix_derivatives(basis.with_values(dms[0], _total(basis, dms)), of_overlap)

    def derivatives(
        self, state: np.ndarray, dms: Sequence[Matrix], edms: Sequence[Matrix] | None
    ) -> Derivatives:
        if edms is None:
            raise ValueError("The gradient needs both density matrices on the overlap's pattern.")
        known, v = self._felt
        if known is None or not np.array_equal(known, state):
            v = self.potential(state)[0]
        felt = [own[self.orbital_site] for own in _by_spin(v)]
        band, band_virial = self.band_derivatives(dms, edms, felt)
        after = self.variables(self.state_of(dms))
        gradient, virial = self.term_derivatives(self.variables(state), after)
        if virial is not None and band_virial is not None:
            return gradient + self.occupancy * band, virial + self.occupancy * band_virial
        return gradient + self.occupancy * band, None


def _by_spin(v: np.ndarray) -> list[np.ndarray]:
    return [v[0]] if len(v) == 1 else [v[0] + v[1], v[0] - v[1]]


def _total(basis: Basis, matrices: Sequence[Matrix]) -> np.ndarray:
    values = [basis.values(matrix) for matrix in matrices]
    return values[0] if len(values) == 1 else values[0] + values[1]
