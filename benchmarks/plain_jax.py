"""The NumPy baselines, rewritten as a `vmap` over `jnp.linalg`, in float32.

On a CPU it uses one device, as jaxlib itself spreads a batch of matrices over the cores.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from benchmarks.harness import Effort, Row, agrees, chain_covariance, count_agrees, timed


def _inside(key: PRNGKeyArray, state: Float[Array, "n n"]) -> Float[Array, ""]:
    upper = jnp.triu(jax.random.uniform(key, state.shape, jnp.float32, -1, 1), 1)
    x = upper - upper.T
    return jnp.isfinite(jnp.linalg.cholesky(jnp.eye(len(x), dtype=x.dtype) + x @ x)).all()


def _weighted(key: PRNGKeyArray, state: Float[Array, "n n"]) -> Float[Array, "n n"]:
    # A square complex Ginibre matrix gives the Wishart law at k = 0 with no slow gamma variates.
    n, t = len(state), jax.random.normal(key, state.shape, jnp.complex64)
    wishart = t @ t.conj().T
    whiten = jnp.linalg.inv(jnp.linalg.cholesky(wishart.real))
    x = whiten @ wishart.imag @ whiten.T
    weight = jnp.sqrt(jnp.abs(jnp.linalg.det(jnp.eye(n, dtype=x.dtype) - state @ x)))
    return (2 * n - 1) * weight * x


@functools.partial(jax.jit, static_argnums=(0, 1))
def _sums(name: str, draws: int, key: PRNGKeyArray, state: Array) -> tuple[Array, Array]:
    with jax.default_matmul_precision("highest"):
        one = _inside if name == "rejection" else _weighted
        terms = jax.vmap(one, (0, None))(jax.random.split(key, draws), state)
    return terms.sum(axis=0), (terms * terms).sum(axis=0)


def rate(job: str, name: str, modes: int, effort: Effort) -> Row:
    exact, draws = chain_covariance(modes), (2**16 if effort.quick else 2**20) // modes**2
    devices = jax.devices()[: 1 if jax.default_backend() == "cpu" else None]
    states = [jax.device_put(exact.astype(np.float32), device) for device in devices]

    def once(repeat: int) -> np.ndarray:
        keys = jax.random.split(jax.random.key(repeat), len(states))
        return np.sum(
            [_sums(name, draws, *pair) for pair in zip(keys, states, strict=True)], axis=0
        )

    (first, _), *repeats = (timed(functools.partial(once, i)) for i in range(effort.repeats + 1))
    (total, squares), count = repeats[-1][1], draws * len(states)
    if name == "rejection":
        correct = count_agrees(int(total), count, modes)
    else:
        upper = np.triu_indices(2 * modes, 1)
        correct = agrees(total[upper] / count, squares[upper] ** 0.5 / count, exact[upper], count)
    rates = [count / seconds for seconds, _ in repeats]
    return Row(job, "vmap over jnp.linalg", rates, "draws/s", first - repeats[0][0], correct)
