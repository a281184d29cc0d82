"""Passing for one of PySCF's SCF objects, which `pyscf.qmmm.mm_charge` insists on."""

from functools import cache
from typing import NoReturn

from pyscf import lib
from pyscf.scf.hf import SCF


class _Absent:
    """Hides an inherited attribute."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, instance: object, owner: type) -> NoReturn:
        raise AttributeError(self.name)


class StandIn(SCF):
    """An instance of `SCF` with none of its members: they would work in the basis of `mol`.

    PySCF's extensions mix a class of their own into the one that they are given. Its methods would
    never be called, so all but that of QM/MM are refused.
    """

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for base in cls.__bases__:
            if base.__module__ == "pyscf.qmmm.itrf":
                for name in ("get_hcore", "energy_nuc", "nuc_grad_method", "Gradients"):
                    own = (vars(c)[name] for c in cls.__mro__[2:] if _ours(c) and name in vars(c))
                    setattr(cls, name, next(own, _Absent(name)))
            elif base.__module__.startswith("pyscf.") and base is not lib.SinglePointScanner:
                raise NotImplementedError(
                    f"{base.__module__}.{base.__name__} does not apply to a semiempirical method."
                    " Use the options dielectric=, temperature= or point_charges= instead."
                )

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")

    def check_sanity(self) -> "StandIn":
        """Warn of attributes that are no options, such as misspelt ones."""
        known = _options(type(self).__mro__)
        if any(name[0] != "_" and name not in known for name in vars(self)):
            lib.check_sanity(self, known, self.stdout)
        return self


def _ours(cls: type) -> bool:
    return not cls.__module__.startswith("pyscf.")


@cache
def _options(classes: tuple[type, ...]) -> frozenset[str]:
    return frozenset().union(*(vars(c).get("_keys", ()) for c in classes if c is not SCF))


for _name in vars(SCF).keys() - vars(StandIn).keys() - {"_keys"}:
    if _name in dir(lib.StreamObject):
        _owner = next(c for c in lib.StreamObject.__mro__ if _name in vars(c))
        setattr(StandIn, _name, vars(_owner)[_name])
    elif not _name.startswith("__"):
        setattr(StandIn, _name, _Absent(_name))
