"""Whatever our own readers are given, they answer with a value or an InputError."""

import os
import re
from contextlib import suppress

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import ROOT

import fermiq_jax as fq
from fermiq_jax.config.plan import make_plan
from fermiq_jax.config.sweep import load_sweep
from fermiq_jax.errors import collect_warnings
from fermiq_jax.experiment.device.counts import read_counts
from fermiq_jax.experiment.device.readout_file import read_readout
from fermiq_jax.experiment.device.shot_files import read_shots
from fermiq_jax.inputs.arrays import read_array
from fermiq_jax.operators.parsing import parsed

# A longer campaign: FERMIQ_FUZZ=20000 pytest tests/test_fuzzing.py
EXAMPLES = int(os.environ.get("FERMIQ_FUZZ", 200))
AWKWARD = [
    *"()[]{},;:|\"'#%&*!=/\\-+^._ \t\n\r\0ijeDx²٣−",
    *("0", "1", "-1", "2", "0.5", "1e999", "1e308", "1e-320", "nan", "inf", "9" * 30, "9" * 5000),
    *("null", "true", "0x", "1j", "1/0", "(1,2)", "[]", "{}", "&a", "*a", "<<", "[" * 3000, "g3"),
]
pytestmark = pytest.mark.filterwarnings("ignore::fermiq_jax.errors.FermiqWarning")
fuzzed = settings(max_examples=EXAMPLES)


@st.composite
def damaged(draw, *originals):
    """A valid text, with a few of its words cut, doubled or replaced."""
    words = re.findall(r"[\w.]+|.", draw(st.sampled_from(originals)), re.S)
    for _ in range(draw(st.integers(1, 4))):
        start = draw(st.integers(0, len(words)))
        stop = start + draw(st.sampled_from([0, 1, 1, 1, 2, 9, 999]))
        others = st.sampled_from(AWKWARD) | st.sampled_from(words or [""])
        words[start:stop] = draw(st.lists(others, max_size=2))
    return "".join(words)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("fuzz") / "input.txt"

    def saved(text):
        path.write_bytes(text.encode())
        return path

    return saved


@fuzzed
@given(
    damaged(
        '[{"01": 3, "1 1": 2}, {"0x2": 1}]', '[{"(0, 1)": 3}, {"(3,)": 1e2}]', '[{"2": "4"}, null]'
    )
)
def test_counts(saved, text):
    design = fq.experiment.design(jax.random.key(0), 2, 2)
    with suppress(fq.InputError):
        assert len(design.records(read_counts(saved(text)), "left")) > 0


@fuzzed
@given(
    damaged(
        "0110\n1001\n",
        "setting,bits,count\n0,0110,12\n1,1001,3\n",
        "a,b,c,d\n0,1,1,0\n",
        "0 read as 1,1 read as 0\n" + "0.01,0.02\n" * 4,
    )
)
@example(text="1j\n1001\n")
def test_shots_and_readout_errors(saved, text):
    with suppress(fq.InputError), collect_warnings([]):
        items = read_shots([saved(text)], 1, 4, "left")
        assert len(fq.experiment.fixed(rotations=[np.eye(8)] * len(items)).records(items, "left"))
    with suppress(fq.InputError), collect_warnings([]):
        assert read_readout(saved(text), 4, "left").chances.shape == (4, 2)


@fuzzed
@given(
    damaged(
        "1, 2.5\n-3, 4e-1\n",
        '# title\n;a;b\na;1,5;2\nb;3;"4"\n',
        "[[1.+2.j 0.]\n [3. (1,2)]]",
        "{{1/2, (3*I)/5},\n {1.5`*^3, 0}}",
        "real\timag\n1\t2\n3\t4\n",
        "1.0e+03 *\n 1 2\n 3 4\n",
    ),
    st.integers(1, 3),
)
def test_tables(saved, text, axes):
    with suppress(fq.InputError):
        array = read_array(saved(text), axes, 64)
        assert array.ndim == axes
        assert np.isfinite(array).all()


@fuzzed
@given(
    damaged(
        (ROOT / "configs" / "h2.fcidump").read_text(),
        "&FCI NORB=1,NELEC=2,IUHF=1 /\n"
        + "0.5 1 1 1 1\n0 0 0 0 0\n" * 3
        + "-1 1 1 0 0\n0 0 0 0 0\n" * 2,
        "&FCI NORB=2,NELEC=1,IGENERAL=1\n&END\n(1,2) 1 2 0 0\n0.5 1 1 2 2\n1 0 0 0 0",
        "&FCI NORB=2,NELEC=1,UHF=.TRUE.,MS2=1\n/\n-1 1 1 0 0\n-1 2 2 0 0\n0.5 1 1 2 2\n1 0 0 0 0",
    )
)
def test_fcidump(saved, text):
    with suppress(fq.InputError):
        hamiltonian, _ = fq.read_fcidump(saved(text))
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(hamiltonian))


@fuzzed
@given(damaged("0^ 1^ 1 0", "0.5 [0^ 1] - (1+2j) [1^ 0] + 2 * []", "g0 g3 1^ 0"))
def test_operators(text):
    with suppress(fq.InputError):
        operator = parsed([text], 2)
        for form in (operator.in_strings(2), operator.normal_ordered()):
            assert all(np.isfinite(group.coefficients).all() for group in form.groups)


@fuzzed
@given(
    damaged(
        "modes: 2\nk: 0.5\nestimate: [volume, parity]\nsamples: 1e4\n"
        "sweep: {s: {from: 0, to: 1, points: 2}}",
        "state: {type: kitaev, sites: 2, pairing: 1j, parity: odd}\nestimate: energy\nseed: 3\n"
        "evolve: {time: 1, loss: [0, 1]}\nsweep:\n  state.mu: [0, 1]",
        "state:\n  type: mixture\n  weights: [0.5, 0.5]\n  states:\n"
        "  - &a {type: occupations, n: [0, 1]}\n"
        "  - *a\noperators: {hop: '0^ 1'}\nestimate: operators\nsubsystem: [1, 0]",
        "state: {type: quadratic, h: [[1, 0], [0, 2]], beta: inf}\n"
        "space: slater\nelectrons: 0\nestimate: rdm2",
        "state: {type: hubbard, shape: [2], interaction: 1, electrons: [1, 1]}\nestimate: energy",
    )
)
def test_configs(saved, text):
    with suppress(fq.InputError):
        assert make_plan(load_sweep(saved(text))).runs
