"""Published sets: finding, fetching, crediting, and their defaults."""

import hashlib
import io
import shutil
import subprocess
import zipfile
from pathlib import Path

import numpy as np
import pytest
from dftb import systems
from dftb.systems import WATER, molecule, run

from pyscf_ext import dftb
from pyscf_ext.dftb import _cli, _parametrisation, parameters
from pyscf_ext.dftb.parameters import _published

H2 = "H 0 0 0; H 0 0 0.8"


class FakePip:
    """Stands in for the pip process, and delivers a small wheel."""

    def __init__(self):
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as wheel:
            for folder in ("mio/mio-1-1", "3ob/3ob-3-1", "3ob-hhmod/3ob:hhmod-1-1"):
                wheel.writestr(f"slako/{folder}/H-H.skf", "\n".join(systems.skf_lines("H", "H")))
                readme = "[A] Some Journal 1, 2\n\nRequired references\n---\nH: [A]\n"
                wheel.writestr(f"slako/{folder}/README", readme)
        self.wheel, self.commands = buffer.getvalue(), []

    def __call__(self, command, **options):
        self.commands.append(command)
        if self.wheel is None:
            return subprocess.CompletedProcess(command, 1, "", "ERROR: no network")
        Path(command[command.index("--dest") + 1], "a.whl").write_bytes(self.wheel)
        return subprocess.CompletedProcess(command, 0, "", "")


@pytest.fixture
def pip(tmp_path, monkeypatch):
    fake = FakePip()
    monkeypatch.setenv("PYSCF_EXT_CACHE", str(tmp_path / "cache"))
    monkeypatch.delenv("DFTB_PREFIX", raising=False)
    monkeypatch.setattr(_published.subprocess, "run", fake)
    monkeypatch.setattr(_published, "WHEEL_SHA256", hashlib.sha256(fake.wheel).hexdigest())
    monkeypatch.setattr(_parametrisation, "_credited", set())
    return fake


def test_sets_are_downloaded_once_and_credited_once(pip):
    log = io.StringIO()
    for params in ("mio-1-1", "mio", "3ob:hhmod-1-1"):
        run(molecule(H2), params, verbose=3, stdout=log)
    (command,) = pip.commands
    assert {"download", "--no-deps", "--only-binary=:all:", _published.REQUIREMENT} <= set(command)
    assert log.getvalue().count("mio-1-1 is licensed under CC BY-SA 4.0") == 1
    assert "[A] Some Journal 1, 2" in log.getvalue()


@pytest.mark.parametrize(("wheel", "cause"), [(b"tampered", "SHA-256"), (None, "no network")])
def test_failed_download_says_how_to_supply_the_set_and_leaves_nothing(pip, wheel, cause):
    pip.wheel = wheel
    with pytest.raises(dftb.ParametersUnavailable, match=f"(?s){cause}.*params fetch mio-1-1"):
        run(molecule(H2))
    assert [path.name for path in _published.cache_folder().iterdir()] == [".lock"]
    assert _cli.main(["fetch", "mio"]) == 1


@pytest.mark.parametrize("layout", ["mio-1-1", "mio/mio-1-1"])
def test_prefix_comes_before_any_download(pip, tmp_path, monkeypatch, layout):
    (tmp_path / "sets" / layout).mkdir(parents=True)
    folder = systems.write_gaussian_set(tmp_path / "sets" / layout, "H")
    for prefix in (tmp_path / "sets", folder):
        monkeypatch.setenv("DFTB_PREFIX", str(prefix))
        assert run(molecule(H2)).e_tot == run(molecule(H2), folder).e_tot
    assert not pip.commands


def test_command_line_fetches_for_a_node_without_a_network(pip, tmp_path, monkeypatch, capsys):
    assert _cli.main(["fetch", "3ob-hhmod", "--to", str(tmp_path / "sets")]) == 0
    assert "Some Journal" in capsys.readouterr().out
    shutil.rmtree(tmp_path / "cache")
    pip.wheel = None
    monkeypatch.setenv("DFTB_PREFIX", str(tmp_path / "sets"))
    run(molecule(H2), "3ob-hhmod-1-1")
    assert _cli.main([]) == 0
    listing = {line.split()[0]: line for line in capsys.readouterr().out.splitlines()}
    assert listing["3ob-3-1"].endswith(str(tmp_path / "sets" / "3ob-3-1"))
    assert listing["mio-1-1"].endswith("not fetched")
    assert _cli.main(["fetch", "mio-9"]) == 2


