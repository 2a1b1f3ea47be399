"""Dynamics against the dense Lindblad equation."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from scipy import linalg
from support import KINDS, SAMPLES, assert_agrees, assert_close, example

import fermiq_jax as fq
from fermiq_jax.dynamics import unitary
from fermiq_jax.states.rotated import Rotated

H, DELTA = oracle.random_quadratic(3)
DENSE, LOSS, GAIN = oracle.hamiltonian(H, DELTA), [0.3, 0, 0.1], [0, 0.2, 0.4]


def quadratic():
    return fq.QuadraticHamiltonian(H, DELTA)


@pytest.mark.parametrize("time", [0, 0.01, 1.7, np.inf])
def test_gaussian_states_and_their_mixtures(time):
    (a, rho_a), (b, rho_b) = example("gaussian", 3), example("p_function", 3)
    later = fq.evolve(fq.Mixture([0.3, 0.7], [a, b]), quadratic(), time, LOSS, GAIN)
    rho = oracle.lindblad(0.3 * rho_a + 0.7 * rho_b, DENSE, min(time, 500), LOSS, GAIN)
    assert_close(fq.exact.rdm(later), oracle.rdm(rho, 2))
    assert_close(later.covariance, oracle.covariance(rho))


@pytest.mark.parametrize("traced", [False, True])
def test_dark_modes_weak_loss_and_long_times(traced):
    def later(state, h, *arguments):
        return (jax.jit(fq.evolve) if traced else fq.evolve)(state, h, *arguments)

    # The middle of three sites never sees the mode (1, 0, -1).
    chain, full = fq.models.kitaev(3), fq.GaussianState.from_occupations([1, 1, 1])
    dark = later(full, chain, 1e12, np.array([0, 1.0, 0]))
    assert_close(dark.normal, np.outer([1, 0, -1], [1, 0, -1]) / 2)
    # Rounding acts as a pairing of 1e-16, which counts to second order.
    assert_close(later(full, chain, 1e12, 1e-12).occupations, np.exp(-1), (1e12 * 2e-16) ** 2)
    x = later(fq.GaussianState(oracle.random_point(3, pure=True)), quadratic(), 1e12).covariance
    assert_close(x @ x.T, np.eye(6), 1e-13)
    # Each end of this chain holds a Majorana that does not move.
    sweet, x = fq.models.kitaev(4, pairing=1), oracle.random_point(4)
    p, q = np.flatnonzero(~np.asarray(sweet.majorana_matrix).any(axis=0))
    assert_close(later(fq.GaussianState(x), sweet, 1e11).covariance[p, q], x[p, q], 1e-13)


def test_a_steady_state_that_is_not_unique():
    chain, full = fq.models.kitaev(3), fq.GaussianState.from_occupations([1, 1, 1])
    for loss in (0, [0, 1, 0]):
        with pytest.raises(fq.InputError, match="no unique steady state"):
            fq.evolve(full, chain, np.inf, loss)
    traced, given = jax.jit(fq.evolve), (full, chain, np.inf, np.array([0, 1.0, 0]))
    with pytest.raises(Exception, match="no unique steady state"):
        jax.block_until_ready(traced(*given))
    assert_close(fq.evolve(full, chain, np.inf, [1e-9, 0, 0], [3e-9, 0, 0]).occupations, 0.75, 1e-5)


@pytest.mark.parametrize(
    "start", [(1.3, 0.2, 1.0), (0.0, 0.2, 1.0), (2.0, 0.0, 0.0), (np.inf, 0.2, 1.0)]
)
def test_derivatives_in_the_time_the_rates_and_the_hamiltonian(start):
    (state, rho), steady = example("gaussian", 3), int(np.isinf(start[0]))

    def ours(time, rate, scale):
        h = fq.QuadraticHamiltonian(scale * H, scale * DELTA)
        return fq.evolve(
            state, h, time, rate * jnp.array(LOSS), rate * jnp.array(GAIN)
        ).occupations[0]

    def theirs(time, rate, scale):
        later = oracle.lindblad(rho, scale * DENSE, min(time, 2000), *rate * np.array([LOSS, GAIN]))
        return oracle.normal(later)[0, 0].real

    steps = 1e-4 * np.eye(3)
    expected = [(theirs(*start + step) - theirs(*start - step)) / 2e-4 for step in steps]
    assert_close(jax.grad(ours, (0, 1, 2))(*start)[steady:], expected[steady:], 1e-6)


@pytest.mark.parametrize("kind", KINDS[1:4])
def test_any_state_under_a_quadratic_hamiltonian(kind):
    state, rho = example(kind, 3)
    assert_close(
        fq.evolve(state, quadratic(), -2.3).dense_matrix(), oracle.unitary_step(rho, DENSE, -2.3)
    )


@pytest.mark.parametrize("method", ["importance", "direct"])
def test_q_moves_rigidly(key, method):
    state, rho = example("vector", 3)
    later, rho = (
        jax.jit(fq.evolve, static_argnums=(3, 4))(state, quadratic(), 0.9, 0, 0),
        oracle.unitary_step(rho, DENSE, 0.9),
    )
    assert isinstance(later, Rotated)
    assert_close(later.dense_matrix(), rho)
    found = fq.estimate.rdm(key, fq.PhaseSpace.pure(3), later, 2, SAMPLES, method=method)
    assert_agrees(found, oracle.rdm(rho, 2), 0.01)


def test_records_move_too(key):
    state, rho = example("vector", 3)
    later = fq.evolve(fq.simulate_records(key, state, 4096, "permutations", 2), quadratic(), 0.9)
    assert_agrees(
        fq.estimate.rdm(key, later.space, later),
        oracle.rdm(oracle.unitary_step(rho, DENSE, 0.9), 2),
        0.02,
    )
    state, h = fq.StateVector(oracle.sector_vector(3, 2)), fq.QuadraticHamiltonian(H)
    later = fq.evolve(fq.simulate_records(key, state, 4096, "orbitals"), h, 0.9)
    assert_agrees(
        fq.estimate.rdm(key, later.space, later, 1), fq.evolve(state, h, 0.9).normal, 0.03
    )


@pytest.mark.parametrize("kind", ["orbitals", "spin flips", "pairing", "interacting", "Krylov"])
def test_ci_vectors_and_state_vectors(monkeypatch, kind):
    (h, delta), v, spin = oracle.random_quadratic(6), None, np.arange(6) % 2
    h, delta = h * ((spin[:, None] == spin) | (kind == "spin flips")), delta * (kind == "pairing")
    hamiltonian = fq.QuadraticHamiltonian(h, delta)
    if kind in ("interacting", "Krylov"):
        v = oracle.random_two_body(6) * np.equal.outer(*[np.add.outer(spin, spin)] * 2)
        hamiltonian = fq.InteractingHamiltonian(h, v)
    if kind == "Krylov":
        monkeypatch.setattr(unitary, "_KRYLOV_BYTES", 0)
        monkeypatch.setattr(unitary, "LARGEST_DENSE", 1)
    u = linalg.expm(-1.1j * oracle.hamiltonian(h, delta, v))
    inside, spread = oracle.sector_vector(6, (2, 1)), oracle.random_vector(6)
    states = fq.CIVector(oracle.ci_array(inside, 3, (2, 1)), 3, (2, 1)), fq.StateVector(spread)
    for state, psi in zip(states, (inside, spread), strict=True):
        assert_close(fq.evolve(state, hamiltonian, 1.1).dense_matrix(), oracle.projector(u @ psi))


@pytest.mark.parametrize(
    ("kind", "options", "words"),
    [
        ("vector", {"loss": 0.1}, "state vector cannot evolve with loss"),
        ("density", {"interacting": True, "loss": 0.1}, "use a quadratic Hamiltonian"),
        ("gaussian", {"loss": [1, 2]}, "each of the 3 modes"),
        ("gaussian", {"gain": -1}, "not be negative"),
        ("gaussian", {"time": -1, "loss": 1}, "cannot be undone"),
        ("gaussian", {"time": np.nan}, "real number"),
    ],
)
def test_what_is_left_is_refused_by_name(kind, options, words):
    options = {"time": 1.0} | options
    h = (
        fq.InteractingHamiltonian(H, oracle.random_two_body(3))
        if options.pop("interacting", 0)
        else quadratic()
    )
    with pytest.raises(fq.InputError, match=words):
        fq.evolve(example(kind, 3)[0], h, **options)


def test_a_sweep_over_time_compiles_once(tmp_path, compilations):
    config = {
        "state": {"type": "occupations", "n": [1, 0, 1]},
        "evolve": {"hamiltonian": {"type": "kitaev", "sites": 3, "pairing": 0}, "loss": 0.5},
        "subsystem": [1],
        "estimate": ["greens_function", "wehrl_entropy"],
        "samples": 4096,
    }
    fq.run(config | {"sweep": {"evolve.time": [7]}}, tmp_path / "first")
    compilations.clear()
    result = fq.run(
        config | {"sweep": {"evolve.time": {"from": 0, "to": 1.5, "points": 6}}}, tmp_path / "more"
    )
    assert not compilations
    assert result.config.sweep["evolve.time"] == [0, 0.3, 0.6, 0.9, 1.2, 1.5]
    for run in result.runs:
        time = run.parameters["evolve.time"]
        assert_agrees(
            run.estimates.occupations, np.exp(-time / 2) * np.sin(2**0.5 * time) ** 2, 0.03
        )


def test_an_interacting_quench_in_the_slater_space(tmp_path):
    dimer = {"type": "hubbard", "shape": 2, "interaction": 0, "electrons": [1, 1]}
    quench = {"time": 0.8, "hamiltonian": dimer | {"interaction": 4}}
    result = fq.run(
        {
            "space": "slater",
            "state": dimer,
            "evolve": quench,
            "estimate": "energy",
            "samples": SAMPLES,
        },
        tmp_path,
    )
    # The two singlets that are even under reflection make a system of two levels.
    psi = linalg.expm(-0.8j * np.array([[4, -2], [-2, 0]])) @ [0.5**0.5, 0.5**0.5]
    assert_agrees(result.estimates.energy, -4 * (psi[0] * psi[1].conj()).real, 0.02)
