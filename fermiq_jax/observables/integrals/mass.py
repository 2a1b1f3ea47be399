"""The volume 𝒱 = ∫ dμ and the normalisation 𝒩 = 2^−M ∫ S dμ, without their closed forms.

Rejection counts the draws from a cube that fall in the domain, as in Rosales-Zárate and Drummond,
"Probabilistic Q-function distributions in fermionic phase-space". It ends at four modes.
Telescoping goes on from there: with Z_m = ∫ det(I + X²)^(k/2) dX over m × m matrices,

    Z_m+1 / Z_m = E_m[√det(I + X²)] π^(m/2) Γ(k + 1) / Γ(k + 1 + m/2),

and each mean is taken over exact draws of its own size.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from fermiq_jax.common import limits
from fermiq_jax.common.arrays import Numbers, Scalar, changed, namespace, real_dtype, total
from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.engine.evaluate import observe
from fermiq_jax.engine.moments import Moments, Totals
from fermiq_jax.engine.observable import Observable, Request
from fermiq_jax.engine.planner import choose_method
from fermiq_jax.engine.samplers import Rejection, Sample, Sampler
from fermiq_jax.engine.summation import Entries
from fermiq_jax.engine.tasks import Cost, Task
from fermiq_jax.errors import InputError, warn
from fermiq_jax.kernels.beta import BetaTable
from fermiq_jax.kernels.table import operation
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.spaces import closed_forms
from fermiq_jax.spaces.closed_forms import log_measure
from fermiq_jax.spaces.laws.base_law import column_betas
from fermiq_jax.spaces.laws.radial import radial_distribution
from fermiq_jax.spaces.laws.spectrum import SpectrumSampler
from fermiq_jax.spaces.phase_space import PhaseSpace, require_gaussian
from fermiq_jax.spaces.space import Space
from fermiq_jax.states.state import State


def volume(
    key: PRNGKeyArray,
    space: PhaseSpace,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """𝒱 = ∫ dμ over the domain, whatever k and s are. By telescoping or rejection.

    Args:
        key, space, samples, method, mesh: As for `fq.estimate.observe`.

    Returns:
        A scalar `Estimate`.

    Raises:
        InputError: As for `fq.estimate.observe`.

    >>> v = fq.estimate.volume(key, fq.PhaseSpace(2), samples=10_000)
    >>> bool(abs(v.mean - 56.147) < 4 * v.error)
    True
    """
    return _mass("volume", key, space, samples, method, mesh)


def log_volume(
    key: PRNGKeyArray,
    space: PhaseSpace,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """ln 𝒱, for sizes at which 𝒱 underflows.

    Args:
        key, space, samples, method, mesh: As for `fq.estimate.observe`.

    Returns:
        A scalar `Estimate`.

    Raises:
        InputError: As for `fq.estimate.observe`.

    >>> space = fq.PhaseSpace(12)
    >>> round(float(fq.estimate.log_volume(key, space))), round(space.log_volume)
    (-71, -71)
    """
    return _mass("log_volume", key, space, samples, method, mesh)


def normalization(
    key: PRNGKeyArray,
    space: PhaseSpace,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """𝒩 = 2^−M ∫ S dμ. By telescoping or rejection.

    Args:
        key, space, samples, method, mesh: As for `fq.estimate.observe`.

    Returns:
        A scalar `Estimate`.

    Raises:
        InputError: In the pure space, where 𝒩 = 1 by definition, and as for `fq.estimate.observe`.

    >>> round(float(fq.estimate.normalization(key, fq.PhaseSpace(2), samples=10_000).mean))
    14
    """
    return _mass("normalization", key, space, samples, method, mesh)


def log_normalization(
    key: PRNGKeyArray,
    space: PhaseSpace,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """ln 𝒩, for sizes at which 𝒩 underflows.

    Args:
        key, space, samples, method, mesh: As for `fq.estimate.observe`.

    Returns:
        A scalar `Estimate`.

    Raises:
        InputError: In the pure space, where 𝒩 = 1 by definition, and as for `fq.estimate.observe`.

    >>> space = fq.PhaseSpace(6, k=3)
    >>> round(float(fq.estimate.log_normalization(key, space))), round(space.log_normalization)
    (-14, -14)
    """
    return _mass("log_normalization", key, space, samples, method, mesh)


def _mass(
    entry: str,
    key: PRNGKeyArray,
    space: PhaseSpace,
    samples: int | None,
    method: str,
    mesh: Mesh | None,
) -> Estimate:
    name = entry.removeprefix("log_")
    found = observe(key, space, None, Mass((name,), space), samples, method=method, mesh=mesh)
    if entry != name:
        return found[entry]
    check_range(_exact_log(name, space), f"use fq.estimate.log_{name}")
    return exponential(found[f"log_{name}"])


def check_range(log: float, fix: str) -> None:
    """Warn if exp(log) is beyond the floats in use."""
    if not np.log(np.finfo(real_dtype()).tiny) + 10 < log < np.log(np.finfo(real_dtype()).max) - 10:
        warn(f"the result is near exp({log:.0f}), beyond what {real_dtype()} holds well; {fix}")


def exponential(log: Estimate) -> Estimate:
    """exp of an estimate, with its error to first order."""
    with np.errstate(over="ignore", invalid="ignore"):
        value = namespace(log.mean).exp(log.mean)
        return log.with_values(value, value * log.error)


def _exact_log(name: str, space: PhaseSpace) -> float:
    return space.log_volume if name == "volume" else space.log_normalization


class NoPoints(Sampler):
    """For an observable that makes its own random numbers."""

    def draw(self, tile: Tile) -> Sample:
        return Sample(jnp.zeros((0, 0, tile.lanes)))


class Mass(Observable):
    """∫ S dμ, as exp(log_constant) times a product of independent means. It needs no state."""

    methods = ("telescoping", "rejection")
    names: tuple[str, ...] = eqx.field(static=True)
    # It is dropped once the task is planned, so that a new k or s compiles nothing.
    space: Space | None = eqx.field(static=True)
    modes: int = eqx.field(static=True, default=0)
    log_constant: Scalar = eqx.field(default_factory=lambda: np.zeros(()))

    def own_task(self, method: str, samples: int) -> Task:
        """Both `names` share it only where k = s = 0."""
        assert self.space is not None
        method = choose_method(method, self.methods, " and ".join(self.names))
        space = require_gaussian(self.space, self.names[0])
        space = PhaseSpace(space.modes) if "volume" in self.names else space
        if space.is_pure:
            problem = (
                "the pure space has 𝒩 = 1 by definition, so there is no normalization to estimate"
            )
            raise InputError(f"{problem}; give k a number", "k")
        limits.require(space.modes, limits.MODES, "the number of modes", "modes")
        name = ", ".join(self.names)
        if method == "telescoping":
            telescope = Telescope(self.names, space)
            cost = Cost(telescope.floats, telescope.work)
            return Task(self.space, {name: telescope}, method, samples, cost, NoPoints())
        log_peak = max(0.0, -space.s * space.modes / 2)
        cube = changed(space.proposal(samples, "telescoping"), log_scale=np.array(-log_peak))
        log_constant = np.array(closed_forms.log_cube_volume(space.modes) + log_peak)
        mass = Mass(self.names, None, space.modes, log_constant)
        cost = Cost(space.dimension + 1, 2 * space.dimension, 1, 2 * space.modes)
        return Task(self.space, {name: mass}, method, samples, cost, Rejection(cube, None))

    @staticmethod
    def exact(request: Request, state: State) -> dict[str, PyTree]:
        space = require_gaussian(request.space, "volume")
        logs = {name: _exact_log(name, space) for name in ("volume", "normalization")}
        plain = {name: math.exp(log) if log < 709 else math.inf for name, log in logs.items()}
        return plain | {f"log_{name}": log for name, log in logs.items()}

    def measure(self, sample: Sample, tile: Tile) -> Float[Array, "factors lanes"]:
        return jnp.ones((1, tile.lanes))

    def finish(self, mean: Numbers, error: Numbers) -> Entries:
        xp = namespace(mean)
        log = xp.sum(xp.log(mean))
        width = xp.sqrt(xp.sum((error / mean) ** 2))
        shifts = {"volume": 0, "normalization": self.modes * math.log(2)}
        constant = float(self.log_constant)
        return {f"log_{name}": (log + (constant - shifts[name]), width) for name in self.names}


class Rungs(eqx.Module):
    """The steps from s = 0 to s. Each has a ratio E[exp(−slope (Σ t − centre))] near 1."""

    samplers: SpectrumSampler
    slopes: Float[Numbers, "rungs"]

    def ratios(self, tile: Tile) -> Float[Array, "rungs lanes"]:
        def ratio(rung: tuple[Array, SpectrumSampler, Array]) -> Array:
            index, sampler, slope = rung
            logits = sampler.logits(tile.fork(2**16 + index)).astype(real_dtype())
            t = jax.nn.sigmoid(sampler.direction * logits) - sampler.centres[:, None]
            return jnp.exp(-slope * total(t))

        return lax.map(ratio, (jnp.arange(len(self.slopes)), self.samplers, self.slopes))


class Telescope(Mass):
    """Level m is E_m[√det(I + X²)] over m × m matrices. It needs only their tridiagonal form."""

    betas: BetaTable = eqx.field(kw_only=True)
    centres: Float[Numbers, "columns"] = eqx.field(kw_only=True)
    rungs: Rungs | None = eqx.field(kw_only=True)

    def __init__(self, names: tuple[str, ...], space: PhaseSpace) -> None:
        self.names = names
        self.modes = space.modes
        n = 2 * space.modes
        k = space.power
        self.space = None
        balls = math.fsum(closed_forms.log_ball(m, k) for m in range(1, n))
        self.betas = column_betas(n - 1, k)
        self.rungs, taken_out = _rungs(space) if space.s else (None, 0.0)
        self.centres = _typical_logs(n - 1, k)
        taken_out += np.cumsum(self.centres[:-1], dtype=float).sum()
        self.log_constant = np.array(log_measure(space.modes) + balls + taken_out)

    @property
    def floats(self) -> int:
        rungs = () if self.rungs is None else (self.modes**2, len(self.rungs.slopes))
        return max([4 * self.modes, *rungs])

    @property
    def work(self) -> int:
        rungs = 0 if self.rungs is None else len(self.rungs.slopes)
        return len(self.centres) ** 2 * (32 + 8 * rungs * (len(self.centres) + 32))

    def measure(self, sample: Sample, tile: Tile) -> Float[Array, "factors lanes"]:
        levels = telescope_levels(tile, self.betas, jnp.asarray(self.centres))
        return levels if self.rungs is None else jnp.vstack([levels, self.rungs.ratios(tile)])

    def effective_draws(self, moments: Moments, totals: Totals) -> Numbers:
        # That of the worst level.
        return moments.count / (1 + moments.spread / moments.count / moments.mean**2).max()


@operation
def telescope_levels(tile: Tile, betas: BetaTable, centres: Array) -> Float[Array, "columns lanes"]:
    """√det(I + X²) of one draw of each size, over exp(Σ centres)."""
    columns = np.arange(len(centres), dtype=np.int32)

    def root_determinant(level: Array) -> Array:
        logits = betas.logits(tile.fork(level)).astype(real_dtype())
        logs = tile.stage(lambda: -jax.nn.softplus(logits) - centres[:, None])
        return jnp.exp(total(jnp.where(columns[:, None] < level, logs, 0)))

    return lax.map(root_determinant, columns, batch_size=None if tile.tiling.on_cpu else 16)


def _typical_logs(columns: int, k: float) -> np.ndarray:
    """Near ln(1 − b_m). It is taken out and put back, so that no level underflows."""
    m = np.arange(1, columns + 1)
    return -np.log1p(m / (m + 2 + 2 * k)).astype(np.float32)


def _rungs(space: PhaseSpace) -> tuple[Rungs, float]:
    """The rungs, and the logarithm of the constants taken out of their ratios."""
    samplers = []
    slopes = []
    taken_out = 0.0
    s = 0.0
    while s != space.s:
        distribution = radial_distribution(space.modes, space.power, s)
        # The last coupling is the standard deviation of Σ x, so each exponent scatters by about 1.
        stride = min(2 / distribution.couplings[-1], max(8, abs(s) / 2))
        following = space.s if abs(space.s - s) <= stride else s + math.copysign(stride, space.s)
        samplers.append(SpectrumSampler.build(distribution))
        centre = float(samplers[-1].centres.sum(dtype=float))
        slopes.append((following - s) / 2 * (-1 if distribution.mirrored else 1))
        taken_out -= (
            (following - s) / 2 * (space.modes - centre if distribution.mirrored else centre)
        )
        s = following
    return Rungs(jax.tree.map(lambda *a: np.stack(a), *samplers), np.array(slopes)), taken_out
