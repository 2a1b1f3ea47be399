"""Twins, folds and plans, on a device whose gates depolarise and decay."""

import json

import jax
import numpy as np
import oracle
import pytest
from support import assert_agrees, assert_close, assert_covers, is_covered

import fermiq_jax as fq

device = pytest.importorskip("benchmarks.noisy_device")
pytestmark = pytest.mark.filterwarnings("ignore:.*(wrong number of particles|mostly bias)")
DIMER = fq.models.hubbard(2, interaction=4.0)
APART = [1, 0, 0, 1]
IDEAL = device.Device(0.0, readout=(0.0, 0.0))
NOISY = device.Device(0.003)


def circuits(design, preparation, fold=1):
    return [design.qasm(t, preparation=preparation, fold=fold) for t in range(len(design))]


def records(design, probabilities, seed=0, shots=10**6):
    rng = np.random.default_rng(seed)
    counts = device.drawn(rng, probabilities, np.full(len(design), shots // len(design)))
    return design.records(counts, "right")


def energy(records, hamiltonian=DIMER):
    return fq.estimate.energy(jax.random.key(0), records.space, records, hamiltonian)


def trotter_state():
    """Three steps to the time 1, by dense matrices."""
    rho = np.asarray(fq.GaussianState.from_occupations(APART).dense_matrix())
    hopping = oracle.hamiltonian(np.asarray(DIMER.quadratic.h))
    for h in (oracle.dense(DIMER) - hopping, hopping) * 3:
        rho = oracle.unitary_step(rho, h, 1 / 3)
    return rho


@pytest.fixture(scope="module")
def experiment():
    circuit = fq.experiment.trotter(fq.GaussianState.from_occupations(APART), DIMER, 1.0, 3)
    design = fq.experiment.plan(jax.random.key(0), DIMER, (1, 1), 3).after(circuit.last_rotation)
    probabilities = {
        (name, fold): NOISY.probabilities(circuits(design, own, fold))
        for name, own in (("state", circuit), ("twin", circuit.twin))
        for fold in (1, 3)
    }
    return circuit, design, probabilities, oracle.mean(trotter_state(), oracle.dense(DIMER)).real


def remedies(experiment, seed=0):
    circuit, design, probabilities, _ = experiment
    runs = {
        name: records(design, own, [seed, place]).corrected([device.READOUT] * 4)
        for place, (name, own) in enumerate(probabilities.items())
    }
    state, twin = (
        fq.experiment.extrapolated({fold: runs[name, fold] for fold in (1, 3)})
        for name in ("state", "twin")
    )
    return {
        "raw": runs["state", 1],
        "trained": runs["state", 1].trained(runs["twin", 1], circuit.twin_state),
        "extrapolated": state,
        "both": state.trained(twin, circuit.twin_state),
    }


@pytest.mark.parametrize("ensemble", ["spin-orbitals", "haar"])
def test_merged_circuits_prepare_the_trotter_state_and_its_twin(key, ensemble):
    circuit = fq.experiment.trotter(fq.GaussianState.from_occupations(APART), DIMER, 1.0, 3)
    plain = fq.experiment.design(key, 4, 2, ensemble)
    merged = plain.after(circuit.last_rotation)
    for own, rho in ((circuit, trotter_state()), (circuit.twin, circuit.twin_state.dense_matrix())):
        # Qiskit's lowest bit is qubit 0, and the oracle's is the last mode.
        psi = np.linalg.eigh(rho)[1][:, -1].reshape([2] * 4).T.ravel()
        expected = IDEAL.probabilities(circuits(plain, ""), psi)
        for fold in (1, 3):
            assert_close(IDEAL.probabilities(circuits(merged, own, fold)), expected, 1e-8)
    assert [g.name for g in circuit.gates()] == [g.name for g in circuit.twin.gates()]


def test_each_remedy_removes_most_of_the_bias_and_is_stored_whole(experiment, tmp_path):
    found, exact = remedies(experiment), experiment[-1]
    raw = abs(energy(found.pop("raw")).mean - exact)
    assert raw > 0.03
    for name, own in found.items():
        estimate = energy(own)
        assert_covers(estimate, exact, raw, sigmas=3)
        assert abs(estimate.mean - exact) < raw / 2
        fq.save_records(path := tmp_path / f"{name}.npz", own)
        again = energy(fq.open_records(path))
        for part in ("mean", "error", "bias"):
            assert_close(getattr(again, part), getattr(estimate, part))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_errors_carry_the_noise_of_every_run(experiment):
    found = [{n: energy(own) for n, own in remedies(experiment, s).items()} for s in range(100)]
    for name in ("trained", "extrapolated", "both"):
        means, errors = np.array([(own[name].mean, own[name].error) for own in found]).T
        # The spread of 100 values is known to 7%.
        assert abs(means.std(ddof=1) / errors.mean() - 1) < 3 * 0.071
        assert np.mean([is_covered(own[name], experiment[-1]) for own in found]) >= 0.9


def test_a_twin_alone_warns_when_its_bias_outweighs_the_error(experiment):
    with pytest.warns(fq.FermiqWarning, match="mostly bias"):
        energy(remedies(experiment)["trained"])


def test_a_twin_with_no_signal_gives_no_number(experiment):
    circuit, design, probabilities, _ = experiment
    state = records(design, probabilities["state", 1])
    noise = records(design, np.ones((len(design), 16)))
    with pytest.raises(fq.InputError, match="signal"):
        energy(state.trained(noise, circuit.twin_state))


def test_folds_in_the_wrong_order_give_no_number(experiment):
    _, design, probabilities, _ = experiment
    swapped = {4 - fold: records(design, probabilities["state", fold]) for fold in (1, 3)}
    with pytest.raises(fq.InputError, match="factor"):
        energy(fq.experiment.extrapolated(swapped))


def test_a_small_run_measures_the_gate_error(experiment):
    circuit, design, probabilities, _ = experiment
    runs = {fold: records(design, probabilities["twin", fold]) for fold in (1, 3)}
    found = fq.experiment.measured_noise(runs, circuit)
    assert NOISY.error / 1.5 < found.gate_error < 1.5 * NOISY.error
    assert 0 < found.noise < 0.2


def test_a_design_gives_the_whole_rdm(key):
    state = fq.solve(fq.models.hubbard(3, interaction=4.0), electrons=(2, 1))
    shots = fq.simulate_records(key, state, 200_000, fq.experiment.rdm_design(key, 3, (2, 1)))
    two = fq.estimate.rdm(key, shots.space, shots, 2)
    one = fq.estimate.greens_function(key, shots.space, shots).normal
    assert_agrees(two, fq.exact.rdm(state), 0.03)
    assert all(np.isfinite(own).all() for own in fq.interop.to_pyscf_rdms(one, two))


def test_the_command_line_writes_the_twin_and_the_folds_of_a_ucj_operator(fermiq, tmp_path):
    operator = device.ffsim.random.random_ucj_op_spin_balanced(2, n_reps=1, seed=0)
    arrays = ("diag_coulomb_mats", "orbital_rotations")
    np.savez("ucj.npz", **{name: getattr(operator, name) for name in arrays})
    state = {"type": "hubbard", "shape": [2], "interaction": 4, "electrons": [1, 1]}
    (tmp_path / "c.yaml").write_text(json.dumps({"state": state}))
    flags = "--shots 400000 --mitigation both --preparation ucj.npz --rdm2 --out d"
    assert fermiq("plan", "c.yaml", *flags.split()).exit_code == 0
    vector = device.ffsim.hartree_fock_state(2, (1, 1))
    vector = device.ffsim.apply_unitary(vector, operator, 2, (1, 1))
    exact = fq.exact.energy(fq.interop.from_ffsim(vector, 2, (1, 1)), DIMER)
    design = fq.open_design("d")
    for folder in ("circuits", "circuits-x3"):
        programs = [path.read_text() for path in sorted((tmp_path / "d" / folder).iterdir())]
        assert_agrees(energy(records(design, IDEAL.probabilities(programs))), exact, 0.02)
    assert len(list((tmp_path / "d" / "twin-x3").iterdir())) == len(design)


def test_the_command_line_plans_and_mitigates(fermiq, tmp_path, experiment):
    circuit, _, _, exact = experiment
    state = {"type": "hubbard", "shape": [2], "interaction": 4, "electrons": [1, 1]}
    (tmp_path / "c.yaml").write_text(json.dumps({"state": state, "estimate": "energy"}))
    np.save("u.npy", circuit.last_rotation)
    np.save("twin.npy", circuit.twin_state.normal)
    flags = "--shots 4000000 --gate-error 0.003 --mitigation both --after u.npy --settings 3"
    planned = fermiq("plan", "c.yaml", "--out", "d", *flags.split())
    assert "Expect an error of" in planned.stdout
    design, rng = fq.open_design("d"), np.random.default_rng(0)
    assert design.plan.expected.error > 0

    def collect(name, own, fold, flags=""):
        probabilities = NOISY.probabilities(circuits(design, own, fold))
        counts = device.drawn(rng, probabilities, design.shots(10**6))
        (tmp_path / "counts.json").write_text(json.dumps(counts))
        done = fermiq(*f"collect d counts.json --first-qubit right --out {name} {flags}".split())
        assert done.exit_code == 0, done.stderr

    collect("t3.npz", circuit.twin, 3)
    collect("t.npz", circuit.twin, 1, "--folded 3=t3.npz")
    collect("s3.npz", circuit, 3)
    collect("s.npz", circuit, 1, "--folded 3=s3.npz --twin t.npz --twin-state twin.npy")
    assert_covers(energy(fq.open_records("s.npz")), exact, 0.03, sigmas=3)


@pytest.mark.parametrize("remedy", ["trained", "extrapolated"])
def test_a_function_of_a_remedys_means_carries_their_errors_and_biases(key, experiment, remedy):
    own = remedies(experiment)[remedy]
    found = energy(own)
    tripled = found.derived(lambda e: -3 * e)
    assert_close([tripled.error, tripled.bias], [3 * found.error, 3 * found.bias], 1e-6)
    both = fq.estimate.correlation(key, own.space, own, ["0^ 1^ 1 0", "2^ 3^ 3 2"])
    first = both.derived(lambda n: n[0].real)
    assert_close([first.mean, first.error], [both.mean[0].real, both.error[0].real], 1e-4)
