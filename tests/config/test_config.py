import contextlib
import json

import jsonschema
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from ruamel.yaml import YAML
from support import ROOT, start_fermiq

import fermiq_jax as fq
from fermiq_jax.config.sweep import load_sweep
from fermiq_jax.runs.preflight import prepare

CLEAN = """\
# Température
state:
  type: kitaev
  sites: 2
  pairing: 0.5
  periodic: false
estimate: [greens_function]
samples: 1000000
"""


@pytest.fixture(scope="module")
def load(tmp_path_factory):
    path = tmp_path_factory.mktemp("configs") / "c.yaml"

    def load(content, *overrides):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_sweep(path, overrides)

    return load


@pytest.mark.parametrize(
    "content",
    [
        *(CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")),
        *(CLEAN.replace("1000000", n) for n in ("1e6", "1.0e6", "1_000_000", "1D6", "'1,000,000'")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.upper(),
        CLEAN.replace("  ", "\t").replace(": ", ":\t"),
        CLEAN.replace("[greens_function]", "Green's function"),
        CLEAN.replace("0.5", "0,5"),
        CLEAN.replace("false", "no"),
        f"---\n{CLEAN}target_error:\n...\n",
        CLEAN.replace("  sites: 2", "  <<: {sites: 2, pairing: 3}"),
    ],
)
def test_configs_as_people_save_them(load, content):
    assert load(content).config == load(CLEAN).config


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12))
ENERGY = "estimate: energy\nstate:\n  type: quadratic\n"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("samples", "sample"), "line 8: sample: unknown key; did you mean samples?"),
        (CLEAN.replace("sites", "site"), "line 4: state.site: unknown key; did you mean sites?"),
        (
            CLEAN.replace("kitaev", "kitev"),
            "line 3: state.type: 'kitev' is not known; did you mean",
        ),
        (CLEAN.replace("  sites: 2\n", ""), "line 2: state.sites: this key is required"),
        (CLEAN + "Samples: 5", "line 9: samples: duplicate key, first given on line 8"),
        (CLEAN.replace("0.5", ".nan"), "line 5: state.pairing: '.nan' is not a finite number"),
        (CLEAN.replace("1000000", "1,000"), "decimals or thousands"),
        (CLEAN.replace("1000000", "2.5"), "whole number"),
        (CLEAN.replace("sites: 2", "sites: 1e9"), "line 4: state.sites: 1e9 is past the limit"),
        (CLEAN + "k: -1", "line 9: k: -1 must be above -1"),
        (CLEAN + "modes: 3", "line 9: modes: the state has 2 modes"),
        (CLEAN + "devices: 4096", "line 9: devices: 4096 were asked for"),
        (CLEAN + "platform: tpu", "line 9: platform: JAX finds no tpu device"),
        (CLEAN + "sweep:\n  k:\n  - 0\n  - -2", "line 12: k: -2 must be above"),
        (CLEAN + "sweep: {stat.beta: [1]}", "line 9: stat: unknown key; did you mean state?"),
        (CLEAN + f"sweep: {{k: {list(range(101))}, s: {list(range(101))}}}", "limit is 10,000"),
        (CLEAN + "k: [", "line 9: this is not valid YAML"),
        (CLEAN + "k: !!python/object/apply:os.getcwd []", "line 9: the tag"),
        (CLEAN + "k: " + "[" * 5000, "line 9: values nest over"),
        (CLEAN + "k: &loop [*loop]", "line 9: the alias"),
        (BOMB, "with its aliases"),
        ("", "a config is a set of keys"),
        ("estimate: volume", "modes: give modes"),
        ("modes: 2\nestimate: energy", "line 2: estimate[0]: energy needs a Hamiltonian"),
        ("modes: 4\nestimate: volume\nmethod: rejection", "line 3: method: rejection would accept"),
        ("modes: 128\nestimate: rdm2", "limit"),
        (ENERGY + "  h: [[1, 2], [3]]", "line 4: state.h[1]: the matrix is ragged"),
        (ENERGY + "  h: [[1, 2], [3, 1]]", "line 4: state.h: h is not Hermitian"),
        (ENERGY + "  h: [[1]]\n  delta: [[1]]", "line 5: state.delta: delta is not antisymmetric"),
        (ENERGY + "  h: absent.csv", "line 4: state.h: "),
        ("estimate: parity\nstate: {type: gaussian, covariance: [[0, 2], [-2, 0]]}", "outside"),
        (
            "estimate: parity\nstate: {type: hubbard, shape: 11, interaction: 1}",
            "state.electrons: 22 modes",
        ),
    ],
    ids=range(32),
)
def test_bad_configs_get_one_message(fermiq, tmp_path, content, message):
    (tmp_path / "c.yaml").write_text(content)
    done = fermiq("run", "c.yaml")
    assert done.exit_code == 2
    assert done.stderr.startswith("error: c.yaml")
    assert done.stderr.count("\n") == 1
    assert message in done.stderr
    assert not (tmp_path / "runs").exists()


