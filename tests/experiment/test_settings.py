"""Shots, settings and ensembles, in every layout."""

import pickle

import jax
import numpy as np
import pytest
from scipy import linalg, stats
from support import assert_agrees, assert_close, example

import fermiq_jax as fq
from fermiq_jax.experiment.random import survey
from fermiq_jax.inputs import archive

M, SETTINGS, SHOTS = 3, 120, 6


def haar(n, count, seed=0):
    return stats.ortho_group.rvs(n, size=count, random_state=seed)


def permutations(n, count, seed=0, signs=(-1, 1)):
    rng = np.random.default_rng(seed)
    return (rng.random((count, n)).argsort() + 1) * rng.choice(signs, (count, n))


def dense(signed):
    return np.eye(signed.shape[1])[abs(signed) - 1] * np.sign(signed)[..., None]


def by_hand(o, bits, setting):
    """The mean and the error of the settings' own means."""
    m = bits.shape[1]
    half = np.einsum("tjp,tj,tjq->tpq", o[setting, :m], 1 - 2 * bits, o[setting, m:])
    means = [(half - half.mT)[setting == s].mean(axis=0) for s in np.unique(setting)]
    return (2 * m - 1) * np.array([np.mean(means, 0), stats.sem(means)])


def layouts(o, bits, setting):
    scattered = np.random.default_rng(1).permutation(len(bits))
    rows, counts = np.unique(np.c_[setting, bits], axis=0, return_counts=True)
    return {
        "in a row": {"rotations": o[setting], "bits": bits},
        "scattered": {"rotations": o[setting[scattered]], "bits": bits[scattered]},
        "indexed": {"rotations": o, "bits": bits[scattered], "setting": setting[scattered]},
        "counted": {"rotations": o, "bits": rows[:, 1:], "setting": rows[:, 0], "counts": counts},
    }


@pytest.mark.parametrize("layout", ["in a row", "scattered", "indexed", "counted"])
def test_unequal_shots_in_any_layout(key, tmp_path, monkeypatch, layout):
    monkeypatch.setattr(survey, "_BATCH_SHOTS", 300)
    monkeypatch.setattr(archive, "_CACHED_BYTES", 0)
    monkeypatch.setattr(archive, "_WINDOW_BYTES", 2000)
    rng, o = np.random.default_rng(0), haar(2 * M, SETTINGS)
    setting = np.repeat(np.arange(SETTINGS), lengths := rng.integers(0, 12, SETTINGS))
    bits = rng.integers(0, 2, (len(setting), M))
    arrays = layouts(o, bits, setting)[layout]
    (np.savez_compressed if layout == "scattered" else np.savez)(tmp_path / "r.npz", **arrays)
    file = pickle.loads(pickle.dumps(fq.open_records(tmp_path / "r.npz")))
    config = {"state": {"type": "records", "path": file.path}, "estimate": "greens_function"}
    fq.save_records(tmp_path / "again.npz", records := fq.Records(**arrays))
    sources = records, file, fq.open_records(tmp_path / "again.npz")
    found = [fq.estimate.greens_function(key, file.space, s).covariance for s in sources]
    for entry in (*found, fq.run(config, tmp_path / "o").estimates.covariance):
        assert (entry.samples, entry.settings) == (len(bits), np.count_nonzero(lengths))
        assert_close([entry.mean, entry.error], by_hand(o, bits, setting))
    assert len(records.points) == len(file) == sum(map(len, file.batches())) == len(bits)


def test_shots_on_an_axis_work_under_jit_and_grad(key):
    state = example("gaussian", M)[0]
    records = fq.simulate_records(key, state, SETTINGS, shots=SHOTS)
    assert (records.bits.shape, len(records)) == ((SETTINGS, SHOTS, M), SETTINGS * SHOTS)
    setting, bits = np.arange(SETTINGS).repeat(SHOTS), np.reshape(records.bits, (-1, M)) + 0
    mean, error = by_hand(np.asarray(records.rotations), np.asarray(bits), setting)

    def energy(level, rotations, bits):
        h = fq.QuadraticHamiltonian(level * np.diag([1, 0, 0]))
        found = fq.estimate.energy(key, records.space, fq.Records(rotations, bits), h)
        return found.mean, found.error

    slope, width = jax.jit(jax.grad(energy, has_aux=True))(1.0, records.rotations, records.bits)
    assert_close([slope, width], [(1 - mean[0, M]) / 2, error[0, M] / 2])
    assert_agrees(fq.Estimate(mean, error), state.covariance, 0.15)


