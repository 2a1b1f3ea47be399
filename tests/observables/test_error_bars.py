"""Error bars cover the truth, and claim no certainty that the draws cannot give."""

import jax
import numpy as np
import pytest
from support import assert_agrees, assert_close, example

import fermiq_jax as fq
from benchmarks import calibration
from fermiq_jax.observables.moments.energy import Energy
from fermiq_jax.observables.moments.rdm import Rdm2
from fermiq_jax.observables.moments.strings import Operators
from fermiq_jax.operators.strings import rdm_operators


@pytest.mark.exhaustive
@pytest.mark.parametrize(("ensemble", "shots"), [("haar", 1000), ("permutations", 10)])
@pytest.mark.slow
def test_coverage_with_shots(ensemble, shots):
    names = "greens_function", "rdm2", "energy"
    for found in calibration.of_records("mixed", ensemble, 400, shots, 150, names).values():
        assert (found.warned, found.covered >= 0.9, 0.85 < found.spread < 1.1) == (0, True, True)


@pytest.mark.exhaustive
@pytest.mark.parametrize("subject", ["pure", "nearly pure"])
@pytest.mark.slow
def test_coverage_of_a_fit_on_the_edge(subject):
    (found,) = calibration.of_records(
        subject, "haar", 200, 10, 25, ("maximum_likelihood",)
    ).values()
    assert (found.warned, found.covered >= 0.9, 0.7 < found.spread < 1.1) == (0, True, True)


def test_the_fit_of_the_vacuum_has_finite_errors(key):
    vacuum = fq.GaussianState.from_occupations([0, 0])
    fit = fq.fit.maximum_likelihood(fq.simulate_records(key, vacuum, 2000))
    assert fit.converged
    assert_agrees(fq.Estimate(fit.params, fit.errors), vacuum.covariance, 0.05)


def test_a_string_that_no_setting_measured():
    full, string = fq.GaussianState.from_occupations([1] * 8), [0, 1, 2, 3, 8, 9, 10, 11]
    means = []
    for key in jax.random.split(jax.random.key(0), 10):
        records = fq.simulate_records(key, full, 200, "permutations")
        with pytest.warns(fq.FermiqWarning, match="about 1.1 times.*1,839 settings"):
            found = fq.estimate.majorana(key, records.space, records, string)
        assert_agrees(found, fq.exact.majorana(full, string), 2)
        if found.mean == 0:
            # One setting's variance is at most 1 / λ_4 = C(16, 8) / C(8, 4).
            assert_close(found.error**2, 12870 / 70 / 200)
        means.append(found.mean)
    assert 0 in means


def test_the_closed_forms_of_the_bounds_are_those_of_the_strings():
    space, dimer = fq.PhaseSpace(4), fq.models.hubbard(2, 1, 4)
    plain = Operators(space, rdm_operators(4, 2))
    for order in (1, 2):
        assert_close(
            np.reshape(Rdm2(space).squared_norm(order), (2, -1)), plain.squared_norm(order)
        )
    # U n↑ n↓ = U (1 − Z↑ − Z↓ + Z↑ Z↓) / 4, and each hop is two strings of weight ½.
    assert_close([Energy(space, dimer).squared_norm(order) for order in (1, 2)], [5, 2])


def test_a_target_error_waits_for_a_rare_parity(tmp_path):
    config = {"state": calibration.COLD, "k": "pure", "estimate": "parity", "seed": 2}
    found = fq.run(config | {"target_error": 1e-4}, tmp_path).estimates.parity
    assert_agrees(found, -0.9986085, 1e-4)


def test_a_rare_event_of_the_users_own(key):
    hot, space = fq.GaussianState.infinite_temperature(2), fq.PhaseSpace(2)
    with pytest.warns(fq.FermiqWarning, match="one value in every draw"):
        found = fq.estimate.expectation(key, space, hot, lambda x: x[0, 1] > 0.99, 1000)
    assert (found.mean, 1e-3 < found.error < 1e-2) == (0, True)
    assert fq.estimate.expectation(key, space, hot, lambda x: x, 1000).error[0, 0] == 0


@pytest.mark.parametrize("k", [1e3, 1e6])
def test_float32_rounding_is_counted(key, tmp_path, k):
    config = {"modes": 4, "k": k, "estimate": "normalization", "samples": 2e5}
    sweep = {"sweep": {"precision": ["float32", "float64"]}}
    for run in fq.run(config | sweep, tmp_path).runs:
        found = run.estimates.log_normalization
        assert_agrees(found, found.exact, 3e-5)
    with jax.enable_x64(False):
        library = fq.estimate.log_normalization(key, fq.PhaseSpace(4, k))
    assert abs(float(library.mean) - found.exact) < 4 * float(library.error) < 2e-4


@pytest.mark.parametrize("samples", [4, 8, 30])
def test_a_few_draws_bring_a_warning(key, samples):
    with pytest.warns(fq.FermiqWarning, match=f"only {samples} draws"):
        fq.estimate.parity(key, fq.PhaseSpace(1), example("gaussian", 1)[0], samples)


@pytest.mark.parametrize(("name", "draws", "enough"), [("parity", 399, 400), ("purity", 999, 1000)])
def test_few_weighted_draws_warn(key, name, draws, enough):
    """With 100 draws, a cold state's purity was covered in only three repeats of four."""
    state = calibration.chain_state(1.0, 2.5)
    estimator = getattr(fq.estimate, name)
    with pytest.warns(fq.FermiqWarning, match=f"only {draws} .* at least {enough}"):
        estimator(key, fq.PhaseSpace.pure(4), state, samples=draws, method="importance")


@pytest.mark.slow
@pytest.mark.parametrize(("name", "draws"), [("energy", 400), ("purity", 1000)])
def test_coverage_with_the_fewest_weighted_draws_that_bring_no_warning(name, draws):
    (found,) = calibration.of_weights(1.0, "pure", draws, 1000, (name,)).values()
    assert not found.warned
    assert found.covered >= 0.92 - 2 * (0.92 * 0.08 / 1000) ** 0.5
