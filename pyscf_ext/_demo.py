"""The main job: a calculation of each kind, each beside an independent check, with both times."""

import time
from collections.abc import Callable
from typing import TypeVar

import numpy as np
from pyscf import ci, dft, gto, mcscf, mrpt, scf, tdscf

from pyscf_ext import dftb, fci, mrci, overlap, samples

_Result = TypeVar("_Result")


def _timed(work: Callable[[], _Result]) -> tuple[_Result, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def _row(name: str, value: float, seconds: float, remark: str = "") -> None:
    print(f"   {name:<24}{value:19.12f}{seconds:9.3f} s   {remark}".rstrip(), flush=True)


def _verdict(what: str, error: float, limit: float) -> bool:
    agrees = bool(error <= limit)
    print(f"   {what}: {error:.1e} (limit {limit:.0e}), {'ok' if agrees else 'FAILED'}", flush=True)
    return agrees


def _explicit_overlap(bra: tdscf.rhf.TDBase, ket: tdscf.rhf.TDBase) -> np.ndarray:
    """<X|X'> - <Y|Y'> of two singlet calculations, one determinant per pair of strings."""
    nocc, nvir = bra.xy[0][0].shape
    s = bra._scf.mo_coeff.T @ gto.intor_cross("int1e_ovlp", bra.mol, ket.mol) @ ket._scf.mo_coeff
    strings = np.tile(np.arange(nocc), (1 + nocc * nvir, 1))
    for row, (i, a) in enumerate(np.ndindex(nocc, nvir), start=1):
        strings[row, i] = nocc + a
    determinants = np.array([np.linalg.det(s[rows].T[strings]) for rows in strings])

    def expansion(td: tdscf.rhf.TDBase, part: int) -> np.ndarray:
        c = np.zeros((1 + len(td.xy), len(strings), len(strings)))
        c[0, 0, 0] = 1
        c[1:, 0, 1:] = c[1:, 1:, 0] = [xy[part].ravel() for xy in td.xy]
        return c

    x, y = (
        np.einsum(
            "Iab,Jab->IJ", expansion(bra, p), determinants @ expansion(ket, p) @ determinants.T
        )
        for p in range(2)
    )
    y[0, 0] = 0
    return x - y


def _overlaps(quick: bool) -> bool:
    basis = "sto-3g" if quick else "6-31g*"
    print(f"\n1. State overlaps: formaldehyde at two geometries, TD-B3LYP/{basis}", flush=True)
    mol = gto.M(atom=samples.geometry("formaldehyde"), basis=basis, verbose=0)
    moved = mol.copy().set(unit="Bohr")
    moved.set_geom_(mol.atom_coords() + np.random.default_rng(0).normal(0, 0.02, (mol.natm, 3)))
    sides = []
    for geometry in (mol, moved):
        mf = dft.RKS(geometry, xc="b3lyp")
        mf.grids.level = 0 if quick else 2
        sides.append(tdscf.TDDFT(mf.run()).run(nstates=3))
    ours, our_time = _timed(lambda: overlap.CISOverlap(*sides).kernel())
    expected, their_time = _timed(lambda: _explicit_overlap(*sides))
    for row in ours:
        print("   " + "".join(f"{value:12.6f}" for value in row))
    _row("<S1|S1'>, CISOverlap", ours[1, 1], our_time)
    _row("explicit determinants", expected[1, 1], their_time)
    return _verdict("largest difference", abs(ours - expected).max(), 1e-11)


def _full_ci(quick: bool) -> bool:
    n = 10 if quick else 12
    print(f"\n2. Full CI: methanol/6-31G, CASCI({n},{n})", flush=True)
    mol = gto.M(atom=samples.geometry("methanol"), basis="6-31g", verbose=0)
    mf = scf.RHF(mol).run()
    ours, theirs = mcscf.CASCI(mf, n, n), mcscf.CASCI(mf, n, n)
    ours.fcisolver = fci.FCI(mol)
    ours.fcisolver.conv_tol = theirs.fcisolver.conv_tol = 1e-10
    our_time, their_time = _timed(ours.run)[1], _timed(theirs.run)[1]
    ratio = ours.fcisolver.stats.compression_ratio
    remark = f"{their_time / our_time:.1f} times faster; subspace {ratio:.1f} times smaller"
    _row("pyscf_ext.fci", ours.e_tot, our_time, remark)
    _row("PySCF", theirs.e_tot, their_time)
    return _verdict("difference", abs(ours.e_tot - theirs.e_tot), 1e-9) and ours.converged


def _have_parameters() -> bool:
    try:  # so that no time includes the download
        dftb.DFTB(gto.M(atom=samples.geometry("water"), verbose=0)).run()
    except dftb.ParametersUnavailable as error:
        print(f"   Skipped. {error}")
        return False
    return True


def _tight_binding(quick: bool) -> bool:
    n = 64 if quick else 368
    print(f"\n3. SCC-DFTB: a droplet of {n} waters, mio-1-1", flush=True)
    mol = gto.M(atom=samples.water_droplet(n), verbose=0)
    if not _have_parameters():
        return True
    results: dict[str, tuple[float, float, bool]] = {}
    for solver in ("local", "sp2", "dense"):
        mf = dftb.DFTB(mol, solver=solver)
        mf.conv_tol = 1e-5
        results[solver] = *_timed(mf.kernel), mf.converged
    exact, dense_time, _ = results["dense"]
    names = {"local": "local orbitals", "sp2": "SP2", "dense": "dense diagonalisation"}
    for solver, (energy, seconds, _) in results.items():
        remark = "" if solver == "dense" else f"speed-up {dense_time / seconds:.1f}"
        _row(names[solver], energy, seconds, remark)
    verdicts = [
        _verdict(
            f"relative difference, {names[solver]}", abs(results[solver][0] / exact - 1), limit
        )
        for solver, limit in (("local", 2e-10), ("sp2", 2e-9))
    ]
    return all(verdicts) and all(converged for _, _, converged in results.values())


def _dynamic_correlation(quick: bool) -> bool:
    n = 4 if quick else 8
    print(f"\n4. NEVPT2 and MR-CISD: water/6-31G, CASCI({n},{n})", flush=True)
    mf = scf.RHF(gto.M(atom=samples.geometry("water"), basis="6-31g", verbose=0)).run()
    mc = mcscf.CASCI(mf, n, n).run()
    ours, our_time = _timed(fci.NEVPT(mc).kernel)
    theirs, their_time = _timed(mrpt.NEVPT(mc).kernel)
    _row("fci.NEVPT", mc.e_tot + ours, our_time)
    _row("PySCF's NEVPT2", mc.e_tot + theirs, their_time)
    multireference, seconds = _timed(mrci.MRCI(mc, frozen=1).run)
    _row("mrci.MRCI", multireference.e_tot, seconds)
    # Active orbitals that are all full leave one reference determinant.
    single = mrci.MRCI(mcscf.CASCI(mf, 2, 4).run(), frozen=1).run()
    verdicts = [
        _verdict("NEVPT2, difference", abs(ours - theirs), 1e-9),
        _verdict(
            "MR-CISD of one reference, from PySCF's CISD",
            abs(single.e_tot - ci.CISD(mf, frozen=1).run().e_tot),
            1e-8,
        ),
    ]
    return all(verdicts) and bool(multireference.converged)


def _excited_states(quick: bool) -> bool:
    name = "formaldehyde" if quick else "coronene"
    print(f"\n5. TD-DFTB: five singlets of {name}, and the gradient of the first", flush=True)
    if not _have_parameters():
        return True
    mol = gto.M(atom=samples.geometry(name), verbose=0)

    def solve(shift: np.ndarray | float) -> dftb.response.TDDFT:
        moved = mol.set_geom_(mol.atom_coords() + shift, unit="Bohr", inplace=False)
        return dftb.DFTB(moved).run(conv_tol=1e-9).TDDFT().run(nstates=5)

    td, seconds = _timed(lambda: solve(0.0))
    _row("S1, with the SCF", td.e_tot[0], seconds)
    shift = np.random.default_rng(0).normal(0, 1e-4, (mol.natm, 3))
    gradient, seconds = _timed(lambda: td.Gradients().kernel(state=1))
    slope = np.vdot(gradient, shift) / 1e-4
    _row("slope, analytic", slope, seconds)
    expected, seconds = _timed(lambda: (solve(shift).e_tot[0] - solve(-shift).e_tot[0]) / 2e-4)
    _row("finite difference", expected, seconds)
    return _verdict("difference", abs(slope - expected), 1e-5)


def main(quick: bool = False) -> int:
    """Run the steps, or small forms of the first three. The status is 1 if a check fails."""
    steps = [_overlaps, _full_ci, _tight_binding, _dynamic_correlation, _excited_states]
    failed = [n for n, step in enumerate(steps[:3] if quick else steps, 1) if not step(quick)]
    if failed:
        print(f"\nSteps {failed} did not converge or disagree with their checks.")
    return int(bool(failed))