def test_credit_of_a_real_set_is_its_required_references():
    credit = parameters.load("mio-1-1", ["H"], print).credits["mio-1-1"]
    assert "[PRB98] Phys. Rev. B 58 (1998) 7260" in credit
    assert len(credit.splitlines()) < 12


def test_unknown_name_lists_the_sets():
    with pytest.raises(FileNotFoundError, match="'moi-1-1' is no folder.* mio-1-1, 3ob-3-1"):
        run(molecule(H2), "moi-1-1")


def test_renamed_copy_of_3ob_is_still_dftb3_and_defaults_can_be_overridden(tmp_path):
    for name in ("H-H", "H-O", "O-H", "O-O"):
        shutil.copy(_published.locate("3ob-3-1", print) / f"{name}.skf", tmp_path)
    mol = molecule(WATER)
    third = run(mol, "3ob-3-1").e_tot
    assert run(mol, tmp_path).e_tot == third
    assert abs(run(mol, "3ob-3-1", hubbard_derivatives={"O": -0.1}).e_tot - third) > 1e-4
    second = run(mol, "3ob-3-1", third_order=False).e_tot
    assert abs(second - third) > 1e-3
    flat = run(mol, "3ob-3-1", hubbard_derivatives={"O": 0, "H": 0}, damping_exponent=False)
    assert flat.e_tot == pytest.approx(second, abs=1e-11)


def test_shells_can_be_overridden_on_an_object_that_has_run():
    mf = run(molecule("methanethiol"))
    assert mf.get_ovlp().shape == (17, 17)
    with_d = mf.e_tot
    assert mf.run(shells={"S": "p"}).e_tot > with_d + 1e-3
    assert mf.get_ovlp().shape == (12, 12)


def test_missing_constants_are_named():
    with pytest.raises(ValueError, match="no hubbard_derivatives for H"):
        run(molecule(WATER), hubbard_derivatives={"O": -0.15})
    with pytest.raises(ValueError, match="no spin_constants for H, C"):
        run(molecule("methyl", spin=1), "matsci-0-3")
    with pytest.raises(ValueError, match="'o', which is not an element"):
        run(molecule(WATER), shells={"o": "p"})


def test_extension_takes_the_other_files_and_the_defaults_from_its_parent():
    mol = molecule("formaldehyde")
    extended = run(mol, "3ob-freq-1-1")
    folders = [_published.locate(name, print) for name in ("3ob-freq-1-1", "3ob-3-1")]
    assert run(mol, folders).e_tot == extended.e_tot
    assert 1e-4 < abs(extended.e_tot - run(mol, "3ob-3-1").e_tot) < 0.2


def test_flaws_of_published_files_are_reported():
    with pytest.warns(dftb.SlaterKosterWarning, match="H-Br.skf has no integrals .* d shell of Br"):
        run(molecule("H 0 0 0; Br 0 0 1.41"), "3ob-3-1")
    with pytest.raises(dftb.SlaterKosterError, match="EuEu.skf, line 1: .*f shells"):
        run(molecule("Eu 0 0 0", spin=7), "rare-0-2")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pyscf_ext.dftb.SlaterKosterWarning")
@pytest.mark.parametrize("name", [name for name in _published.SETS if name != "rare-0-2"])
def test_every_published_pair_gives_finite_matrices(name):
    stems = [file.stem.split("-") for file in _published.locate(name, print).glob("*.skf")]
    for a, b in (pair for pair in stems if pair[0] <= pair[1] and "_" not in pair[0] + pair[1]):
        assert name in parameters.load(name, sorted({a, b}), print).credits
        mol = molecule(f"{a} 0 0 0; {b} 1.2 1.3 1.4", spin=None)
        mf = dftb.DFTB(mol, name).set(scc=False)
        assert np.isfinite(mf.get_hcore()).all()
        assert np.linalg.eigvalsh(mf.get_ovlp()).min() > 0
