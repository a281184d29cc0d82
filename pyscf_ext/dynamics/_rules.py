"""The rules of a trajectory: checked once, and kept in its file."""

from collections.abc import Mapping
from dataclasses import dataclass

from pyscf.data import nist

from pyscf_ext import _checks
from pyscf_ext.dynamics.surfaces import Surfaces

Setting = float | str | None

# The options that version 1 files lack: their defaults, and what those files were run with.
DEFAULTS: dict[str, Setting] = {
    "decoherence_on": "amplitudes",
    "energy_limit": 0.5 / nist.HARTREE2EV,
    # A step of 0.5 fs errs by 0.001 eV for each C-H bond, so this is far above the usual noise.
    "retry_above": 0.1 / nist.HARTREE2EV,
    "halvings": 3,
    "ground_gap": None,
    "below_gap": "hop",
    "moving_basis": False,
}
VERSION_1 = DEFAULTS | {"energy_limit": None, "retry_above": None, "halvings": 0}
_MOST_HALVINGS = 20


@dataclass(frozen=True)
class Rules:
    """The attributes of `SurfaceHopping` that decide the result."""

    state: int
    dt: float
    seed: int
    decoherence: float | None
    rescale: str
    frustrated: str
    substeps: int
    decoherence_on: str
    energy_limit: float | None
    retry_above: float | None
    halvings: int
    ground_gap: float | None
    below_gap: str
    moving_basis: bool

    @classmethod
    def checked(cls, given: Mapping[str, object], surfaces: Surfaces) -> "Rules":
        """From options by name; those that are missing are as in version 1."""
        options = {**VERSION_1, **given}

        def one_of(name: str, *choices: str) -> str:
            _checks.choice(options[name], name, choices)
            return str(options[name])

        def optional(name: str) -> float | None:
            return None if options[name] is None else _checks.positive(options[name], name)

        rescale = one_of("rescale", "auto", "coupling", "gradient", "velocity")
        best = "coupling" if surfaces.has_coupling else surfaces.rescale
        if rescale == "coupling" != best:
            raise ValueError(
                "rescale='coupling' needs SA-CASSCF, or other surfaces that have coupling"
                " vectors. Use 'gradient' or 'velocity'."
            )
        halvings = _checks.integer(options["halvings"], "halvings")
        if halvings > _MOST_HALVINGS:
            raise ValueError(f"halvings={halvings} must be at most {_MOST_HALVINGS}. Shorten dt.")
        _checks.choice(options["moving_basis"], "moving_basis", (False, True))
        if options["below_gap"] == "stop" and options["ground_gap"] is None:
            raise ValueError("below_gap='stop' needs a gap: set ground_gap, in hartree.")
        return cls(
            state=_checks.integer(options["state"], "state"),
            dt=_checks.positive(options["dt"], "dt"),
            seed=_checks.integer(options["seed"], "seed"),
            decoherence=optional("decoherence"),
            rescale=best if rescale == "auto" else rescale,
            frustrated=one_of("frustrated", "keep", "reverse"),
            substeps=_checks.integer(options["substeps"], "substeps", 1),
            decoherence_on=one_of("decoherence_on", "amplitudes", "populations"),
            energy_limit=optional("energy_limit"),
            retry_above=optional("retry_above"),
            halvings=halvings,
            ground_gap=optional("ground_gap"),
            below_gap=one_of("below_gap", "hop", "stop"),
            moving_basis=bool(options["moving_basis"]),
        )

    def differences(self, stored: Mapping[str, object]) -> list[str]:
        """The settings of a file that contradict these rules, as "name=value".

        An option that the file is too old to have contradicts it only if it was changed.
        """
        settings = {**VERSION_1, **stored}
        return [
            f"{name}={settings[name]!r}"
            for name, value in vars(self).items()
            if value != settings[name] and (name in stored or value != DEFAULTS[name])
        ]
