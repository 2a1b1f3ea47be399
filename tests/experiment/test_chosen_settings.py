"""Estimates from chosen settings, against dense operators."""

import contextlib
import warnings

import device
import numpy as np
import oracle
import pytest
from scipy import stats
from support import assert_agrees, assert_close

import fermiq_jax as fq

READOUT = np.array(
    [[0.02, 0.07], [0.01, 0.04], [0.05, 0.1], [0.0, 0.03], [0.03, 0.02], [0.04, 0.06]]
)
CHAIN = fq.models.hubbard(3, interaction=2.0)


@contextlib.contextmanager
def dropping():
    with pytest.warns(fq.FermiqWarning, match="were dropped"):
        yield


def chain_records(shots=20_000, seed=0):
    rho, _ = device.ground_state(CHAIN, (1, 2))
    design = fq.experiment.fixed(unitaries=device.chain_settings(3), spin_order="blocked")
    counts = device.counts(device.chances(rho, design.unitaries, True), shots, seed)
    return design.records(counts, "left"), rho


def assert_all_moments(key, records, rho, largest):
    space = records.space
    found = fq.estimate.greens_function(key, space, records)
    assert_agrees(found.normal, oracle.normal(rho), largest)
    assert_agrees(found.anomalous, oracle.anomalous(rho), largest)
    assert_agrees(found.covariance, oracle.covariance(rho), 2 * largest)
    assert_agrees(
        fq.estimate.density_correlations(key, space, records), oracle.densities(rho), largest
    )
    assert_agrees(fq.estimate.rdm(key, space, records), oracle.rdm(rho, 2), largest)
    h, two_body = oracle.random_quadratic(space.modes)[0], oracle.random_two_body(space.modes)
    hamiltonian = fq.InteractingHamiltonian(h, two_body, 0.5)
    energy = fq.estimate.energy(key, space, records, hamiltonian)
    assert_agrees(energy, oracle.mean(rho, device.dense(hamiltonian)).real, 20 * largest)


