"""Make docs/benchmarks.md, its pictures and the README's table from the stored results."""

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import matplotlib.pyplot as plt
from _common import DOCS, RESULTS, Timing, table

from pyscf_ext._files import atomic_path

Record = dict[str, Any]

# By the word before the colon of a result's title.
QUESTIONS = {
    "Full CI": "How much faster is my CASCI, CASSCF or NEVPT2?",
    "Multireference CI": "How large a multireference CI can I run?",
    "Davidson": "How much memory does the compressed solver save?",
    "DFTB": "How does DFTB compare with DFTB+?",
    "NDDO": "How does PM6 compare with MOPAC?",
    "Small molecules": "What does a step of a small molecule cost?",
    "TD-DFTB": "What do excited states of large molecules cost?",
    "Overlaps": "What does an overlap between geometries cost?",
    "Dynamics": "What does a long trajectory cost?",
    "SP2": "What do the sparse solvers gain, and how exact are they?",
    "MPI": "What do more ranks bring?",
}
INTRODUCTION = """\
# Benchmarks

Each figure comes from the command above it, with equal threads and accuracy for us and the other
program. Nothing else ran, unless a section says so. A time is the median of alternating runs,
followed by their range; a single run says so. `make bench` measures everything again and rewrites
this page. It finds the other programs on the `PATH`, and skips by name the missing ones.
The machines are virtual: their two processors may share a core, and speed wanders by a third."""


@dataclass
class Comparison:
    topic: str
    work: str
    peer: str
    ours: Timing
    theirs: Timing
    size: int

    @property
    def gain(self) -> float:
        return self.theirs.median / self.ours.median

    def text(self) -> str:
        return f"**{_ratio(self.gain)}**: {self.work} ({self.peer})"


def _ratio(gain: float) -> str:
    return f"{gain:.0f}" if gain >= 10 else f"{gain:.1f}" if gain >= 0.5 else f"{gain:.2f}"


def _topic(record: Record) -> str:
    topic = record["title"].partition(":")[0]
    return next(known for known in QUESTIONS if topic.startswith(known))


def _comparisons(records: Iterable[Record]) -> list[Comparison]:
    return [
        Comparison(
            _topic(r), h["work"], h["peer"], Timing(h["ours"]), Timing(h["theirs"]), h["size"]
        )
        for r in records
        for h in r["headlines"]
    ]


def _ranked(comparisons: list[Comparison]) -> dict[str, list[Comparison]]:
    groups = {topic: [c for c in comparisons if c.topic == topic] for topic in QUESTIONS}
    return {t: sorted(group, key=lambda c: c.gain) for t, group in groups.items() if group}


def overview(comparisons: list[Comparison]) -> str:
    """The worst, the median and the best comparison of each part."""
    rows = [
        [topic, len(group), *(group[k].text() for k in (0, (len(group) - 1) // 2, -1))]
        for topic, group in _ranked(comparisons).items()
    ]
    return table(["Times as fast", "Cases", "Worst", "Median", "Best"], rows)


def plot_gains(comparisons: list[Comparison]) -> None:
    groups = _ranked(comparisons)
    _, axes = plt.subplots(figsize=(7, 1 + 0.4 * len(groups)), layout="constrained")
    for row, group in enumerate(groups.values()):
        axes.plot([c.gain for c in group], [row] * len(group), "o", alpha=0.6, color="C0")
    axes.axvline(1, color="black", linewidth=0.8)
    axes.set(xscale="log", xlabel="The other program's time over ours, one point for each case")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_yticks(range(len(groups)), list(groups))
    axes.set_ylim(len(groups) - 0.5, -0.5)
    axes.grid(axis="x", alpha=0.3)
    plt.savefig(DOCS / "img/speed.png", dpi=100)


def plot_sizes(comparisons: list[Comparison]) -> None:
    topics = {"DFTB": "DFTB", "NDDO": "PM6", "TD-DFTB": "TD-DFTB"}
    _, panels = plt.subplots(1, len(topics), figsize=(9, 3.2), sharey=True, layout="constrained")
    for axes, (topic, title) in zip(panels, topics.items(), strict=True):
        group = [c for c in comparisons if c.topic == topic and c.size]
        for c in group:
            axes.plot([c.size] * 2, [c.ours.median, c.theirs.median], color="0.8", zorder=0)
        for number, peer in enumerate(dict.fromkeys(c.peer for c in group), start=1):
            points = [(c.size, c.theirs.median) for c in group if c.peer == peer]
            axes.plot(*zip(*points, strict=True), "s", color=f"C{number}", label=peer)
        axes.plot([c.size for c in group], [c.ours.median for c in group], "oC0", label="pyscf_ext")
        axes.set(xscale="log", yscale="log", xlabel="Atoms", title=title)
        axes.set_xticks([20, 50, 100, 200, 500, 1000], [20, 50, 100, 200, 500, 1000])
        axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.legend(fontsize="small")
    panels[0].set_ylabel("Seconds")
    plt.savefig(DOCS / "img/time_against_size.png", dpi=100)


def page(records: list[Record], comparisons: list[Comparison]) -> str:
    parts = [
        INTRODUCTION,
        "![The gain in every comparison with another program](img/speed.png)",
        overview(comparisons),
        "![Time against the number of atoms](img/time_against_size.png)",
    ]
    for topic, question in QUESTIONS.items():
        mine = sorted((r for r in records if _topic(r) == topic), key=lambda r: not r["headlines"])
        parts += [f"## {question}"] * bool(mine)
        for record in mine:
            parts += [f"### {record['title']}", f"`{record['command']}` on {record['hardware']}."]
            parts.append("\n".join(record["lines"]))
    return "\n\n".join(parts) + "\n"


def main() -> None:
    records = [json.loads(path.read_text("utf-8")) for path in sorted(RESULTS.glob("*.json"))]
    comparisons = _comparisons(records)
    plot_gains(comparisons)
    plot_sizes(comparisons)
    readme = DOCS.parent / "README.md"
    old_table = re.compile(r"^\| Times as fast .*\n(\|.*\n)*", re.M)
    texts = {
        DOCS / "benchmarks.md": page(records, comparisons),
        readme: old_table.sub(lambda _: overview(comparisons) + "\n", readme.read_text("utf-8")),
    }
    for path, text in texts.items():
        with atomic_path(path) as temporary:
            temporary.write_text(text, "utf-8")


if __name__ == "__main__":
    main()
