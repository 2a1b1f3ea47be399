"""From an observable and a source of draws to finished estimates.

Every estimator computes E_Q[f] ≈ Σ weight · f(X) / draws here, where Q is the Q-function of
Rosales-Zárate and Drummond, "Probabilistic Q-function distributions in fermionic phase-space".
"""

import numpy as np
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from fermiq_jax.common import limits
from fermiq_jax.common.arguments import whole_number
from fermiq_jax.common.arrays import concrete, real_dtype
from fermiq_jax.engine.estimate import (
    FEWEST_DRAWS,
    FEWEST_WEIGHTED_DRAWS,
    Estimate,
    check_count,
    check_weights,
)
from fermiq_jax.engine.moments import Totals
from fermiq_jax.engine.observable import Observable
from fermiq_jax.engine.planner import (
    Source,
    plan_tasks,
)
from fermiq_jax.engine.tasks import RECORDS
from fermiq_jax.errors import InputError, warn
from fermiq_jax.spaces.space import Space

DEFAULT_SAMPLES = 100_000


def sample_count(samples: int | None) -> int:
    """The checked number of draws."""
    count = whole_number(DEFAULT_SAMPLES if samples is None else samples, "samples")
    limits.require(count, limits.SAMPLES, "samples", "samples")
    return count


def observe(
    key: PRNGKeyArray,
    space: Space,
    state: Source | None,
    observable: Observable,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> dict[str, Estimate]:
    """E_Q[f] ≈ Σ weight · f(x) / draws, for any `fq.Observable`. Every estimator calls this.

    Args:
        key: A JAX random key. Draw i depends on it and on i alone.
        space: The phase space. For records or stored draws, pass their `.space`.
        state: A `State`; `Records`, `Draws` or an opened file of them; or a `Sampler`.
        observable: What to estimate.
        samples: The number of draws, by default 10⁵. Records and stored draws are all used.
        method: "importance", "direct", "rejection" or "telescoping". "auto" takes the best of those
            that can be differentiated.
        mesh: Devices to share the draws.

    Returns:
        An `Estimate` for each of the observable's entries, by name. A `FermiqWarning` says if an
        error bar cannot be trusted.

    Raises:
        InputError: If the state does not fit the space, the method is unknown or cannot give an
            honest error, or a limit of size is passed.

    >>> class Square(fq.Observable):
    ...     def measure(self, sample, tile):
    ...         return sample.x[0, 1] ** 2
    >>> mixed = fq.GaussianState.infinite_temperature(1)
    >>> round(float(fq.estimate.observe(key, fq.PhaseSpace(1), mixed, Square())["value"].mean), 1)
    0.3
    """
    named = {observable.name: observable}
    (task,) = plan_tasks(space, state, named, method, sample_count(samples), differentiable=True)
    if samples not in (None, task.samples, task.shots):
        raise InputError(f"all {task.samples} stored draws are used; leave samples out", "samples")
    used = "stored" if task.method == RECORDS else task.method
    if found := task.outright(state, used):
        return found
    observables, totals = task.totals(key, state, mesh)
    return finish(observables, totals, used, task.samples, real_dtype() == np.float32, task.shots)


def finish(
    observables: dict[str, Observable],
    totals: Totals,
    method: str,
    draws: int,
    single: bool,
    shots: int | None = None,
) -> dict[str, Estimate]:
    """`single` says that the draws were in float32, and `shots` that they were settings."""
    estimates = {}
    accepted = totals.tally[0] if method == "rejection" else None
    counts = (draws, None) if shots is None else (shots, draws)
    unit = "draws" if shots is None else "settings"
    check_count(draws, unit, FEWEST_WEIGHTED_DRAWS if method == "importance" else FEWEST_DRAWS)
    for name, observable in observables.items():
        moments = totals.moments[name]
        effective = observable.effective_draws(moments, totals)
        if (known := concrete((totals.tally[0], effective))) is not None:
            check_weights(method, draws, *known)
        for message in observable.doubts(moments._replace(count=draws)):
            warn(message)
        observable.judge(entries := observable.entries(moments, single), draws, unit)
        for entry, (mean, error) in entries.items():
            estimates[entry] = Estimate(mean, error, effective, accepted, method, *counts)
    return estimates
