"""Plans against dense operators: they are unbiased, their variance is true, and it is low."""

import json
import re
import warnings
from pathlib import Path

import device
import numpy as np
import oracle
import pytest
from qiskit import QuantumCircuit, qasm2
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError
from support import assert_agrees, assert_close

import fermiq_jax as fq

pytest.importorskip("pyscf")


@pytest.fixture(scope="module")
def h4():
    from benchmarks.molecules import molecule

    return molecule("H4")


@pytest.fixture(scope="module")
def plans(h4):
    import jax

    given = jax.random.key(0), h4.hamiltonian, (2, 2), 12
    return {name: fq.experiment.plan(*given, h4.state(name), 0.01) for name in ("exact", "hf")}


def from_the_law(key, design, rho, operators, electrons):
    """The estimate from counts so many that they are the chances."""
    counts = np.rint(device.chances(rho, design.rotations) * design.shots(10**14)[:, None])
    records = design.records(counts, "left", electrons)
    if isinstance(operators, list):
        return fq.estimate.correlation(key, records.space, records, operators)
    return fq.estimate.energy(key, records.space, records, operators)


def conserving(modes, species, real=False):
    """A Hamiltonian with no symmetry but the numbers of particles."""
    same = np.equal.outer(*[np.arange(modes) % species] * 2)
    h = oracle.random_quadratic(modes)[0] * same
    v = oracle.random_two_body(modes) * (same[:, None, None, :] * same[None, :, :, None])
    return fq.InteractingHamiltonian(h.real if real else h, v.real if real else v, 0.3)


@pytest.mark.parametrize(
    ("hamiltonian", "electrons"),
    [
        (conserving(6, 2), (2, 1)),
        pytest.param(conserving(6, 2, real=True), (0, 2), marks=pytest.mark.slow),
        pytest.param(conserving(4, 1), 2, marks=pytest.mark.slow),
        pytest.param(fq.models.hubbard(3, interaction=4.0), (3, 1), marks=pytest.mark.slow),
    ],
)
def test_a_plan_is_unbiased_on_a_state_unlike_its_guess(key, hamiltonian, electrons):
    design = fq.experiment.plan(key, hamiltonian, electrons)
    rho = oracle.projector(oracle.sector_vector(hamiltonian.modes, electrons))
    found = from_the_law(key, design, rho, hamiltonian, electrons)
    assert_agrees(found, oracle.mean(rho, device.dense(hamiltonian)).real, 1e-5)


@pytest.mark.parametrize(
    ("hamiltonian", "electrons"),
    [
        (conserving(6, 2), (2, 1)),
        (conserving(5, 1), 2),
        (fq.models.hubbard((2, 2), interaction=4.0), (2, 1)),
    ],
)
def test_the_bases_that_large_plans_keep_are_unbiased(key, hamiltonian, electrons, monkeypatch):
    monkeypatch.setattr("fermiq_jax.experiment.planning.planner._MOST_ROTATED_ORBITALS", 0)
    design = fq.experiment.plan(key, hamiltonian, electrons)
    assert "were kept" in design.plan.method
    rho = oracle.projector(oracle.sector_vector(hamiltonian.modes, electrons))
    found = from_the_law(key, design, rho, hamiltonian, electrons)
    assert_agrees(found, oracle.mean(rho, device.dense(hamiltonian)).real, 1e-5)


@pytest.mark.slow
def test_several_operators_at_once(key):
    operators = ["0^ 2", "0^ 1^ 3 4", "2^ 2 5^ 5"]
    design = fq.experiment.plan(key, operators, (1, 1), modes=6)
    rho = oracle.projector(oracle.sector_vector(6, (1, 1)))
    a = oracle.ladders(6)
    products = a[0].T @ a[2], a[0].T @ a[1].T @ a[3] @ a[4], a[2].T @ a[2] @ a[5].T @ a[5]
    exact = np.array([oracle.mean(rho, product) for product in products])
    assert_agrees(from_the_law(key, design, rho, operators, (1, 1)), exact, 1e-5)


