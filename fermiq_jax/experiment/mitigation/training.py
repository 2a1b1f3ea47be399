"""Training on a twin: the same gates, for a state whose ideal means e are known.

If the twin measures t, then the share f = (t − u) / (e − u) of its signal has survived. A mean m of
the state itself then becomes e + (m − t) / f (Montanaro and Stanisic, arXiv 2102.02120). Whatever
the noise does to both states alike cancels, so the bias grows with m − t.

For operators of two bodies in chosen settings, f is fitted to all the twin's pairs. Otherwise it is
fitted to the twin's means of the operators that are estimated.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from fermiq_jax.common.arrays import on_host
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.engine.inverted import Inverted
from fermiq_jax.errors import InputError, under_key, warn
from fermiq_jax.experiment.mitigation.mitigated import (
    FEWEST_ERRORS,
    LEAST_SIGNAL,
    Flat,
    Mitigated,
    Signal,
    as_run,
    flat,
    weighted_sum,
)
from fermiq_jax.experiment.mitigation.pair_signal import MOST_MODES, pair_signal
from fermiq_jax.operators.products import Products
from fermiq_jax.states.state import State, admit, means_in, require_modes

# Two states at the angle θ have means that differ by θ² of the signal, and their errors by θ of it.
# So the bias is this factor times (1 − f) √(difference · signal). It comes from simulated devices.
_UNLIKENESS = 0.25
# Real noise differs from qubit to qubit, as the twin's misfit shows. This factor times the misfit,
# 1 − f and the scatter of one shot covered the errors of the Sycamore runs of arXiv 2112.02025.
_UNEVENNESS = 0.6
_MOST_SIGNAL = 2.0
# In standard errors. Beyond it, the error bar cannot make up for a bias that is underestimated.
_MOST_BIAS = 2.0
# The share of the twin's measured signal that its ideal one must explain.
_LEAST_LIKENESS = 0.7


class Fit(NamedTuple):
    """The share f, what each twin adds to its error, and its slope in the twins' means."""

    share: float
    errors: Float[np.ndarray, "twins"]
    likeness: float
    weights: Float[np.ndarray, "twins parts"] | float


def trained(records: Unchecked, twin_records: Unchecked, twin_state: Unchecked) -> "TrainedRecords":
    """For one twin, or for lists of them."""
    twins, states = (
        list(own) if isinstance(own, list | tuple) else [own] for own in (twin_records, twin_state)
    )
    if len(twins) != len(states) or not twins:
        raise InputError(f"give one state for each of the {len(twins)} twins", "twin_state")
    run = as_run(records, "records")
    with under_key("twin_state"):
        for state in states:
            require_modes(state, run.modes)
            admit(run.space, state)
    return TrainedRecords([run, *(as_run(own, "twin_records") for own in twins)], states)


