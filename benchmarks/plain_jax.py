"""The NumPy baselines, rewritten as a `vmap` over `jnp.linalg`, in float32.

On a CPU it uses one device, as jaxlib itself spreads a batch of matrices over the cores.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from benchmarks.harness import Effort, Row, agrees, chain_covariance, count_agrees, timed
from fermiq_jax import QuadraticHamiltonian


def _inside(key: PRNGKeyArray, state: Float[Array, "n n"]) -> Float[Array, ""]:
    upper = jnp.triu(jax.random.uniform(key, state.shape, jnp.float32, -1, 1), 1)
    x = upper - upper.T
    return jnp.isfinite(jnp.linalg.cholesky(jnp.eye(len(x), dtype=x.dtype) + x @ x)).all()


def _draw(key: PRNGKeyArray, state: Float[Array, "n n"]) -> Float[Array, "n n"]:
    # A square complex Ginibre matrix gives a Wishart matrix at k = 0 with no slow gamma variates.
    t = jax.random.normal(key, state.shape, jnp.result_type(state, 1j))
    wishart = t @ t.conj().T
    whiten = jnp.linalg.inv(jnp.linalg.cholesky(wishart.real))
    return whiten @ wishart.imag @ whiten.T


def weighted_mean(
    hamiltonian: QuadraticHamiltonian | None, state: Array, key: PRNGKeyArray, draws: int
) -> Array:
    """The mean of w times the energy of a point, or with no Hamiltonian of w ln w, by `slogdet`."""
    n = len(state)

    def one(key: PRNGKeyArray) -> Array:
        x = _draw(key, state)
        log_w = jnp.linalg.slogdet(jnp.eye(n) - (state - state.T) / 2 @ x)[1] / 2
        if hamiltonian is None:
            return jnp.exp(log_w) * log_w
        return jnp.exp(log_w) * (2 * n - 1) * -jnp.sum(hamiltonian.majorana_matrix * x) / 4

    with jax.default_matmul_precision("highest"):
        return jax.vmap(one)(jax.random.split(key, draws)).mean()


def _weighted(key: PRNGKeyArray, state: Float[Array, "n n"]) -> Float[Array, "n n"]:
    n = len(state)
    x = _draw(key, state)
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
