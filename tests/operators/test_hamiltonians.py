import jax
import jax.numpy as jnp
import numpy as np
import openfermion
import oracle
import pytest
from support import assert_close

import fermiq_jax as fq


def thermal(h, delta, beta):
    return fq.GaussianState.thermal(fq.QuadraticHamiltonian(h, delta), beta).covariance


CHAIN = np.array([[0.3, -1], [-1, 0.3]]), np.array([[0, 0.4], [-0.4, 0]])
SWEET_SPOT = -np.eye(4, k=1) - np.eye(4, k=-1), np.eye(4, k=-1) - np.eye(4, k=1)
SPECTRA = {
    "generic": oracle.random_quadratic(4),
    "degenerate": (np.diag([4.0, 1, 1, 1]), np.zeros((4, 4))),
    "zero": (np.zeros((4, 4)), np.zeros((4, 4))),
    "twin chains": tuple(np.kron(np.eye(2), part) for part in CHAIN),
    "zero mode": SWEET_SPOT,
}


@pytest.mark.filterwarnings("ignore:the ground level")
@pytest.mark.parametrize("beta", [0.0, 0.7, 1e6, np.inf])
@pytest.mark.parametrize("name", SPECTRA)
def test_thermal_states(name, beta):
    rho = oracle.thermal(oracle.hamiltonian(*SPECTRA[name]), beta)
    assert_close(thermal(*SPECTRA[name], beta), oracle.covariance(rho), 1e-8)


def test_a_degenerate_ground_level_warns():
    with pytest.warns(fq.FermiqWarning, match="2-fold"):
        fq.GaussianState.thermal(fq.models.kitaev(4, 1.0, 1.0, 0.0))


@jax.jit
def along_a_line(h, delta, beta):
    dh, d_delta = oracle.random_quadratic(4, 5)

    def value(t):
        return jnp.sum(oracle.random_point(4) * thermal(h + t * dh, delta + t * d_delta, beta + t))

    return jax.grad(value)(0.0), jax.grad(jax.grad(value))(0.0)


@pytest.mark.parametrize("beta", [1.3, 40.0])
@pytest.mark.parametrize("name", SPECTRA)
def test_two_derivatives_at_any_spectrum(name, beta):
    (h, delta), (dh, d_delta), step = SPECTRA[name], oracle.random_quadratic(4, 5), 3e-4 / beta

    def dense(t):
        rho = oracle.thermal(oracle.hamiltonian(h + t * dh, delta + t * d_delta), beta + t)
        return np.sum(oracle.random_point(4) * oracle.covariance(rho))

    low, middle, high = map(dense, (-step, 0, step))
    slope, curvature = along_a_line(h + 0j, delta + 0j, beta)
    assert_close(slope, (high - low) / (2 * step), 1e-5)
    assert_close(curvature, (high - 2 * middle + low) / step**2, 2e-3)


@pytest.mark.parametrize("beta", [1e6, np.inf])
def test_derivatives_in_the_cold_are_those_of_the_ground_state(beta):
    h, delta = (part + 0j for part in SPECTRA["degenerate"])
    assert_close(along_a_line(h, delta, beta), along_a_line(h, delta, 60.0), 1e-8)


def test_the_models():
    a = oracle.ladders(4)
    n = a.mT @ a
    bonds = sum(-0.8 * a[j].T @ a[(j + 1) % 4] + 0.3j * a[j] @ a[(j + 1) % 4] for j in range(4))
    chain = fq.models.kitaev(4, 0.8, 0.3j, 0.2, periodic=True)
    assert_close(oracle.hamiltonian(chain.h, chain.delta), bonds + bonds.conj().T - 0.2 * sum(n))
    pairs, bcs = -0.5 * (a[0].T @ a[1].T + a[2].T @ a[3].T), fq.models.bcs([1, 2], 0.5, 0.25)
    expected = np.tensordot([0.75, 0.75, 1.75, 1.75], n, 1) + pairs + pairs.T
    assert_close(oracle.hamiltonian(bcs.h, bcs.delta), expected)


@pytest.mark.filterwarnings("ignore:a periodic side of length 2")
@pytest.mark.parametrize(("shape", "periodic"), [((3, 2), True), ((2, 2), True), ((4, 1), False)])
def test_hubbard_against_openfermion(shape, periodic):
    theirs = openfermion.fermi_hubbard(*shape, 0.9, 4.0, 0.3, periodic=periodic)
    theirs = fq.interop.from_openfermion(openfermion.get_interaction_operator(theirs))
    ours = fq.models.hubbard(shape, 0.9, 4.0, 0.3, periodic)
    assert_close(ours.quadratic.h, theirs.quadratic.h)
    assert_close(ours.two_body, theirs.two_body)


@pytest.mark.parametrize("electrons", [None, 2])
@pytest.mark.parametrize("beta", [0.8, np.inf])
def test_exact_diagonalisation(electrons, beta):
    h, v = oracle.random_quadratic(4)[0], oracle.random_two_body(4)
    dense = oracle.hamiltonian(h, None, v)
    if electrons:
        dense += np.diag([200.0 * (state.bit_count() != electrons) for state in range(16)])
    state = fq.solve(fq.InteractingHamiltonian(h, v), electrons, beta)
    assert_close(fq.exact.rdm(state), oracle.rdm(oracle.thermal(dense, beta), 2))


def test_the_sparse_solver_finds_every_degenerate_partner():
    ring = fq.models.hubbard(8, periodic=True)
    with pytest.warns(fq.FermiqWarning, match="4-fold"):
        state = fq.solve(ring, (4, 4))
    assert_close(np.sum(np.asarray(ring.quadratic.h) * state.normal), -4 - 4 * 2**0.5, 1e-8)
