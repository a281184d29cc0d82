"""From the options of a DFTB calculation to all that does not depend on its geometry."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from pyscf import lib
from pyscf.data.elements import ELEMENTS
from scipy.linalg import block_diag

from pyscf_ext import _checks
from pyscf_ext.dftb import terms
from pyscf_ext.dftb._integrals import Integrals
from pyscf_ext.dftb.parameters import SETS, SHELLS, Params, load
from pyscf_ext.geometry import Geometry
from pyscf_ext.semiempirical.matrices import Domain
from pyscf_ext.semiempirical.terms import Sites, Term

_SWITCHES = (
    "scc",
    "halogen_correction",
    "h5_correction",
    "polynomial_repulsion",
    "check_repulsion",
)
_credited: set[str] = set()  # the sets whose licence this process has already shown


class Options(NamedTuple):
    """The attributes of `DFTB` that a `Parametrisation` depends on."""

    params: Params
    scc: bool
    third_order: bool | str | None
    shells: Mapping[str, str] | None
    shell_resolved: bool | None
    hubbard_u: Mapping[str, float | Sequence[float]] | None
    hubbard_derivatives: Mapping[str, float | Sequence[float]] | None
    damping_exponent: float | None
    spin_constants: Mapping[str, float | Sequence[Sequence[float]]] | None
    ewald_tol: float | None
    halogen_correction: bool
    h5_correction: bool
    polynomial_repulsion: bool
    check_repulsion: bool


class Parametrisation:
    """The tables and terms of some elements.

    Args:
        numbers: their atomic numbers, ascending.
        polarised: whether the two spins may differ.

    Attributes:
        kinds: numbers the sites of the elements, which are shells if `on_shells`, else atoms.
        neutral: the electrons of each kind in the neutral atom.
        orbitals, electrons: (nspecies,) of each element.
        terms: not yet placed on a geometry.
    """

    def __init__(
        self, options: Options, numbers: np.ndarray, polarised: bool, log: lib.logger.Logger
    ) -> None:
        _check(options)
        self.options, self.numbers = options, numbers
        elements = [ELEMENTS[number] for number in numbers]
        self.parameters = parameters = load(options.params, elements, lambda t: log.note("%s", t))
        _give_credit(parameters.credits, log)
        highest = parameters.highest_shells(options.shells)
        log.info(
            "highest shells = %s", {e: SHELLS[k] for e, k in zip(elements, highest, strict=True)}
        )
        self.integrals = Integrals(parameters, highest)
        self._shells = self.integrals.highest + 1
        self.orbitals, occupations = self._shells**2, parameters.atoms()[:, 2]
        self.electrons = occupations.sum(axis=1)

        self._resolved = options.shell_resolved
        if self._resolved is None:
            self._resolved = bool(parameters.default("shell_resolved"))
        # A matrix of spin constants needs shells, which then share their atom's Hubbard U.
        matrices = parameters.has_arrays("spin_constants", options.spin_constants)
        self.on_shells = bool(options.scc and (self._resolved or matrices))
        self._species = terms.Kinds(numbers)
        self.kinds = terms.Kinds(numbers, self._shells) if self.on_shells else self._species
        self.neutral = self.electrons
        if self.on_shells:
            self.neutral = occupations[np.arange(3) < self._shells[:, None]]

        self.terms: list[Term] = [
            terms.Repulsion(
                parameters, self._species, options.check_repulsion, options.polynomial_repulsion
            )
        ]
        if options.halogen_correction:
            self.terms.append(terms.HalogenCorrection())
        if options.scc:
            clouds = self._clouds(log)
            self.terms.append(terms.SecondOrder(clouds, self.kinds, options.ewald_tol))
            if clouds[0].derivative is not None:
                self.terms.append(terms.ThirdOrder(clouds, self.kinds))
            if options.third_order == "onsite":
                slopes = parameters.hubbard_derivatives(options.hubbard_derivatives, None)
                self.terms.append(terms.OnsiteThirdOrder(np.concatenate(slopes), self._species))
            if polarised:
                self.terms.append(self.spin_term())

    def species(self, geometry: Geometry) -> np.ndarray:
        """(natm,) int32, each atom's index in `numbers`."""
        return self._species.of_atoms(geometry.numbers)

    def sites(self, geometry: Geometry, domain: Domain) -> Sites:
        shells = self._shells[self.species(geometry)] if self.on_shells else None
        return Sites(geometry, domain, shells)

    def spin_term(self) -> terms.SpinPolarisation:
        given, counts = self.options.spin_constants, self.kinds.counts
        blocks = self.parameters.spin_constants(given, counts, bool(self._resolved))
        return terms.SpinPolarisation(block_diag(*blocks), self.kinds)

    def _clouds(self, log: lib.logger.Logger) -> tuple[terms.Cloud, ...]:
        options, parameters = self.options, self.parameters
        third_order, damping = options.third_order, options.damping_exponent
        if third_order is None:
            third_order = bool(
                options.hubbard_derivatives or parameters.default("hubbard_derivatives")
            )
        shells, derivatives = self._shells if self._resolved else None, None
        if third_order and third_order != "onsite":
            derivatives = parameters.hubbard_derivatives(options.hubbard_derivatives, shells)
        hubbards = parameters.hubbard_values(options.hubbard_u, shells)
        if options.h5_correction and damping:
            raise ValueError("h5_correction takes the place of damping_exponent: set only one.")
        if damping is None and third_order and not options.h5_correction:
            damping = parameters.default("damping_exponent")
        if damping is not None:
            damping = None if damping is False else _checks.positive(damping, "damping_exponent")
        log.info("third order = %s, damping exponent = %s", third_order, damping)
        log.info("shell-resolved charges = %s", self._resolved)
        clouds = []
        for a, element in enumerate(parameters.elements):
            for shell in np.arange(self.kinds.counts[a]) * self._resolved:
                hubbard = float(hubbards[a][shell])
                if not terms.MIN_HUBBARD <= hubbard <= 2:
                    own = element in (options.hubbard_u or ())
                    source = "hubbard_u" if own else parameters.files[a][a].name
                    raise ValueError(
                        f"{source} gives {element} the Hubbard U {hubbard:g}"
                        f" hartree; self-consistent charges need {terms.MIN_HUBBARD} to 2. Use"
                        f" {'shell_resolved' if shell else 'scc'}=False."
                    )
                derivative = None if derivatives is None else float(derivatives[a][shell])
                zeta = damping if element == "H" else None
                h5_number = int(self.numbers[a]) * options.h5_correction
                clouds.append(terms.Cloud(hubbard, derivative, zeta, h5_number))
        return tuple(clouds)


def _check(options: Options) -> None:
    for name in _SWITCHES:
        _checks.choice(getattr(options, name), name, (True, False))
    for name in ("shell_resolved", "h5_correction"):
        if getattr(options, name) and not options.scc:
            raise ValueError(f"{name}=True needs self-consistent charges, and scc is False.")
    _checks.choice(options.third_order, "third_order", (None, True, False, "onsite"))
    _checks.choice(options.shell_resolved, "shell_resolved", (None, True, False))
    tolerance = options.ewald_tol
    if tolerance is not None and not 1e-16 <= _checks.positive(tolerance, "ewald_tol") <= 1e-6:
        raise ValueError(f"ewald_tol={tolerance} must be None, or from 1e-16 to 1e-6.")


def _give_credit(credits: Mapping[str, str], log: lib.logger.Logger) -> None:
    for name, credit in credits.items():
        (log.info if name in _credited else log.note)("%s", credit)
        if log.verbose >= lib.logger.NOTE:
            _credited.add(name)
        if caveat := SETS[name].caveat:
            log.warn("The set %s: %s", name, caveat)
