"""`check_state` passes what is right, and names the member that is wrong."""

import pytest
from support import Depolarised, assert_agrees, example

import fermiq_jax as fq

INNER = fq.StateVector([0.6, 0, 0, 0.8])
OTHER = fq.Mixture([1], [fq.StateVector([0.8, 0, 0, 0.6])])


class Hidden(Depolarised):
    """It says nothing of its parts, and denies every flag."""

    inner_states = staticmethod(list)
    needs_eigenvalues = False


@pytest.mark.parametrize("kind", [Depolarised, Hidden])
def test_a_state_from_the_contributors_page_is_right_by_direct_draws(key, kind):
    state = kind(fq.StateVector([1, 0, 0, 0]), 0.1)
    found = fq.estimate.greens_function(key, fq.PhaseSpace(2), state, method="direct")
    assert_agrees(found.occupations, 0.05, 0.006)
    assert abs(fq.sample_q(key, fq.PhaseSpace(2), state, 1000)[:, 0, 2].mean() - 0.9 / 7) < 0.05


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_right_state_passes():
    fq.testing.check_state(Depolarised(INNER, 0.1))


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize("kind", ["gaussian", "p_function"])
def test_the_built_in_states_pass(kind, float32):
    fq.testing.check_state(example(kind, 3)[0])


@pytest.mark.exhaustive
@pytest.mark.slow
def test_a_state_with_fixed_numbers_passes():
    fq.testing.check_state(fq.CIVector([0.6, 0.8], 2, 1))


@pytest.mark.parametrize(
    ("member", "wrong"),
    [
        ("make_weigher", lambda self, on_edge: OTHER.make_weigher(on_edge)),
        ("make_sampler", lambda self: OTHER.make_sampler()),
        ("make_sampler", lambda self: None),
        ("majorana_moments", lambda self, indices: OTHER.majorana_moments(indices)),
        ("majorana_moments", lambda self, indices: abs(self.mixture.majorana_moments(indices))),
        ("covariance", property(lambda self: -self.mixture.covariance)),
        ("rdm_of_order", lambda self, order: 2 * self.mixture.rdm_of_order(order)),
        ("log_weight", lambda self, x: self.weight(x)),
    ],
)
@pytest.mark.slow
def test_the_wrong_member_is_named(member, wrong):
    state = type("Wrong", (Depolarised,), {member: wrong})(INNER, 0.1)
    with pytest.raises(fq.testing.StateError, match=f"^{member} is wrong") as caught:
        fq.testing.check_state(state)
    assert caught.value.members == (member,)
