"""Sweeps whose keys overlap or move together, that gain points, and their pictures."""

import json
from pathlib import Path

import numpy as np
import pytest
from support import assert_close

import fermiq_jax as fq
from fermiq_jax.config.sweep import load_sweep
from fermiq_jax.runs import runner

DIMER = {"type": "hubbard", "shape": [2], "electrons": [1, 1], "interaction": 1}
BASE = {"space": "slater", "state": DIMER, "estimate": "energy", "samples": 512}
STATES = [DIMER | {"hopping": 1}, DIMER | {"hopping": 2}]
LEVEL = {"state": {"type": "occupations", "n": [0.5]}, "estimate": "parity", "samples": 512}


def dimer(t, u):
    return u / 2 - np.sqrt(u**2 / 4 + 4 * t**2)


def points(config, overrides=()):
    states = (run.config.state for run in load_sweep(config, overrides).runs)
    return [(state.shape, state.electrons, state.interaction) for state in states]


@pytest.mark.parametrize("order", [1, -1])
def test_a_key_inside_a_swept_section_is_swept_too(order, tmp_path):
    axes = [("state.interaction", [0, 4, 8]), ("state", STATES)][::order]
    result = fq.run(BASE | {"sweep": dict(axes)}, tmp_path)
    exact = np.array([[dimer(t, u) for t in (1, 2)] for u in (0, 4, 8)])
    found = [run.estimates.energy.exact for run in result.runs]
    assert_close(found, (exact if order == 1 else exact.T).ravel(), 1e-6)
    assert points(result.config) == points(BASE | {"sweep": dict(axes)})

    figure = fq.plots.sweep(result)
    assert figure.axes[0].get_xlabel() == "state.interaction"
    assert [text.get_text()[-11:] for text in figure.legends[0].texts] == [
        "hopping = 1",
        "hopping = 2",
    ]


def test_a_key_that_is_set_reaches_each_swept_section():
    found = points(BASE | {"sweep": {"state": STATES}}, ["state.interaction=7"])
    assert [u for *_, u in found] == [7, 7]


def test_two_spellings_of_one_key_are_refused():
    with pytest.raises(fq.InputError, match="one list of values"):
        load_sweep(LEVEL | {"sweep": {"state.n[0]": [0, 1], "state.n.0": [0.2]}})


def test_keys_move_together(tmp_path):
    (path := tmp_path / "c.yaml").write_text(
        "space: slater\nstate: {type: hubbard, shape: 2, electrons: [1, 1]}\nestimate: energy\n"
        "samples: 512\nsweep:\n  state.shape, state.electrons: [[2, [1, 1]], [3, [2, 1]]]\n"
        "  state.interaction: [4]\n"
    )
    result = fq.run(path, tmp_path / "run")
    assert_close([r.estimates.energy.exact for r in result.runs], [dimer(1, 4), 1 - 5**0.5], 1e-6)
    assert {"state.shape", "state.electrons"} <= set(result.to_dataframe())
    assert fq.plots.sweep(result).axes[0].get_xlabel() == "state.shape"
    assert points(result.config) == points(path)
    assert [e for _, e, _ in points(path, ["state.electrons=[1, 0]"])] == [[1, 0]] * 2
    with pytest.raises(fq.InputError, match="each point is a list of 2 values"):
        load_sweep(BASE | {"sweep": {"state.shape, state.electrons": [2, 4]}})


def test_a_resumed_sweep_runs_only_its_added_points(tmp_path, monkeypatch):
    def run(folder, sweep, **options):
        return fq.run(LEVEL | {"sweep": sweep, "save_samples": True}, tmp_path / folder, **options)

    grown = {"state.n[0]": [0.1, 0.2, 0.3, 0.4], "seed": [0, 1]}
    whole = run("whole", grown)
    run("grown", {"state.n[0]": [0.2, 0.4]})
    begun = []
    one = runner._run_one
    monkeypatch.setattr(runner, "_run_one", lambda *given: begun.append(1) or one(*given))
    for _ in range(2):
        resumed = run("grown", grown, resume=True)
        assert len(begun) == 6
        for index, (found, expected) in enumerate(zip(resumed.runs, whole.runs, strict=True)):
            assert found.parameters == expected.parameters
            assert found.estimates.parity.mean == expected.estimates.parity.mean
            saved = (r.samples(index).read(0, 8).weights for r in (resumed, whole))
            assert_close(*saved)
    with pytest.raises(fq.InputError, match="may only gain points"):
        run("grown", grown | {"state.n[0]": [0.1, 0.2]}, resume=True)


def test_files_are_drawn_against_the_numbers_in_their_names(tmp_path):
    paths = []
    for sites in (1, 2):
        for level in (-1, 0.5, 10):
            np.save(path := tmp_path / f"L{sites}_e_{level}.npy", level * np.eye(sites))
            paths.append(str(path))
    state = {"type": "quadratic", "h": paths[0], "beta": 1}
    config = {"state": state, "estimate": "energy", "samples": 512, "sweep": {"state.h": paths}}
    (ax,) = fq.plots.sweep(fq.run(config, tmp_path / "run")).axes
    assert [curve[0].get_xdata().tolist() for curve in ax.containers] == [[-1, 0.5, 10]] * 2


def test_names_with_no_order_are_not_joined_by_a_line(tmp_path):
    result = fq.run(LEVEL | {"sweep": {"method": ["importance", "direct"]}}, tmp_path)
    (ax,) = fq.plots.sweep(result).axes
    assert [label.get_text() for label in ax.get_xticklabels()] == ["importance", "direct"]
    assert {line.get_linestyle() for line in ax.lines} == {"None"}


def test_tables_tell_swept_sections_apart(fermiq):
    Path("c.json").write_text(json.dumps(BASE | {"sweep": {"state": STATES}}))
    for command in ("check", "run"):
        printed = fermiq(command, "c.json").stdout
        assert "hopping=1" in printed
        assert "hopping=2" in printed
