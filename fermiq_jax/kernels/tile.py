"""A tile: consecutive draws that are computed together, and their random numbers."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float32, Inexact, Int32, PRNGKeyArray, UInt32

from fermiq_jax.errors import InputError
from fermiq_jax.kernels.arrays import lanes_first, lanes_last
from fermiq_jax.kernels.native.library import target
from fermiq_jax.kernels.native.twins import either
from fermiq_jax.kernels.tiling import Tiling, choose_tiling, using_kernels
from fermiq_jax.kernels.variates import normal_pairs, threefry, uniform_from_bits

Out = TypeVar("Out")
Words = UInt32[Array, "2"]

# Keeps our subkeys apart from those that `jax.random.split` makes of the same key.
_STREAM_OFFSET = 0x51F3_0000


class Stream(enum.IntEnum):
    """Independent sources of randomness within a draw. Stored runs rely on these numbers."""

    CUBE = 0
    DIRECTIONS = 1
    BETA = 2
    SIEVE = 3
    SPECTRUM = 4
    SIGNS = 6
    COMPONENT = 7
    MEASUREMENT = 8
    FORK = 9


class Tile(eqx.Module):
    """Lane l holds draw high·2³² + low + l, and the first `count` lanes are wanted.

    Where a sieve has `picked` the draws, it holds draw high·2³² + low + picked[l].
    """

    key: Words
    high: UInt32[Array, ""]
    low: UInt32[Array, ""]
    count: Int32[Array, ""]
    tiling: Tiling = eqx.field(static=True)
    picked: UInt32[Array, "lanes"] | None = None

    @property
    def lanes(self) -> int:
        return self.tiling.lanes

    @property
    def plan(self) -> Tiling:
        """`tiling`, by the name that states written for release 0.1 know."""
        return self.tiling

    @property
    def wanted(self) -> Bool[Array, "lanes"]:
        return lax.iota(jnp.int32, self.lanes) < self.count

    def stage(self, function: Callable[..., Out], *arguments: Any) -> Out:
        """`function(*arguments)`, computed once.

        XLA's CPU fusion recomputes a costly producer in each of its consumers, and only control
        flow stops it. The condition holds for every tile whose result is used.
        """
        if not self.tiling.on_cpu:
            return function(*arguments)
        traced = jax.jit(lambda *values: function(*values))
        shapes = traced.eval_shape(*arguments)
        return lax.cond(
            self.count > 0, traced, lambda *_: jax.tree.map(jnp.zeros_like, shapes), *arguments
        )

    def either(self, native: Callable[..., Out], twin: Callable[..., Out], *arguments: Any) -> Out:
        """A C++ kernel where the tiling has them, or else its twin. Both take the tile first."""
        if self.tiling.native:
            return either(native, twin, self, *arguments)
        return twin(self, *arguments)

    def call(self, entry: str, results: Any, *arguments: Any) -> Any:
        """An entry point of kernels.cc. `results` lists (shape, type); ints go as int32."""
        shapes = [jax.ShapeDtypeStruct(*result) for result in results]
        arrays = (np.int32(a) if isinstance(a, int) else a for a in arguments)
        return jax.ffi.ffi_call(target(entry, self.tiling.native), shapes)(*arrays)

    @property
    def packed(self) -> UInt32[Array, "5"]:
        """As the C++ kernels take it."""
        assert self.picked is None
        return jnp.append(self.key, jnp.stack([self.high, self.low, self.count.astype(jnp.uint32)]))

    def fork(self, branch: int | Array) -> "Tile":
        """The same draws, with independent random numbers."""
        words = threefry(self.key, jnp.uint32(branch), np.uint32(_STREAM_OFFSET + Stream.FORK))
        return dataclasses.replace(self, key=jnp.stack(words))

    def uniform(self, stream: Stream, rows: int) -> Float32[Array, "rows lanes"]:
        """Uniform on (0, 1)."""
        return (self.symmetric_uniform(stream, rows) + 1) / 2

    def symmetric_uniform(self, stream: Stream, rows: int) -> Float32[Array, "rows lanes"]:
        """Uniform on (−1, 1)."""
        return self.stage(uniform_from_bits, self.bits(stream, rows))

    def normal(self, stream: Stream, rows: int) -> Float32[Array, "rows lanes"]:
        pairs = self.stage(normal_pairs, *self.words(stream, lax.iota(jnp.uint32, (rows + 1) // 2)))
        return _interleaved(pairs, rows)

    def bits(self, stream: Stream, rows: int) -> UInt32[Array, "rows lanes"]:
        """Rows 2c and 2c + 1 are the two words of counter c."""
        return _interleaved(self.words(stream, lax.iota(jnp.uint32, (rows + 1) // 2)), rows)

    def words(self, stream: Stream, counters: UInt32[Array, "rows ..."]) -> tuple[Array, Array]:
        """Two random words, (rows, lanes), for each counter. Each lane may have its own."""

        def scrambled(key: Words, draws: Array, counters: Array) -> tuple[Array, Array]:
            return threefry(
                key, *jnp.broadcast_arrays(draws[None], counters.reshape(len(counters), -1))
            )

        key = jnp.stack(threefry(self.key, self.high, np.uint32(_STREAM_OFFSET + stream)))
        places = lax.iota(jnp.uint32, self.lanes) if self.picked is None else self.picked
        return self.stage(scrambled, key, self.low + places, counters)


def _interleaved(pairs: tuple[Array, Array], rows: int) -> Array:
    return jnp.stack(pairs, axis=1).reshape(-1, pairs[0].shape[-1])[:rows]


def key_words(key: PRNGKeyArray) -> Words:
    dtype = getattr(key, "dtype", int)
    if not (jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key) or dtype == np.uint32):
        raise InputError("key must be a JAX random key, such as jax.random.key(0)", "key")
    words = jax.random.key_data(key)
    if words.ndim != 1:
        raise InputError("key must be a single key; use jax.vmap for several", "key")
    return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def block_of_draws(index: Array, size: int, draws: int) -> tuple[Array, Array, Array]:
    """(high, low, count) of the index-th block of `size` draws, a power of two, out of `draws`."""
    index, shift = index.astype(jnp.uint32), size.bit_length() - 1
    full, rest = np.uint32(draws // size), draws % size
    count = jnp.where(index < full, size, jnp.where(index == full, rest, 0))
    return index >> (32 - shift), index << shift, count.astype(jnp.int32)


def map_tiles(function: Callable[[Tile], Out], key: Words, draws: int, tiling: Tiling) -> Out:
    """The values of `function` for draws 0 … draws − 1, with the batch axis first."""

    def one(index: Array) -> Out:
        tile = Tile(key, *block_of_draws(index, tiling.lanes, draws), tiling)
        return jax.tree.map(lanes_first, function(tile))

    tiles = lax.map(jax.checkpoint(one), jnp.arange(-(-draws // tiling.lanes), dtype=jnp.uint32))
    return jax.tree.map(lambda a: a.reshape(len(a) * tiling.lanes, *a.shape[2:])[:draws], tiles)


def tile_rows(tile: Tile, rows: int) -> Int32[Array, "lanes"]:
    """Which of a stored batch's rows each lane holds. Unwanted lanes repeat the last."""
    return jnp.minimum(tile.low.astype(jnp.int32) + lax.iota(jnp.int32, tile.lanes), rows - 1)


def rows_of(stored: Array, tile: Tile) -> Array:
    return lanes_last(stored[tile_rows(tile, len(stored))])


def map_matrices(
    function: Callable[[Array, Tile], Array], x: Inexact[Array, "*batch n n"], floats: int
) -> Inexact[Array, "*batch"]:
    """Apply a kernel that wants lanes last to matrices with leading batch axes."""
    flat = x.reshape(-1, *x.shape[-2:])
    if not len(flat):
        return jnp.zeros(x.shape[:-2], x.dtype)
    with using_kernels("jax"):
        tiling, unused_key = choose_tiling(floats, len(flat)), jnp.zeros(2, jnp.uint32)
    values = map_tiles(
        lambda tile: function(rows_of(flat, tile), tile), unused_key, len(flat), tiling
    )
    return values.reshape(x.shape[:-2])
