"""Ranks that hold only a part of the atoms, against serial runs. As a script, what they run.

The systems are long and thin, so that a few atoms reach beyond a halo. The quick checks share the
ranks that `test_mpi_scf` starts.
"""

import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from mpi_launch import launch
from pyscf import gto
from pyscf.pbc import gto as pbcgto

from pyscf_ext import _mpi, dftb, nddo, samples, semiempirical
from pyscf_ext.geometry import Geometry
from pyscf_ext.nddo.terms import _coulomb as multipoles
from pyscf_ext.semiempirical.electrostatics import MeshEwald
from pyscf_ext.semiempirical.matrices import Domain
from pyscf_ext.semiempirical.mpi import DividedBasis, _basis, _coulomb
from pyscf_ext.semiempirical.terms import Term
from pyscf_ext.sparse.mpi import MidpointHolder, Route


def waters(n, dimension=0, **options):
    """A row of `n` molecules, in no order, in a skewed cell or none."""
    rng, water = np.random.default_rng(0), samples.geometry("water")
    sites = np.outer(rng.permutation(n), [3.3, 0, 0]) + rng.normal(0, 0.15, (n, 3))
    atoms = [(symbol, site + xyz) for site in sites for symbol, xyz in water]
    if not dimension:
        return gto.M(atom=atoms, verbose=0, **options)
    a = [[3.3 * n, 0, 0], [0.5 * (dimension > 1), 7, 0], [0, 1.0 * (dimension > 2), 7.5]]
    return pbcgto.M(atom=atoms, a=a, dimension=dimension, low_dim_ft_type="inf_vacuum", verbose=0)


def peptides(n, **options):
    atoms = samples.geometry("ala3")
    row = [(s, np.add(xyz, [15.0 * k, 0.3 * k, 0])) for k in range(n) for s, xyz in atoms]
    return gto.M(atom=row, verbose=0, **options)


class Wells(Term):
    """A user's term, which knows nothing of ranks."""

    variable = "charges"

    def energy(self, q):
        return 0.1 * (q[0] - q[-1]) ** 2

    def potential(self, q):
        return 0.2 * (q[0] - q[-1]) * (np.eye(len(q))[0] - np.eye(len(q))[-1])

    def derivatives(self, q, q_out):
        return np.zeros((len(q), 3)), np.zeros((3, 3))


