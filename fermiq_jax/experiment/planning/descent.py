"""Descent on the rotations themselves.

A shot's least variance is hᵀλ, where (Σ s_t A_tᵀ C_t⁻¹ A_t) λ = h for the shares s_t. It is the
maximum over λ and c of 2hᵀλ − Σ s_t (2 c_tᵀ A_t λ − c_tᵀ C_t c_t). So its slope is that of the last
sum at fixed λ and c, and the solve needs no derivative.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from scipy import linalg

from fermiq_jax.common.arrays import Numbers
from fermiq_jax.experiment.chosen.cover import Cover
from fermiq_jax.experiment.features.features import Block
from fermiq_jax.experiment.features.outcomes import Settings, VectorOutcomes
from fermiq_jax.experiment.planning.wanted import Wanted
from fermiq_jax.experiment.planning.weights import floored
from fermiq_jax.kernels.matrices.haar import haar

_RATE = 0.03
_SHARE_RATE = 0.1
_RIDGE = 1e-10
Progress = Callable[[int, int], None]


class Coordinates:
    """Orthonormal ones for all the operators that real rotations, or complex ones, can measure."""

    def __init__(self, wanted: Wanted, real: bool) -> None:
        self.observables = observables = wanted.observables
        self.shape = len(wanted.space.counts), observables.orbitals, observables.orbitals
        self.real = real
        rng = np.random.default_rng(0)
        some = self.random(rng, 2 * (observables.orbitals + 1) ** 2)
        self.bases = {}
        for level in {level for block in observables.blocks for level in block}:
            rows = np.concatenate(observables.projectors(some[:, 0], level))
            values, vectors = np.linalg.eigh(rows.T @ rows)
            self.bases[level] = vectors[:, values > 1e-8 * values.max()]
        self.shapes: dict[Block, tuple[int, int]] = {
            (a, b): (self.bases[a].shape[1], self.bases[b].shape[1]) for a, b in observables.blocks
        }
        counts = {
            b: -(-math.prod(shape) // observables.size_of(b)) for b, shape in self.shapes.items()
        }
        # The operators' coordinates are fitted to their diagonals in random settings.
        cover = Cover(observables, some[: 5 * max(counts.values()) // 4 + 3])
        target = wanted.seen_by(cover)
        self.operators = np.concatenate(
            [
                linalg.solve(
                    a.T @ a, a.T @ np.concatenate(target.diagonals[:, place]), assume_a="pos"
                )
                for block, place in observables.places.items()
                for a in [np.concatenate(self.rows(cover.settings, block))]
            ]
        )
        missing = self.all_rows(cover.probes) @ self.operators - target.probed
        #: Whether these rotations can measure the operators at all.
        self.suffice = np.linalg.norm(missing) < 1e-9 * np.linalg.norm(target.probed)
        used = [
            counts[b] for b, place in observables.places.items() if target.probed[:, place].any()
        ]
        #: So many settings in general position cover the operators.
        self.fewest = max(used) + 1

    def random(self, rng: np.random.Generator, count: int) -> Settings:
        """Haar rotations of this kind."""
        normals = rng.normal(size=(count, *self.shape, 2))
        return np.asarray(haar(normals[..., 0] if self.real else normals @ [1, 1j]))

    def sides(self, settings: Numbers, block: Block) -> list[np.ndarray]:
        """A_t is the Kronecker product of these two."""
        return [
            self.observables.projectors(settings[:, -s], r) @ self.bases[r]
            for s, r in enumerate(block)
        ]

    def rows(
        self, settings: Settings, block: Block
    ) -> Float[np.ndarray, "t observables coordinates"]:
        up, down = self.sides(settings, block)
        both = up[:, :, None, :, None] * down[:, None, :, None]
        return both.reshape(len(up), self.observables.size_of(block), -1)

    def all_rows(self, settings: Settings, whitener: np.ndarray | None = None) -> np.ndarray:
        """A_t, or a matrix times it."""
        left = np.eye(self.observables.size) if whitener is None else whitener
        places = self.observables.places.items()
        return np.concatenate([left[..., p] @ self.rows(settings, b) for b, p in places], axis=-1)

    def means(self, settings: Array, dual: Float[Array, "coordinates operators"]) -> Array:
        """A_t λ, without A_t."""
        edges = np.cumsum([math.prod(shape) for shape in self.shapes.values()])[:-1]
        found = []
        for (block, shape), own in zip(self.shapes.items(), jnp.split(dual, edges), strict=True):
            up, down = self.sides(settings, block)
            product = jnp.einsum("tax,xyn,tby->tabn", up, own.reshape(*shape, -1), down)
            found.append(product.reshape(len(settings), -1, dual.shape[1]))
        return jnp.concatenate(found, axis=1)

    def generators(self, angles: Float[Numbers, "t species l l"]) -> Numbers:
        """Anti-Hermitian matrices."""
        return angles - angles.mT if self.real else angles - angles.mT + 1j * (angles + angles.mT)

    def rotated(self, u: Settings, angles: Float[np.ndarray, "t species l l"]) -> Settings:
        """By Cayley's rotation."""
        half = np.asarray(self.generators(angles)) / 2
        return np.linalg.solve(np.eye(u.shape[-1]) - half, u + half @ u)

    def work(self, settings: int) -> float:
        """The operations of one step."""
        size = len(self.operators)
        return settings * self.observables.size * size**2 + size**3 / 3


