"""The choice of kernels and of tile size for a platform.

Draws are computed a tile at a time, with a power of two in each (tile.py). The C++ kernels serve a
CPU and the CUDA kernels an NVIDIA card, where they can be loaded. The JAX kernels serve all else.
"""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import jax

from fermiq_jax.common.arrays import real_dtype
from fermiq_jax.errors import InputError, suggest, warn
from fermiq_jax.kernels.cuda import card
from fermiq_jax.kernels.native import library

PLATFORMS = ("cpu", "gpu", "tpu")
_chosen_platform: ContextVar[str | None] = ContextVar("platform", default=None)

CUDA = "cuda"
KERNELS = ("auto", "native", CUDA, "jax")
_chosen_kernels: ContextVar[str] = ContextVar("kernels", default="auto")

_CPU_CACHED_BYTES = 3 * 2**16
_CPU_FEWEST_VECTORISED_LANES = 32
# A GPU's tile must outlast its launches. A TPU's compiler is slow on large ones.
_TILE_FLOATS = {"cpu": 2**24, "gpu": 2**26, "tpu": 2**20}
_MOST_LANES = {"cpu": 2**10, "gpu": 2**22, "tpu": 2**16}
CPU_LARGEST_SWEPT = {"float32": 120, "float64": 88}


@dataclass(frozen=True)
class Tiling:
    """A tile holds `lanes` draws, a power of two."""

    platform: str
    lanes: int
    # Reverse mode needs loops of known length.
    differentiable: bool = False
    # CUDA, or a build of the C++ kernels, or "" for the JAX kernels alone.
    kernels: str = ""
    # The lanes of a pool, a power of two, where draws are summed in pools.
    pool: int = 0

    @property
    def on_cpu(self) -> bool:
        return self.platform == "cpu"

    def sweeps_lanes(self, size: int) -> bool:
        """Whether elementwise sweeps beat a library call per matrix, at this matrix size."""
        return size <= (CPU_LARGEST_SWEPT[real_dtype().name] if self.on_cpu else 16)


def current_platform() -> str:
    """The one that `kernels_for` names, or else JAX's default."""
    return _chosen_platform.get() or jax.default_backend()


def fast_kernels() -> str:
    """The `kernels` of a tiling, for the platform and the choice that are in force."""
    choice = _chosen_kernels.get()
    source = "kernels"
    if choice == "auto":
        choice = os.environ.get("FERMIQ_KERNELS", "").lower() or "auto"
        source = "FERMIQ_KERNELS"
    if choice not in KERNELS:
        raise InputError(f"{source} is {choice!r}; {suggest(choice, KERNELS)}")
    if choice == "jax" or (platform := current_platform()) == "tpu":
        return ""
    if platform == "gpu":
        found, problem = card.find()
        if problem and choice == CUDA:
            raise InputError(f"{source} asks for the CUDA kernels, but {problem}", "kernels")
        if problem:
            warn(f"the CUDA kernels cannot run, as {problem}. The slower JAX kernels run instead")
        return CUDA if found else ""
    builds, problem, _ = library.load()
    if choice == "native" and problem:
        raise InputError(f"{source} asks for the native kernels, but {problem}", "kernels")
    return builds[-1] if builds else ""


def has_quick_doubles(platform: str) -> bool:
    """Whether float64 takes a card at most four times as long, as on an A100 or an H100."""
    found = card.find()[0] if platform == "gpu" else None
    return found is not None and 4 * found.peak("float64") >= found.peak("float32")


def device_memory(device: jax.Device) -> float:
    """The bytes that JAX may use on an accelerator."""
    return (device.memory_stats() or {}).get("bytes_limit", math.inf)


def native_build() -> str:
    """The widest build of the C++ kernels, or "" where those are not to run."""
    return fast_kernels() if current_platform() == "cpu" else ""


@contextmanager
def using_kernels(choice: str) -> Iterator[None]:
    """Choose one of `KERNELS` within a block."""
    token = _chosen_kernels.set(choice)
    try:
        yield
    finally:
        _chosen_kernels.reset(token)


def choose_tiling(
    floats_per_draw: int, draws: int | None = None, group: int = 1, size: int = 0, fewest: int = 0
) -> Tiling:
    """A CPU wants a tile that stays in cache, an accelerator one that fills the device.

    `size` is that of the matrices drawn, and `fewest` the lanes that a matrix product wants.
    """
    platform = current_platform()
    kernels = fast_kernels()
    floats_per_draw = max(floats_per_draw, 1)
    lanes = min(_TILE_FLOATS[platform] // floats_per_draw, _MOST_LANES[platform])
    if platform == "cpu":
        cached = _CPU_CACHED_BYTES // (floats_per_draw * real_dtype().itemsize)
        swept = kernels or Tiling(platform, lanes).sweeps_lanes(size)
        lanes = min(lanes, max(cached, fewest, _CPU_FEWEST_VECTORISED_LANES if swept else 8))
    if draws is not None:
        lanes = min(lanes, 2 * draws - 1)
    lanes = 1 << (max(lanes, group, 1).bit_length() - 1)
    return Tiling(platform, lanes, kernels=kernels)


def may_call_the_host() -> bool:
    """Not under `kernels_for`, since an exported program cannot hold a callback."""
    return _chosen_platform.get() is None


@contextmanager
def kernels_for(platform: str) -> Iterator[None]:
    """Trace with another platform's kernels, as `jax.export` needs. The draws stay the same.

    Args:
        platform: "cpu", "gpu" or "tpu", whatever device is present.

    Returns:
        A context manager.

    Raises:
        InputError: If the platform is unknown.

    >>> with fq.kernels_for("gpu"):
    ...     theirs = fq.PhaseSpace(2).sample(key, 8)
    >>> bool(jnp.allclose(theirs, fq.PhaseSpace(2).sample(key, 8), atol=1e-4))
    True
    """
    if platform not in PLATFORMS:
        raise InputError(f"unknown platform {platform!r}; {suggest(platform, PLATFORMS)}")
    token = _chosen_platform.set(platform)
    try:
        yield
    finally:
        _chosen_platform.reset(token)
