"""What the observables of the moment formula, ⟨i^r γ_S⟩ = E_Q[Pf X_S] / λ_r, have in common."""

import numpy as np
from jaxtyping import Array, Float

from fermiq_jax.engine.observable import Observable, Request
from fermiq_jax.spaces.phase_space import require_gaussian
from fermiq_jax.spaces.space import Space

Factors = Float[Array | np.ndarray, "orders"]


class Linear(Observable):
    """Linear in the moments, with `factors[r]` on all that is of order r."""

    factors: Factors

    @classmethod
    def build(cls, request: Request) -> Observable:
        return cls(request.space)


def inverse_factors(space: Space, highest: int) -> Float[np.ndarray, "highest+1"]:
    """1 / λ_r for r = 0 … highest. There are no strings with r > M, and those entries are 0."""
    log = require_gaussian(space, "this estimate").log_moment_factor
    return np.exp([-log(r) if r <= space.modes else -np.inf for r in range(highest + 1)])
