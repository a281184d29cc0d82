"""Full CI beside PySCF's fastest solver for the same states: products, densities and cold solves.

The cases whose names end in 14 take PySCF many minutes. On AMD Zen, set OPENBLAS_CORETYPE=Haswell:
the OpenBLAS in PySCF's wheel would otherwise take SSE kernels, and less than half its speed.
"""

from functools import partial
from math import comb

import numpy as np
from _common import alternate, dgemm_gflops, headline, main, report, table
from pyscf import ao2mo, gto, mcscf, scf
from pyscf.fci import direct_spin0, direct_spin1

from pyscf_ext import fci, samples


def name_of(peer):
    return f"PySCF {peer.__name__.split('.')[-1]}"


def random_problem(norb, nelec, singlet=False, seed=0):
    rng, npair = np.random.default_rng(seed), norb * (norb + 1) // 2
    eri = ao2mo.restore(4, rng.normal(size=npair * (npair + 1) // 2), norb)
    c = rng.normal(size=[comb(norb, n) for n in nelec])
    c = c + c.T if singlet else c
    return eri, c / np.linalg.norm(c)


def compare_methods(title, text, cases, once=()):
    """Time (label, method, peer, arguments) on both sides."""
    rows, headlines = [], []
    for label, method, peer, arguments in cases:
        solvers = {"ours": fci.FCISolver(), "peer": peer}
        works = {side: partial(getattr(x, method), *arguments) for side, x in solvers.items()}
        works["ours"]()  # builds the tables, as the first of a CASSCF's many calls does
        ours, theirs = alternate(works, once=once).values()
        x, y = (t.result[1] if isinstance(t.result, tuple) else t.result for t in (ours, theirs))
        work, ratio = f"`{method}`, {label}", f"**{theirs.median / ours.median:.1f}**"
        rows.append([work, name_of(peer), theirs, ours, ratio, f"{abs(x - y).max():.0e}"])
        headlines.append(headline(f"Full CI {work}", name_of(peer), ours, theirs))
    header = ["Work", "Against", "PySCF, s", "Ours, s", "Speed-up", "Largest difference"]
    text += f" Random integrals and vectors; `dgemm` reaches {dgemm_gflops():.0f} GFLOP/s."
    report(title, text, table(header, rows), headlines=headlines)


def product_case(norb, nelec, singlet=False):
    label = f"({sum(nelec)}e,{norb}o)" + ", singlet" * singlet
    arguments = (*random_problem(norb, nelec, singlet), norb, nelec)
    return label, "contract_2e", direct_spin0 if singlet else direct_spin1, arguments


def sigma(n):
    half = n // 2
    cases = [product_case(n, (half, half)), product_case(n, (half, half), True)]
    cases += [product_case(n, (half, half - 1))] * (n == 12)
    compare_methods(f"Full CI: sigma in {n} orbitals", "In float64.", cases)


def many_orbitals():
    cases = [product_case(28, (3, 3))]
    compare_methods("Full CI: sigma in 28 orbitals", "In float64.", cases, ["peer"])


def density(n, once=()):
    cases, nelec = [], (n // 2, n // 2)
    for singlet, peer in ((False, direct_spin1), (True, direct_spin0)):
        bra, ket = (random_problem(n, nelec, singlet, seed)[1] for seed in (0, 1))
        label = f"({n}e,{n}o)" + ", singlet" * singlet
        cases.append((label, "make_rdm12", peer, (ket, n, nelec)))
        cases.append((label, "trans_rdm12", peer, (bra, ket, n, nelec)))
    compare_methods(f"Full CI: density matrices in {n} orbitals", "In float64.", cases, once)


def polyene(carbons):
    """All-trans, in the xy plane."""
    atoms, x = [], 0.0
    for k in range(carbons):
        side = (-1) ** k
        atoms += [("C", (x, 0.35 * side, 0)), ("H", (x, 1.44 * side, 0))]
        x += 1.27 if k % 2 else 1.154
    return [*atoms, ("H", (-0.94, -0.2, 0)), ("H", (atoms[-1][1][0] + 0.94, 0.2, 0))]


def molecules(n):
    """For each kind of job: its label, the Mole's arguments, the active electrons and the roots."""
    methanol, formaldehyde = map(samples.geometry, ("methanol", "formaldehyde"))
    nitrosyl = "Fe 0 0 0; N 0 0 1.75; O 0.4 0 2.85"
    return {
        "singlet": ("methanol", {"atom": methanol}, n, 1),
        "doublet": ("methanol cation", {"atom": methanol, "charge": 1, "spin": 1}, n - 1, 1),
        "triplet": ("triplet formaldehyde", {"atom": formaldehyde, "spin": 2}, n, 1),
        "stretched": ("N2 at 2.2 Å", {"atom": "N 0 0 0; N 0 0 2.2"}, 10, 1),
        "iron": ("quartet FeNO2+", {"atom": nitrosyl, "charge": 2, "spin": 3}, n - 1, 1),
        "polyene": (
            f"three singlets of C{n}H{n + 2}",
            {"atom": polyene(n), "basis": "sto-3g"},
            n,
            3,
        ),
    }


def active_space(kind, n):
    _, arguments, nelec, _ = molecules(n)[kind]
    mol = gto.M(**{"basis": "6-31g", "verbose": 0} | arguments)
    mf = scf.RHF(mol).run(max_cycle=60)
    mc, orbitals = mcscf.CASCI(mf, n, nelec), mf.mo_coeff
    if kind == "polyene":
        pi = (orbitals[mol.search_ao_label("pz")] ** 2).sum(axis=0) > 0.1
        orbitals = mc.sort_mo(np.flatnonzero(pi), base=0)
    return mc.get_h1eff(orbitals)[0], mc.get_h2eff(orbitals), n, mc.nelecas


def solve_ours(system, singlet, nroots):
    solver = fci.FCISolver(singlet=singlet).set(nroots=nroots, max_cycle=300)
    energies = solver.kernel(*system)[0]
    assert np.all(solver.converged)
    return np.atleast_1d(energies), solver.stats.products


def solve_peer(system, peer, nroots):
    solver, calls = peer.FCI().set(nroots=nroots, max_cycle=300, verbose=0), []
    solver.contract_2e = lambda *args: calls.append(1) or peer.contract_2e(*args)
    return np.atleast_1d(solver.kernel(*system)[0]), len(calls)


def cold(title, n, kinds):
    """Where PySCF misses a state in 12 orbitals, it is asked for more roots until it finds it."""
    rows, headlines, extra_roots = [], [], 3 * (n == 12)
    once = ["peer"] * (n > 12 or "polyene" in kinds)
    for kind in kinds:
        (label, _, _, nroots), system = molecules(n)[kind], active_space(kind, n)
        singlet = system[3][0] == system[3][1]
        peer = direct_spin0 if singlet else direct_spin1
        works = {
            "ours": partial(solve_ours, system, singlet, nroots),
            "peer": partial(solve_peer, system, peer, nroots),
        }
        ours, theirs = alternate(works, once=once).values()
        work, against = f"{label}, ({sum(system[3])}e,{n}o)", name_of(peer)
        for more in range(nroots + 1, nroots + 2 + extra_roots):
            excess = theirs.result[0][:nroots] - ours.result[0]
            rows.append([
                work, against, f"{theirs.result[1]} / {ours.result[1]}", theirs, ours,
                f"**{theirs.median / ours.median:.1f}**", f"{excess[abs(excess).argmax()]:.0e}",
            ])  # fmt: skip
            if excess.max() < 1e-7 or more > nroots + extra_roots:
                break
            theirs = alternate({"": partial(solve_peer, system, peer, more)}, 1)[""]
            against = f"{name_of(peer)}, {more} roots"
        headlines.append(headline(f"Full CI of {work}", against, ours, theirs))
    header = ["Work", "Against", "Products: PySCF / ours", "PySCF, s", "Ours, s", "Speed-up"]
    report(
        f"Full CI: {title} in {n} orbitals",
        "`kernel` without a guess, to `conv_tol = 1e-10`, in canonical RHF or ROHF orbitals of"
        " 6-31G (the polyene's pi orbitals: STO-3G), without point-group symmetry. Our products"
        " include the search for lower roots and the check in float64. Where PySCF's energy is"
        " clearly higher, it has missed a state.",
        table([*header, "PySCF's energy minus ours"], rows),
        headlines=headlines,
    )


def small():
    mf, rows, headlines = (
        scf.RHF(gto.M(atom="N 0 0 0; N 0 0 1.0977", basis="6-31g", verbose=0)),
        [],
        [],
    )
    mf.run()

    def optimise(n, ours):
        mc = mcscf.CASSCF(mf, n, n).set(chkfile=None)
        mc.fcisolver = fci.FCI(mf.mol) if ours else mc.fcisolver
        mc.fcisolver.conv_tol = 1e-8  # what CASSCF gives its own solver
        return mc.kernel()[0]

    for n in (4, 6, 8):
        works = {"ours": partial(optimise, n, True), "peer": partial(optimise, n, False)}
        ours, theirs = alternate(works).values()
        ratio, difference = theirs.median / ours.median, abs(ours.result - theirs.result)
        rows.append([f"({n}e,{n}o)", theirs, ours, f"**{ratio:.2f}**", f"{difference:.0e}"])
        headlines.append(headline(f"CASSCF of N2, ({n}e,{n}o)", "PySCF", ours, theirs))
    header = ["Space", "PySCF, s", "Ours, s", "Speed-up", "Energy difference"]
    text = "The whole `mc.kernel()` for N2/6-31G."
    report("Full CI: small CASSCF", text, table(header, rows), headlines=headlines)


if __name__ == "__main__":
    SOLVES = {
        "ordinary": ("cold solves of ordinary molecules", ["singlet", "doublet", "triplet"]),
        "stretched": ("a cold solve of a stretched bond", ["stretched"]),
        "iron": ("a cold solve of an iron complex", ["iron"]),
        "excited": ("a cold solve for three singlets", ["polyene"]),
    }
    main(
        sigma12=partial(sigma, 12),
        sigma14=partial(sigma, 14),
        many_orbitals=many_orbitals,
        density12=partial(density, 12),
        density14=partial(density, 14, ["peer"]),
        small=small,
        **{
            f"{name}{n}": partial(cold, title, n, kinds)
            for n in (12, 14)
            for name, (title, kinds) in SOLVES.items()
        },
    )
