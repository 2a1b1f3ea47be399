"""Carrying out a config.

Each run of the sweep has its turn. A known state is solved once for all the runs that share it, and
then each of its tasks draws. A simulation makes its rounds. Finished runs are kept in the
checkpoint, and result.json is written when the last has ended.
"""

import dataclasses
import functools
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import cast

import jax

from fermiq_jax.common.arguments import flag
from fermiq_jax.common.foreign import Json
from fermiq_jax.config.plan import Plan, RunPlan
from fermiq_jax.config.section import System
from fermiq_jax.config.simulation import SimulationPlan
from fermiq_jax.config.sites import lattice_remarks
from fermiq_jax.config.sweep import ConfigSource, Overrides, load_sweep
from fermiq_jax.engine.planner import Source
from fermiq_jax.engine.tasks import RECORDS
from fermiq_jax.errors import InputError, collect_warnings, under_key
from fermiq_jax.runs.drawing import Drawing
from fermiq_jax.runs.folder import Folder, open_folder
from fermiq_jax.runs.hardware.devices import Hardware, environment
from fermiq_jax.runs.hardware.signals import interruptible
from fermiq_jax.runs.head_starts import HeadStarts
from fermiq_jax.runs.loop import Drive, Workplace
from fermiq_jax.runs.preflight import Placement, prepare, require_disk
from fermiq_jax.runs.progress import Reporter, forwarding_progress
from fermiq_jax.runs.second_pass import save_draws
from fermiq_jax.runs.summary import entry_of, estimates_of, history_of, over_time
from fermiq_jax.states.state import State
from fermiq_jax.store.checkpoint_file import mark_name
from fermiq_jax.store.result_file import RESULT_FILE, Result, parse_result, to_json
from fermiq_jax.store.versions import FORMATS

# A run, with its number in the checkpoint.
_Placed = tuple[int, RunPlan | SimulationPlan, Placement]


def run(
    config: ConfigSource,
    out: str | Path | None = None,
    *,
    overrides: Overrides = (),
    resume: bool = False,
    overwrite: bool = False,
) -> Result:
    """What `fermiq run` does, on the devices that JAX has.

    Args:
        config: The path of a config, or a dict of its keys.
        out: The folder to write, by default a new one under runs/.
        overrides: A dict of dotted keys, or a list of "KEY=VALUE".
        resume: Whether to go on from the folder's checkpoint.
        overwrite: Whether to replace the folder's result.

    Returns:
        The `Result`.

    Raises:
        InputError: With the file, line and key, for a bad config; or if the folder is taken.

    >>> config = dict(modes=2, estimate="volume", samples=10**4)
    >>> round(fq.run(config, overrides={"modes": 1}).estimates.volume.mean, 3)
    2.828
    """
    resume = flag(resume, "resume")
    overwrite = flag(overwrite, "overwrite")
    return carry_out(*prepare(load_sweep(config, overrides)), out, resume, overwrite, Reporter())


def carry_out(
    plan: Plan,
    placements: list[Placement],
    out: str | Path | None,
    resume: bool,
    overwrite: bool,
    reporter: Reporter,
) -> Result:
    """Do every run of a plan. A checkpoint is written however it ends."""
    identity = plan.identity | {"precision": placements[0].hardware.precision}
    with (
        open_folder(out, plan.name, identity, resume, overwrite) as folder,
        interruptible() as check_signals,
    ):
        _require_resumable(plan, folder, identity)
        if folder.writes and not folder.checkpoint.marks:
            require_disk(plan, placements, folder.path)
        try:
            with HeadStarts() as ahead:
                runs = _run_all(plan, placements, folder, reporter, check_signals, ahead)
            result = {
                "format": FORMATS["result"],
                "config": plan.config,
                "environment": environment(placements[0].hardware),
                "runs": runs,
            }
            folder.finish(result)
        except BaseException as error:
            interrupted = isinstance(error, KeyboardInterrupt)
            # After an OSError the disk may be full, and the last good checkpoint stands.
            if interrupted or (folder.checkpoint.marks and not isinstance(error, OSError)):
                folder.save()
            if interrupted or isinstance(error, OSError):
                error.add_note(f"to go on, add --out {folder.path} --resume")
            raise
    return parse_result(to_json(result), folder.path / RESULT_FILE)


def _require_resumable(plan: Plan, folder: Folder, identity: Json) -> None:
    with plan.runs[0].locating():
        # A refusal below leaves the file as it was.
        folder.checkpoint.continue_as(identity)
        runs = dict(zip(folder.checkpoint.numbers, plan.runs, strict=True))
        for name, mark in folder.checkpoint.marks.items():
            run = runs[int(name.split()[0])]
            if mark.done > run.samples and f"by {RECORDS}" not in name:
                problem = f"the checkpoint holds {mark.done:,} draws already"
                raise InputError(f"{problem}; ask for at least as many", "samples")


