"""An estimated error may pass through 0 where the true one does not, so its past counts too.

The bias at the time t is therefore taken from the largest size that the estimate had up to t.
"""

import jax
import numpy as np
from jaxtyping import Float, PyTree

from fermiq_jax.common.arrays import Numbers, namespace
from fermiq_jax.simulate.jackknife import by_parts


def largest_so_far(sizes: Float[Numbers, "times ..."]) -> Float[Numbers, "times ..."]:
    """Along the axis of time."""
    if isinstance(sizes, np.ndarray):
        return np.maximum.accumulate(sizes)
    return jax.lax.cummax(sizes)


def held(shifts: PyTree, way_back: float = 0) -> PyTree:
    """The largest size so far, with the present sign. `way_back` adds that share of any fall."""

    def of_real(shift: Numbers) -> Numbers:
        xp = namespace(shift)
        largest = largest_so_far(xp.abs(shift))
        return xp.where(shift < 0, -1, 1) * (largest + way_back * (largest - xp.abs(shift)))

    return by_parts(of_real, shifts)
