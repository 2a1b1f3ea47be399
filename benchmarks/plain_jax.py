"""The NumPy baselines, rewritten as a `vmap` over `jnp.linalg`, in float32.

On a CPU it uses one device, as jaxlib itself spreads a batch of matrices over the cores.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from benchmarks.harness import Effort, Row, agrees, chain_covariance, count_agrees, timed
from fermiq_jax import QuadraticHamiltonian
from fermiq_jax.bench.plain import draw, sums


def weighted_mean(
    hamiltonian: QuadraticHamiltonian | None, state: Array, key: PRNGKeyArray, draws: int
) -> Array:
    """The mean of w times the energy of a point, or with no Hamiltonian of w ln w, by `slogdet`."""
    n = len(state)

    def one(key: PRNGKeyArray) -> Array:
        x = draw(key, state)
        log_w = jnp.linalg.slogdet(jnp.eye(n) - (state - state.T) / 2 @ x)[1] / 2
        if hamiltonian is None:
            return jnp.exp(log_w) * log_w
        return jnp.exp(log_w) * (2 * n - 1) * -jnp.sum(hamiltonian.majorana_matrix * x) / 4

    with jax.default_matmul_precision("highest"):
        return jax.vmap(one)(jax.random.split(key, draws)).mean()


def rate(job: str, name: str, modes: int, effort: Effort) -> Row:
    exact, draws = chain_covariance(modes), (2**16 if effort.quick else 2**20) // modes**2
    devices = jax.devices()[: 1 if jax.default_backend() == "cpu" else None]
    states = [jax.device_put(exact.astype(np.float32), device) for device in devices]

    def once(repeat: int) -> np.ndarray:
        keys = jax.random.split(jax.random.key(repeat), len(states))
        return np.sum([sums(name, draws, *pair) for pair in zip(keys, states, strict=True)], axis=0)

    (first, _), *repeats = (timed(functools.partial(once, i)) for i in range(effort.repeats + 1))
    (total, squares), count = repeats[-1][1], draws * len(states)
    if name == "rejection":
        correct = count_agrees(int(total), count, modes)
    else:
        upper = np.triu_indices(2 * modes, 1)
        correct = agrees(total[upper] / count, squares[upper] ** 0.5 / count, exact[upper], count)
    rates = [count / seconds for seconds, _ in repeats]
    return Row(job, "vmap over jnp.linalg", rates, "draws/s", first - repeats[0][0], correct)
