import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SAMPLES, assert_close, assert_mean, example

import fermiq_jax as fq
from fermiq_jax.engine.observable import Request
from fermiq_jax.observables.integrals.entropy import Entropies


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("kind", ["gaussian", "vector", "mixture"])
@pytest.mark.parametrize("space", [fq.PhaseSpace(3, 0.5, -3), fq.PhaseSpace.pure(3)], ids=str)
def test_the_variance_of_the_weight(key, kind, space):
    state = example(kind, 3)[0]
    w = state.weight(space.sample(key, SAMPLES))
    variance = state.weight_variance(space)
    assert_mean((w - 1) ** 2, variance, variance / 20)


@pytest.mark.parametrize("space", [fq.PhaseSpace(3, 2), fq.PhaseSpace(3, -0.3, 4)], ids=str)
def test_the_mean_of_the_log_scaling(key, space):
    x = fq.sample_q(key, space, example("gaussian", 3)[0], SAMPLES)
    assert_mean(space.log_mass - space.log_scaling(x), space.hottest_entropy, 0.02)


@pytest.mark.parametrize(
    ("k", "method"), [(0, "importance"), (0, "direct"), ("pure", "importance")]
)
def test_controls_leave_a_twentieth_of_the_variance(key, k, method):
    space, state = fq.PhaseSpace(3, k), example("vector", 3)[0]
    draw = (
        space.sample if method == "importance" else lambda key, n: fq.sample_q(key, space, state, n)
    )
    w = np.maximum(state.weight(draw(key, SAMPLES)), 1e-30)
    plain = np.log(w) * (w if method == "importance" else 1)
    found = fq.estimate.relative_entropy(key, space, state, SAMPLES, method=method)
    assert found.error**2 * SAMPLES < plain.var() / 20
    assert_mean(plain, found.mean, 0.02)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("k", [0, "pure"])
@pytest.mark.parametrize("method", ["importance", "direct"])
def test_controlled_error_bars_are_calibrated(key, k, method):
    space, state = fq.PhaseSpace(4, k), fq.GaussianState.from_occupations([0, 1, 1, 0])
    found = jax.vmap(lambda key: fq.estimate.wehrl_entropy(key, space, state, 4096, method=method))(
        jax.random.split(key, 400)
    )
    z = (found.mean - Entropies.exact(Request(space), state)["wehrl_entropy"]) / found.error
    assert np.mean(abs(z) < 2) >= 0.9
    assert 0.85 < np.mean(z**2) ** 0.5 < 1.12


@pytest.mark.slow
def test_two_derivatives_at_equal_levels(key):
    @jax.jit
    def entropy(z):
        state = fq.GaussianState(z * jnp.kron(jnp.array([[0.0, 1], [-1, 0]]), jnp.eye(2)))
        return fq.estimate.relative_entropy(key, fq.PhaseSpace(2), state, 1000).mean

    low, middle, high = (entropy(0.5 + step) for step in (-1e-3, 0, 1e-3))
    assert_close(jax.grad(entropy)(0.5), (high - low) / 2e-3, 1e-6)
    assert_close(jax.hessian(entropy)(0.5), (high - 2 * middle + low) / 1e-6, 1e-5)
