"""The layout: which part may import which, through public names only, and without circles."""

import ast
import re
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import pyscf_ext

PACKAGE = Path(pyscf_ext.__file__).parent
SEMIEMPIRICAL = {"geometry", "sparse", "density", "semiempirical"}
MAY_IMPORT = {
    "davidson": set(),
    "fci": {"davidson"},
    "mrci": {"davidson", "fci"},
    "geometry": set(),
    "sparse": {"geometry"},
    "density": {"geometry", "sparse"},
    "semiempirical": {"geometry", "sparse", "density"},
    "dftb": {*SEMIEMPIRICAL, "davidson"},
    "nddo": SEMIEMPIRICAL,
    "overlap": {"fci", "mrci", "dftb"},
    "dynamics": {"overlap", "dftb", "fci"},
    "spectra": set(),
    "samples": set(),
}
SOURCES = {
    ("pyscf_ext", *path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in sorted(PACKAGE.rglob("*.py"))
}
MODULES = {name[: -1 if name[-1] == "__init__" else None]: path for name, path in SOURCES.items()}
PARTS = sorted(path.parent.name for path in PACKAGE.glob("[a-z]*/__init__.py"))


def statements(node):
    """All nodes, but those that only a type checker reads."""
    for child in ast.iter_child_nodes(node):
        if not (isinstance(child, ast.If) and "TYPE_CHECKING" in ast.unparse(child.test)):
            yield child
            yield from statements(child)


@cache
def imports(path, walk=ast.walk):
    package, text = ("pyscf_ext", *path.relative_to(PACKAGE).parent.parts), path.read_text("utf-8")
    found = {tuple(name.split(".")) for name in re.findall(r'load_kernel\(\s*"(.*?)"', text)}
    for node in walk(ast.parse(text)):
        if isinstance(node, ast.Import):
            found |= {tuple(alias.name.split(".")) for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            base = package[: len(package) + 1 - node.level] if node.level else ()
            module = node.module.split(".") if node.module else []
            found |= {(*base, *module, alias.name) for alias in node.names}
    return found


def used_by(part):
    return {name for path in (PACKAGE / part).rglob("*.py") for name in imports(path)}


def test_the_table_itself_points_one_way():
    assert set(TopologicalSorter(MAY_IMPORT).static_order()) >= set(PARTS)


@pytest.mark.parametrize("part", PARTS)
def test_imports_point_one_way(part):
    used = used_by(part)
    ours = {name for name in used if name[0] == "pyscf_ext"}
    assert ours
    assert {name[1] for name in ours} & set(PARTS) <= {part, *MAY_IMPORT[part]}
    assert not {name[0] for name in used} & {"mpi4py", "pickle"}


@pytest.mark.parametrize("part", PARTS)
def test_no_part_reaches_into_another(part):
    foreign = {n for n in used_by(part) if n[0] == "pyscf_ext" and n[1] in set(PARTS) - {part}}
    assert not [".".join(n) for n in foreign if any(word.startswith("_") for word in n)]


def test_no_modules_import_each_other():
    def module_of(name):
        return name if name in MODULES or not name else module_of(name[:-1])

    # A package runs before its modules in any case, so importing from one's own is no circle.
    graph = {
        module: {
            target
            for target in map(module_of, imports(path, statements))
            if target != module[: len(target)]
        }
        for module, path in MODULES.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(MODULES)
