import jax
import numpy as np
import oracle
import pytest
from scipy import stats
from support import SAMPLES, assert_close, assert_mean

import fermiq_jax as fq


def features(x):
    x = np.asarray(x)
    levels = np.linalg.svd(x, compute_uv=False)
    return [x[:, 0, 1], x[:, -2, -1], x[:, 0, 1] * x[:, 2, 3], x[:, 0, 3], *levels.T[::2]]


def assert_same_law(a, b):
    for ours, theirs in zip(features(a), features(b), strict=True):
        assert stats.ks_2samp(ours, theirs).pvalue > 1e-4


def test_rejection_and_both_exact_samplers_agree(key):
    space, keys = fq.PhaseSpace(2), jax.random.split(key, 3)
    cube, accepted = map(np.asarray, space.sample_cube(keys[0], 10 * SAMPLES))
    assert_same_law(space.sample(keys[1], SAMPLES), cube[accepted])
    state = fq.GaussianState(oracle.random_point(2, pure=True))
    w = np.sqrt(np.abs(np.linalg.det(np.eye(4) - np.asarray(state.covariance) @ cube[accepted])))
    thinned = cube[accepted][np.random.default_rng(0).uniform(0, 4, len(w)) < w]
    assert_same_law(fq.sample_q(keys[2], space, state, SAMPLES), thinned)


@pytest.mark.parametrize("k", [-0.6, 0.0, 2.5])
@pytest.mark.parametrize("s", [0.0, 1e-9])
def test_against_the_whitened_wishart_law(key, k, s):
    ours = fq.PhaseSpace(4, k, s).sample(key, 10_000)
    assert_same_law(ours, oracle.wishart_draws(4, k, 10_000))


@pytest.mark.parametrize(("k", "s"), [(-0.9, 0), (0.5, 8), (0, 1000), (1, -1000), ("pure", 0)])
def test_second_moments_are_the_moment_factors(key, k, s):
    space = fq.PhaseSpace(4, k, s)
    x = np.asarray(space.sample(key, 10_000))
    assert fq.in_domain(x, 1e-6).all()
    assert_mean(x / space.moment_factor(1) ** 0.5, 0, 0.011)
    for r in range(1, 5):
        assert_mean(fq.pfaffian(x[:, : 2 * r, : 2 * r]) ** 2 / space.moment_factor(r), 1, 0.06)


def test_128_modes(key):
    space = fq.PhaseSpace(128, 0.5)
    x = np.asarray(space.sample(key, 16))
    assert fq.in_domain(x, 1e-6).all()
    assert_mean((x**2).sum(axis=(1, 2)) / (256 * 255) / space.moment_factor(1), 1, 0.003)


def test_a_draw_depends_on_the_key_and_its_index_alone(key):
    space = fq.PhaseSpace(2)
    many = np.asarray(space.sample(key, SAMPLES))
    assert_close(space.sample(key, 8), many[:8], 1e-6)
    with jax.enable_x64(False), fq.kernels_for("gpu"):
        assert_close(space.sample(key, 3000), many[:3000], 1e-5)
