"""Whole calculations over TCP, and ranks that die. As a script, what the ranks run."""

import os
import shutil
import signal
import subprocess
import sys
import sysconfig

import numpy as np
import pytest
from mpi_launch import ENVIRONMENT, TESTS
from pyscf import gto, mcscf, scf
from semiempirical.test_mpi_domain import waters

from pyscf_ext import _mpi, dftb, fci, mrci, samples
from pyscf_ext.semiempirical.scf import System

pytestmark = pytest.mark.slow

_HUNG = 800  # seconds


def wire(**options):
    """So long that no rank holds it all."""
    return dftb.DFTB(waters(30, 1), **options)


def over_tcp(ranks, *arguments):
    mpiexec = shutil.which("mpiexec", path=sysconfig.get_path("scripts"))
    if not (mpiexec and shutil.which("ip") and shutil.which("unshare")):
        pytest.skip("needs Linux, iproute2 and the mpich wheel")
    if subprocess.run(["unshare", "--user", "--map-root-user", "--net", "true"]).returncode:
        pytest.skip("this machine does not let a user make network namespaces")
    command = [
        "bash",
        TESTS / "namespaces.sh",
        mpiexec,
        ranks,
        sys.executable,
        __file__,
        *arguments,
    ]
    path = os.pathsep.join(filter(None, [str(TESTS), os.environ.get("PYTHONPATH")]))
    env = {**os.environ, **ENVIRONMENT, "PYTHONPATH": path}
    command = ["timeout", _HUNG, *command]  # it ends the ranks too
    result = subprocess.run(
        list(map(str, command)), env=env, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )
    assert result.returncode != 124, f"The job hung.\n{result.stdout}{result.stderr}"
    return result


def calculations():
    comm = _mpi.communicator().raw
    mol = gto.M(atom=samples.geometry("water"), basis="6-31g", verbose=0)
    mf = scf.RHF(mol).run()
    comm.Bcast(mf.mo_coeff)
    mc = mcscf.CASCI(mf, 8, 8)
    serial = mc.kernel()[0]
    mc.ci, mc.fcisolver = None, fci.mpi.FCISolver(mol, comm=comm)
    assert mc.kernel()[0] == pytest.approx(serial, abs=1e-8)
    space = {"frozen": 1, "ras1": 2, "ras2": 4, "holes": 2, "particles": 2}
    shared, serial = (mrci.RASCI(mf, **space).run(comm=c).e_tot for c in (comm, None))
    assert shared == pytest.approx(serial, abs=1e-8)
    mc = mcscf.CASCI(mf, 4, 4).run()
    shared, serial = (mrci.MRCI(mc, frozen=1).run(comm=c).e_tot for c in (comm, None))
    assert shared == pytest.approx(serial, abs=1e-8)
    dense = wire(solver="dense").run()
    for solver in "local", "sp2":
        found = wire(solver=solver, comm=comm).run()
        assert found.e_tot == pytest.approx(dense.e_tot, rel=2e-9)
        assert np.abs(found.Gradients().kernel() - dense.Gradients().kernel()).max() < 1e-5


def failing(how, path):
    """Rank 1 fails in the fourth cycle. If it is killed, it has no chance to say so."""
    comm, step, cycles = _mpi.communicator().raw, System.step, iter(range(3))

    def dying(*arguments, **options):
        if next(cycles, None) is None and comm.rank == 1:
            if how == "raises":
                raise OSError("the disk is full")
            os.kill(os.getpid(), signal.SIGKILL)
        return step(*arguments, **options)

    System.step = dying
    wire(solver="local", comm=comm).run(chkfile=path)


def resumed(path):
    found = wire(solver="local", comm=_mpi.communicator().raw)
    found.run(chkfile=path, init_guess="chk")
    cold = wire(solver="local").run()
    assert found.converged and found.cycles < cold.cycles
    assert found.e_tot == pytest.approx(cold.e_tot, rel=2e-9)


def test_results_over_tcp_equal_the_serial_ones():
    result = over_tcp(2, "calculations")
    assert result.returncode == 0, result.stdout + result.stderr
    lines = [line.split() for line in result.stdout.splitlines() if line.startswith("received")]
    assert len(lines) == 2 and all(int(count) > 10**5 for _, count in lines)


@pytest.mark.parametrize(("how", "message"), [("dies", "signal 9"), ("raises", "the disk is full")])
def test_a_failed_rank_ends_the_job_and_its_checkpoint_resumes_on_more(tmp_path, how, message):
    result = over_tcp(2, "failing", how, tmp_path / "scf.h5")
    assert result.returncode != 0
    assert message in result.stdout + result.stderr
    result = over_tcp(3, "resumed", tmp_path / "scf.h5")
    assert result.returncode == 0, result.stdout + result.stderr


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])
