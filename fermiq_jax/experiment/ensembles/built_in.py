"""The ensembles that fermiq brings: rotations of the Majoranas, and of the orbitals.

Signed permutations and Haar rotations of the 2M Majoranas have the same first three moments, and
so the same measurement channel (Wan, Huggins, Lee and Babbush, arXiv:2207.13723). Orbital rotations
keep the number of particles (Low, arXiv:2208.08964).
"""

import abc
from collections.abc import Sequence
from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fermiq_jax.common.arrays import Numbers, lanes_first, lanes_last, real_dtype
from fermiq_jax.errors import InputError
from fermiq_jax.experiment.device.circuits import orbital_gates
from fermiq_jax.experiment.ensembles.ensemble import Ensemble, Settings
from fermiq_jax.experiment.ensembles.orbital import as_given, filled_orbitals, on_all_modes
from fermiq_jax.experiment.ensembles.orbital_faults import fault_of_unitaries
from fermiq_jax.experiment.features.features import DiagonalObservables
from fermiq_jax.experiment.features.orbital import OrbitalObservables
from fermiq_jax.kernels.matrices.haar import haar
from fermiq_jax.kernels.tile import Stream, Tile, Words, map_tiles
from fermiq_jax.kernels.tiling import Tiling
from fermiq_jax.kernels.vectors.determinants import complex_normals, joined
from fermiq_jax.spaces.slater import SlaterSpace
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.state import State


class _OnDevice(Ensemble):
    """It can draw a tile of settings inside a compiled function too."""

    @abc.abstractmethod
    def draw_tile(self, tile: Tile, modes: int) -> Array:
        """Lanes first."""

    @eqx.filter_jit
    def simulated(self, key: Words, modes: int, count: int, tiling: Tiling) -> Array:
        return map_tiles(lambda tile: lanes_last(self.draw_tile(tile, modes)), key, count, tiling)


class Haar(_OnDevice):
    """Uniform on the orthogonal group O(2M)."""

    name = "haar"

    def draw(self, rng: np.random.Generator, modes: int, count: int) -> np.ndarray:
        return np.asarray(haar(rng.normal(size=(count, 2 * modes, 2 * modes))))

    def draw_tile(self, tile: Tile, modes: int) -> Array:
        normals = tile.normal(Stream.DIRECTIONS, 4 * modes**2).astype(real_dtype())
        return jnp.asarray(haar(lanes_first(normals.reshape(2 * modes, 2 * modes, -1))))


class Permutations(_OnDevice):
    """Uniform signed permutations, counted from 1. Their circuits are Clifford."""

    name = "permutations"

    def size(self, modes: int) -> int:
        return 2 * modes

    def draw(self, rng: np.random.Generator, modes: int, count: int) -> np.ndarray:
        u = rng.random((count, 2, 2 * modes))
        return ((u[:, 0].argsort() + 1) * np.where(u[:, 1] < 0.5, -1, 1)).astype(np.int32)

    def draw_tile(self, tile: Tile, modes: int) -> Array:
        order, signs = jnp.split(tile.symmetric_uniform(Stream.DIRECTIONS, 4 * modes).T, 2, axis=1)
        return (jnp.argsort(order) + 1) * jnp.where(signs < 0, -1, 1)


class Orbitals(_OnDevice):
    """Haar unitaries of all the modes, as one species. The shots lie in the Slater space."""

    name = "orbitals"
    species = 1
    array = "unitaries"

    def orbitals(self, modes: int) -> int:
        """L."""
        if modes % self.species:
            raise InputError(
                f"{modes} modes cannot be parted into up and down; use orbitals", "modes"
            )
        return modes // self.species

    def draw(self, rng: np.random.Generator, modes: int, count: int) -> np.ndarray:
        size = self.orbitals(modes)
        normals = rng.normal(size=(count, self.species, size, 2 * size)).view(complex)
        return as_given(np.asarray(haar(normals)))

    def draw_tile(self, tile: Tile, modes: int) -> Array:
        shape = self.species, *[self.orbitals(modes)] * 2
        return jnp.asarray(
            haar(lanes_first(joined(complex_normals(tile, Stream.DIRECTIONS, *shape))))
        )

    def fault(self, settings: np.ndarray, shots: int) -> str | None:
        return fault_of_unitaries(settings, shots)

    def gates(self, setting: np.ndarray) -> list[str]:
        return list(orbital_gates(on_all_modes(setting.reshape(self.species, *setting.shape[-2:]))))

    def on_qubits(self, setting: np.ndarray, modes: Int[np.ndarray, "m"]) -> list[str]:
        blocks = setting.reshape(self.species, *setting.shape[-2:])
        if (modes == np.arange(len(modes))).all():
            return self.gates(setting)
        if self.species == 1:
            return self.gates(blocks[0][np.ix_(modes, modes)])
        return [*orbital_gates(blocks[0]), *orbital_gates(blocks[1], len(modes) // 2)]

    def features(self, space: Space) -> DiagonalObservables:
        return OrbitalObservables(cast(SlaterSpace, space), ())

    def in_sector(
        self, bits: Bool[np.ndarray, "count m"], space: Space
    ) -> Bool[np.ndarray, "count"]:
        counts = enumerate(cast(SlaterSpace, space).counts)
        return np.all([bits[:, s :: self.species].sum(axis=1) == n for s, n in counts], axis=0)

    def matrices_on_host(self, settings: np.ndarray) -> np.ndarray:
        return np.asarray(settings, complex)

    def space(self, modes: int, electrons: int | Sequence[int] | None = None) -> SlaterSpace:
        if electrons is None:
            raise InputError("under jit the bits cannot be counted; give electrons")
        space = SlaterSpace(self.orbitals(modes), electrons)
        if len(space.counts) != self.species:
            form = ("one number", "(up, down)")[self.species - 1]
            raise InputError(f"for these unitaries, give electrons as {form}", "electrons")
        return space

    def points(self, settings: Settings, bits: Bool[Numbers, "count m"], space: Space) -> Array:
        return filled_orbitals(settings, bits, cast(SlaterSpace, space))

    def modes(self, settings: Settings) -> int:
        return settings.shape[-1] * self.species

    def measured_in(self, state: State) -> Space:
        self.orbitals(state.modes)
        return SlaterSpace.of_state(state, self.species)

    def matrices(self, settings: Settings) -> Array:
        return jnp.asarray(settings)

    def one_body(self, settings: np.ndarray, means: Float[np.ndarray, "count m"]) -> np.ndarray:
        u = settings.reshape(len(means), self.species, *settings.shape[-2:]) + 0j
        filled = means.reshape(len(means), -1, self.species).mT
        excess = filled - filled.mean(axis=-1, keepdims=True)
        return ((u * excess[..., None]).mT @ u.conj()).reshape(len(means), -1).view(float)


class SpinOrbitals(Orbitals):
    """Independent Haar unitaries for the up and the down modes."""

    name = "spin-orbitals"
    species = 2
