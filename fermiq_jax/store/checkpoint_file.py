"""The state of an unfinished sweep, and the test of whether a config may continue it."""

import io
import itertools
import json
from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple, Self

import numpy as np
from jaxtyping import Float

from fermiq_jax.common.foreign import Json, Unchecked
from fermiq_jax.common.keys import at_point, grid_indices, point_of
from fermiq_jax.engine.moments import Moments, Totals
from fermiq_jax.engine.observable import Observable
from fermiq_jax.engine.tasks import RECORDS, EntropyBySpace, StateTask, Task
from fermiq_jax.errors import InputError, KeyPath
from fermiq_jax.inputs.containers import NPZ_ERRORS
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.state import State
from fermiq_jax.store.result_file import to_json
from fermiq_jax.store.versions import FORMATS, require_known
from fermiq_jax.version import __version__

# Marks the settings of a simulation that has not gone on since format 4 or 5.
CONVERTED = "converted"


class Mark(NamedTuple):
    """How far one task has come. `totals` holds the leaves of its `Totals`, end to end.

    The first `retired` draws were made under format 1, whose random streams are gone. Draw i used
    counter i then as now, so the later ones are independent of them.
    """

    done: int = 0
    group: int = 1
    retired: int = 0
    compile_seconds: float = 0.0
    sample_seconds: float = 0.0
    history: tuple[Json, ...] = ()
    totals: Float[np.ndarray, "leaves"] = np.zeros(0)
    # What a simulation has chosen. Its totals also hold its chains.
    settings: Json | None = None

    def restored(self, empty: Totals) -> Totals:
        """Its totals, in the layout of those of no draws."""
        if not self.done:
            return empty
        if self.totals.shape == empty.flat.shape:
            return empty.refilled(self.totals)
        if new := empty.moments.get("wehrl_entropy"):
            # Format 1 held the mean of ln S w before that of ln w, which is all that is needed.
            paired = new._replace(mean=(new.mean,) * 2, spread=(new.spread,) * 2)
            old = empty._replace(moments=empty.moments | {"wehrl_entropy": paired})
            if self.totals.shape == old.flat.shape:
                moments, tally = old.refilled(self.totals)
                count, groups, mean, spread = moments["wehrl_entropy"]
                kept = Moments(count, groups, mean[1], spread[1])
                return Totals(moments | {"wehrl_entropy": kept}, tally)
        raise InputError("the checkpoint does not fit this run; start again with --overwrite")


class PlainWeights(StateTask):
    """The rules of formats 1 and 2: moments are weighted by w, and `auto` ignores the variance."""

    baseline = 0.0

    @staticmethod
    def direct_is_sooner(space: Space, state: State, observable: Observable) -> bool:
        return space.prefers_direct or state.needs_eigenvalues


@dataclass
class Checkpoint:
    """`saved` holds (draws, rows) by sample file, and `finished` (samples, record) by run.

    Runs are filed under `numbers`, which they keep when points are added to the sweep before them.
    """

    identity: Json
    marks: dict[str, Mark] = field(default_factory=dict)
    saved: dict[str, tuple[int, int]] = field(default_factory=dict)
    finished: dict[str, tuple[int, Json]] = field(default_factory=dict)

    plain_weights: bool = False
    numbers: list[int] = field(default_factory=list)
    entropy_by_space: bool = False

    @property
    def rules(self) -> type[StateTask]:
        """A sweep keeps to the estimator that it began with."""
        if self.plain_weights:
            return PlainWeights
        return EntropyBySpace if self.entropy_by_space else StateTask

    def write(self, file: BinaryIO) -> None:
        marks = {name: mark._replace(totals=None)._asdict() for name, mark in self.marks.items()}  # type: ignore[arg-type]
        header = {"format": FORMATS["checkpoint"], "fermiq": __version__}
        text = to_json(header | vars(self) | {"marks": marks})
        totals = {f"totals {name}": mark.totals for name, mark in self.marks.items()}
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **totals)  # type: ignore[arg-type]

    @classmethod
    def parse(cls, data: bytes, path: Path) -> Self:
        try:
            arrays = np.load(io.BytesIO(data), allow_pickle=False)
            header = json.loads(arrays["header"].tobytes())
            require_known(header["format"], "checkpoint", path)
            marks = {
                name: Mark(**mark)._replace(totals=arrays[f"totals {name}"])
                for name, mark in header["marks"].items()
            }
            if header["format"] == 1:
                marks = {name: mark._replace(retired=mark.done) for name, mark in marks.items()}
            if header["format"] < 6:
                marks = {name: _with_later_settings(mark) for name, mark in marks.items()}
            finished = {
                n: run for n, run in header["finished"].items() if not _counted_shots(run[1])
            }
            plain = header["format"] < 3 or header["plain_weights"]
            return cls(
                header["identity"],
                marks,
                header["saved"],
                finished,
                plain,
                header.get("numbers", []),
                header["format"] < 5 or header["entropy_by_space"],
            )
        except InputError:
            raise
        except NPZ_ERRORS:
            fix = "restore a copy, or start again with --overwrite"
            raise InputError(f"the checkpoint {path} is damaged; {fix}") from None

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


def _with_later_settings(mark: Mark) -> Mark:
    """Formats 4 and 5 had one μ, the real field with single flips, and no times but the user's."""
    if (old := mark.settings) is None:
        return mark
    added: Json = {"phase": None, "watched": []}
    if "slices" in old:
        added = {"mu": [old["mu"]] * len(old["slices"]), "searches": 0, "gap": False}
        added |= {"field": "real", "lines": 0, "settled": old["warm_up"]}
    return mark._replace(settings=old | added | {CONVERTED: True})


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


def _counted_shots(record: dict[str, Unchecked]) -> bool:
    """Whether format 1 finished this run, and took its shots for independent draws."""
    return any(e["method"] == RECORDS and "settings" not in e for e in record["estimates"].values())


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
