"""The records of settings that were chosen: a design, and a tally of each setting's outcomes.

A mean is estimated as Σ_t c_tᵀ f̄_t, where f̄_t holds the sample means of the diagonal observables
of setting t. The settings are fixed, so its error is shot noise alone.
"""

import functools
from typing import Protocol, Self

import numpy as np
from jaxtyping import Bool

from fermiq_jax.common import limits
from fermiq_jax.common.foreign import Json
from fermiq_jax.experiment.chosen.cover import Weights
from fermiq_jax.experiment.chosen.inverse import ChosenInverse
from fermiq_jax.experiment.device.readout import Readout
from fermiq_jax.experiment.device.tally import Tally, as_rows, qubits_of
from fermiq_jax.experiment.device_records import DeviceRecords
from fermiq_jax.experiment.ensembles.ensemble import Ensemble
from fermiq_jax.spaces.space import Space


class ChosenSettings(Protocol):
    """What records ask of their design, as a `ChosenDesign` has it."""

    @property
    def kind(self) -> Ensemble: ...

    @property
    def rotations(self) -> np.ndarray: ...

    @property
    def spin_order(self) -> str: ...

    @property
    def rounding(self) -> float: ...

    def _planned_weights(self, space: Space) -> Weights | None: ...

    def warnings_of_the_layout(self, tallies: list[Tally]) -> list[str]: ...


class ChosenRecords(DeviceRecords):
    """Records of chosen settings, as `Design.records` and `fq.simulate_records` give them.

    Estimators take them in place of a state. Each mean is Σ_t c_tᵀ f̄_t, with the weights of least
    variance, and its error is shot noise alone. `len` counts the shots that were kept.

    Args:
        design: The settings.
        tallies: The shots of each, in the order of the modes.
        space: Its sector decides which shots are kept.
        readout: The readout errors, in the order of the qubits.
    """

    def __init__(
        self,
        design: ChosenSettings,
        tallies: list[Tally],
        space: Space,
        readout: Readout | None = None,
    ) -> None:
        super().__init__(design.kind, design.rotations, design.spin_order, readout)
        self.design = design
        self.tallies = tallies
        self._space = space
        self._kept = [design.kind.kept(tally, space) for tally in tallies]

    @property
    def space(self) -> Space:
        """The pure space of M modes, or the `SlaterSpace` of orbital rotations."""
        return self._space

    def __len__(self) -> int:
        return sum(_shots(self._kept))

    @property
    def held(self) -> int:
        return sum(map(bool, _shots(self._kept)))

    @property
    def dropped(self) -> int:
        """The shots that were read with the wrong number of particles."""
        return sum(_shots(self.tallies)) - len(self)

    def shots(self) -> list[Bool[np.ndarray, "shots qubits"]]:
        """Each setting's shots as `Design.records` takes them, with qubit 0 on the left, sorted."""
        total = sum(_shots(self.tallies)) * self.modes
        limits.require(total, limits.ARRAY_BYTES, "the number of bits")
        held = np.argsort(qubits_of(self.modes, self.design.spin_order))
        return [t.bits(dtype=bool)[:, held].repeat(t.counts, axis=0) for t in self.tallies]

    def _rows(self) -> dict[str, np.ndarray]:
        return as_rows(self.tallies)

    def _with_readout(self, readout: Readout) -> Self:
        return type(self)(self.design, self.tallies, self.space, readout)

    @functools.cached_property
    def _inverse(self) -> ChosenInverse:
        return ChosenInverse(
            self._ensemble.features(self.space),
            self._rotations,
            self._kept if self.readout is None else self.tallies,
            self._readout_of_the_modes,
            self.design._planned_weights(self.space),  # noqa: SLF001
            self.design.rounding,
        )

    def orbital_shots(self) -> tuple[np.ndarray, list[Tally]] | None:
        return (self.design.rotations, self._kept) if self.design.kind.species else None

    def doubts(self) -> list[str]:
        return [*super().doubts(), *self._warnings_of_the_layout]

    @functools.cached_property
    def _warnings_of_the_layout(self) -> list[str]:
        return self.design.warnings_of_the_layout(self.tallies)

    def remarks(self) -> Json:
        shots = {"taken": _shots(self.tallies), "kept": _shots(self._kept)}
        return {"dropped": self.dropped, "shots_by_setting": shots}


def _shots(tallies: list[Tally]) -> list[int]:
    return [int(tally.counts.sum()) for tally in tallies]
