"""The methods: which serves what, when rejection must be refused, and the job each one builds."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fermiq_jax import limits
from fermiq_jax.engine.loop import Job
from fermiq_jax.engine.observable import Observable
from fermiq_jax.engine.samplers import Direct, Importance, NoPoints, Rejection, Replay, Sampler
from fermiq_jax.errors import InputError, suggest, warn
from fermiq_jax.experiment.records import Stored
from fermiq_jax.kernels.tiling import Plan, choose_plan
from fermiq_jax.observables.mass import Mass, Telescope
from fermiq_jax.spaces import closed_forms
from fermiq_jax.spaces.phase_space import PhaseSpace
from fermiq_jax.states.q_function import prepare_sampler
from fermiq_jax.states.state import State, Weigher

METHODS = ("auto", "rejection", "telescoping", "importance", "direct")
# The first of each is the library's default.
MASS_METHODS = ("telescoping", "rejection")
WEIGHTED_METHODS = ("importance", "rejection")
STATE_METHODS = ("importance", "rejection", "direct")

# Between these and TRUSTED_DRAWS, a run goes ahead with a warning.
_FEWEST_ACCEPTED, _FEWEST_EFFECTIVE = 10, 2


def choose_method(method: str, able: Sequence[str], what: str, default: str | None = None) -> str:
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}; {suggest(method, METHODS)}", "method")
    default = default or able[0]
    if method != "auto" and method not in able:
        warn(f"method {method} cannot estimate {what}; using {default}")
    return method if method in able else default


def require_rejection(space: PhaseSpace, samples: int, instead: str) -> None:
    """Refuse a rejection run that could have no honest error bar. This only gates the run."""
    fix = f"use method {instead}"
    if space.is_pure:
        raise InputError(f"no cube draw lands in the pure space; {fix}", "method")
    if space.power <= -0.5:
        raise InputError(f"at k ≤ -0.5 rejection has infinite variance; {fix}", "method")
    log_draws = math.log(samples) - closed_forms.log_cube_volume(space.modes)
    accepted = math.exp(log_draws + space.log_volume)
    if accepted < min(_FEWEST_ACCEPTED, samples / 2):
        shown = f"about {accepted:.2g}" if accepted > 1e-3 else "none"
        raise InputError(
            f"rejection would accept {shown} of {samples:,} draws at {space.modes} modes, too few "
            f"for an error bar; {fix}",
            "method",
        )
    k, s = min(2 * space.power, limits.K), max(-limits.S, min(2 * space.s, limits.S))
    effective = math.exp(log_draws + 2 * space.log_mass - PhaseSpace(space.modes, k, s).log_mass)
    if effective < min(_FEWEST_EFFECTIVE, samples / 4):
        raise InputError(
            f"at this k and s, S is so peaked that rejection's {samples:,} draws would count as "
            f"{effective:.2g}, too few for an error bar; {fix}",
            "method",
        )


class Cost(NamedTuple):
    """Of one draw: the size of its largest array, and a rough count of its operations."""

    floats: int
    work: int
    group: int
    matrix_size: int

    def plan(self, samples: int) -> Plan:
        return choose_plan(self.floats, samples, self.group, self.matrix_size)


def draw_cost(
    space: PhaseSpace, state: State | None, observables: dict[str, Observable], method: str
) -> Cost:
    costs = [(observable.floats, observable.work) for observable in observables.values()]
    if method == "rejection" and isinstance(observables.get("mass"), Mass):
        costs.append((space.dimension + 1, 2 * space.dimension))
    elif method != "telescoping":
        costs.append((4 * space.modes**2, 4 * (space.modes + 8 * bool(space.s)) ** 3))
    if state is not None and _weighs(observables, method):
        costs.append((state._floats(weighing=True), state._work(weighing=True)))
    if state is not None and method == "direct":
        costs.append((state._floats(weighing=False), state._work(weighing=False)))
    floats, work = zip(*costs, strict=True)
    group = max(observable.group for observable in observables.values())
    return Cost(max(floats), sum(work), group, 0 if method == "telescoping" else 2 * space.modes)


def mass_job(space: PhaseSpace, method: str, samples: int) -> Job:
    """For ∫ S dμ."""
    if space.is_pure:
        raise InputError(
            "the pure space has 𝒩 = 1 by definition, so there is no normalization to estimate; "
            "give k a number",
            "k",
        )
    limits.require(space.modes, limits.MODES, "the number of modes", "modes")
    if method == "telescoping":
        return _job(NoPoints(), space, None, {"mass": Telescope(space)}, method, samples)
    require_rejection(space, samples, "telescoping")
    log_peak = max(0.0, -space.s * space.modes / 2)
    mass = Mass(np.array(closed_forms.log_cube_volume(space.modes) + log_peak))
    return _job(_rejection(space, -log_peak, None), space, None, {"mass": mass}, method, samples)


def state_job(
    space: PhaseSpace,
    state: State | None,
    observables: dict[str, Observable],
    method: str,
    samples: int,
) -> Job:
    """For averages over Q. With no state, they are over the base law."""
    sampler: Sampler
    weigher = None
    if method == "rejection":
        require_rejection(space, samples, "importance")
    if state is not None and _weighs(observables, method):
        weigher = state._weigher(space.is_pure)
    if method == "rejection":
        log_scale = closed_forms.log_cube_volume(space.modes) - space.log_mass
        sampler = _rejection(space, log_scale, weigher)
    elif method == "direct" and state is not None:
        sampler = Direct(space._law(state._needs_eigenvalues), prepare_sampler(state), weigher)
    else:
        sampler = Importance(space._law(), weigher)
    return _job(sampler, space, state, observables, method, samples)


def replay_job(stored: Stored, observables: dict[str, Observable]) -> Job:
    return _job(Replay(stored), stored.space, None, observables, "stored", len(stored))


def _weighs(observables: dict[str, Observable], method: str) -> bool:
    return method != "direct" or any(observable.needs_w for observable in observables.values())


def _rejection(space: PhaseSpace, log_scale: float, weigher: Weigher | None) -> Rejection:
    k, s, scale = (np.array(value) for value in (space.power, space.s, log_scale))
    return Rejection(space.modes, k, s, scale, weigher)


def _job(
    sampler: Sampler,
    space: PhaseSpace,
    state: State | None,
    observables: dict[str, Observable],
    method: str,
    samples: int,
) -> Job:
    return Job(sampler, observables, draw_cost(space, state, observables, method).plan(samples))
