"""Damage a good file of each kind at random, and read it under limits on time and memory.

    OMP_NUM_THREADS=1 python tests/fuzz.py SECONDS [READER ...]

A reader may take a file, or refuse it with a ValueError or NotImplementedError. Anything else is a
fault: another exception, a crash, a hang or an allocation beyond the cap. Each case runs in a
forked process, and follows from its reader and its number alone.
"""

import os
import random
import re
import resource
import shutil
import signal
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
from pyscf import gto, scf
from pyscf.tools import fcidump

from pyscf_ext import dftb, dynamics, fci, mrci, nddo, samples
from pyscf_ext.dftb.parameters import _published
from pyscf_ext.dynamics.drivers import sharc
from pyscf_ext.dynamics.drivers.sharc._method import read_method
from pyscf_ext.dynamics.drivers.sharc._request import read_request

DATA = Path(__file__).parent / "data"
SECONDS_FOR_A_CASE = 20  # of processor time; ten times as long on the clock
MORE_BYTES = 1 << 30
TAKEN, REFUSED, FAULT = 0, 3, 4
WORDS = ["0", "-1", "300", "2147483648", "9" * 20, "1e308", "1e-320", "nan", "inf", "1D5"]
WORDS += ["9999999*1.0", "=", ",", "/", "é"]
VALUES = [0, -1, 10**12, np.nan, "text", [], [1, 2, 3], np.ones((2, 2)), 1j, "[]", "{}"]


def damage_bytes(path, rng):
    content = bytearray(path.read_bytes())
    for _ in range(rng.choice([1, 1, 4, 30])):
        content[rng.randrange(len(content))] = rng.choice([0, 255, rng.randrange(256)])
    path.write_bytes(content[: rng.randrange(len(content))] if rng.random() < 0.2 else content)


def damage_text(path, rng):
    lines = path.read_text("utf-8", "replace").splitlines()
    for _ in range(rng.choice([1, 1, 3])):
        # Headers and counts are where a reader can be led furthest astray.
        k = rng.randrange(min(len(lines), rng.choice([4, len(lines)])))
        if (words := list(re.finditer(r"[^\s,=]+", lines[k]))) and rng.random() < 0.8:
            word = rng.choice(words)
            lines[k] = lines[k][: word.start()] + rng.choice(["", *WORDS]) + lines[k][word.end() :]
        else:
            lines[k : k + 1] = [rng.choice(lines)] * rng.choice([0, 1, 2])
    path.write_text("\n".join(lines) + "\n", "utf-8")


def damage_hdf5(path, rng):
    with h5py.File(path, "r+") as file:
        names = []
        file.visit(names.append)
        owner = file[rng.choice(["/", rng.choice(names)])]
        if owner.attrs and rng.random() < 0.7:
            key = rng.choice(sorted(owner.attrs))
            del owner.attrs[key]
            if rng.random() < 0.8:
                owner.attrs[key] = rng.choice(VALUES)
            return
        name = rng.choice(names)
        shape = getattr(file[name], "shape", None) or (1,)
        del file[name]
        rng.choice(
            [
                lambda: None,
                lambda: file.create_group(name),
                lambda: file.create_dataset(name, data=rng.choice(VALUES)),
                lambda: file.create_dataset(name, data=np.full(shape, rng.choice([np.nan, 1e300]))),
                lambda: file.create_dataset(name, (10**11, *shape[1:]), "f8", chunks=True),
                lambda: file.create_dataset(name, shape, "S3"),
                lambda: file.__setitem__(name, h5py.SoftLink("/nowhere")),
            ]
        )()


def water():
    return gto.M(atom=samples.geometry("water"), verbose=0)


def slater_koster(path):
    shutil.copy(_published.locate("mio-1-1", print) / "H-H.skf", path := path.with_name("H-H.skf"))
    mol = gto.M(atom="H 0 0 0; H 0 0 0.8", verbose=0)
    return path, lambda: dftb.DFTB(mol, path.parent).run(max_cycle=3).Gradients().kernel()


def integrals(path):
    fcidump.from_scf(scf.RHF(water()).run(), str(path))
    return path, lambda: fci.read_fcidump(path)


def sharc_request(path):
    shutil.copy(DATA / "sharc/lih_1_couplings.in", path)
    return path, lambda: read_request(path)


