"""The space of antisymmetric matrices X with its weight S.

Each X with I + X² > 0 labels a Gaussian operator Λ(X), and these resolve the identity. So every
state has the probability density

    Q(X) = S(X) Tr[ρ Λ(X)] / 𝒩,    S(X) = det(I + X²)^(k/2) exp(s Tr X² / 4).

This is the Q-function of Rosales-Zárate and Drummond, "Probabilistic Q-function distributions in
fermionic phase-space". Its limit s → −∞ is the pure space.
"""

import math
import numbers
from dataclasses import dataclass, field
from typing import Literal, NoReturn, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from fermiq_jax.common import limits
from fermiq_jax.common.arguments import real_number, whole_number
from fermiq_jax.common.arrays import ArrayLike, real_dtype
from fermiq_jax.common.foreign import Json
from fermiq_jax.errors import InputError
from fermiq_jax.kernels.tile import Words, key_words, map_tiles
from fermiq_jax.kernels.tiling import Tiling
from fermiq_jax.spaces import closed_forms
from fermiq_jax.spaces.coordinates import as_points, in_domain, log_det
from fermiq_jax.spaces.laws.base_law import ReferenceDistribution, column_betas, spectrum_sampler
from fermiq_jax.spaces.laws.cube import Cube, draw_cube
from fermiq_jax.spaces.laws.radial import radial_distribution
from fermiq_jax.spaces.protocols import Solvable, SpaceKeys, Weighted
from fermiq_jax.spaces.space import Parameters, Space

# Between these and a trusted count, rejection goes ahead with a warning.
_FEWEST_ACCEPTED = 10
_FEWEST_EFFECTIVE = 2