def check_route(comm):
    """Along a ring that is long enough for several stages, and on a grid."""
    for grid in (comm.size, 1, 1), (1, 2, comm.size // 2):
        rng = np.random.default_rng(comm.rank)
        keys, rows = rng.integers(0, 40, 100), rng.random((100, 2))
        route = Route(comm, grid, keys, keys % comm.size)
        total = comm.sum(np.transpose([np.bincount(keys, column, 40) for column in rows.T]))
        assert np.array_equal(route.keys % comm.size, 0 * route.keys + comm.rank)
        assert np.allclose(route.forward(rows), total[route.keys])
        assert np.array_equal(route.backward(total[route.keys]), total[keys])


def check_sums(comm):
    """The divided mesh, the pairs and the reductions, in a cluster, wire, slab and crystal."""
    for dimension in range(4):
        geometry = Geometry.of(waters(30, dimension))
        domain = DividedBasis(np.where(geometry.numbers > 1, 4, 1), geometry, comm, 0.0).domain
        atoms, part = domain.atoms, domain.part(geometry)
        assert part.natm < geometry.natm
        p, q = np.random.default_rng(1).normal(size=(2, geometry.natm))
        p, q = p - p.mean(), q - q.mean()
        serial = MeshEwald(geometry.coords, geometry.translations, Domain())
        ours = _coulomb.divided_long_range(part, domain, None)
        assert isinstance(ours, _coulomb.DividedEwald)
        found = atoms.gathered(ours.potential(atoms.picked(q)))
        assert abs(found - serial.potential(q)).max() < 1e-8
        gradient, virial = ours.derivatives(atoms.picked(p), atoms.picked(q))
        expected = serial.derivatives(p, q)
        assert abs(atoms.gathered(gradient) - expected[0]).max() < 1e-8
        assert abs(comm.sum(virial) - expected[1]).max() < 1e-6
        for cutoff, kinds in (19.0, None), (np.array([[9.0, 12], [12, 15]]), geometry.numbers // 8):
            pairs = domain.pairs(part, cutoff, None if kinds is None else atoms.picked(kinds))
            every = Domain().pairs(geometry, cutoff, kinds)
            assert comm.sum(len(pairs)) == len(every)
            assert comm.sum(np.sum(pairs.vectors**2)) == pytest.approx(np.sum(every.vectors**2))
        assert atoms.ranked(atoms.picked(q), 17) == np.sort(q)[17]
    stacked = replace(geometry, coords=geometry.coords[[1, *range(1, geometry.natm)]])
    with pytest.raises(ValueError, match=r"Atoms 0 \(O\) and 1 \(H\) lie on top"):
        DividedBasis(np.ones(geometry.natm, int), stacked, comm, 0.0)


def results(mf):
    found = {"energy": mf.kernel(), "charges": mf.charges, "gradient": mf.Gradients().kernel()}
    assert mf.converged
    if getattr(mf.mol, "dimension", 0):
        found["stress"] = 1e3 * mf.Gradients().get_stress()
    return found


def assert_same(found, expected, name):
    assert found["energy"] == pytest.approx(expected["energy"], rel=2e-9), name
    for key in found.keys() - {"energy"}:
        assert abs(found[key] - expected[key]).max() < 1e-5, (name, key)


SURROUNDINGS = {"field": (0, 2e-3, 0), "point_charges": ([[15.0, 13, 0]], [0.5])}
CASES = {
    "crystal": lambda **kw: dftb.DFTB(waters(30, 3), **kw).set(ewald_tol=None),
    "PM6 wire": lambda **kw: nddo.NDDO(waters(44, 1), **kw),
    "plain Ewald": lambda **kw: dftb.DFTB(waters(30, 3), **kw),
    "DFTB3 slab": lambda **kw: dftb.DFTB(waters(30, 2), "3ob-3-1", **kw).set(field=(0, 0, 1e-3)),
    "surroundings": lambda **kw: dftb.DFTB(waters(30), "3ob-3-1", **kw).set(
        dielectric=78.4, disp="d3zero", terms=[Wells()], h5_correction=True, **SURROUNDINGS
    ),
    "shells": lambda **kw: dftb.DFTB(peptides(6), **kw).set(shell_resolved=True, disp="lj"),
    "hot anion": lambda **kw: dftb.DFTB(peptides(6, charge=-2), **kw).set(temperature=1000),
    "hot radical": lambda **kw: dftb.DFTB(peptides(5, charge=-1, spin=1), **kw).set(
        temperature=1000
    ),
    "PM6 crystal": lambda **kw: nddo.NDDO(waters(30, 3), **kw).set(kmesh=(1, 1, 1)),
    "PM6 slab": lambda **kw: nddo.NDDO(waters(44, 2), **kw).set(kmesh=(1, 1, 1)),
    "PM6 cluster": lambda **kw: nddo.NDDO(waters(44), **kw).set(**SURROUNDINGS),
    "PM6 taper": lambda **kw: nddo.NDDO(waters(44), **kw).set(coulomb_taper=(14.0, 0.9)),
    "PM6-D3H4": lambda **kw: nddo.NDDO(peptides(6), "PM6-D3H4", **kw).set(dielectric=78.4),
}
SOLVERS = {"crystal": ("local", "sp2"), "hot anion": ("local", "sp2"), "PM6 wire": ("local", "sp2")}


def check_cases(comm, folder, names):
    MidpointHolder.gathered = None  # the ranks have to agree on the first orbitals without it
    for name in names:
        for solver in SOLVERS.get(name, ("local",)):
            mf = CASES[name](comm=comm, solver=solver)
            assert_same(results(mf), np.load(folder / f"{name}.npz"), name)
            assert comm.max(-len(mf._system.hamiltonian.basis.sizes)) > -mf.mol.natm, name


def check_widening(comm):
    """A halo that is too narrow at first, or only for the forces, changes no result."""
    mol, usual = waters(30), _basis.HALO
    for method in dftb.DFTB, nddo.NDDO:
        expected = results(method(mol, solver="dense"))
        _basis.HALO = 2.0
        mf = method(mol, solver="local", comm=comm)
        assert_same(results(mf), expected, method)
        assert 2 < mf._halo < 50
        _basis.HALO = usual
        system = mf._system
        system.derivatives = lambda step, layout=system.domain.layout: layout.require_halo(45.0)
        assert abs(mf.Gradients().kernel() - expected["gradient"]).max() < 1e-5
        assert mf._system.hamiltonian.basis.halo >= 45


def check_requests(comm, folder):
    mol = waters(30)
    for method in dftb.DFTB, nddo.NDDO:
        path, dense = folder / f"{method.__name__}.h5", method(mol, solver="dense").run()
        mf = method(mol, solver="local", comm=comm).run(gather=False, chkfile=path)
        own = mf.own_atoms
        assert np.array_equal(np.sort(comm.allgather(own)), np.arange(mol.natm))
        assert abs(mf.charges - dense.charges[own]).max() < 1e-5
        assert abs(mf.Gradients().kernel() - dense.Gradients().kernel()[own]).max() < 1e-5
        assert np.allclose(mf.dip_moment(), dense.dip_moment(), atol=1e-3)
        for ours, expected in zip(mf.mulliken_pop(), dense.mulliken_pop(), strict=True):
            assert abs(ours - expected).max() < 1e-5
        assert abs(mf.bond_orders().toarray() - dense.bond_orders()).max() < 1e-3
        frontier = [m.frontier_orbitals(1, 0) for m in (mf, method(mol, solver="local").run())]
        assert frontier[0].energies == pytest.approx(frontier[1].energies, abs=1e-5)
        assert abs(abs(frontier[0].coefficients) - abs(frontier[1].coefficients)).max() < 1e-2
        comm.barrier()
        dm0 = mf.make_rdm1()
        for start, options in (dm0, {}), (None, {"chkfile": path, "init_guess": "chk"}):
            again = method(mol, solver="local", comm=comm).set(max_cycle=1, **options)
            assert again.kernel(start) == pytest.approx(dense.e_tot, rel=2e-9)
            assert abs(again.charges - dense.charges).max() < 1e-5


def check_dynamics(comm):
    """All atoms drift through the boxes of a ring, and tremble."""
    cell = waters(30, 1)
    push = np.random.default_rng(0).normal(0, 0.001, (cell.natm, 3)) + [1.4, 0, 0]
    for method in dftb.DFTB, nddo.NDDO:
        ours = semiempirical.XLBOMD(method(cell, solver="local", comm=comm).set(gather=False))
        serial, owners = semiempirical.XLBOMD(method(cell, solver="dense")), []
        for step in range(10):
            moved = cell.set_geom_(
                (cell.atom_coords() + step * push) * 0.52917721092, inplace=False
            )
            (energy, gradient), (expected, dense) = ours(moved), serial(moved)
            owners.append(own := ours.base.own_atoms)
            assert energy == pytest.approx(expected, abs=1e-7)
            assert abs(gradient - dense[own]).max() < 1e-5
            assert abs(len(own) - cell.natm / comm.size) <= 4
        assert ours.base.cycles == 1 and not ours.restarts
        assert set(owners[0]) != set(owners[-1])


def always_mesh():
    _coulomb.DIRECT_ATOMS, _coulomb._THIN = 0, np.inf


def quick_checks(comm, folder):
    always_mesh()
    check_sums(comm)
    mf = CASES["crystal"](comm=comm, solver="local")
    assert_same(results(mf), np.load(folder / "crystal.npz"), "crystal")


def references(folder, names):
    for name in names:
        np.savez(folder / f"{name}.npz", **results(CASES[name](solver="dense").set(conv_tol=1e-8)))


@pytest.mark.slow
def test_every_term_and_solver(tmp_path, monkeypatch):
    monkeypatch.setattr(multipoles, "_MESH_ATOMS", 0)
    references(tmp_path, CASES)
    launch(3, __file__, tmp_path, *CASES, timeout=3000)


@pytest.mark.slow
@pytest.mark.parametrize("check", ["widening", "requests", "dynamics"])
def test_on_three_ranks(tmp_path, check):
    launch(3, __file__, tmp_path, check)


@pytest.mark.slow
def test_routes_and_meshes_on_ten_ranks(tmp_path):
    launch(10, __file__, tmp_path, "route", "sums")


if __name__ == "__main__":
    world, scratch, *wanted = _mpi.communicator(), Path(sys.argv[1]), *sys.argv[2:]
    always_mesh()
    checks = {"route": check_route, "sums": check_sums, "widening": check_widening}
    checks |= {"dynamics": check_dynamics, "requests": lambda comm: check_requests(comm, scratch)}
    for word in sorted(set(wanted) & checks.keys()):
        checks[word](world)
    multipoles._MESH_ATOMS = 0
    check_cases(world, scratch, [word for word in wanted if word in CASES])
