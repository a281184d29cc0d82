"""The public names of a release, and their signatures. Run it in that release to record them."""

import inspect
import json
import pkgutil
import sys
from importlib import import_module

import pyscf_ext


def signature(function):
    """Each parameter as [name, kind] or [name, kind, default]; None if they are unknown."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [p.name, p.kind.name] + ([] if p.default is p.empty else [plain(p.default)])
        for p in parameters
    ]


def plain(value):
    return repr(value) if isinstance(value, int | float | str | tuple | None) else "object"


def members(cls):
    """What our own classes among the bases define, and the attributes that `_keys` declares."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("pyscf_ext")]
    declared = {key for base in ours for key in vars(base).get("_keys", ())}
    declared |= {key for base in ours for key in vars(base).get("__annotations__", ())}
    defined = {key for base in ours for key in vars(base)}
    return sorted(
        key for key in declared | defined if not key.startswith("_") or key.startswith("__call")
    )


def describe():
    found = pkgutil.walk_packages(pyscf_ext.__path__, "pyscf_ext.")
    result = {}
    for path in ["pyscf_ext", *(entry.name for entry in found if "._" not in entry.name)]:
        module = import_module(path)
        result[path] = None
        for name in module.__all__:
            value = getattr(module, name)
            result[f"{path}:{name}"] = signature(value) if callable(value) else None
            for key in members(value) if inspect.isclass(value) else ():
                member = getattr(value, key, None)
                result[f"{path}:{name}.{key}"] = signature(member) if callable(member) else None
    return result


if __name__ == "__main__":
    lines = [f"{json.dumps(name)}: {json.dumps(value)}" for name, value in describe().items()]
    sys.stdout.write("{\n" + ",\n".join(lines) + "\n}\n")
