"""Simulated measurement records."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from fermiq_jax.errors import InputError, suggest
from fermiq_jax.experiment.records import Records, dense_rotations
from fermiq_jax.kernels.arrays import lanes_first, lanes_last, real_dtype
from fermiq_jax.kernels.tile import Stream, Tile, Words, key_words, map_tiles
from fermiq_jax.kernels.tiling import Tiling
from fermiq_jax.spaces.phase_space import PhaseSpace
from fermiq_jax.states.q_function import prepare_sampler
from fermiq_jax.states.state import QSampler, State

_ENSEMBLES = ("haar", "permutations")


def simulate_records(
    key: PRNGKeyArray, state: State, samples: int, rotations: str = "haar"
) -> Records:
    """Measure a state after random rotations O, with P(b | O) = Tr[ρ Λ(Oᵀ X_b O)].

    `rotations` is "haar", stored as (T, 2M, 2M), or "permutations", stored as (T, 2M).

    >>> fq.simulate_records(key, fq.GaussianState.from_occupations([0, 1]), 8).bits.shape
    (8, 2)
    """
    if rotations not in _ENSEMBLES:
        raise InputError(f"unknown rotations {rotations!r}; {suggest(rotations, _ENSEMBLES)}")
    samples, tiling = PhaseSpace.pure(state.modes).batch(samples, state.draw_floats(weighing=False))
    sampler, n = prepare_sampler(state), 2 * state.modes
    return Records(*_simulate(sampler, key_words(key), n, samples, tiling, rotations == "haar"))


@eqx.filter_jit
def _simulate(
    sampler: QSampler, key: Words, n: int, samples: int, tiling: Tiling, haar: bool
) -> tuple[Array, Array]:
    def measure(tile: Tile) -> tuple[Array, Array]:
        if haar:
            normals = tile.normal(Stream.DIRECTIONS, n * n).astype(real_dtype())
            q, r = jnp.linalg.qr(lanes_first(normals.reshape(n, n, -1)))
            chosen = q * jnp.sign(jnp.diagonal(r, axis1=1, axis2=2))[:, None]
        else:
            u = tile.symmetric_uniform(Stream.DIRECTIONS, 2 * n).T
            chosen = (jnp.argsort(u[:, :n]) + 1) * jnp.where(u[:, n:] < 0, -1, 1)
        return lanes_last(chosen), sampler.measure(lanes_last(dense_rotations(chosen)), tile)

    return map_tiles(measure, key, samples, tiling)
