"""MR-CISD on RHF orbitals without symmetry, by Psi4's detci and by OpenMolcas.

A run takes minutes. If MRCI_PEER_RUNS names a folder, each is kept there and not repeated.
"""

import hashlib
import json
import os
import re
import resource
import subprocess
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}


@dataclass(frozen=True)
class Case:
    """A closed-shell molecule (ångström), and its frozen, correlated core and active orbitals."""

    atom: str
    basis: str
    frozen: int
    core: int
    active: int
    electrons: int  # correlated

    @property
    def lines(self):
        return "\n".join(line.strip() for line in self.atom.split(";"))


@dataclass
class Run:
    """The energy, the cycles, and the processor and wall seconds of a whole run, SCF included."""

    energy: float
    cycles: int
    seconds: float
    elapsed: float


def _run(command, files, output):
    """The text of `output` and the processor and wall seconds, on one thread."""
    name = hashlib.sha256(repr((command, files)).encode()).hexdigest()[:16]
    kept = Path(os.environ.get("MRCI_PEER_RUNS", ""), f"{name}.json")
    if "MRCI_PEER_RUNS" in os.environ and kept.exists():
        return json.loads(kept.read_text())
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text)
        scratch = {"PSI_SCRATCH": folder, "MOLCAS_WORKDIR": folder, "MOLCAS_MEM": "3000"}
        # The peers bring their own Python.
        path = os.pathsep.join([str(Path(command[0]).parent), os.environ["PATH"]])
        env = os.environ | scratch | ONE_THREAD | {"PATH": path, "PYTHONPATH": ""}
        start, before = time.perf_counter(), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
        seconds = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before
        text = Path(folder, output).read_text() if output else done.stdout
    if done.returncode:
        raise RuntimeError(f"{command[0]} failed:\n{text[-3000:]}\n{done.stderr[-1000:]}")
    result = [text, seconds, time.perf_counter() - start]
    if "MRCI_PEER_RUNS" in os.environ:
        kept.write_text(json.dumps(result))
    return result


def psi4(program, case, tol):
    text = f"""memory 3 gb
molecule {{
{case.lines}
symmetry c1
}}
set {{
basis {case.basis}
scf_type pk
frozen_docc [{case.frozen}]
ras1 [{case.core}]
ras2 [{case.active}]
ex_level 2
ras3_max 2
}}
set scf d_convergence 1e-8
set detci e_convergence {tol}
set detci r_convergence {tol**0.5}
set detci ci_maxiter 50
print_out("RESULT %.10f" % energy("detci"))
"""
    out, *seconds = _run([program, "in.dat", "out"], {"in.dat": text}, "out")
    cycles = len(re.findall(r"@CI +\d+:", out))
    return Run(float(re.findall(r"RESULT (\S+)", out)[-1]), cycles, *seconds)


def openmolcas(program, case, tol, max_cycle=49):
    text = f"""&GATEWAY
Coord
{case.atom.count(";") + 1}

{case.lines}
Basis = {case.basis}
Group = NoSym
NoCD
&SEWARD
&SCF
&MOTRA
LumOrb
Frozen = {case.frozen}
&GUGA
Electrons = {case.electrons}
Spin = 1
Inactive = {case.core}
Active = {case.active}
CIAll = 1
NonInteracting
&MRCI
SDCI
EConvergence = {tol}
MaxIterations = {max_cycle}
"""
    out, *seconds = _run([program, "job.input"], {"job.input": text}, None)
    cycles = re.findall(r"^ +\d+ +\d+ +(-\d+\.\d{8})", out.partition("CONVERGENCE STAT")[2], re.M)
    return Run(float(cycles[-1]), len(cycles), *seconds)
