"""Interacting fermions in real time, under a Hamiltonian with dephasing, loss and gain.

The state is written as a mean over Gaussian states, each of which follows a trajectory of its own.
That is exact where the dephasing is as strong as the interaction (real_time/trajectories.py). With
less, the user may ask for the truncated Wigner approximation (real_time/wigner.py).
"""

from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from fermiq_jax.common import limits
from fermiq_jax.common.arrays import ArrayLike, Numbers, is_traced, on_host, on_host_if_known
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.dynamics.motion import checked_rates
from fermiq_jax.errors import InputError, suggest
from fermiq_jax.inputs import checks
from fermiq_jax.kernels.tile import key_words
from fermiq_jax.operators.pairs import Pairs
from fermiq_jax.simulate.real_time.method import RealTime
from fermiq_jax.simulate.real_time.start import components_of
from fermiq_jax.simulate.real_time.tables import Evolution
from fermiq_jax.simulate.real_time.timeline import Driven, Timeline
from fermiq_jax.simulate.real_time.trajectories import Trajectories
from fermiq_jax.simulate.real_time.wigner import Wigner
from fermiq_jax.simulate.request import DEFAULT_SAMPLES, Asked, checked_samples, checked_step
from fermiq_jax.simulate.results import Results
from fermiq_jax.simulate.simulation import Simulating
from fermiq_jax.simulate.workers import Workers
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.state import State

_METHODS: dict[str, type[RealTime]] = {
    "auto": Trajectories,
    "trajectories": Trajectories,
    "wigner": Wigner,
}


def dynamics(
    key: PRNGKeyArray,
    state: State,
    hamiltonian: Driven,
    times: ArrayLike,
    estimate: str | Sequence[str] = ("energy",),
    operators: Mapping[str, Unchecked] | None = None,
    samples: int = DEFAULT_SAMPLES,
    *,
    method: str = "auto",
    dephasing: ArrayLike = 0.0,
    loss: ArrayLike = 0.0,
    gain: ArrayLike = 0.0,
    time_step: float | None = None,
    subsystem: Sequence[int] | None = None,
    space: Space | None = None,
) -> Results:
    """Tr O ρ(t), where dρ/dt = −i[H, ρ] + Σ (L ρ L† − ½{L† L, ρ}).

    The jumps L are √dephasing_j n_j, √loss_j a_j and √gain_j a_j†. It works under `jit` and `vmap`.
    Wigner points, and trajectories with no interaction, have derivatives in the couplings, the
    rates and the first state.

    Args:
        key: A JAX random key. Trajectory i depends on it and on i alone.
        state: A `GaussianState`, or a `Mixture` of them.
        hamiltonian: Any quadratic part plus an interaction of densities, or a function from the
            time to one. The function is called with Python floats, at least 256 times and at most
            0.02 apart for times up to 80. A pulse that is shorter may be missed.
        times: Rising from 0 or later. They cannot be traced.
        estimate: Names, as under `estimate` in a config.
        operators: More to estimate, by name, in the forms that `fq.estimate.correlation` takes.
        samples: The number of trajectories.
        method: "trajectories", which `auto` takes, is exact where the dephasing reaches the size of
            the interaction. "wigner" is the truncated Wigner approximation. It takes any
            dephasing, but no pairing, loss or gain.
        dephasing, loss, gain: One rate, or one for each mode.
        time_step: The longest step. It is shortened until it divides each interval, and where a
            known H changes fast. Traced couplings that are too large for the default are refused
            when they run.
        subsystem: The modes to keep. With up to 8, trajectories give every estimate.
        space: The `PhaseSpace` of a subsystem's Q-function, by default that of k = s = 0.

    Returns:
        `Results`, whose entries have a first axis of time and a `bias`. A warning gives the
        time after which Wigner points cannot be trusted.

    Raises:
        InputError: If the method does not suit the system or an estimate, or a gradient would be
            biased.

    >>> apart = fq.GaussianState.from_occupations([1, 0, 0, 1])
    >>> dimer = fq.models.hubbard(2, interaction=2.0)
    >>> found = fq.simulate.dynamics(key, apart, dimer, [0, 8], ["double_occupancy"], dephasing=2)
    >>> np.round(found["double_occupancy"].mean, 2).tolist()
    [0.0, 0.25]
    """
    words = on_host_if_known(key_words(key))
    evolution = evolution_of(words, state, hamiltonian, times, dephasing, loss, gain, time_step)
    asked = Asked(evolution.timeline.modes, estimate, operators, subsystem, space)
    simulation = real_time_method(method, evolution, asked)
    count = checked_samples(samples)
    settings = simulation.settings_for(count, None)
    if is_traced((simulation.runs(settings), jax.numpy.zeros(()))):
        progress = simulation.traced(settings, count)
        found = simulation.estimates(progress)
    else:
        progress = Simulating(simulation, count, Workers.local()).last()
        with on_host():
            found = simulation.estimates(progress)
    simulation.check(progress, found)
    return Results(simulation.measurements.if_resolved(found))


def evolution_of(
    key: Numbers,
    state: State,
    hamiltonian: Driven,
    times: ArrayLike,
    dephasing: ArrayLike,
    loss: ArrayLike,
    gain: ArrayLike,
    time_step: float | None,
) -> Evolution:
    """The arguments, checked."""
    weights, covariances = components_of(state)
    named = {"dephasing": dephasing, "loss": loss, "gain": gain}
    rates = {name: checked_rates(values, name, state.modes) for name, values in named.items()}
    timeline = Timeline(hamiltonian, state.modes)
    timeline.at(0.0)
    ends, step = checked_times(times), checked_step(time_step)
    return Evolution(key, weights, covariances, timeline, ends, time_step=step, **rates)


def real_time_method(name: str, evolution: Evolution, asked: Asked) -> RealTime:
    """The method of that name, with its measurements."""
    if not isinstance(name, str) or name not in _METHODS:
        raise InputError(f"unknown method {name!r}; {suggest(name, _METHODS)}", "method")
    timeline = evolution.timeline
    every = map(timeline.at, np.linspace(0, evolution.times[-1], 5))
    is_spinless = timeline.lattice is None and any(own.is_spinless for own in every)
    measurements = asked.measurements(
        timeline.lattice and Pairs(timeline.lattice), is_spinless=is_spinless
    )
    return _METHODS[name](evolution, measurements)


def checked_times(times: ArrayLike) -> Float[np.ndarray, "times"]:
    """As a rising array on the host."""
    if is_traced(times):
        problem = "the times fix the number of steps, so they cannot be traced"
        raise InputError(
            f"{problem}; give a list or a NumPy array, or scale the Hamiltonian", "times"
        )
    values = np.atleast_1d(checks.real_numbers(times, "times", 1)).astype(float)
    if values.ndim != 1 or not values.size or (np.diff(values, prepend=0) < 0).any():
        raise InputError("list the times in rising order, from 0 or later", "times")
    limits.require(len(values), limits.TIMES, "the number of times", "times")
    return values
