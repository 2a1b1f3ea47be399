"""The state of an unfinished sweep, and the test of whether a config may continue it.

It holds the config, each finished run's result, and a mark for each task or simulation that has
begun (marks.py). Random numbers come from counters, so there is no generator's state to store.
"""

import io
import itertools
import json
import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, Self

import numpy as np

from fermiq_jax.common.foreign import Json, Unchecked
from fermiq_jax.common.keys import at_point, grid_indices, point_of
from fermiq_jax.engine.tasks import RECORDS, Task
from fermiq_jax.errors import InputError, KeyPath
from fermiq_jax.inputs.containers import NPZ_ERRORS
from fermiq_jax.store.marks import Mark
from fermiq_jax.store.old_checkpoints import Unnamed, converted, counted_shots
from fermiq_jax.store.result_file import to_json
from fermiq_jax.store.versions import FORMATS, require_known
from fermiq_jax.version import __version__


@dataclass
class Checkpoint:
    """`saved` holds (draws, rows) by sample file, and `finished` (samples, record) by run.

    Runs are filed under `numbers`, which they keep when points are added to the sweep before them.
    """

    identity: Json
    marks: dict[str, Mark] = field(default_factory=dict)
    saved: dict[str, tuple[int, int]] = field(default_factory=dict)
    finished: dict[str, tuple[int, Json]] = field(default_factory=dict)
    numbers: list[int] = field(default_factory=list)

    def write(self, file: BinaryIO) -> None:
        marks = {}
        arrays: dict[str, np.ndarray] = {}
        for name, mark in self.marks.items():
            leaves = mark.leaves
            if isinstance(leaves, Unnamed):
                leaves = {f"format {leaves.format}": leaves.flat}
            assert not callable(leaves)
            marks[name] = mark._asdict() | {"leaves": [*leaves]}
            arrays |= {f"{name}/{leaf}": array for leaf, array in leaves.items()}
        header = {"format": FORMATS["checkpoint"], "fermiq": __version__}
        text = to_json(header | vars(self) | {"marks": marks})
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)  # type: ignore[arg-type]

    @classmethod
    def parse(cls, data: bytes, path: Path) -> Self:
        try:
            arrays = np.load(io.BytesIO(data), allow_pickle=False)
            header = json.loads(arrays["header"].tobytes())
            require_known(header["format"], "checkpoint", path)
            marks = {name: _mark_in(header, name, arrays) for name in header["marks"]}
            finished = {
                n: run for n, run in header["finished"].items() if not counted_shots(run[1])
            }
            return cls(
                header["identity"], marks, header["saved"], finished, header.get("numbers", [])
            )
        except InputError:
            raise
        except NPZ_ERRORS:
            fix = "restore a copy, or start again with --overwrite"
            raise InputError(f"the checkpoint {path} is damaged; {fix}") from None

    def methods_of(self, run: int, when: str) -> dict[str, str]:
        """The method with which each estimate of that run has begun."""
        labels = (re.fullmatch(rf"{run} (.+) by (\w+){when}", name) for name in self.marks)
        return {name: own[2] for own in labels if own for name in own[1].split(", ")}

    def continue_as(self, identity: Json) -> None:
        """Go on under a config that has every run of this one, and perhaps more."""
        old = _runs_of(self.identity)
        numbers = defaultdict(list)
        for run, number in zip(old, self.numbers or range(len(old)), strict=True):
            numbers[run].append(number)
        fresh = itertools.count(len(old))
        found = [numbers[run].pop(0) if numbers[run] else next(fresh) for run in _runs_of(identity)]
        if not (change := _first_change(self.identity, identity, ())):
            found = self.numbers or list(range(len(old)))
        elif any(numbers.values()):
            fix = "change it back to resume, or start again with another --out or --overwrite"
            fix = "a sweep may only gain points; " * (change[0][0] == "sweep") + fix
            raise InputError(f"{change[1]} since the checkpoint; {fix}", *change[0])
        self.identity = identity
        self.numbers = found


def _mark_in(header: Json, name: str, arrays: Mapping[str, np.ndarray]) -> Mark:
    mark = header["marks"][name]
    if header["format"] < 7:
        runs = _runs_of(header["identity"])
        place = [*(header.get("numbers") or range(len(runs)))].index(int(name.split()[0]))
        return converted(mark, arrays[f"totals {name}"], header["format"], json.loads(runs[place]))
    leaves = {leaf: arrays[f"{name}/{leaf}"] for leaf in mark["leaves"]}
    for leaf, flat in leaves.items():
        if leaf.startswith("format "):
            return Mark(**mark)._replace(leaves=Unnamed(flat, int(leaf.split()[1])))
    return Mark(**mark)._replace(leaves=leaves)


def _runs_of(identity: Json) -> list[str]:
    """Each run's own config, as text that is equal if they are."""

    def essence(value: Unchecked) -> Unchecked:
        if isinstance(value, dict):
            named = {name: essence(item) for name, item in value.items() if item is not None}
            return named.get("sha256", named)
        if isinstance(value, float) and value.is_integer():
            return int(value)
        return [*map(essence, value)] if isinstance(value, list) else value

    axes = {axis: identity["sweep"][axis] for axis in identity["sweep_order"]}
    base = identity | {"sweep": None, "sweep_order": None}
    runs = (at_point(base, point_of(axes, indices)) for indices in grid_indices(axes))
    return [json.dumps(essence(run), sort_keys=True) for run in runs]


def mark_name(run: int, task: Task) -> str:
    """Format 1 counted the shots of records, under the bare label, so those marks are not used."""
    return f"{run} {task.label}" + " as settings" * (task.method == RECORDS)


def _first_change(old: Unchecked, new: Unchecked, key: KeyPath) -> tuple[KeyPath, str] | None:
    if isinstance(old, dict) and isinstance(new, dict):
        if "sha256" in old and "sha256" in new:
            same = old["sha256"] == new["sha256"]
            return None if same else (key, f"the input file {new['file']} has changed")
        parts = [(name, old.get(name), new.get(name)) for name in new | old]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        parts = [(index, *pair) for index, pair in enumerate(zip(old, new, strict=True))]
    else:
        shown = (json.dumps(value)[:60] for value in (old, new))
        return None if old == new else (key, "this has changed from {} to {}".format(*shown))
    changes = (_first_change(before, after, (*key, name)) for name, before, after in parts)
    return next(filter(None, changes), None)
