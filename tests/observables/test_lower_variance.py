"""Moments are weighed by w − 1, and `auto` takes the method that is soonest."""

import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
from support import SAMPLES, assert_agrees, assert_close

import fermiq_jax as fq

CHAIN = fq.models.kitaev(3, pairing=0.7, mu=0.4)


@pytest.mark.parametrize("kernels", ["auto", "jax"])
def test_the_estimate_is_the_mean_of_w_less_one(key, kernels):
    state = {"type": "kitaev", "sites": 3, "pairing": 0.7, "mu": 0.4, "beta": 0.5}
    config = {
        "state": state,
        "estimate": "greens_function",
        "method": "importance",
        "kernels": kernels,
    }
    result = fq.run(
        config | {"samples": SAMPLES, "save_samples": True, "precision": "float64"}, "o"
    )
    file, found = result.samples(), result.estimates.covariance
    plain, lower = (11 * (file.weights[:, None, None] - c) * file.points for c in (0, 1))
    assert_close(found.mean, lower.mean(axis=0), 1e-7)
    assert_close(found.error, lower.std(axis=0, ddof=1) / SAMPLES**0.5, 1e-7)
    assert plain.var(axis=0).sum() > 10 * lower.var(axis=0).sum()
    assert_agrees(found, found.exact, 0.004)


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_infinite_temperature_has_no_error(key):
    hot = fq.GaussianState.infinite_temperature(3)
    found = fq.estimate.greens_function(key, fq.PhaseSpace(3), hot, SAMPLES).normal
    assert_close(found.mean, np.eye(3) / 2, 1e-12)
    assert abs(found.error).max() < 1e-12


@pytest.mark.parametrize(("beta", "draws"), [(0.01, 100), (0.3, 100), (3.0, 1000)])
def test_error_bars_cover_for_hot_states_and_few_draws(beta, draws):
    state = fq.GaussianState.thermal(CHAIN, beta)

    def energy(key):
        return fq.estimate.energy(key, fq.PhaseSpace(3), state, CHAIN, draws)

    with warnings.catch_warnings(action="ignore"):
        found = jax.lax.map(energy, jax.random.split(jax.random.key(1), 600))
    inside = abs(found.mean - fq.exact.energy(state, CHAIN)) < 2 * found.error
    assert 0.92 <= inside.mean() <= 0.985


@pytest.mark.parametrize(("beta", "method"), [(0.1, "importance"), (50, "direct")])
def test_auto_follows_the_temperature(fermiq, beta, method):
    state = f"{{type: kitaev, sites: 16, pairing: 0.7, mu: 0.4, beta: {beta}}}"
    Path("c.yaml").write_text(f"{{state: {state}, k: pure, estimate: greens_function}}")
    assert f"by {method}" in fermiq("check", "c.yaml").stdout