@pytest.mark.parametrize("modes", [1, 2, 3, 8])
@pytest.mark.parametrize("signs", [(1,), (-1, 1)])
def test_repeats_that_chance_explains_are_independent(modes, signs):
    signed = permutations(2 * modes, 5000, signs=signs)
    for rotations in (signed, dense(signed)):
        assert fq.Records(rotations, np.zeros((5000, modes))).origin.draws == 5000


@pytest.mark.parametrize("modes", [2, 3, 8])
@pytest.mark.parametrize("scattered", [False, True])
def test_those_that_it_does_not_are_shots(modes, scattered):
    signed = permutations(2 * modes, 200).repeat(10, axis=0)
    signed = np.random.default_rng(0).permutation(signed) if scattered else signed
    assert fq.Records(signed, np.zeros((2000, modes))).origin.draws == 200


def test_new_signs_make_no_new_setting():
    signs = np.random.default_rng(0).choice([-1, 1], (600, 12))
    for o in (
        permutations(12, 200).repeat(3, 0) * signs,
        haar(12, 200).repeat(3, 0) * signs[..., None],
    ):
        assert fq.Records(o, np.zeros((600, 6))).settings == 200


def orbital(count):
    u = stats.unitary_group.rvs(4, size=count, random_state=0)
    return np.block([[u.real, -u.imag], [u.imag, u.real]])


def spin_blocks(draw, count):
    up_first = np.argsort([0, 2, 4, 6, 1, 3, 5, 7])
    blocks = zip(draw(4, count, 1), draw(4, count, 2), strict=True)
    o = np.array([linalg.block_diag(*pair) for pair in blocks])
    return o[:, up_first][:, :, up_first]


def near_identity(count):
    a = np.random.default_rng(0).normal(size=(count, 8, 8)) / 4
    return linalg.expm(a - a.mT)


@pytest.mark.parametrize(
    ("rotations", "look"),
    [
        (lambda: [np.eye(8)] * 500, "500 shots share one rotation"),
        (lambda: orbital(5), "conserve the number of particles"),
        (lambda: spin_blocks(haar, 30), "never mix the Majoranas 0, 2, 4, 6"),
        (lambda: spin_blocks(lambda *a: dense(permutations(*a)), 500), "never mix"),
        (lambda: near_identity(500), "times as much as they should"),
        (lambda: np.r_[haar(8, 1800), orbital(200)], "times as much as they should"),
        (lambda: orbital(20) @ haar(8, 2)[0], "keep to a subgroup"),
    ],
)
def test_other_ensembles_are_refused(key, rotations, look):
    records = fq.Records(o := rotations(), np.zeros((len(o), 4)))
    with pytest.raises(fq.InputError, match=look):
        fq.estimate.greens_function(key, records.space, records)


@pytest.mark.parametrize("draw", [haar, permutations])
def test_small_valid_sets_pass(draw):
    for seed in range(400):
        modes, count = 2 + seed % 4, (2, 3, 5, 10, 30, 100, 300)[seed % 7]
        records = fq.Records(draw(2 * modes, count, seed), np.zeros((count, modes)))
        assert not records.facts.failed_check


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"setting": [0, 2]}, "record 1 .*setting .*0 to 1"),
        ({"counts": [1, -1]}, "record 1 .*counts"),
        ({"counts": [1.5, 1]}, "record 0 .*counts"),
        ({"counts": [0, 0]}, "no shots"),
        ({"setting": [0]}, "shape"),
    ],
)
def test_bad_indexes(change, cause):
    with pytest.raises(fq.InputError, match=cause):
        fq.Records(haar(4, 2), [[0, 1], [1, 1]], **{"setting": [0, 1]} | change)


def test_points_of_shots_are_not_independent_draws(key):
    records = fq.simulate_records(key, example("gaussian", M)[0], SETTINGS, shots=SHOTS)
    with pytest.warns(fq.FermiqWarning, match="not independent"):
        fq.Draws(records.space, records.points)


def test_a_file_of_permutations_and_signs_and_the_points_of_a_part(key, tmp_path):
    records = fq.simulate_records(key, example("gaussian", M)[0], SETTINGS, "permutations")
    signed = np.asarray(records.rotations)
    arrays = {"permutations": abs(signed) - 1, "signs": np.sign(signed), "bits": records.bits}
    np.savez(tmp_path / "records.npz", **arrays)
    opened = fq.open_records(tmp_path / "records.npz")
    found = fq.estimate.greens_function(key, opened.space, opened).covariance.mean
    points = np.asarray(records.points)
    assert_close(found, (2 * M - 1) * points.mean(axis=0))
    kept = [0, 2, M, M + 2]
    assert_close(fq.subsystem(records, [0, 2]).points, points[:, kept][:, :, kept])
