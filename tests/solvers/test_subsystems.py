import jax
import numpy as np
import oracle
import pytest
from support import KINDS, SAMPLES, assert_agrees, assert_close, example

import fermiq_jax as fq


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("kept", [[3, 0, 2], [1, 3, 0, 2]])
def test_every_kind_of_state_in_any_order(kind, kept):
    state, rho = example(kind, 4)
    part = fq.subsystem(state, kept)
    assert_close(part.anomalous, oracle.anomalous(rho)[np.ix_(kept, kept)])
    assert_close(fq.exact.rdm(part), oracle.rdm(rho, 2)[np.ix_(*[kept] * 4)])


def test_a_state_in_a_sector_and_under_jit():
    thermal = fq.solve(fq.models.hubbard(3, 1, 4), (2, 1), beta=1)
    expected = oracle.rdm(np.asarray(thermal.matrix), 2)[np.ix_(*[[4, 1, 2]] * 4)]
    assert_close(fq.exact.rdm(fq.subsystem(thermal, [4, 1, 2])), expected)
    for kind in ("vector", "density"):
        state = example(kind, 4)[0]
        traced = jax.jit(lambda state: fq.subsystem(state, [2, 0]))(state)
        assert_close(traced.matrix, fq.subsystem(state, [2, 0]).matrix)


def test_more_modes_than_a_density_matrix_holds():
    psi = np.random.default_rng(0).normal(size=2**14) * (np.bitwise_count(np.arange(2**14)) % 2)
    state, kept = fq.StateVector(psi / np.linalg.norm(psi)), [*range(13, 1, -1), 0]
    part = fq.subsystem(state, kept)
    theirs = f"{kept[0]}^ {kept[5]}^ {kept[12]} {kept[2]}"
    assert_close(fq.exact.correlation(part, "0^ 5^ 12 2"), fq.exact.correlation(state, theirs))
    assert_close(fq.exact.purity(part), fq.exact.purity(fq.subsystem(state, [1])))


@pytest.mark.parametrize("kept", [[3], [3, 0, 2]])
@pytest.mark.slow
def test_records_keep_the_factors_of_the_whole(key, tmp_path, kept):
    state, _ = example("vector", 4)
    records = fq.simulate_records(key, state, 5000, "permutations", 4)
    part, exact = fq.subsystem(records, kept), fq.subsystem(state, kept)
    assert_close(part.space.moment_factor(1), 1 / 7)
    assert_agrees(
        fq.estimate.greens_function(key, part.space, part).covariance, exact.covariance, 0.03
    )
    assert_agrees(found := fq.estimate.purity(key, part.space, part), fq.exact.purity(exact), 0.02)
    fq.save_records(tmp_path / "r.npz", records)
    config = {"state": {"type": "records", "path": tmp_path / "r.npz"}, "subsystem": kept}
    by_run = fq.run(config | {"estimate": "purity"}, tmp_path / "o").estimates.purity
    assert_close([by_run.mean, by_run.error], [found.mean, found.error])


def test_the_entropy_and_purity_of_one_site(tmp_path):
    dimer = {"type": "hubbard", "shape": 2, "interaction": 0, "electrons": [1, 1]}
    config = {"state": dimer, "subsystem": [0, 1], "samples": SAMPLES}
    found = fq.run(config | {"estimate": ["purity", "wehrl_entropy"]}, tmp_path).estimates
    assert_close(found.purity.exact, 0.25)
    assert_agrees(found.wehrl_entropy, fq.PhaseSpace(2).log_volume, 1e-6)
    with pytest.raises(fq.InputError, match="subsystem has none"):
        fq.run(config | {"estimate": "energy"}, tmp_path)


@pytest.mark.parametrize("kept", [[], [0, 0], [2], [-1], [0.5], [True, False], {0, 1}])
def test_bad_choices(kept):
    with pytest.raises(fq.InputError, match="modes"):
        fq.subsystem(example("gaussian", 2)[0], kept)
