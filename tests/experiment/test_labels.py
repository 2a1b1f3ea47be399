"""A label decides, is known to be harmless, or is refused by name. Shuffling changes nothing."""

import json
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from support import assert_close

import fermiq_jax as fq
from fermiq_jax.experiment.device.readout import Readout
from fermiq_jax.experiment.device.readout_file import read_readout
from fermiq_jax.experiment.device.shot_files import check_file_order, read_shots

COUNTS = [{"1100": 70, "1010": 25, "0001": 5}, {"1000": 61, "0110": 39}, {"0111": 99, "0010": 1}]
ERRORS = np.array([[0.01, 0.05], [0.02, 0.06], [0.03, 0.07], [0.04, 0.08]])


def design(settings=3, qubits=4):
    return fq.experiment.fixed(rotations=[np.eye(2 * qubits)] * settings)


def counted(records):
    return [dict(Counter("".join(map(str, 1 * row)) for row in own)) for own in records.shots()]


def from_file(path, settings=3):
    return counted(design(settings).records(read_shots([str(path)], settings, 4, "left"), "left"))


def shuffled(frame, seed):
    rng = np.random.default_rng(seed)
    return frame.iloc[rng.permutation(len(frame)), rng.permutation(frame.shape[1])]


def table(count="count"):
    rows = [(t, bits, n) for t, own in enumerate(COUNTS) for bits, n in own.items()]
    return pd.DataFrame(rows, columns=["setting", "bitstring", count])


def saved(frame, path):
    if path.suffix == ".xlsx":
        frame.to_excel(path, index=False)
    else:
        frame.to_csv(path, index=False, sep={".csv": ",", ".tsv": "\t", ".txt": " "}[path.suffix])
    return path


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".txt", ".xlsx"])
@pytest.mark.parametrize("name", ["count", "num_shots", "freq", "hits", "weight"])
def test_a_column_of_counts_is_found_wherever_it_stands(tmp_path, name, suffix):
    frame = shuffled(table(name), len(name))
    assert from_file(saved(frame, tmp_path / f"shots{suffix}")) == COUNTS
    assert counted(design().records(frame, "left")) == COUNTS


@pytest.mark.parametrize("extra", ["shots", "probability", "backend"])
def test_totals_shares_and_notes_beside_the_counts_are_harmless(tmp_path, extra):
    frame = table()
    frame[extra] = {"shots": 100, "probability": frame["count"] / 100, "backend": "mock"}[extra]
    assert from_file(saved(shuffled(frame, 0), tmp_path / "shots.csv")) == COUNTS


def test_a_column_that_is_not_understood_is_named(tmp_path):
    with pytest.raises(fq.InputError, match="zork"):
        from_file(saved(table("zork"), tmp_path / "shots.csv"))


def test_a_second_array_holds_the_counts_or_is_named(tmp_path):
    bits = [[*map(int, key)] for key in COUNTS[0]]
    np.savez(tmp_path / "good.npz", bits=bits, count=[*COUNTS[0].values()])
    assert from_file(tmp_path / "good.npz", 1) == COUNTS[:1]
    np.savez(tmp_path / "bad.npz", bits=bits, zork=[*COUNTS[0].values()])
    with pytest.raises(fq.InputError, match="zork"):
        from_file(tmp_path / "bad.npz", 1)
    np.savez(tmp_path / "records.npz", rotations=[np.eye(8)] * 3, bits=bits, hits=[70, 25, 5])
    with pytest.warns(fq.FermiqWarning, match="'hits' with an entry for each row"):
        fq.open_records(tmp_path / "records.npz")


def test_a_series_of_counts_saved_by_pandas_is_read(tmp_path):
    pd.Series(COUNTS[0]).to_csv(tmp_path / "counts.csv")
    assert from_file(tmp_path / "counts.csv", 1) == COUNTS[:1]


@pytest.mark.parametrize("seed", range(3))
def test_numbered_columns_of_bits_decide_their_order(tmp_path, seed):
    rows = [[*map(int, key)] for key, n in COUNTS[0].items() for _ in range(n)]
    frame = shuffled(pd.DataFrame(rows, columns=[f"c_{j}" for j in range(4)]), seed)
    assert counted(design(1).records([frame], "left")) == COUNTS[:1]
    assert from_file(saved(frame, tmp_path / "data.csv"), 1) == COUNTS[:1]


def test_one_integer_for_each_shot_is_no_histogram():
    shots = np.full(1024, 0b1110000000)
    wide = design(1, 10)
    assert counted(wide.records([pd.Series(shots, name="m")], "left")) == [{"1110000000": 1024}]
    with pytest.raises(fq.InputError, match="one integer for each shot"):
        wide.records([shots], "left")


@pytest.mark.parametrize("shots", [30, 300, 1000, 3000, 10**5])
def test_a_histogram_with_no_structure_is_still_read(shots):
    rng = np.random.default_rng(0)
    for _ in range(20):
        counts = rng.multinomial(shots, rng.dirichlet(np.ones(256)))
        assert len(design(1, 8).records([counts], "left")) == shots


