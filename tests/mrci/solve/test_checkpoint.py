import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from mrci.molecules import mean_field

from pyscf_ext import mrci
from pyscf_ext.mrci.sigma._product import Operator

STORED = Path(__file__).parents[2] / "data" / "mrci_checkpoint_v1.h5"


def water_checkpoint(path, **options):
    mf = mean_field(symmetry=True)
    mo = np.asarray(mf.mo_coeff)
    ras = mrci.RASCI(mf, frozen=1, ras1=2, ras2=3, ras3=4)
    return ras.set(mo_coeff=mo * np.sign(np.cos(np.arange(13)) @ mo), chkfile=path, **options)


def test_version_1_resumes(tmp_path):
    resumed = water_checkpoint(shutil.copy(STORED, tmp_path), nroots=2).run()
    fresh = water_checkpoint(None, nroots=2).run()
    np.testing.assert_allclose(resumed.stats.energies[0], fresh.e_tot, rtol=0, atol=1e-8)
    assert resumed.converged.all()


def test_an_interrupted_solve_resumes(tmp_path, monkeypatch):
    fresh, calls, multiply = water_checkpoint(None).run(), [], Operator.__call__

    def failing(self, x):
        calls.extend([x] * (x.size == fresh.space.nstates))
        if len(calls) == fresh.stats.products - 2:
            raise KeyboardInterrupt
        return multiply(self, x)

    ras = water_checkpoint(tmp_path / "water.h5", chk_interval=0)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Operator, "__call__", failing)
        ras.kernel()
    assert ras.kernel() == pytest.approx(fresh.e_tot, abs=1e-8)
    assert ras.stats.cycles < fresh.stats.cycles - 3


def newer(file):
    file.attrs["format_version"] = 2


def foreign(file):
    del file.attrs["format"]


def other_space(file):
    file.attrs["holes"] = [1]


def no_states(file):
    del file["states"]


def not_a_number(file):
    file["states/1"][5] = np.nan


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (newer, "version 2"),
        (foreign, "not a pyscf_ext.mrci file"),
        (other_space, "its holes is"),
        (no_states, "damaged"),
        (not_a_number, "damaged"),
    ],
)
def test_a_file_that_does_not_fit_is_refused_and_kept(tmp_path, spoil, words):
    path = Path(shutil.copy(STORED, tmp_path))
    with h5py.File(path, "r+") as file:
        spoil(file)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=words):
        water_checkpoint(path).kernel()
    assert path.read_bytes() == before


def test_a_missing_folder_is_found_before_the_solve(tmp_path):
    with pytest.raises(FileNotFoundError, match="chkfile"):
        water_checkpoint(tmp_path / "absent" / "water.h5").kernel()
