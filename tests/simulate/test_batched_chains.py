"""The way that an accelerator runs its chains, with the JAX kernels on the CPU."""

import jax
import pytest
from exact_lattice import Exact
from support import assert_close, assert_covers

import fermiq_jax as fq
from fermiq_jax.kernels.tiling import using_kernels
from fermiq_jax.simulate import workers

pytestmark = pytest.mark.slow
KEYS = {"shape": [2, 2], "interaction": 4, "mu": 1.3}


@pytest.fixture(autouse=True)
def as_on_a_card():
    with fq.kernels_for("gpu"), using_kernels("jax"):
        yield


def test_a_full_card_takes_fewer_chains_and_gives_the_same_numbers(key, monkeypatch):
    exact = Exact(KEYS, 1)
    expected = fq.simulate.thermal(key, exact.model, 1, samples=2048, chains=128)["energy"]
    assert_covers(expected, exact.value("energy"), 0.1)
    usual = workers.Workers.map

    def with_little_room(self, runs, at_once, size):
        if at_once > 64 // len(self.devices) // 2:
            self.last_at_once = at_once
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")
        return usual(self, runs, at_once, size)

    monkeypatch.setattr(workers.Workers, "map", with_little_room)
    with pytest.warns(fq.FermiqWarning, match="ran out of memory"):
        found = fq.simulate.thermal(key, exact.model, 1, samples=2048, chains=128)["energy"]
    assert_close([found.mean, found.error], [expected.mean, expected.error], 1e-9)


def test_composed_products_serve_the_cold_in_float32(key, float32):
    exact = Exact(KEYS | {"mu": 2}, 6)
    names = ["energy", "local_green"]
    found = fq.simulate.thermal(key, exact.model, 6, names, samples=1024, chains=16, taus=[1, 3])
    for name in names:
        assert_covers(found[name], exact.value(name, [1, 3]), 0.15)


def test_launches_fit_the_memory_and_are_even(monkeypatch):
    monkeypatch.setattr(workers, "device_memory", lambda device: 10e9)
    two = workers.Workers(jax.devices()[:1] * 2)
    assert [two.at_once(1000, size) for size in (1e6, 2e7, 1e11)] == [500, 250, 1]
    two.narrow()
    assert two.at_once(1000, 1e6) == 250
