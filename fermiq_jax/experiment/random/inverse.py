"""Classical shadows, inverted for each operator: with corrected readout, or for a subsystem.

The measurement channel, the mean of A_tᵀ A_t over the ensemble, has one eigenvalue λ in each
irreducible block. So (A_t h)ᵀ f / λ is an unbiased estimate of the operator h, where f holds the
diagonal observables of a shot. It is divided by the mean indicator of the sector, over all
settings.
"""

import math

import numpy as np

from fermiq_jax.engine.estimate import check_count
from fermiq_jax.engine.observable import Origin
from fermiq_jax.engine.summation import few_hits_inflation, with_unseen
from fermiq_jax.errors import InputError, collect_warnings
from fermiq_jax.experiment.device.readout import Readout
from fermiq_jax.experiment.ensembles.ensemble import Ensemble
from fermiq_jax.experiment.features.features import Components, DiagonalObservables
from fermiq_jax.experiment.inverse import Inverse
from fermiq_jax.experiment.random.survey import Survey
from fermiq_jax.operators.products import Products

_CHUNK_NUMBERS = 2**22
_FEWEST_HITS = 10


class RandomInverse(Inverse):
    """`shots` holds each outcome's `bits`, its row of the rotations as `setting`, and `counts`."""

    def __init__(
        self,
        ensemble: Ensemble,
        rotations: np.ndarray,
        shots: dict[str, np.ndarray],
        readout: Readout | None,
        origin: Origin,
    ) -> None:
        self.ensemble = ensemble
        self.rotations = rotations
        self.readout = readout
        self.origin = origin
        bits, rows, counts = shots.values()
        inside = ensemble.in_sector(bits, origin.space)
        counts = counts * inside if readout is None else counts
        # The survey would drop the shots outside the sector, so it is shown one that lies inside.
        alike = np.broadcast_to(bits[inside.argmax()], bits.shape)
        electrons = origin.space.parameters.get("electrons")
        survey = Survey(ensemble, rotations, alike, rows, counts, "block", 0, electrons)
        used = np.flatnonzero(counts)[np.argsort(rows[counts > 0], kind="stable")]
        setting = survey.setting_of_rows()[rows[used]]
        #: For each outcome its bits, its rotation, its setting, and its share of that.
        self.outcomes = bits[used], rows[used], setting, counts[used] / survey.sizes[setting]

    def warnings(self) -> list[str]:
        with collect_warnings(said := list[str]()):
            check_count(self.origin.draws, "settings")
        return said

    def expanded(self, products: Products) -> tuple[DiagonalObservables, list[Components]]:
        observables = self.ensemble.features(self.origin.space)
        parts, blocks = observables.expanded(products)
        observables = observables.with_blocks(blocks)
        needed = _FEWEST_HITS * observables.inverse_eigenvalues().max(initial=0)
        if self.origin.discrete and self.origin.draws < needed:
            problem = f"{self.origin.draws:,} permutation settings measure these strings too seldom"
            raise InputError(f"{problem}; use {math.ceil(needed):,} or more")
        return observables, parts

    def operators_at_once(self, observables: DiagonalObservables) -> int:
        return _CHUNK_NUMBERS // max(self.origin.draws, 64 * observables.size)

    def estimate(
        self, observables: DiagonalObservables, parts: list[Components], count: int, projected: bool
    ) -> np.ndarray:
        bits, rows, setting, shares = self.outcomes
        readouts = [self.readout, *(self.readout.moved() if self.readout else ())]
        # Column 0 holds the indicator of the sector.
        sums = np.zeros((setting.max() + 1, 1 + 2 * count))
        totals = np.zeros((len(readouts), 1 + 2 * count))
        step = max(_CHUNK_NUMBERS // ((observables.size + 1) * count + 4 * observables.modes**2), 1)
        for some in (slice(start, start + step) for start in range(0, len(rows), step)):
            needed, which = np.unique(rows[some], return_inverse=True)
            dense = self.ensemble.matrices_on_host(self.rotations[needed])
            constants, seen = observables.diagonal(dense, parts, count)
            weights = np.concatenate([seen.real, seen.imag], axis=-1)[which]
            for index, readout in enumerate(readouts):
                read = 1.0 * bits[some] if readout is None else readout.corrected(bits[some])
                d, x = observables.of_shots(read, readout is not None)
                values = np.einsum("sf,sfn->sn", x * observables.inverse_eigenvalues(), weights)
                values = np.column_stack([d, values]) * shares[some, None]
                totals[index] += values.sum(axis=0)
                if not index:
                    np.add.at(sums, setting[some], values)
        mean, *moved = totals[:, 1:] / totals[:, :1]
        scatter = ((sums[:, 1:] - mean * sums[:, :1]) ** 2).sum(axis=0) / totals[0, 0] ** 2
        variance = scatter * len(sums) / max(len(sums) - 1, 1) + sum((m - mean) ** 2 for m in moved)
        if len(sums) < 2:
            variance = variance + np.inf
        error = self._with_rare_outcomes(variance, parts)
        return np.array([np.r_[constants.real, constants.imag] + mean, error])

    def _with_rare_outcomes(self, variance: np.ndarray, parts: list[Components]) -> np.ndarray:
        """The error, with the allowances of uncorrected records for few hits and the parity."""
        origin = self.origin
        if not origin.space.has_two_parities:
            return np.sqrt(variance)
        inflation = np.ones_like(variance)
        jump = np.zeros_like(variance)
        for (order,), _, coefficients in (part for part in parts if any(part.block)):
            sizes = np.r_[abs(coefficients.real).sum(axis=0), abs(coefficients.imag).sum(axis=0)]
            if order == origin.space.modes:
                jump = 2 * origin.grain * sizes / origin.draws
            elif origin.discrete:
                hits = origin.draws * origin.space.moment_factor(order)
                inflation = np.maximum(inflation, (sizes > 0) * few_hits_inflation(hits))
        return np.asarray(with_unseen(np.sqrt(variance * inflation), variance, 1.0, jump))
