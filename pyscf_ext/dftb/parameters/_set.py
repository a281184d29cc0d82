"""From `params` and the user's overrides to the files and constants of each element."""

import os
import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations_with_replacement, permutations, product
from pathlib import Path
from typing import Any

import numpy as np
from pyscf.data.elements import ELEMENTS

from pyscf_ext import _checks
from pyscf_ext._files import PathLike, decode
from pyscf_ext.dftb.parameters import _published, _skf
from pyscf_ext.dftb.parameters._skf import SlaterKosterError, SlaterKosterFile
from pyscf_ext.dftb.parameters._sources import read_files
from pyscf_ext.dftb.parameters._spin import SpinConstants

SHELLS = "spd"
_JUMP = 1e-4  # hartree; the sound published splines are joined better than this

Params = PathLike | Sequence[PathLike]


class SlaterKosterWarning(UserWarning):
    """A Slater-Koster file is usable, but has a flaw, such as a jump in its repulsion."""


@dataclass(frozen=True, eq=False)
class ParameterSet:
    """The files of some elements, and the published sets that they come from, foremost first."""

    elements: tuple[str, ...]
    files: list[list[SlaterKosterFile]]  # [a][b] is the file a-b
    credits: dict[str, str]  # by the name of the set

    def default(self, option: str) -> Any:
        """An option of `PublishedSet`: the foremost value, element by element if a mapping."""
        names = [ancestor for name in self.credits for ancestor in _published.lineage(name)]
        values = [getattr(_published.SETS[name], option) for name in names]
        if isinstance(getattr(_published.PublishedSet(), option), dict):
            return {key: value for table in reversed(values) for key, value in table.items()}
        return next((value for value in values if value), None)

    def atoms(self) -> np.ndarray:
        """(nspecies, 3, 3): on-site energies, Hubbard values and occupations of s, p and d."""
        return np.array([row[a].atom for a, row in enumerate(self.files)])

    def _values(self, option: str, given: object) -> list[object]:
        """The entry of each element, from `given` or else the published set."""
        table = self.default(option) | _by_element(given, option)
        if missing := [element for element in self.elements if element not in table]:
            raise ValueError(
                f"These parameters have no {option} for {', '.join(missing)}: set"
                f" {option}={{{missing[0]!r}: ...}}."
            )
        return [table[element] for element in self.elements]

    def has_arrays(self, option: str, given: object) -> bool:
        """Whether `given` has more than one number for one of the elements."""
        table = _by_element(given, option)
        return any(np.size(table.get(element, 0)) > 1 for element in self.elements)

    def hubbard_derivatives(self, given: object, shells: np.ndarray | None) -> list[np.ndarray]:
        """dU/dq of each element's `shells` (nspecies,), or with None of its atom."""
        values = self._values("hubbard_derivatives", given)
        return self._by_site("hubbard_derivatives", values, shells)

    def hubbard_values(self, given: object, shells: np.ndarray | None) -> list[np.ndarray]:
        """U, from `given` or else the files, in the form of `hubbard_derivatives`."""
        table, own = _by_element(given, "hubbard_u"), self.atoms()[:, 1]
        values = [
            table.get(element, own[a, : 1 if shells is None else shells[a]])
            for a, element in enumerate(self.elements)
        ]
        return self._by_site("hubbard_u", values, shells)

    def _by_site(
        self, option: str, values: Sequence[object], shells: np.ndarray | None
    ) -> list[np.ndarray]:
        result = []
        for a, value in enumerate(values):
            name = f"{option}[{self.elements[a]!r}]"
            array, count = _checks.real_array(value, name), 1 if shells is None else shells[a]
            if array.size != 1 and array.shape != (count,):
                raise ValueError(
                    f"{name} has shape {array.shape}; expected a number or, with"
                    " shell_resolved=True, one for each shell."
                )
            result.append(np.broadcast_to(array.ravel(), count))
        return result

    def spin_constants(self, given: object, counts: np.ndarray, resolved: bool) -> list[np.ndarray]:
        """W between each element's `counts` sites. `resolved` takes the published W of shells."""
        result = []
        for a, value in enumerate(self._values("spin_constants", given)):
            if isinstance(value, SpinConstants):
                # As the sets do for their empty shells, a further one repeats the last.
                more = max(counts[a] - len(value.shells), 0)
                value = np.pad(value.shells, (0, more), "edge") if resolved else value.atom
            name, n = f"spin_constants[{self.elements[a]!r}]", counts[a]
            array = _checks.real_array(value, name)
            if array.size == 1:
                array = np.full((n, n), array.item())
            if array.ndim != 2 or len(array) < n or array.shape[1] != len(array):
                raise ValueError(
                    f"{name} has shape {array.shape}; expected a number or {n} x {n} of them."
                )
            if not np.array_equal(array, array.T):
                raise ValueError(f"{name}={array.tolist()} must be symmetric.")
            result.append(array[:n, :n])
        return result

    def highest_shells(self, given: Mapping[str, str] | None) -> tuple[int, ...]:
        """Each element's highest l: from `given`, the published set, or else what its file has."""
        given = _by_element(given, "shells")
        table = self.default("shells") | given
        highest = []
        for a, element in enumerate(self.elements):
            own = self.files[a][a]
            tabulated = [SHELLS[k] for k in range(3) if own.has_integrals(k, k)]
            shell = table.get(element, tabulated[-1] if tabulated else "s")
            if shell == "f":
                raise NotImplementedError(f"{element} has an f shell, which is not supported.")
            _checks.choice(shell, f"shells[{element!r}]", SHELLS)
            other, prescribed = self.default("shells_beside").get(element, (None, None))
            if other in self.elements and element not in given:
                warnings.warn(
                    f"Where {element} is bound to {other}, this set is meant to be used with"
                    f" shells={{{element!r}: {prescribed!r}}}, but the default is {shell!r}. Name"
                    " one of the two to silence this.",
                    SlaterKosterWarning,
                    stacklevel=2,
                )
            if shell not in (*tabulated, prescribed):
                raise SlaterKosterError(f"{own.name} has no {shell} shell for {element}.")
            highest.append(SHELLS.index(shell))
            if self.atoms()[a, 2, highest[a] + 1 :].any():
                raise ValueError(
                    f"shells[{element!r}]={shell!r} leaves out a shell that {own.name} occupies."
                )
        for a, b in permutations(range(len(highest)), 2):
            self._check_pair(a, b, highest, given)
        return tuple(highest)

    def _check_pair(self, a: int, b: int, highest: list[int], given: dict[str, str]) -> None:
        file, first, second = self.files[a][b], self.elements[a], self.elements[b]
        for low, high in combinations_with_replacement(range(highest[b] + 1), 2):
            if low <= highest[a] and not file.has_integrals(low, high):
                message = (
                    f"{file.name} has no integrals between the {SHELLS[low]} shell of {first} and"
                    f" the {SHELLS[high]} shell of {second}"
                )
                # Some published files have such gaps, and everybody uses them as they are.
                published, beside = self.default("shells"), self.default("shells_beside")
                published |= {e: shell for e, (_, shell) in beside.items() if given.get(e) == shell}
                if all(
                    e in published and given.get(e) in (None, published[e]) for e in (first, second)
                ):
                    warnings.warn(f"{message}; they are zero.", SlaterKosterWarning, stacklevel=2)
                    return
                raise SlaterKosterError(f"{message}. Name lower shells in `shells`.")


