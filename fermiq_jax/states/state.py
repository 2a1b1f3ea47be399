"""What every state answers: its weight at X, how to draw from its Q, and its exact moments."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Inexact, Int

from fermiq_jax.common import foreign
from fermiq_jax.common.arrays import ArrayLike
from fermiq_jax.common.moved import answer_to_old_names
from fermiq_jax.errors import InputError
from fermiq_jax.kernels.matrices.subsets import pfaffian_sum
from fermiq_jax.kernels.tile import Tile, map_matrices
from fermiq_jax.operators.strings import rdm_polynomial, spread_rdm
from fermiq_jax.spaces.coordinates import as_points, correlations_from_x
from fermiq_jax.spaces.space import Points

# Beyond this many modes w, which may reach 2^M, is handled by its logarithm.
LARGEST_PLAIN_WEIGHT = 64

# A pytree that maps (x, tile) to w, with lanes last.
Weigher = Callable[[Float[Array, "n n lanes"], Tile], Float[Array, "lanes"]]


class QSampler(eqx.Module):
    """A state, prepared for drawing."""

    @property
    def needs_eigenvalues(self) -> bool:
        """Whether `draw` may ask the law for bare eigenvalues. Saying no only saves time."""
        return True

    @abc.abstractmethod
    def draw(self, law: Any, tile: Tile) -> Points:
        """Exact, independent draws from Q."""

    @abc.abstractmethod
    def measure(self, rotations: Float[Array, "n n lanes"], tile: Tile) -> Bool[Array, "m lanes"]:
        """Occupations of the modes of γ′ = Oγ, by the Born rule."""


class State(eqx.Module):
    """A state ρ of M modes, as a pytree. Its Q-function is Q = S w / (2^M 𝒩).

    Every state has `modes`; `covariance`, X_pq = (i/2)⟨[γ_p, γ_q]⟩ of shape (2M, 2M); and
    `normal` ⟨a_i† a_j⟩ and `anomalous` ⟨a_i a_j⟩ of shape (M, M). A subclass gives the first two,
    `make_weigher`, `make_sampler` and `majorana_moments`.

    >>> isinstance(fq.GaussianState.infinite_temperature(2), fq.State)
    True
    """

    if TYPE_CHECKING:
        # A subclass may give either as a field or as a property.
        @property
        def modes(self) -> int: ...
        @property
        def covariance(self) -> Float[Array, "n n"]: ...
    else:
        modes: eqx.AbstractVar[int]
        covariance: eqx.AbstractVar[Float[Array, "n n"]]

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        answer_to_old_names(cls)

    @property
    def normal(self) -> Complex[Array, "m m"]:
        """⟨a_i† a_j⟩."""
        return correlations_from_x(self.covariance)[0]

    @property
    def anomalous(self) -> Complex[Array, "m m"]:
        """⟨a_i a_j⟩."""
        return correlations_from_x(self.covariance)[1]

    @property
    def occupations(self) -> Float[Array, "m"]:
        """⟨n_j⟩."""
        return jnp.diagonal(self.normal.real, axis1=-2, axis2=-1)

    def weight(self, x: Float[ArrayLike, "*batch n n"]) -> Float[Array, "*batch"]:
        """w(X) = 2^M Tr[ρ Λ(X)]: (..., 2M, 2M) → (...). It is smooth in the state and in X.

        >>> float(fq.GaussianState.from_occupations([0.0]).weight([[0, 1], [-1, 0]]))
        2.0
        """
        return _weight(self, as_points(x, self.modes))

    def log_weight(self, x: Float[ArrayLike, "*batch n n"]) -> Float[Array, "*batch"]:
        """ln w(X): (..., 2M, 2M) → (...).

        >>> float(fq.GaussianState.from_occupations([0.5]).log_weight([[0, 1], [-1, 0]]))
        0.0
        """
        return jnp.log(jnp.maximum(self.weight(x), 0))

    def smooth_weight(self, x: Float[Array, "*batch n n"]) -> Float[Array, "*batch"]:
        """`weight`, for checked points. Its derivatives hold at special points too."""
        return map_matrices(self.make_weigher(on_edge=True), x, self.draw_floats(weighing=True))

    @abc.abstractmethod
    def make_weigher(self, on_edge: bool) -> Weigher:
        """A pytree that maps (points, tile) to w, lanes last. `on_edge` says they may be pure."""

    @abc.abstractmethod
    def make_sampler(self) -> QSampler:
        """A pytree with `draw(law, tile)`, for exact draws from Q, and `measure(O, tile)`."""

    @abc.abstractmethod
    def majorana_moments(self, indices: Int[np.ndarray, "count size"]) -> Inexact[Array, "count"]:
        """⟨i^r γ_S⟩ for each row S of 2r distinct indices."""

    def rdm_of_order(self, order: int) -> Complex[Array, "..."]:
        """The reduced density matrix of that order."""
        values = rdm_polynomial(self.modes, order).expectation(self.majorana_moments)
        return spread_rdm(values, self.modes, order)

    def draw_floats(self, weighing: bool) -> int:
        """The size of one draw's largest array, to weigh it or to draw it."""
        return max([4 * self.modes**2, *(part.draw_floats(weighing) for part in self.parts)])

    def draw_work(self, weighing: bool) -> int:
        """A rough count of operations for each draw."""
        return self.draw_floats(weighing) * self.modes

    @property
    def parts(self) -> list["State"]:
        """The states among its fields. What it does not say of its costs is taken from them."""
        fields = jax.tree.leaves(vars(self), is_leaf=lambda node: isinstance(node, State))
        return [field for field in fields if isinstance(field, State)]

    @property
    def needs_eigenvalues(self) -> bool:
        """Whether it lives in Fock space, where a weight costs more than a direct draw."""
        return any(part.needs_eigenvalues for part in self.parts)

    @property
    def fewest_lanes(self) -> int:
        """How many draws a CPU should weigh at once, if it is more than its cache would choose."""
        return max([0, *(part.fewest_lanes for part in self.parts)])

    @property
    def has_direct_draws(self) -> bool:
        """Whether `make_sampler` serves."""
        return all(part.has_direct_draws for part in self.parts)


answer_to_old_names(State)


def expansion_weigher(coefficients: Float[Array, "subsets"]) -> Weigher:
    """w = Σ_S ⟨i^r γ_S⟩ Pf X_S."""
    return jax.tree_util.Partial(pfaffian_sum, coefficients)


def covariance_from_moments(state: State) -> Float[Array, "n n"]:
    n = 2 * state.modes
    rows, columns = np.triu_indices(n, 1)
    moments = state.majorana_moments(np.stack([rows, columns], axis=1)).real
    upper = jnp.zeros((n, n), moments.dtype).at[rows, columns].set(moments)
    return upper - upper.T


def modes_of(state: State) -> int:
    if not isinstance(state, State):
        raise foreign.refusal(state, "a state, such as fq.GaussianState or fq.StateVector")
    return state.modes


def require_modes(state: State, modes: int) -> None:
    if modes_of(state) != modes:
        raise InputError(f"the state has {state.modes} modes, not {modes}; make them equal")


@eqx.filter_jit
def _weight(state: State, x: Array) -> Array:
    return state.smooth_weight(x)
