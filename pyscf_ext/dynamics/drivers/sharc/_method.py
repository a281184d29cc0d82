"""The TOML file that names the method, and the calculation that it stands for."""

import re
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyscf import gto, lib, scf
from pyscf.data import elements

from pyscf_ext._files import decode
from pyscf_ext.dynamics.drivers.sharc._request import Request

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

_KINDS: dict[str, tuple[str, tuple[type, ...]]] = {
    "text": ("text in quotes", (str,)),
    "per element": ("text in quotes, or a table of such by element", (str, dict)),
    "texts": ("text in quotes, or a list of such", (str, list)),
    "count": ("a whole number above zero", (int,)),
    "integer": ("a whole number", (int,)),
    "positive": ("a number above zero", (int, float)),
    "flag": ("true or false", (bool,)),
    "orbitals": ("a list of orbitals, counted from 1", (list,)),
}
_COMMON = {"method": "text", "charge": "integer", "moving_basis": "flag"}
_LIMITS = {"conv_tol": "positive", "max_cycle": "count", "max_memory": "positive"}
_BASIS = {"basis": "per element", "ecp": "per element"}
_RESPONSE = _BASIS | {"xc": "text", "grids_level": "integer"}
_TIGHT_BINDING = {"params": "texts", "disp": "text"}
_CASSCF = {"ncas": "count", "nelecas": "count", "roots": "count", "active": "orbitals"}
_KEYS = {
    "tda": _RESPONSE,
    "tddft": _RESPONSE,
    "casscf": _BASIS | _CASSCF | {"density_fit": "flag"},
    "td-dftb": _TIGHT_BINDING,
    "tda-dftb": _TIGHT_BINDING,
}
_REQUIRED = ("basis", "xc", "ncas", "nelecas")


@dataclass(frozen=True)
class Method:
    """The checked content of the file. Keys are in lower case."""

    path: Path
    options: dict[str, Any]  # TOML
    text: str

    def error(self, key: str, message: str) -> ValueError:
        found = re.search(rf"^[ \t\[\"']*{re.escape(key)}\b", self.text, re.I | re.M)
        line = f", line {self.text.count(chr(10), 0, found.start()) + 1}" if found else ""
        return ValueError(f"{self.path}{line}: {message}")

    @property
    def identity(self) -> dict[str, object]:
        """What may not change along a trajectory."""
        return {key: value for key, value in self.options.items() if key not in _LIMITS}


def _fits(value: object, kind: str) -> bool:
    if type(value) not in _KINDS[kind][1]:
        return False
    if isinstance(value, list | dict):
        items = list(value.values() if isinstance(value, dict) else value)
        inner = "count" if kind == "orbitals" else "text"
        return bool(items) and all(_fits(item, inner) for item in items)
    if isinstance(value, str):
        return bool(value.strip())
    return kind not in ("count", "positive") or 0 < value < float("inf")  # type: ignore[operator]


def read_method(path: Path) -> Method:
    """Parse and check the file. Every error is a ValueError, with the line if there is one."""
    if not path.is_file():
        raise ValueError(
            f'{path} does not exist. It names the method, as in: method = "tda", xc = "b3lyp" and'
            ' basis = "6-31g", each on a line.'
        )
    text = re.sub(r"\r*\n|\r", "\n", decode(path.read_bytes()).rstrip("\x1a"))
    text = text.replace("\xa0", " ")  # as pasted from a web page
    try:
        given = tomllib.loads(re.sub(r"(?i)(=\s*)(true|false)\b", lambda m: m[0].lower(), text))
    except tomllib.TOMLDecodeError as error:
        hint = " Text needs quotes." if "Invalid value" in str(error) else ""
        raise ValueError(f"{path} is not valid TOML: {error}.{hint}") from error
    method = Method(path, {}, text)
    for key, value in given.items():
        if key.lower() in method.options:
            raise method.error(key, f"{key} is given twice.")
        folded = isinstance(value, str) and key.lower() in ("method", "xc", "disp")
        method.options[key.lower()] = value.strip().lower() if folded else value
    name = method.options.get("method", "")
    if not isinstance(name, str) or name not in _KEYS:
        raise method.error("method", f"method={name!r} must be one of: {', '.join(_KEYS)}.")
    keys = _COMMON | _LIMITS | _KEYS[name]
    for key, value in method.options.items():
        if key not in keys:
            raise method.error(key, f"{name} has no option {key!r}; it has {', '.join(keys)}.")
        if not _fits(value, keys[key]):
            raise method.error(key, f"{key}={value!r} must be {_KINDS[keys[key]][0]}.")
    if missing := [key for key in _REQUIRED if key in keys and key not in method.options]:
        raise method.error("method", f"{name} needs {' and '.join(missing)}.")
    return method