@jax.tree_util.register_static
@dataclass(frozen=True)
class PhaseSpace(Space):
    """The real antisymmetric X of shape (2M, 2M) with I + X² > 0.

    They are weighted by S(X) = det(I + X²)^(k/2) exp(s Tr X² / 4), and the reference distribution
    is p = S / (2^M 𝒩). The arguments are plain Python values, and are static under `jit`.

    Args:
        modes: M.
        k: A number above −1, or "pure" for the limit s → −∞.
        s: Positive values favour the centre, and negative ones the edge.

    Raises:
        InputError: If k ≤ −1, or an argument is traced or past its limit.

    >>> space = fq.PhaseSpace(modes=3, k=0.0, s=0.0)
    >>> space.dimension, round(space.moment_factor(1), 4)
    (15, 0.0909)
    """

    modes: int
    k: float | Literal["pure"] = 0.0
    s: float = 0.0

    name = "gaussian"

    def __post_init__(self) -> None:
        object.__setattr__(self, "modes", whole_number(self.modes, "modes"))
        object.__setattr__(self, "s", real_number(self.s, "s"))
        limits.require(abs(self.s), limits.S, "|s|", "s")
        if self.s:
            limits.require(self.modes, limits.MODES_WITH_S, "with s ≠ 0, the mode count", "modes")
        if self.is_pure:
            if self.s:
                raise InputError("the pure space is the limit s → −∞; leave s at 0", "s")
            return
        object.__setattr__(self, "k", real_number(self.k, "k"))
        if self.power <= -1:
            raise InputError(f"k must be above -1, or S has no integral; got {self.k}", "k")
        limits.require(self.power, limits.K, "k", "k")

    @classmethod
    def from_config(cls, config: SpaceKeys, system: Solvable) -> Self:
        return cls(system.modes, config.k, config.s)

    @classmethod
    def from_parameters(cls, parameters: Parameters) -> Self:
        return cls(parameters["modes"], parameters["k"], parameters["s"])

    @classmethod
    def pure(cls, modes: int) -> Self:
        """The pure Gaussian states X = O J Oᵀ of both parities, with total mass 2^M.

        Args:
            modes: M.

        Returns:
            The space in which estimates scatter least, and in which a device's shots lie.

        Raises:
            InputError: If `modes` is not a positive whole number.

        >>> x = fq.PhaseSpace.pure(2).sample(key, 1)[0]
        >>> bool(jnp.allclose(x @ x, -jnp.eye(4), atol=1e-5))
        True
        """
        return cls(modes, "pure")

    @property
    def is_pure(self) -> bool:
        """Whether this is the pure space."""
        return isinstance(self.k, str) and self.k == "pure"

    @property
    def point(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((2 * self.modes,) * 2, real_dtype())

    @property
    def parameters(self) -> Json:
        return {"modes": self.modes, "k": self.k, "s": self.s}

    @property
    def prefers_direct(self) -> bool:
        return self.is_pure or self.s < 0

    @property
    def draw_work(self) -> int:
        return 4 * (self.modes + 8 * bool(self.s)) ** 3

    @property
    def power(self) -> float:
        """The k in S, which is 0 in the pure space, where S = 1."""
        return 0.0 if isinstance(self.k, str) else self.k

    @property
    def size(self) -> float:
        """N = 2M + k, or M in the pure space."""
        return self.modes if self.is_pure else 2 * self.modes + self.power

    @property
    def dimension(self) -> int:
        """M(2M − 1), or M(M − 1) for the pure space."""
        return self.modes * (self.modes - 1 if self.is_pure else 2 * self.modes - 1)

    @property
    def log_volume(self) -> float:
        """ln 𝒱 of the whole domain, whatever k and s are."""
        return closed_forms.log_volume(self.modes)

    @property
    def log_normalization(self) -> float:
        """ln 𝒩, where 2^M 𝒩 = ∫ S dμ."""
        if self.is_pure:
            return 0.0
        if not self.s:
            return closed_forms.log_normalization(self.modes, self.power)
        radial = radial_distribution(self.modes, self.power, self.s).log_integral
        return radial + closed_forms.log_angular_volume(self.modes) - self.modes * math.log(2)

    @property
    def log_mass(self) -> float:
        """ln ∫ S dμ = ln 2^M 𝒩."""
        return self.log_normalization + self.modes * math.log(2)

    def log_moment_factor(self, r: int) -> float:
        """ln λ_r, where ⟨i^r γ_S⟩ = E_Q[Pf X_S] / λ_r. At high orders λ_r itself underflows.

        Args:
            r: Half the number of Majoranas in S.

        Returns:
            The logarithm.

        Raises:
            InputError: If r is not from 0 to M.

        In the pure space λ_r = C(M, r) / C(2M, 2r):

        >>> round(float(np.exp(-fq.PhaseSpace.pure(4).log_moment_factor(1))))
        7
        """
        if not isinstance(r, numbers.Integral) or not 0 <= r <= self.modes:
            raise InputError(f"r must be a whole number from 0 to {self.modes}, not {r}", "r")
        if self.s:
            return float(radial_distribution(self.modes, self.power, self.s).log_moment_factors[r])
        return closed_forms.log_moment_factor(self.size, r)

    def log_scaling(self, x: Float[ArrayLike, "*batch n n"]) -> Float[Array, "*batch"]:
        """ln S(X) = (k/2) ln det(I + X²) + s Tr X² / 4.

        Args:
            x: Points, (..., 2M, 2M).

        Returns:
            Shape (...), and −inf outside the closed domain.

        Raises:
            InputError: If the points have another size.

        >>> round(float(fq.PhaseSpace(1, k=1).log_scaling([[0, 0.5], [-0.5, 0]])), 4)
        -0.2877
        """
        x = as_points(x, self.modes)
        log_s = -self.s / 4 * jnp.sum(x * x, axis=(-2, -1))
        if self.power:
            log_s += self.power / 2 * log_det(x)
        return jnp.where(in_domain(jax.lax.stop_gradient(x)), log_s, -jnp.inf)

    def sample(self, key: PRNGKeyArray, samples: int) -> Float[Array, "samples n n"]:
        """Exact draws from the reference distribution p, with no rejection.

        Args:
            key: A JAX random key. Draw i depends on it and on i alone.
            samples: How many.

        Returns:
            Points, (samples, 2M, 2M).

        Raises:
            InputError: If they would not fit in memory.

        >>> bool(fq.in_domain(fq.PhaseSpace(6).sample(key, 100)).all())
        True
        """
        return super().sample(key, samples)

    def sample_cube(
        self, key: PRNGKeyArray, samples: int
    ) -> tuple[Float[Array, "samples n n"], Bool[Array, "samples"]]:
        """The paper's raw batch: matrices whose entries are uniform on |X_pq| < 1.

        Args:
            key: A JAX random key.
            samples: How many.

        Returns:
            The matrices, (samples, 2M, 2M), and whether each has I + X² > 0, (samples,).

        Raises:
            InputError: If they would not fit in memory.

        At two modes a ninth of them lie in the domain:

        >>> x, accepted = fq.PhaseSpace(2).sample_cube(key, 100_000)
        >>> round(float(accepted.mean()), 2)
        0.11
        """
        samples, tiling = self.batch(samples)
        return _sample_cube(self.modes, key_words(key), samples, tiling)

    def of_a_part(self, modes: int) -> "PhaseSpace":
        return PhaseSpace.pure(modes)

    def subspace(self, modes: int) -> "PhaseSpace":
        if modes == self.modes:
            return self
        part = Marginal(modes, getattr(self, "whole", self))
        return part if part.s or not -1 < part.power <= limits.K else PhaseSpace(modes, part.power)

    @property
    def has_two_parities(self) -> bool:
        return self.is_pure

    @property
    def weights_avoid_zero(self) -> bool:
        return not self.is_pure and self.s >= 0 and self.modes + self.power >= 3

    @property
    def hottest_entropy(self) -> float:
        from scipy.special import digamma

        if self.is_pure:
            return self.log_mass
        if self.s:
            distribution = radial_distribution(self.modes, self.power, self.s)
            log_x = -np.logaddexp(0, -distribution.logits)
            log_s = -self.power * np.logaddexp(0, distribution.logits) - self.s * np.exp(log_x) / 2
            return self.log_mass - self.modes * float(distribution.shares @ log_s)
        m = np.arange(1, 2 * self.modes)
        shape = (m + 1) / 2 + self.power
        return self.log_mass - self.power * float(np.sum(digamma(shape) - digamma(shape + m / 2)))

    def exact_relative_entropy(self, state: Weighted) -> float | None:
        """0 at infinite temperature, and at s = 0 a closed form for pure Gaussian states."""
        from scipy.special import digamma

        if not state.is_gaussian():
            return None
        z = np.linalg.svd(np.asarray(state.covariance), compute_uv=False)
        if not z.any():
            return 0.0
        if z.min() < 1 - 1e-12 or self.s:
            return None
        a = self.size - np.arange(self.modes)
        return float(np.sum(math.log(2) + digamma(a) - digamma(2 * a - 1)))

    def extreme_points(self) -> Float[np.ndarray, "points n n"]:
        """Matchings of a round robin, in which every entry of X reaches 1 and −1."""
        n = 2 * self.modes
        points = np.zeros((min(n - 1, 32), n, n))
        for shift, x in enumerate(points):
            ring = np.append(np.roll(np.arange(n - 1), shift), n - 1)
            x[ring[: n // 2], ring[: n // 2 - 1 : -1]] = 1
        points -= points.mT
        flips = np.where(np.arange(n) == 0, -1, 1)
        centre = np.zeros((0 if self.is_pure else 1, n, n))
        return np.concatenate([points, -points, points * np.outer(flips, flips), centre])

    def base_law(self, polar: bool = False) -> ReferenceDistribution:
        limits.require(self.modes, limits.MODES, "the number of modes", "modes")
        if self.is_pure:
            return ReferenceDistribution(self.modes, None, None)
        betas = None if self.s else column_betas(2 * self.modes - 1, self.power)
        spectrum = spectrum_sampler(self.modes, self.power, self.s) if polar or self.s else None
        return ReferenceDistribution(self.modes, betas, spectrum)

    def proposal(self, samples: int, instead: str = "importance") -> Cube:
        # The closed forms that refuse a run do not enter its estimate of them.
        fix = f"use method {instead}"
        if self.is_pure:
            raise InputError(f"no cube draw lands in the pure space; {fix}", "method")
        if self.power <= -0.5:
            raise InputError(f"at k ≤ -0.5 rejection has infinite variance; {fix}", "method")
        log_cube = closed_forms.log_cube_volume(self.modes)
        accepted = samples * math.exp(self.log_volume - log_cube)
        if accepted < min(_FEWEST_ACCEPTED, samples / 2):
            shown = f"about {accepted:.2g}" if accepted > 1e-3 else "none"
            raise InputError(
                f"rejection would accept {shown} of {samples:,} draws at {self.modes} modes, too "
                f"few for an error bar; {fix}",
                "method",
            )
        k = min(2 * self.power, limits.K)
        s = max(-limits.S, min(2 * self.s, limits.S))
        squared = PhaseSpace(self.modes, k, s).log_mass
        effective = samples * math.exp(2 * self.log_mass - squared - log_cube)
        if effective < min(_FEWEST_EFFECTIVE, samples / 4):
            raise InputError(
                f"at this k and s, S is so peaked that rejection's {samples:,} draws would count "
                f"as {effective:.2g}, too few for an error bar; {fix}",
                "method",
            )
        return Cube(self.modes, *map(np.array, (self.power, self.s, log_cube - self.log_mass)))


@jax.tree_util.register_static
@dataclass(frozen=True, init=False)
class Marginal(PhaseSpace):
    """The space of some modes of another's points. It keeps the whole's N, and so its λ_r.

    For k = N − 2m ≤ −1, or s ≠ 0, there is a moment formula but no reference distribution.
    """

    whole: PhaseSpace = field(kw_only=True)

    def __init__(self, modes: int, whole: PhaseSpace) -> None:
        vars(self).update(modes=modes, k=whole.size - 2.0 * modes, s=whole.s, whole=whole)

    def log_moment_factor(self, r: int) -> float:
        if r not in range(self.modes + 1):
            raise InputError(f"r must be a whole number from 0 to {self.modes}, not {r}", "r")
        return self.whole.log_moment_factor(r)

    @property
    def log_normalization(self) -> NoReturn:
        self.base_law()

    def base_law(self, polar: bool = False) -> NoReturn:
        fix = f"for a known state, use fq.PhaseSpace.pure({self.modes})"
        raise InputError(f"this space only holds parts of stored points; {fix}", "space")


def require_gaussian(space: Space, what: str) -> PhaseSpace:
    """Refuse any other space, for what has a meaning only here."""
    if not isinstance(space, PhaseSpace):
        fix = "use the Gaussian space, fq.PhaseSpace"
        raise InputError(f"{what} has no meaning in {space}; {fix}", "space")
    return space


@eqx.filter_jit
def _sample_cube(modes: int, key: Words, samples: int, tiling: Tiling) -> tuple[Array, Array]:
    return map_tiles(lambda tile: draw_cube(modes, tile)[:2], key, samples, tiling)
