"""Simulated measurement records of a known state.

After the rotation of each setting, the bits are drawn from the Born probabilities ⟨b| U ρ U† |b⟩.
"""

from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from fermiq_jax.common import limits
from fermiq_jax.common.arguments import whole_number
from fermiq_jax.common.arrays import Numbers, lanes_last, to_device
from fermiq_jax.errors import InputError
from fermiq_jax.experiment.designs import Design
from fermiq_jax.experiment.device.tally import Tally
from fermiq_jax.experiment.device_records import DeviceRecords
from fermiq_jax.experiment.ensembles.ensemble import Ensemble, ensemble_named
from fermiq_jax.experiment.features.outcomes import VectorOutcomes
from fermiq_jax.experiment.random.records import Records
from fermiq_jax.kernels.tile import Tile, Words, key_words, map_tiles, tile_rows
from fermiq_jax.kernels.tiling import Tiling
from fermiq_jax.spaces.ci_layout import ci_shape
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.states.q_function import prepare_sampler
from fermiq_jax.states.state import QSampler, State, admit, modes_of, require_modes

_MOST_ROTATED_STRINGS = 500


def simulate_records(
    key: PRNGKeyArray, state: State, samples: int, rotations: str | Design = "haar", shots: int = 1
) -> Records | DeviceRecords:
    """Measure a known state after rotations O, with P(b | O) = Tr[ρ Λ(Oᵀ X_b O)].

    Args:
        key: A JAX random key.
        state: The state. Orbital rotations need fixed numbers of particles.
        samples: The number T of random settings. For a design, the shots in all.
        rotations: A `Design`, or an ensemble: "haar", "permutations", "orbitals" for one species,
            or "spin-orbitals" for two.
        shots: How often each random setting is run. Above 1, `bits` is (T, shots, M).

    Returns:
        Records, for any estimator.

    Raises:
        InputError: If the state does not suit the rotations, or the bits would not fit in memory.

    >>> fq.simulate_records(key, fq.GaussianState.from_occupations([0, 1]), 8).bits.shape
    (8, 2)
    """
    shots = whole_number(shots, "shots")
    modes_of(state)
    if isinstance(rotations, Design):
        if shots != 1:
            raise InputError(
                "a design splits the total among its settings; leave shots out", "shots"
            )
        return _of_a_design(key_words(key), state, samples, rotations.for_modes(state.modes))
    ensemble = ensemble_named(rotations, "rotations")
    space = ensemble.measured_in(state)
    state = admit(space, state)
    samples, tiling = space.batch(samples, max(state.draw_floats(weighing=False), space.modes**2))
    limits.require(samples * shots * space.modes, limits.ARRAY_BYTES, "the number of bits", "shots")
    settings = ensemble.simulated(key_words(key), space.modes, samples, tiling)
    bits = _measure(prepare_sampler(state), key_words(key), settings, tiling, ensemble, shots)
    return Records.of(ensemble, settings, bits, space.parameters.get("electrons"))


def _of_a_design(key: Words, state: State, total: int, design: Design) -> Records | DeviceRecords:
    require_modes(state, design.modes)
    ensemble = design.kind
    space = ensemble.measured_in(state)
    state = admit(space, state)
    shots = design.shots(total)
    settings = design.rotations
    if ensemble.species:
        settings = settings.reshape(len(design), ensemble.species, *settings.shape[-2:])
    electrons = space.parameters.get("electrons")
    if ensemble.species and max(ci_shape(cast(SlaterSpace, space))) <= _MOST_ROTATED_STRINGS:
        # Each setting rotates the state once, however many shots it has.
        outcomes = VectorOutcomes(cast(SlaterSpace, space), state.ci_vectors())
        rng = np.random.default_rng(np.asarray(key))
        return design.with_shots(
            [outcomes.tally(rng, u, n) for u, n in zip(settings, shots, strict=True)], electrons
        )
    _, tiling = space.batch(
        min(total, 2**12), max(state.draw_floats(weighing=False), space.modes**2)
    )
    limits.require(total * (space.modes + 4), limits.ARRAY_BYTES, "the number of bits", "samples")
    rows = np.repeat(np.arange(len(design), dtype=np.int32), shots)
    bits = _measure(prepare_sampler(state), key, to_device(settings), tiling, ensemble, 1, rows)
    return design.with_shots(
        [Tally.of(own) for own in np.split(np.asarray(bits), np.cumsum(shots)[:-1])], electrons
    )


@eqx.filter_jit
def _measure(
    sampler: QSampler,
    key: Words,
    settings: Array,
    tiling: Tiling,
    ensemble: Ensemble,
    shots: int,
    rows: Int[Numbers, "runs"] | None = None,
) -> Bool[Array, "runs ... m"]:
    """Each setting once, or those that `rows` lists."""
    count = len(settings if rows is None else rows)

    def measure(tile: Tile) -> Array:
        own = tile_rows(tile, count)
        o = lanes_last(ensemble.matrices(settings[own if rows is None else rows[own]]))
        if shots == 1:
            return sampler.measure(o, tile)
        return lax.map(
            lambda shot: sampler.measure(o, tile.fork(shot)), lax.iota(jnp.uint32, shots)
        )

    return map_tiles(measure, key, count, tiling)
