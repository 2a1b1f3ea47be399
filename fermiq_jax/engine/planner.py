"""The methods: which of them serves what, and the sampler and the cost of each."""

from collections.abc import Sequence
from typing import NamedTuple

from fermiq_jax.engine.loop import Job
from fermiq_jax.engine.observable import Observable, Origin
from fermiq_jax.engine.samplers import Direct, Importance, Rejection, Sampler
from fermiq_jax.errors import InputError, suggest, warn
from fermiq_jax.kernels.tiling import Tiling, choose_tiling
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.admission import admit
from fermiq_jax.states.q_function import prepare_draws
from fermiq_jax.states.state import State

METHODS = ("auto", "rejection", "telescoping", "importance", "direct")


def choose_method(method: str, able: Sequence[str], what: str, default: str | None = None) -> str:
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"unknown method {method!r}; {suggest(method, METHODS)}", "method")
    default = default or able[0]
    if method != "auto" and method not in able:
        warn(f"method {method} cannot estimate {what}; using {default}")
    return method if method in able else default


def needs_weights(observable: Observable) -> bool:
    return observable.needs_w or "direct" not in observable.methods


class Cost(NamedTuple):
    """Of one draw: the size of its largest array, and a rough count of its operations."""

    floats: int
    work: int
    group: int = 1
    matrix_size: int = 0
    fewest_lanes: int = 0

    def tiling(self, samples: int) -> Tiling:
        return choose_tiling(self.floats, samples, self.group, self.matrix_size, self.fewest_lanes)


def draw_cost(
    space: Space, state: State | None, observables: dict[str, Observable], method: str
) -> Cost:
    costs = [(observable.floats, observable.work) for observable in observables.values()]
    if not all(observable.reads_records for observable in observables.values()):
        costs.append((space.point.size, space.draw_work))
    if state is not None and _weighs(observables, method):
        costs.append((state.draw_floats(weighing=True), state.draw_work(weighing=True)))
    if state is not None and method == "direct":
        costs.append((state.draw_floats(weighing=False), state.draw_work(weighing=False)))
    floats, work = zip(*costs, strict=True)
    group = max(observable.group for observable in observables.values())
    lanes = 0 if state is None else state.fewest_lanes
    return Cost(max(floats), max(sum(work), 1), group, space.point.shape[0], lanes)


def stored_cost(origin: Origin, observables: dict[str, Observable]) -> Cost:
    cost = draw_cost(origin.space, None, observables, "")
    return cost._replace(floats=max(cost.floats, origin.floats))


def _state_sampler(
    space: Space, state: State | None, observables: dict[str, Observable], method: str, samples: int
) -> Sampler:
    """For averages over Q. With no state, they are over the base law."""
    proposal, weigher = space.proposal(samples) if method == "rejection" else None, None
    if state is not None and _weighs(observables, method):
        weigher = state.make_weigher(space.is_pure)
    if proposal is not None:
        return Rejection(proposal, weigher)
    if method == "direct" and state is not None:
        return Direct(*prepare_draws(space, state), weigher)
    return Importance(space.base_law(), weigher)


def state_job(
    space: Space, state: State | None, observables: dict[str, Observable], method: str, samples: int
) -> Job:
    state = None if state is None else admit(space, state)
    sampler = _state_sampler(space, state, observables, method, samples)
    observables = {name: o.informed(state, method) for name, o in observables.items()}
    return Job(sampler, observables, draw_cost(space, state, observables, method).tiling(samples))


def _weighs(observables: dict[str, Observable], method: str) -> bool:
    return method != "direct" or any(observable.needs_w for observable in observables.values())
