"""Shots as devices return them and as people save them, and circuits through three libraries."""

import json
from pathlib import Path

import cirq
import device
import ffsim
import numpy as np
import oracle
import pandas
import pytest
from braket.devices import LocalSimulator
from braket.ir.openqasm import Program
from cirq.contrib.qasm_import import circuit_from_qasm
from qiskit import QuantumCircuit, qasm2, qasm3
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import Operator, Statevector
from scipy import linalg
from support import assert_agrees, assert_close

import fermiq_jax as fq
from fermiq_jax.experiment.device.readout_file import read_readout
from fermiq_jax.experiment.device.shot_files import read_shots

CHAIN = fq.models.hubbard(3, interaction=2.0)
DESIGN = fq.experiment.fixed(unitaries=device.chain_settings(3), spin_order="blocked")
RHO, ENERGY = device.ground_state(CHAIN, (1, 2))
SHOTS = np.array(
    [device.bits(c, 6) for c in device.counts(device.chances(RHO, DESIGN.unitaries, True), 300)]
)
TEXTS = [["".join(map(str, row)) for row in own] for own in SHOTS]
COUNTS = [{text: own.count(text) for text in sorted(set(own))} for own in TEXTS]


def energy(records):
    return fq.estimate.energy(None, records.space, records, CHAIN)


@pytest.mark.parametrize(
    ("data", "side"),
    [
        (SHOTS.astype(bool), "left"),
        (SHOTS[..., ::-1].astype(float), "right"),
        (SHOTS.tolist(), "left"),
        (TEXTS, "left"),
        (np.array(TEXTS), "left"),
        ([pandas.DataFrame(own) for own in SHOTS], "left"),
        (COUNTS, "left"),
    ],
)
def test_each_form_gives_the_same_number(data, side):
    assert energy(DESIGN.records(data, side)).mean == energy(DESIGN.records(SHOTS, "left")).mean


def test_unitaries_of_one_spin_serve_data_of_two():
    order = [0, 3, 1, 4, 2, 5]
    records = fq.experiment.fixed(unitaries=device.chain_settings(3)).records(
        SHOTS[..., order], "left"
    )
    assert energy(records).mean == energy(DESIGN.records(SHOTS, "left")).mean


@pytest.mark.parametrize(
    ("data", "said"),
    [
        ([{k: v / 300 for k, v in own.items()} for own in COUNTS], "probabilities"),
        (device.chances(RHO, DESIGN.unitaries, True), "probabilities"),
        (1 - 2 * SHOTS, "give bits"),
        (SHOTS[..., :5], r"\(shots, 6\)"),
        (SHOTS[:2], "2 circuits, and the design has 3"),
    ],
)
def test_data_that_are_refused(data, said):
    with pytest.raises(fq.InputError, match=said):
        DESIGN.records(data, "left")


def each(write, suffix):
    for index in range(3):
        write(Path(f"s{index}.{suffix}"), index)
    return [f"s{index}.{suffix}" for index in range(3)]


def one(write, suffix):
    write(Path(f"s.{suffix}"))
    return [f"s.{suffix}"]


ROWS = [(t, text, count) for t, own in enumerate(COUNTS) for text, count in own.items()]
FILES = {
    "npy": lambda: one(lambda p: np.save(p, SHOTS), "npy"),
    "npz": lambda: one(lambda p: np.savez_compressed(p, a=SHOTS != 0), "npz"),
    "npz of each": lambda: one(lambda p: np.savez(p, *SHOTS), "npz"),
    "json counts": lambda: one(lambda p: p.write_text(json.dumps(COUNTS)), "json"),
    "json bits": lambda: each(lambda p, t: p.write_text(json.dumps(SHOTS[t].tolist())), "json"),
    "lines": lambda: each(lambda p, t: p.write_text("\r\n".join(TEXTS[t]), "utf-16"), "txt"),
    "savetxt": lambda: each(lambda p, t: np.savetxt(p, SHOTS[t], header="run 5"), "txt"),
    "pandas": lambda: each(lambda p, t: pandas.DataFrame(SHOTS[t] != 0).to_csv(p), "csv"),
    "named qubits": lambda: each(
        lambda p, t: (
            pandas.DataFrame(SHOTS[t]).add_prefix("q").iloc[:, ::-1].assign(note="ok").to_csv(p)
        ),
        "csv",
    ),
    "table": lambda: one(
        lambda p: pandas.DataFrame(ROWS, columns=["Setting", "bits", "Count"]).to_csv(
            p, sep=";", index=False
        ),
        "csv",
    ),
}


