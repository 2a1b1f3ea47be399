"""One measurement serves draws, records and simulations, on every lattice."""

import jax
import numpy as np
import oracle
import pytest
from exact_lattice import Exact
from support import assert_agrees, assert_close, assert_covers

import fermiq_jax as fq
from fermiq_jax.common import registry
from fermiq_jax.engine.observable import Request, Sites
from fermiq_jax.measurements.by_moments import exactly
from fermiq_jax.measurements.measurement import Measurement
from fermiq_jax.measurements.point import Point, blocks_of
from fermiq_jax.operators.pairs import Pairs

HONEYCOMB = {"type": "hubbard", "lattice": "honeycomb", "shape": [2, 1], "periodic": [True, False]}
WITH_BOTH = [
    name
    for name in registry.OBSERVABLES
    if issubclass(kind := registry.lookup(registry.OBSERVABLES, name), Measurement)
    and kind.operators is not Measurement.operators
    and kind.at is not Measurement.at
]


@pytest.mark.parametrize("name", WITH_BOTH)
def test_a_fast_path_gives_the_means_of_its_operators(name):
    lattice = fq.Lattice("honeycomb", [2, 1], [True, False])
    lattice = fq.Lattice("square", [2, 2]) if "d_wave" in name else lattice
    rng = np.random.default_rng(0)
    h = rng.normal(size=(8, 8)) + 1j * rng.normal(size=(8, 8))
    state = fq.GaussianState.thermal(
        fq.QuadraticHamiltonian((h + h.T.conj()) * np.tile(np.eye(2), (4, 4))), 0.7
    )
    own = registry.lookup(registry.OBSERVABLES, name).build(
        Request(None, sites=Sites(8, Pairs(lattice)))
    )
    points = Point(blocks_of(state.normal, 2)[None, None])
    found = own.entries(own.condensed(own.weighted_sum(points, np.ones((1, 1)), None)))
    assert_close(found[name], exactly(own, state)[name])


