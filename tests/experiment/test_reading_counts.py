"""Counts as Qiskit, Cirq and Braket really give them, and from either end."""

import collections
import json

import cirq
import numpy as np
import pytest
from braket.devices import LocalSimulator
from braket.ir.openqasm import Program
from qiskit import qasm2, qasm3
from qiskit.quantum_info import Operator
from support import assert_close

import fermiq_jax as fq


def counts_of(key, state, ensemble, settings):
    """A design, and its counts with qubit 0 on the left."""
    records = fq.simulate_records(key, state, settings, ensemble, shots=20)
    given = records.unitaries if "orbitals" in ensemble else records.rotations
    shots = ([" ".join(map(str, row)) for row in rows] for rows in np.asarray(records.bits, int))
    return fq.experiment.Design(ensemble, np.asarray(given)), [*map(collections.Counter, shots)]


@pytest.mark.parametrize("ensemble", ["permutations", "haar", "orbitals", "spin-orbitals"])
def test_the_wrong_end_is_noticed(key, ensemble):
    design, counts = counts_of(key, fq.GaussianState.from_occupations([1, 1, 0, 0]), ensemble, 300)
    design.records(counts, "left")
    with pytest.warns(fq.FermiqWarning, match="with left they show.*--first-qubit"):
        design.records(counts, "right")


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize(("modes", "settings"), [(2, 20), (4, 300)])
def test_a_mixed_state_raises_no_alarm(key, modes, settings):
    rng = np.random.default_rng(0)
    design = fq.experiment.design(key, modes, settings)
    for _ in range(40):
        tallies = rng.multinomial(20, np.full(2**modes, 0.5**modes), settings)
        assert (
            len(design.records([dict(enumerate(row)) for row in tallies], "left")) == 20 * settings
        )


@pytest.mark.parametrize("ensemble", ["permutations", "haar", "orbitals"])
def test_both_versions_of_a_circuit_are_one_unitary(key, ensemble):
    design = fq.experiment.design(key, 3, 1, ensemble)
    old, new = qasm2.loads(design.qasm(0)), qasm3.loads(design.qasm(0, version=3))
    assert Operator(old.remove_final_measurements(False)).equiv(
        Operator(new.remove_final_measurements(False))
    )


@pytest.mark.parametrize("ensemble", ["permutations", "orbitals"])
def test_braket_runs_the_circuits_with_qubit_zero_on_the_left(key, ensemble):
    design, simulator = fq.experiment.design(key, 3, 1, ensemble), LocalSimulator()
    text = design.qasm(0, version=3).replace("bit[3] c;", "bit[3] c;\nU(pi, 0, pi) q[0];")
    counts = simulator.run(Program(source=text), shots=4000).result().measurement_counts
    unitary = Operator(
        qasm2.loads(design.qasm(0)).remove_final_measurements(False).reverse_bits()
    ).data
    seen = np.array([counts[f"{outcome:03b}"] for outcome in range(8)]) / 4000
    # Braket takes no seed. Six standard errors fail once in 10⁸ runs.
    assert_close(seen, abs(unitary[:, 4]) ** 2, 6 * 0.5 / 4000**0.5)


def test_cirqs_tuples_hold_an_integer_for_each_key(key):
    design, qubits = fq.experiment.design(key, 3, 1), cirq.LineQubit.range(3)
    result = cirq.sample(cirq.Circuit(cirq.X.on_each(qubits[:2]), cirq.measure(qubits, key="m")))
    counts = result.multi_measurement_histogram(keys=["m"])
    assert counts == {(6,): 1}
    as_json = json.loads(json.dumps({str(outcome): n for outcome, n in counts.items()}))
    for form in (counts, as_json, {(1, 1, 0): 1}, {"(np.int8(1), np.int8(1), np.int8(0))": 1}):
        assert design.records([form], "left").bits.tolist() == [[True, True, False]]
    with pytest.raises(fq.InputError, match="under one key"):
        design.records([{(3, 0): 1}], "left")