def test_blocks_that_blank_lines_part_are_not_pooled_in_silence(tmp_path):
    (path := tmp_path / "shots.txt").write_text("\n\n".join(["1100\n1010\n0110"] * 4) + "\n")
    with pytest.warns(fq.FermiqWarning, match="4 blocks"):
        from_file(path, 1)


def test_files_in_the_order_of_a_shell_are_refused():
    names = [f"shots{i}.json" for i in range(200)]
    check_file_order(names)
    for order in (str, lambda name: name.replace(".", "")):
        with pytest.raises(fq.InputError, match="order"):
            check_file_order(sorted(names, key=order))


def test_keys_with_no_leading_zeros_are_padded():
    unpadded = [{key.lstrip("0"): n for key, n in own.items()} for own in COUNTS]
    assert counted(design().records(unpadded, "left")) == COUNTS


def test_the_class_of_qiskits_counts_shows_their_order():
    qiskit = pytest.importorskip("qiskit")
    data = [qiskit.result.Counts({key[::-1]: n for key, n in own.items()}) for own in COUNTS]
    with pytest.warns(fq.FermiqWarning, match="qubit 0 is right"):
        assert counted(design().records(data, "left")) == COUNTS


def test_registers_are_joined_and_parameters_count_as_circuits():
    qiskit = pytest.importorskip("qiskit")
    registers = qiskit.ClassicalRegister(1, "z"), qiskit.ClassicalRegister(3, "a")
    circuit = qiskit.QuantumCircuit(qiskit.QuantumRegister(4), *registers)
    circuit.x(0)
    circuit.rx(qiskit.circuit.Parameter("t"), 2)
    circuit.measure(range(4), range(4))
    job = qiskit.primitives.StatevectorSampler().run([(circuit, [[0.0], [np.pi]], 5)])
    assert counted(design(2).records(job.result(), "right")) == [{"1000": 5}, {"1010": 5}]


def test_brakets_result_is_read_in_the_order_of_its_own_counts():
    braket = pytest.importorskip("braket.devices")
    from braket.circuits import Circuit

    circuit = Circuit().x(2).x(0).i(1).i(3).measure([2, 0, 1, 3])
    result = braket.LocalSimulator().run(circuit, shots=5).result()
    assert counted(design(1).records([result], "left")) == [dict(result.measurement_counts)]


def calibration(qubits=range(4)):
    columns = {"Prob meas1 prep0": ERRORS[:, 0], "Prob meas0 prep1": ERRORS[:, 1]}
    return pd.DataFrame({"Qubit": qubits, "T1 (us)": [90.0, 80, 70, 60]} | columns)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
def test_a_shuffled_table_of_readout_errors_gives_the_same(tmp_path, suffix, seed):
    frame = shuffled(calibration(), seed)
    path = saved(frame, tmp_path / f"readout{suffix}")
    assert_close(np.asarray(read_readout(path, 4, "left", None)), ERRORS)
    assert_close(Readout.checked(frame, 4).chances, ERRORS)


def test_a_whole_chip_needs_the_qubits_that_were_used(tmp_path):
    path = saved(shuffled(calibration([7, 3, 12, 5]), 0), tmp_path / "chip.csv")
    with pytest.raises(fq.InputError, match="--device-qubits"):
        read_readout(path, 2, "left", None)
    assert_close(np.asarray(read_readout(path, 2, "left", [12, 7])), ERRORS[[2, 0]])


def test_mthrees_calibration_is_read(tmp_path):
    matrices = [[[1 - p, q], [p, 1 - q]] for p, q in ERRORS]
    (path := tmp_path / "m3.json").write_text(json.dumps({"shots": 10**9, "cals": matrices}))
    assert_close(np.asarray(read_readout(path, 4, "right", None)), ERRORS)


@pytest.mark.parametrize("seed", range(3))
def test_the_labels_of_a_matrix_decide_its_order(tmp_path, seed):
    h = np.diag([0.5, 0.2, -1, 3]) - np.eye(4, k=1) - np.eye(4, k=-1)
    frame = shuffled(pd.DataFrame(h), seed)
    frame.to_csv(tmp_path / "h.csv")
    for given in (frame, tmp_path / "h.csv"):
        assert_close(fq.QuadraticHamiltonian(given).h, h)


def test_an_empty_first_cell_before_numbers_is_named(tmp_path):
    (path := tmp_path / "h.csv").write_text(",-1,0\n-1,0.5,-1\n0,-1,0.2\n")
    with pytest.raises(fq.InputError, match="empty"):
        fq.QuadraticHamiltonian(path)


def test_a_table_of_readout_errors_with_a_column_for_each_qubit(tmp_path):
    table = calibration().drop(columns="T1 (us)").set_index("Qubit").iloc[[2, 0, 3, 1], ::-1]
    table.T.to_csv(path := tmp_path / "readout.csv")
    assert_close(np.asarray(read_readout(path, 4, "left", None)), ERRORS)


def test_integer_outcomes_beside_their_counts_in_an_archive(tmp_path):
    np.savez(path := tmp_path / "shots.npz", outcomes=[10, 1], counts=[7, 3])
    found = design(1).records(read_shots([path], 1, 4, "left"), "left")
    assert counted(found) == [{"1010": 7, "0001": 3}]