def _molecule(method: Method, request: Request) -> gto.Mole:
    options, spin = method.options, request.multiplicity - 1
    charge = options.get("charge", 0) if request.charge is None else request.charge
    if charge != options.get("charge", charge):
        raise request.error("charge", f"{method.path} has the charge {options['charge']}.")
    electrons = sum(map(elements.charge, request.symbols)) - charge
    if electrons < max(spin, 1) or (electrons - spin) % 2:
        raise request.error(
            "states" if request.charge is None else "charge",
            f"{electrons} electrons (charge {charge}) cannot have multiplicity {spin + 1}.",
        )
    atoms = list(zip(request.symbols, request.coords, strict=True))
    mol = gto.Mole(atom=atoms, unit="Bohr", charge=charge, spin=spin, verbose=lib.logger.ERROR)
    mol.set(**{key: options[key] for key in ("basis", "ecp", "max_memory") if key in options})
    if isinstance(mol.basis, dict):
        known = {name.lower() for name in mol.basis}
        lacking = {symbol for symbol in request.symbols if symbol.lower() not in known}
        if lacking and "default" not in known:
            raise method.error("basis", f"there is no basis for {', '.join(sorted(lacking))}.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # PySCF's advice on where else a basis may be
            return mol.build(parse_arg=False)
    except (RuntimeError, KeyError) as error:
        raise method.error("basis", f"PySCF cannot use this basis or ECP: {error}") from error


def calculation(method: Method, request: Request, guess: dict[str, Any]) -> lib.StreamObject:
    """The method at the request's geometry. Given the last step's memory, nothing runs."""
    options, mol = method.options, _molecule(method, request)
    name, excited = options["method"], max(request.nstates - 1, 1)
    if name.endswith("dftb"):
        return _tight_binding(method, mol).set(nstates=excited)
    if name == "casscf":
        mf = scf.RHF(mol).density_fit() if options.get("density_fit") else scf.RHF(mol)
    elif options["xc"] == "hf":
        mf = scf.UHF(mol) if mol.spin else scf.RHF(mol)
    else:
        from pyscf import dft

        try:
            dft.libxc.parse_xc(options["xc"])
        except (KeyError, ValueError) as error:
            raise method.error("xc", f"xc={options['xc']!r} is unknown to PySCF.") from error
        mf = dft.KS(mol, xc=options["xc"])
        mf.grids.level = options.get("grids_level", mf.grids.level)
        if not 0 <= mf.grids.level <= 9:
            raise method.error("grids_level", f"grids_level={mf.grids.level} must be from 0 to 9.")
    mf.set(chkfile=None, max_cycle=options.get("max_cycle", mf.max_cycle))
    if name != "casscf":
        mf.conv_tol = options.get("conv_tol", mf.conv_tol)
    if guess:
        mf.set(mo_coeff=guess["scf_orbitals"], mo_occ=guess["scf_occupations"])
    else:
        mf.run()
    if name == "casscf":
        return _casscf(method, request, mf)
    from pyscf import tdscf

    td = (tdscf.TDA if name == "tda" else tdscf.TDDFT)(mf)
    return td.set(nstates=excited, max_cycle=options.get("max_cycle", td.max_cycle))


def _tight_binding(method: Method, mol: gto.Mole) -> lib.StreamObject:
    from pyscf_ext import dftb

    options = method.options
    mf = dftb.DFTB(mol)
    mf.set(**{k: options[k] for k in ("params", "disp", "conv_tol", "max_cycle") if k in options})
    return mf.TDA() if options["method"] == "tda-dftb" else mf.TDDFT()


def _casscf(method: Method, request: Request, mf: scf.hf.SCF) -> lib.StreamObject:
    from math import comb

    from pyscf import mcscf

    from pyscf_ext import fci

    options, mol = method.options, mf.mol
    ncas, nelecas, roots = (
        options["ncas"],
        options["nelecas"],
        options.get("roots", request.nstates),
    )
    ncore, odd = divmod(mol.nelectron - nelecas, 2)
    alpha, beta = (nelecas + mol.spin) // 2, (nelecas - mol.spin) // 2
    if odd or min(ncore, beta) < 0 or alpha > ncas or ncore + ncas > mol.nao:
        raise method.error(
            "nelecas",
            f"({nelecas}e,{ncas}o) does not fit {mol.nelectron} electrons in {mol.nao} orbitals"
            f" with multiplicity {request.multiplicity}.",
        )
    # Weyl's formula for the number of states of one spin.
    most = (mol.spin + 1) * comb(ncas + 1, beta) * comb(ncas + 1, alpha + 1) // (ncas + 1)
    if not max(request.nstates, 2) <= roots <= most:
        raise method.error(
            "roots" if "roots" in options else "ncas",
            f"roots={roots} must be at least 2, at least the {request.nstates} states that are"
            f" requested, and at most the {most} that the active space has.",
        )
    mc = mcscf.CASSCF(mf, ncas, (alpha, beta))
    mc.fcisolver = fci.FCI(mol)
    mc.fix_spin_(ss=mol.spin * (mol.spin + 2) / 4).state_average_([1 / roots] * roots)
    mc.conv_tol = options.get("conv_tol", mc.conv_tol)
    mc.max_cycle_macro = options.get("max_cycle", mc.max_cycle_macro)
    if (active := options.get("active")) is not None:
        if not len(active) == len(set(active)) == ncas or max(active) > mol.nao:
            message = f"active={active} must be {ncas} different orbitals from 1 to {mol.nao}."
            raise method.error("active", message)
        mc.mo_coeff = mc.sort_mo(active)
    return mc
