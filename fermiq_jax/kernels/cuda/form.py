"""What the CUDA form of an operation gives, and the pieces that all of them use.

A form chooses a kernel for the shapes at hand, and launches it. It also makes up arguments of those
shapes, on which the kernel must give the CPU's answer before it is used (trial.py).
"""

import abc
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PyTree, UInt32

from fermiq_jax.kernels.cuda.nvrtc import Kernel
from fermiq_jax.kernels.tile import Tile

WARP = 32
MOST_MODES = 32
# The card's quick sines and logarithms are good to about 10⁻⁶, in either precision.
_TOLERANCE = 1e-3


class Form(abc.ABC):
    """Each method takes the operation's own arguments, the tile first."""

    #: The lanes of the tile on which it is held against the CPU.
    trial_lanes = 1024
    trial_pool = 0
    #: Whether the C++ form gives the same results, and so can stand in for the reference there.
    is_as_on_cpu = True
    #: The arguments that all chains share, if `run` takes the others with leading axes of chains.
    shared: tuple[int, ...] | None = None

    @abc.abstractmethod
    def kernel(self, tile: Tile, *arguments: PyTree, **options: PyTree) -> Kernel | None:
        """The kernel for arguments of these shapes, if there is one."""

    @abc.abstractmethod
    def run(self, kernel: Kernel, tile: Tile, *arguments: PyTree, **options: PyTree) -> PyTree:
        """What the reference gives."""

    @abc.abstractmethod
    def example(self, rng: np.random.Generator, *shapes: PyTree) -> Sequence[PyTree]:
        """Known arguments of the same sizes, for `trial_lanes` lanes."""

    def agrees(self, found: PyTree, expected: PyTree) -> bool:
        """Rounding may tip a random choice, so one lane in 256 may differ, or one pool."""

        def is_close(ours: np.ndarray, theirs: np.ndarray) -> bool:
            scale = abs(theirs) + np.sqrt(np.mean(theirs**2))
            close = (abs(ours - theirs) <= _TOLERANCE * scale).reshape(-1, ours.shape[-1]).all(0)
            return np.isfinite(ours).all() and np.sum(~close) <= max(len(close) // 256, 1)

        return all(map(is_close, jax.tree.leaves(found), jax.tree.leaves(expected)))


def real(dtype: DTypeLike) -> dict[str, int | str]:
    """The macro that sets a kernel's precision."""
    return {"REAL": "float" if np.dtype(dtype) == np.float32 else "double"}


def packed(tile: Tile, pool: int = 1) -> UInt32[Array, "8"]:
    """The `Tile` of tile.cuh. `pool` shares out the work where the tile has no pools of its own."""
    pools = (tile.tiling.pool, tile.filled) if tile.tiling.pool else (pool, pool)
    numbers = tile.high, tile.low, tile.count, tile.lanes, *pools
    return jnp.append(tile.key, jnp.stack([jnp.asarray(n).astype(jnp.uint32) for n in numbers]))
