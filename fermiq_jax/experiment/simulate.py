"""Simulated measurement records."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from fermiq_jax.common import limits
from fermiq_jax.common.arguments import whole_number
from fermiq_jax.common.arrays import lanes_first, lanes_last, real_dtype
from fermiq_jax.experiment.designs import SPECIES, checked_ensemble, haar, orbitals_of
from fermiq_jax.experiment.ensembles.majorana import dense_rotations
from fermiq_jax.experiment.random.records import Records
from fermiq_jax.kernels.tile import Stream, Tile, Words, key_words, map_tiles
from fermiq_jax.kernels.tiling import Tiling
from fermiq_jax.kernels.vectors.determinants import complex_normals, joined
from fermiq_jax.spaces.phase_space import PhaseSpace
from fermiq_jax.states.admission import admit, space_for
from fermiq_jax.states.q_function import prepare_sampler
from fermiq_jax.states.state import QSampler, State, modes_of


def simulate_records(
    key: PRNGKeyArray, state: State, samples: int, rotations: str = "haar", shots: int = 1
) -> Records:
    """Measure a state after random rotations O, with P(b | O) = Tr[ρ Λ(Oᵀ X_b O)].

    `rotations` is "haar", stored as (T, 2M, 2M), or "permutations", stored as (T, 2M).
    "orbitals" and "spin-orbitals" give the unitaries of one species or two, for a state with fixed
    numbers of particles.
    Each of the T = `samples` settings is run `shots` times. Then `bits` is (T, shots, M).

    >>> fq.simulate_records(key, fq.GaussianState.from_occupations([0, 1]), 8).bits.shape
    (8, 2)
    """
    ensemble, shots = checked_ensemble(rotations, "rotations"), whole_number(shots, "shots")
    space: Any = PhaseSpace.pure(modes_of(state))
    if ensemble in SPECIES:
        orbitals_of(space.modes, ensemble)
        space = space_for(state, SPECIES[ensemble])
    state = admit(space, state)
    samples, tiling = space.batch(samples, max(state.draw_floats(weighing=False), space.modes**2))
    limits.require(samples * shots * space.modes, limits.ARRAY_BYTES, "the number of bits", "shots")
    sampler, words = prepare_sampler(state), key_words(key)
    found = _simulate(sampler, words, space.modes, samples, tiling, ensemble, shots)
    return (
        Records.from_unitaries(*found, space.electrons) if ensemble in SPECIES else Records(*found)
    )


def _draw_rotations(tile: Tile, modes: int, ensemble: str) -> Array:
    """Lanes first."""
    n = 2 * modes
    if ensemble in SPECIES:
        shape = SPECIES[ensemble], *[orbitals_of(modes, ensemble)] * 2
        return haar(lanes_first(joined(complex_normals(tile, Stream.DIRECTIONS, *shape))))
    if ensemble == "haar":
        normals = tile.normal(Stream.DIRECTIONS, n * n).astype(real_dtype())
        return haar(lanes_first(normals.reshape(n, n, -1)))
    u = tile.symmetric_uniform(Stream.DIRECTIONS, 2 * n).T
    return (jnp.argsort(u[:, :n]) + 1) * jnp.where(u[:, n:] < 0, -1, 1)


@eqx.filter_jit
def _simulate(
    sampler: QSampler,
    key: Words,
    modes: int,
    samples: int,
    tiling: Tiling,
    ensemble: str,
    shots: int,
) -> tuple[Array, Array]:
    def measure(tile: Tile) -> tuple[Array, Array]:
        chosen = _draw_rotations(tile, modes, ensemble)
        o = lanes_last(chosen if ensemble in SPECIES else dense_rotations(chosen))
        if shots == 1:
            return lanes_last(chosen), sampler.measure(o, tile)
        turns = lax.iota(jnp.uint32, shots)
        return lanes_last(chosen), lax.map(lambda t: sampler.measure(o, tile.fork(t)), turns)

    return map_tiles(measure, key, samples, tiling)
