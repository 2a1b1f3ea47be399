"""The measurements as JSON, a Markdown table and a plot."""

import dataclasses
import json
import math
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.harness import Row
from fermiq_jax.common.foreign import Unchecked

HEADER = (
    "| job | code | median (range) | ratio | target | compile, s | answer |\n"
    "|---|---|---|---|---|---|---|"
)


def _met(row: Row) -> bool:
    sense, bound = row.target.split()
    value = row.median if row.ratio is None else row.ratio
    return value >= float(bound) if sense == "≥" else value <= float(bound)


def _short(value: float) -> str:
    text = f"{value:.3g}"
    return f"{float(text):g}" if value < 1e5 else text.replace("e+0", "e")


def line(row: Row) -> str:
    low, high = map(_short, (min(row.values), max(row.values)))
    spread = "" if low == high else f" ({low} to {high})"
    cells = [
        row.job,
        row.code,
        f"{_short(row.median)} {row.unit}{spread}" if math.isfinite(row.median) else "no answer",
        "" if row.ratio is None else f"{_short(row.ratio)} × {row.against}",
        row.target and row.target + ("" if _met(row) else ", **missed**"),
        "" if row.compile_seconds is None else f"{row.compile_seconds:.1f}",
        {True: "right", False: "**wrong**", None: ""}[row.correct],
    ]
    return f"| {' | '.join(cells)} |"


def write(folder: Path, rows: list[Row], machine: dict[str, Unchecked]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    records = [
        dataclasses.asdict(row) | {"values": [v if math.isfinite(v) else None for v in row.values]}
        for row in rows
    ]
    (folder / "benchmarks.json").write_text(
        json.dumps({"environment": machine, "rows": records}, indent=1)
    )
    facts = ", ".join(f"{name} {value}" for name, value in machine.items())
    (folder / "benchmarks.md").write_text(
        "\n".join([facts, "", HEADER, *map(line, rows), ""]), "utf-8"
    )
    _plot(rows, machine).savefig(folder / "benchmarks.png", dpi=110)


def _plot(rows: list[Row], machine: dict[str, Unchecked]) -> Figure:
    jobs: dict[str, dict[str, Row]] = {}
    for row in rows:
        if row.unit == "draws/s" and row.job.startswith(("rejection", "greens", "Slater")):
            jobs.setdefault(row.job, {})[row.code] = row
    figure = Figure((10, 0.6 + 1.6 * (lines := max(-(-len(jobs) // 2), 1))), layout="constrained")
    axes = figure.subplots(lines, 2, squeeze=False).ravel(order="F")
    for ax, (job, codes) in zip(axes, jobs.items(), strict=False):
        medians = [row.median for row in codes.values()]
        spans = [
            [row.median - min(row.values), max(row.values) - row.median] for row in codes.values()
        ]
        ax.barh(list(codes), medians, xerr=list(zip(*spans, strict=True)), log=True)
        ax.set_xlim(min(medians) / 10, max(medians) * 2)
        ax.invert_yaxis()
        ax.set_title(job, loc="left", fontsize="medium")
    figure.supxlabel("draws per second", fontsize="medium")
    where = machine["processor"] if machine["platform"] == "cpu" else machine["device_kind"]
    figure.suptitle(f"{machine['devices']} × {where}, JAX {machine['jax']}", fontsize="medium")
    return figure
