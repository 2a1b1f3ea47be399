import functools

import numpy as np
import oracle
import pytest
from support import KINDS, Depolarised, assert_close, example

import fermiq_jax as fq

DIMER = fq.models.hubbard(2, interaction=3)
MIXING = fq.InteractingHamiltonian(oracle.random_quadratic(4)[0], oracle.random_two_body(4))


def dense(hamiltonian):
    return oracle.hamiltonian(
        np.asarray(hamiltonian.quadratic.h), None, np.asarray(hamiltonian.two_body)
    )


def gaussian(x):
    return fq.GaussianState(x), oracle.gaussian(x)


def thermal(electrons):
    hot = fq.models.hubbard(2, interaction=1, mu=[0.3, 0])
    inside = np.ones(16, bool) if electrons is None else oracle.in_sector(4, electrons)
    return fq.solve(hot, electrons, beta=0.7), oracle.thermal(
        dense(hot) + 1e3 * np.diag(~inside), 0.7
    )


STARTS = {kind: functools.partial(example, kind, 4) for kind in KINDS} | {
    "neel": lambda: (fq.GaussianState.from_occupations([1, 0, 0, 1]), np.diag(np.eye(16)[9])),
    "paired": lambda: gaussian(oracle.random_point(4, 0, pure=True)),
    "paired, of the other parity": lambda: gaussian(
        oracle.random_point(4, 0, pure=True) * np.outer(*[[-1, *[1] * 7]] * 2)
    ),
    "determinant": lambda: gaussian(
        oracle.covariance(
            oracle.projector(
                oracle.determinant(np.linalg.eigh(oracle.random_quadratic(4)[0])[1][:, :2])
            )
        )
    ),
    "thermal": functools.partial(thermal, None),
    "thermal in a sector": functools.partial(thermal, (1, 1)),
    "own": lambda: (
        Depolarised(example("vector", 4)[0], 0.5),
        example("vector", 4)[1] / 2 + np.eye(16) / 32,
    ),
}


@pytest.mark.parametrize("hamiltonian", [DIMER, MIXING], ids=["hubbard", "mixing"])
@pytest.mark.parametrize("start", STARTS)
def test_any_state_under_an_interacting_hamiltonian(start, hamiltonian):
    state, rho = STARTS[start]()
    later, expected = (
        fq.evolve(state, hamiltonian, 0.5),
        oracle.unitary_step(rho, dense(hamiltonian), 0.5),
    )
    assert_close(later.covariance, oracle.covariance(expected), 1e-8)
    assert_close(fq.exact.rdm(later), oracle.rdm(expected, 2), 1e-8)


def test_a_neel_quench_in_a_config(tmp_path):
    evolve = {"time": 0.5, "hamiltonian": {"type": "hubbard", "shape": [2], "interaction": 3}}
    config = {
        "state": {"type": "occupations", "n": [1, 0, 0, 1]},
        "evolve": evolve,
        "space": "slater",
    }
    found = fq.run(config | {"estimate": "greens_function", "samples": 1000}, tmp_path).estimates
    expected = oracle.unitary_step(np.diag(np.eye(16)[9]), dense(DIMER), 0.5)
    assert_close(found.normal.exact, oracle.normal(expected))


def test_a_determinant_past_twenty_modes_stays_in_its_sector():
    state = fq.GaussianState.from_occupations([1, 0, 0, 1] + [0] * 20)
    later = fq.evolve(state, fq.models.hubbard(12, interaction=1e-9), 0.7)
    free = fq.evolve(state, fq.models.hubbard(12).quadratic, 0.7)
    assert later.space == fq.SlaterSpace(12, (1, 1))
    assert_close(later.normal, free.normal, 1e-7)


def test_a_mixed_state_that_is_too_large():
    with pytest.raises(fq.InputError, match="may have 12 modes, not 14"):
        fq.evolve(fq.GaussianState.infinite_temperature(14), fq.models.hubbard(7, interaction=1), 1)
