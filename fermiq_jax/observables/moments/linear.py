"""What the observables of the moment formula, ⟨i^r γ_S⟩ = E_Q[Pf X_S] / λ_r, have in common.

S is a set of 2r Majorana indices, and X_S the submatrix on them. The case r = 1 is in
Rosales-Zárate and Drummond, "Probabilistic Q-function distributions in fermionic phase-space". In
the pure space λ_r = C(M, r) / C(2M, 2r) is an eigenvalue of the measurement channel of classical
shadows (Wan, Huggins, Lee and Babbush, arXiv:2207.13723).
"""

import abc
import math

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, PyTree

from fermiq_jax.common.arrays import Numbers, Scalar, changed, is_traced, namespace
from fermiq_jax.engine.means import Parts, join_parts
from fermiq_jax.engine.moments import Moments
from fermiq_jax.engine.observable import Observable, Origin, Request, form_in
from fermiq_jax.engine.samplers import Sample
from fermiq_jax.engine.summation import Entries, few_hits_inflation, widened, with_unseen
from fermiq_jax.errors import InputError, warn
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.spaces.space import NoMoments, Space

Factors = Float[Numbers, "orders"]
_FEWEST_HITS = 10


class Linear(Observable):
    """Linear in the moments, with `factors[r]` on all that is of order r."""

    factors: Factors

    is_moment = True

    @classmethod
    def build(cls, request: Request) -> Observable:
        return form_in(request.space, cls)(request.space)  # type: ignore[arg-type]

    @abc.abstractmethod
    def squared_norm(self, order: int) -> PyTree:
        """Σ c_S² over the strings of that order, where `measure` estimates Σ c_S ⟨i^r γ_S⟩.

        It is shaped like one draw's values, or 0 if there are no such strings.
        """

    def adapted(self, origin: Origin) -> Observable:
        top = origin.space.modes * origin.space.has_two_parities
        orders = range(1, min(len(self.factors) - 1, origin.space.modes) + 1)
        rare = tuple(r for r in orders if origin.discrete and r != top)
        top = top if top in orders else 0
        if not (rare or top or origin.calibration):
            return self
        probabilities = np.array([origin.space.moment_factor(r) for r in rare])
        gains = np.ones(len(self.factors))
        shifts: list[np.ndarray] = []
        if origin.calibration:
            gains, shifts = origin.calibration.gains([r for r in orders if self.has(r)], len(gains))
        central, *moved = (changed(self, factors=self.factors * g) for g in (gains, *shifts))
        return Guarded(
            self, central, moved, gains, probabilities, np.array(origin.grain), rare, top
        )

    def entries(self, moments: Moments, single: bool) -> Entries:
        """In float32, w − 1 is rounded like 1, which limits the error of a nearly uniform state."""
        if not single:
            return super().entries(moments, single)
        spread = moments.spread
        per_error = moments.count * moments.groups * (4 * np.finfo(np.float32).eps) ** 2
        for order in range(1, min(len(self.factors), 3)):
            if not np.isscalar(squared_norm := self.squared_norm(order)) or squared_norm:
                spread = jax.tree.map(
                    lambda s, r: s + (s > 0) * per_error * r.astype(s.dtype), spread, squared_norm
                )
        return super().entries(moments._replace(spread=spread), single)

    def has(self, order: int) -> bool:
        return any(is_traced(a) or np.any(a) for a in jax.tree.leaves(self.squared_norm(order)))


