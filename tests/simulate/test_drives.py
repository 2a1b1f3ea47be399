"""Time steps that follow the Hamiltonian, and biases that do not depend on the listed times."""

import re

import jax
import numpy as np
import oracle
import pytest
from scipy import linalg
from support import assert_close, assert_covers

import fermiq_jax as fq
from fermiq_jax.errors import collect_warnings

APART = [1, 0, 0, 1]


def test_a_pulse_is_seen_long_after():
    dimer = {"type": "hubbard", "shape": 2, "interaction": 0}
    ramp = {"hopping": {"times": [0, 0.1, 0.8, 0.9], "values": [0, 1, 1, 0]}}
    evolve = {"hamiltonian": dimer, "ramp": ramp, "times": [20, 40]}
    config = {"state": {"type": "neel", "shape": 2}, "evolve": evolve, "estimate": "occupations"}
    stays = np.cos(0.8) ** 2
    assert_covers(fq.run(config).estimates.occupations, [stays, 1 - stays, 1 - stays, stays], 1e-3)


@pytest.mark.parametrize(
    "drive",
    [
        lambda time: 10 * np.sin(4 * np.pi * time),
        pytest.param(
            lambda time: 30 * np.exp(-(((time - 1.37) / 0.03) ** 2)), marks=pytest.mark.slow
        ),
        pytest.param(lambda time: 5.0 * (1.234 < time < 1.6), marks=pytest.mark.slow),
    ],
    ids=["periodic", "kick", "switched"],
)
def test_a_drive_is_seen_whatever_its_period(key, drive):
    orbital, exact = np.array([1, 0j]), []
    for start in range(4):
        for time in start + np.arange(0.00025, 1, 0.0005):
            h = np.array([[-drive(time), -1], [-1, drive(time)]])
            orbital = linalg.expm(-0.0005j * h) @ orbital
        exact.append(abs(orbital[0]) ** 2)

    def dimer(time):
        return fq.models.hubbard(2, mu=[drive(time), -drive(time)])

    state = fq.GaussianState.from_occupations(APART)
    found = fq.simulate.dynamics(key, state, dimer, [1, 2, 3, 4], "occupations", samples=64)
    assert_covers(found["occupations"].derived(lambda n: n[:, 0]), exact, 0.01)


@pytest.mark.slow
def test_traced_couplings_that_are_too_large_for_the_step_are_refused(key):
    def double(u):
        state, dimer = fq.GaussianState.from_occupations(APART), fq.models.hubbard(2, interaction=u)
        found = fq.simulate.dynamics(key, state, dimer, [0.5, 2], "double_occupancy", dephasing=u)
        return found["double_occupancy"]

    first = np.diag(np.arange(16) == 9).astype(complex)
    rhos = oracle.dephased(first, oracle.dense(fq.models.hubbard(2, interaction=200)), [0, 2], 200)
    exact = np.diagonal(oracle.densities(rhos[-1])[::2, 1::2]).real.mean()
    assert_covers(double(200.0).derived(lambda a: a[-1]), exact, 0.005)
    with pytest.raises(Exception, match="too large or change too fast"):
        jax.block_until_ready(jax.jit(lambda u: double(u).mean)(200.0))


def ring_by_wigner(key, u, times, samples=2000):
    neel = fq.GaussianState.from_occupations(APART * 3)
    ring = fq.models.hubbard(6, interaction=u, periodic=True)
    with collect_warnings(said := []):
        found = fq.simulate.dynamics(
            key, neel, ring, times, "double_occupancy", None, samples, method="wigner"
        )
    ends = [float(time) for text in said for time in re.findall(r"after the time ([\d.]+)", text)]
    return found["double_occupancy"], ends


@pytest.mark.slow
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.exhaustive) for seed in (1, 2, 3))]
)
def test_the_warning_of_wigner_points_does_not_depend_on_the_times(seed):
    key = jax.random.key(seed)
    (one, [alone]), (ten, [listed]) = (ring_by_wigner(key, 1, t) for t in ([10], range(1, 11)))
    assert_close(alone, listed, 0.25)
    assert 0.5 < one.bias[-1] / ten.bias[-1] < 2


@pytest.mark.slow
@pytest.mark.parametrize(("u", "exact"), [(1, 0.1815), (2, 0.1629)])
def test_their_bias_covers_each_estimate(key, u, exact):
    assert_covers(ring_by_wigner(key, u, [1], 16_000)[0], exact, 0.06)
