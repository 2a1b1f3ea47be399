"""A space and an ensemble, each written outside the package as one class and one line."""

import dataclasses
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from scipy import stats
from support import assert_agrees, example

import fermiq_jax as fq
from fermiq_jax.spaces.space import Distribution, Points

RADIUS = 0.8


class ShellLaw(Distribution):
    modes: int = eqx.field(static=True)

    def draw(self, tile):
        x, log_det = fq.PhaseSpace.pure(self.modes).base_law().draw(tile)
        return Points(RADIUS * x, log_det)

    def eigenvalues(self, tile):
        return jnp.full((self.modes, tile.lanes), RADIUS), jnp.zeros(tile.lanes)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Shell(fq.Space):
    """The Gaussian states whose eigenvalues are all ±0.8."""

    modes: int
    name = "shell"
    log_mass = 0.0
    is_pure = False

    @property
    def point(self):
        return fq.PhaseSpace(self.modes).point

    def base_law(self, polar=False):
        return ShellLaw(self.modes)

    def log_scaling(self, x):
        return jnp.zeros(np.shape(x)[:-2])

    def log_moment_factor(self, r):
        return fq.PhaseSpace.pure(self.modes).log_moment_factor(r) + 2 * r * np.log(RADIUS)


class Proper(fq.Ensemble):
    name = "proper"

    def draw(self, rng, modes, count):
        return stats.special_ortho_group.rvs(2 * modes, count, rng)

    def fault(self, settings, shots):
        return (
            "some reflect"
            if (np.linalg.det(settings) < 0).any()
            else super().fault(settings, shots)
        )


@pytest.mark.parametrize("method", ["importance", "direct"])
@pytest.mark.slow
def test_a_new_space_serves_the_library_and_a_batch_run(key, tmp_path, method):
    fq.register(Shell)
    _, rho = example("density", 3)
    np.save(tmp_path / "rho.npy", rho)
    config = {"state": {"type": "density_matrix", "path": tmp_path / "rho.npy"}, "space": "shell"}
    config |= {"estimate": ["rdm2", "wehrl_entropy"], "method": method, "save_samples": True}
    result = fq.run(config | {"samples": 20_000}, tmp_path / "run")
    assert_agrees(result.estimates.rdm2, oracle.rdm(rho, 2), 0.02)
    assert 0 < result.estimates.relative_entropy.mean < 0.2
    saved = fq.load(tmp_path / "run").samples()
    assert saved.space == Shell(3)
    assert_agrees(fq.estimate.parity(key, saved.space, saved), 0.4, 0.03)


def test_a_new_ensemble_goes_from_circuits_to_estimates(key, fermiq):
    fq.register(Proper)
    assert (
        fermiq("design", 3, "--settings", 5, "--ensemble", "proper", "--out", "plan").exit_code == 0
    )
    assert fq.open_design("plan").qasm(0) == Path("plan/circuits/0.qasm").read_text()

    state, rho = example("density", 3)
    fq.save_records("records.npz", fq.simulate_records(key, state, 5000, "proper", shots=2))
    assert fq.open_records("records.npz").ensemble == Proper()
    found = fq.run({"state": {"type": "records", "path": "records.npz"}, "estimate": "rdm2"}, "run")
    assert_agrees(found.estimates.rdm2, oracle.rdm(rho, 2), 0.02)

    haar = fq.simulate_records(key, state, 100)
    wrong = fq.Records(haar.rotations, haar.bits, ensemble="proper")
    with pytest.raises(fq.InputError, match="some reflect"):
        fq.estimate.parity(key, wrong.space, wrong)


@pytest.mark.parametrize("method", ["auto", "direct"])
def test_the_library_and_a_batch_run_give_one_answer(tmp_path, method):
    state = {"type": "occupations", "n": [0.2, 0.9]}
    config = {"state": state, "estimate": "parity", "method": method, "samples": 3000, "seed": 7}
    batch = fq.run(config, tmp_path).estimates.parity
    given = jax.random.key(7), fq.PhaseSpace(2), fq.GaussianState.from_occupations(state["n"]), 3000
    library = fq.estimate.parity(*given, method=method)
    assert (library.method, library.mean, library.error) == (
        batch.method,
        pytest.approx(batch.mean),
        pytest.approx(batch.error),
    )
