"""The unbiased estimate Σ_t c_tᵀ f̄_t of least variance, and its error from the shots' own scatter.

Here f̄_t holds the mean diagonal observables of setting t. The weights c_t start from
a plan, or from each term in its own setting. They are then refined by three-fold cross-fitting: one
fold suggests better weights, a second says how far to trust them, and they weigh the third. Each
fold takes each part, so no shot helps to choose its own weight.
"""

import functools

import numpy as np

from fermiq_jax.common import limits
from fermiq_jax.engine.summation import with_unseen
from fermiq_jax.errors import InputError
from fermiq_jax.experiment.chosen.consistency import Consistency, consistency_of
from fermiq_jax.experiment.chosen.cover import Cover, Target, Weights
from fermiq_jax.experiment.chosen.least_squares import LeastSquares, joint_basis
from fermiq_jax.experiment.chosen.summaries import FEWEST_FOLDED, Summary, summarise
from fermiq_jax.experiment.device.readout import Readout
from fermiq_jax.experiment.device.tally import Tally
from fermiq_jax.experiment.features.features import Block, Components, DiagonalObservables
from fermiq_jax.experiment.inverse import Inverse
from fermiq_jax.operators.products import Products

# Up to so many observables in all, the shots refine every weight. Beyond, those of one body.
_MOST_REFINED = 4500
_FEWEST_TRUSTED = 10
_SHOTS_FOR_A_DEGREE = 4
_CHUNK_NUMBERS = 2**23
_FEW_OPERATORS = 4