def descend(
    coordinates: Coordinates,
    start: Settings,
    guess: VectorOutcomes,
    noise: float,
    steps: int,
    progress: Progress,
) -> tuple[Settings, Float[np.ndarray, "settings"]]:
    """The rotations and the shares after so many steps of Adam. Call it in double precision."""
    observables = coordinates.observables
    h = coordinates.operators
    table = guess.values(np.eye(observables.size))

    @jax.jit
    @jax.grad
    def slope(angles: Array, u: Array, dual: Array, c: Array, squares: Array) -> Array:
        # Each step starts from the angles 0, so the first order of the rotation is enough.
        rotated = u + coordinates.generators(angles) @ u
        spread = (1 - noise) * jnp.sum(guess.probabilities(rotated).reshape(len(u), -1) * squares)
        return spread - 2 * jnp.sum(c * coordinates.means(rotated, dual))

    optimiser = optax.adam(optax.cosine_decay_schedule(_RATE, steps, 0.02), b2=0.99)
    still = jnp.zeros(start.shape)
    memory = optimiser.init(still)
    update = jax.jit(optimiser.update)
    u = start
    shares = np.full(len(u), 1 / len(u))
    for step in range(steps):
        probabilities = (1 - noise) * guess.probabilities(u).reshape(len(u), -1) + noise / len(
            table
        )
        means = probabilities @ table
        covariances = (
            np.array([table.T * p @ table for p in probabilities])
            - means[:, :, None] * means[:, None]
        )
        whitener = np.linalg.inv(np.linalg.cholesky(covariances))
        rows = np.concatenate(coordinates.all_rows(u, whitener * np.sqrt(shares)[:, None, None]))
        normal = rows.T @ rows
        normal[np.diag_indices(len(h))] += _RIDGE * normal.diagonal().mean()
        # SciPy's solvers have threads of their own, which would fight NumPy's at every step.
        dual = np.linalg.solve(normal, h)
        white = (rows @ dual).reshape(len(u), observables.size, -1) / np.sqrt(shares)[:, None, None]
        c = whitener.mT @ white
        gains = (white**2).sum(axis=(1, 2))
        squares = ((table @ c - (means[:, None] @ c)) ** 2).sum(axis=-1)
        scale = shares / (shares @ gains)
        change, memory = update(
            slope(still, u, dual, c * scale[:, None, None], squares * scale[:, None]), memory
        )
        u = coordinates.rotated(u, np.asarray(change))
        shares = floored(shares * gains**_SHARE_RATE)
        progress(step + 1, steps)
    return u, shares
