"""The loop of every simulation: rounds of sampling, until there are enough or the error is met.

A method keeps sums for each of its independent groups, in one or more *runs*. The first run has the
time step that was chosen. The others have another step, and show what the step does to the answer.
"""

import abc
import collections
import functools
from collections.abc import Iterator, Sequence
from typing import ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Int, PyTree

from fermiq_jax.common.arrays import changed, namespace
from fermiq_jax.common.foreign import Json
from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.engine.propagation import Function
from fermiq_jax.simulate.estimators.estimator import Estimator
from fermiq_jax.simulate.estimators.selection import Estimators
from fermiq_jax.simulate.jackknife import Jackknife, Sums, combined
from fermiq_jax.simulate.workers import Workers

# Errors from fewer samples are too uncertain to stop on.
_FEWEST_TO_STOP = 512


class Progress(NamedTuple):
    """All that a checkpoint holds. `settings` are the method's choices, and fix the shapes."""

    settings: Json
    done: int
    sums: list[Sums]
    chains: PyTree = None


class Simulation(abc.ABC):
    """One method, for one system and its `estimators`."""

    name: ClassVar[str]
    #: How many of its last runs a checkpoint of format 4 or 5 lacks. They start empty.
    later_runs: ClassVar[int] = 0
    estimators: Estimators

    @abc.abstractmethod
    def choose_settings(self, samples: int, target_error: float | None, workers: Workers) -> Json:
        """The time steps and the number of groups that suit the error to be reached."""

    @abc.abstractmethod
    def init(self, settings: Json) -> Progress:
        """Before any sample."""

    @abc.abstractmethod
    def step(self, progress: Progress, samples: int, workers: Workers) -> Progress:
        """One round, which stops short at `samples`. A round of warm-up adds none."""

    @abc.abstractmethod
    def round_size(self, settings: Json) -> int:
        """The samples of a whole round."""

    @abc.abstractmethod
    def shifts(self, function: Function, progress: Progress) -> list[PyTree]:
        """What each systematic error is thought to add to a function of the means."""

    @abc.abstractmethod
    def check(self, progress: Progress, found: dict[str, Estimate]) -> Json:
        """Warn of what the error bars do not hold. Returns what a result says of the run."""

    @abc.abstractmethod
    def working_bytes(self, settings: Json) -> float:
        """Roughly, the memory in which one group makes a round."""

    @abc.abstractmethod
    def sums_of_a_group(self, settings: Json) -> list[Sums]:
        """Their shapes alone, for each run."""

    def chain_bytes(self, settings: Json) -> float:
        """The size of what one group carries from round to round."""
        return 0.0

    @abc.abstractmethod
    def converted(self, progress: Progress) -> Progress | None:
        """That of a checkpoint of format 4 or 5, unless its samples may be wrong."""

    def unseen(self, name: str, progress: Progress) -> list[PyTree]:
        """What each kind of rare event would add to an estimator's `own_means` of the first run."""
        return []

    def weights(self, settings: Json) -> Sequence[float]:
        """The estimate is this sum over the leading runs."""
        return [1.0]

    def entries(self, name: str, estimator: Estimator, means: PyTree) -> dict[str, PyTree]:
        """The named values of one estimator, from the means of all."""
        return estimator.entries(means[name])

    def own_means(self, name: str, values: PyTree) -> PyTree:
        """The part of the sums that `entries` reads."""
        return {name: values[name]}

    def fitted(self, name: str, estimator: Estimator, means: PyTree) -> Estimator:
        """The estimator, ready for means near these."""
        return estimator.near(means[name])

    def final_bias(self, bias: PyTree) -> PyTree:
        """From the summed sizes of the `shifts`."""
        return bias

    def estimates(self, progress: Progress) -> dict[str, Estimate]:
        """Each entry, with its error and its bias."""
        weights = self.weights(progress.settings)
        found = {}
        for name, estimator in self.estimators.named.items():
            if not estimator.has_entries:
                continue
            sums = [Sums(run.weight, self.own_means(name, run.values)) for run in progress.sums]
            leading = sums[: len(weights)]
            estimator = self.fitted(name, estimator, combined(weights, [s.mean() for s in leading]))
            function = functools.partial(self.entries, name, estimator)
            shifts = self.shifts(function, progress._replace(sums=sums))
            # The mean over pairs of points is no sum over events. It is refused if few carry it.
            events = self.unseen(name, progress) if estimator.copies == 1 else []
            unseen = _changes(function, sums[0].mean(), events)
            jackknife = Jackknife.of(function, leading, weights)
            jackknife = jackknife._replace(shifts=shifts, unseen=unseen)
            means, errors, biases = jackknife.propagated()
            errors = estimator.with_own_noise(errors)
            for entry, bias in self.final_bias(biases).items():
                found[entry] = Estimate(
                    means[entry], errors[entry], method=self.name, samples=progress.done, bias=bias
                )
                if namespace(sums) is np and estimator.is_derivable:
                    found[entry] = changed(found[entry], _means=jackknife.entry(entry))
        return {name: found[name] for name in sorted(found, key=self.estimators.place_of)}


def _changes(function: Function, mean: PyTree, steps: Sequence[PyTree]) -> list[PyTree]:
    start = function(mean) if steps else None
    return [combined([1, -1], [function(combined([1, 1], [mean, step])), start]) for step in steps]


def rounds(
    simulation: Simulation,
    progress: Progress,
    samples: int,
    workers: Workers,
    target_error: float | None = None,
) -> Iterator[Progress]:
    """The progress after each round."""
    while progress.done < samples:
        looks = target_error is not None and is_milestone(simulation, progress)
        found = simulation.estimates(progress) if looks else {}
        if looks and meets(found, target_error) and simulation.estimators.are_resolved(found):
            return
        progress = simulation.step(progress, samples, workers)
        yield progress


def last_of(simulation: Simulation, settings: Json, samples: int, workers: Workers) -> Progress:
    """The progress after all the rounds."""
    every = rounds(simulation, simulation.init(settings), samples, workers)
    return collections.deque(every, maxlen=1).pop()


def is_milestone(simulation: Simulation, progress: Progress) -> bool:
    """Errors are looked at four times for each doubling of the rounds."""
    count, rest = divmod(progress.done, simulation.round_size(progress.settings))
    return bool(count) and not rest and not count % (1 << max(count.bit_length() - 3, 0))


def meets(found: dict[str, Estimate], target_error: float | None) -> bool:
    """Whether every error is below the target. The sign is only a diagnostic."""
    return target_error is None or all(
        estimate.samples >= _FEWEST_TO_STOP
        and np.all(np.maximum(estimate.error.real, estimate.error.imag) <= target_error)
        for name, estimate in found.items()
        if name != "sign"
    )


def counts_in_round(done: int, samples: int, groups: int, most: int) -> Int[np.ndarray, "groups"]:
    """Each group's samples in the next round. Sample i belongs to group i mod groups."""
    return np.clip(-(-(samples - done - np.arange(groups)) // groups), 0, most).astype(np.int32)


def zeros_for(groups: int, shapes: PyTree) -> PyTree:
    """Empty sums on the host, for values of these shapes."""
    return jax.tree.map(
        lambda a: np.zeros((groups, *a.shape), np.result_type(a.dtype, float)), shapes
    )