def test_a_determinant_has_the_variance_of_its_vector(plans):
    phi = np.zeros((8, 4), complex)
    phi[::2, :2], phi[1::2, 2:] = device.unitaries(4, 1)[0, :, :, :2]
    psi = oracle.determinant(phi)
    near = psi + 1e-5 * oracle.sector_vector(8, (2, 2))
    by_wick = plans["hf"].variance(fq.GaussianState(oracle.covariance(oracle.projector(psi))), 0.1)
    mixed = fq.Mixture(
        [0.9999, 0.0001],
        [
            fq.StateVector(near / np.linalg.norm(near)),
            fq.StateVector(oracle.sector_vector(8, (2, 2))),
        ],
    )
    assert_close(by_wick, plans["hf"].variance(mixed, 0.1), 1e-3)


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize("guess", ["exact", "hf"])
@pytest.mark.parametrize("total", [2000, 200_000])
def test_coverage_and_the_error_that_is_promised(key, h4, plans, guess, total):
    design = plans[guess]
    inside = oracle.in_sector(8, (2, 2))
    rho = 0.99 * device.ground_state(h4.hamiltonian, (2, 2))[0] + 0.01 * np.diag(inside / 36)
    exact = oracle.mean(rho, device.dense(h4.hamiltonian)).real
    chances = device.chances(rho, design.unitaries)
    found = []
    with warnings.catch_warnings(action="ignore"):
        for seed in range(300):
            records = design.records(device.counts(chances, design.shots(total), seed), "left")
            found.append(fq.estimate.energy(key, records.space, records, h4.hamiltonian))
    misses, errors = np.transpose([(e.mean - exact, e.error) for e in found])
    assert np.mean(abs(misses) < 2 * errors) >= 0.92
    assert abs(misses.mean()) < 4 * misses.std() / 300**0.5
    promised = design.error(h4.state("exact"), total, 0.01)
    if guess == "exact":
        assert 0.8 < np.median(errors) / promised < 1.2
    elif total > 2000:
        # The shots' own covariances mend a poor guess.
        assert np.median(errors) < 0.9 * promised


def test_the_shots_are_weighed_as_planned(key, h4, plans):
    records = fq.simulate_records(key, h4.state("exact"), 20_000, plans["exact"])
    found = fq.estimate.energy(key, records.space, records, h4.hamiltonian)
    assert_agrees(found, h4.energy, 1.2 * plans["exact"].error(h4.state("exact"), 20_000))


def test_a_plan_beats_the_double_factorisation(h4, plans):
    # OpenFermion's, with its best split of the shots, has 1.51 on this state.
    assert plans["exact"].variance(h4.state("exact")) < 0.151
    shots = plans["exact"].shots(1001)
    assert shots.sum() == 1001 and shots.min() >= 30


@pytest.mark.parametrize("interaction", [1.0, 8.0])
@pytest.mark.parametrize("guessed", [False, True])
def test_a_lattice_is_no_worse_than_by_its_bonds(key, interaction, guessed):
    hubbard = fq.models.hubbard(4, interaction=interaction)
    state = fq.solve(hubbard, (2, 2))
    rho = device.ground_state(hubbard, (2, 2))[0]
    bonds = [np.diag(own, 1) + np.diag(own, -1) for own in ([-1.0, 0, -1], [0, -1.0, 0])]
    parts = [oracle.hamiltonian(np.kron(h, np.eye(2))) for h in bonds]
    parts.append(device.dense(hubbard) - sum(parts))
    usual = sum((oracle.mean(rho, p, p) - oracle.mean(rho, p) ** 2).real ** 0.5 for p in parts) ** 2
    design = fq.experiment.plan(key, hubbard, (2, 2), 3, state if guessed else None, 0.0)
    assert design.variance(state) <= 1.01 * usual


def test_too_few_settings_or_shots(key, h4, plans):
    with pytest.raises(fq.InputError, match="10 would do"):
        fq.experiment.plan(key, h4.hamiltonian, (2, 2), 5)
    with pytest.raises(fq.InputError, match="take 360 or more"):
        plans["hf"].shots(100)
    with pytest.raises(fq.InputError, match="the limit is 20"):
        fq.experiment.plan(key, "0^ 2", (1, 1), modes=42)
    with pytest.raises(fq.InputError, match="share from 0 to 1"):
        fq.experiment.plan(key, h4.hamiltonian, (2, 2), noise=5)


