"""A result for people to read: its estimates as a table of text, or as a data frame."""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Protocol

import numpy as np

from fermiq_jax.common.foreign import Json, Unchecked
from fermiq_jax.common.keys import swept_keys
from fermiq_jax.common.text import fitted, html_table
from fermiq_jax.engine.estimate import in_errors, with_error
from fermiq_jax.store.sweep_file import tidy_rows


class Entry(Protocol):
    """A part of result.json whose keys are attributes too, as `fq.load` gives it."""

    def __getattr__(self, name: str) -> Unchecked: ...

    def __getitem__(self, name: str) -> Unchecked: ...

    def __contains__(self, name: object) -> bool: ...


_LONGEST_LISTED = 8
_MOST_TIMES = 5
_LARGEST_RELATIVE_ERROR = 0.5


def estimates_table(result: Entry, most_rows: int | None = None) -> str:
    """A row for each estimate of each run, as text."""
    (header, *rows), swept, asides = _estimate_rows(result)
    left = (
        f"\n… and {len(rows) - most_rows:,} more rows"
        if most_rows and len(rows) > most_rows
        else ""
    )
    return fitted([header, *rows[:most_rows]], swept, asides) + left + _remark(rows, swept)


def estimates_html(result: Entry, most_rows: int) -> str:
    """The same for a notebook, with the warnings below."""
    (header, *rows), swept, _ = _estimate_rows(result)
    said = dict.fromkeys(f"Warning: {text}." for run in result.runs for text in run.warnings)
    left = [f"There are {len(rows) - most_rows:,} more rows."] * (len(rows) > most_rows)
    return html_table(
        [header, *rows[:most_rows]], " ".join([*left, _remark(rows, swept).strip(), *said])
    )


def entries_html(entries: Json) -> str:
    """A row for each estimate of one run, for a notebook."""
    rows = [row for name, entry in entries.items() for row in entry_rows(name, entry)]
    return html_table([["estimate", "value", "exact", "distance"], *rows], _remark(rows, 0).strip())


def _estimate_rows(result: Entry) -> tuple[list[list[str]], int, int]:
    """The header and the rows, and how many columns hold swept keys and asides."""
    swept = swept_keys(result.config.get("sweep") or {})
    runs = result.runs
    shots = any("settings" in entry for run in runs for entry in run.estimates.values())
    asides = ["method", "shots" if shots else "draws", "settings" if shots else "accepted"]
    overlap = any(_chi2(entry) for run in runs for entry in run.estimates.values())
    asides += ["chi2/dof"] * overlap
    among = {key: [run.parameters[key] for run in runs] for key in swept}
    rows = []
    seen = set()
    for run in runs:
        labels = {key: parameter_text(run.parameters[key], among[key]) for key in swept}
        for name, entry in run.estimates.items():
            # The volume is the same at every k and s.
            idle = ("k", "s") if name.removeprefix("log_") == "volume" else ()
            values = tuple(
                None if key in idle else json.dumps(run.parameters[key]) for key in swept
            )
            if _repeats_another(name, run.estimates) or (idle and (name, values) in seen):
                continue
            seen.add((name, values))
            lead = ["" if key in idle else labels[key] for key in swept]
            last = f"{entry[asides[2]]:,}" if asides[2] in entry else ""
            tail = [entry.method, f"{entry.samples:,}", last, *[_chi2(entry)] * overlap]
            own = timed_rows(name, entry, run.times) if "times" in run else entry_rows(name, entry)
            rows += [[*lead, *cells, *tail] for cells in own]
    header = [*swept, "estimate", "value", "exact", "distance", *asides]
    return [header, *rows], len(swept), len(asides)


def _chi2(entry: Entry) -> str:
    found = entry.get("consistency")
    return f"{found.chi2:.1f}/{found.dof}" if found else ""


def entries_table(entries: Json) -> str:
    """A row for each estimate of one run."""
    rows = [row for name, entry in entries.items() for row in entry_rows(name, entry)]
    return fitted([["estimate", "value", "exact", "distance"], *rows], 0, 0) + _remark(rows, 0)


def _remark(rows: list[list[str]], column: int) -> str:
    remark = "\nA large array is shown by its worst entry, or with no exact value its largest."
    return remark * any(re.search(r"\] of \d+$", row[column]) for row in rows)


