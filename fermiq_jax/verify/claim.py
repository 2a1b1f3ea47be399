"""A claim, and how far a recomputation lies from it."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from fermiq_jax.common.arrays import ArrayLike
from fermiq_jax.engine.estimate import Estimate, in_errors

SAMPLES = 200_000
_STANDARD_ERRORS = 4.5


class Deviation(NamedTuple):
    """How far a claim is off, and how far it may be."""

    size: float
    allowed: float
    unit: str = ""

    @property
    def holds(self) -> bool:
        return self.size <= self.allowed


class Claim(NamedTuple):
    """`deviations` lists its checks. The row shows the one nearest to failing."""

    title: str
    deviations: Callable[[PRNGKeyArray], list[Deviation]]

    def check(self) -> Deviation:
        with jax.enable_x64(True):
            found = self.deviations(jax.random.key(0))
        return max(found, key=lambda d: math.inf if math.isnan(d.size) else d.size / d.allowed)


def equal(found: ArrayLike, claimed: ArrayLike, allowed: float = 1e-9) -> Deviation:
    """The largest difference between two exact results."""
    return Deviation(float(np.abs(np.asarray(found) - np.asarray(claimed)).max()), allowed)


def agrees(estimate: Estimate, claimed: ArrayLike, largest_error: float) -> Deviation:
    """An error bar wide enough to hide a wrong constant fails too."""
    error = np.abs(np.asarray(estimate.error)).max()
    if not error <= largest_error:
        return Deviation(float(error), largest_error, "error")
    distance = in_errors(estimate.mean, estimate.error, claimed)
    return Deviation(float(np.abs([distance.real, distance.imag]).max()), _STANDARD_ERRORS, "sigma")
