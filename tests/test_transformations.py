"""jit, vmap, grad and pickle change no answer, though float32 cannot hold every level."""

import copy
import pickle
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_close

import fermiq_jax as fq

SITES = 20
CLOSE = np.array([[1e4, 1e4 + 1e-4], [1e4 + 1e-4, 1e4]])
TRANSFORMED = {
    "jit": lambda f, x: jax.jit(f)(x),
    "vmap": lambda f, x: jax.vmap(f)(jnp.array([x, 3 * x]))[0],
    "grad": lambda f, x: jax.value_and_grad(f)(x)[0],
}


def end_to_end(mu):
    state = fq.GaussianState.thermal(fq.models.kitaev(SITES, pairing=1.0, mu=mu))
    return state.normal[0, -1].real


def by_lieb_schultz_and_mattis(mu):
    u, _, vt = np.linalg.svd(mu * np.eye(SITES) + 2 * np.eye(SITES, k=1))
    return ((u @ vt)[0, -1] + (u @ vt)[-1, 0]) / 4


@pytest.mark.parametrize("name", TRANSFORMED)
def test_an_edge_mode_below_float32s_noise_is_filled_as_it_is_outside(float32, name):
    assert_close(TRANSFORMED[name](end_to_end, 1.0), by_lieb_schultz_and_mattis(1.0), 1e-5)


def test_its_slope_is_right_too(float32):
    slope = (by_lieb_schultz_and_mattis(1.001) - by_lieb_schultz_and_mattis(0.999)) / 0.002
    assert_close(jax.grad(end_to_end)(1.0), slope, 1e-4)


@pytest.mark.parametrize("name", TRANSFORMED)
def test_a_true_zero_mode_warns_under_a_transformation(float32, name):
    with pytest.warns(fq.FermiqWarning, match="2-fold degenerate"):
        assert_close(float(TRANSFORMED[name](end_to_end, 0.0)), 0, 1e-5)


def particles(hamiltonian, beta=1e4):
    return fq.GaussianState.thermal(hamiltonian, beta).occupations.sum()


MOVES = copy.deepcopy, lambda a: pickle.loads(pickle.dumps(a)), partial(jax.tree.map, jnp.array)


@pytest.mark.parametrize("moved", MOVES)
def test_the_digits_of_a_hamiltonian_travel_with_it(float32, moved):
    assert_close(particles(moved(fq.QuadraticHamiltonian(CLOSE))), 1 / (1 + np.exp(-1)), 1e-6)


def test_the_digits_do_not_outlive_their_values_or_change_the_pytree(float32):
    first, second = fq.QuadraticHamiltonian(CLOSE), fq.QuadraticHamiltonian([[0.3, 0], [0, -0.1]])
    assert jax.tree.structure(first) == jax.tree.structure(second)
    assert len(jax.tree.leaves(first)) == 3
    replaced = jax.tree.map(lambda _, new: new, first, second)
    assert_close(particles(replaced, 1.0), particles(second, 1.0), 1e-6)


def test_a_level_that_was_rounded_away_is_named(float32):
    rounded = fq.QuadraticHamiltonian(CLOSE.astype(np.float32))
    ways = (
        lambda: particles(rounded),
        lambda: jax.jit(particles)(rounded),
        lambda: jax.grad(particles, 1)(rounded, 1e4),
        lambda: jax.vmap(particles, (None, 0))(rounded, jnp.array([1e-6, 1e4]))[0],
    )
    for way in ways:
        with pytest.warns(fq.FermiqWarning, match="too coarsely rounded"):
            float(way())


def test_a_thermal_state_is_exported_under_kernels_for(float32):
    with fq.kernels_for("cpu"):
        exported = jax.export.export(jax.jit(lambda mu: end_to_end(mu)))(3.0)
    assert_close(exported.call(3.0), by_lieb_schultz_and_mattis(3.0), 1e-5)


def test_loss_beside_an_interaction_names_the_interaction():
    state = fq.GaussianState.from_occupations([1, 0, 0, 1])
    with pytest.raises(fq.InputError, match="use a quadratic Hamiltonian"):
        fq.evolve(state, fq.models.hubbard(2, interaction=1.0), 1.0, loss=0.1)