def sharc_method(path):
    path.write_text('method = "casscf"\nbasis = "6-31g"\nncas = 2\nnelecas = 2\nactive = [2, 3]\n')
    return path, lambda: read_method(path)


def sharc_step(path):
    folder = path.parent
    request = (DATA / "sharc/formaldehyde_1.in").read_text().replace("GRAD   3", "")
    (folder / "QM.in").write_text(request.replace("restart", str(folder)))
    (folder / "pyscf_ext.toml").write_text('method = "tda"\nxc = "hf"\nbasis = "sto-3g"\n')
    shutil.copy(DATA / "sharc/pyscf_ext.0.h5", folder)

    def read():
        with suppress(dynamics.ConvergenceError):  # from nonsense as the guess
            sharc.answer(folder / "QM.in")

    return folder / "pyscf_ext.0.h5", read


def trajectory(path, version="2"):
    shutil.copy(DATA / f"trajectory_v{version}.h5", path)
    return path, lambda: dynamics.Trajectory.load(path).e_tot


def fci_checkpoint(path):
    h, eri = -np.eye(6, k=1) - np.eye(6, k=-1), np.zeros((6,) * 4)
    np.einsum("iiii->i", eri)[:] = 2
    solver = fci.FCISolver().set(chkfile=path, pspace_size=0, verbose=0)
    solver.kernel(h, eri, 6, 6)
    return path, lambda: solver.copy().set(max_cycle=1).kernel(h, eri, 6, 6)


def mrci_checkpoint(path):
    mf = scf.RHF(water()).run()

    def solve():
        return mrci.RASCI(mf, frozen=2, ras1=1, ras2=2).run(chkfile=path)

    solve()
    return path, solve


def scf_checkpoint(path, method=dftb.DFTB):
    mol = method(water()).run(chkfile=path).mol
    return path, lambda: method(mol).run(chkfile=path, init_guess="chk", max_cycle=2)


READERS = {
    "slater_koster": slater_koster,
    "fcidump": integrals,
    "sharc_request": sharc_request,
    "sharc_method": sharc_method,
    "sharc_step": sharc_step,
    "trajectory": trajectory,
    "trajectory_killed": lambda path: trajectory(path, "2_killed"),
    "trajectory_v1": lambda path: trajectory(path, "1"),
    "fci_checkpoint": fci_checkpoint,
    "mrci_checkpoint": mrci_checkpoint,
    "dftb_checkpoint": scf_checkpoint,
    "nddo_checkpoint": lambda path: scf_checkpoint(path, nddo.NDDO),
}


def outcome(read, label):
    """In a new process, under the limits: TAKEN, REFUSED, FAULT or minus the signal."""
    if child := os.fork():
        return os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    status = FAULT
    try:
        size = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (size + MORE_BYTES,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (SECONDS_FOR_A_CASE,) * 2)
        signal.alarm(10 * SECONDS_FOR_A_CASE)
        warnings.simplefilter("ignore")
        read()
        status = TAKEN
    except (ValueError, NotImplementedError):
        status = REFUSED
    except Exception as error:
        ours = [f for f in traceback.extract_tb(error.__traceback__) if "pyscf_ext" in f.filename]
        place = f"{ours[-1].filename}:{ours[-1].lineno}" if ours else ""
        print(f"{label}: {error!r:.120} at {place}", flush=True)
    finally:
        os._exit(status)


def fuzz(name, seconds):
    """The number of faults."""
    counts, end = Counter(), time.monotonic() + seconds
    with tempfile.TemporaryDirectory() as folder:
        path, read = READERS[name](Path(folder, "file"))
        good, careful = path.read_bytes(), damage_hdf5 if h5py.is_hdf5(path) else damage_text
        assert outcome(read, name) == TAKEN
        while counts.total() < 10 or time.monotonic() < end:
            label = f"{name} {counts.total()}"
            rng = random.Random(label)
            path.write_bytes(good)
            rng.choice([careful, careful, damage_bytes])(path, rng)
            counts[status := outcome(read, label)] += 1
            if status < 0:
                print(f"{label}: {signal.Signals(-status).name}", flush=True)
    faults = counts.total() - counts[TAKEN] - counts[REFUSED]
    print(f"{name}: {counts[TAKEN]} taken, {counts[REFUSED]} refused, {faults} faults", flush=True)
    return faults


if __name__ == "__main__":
    sys.exit(sum(fuzz(name, float(sys.argv[1])) for name in sys.argv[2:] or READERS) > 0)