class ChosenInverse(Inverse):
    """For the settings that have shots. `planned` holds a plan's weights, up to two bodies."""

    def __init__(
        self,
        observables: DiagonalObservables,
        settings: np.ndarray,
        tallies: list[Tally],
        readout: Readout | None,
        planned: Weights | None,
        rounding: float = 0.0,
    ) -> None:
        self.count = len(settings)
        self.readout = readout
        self.blank = observables
        in_sector = np.array([self._shots_in_sector(tally) for tally in tallies])
        self.live = np.flatnonzero(in_sector)
        #: The settings that have shots, but too few in the sector to divide by their number.
        self.weak = [t for t, tally in enumerate(tallies) if len(tally.counts) and not in_sector[t]]
        if self.weak and not len(self.live):
            raise self._refusal_of_the_weak()
        self.tallies = [tallies[t] for t in self.live]
        self.shots = np.array([tally.counts.sum() for tally in self.tallies], float)
        self.in_sector = in_sector[self.live]
        self.cover = Cover(observables, settings[self.live], rounding)
        self.planned = None if planned is None else planned[self.live]
        orders = (observables.blocks_up_to(order) for order in (2, 1, 0))
        sizes = (_MOST_REFINED, 2 * limits.DENSE_FEATURES, 0)
        self.free = observables.with_blocks(
            next(
                blocks
                for blocks, most in zip(orders, sizes, strict=True)
                if len(self.live) * sum(map(observables.size_of, blocks)) <= most
                and all(
                    len(self.live) * observables.size_of(b) <= limits.DENSE_FEATURES for b in blocks
                )
            )
        )
        self._summaries: dict[tuple[Block, ...], tuple[Summary, list[Summary]]] = {}

    def _shots_in_sector(self, tally: Tally) -> float:
        """Σ d over the shots, or 0 if that is not three standard errors from 0."""
        total = float(tally.counts.sum())
        if self.readout is None or not total:
            return total
        d = np.concatenate([self._read(self.blank, bits)[0] for bits, _ in tally.in_parts()])
        inside = tally.counts @ d
        variance = tally.counts @ (d - inside / total) ** 2
        return min(float(inside), total) if inside > 3 * np.sqrt(variance) else 0.0

    def _refusal_of_the_weak(self) -> InputError:
        return InputError(
            f"after the readout is corrected, {_named(self.weak)} has no clear share of shots in "
            "the sector, and the others do not cover this; check electrons and the readout "
            "errors, or take more shots"
        )

    def operators_at_once(self, observables: DiagonalObservables) -> int:
        return _CHUNK_NUMBERS // (len(self.live) * observables.size + 1)

    def missing_term(self, products: Products, owner: int, part: int) -> tuple[int, int]:
        """If a sum is not estimable, then one of its halves is not."""
        if self.weak:
            raise self._refusal_of_the_weak()
        terms = products.terms_of(owner)
        half = 1
        while len(terms) > 1:
            observables, parts = self.expanded(products.only(terms[:half]))
            target = self.cover.target(observables, parts, 1)
            c = self.cover.solve(observables, target.diagonals, self.shots)
            terms = (
                terms[half:] if self.cover.covers(observables, target, c)[part] else terms[:half]
            )
            half = len(terms) // 2
        return terms[0]

    def warnings(self) -> list[str]:
        said = self.consistency.doubts() if self.consistency else []
        if (few := self.live[self.shots < _FEWEST_TRUSTED]).size:
            said.append(
                f"{_named(few.tolist())} kept fewer than {_FEWEST_TRUSTED} shots, too few to trust "
                "its error; take more"
            )
        if self.weak:
            said.append(
                f"{_named(self.weak)} was left out, as it has no clear share of shots in the "
                "sector after the readout is corrected; more shots would let it count"
            )
        return said

    @functools.cached_property
    def consistency(self) -> Consistency | None:
        """The χ² of the refined observables, or if the shots are few, of those of one body."""
        if not self.free.size:
            return None
        seen = next(iter(self._summaries.values()), None) or self._summary(self.free)
        basis = self._basis
        if self.shots.sum() < _SHOTS_FOR_A_DEGREE * (basis[..., 0].size - basis.shape[-1]):
            basis = joint_basis(self.cover, self.free.restricted(1))
        tested = self.free if basis is self._basis else self.free.restricted(1)
        calibration = None
        if self.readout is not None and self.readout.errors.any():
            calibration = functools.partial(self.readout.response, tested, self.tallies)
        return consistency_of(basis, seen[0], self.live, self.count, calibration)

    @functools.cached_property
    def _basis(self) -> np.ndarray:
        return joint_basis(self.cover, self.free)

    def expanded(self, products: Products) -> tuple[DiagonalObservables, list[Components]]:
        parts, blocks = self.blank.expanded(products)
        if self.planned is not None and any(sum(block) == 2 for block in blocks):
            blocks |= set(self.blank.blocks_up_to(2))
        return self.blank.with_blocks([*self.free.blocks, *blocks]), parts

    def estimate(
        self, observables: DiagonalObservables, parts: list[Components], count: int, projected: bool
    ) -> np.ndarray:
        target = self.cover.target(observables, parts, count)
        c = self._start(observables, target)
        covered = self.cover.covers(observables, target, c)
        if self.cover.is_unfinished and not covered.all():
            raise InputError(
                f"no weights were found: these {len(self.live):,} settings are too many to solve "
                "directly, and too alike to iterate; use fewer, or make them with "
                "fq.experiment.plan, which keeps its weights"
            )
        covered |= projected
        found = np.where(covered, [target.constants, 0 * target.constants], np.nan)
        if (noisy := covered & c.any(axis=(0, 1))).any():
            mean, error = self._weigh(observables, c[..., noisy])
            found[0, noisy] += mean
            found[1, noisy] = np.hypot(error, self.cover.leeway(observables, target)[noisy])
        return found

    def _start(self, observables: DiagonalObservables, target: Target) -> Weights:
        """The planned weights, for as much of an operator as they were planned for."""
        if self.planned is None or set(observables.blocks) != set(observables.blocks_up_to(2)):
            return self.cover.solve(observables, target.diagonals, self.shots)
        seen = self.cover.apply(observables, self.planned)
        flat = target.diagonals.reshape(-1, target.diagonals.shape[-1])
        amounts = np.linalg.lstsq(seen.reshape(len(flat), -1), flat)[0]
        left, whole = (
            np.linalg.norm(a, axis=(0, 1))
            for a in (target.diagonals - seen @ amounts, target.diagonals)
        )
        amounts *= left < whole / 2
        rest = (target.diagonals - seen @ amounts) * (left > self.cover.tolerance / 10 * whole)
        return self.planned @ amounts + self.cover.solve(observables, rest, self.shots)

    def _read(
        self, observables: DiagonalObservables, bits: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if self.readout is None:
            return observables.of_shots(bits, False)
        return observables.of_shots(self.readout.corrected(bits), True)

    def _summary(self, observables: DiagonalObservables) -> tuple[Summary, list[Summary]]:
        if (key := tuple(observables.blocks)) not in self._summaries:
            self._summaries[key] = summarise(
                self.tallies, lambda _, bits: self._read(observables, bits), observables.size
            )
        return self._summaries[key]

    def _condensed(
        self, observables: DiagonalObservables, c: Weights
    ) -> tuple[Summary, list[Summary], Weights]:
        """For a few operators, all the observables that are not refined count as one for each."""
        free = self.free.size
        count = c.shape[-1]
        if free == observables.size or count > _FEW_OPERATORS:
            return *self._summary(observables), c
        rest = observables.with_blocks(observables.blocks[len(self.free.blocks) :])
        norms = np.linalg.norm(c[:, free:], axis=1, keepdims=True)
        units = c[:, free:] / np.where(norms > 0, norms, 1)

        def read(t: int, bits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            d, x = self._read(self.free, bits)
            if not units[t].any():
                return d, np.column_stack([x, np.zeros((len(x), count))])
            own = (
                self._read(rest, bits)[1] @ units[t]
                if self.readout
                else rest.values(bits, units[t])
            )
            return d, np.column_stack([x, own])

        whole, folds = summarise(self.tallies, read, free + count)
        leading = [Summary(n, m[:, :free], s[:, :free, :free]) for n, m, s in (whole, *folds)]
        self._summaries.setdefault(tuple(self.free.blocks), (leading[0], leading[1:]))
        return whole, folds, np.concatenate([c[:, :free], norms * np.eye(count)], axis=1)

    def _weigh(
        self, observables: DiagonalObservables, start: Weights
    ) -> tuple[np.ndarray, np.ndarray]:
        whole, folds, c = self._condensed(observables, start)
        free = self.free.size
        overlap = free and self._basis.shape[-1] < free * len(c)
        if overlap and self.shots.max() >= FEWEST_FOLDED:
            pairs = [
                (c + self._step(c, folds[k - 2], folds[k - 1]), fold)
                for k, fold in enumerate(folds)
            ]
        else:
            pairs = [(c, whole)]
        mean = np.mean([np.einsum("tf,tfn->n", seen.means, own) for own, seen in pairs], axis=0)
        variance = sum(seen.variances(own).sum(axis=0) for own, seen in pairs) / len(pairs) ** 2
        used = start.copy()
        used[:, :free] = np.mean([own[:, :free] for own, _ in pairs], axis=0)
        variance = with_rare_outcomes(np.maximum(variance, 0), observables, used, self.in_sector)
        if self.readout is not None:
            shifts = self.readout.shifts(observables, self.tallies)
            variance += (np.einsum("jtf,tfn->jn", shifts, used) ** 2).sum(axis=0)
        return mean, np.sqrt(variance)

    def _step(self, c: Weights, learnt: Summary, checked: Summary) -> Weights:
        """A change of the weights that adds up to no operator, and should lower the variance."""
        free = self.free.size
        enough = (self.shots >= FEWEST_FOLDED)[:, None, None]
        shots = learnt.shots[:, None, None]
        own = learnt.covariances[:, :free] * enough
        # The fewer the shots, the more the uniform distribution holds the weights where they are.
        ridge = (np.trace(own, axis1=1, axis2=2)[:, None, None] + 2) / shots
        fit = LeastSquares(
            self._basis, (own[..., :free] + np.where(enough, ridge, 1e3) * np.eye(free)) / shots
        )
        step = np.zeros_like(c)
        step[:, :free] = fit.descent(own @ c / shots)
        checked = checked._replace(covariances=checked.covariances * enough)
        slope = checked.variances(step, c).sum(axis=0)
        unseen = 2 * (step**2).sum(axis=1) / checked.shots[:, None] ** 2
        curvature = (checked.variances(step) + unseen).sum(axis=0) + 1e-300
        # A gain that chance could explain is not taken.
        probability = 2 * (checked.variances(c) / checked.shots[:, None]).max(axis=0) * curvature
        trust = np.maximum(1 - probability / (slope**2 + 1e-300), 0)
        return step * np.clip(-slope / curvature * trust, 0, 1)


def _named(settings: list[int]) -> str:
    others = f" and {len(settings) - 1:,} more" if len(settings) > 1 else ""
    return f"setting {settings[0]} (from 0){others}"


def with_rare_outcomes(
    variance: np.ndarray, observables: DiagonalObservables, c: Weights, shots: np.ndarray
) -> np.ndarray:
    """The variance, with room for outcomes that were too rare to be seen."""
    jump = (observables.jumps(c) / shots[:, None]).max(axis=0)
    return np.asarray(with_unseen(np.sqrt(variance), variance, 1.0, jump)) ** 2
