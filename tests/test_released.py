"""A program written against a release keeps working: its names, and the calls that they took."""

import inspect
import json
import re
from importlib import import_module
from pathlib import Path

import pytest
from interface import members, signature

RELEASES = sorted((Path(__file__).parent / "data").glob("interface_*.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def broken_calls(old, new):
    """The ways in which a call that fitted the parameters `old` may not fit `new`."""
    positions = [p[0] for p in old if p[1] in POSITIONAL]
    if [p[0] for p in new if p[1] in POSITIONAL][: len(positions)] != positions:
        yield "positional arguments moved"
    by_name, kinds = {p[0]: p for p in new}, {p[1] for p in new}
    for name, kind, *default in old:
        if kind.startswith("VAR_"):
            if kind not in kinds:
                yield f"*{name} is gone"
        elif name not in by_name:
            yield f"{name} is gone"
        elif default and by_name[name][2:] != default:
            yield f"the default of {name} changed"
    known = {p[0] for p in old}
    for name, kind, *default in new:
        if name not in known and not default and not kind.startswith("VAR_"):
            yield f"{name} is new and required"


def has_attribute(cls, name):
    assigned = re.compile(rf"self\.{name}\b")
    ours = [base for base in cls.__mro__ if base.__module__.startswith("pyscf_ext")]
    return (
        hasattr(cls, name)
        or name in members(cls)
        or any(assigned.search(inspect.getsource(base)) for base in ours)
    )


def faults(path, parameters):
    module, _, names = path.partition(":")
    value = import_module(module)
    for name in filter(None, names.split(".")):
        if parameters is None and inspect.isclass(value):
            return [] if has_attribute(value, name) else ["it is gone"]
        if not hasattr(value, name):
            return ["it is gone"]
        value = getattr(value, name)
    return [] if parameters is None else list(broken_calls(parameters, signature(value) or []))


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_every_released_name_takes_the_calls_that_it_took(release):
    released = json.loads(release.read_text("utf-8"))
    assert len(released) > 300
    assert not {name: found for name in released if (found := faults(name, released[name]))}


@pytest.mark.parametrize(
    "new, broken",
    [
        (lambda a, b=1, c=2, *, d=3: 0, False),
        (lambda b=1, a=0: 0, True),
        (lambda a, b=2: 0, True),
        (lambda a, *, b=1: 0, True),
        (lambda a, b=1, *, c: 0, True),
    ],
)
def test_the_guard_sees_a_break(new, broken):
    assert any(broken_calls(signature(lambda a, b=1: 0), signature(new))) == broken