@pytest.mark.parametrize("content", [BOMB, ENERGY + "  h: huge.npy"], ids=["aliases", "array"])
def test_huge_inputs_are_refused_under_a_memory_cap(tmp_path, content):
    (tmp_path / "c.yaml").write_text(content)
    with (tmp_path / "huge.npy").open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)}
        np.lib.format.write_array_header_1_0(file, header)
    with start_fermiq("run", "c.yaml", cwd=tmp_path, ulimit="-v 8000000") as process:
        complaint = process.communicate()[1]
    assert (process.returncode, "c.yaml, line" in complaint) == (2, True)


def test_a_run_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr("fermiq_jax.runs.hardware.machine.usable_memory", lambda: 4e9)
    with pytest.raises(fq.InputError, match="GB of memory"):
        fq.run({"modes": 60, "estimate": "rdm2"})


def test_the_last_key_of_a_sweep_runs_fastest(load):
    sweep = load(CLEAN + "sweep: {k: [0, pure], state.beta: [1, .inf]}")
    values = [tuple(run.swept.values()) for run in sweep.runs]
    assert values == [(0, 1), (0, "inf"), ("pure", 1), ("pure", "inf")]
    assert load_sweep(json.loads(json.dumps(sweep.config))).config == sweep.config


def test_overrides(load):
    text = CLEAN + "sweep: {k: [0, 1], s: [0, 1]}"
    sweep = load(text, "K=2", "state.pairing=1-2i", "sweep.state.mu=[3]", f"seed={2**64 - 1}")
    assert sweep.config["sweep"] == {"s": [0, 1], "state.mu": [3]}
    assert (sweep.config["k"], sweep.config["seed"]) == (2, 2**64 - 1)
    assert complex(sweep.config["state"]["pairing"]) == 1 - 2j
    with pytest.raises(fq.InputError, match="--set sample.*did you mean samples"):
        load(text, "sample=3")


@pytest.mark.parametrize("path", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda p: p.stem)
def test_the_examples_pass_with_no_compiling_and_fit_the_schema(fermiq, compilations, path):
    checked = fermiq("check", path)
    assert (checked.exit_code, compilations) == (0, [])
    assert "The config is valid" in checked.stdout
    written = YAML(typ="safe").load(path)
    for name, values in written.get("sweep", {}).items():
        first = values["from" if isinstance(values, dict) else 0]
        for dotted, value in zip(name.split(", "), first if "," in name else [first], strict=True):
            if "." in dotted:
                section, key = dotted.split(".")
                written[section][key] = value
    jsonschema.validate(written, json.loads(fermiq("schema").stdout))


WORDS = [
    *":-[]{},&*!#|>'\"\n\t?%@",
    ": ",
    "\n  ",
    "1e400",
    "-1",
    "0",
    "1j",
    "~",
    "<<",
    "sweep",
    "k",
]


@settings(max_examples=300)
@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 9), st.sampled_from(WORDS))))
def test_no_damaged_text_ends_in_a_traceback(load, edits):
    text = CLEAN
    for place, cut, word in edits[:4]:
        text = text[:place] + word + text[place + cut :]
    with contextlib.suppress(fq.InputError):
        assert load(text).runs


STATES = [
    {"type": "quadratic", "h": [[1, 0], [0, 1]], "delta": 0, "mu": 0, "beta": 1},
    {"type": "occupations", "n": [0, 1]},
    {"type": "bcs", "energies": [1], "gap": 1},
    {"type": "hubbard", "shape": 1, "interaction": 1, "electrons": [1, 0], "beta": 1},
    {"type": "gaussian", "normal": [[0, 0], [0, 0]], "anomalous": 0},
    {"type": "mixture", "weights": [1], "states": [{"type": "occupations", "n": [0, 1]}]},
    {"type": "p_function", "covariances": [[[0, 1], [-1, 0]]], "weights": [1]},
]
LEAVES = st.sampled_from([None, True, 0, 1, -1, 0.5, 1e300, "1j", "x", "inf", "", {}, {"a": 1}])
VALUES = st.recursive(LEAVES, lambda inner: st.lists(inner, max_size=2), max_leaves=4)


@settings(max_examples=400)
@given(st.data(), st.sampled_from(STATES), VALUES)
def test_no_value_ends_in_a_traceback(data, state, value):
    top = ["k", "s", "modes", "estimate", "samples", "sweep", "sweep.k", "state", "hamiltonian"]
    name = data.draw(st.sampled_from([f"state.{name}" for name in state] * 3 + top))
    with contextlib.suppress(fq.InputError):
        sweep = load_sweep({"state": state, "estimate": "parity"}, {name: value})
        assert prepare(sweep)
