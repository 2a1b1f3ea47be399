"""The CUDA forms that hold a point X: small_points.cu up to eight modes, and large_points.cu."""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from fermiq_jax.common.arrays import Numbers, lanes_last
from fermiq_jax.kernels.cuda.card import launch
from fermiq_jax.kernels.cuda.form import MOST_MODES, WARP, Form, packed, real
from fermiq_jax.kernels.cuda.nvrtc import Kernel
from fermiq_jax.kernels.matrices.elimination import conjugate
from fermiq_jax.kernels.matrices.normal_form import Frame, flipped
from fermiq_jax.kernels.matrices.triangles import from_triangle, to_triangle
from fermiq_jax.kernels.tile import Tile

_LARGEST_IN_A_THREAD = 16


def _size(given: PyTree) -> int:
    """From points, or from their couplings."""
    return len(given) + (given.ndim == 2)


def _is_small(given: PyTree) -> bool:
    return _size(given) <= _LARGEST_IN_A_THREAD


def _teams(n: int, dtype: np.dtype) -> tuple[int, int]:
    """The rows of a thread, as many as its registers hold; and the teams that fill a warp."""
    rows = 1 if n * dtype.itemsize > 256 else 2
    return rows, max(WARP * rows // n, 1)


def _signs(frame: Frame) -> Float[Array, "pairs 1"]:
    """The reflections alone lead to the frame up to these."""
    return to_triangle(jnp.outer(frame.signs, frame.signs))[:, None]


class _Points(Form):
    """The arguments are points or couplings, then perhaps the triangle of X′, then its frame."""

    task: ClassVar[str]
    pooled: ClassVar[bool] = False

    def kernel(self, tile: Tile, *arguments: PyTree, **options: PyTree) -> Kernel | None:
        given = arguments[0]
        if (n := _size(given)) > 2 * MOST_MODES or n % 2 or given.shape[-1] != tile.lanes:
            return None
        macros = real(given.dtype) | {
            "N": n,
            "LARGEST": options.get("largest", 0),
            "ORIENT": options.get("orient", True),
            "TASK": self.task,
            "POOLED": self.pooled,
            "BASELINE": options.get("baseline", 0),
        }
        if _is_small(given):
            return Kernel.of("small_points", macros)
        rows, teams = _teams(n, given.dtype)
        return Kernel.of("large_points", macros | {"ROWS": rows, "TEAMS": teams})

    def launched(
        self, kernel: Kernel, tile: Tile, given: Array, frame: Frame | None
    ) -> tuple[Float[Array, "pairs lanes"], Float[Array, "lanes"], Float[Array, "rows columns"]]:
        """The kernel's points, its weights and what else it found, each with its lanes last."""
        n, small, lanes = _size(given), _is_small(given), tile.lanes
        pairs = n * (n - 1) // 2
        turns = self.task in ("kWeights", "kSlopes")
        basis: Numbers = np.eye(n, dtype=given.dtype)
        z: Numbers = np.zeros(1, given.dtype) if frame is None else frame.z
        if frame is not None and turns:
            basis = frame.mirrors if small else frame.rotation
            z = z * frame.signs[::2] * frame.signs[1::2] if small else z
        drawn = given.ndim == 2
        if not drawn:
            given = conjugate(tile, jnp.asarray(basis).T, given) if turns and not small else given
            given = to_triangle(given) if small else to_triangle(given).T

        pool = tile.tiling.pool or min(max(lanes >> 12, WARP) if small else lanes >> 14 or 1, lanes)
        pools = lanes // pool
        triangles = (pairs, lanes) if small else (lanes, pairs)
        keeps = self.task == "kPoints" or (drawn and self.task == "kSlopes")
        sums = (pairs, pools) if small else (pools, n, n)
        found = {"kSigns": (n // 2, lanes), "kSlopes": triangles}.get(self.task, (1, 1))
        shapes = triangles if keeps else (1, 1), (lanes,), sums if self.pooled else found
        rows, teams = _teams(n, given.dtype)
        grid = (pools, WARP) if small else (-(-pools // teams), teams * n // rows)
        inputs = [packed(tile, pool), given, basis, z]
        points, w, rest = launch(kernel, *grid, inputs, [(shape, given.dtype) for shape in shapes])
        if small:
            return points, w, rest
        if self.pooled:
            return points, w, to_triangle(lanes_last(rest))
        return points.T, w, rest.T if self.task == "kSlopes" else rest

    def example(self, rng: np.random.Generator, *shapes: PyTree) -> Sequence[PyTree]:
        """Points well inside the domain, and a state with no symmetry."""
        like, *state = shapes
        n = _size(like)
        given = rng.uniform(-0.5, 0.5, (*like.shape[:-1], self.trial_lanes))
        given = given if like.ndim == 2 else (given - given.swapaxes(0, 1)) / np.sqrt(2 * n)
        mirrors = np.triu(rng.normal(size=(n - 1, n)))
        mirrors *= np.sqrt(2 / np.sum(mirrors**2, axis=1, keepdims=True))
        signs, z = rng.choice([-1.0, 1.0], n), np.linspace(1, 0.1, n // 2)
        rotation = np.diag(signs)
        for v in mirrors[::-1]:
            rotation -= np.outer(v, v @ rotation)
        half = rotation[:, ::2] * z @ rotation[:, 1::2].T
        upper = (half - half.T)[np.triu_indices(n, 1)].astype(like.dtype)
        frame = Frame._make((rotation, mirrors, signs, z)).astype(like.dtype)
        return [given.astype(like.dtype), *[upper, frame][2 - len(state) :]]


class Rotated(_Points):
    """Draws from their couplings."""

    task = "kPoints"

    def run(self, kernel: Kernel, tile: Tile, *couplings: PyTree, **options: PyTree) -> Array:
        return from_triangle(self.launched(kernel, tile, couplings[0], None)[0])


class Weights(_Points):
    """w of given points."""

    task = "kWeights"

    def run(self, kernel: Kernel, tile: Tile, *arguments: PyTree, **options: PyTree) -> Array:
        x, _, frame = arguments
        return self.launched(kernel, tile, x, frame)[1]


class Slopes(_Points):
    """w of given points, and its slopes in the user's basis."""

    task = "kSlopes"

    def run(self, kernel: Kernel, tile: Tile, *arguments: PyTree, **options: PyTree) -> PyTree:
        x, _, frame = arguments
        _, w, slopes = self.launched(kernel, tile, x, frame)
        slopes = slopes * _signs(frame) if _is_small(x) else slopes
        return w, to_triangle(conjugate(tile, frame.rotation, from_triangle(slopes)))


class DrawnSlopes(_Points):
    """Draws, their w and its slopes, in the state's frame."""

    task = "kSlopes"

    def run(self, kernel: Kernel, tile: Tile, *arguments: PyTree, **options: PyTree) -> PyTree:
        couplings, _, frame = arguments
        points, w, slopes = self.launched(kernel, tile, couplings, frame)
        signs = _signs(frame) if _is_small(couplings) else 1
        return points * signs, w, slopes * signs


class Redrawn(_Points):
    """Given points, made into draws from Q."""

    task = "kSigns"

    def run(self, kernel: Kernel, tile: Tile, *arguments: PyTree, **options: PyTree) -> Array:
        x, frame = arguments
        signs = self.launched(kernel, tile, x, frame)[2]
        return conjugate(tile, frame.rotation, flipped(x, signs))


class WeightedSums(_Points):
    """Each draw's w, and each pool's Σ (w − baseline) X. No point leaves the kernel."""

    task = "kWeights"
    pooled = True
    trial_pool = 64

    def run(self, kernel: Kernel, tile: Tile, *arguments: PyTree, **options: PyTree) -> PyTree:
        couplings, *_, frame = arguments
        _, w, sums = self.launched(kernel, tile, couplings, frame)
        sums = from_triangle(sums)
        if self.task == "kSigns" or not _is_small(couplings):
            sums = conjugate(tile, frame.rotation, sums)
        return jnp.where(tile.wanted, w, 0), sums


class DirectSums(WeightedSums):
    """The same for draws from Q, with equal weights."""

    task = "kSigns"
