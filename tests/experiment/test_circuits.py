"""Circuits against Qiskit's and Cirq's own parsers, and counts as those programs give them."""

import json
import re
from pathlib import Path

import cirq
import numpy as np
import oracle
import pytest
from cirq.contrib.qasm_import import circuit_from_qasm
from qiskit import qasm2
from qiskit.quantum_info import Clifford, Operator
from support import DATA, assert_close

import fermiq_jax as fq


def unitary(text):
    circuit = qasm2.loads(text, strict=True).remove_final_measurements(inplace=False)
    return Operator(circuit.reverse_bits()).data


@pytest.mark.parametrize("ensemble", ["permutations", "haar"])
@pytest.mark.parametrize("modes", [1, 2, 3, 5])
def test_each_circuit_is_its_rotation(key, ensemble, modes):
    design, gamma, signs = (
        fq.experiment.design(key, modes, 12, ensemble),
        oracle.majoranas(modes),
        set(),
    )
    for index, o in enumerate(design.rotations):
        o = o if o.ndim == 2 else np.eye(len(o))[abs(o) - 1] * np.sign(o)[:, None]
        u = unitary(design.qasm(index))
        assert_close(u.conj().T @ gamma @ u, np.tensordot(o, gamma, 1))
        signs.add(round(np.linalg.det(o)))
    assert signs == {1, -1}
    theirs = cirq.drop_terminal_measurements(circuit_from_qasm(design.qasm(index))).unitary()
    assert_close(abs(np.vdot(theirs, u)), 2**modes)


def test_circuits_are_shallow_and_on_a_line(key):
    for ensemble in ("permutations", "haar"):
        circuit = qasm2.loads(fq.experiment.design(key, 24, 1, ensemble).qasm(0))
        pairs = [
            [circuit.find_bit(q).index for q in g.qubits] for g in circuit if len(g.qubits) == 2
        ]
        assert all(b - a == 1 for a, b in pairs)
        assert circuit.depth(lambda gate: len(gate.qubits) == 2) <= 4 * 24
    first = qasm2.loads(fq.experiment.design(key, 24, 1).qasm(0))
    assert Clifford(first.remove_final_measurements(inplace=False)).num_qubits == 24


@pytest.mark.parametrize(
    ("counts", "side"),
    [
        ({"0011": 5, "1000": 2}, "right"),
        ({"00 11": 5, "1 000": 2.0}, "right"),
        ({"0x3": 4, "0x8": 2, "0011": 1, "0x1": 0}, "right"),
        ({"1100": 5, "0001": 2}, "left"),
        ({12: 5, 1: 2}, "left"),
        ({"12": 5, "1": 2}, "left"),
        ({(1, 1, 0, 0): 5, "(0, 0, 0, 1)": 2}, "left"),
    ],
)
def test_counts_in_each_form(key, counts, side):
    records = fq.experiment.design(key, 4, 3).records([{}, counts, None], side)
    shots = np.repeat(records.bits, records.counts, 0).astype(int).tolist()
    assert sorted(shots) == [[0, 0, 0, 1]] * 2 + [[1, 1, 0, 0]] * 5
    assert set(records.setting.tolist()) == {1}


@pytest.mark.parametrize(
    ("counts", "cause"),
    [
        ('[{"01": 1}]', "1 circuits, and the design has 2"),
        ('[{"01": 1}, {"011": 1}]', "circuit 1 .*'011'.*3 bits"),
        ('[{"01": 1}, {"1": 1}]', "circuit 1 .*1 bits"),
        ('[{"0x4": 1}, {}]', "circuit 0 .*3 bits"),
        ('[{"01": 1}, {"10": -1}]', "circuit 1 .*'10'.*negative"),
        ('[{"01": 0.5}, {}]', "circuit 0 .*whole number"),
        ('[{"01": true}, {}]', "whole number"),
        ('[{"01": NaN}, {}]', "whole number"),
        ('[{"01": 1, "01": 2}, {}]', "twice"),
        ('[{"0b": 1}, {}]', "no string of 0 and 1"),
        ("[{}, {}]", "no circuit has any shots"),
        ("[{'01': 1}, {}]", "line 1.*not JSON"),
        ('{"01": 1}', "1 circuits, and the design has 2"),
    ],
)
def test_bad_counts_are_refused_with_their_place(fermiq, counts, cause):
    fermiq("design", 2, "--settings", 2, "--out", "d")
    Path("c.json").write_text(counts)
    done = fermiq("collect", "d", "c.json", "--first-qubit", "left", "--out", "r.npz")
    assert (done.exit_code, Path("r.npz").exists()) == (2, False)
    assert re.search(cause, done.stderr)


def test_the_commands_overwrite_nothing(fermiq, key):
    design = "design", 2, "--settings", 11, "--out", "d", "--ensemble", "haar"
    collect = "collect", "d", "c.json", "--out", "r.npz"
    Path("c.json").write_text(json.dumps([{"01": 3}] * 10 + [{}]))
    assert [fermiq(*design).exit_code for _ in "12"] == [0, 2]
    assert fermiq(*collect).exit_code == 2
    first, second = (fermiq(*collect, "--first-qubit", "right") for _ in "12")
    assert ("1 of the 11 circuits" in first.stderr, second.exit_code) == (True, 2)
    assert Path("d/circuits/03.qasm").read_text() == fq.experiment.design(key, 2, 4, "haar").qasm(3)
    assert fq.open_records("r.npz").read(0, 1).bits.tolist() == [[True, False]]


def test_the_first_design_format_opens():
    assert fq.open_design(DATA / "format-1").rotations.shape == (3, 4)
