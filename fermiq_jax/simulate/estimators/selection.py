"""From the names under `estimate` to the estimators of a simulation."""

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
from fermiq_jax.errors import InputError, suggest_spelling
from fermiq_jax.observables.moments.correlation import Correlation
from fermiq_jax.simulate.couplings import Couplings
from fermiq_jax.simulate.estimators import correlations, lattice, reduced_state, responses
from fermiq_jax.simulate.estimators.estimator import Estimator, Wanted
from fermiq_jax.simulate.points import Point

_KINDS: dict[str, type[Estimator]] = {
    "energy": correlations.Energy,
    "greens_function": correlations.TwoPoint,
    "density_correlations": correlations.Densities,
    "spin_correlations": correlations.Spins,
    "operators": correlations.Named,
    "purity": reduced_state.Purity,
    "occupations": correlations.Occupations,
    "density": lattice.Density,
    "double_occupancy": lattice.DoubleOccupancy,
    "spin_by_distance": lattice.SpinByDistance,
    "charge_by_distance": lattice.ChargeByDistance,
    "spin_structure_factor": lattice.SpinStructureFactor,
    "charge_structure_factor": lattice.ChargeStructureFactor,
    "compressibility": responses.Compressibility,
    "specific_heat": responses.SpecificHeat,
}
_TWO_POINT = ("normal", "anomalous", "covariance", "occupations")
_ENTROPIES = ("wehrl_entropy", "relative_entropy")


class Estimators(eqx.Module):
    """Those of one simulation, and the modes that it keeps."""

    named: dict[str, Estimator]
    kept: Int[Numbers, "kept"] | None
    order: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def build(
        cls, names: Sequence[str], wanted: Wanted, kept: Int[np.ndarray, "kept"] | None
    ) -> "Estimators":
        named = {}
        for place, name in enumerate(names):
            try:
                named[name] = _kind_of(name).build(name, wanted)
            except InputError as error:
                key = error.key[:2] if error.key[:1] == ("operators",) else ("estimate", place)
                raise InputError(str(error), *key) from None
        labels = tuple(wanted.request.operators or ()) * ("operators" in names)
        several = {"greens_function": _TWO_POINT, "wehrl_entropy": _ENTROPIES, "operators": labels}
        order = tuple(entry for name in names for entry in several.get(name, [name]))
        for label in labels:
            if label in ("sign", "mu", "samples") or order.count(label) > 1:
                raise InputError(
                    "a built-in entry has this name; choose another", "operators", label
                )
        return cls(named, kept, order)

    @property
    def copies(self) -> int:
        return max((estimator.copies for estimator in self.named.values()), default=1)

    def plus(self, estimator: Estimator) -> "Estimators":
        return dataclasses.replace(self, named=self.named | {estimator.name: estimator})

    def place_of(self, entry: str) -> int:
        return self.order.index(entry) if entry in self.order else len(self.order)

    def weighted_sums(
        self, points: Point, weights: Inexact[Array, "copies count"], couplings: Couplings
    ) -> dict[str, PyTree]:
        """Σ weight · values, for each estimator."""
        parts = points
        if (kept := self.kept) is not None:
            parts = jax.vmap(jax.vmap(lambda point: point.reduced_to(kept)))(points)
        return {
            name: own.weighted_sum(points if own.takes_the_whole else parts, weights, couplings)
            for name, own in self.named.items()
        }

    def condensed(self, sums: dict[str, PyTree]) -> dict[str, PyTree]:
        return sums | {name: self.named[name].condensed(sums[name]) for name in self.named}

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

    def refuse(self, need: str, reason: str) -> None:
        """Refuse the first estimator that has this need."""
        for place, (name, estimator) in enumerate(self.named.items()):
            if getattr(estimator, need):
                what = "an operator of more than two bodies" if name == "operators" else name
                raise InputError(f"{what} {reason}", "estimate", place)


def _kind_of(name: str) -> type[Estimator]:
    # A class that the user has registered under one of these names stands before ours.
    if name in _KINDS and isinstance(registry.OBSERVABLES.get(name, ""), str):
        return _KINDS[name]
    if name not in registry.OBSERVABLES:
        raise InputError(
            f"unknown estimate {name!r}; {suggest_spelling(name, _KINDS | registry.OBSERVABLES)}"
        )
    if issubclass(registry.lookup(registry.OBSERVABLES, name), Correlation):
        return correlations.Arranged
    return reduced_state.OfReducedState
