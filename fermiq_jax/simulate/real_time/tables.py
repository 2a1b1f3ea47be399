"""The tables of steps through which every trajectory runs.

A step of length δt is Strang's split, e^{−iH₀δt/2} K e^{−iH₀δt/2}. H₀ is the quadratic part with
any loss and gain, and K a kick by the interaction and the dephasing. Both are taken at the step's
middle, so the error is of the order δt². The host computes each distinct exponential once.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, UInt32

from fermiq_jax.common.arrays import Numbers
from fermiq_jax.measurements.couplings import Couplings, is_zero, keeps_spins
from fermiq_jax.simulate.measuring import Measurements
from fermiq_jax.simulate.real_time.forms import Form
from fermiq_jax.simulate.real_time.kicks import Blocks, Kick, interaction_blocks
from fermiq_jax.simulate.real_time.paths import Run
from fermiq_jax.simulate.real_time.schedule import Grid, distinct, half_steps, stacked, staged
from fermiq_jax.simulate.real_time.start import Start
from fermiq_jax.simulate.real_time.timeline import Timeline, alike, identity_of
from fermiq_jax.spaces.coordinates import correlation_parts


class Evolution(NamedTuple):
    """The checked arguments. The first state is a mixture of those `covariances`."""

    key: UInt32[Numbers, "2"]
    weights: Float[Numbers, "count"]
    covariances: list[Float[Numbers, "n n"]]
    timeline: Timeline
    times: Float[np.ndarray, "times"]
    dephasing: Float[Numbers, "m"]
    loss: Float[Numbers, "m"]
    gain: Float[Numbers, "m"]
    time_step: float | None


class Variant(NamedTuple):
    """One run: its steps, the share of the groups that it has, and a factor on its first noise.

    One that `is_free` leaves the interaction out.
    """

    grid: Grid
    share: float = 1.0
    amplitude: float = 1.0
    is_halved: bool = False
    is_free: bool = False


def tabulated(
    evolution: Evolution,
    variant: Variant,
    form: Form,
    start: Start,
    kicks_of: Callable[[Blocks | None, np.ndarray], Kick],
    measurements: Measurements,
) -> Run:
    """For one group of two trajectories. Steps that are alike share a row."""
    grid = variant.grid
    species = len(start.states[0])
    # A run of no steps still needs a row in each table.
    lengths = grid.lengths.round(12) if grid.counts.any() else np.zeros(1)
    middles = [*map(evolution.timeline.at, grid.middles if grid.counts.any() else [0.0])]

    keys = (identity_of(own.h, own.delta) for own in middles)
    places, half_rows = distinct(zip(keys, lengths, strict=True))
    decay = evolution.loss + evolution.gain
    quadratic = alike([middles[place] for place in places], species)
    generators = stacked([form.generator(own, decay) for own in quadratic])
    halves = half_steps(generators, form.drive(evolution.loss, evolution.gain), lengths[places])

    keys = ((own.indices, id(own.strengths)) for own in middles)  # type: ignore[misc]
    places, kick_rows = distinct(zip(keys, lengths, strict=True))
    terms = alike([middles[place] for place in places], species)
    strengths = stacked([own.strengths for own in terms])
    v = interaction_blocks(dataclasses.replace(terms[0], strengths=strengths))
    kicks = kicks_of(v if strengths.size else None, lengths[places])

    stages, hops = staged(grid, halves, half_rows, kick_rows, variant.is_halved)
    times = grid.times if "energy" in measurements.named else 0 * grid.times
    seen = [*map(evolution.timeline.at, times)]
    places, rows = distinct(map(id, seen))
    observed = stacked(alike([seen[place] for place in places], species))
    return Run(
        form, start, stages, hops, kicks, measurements, observed, rows, evolution.key, 1, 2, 1
    )


def conserved_species(every: list[Couplings], covariances: list[Numbers]) -> int | None:
    """2 if both spins are known to be conserved, 1 if only their sum is, and else None."""
    parts = [correlation_parts(x) for x in covariances]
    if any(own.delta is not None for own in every):
        return None
    if not all(is_zero(a, 1e-12) for own in parts for a in own[2:]):
        return None
    normals = (real + np.eye(len(real)) / 2 + 1j * imaginary for real, imaginary, _, _ in parts)
    return 2 if all(map(keeps_spins, [*(own.h[0] for own in every), *normals])) else 1