class TrainedRecords(Mitigated):
    """Its later runs are the twins, which should have made these `states`."""

    def __init__(self, runs: Sequence[Inverted], states: Sequence[State]) -> None:
        super().__init__(runs)
        if len({run.has_bias for run in runs}) > 1:
            raise InputError("the twin must have the same remedies as the state; extrapolate both")
        self.states = states

    def with_runs(self, runs: Sequence[Inverted]) -> Self:
        return type(self)(runs, self.states)

    def remedied(self, products: Products, signals: list[Signal], uniform: Flat) -> Signal:
        own, *twins = signals
        ideal = np.nan_to_num(self._ideal_means(products) - uniform)
        measured, errors, _ = map(np.array, zip(*twins, strict=True))
        has_pairs = any(group.length > 2 for group in products.groups)
        fit = has_pairs and self._fit_to_pairs
        fit = fit or self._fit_to_the_means(products, own, ideal, measured, errors)
        _require_a_signal(fit)

        gap = (own.size - measured.mean(axis=0)) / fit.share
        # A twin's mean enters by itself, and again through the share if that was fitted to it.
        of_share = fit.errors[:, None]
        through = np.clip(fit.weights * errors**2, -errors * of_share, errors * of_share)
        of_twins = (
            (errors / len(twins)) ** 2 + (gap * of_share) ** 2 + 2 * gap * through / len(twins)
        )
        error = np.sqrt(np.maximum(own.error**2 + of_twins.sum(axis=0), 0)) / fit.share
        size = ideal.mean(axis=0) + gap

        unlike = _UNLIKENESS * np.sqrt(abs(gap) * np.maximum(abs(size), abs(gap)))
        misfit = np.sqrt(max(1 - fit.likeness, 0))
        uneven = _UNEVENNESS * misfit * own.error * len(self.runs[0]) ** 0.5
        bias = (unlike + uneven) * abs(1 - fit.share)
        if len(twins) > 1:
            each = ideal - measured / fit.share
            scatter = each.var(axis=0, ddof=1) - (errors**2).mean(axis=0) / fit.share**2
            bias = np.hypot(bias, np.sqrt(np.maximum(scatter, 0)))
        if not self.runs[0].has_bias and np.nansum(bias**2) > _MOST_BIAS**2 * np.nansum(error**2):
            warn(
                "what the twin leaves is mostly bias, and coherent errors of the gates can make it "
                "twice the estimated one; to check it, extrapolate the state and the twin too"
            )
        return Signal(size, error, bias)

    def _ideal_means(self, products: Products) -> Float[np.ndarray, "twins parts"]:
        return np.array([flat(_exactly(products, state)) for state in self.states])

    @functools.cached_property
    def _fit_to_pairs(self) -> Fit | None:
        """To each twin's signal of two bodies, where its settings were chosen."""
        shares = []
        errors = []
        likeness = 1.0
        for twin, state in zip(self.runs[1:], self.states, strict=True):
            shots = twin.orbital_shots() if self.modes <= MOST_MODES else None
            if not (signal := shots and pair_signal(*shots, state)):
                return None
            try:
                # Its ideal mean is 1, and its uniform mean 0.
                found = twin.means(signal.operator)
            except InputError:
                return None
            shares.append(found.mean.real[0])
            errors.append(found.error.real[0] / len(self.states))
            likeness = min(likeness, signal.likeness)
        if np.isnan(shares).any():
            return None
        return Fit(float(np.mean(shares)), np.array(errors), likeness, 0.0)

    def _fit_to_the_means(
        self,
        products: Products,
        own: Signal,
        ideal: np.ndarray,
        measured: np.ndarray,
        errors: np.ndarray,
    ) -> Fit:
        """By least squares, to the twins' means of the very operators that are estimated."""
        norm = (ideal**2).sum()
        if norm / len(ideal) < 0.01 * (own.size**2 - own.error**2).sum() or norm < 1e-18:
            raise InputError(
                "the twin is no use here, as its ideal means are near those of the maximally mixed "
                "state; choose another twin, or estimate these together with larger means"
            )
        weights = ideal / norm
        share = float((weights * measured).sum())
        of_share = np.linalg.norm(weights * errors, axis=1)
        if products.count > 1:
            # The entries share their shots, so their weighted sum is one more operator.
            sums = zip(self.runs[1:], weights, strict=True)
            found = [twin.means(weighted_sum(products, w)).error.real[0] for twin, w in sums]
            of_share = np.where(np.isnan(found), of_share, found)
        likeness = share**2 * norm / max((measured**2 - errors**2).sum(), 1e-300)
        return Fit(share, of_share, likeness, weights)


def _exactly(products: Products, state: State) -> np.ndarray:
    with on_host():
        return np.asarray(means_in(state, products))


def _require_a_signal(fit: Fit) -> None:
    error = float(np.linalg.norm(fit.errors))
    shown = f"{fit.share:.2f} ± {error:.2g}"
    if fit.share < max(LEAST_SIGNAL, FEWEST_ERRORS * error):
        raise InputError(
            f"too little signal survives: the twin keeps the share {shown} of its own; check that "
            "twin_state is that of its circuit, or take more shots or fewer gates"
        )
    if fit.share > _MOST_SIGNAL or fit.likeness < _LEAST_LIKENESS:
        raise InputError(
            f"the twin is no use: its means are not a share of its ideal ones, though {shown} fits "
            "best; check that twin_state is that of its circuit, with its last rotation"
        )
