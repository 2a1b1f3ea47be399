"""The purity, Tr ρ² = 2^−M Σ_S ⟨i^r γ_S⟩².

The square of a sampled mean is biased by its variance. So each square is estimated by products of
two independent estimates of ⟨i^r γ_S⟩, which is a U-statistic.
"""

import math

from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from fermiq_jax.common import limits
from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.engine.evaluate import observe
from fermiq_jax.engine.observable import Request
from fermiq_jax.engine.planner import Source
from fermiq_jax.errors import InputError
from fermiq_jax.observables.moments.linear import inverse_factors
from fermiq_jax.observables.overlaps.squares import Squares
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.q_function import trace_of_product
from fermiq_jax.states.state import State


def purity(
    key: PRNGKeyArray,
    space: Space,
    state: Source,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """Tr ρ² = 2^−M Σ_S ⟨i^r γ_S⟩², without bias.

    Args:
        key, space, state, samples, method, mesh: As for `fq.estimate.observe`.

    Returns:
        A scalar `Estimate`.

    Raises:
        InputError: If there are more than 10 modes (take a `fq.subsystem`), and as for
            `fq.estimate.observe`.

    >>> mixed = fq.GaussianState.infinite_temperature(2)
    >>> round(float(fq.estimate.purity(key, fq.PhaseSpace.pure(2), mixed).mean), 2)
    0.25
    """
    return observe(key, space, state, Purity(space), samples, method=method, mesh=mesh)["purity"]


def exact_purity(state: State) -> Float[Array, ""]:
    """Tr ρ² of the part of ρ that commutes with parity, exactly.

    Args:
        state: Any `fq.State`.

    Returns:
        A real scalar.

    Raises:
        InputError: If it would need a dense matrix of more than 12 modes.

    >>> float(fq.exact.purity(fq.GaussianState.infinite_temperature(2)))
    0.25
    """
    return trace_of_product(state, state, coherent=False)


class Purity(Squares):
    """The squares of every order."""

    name = "purity"

    def __init__(self, space: Space) -> None:
        if (modes := space.modes) > limits.PURITY_MODES:
            # Even with no signal, each string's square scatters by √2 / (λ_r count).
            factors = inverse_factors(space, modes, self.name)
            noise = math.hypot(
                *(
                    f * 0.5**modes * math.comb(2 * modes, 2 * r) ** 0.5
                    for r, f in enumerate(factors)
                )
            )
            raise InputError(
                f"the purity of {modes} modes is past the limit of {limits.PURITY_MODES}, and an "
                f"error of 0.05 would need some {30 * noise:.1e} settings; take a subsystem"
            )
        super().__init__(space, modes, offset=0.5**modes, scale=0.5**modes, span=1)

    @staticmethod
    def exact(request: Request, state: State) -> dict[str, PyTree]:
        return {"purity": exact_purity(state)}
