"""Records whose estimates come from inverting the measurement for each operator, in NumPy.

Their shots do not follow Q: the settings were chosen, or the readout is corrected. So they give no
draws, only the means of operators, and an observable asks for those that it needs.
"""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Self

import numpy as np
from jaxtyping import Complex, Int

from fermiq_jax.common.foreign import Json, Unchecked
from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.engine.means import Inquiry, Means
from fermiq_jax.engine.observable import NO_POINTS, Observable, Origin
from fermiq_jax.engine.protocols import ChiSquared
from fermiq_jax.engine.samplers import Sampler
from fermiq_jax.engine.stored import Stored
from fermiq_jax.engine.summation import Entries
from fermiq_jax.engine.tasks import RECORDS, Cost, Observables, StoredTask
from fermiq_jax.errors import InputError, warn
from fermiq_jax.operators.products import Products
from fermiq_jax.spaces.space import Space

if TYPE_CHECKING:
    from fermiq_jax.dynamics.motion import Evolution


class Inverted(Stored):
    """`len` counts the shots that were kept, and `held` the settings."""

    #: Whether its means come with a bias.
    has_bias = False

    @abc.abstractmethod
    def means(self, products: Products) -> Means:
        """The estimate of each operator."""

    def means_of_sums(self, sums: Products, entries: Callable[[], Products]) -> Means:
        """Of sums of some `entries`, by the same estimator that those had together."""
        return self.means(sums)

    def projected(self, products: Products) -> Complex[np.ndarray, "count"]:
        """The mean of as much of each operator as is estimable. These add as the operators do."""
        return self.means(products).mean

    def missing_term(self, products: Products, owner: int, part: int) -> tuple[int, int]:
        """A product that leaves the real (0) or the imaginary (1) part of an operator unknown."""
        raise NotImplementedError

    @property
    def consistency(self) -> ChiSquared | None:
        """The χ² of settings that overlap, or None."""
        return None

    def orbital_shots(self) -> tuple[np.ndarray, list[Unchecked]] | None:
        """For chosen orbital rotations: those, and the tally that each one kept."""
        return None

    def loss_of_shots(self) -> float:
        """−ln of the share of the shots that were kept."""
        return float(np.log1p(getattr(self, "dropped", 0) / len(self)))

    def doubts(self) -> list[str]:
        """What the error bars do not hold."""
        return []

    @property
    def settings(self) -> int:
        """The number of settings."""
        return self.held

    @property
    def origin(self) -> Origin:
        return Origin(self.space, self.held, shots=len(self))

    def sampler(self, start: int, stop: int) -> Sampler:
        raise InputError(f"this needs {NO_POINTS}; use a moment, such as the energy or an RDM")

    def calibrated(self, vacuum_records: Stored) -> Stored:
        """Refused: the vacuum calibrates only random rotations of the Majoranas, uncorrected."""
        raise InputError("the vacuum cannot calibrate these records; correct their readout alone")

    def evolved_by(self, motion: "Evolution") -> Stored:
        problem = "records of chosen settings, or with corrected readout, cannot evolve"
        raise InputError(f"{problem}; evolve the operator that you estimate")

    def reduced_to(self, kept: Int[np.ndarray, "kept"]) -> "Part":
        return Part(self, kept)

    def __repr__(self) -> str:
        counts = f"{len(self):,} shots of {self.held:,} settings"
        return f"{type(self).__name__}({counts}, in {self.space})"


class Part(Inverted):
    """Some modes of the `whole`. They have no fixed number, so they lie in the pure space."""

    def __init__(self, whole: Inverted, kept: Int[np.ndarray, "kept"]) -> None:
        self.whole = whole
        self.kept = kept

    space = property(lambda self: self.whole.space.of_a_part(len(self.kept)))
    held = property(lambda self: self.whole.held)
    consistency = property(lambda self: self.whole.consistency)
    dropped = property(lambda self: self.whole.dropped)
    has_bias = property(lambda self: self.whole.has_bias)

    def __len__(self) -> int:
        return len(self.whole)

    def corrected(self, readout: Unchecked) -> Stored:
        """By the readout errors of all the qubits, since a setting mixes them."""
        return self.whole.corrected(readout).reduced_to(self.kept)

    def reduced_to(self, kept: Int[np.ndarray, "kept"]) -> "Part":
        return Part(self.whole, self.kept[kept])

    def means(self, products: Products) -> Means:
        return self.whole.means(products.on_modes(self.kept))

    def means_of_sums(self, sums: Products, entries: Callable[[], Products]) -> Means:
        kept = self.kept
        return self.whole.means_of_sums(sums.on_modes(kept), lambda: entries().on_modes(kept))

    def missing_term(self, products: Products, owner: int, part: int) -> tuple[int, int]:
        return self.whole.missing_term(products.on_modes(self.kept), owner, part)

    def projected(self, products: Products) -> Complex[np.ndarray, "count"]:
        return self.whole.projected(products.on_modes(self.kept))

    def doubts(self) -> list[str]:
        return self.whole.doubts()

    def remarks(self) -> Json:
        return self.whole.remarks()


class InvertedTask(StoredTask):
    """It draws nothing."""

    @classmethod
    def prepare(
        cls,
        space: Space,
        source: Stored,
        observable: Observable,
        samples: int,
        differentiable: bool,
    ) -> tuple[Observable, list[str]]:
        return observable, [RECORDS]

    @classmethod
    def of(
        cls, space: Space, source: Stored, observables: Observables, method: str, samples: int
    ) -> Self:
        return cls(space, observables, method, source.held, Cost(1, 1), None, len(source))

    def outright(self, source: Inverted, method: str) -> dict[str, Estimate]:
        entries: Entries = {}
        biases: Entries = {}
        for name, observable in self.observables.items():
            entries |= observable.from_means(inquiry := Inquiry(source, name))
            if source.has_bias:
                biases |= observable.from_means(Inquiry(source, name, of_bias=True))
            if inquiry.has_gaps:
                warn(f"the settings do not cover all of {name}, and its other entries are NaN")
        for message in source.doubts():
            warn(message)
        blank = Estimate(0, 0, None, None, method, len(source), source.held, source.consistency)
        return {
            name: blank.with_values(*pair, biases[name][1] if biases else None)
            for name, pair in entries.items()
        }
