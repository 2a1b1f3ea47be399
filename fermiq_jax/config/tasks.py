"""A run as tasks: the estimates that share one stream of draws, and the method of each stream."""

import collections
from dataclasses import dataclass
from typing import Any

from fermiq_jax.common import registry
from fermiq_jax.config.schema import Config
from fermiq_jax.engine.evaluate import adapt_to_stored
from fermiq_jax.engine.loop import Job
from fermiq_jax.engine.observable import STATE_METHODS, Observable, Origin, Request
from fermiq_jax.engine.planner import (
    Cost,
    choose_method,
    draw_cost,
    needs_weights,
    state_job,
    stored_cost,
)
from fermiq_jax.engine.samplers import Sampler
from fermiq_jax.engine.stored import Stored
from fermiq_jax.errors import InputError, under_key, warn
from fermiq_jax.kernels.tiling import Tiling
from fermiq_jax.observables.integrals.mass import Mass, mass_parts
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.state import State

RECORDS = "records"


@dataclass(frozen=True)
class Task:
    """`sampler` is set where the draws need no state."""

    names: tuple[str, ...]
    method: str
    samples: int
    observables: dict[str, Observable]
    cost: Cost
    sampler: Sampler | None = None
    shots: int | None = None

    @property
    def label(self) -> str:
        return f"{', '.join(self.names)} by {self.method}"

    def job(self, space: Space, source: Any, tiling: Tiling) -> Job:
        """With the state, once it is solved, or with the first batch of stored draws."""
        if self.sampler is not None:
            return Job(self.sampler, self.observables, tiling)
        if isinstance(source, Stored):
            first = source.sampler(0, min(source.held, source.batch_rows))
            return Job(first, self.observables, tiling)
        job = state_job(space, source, self.observables, self.method, self.samples)
        return Job(job.sampler, job.observables, tiling)


def plan_tasks(config: Config, request: Request, source: State | Stored) -> list[Task]:
    """Every refusal that needs no draw is made here."""
    kinds = {name: registry.lookup(registry.OBSERVABLES, name) for name in config.estimate}
    space, streams = request.space, collections.defaultdict[str, dict[str, Observable]](dict)
    tasks = _mass_tasks([name for name in kinds if kinds[name] is Mass], config, space)
    if isinstance(source, Stored):
        with under_key("state", "path"):
            _ = source.origin
    for index, (name, kind) in enumerate(kinds.items()):
        if kind is Mass:
            continue
        try:
            observable = kind.build(request)
            if isinstance(source, Stored):
                observable, able, best = adapt_to_stored(observable, source), [RECORDS], RECORDS
            else:
                observable = observable.adapted(Origin(space, config.samples))
                able, best = _able_methods(observable, space, source)
        except InputError as error:
            raise InputError(str(error), "estimate", index) from None
        streams[choose_method(config.method, able, name, best)][name] = observable
    samples = source.held if isinstance(source, Stored) else config.samples
    for method, observables in streams.items():
        if method == "rejection":
            space.proposal(samples)
        if isinstance(source, Stored):
            cost, shots = stored_cost(source.origin, observables), len(source)
        else:
            cost, shots = draw_cost(space, source, observables, method), None
        tasks.append(Task(tuple(observables), method, samples, observables, cost, None, shots))
    return tasks


def streams_to_save(tasks: list[Task], space: Space, source: State | Stored) -> list[str]:
    streams = sorted({task.method for task in tasks} & set(STATE_METHODS))
    if not streams:
        warn("save_samples saved nothing, as only rejection, importance and direct draw points")
    elif not space.point.size:
        raise InputError(
            "with no particles there is nothing to save; leave this out", "save_samples"
        )
    if "rejection" in streams:
        if isinstance(source, Stored):
            raise InputError("records have no weights to save; leave this out", "save_samples")
        source.draw_floats(weighing=True)
        space.proposal(tasks[0].samples)
    return streams


def _mass_tasks(names: list[str], config: Config, space: Space) -> list[Task]:
    """At k = s = 0 the volume and the normalisation are one integral."""
    shared, tasks = len(names) == 2 and (config.k, config.s) == (0, 0), []
    for group in [("volume", "normalization")] if shared else [(name,) for name in names]:
        method = choose_method(config.method, Mass.methods, " and ".join(group))
        sampler, mass, cost = mass_parts(group, space, method, config.samples)
        tasks.append(Task(group, method, config.samples, {"mass": mass}, cost, sampler))
    return tasks


def _able_methods(observable: Observable, space: Space, state: State) -> tuple[list[str], str]:
    """The methods that can serve, and the one that `auto` takes."""
    try:
        state.draw_floats(weighing=True)
    except InputError:
        if needs_weights(observable):
            raise
        return ["direct"], "direct"
    able = [m for m in observable.methods if m != "direct" or state.has_direct_draws]
    # Weights cost most in Fock space.
    prefers_direct = space.prefers_direct or state.needs_eigenvalues
    return able, "direct" if prefers_direct and "direct" in able else able[0]
