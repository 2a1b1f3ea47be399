"""Simulated measurement records."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray

from fermiq_jax.common import limits
from fermiq_jax.common.arguments import whole_number
from fermiq_jax.common.arrays import lanes_last
from fermiq_jax.experiment.ensembles.ensemble import Ensemble, ensemble_named
from fermiq_jax.experiment.random.records import Records
from fermiq_jax.kernels.tile import Tile, Words, key_words, map_tiles, tile_rows
from fermiq_jax.kernels.tiling import Tiling
from fermiq_jax.states.q_function import prepare_sampler
from fermiq_jax.states.state import QSampler, State, admit, modes_of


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
    ensemble = ensemble_named(rotations, "rotations")
    shots = whole_number(shots, "shots")
    modes_of(state)
    space = ensemble.measured_in(state)
    state = admit(space, state)
    samples, tiling = space.batch(samples, max(state.draw_floats(weighing=False), space.modes**2))
    limits.require(samples * shots * space.modes, limits.ARRAY_BYTES, "the number of bits", "shots")
    settings = ensemble.simulated(key_words(key), space.modes, samples, tiling)
    bits = _measure(prepare_sampler(state), key_words(key), settings, tiling, ensemble, shots)
    return Records.of(ensemble, settings, bits, space.parameters.get("electrons"))


@eqx.filter_jit
def _measure(
    sampler: QSampler, key: Words, settings: Array, tiling: Tiling, ensemble: Ensemble, shots: int
) -> Bool[Array, "settings ... m"]:
    def measure(tile: Tile) -> Array:
        o = lanes_last(ensemble.matrices(settings[tile_rows(tile, len(settings))]))
        if shots == 1:
            return sampler.measure(o, tile)
        return lax.map(
            lambda turn: sampler.measure(o, tile.fork(turn)), lax.iota(jnp.uint32, shots)
        )

    return map_tiles(measure, key, len(settings), tiling)
