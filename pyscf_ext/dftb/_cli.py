"""`python -m pyscf_ext params`: list and fetch the published Slater-Koster sets."""

import argparse
import sys
from pathlib import Path

from pyscf_ext._files import decode
from pyscf_ext.dftb.parameters import _published


def _list() -> None:
    for name, published in _published.SETS.items():
        base = f"extends {published.parent}" if published.parent else ""
        contents = ", ".join(filter(None, [" ".join(published.shells), base]))
        print(f"{name:14} {contents:40} {_published.find(name) or 'not fetched'}")


def _fetch(names: list[str], destination: Path | None) -> None:
    for name in dict.fromkeys(base for given in names for base in _published.lineage(given)):
        if destination is None:
            folder = _published.locate(name, print)
        else:
            folder = _published.fetch(name, destination, print)
        readme = folder / "README"
        print(_published.credit(name, decode(readme.read_bytes()) if readme.exists() else ""))
        print(f"{name} is in {folder}")


def main(argv: list[str]) -> int:
    """Run the command with the arguments after `params`, and return its exit status."""
    parser = argparse.ArgumentParser(
        prog="python -m pyscf_ext params", description="List and fetch Slater-Koster sets."
    )
    commands = parser.add_subparsers(dest="command")
    commands.add_parser("list", help="show the published sets and where they are (the default)")
    fetch = commands.add_parser("fetch", help="download sets, for use without a network")
    fetch.add_argument("names", nargs="+", metavar="NAME", help="a published set, or 'all'")
    fetch.add_argument("--to", type=Path, metavar="FOLDER", help="for DFTB_PREFIX, not the cache")
    arguments = parser.parse_args(argv)
    if arguments.command != "fetch":
        _list()
        return 0
    names = []
    for given in _published.SETS if arguments.names == ["all"] else arguments.names:
        name = _published.canonical(given)
        if name is None:
            print(f"No set is called {given!r}. Use: {', '.join(_published.SETS)}", file=sys.stderr)
            return 2
        names.append(name)
    try:
        _fetch(names, arguments.to)
    except _published.ParametersUnavailable as error:
        print(error, file=sys.stderr)
        return 1
    return 0
