"""What the engine asks of the layers above it."""

from typing import Protocol

import numpy as np

from fermiq_jax.common.foreign import Json


class ChiSquared(Protocol):
    """A test of whether settings agree, as `fq.experiment.Consistency` is."""

    @property
    def chi2(self) -> float: ...

    @property
    def dof(self) -> int: ...

    @property
    def p_value(self) -> float: ...

    def _asdict(self) -> Json: ...


class OwnDraws(Protocol):
    """The task of an integral that needs no state."""

    @property
    def method(self) -> str: ...

    @property
    def samples(self) -> int: ...


class NoisyChannel(Protocol):
    """The measured f_r / λ_r of robust shadows, as `fq.experiment.Calibration` holds them."""

    @property
    def means(self) -> tuple[float, ...]: ...

    @property
    def covariance(self) -> tuple[tuple[float, ...], ...]: ...

    def gains(self, orders: list[int], length: int) -> tuple[np.ndarray, list[np.ndarray]]:
        """λ_r / f_r at index r, and how each independent error of the calibration moves those."""

    def require(self, ratio: float, error: float, what: str) -> None:
        """Refuse what the noise has left too little of."""