@pytest.mark.parametrize("form", FILES)
def test_each_file_gives_the_same_number(fermiq, form):
    fq.save_design("d", DESIGN)
    done = fermiq("collect", "d", *FILES[form](), "--first-qubit", "left", "--out", "r.npz")
    assert done.exit_code == 0, done.output
    assert energy(fq.open_records("r.npz")).mean == energy(DESIGN.records(SHOTS, "left")).mean


@pytest.mark.parametrize("text", ["10x110\n100110\n", "a,b,c,d,e,f\nNaN,0,0,1,1,0\n1,0,0,1,1,0\n"])
def test_a_damaged_first_shot_is_no_title(text, tmp_path):
    (tmp_path / "shots").write_text(text)
    with pytest.raises(fq.InputError, match="is no outcome"):
        read_shots([tmp_path / "shots"], 1, 6, "left")


def test_files_in_a_shells_order_are_refused(fermiq):
    done = fermiq(
        "collect", "d", "s1.txt", "s10.txt", "s2.txt", "--first-qubit", "left", "--out", "r.npz"
    )
    assert "s10.txt stands before s2.txt" in done.output


@pytest.mark.parametrize(
    "text",
    [
        "0.01 0.05\n0.02 0.06\n0.03 0.07",
        "[[0.01, 0.02, 0.03], [0.05, 0.06, 0.07]]",
        "Qubit,Prob meas0 prep1,Prob meas1 prep0,T1\n0,0.05,0.01,91\n1,0.06,0.02,80\n2,0.07,0.03,7",
        "1 read as 0;0 read as 1\n0,05;0,01\n0,06;0,02\n0,07;0,03\n;\n",
        '[{"000": 94, "100": 1, "010": 2, "001": 3}, {"111": 82, "011": 5, "101": 6, "110": 7}]',
    ],
)
def test_files_of_readout_errors(text, tmp_path):
    (tmp_path / "errors").write_text(text)
    assert_close(
        read_readout(tmp_path / "errors", 3, "left").chances,
        [[0.01, 0.05], [0.02, 0.06], [0.03, 0.07]],
    )


def test_readout_errors_that_seem_exchanged(tmp_path):
    (tmp_path / "errors").write_text("0.05 0.01\n" * 3)
    with pytest.warns(fq.FermiqWarning, match="the other way round"):
        read_readout(tmp_path / "errors", 3, "left")


def test_from_files_to_a_table_and_pictures(fermiq):
    np.save("u.npy", device.chain_settings(3))
    np.savetxt("readout.csv", readout := np.tile([0.01, 0.05], (6, 1)), delimiter=",")
    fermiq("design", "--unitaries", "u.npy", "--spin-order", "blocked", "--qasm", 3, "--out", "d")
    assert Path("d/circuits/1.qasm").read_text().startswith("OPENQASM 3")
    np.save("c.npy", device.counts(device.chances(RHO, DESIGN.unitaries, True, readout), 50_000))
    fermiq(
        "collect",
        "d",
        "c.npy",
        "--first-qubit",
        "left",
        "--readout",
        "readout.csv",
        "--out",
        "r.npz",
    )
    config = {
        "state": {"type": "records", "path": "r.npz"},
        "hamiltonian": {"type": "hubbard", "shape": 3, "interaction": 2},
        "estimate": ["energy", "greens_function", "density_correlations", "rdm2"],
    }
    Path("c.yaml").write_text(json.dumps(config))
    assert fermiq("check", "c.yaml").exit_code == 0
    assert "chi2/dof" in fermiq("run", "c.yaml", "--out", "o").stdout
    found = fq.load("o").estimates
    assert_agrees(found.energy, ENERGY, 0.01)
    assert found.energy.consistency.p_value > 1e-3
    assert np.isnan(found.normal.mean[0, 4]) and found.normal.mean[0, 1] == 0
    assert fermiq("plot", "o").exit_code == 0
    assert {"settings.png", "heat_maps.png"} <= {path.name for path in Path("o").iterdir()}
    assert fermiq("run", "c.yaml", "--out", "o", "--resume").exit_code == 0