@pytest.fixture
def staggered():
    @fq.register
    class Staggered(fq.Measurement):
        name = "staggered"

        def operators(self):
            sites = range(self.modes // 2)
            return {
                "n": [[f"{2 * j + s}^ {2 * j + s}" for s in (0, 1)] for j in sites],
                "hop": "0^ 2",
            }

        def arranged(self, means):
            return {"staggered": (means["n"][0, 0] / means["n"].sum()).real, "hop": means["hop"]}


MODEL = HONEYCOMB | {"interaction": 3, "mu": [0.5, 1, 1, 1.5], "beta": 1, "twist": [0.2, 0]}


def test_a_users_measurement_in_draws_and_chains(staggered):
    drawn = fq.run(
        {"state": MODEL, "estimate": "staggered", "k": "pure", "samples": 20_000}
    ).estimates
    swept = fq.run({"state": MODEL, "estimate": "staggered", "method": "determinant"}).estimates
    for name in ("staggered", "hop"):
        assert_agrees(drawn[name], drawn[name].exact, 0.02)
        assert_covers(swept[name], drawn[name].exact, 0.02)


def test_the_error_of_a_function_is_the_delta_methods(key, staggered):
    state = fq.GaussianState.from_occupations([0.9, 0.2, 0.4, 0.6])
    random = fq.simulate_records(key, state, 2000)
    design = fq.experiment.fixed(rotations=[np.eye(8), *np.asarray(random.rotations)[:0]])
    chosen = design.records([{"1010": 300, "1101": 500, "0011": 200}], "left")
    n = fq.estimate.measure(key, random.space, random, "occupations")["occupations"]
    assert_agrees(n, state.occupations, 0.05)
    found = fq.estimate.measure(key, random.space, random, "staggered")["staggered"]
    expected = fq.estimate.greens_function(key, random.space, random).occupations.derived(
        lambda n: n[0] / n.sum()
    )
    assert_close(found.mean, expected.mean)
    assert_close(found.error / expected.error, 1, 0.02)
    line = fq.Lattice("square", 2)
    found = fq.estimate.measure(key, chosen.space, chosen, "charge_by_distance", lattice=line)
    charges = np.repeat([[1, 1], [2, 1], [0, 2]], [300, 500, 200], axis=0)
    products = (charges - charges.mean(axis=0)).prod(axis=1)
    own = found["charge_by_distance"]
    assert_close(
        [own.mean[1], own.error[1]], [products.mean(), products.std(ddof=1) / 1000**0.5], 1e-4
    )


@pytest.mark.slow
def test_the_errors_of_a_connected_correlation_are_calibrated():
    state = fq.GaussianState.thermal(fq.models.hubbard(2, mu=0.7).quadratic, 1.0)
    space, line = fq.PhaseSpace(4, "pure"), fq.Lattice("square", 2)
    exact = exactly(
        registry.lookup(registry.OBSERVABLES, "charge_structure_factor")(Sites(4, Pairs(line))),
        state,
    )
    scores = []
    for seed in range(40):
        (own,) = fq.estimate.measure(
            jax.random.key(seed), space, state, "charge_structure_factor", 2**14, lattice=line
        ).values()
        scores.append((own.mean - exact["charge_structure_factor"]) / own.error)
    assert abs(np.std(scores) - 1) < 4 / 160**0.5 and abs(np.mean(scores)) < 4 / 80**0.5


NAMES = ["double_occupancy", "spin_by_distance", "spin_structure_factor", "charge_structure_factor"]


@pytest.mark.parametrize(
    "keys",
    [
        HONEYCOMB,
        pytest.param(
            {"lattice": "triangular", "shape": [2, 2], "periodic": False}, marks=pytest.mark.slow
        ),
    ],
)
def test_a_lattice_is_simulated_and_drawn(keys):
    state = HONEYCOMB | keys | {"interaction": 4, "mu": 1.5, "beta": 1}
    result = fq.run({"state": state, "estimate": NAMES})
    model = fq.models.hubbard(**{k: v for k, v in state.items() if k not in ("type", "beta")})
    solved, sites = fq.solve(model, beta=1), Sites(8, Pairs(model.lattice))
    for name in NAMES:
        assert result.estimates[name].method == "determinant"
        exact = exactly(registry.lookup(registry.OBSERVABLES, name)(sites), solved)[name]
        assert_covers(result.estimates[name], exact, 0.02)
    assert fq.plots.lattice(result).axes


def test_a_neel_state_needs_two_sublattices():
    state = {"type": "neel", "lattice": "honeycomb", "shape": [2, 1]}
    config = {
        "state": state,
        "estimate": ["spin_structure_factor", "occupations"],
        "k": "pure",
        "samples": 4000,
    }
    result = fq.run(config)
    found = result.estimates.spin_structure_factor
    assert_close(found.exact[:, 0], [[[0.5, -0.5], [-0.5, 0.5]], np.zeros((2, 2))])
    assert_agrees(found, found.exact, 0.1)
    assert fq.plots.lattice(result).axes
    with pytest.raises(fq.InputError, match="two sublattices"):
        fq.run(config | {"state": state | {"lattice": "kagome"}})


def test_what_only_a_simulation_gives_is_refused(key):
    with pytest.raises(fq.InputError, match="belongs to a simulation"):
        fq.run({"modes": 2, "estimate": "specific_heat"})
    with pytest.raises(fq.InputError, match="needs the distances"):
        fq.estimate.measure(
            key, fq.PhaseSpace(2), fq.GaussianState.infinite_temperature(2), "spin_by_distance"
        )


OF_SITES = ["singles", "moment_by_distance", "transverse_spin_by_distance", "momentum_distribution"]
OF_SITES += ["pair_structure_factor", "d_wave_structure_factor"]


def built(name, lattice):
    sites = Sites(2 * lattice.sites, Pairs(lattice))
    return registry.lookup(registry.OBSERVABLES, name).build(Request(None, sites=sites))


@pytest.mark.parametrize("name", OF_SITES)
def test_the_listed_operators_are_those_of_the_definition(name):
    exact = Exact(
        {"shape": [2, 2], "interaction": 3, "mu": 1, "field": 0.6, "hopping": np.exp(0.3j)}, 1
    )
    state = fq.DensityMatrix(exact.vectors * exact.shares @ exact.vectors.conj().T)
    assert_close(exactly(built(name, exact.model.lattice), state)[name], exact.value(name))


@pytest.mark.parametrize("name", OF_SITES)
def test_the_fast_path_holds_with_pairing_and_spin_flips(name):
    own, state = built(name, fq.Lattice("square", [2, 2])), fq.GaussianState(oracle.random_point(8))
    means = own.condensed(own.at(Point(state.normal[None], state.anomalous), None))
    means = jax.tree.map(np.real, means) if own.is_real else means
    assert_close(own.entries(means)[name], exactly(own, state)[name])


def test_a_lattice_of_ones_own_in_a_config_and_the_parity_of_a_part():
    cell = {"vectors": [[2]], "basis": [[0], [1]], "bonds": [[0, 1, [0]], [1, 0, [1], 0.5]]}
    keys = {"interaction": 3, "mu": 1}
    state = {"type": "hubbard", "lattice": cell, "shape": 2, "beta": 1} | keys
    config = {"state": state, "method": "determinant", "estimate": "parity", "subsystem": [2, 3]}
    bonds = np.diag([1, 0.5, 1], 1)
    rho = oracle.thermal(oracle.dense(fq.models.hubbard(h=-bonds - bonds.T, **keys)), 1)
    exact = oracle.mean(rho, np.kron(np.eye(4), np.kron(oracle.parity(2), np.eye(16)))).real
    assert_covers(fq.run(config | {"samples": 32_000}).estimates.parity, exact, 0.01)
