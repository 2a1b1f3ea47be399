"""From an observable and a source of draws to finished estimates."""

import functools
import os

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from fermiq_jax.common import limits
from fermiq_jax.common.arguments import whole_number
from fermiq_jax.common.arrays import concrete, is_traced, real_dtype
from fermiq_jax.engine.accumulate import accumulate
from fermiq_jax.engine.estimate import Estimate, judge_count, judge_weights
from fermiq_jax.engine.loop import Job
from fermiq_jax.engine.moments import Totals
from fermiq_jax.engine.observable import Observable, Origin
from fermiq_jax.engine.planner import (
    choose_method,
    draw_cost,
    needs_weights,
    state_job,
    stored_cost,
)
from fermiq_jax.engine.samplers import Sampler
from fermiq_jax.engine.stored import Stored
from fermiq_jax.errors import InputError, warn
from fermiq_jax.kernels.tile import key_words
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.state import State, require_modes

Source = State | Stored | Sampler
DEFAULT_SAMPLES = 100_000


def sample_count(samples: int | None) -> int:
    count = whole_number(DEFAULT_SAMPLES if samples is None else samples, "samples")
    limits.require(count, limits.SAMPLES, "samples", "samples")
    return count


def observe(
    key: PRNGKeyArray,
    space: Space,
    state: Source,
    observable: Observable,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> dict[str, Estimate]:
    """The entries of any `fq.Observable`, by name. Every other estimator is a call of this.

    >>> class Square(fq.Observable):
    ...     def measure(self, sample, tile):
    ...         return sample.x[0, 1] ** 2
    >>> hot = fq.GaussianState.infinite_temperature(1)
    >>> round(float(fq.estimate.observe(key, fq.PhaseSpace(1), hot, Square())["value"].mean), 1)
    0.3
    """
    if isinstance(state, str | os.PathLike):
        raise InputError("open the file first, with fq.open_records or fq.open_samples", "state")
    if isinstance(state, Stored):
        choose_method(method, ["the draws as they are stored"], "from records or stored draws")
        return _replay(space, state, observable, samples, mesh)
    count = sample_count(samples)
    observables = {"": observable.adapted(Origin(space, count))}
    if isinstance(state, Sampler):
        choose_method(method, ["the sampler"], "from a sampler of your own")
        method, tiling = "sampler", draw_cost(space, None, observables, "").tiling(count)
        return run_job(key, Job(state, observables, tiling), method, count, mesh)
    method = choose_method(method, observable.methods, observable.name)
    require_modes(state, space.modes)
    job = state_job(space, state, observables, method, count)
    return run_job(key, job, method, count, mesh)


def run_job(
    key: PRNGKeyArray, job: Job, method: str, samples: int, mesh: Mesh | None
) -> dict[str, Estimate]:
    limits.require(samples, job.tiling.lanes * 2**31, "for one traced call, samples", "samples")
    totals = accumulate(job, key_words(key), samples, mesh)
    return finish(job.observables, totals, method, samples, real_dtype() == np.float32)


def finish(
    observables: dict[str, Observable],
    totals: Totals,
    method: str,
    draws: int,
    single: bool,
    shots: int | None = None,
) -> dict[str, Estimate]:
    """`single` says that the draws were in float32, and `shots` that they were settings."""
    estimates, accepted = {}, totals.tally[0] if method == "rejection" else None
    counts = (draws, None) if shots is None else (shots, draws)
    judge_count(draws, unit := "draws" if shots is None else "settings")
    for name, observable in observables.items():
        moments = totals.moments[name]
        effective = observable.effective_draws(moments, totals)
        if (known := concrete((totals.tally[0], effective))) is not None:
            judge_weights(method, draws, *known)
        for doubt in observable.doubts(moments._replace(count=draws)):
            warn(doubt)
        observable.judge(entries := observable.entries(moments, single), draws, unit)
        for entry, (mean, error) in entries.items():
            estimates[entry] = Estimate(mean, error, effective, accepted, method, *counts)
    return estimates


def adapt_to_stored(observable: Observable, stored: Stored) -> Observable:
    if needs_weights(observable):
        lacking = "the state's weights, which records and stored draws lack"
        raise InputError(f"{observable.name} needs {lacking}; leave it out")
    return observable.adapted(stored.origin)


def _replay(
    space: Space, stored: Stored, observable: Observable, samples: int | None, mesh: Mesh | None
) -> dict[str, Estimate]:
    observables, origin = {"": adapt_to_stored(observable, stored)}, stored.origin
    draws = origin.draws
    if space != stored.space:
        raise InputError(f"these draws belong to {stored.space}, not {space}; pass their .space")
    if samples not in (None, draws, origin.shots):
        raise InputError(f"all {draws} stored draws are used; leave samples out", "samples")
    held, rows = stored.held, stored.batch_rows
    tiling = stored_cost(origin, observables).tiling(min(held, rows))

    def totals_of(start: int) -> Totals:
        job = Job(stored.sampler(start, stop := min(start + rows, held)), observables, tiling)
        totals = accumulate(job, jnp.zeros(2, jnp.uint32), stop - start, mesh)
        return totals if held <= rows or is_traced(totals) else to_host(totals)

    totals = functools.reduce(Totals.merge, map(totals_of, range(0, held, rows)))
    if draws > held:
        totals = Totals({"": totals.moments[""].among(float(draws))}, totals.tally)
    return finish(observables, totals, "stored", draws, real_dtype() == np.float32, origin.shots)


def to_host(totals: Totals) -> Totals:
    return jax.tree.map(lambda a: np.asarray(a, np.float64), totals)
