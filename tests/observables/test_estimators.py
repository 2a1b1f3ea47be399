import math

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from scipy import integrate, special
from support import KINDS, SAMPLES, assert_agrees, assert_close, example

import fermiq_jax as fq
from fermiq_jax.engine.observable import Request
from fermiq_jax.observables.integrals.entropy import Entropies


@pytest.mark.parametrize(
    ("modes", "k", "s", "method", "error"),
    [
        (2, 0, 0, "rejection", 0.02),
        (2, 1.5, -3, "rejection", 0.03),
        (2, -0.9, 0, "telescoping", 0.02),
        (12, 0.5, 0, "telescoping", 0.05),
        (12, 300, 0, "telescoping", 0.01),
        (2, 0.5, 1000, "telescoping", 0.03),
        (2, 0, -1000, "telescoping", 0.03),
    ],
)
def test_the_normalization(key, modes, k, s, method, error):
    space = fq.PhaseSpace(modes, k, s)
    found = fq.estimate.log_normalization(key, space, SAMPLES, method=method)
    assert_agrees(found, space.log_normalization, error)


def test_the_volume_ignores_k_and_s(key):
    assert_agrees(fq.estimate.volume(key, fq.PhaseSpace(2, 3, 1), SAMPLES), 56.147083, 0.3)


@pytest.mark.parametrize(
    ("space", "cause"),
    [
        (fq.PhaseSpace(4), "too few"),
        (fq.PhaseSpace(2, -0.5), "infinite variance"),
        (fq.PhaseSpace(2, 1e4), "peaked"),
    ],
)
def test_hopeless_rejection_names_another_method(key, space, cause):
    with pytest.raises(fq.InputError, match=f"{cause}.*telescoping"):
        fq.estimate.normalization(key, space, SAMPLES, method="rejection")


def test_a_few_weights_dominating_is_reported(key):
    with pytest.warns(fq.FermiqWarning, match="dominate"):
        found = fq.estimate.normalization(key, fq.PhaseSpace(2, 20), SAMPLES, method="rejection")
    assert found.effective < 100 < found.accepted


