"""From the names under `estimate` to the measurements of a simulation.

Each point of a simulation is a Gaussian operator, at which a measurement has a value by Wick's
theorem. A round sums weight · value over its points. An observable that has no such value, such as
an entropy, is estimated from the reduced state of a small subsystem.
"""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Inexact, Int, PyTree

from fermiq_jax.common import registry
from fermiq_jax.common.arrays import Numbers
from fermiq_jax.common.refusals import refuse_if
from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.engine.observable import Request
from fermiq_jax.errors import InputError, suggest_spelling
from fermiq_jax.measurements.by_wick import for_points
from fermiq_jax.measurements.couplings import Couplings
from fermiq_jax.measurements.measurement import Measurement
from fermiq_jax.measurements.point import Point
from fermiq_jax.measurements.reduced_state import OfReducedState
from fermiq_jax.measurements.two_times import BetweenTimes


class Measurements(eqx.Module):
    """Those of one simulation, and the modes that it keeps."""

    named: dict[str, Measurement]
    kept: Int[Numbers, "kept"] | None
    order: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def build(
        cls, names: Sequence[str], request: Request, kept: Int[np.ndarray, "kept"] | None
    ) -> "Measurements":
        named = {}
        labelled = {"operators": request.operators, "correlations": request.correlations}
        for place, name in enumerate(names):
            try:
                named[name] = _built(name, request)
            except InputError as error:
                key = error.key[:2] if {*error.key[:1]} & {*labelled} else ("estimate", place)
                raise InputError(str(error), *key) from None
        order = tuple(registry.entries_of(names, ("sign", "mu"), **labelled))
        return cls(named, kept, order)

    @property
    def copies(self) -> int:
        return max((measurement.copies for measurement in self.named.values()), default=1)

    @property
    def between_times(self) -> dict[str, BetweenTimes]:
        return {name: own for name, own in self.named.items() if isinstance(own, BetweenTimes)}

    @property
    def with_taus(self) -> list[str]:
        """The entries that have a first axis of imaginary time."""
        timed = (own for own in self.between_times.values() if not own.is_integrated)
        return [entry for own in timed for entry in own.labels]

    def plus(self, measurement: Measurement) -> "Measurements":
        return dataclasses.replace(self, named=self.named | {measurement.name: measurement})

    def place_of(self, entry: str) -> int:
        return self.order.index(entry) if entry in self.order else len(self.order)

    def weighted_sums(
        self, points: Point, weights: Inexact[Array, "copies count"], couplings: Couplings
    ) -> dict[str, PyTree]:
        """Σ weight · values, for each measurement of one time."""
        parts = points
        if (kept := self.kept) is not None:
            parts = jax.vmap(jax.vmap(lambda point: point.reduced_to(kept)))(points)
        return {
            name: own.weighted_sum(points if own.takes_the_whole else parts, weights, couplings)
            for name, own in self.named.items()
            if not isinstance(own, BetweenTimes)
        }

    def condensed(self, sums: dict[str, PyTree]) -> dict[str, PyTree]:
        return {
            n: self.named[n].condensed(own) if n in self.named else own for n, own in sums.items()
        }

    def are_resolved(self, found: dict[str, Estimate]) -> bool:
        return not any(own.is_unresolved(found) for own in self.named.values())

    def if_resolved(self, found: dict[str, Estimate]) -> dict[str, Estimate]:
        """The estimates, to be used from here on."""
        for name, own in self.named.items():
            message = (
                f"a few rare samples carry the {name}, and its error bar cannot be trusted; choose "
                "a subsystem of up to 6 modes, or raise samples"
            )
            found = refuse_if(own.is_unresolved(found), found, message.__str__, "estimate")  # type: ignore[arg-type]
        return found

    def require_no_states(self, reason: str) -> None:
        """Refuse the first measurement that needs its points to be states."""
        for place, (name, measurement) in enumerate(self.named.items()):
            if measurement.needs_states:
                what = "an operator of more than two bodies" if name == "operators" else name
                raise InputError(f"{what} {reason}", "estimate", place)


def _built(name: str, request: Request) -> Measurement:
    if name not in registry.OBSERVABLES:
        raise InputError(
            f"unknown estimate {name!r}; {suggest_spelling(name, registry.OBSERVABLES)}"
        )
    kind = registry.lookup(registry.OBSERVABLES, name)
    if issubclass(kind, Measurement):
        return for_points(kind.build(request))
    return OfReducedState.of(name, request)
