"""Carrying out a config."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from fermiq_jax.arguments import flag
from fermiq_jax.config.sweep import ConfigSource, Overrides, Run, Sweep, load_sweep
from fermiq_jax.config.tasks import plan_tasks, streams_to_save
from fermiq_jax.errors import InputError, collect_warnings
from fermiq_jax.runs.devices import environment
from fermiq_jax.runs.driver import Workplace, sample
from fermiq_jax.runs.folder import Folder, open_folder
from fermiq_jax.runs.preflight import Builder, Built, Outline, outline_sweep, parameters
from fermiq_jax.runs.progress import Reporter
from fermiq_jax.runs.second_pass import require_disk, save_draws
from fermiq_jax.runs.signals import interruptible
from fermiq_jax.runs.summary import estimates_of, history_of
from fermiq_jax.store.checkpoint_file import identity_of
from fermiq_jax.store.result_file import RESULT_FILE, Result, parse_result, to_json
from fermiq_jax.store.versions import FORMATS


def run(
    config: ConfigSource,
    out: str | Path | None = None,
    *,
    overrides: Overrides = (),
    resume: bool = False,
    overwrite: bool = False,
) -> Result:
    """What `fermiq run` does, for the path of a config or a dict of its keys.

    `out` is by default a new folder under runs/. `overrides` is a dict of dotted keys, or a list of
    "KEY=VALUE". The run uses the devices that JAX has.

    >>> result = fq.run(dict(modes=1, estimate="q_norm"), overrides={"samples": 100})
    >>> result.estimates.q_norm.exact
    1.0
    """
    resume, overwrite = flag(resume, "resume"), flag(overwrite, "overwrite")
    return run_sweep(load_sweep(config, overrides), out, resume, overwrite, Reporter())


def run_sweep(
    sweep: Sweep, out: str | Path | None, resume: bool, overwrite: bool, reporter: Reporter
) -> Result:
    builder = Builder()
    outlines = outline_sweep(sweep, builder)
    identity = identity_of(sweep.config, outlines[0].hardware.precision)
    with (
        open_folder(out, sweep.name, identity, resume, overwrite) as folder,
        interruptible() as check_signals,
    ):
        _require_resumable(sweep, outlines, folder, identity)
        try:
            records = _run_all(sweep, outlines, builder, folder, reporter, check_signals)
            result = {
                "format": FORMATS["result"],
                "config": sweep.config,
                "environment": environment(outlines[0].hardware),
                "runs": records,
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


def _require_resumable(
    sweep: Sweep, outlines: list[Outline], folder: Folder, identity: dict[str, Any]
) -> None:
    with sweep.runs[0].locating():
        folder.checkpoint.require_same(identity)
        for name, mark in folder.checkpoint.marks.items():
            number = int(name.split()[0])
            if mark.done > max(outlines[number].samples, sweep.runs[number].config.samples):
                problem = f"the checkpoint holds {mark.done:,} draws already"
                raise InputError(f"{problem}; ask for at least as many", "samples")


def _run_all(
    sweep: Sweep,
    outlines: list[Outline],
    builder: Builder,
    folder: Folder,
    reporter: Reporter,
    check_signals: Callable[[], None],
) -> list[dict[str, Any]]:
    finished, records, told = folder.checkpoint.finished, [], set()

    def tell(warnings: list[str]) -> None:
        for message in warnings:
            if message not in told:
                told.add(message)
                reporter.warn(message)

    for number, (point, outline) in enumerate(zip(sweep.runs, outlines, strict=True)):
        tell(outline.warnings)
        samples, record = finished.get(str(number), (0, {}))
        if samples != point.config.samples:
            label = f"run {number + 1}/{len(outlines)}: " if len(outlines) > 1 else ""
            place = Workplace(
                point.config, outline.hardware, folder, reporter, label, check_signals
            )
            with point.locating(), outline.hardware.preparing():
                record = _run_one(number, point, builder.build(point.config), place)
            finished[str(number)] = point.config.samples, record
        tell(record["warnings"])
        records.append(record)
    return records


def _run_one(number: int, point: Run, built: Built, place: Workplace) -> dict[str, Any]:
    config, files = point.config, {}
    estimates: dict[str, Any] = {}
    history: dict[str, Any] = {}
    warnings: list[str] = []
    used: dict[str, tuple[int, int]] = {}
    seconds = {"compile": 0.0, "sample": 0.0}
    with collect_warnings(warnings):
        setting, tasks = plan_tasks(config, built.system)
        streams = streams_to_save(tasks) if config.save_samples else []
        if config.target_error is None and not place.folder.checkpoint.saved:
            for method in streams:
                require_disk(setting.space, method, setting.samples, place)
        for task in tasks:
            source = None if task.is_mass else built.source
            totals, mark = sample(task, source, place, f"{number} {task.label}")
            estimates |= estimates_of(task, totals, mark.done, setting, source, config.target_error)
            history |= history_of(task, totals, mark)
            seconds["compile"] += mark.compile_seconds
            seconds["sample"] += mark.sample_seconds
            used[task.method] = max(
                used.get(task.method, (0, 0)), (mark.done, int(totals.tally[0]))
            )
        for method in streams:
            files[method] = f"samples-{number}-{method}.h5"
            save_draws(setting.space, built.source, method, *used[method], files[method], place)
    return {
        "parameters": parameters(point, setting),
        "estimates": estimates,
        "seconds": seconds,
        "warnings": list(dict.fromkeys(built.warnings + warnings)),
        "history": history,
        "files": files,
    }
