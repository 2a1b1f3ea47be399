import itertools

import numpy as np
import oracle
import pytest
from support import assert_close

import fermiq_jax as fq


@pytest.mark.parametrize("seed", range(3))
def test_every_eigenstate_of_a_quadratic_hamiltonian(seed):
    h, delta = oracle.random_quadratic(3, seed)
    hamiltonian, dense = fq.QuadraticHamiltonian(h, delta), oracle.hamiltonian(h, delta)
    energies = {}
    for bits in itertools.product((0, 1), repeat=3):
        rho = oracle.gaussian(
            fq.GaussianState.eigenstate(hamiltonian, np.flatnonzero(bits)).covariance
        )
        energies[bits] = oracle.mean(rho, dense).real
        assert_close(dense @ rho, energies[bits] * rho)
    assert_close(sorted(energies.values()), np.linalg.eigvalsh(dense))
    assert energies[0, 0, 0] < energies[1, 0, 0] < energies[0, 1, 0] < energies[0, 0, 1]
    for parity in (1, -1):
        own = oracle.parity(3).diagonal() == parity
        state = fq.GaussianState.eigenstate(hamiltonian, parity=parity)
        assert_close(fq.exact.energy(state, hamiltonian), np.linalg.eigvalsh(dense[own][:, own])[0])


@pytest.mark.parametrize(("word", "parity"), [("even", 1), ("odd", -1)])
def test_each_ground_state_of_the_kitaev_chain_in_a_config(tmp_path, word, parity):
    state = {"type": "kitaev", "sites": 4, "pairing": 1, "parity": word}
    config = {"state": state, "k": "pure", "estimate": ["parity", "energy"], "samples": 2000}
    found = fq.run(config, tmp_path).estimates
    assert_close([found.parity.mean, found.energy.exact], [parity, -3])


def test_a_name_that_is_ambiguous_or_contradictory():
    chain = fq.models.kitaev(4, pairing=1)
    with pytest.warns(fq.FermiqWarning, match="arbitrary"):
        fq.GaussianState.eigenstate(chain, [1])
    with pytest.raises(fq.InputError, match="the parity is -1"):
        fq.GaussianState.eigenstate(chain, [0], parity=1)
    with pytest.raises(fq.InputError, match="from 0 to 3"):
        fq.GaussianState.eigenstate(chain, [4])
