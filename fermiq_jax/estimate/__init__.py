"""Monte Carlo estimates with error bars.

Every estimator takes `samples` (10⁵ by default), `method`, and a `mesh` of devices to share the
draws. In place of a state, most take `Records`, `Draws` or a file of them, and then use every row.
"""

from fermiq_jax.estimate.averages import (
    correlation,
    density_correlations,
    energy,
    expectation,
    greens_function,
    majorana,
    parity,
    q_norm,
    rdm,
    relative_entropy,
    wehrl_entropy,
)
from fermiq_jax.estimate.gradients import gradient
from fermiq_jax.estimate.integrals import (
    integral,
    log_normalization,
    log_volume,
    normalization,
    volume,
)

__all__ = [
    "correlation",
    "density_correlations",
    "energy",
    "expectation",
    "gradient",
    "greens_function",
    "integral",
    "log_normalization",
    "log_volume",
    "majorana",
    "normalization",
    "parity",
    "q_norm",
    "rdm",
    "relative_entropy",
    "volume",
    "wehrl_entropy",
]
