import os
import subprocess
import sys

import numpy as np
import pytest
from scipy.spatial.distance import pdist

import pyscf_ext
from pyscf_ext import _checks, _files, _native, samples


def python(code, **env):
    command = [sys.executable, "-c", code]
    return subprocess.run(command, env={**os.environ, **env}, capture_output=True, text=True)


def test_importing_patches_nothing_and_needs_no_extra():
    result = python("""
import sys
from pyscf import ci, dft, fci, gto, lib, mcscf, scf, tdscf
def state():
    modules = [m for name, m in list(sys.modules.items()) if name.startswith("pyscf.")]
    owners = modules + [c for m in modules for c in vars(m).values() if isinstance(c, type)]
    return [value for owner in owners for value in vars(owner).values()]
sys.modules.update(mpi4py=None, ase=None, matplotlib=None)
from pyscf_ext import *
print([v for v in state() if str(getattr(v, "__module__", "")).startswith("pyscf_ext")])
""")
    assert result.stdout == "[]\n", result.stderr


def test_show_config(capsys):
    pyscf_ext.show_config()
    text = capsys.readouterr().out
    assert f"instruction set: {_native.instruction_set()}" in text
    assert f"threads: {_native.num_threads()}" in text
    assert "BLAS: " in text


def test_the_instruction_set_can_be_forced():
    code = "import pyscf_ext; pyscf_ext.show_config()"
    assert "baseline, 128-bit" in python(code, PYSCF_EXT_ISA="baseline").stdout
    assert "Use one of: baseline" in python(code, PYSCF_EXT_ISA="sse9").stderr


def test_a_failed_write_keeps_the_old_file(tmp_path):
    file = tmp_path / "result"
    file.write_text("old")
    with pytest.raises(KeyboardInterrupt), _files.atomic_path(file) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("result", "old")]


def test_a_missing_extra_is_named():
    with pytest.raises(ImportError, match=r"pip install no_such_package.*\[plot\]"):
        _checks.optional_module("no_such_package.sub", "plot")


def test_water_samples():
    def distances(atoms):
        return np.sort(pdist([xyz for _, xyz in atoms]))

    stored = distances(samples.geometry("water_droplet64"))
    np.testing.assert_allclose(distances(samples.water_droplet(64)), stored, atol=1e-6)
    atoms, lattice = samples.water_box((2, 1, 1))
    assert len(atoms) * 18.015 / 3 / 0.602214 / np.linalg.det(lattice) == pytest.approx(0.997, 1e-3)
