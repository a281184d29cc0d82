"""Adapters, looked up by the class of a calculation."""

import sys
from typing import Generic, TypeVar

_Adapter = TypeVar("_Adapter")


class Registry(Generic[_Adapter]):
    """Maps classes to adapters. An object gets that of its nearest registered base class.

    A class may be given as "module.Class". Nothing is imported for it: while its module is not
    loaded, no object of it can exist.
    """

    def __init__(self) -> None:
        self._adapters: dict[type | str, _Adapter] = {}

    def register(self, kind: type | str, adapter: _Adapter) -> None:
        """A later adapter for the same class replaces an earlier one."""
        if not isinstance(kind, type) and not (isinstance(kind, str) and "." in kind):
            raise TypeError(f"kind={kind!r} must be a class, or its name as 'module.Class'.")
        if not callable(adapter):
            raise TypeError(f"adapter={adapter!r} must be a function or a class.")
        self._adapters.pop(kind, None)
        self._adapters[kind] = adapter

    def find(self, calculation: object) -> _Adapter | None:
        """The adapter for `calculation`, or None."""
        known = {_loaded(kind): adapter for kind, adapter in self._adapters.items()}
        return next((known[base] for base in type(calculation).__mro__ if base in known), None)


def _loaded(kind: type | str) -> type | None:
    if isinstance(kind, type):
        return kind
    module, _, name = kind.rpartition(".")
    return getattr(sys.modules.get(module), name, None)
