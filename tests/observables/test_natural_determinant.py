"""The control variates of entropies that need no E_p[w²], and the method that `auto` takes."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from support import assert_agrees, assert_close, assert_mean

import fermiq_jax as fq
from fermiq_jax.observables.slater.entropy import SlaterControlled
from fermiq_jax.states.slater.excitations import mean_log_weight, natural_determinant
from fermiq_jax.states.slater.in_sector import DeterminantOnSlater

SCHMIDT = np.array([0.97, 0.02, 0.01])
DRAWS = 4096


def subentropy(weights):
    """Of Jozsa, Robb and Wootters. It is the excess entropy of one up and one down electron."""
    gaps = weights[:, None] - weights + np.eye(len(weights))
    return -np.sum(weights ** len(weights) * np.log(weights) / gaps.prod(axis=1))


def pair(weights):
    """With those Schmidt weights, in complex orbitals."""
    rng = np.random.default_rng(0)
    u, v = (np.linalg.qr(oracle.complex_normal(rng, 3, 3))[0] for _ in range(2))
    return fq.CIVector(u * jnp.sqrt(weights)[None] @ v, 3, (1, 1))


def near_a_determinant(mixing):
    space = fq.SlaterSpace(4, (2, 1))
    psi = oracle.complex_normal(np.random.default_rng(0), space.states)
    psi = mixing * psi / np.linalg.norm(psi) + np.eye(1, space.states)[0]
    return fq.CIVector((psi / np.linalg.norm(psi)).reshape(6, 4), space.orbitals, space.counts)


def draws_with_weights(key, space, state, method):
    direct = method == "direct"
    x = fq.sample_q(key, space, state, DRAWS) if direct else space.sample(key, DRAWS)
    return x, space.states * np.exp(fq.log_q(space, state, x))


def test_the_mean_of_the_determinants_logarithm(key):
    state = near_a_determinant(1.0)
    space = state.space
    projectors = natural_determinant(state.vectors, space).projectors
    determinant = DeterminantOnSlater(state, space, projectors)
    x, _ = draws_with_weights(key, space, state, "direct")
    log_weights = space.log_mass + fq.log_q(space, determinant, x)
    assert_mean(log_weights, mean_log_weight(state.vectors, projectors, space), 0.03)


@pytest.mark.parametrize(("method", "largest"), [("importance", 1.5e-3), ("direct", 4e-3)])
def test_a_weakly_correlated_pair_gives_its_subentropy(key, method, largest):
    state = pair(SCHMIDT)
    found = fq.estimate.excess_entropy(key, state.space, state, DRAWS, method=method)
    assert_agrees(found, subentropy(SCHMIDT), largest)


@pytest.mark.parametrize("method", ["importance", "direct"])
def test_the_variance_is_never_more_than_without(key, method):
    space = fq.SlaterSpace(4, (2, 1))
    for mixing, gain in ((0.05, 10), (0.3, 1), (0.7, 0.95), (1.5, 0.95), (10, 0.95)):
        state = near_a_determinant(mixing)
        x, w = draws_with_weights(key, space, state, method)
        control = SlaterControlled.build(space, space.admit(state), method)
        plain = np.asarray(control.log_weight(fq.Sample(x, w=w), None))
        found = fq.estimate.relative_entropy(key, space, state, DRAWS, method=method)
        assert gain * found.error**2 * DRAWS < plain.var()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["importance", "direct"])
def test_its_error_bars_are_calibrated(key, method):
    state = pair(SCHMIDT)
    found = jax.vmap(
        lambda key: fq.estimate.excess_entropy(key, state.space, state, 2048, method=method)
    )(jax.random.split(key, 400))
    z = (found.mean - subentropy(SCHMIDT)) / found.error
    assert np.mean(abs(z) < 2) >= 0.92
    assert 0.85 < np.mean(z**2) ** 0.5 < 1.15


@pytest.mark.slow
def test_its_gradient_is_unbiased_and_jit_changes_nothing(key):
    direction = np.array([-1, 0.5, 0.5])

    def excess(key, t):
        state = pair(SCHMIDT + t * direction)
        return fq.estimate.excess_entropy(key, state.space, state, 1024).mean

    low, high = (subentropy(SCHMIDT + t * direction) for t in (-1e-5, 1e-5))
    assert_agrees(fq.estimate.gradient(key, excess, 0.0, repeats=50), (high - low) / 2e-5, 0.02)
    assert_close(jax.jit(excess)(key, 0.0), excess(key, 0.0), 1e-8)


@pytest.mark.slow
def test_with_one_key_its_gradient_is_the_slope_of_its_value(key):
    """The natural orbitals move, and at the last point their occupations are all equal."""
    direction = oracle.complex_normal(np.random.default_rng(1), 3, 3)

    @jax.jit
    @jax.value_and_grad
    def excess(t, start):
        ci = start + t * direction
        state = fq.CIVector(ci / jnp.linalg.norm(ci), 3, (1, 1))
        return fq.estimate.excess_entropy(key, state.space, state, 1024).mean

    for weights in (SCHMIDT, [0.9, 0.05, 0.05], np.ones(3) / 3):
        start = np.diag(np.sqrt(weights))
        low, high = (excess(t, start)[0] for t in (-1e-6, 1e-6))
        assert_close(excess(0.0, start)[1], (high - low) / 2e-6, 1e-5)


@pytest.mark.slow
def test_the_linear_part_of_the_weight_is_an_unbiased_control(key):
    """The mixture does not know E_p[w²]. The state that it holds twice does."""
    space = fq.PhaseSpace(9)
    state = fq.GaussianState.thermal(fq.models.kitaev(9, 1, 0.7, 0.4), 5.0)
    twice = fq.Mixture([0.5, 0.5], [state, state])
    assert twice.weight_variance(space) is None
    exact = fq.estimate.relative_entropy(jax.random.key(1), space, state, 2**20)
    found = jax.vmap(lambda key: fq.estimate.relative_entropy(key, space, twice, 2048))(
        jax.random.split(key, 200)
    )
    error = np.hypot(found.mean.std() / 200**0.5, exact.error)
    assert_agrees(fq.Estimate(found.mean.mean(), error), exact.mean, 2e-4)
    assert np.mean(abs(found.mean - exact.mean) < 2 * found.error) >= 0.9


def entropy_of_a_chain(interaction, **keys):
    state = {"type": "hubbard", "shape": 4, "electrons": [2, 2], "interaction": interaction}
    return {"state": state, "estimate": "wehrl_entropy", "samples": 1024} | keys


@pytest.mark.parametrize(
    ("config", "method"),
    [
        (entropy_of_a_chain(1, space="slater"), "importance"),
        (entropy_of_a_chain(8, space="slater"), "direct"),
        pytest.param(entropy_of_a_chain(2, k="pure"), "direct", marks=pytest.mark.slow),
    ],
)
def test_auto_looks_at_the_solved_state(config, method):
    assert fq.run(config).estimates.wehrl_entropy.method == method


def test_a_checkpoint_of_format_4_keeps_its_method(monkeypatch, tmp_path):
    config = entropy_of_a_chain(1, space="slater")
    with monkeypatch.context() as earlier:
        earlier.setattr("fermiq_jax.engine.tasks._direct_is_sooner", lambda *_: True)
        fq.run(config, tmp_path)
    for samples in (2048, 3072):
        found = fq.run(config | {"samples": samples}, tmp_path, resume=True)
        assert found.estimates.wehrl_entropy.method == "direct"
