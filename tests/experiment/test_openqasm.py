"""Each form of a circuit is read by the stacks that it is meant for, to the same unitary."""

import re

import jax
import numpy as np
import pytest
from support import assert_close

import fermiq_jax as fq

ENSEMBLES = ["permutations", "haar", "orbitals"]
PREPARATION = "x q[0];\nh q[1];\ncx q[1],q[2];"
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def circuit(ensemble, version):
    return fq.experiment.design(jax.random.key(3), 3, 1, ensemble).qasm(0, version, PREPARATION)


def unmeasured(text):
    return re.sub(r".*(measure|\bbit\[|creg).*\n", "", text)


def by_qiskit(text, loader="qasm3"):
    qiskit = pytest.importorskip("qiskit")
    loaded = getattr(qiskit, loader).loads(unmeasured(text))
    return qiskit.quantum_info.Operator(loaded).reverse_qargs().data


def by_cirq(text):
    cirq = pytest.importorskip("cirq")
    from cirq.contrib.qasm_import import circuit_from_qasm

    return cirq.unitary(cirq.drop_terminal_measurements(circuit_from_qasm(text)))


def by_qdk(text, monkeypatch):
    monkeypatch.setenv("QDK_PYTHON_TELEMETRY", "none")
    qdk = pytest.importorskip("qdk")
    from qdk import openqasm, qsharp

    qdk.init()
    body = unmeasured(text)
    openqasm.import_openqasm(body, name="Rotation", program_type=openqasm.ProgramType.Operation)
    return np.array(qsharp.dump_operation("Rotation", 3))


def assert_same_up_to_a_phase(found, expected, tolerance=1e-9):
    phase = np.vdot(expected, found) / len(expected)
    assert_close(found, expected * phase / abs(phase), tolerance)


@pytest.mark.parametrize("ensemble", ENSEMBLES)
def test_qiskit_cirq_and_qdk_read_one_unitary(ensemble, monkeypatch):
    expected = by_qiskit(circuit(ensemble, 2), "qasm2")
    text = circuit(ensemble, "stdgates")
    assert_same_up_to_a_phase(by_qiskit(text), expected)
    assert_same_up_to_a_phase(by_cirq(text), expected)
    assert_same_up_to_a_phase(by_qiskit(circuit(ensemble, 3)), expected)
    for version in ("stdgates", 3):
        assert_same_up_to_a_phase(by_qdk(circuit(ensemble, version), monkeypatch), expected, 2e-4)


@pytest.mark.parametrize("version", [3, "braket"])
@pytest.mark.parametrize("ensemble", ENSEMBLES)
def test_brakets_simulator_runs_both_of_its_forms(ensemble, version):
    devices = pytest.importorskip("braket.devices")
    from braket.ir.openqasm import Program

    source = unmeasured(circuit(ensemble, version)) + "#pragma braket result state_vector\n"
    found = devices.LocalSimulator().run(Program(source=source), shots=0).result().values[0]
    assert_close(abs(np.vdot(found, by_qiskit(circuit(ensemble, 2), "qasm2")[:, 0])), 1)


@pytest.mark.parametrize("ensemble", ENSEMBLES)
def test_the_form_for_brakets_devices_has_only_gates_that_all_of_them_list(ensemble):
    statements = unmeasured(circuit(ensemble, "braket")).splitlines()[2:]
    names = {re.match(r"\w+", line)[0] for line in statements}
    assert names <= {"x", "y", "z", "h", "s", "rx", "ry", "rz", "cnot"}


def test_a_whole_program_may_be_the_preparation():
    qiskit = pytest.importorskip("qiskit")
    design = fq.experiment.design(jax.random.key(3), 3, 1, "haar")
    prepared = qiskit.QuantumCircuit(3, 3)
    prepared.x(0)
    prepared.h(1)
    prepared.cx(1, 2)
    expected = by_qiskit(circuit("haar", 2), "qasm2")
    for version, loader in ((2, "qasm2"), ("stdgates", "qasm3")):
        text = design.qasm(0, version, getattr(qiskit, loader).dumps(prepared))
        assert_same_up_to_a_phase(by_qiskit(text, loader), expected)
    for text, cause in (("qreg a[3];", "one register q"), ("measure q[0] -> c[0];", "measures")):
        with pytest.raises(fq.InputError, match=cause):
            design.qasm(0, preparation=text)


def every_standard_gate():
    qiskit = pytest.importorskip("qiskit")
    prepared, angles = qiskit.QuantumCircuit(3), [1, 0.7, -2e-5, 2.1]
    gates = qiskit.circuit.library.get_standard_gate_name_mapping().values()
    for place, gate in enumerate(gates):
        if isinstance(gate, qiskit.circuit.Gate) and 0 < gate.num_qubits <= 3:
            own = gate.base_class(*angles[: len(gate.params)])
            prepared.append(own, np.roll(range(3), place)[: gate.num_qubits].tolist())
    return prepared


@pytest.mark.parametrize("exporter", ["qasm2", "qasm3"])
def test_an_exported_preparation_is_valid_in_every_form(exporter, monkeypatch):
    qiskit, devices = map(pytest.importorskip, ("qiskit", "braket.devices"))
    from braket.ir.openqasm import Program

    design, prepared = fq.experiment.design(jax.random.key(3), 3, 1), every_standard_gate()
    unitary = qiskit.quantum_info.Operator(prepared).reverse_qargs().data
    expected = by_qiskit(design.qasm(0), "qasm2") @ unitary
    exported = getattr(qiskit, exporter).dumps(prepared)
    text = {form: design.qasm(0, form, exported) for form in (2, 3, "stdgates", "braket")}
    assert_same_up_to_a_phase(by_qiskit(text[2], "qasm2"), expected)
    assert_same_up_to_a_phase(by_cirq(text["stdgates"]), expected)
    for form in (3, "stdgates"):
        assert_same_up_to_a_phase(by_qiskit(text[form]), expected)
        assert_same_up_to_a_phase(by_qdk(text[form], monkeypatch), expected, 2e-4)
    assert "gate " not in text["braket"]
    source = unmeasured(text["braket"]) + "#pragma braket result state_vector\n"
    found = devices.LocalSimulator().run(Program(source=source), shots=0).result().values[0]
    assert_close(abs(np.vdot(found, expected[:, 0])), 1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("input float a; rz(a) q[0];", "this form lacks"),
        ("ctrl @ x q[0], q[1];", "this form lacks"),
        ("unheard q[0];", "this form lacks"),
        ("gate g a { g a; } g q[0];", "depth"),
        ("swap q[0];", "2 qubits"),
        ("x $0;", "transpile only the whole"),
        ("x q[3];", r"q\[0\] to q\[2\]"),
    ],
)
def test_a_preparation_that_the_form_cannot_hold_is_refused(text, cause):
    with pytest.raises(fq.InputError, match=cause):
        fq.experiment.design(jax.random.key(3), 3, 1).qasm(0, 3, text)
