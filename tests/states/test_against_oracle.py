import itertools

import numpy as np
import oracle
import pytest
from support import KINDS, SAMPLES, Depolarised, assert_agrees, assert_close, assert_mean, example

import fermiq_jax as fq


def points(modes):
    special = [np.zeros((2 * modes,) * 2), np.kron([[0, 1], [-1, 0]], np.eye(modes))]
    return np.array(special + [oracle.random_point(modes, i, pure=i > 1) for i in range(4)])


@pytest.mark.parametrize("modes", [1, 2, 3, 4])
def test_the_gaussian_operator(modes):
    assert_close(fq.gaussian_operator(points(modes)), list(map(oracle.gaussian, points(modes))))


@pytest.mark.parametrize(
    ("kind", "modes"), [*itertools.product(KINDS, (1, 4)), ("vector", 7), ("p_function", 8)]
)
def test_weights(kind, modes):
    state, rho = example(kind, modes)
    assert_close(state.weight(points(modes)), [oracle.weight(rho, x) for x in points(modes)], 1e-9)


@pytest.mark.parametrize("kind", KINDS)
def test_exact_values(kind):
    state, rho = example(kind, 4)
    (h, delta), v = oracle.random_quadratic(4), oracle.random_two_body(4)
    assert_close(state.covariance, oracle.covariance(rho))
    assert_close(fq.exact.rdm(state), oracle.rdm(rho, 2))
    assert_close(fq.exact.density_correlations(state), oracle.densities(rho))
    assert_close(fq.exact.parity(state), oracle.mean(rho, oracle.parity(4)))
    for ours, dense in [
        (fq.QuadraticHamiltonian(h, delta), oracle.hamiltonian(h, delta)),
        (fq.InteractingHamiltonian(h, v), oracle.hamiltonian(h, None, v)),
    ]:
        assert_close(fq.exact.energy(state, ours), oracle.mean(rho, dense))


@pytest.mark.parametrize("kind", ["gaussian", "vector"])
def test_strings_of_any_order(kind):
    state, rho = example(kind, 4)
    a, gamma = oracle.ladders(4), oracle.majoranas(4)
    assert_close(fq.exact.rdm(state, 3), oracle.rdm(rho, 3))
    assert_close(fq.exact.majorana(state, [5, 0, 3, 2]), -oracle.mean(rho, *gamma[[5, 0, 3, 2]]))
    expected = [oracle.mean(rho, a[1], a[1].T, gamma[6], a[3]), 0, oracle.mean(rho, a[2].T, a[0].T)]
    assert_close(fq.exact.correlation(state, ["1 1^ g6 3", "0^", ((2, 1), (0, 1))]), expected)


@pytest.mark.exhaustive
@pytest.mark.slow
def test_overlaps():
    examples = [example(kind, 4) for kind in KINDS]
    for (a, rho_a), (b, rho_b) in itertools.combinations_with_replacement(examples, 2):
        assert_close(fq.overlap(a, b), oracle.mean(rho_a, rho_b))


def test_log_q():
    (state, rho), space, x = example("gaussian", 4), fq.PhaseSpace(4, 1.5, 2), points(4)[2]
    scaling = np.linalg.det(np.eye(8) + x @ x) ** 0.75 * np.exp(np.trace(x @ x) / 2)
    expected = np.log(scaling * oracle.weight(rho, x) / 16) - space.log_normalization
    assert_close(fq.log_q(space, state, np.array([x, 3 * x])), [expected, -np.inf])


@pytest.mark.parametrize(("kind", "rotations"), [("gaussian", "haar"), ("density", "permutations")])
def test_simulated_records_obey_the_moment_formula(key, kind, rotations):
    state, rho = example(kind, 3)
    x = np.asarray(fq.simulate_records(key, state, SAMPLES, rotations).points)
    assert_mean(5 * x, oracle.covariance(rho), 0.012)


def test_qiskit_order_reverses_the_bits():
    assert fq.StateVector(np.eye(8)[1], "qiskit").occupations.tolist() == [1, 0, 0]
    assert fq.DensityMatrix(np.diag(np.eye(8)[1]), "qiskit").occupations.tolist() == [1, 0, 0]


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: fq.DensityMatrix([[0.5, 0.2], [0, 0.5]]), "not Hermitian"),
        (lambda: fq.DensityMatrix(np.eye(2)), "trace"),
        (lambda: fq.DensityMatrix(np.diag([1.5, -0.5])), "positive"),
        (lambda: fq.DensityMatrix(np.eye(3) / 3), "2\\^M"),
        (lambda: fq.DensityMatrix(np.broadcast_to(0.0, (2**13, 2**13))), "limit is 12"),
        (lambda: fq.StateVector(np.broadcast_to(0.0, 2**21)), "limit is 20"),
        (lambda: fq.StateVector([2, 0]), "norm"),
        (lambda: fq.GaussianState([[0, 1.1], [-1.1, 0]]), "outside the domain"),
        (lambda: fq.GaussianState([[0, 1], [1, 0]]), "antisymmetric"),
        (lambda: fq.GaussianState.from_occupations([np.nan]), "finite"),
        (lambda: fq.PFunction([[[0, 1j], [-1j, 0]]]), "not a state"),
        (lambda: fq.Mixture([0.5, 0.5], [example("vector", m)[0] for m in (1, 4)]), "modes"),
        (lambda: fq.Mixture([2, -1], [example("vector", 1)[0]] * 2), "negative"),
    ],
)
def test_what_is_not_a_state_is_refused(build, cause):
    with pytest.raises(fq.InputError, match=cause):
        build()


def test_coherence_between_parities_is_dropped_with_a_warning():
    with pytest.warns(fq.FermiqWarning, match="parity"):
        state = fq.StateVector([0.6, 0.8])
    assert_close(state.weight(points(1)[1]), 2 * 0.36)


def test_a_state_of_ones_own_is_cut_evolved_and_measured(key):
    inner, rho = example("gaussian", 3)
    state, rho = Depolarised(inner, 0.2), 0.8 * rho + 0.2 * np.eye(8) / 8
    part = rho.reshape(4, 2, 4, 2).trace(axis1=1, axis2=3)
    assert_close(fq.subsystem(state, [0, 1]).matrix, part)
    couplings = oracle.random_quadratic(3)
    later = fq.evolve(state, fq.QuadraticHamiltonian(*couplings), 0.7)
    records = fq.simulate_records(key, later, 8000)
    found = fq.estimate.greens_function(key, records.space, records).covariance
    moved = oracle.unitary_step(rho, oracle.hamiltonian(*couplings), 0.7)
    assert_agrees(found, oracle.covariance(moved), 0.04)


def test_a_mixture_outside_a_sector_is_refused_with_its_weights(key):
    states = [fq.GaussianState.from_occupations(n) for n in ([1, 0, 0], [1, 1, 0])]
    with pytest.raises(fq.InputError, match="0.75 at 2.*0.25 at 1"):
        fq.estimate.greens_function(key, fq.SlaterSpace(3, 2), fq.Mixture([0.25, 0.75], states))
