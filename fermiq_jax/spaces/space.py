"""What the engine asks of a phase space. It never looks inside a point."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, Inexact, Int32, PRNGKeyArray, UInt32

from fermiq_jax.common import limits
from fermiq_jax.common.arguments import whole_number
from fermiq_jax.common.arrays import ArrayLike
from fermiq_jax.errors import InputError
from fermiq_jax.kernels.tile import Tile, Words, key_words, map_tiles
from fermiq_jax.kernels.tiling import Tiling, choose_tiling


class Points(NamedTuple):
    """A tile of points. ln det(I + X²) travels with them, as X may round onto the edge.

    It is 0 in a space of pure states.
    """

    x: Inexact[Array, "*point lanes"]
    log_det: Float[Array, "lanes"]


class Law(eqx.Module):
    @abc.abstractmethod
    def draw(self, tile: Tile) -> Points:
        """Exact, independent draws."""


class Proposal(eqx.Module):
    @abc.abstractmethod
    def draw(self, tile: Tile) -> tuple[Points, Float[Array, "lanes"], Bool[Array, "lanes"]]:
        """Points, the weights that turn their law into the base law, and which are accepted."""

    @property
    def has_sieve(self) -> bool:
        return False

    def sieve(self, tile: Tile) -> tuple[UInt32[Array, "lanes"], Int32[Array, "2"]]:
        """A tileful of the next `tile.count` draws that may be accepted, by a native kernel.

        Beside them stand how many there are, and how many draws were looked at.
        """
        raise NotImplementedError


class Space(abc.ABC):
    """A set of states Λ(x) with a base law p, under which the weight w of any state averages to 1.

    Then Q = p·w. A space is a frozen dataclass with `modes`, registered by
    `jax.tree_util.register_static`. A subclass gives `point`, `log_mass`, `parameters`, `base_law`
    and `log_scaling`.

    >>> isinstance(fq.PhaseSpace(2), fq.Space)
    True
    """

    modes: int

    @property
    @abc.abstractmethod
    def point(self) -> jax.ShapeDtypeStruct:
        """The shape and type of one point."""

    @property
    @abc.abstractmethod
    def log_mass(self) -> float:
        """ln ∫ S dμ, so that p = S / mass."""

    @property
    @abc.abstractmethod
    def parameters(self) -> dict[str, Any]:
        """What names the space in a result."""

    @abc.abstractmethod
    def base_law(self, polar: bool = False) -> Law:
        """The sampler of p. `polar` says that a state's sampler will ask for its factors."""

    @abc.abstractmethod
    def log_scaling(self, x: ArrayLike) -> Float[Array, "*batch"]:
        """ln S, and −inf outside the space."""

    @property
    def is_pure(self) -> bool:
        """Whether every point is a pure state."""
        return True

    @property
    def prefers_direct(self) -> bool:
        """Whether weights scatter so much that a batch run should draw from Q itself."""
        return False

    @property
    def draw_work(self) -> int:
        """A rough count of the operations in one draw."""
        return self.point.size * self.modes

    def proposal(self, samples: int) -> Proposal:
        """For the method `rejection`, if that many draws can give an honest error."""
        raise InputError(f"no cube draw lands in {self}; use method importance", "method")

    def sample(self, key: PRNGKeyArray, samples: int) -> Inexact[Array, "samples *point"]:
        """Exact draws from the base law, along a new first axis. Draw i depends on `key` and i."""
        samples, tiling = self.batch(samples)
        return _sample(self.base_law(), key_words(key), samples, tiling)

    def batch(self, samples: int, floats: int = 0) -> tuple[int, Tiling]:
        # The checked size of a batch that is kept whole in memory, and the tiling to draw it.
        samples, point = whole_number(samples, "samples"), self.point
        limits.require(self.modes, limits.MODES, "the number of modes", "modes")
        size = samples * point.size * point.dtype.itemsize
        limits.require(size, limits.ARRAY_BYTES, "the size of the batch in bytes", "samples")
        return samples, choose_tiling(max(floats, point.size), samples, size=point.shape[0])


@eqx.filter_jit
def _sample(law: Law, key: Words, samples: int, tiling: Tiling) -> Array:
    return map_tiles(lambda tile: law.draw(tile).x, key, samples, tiling)
