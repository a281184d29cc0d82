"""The command line: `python -m pyscf_ext demo`, `config`, `params` and `sharc`."""

import argparse
import sys

import pyscf_ext


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="python -m pyscf_ext", description=pyscf_ext.__doc__)
    parser.add_argument("--version", action="version", version=pyscf_ext.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="run each part beside an independent check")
    demo.add_argument("--quick", action="store_true", help="smaller systems, for a few seconds")
    commands.add_parser("config", help="show the instruction set, the threads and the BLAS")
    commands.add_parser("params", help="list and fetch DFTB parameter sets", add_help=False)
    commands.add_parser("sharc", help="answer a request of SHARC: QM.in to QM.out", add_help=False)
    if argv[:1] == ["sharc"]:
        from pyscf_ext.dynamics.drivers import sharc

        return sharc.main(argv[1:])
    if argv[:1] == ["params"]:
        from pyscf_ext.dftb import _cli

        return _cli.main(argv[1:])
    options = parser.parse_args(argv)
    pyscf_ext.show_config()
    if options.command == "demo":
        from pyscf_ext import _demo

        return _demo.main(options.quick)
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
