"""An estimator inside your own optax loop: the chemical potential that gives a chosen filling."""

import jax
import optax
from jaxtyping import Array, Float, PRNGKeyArray

import fermiq_jax as fq

SPACE, FILLING = fq.PhaseSpace(3), 0.7
OPTIMIZER = optax.adam(optax.cosine_decay_schedule(0.2, 150))


def state_at(mu: Float[Array, ""]) -> fq.GaussianState:
    return fq.GaussianState.thermal(fq.models.kitaev(3, pairing=0.5, mu=mu), beta=2.0)


def loss(mu: Float[Array, ""], key: PRNGKeyArray) -> Float[Array, ""]:
    found = fq.estimate.greens_function(key, SPACE, state_at(mu), samples=4096)
    return (found.occupations.mean.mean() - FILLING) ** 2


@jax.jit
def step(mu: Float[Array, ""], memory: optax.OptState, key: PRNGKeyArray) -> tuple:
    update, memory = OPTIMIZER.update(jax.grad(loss)(mu, key), memory)
    return optax.apply_updates(mu, update), memory


def main() -> float:
    mu = jax.numpy.zeros(())
    memory = OPTIMIZER.init(mu)
    for key in jax.random.split(jax.random.key(0), 150):
        mu, memory = step(mu, memory, key)
    filling = float(state_at(mu).occupations.mean())
    print(f"mu = {mu:.3f} gives a filling of {filling:.3f}")
    return filling


if __name__ == "__main__":
    main()