@pytest.mark.slow
@pytest.mark.parametrize("method", ["importance", "direct"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_two_body_matrix_of_every_state(key, kind, method):
    state, rho = example(kind, 4)
    found = fq.estimate.rdm(key, fq.PhaseSpace.pure(4), state, 2, SAMPLES, method=method)
    assert_agrees(found, oracle.rdm(rho, 2), 0.02)


@pytest.mark.parametrize(
    ("kind", "modes", "k", "s", "method"),
    [
        ("gaussian", 1, 0, 0, "importance"),
        ("gaussian", 2, 1, -2, "rejection"),
        ("gaussian", 4, -0.9, 0, "importance"),
        ("gaussian", 4, 0.5, 0, "importance"),
        ("gaussian", 4, 0.5, 0, "direct"),
        ("gaussian", 4, 0, -1000, "importance"),
        ("gaussian", 4, 0.5, 5, "importance"),
        ("vector", 4, 0.5, 0, "direct"),
        ("vector", 7, "pure", 0, "importance"),
    ],
)
def test_the_greens_function(key, kind, modes, k, s, method):
    (state, rho), space = example(kind, modes), fq.PhaseSpace(modes, k, s)
    found = fq.estimate.greens_function(key, space, state, SAMPLES, method=method)
    assert_agrees(found.covariance, oracle.covariance(rho), 0.06)
    assert_agrees(found.normal, oracle.normal(rho), 0.03)
    assert_agrees(found.anomalous, oracle.anomalous(rho), 0.03)
    assert_agrees(found.occupations, oracle.normal(rho).diagonal().real, 0.03)


def test_correlations_of_every_order(key):
    (state, rho), space = example("density", 3), fq.PhaseSpace(3, -0.5)
    a, gamma = oracle.ladders(3), oracle.majoranas(3)
    h, v = oracle.random_quadratic(3)[0], oracle.random_two_body(3)
    for estimator, arguments, exact, error in [
        (fq.estimate.q_norm, [], 1, 0.004),
        (fq.estimate.rdm, [3], oracle.rdm(rho, 3), 0.02),
        (fq.estimate.density_correlations, [], oracle.densities(rho), 0.02),
        (fq.estimate.parity, [], 0.4, 0.04),
        (fq.estimate.majorana, [[5, 0, 3, 2]], -oracle.mean(rho, *gamma[[5, 0, 3, 2]]), 0.03),
        (
            fq.estimate.correlation,
            ["1 1^ g3 2"],
            oracle.mean(rho, a[1], a[1].T, gamma[3], a[2]),
            0.02,
        ),
        (
            fq.estimate.energy,
            [fq.InteractingHamiltonian(h, v, 2.0)],
            2 + oracle.mean(rho, oracle.hamiltonian(h, None, v)),
            0.05,
        ),
    ]:
        assert_agrees(estimator(key, space, state, *arguments, SAMPLES), exact, error)


@pytest.mark.parametrize(
    ("k", "method"), [(0, "importance"), (1.5, "importance"), ("pure", "direct")]
)
def test_the_entropies_of_a_pure_state(key, k, method):
    space, state = fq.PhaseSpace(3, k), fq.GaussianState(oracle.random_point(3, pure=True))
    a = (3 if k == "pure" else 6 + k) - np.arange(1, 4)
    relative = np.sum(math.log(2) + special.digamma(a + 1) - special.digamma(2 * a + 1))
    exact = Entropies.exact(Request(space), state)
    assert_close(exact["relative_entropy"], relative)
    for name, value in exact.items():
        found = getattr(fq.estimate, name)(key, space, state, SAMPLES, method=method)
        assert_agrees(found, value, 0.012)


def test_the_wehrl_entropy_by_quadrature(key):
    space, state = fq.PhaseSpace(1, 1.0, 3.0), fq.DensityMatrix(np.diag([0.9, 0.1]))
    z = np.linspace(-1, 1, 4001)
    q = (1 - z * z) * np.exp(-1.5 * z * z) * (1 + 0.8 * z)
    q /= integrate.trapezoid(q, 2**0.5 * z)
    expected = integrate.trapezoid(special.entr(q), 2**0.5 * z)
    assert_agrees(fq.estimate.wehrl_entropy(key, space, state, SAMPLES), expected, 0.004)


def test_the_users_function_may_return_a_pytree(key):
    state, rho = example("gaussian", 2)

    def f(x):
        return {"row": 7 * x[0], "both": 7 * (x[0, 1] + 1j * x[2, 3])}

    found, x = (
        fq.estimate.expectation(key, fq.PhaseSpace(2), state, f, SAMPLES),
        oracle.covariance(rho),
    )
    for name, exact in f(x / 7).items():
        assert_agrees(fq.Estimate(found.mean[name], found.error[name]), exact, 0.02)


@pytest.mark.parametrize("samples", [1, 1025])
def test_exactly_the_asked_draws_are_averaged(key, samples):
    space = fq.PhaseSpace(1)
    values = np.asarray(space.sample(key, 1025))[:samples, 0, 1] * 8**0.5
    found = fq.estimate.integral(key, space, lambda x: x[0, 1], samples)
    assert_close(found.mean, values.mean(), 1e-6)
    assert_close(found.error, values.std(ddof=1) / samples**0.5 if samples > 1 else np.inf, 1e-6)


@pytest.mark.parametrize("method", ["rejection", "telescoping", "importance", "direct"])
def test_estimates_scatter_as_their_errors_say(key, method):
    space, (state, rho) = fq.PhaseSpace(2, 0.5), example("gaussian", 2)

    def score(key):
        if method == "telescoping":
            found = fq.estimate.log_normalization(key, space, 4096)
            return (found.mean - space.log_normalization) / found.error
        found = fq.estimate.rdm(key, space, state, 2, 4096, method=method)
        return (found.mean - oracle.rdm(rho, 2)).real[0, 1, 1, 0] / found.error.real[0, 1, 1, 0]

    scores = np.asarray(jax.lax.map(score, jax.random.split(key, 400)))
    assert abs(scores.mean()) < 4 / 400**0.5
    assert abs(scores.std() - 1) < 4 / 800**0.5


@pytest.mark.parametrize(("modes", "k", "samples"), [(64, 0, 1000), (4, -0.9, 400_000)])
def test_float32_is_unbiased_for_pure_states(key, float32, modes, k, samples):
    x = oracle.random_point(modes, pure=True)
    state, projection = fq.GaussianState(x), jnp.asarray(x * (4 * modes + 2 * k - 1) / (2 * modes))

    def f(point):
        return jnp.stack([1, jnp.sum(projection * point)])

    found = fq.estimate.expectation(key, fq.PhaseSpace(modes, k), state, f, samples)
    assert found.mean.dtype == np.float32
    # One draw has a variance of about 8 E[w²] − 1, and E[w²] is at most 1.5 here.
    assert_agrees(found, 1.0, (11 / samples) ** 0.5)


def test_a_mesh_changes_nothing(key):
    space, state = fq.PhaseSpace(4, 0.5), example("gaussian", 4)[0]
    alone = fq.estimate.greens_function(key, space, state, SAMPLES)
    with jax.set_mesh(mesh := jax.make_mesh((2,), ("d",))):
        shared = fq.estimate.greens_function(key, space, state, SAMPLES, mesh=mesh)
    assert_close(shared.normal.mean, alone.normal.mean)
    assert_close(shared.normal.error, alone.normal.error)
