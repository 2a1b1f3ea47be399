"""What noisy gates do to a measurement: a model for plans, and a small run that measures its rates.

Let each gate of two qubits depolarise with the probability p. Two thirds of those errors change a
number of particles, and the shot is dropped. The others spoil a few of the L orbitals, so g gates
take the share 1 − exp(−κ p g) of the signal, with κ near 0.75 / L on simulated devices.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fermiq_jax.common.arguments import real_number
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.errors import InputError, suggest
from fermiq_jax.experiment.chosen.design import FEWEST_PLANNED_SHOTS, ChosenDesign, Expected
from fermiq_jax.experiment.chosen.records import ChosenRecords
from fermiq_jax.experiment.designs import apportioned
from fermiq_jax.experiment.device.gates import count_entangling
from fermiq_jax.experiment.features.outcomes import Outcomes, outcomes_in
from fermiq_jax.experiment.planning.weights import Candidate
from fermiq_jax.experiment.preparation import Preparation

_DROPPED = 2 / 3
_SPOILT_ORBITALS = 0.75
# For each remedy: whether it trains, whether it extrapolates, and the share of the bias that it
# left on simulated devices.
REMEDIES = {
    None: (False, False, 1.0),
    "trained": (True, False, 0.1),
    "extrapolated": (False, True, 0.3),
    "both": (True, True, 0.03),
}


class Budget(NamedTuple):
    """The shots of all the runs together, and the noise that they will meet."""

    shots: int
    gate_error: float
    mitigation: str | None

    @classmethod
    def checked(
        cls, shots: int | None, gate_error: float, mitigation: str | None
    ) -> "Budget | None":
        """None if only the variance is to be lowered."""
        if not 0 <= real_number(gate_error, "gate_error") <= 0.2:
            problem = "gate_error is the error of one gate of two qubits, from 0 to 0.2"
            raise InputError(f"{problem}, such as 0.003; not {gate_error}", "gate_error")
        if not isinstance(mitigation, str | None) or mitigation not in REMEDIES:
            fix = suggest(mitigation, filter(None, REMEDIES))
            raise InputError(f"unknown mitigation {mitigation!r}; {fix}", "mitigation")
        if shots is None and (gate_error or mitigation):
            raise InputError("to weigh the bias against the variance, give shots too", "shots")
        return (
            None
            if shots is None
            else cls(int(apportioned(shots, np.ones(1), 1)[0]), gate_error, mitigation)
        )

    @property
    def runs(self) -> int:
        trains, extrapolates, _ = REMEDIES[self.mitigation]
        return (1 + trains) * (1 + extrapolates)

    @property
    def most_settings(self) -> int:
        return self.shots // self.runs // FEWEST_PLANNED_SHOTS

    def spoilt(self, gates: Float[np.ndarray, "settings"] | float, orbitals: int) -> np.ndarray:
        """The share of the signal that so many gates take."""
        return -np.expm1(-_SPOILT_ORBITALS / orbitals * self.gate_error * gates)

    def expected(
        self, candidate: Candidate, design: ChosenDesign, guess: Outcomes, noise: float
    ) -> Expected:
        """`noise` is that of the preparation, and the design gives each setting's own gates."""
        gates = np.array([count_entangling(design.gates(t)) for t in range(len(design))])
        lost = 1 - (1 - noise) * (1 - self.spoilt(gates, guess.space.orbitals))
        bias = np.linalg.norm(lost @ guess.means(candidate.settings, candidate.weights))
        mean_loss = min(float(candidate.shares @ lost), 0.99)
        covariances = guess.covariances(candidate.settings, candidate.weights, mean_loss)
        shots = apportioned(self.shots // self.runs, candidate.shares, FEWEST_PLANNED_SHOTS)
        kept = shots * np.exp(-_DROPPED * self.gate_error * gates)
        variance = (np.trace(covariances, axis1=1, axis2=2) / kept).sum()
        trains, extrapolates, left = REMEDIES[self.mitigation]
        survival = 1 - mean_loss
        if trains:
            variance *= 2
        if extrapolates:
            # The run with three times the noise loses signal, and shots at κ⁻¹ times that rate.
            rate = 2 * _DROPPED * guess.space.orbitals / _SPOILT_ORBITALS
            variance *= 1.5**2 + 0.5**2 / survival ** (4 + rate)
        if self.mitigation:
            variance /= survival**2
        return Expected(math.sqrt(variance), float(left * bias))


class DeviceNoise(NamedTuple):
    """What `fq.experiment.plan` takes as `noise` and `gate_error`."""

    noise: float
    gate_error: float


def measured_noise(records: Mapping[int, Unchecked], preparation: Preparation) -> DeviceNoise:
    """The `noise` and the `gate_error` of a device, from a small run of a preparation's twin.

    Folding loses shots at the rate ⅔ p for each added gate, whatever the readout does, which gives
    p. The noise is the share of the twin's occupations that is lost, less the settings' own part.

    Args:
        records: Those of `preparation.twin` for two folds, such as {1: plain, 3: folded}, in chosen
            orbital settings. One setting and a few thousand shots will do.
        preparation: The state's own.

    Returns:
        A pair, with the fields `.noise` and `.gate_error`.

    Raises:
        InputError: If the records are of another kind, or were post-selected already.
    """
    runs = sorted(records.items()) if isinstance(records, Mapping) else []
    if len(runs) != 2 or not all(
        isinstance(own, ChosenRecords) and own.orbital_shots() for _, own in runs
    ):
        raise InputError(
            "give records of chosen orbital rotations as {1: plain, 3: folded}", "records"
        )
    (low, plain), (high, more) = runs
    if not more.dropped:
        raise InputError(
            "no shot was dropped, so these show no errors; give all the raw shots", "records"
        )
    design = plain.design
    settings, tallies = plain.orbital_shots()
    shots = np.array([tally.counts.sum() for tally in tallies])
    gates = [count_entangling(design.gates(t, preparation)) for t in range(len(design))]
    loss = more.loss_of_shots() - plain.loss_of_shots()
    gate_error = max(loss / (high - low) / np.average(gates, weights=shots) / _DROPPED, 0.0)

    outcomes = outcomes_in(plain.space, preparation.twin_state)
    observables = outcomes.observables.restricted(1)
    first = np.eye(outcomes.observables.size)[:, : observables.size]
    ideal = outcomes.means(settings, np.array([first] * len(design)))
    sums = [tally.counts @ observables.of_shots(tally.bits(), False)[1] for tally in tallies]
    survived = (ideal * sums).sum() / (shots @ (ideal**2).sum(axis=1))
    own = np.average([count_entangling(design.gates(t)) for t in range(len(design))], weights=shots)
    of_settings = Budget(1, low * gate_error, None).spoilt(own, plain.space.orbitals)
    survived = np.clip(survived / (1 - of_settings), 0, 1) ** (1 / low)
    return DeviceNoise(float(1 - survived), float(gate_error))
