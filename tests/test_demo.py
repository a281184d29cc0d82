from pyscf_ext import _demo, dftb
from pyscf_ext.__main__ import main


def test_every_step_agrees_with_its_check(capsys):
    assert main(["demo", "--quick"]) == 0
    printed = capsys.readouterr().out
    assert printed.count("), ok") == 4
    assert "times smaller" in printed


def test_the_steps_that_the_quick_demo_leaves_out(capsys):
    assert _demo._dynamic_correlation(quick=True) and _demo._excited_states(quick=True)
    assert capsys.readouterr().out.count("), ok") == 3


def test_without_parameters_it_says_how_to_supply_them(capsys, monkeypatch, tmp_path):
    monkeypatch.delenv("DFTB_PREFIX", raising=False)
    for name, value in {"PYSCF_EXT_CACHE": tmp_path, "PIP_NO_INDEX": 1}.items():
        monkeypatch.setenv(name, str(value))
    assert _demo._tight_binding(quick=True)
    printed = capsys.readouterr().out
    assert "Skipped" in printed
    assert "DFTB_PREFIX" in printed


def test_a_wrong_number_fails_the_demo(capsys, monkeypatch):
    for step in ("_overlaps", "_full_ci"):
        monkeypatch.setattr(_demo, step, lambda quick: True)
    kernel = dftb.DFTB.kernel
    monkeypatch.setattr(dftb.DFTB, "kernel", lambda mf: kernel(mf) + 1e-6 * (mf.solver == "sp2"))
    assert main(["demo", "--quick"]) == 1
    assert "FAILED" in capsys.readouterr().out
