"""Experiments in the Slater space: by ffsim's rotations, on Aer, and simulated."""

import json

import ffsim
import numpy as np
import oracle
import pytest
from qiskit import QuantumCircuit, qasm2
from qiskit.quantum_info import Operator, Statevector
from qiskit_aer import AerSimulator, noise
from scipy import linalg, stats
from support import assert_agrees, assert_close

import fermiq_jax as fq

ENSEMBLES = {"orbitals": 3, "spin-orbitals": (2, 1)}


def haar(*shape, size=3, seed=0):
    u = stats.unitary_group.rvs(size, np.prod(shape), random_state=seed)
    return u.reshape(*shape, size, size)


@pytest.mark.parametrize("ensemble", ENSEMBLES)
def test_each_circuit_turns_the_orbitals_as_its_unitary_says(key, ensemble):
    design, a = fq.experiment.design(key, 6, 2, ensemble), oracle.ladders(6)
    for index, u in enumerate(design.unitaries):
        circuit = qasm2.loads(design.qasm(index)).remove_final_measurements(inplace=False)
        gate = Operator(circuit).reverse_qargs().data
        if u.ndim == 3:
            u = np.kron(u[0], np.diag([1, 0])) + np.kron(u[1], np.diag([0, 1]))
        assert_close(gate.conj().T @ a @ gate, np.tensordot(u, a, 1))


def test_records_of_ffsims_rotations(key, tmp_path):
    vector, u = ffsim.random.random_state_vector(9, seed=1), haar(1500, 2)
    turned = (ffsim.apply_orbital_rotation(vector, tuple(pair), 3, (2, 1)) for pair in u)
    rng, options = np.random.default_rng(0), {"bitstring_type": ffsim.BitstringType.INT}
    numbers = [
        ffsim.sample_state_vector(v, norb=3, nelec=(2, 1), shots=8, seed=rng, **options)
        for v in turned
    ]
    records = fq.Records.from_unitaries(u, np.array(numbers)[..., None] >> [0, 3, 1, 4, 2, 5] & 1)
    assert (records.space, records.settings, len(records)) == (
        fq.SlaterSpace(3, (2, 1)),
        1500,
        12_000,
    )
    found = fq.estimate.rdm(key, records.space, records)
    assert_agrees(found, fq.exact.rdm(fq.interop.from_ffsim(vector, 3, (2, 1))), 0.03)
    fq.save_records(tmp_path / "r.npz", records)
    assert_close(
        fq.estimate.rdm(key, records.space, fq.open_records(tmp_path / "r.npz")).mean, found.mean
    )


def test_the_whole_way_on_aer_with_lost_particles(fermiq, tmp_path):
    fermiq("design", 4, "--settings", 400, "--out", "d", "--ensemble", "spin-orbitals")
    prepare = QuantumCircuit(4)
    prepare.ry(1.1, 0), prepare.cx(0, 1), prepare.x([2, 3]), prepare.cx(0, 2), prepare.cx(0, 3)
    circuits = [qasm2.load(path) for path in sorted(tmp_path.glob("d/circuits/*"))]
    model = noise.NoiseModel()
    model.add_all_qubit_readout_error(noise.ReadoutError([[1, 0], [0.05, 0.95]]))
    device = AerSimulator(noise_model=model, seed_simulator=1)
    counts = (
        device.run([c.compose(prepare, front=True) for c in circuits], shots=50)
        .result()
        .get_counts()
    )
    (tmp_path / "c.json").write_text(json.dumps(counts))
    lost = sum(n for entry in counts for bits, n in entry.items() if bits.count("1") != 2)
    done = fermiq("collect", "d", "c.json", "--first-qubit", "right", "--out", "r.npz")
    assert f"{lost:,} of 20,000 shots" in done.stderr
    with pytest.warns(fq.FermiqWarning, match="dropped"):
        result = fq.run({"state": {"type": "records", "path": "r.npz"}, "estimate": "rdm2"})
    assert (result.runs[0].dropped, result.estimates.rdm2.samples) == (lost, 20_000 - lost)
    assert_agrees(
        result.estimates.rdm2, fq.exact.rdm(fq.interop.from_qiskit(Statevector(prepare))), 0.04
    )


@pytest.mark.parametrize(
    ("ensemble", "kind"), [*((e, "vector") for e in ENSEMBLES), ("spin-orbitals", "determinant")]
)
def test_simulated_records(key, ensemble, kind):
    psi = oracle.sector_vector(6, ENSEMBLES[ensemble])
    state = (
        fq.StateVector(psi)
        if kind == "vector"
        else fq.GaussianState.from_occupations([1, 0, 0, 1, 1, 0])
    )
    records = fq.simulate_records(key, state, 4096, ensemble, shots=3)
    assert records.space.electrons == ENSEMBLES[ensemble]
    assert_agrees(fq.estimate.rdm(key, records.space, records), fq.exact.rdm(state), 0.04)


def test_dropped_shots_leave_the_clean_result(key, tmp_path):
    clean = fq.simulate_records(
        key, fq.CIVector(np.eye(3) / 3**0.5, 3, (1, 1)), 300, "spin-orbitals", 2
    )
    bits = np.concatenate([clean.bits, np.ones((300, 1, 6))], axis=1)
    np.savez(tmp_path / "r.npz", unitaries=clean.unitaries, bits=bits)
    expected = fq.estimate.greens_function(key, clean.space, clean).normal
    for load in (
        lambda: fq.Records.from_unitaries(clean.unitaries, bits),
        lambda: fq.open_records(tmp_path / "r.npz"),
    ):
        with pytest.warns(fq.FermiqWarning, match="300 of 900 shots"):
            records = load()
            assert len(records) == 600
        found = fq.estimate.greens_function(key, records.space, records).normal
        assert_close([found.mean, found.error], [expected.mean, expected.error])
    with pytest.raises(fq.InputError, match="no clear number"):
        fq.Records.from_unitaries(clean.unitaries, bits[:, 1:])


@pytest.mark.parametrize(
    ("unitaries", "words"),
    [
        (lambda: np.stack([haar(200)] * 2, axis=1), "rotated alike"),
        (lambda: stats.ortho_group.rvs(6, 200, random_state=0), "are real"),
        (lambda: [linalg.block_diag(*pair) for pair in haar(200, 2)], "never mix"),
        (lambda: linalg.expm(0.3 * (haar(200, 2) - haar(200, 2).conj().mT)), "times as much"),
        (lambda: stats.ortho_group.rvs(6, 200, random_state=0) @ haar(1, size=6), "subgroup"),
        (lambda: np.repeat(haar(1, 2), 200, axis=0), "share one rotation"),
    ],
)
def test_other_ensembles_are_refused(key, unitaries, words):
    records = fq.Records.from_unitaries(unitaries(), [[1, 1, 0, 0, 0, 0]] * 200)
    with pytest.raises(fq.InputError, match=words):
        fq.estimate.greens_function(key, records.space, records)


def test_small_valid_ensembles_pass():
    for seed in range(200):
        count, size = (2, 3, 5, 20, 300)[seed % 5], (2, 3, 4, 7)[seed % 4]
        bits = [[1, 1] + [0] * (2 * size - 2)] * count
        assert (
            fq.Records.from_unitaries(haar(count, 2, size=size, seed=seed), bits).origin.draws
            == count
        )
