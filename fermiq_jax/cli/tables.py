"""The tables that the commands print."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fermiq_jax.cli.text import columns
from fermiq_jax.config.plan import Plan
from fermiq_jax.engine.estimate import in_errors, with_error
from fermiq_jax.runs.machine import in_bytes
from fermiq_jax.runs.preflight import Placement
from fermiq_jax.store.result_file import Record, Result, parameter_text

_LONGEST_LISTED = 8
_LARGEST_RELATIVE_ERROR = 0.5


def result_table(result: Result) -> str:
    swept = list(result.config.sweep)
    rejects = any("accepted" in entry for run in result.runs for entry in run.estimates.values())
    shots = any("settings" in entry for run in result.runs for entry in run.estimates.values())
    last = "settings" if shots else "accepted" * rejects
    header = [
        "estimate",
        "value",
        "exact",
        "distance",
        "method",
        "shots" if shots else "draws",
        last,
    ]
    rows = [[*swept, *header]]
    for run in result.runs:
        lead = [parameter_text(run.parameters[name]) for name in swept]
        for name, entry in run.estimates.items():
            if _repeats_another(name, run.estimates):
                continue
            accepted = f"{entry[last]:,}" if last in entry else ""
            tail = [entry.method, f"{entry.samples:,}", accepted]
            rows += [[*lead, *cells, *tail] for cells in _entry_rows(name, entry)]
    spent = [sum(run.seconds[part] for run in result.runs) for part in ("compile", "sample")]
    place = "{devices} x {platform}, {precision}".format_map(result.environment)
    return (
        f"{columns(rows)}\n{_calibration_table(result.runs[-1])}\n"
        "Distances are in standard errors. "
        f"Compiled in {spent[0]:.1f} s, sampled in {spent[1]:.2f} s ({place})."
    )


def _calibration_table(run: Record) -> str:
    if (found := run.get("calibration")) is None:
        return ""
    rows = [["order", "signal left by noise", ""]]
    orders = zip(found.ratios, found.ratio_errors, found.recoverable, strict=True)
    for order, (ratio, error, kept) in enumerate(orders, 1):
        rows.append([str(order), with_error(ratio, error), "cannot be recovered" * (not kept)])
    return f"\n{columns(rows)}\n"


def _repeats_another(name: str, estimates: Record) -> bool:
    """Of a volume and its logarithm, only the clearer is shown."""
    plain = name.removeprefix("log_")
    if plain not in ("volume", "normalization") or not {plain, f"log_{plain}"} <= estimates.keys():
        return False
    wide = (estimates[f"log_{plain}"].error or 0) > _LARGEST_RELATIVE_ERROR
    return wide == (name == plain)


def _entry_rows(name: str, entry: Record) -> Iterator[list[str]]:
    """A long array is shown by its entry farthest from the exact value, or else its largest."""
    mean, error = (np.asarray(np.nan if a is None else a) for a in (entry.mean, entry.error))
    known = entry.exact is not None
    if known:
        exact = np.round(entry.exact, 12) + 0 if mean.ndim else np.asarray(entry.exact)
        distance = in_errors(mean, error, exact)
        distance = np.where(abs(distance.imag) > abs(distance.real), distance.imag, distance.real)
    indices, note = list(np.ndindex(mean.shape[:1])), ""
    if mean.size == 1:
        indices = [(0,) * mean.ndim]
    elif mean.ndim > 1 or mean.size > _LONGEST_LISTED:
        chosen = np.argmax(abs(distance if known else mean))
        indices = [tuple(map(int, np.unravel_index(chosen, mean.shape)))]
        note = f" ({'worst' if known else 'largest'} of {mean.size})"
    for index in indices:
        label = name + (str(list(index)).replace(" ", "") if index else "") + note
        comparison = ["-", "-"]
        if known:
            comparison = [_number(exact[index]), f"{np.round(distance[index], 1) + 0:+.1f}"]
        yield [label, with_error(mean[index], error[index]), *comparison]


def _number(value: Any) -> str:
    if np.iscomplexobj(value):
        return f"{round(value.real, 5) + 0:g}{round(value.imag, 5) + 0:+g}i"
    return f"{value:.7g}"


def plan_table(plan: Plan, placements: Sequence[Placement]) -> str:
    rows = [["run", *plan.runs[0].parameters, "draws", "memory", "methods"]]
    for number, (run, (_, memory)) in enumerate(zip(plan.runs, placements, strict=True)):
        methods = ", ".join(f"{name} by {t.method}" for t in run.tasks for name in t.names)
        values, draws = map(parameter_text, run.parameters.values()), run.tasks[-1].samples
        rows.append([str(number), *values, f"{draws:,}", in_bytes(memory), methods])
    hardware = placements[0].hardware
    place = f"{hardware.mesh.size} x {hardware.platform}, {hardware.precision}"
    return f"{columns(rows)}\n\nThe config is valid: {len(plan.runs)} run(s) on {place}."
