import jax
import numpy as np
import optax
import oracle
import pytest
from support import SAMPLES, assert_agrees, assert_close, example

import fermiq_jax as fq
from scripts import learn_hamiltonian, non_gaussianity, own_loop


def test_minimising_a_monte_carlo_loss(key):
    def relative_entropy(key, logit):
        state = fq.GaussianState.from_occupations(jax.nn.sigmoid(logit))
        return (
            fq.estimate.expectation(key, fq.PhaseSpace(1), state, lambda x: x[0, 1], 1024).mean ** 2
        )

    fit = fq.fit.minimize(key, relative_entropy, np.array([2.0]), optax.sgd(2.0), steps=200)
    assert fit.converged
    assert abs(fit.params[0]) < 0.2
    assert len(set(np.asarray(fit.history[-20:]))) == 20


@pytest.mark.slow
def test_a_fit_that_is_cut_short_says_so(key):
    assert not fq.fit.minimize(key, lambda key, x: (x - 9) ** 2, 0.0, optax.sgd(1e-3), 20).converged


def test_any_gaussian_state_from_draws(key):
    space, (state, rho) = fq.PhaseSpace(2), example("gaussian", 2)
    fit = fq.fit.maximum_likelihood(fq.Draws(space, fq.sample_q(key, space, state, SAMPLES)))
    assert fit.converged
    assert_agrees(fq.Estimate(fit.params, fit.errors), oracle.covariance(rho), 0.02)


def test_a_fit_to_a_pure_state_stays_physical(key):
    space, x = fq.PhaseSpace(2), oracle.random_point(2, pure=True)
    fit = fq.fit.maximum_likelihood(
        fq.Draws(space, fq.sample_q(key, space, fq.GaussianState(x), SAMPLES))
    )
    assert fq.in_domain(fit.state.covariance)
    assert_agrees(fq.Estimate(fit.params, fit.errors), x, 0.02)


@pytest.mark.exhaustive
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_every_state_of_three_modes_and_one_parity_is_gaussian(key, sign):
    psi = oracle.random_vector(3, sign=sign)
    fit = fq.fit.closest_gaussian(key, fq.StateVector(psi))
    assert (fit.parity, fit.converged) == (sign, True)
    assert_close([fit.fidelity, psi.conj() @ oracle.gaussian(fit.params) @ psi], 1, 1e-6)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_the_cat_state_of_four_modes(key):
    psi = (np.eye(16)[0] + np.eye(16)[15]) / 2**0.5
    assert_close(fq.fit.closest_gaussian(key, fq.StateVector(psi)).fidelity, 0.5, 1e-6)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_learning_a_kitaev_chain():
    fit = learn_hamiltonian.main(shots=4000)
    assert fit.converged
    for name, value in learn_hamiltonian.TRUTH.items():
        assert_agrees(fq.Estimate(fit.params[name], fit.errors[name]), value, 0.2)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_non_gaussianity_of_the_dimer():
    u = np.array([0, 4, 16])
    assert_close(non_gaussianity.main(2, tuple(u)), (1 + 4 / np.hypot(u, 4)) / 2, 1e-5)


def test_an_estimator_in_the_users_loop():
    assert abs(own_loop.main() - own_loop.FILLING) < 0.01
