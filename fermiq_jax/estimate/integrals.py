"""Integrals over the space, with no state."""

import math
from collections.abc import Callable

import jax
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from fermiq_jax.engine.estimate import Estimate
from fermiq_jax.engine.evaluate import run_job, sample_count
from fermiq_jax.engine.methods import (
    MASS_METHODS,
    WEIGHTED_METHODS,
    choose_method,
    mass_job,
    state_job,
)
from fermiq_jax.errors import warn
from fermiq_jax.kernels.arrays import real_dtype
from fermiq_jax.observables.expectation import UserFunction
from fermiq_jax.observables.mass import mass_entries
from fermiq_jax.spaces.phase_space import PhaseSpace


def volume(
    key: PRNGKeyArray,
    space: PhaseSpace,
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """𝒱 = ∫ dμ over the domain, a scalar. It ignores k and s. By telescoping or rejection.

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
    """ln 𝒱, a scalar, for sizes at which 𝒱 underflows.

    >>> round(float(fq.estimate.log_volume(key, fq.PhaseSpace(2), samples=10_000).mean))
    4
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
    """𝒩 = 2^−M ∫ S dμ, a scalar. By telescoping or rejection.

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
    """ln 𝒩, a scalar, for sizes at which 𝒩 underflows.

    >>> round(float(fq.estimate.log_normalization(key, fq.PhaseSpace(2), samples=10_000).mean))
    3
    """
    return _mass("log_normalization", key, space, samples, method, mesh)


def integral(
    key: PRNGKeyArray,
    space: PhaseSpace,
    f: Callable[[Float[Array, "n n"]], PyTree],
    samples: int | None = None,
    *,
    method: str = "auto",
    mesh: Mesh | None = None,
) -> Estimate:
    """∫ f S dμ, for f from one X of shape (2M, 2M) to a pytree. By importance or rejection.

    >>> round(float(fq.estimate.integral(key, fq.PhaseSpace(1), lambda x: x[0, 1] ** 2).mean), 1)
    0.9
    """
    method, count = choose_method(method, WEIGHTED_METHODS, "an integral"), sample_count(samples)
    job = state_job(space, None, {"": UserFunction(f, space.modes)}, method, count)
    average = run_job(key, job, method, count, mesh)["value"]
    _check_range(space.log_mass, "use expectation at infinite temperature, and space.log_mass")
    mass = math.exp(min(space.log_mass, 709))
    return average._with(*jax.tree.map(lambda a: a * mass, (average.mean, average.error)))


def _mass(
    entry: str,
    key: PRNGKeyArray,
    space: PhaseSpace,
    samples: int | None,
    method: str,
    mesh: Mesh | None,
) -> Estimate:
    name = entry.removeprefix("log_")
    method, count = choose_method(method, MASS_METHODS, name), sample_count(samples)
    space = PhaseSpace(space.modes) if name == "volume" else space
    log = run_job(key, mass_job(space, method, count), method, count, mesh)["log_mass"]
    if entry == name:
        _check_range(space.log_normalization, f"use fq.estimate.log_{name}")
    return mass_entries(name, space.modes, log)[entry]


def _check_range(log: float, fix: str) -> None:
    if not np.log(np.finfo(real_dtype()).tiny) + 10 < log < np.log(np.finfo(real_dtype()).max) - 10:
        warn(f"the result is near exp({log:.0f}), beyond what {real_dtype()} holds well; {fix}")
