"""Observables turn points into numbers, and merged numbers into named results."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from fermiq_jax.engine.moments import Totals
from fermiq_jax.engine.samplers import Sample
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.spaces.phase_space import PhaseSpace

# Results by name, each a mean and its error.
Entries = dict[str, tuple[Any, Any]]


class Parts(NamedTuple):
    """A complex quantity. Its two parts have separate errors."""

    real: Any
    imag: Any


class Observable(eqx.Module):
    """Constant terms are added in `finish`, where the weights cannot make them noisy."""

    needs_w: ClassVar[bool] = False

    @abc.abstractmethod
    def measure(self, sample: Sample, tile: Tile) -> PyTree[Float[Array, "... lanes"]]:
        """Real arrays with one value for each draw, before weighting."""

    @abc.abstractmethod
    def finish(self, mean: PyTree, error: PyTree) -> Entries: ...

    @property
    def floats(self) -> int:
        """The size of one draw's largest array, if that is more than X's."""
        return 0

    @property
    def work(self) -> int:
        """A rough count of operations for each draw."""
        return 8 * self.floats

    @property
    def group(self) -> int:
        """How many consecutive draws are summed before they are accumulated."""
        return 1

    def group_means(
        self, sample: Sample, tile: Tile
    ) -> tuple[PyTree[Float[Array, "... groups"]], Float[Array, "groups"]]:
        """The weighted mean over each group of wanted draws, and the groups' sizes."""
        weight = jnp.where(tile.wanted, 1.0 if sample.weight is None else sample.weight, 0)
        live = tile.wanted if sample.accepted is None else tile.wanted & sample.accepted

        def weighted(value: Array) -> Array:
            factor, kept = (jnp.broadcast_to(a, value.shape) for a in (weight, live))
            return factor * jnp.where(kept, value, 0)

        return jax.tree.map(weighted, self.measure(sample, tile)), tile.wanted.astype(float)

    def effective_draws(self, totals: Totals, name: str) -> Any:
        return totals.effective_draws


def join_parts(tree: PyTree) -> PyTree:
    def join(leaf: Any) -> Any:
        if not isinstance(leaf, Parts):
            return leaf
        if isinstance(leaf.real, jax.Array):
            return jax.lax.complex(leaf.real, leaf.imag)
        return np.stack(leaf, axis=-1).view(complex)[..., 0]

    return jax.tree.map(join, tree, is_leaf=lambda leaf: isinstance(leaf, Parts))


def inverse_factors(space: PhaseSpace, highest: int) -> Float[np.ndarray, "highest+1"]:
    """1 / λ_r for r = 0 … highest. There are no strings with r > M, and those entries are 0."""
    logs = [
        -space.log_moment_factor(r) if r <= space.modes else -np.inf for r in range(highest + 1)
    ]
    return np.exp(logs)
