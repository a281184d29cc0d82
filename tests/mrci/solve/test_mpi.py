"""Run as a script, this file is the work of each rank."""

import sys

import numpy as np
import pytest
from mpi_launch import communicators, launch
from mrci.molecules import mean_field
from pyscf import mcscf

from pyscf_ext import mrci
from pyscf_ext.mrci.solve import _memory
from pyscf_ext.mrci.space._spin import SpinBasis


def cases(long):
    yield mrci.RASCI(mean_field(symmetry=True), frozen=2, ras1=1, ras2=3).set(nroots=2)
    if long:
        mc = mcscf.CASCI(mean_field(), 4, 4).fix_spin_(ss=0).state_specific_(1).run()
        yield mrci.MRCI(mc, frozen=1)
        yield mrci.RASCI(mean_field(symmetry=True), 1, holes=3, particles=3).set(
            spin=2, wfnsym="B1"
        )
        yield mrci.RASCI(mean_field(spin=1, charge=1), 1)
        yield mrci.RASCI(mean_field("H 0 0 0; H 0 0 1", "sto-3g"))  # some ranks hold nothing
        yield mrci.RASCI(mean_field(), 1, ras1=0, ras2=7, ras3=0).set(nroots=2)


def work(folder, ranks, long):
    _memory._LEAST_FETCHED = 1  # several rounds
    serial = [method.run(conv_tol=1e-11) for method in cases(long)]
    for comm in communicators([ranks]):
        for k, (expected, method) in enumerate(zip(serial, cases(long), strict=True)):
            if comm.rank % 2:
                method.mo_coeff = method.mo_coeff * (-1) ** np.arange(method.mol.nao)
            path = f"{folder}/{comm.size}_{k}.h5"
            method.run(comm=comm, conv_tol=1e-11, chkfile=path, chk_interval=0)
            assert np.all(method.converged)
            for name, tolerance in [("e_tot", 1e-10), ("e_ref", 1e-9), ("reference_weight", 1e-5)]:
                found, wanted = getattr(method, name), getattr(expected, name)
                np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance)
            densities = [own.make_rdm1(ao_repr=True) for own in (method, expected)]
            np.testing.assert_allclose(*densities, atol=1e-4)
            if k == 0:
                for own in [comm, None][: 1 if comm.rank else 2]:  # from the checkpoint
                    start = method.run(comm=own).stats.energies[0]
                    np.testing.assert_allclose(start, expected.e_tot, rtol=0, atol=1e-9)
        with pytest.raises(ValueError, match="The ranks differ"):
            mrci.RASCI(mean_field(), frozen=comm.rank % 2).run(comm=comm)


@pytest.mark.parametrize(
    ("ranks", "length"),
    [(2, "short"), *(pytest.param(n, "long", marks=pytest.mark.slow) for n in (2, 3, 4))],
)
def test_ranks_give_the_serial_result(ranks, length, tmp_path):
    launch(ranks, __file__, tmp_path, ranks, length)


def test_the_vector_is_dealt_out_evenly_by_internal_determinant():
    space = mrci.RASCI(mean_field(), frozen=1, ras1=1, ras2=5).space
    shares = [SpinBasis(space, rank, 3) for rank in range(3)]
    assert sum(share.size for share in shares) == space.nstates
    assert max(share.size for share in shares) < 0.36 * space.nstates
    for rank, share in enumerate(shares):
        held = np.repeat(share.owner, space.lengths) == rank
        filled = share.expand(np.random.default_rng(0).normal(size=share.size)) != 0
        np.testing.assert_array_equal(filled, held)


if __name__ == "__main__":
    work(sys.argv[1], int(sys.argv[2]), sys.argv[3] == "long")
