"""The fermionic truncated Wigner approximation (Davidson, Sels and Polkovnikov, arXiv 1604.08664).

Each point starts with the quantum noise of the first state, and moves in its own Hartree field. The
method is exact to first order in the variance of that noise. So some trajectories are run again
with the variance times ½ and 0, and 2 |O(1) − 2 O(½) + O(0)| is the second order that it has. The
second order that it lacks is taken as a share of the first, O(1) − O(0), less what that is with no
interaction. The bias is the largest sum so far, plus what halving the step changes. It is no bound.
So that "so far" does not depend on the listed times, every estimate is watched at others too.
"""

import dataclasses
import functools
import math

import jax
import numpy as np
from jaxtyping import Array, Float, PyTree

from fermiq_jax.common.arrays import Numbers, changed, is_traced, namespace
from fermiq_jax.common.foreign import Json
from fermiq_jax.common.refusals import refuse_if
from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.engine.observable import Sites
from fermiq_jax.engine.propagation import Function
from fermiq_jax.errors import InputError, warn
from fermiq_jax.kernels.tiling import Tiling, may_call_the_host
from fermiq_jax.measurements.couplings import Couplings, is_zero
from fermiq_jax.measurements.measurement import Measurement
from fermiq_jax.measurements.point import Point
from fermiq_jax.simulate.jackknife import Sums, by_parts, combined
from fermiq_jax.simulate.measuring import Measurements
from fermiq_jax.simulate.real_time.forms import Form, WignerNormal
from fermiq_jax.simulate.real_time.kicks import Blocks, Kick, Potential
from fermiq_jax.simulate.real_time.method import Progress, RealTime
from fermiq_jax.simulate.real_time.paths import Run
from fermiq_jax.simulate.real_time.schedule import Grid
from fermiq_jax.simulate.real_time.so_far import held, largest_so_far
from fermiq_jax.simulate.real_time.start import Start, roots_of
from fermiq_jax.simulate.real_time.tables import Evolution, Variant
from fermiq_jax.spaces.coordinates import correlation_parts

# The run is not trusted once an estimated error passes this share of its quantity's scale.
_LARGEST_ERROR = 0.02
_SHARE, _FREE_SHARE = 1 / 2, 1 / 4
# Of the first order. It was fitted to quenches of 6 and 8 sites.
_MISSING_ORDER = 0.5
# The watched times are so many steps apart, and later a share of the time itself.
_WATCHED_STEPS, _WATCHED_SHARE = 3, 0.15
_WATCHED_BYTES = 2**25
_WATCHED = "order parameters"
_NO_PAIRING = (
    "method wigner needs a Hamiltonian and a first state with no pairing; use method trajectories"
)


class OrderParameters(Measurement):
    """What is left of the first state's pattern of occupations.

    If it has no pattern, the mean of n_j n_k over the pairs that interact is watched instead.
    """

    name = _WATCHED
    takes_the_whole = True
    has_entries = False

    pattern: Float[Numbers, "m"]
    is_uniform: Numbers

    @classmethod
    def of(cls, occupations: Float[Numbers, "m"]) -> "OrderParameters":
        """The stronger of its patterns of charge and of spin, scaled so that a full one gives 1."""
        xp = namespace(occupations)
        width = 2 - len(occupations) % 2
        patterns = []
        for signs in np.array([[1, 1], [1, -1]])[:, :width]:
            by_site = occupations.reshape(-1, width) @ signs
            by_site = by_site - by_site.mean() * (signs.min() > 0)
            norm = xp.maximum(xp.maximum(by_site @ by_site, abs(by_site).sum() / 2), 1e-6)
            patterns.append((by_site[:, None] * signs).ravel() / norm)
        charge, spin = (own @ occupations for own in patterns)
        pattern = xp.where(charge >= spin - 1e-6, *patterns)
        return cls(Sites(len(occupations)), pattern, xp.asarray(xp.maximum(charge, spin) < 0.25))

    def at(self, point: Point, couplings: Couplings) -> Array:
        n = point.occupations.real
        j, k = couplings.pairs.T
        pairs = (n[j] * n[k]).sum() / max(len(j), 1)
        return jax.numpy.stack([self.pattern @ n, self.is_uniform * pairs])


