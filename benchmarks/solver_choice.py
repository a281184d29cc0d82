"""Whether solver="auto" picks the fastest density solver."""

import signal
import sys
from functools import partial

import _common
import scf_speed
from scf_speed import MATERIALS, MOLECULES, PROTEINS, build, load

from pyscf_ext import dftb, nddo, samples

PATIENCE = 1.5  # times the time of auto's choice, after which another solver is stopped


def tight_binding(case, mol=None):
    mol = load(case) if mol is None else mol
    options = {"temperature": case.kelvin, "dielectric": case.dielectric}
    return case.title, mol, lambda solver: dftb.DFTB(mol, case.params, solver).set(**options)


def pm6(title, mol):
    return title, mol, lambda solver: nddo.NDDO(mol, solver=solver)


def liquids():
    yield "A droplet of 100 waters", build(samples.water_droplet(100))
    yield "A box of 216 waters", build(*samples.water_box((1, 1, 1)))
    yield "A box of peptide in water", build(*samples.solvated_peptide((1, 1, 1)))


def dftb_systems():
    yield from map(tight_binding, MOLECULES + MATERIALS + PROTEINS)
    for title, mol in liquids():
        yield tight_binding(scf_speed.Case(title, ""), mol)


def pm6_systems():
    for case in *MOLECULES[1:], MATERIALS[0], PROTEINS[0]:
        yield pm6(case.title.partition(",")[0].removesuffix(" in vacuum"), load(case))
    for title, mol in liquids():
        yield pm6(title, mol)


def within(seconds, work):
    """Whether `work` ends, and converges, in this time."""

    def stop(*_):
        raise TimeoutError

    signal.signal(signal.SIGALRM, stop)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        return bool(work())
    except (TimeoutError, AssertionError):
        return False
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)


def row(title, mol, make):
    def solve(solver):
        return scf_speed.with_forces(make(solver))[0].solver_used

    solve("auto")  # reads the parameters
    seconds, chosen = _common.timed(partial(solve, "auto"))
    others = [name for name in ("dense", "local", "sp2") if name != chosen]
    rivals = [name for name in others if within(PATIENCE * seconds, partial(solve, name))]
    times = _common.alternate({n: partial(solve, n) for n in ("auto", *rivals)}) if rivals else {}
    ratio = times["auto"].median / min(t.median for t in times.values()) if rivals else 1
    beaten = "; ".join(f"{name} {times[name]}" for name in rivals)
    result = [title, mol.natm, chosen, times.get("auto", _common.Timing([seconds])), beaten]
    print(*result, file=sys.stderr, flush=True)
    return [*result, f"{ratio:.2f}"]


def section(method, systems):
    rows = [row(*system) for system in systems() if system[1] is not None]
    header = ["System", "Atoms", "Choice", "Seconds", "Rivals, s", "Over the fastest"]
    _common.report(
        f"{method}: the choice of a solver",
        "Energy and forces with default options. A rival is another solver that converges in"
        f" {PATIENCE} times the time of the choice.",
        _common.table(header, rows),
    )


if __name__ == "__main__":
    _common.main(
        dftb=partial(section, "DFTB", dftb_systems), pm6=partial(section, "NDDO", pm6_systems)
    )
