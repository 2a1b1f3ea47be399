"""The records of several jobs on one state, as one.

Jobs that are alike have their shots joined, so their settings cover operators together. Jobs with
other readout errors, or of the other kind, are estimated apart: the mean is then Σ w_j mean_j, and
the variance Σ w_j² error_j².
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import cast

import numpy as np

from fermiq_jax.common import foreign, limits
from fermiq_jax.common.arrays import changed
from fermiq_jax.common.digits import with_digits
from fermiq_jax.common.foreign import Json, Unchecked
from fermiq_jax.engine.inverted import Inverted, Part
from fermiq_jax.engine.means import Means
from fermiq_jax.engine.stored import Stored
from fermiq_jax.errors import InputError
from fermiq_jax.experiment.chosen.design import ChosenDesign
from fermiq_jax.experiment.chosen.records import ChosenRecords
from fermiq_jax.experiment.device.tally import Tally, as_rows
from fermiq_jax.experiment.mitigation.trainable import Trainable
from fermiq_jax.experiment.random.records import CorrectedRecords, Records, outcomes_of
from fermiq_jax.operators.products import Products

Job = Records | CorrectedRecords | ChosenRecords


def pooled(records: Sequence[Stored]) -> Stored:
    """The records of several jobs on the same state, as one.

    Args:
        records: Of random or chosen settings, in one space, each corrected for its readout or not.
            Their settings may differ. Take a subsystem after pooling.

    Returns:
        Records, for any estimator. They can be saved.

    Raises:
        InputError: If the spaces or the calibrations differ, or the same shots are given twice.

    >>> design = fq.experiment.fixed(rotations=[np.eye(2)])
    >>> jobs = [design.records([{"0": n, "1": 100 - n}], "left") for n in (20, 30)]
    >>> len(fq.experiment.pooled(jobs))
    200
    """
    if not isinstance(records, list | tuple) or not records:
        raise InputError("give a list of records, one for each job", "records")
    jobs = [job for given in records for job in _jobs_in(given)]
    if len({job.space for job in jobs}) > 1:
        spaces = " and ".join(dict.fromkeys(str(job.space) for job in jobs))
        raise InputError(f"these records lie in {spaces}; pool those of one space", "records")
    for first, second in itertools.combinations(map(_shots_of, jobs), 2):
        varied = len(first["counts"]) > len(np.unique(first["setting"]))
        if varied and first["counts"].sum() > 1000 and _equal(first, second):
            problem = "two of these jobs have the very same shots, which would shrink the error"
            raise InputError(f"{problem}; give each job once", "records")
    groups: dict[object, list[Job]] = {}
    for job in jobs:
        groups.setdefault(_kind_of(job), []).append(job)
    merged = [*map(_merged, groups.values())]
    if len(merged) == 1:
        return merged[0]
    if any(getattr(job, "calibration", None) for job in merged):
        problem = "a vacuum calibrates only the jobs that share it"
        raise InputError(f"{problem}; pool the records, and then calibrate them", "records")
    return PooledRecords([j.inverted() if isinstance(j, Records) else j for j in merged])


class PooledRecords(Trainable, Inverted):
    """Jobs that are estimated apart. Each operator is taken from those that cover it."""

    def __init__(self, jobs: Sequence[CorrectedRecords | ChosenRecords]) -> None:
        self.jobs = jobs

    space = property(lambda self: self.jobs[0].space)
    held = property(lambda self: sum(job.held for job in self.jobs))
    dropped = property(lambda self: sum(job.dropped for job in self.jobs))

    def __len__(self) -> int:
        return sum(map(len, self.jobs))

    def corrected(self, readout: Unchecked) -> Stored:
        """With these readout errors for every job, in place of their own."""
        return pooled([job.corrected(readout) for job in self.jobs])

    def means(self, products: Products) -> Means:
        found = [job.means(products) for job in self.jobs]
        means = np.array([[own.mean.real, own.mean.imag] for own in found])
        errors = np.array([[own.error.real, own.error.imag] for own in found])
        if len({*map(type, self.jobs)}) == 1:
            # Weights that the outcomes do not move leave the mean unbiased.
            weights = np.array([*map(len, self.jobs)], float)[:, None, None] * ~np.isnan(means)
        else:
            weights = np.nan_to_num(1 / (errors**2 + 1e-300))
        with np.errstate(invalid="ignore"):
            weights = weights / weights.sum(axis=0)
        mean = (weights * np.nan_to_num(means)).sum(axis=0)
        return Means.of_parts(mean, np.linalg.norm(weights * np.nan_to_num(errors), axis=0))

    def projected(self, products: Products) -> np.ndarray:
        return max(self.jobs, key=len).projected(products)

    def missing_term(self, products: Products, owner: int, part: int) -> tuple[int, int]:
        return self.jobs[0].missing_term(products, owner, part)

    def doubts(self) -> list[str]:
        return list(dict.fromkeys(text for job in self.jobs for text in job.doubts()))

    def remarks(self) -> Json:
        return {"dropped": self.dropped}


def _jobs_in(given: Unchecked) -> Sequence[Job]:
    if isinstance(given, PooledRecords):
        return given.jobs
    if isinstance(given, Job):
        return [given]
    if isinstance(given, Stored) and callable(getattr(given, "whole", None)):
        return [cast(Unchecked, given).whole()]
    if isinstance(given, Part) or hasattr(given, "matrix"):
        raise InputError("pool the records as they were read, and then take a part or evolve them")
    raise foreign.refusal(given, "the records of a job", "records")


def _plain(job: Records | CorrectedRecords) -> Records:
    return job if isinstance(job, Records) else job.records


def _shots_of(job: Job) -> dict[str, np.ndarray]:
    return as_rows(job.tallies) if isinstance(job, ChosenRecords) else outcomes_of(_plain(job))


def _equal(first: dict[str, np.ndarray], second: dict[str, np.ndarray]) -> bool:
    return all(np.array_equal(first[name], second[name]) for name in first)


def _kind_of(job: Job) -> object:
    """Equal for jobs whose shots can be joined."""
    readout = getattr(job, "readout", None)
    noise = readout and (readout.chances.tobytes(), readout.errors.tobytes())
    if isinstance(job, ChosenRecords):
        return noise, job.design.spin_order
    records = _plain(job)
    shape = records.rotations.shape[1:]
    return noise, records.spin_order, records.facts.ensemble, shape, records.calibration


def _merged(jobs: list[Job]) -> Job:
    if len(jobs) == 1:
        return jobs[0]
    if isinstance(jobs[0], ChosenRecords):
        return _merged_chosen(cast("list[ChosenRecords]", jobs))
    plain = [_plain(cast("Records | CorrectedRecords", job)) for job in jobs]
    first = plain[0]
    rows = [*map(outcomes_of, plain)]
    starts = np.cumsum([0, *(len(records.rotations) for records in plain)])
    joined = Records.of(
        first.facts.ensemble,
        np.concatenate([np.asarray(with_digits(records).rotations) for records in plain]),
        np.concatenate([own["bits"] for own in rows]),
        first.space.parameters.get("electrons"),
        np.concatenate([own["setting"] + start for own, start in zip(rows, starts, strict=False)]),
        np.concatenate([own["counts"] for own in rows]),
    )
    joined = changed(joined, spin_order=first.spin_order, calibration=first.calibration)
    readout = getattr(jobs[0], "readout", None)
    return joined if readout is None else CorrectedRecords(joined, readout)


def _merged_chosen(jobs: list[ChosenRecords]) -> ChosenRecords:
    """Equal settings become one. The first job's plan is kept, with no weight on new settings."""
    first = cast(ChosenDesign, jobs[0].design)
    settings = list(first.rotations)
    shots = [[tally] for tally in jobs[0].tallies]
    for job in jobs[1:]:
        places = {setting.tobytes(): place for place, setting in enumerate(settings)}
        same_design = np.array_equal(job.design.rotations, first.rotations)
        for own, (setting, tally) in enumerate(zip(job.design.rotations, job.tallies, strict=True)):
            place = own if same_design else places.get(setting.tobytes(), len(settings))
            if place == len(settings):
                settings.append(setting)
                shots.append([])
            shots[place].append(tally)
    limits.require(len(settings), limits.CHOSEN_SETTINGS, "the number of chosen settings")
    plan = first.plan
    if plan is not None:
        added = len(settings) - len(first)
        weights = np.pad(plan.weights, ((0, added), (0, 0), (0, 0)))
        plan = plan._replace(weights=weights, shares=np.pad(plan.shares, (0, added)))
    rounding = max(job.design.rounding for job in jobs)
    design: ChosenDesign = dataclasses.replace(
        first, rotations=np.array(settings), plan=plan, rounding=rounding
    )
    tallies = [Tally.of(rows["bits"], rows["counts"]) for rows in map(as_rows, shots)]
    return ChosenRecords(design, tallies, jobs[0].space, jobs[0].readout)
