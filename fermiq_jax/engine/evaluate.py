"""From an observable and a source of draws to finished estimates."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from fermiq_jax import limits
from fermiq_jax.arguments import whole_number
from fermiq_jax.engine.accumulate import accumulate
from fermiq_jax.engine.estimate import Estimate, judge_weights
from fermiq_jax.engine.loop import Job
from fermiq_jax.engine.methods import STATE_METHODS, choose_method, replay_job, state_job
from fermiq_jax.engine.moments import Moments, Totals
from fermiq_jax.engine.observable import Observable
from fermiq_jax.errors import InputError
from fermiq_jax.experiment.records import Stored, StoredFile
from fermiq_jax.kernels.arrays import concrete
from fermiq_jax.kernels.tile import key_words
from fermiq_jax.spaces.phase_space import PhaseSpace
from fermiq_jax.states.state import State, require_modes

Source = State | Stored | StoredFile

DEFAULT_SAMPLES = 100_000


def sample_count(samples: int | None) -> int:
    count = whole_number(DEFAULT_SAMPLES if samples is None else samples, "samples")
    limits.require(count, limits.SAMPLES, "samples", "samples")
    return count


def evaluate(
    key: PRNGKeyArray,
    space: PhaseSpace,
    source: Source,
    observable: Observable,
    samples: int | None,
    method: str,
    mesh: Mesh | None,
    able: tuple[str, ...] = STATE_METHODS,
) -> dict[str, Estimate]:
    if isinstance(source, Stored | StoredFile):
        if observable.needs_w or "direct" not in able:
            raise InputError("this estimate needs the state's weights, which stored draws lack")
        return _replay(space, source, observable, samples, mesh)
    require_modes(source, space.modes)
    method, count = choose_method(method, able, "this"), sample_count(samples)
    job = state_job(space, source, {"": observable}, method, count)
    return run_job(key, job, method, count, mesh)


def run_job(
    key: PRNGKeyArray, job: Job, method: str, samples: int, mesh: Mesh | None
) -> dict[str, Estimate]:
    limits.require(samples, job.plan.lanes * 2**31, "for one traced call, samples", "samples")
    return finish(job.observables, accumulate(job, key_words(key), samples, mesh), method, samples)


def finish(
    observables: dict[str, Observable], totals: Totals, method: str, samples: int
) -> dict[str, Estimate]:
    estimates, accepted = {}, totals.tally[0] if method == "rejection" else None
    for name, observable in observables.items():
        effective, moments = observable.effective_draws(totals, name), totals.moments[name]
        if (known := concrete((totals.tally[0], effective))) is not None:
            judge_weights(method, samples, *known)
        for entry, (mean, error) in observable.finish(moments.mean, moments.error).items():
            estimates[entry] = Estimate(mean, error, effective, accepted, method, samples)
    return estimates


def stored_draws(source: Source, samples: int | None) -> int:
    """How many draws an observable may plan to group. Left-out draws rule grouping out."""
    if isinstance(source, Stored | StoredFile):
        return len(source) if source._draws == len(source) else 1
    return sample_count(samples)


def _replay(
    space: PhaseSpace,
    source: Stored | StoredFile,
    observable: Observable,
    samples: int | None,
    mesh: Mesh | None,
) -> dict[str, Estimate]:
    if space != source.space:
        raise InputError(f"these draws belong to {source.space}, not {space}; pass their .space")
    if samples not in (None, source._draws):
        raise InputError(f"all {source._draws} stored draws are used; leave samples out", "samples")

    def totals_of(batch: Stored) -> Totals:
        job = replay_job(batch, {"": observable})
        return accumulate(job, jnp.zeros(2, jnp.uint32), len(batch), mesh)

    if isinstance(source, Stored):
        totals = totals_of(source)
    else:
        on_host = (to_host(totals_of(batch)) for batch in source.batches())
        totals = functools.reduce(Totals.merge, on_host)
    if left_out := float(source._draws - len(source)):
        zeros = jax.tree.map(lambda a: 0 * a, totals.moments[""].mean)
        nothing = Moments(left_out, left_out, zeros, zeros)
        totals = Totals({"": totals.moments[""].merge(nothing)}, totals.tally)
    return finish({"": observable}, totals, "stored", source._draws)


def to_host(totals: Totals) -> Totals:
    return jax.tree.map(lambda a: np.asarray(a, np.float64), totals)
