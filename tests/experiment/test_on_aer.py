"""Design, run, collect, calibrate and estimate, for a state that is not Gaussian."""

import json
from pathlib import Path

import numpy as np
import oracle
import pytest
from qiskit import QuantumCircuit, qasm2
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, amplitude_damping_error
from support import assert_agrees

import fermiq_jax as fq


def cat():
    circuit = QuantumCircuit(4, 4)
    circuit.ry(0.9, 0)
    for qubit in range(3):
        circuit.cx(qubit, qubit + 1)
    circuit.s(1)
    circuit.x([0, 1])
    return circuit


def noisy():
    model = NoiseModel()
    model.add_all_qubit_quantum_error(amplitude_damping_error(0.1), "measure")
    model.add_all_qubit_readout_error(ReadoutError([[0.97, 0.03], [0.03, 0.97]]))
    return model


def measure(fermiq, name, preparation, noise, ensemble, seed):
    fermiq("design", 4, "--settings", 400, "--out", name, "--ensemble", ensemble, "--seed", seed)
    circuits = [preparation.compose(qasm2.load(p)) for p in sorted(Path(name).glob("circuits/*"))]
    device = AerSimulator(method="density_matrix", noise_model=noise, max_parallel_threads=1)
    counts = device.run(circuits, shots=100, seed_simulator=seed).result().get_counts()
    Path("counts.json").write_text(json.dumps(counts))
    fermiq("collect", name, "counts.json", "--first-qubit", "right", "--out", f"{name}.npz")


@pytest.mark.parametrize(("ensemble", "noise"), [("haar", None), ("permutations", noisy())])
@pytest.mark.slow
def test_the_whole_way(fermiq, ensemble, noise):
    measure(fermiq, "state", cat(), noise, ensemble, 1)
    measure(fermiq, "vacuum", QuantumCircuit(4, 4), noise, ensemble, 2)
    rho = oracle.projector(Statevector(cat().reverse_bits()).data)
    state = {"type": "records", "path": "state.npz"}
    config = {
        "state": state | {"calibration": "vacuum.npz"},
        "target": {"type": "occupations", "n": [1, 1, 0, 0]},
        "operators": {"Pair": "0^ 1^ 3 2"},
        "estimate": ["greens_function", "rdm2", "operators", "fidelity", "purity", "antiflatness"],
    }
    run, a = fq.run(config).runs[0], oracle.ladders(4)
    for name, exact, largest_error in [
        ("covariance", oracle.covariance(rho), 0.1),
        ("rdm2", oracle.rdm(rho, 2), 0.08),
        ("Pair", oracle.mean(rho, a[0].T, a[1].T, a[3], a[2]), 0.06),
        ("fidelity", rho[12, 12].real, 0.1),
        ("purity", 1, 0.2),
        ("antiflatness", 4 - np.sum(oracle.covariance(rho) ** 2) / 2, 0.4),
    ]:
        assert_agrees(run.estimates[name], exact, largest_error)
    assert (run.estimates.purity.samples, run.estimates.purity.settings) == (40_000, 400)
    left = (0.9 * 0.94 if noise else 1) ** np.arange(1, 5)
    assert_agrees(fq.Estimate(run.calibration.ratios, run.calibration.ratio_errors), left, 0.1)
    raw = fq.run({"state": state, "estimate": "purity"}).estimates.purity
    assert (raw.mean < 0.7) == bool(noise)
