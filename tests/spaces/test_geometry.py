import math

import numpy as np
import oracle
import pytest
from scipy import integrate
from support import assert_close

import fermiq_jax as fq


def test_the_volumes():
    volumes = [math.exp(fq.PhaseSpace(m).log_volume) for m in range(1, 6)]
    assert_close(volumes, [2.828427, 56.147083, 957.859433, 5468.221713, 5551.667056], 1e-6)
    assert math.isfinite(fq.PhaseSpace(5000, k=0.3).log_normalization)


@pytest.mark.parametrize(("k", "s"), [(0.5, 0), (-0.9, 3.0), (2, -1000), (0, 1000)])
def test_one_mode_by_quadrature(k, s):
    def moment(power):
        def smooth(z):
            return z**power * (1 + z) ** k * math.exp(-s * (z * z - (s < 0)) / 2)

        return integrate.quad(smooth, 0, 1, weight="alg", wvar=(0, k), epsabs=0, limit=200)[0]

    space = fq.PhaseSpace(1, k, s)
    assert_close(space.log_normalization, math.log(2**0.5 * moment(0)) - min(s, 0) / 2, 1e-7)
    assert_close(space.moment_factor(1), moment(2) / moment(0), 1e-7)


@pytest.mark.parametrize(("modes", "k"), [(3, -0.9), (40, 0.5), (128, 2.0)])
def test_small_s_meets_the_closed_forms(modes, k):
    plain, tilted = fq.PhaseSpace(modes, k), fq.PhaseSpace(modes, k, 1e-10)
    assert_close(tilted.log_normalization, plain.log_normalization, 1e-8)
    for r in (1, 2, modes):
        assert_close(tilted.log_moment_factor(r), plain.log_moment_factor(r), 1e-8)


def test_coordinates_against_ladder_operators():
    x = oracle.random_point(3)
    rho, a = oracle.gaussian(x), oracle.ladders(3)
    both = np.concatenate([a, a.mT])
    zeta = np.array([[oracle.mean(rho, p @ q.T - q.T @ p) for q in both] for p in both])
    assert_close(oracle.covariance(rho), x)
    assert_close(fq.correlations_from_x(x), [oracle.normal(rho), oracle.anomalous(rho)])
    assert_close(fq.x_from_correlations(oracle.normal(rho), oracle.anomalous(rho)), x)
    assert_close(fq.zeta_from_x(x), zeta)
    assert_close(fq.x_from_zeta(zeta), x)
    assert_close(fq.sigma_from_x(x), (np.diag([-1, -1, -1, 1, 1, 1]) - zeta) / 2)
    assert_close(fq.x_from_sigma(fq.sigma_from_x(x[None])), x[None])


def test_the_domain_is_closed():
    pure = oracle.random_point(3, pure=True)
    inside = fq.in_domain(np.array([0 * pure, pure, 1.001 * pure, abs(pure) / 9, np.nan * pure]))
    assert inside.tolist() == [True, True, False, False, False]


@pytest.mark.parametrize("modes", [1, 2, 3])
def test_the_cube_mask_is_the_eigenvalue_test(key, modes):
    x, accepted = map(np.asarray, fq.PhaseSpace(modes).sample_cube(key, 50_000))
    assert accepted.any()
    assert (accepted == (np.linalg.eigvalsh(np.eye(2 * modes) + x @ x)[:, 0] > 0)).all()


@pytest.mark.parametrize(
    "arguments", [(0,), (1.5,), (2, -1), (2, np.nan), (2, "mixed"), (2, "pure", 1), (2, 0, 1e9)]
)
def test_bad_spaces_are_refused(arguments):
    with pytest.raises(fq.InputError):
        fq.PhaseSpace(*arguments)


def test_a_huge_batch_is_refused(key):
    with pytest.raises(fq.InputError, match="limit"):
        fq.PhaseSpace(64).sample(key, 10**8)