def _by_element(given: Any, option: str) -> dict[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(f"{option}={given!r} must be a dictionary with elements as its keys.")
    if unknown := [key for key in given if key not in ELEMENTS]:
        raise ValueError(f"{option} has the key {unknown[0]!r}, which is not an element's symbol.")
    return dict(given)


def _sources(params: Params, log: Callable[[str], None]) -> list[tuple[Path, str | None]]:
    """Each folder or archive, with the published set that its name says it is."""
    entries = [params] if isinstance(params, str | os.PathLike) else params
    if not (isinstance(entries, Sequence) and entries) or not all(
        isinstance(entry, str | os.PathLike) for entry in entries
    ):
        raise TypeError(f"params={params!r} must be a name, a path or a list of them.")
    sources: list[tuple[Path, str | None]] = []
    parents: list[str] = []
    for entry in entries:
        path = Path(entry).expanduser()
        name = _published.canonical(entry) if isinstance(entry, str) else None
        prefixed = Path(os.environ.get("DFTB_PREFIX", "."), path).expanduser()
        if name and not (path.is_dir() and any(path.glob("*.skf"))):
            sources.append((_published.locate(name, log), name))
            parents += _published.lineage(name)[1:]
        elif path.exists() or prefixed.exists():
            path = path if path.exists() else prefixed
            stem = re.sub(r"(\.tar)?\.(zip|tar|t?gz|t?xz|bz2)$", "", path.resolve().name)
            sources.append((path, _published.canonical(stem)))
        else:
            raise FileNotFoundError(
                f"params={str(entry)!r} is no folder, archive or published set. The published sets"
                f" are {', '.join(_published.SETS)}."
            )
    return sources + [(_published.locate(name, log), name) for name in dict.fromkeys(parents)]


def load(params: Params, elements: Sequence[str], log: Callable[[str], None]) -> ParameterSet:
    """Read the files for all pairs of `elements`, each from the first source that has it."""
    pairs = list(product(elements, repeat=2))
    files: dict[tuple[str, ...], SlaterKosterFile] = {}
    credits: dict[str, str] = {}
    sources = _sources(params, log)
    for path, name in sources:
        spellings = {
            f"{a}{dash}{b}.skf".lower(): (a, b)
            for dash in ("", "-")
            for a, b in pairs
            if (a, b) not in files
        }
        found = read_files(path, [*spellings, "readme"])
        readme = decode(found.pop("readme", ("", b""))[1])
        for spelling, (origin, content) in found.items():
            a, b = spellings[spelling]
            files[a, b] = file = _skf.parse(content, origin, a == b)
            name = name or _published.canonical(file.published_as or "")
            _warn_of_jump(file)
        if name and found:
            credits.setdefault(name, _published.credit(name, readme))
    if missing := [f"{a}-{b}.skf" for a, b in pairs if (a, b) not in files]:
        absent = [element for element in elements if (element, element) not in files]
        places = " and ".join(str(path) for path, _ in sources)
        raise SlaterKosterError(
            f"{places}: no parameters for {', '.join(absent) or 'some pairs of elements'};"
            f" missing are {', '.join(missing[:6])}."
        )
    return ParameterSet(
        tuple(elements), [[files[a, b] for b in elements] for a in elements], credits
    )


def _warn_of_jump(file: SlaterKosterFile) -> None:
    jump, distance = file.repulsion.largest_jump
    if not jump <= _JUMP:
        warnings.warn(
            f"The repulsion in {file.name} jumps by {jump:.1e} hartree at {distance:g} bohr."
            " Energies and forces do not match across that distance.",
            SlaterKosterWarning,
            stacklevel=2,
        )
