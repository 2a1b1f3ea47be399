"""The CUDA forms that need no matrix: couplings, levels, eigenvalues and the sieve."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from fermiq_jax.common.arrays import Numbers, changed, real_dtype
from fermiq_jax.kernels.beta import PIECES, BetaTable
from fermiq_jax.kernels.cuda.card import launch
from fermiq_jax.kernels.cuda.form import MOST_MODES, WARP, Form, packed, real
from fermiq_jax.kernels.cuda.nvrtc import Kernel
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.kernels.variates import NORMAL_RANGE, quantile_polynomial

_THREADS = 128
# Enough to fill any card. Beyond them each thread takes several lanes, and derives its key once.
_MOST_BLOCKS = 2**12


def _blocks(lanes: int, each: int = _THREADS, most: int = _MOST_BLOCKS) -> int:
    return min(-(-lanes // each), most)


def _beta_arguments(tile: Tile, betas: BetaTable) -> list[Numbers]:
    size = np.array(len(betas.pieces), np.int32)
    return [packed(tile), size, quantile_polynomial(), betas.pieces, betas.first_b]


def _example_betas() -> BetaTable:
    # The kernels read the size at run time, so this one stands for all.
    m = np.arange(1, 8)
    return BetaTable.build(m / 2, (m + 1) / 2 - 0.4)


class Couplings(Form):
    """couplings.cu"""

    def kernel(self, tile: Tile, *betas: PyTree, **options: PyTree) -> Kernel:
        macros = {"THREADS": _THREADS, "PIECES": PIECES, "LOGS": options["logs"]}
        return Kernel.of("couplings", real(real_dtype()) | macros)

    def run(self, kernel: Kernel, tile: Tile, *betas: PyTree, **options: PyTree) -> PyTree:
        shapes = (betas[0].series.shape[1], tile.lanes), (tile.lanes,)
        results = [(shape, real_dtype()) for shape in shapes]
        inputs = _beta_arguments(tile, *betas)
        return tuple(launch(kernel, _blocks(tile.lanes), _THREADS, inputs, results))

    def example(self, rng: np.random.Generator, *shapes: PyTree) -> Sequence[PyTree]:
        return [_example_betas()]


class Levels(Form):
    """levels.cu"""

    def kernel(self, tile: Tile, *arguments: PyTree, **options: PyTree) -> Kernel:
        return Kernel.of("levels", real(real_dtype()) | {"THREADS": _THREADS, "PIECES": PIECES})

    def run(self, kernel: Kernel, tile: Tile, *arguments: PyTree, **options: PyTree) -> Array:
        betas, centres = arguments
        blocks = len(centres) * _blocks(tile.lanes, most=_MOST_BLOCKS // 4)
        result = [((len(centres), tile.lanes), real_dtype())]
        return launch(kernel, blocks, _THREADS, [*_beta_arguments(tile, betas), centres], result)[0]

    def example(self, rng: np.random.Generator, *shapes: PyTree) -> Sequence[PyTree]:
        betas = _example_betas()
        return betas, -rng.random(betas.series.shape[1], np.float32)


class Spectrum(Form):
    """spectrum.cu"""

    trial_lanes = 512

    def kernel(self, tile: Tile, *samplers: PyTree, **options: PyTree) -> Kernel | None:
        sizes = {"M": len(samplers[0].centres), "KNOTS": len(samplers[0].quantiles)}
        return Kernel.of("spectrum", real(np.float32) | sizes) if sizes["M"] <= MOST_MODES else None

    def run(self, kernel: Kernel, tile: Tile, *samplers: PyTree, **options: PyTree) -> Array:
        (sampler,) = samplers
        inputs: list[Numbers] = [packed(tile), quantile_polynomial(), *sampler.packed]
        result = [((len(sampler.centres), tile.lanes), np.float32)]
        blocks = _blocks(tile.lanes, WARP // 4, 4 * _MOST_BLOCKS)
        return launch(kernel, blocks, WARP, inputs, result)[0]

    def example(self, rng: np.random.Generator, *shapes: PyTree) -> Sequence[PyTree]:
        """Legendre's polynomials on (0, 1)."""
        (like,) = shapes
        j = np.arange(1, len(like.centres) + 1, dtype=np.float32)
        scores = np.linspace(-NORMAL_RANGE, NORMAL_RANGE, len(like.quantiles), dtype=np.float32)
        recurrence = {"centres": 0 * j + 0.5, "couplings": j / np.sqrt(16 * j**2 - 4)}
        return [changed(like, quantiles=3 * scores, direction=np.float32(-1), **recurrence)]


class Sieve(Form):
    """sieve.cu"""

    trial_lanes = 2**17
    is_as_on_cpu = False
    _THREADS = 256
    _DRAWS_OF_A_BLOCK = 2**14

    def kernel(self, tile: Tile, *bound: PyTree, **options: PyTree) -> Kernel:
        sizes = {"N": 2 * options["modes"], "DRAWS": self._DRAWS_OF_A_BLOCK}
        return Kernel.of("sieve", real(np.float32) | sizes | {"THREADS": self._THREADS})

    def run(self, kernel: Kernel, tile: Tile, *bound: PyTree, **options: PyTree) -> PyTree:
        # At three modes, a third of the lanes then fill. With 1,024 lanes or more, the chance that
        # they overflow is below 10⁻¹⁹⁰.
        assert tile.lanes >= 1024
        most = min(tile.lanes << (11 if options["modes"] == 3 else 20), 2**30)
        used = jnp.minimum(tile.count, most)
        blank = jnp.full(tile.lanes, tile.count, jnp.uint32), jnp.zeros((), jnp.int32)
        inputs = [packed(changed(tile, count=used)), *bound, *blank]
        results = [(a.shape, a.dtype) for a in blank]
        blocks = most // self._DRAWS_OF_A_BLOCK
        picked, _ = launch(kernel, blocks, self._THREADS, inputs, results, {2: 0, 3: 1})
        return jnp.sort(picked), used

    def example(self, rng: np.random.Generator, *shapes: PyTree) -> Sequence[PyTree]:
        """So wide a bound that some draws are within it."""
        return [np.float32(2.5)]

    def agrees(self, found: PyTree, expected: PyTree) -> bool:
        return all(map(np.array_equal, found, expected))