def data_frame(result: Entry) -> Unchecked:
    """The rows of sweep.csv, in pandas."""
    try:
        import pandas
    except ImportError:
        fix = "pip install pandas"
        raise ImportError(f"to_dataframe needs pandas, which is optional; {fix}") from None
    names, *rows = tidy_rows(result.runs)
    frame = pandas.DataFrame(rows, columns=names).drop(columns="format")
    return frame.astype(dict.fromkeys(("mean", "error", "exact", "bias"), float))


def _repeats_another(name: str, estimates: Entry) -> bool:
    """Of a volume and its logarithm, only the clearer is shown."""
    plain = name.removeprefix("log_")
    if plain not in ("volume", "normalization") or not {plain, f"log_{plain}"} <= estimates.keys():
        return False
    wide = (estimates[f"log_{plain}"].error or 0) > _LARGEST_RELATIVE_ERROR
    return wide == (name == plain)


def entry_rows(name: str, entry: Entry) -> Iterator[list[str]]:
    """A long array is shown by its entry farthest from the exact value, or else its largest."""
    mean, error = (np.asarray(np.nan if a is None else a) for a in (entry.mean, entry.error))
    known = entry.exact is not None
    if known:
        exact = np.asarray(np.round(entry.exact, 7) + 0 if mean.ndim else entry.exact)
        distance = in_errors(mean, error, entry.exact)
        distance = np.where(abs(distance.imag) > abs(distance.real), distance.imag, distance.real)
    indices = list(np.ndindex(mean.shape[:1]))
    note = ""
    if mean.size == 1:
        indices = [(0,) * mean.ndim]
    elif mean.ndim > 1 or mean.size > _LONGEST_LISTED:
        chosen = np.argmax(np.nan_to_num(abs(distance if known else mean.real), nan=-1))
        indices = [tuple(map(int, np.unravel_index(chosen, mean.shape)))]
        note = f" of {mean.size}"
    for index in indices:
        label = name + (str(list(index)).replace(" ", "") if index else "") + note
        comparison = ["-", "-"]
        if known:
            comparison = [_number(exact[index]), f"{np.round(distance[index], 1) + 0:+.1f}"]
        value = with_error(mean[index], error[index])
        if entry.get("bias") is not None:
            value += f", bias {abs(np.asarray(entry.bias)[index]):.2g}"
        yield [label, value, *comparison]


def at_time(entry: Entry, place: int) -> Entry:
    """An entry that has a first axis of time, at one of them."""
    arrays = (name for name in ("mean", "error", "exact", "bias") if entry.get(name) is not None)
    return entry.__class__(entry.copy() | {name: entry[name][place] for name in arrays})  # type: ignore[call-arg]


def timed_rows(name: str, entry: Entry, times: np.ndarray) -> Iterator[list[str]]:
    """A number is shown at a few of its times, and an array at the last."""
    shown = np.linspace(0, len(times) - 1, _MOST_TIMES).round().astype(int)
    for place in np.unique(shown).tolist() if entry.mean.ndim == 1 else [-1]:
        yield from entry_rows(f"{name}(t={times[place]:.4g})", at_time(entry, place))


def _number(value: Unchecked) -> str:
    if np.iscomplexobj(value):
        return f"{round(value.real, 5) + 0:g}{round(value.imag, 5) + 0:+g}i"
    return f"{value:.7g}"


def parameter_text(value: Unchecked, among: Sequence[Unchecked] = ()) -> str:
    """A swept value, short enough for a table or a legend.

    Of a section, such as a whole state, it shows the keys that tell it from those it is `among`.
    """
    if isinstance(value, str):
        return Path(value).name
    if isinstance(value, dict):
        others = [other for other in among if isinstance(other, dict)]
        own = [key for key in value if any(other.get(key) != value[key] for other in others)]
        if own:
            texts = (parameter_text(value[key], [o.get(key) for o in others]) for key in own)
            return ", ".join(f"{key}={text}" for key, text in zip(own, texts, strict=True))
    text = f"{value:.10g}" if isinstance(value, float) else json.dumps(value)
    return text if len(text) <= 40 else f"{text[:37]}..."
