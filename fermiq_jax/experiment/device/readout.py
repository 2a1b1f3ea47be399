"""Readout errors: qubit j reads a 0 as 1 with the probability p_j, and a 1 as 0 with q_j.

The corrected bit (b − p) / (1 − p − q) has the mean of the true one. So has any function that is
linear in each bit.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from fermiq_jax.common import foreign
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.errors import InputError
from fermiq_jax.experiment.device.counts import tallies_of
from fermiq_jax.experiment.device.readout_tables import flips_in, names_errors, of_matrices
from fermiq_jax.experiment.device.tally import Tally
from fermiq_jax.experiment.features.features import DiagonalObservables
from fermiq_jax.inputs import checks
from fermiq_jax.inputs.headed import HeadedTable

_SAMPLED_SHOTS = 2000


@dataclass(frozen=True, eq=False)
class Readout:
    """The readout errors of each qubit. `numpy.asarray` gives the probabilities.

    Args:
        chances: (p_j, q_j) in the order of the qubits, (qubits, 2).
        errors: Their standard errors, of the same shape. They widen every estimate's.
    """

    chances: Float[np.ndarray, "qubits 2"]
    errors: Float[np.ndarray, "qubits 2"]

    def __array__(self, dtype: type | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.chances, dtype)

    @classmethod
    def checked(cls, given: Unchecked, qubits: int) -> Self:
        if foreign.is_a(given, "pandas.DataFrame"):
            given = flips_in(HeadedTable.of_frame(given), qubits, None)
        elif foreign.is_a(given, "pandas.Series") and names_errors([*map(str, given.index)]):
            given = flips_in(HeadedTable.of((name, [p]) for name, p in given.items()), 1, None)[0]
        flips = np.asarray(checks.real_numbers(given, "readout"), float)
        flips = of_matrices(flips) if flips.shape == (qubits, 2, 2) else flips
        flips = np.tile(flips, (qubits, 1)) if flips.shape == (2,) else flips
        if flips.shape != (qubits, 2):
            form = (
                "for each qubit, the probability that a 0 is read as 1, and that a 1 is read as 0"
            )
            raise InputError(
                f"readout must have shape ({qubits}, 2), not {flips.shape}: {form}", "readout"
            )
        if (wrong := (flips < 0).any(axis=1) | (flips.sum(axis=1) >= 1)).any():
            problem = (
                f"qubit {wrong.argmax()} has the readout errors {flips[wrong.argmax()].tolist()}"
            )
            fix = "give probabilities of error from 0 to 1, not fidelities or percentages"
            raise InputError(f"{problem}, which leave no signal; {fix}", "readout")
        return cls(flips, given.errors if isinstance(given, Readout) else np.zeros_like(flips))

    def reordered(self, source: Int[np.ndarray, "m"]) -> Self:
        return type(self)(self.chances[source], self.errors[source])

    def corrected(self, bits: Float[np.ndarray, "shots m"]) -> Float[np.ndarray, "shots m"]:
        return (bits - self.chances[:, 0]) / (1 - self.chances.sum(axis=1))

    def moved(self) -> list[Self]:
        """With each uncertain probability in turn one standard error higher."""
        steps = np.eye(self.errors.size)[self.errors.ravel() > 0].reshape(-1, *self.errors.shape)
        return [
            dataclasses.replace(self, chances=self.chances + step * self.errors) for step in steps
        ]

    def displaced(self, z: Float[np.ndarray, "moves"]) -> Self:
        """With each uncertain probability z standard errors higher.

        They are counted along √(p + 1/shots), in which a count of rare events is nearly normal.
        """
        uncertain = self.errors > 0
        p, error = self.chances[uncertain], self.errors[uncertain]
        root = np.sqrt((p + np.sqrt(p**2 + 4 * error**2 / (1 - p))) / 2)
        flips = self.chances.copy()
        flips[uncertain] += z * error + (z * error / (2 * root)) ** 2
        return dataclasses.replace(self, chances=flips)

    def means(
        self, features: DiagonalObservables, tally: Tally
    ) -> Float[np.ndarray, "observables"]:
        """The corrected mean of each observable in the sector."""
        inside = 0.0
        sums = np.zeros(features.size)
        for bits, counts in tally.in_parts(features.size):
            d, x = features.of_shots(self.corrected(bits), True)
            inside += counts @ d
            sums += counts @ x
        return sums / inside

    def shifts(
        self, features: DiagonalObservables, tallies: list[Tally], step: float = 1.0
    ) -> Float[np.ndarray, "moves settings observables"]:
        """The slope of those means in each uncertain probability, by a step of so many errors.

        A sample of the shots shows that.
        """
        moves = dataclasses.replace(self, errors=step * self.errors).moved()
        found = np.zeros((len(moves) + 1, len(tallies), features.size))
        rng = np.random.default_rng(0)
        for t, tally in enumerate(tallies if moves else ()):
            if len(tally.counts) > _SAMPLED_SHOTS:
                counts = rng.multinomial(_SAMPLED_SHOTS, tally.counts / tally.counts.sum())
                tally = Tally(tally.outcomes[counts > 0], counts[counts > 0], tally.modes)
            found[:, t] = [readout.means(features, tally) for readout in (self, *moves)]
        return (found[1:] - found[0]) / step

    def response(
        self, features: DiagonalObservables, tallies: list[Tally]
    ) -> tuple[np.ndarray, Callable[[np.ndarray], Float[np.ndarray, "settings observables"]]]:
        """How the means answer to `displaced`: their slopes, and their change as a function."""

        def means(readout: Readout) -> np.ndarray:
            return np.array([readout.means(features, tally) for tally in tallies])

        start = means(self)
        return self.shifts(features, tallies, 1e-3), lambda z: means(self.displaced(z)) - start


def readout_errors(
    zeros: Unchecked, ones: Unchecked, first_qubit: str, qubits: int | None = None
) -> Readout:
    """Each qubit's readout errors, from a run of all zeros and a run of all ones.

    Args:
        zeros, ones: The shots of each run, in any form that `Design.records` takes for a setting.
        first_qubit: Where qubit 0 stands: "left" or "right".
        qubits: Their number. It is needed only if outcomes are given as integers.

    Returns:
        A `Readout`, for `records.corrected`. It knows the uncertainty that these shots leave.

    Raises:
        InputError: If a run has no shots, or the two seem to be exchanged.

    >>> found = fq.experiment.readout_errors({"00": 98, "10": 2}, {"11": 95, "10": 5}, "left")
    >>> found.chances.round(2).tolist()
    [[0.02, 0.0], [0.0, 0.05]]
    """
    tallies = tallies_of([zeros, ones], 2, qubits, first_qubit)
    shots = np.array([tally.counts.sum() for tally in tallies])
    if not shots.all():
        raise InputError("both runs need shots, the one of all zeros and the one of all ones")
    wrong = np.stack(
        [tally.counts @ abs(tally.bits() - true) for true, tally in enumerate(tallies)], 1
    )
    flips = wrong / shots
    # An error that was never seen may still have a probability of about one in the shots.
    errors = np.sqrt((wrong + 1) * (1 - flips)) / shots
    return Readout.checked(Readout(flips, errors), len(flips))