class Guarded(Observable):
    """A linear observable whose errors count more than the scatter that was seen.

    A permutation measures a string of the `rare` orders only with the given probability. Parity,
    the `top` order of the pure space, takes two values. A calibration multiplies each order by a
    gain, and each of the `shifts` measures what one independent error of those gains does.
    """

    plain: Linear
    central: Linear
    shifts: list[Linear]
    gains: Factors
    probabilities: Float[Numbers, "rare"]
    grain: Scalar
    rare: tuple[int, ...] = eqx.field(static=True)
    top: int = eqx.field(static=True)

    is_moment = True

    name = property(lambda self: self.plain.name)
    exact = property(lambda self: self.plain.exact)
    reads_records = property(lambda self: self.plain.reads_records)
    numbers = property(lambda self: self.plain.numbers)
    group = property(lambda self: self.plain.group)
    floats = property(lambda self: self.plain.floats)
    work = property(lambda self: self.plain.work * (1 + len(self.shifts)))

    def measure(self, sample: Sample, tile: Tile) -> PyTree:
        return self.central.measure(sample, tile)

    def group_means(self, sample: Sample, tile: Tile) -> PyTree:
        return [o.group_means(sample, tile) for o in (self.central, *self.shifts)]

    def gathered(self, means: PyTree) -> PyTree:
        return [o.gathered(m) for o, m in zip((self.central, *self.shifts), means, strict=True)]

    def error(self, moments: Moments) -> PyTree:
        on_host = namespace(moments) is np
        return self._error(moments) if on_host else eqx.filter_jit(Guarded._error)(self, moments)

    def _error(self, moments: Moments) -> PyTree:
        count = moments.count
        error, *others = moments.error
        squared_norms = [self._squared_norm(order, error) for order in self.rare]

        def bounded(error: Numbers, *squared_norms: Numbers) -> Numbers:
            xp = namespace(error)
            bound = 0
            added = 0
            inflation = 1
            for squared_norm, hits in zip(squared_norms, count * self.probabilities, strict=True):
                bound += squared_norm / hits
                added += (
                    xp.where(hits < _FEWEST_HITS, xp.minimum(2 / hits, 1), 0) * squared_norm / hits
                )
                enough = (squared_norm > 0) & (hits >= _FEWEST_HITS)
                inflation = xp.maximum(inflation, xp.where(enough, few_hits_inflation(hits), 1))
            error = error * inflation**0.5
            return widened(error, xp.where(error == 0, bound, xp.minimum(added, bound - error**2)))

        if self.rare:
            error = jax.tree.map(bounded, error, *squared_norms)
        if self.top:
            error = jax.tree.map(
                lambda e, spread, squared_norm: with_unseen(
                    e, spread, count, 2 * self.grain * squared_norm**0.5
                ),
                error,
                moments.spread[0],
                self._squared_norm(self.top, error),
            )
        return [error, *others]

    def doubts(self, moments: Moments) -> list[str]:
        needed = [
            (c, r) for r, c in zip(self.rare, self.probabilities, strict=True) if self.plain.has(r)
        ]
        return scarcity(self.name, needed, moments.count)

    def judge(self, entries: Entries, count: int, unit: str) -> None:
        self.plain.judge(entries, count, unit)

    def finish(self, mean: PyTree, error: PyTree) -> Entries:
        entries = self.central.finish(mean[0], error[0])
        zero = jax.tree.map(lambda a: 0 * a, mean[0])
        for shift, moved in zip(self.shifts, mean[1:], strict=True):
            start, end = (shift.finish(a, zero) for a in (zero, moved))
            entries = {
                name: (value, _in_quadrature(width, end[name][0] - start[name][0]))
                for name, (value, width) in entries.items()
            }
        return entries

    def _squared_norm(self, order: int, like: PyTree) -> PyTree:
        squared_norm = self.plain.squared_norm(order)
        squared_norm = (
            jax.tree.map(lambda a: np.zeros(a.shape), like)
            if np.isscalar(squared_norm) and not squared_norm
            else squared_norm
        )
        return jax.tree.map(
            lambda a, b: (self.gains[order] ** 2 * a).astype(b.dtype), squared_norm, like
        )


def scarcity(name: str, probabilities: list[tuple[float, int]], count: int) -> list[str]:
    """The warning of too few permutations, given the probability of each order that is needed."""
    probability, order = min(probabilities, default=(math.inf, 0))
    if count * probability >= _FEWEST_HITS:
        return []
    return [
        f"{name} needs strings of {2 * order} Majoranas, and {count:,} permutation settings "
        f"measure each about {count * probability:.2g} times, so its errors are bounds; use "
        f"{_rounded_count(_FEWEST_HITS / probability)} settings or more"
    ]


def warn_if_useless(
    name: str, error: Numbers, span: float, count: int, unit: str, fast: Numbers | float = 0
) -> None:
    """`span` is the quantity's range, and `fast` the part of error² that falls as 1 / count²."""
    if is_traced((error, fast)) or not span / 4 < error < math.inf:
        return
    wanted = (span / 20) ** 2
    slow = float(error) ** 2 - float(fast)
    more = (slow + math.sqrt(slow**2 + 4 * wanted * float(fast))) / (2 * wanted)
    warn(
        f"{name} lies between 0 and {span:g}, so an error of {error:.2g} says little; one of "
        f"{span / 20:g} would need about {_rounded_count(float(f'{count * more:.1e}'))} {unit}"
    )


def _rounded_count(count: float) -> str:
    return f"{math.ceil(count):,}" if count < 1e12 else f"{count:.1e}"


def _in_quadrature(error: Numbers, shift: Numbers) -> Numbers:
    if not np.iscomplexobj(error):
        return widened(error, shift**2)
    return join_parts(Parts(widened(error.real, shift.real**2), widened(error.imag, shift.imag**2)))


def log_factors(space: Space, highest: int, name: str) -> Float[np.ndarray, "highest+1"]:
    """ln λ_r for r = 0 … highest, for the observable of that name."""
    try:
        return np.array([space.log_moment_factor(r) for r in range(highest + 1)])
    except NoMoments:
        fix = "use the Gaussian space, fq.PhaseSpace"
        raise InputError(f"{name} has no meaning in {space}; {fix}", "space") from None


def inverse_factors(space: Space, highest: int, name: str) -> Float[np.ndarray, "highest+1"]:
    """1 / λ_r for r = 0 … highest. There are no strings with r > M, and those entries are 0."""
    factors = np.exp(-log_factors(space, min(highest, space.modes), name))
    return np.pad(factors, (0, highest + 1 - len(factors)))
