"""What a run of chains knows between its rounds: its choices, its tuning, and its chains."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fermiq_jax.simulate.determinant.chain import ROUND_SWEEPS, Signs
from fermiq_jax.simulate.determinant.warm_up import Bridge
from fermiq_jax.simulate.jackknife import Sums
from fermiq_jax.simulate.workers import OnDevices


@dataclass(frozen=True)
class Settings:
    """Chosen before the first sweep. The chains fall into groups of `pool`, which add their sums.

    There is one *run* for each time step, with so many `slices`. The finest comes first. A
    projection has one more. It lists its `steps`, and the slices of the `margins` at each end.
    """

    chains: int
    pool: int
    slices: list[int]
    precision: str
    steps: list[float] = field(default_factory=list)
    margins: list[int] = field(default_factory=list)

    @property
    def extrapolated(self) -> list[int]:
        """The slices of the runs that differ only in their step."""
        return self.slices[: len(self.slices) - bool(self.margins)]

    @property
    def coarsest(self) -> int:
        return int(np.argmin(self.extrapolated))

    @property
    def sweeps(self) -> list[int]:
        """Those of each run in one round. The coarser steps weigh little in the extrapolation."""
        counts = [ROUND_SWEEPS, 2, 1][: len(self.extrapolated)]
        if not self.margins:
            return counts
        counts[self.coarsest] = max(counts[self.coarsest], 8)
        return [*counts, 12]

    @property
    def groups(self) -> int:
        return self.chains // self.pool


@dataclass(frozen=True)
class Tuning:
    """What the warm-up has found. Only rounding and a late drift change it afterwards."""

    #: For each run.
    mu: list[float]
    blocks: int
    #: Those of each block, or 0 for the usual number.
    points: int = 0
    products: str = "composed"
    field: str = "real"
    #: The line moves of a sweep.
    lines: int = 0
    bridge: Bridge = ((0.0, 0.0),) * 2
    searches: int = 0
    #: Whether the density lies in a gap.
    gap: bool = False
    #: All the sweeps so far, which number the random numbers.
    warm_up: int = 0
    #: Those since the chains started apart.
    settled: int = 0
    #: Those that chains from another model must make, in place of a whole warm-up.
    owed: int = 0
    is_warm: bool = False
    #: The largest that rounding has made.
    drift: float = 0.0


class Chains(NamedTuple):
    """Each run's fields, and what the checks keep of the finest: see `warm_up`."""

    fields: list[Signs | OnDevices]
    moments: Float[np.ndarray, "2 3 chains modes"]
    signs: Float[np.ndarray, "groups"]
    slow: Float[np.ndarray, "chains sweeps modes"]


class Progress(NamedTuple):
    """`done` counts the sweeps that were measured."""

    settings: Settings
    tuning: Tuning
    done: int
    sums: list[Sums]
    chains: Chains

    def with_fields(self, run: int, fields: Signs | OnDevices) -> "Progress":
        """With new fields for one run."""
        every = [fields if place == run else own for place, own in enumerate(self.chains.fields)]
        return self._replace(chains=self.chains._replace(fields=every))
