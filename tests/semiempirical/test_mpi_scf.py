"""Whole calculations with `comm=` against the dense solver. As a script, what the ranks run."""

import io
import subprocess
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from mpi_launch import communicators, launch
from pyscf import gto
from pyscf.pbc import gto as pbcgto
from semiempirical import test_mpi_domain as domain

from pyscf_ext import _mpi, dftb, nddo, samples, semiempirical


def molecule(name, **options):
    atoms = samples.water_droplet(name) if isinstance(name, int) else samples.geometry(name)
    return gto.M(atom=atoms, verbose=0, **options)


def cell():
    """Twelve waters in a long, skewed cell, which is thinner than the range of the Hamiltonian."""
    rng, water = np.random.default_rng(0), samples.geometry("water")
    sites = np.indices((2, 1, 6)).reshape(3, -1).T * 3.2 + rng.normal(0, 0.1, (12, 3))
    atoms = [(symbol, site + xyz) for site in sites for symbol, xyz in water]
    return pbcgto.M(atom=atoms, a=[[6.4, 0, 0], [0.5, 6, 0], [0, 1, 19.2]], verbose=0)


def embedded(**options):
    mf = dftb.DFTB(molecule("ala3"), "3ob-3-1", **options)
    return mf.set(point_charges=([[15.0, 3, 0], [0, -14, 9]], [0.5, -0.5]))


# How to make each calculation, and on how many ranks the quick test runs it.
CASES = {
    "DFTB cell": (lambda **kw: dftb.DFTB(cell(), **kw), (1,)),
    "PM6 droplet": (lambda **kw: nddo.NDDO(molecule(12), **kw), (3,)),
    "PM6 cell": (lambda **kw: nddo.NDDO(cell(), **kw).set(overlap_taper=False), ()),
    "DFTB3 peptide in point charges": (embedded, ()),
    "hot DFTB anion": (
        lambda **kw: dftb.DFTB(molecule("ala3", charge=-2), **kw).set(temperature=1000),
        (2,),
    ),
    # One block: all ranks but one have no work.
    "DFTB radical": (lambda **kw: dftb.DFTB(molecule("methyl", spin=1), **kw), (2,)),
    "PM6 radical": (lambda **kw: nddo.NDDO(molecule("methyl", spin=1), **kw), (2,)),
}


def results(mf):
    return {"energy": mf.kernel(), "charges": mf.charges, "gradient": mf.Gradients().kernel()}


def check_single_points(comm, folder, everything):
    for (name, (make, sizes)), solver in product(CASES.items(), ("auto", "local")):
        if everything or comm.size in sizes:
            mf = make(comm=comm, solver=solver)
            found, dense = results(mf), np.load(folder / f"{name}.npz")
            assert mf.converged, name
            assert found["energy"] == pytest.approx(dense["energy"], rel=2e-9), name
            assert abs(found["charges"] - dense["charges"]).max() < 1e-5, name
            assert abs(found["gradient"] - dense["gradient"]).max() < 1e-5, name
            local = mf._step.dms[0]
            assert mf._system.domain.owns(local.block_rows(), local.indices).all(), name


def check_drivers(comm, folder, method):
    mol, path = molecule(3), folder / f"{method.__name__}.h5"
    mf, dense = method(mol, comm=comm), method(mol, solver="dense").run()
    mf.run(chkfile=path, verbose=4, stdout=io.StringIO())
    assert bool(mf.stdout.getvalue()) == (comm.rank == 0)
    assert abs(mf.make_rdm1().toarray() - dense.make_rdm1()).max() < 1e-5
    assert np.allclose(mf.dip_moment(), dense.dip_moment(), atol=1e-4)
    _mpi.communicator(comm).barrier()
    for other in comm, None:
        copy = folder / f"{comm.rank}.h5"
        copy.write_bytes(path.read_bytes())
        resumed = method(mol, comm=other).run(chkfile=copy, init_guess="chk", max_cycle=1)
        assert resumed.converged
        assert resumed.e_tot == pytest.approx(dense.e_tot, abs=1e-8)

    # The second move takes a molecule out of its box, so that the blocks are divided anew.
    scanner, coords = mf.set(chkfile=None, verbose=0).as_scanner(), mol.atom_coords()
    for step in 0.1, 8.0:
        moved = mol.set_geom_(coords + step * (np.arange(9) < 3)[:, None], "bohr", inplace=False)
        assert scanner(moved) == pytest.approx(method(moved, solver="dense").kernel(), abs=1e-8)

    moved = mol.set_geom_(coords + 1e-9 * comm.rank, "bohr", inplace=False)
    with pytest.raises(ValueError, match="ranks differ in their atoms, positions"):
        scanner(moved)
    with pytest.raises(ValueError, match="does not run on MPI"):
        method(mol, solver="dense", comm=comm).run()
    with pytest.raises(TypeError, match="mpi4py communicator"):
        method(mol, comm=2).run()


def check_extended_lagrangian(comm):
    mol = molecule(2)
    push = np.random.default_rng(0).normal(0, 0.002, (6, 3))
    scanners = [semiempirical.XLBOMD(nddo.NDDO(mol, comm=c)) for c in (comm, None)]
    for step in range(9):
        moved = mol.set_geom_(mol.atom_coords() + step * push, "bohr", inplace=False)
        (energy, gradient), (expected, dense) = (scanner(moved) for scanner in scanners)
        assert energy == pytest.approx(expected, abs=1e-8)
        assert abs(gradient - dense).max() < 1e-5
    assert scanners[0].base.cycles == 1


@pytest.mark.parametrize("ranks", [4, pytest.param(8, marks=pytest.mark.slow)])
def test_single_points_equal_the_dense_ones(tmp_path, ranks):
    """With eight ranks, every case runs on 1, 2, 3, 4 and 8."""
    for name, (make, sizes) in CASES.items():
        if sizes or ranks == 8:
            np.savez(tmp_path / f"{name}.npz", **results(make(solver="dense").set(conv_tol=1e-8)))
    domain.references(tmp_path, ["crystal"])
    launch(ranks, __file__, tmp_path, timeout=850)


@pytest.mark.slow
def test_checkpoints_scanners_and_dynamics(tmp_path):
    launch(2, __file__, tmp_path, "drivers")


def test_without_mpi4py_serial_code_works_and_mpi_says_what_to_install():
    code = """if True:
        import sys; sys.modules["mpi4py"] = None
        import pytest
        from pyscf import gto
        from pyscf_ext import *
        mol = gto.M(atom=samples.geometry("water"), verbose=0)
        assert nddo.NDDO(mol, solver="sp2").run().converged
        for call in (
            nddo.NDDO(mol, comm=object()).run,
            lambda: sparse.mpi.Summa([1]),
            lambda: sparse.mpi.Midpoint([1], [[0, 0, 0]]),
        ):
            pytest.raises(ImportError, call).match("pip install mpi4py")
    """
    subprocess.run([sys.executable, "-c", code], check=True)


if __name__ == "__main__":
    world, scratch = _mpi.communicator().raw, Path(sys.argv[1])
    if "drivers" in sys.argv:
        for each in dftb.DFTB, nddo.NDDO:
            check_drivers(world, scratch, each)
        check_extended_lagrangian(world)
    else:
        for communicator in communicators():
            check_single_points(communicator, scratch, world.size == 8)
        domain.quick_checks(_mpi.communicator(), scratch)
