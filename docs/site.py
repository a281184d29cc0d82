"""MkDocs hooks. The site has the layout of the repository, so links work in both.

Each example becomes a page of the gallery, and each public module a page of the reference.
"""

import ast
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parent.parent
EXAMPLES = sorted(ROOT.glob("examples/[0-9]*.py"))
MODULES = [
    *("fci", "fci.mpi", "mrci", "davidson", "dftb", "dftb.response", "nddo", "semiempirical"),
    *("semiempirical.terms", "semiempirical.ase", "overlap", "dynamics", "spectra", "density"),
    *("sparse", "sparse.mpi", "geometry", "samples"),
]


def _gallery_page(example: Path) -> str:
    source = example.read_text("utf-8")
    text = ast.get_docstring(ast.parse(source)) or ""
    pictures = [n for n in re.findall(r'"(\w+\.png)"', source) if (ROOT / "docs/img" / n).exists()]
    shown = "".join(f"![What it draws](../docs/img/{name})\n\n" for name in pictures)
    code = source.split('"""', 2)[2].strip()
    return f"# {example.name}\n\n{text}\n\n{shown}```python\n{code}\n```\n"


def _reference_page(module: str) -> str:
    path = f"pyscf_ext.{module}"
    names = __import__(path, fromlist=["__all__"]).__all__
    return f"# {path}\n\n" + "".join(f"::: {path}.{name}\n\n" for name in names)


def on_config(config: MkDocsConfig) -> None:
    gallery = [{path.stem: f"examples/{path.stem}.md"} for path in EXAMPLES]
    config.nav += [
        {"Gallery": [{"Overview": "examples/README.md"}, *gallery]},
        {"Reference": [{module: f"reference/{module}.md"} for module in MODULES]},
    ]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    site = Files([file for file in files if file.src_dir != config.docs_dir])
    for pattern in ("*.md", "docs/*.md", "docs/img/*", "examples/*.md"):
        for path in ROOT.glob(pattern):
            name = path.relative_to(ROOT).as_posix()
            site.append(File(name, str(ROOT), config.site_dir, config.use_directory_urls))
    pages = {f"examples/{path.stem}.md": _gallery_page(path) for path in EXAMPLES}
    pages |= {f"reference/{module}.md": _reference_page(module) for module in MODULES}
    for name, content in pages.items():
        site.append(File.generated(config, name, content=content))
    return site


def on_page_markdown(markdown: str, **context: object) -> str:
    return re.sub(r"(\]\([./\w]*\d\d_\w+)\.py\)", r"\1.md)", markdown)
