import pytest

from fermiq_jax.spaces import closed_forms
from fermiq_jax.verify import CLAIMS
from fermiq_jax.verify.claim import Claim, equal

BY_TITLE = {claim.title: claim for claim in CLAIMS}


@pytest.fixture
def verify(monkeypatch, fermiq):
    def verify(claim):
        monkeypatch.setattr("fermiq_jax.verify.CLAIMS", [claim])
        return fermiq("verify")

    return verify


WRONG = {
    "volume of the domain": "log_volume",
    "Gaussian integral G_M and angular volume C_R": "log_angular_volume",
    "resolution of unity": "log_normalization",
    "moment formula": "log_moment_factor",
    "normalisation N": "log_normalization",
    "average overlap": "log_volume",
    "Q is positive and normalised": "log_normalization",
    "Q = 1/V at infinite temperature": "log_normalization",
    "pure state: peak of 2^M/V": "log_normalization",
    "Q from a P-function": "log_normalization",
    "large s: a classical Gaussian": "log_gaussian_integral",
    "single-mode thermal state": "log_zeta_measure",
}


@pytest.mark.parametrize("title", BY_TITLE)
@pytest.mark.slow
def test_a_claim_holds_until_its_constant_is_wrong(verify, monkeypatch, title):
    done = verify(BY_TITLE[title])
    assert (done.exit_code, "1 of 1 claims hold" in done.stdout) == (0, True)
    if title in WRONG:
        right = getattr(closed_forms, WRONG[title])
        monkeypatch.setattr(closed_forms, WRONG[title], lambda *arguments: right(*arguments) + 0.05)
        done = verify(BY_TITLE[title])
        assert (done.exit_code, "FAIL" in done.stdout) == (1, True)


def test_nan_fails(verify):
    assert verify(Claim("none", lambda key: [equal(1, 1), equal(float("nan"), 1)])).exit_code == 1
