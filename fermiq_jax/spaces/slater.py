"""The space of Slater determinants with fixed numbers of particles.

Haar-random determinants |φ⟩ resolve the identity of their sector, of dimension d. So Q(φ) = ⟨φ|ρ|φ⟩
is a probability density, and w = d Q its weight. A measurement after a random orbital rotation is a
draw from Q (Low, arXiv:2208.08964).
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Inexact

from fermiq_jax.common import limits
from fermiq_jax.common.arguments import whole_number
from fermiq_jax.common.arrays import (
    ArrayLike,
    Either,
    Numbers,
    as_inexact,
    concrete,
    is_traced,
    matmul,
    real_dtype,
)
from fermiq_jax.common.foreign import Json
from fermiq_jax.errors import InputError, under_key
from fermiq_jax.inputs import checks
from fermiq_jax.kernels.matrices.elimination import multiply
from fermiq_jax.kernels.tile import Stream, Tile, map_matrices
from fermiq_jax.kernels.vectors.determinants import Split, complex_normals, joined, orthonormalise
from fermiq_jax.spaces.phase_space import PhaseSpace
from fermiq_jax.spaces.protocols import AnyState, LinearEvolution, Solvable, SpaceKeys, Weighted
from fermiq_jax.spaces.space import Distribution, Parameters, Points, Space

_TOLERANCE = 1e-4
_MOST_LISTED = 8


@jax.tree_util.register_static
@dataclass(frozen=True)
class SlaterSpace(Space):
    """Determinants |φ⟩ of N particles in L orbitals, with Q = ⟨φ|ρ|φ⟩ and total mass C(L, N).

    A point is complex and (M, N). Its orthonormal columns are the filled orbitals, the up ones
    first.

    Args:
        orbitals: L.
        electrons: N for one species on M = L modes, or (up, down) for two on M = 2L modes, in the
            order 2·orbital + spin.

    Raises:
        InputError: If a species has more electrons than there are orbitals.

    >>> space = fq.SlaterSpace(4, (2, 1))
    >>> space.modes, space.states, space.sample(key, 5).shape
    (8, 24, (5, 8, 3))
    """

    orbitals: int
    electrons: int | tuple[int, int]

    name = "slater"
    forms: ClassVar = {
        "greens_function": "observables.slater.two_point:SlaterTwoPoint",
        "rdm2": "observables.slater.rdm:SlaterRdm2",
        "density_correlations": "observables.slater.densities:SlaterDensities",
        "energy": "observables.slater.energy:SlaterEnergy",
        "operators": "observables.slater.minors:SlaterOperators",
        "wehrl_entropy": "observables.slater.entropy:SlaterEntropies",
    }
    conventions: ClassVar = {
        "points": "columns are filled orbitals, up first; with two species, row 2 * orbital + spin",
        "log_det": "0 in the Slater space",
    }

    def __init__(self, orbitals: int, electrons: int | Sequence[int]) -> None:
        orbitals = whole_number(orbitals, "orbitals")
        given = np.atleast_1d(electrons).tolist()
        counts = tuple(whole_number(count, "electrons", 0) for count in given)
        if len(counts) not in (1, 2) or max(counts) > orbitals:
            fix = f"each at most the {orbitals} orbitals"
            raise InputError(f"electrons must be one number or (up, down), {fix}", "electrons")
        limits.require(len(counts) * orbitals, limits.MODES, "the number of modes", "orbitals")
        object.__setattr__(self, "orbitals", orbitals)
        object.__setattr__(self, "electrons", counts if len(counts) == 2 else counts[0])

    @classmethod
    def on_modes(cls, modes: int, electrons: int | Sequence[int]) -> "SlaterSpace":
        if modes % (species := max(np.size(electrons), 1)):
            problem = f"{modes} modes cannot be parted into up and down"
            raise InputError(f"{problem}; give electrons as one number", "electrons")
        return cls(modes // species, electrons)

    @classmethod
    def of_state(cls, state: Weighted, species: int | None = None) -> "SlaterSpace":
        """The state's own sector. By default it has two species, if both have fixed numbers."""
        own = state.own_sector()
        if isinstance(own, SlaterSpace) and species in (None, len(own.counts)):
            return own
        if is_traced(state):
            raise InputError("the sector of a traced state is not known; pass the space")
        occupations = np.asarray(state.occupations)
        space = cls(state.modes, round(occupations.sum()))
        if species != 1 and not state.modes % 2:
            two = cls(state.modes // 2, [round(occupations[spin::2].sum()) for spin in (0, 1)])
            space = two if species or state.in_slater_space(two) is not None else space
        space.admit(state)
        return space

    @classmethod
    def from_config(cls, config: SpaceKeys, system: Solvable) -> "SlaterSpace":
        """Where the config names no sector that is sure to hold the state, it is solved at once."""
        asked = None if config.electrons is None else cls.on_modes(system.modes, config.electrons)
        if isinstance(system.sector, SlaterSpace) and asked in (None, system.sector):
            return system.sector
        with under_key("subsystem" if config.subsystem else "state"):
            state = system.settle()
            return asked or cls.of_state(state)

    @classmethod
    def from_parameters(cls, parameters: Parameters) -> "SlaterSpace":
        return cls.on_modes(int(parameters["modes"]), parameters["electrons"])

    @property
    def counts(self) -> tuple[int, ...]:
        """The particles of each species."""
        return (self.electrons,) if isinstance(self.electrons, int) else self.electrons

    @property
    def modes(self) -> int:  # type: ignore[override]
        """M."""
        return len(self.counts) * self.orbitals

    @property
    def states(self) -> int:
        """The dimension d of the sector."""
        return math.prod(math.comb(self.orbitals, count) for count in self.counts)

    @property
    def point(self) -> jax.ShapeDtypeStruct:
        shape = self.modes, sum(self.counts)
        return jax.ShapeDtypeStruct(shape, np.result_type(real_dtype(), np.complex64))

    @property
    def log_mass(self) -> float:
        """ln d."""
        return math.log(self.states)

    @property
    def parameters(self) -> Json:
        electrons = self.electrons if isinstance(self.electrons, int) else list(self.electrons)
        return {"modes": self.modes, "space": "slater", "electrons": electrons}

    @property
    def prefers_direct(self) -> bool:
        return True

    def log_determinant_moment(self, t: np.ndarray | float, slope: bool = False) -> np.ndarray:
        # ln E_p[w^t] for a determinant, or its slope in t. w / d is a product of beta variates.
        from scipy.special import digamma, gammaln

        pairs = [(j, j + self.orbitals - n) for n in self.counts for j in range(1, n + 1)]
        if slope:
            slopes = (digamma(a + t) - digamma(b + t) for a, b in pairs)
            return np.asarray(self.log_mass + sum(slopes) + 0 * t)
        terms = (gammaln(a + t) - gammaln(a) - gammaln(b + t) + gammaln(b) for a, b in pairs)
        return np.asarray(t * self.log_mass + sum(terms))

    @property
    def determinant_entropy(self) -> float:
        """The Wehrl entropy of any determinant."""
        return self.log_mass - float(self.log_determinant_moment(1, slope=True))

    def species(self, x: Either) -> Iterator[Either]:
        # The blocks of points that have their lanes last.
        edges = itertools.pairwise(itertools.accumulate(self.counts, initial=0))
        return (x[spin :: len(self.counts), a:b] for spin, (a, b) in enumerate(edges))

    def assemble(self, blocks: Sequence[Split]) -> Complex[Array, "m n lanes"]:
        up, *rest = blocks
        if not rest:
            return joined(up)
        down = jnp.pad(rest[0], ((0, 0), (up.shape[1], 0), (0, 0), (0, 0)))
        up = jnp.pad(up, ((0, 0), (0, rest[0].shape[1]), (0, 0), (0, 0)))
        return joined(jnp.stack([up, down], axis=1).reshape(self.modes, *up.shape[1:]))

    def base_law(self, polar: bool = False) -> "HaarDistribution":
        return HaarDistribution(self)

    def admit(self, state: AnyState) -> AnyState:
        admitted = state.in_slater_space(self)
        if admitted is None:
            fix = "use the Gaussian space, or fix its numbers"
            raise InputError(f"the state does not lie in {self}: {self._spread_of(state)}; {fix}")
        return admitted

    def _spread_of(self, state: Weighted) -> str:
        """How its weight is spread over the numbers of particles, in words."""
        weights = None if is_traced(state) else state.number_weights(len(self.counts))
        if weights is None:
            mean = float(np.sum(state.occupations))
            return f"it has {mean:.6g} particles on average, and is no determinant of that sector"
        listed = sorted(
            (item for item in np.ndenumerate(weights) if item[1] > 1e-12), key=lambda s: -s[1]
        )
        cells = [f"{w:.3g} at {s if len(s) > 1 else s[0]}" for s, w in listed[:_MOST_LISTED]]
        numbers = "(up, down)" if len(self.counts) > 1 else "the number of particles"
        return (
            f"its weights by {numbers} are {', '.join(cells)}{', …' * (len(listed) > len(cells))}"
        )

    def log_weight(self, state: Weighted, x: ArrayLike) -> Float[Array, "*batch"]:
        return jnp.log(jnp.maximum(_weights(state, as_inexact(x).astype(self.point.dtype)), 0))

    def of_a_part(self, modes: int) -> Space:
        return PhaseSpace.pure(modes)

    def rotation_by(self, motion: LinearEvolution) -> Complex[Numbers, "m m"]:
        u = motion.orbital_rotation(len(self.counts))
        if u is None:
            problem = f"this Hamiltonian leads out of {self}, where the records lie"
            raise InputError(f"{problem}; use one that conserves their numbers", "hamiltonian")
        return u

    def transform(self, matrix: Array, x: Complex[Array, "m n lanes"], tile: Tile) -> Array:
        return multiply(matrix, x)

    def exact_relative_entropy(self, state: Weighted) -> float | None:
        """A determinant's, which is known by its natural occupations of 0 and 1."""
        n = np.linalg.eigvalsh(state.normal)
        return None if abs(n * (1 - n)).max() > 1e-12 else self.log_mass - self.determinant_entropy

    def log_scaling(self, x: Complex[ArrayLike, "*batch m n"]) -> Float[Array, "*batch"]:
        """ln S, which is 0 for every determinant.

        Args:
            x: Orbitals, (..., M, N).

        Returns:
            Zeros, (...). Under `jit`, what is no point of the space gives −inf.

        Raises:
            InputError: If the columns are not orthonormal, or mix the spins.
        """
        phi = as_inexact(checks.numbers(x, "x"))
        species = len(self.counts)
        if phi.shape[-2:] != self.point.shape:
            raise InputError(
                f"points of {self} have shape {self.point.shape}, not {phi.shape}", "x"
            )
        own = np.arange(self.modes)[:, None] % species == np.repeat(range(species), self.counts)
        kept = jnp.where(jnp.broadcast_to(own, phi.shape), phi, 0)
        gram = matmul(kept.conj().mT, kept)
        gaps = abs(phi - kept), abs(gram - jnp.broadcast_to(jnp.eye(gram.shape[-1]), gram.shape))
        valid = jnp.all(jnp.concatenate(gaps, axis=-2) <= _TOLERANCE, axis=(-2, -1))
        if (known := concrete(valid)) is not None and not known.all():
            spins = ", with the up ones first and on the even rows" * (species - 1)
            raise InputError(f"the columns of a point must be orthonormal orbitals{spins}", "x")
        return jnp.where(valid, 0.0, -jnp.inf)


class HaarDistribution(Distribution):
    """The first N columns of a Haar unitary, for each species."""

    space: SlaterSpace = eqx.field(static=True)

    def draw(self, tile: Tile) -> Points:
        orbitals = self.space.orbitals
        blocks = []
        for spin, count in enumerate(self.space.counts):
            block = jnp.zeros((orbitals, 0, 2, tile.lanes))
            if count:
                normals = complex_normals(tile.fork(spin), Stream.DIRECTIONS, orbitals, count)
                block = orthonormalise(tile, normals)[0]
            blocks.append(block)
        return Points(tile.stage(self.space.assemble, blocks), jnp.zeros(tile.lanes))


@eqx.filter_jit
def _weights(state: Weighted, x: Inexact[Array, "*batch m n"]) -> Float[Array, "*batch"]:
    return map_matrices(state.make_weigher(on_edge=True), x, state.draw_floats(weighing=True))