def _run_all(
    plan: Plan,
    placements: list[Placement],
    folder: Folder,
    reporter: Reporter,
    check_signals: Callable[[], None],
    ahead: HeadStarts,
) -> list[Json]:
    finished = folder.checkpoint.finished
    runs = [*zip(folder.checkpoint.numbers, plan.runs, placements, strict=True)]
    left = [own for own in runs if finished.get(str(own[0]), [0])[0] != own[1].samples]
    records = []
    told = set()

    def tell(warnings: list[str]) -> None:
        for message in warnings:
            if message not in told:
                told.add(message)
                reporter.warn(message)

    @functools.lru_cache(maxsize=1)
    def solved(system: System) -> tuple[Source, list[str]]:
        if system.origin is None:
            return prepared(system.solve, "state", [])
        state, warnings = solved_origin(system.origin[0])
        return prepared(
            functools.partial(system.origin[1], cast(State, state)), "evolve", list(warnings)
        )

    solved_origin = functools.lru_cache(maxsize=1)(solved.__wrapped__)

    def prepared(
        make: Callable[[], Source], key: str, warnings: list[str]
    ) -> tuple[Source, list[str]]:
        def show(step: str) -> None:
            reporter.prepare(step)
            if jax.process_count() == 1:
                check_signals()

        with collect_warnings(warnings), under_key(key), forwarding_progress(show):
            return make(), warnings

    def carried_out(
        number: int, run: RunPlan | SimulationPlan, hardware: Hardware, label: str, mark: str = ""
    ) -> Json:
        seconds = run.checkpoint_seconds
        place = Workplace(hardware, folder, seconds, reporter, label, check_signals, ahead.update)
        if isinstance(run, SimulationPlan):
            from fermiq_jax.runs.simulating import drive_of, simulate

            for later, plan_of_it, (own, *_) in _beside_the_first(left):
                ahead.begin(later, functools.partial(drive_of, later, plan_of_it, own, place), own)
            return simulate(number, run, place, ahead.taken_over(number))
        if run.at_times:
            each = [
                carried_out(number, own, hardware, f"{label}time {when:g}: ", f" at time {place}")
                for place, (when, own) in enumerate(run.at_times)
            ]
            return over_time([when for when, _ in run.at_times], each)
        with hardware.preparing():
            stateless = all(task.sampler for task in run.tasks) and not run.saved_streams
            source, warnings = (None, []) if stateless else solved(run.system)
            begun = folder.checkpoint.methods_of(number, mark)
            if begun or run.waits_for_the_state:
                known = cast(State, source) if run.waits_for_the_state else None
                with collect_warnings([]):
                    tasks = run.replan(known or run.system.placeholder, begun)
                run = dataclasses.replace(run, tasks=tasks)
            return _run_one(number, run, source, [*run.warnings, *warnings], place, mark)

    for count, (number, run, (hardware, *_)) in enumerate(runs, 1):
        tell(run.warnings)
        if left and left[0][0] == number:
            label = f"run {count}/{len(plan.runs)}: " if len(plan.runs) > 1 else ""
            with run.locating():
                finished[str(number)] = run.samples, carried_out(number, run, hardware, label)
            del left[0]
        record = finished[str(number)][1]
        tell(record["warnings"])
        records.append(record | {"parameters": run.parameters})
    return records


def _beside_the_first(left: list[_Placed]) -> Iterator[tuple[int, SimulationPlan, Placement]]:
    """The simulations that follow it, while each of them has room for all the others."""
    most = left[0][2].side_by_side
    for count, (number, run, placement) in enumerate(left[1:], 2):
        most = min(most, placement.side_by_side)
        if count > most or not isinstance(run, SimulationPlan):
            return
        yield number, run, placement


def _run_one(
    number: int,
    run: RunPlan,
    source: Source | None,
    warnings: list[str],
    place: Workplace,
    when: str,
) -> Json:
    """`when` tells the marks of a run's times apart."""
    single = place.hardware.single
    files = {}
    estimates: Json = {}
    history: Json = {}
    used: dict[str, tuple[int, int]] = {}
    seconds = {"compile": 0.0, "sample": 0.0}
    with collect_warnings(warnings):
        for task in run.tasks:
            clock = time.perf_counter()
            with forwarding_progress(place.reporter.prepare), under_key("estimate"):
                found = task.outright(source, task.method)
            if found:
                estimates |= {name: entry_of(estimate, None) for name, estimate in found.items()}
                seconds["sample"] += time.perf_counter() - clock
                continue
            drawing = Drawing(task, source, run, place.hardware)
            drive = Drive(drawing, mark_name(number, task) + when, place.folder.checkpoint.marks)
            drawn = drive.finish(place)
            estimates |= estimates_of(drawing.task, drawn.totals, drawn.done, run, source, single)
            history |= history_of(drawing.task, drawn, single)
            seconds = {part: seconds[part] + drive.seconds[part] for part in seconds}
            counts = drawn.done, int(drawn.totals.tally[0])
            used[task.method] = max(used.get(task.method, counts), counts)
        for method in run.saved_streams:
            files[method] = f"samples-{number}-{method}.h5"
            save_draws(cast(State, source), method, *used[method], files[method], run, place)
    return (
        {
            "parameters": run.parameters,
            "estimates": estimates,
            "seconds": seconds,
            "warnings": warnings,
            "history": history,
            "files": files,
        }
        | run.tasks[-1].remarks(source)
        | lattice_remarks(run.request.sites.lattice)
    )
