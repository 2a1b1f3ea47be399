"""An argument with no effect, and a number that does not fit, each bring a message."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import example

import fermiq_jax as fq


def test_a_method_with_records(key):
    records = fq.simulate_records(key, example("gaussian", 2)[0], 100)
    with pytest.raises(fq.InputError, match="unknown method 'typo'"):
        fq.estimate.parity(key, records.space, records, method="typo")
    with pytest.warns(fq.FermiqWarning, match="method direct cannot"):
        fq.estimate.parity(key, records.space, records, method="direct")


@pytest.mark.parametrize(
    "idle",
    [
        {"samples": 500},
        {"seed": 3},
        {"target_error": 0.1},
        {"operators": {"hop": "0^ 1"}},
        {"target": {"type": "occupations", "n": [0, 1]}},
        {"hamiltonian": {"type": "kitaev", "sites": 2, "pairing": 1}},
    ],
)
def test_a_key_with_no_effect(key, tmp_path, idle):
    fq.save_records(tmp_path / "r.npz", fq.simulate_records(key, example("gaussian", 2)[0], 100))
    config = {"state": {"type": "records", "path": tmp_path / "r.npz"}, "estimate": "parity"}
    with pytest.warns(fq.FermiqWarning, match=f"key {next(iter(idle))} has no effect"):
        fq.run(config | idle, tmp_path / "run")


@pytest.mark.parametrize("x64", [False, True])
def test_an_integral_that_overflows_is_infinite(key, x64):
    with jax.enable_x64(x64), pytest.warns(fq.FermiqWarning, match="log_mass"):
        found = fq.estimate.integral(
            key, fq.PhaseSpace(1, s=-2000), lambda x: jnp.array([1, -1, 0]), 400
        )
    assert found.mean.tolist() == [np.inf, -np.inf, 0]


def test_an_integral_that_fits_is_right_though_the_mass_does_not(key):
    space = fq.PhaseSpace(1, s=-1500)
    with pytest.warns(fq.FermiqWarning, match="log_mass"):
        found = fq.estimate.integral(key, space, lambda x: 1e-100, 400)
    assert np.log(found.mean) == pytest.approx(space.log_mass + np.log(1e-100))


def test_a_traced_state_outside_its_sector_stops_the_program(key):
    def energy(psi):
        state, dimer = fq.StateVector(psi), fq.models.hubbard(2, interaction=4.0)
        return fq.estimate.energy(key, fq.SlaterSpace(2, (1, 1)), state, dimer, 1000).mean

    inside, outside = np.eye(16)[[0b1001, 0b1000]]
    assert np.isfinite(jax.jit(jax.grad(energy))(inside)).all()
    assert np.isfinite(jax.export.export(jax.jit(energy))(inside).call(inside))
    for transformed in (jax.jit(energy), jax.jit(jax.grad(energy))):
        with pytest.raises(Exception, match="does not lie in the sector"):
            jax.block_until_ready(transformed(outside))


def test_traced_hoppings_whose_triangles_differ_stop_the_program():
    chain = jax.jit(lambda t: fq.models.kitaev(2, t).h)
    with pytest.raises(Exception, match="triangles of hopping differ"):
        jax.block_until_ready(chain(np.array([[0, 1.0], [2, 0]])))
