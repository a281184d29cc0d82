"""The code in the README, the docs and the examples runs, and their links lead somewhere."""

import re
import runpy
import sys
from pathlib import Path

import pytest
from mpi_launch import launch

import pyscf_ext

ROOT = Path(__file__).resolve().parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md")), *ROOT.glob("examples/*.md")]
EXAMPLES = sorted(ROOT.glob("examples/[0-9]*.py"))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def each(name, paths):
    return pytest.mark.parametrize(name, paths, ids=[str(p.relative_to(ROOT)) for p in paths])


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")


@each("page", [page for page in PAGES if blocks(page, "python")])
def test_code_in_pages_runs(page):
    namespace = {"__name__": "__main__"}
    for number, block in enumerate(blocks(page, "python"), start=1):
        exec(compile(block, f"{page.name}, block {number}", "exec"), namespace)


@each("page", [page for page in PAGES if blocks(page, "py")])
def test_mpi_code_in_pages_runs(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text("\n".join(blocks(page, "py")), "utf-8")
    launch(2, script)


def by_length(example):
    slow = "# Takes minutes." in example.read_text("utf-8")
    return pytest.param(example, id=f"examples/{example.name}", marks=[pytest.mark.slow] * slow)


@pytest.mark.parametrize("example", [by_length(example) for example in EXAMPLES])
def test_example_runs(example, tmp_path, monkeypatch, capfd):
    if "mpi" in example.name:
        printed = launch(2, example).stdout
    else:
        monkeypatch.setattr(sys, "argv", [str(example)])
        runpy.run_path(str(example), run_name="__main__")
        printed = capfd.readouterr().out
    assert printed or list(tmp_path.glob("*.png"))
    assert not re.search(r"\bnan\b", printed)


@each("page", PAGES)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text("utf-8")):
        name, _, anchor = target.partition("#")
        file = page.parent / name if name else page
        assert file.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", file.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_table_of_papers_names_code_that_exists():
    rows = re.findall(r"`([\w/]+\.\w+)`: `(\w+)`", (ROOT / "docs/papers.md").read_text("utf-8"))
    folder = Path(pyscf_ext.__file__).parent
    assert len(rows) > 30
    for name, definition in rows:
        path = ROOT / name if name.startswith("benchmarks/") else folder / name
        pattern = rf"^\s*(def|class|cdef) .*\b{definition}\b"
        assert re.search(pattern, path.read_text("utf-8"), re.M), f"{name}: {definition}"