class Wigner(RealTime):
    """For Hamiltonians that keep the number of particles, at any dephasing."""

    name = "wigner"
    usual_step = 0.05

    def __init__(self, evolution: Evolution, measurements: Measurements) -> None:
        measurements.require_no_states(
            "needs points that are states, and Wigner points are not; leave it out"
        )
        for name in ("loss", "gain"):
            if not is_zero(getattr(evolution, name)):
                problem = f"method wigner keeps the number of particles, so it takes no {name}"
                raise InputError(f"{problem}; use method trajectories", name)
        each = [correlation_parts(x)[0].diagonal() + 0.5 for x in evolution.covariances]
        occupations = combined(list(evolution.weights), each)
        if is_traced(occupations):
            occupations = jax.lax.stop_gradient(occupations)
        super().__init__(evolution, measurements.plus(OrderParameters.of(occupations)))

    def watched_times(self, step: float) -> list[float]:
        listed, spacing = self.evolution.times, _WATCHED_STEPS * step
        counts = [1]
        while counts[-1] * spacing < listed[-1]:
            counts.append(counts[-1] + max(round(_WATCHED_SHARE * counts[-1]), 1))
        times = [n * spacing for n in counts[:-1] if abs(listed - n * spacing).min() > step / 2]
        room = max(_WATCHED_BYTES // (8 * self.evolution.timeline.modes**2), 1)
        every = -(-len(times) // room) or 1
        return times[every // 2 :: every]

    def form(self, species: int | None, tiling: Tiling) -> Form:
        return WignerNormal(tiling, species or 1)

    def first_points(self, form: Form) -> Start:
        start = super().first_points(form)
        return dataclasses.replace(start, roots=roots_of(start.states))

    def guarded(self, run: Run) -> Run:
        pairing = [a for x in self.evolution.covariances for a in correlation_parts(x)[2:]]
        sizes = [np.abs(a).max() for a in [*pairing, *self.evolution.timeline.pairings()]]
        key = run.key
        for size in sizes:
            key = refuse_if(size > 1e-5, key, lambda: _NO_PAIRING, "method")
        return dataclasses.replace(run, key=key)

    def variants(self, grid: Grid) -> list[Variant]:
        is_random = len(self.evolution.weights) > 1 or not is_zero(self.evolution.dephasing)
        return [
            Variant(grid),
            Variant(grid, _SHARE, 0.5**0.5),
            Variant(grid, _SHARE, -(0.5**0.5)),
            Variant(grid, _SHARE * is_random, 0.0),
            Variant(grid.halved(), 1 / 16, is_halved=True),
            Variant(grid, _FREE_SHARE, is_free=True),
            Variant(grid, _FREE_SHARE * is_random, 0.0, is_free=True),
        ]

    def kicks(self, v: Blocks | None, lengths: np.ndarray) -> Kick:
        return Potential.of(v, self.evolution.dephasing, lengths)

    def shifts(self, function: Function, progress: Progress) -> list[PyTree]:
        main, half, opposite, none, halved, free, free_none = progress.sums

        def paired_with(other: Sums, run: Sums = main) -> PyTree:
            return function(jax.tree.map(lambda a: a[: len(other.weight)], run).mean())

        values = [paired_with(half), *(function(run.mean()) for run in (half, opposite, none))]
        first_order = combined(
            [1, -1, -1, 1], [paired_with(free, run) for run in (main, none, free, free_none)]
        )
        return [
            # The two signs of the noise are weighted so that its linear response drops out.
            combined([2, -2 - 2**0.5, -2 + 2**0.5, 2], values),
            combined([_MISSING_ORDER], [held(first_order, way_back=1)]),
            combined([4 / 3, -4 / 3], [paired_with(halved), function(halved.mean())]),
            self.rounding(values[0], progress.settings),
        ]

    def final_bias(self, bias: PyTree) -> PyTree:
        return by_parts(largest_so_far, bias)

    def estimates(self, progress: Progress) -> dict[str, Estimate]:
        """At the user's times. `check` is left the worst error at each of the watched ones."""
        found = super().estimates(progress)
        watched = [Sums(run.weight, run.values[_WATCHED]) for run in progress.sums]
        of_order = self.shifts(lambda mean: mean, progress._replace(sums=watched))[0]
        self._errors = {"its order parameter": abs(of_order).max(axis=1)}
        self._errors |= {name: self._share_of_its_scale(name, own) for name, own in found.items()}
        rows = np.searchsorted(self.grid(progress.settings).times, self.evolution.times)
        return {name: _at_rows(estimate, rows) for name, estimate in found.items()}

    def _share_of_its_scale(self, name: str, estimate: Estimate) -> Float[Numbers, "times"]:
        """The bias is itself noisy, so three errors are taken from it."""
        xp = namespace(estimate)
        least = self.evolution.timeline.modes / 2 if name == "energy" else 1
        excess = abs(estimate.bias) - 3 * abs(estimate.error)
        return excess.reshape(len(excess), -1).max(axis=1) / xp.maximum(
            abs(estimate.mean).max(), least
        )

    def check(self, progress: Progress, found: dict[str, Estimate]) -> Json:
        remarks = super().check(progress, found)
        trusted_time = functools.partial(_trusted_time, self.grid(progress.settings).times)
        if not is_traced(self._errors):
            return remarks | {"trusted_time": trusted_time(self._errors)}
        if may_call_the_host():
            jax.debug.callback(trusted_time, jax.lax.stop_gradient(self._errors))  # type: ignore[arg-type]
        return remarks


def _at_rows(estimate: Estimate, rows: np.ndarray) -> Estimate:
    parts = {part: getattr(estimate, part)[rows] for part in ("mean", "error", "bias")}
    if "_means" in vars(estimate):
        parts["_means"] = vars(estimate)["_means"]._replace(functions=(lambda a: a[rows],))
    return changed(estimate, **parts)


def _trusted_time(times: Float[np.ndarray, "times"], errors: dict[str, Numbers]) -> float:
    def end_of_trust(name: str) -> float:
        sizes = np.r_[0, np.nan_to_num(np.asarray(errors[name]), nan=np.inf)]
        for place in np.flatnonzero(sizes > _LARGEST_ERROR)[:1]:
            around = slice(place - 1, place + 1)
            return float(np.interp(_LARGEST_ERROR, sizes[around], np.r_[0, times][around]))
        return math.inf

    first = min(errors, key=end_of_trust)
    if (trusted := end_of_trust(first)) < math.inf:
        warn(
            f"the truncated Wigner approximation cannot be trusted after the time {trusted:.3g}, "
            f"where the estimated error of {first} passes {_LARGEST_ERROR:.0%} of its scale"
        )
    return min(trusted, float(times[-1]))
