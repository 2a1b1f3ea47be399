"""Points of a sweep that share a card. The CPU stands for one, with the JAX kernels."""

import dataclasses
import json
import threading

import jax
import numpy as np
import pytest

import fermiq_jax as fq
from fermiq_jax.runs import preflight
from fermiq_jax.simulate import workers
from fermiq_jax.simulate.determinant.method import Determinant

SWEEP = {
    "state": {"type": "hubbard", "shape": [2], "interaction": 4, "beta": 1},
    "method": "determinant",
    "estimate": "energy",
    "samples": 600,
    "chains": 16,
    "devices": 1,
    "sweep": {"state.mu": [0.5, 1.0, 1.5]},
}
PATIENCE = 200


@pytest.fixture(autouse=True)
def as_on_a_card(monkeypatch):
    usual = preflight.choose_hardware
    monkeypatch.setattr(
        preflight,
        "choose_hardware",
        lambda *keys: dataclasses.replace(usual(*keys), platform="gpu", kernels="jax"),
    )


@pytest.fixture
def in_turn(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(preflight, "_MOST_SIDE_BY_SIDE", 1)
        patch.setattr(workers.Workers, "side_by_side", lambda *_: 1)
        fq.run(SWEEP, tmp_path / "in turn")
    return stored(tmp_path / "in turn")


def stored(folder):
    runs = json.loads((folder / "result.json").read_text())["runs"]
    return [(run["estimates"], run["simulation"], run["warnings"]) for run in runs]


def before_each_round(monkeypatch, function):
    """It takes the point's μ, and its progress."""
    usual = Determinant.step

    def step(self, progress, *given):
        function(-self.model.couplings.h[0, 0, 0], progress)
        return usual(self, progress, *given)

    monkeypatch.setattr(Determinant, "step", step)


def test_points_sample_at_once_and_give_the_bits_of_points_in_turn(tmp_path, monkeypatch, in_turn):
    all_have_begun = threading.Barrier(3, timeout=PATIENCE)
    before_each_round(monkeypatch, lambda mu, own: own.tuning.warm_up or all_have_begun.wait())
    fq.run(SWEEP, tmp_path / "at once")
    assert stored(tmp_path / "at once") == in_turn


def test_an_interruption_keeps_the_work_of_later_points(tmp_path, monkeypatch, in_turn):
    is_under_way = threading.Event()

    def interrupted(mu, progress):
        if mu == 1.5 and progress.done:
            is_under_way.set()
        if mu == 0.5 and is_under_way.wait(PATIENCE):
            raise KeyboardInterrupt

    threads = threading.active_count()
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        before_each_round(patch, interrupted)
        fq.run(SWEEP, tmp_path / "broken")
    assert threading.active_count() <= threads
    header = json.loads(np.load(tmp_path / "broken" / "checkpoint.npz")["header"].tobytes())
    assert header["marks"]["2 determinant"]["done"] == 512
    fq.run(SWEEP, tmp_path / "broken", resume=True)
    assert stored(tmp_path / "broken") == in_turn


def test_a_later_point_is_refused_in_its_own_turn(tmp_path, monkeypatch):
    def refused(mu, progress):
        if mu == 1:
            raise fq.InputError("no sign", "state", "mu")

    before_each_round(monkeypatch, refused)
    with pytest.raises(fq.InputError, match="no sign"):
        fq.run(SWEEP, tmp_path)
    header = json.loads(np.load(tmp_path / "checkpoint.npz")["header"].tobytes())
    assert [*header["finished"]] == ["0"]


def test_only_as_many_share_a_card_as_fit_into_half_of_it(monkeypatch):
    card = preflight.choose_hardware()
    monkeypatch.setattr(preflight, "device_memory", lambda device: 80e9)
    assert [preflight._side_by_side(card, size, 100) for size in (1e9, 15e9, 50e9)] == [4, 2, 1]
    assert preflight._side_by_side(card, 1e9, 2.5) == 2
    assert preflight._side_by_side(dataclasses.replace(card, platform="cpu"), 1e9, 100) == 1


@pytest.mark.parametrize(("room", "most"), [(100, 3), (40, 2), (20, 1)])
def test_the_runs_of_a_round_share_a_card_as_far_as_they_fit(monkeypatch, room, most):
    running, peaks = [], []
    together = threading.Barrier(most, timeout=PATIENCE)

    def program(shared, carried, own):
        running.append(shared)
        peaks.append(len(running))
        if shared < most:
            together.wait()
        running.pop()
        return None, own + shared

    monkeypatch.setattr(workers, "program_of", lambda *_: program)
    monkeypatch.setattr(workers, "device_memory", lambda device: room)
    runs = [workers.Work(None, run, None, 10 * np.arange(5)) for run in range(3)]
    found = workers.Workers(jax.devices()[:1], platform="gpu").map(runs, 5, 2)
    assert [own.tolist() for _, own in found] == [[*range(run, 50, 10)] for run in range(3)]
    assert max(peaks) == most