def circuit_of(design, index, version=2):
    text = design.qasm(index, version)
    return (qasm2 if version == 2 else qasm3).loads(text).remove_final_measurements(inplace=False)


@pytest.mark.parametrize("version", [2, 3])
def test_blocked_circuits_are_ffsims_rotations(version):
    u = device.unitaries(4, 3)
    u[1] = device.rotations(2, 2)
    u[2] = device.chain_settings(4)[1:]
    design = fq.experiment.fixed(unitaries=u, spin_order="blocked")
    vector = ffsim.random.random_state_vector(24, seed=0)
    for index, pair in enumerate(u):
        circuit = circuit_of(design, index, version)
        start, end = (
            ffsim.qiskit.ffsim_vec_to_qiskit_vec(v, 4, (2, 1))
            for v in (vector, ffsim.apply_orbital_rotation(vector, tuple(pair), 4, (2, 1)))
        )
        assert_close(abs(np.vdot(end, Statevector(start).evolve(circuit).data)), 1)
        pairs = [
            [circuit.find_bit(q).index for q in g.qubits] for g in circuit if len(g.qubits) == 2
        ]
        assert all(b - a == 1 and a != 3 for a, b in pairs)
        assert circuit.depth(lambda gate: len(gate.qubits) == 2) <= 2 * 4


def test_gates_that_do_nothing_are_left_out():
    assert not circuit_of(DESIGN, 0).size()
    assert circuit_of(DESIGN, 1).count_ops()["cx"] == circuit_of(DESIGN, 2).count_ops()["cx"] == 4
    turn = linalg.expm(np.array([[0, 0.3], [-0.3, 0]]))
    assert "u1" not in fq.experiment.fixed(unitaries=turn).qasm(0)
    assert not circuit_of(fq.experiment.fixed(rotations=np.eye(6)), 0).size()


@pytest.mark.parametrize("ensemble", ["haar", "permutations", "orbitals"])
def test_blocked_circuits_keep_the_fermionic_signs(key, ensemble):
    design = fq.experiment.design(key, 4, 2, ensemble, "blocked")
    a = oracle.ladders(4)[[0, 2, 1, 3]]
    gamma = oracle.majoranas(4)[[0, 2, 1, 3, 4, 6, 5, 7]]
    for index, o in enumerate(design.rotations):
        o = o if o.ndim == 2 else np.eye(len(o))[abs(o) - 1] * np.sign(o)[:, None]
        u = Operator(circuit_of(design, index).reverse_bits()).data
        turned = a if ensemble == "orbitals" else gamma
        assert_close(u.conj().T @ turned @ u, np.tensordot(o, turned, 1))


def by_qiskit(texts):
    circuits = [QuantumCircuit.from_qasm_str(text) for text in texts]
    return StatevectorSampler(seed=np.random.default_rng(0)).run(
        circuits, shots=2000
    ).result(), "right"


def by_cirq(texts):
    return [
        cirq.Simulator(seed=i).run(circuit_from_qasm(t), repetitions=2000)
        for i, t in enumerate(texts)
    ], "left"


def by_braket(texts):
    np.random.seed(0)
    return [
        LocalSimulator().run(Program(source=text), shots=2000).result() for text in texts
    ], "left"


@pytest.mark.parametrize("run", [by_qiskit, by_cirq, by_braket])
def test_results_of_each_library(key, run):
    """Orbital 0 holds the up electron, and orbitals 0 and 2 the down ones."""
    design = fq.experiment.fixed(unitaries=device.unitaries(3, 6), spin_order="blocked")
    declared = "bit[6] c;\n" if run is by_braket else "creg c[6];\n"
    flip = "U(pi, 0, pi)" if run is by_braket else "x"
    prepared = declared + "".join(f"{flip} q[{j}];\n" for j in (0, 3, 5))
    texts = [
        design.qasm(t, 3 if run is by_braket else 2).replace(declared, prepared) for t in range(6)
    ]
    records = design.records(*run(texts))
    found = fq.estimate.greens_function(key, records.space, records).normal
    assert_agrees(found, np.diag([1, 1, 0, 0, 0, 1]), 0.03)