def test_a_plan_is_the_same_for_a_seed_and_is_saved_whole(key, h4, plans, tmp_path):
    again = fq.experiment.plan(key, h4.hamiltonian, (2, 2), 12, h4.state("hf"), 0.01)
    fq.save_design(tmp_path, again)
    opened = fq.open_design(tmp_path)
    assert (opened.unitaries == plans["hf"].unitaries).all()
    assert opened.variance(h4.state("exact")) == plans["hf"].variance(h4.state("exact"))
    records = fq.simulate_records(key, h4.state("exact"), 10_000, opened)
    fq.save_records(tmp_path / "r.npz", records)
    both = [
        fq.estimate.energy(key, r.space, r, h4.hamiltonian)
        for r in (records, fq.open_records(tmp_path / "r.npz"))
    ]
    assert both[0].mean == both[1].mean


def test_a_large_lattice_is_planned_on_its_mean_field(fermiq):
    lattice = "{type: hubbard, shape: [5, 2], interaction: 4, electrons: [5, 4]}"
    Path("c.yaml").write_text(f"hamiltonian: {lattice}")
    done = fermiq("plan", "c.yaml", "--settings", 5, "--shots", 10_000, "--out", "p")
    assert "were kept" in done.stdout and "mean field" in " ".join(done.stdout.split())
    assert sum(json.loads(Path("p/shots.json").read_text())) == 10_000


def test_the_smallest_terms_of_a_real_molecule_keep_real_bases(key):
    from benchmarks.molecules import integrals

    _, h, eri = integrals("H10")
    design = fq.experiment.plan(key, fq.interop.from_integrals(h, eri), (5, 5))
    assert "mean field" in design.plan.method
    assert not np.asarray(design.unitaries).imag.any()


def test_from_an_fcidump_through_aer_to_the_energy(fermiq, h4):
    import ffsim
    from pyscf.tools import fcidump

    fcidump.from_integrals(
        "h4.fcidump", h4.h, h4.eri, 4, 4, float(h4.hamiltonian.quadratic.constant)
    )
    Path("guess.yaml").write_text("state: {type: fcidump, path: h4.fcidump}")
    done = fermiq(
        "plan",
        "guess.yaml",
        "--settings",
        12,
        "--shots",
        300_000,
        "--spin-order",
        "blocked",
        "--out",
        "p",
    )
    assert "rotations, weights and shots were optimised" in done.stdout
    assert 0 < float(re.search(r"error of ([\d.e-]+)", done.stdout)[1]) < 1e-3
    prepared = QuantumCircuit(8, 8)
    prepared.initialize(
        ffsim.qiskit.ffsim_vec_to_qiskit_vec(h4.vectors["exact"].ravel(), 4, (2, 2))
    )
    noise = NoiseModel()
    noise.add_all_qubit_readout_error(ReadoutError([[0.99, 0.01], [0.04, 0.96]]))
    aer = AerSimulator(noise_model=noise, max_parallel_threads=1)
    shots = json.loads(Path("p/shots.json").read_text())
    counts = [
        aer.run(prepared.compose(qasm2.load(path)), shots=n, seed_simulator=10**6 * i)
        .result()
        .get_counts()
        for i, (path, n) in enumerate(zip(sorted(Path("p/circuits").iterdir()), shots, strict=True))
    ]
    Path("counts.json").write_text(json.dumps(counts))
    Path("readout.txt").write_text("0.01 0.04\n" * 8)
    fermiq(
        "collect",
        "p",
        "counts.json",
        "--first-qubit",
        "right",
        "--readout",
        "readout.txt",
        "--out",
        "r.npz",
    )
    Path("c.yaml").write_text(
        "state: {type: records, path: r.npz}\n"
        "hamiltonian: {type: fcidump, path: h4.fcidump}\nestimate: energy"
    )
    assert fermiq("run", "c.yaml", "--out", "o").exit_code == 0
    assert_agrees(fq.load("o").estimates.energy, h4.energy, 1.6e-3)
