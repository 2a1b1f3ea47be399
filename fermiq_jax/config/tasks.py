"""A run as tasks: the estimates that share one stream of draws, and the method of each stream."""

import dataclasses
from dataclasses import dataclass

from fermiq_jax.config.schema import MASSES, Config
from fermiq_jax.config.systems import System
from fermiq_jax.engine import methods
from fermiq_jax.engine.loop import Job
from fermiq_jax.engine.observable import Observable
from fermiq_jax.errors import InputError, warn
from fermiq_jax.experiment.records import StoredFile
from fermiq_jax.kernels.tiling import Plan
from fermiq_jax.runs.devices import Hardware
from fermiq_jax.runs.quantities import QUANTITIES, Setting
from fermiq_jax.spaces.phase_space import PhaseSpace
from fermiq_jax.states.state import State

RECORDS = "records"


@dataclass(frozen=True)
class Task:
    names: tuple[str, ...]
    method: str
    space: PhaseSpace
    samples: int
    observables: dict[str, Observable]
    cost: methods.Cost

    @property
    def label(self) -> str:
        return f"{', '.join(self.names)} by {self.method}"

    @property
    def is_mass(self) -> bool:
        return self.names[0] in MASSES

    def plan(self, hardware: Hardware) -> Plan:
        with hardware.sampling():
            return self.cost.plan(self.samples)

    def job(self, source: State | StoredFile) -> Job:
        if self.is_mass:
            return methods.mass_job(self.space, self.method, self.samples)
        if isinstance(source, StoredFile):
            first = source.read(0, min(len(source), source.batch_rows))
            return methods.replay_job(first, self.observables)
        return methods.state_job(self.space, source, self.observables, self.method, self.samples)


def plan_tasks(config: Config, system: System) -> tuple[Setting, list[Task]]:
    """Every refusal that needs no draw is made here."""
    space, source = PhaseSpace(system.modes, config.k, config.s), system.outline
    samples = len(source) if isinstance(source, StoredFile) else config.samples
    setting = Setting(space, system.hamiltonian, samples)
    tasks = _mass_tasks(config, space)
    streams: dict[str, dict[str, Observable]] = {}
    for index, name in enumerate(config.estimate):
        if name in MASSES:
            continue
        try:
            observable = QUANTITIES[name].observable(setting)
            able, best = _able_methods(name, observable, space, source)
        except InputError as error:
            raise InputError(str(error), "estimate", index) from None
        method = methods.choose_method(config.method, able, name, best)
        streams.setdefault(method, {})[name] = observable
    for method, observables in streams.items():
        if method == "rejection":
            methods.require_rejection(space, samples, "importance")
        state = source if isinstance(source, State) else None
        cost = methods.draw_cost(space, state, observables, method)
        tasks.append(Task(tuple(observables), method, space, samples, observables, cost))
    if config.save_samples:
        _check_saving(tasks, space, source)
    return setting, tasks


def streams_to_save(tasks: list[Task]) -> list[str]:
    return sorted({task.method for task in tasks} & set(methods.STATE_METHODS))


def _mass_tasks(config: Config, space: PhaseSpace) -> list[Task]:
    """At k = s = 0 the volume and the normalisation are one integral."""
    tasks: dict[PhaseSpace, Task] = {}
    for name in (name for name in config.estimate if name in MASSES):
        method = methods.choose_method(config.method, methods.MASS_METHODS, name)
        domain = PhaseSpace(space.modes) if name == "volume" else space
        if domain in tasks:
            tasks[domain] = dataclasses.replace(tasks[domain], names=MASSES)
            continue
        observables = methods.mass_job(domain, method, config.samples).observables
        cost = methods.draw_cost(domain, None, observables, method)
        tasks[domain] = Task((name,), method, domain, config.samples, observables, cost)
    return list(tasks.values())


def _able_methods(
    name: str, observable: Observable, space: PhaseSpace, source: State | StoredFile
) -> tuple[list[str], str]:
    """The methods that can serve, and the one that `auto` takes."""
    able = list(QUANTITIES[name].methods)
    needs_weights = observable.needs_w or "direct" not in able
    if isinstance(source, StoredFile):
        if needs_weights:
            raise InputError(f"{name} needs the state's weights, which records lack; leave it out")
        return [RECORDS], RECORDS
    try:
        source._floats(weighing=True)
    except InputError:
        if needs_weights:
            raise
        return ["direct"], "direct"
    if not source._has_direct_draws:
        able = [method for method in able if method != "direct"]
    # Weights scatter most in the pure space, and cost most in Fock space.
    prefers_direct = space.is_pure or space.s < 0 or source._needs_eigenvalues
    return able, "direct" if prefers_direct and "direct" in able else "importance"


def _check_saving(tasks: list[Task], space: PhaseSpace, source: State | StoredFile) -> None:
    streams = streams_to_save(tasks)
    if not streams:
        warn("save_samples saved nothing, as only rejection, importance and direct draw points")
    if "rejection" in streams:
        if isinstance(source, StoredFile):
            raise InputError("records have no weights to save; leave this out", "save_samples")
        source._floats(weighing=True)
        methods.require_rejection(space, tasks[0].samples, "importance")
