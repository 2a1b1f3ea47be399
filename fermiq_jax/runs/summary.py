"""From a task's totals to its entries in result.json."""

import math
import sys
from typing import Any

import numpy as np

from fermiq_jax.config.tasks import Task
from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.engine.evaluate import finish
from fermiq_jax.engine.moments import Totals
from fermiq_jax.errors import warn
from fermiq_jax.observables.mass import mass_entries
from fermiq_jax.runs.driver import snapshot, target_met
from fermiq_jax.runs.quantities import QUANTITIES, Setting, exact_mass
from fermiq_jax.states.state import State
from fermiq_jax.store.checkpoint_file import Mark
from fermiq_jax.store.result_file import json_numbers


def estimates_of(
    task: Task, totals: Totals, samples: int, setting: Setting, source: Any, target: float | None
) -> dict[str, Any]:
    with np.errstate(all="ignore"):
        found = finish(task.observables, totals, task.method, samples)
    exact: dict[str, Any] = {}
    for name in task.names:
        if task.is_mass:
            found |= mass_entries(name, task.space.modes, found["log_mass"])
            exact |= exact_mass(name, task.space)
            if not sys.float_info.min * 1e16 < found[name].mean < sys.float_info.max / 1e16:
                del found[name]
        elif isinstance(source, State):
            exact |= QUANTITIES[name].exact(setting, source)
    found.pop("log_mass", None)
    if target is not None and not target_met(task, totals, target):
        warn(f"{task.label} used all {samples:,} draws before meeting target_error; raise samples")
    for name, estimate in found.items():
        if not (np.isfinite(estimate.mean).all() and np.isfinite(estimate.error).all()):
            fix = "use more samples" if samples < 2 else "use float64, or smaller values"
            warn(f"{name} or its error is not finite, and is written as null; {fix}")
    return {name: _entry(estimate, exact.get(name)) for name, estimate in found.items()}


def _entry(estimate: Estimate, exact: Any) -> dict[str, Any]:
    if exact is not None and np.iscomplexobj(estimate.mean):
        exact = np.asarray(exact, complex)
    numbers = {"mean": estimate.mean, "error": estimate.error, "exact": exact}
    entry = {name: json_numbers(values) for name, values in numbers.items()}
    entry |= {"method": estimate.method, "samples": estimate.samples}
    if estimate.accepted is not None:
        entry["accepted"] = int(estimate.accepted)
    return entry | {"effective_samples": json_numbers(estimate.effective)}


def history_of(task: Task, totals: Totals, mark: Mark) -> dict[str, Any]:
    points = [point for point in mark.history if point["samples"] < mark.done]
    points.append(snapshot(task, totals, mark.done))
    history = {}
    for name in points[-1].keys() - {"samples"}:
        rows = [(point["samples"], *point[name]) for point in points if name in point]
        samples, mean, error = map(list, zip(*rows, strict=True))
        history[name] = {"samples": samples, "mean": mean, "error": error}
    if (mass := history.pop("log_mass", None)) is not None:
        for name in task.names:
            shift = task.space.modes * math.log(2) * (name == "normalization")
            history[f"log_{name}"] = mass | {"mean": [value - shift for value in mass["mean"]]}
    return dict(sorted(history.items()))
