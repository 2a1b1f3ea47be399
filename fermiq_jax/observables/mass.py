"""The volume and the normalisation, found without their closed forms."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.engine.moments import Totals
from fermiq_jax.engine.observable import Entries, Observable
from fermiq_jax.engine.samplers import Sample, Scalar
from fermiq_jax.kernels.arrays import real_dtype, total
from fermiq_jax.kernels.beta import BetaTable
from fermiq_jax.kernels.tile import Tile
from fermiq_jax.spaces.base_law import column_betas
from fermiq_jax.spaces.closed_forms import log_measure
from fermiq_jax.spaces.phase_space import PhaseSpace
from fermiq_jax.spaces.radial import radial_law
from fermiq_jax.spaces.spectrum import SpectrumSampler


class Mass(Observable):
    """∫ S dμ, as exp(log_constant) times a product of independent means."""

    log_constant: Scalar

    def measure(self, sample: Sample, tile: Tile) -> Float[Array, "factors lanes"]:
        return jnp.ones((1, tile.plan.lanes))

    def finish(self, mean: Any, error: Any) -> Entries:
        xp = mean.__array_namespace__()
        log_mass = xp.sum(xp.log(mean)) + float(self.log_constant)
        return {"log_mass": (log_mass, xp.sqrt(xp.sum((error / mean) ** 2)))}


class Rungs(eqx.Module):
    """The steps from s = 0 to s. Each has a ratio E[exp(−slope (Σ t − centre))] near 1."""

    samplers: SpectrumSampler
    slopes: Float[Array | np.ndarray, "rungs"]

    def ratios(self, tile: Tile) -> Float[Array, "rungs lanes"]:
        def ratio(rung: tuple[Array, SpectrumSampler, Array]) -> Array:
            index, sampler, slope = rung
            logits = sampler.logits(tile.fork(2**16 + index)).astype(real_dtype())
            t = jax.nn.sigmoid(sampler.direction * logits) - sampler.centres[:, None]
            return jnp.exp(-slope * total(t))

        return lax.map(ratio, (jnp.arange(len(self.slopes)), self.samplers, self.slopes))


class Telescope(Mass):
    """Level m is E_m[√det(I + X²)] over m × m matrices. It needs only their tridiagonal form."""

    betas: BetaTable
    centres: Float[Array | np.ndarray, "columns"]
    rungs: Rungs | None

    def __init__(self, space: PhaseSpace) -> None:
        n, k = 2 * space.modes, space.power
        balls = math.fsum(
            m / 2 * math.log(math.pi) + math.lgamma(k + 1) - math.lgamma(k + 1 + m / 2)
            for m in range(1, n)
        )
        self.betas = column_betas(n - 1, k)
        self.rungs, taken_out = _rungs(space) if space.s else (None, 0.0)
        self.centres = _typical_logs(n - 1, k)
        taken_out += np.cumsum(self.centres[:-1], dtype=float).sum()
        self.log_constant = np.array(log_measure(space.modes) + balls + taken_out)

    @property
    def floats(self) -> int:
        modes = (len(self.centres) + 1) // 2
        return 4 * modes if self.rungs is None else max(modes**2, len(self.rungs.slopes), 4 * modes)

    @property
    def work(self) -> int:
        rungs = 0 if self.rungs is None else len(self.rungs.slopes)
        return len(self.centres) ** 2 * (32 + 8 * rungs * (len(self.centres) + 32))

    def measure(self, sample: Sample, tile: Tile) -> Float[Array, "factors lanes"]:
        columns = np.arange(len(self.centres), dtype=np.int32)

        def root_determinant(level: Array) -> Array:
            logits = self.betas.logits(tile.fork(level)).astype(real_dtype())
            logs = tile.stage(lambda: -jax.nn.softplus(logits) - self.centres[:, None])
            return jnp.exp(total(jnp.where(columns[:, None] < level, logs, 0)))

        levels = lax.map(root_determinant, columns)
        return levels if self.rungs is None else jnp.vstack([levels, self.rungs.ratios(tile)])

    def effective_draws(self, totals: Totals, name: str) -> Any:
        """That of the worst level."""
        moments = totals.moments[name]
        return moments.count / (1 + moments.spread / moments.count / moments.mean**2).max()


def _typical_logs(columns: int, k: float) -> np.ndarray:
    """Near ln(1 − b_m). It is taken out and put back, so that no level underflows."""
    m = np.arange(1, columns + 1)
    return -np.log1p(m / (m + 2 + 2 * k)).astype(np.float32)


def _rungs(space: PhaseSpace) -> tuple[Rungs, float]:
    """The rungs, and the logarithm of the constants taken out of their ratios."""
    samplers, slopes, taken_out, s = [], [], 0.0, 0.0
    while s != space.s:
        law = radial_law(space.modes, space.power, s)
        # The last coupling is the standard deviation of Σ x, so each exponent scatters by about 1.
        stride = min(2 / law.couplings[-1], max(8, abs(s) / 2))
        following = space.s if abs(space.s - s) <= stride else s + math.copysign(stride, space.s)
        samplers.append(SpectrumSampler.build(law))
        centre = float(samplers[-1].centres.sum(dtype=float))
        slopes.append((following - s) / 2 * (-1 if law.mirrored else 1))
        taken_out -= (following - s) / 2 * (space.modes - centre if law.mirrored else centre)
        s = following
    return Rungs(jax.tree.map(lambda *a: np.stack(a), *samplers), np.array(slopes)), taken_out


def mass_entries(name: str, modes: int, log_mass: Estimate) -> dict[str, Estimate]:
    """The volume or the normalisation and its logarithm, from ln ∫ S dμ."""
    log = log_mass.mean - (modes * math.log(2) if name == "normalization" else 0)
    with np.errstate(over="ignore", invalid="ignore"):
        value = log.__array_namespace__().exp(log)
        plain = log_mass._with(value, value * log_mass.error)
    return {name: plain, f"log_{name}": log_mass._with(log, log_mass.error)}
