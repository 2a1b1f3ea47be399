"""Pooled jobs give what one job with all their shots gives, and can be saved."""

import itertools

import device
import jax
import numpy as np
import pytest
from support import assert_agrees, assert_close

import fermiq_jax as fq

KEY = jax.random.key(0)
DIMER = fq.models.hubbard(2, interaction=3.0)
pytestmark = pytest.mark.filterwarnings("ignore:.*wrong number of particles")


def counts_of(design, shots, seed, readout=None):
    rho = device.ground_state(DIMER, (1, 1))[0]
    settings = design.kind.matrices_on_host(design.rotations)
    return device.counts(device.chances(rho, settings, readout=readout), shots, seed)


def read(design, counts):
    return design.records([dict(enumerate(row.tolist())) for row in counts], "left")


def energy(records):
    found = fq.estimate.energy(KEY, records.space, records, DIMER)
    return fq.Estimate(found.mean, found.error)


def bonds(which=slice(None)):
    return fq.experiment.fixed(
        unitaries=device.chain_settings(2)[:2][which], spin_order="interleaved"
    )


@pytest.mark.parametrize("ensemble", ["chosen", "spin-orbitals", "haar"])
def test_two_runs_of_a_design_are_one_with_all_the_shots(ensemble):
    design = bonds() if ensemble == "chosen" else fq.experiment.design(KEY, 4, 200, ensemble)
    first, second = (counts_of(design, 50, seed) for seed in (1, 2))
    found = energy(fq.experiment.pooled([read(design, first), read(design, second)]))
    whole = energy(read(design, first + second))
    assert_close([found.mean, found.error], [whole.mean, whole.error])


def test_settings_of_two_jobs_cover_together():
    counts = counts_of(bonds(), 1000, 0)
    jobs = [read(bonds(own), counts[own]) for own in (slice(1), slice(1, 2))]
    assert_close(energy(fq.experiment.pooled(jobs)).mean, energy(read(bonds(), counts)).mean)


def test_jobs_of_other_days_and_kinds_keep_their_own_readout(tmp_path):
    jobs = []
    designs = bonds(), bonds(), fq.experiment.design(KEY, 4, 200, "spin-orbitals")
    for seed, design in enumerate(designs):
        readout = np.tile([0.01, 0.03 * (1 + seed)], (4, 1))
        counts = counts_of(design, 20_000 // len(design), seed, readout)
        jobs.append(read(design, counts).corrected(readout))
    fq.save_records(tmp_path / "pooled.npz", fq.experiment.pooled(jobs))
    found = energy(fq.open_records(tmp_path / "pooled.npz"))
    assert_agrees(found, -1.0, 0.02)
    assert_close(found.error**-2, sum(energy(job).error ** -2 for job in jobs), 1e-6)
    alike = energy(fq.experiment.pooled(jobs[:2]))
    assert_agrees(alike, -1.0, 0.8 * energy(jobs[0]).error)


def test_what_cannot_be_pooled_is_named():
    job = read(bonds(), counts_of(bonds(), 1000, 0))
    other = fq.experiment.fixed(rotations=[np.eye(8)]).records([{"1100": 5}], "left")
    wrong = {
        "very same shots": job,
        "one space": other,
        "as they were read": fq.subsystem(job, [0]),
    }
    for cause, second in wrong.items():
        with pytest.raises(fq.InputError, match=cause):
            fq.experiment.pooled([job, second])


@pytest.mark.parametrize("ensemble", ["haar", "permutations", "spin-orbitals"])
def test_the_same_shots_give_the_same_error_with_and_without_a_perfect_readout(ensemble):
    design = fq.experiment.design(KEY, 4, 150, ensemble)
    records = read(design, counts_of(design, 3, 0))
    estimators = [fq.estimate.density_correlations] + [fq.estimate.parity] * (
        "spin" not in ensemble
    )
    for estimator in estimators:
        plain, inverted = (estimator(KEY, r.space, r) for r in (records, records.corrected([0, 0])))
        assert_close([inverted.mean, inverted.error], [plain.mean, plain.error], 1e-9)


@pytest.mark.parametrize("ensemble", ["chosen", "haar", "permutations", "spin-orbitals"])
@pytest.mark.parametrize("steps", list(itertools.permutations(["correct", "save", "pool"])))
def test_any_records_are_corrected_saved_pooled_and_cut_in_any_order(ensemble, steps, tmp_path):
    readout = np.tile([0.02, 0.06], (4, 1))
    design = bonds() if ensemble == "chosen" else fq.experiment.design(KEY, 4, 150, ensemble)
    counts = [counts_of(design, 6000 // len(design), seed, readout) for seed in (1, 2)]
    jobs = [read(design, own) for own in counts]

    def saved(records):
        fq.save_records(path := tmp_path / f"{len(list(tmp_path.iterdir()))}.npz", records)
        return fq.open_records(path)

    for step in steps:
        change = {"correct": lambda job: job.corrected(readout), "save": saved}.get(step)
        jobs = [*map(change, jobs)] if change else [fq.experiment.pooled(jobs)]
    part = saved(fq.subsystem(jobs[0], [2, 3]))
    found = fq.estimate.correlation(KEY, part.space, part, "0^ 1^ 1 0")
    whole = read(design, sum(counts)).corrected(readout)
    direct = fq.estimate.correlation(KEY, whole.space, whole, "2^ 3^ 3 2")
    assert_close([found.mean, found.error], [direct.mean, direct.error], 1e-9)
    # The dimer's double occupancy is (1 − U / √(U² + 16)) / 4.
    assert_agrees(fq.Estimate(found.mean.real, found.error.real), 0.1, 0.06)