@pytest.mark.parametrize(
    ("modes", "electrons"), [(6, (1, 2)), (6, (0, 2)), (6, (3, 1)), (5, 2), (4, 3)]
)
@pytest.mark.parametrize("noisy", [False, True])
@pytest.mark.filterwarnings("ignore:H mixes the spins")
def test_orbital_settings_give_every_moment(key, modes, electrons, noisy):
    rho = oracle.projector(oracle.sector_vector(modes, electrons))
    species = np.size(electrons)
    u = device.unitaries(modes // species, 24, species)
    blocked = species == 2
    design = fq.experiment.fixed(unitaries=u, spin_order="blocked" if blocked else None)
    chances = device.chances(rho, u, blocked, READOUT[:modes] if noisy else None)
    with dropping() if noisy else contextlib.nullcontext():
        records = design.records(device.counts(chances, 100_000), "left", electrons)
    assert_all_moments(key, records.corrected(READOUT[:modes]) if noisy else records, rho, 0.005)


@pytest.mark.parametrize("noisy", [False, True])
def test_majorana_settings_give_every_moment_and_overlap(key, noisy):
    rho = oracle.random_density(4)
    o = device.rotations(4, 16)
    chances = device.chances(rho, o, True, READOUT[:4] if noisy else None)
    records = fq.experiment.fixed(rotations=o, spin_order="blocked").records(
        device.counts(chances, 100_000), "left"
    )
    records = records.corrected(READOUT[:4]) if noisy else records
    assert_all_moments(key, records, rho, 0.01)
    given = key, records.space, records
    x = oracle.random_point(4)
    assert_agrees(fq.estimate.parity(*given), oracle.mean(rho, oracle.parity(4)).real, 0.003)
    assert_agrees(fq.estimate.purity(*given), oracle.mean(rho, rho).real, 0.005)
    assert_agrees(
        fq.estimate.antiflatness(*given), 4 - (oracle.covariance(rho) ** 2).sum() / 2, 0.01
    )
    assert_agrees(
        fq.estimate.fidelity(*given, fq.GaussianState(x)), oracle.weight(rho, x) / 16, 0.002
    )
    a = oracle.ladders(4)
    assert_agrees(
        fq.estimate.correlation(*given, "0^ 1 2 3"), oracle.mean(rho, a[0].T, *a[1:]), 0.005
    )
    phi = oracle.complex_normal(np.random.default_rng(0), 3, 4, 2) / 2
    exact = [2 * oracle.determinant(own).conj() @ rho[:, 0] for own in phi]
    assert_agrees(fq.estimate.amplitudes(*given, phi), np.array(exact), 0.02)
    with pytest.raises(fq.InputError, match="needs points that follow Q"):
        fq.estimate.expectation(*given, lambda x: x[0, 1])


@pytest.mark.slow
@pytest.mark.parametrize(("iterations", "alike"), [(2, True), (2, False), (500, True)])
@pytest.mark.filterwarnings("ignore:H mixes the spins")
def test_the_solvers_of_many_settings(key, iterations, alike, monkeypatch):
    monkeypatch.setattr("fermiq_jax.common.limits.DENSE_FEATURES", 100)
    monkeypatch.setattr("fermiq_jax.experiment.chosen.cover._ITERATIONS", (iterations, 3000))
    rho = oracle.projector(oracle.sector_vector(8, (2, 2)))
    unitaries = device.unitaries(4, 32)
    design = fq.experiment.fixed(
        unitaries=unitaries[:, 0] if alike else unitaries, spin_order="blocked"
    )
    shots = 10**8 * (1 + np.arange(32))
    records = design.records(
        device.counts(device.chances(rho, design.unitaries, True), shots), "left"
    )
    hamiltonian = fq.InteractingHamiltonian(np.eye(8), oracle.random_two_body(8))
    if alike:
        # No settings that turn both spins alike see all that is odd under their exchange.
        with pytest.raises(fq.InputError, match="do not cover"):
            fq.estimate.energy(key, records.space, records, hamiltonian)
        terms = np.random.default_rng(0).normal(size=(6, 4, 4))
        eri = np.einsum("kpq,krs->pqrs", terms + terms.mT, terms + terms.mT) / 20
        hamiltonian = fq.interop.from_integrals(np.eye(4), eri)
    found = fq.estimate.energy(key, records.space, records, hamiltonian)
    assert_agrees(found, oracle.mean(rho, device.dense(hamiltonian)).real, 1e-3)


def test_what_is_not_covered_is_never_a_number(key):
    records, rho = chain_records()
    given = key, records.space, records
    with pytest.warns(fq.FermiqWarning, match="do not cover") as said:
        normal = fq.estimate.greens_function(*given).normal
    assert len(said) == 1
    assert np.isnan(normal.mean.real[0, 4]) and np.isnan(normal.mean.imag[0, 2])
    assert abs(normal.mean.real[0, 2] - oracle.normal(rho)[0, 2].real) < 4 * normal.error.real[0, 2]
    with pytest.warns(fq.FermiqWarning, match="do not cover"):
        pairs = fq.estimate.rdm(*given).mean
    assert pairs[0, 0, 1, 2] == 0 and np.isfinite(pairs[0, 1, 1, 0])
    with pytest.raises(fq.InputError, match=r"the term \[(0\^ 4|4\^ 0|1\^ 5|5\^ 1)\]"):
        fq.estimate.energy(*given, fq.models.hubbard(3, interaction=2.0, periodic=True))
    with pytest.raises(fq.InputError, match="imaginary part"):
        fq.estimate.correlation(*given, "0^ 2")


def test_a_setting_without_shots_covers_nothing(key):
    design = fq.experiment.fixed(unitaries=device.chain_settings(3), spin_order="blocked")
    records = design.records([{"100110": 50}, {"100110": 50}, {}], "left")
    with pytest.raises(fq.InputError, match="do not cover"):
        fq.estimate.energy(key, records.space, records, CHAIN)


def test_settings_that_disagree_are_named(key):
    rho, _ = device.ground_state(CHAIN, (1, 2))
    design = fq.experiment.fixed(unitaries=device.unitaries(3, 30))
    chances = device.chances(rho, design.unitaries)
    chances[7] = 0.7 * chances[7] + 0.3 * oracle.in_sector(6, (1, 2)) / 9
    records = design.records(device.counts(chances, 10_000), "left")
    with pytest.warns(fq.FermiqWarning, match=r"in setting 7 \(.*does not hold that bias"):
        found = fq.estimate.energy(key, records.space, records, CHAIN)
    assert found.consistency.dof == 30 * 8 - 80
    assert "χ²" in repr(found)


def test_one_setting_has_no_consistency(key):
    records = fq.experiment.fixed(rotations=np.eye(4)).records([{"10": 700, "01": 300}], "left")
    found = fq.estimate.correlation(key, records.space, records, "0^ 0")
    assert found.consistency is None
    assert_close(found.mean, 0.7)
    assert_close(found.error.real, (0.21 / 999) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("shots", [20, [20, 100_000, 300], 1000, 100_000])
@pytest.mark.parametrize("interaction", [2.0, pytest.param(60.0, marks=pytest.mark.exhaustive)])
def test_error_bars_cover_and_p_values_are_uniform(key, shots, interaction):
    hamiltonian = fq.models.hubbard(4, interaction=interaction)
    rho, exact = device.ground_state(hamiltonian, (2, 2))
    design = fq.experiment.fixed(unitaries=device.chain_settings(4), spin_order="interleaved")
    chances = device.chances(rho, design.unitaries)
    n = device.bits(np.ones(256, int), 8).reshape(256, 4, 2)
    hops = n[:, 1:].sum(axis=2) - n[:, :-1].sum(axis=2)
    own_terms = np.array(
        [interaction * n.prod(axis=2).sum(axis=1), hops[:, 0] + hops[:, 2], hops[:, 1]]
    )
    found, term_by_term = [], []
    with warnings.catch_warnings(action="ignore"):
        for seed in range(300):
            counts = device.counts(chances, shots, seed)
            term_by_term.append(((counts * own_terms).sum(axis=1) / shots).sum() - exact)
            records = design.records(counts, "left")
            found.append(fq.estimate.energy(key, records.space, records, hamiltonian))
    misses = np.array([e.mean - exact for e in found])
    assert np.mean(abs(misses) < [2 * e.error for e in found]) >= 0.92
    assert abs(misses.mean()) < 4 * misses.std() / 300**0.5
    assert np.mean(misses**2) <= 1.1 * np.mean(np.square(term_by_term))
    p_values = np.array([e.consistency.p_value for e in found])
    assert np.mean(p_values < 0.01) < 0.035
    if np.min(shots) >= 1000 and interaction == 2:
        assert stats.kstest(p_values, "uniform").pvalue > 1e-3


@pytest.mark.exhaustive
@pytest.mark.slow
@pytest.mark.parametrize("shots", [60, 5000])
@pytest.mark.parametrize("chosen", [True, False])
def test_error_bars_cover_with_corrected_readout(key, shots, chosen):
    rho, exact = device.ground_state(CHAIN, (1, 2))
    pool = (
        device.unitaries(3, 3000) if not chosen else device.chain_settings(3)[:, None].repeat(2, 1)
    )
    chances = device.chances(rho, pool, True, READOUT)
    inside = []
    with warnings.catch_warnings(action="ignore"):
        for seed in range(300):
            rows = np.random.default_rng(seed).choice(len(pool), 3 if chosen else 60, replace=False)
            kind = fq.experiment.ChosenDesign if chosen else fq.experiment.Design
            counts = device.counts(chances[rows], shots, seed)
            records = kind("spin-orbitals", pool[rows], "blocked").records(counts, "left", (1, 2))
            found = fq.estimate.energy(key, records.space, records.corrected(READOUT), CHAIN)
            inside.append(abs(found.mean - exact) < 2 * found.error)
    assert np.mean(inside) >= 0.92


def test_readout_errors_from_two_runs_widen_the_error(key):
    flips = device.chances(np.diag(np.eye(64)[0]), [np.eye(12)], False, READOUT)
    full = device.chances(np.diag(np.eye(64)[-1]), [np.eye(12)], False, READOUT)
    runs = [device.bits(device.counts(p[0], 3000), 6) for p in (flips, full)]
    readout = fq.experiment.readout_errors(*runs, "left")
    assert_agrees(fq.Estimate(readout.chances, readout.errors), READOUT, 0.007)
    rho, exact = device.ground_state(CHAIN, (1, 2))
    design = fq.experiment.fixed(unitaries=device.chain_settings(3), spin_order="blocked")
    with dropping():
        records = design.records(
            device.counts(device.chances(rho, design.unitaries, True, READOUT), 10**6), "left"
        )
    own, known = (
        fq.estimate.energy(key, records.space, records.corrected(r), CHAIN)
        for r in (readout, READOUT)
    )
    assert_agrees(own, exact, 0.02)
    assert own.error > 1.5 * known.error
    with pytest.raises(fq.InputError, match="not fidelities"):
        records.corrected(1 - READOUT)


@pytest.mark.parametrize("ensemble", ["spin-orbitals", "haar", "permutations"])
@pytest.mark.filterwarnings("ignore:H mixes the spins")
def test_random_settings_with_corrected_readout(key, ensemble, tmp_path):
    rho = oracle.projector(oracle.sector_vector(4, (1, 1)))
    design = fq.experiment.design(key, 4, 1500, ensemble, "blocked")
    o = design.rotations
    dense = o if o.ndim > 2 else np.eye(8)[abs(o) - 1] * np.sign(o)[..., None]
    counts = device.counts(device.chances(rho, dense, True, READOUT[:4]), 200)
    with dropping() if o.ndim == 4 else contextlib.nullcontext():
        fq.save_records(tmp_path / "r.npz", design.records(counts, "left").corrected(READOUT[:4]))
        records = fq.open_records(tmp_path / "r.npz")
    assert_all_moments(key, records, rho, 0.05)


def test_subsystems_of_orbital_records(key):
    state = fq.StateVector(oracle.sector_vector(6, (1, 2)))
    part = np.asarray(fq.subsystem(state, [3, 0, 1]).dense_matrix())
    for rotations in ("spin-orbitals", fq.experiment.fixed(unitaries=device.unitaries(3, 30))):
        records = fq.subsystem(fq.simulate_records(key, state, 20_000, rotations), [3, 0, 1])
        assert_all_moments(key, records, part, 0.02)
        assert_agrees(
            fq.estimate.purity(key, records.space, records), oracle.mean(part, part).real, 0.03
        )


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_closest_determinant_of_records(key):
    vector = np.zeros((6, 4))
    vector[0, 0], vector[5, 3] = 0.8, 0.6
    records = fq.simulate_records(key, fq.CIVector(vector, 4, (2, 1)), 8000, "spin-orbitals")
    fit = fq.fit.closest_determinant(key, records, starts=1)
    exact = fq.exact.fidelity(fq.CIVector(vector, 4, (2, 1)), fit.state)
    assert exact > 0.6
    assert_agrees(fq.Estimate(fit.fidelity, fit.errors), exact, 0.06)


@pytest.mark.parametrize("kind", ["unitaries", "rotations", "random"])
def test_simulated_shots_follow_the_dense_law(key, kind):
    psi = oracle.sector_vector(6, (2, 1))
    design = {
        "unitaries": lambda: fq.experiment.fixed(unitaries=device.unitaries(3, 20)),
        "rotations": lambda: fq.experiment.fixed(rotations=device.rotations(6, 14)),
        "random": lambda: fq.experiment.design(key, 6, 2000, "spin-orbitals"),
    }[kind]()
    records = fq.simulate_records(key, fq.StateVector(psi), 40_000, rotations=design)
    assert len(records) == 40_000
    found = fq.estimate.greens_function(key, records.space, records).normal
    assert_agrees(found, oracle.normal(oracle.projector(psi)), 0.04)


def test_settings_that_are_not_random_are_sent_here(key):
    u = device.chain_settings(3)[:, None].repeat(2, 1)
    records = fq.Records.from_unitaries(u, np.tile([1, 1, 0, 0, 0, 0], (3, 10, 1)))
    with pytest.raises(fq.InputError, match="fq.experiment.fixed"):
        fq.estimate.energy(key, records.space, records, CHAIN)


def test_a_wrong_layout_is_named():
    rho, _ = device.ground_state(CHAIN, (1, 2))
    design = fq.experiment.fixed(unitaries=device.chain_settings(3), spin_order="interleaved")
    counts = device.counts(device.chances(rho, design.unitaries, True), 1000)
    with (
        dropping(),
        pytest.warns(fq.FermiqWarning, match="spin_order blocked and first_qubit left"),
    ):
        design.records(counts, "left", (1, 2))


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ({}, "either unitaries or rotations"),
        ({"unitaries": np.ones((2, 3, 3))}, "not unitary"),
        ({"unitaries": np.zeros((2, 3, 4, 4))}, r"must have shape \(T, L, L\)"),
        ({"rotations": np.eye(3)}, "2M, 2M"),
        ({"rotations": np.eye(4), "spin_order": "block"}, "interleaved or blocked"),
        ({"unitaries": np.ones((2001, 1, 1))}, "the limit is 2,000"),
    ],
)
def test_bad_settings(arguments, said):
    with pytest.raises(fq.InputError, match=said):
        fq.experiment.fixed(**arguments)
