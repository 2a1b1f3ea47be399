"""The space of Slater determinants with fixed numbers of particles."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from fermiq_jax.common import limits
from fermiq_jax.common.arguments import whole_number
from fermiq_jax.common.arrays import ArrayLike, as_inexact, concrete, matmul, real_dtype
from fermiq_jax.errors import InputError
from fermiq_jax.inputs import checks
from fermiq_jax.kernels.tile import Stream, Tile
from fermiq_jax.kernels.vectors.determinants import Split, complex_normals, joined, orthonormalise
from fermiq_jax.spaces.space import Law, Points, Space

_TOLERANCE = 1e-4


@jax.tree_util.register_static
@dataclass(frozen=True)
class SlaterSpace(Space):
    """Determinants |φ⟩ of N particles in L orbitals, with Q = ⟨φ|ρ|φ⟩ and total mass C(L, N).

    `electrons` is N for one species on M = L modes, or (up, down) for two on M = 2L modes, in the
    order 2·orbital + spin. A point is complex and (M, N). Its orthonormal columns are the filled
    orbitals, the up ones first.

    >>> space = fq.SlaterSpace(4, (2, 1))
    >>> space.modes, space.states, space.sample(key, 5).shape
    (8, 24, (5, 8, 3))
    """

    orbitals: int
    electrons: int | tuple[int, int]

    def __init__(self, orbitals: int, electrons: int | Sequence[int]) -> None:
        orbitals, given = whole_number(orbitals, "orbitals"), np.atleast_1d(electrons).tolist()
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
    def parameters(self) -> dict[str, Any]:
        electrons = self.electrons if isinstance(self.electrons, int) else list(self.electrons)
        return {"modes": self.modes, "space": "slater", "electrons": electrons}

    @property
    def prefers_direct(self) -> bool:
        return True

    def log_determinant_moment(self, t: Any, slope: bool = False) -> Any:
        # ln E_p[w^t] for a determinant, or its slope in t. w / d is a product of beta variates.
        from scipy.special import digamma, gammaln

        pairs = [(j, j + self.orbitals - n) for n in self.counts for j in range(1, n + 1)]
        if slope:
            return self.log_mass + sum(digamma(a + t) - digamma(b + t) for a, b in pairs) + 0 * t
        terms = (gammaln(a + t) - gammaln(a) - gammaln(b + t) + gammaln(b) for a, b in pairs)
        return t * self.log_mass + sum(terms)

    @property
    def determinant_entropy(self) -> float:
        """The Wehrl entropy of any determinant."""
        return self.log_mass - float(self.log_determinant_moment(1, slope=True))

    def species(self, x: Any) -> Iterator[Any]:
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

    def base_law(self, polar: bool = False) -> "HaarLaw":
        return HaarLaw(self)

    def log_scaling(self, x: Complex[ArrayLike, "*batch m n"]) -> Float[Array, "*batch"]:
        """0 for points of the space: (..., M, N) → (...). Others are refused, or −inf in `jit`.

        >>> float(fq.SlaterSpace(2, 1).log_scaling([[0.6], [0.8]]))
        0.0
        """
        phi, species = as_inexact(checks.numbers(x, "x")), len(self.counts)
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


class HaarLaw(Law):
    space: SlaterSpace = eqx.field(static=True)

    def draw(self, tile: Tile) -> Points:
        orbitals, blocks = self.space.orbitals, []
        for spin, count in enumerate(self.space.counts):
            block = jnp.zeros((orbitals, 0, 2, tile.lanes))
            if count:
                normals = complex_normals(tile.fork(spin), Stream.DIRECTIONS, orbitals, count)
                block = orthonormalise(tile, normals)[0]
            blocks.append(block)
        return Points(tile.stage(self.space.assemble, blocks), jnp.zeros(tile.lanes))
