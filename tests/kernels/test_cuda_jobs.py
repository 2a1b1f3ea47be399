"""Whole estimates by the CUDA kernels, on the card if there is one and else emulated."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_agrees, assert_close, example

import fermiq_jax as fq
from fermiq_jax.bench.comparison import compare
from fermiq_jax.bench.jobs import chain as chain_config
from fermiq_jax.engine import loop
from fermiq_jax.kernels.cuda import card as cards
from fermiq_jax.kernels.cuda import nvrtc, trial
from fermiq_jax.kernels.tiling import using_kernels
from fermiq_jax.runs import preflight
from fermiq_jax.runs.hardware import devices

ESTIMATE, KEY = fq.estimate, jax.random.key(3)
slow = pytest.mark.slow


def on_cpu(function, *arguments):
    with fq.kernels_for("cpu"), jax.default_device(jax.local_devices(backend="cpu")[0]):
        return jax.jit(lambda *own: function(*own))(*arguments)


def on_card(function, *arguments):
    with fq.kernels_for("gpu"):
        lowered = jax.jit(lambda *own: function(*own)).lower(*arguments)
    assert "@fermiq_cuda" in lowered.as_text()
    return lowered.compile()(*arguments)


def hamiltonian(modes):
    return fq.models.kitaev(modes, 1 + 0.3j, 0.7, 0.4)


def chain(modes, beta=1.5):
    return fq.GaussianState.thermal(hamiltonian(modes), beta)


@pytest.fixture
def few_pools(card, monkeypatch):
    """So that a short job puts many draws in each."""
    monkeypatch.setattr(loop, "_POOLS", 64)
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.fixture
def batch_runs(card, monkeypatch):
    """A batch run takes the emulator for a GPU."""
    if card.platform == "cpu":
        choose = devices.choose_hardware

        def emulated(kind="auto", count="auto", precision="auto", kernels="auto"):
            hardware = choose(kind, count, precision.replace("auto", "float32"), "jax")
            return dataclasses.replace(
                hardware, platform="gpu", kernels=kernels.replace("auto", "cuda")
            )

        monkeypatch.setattr(preflight, "choose_hardware", emulated)


def greens(space, method, samples=1001):
    state = chain(space.modes)
    return lambda: ESTIMATE.greens_function(KEY, space, state, samples, method=method).normal


def entropy(space, method):
    state = chain(space.modes)
    return lambda: ESTIMATE.wehrl_entropy(KEY, space, state, 1001, method=method)


def interacting_energy():
    dimer = fq.models.hubbard(2, interaction=3.0)
    return lambda: ESTIMATE.energy(KEY, fq.PhaseSpace(4), chain(4), dimer, 1001)


def parity_of_a_vector():
    state = example("vector", 3)[0]
    return lambda: ESTIMATE.parity(KEY, fq.PhaseSpace(3), state, 999, method="direct")


JOBS = {
    "Green's": lambda: greens(fq.PhaseSpace(3, 0.5), "importance"),
    "direct at s = 5": lambda: greens(fq.PhaseSpace(4, 0, 5), "direct"),
    "pure, by teams": lambda: greens(fq.PhaseSpace.pure(10), "importance", 401),
    "rejection": lambda: greens(fq.PhaseSpace(3, 0.5), "rejection", 2_000_003),
    "entropy": lambda: entropy(fq.PhaseSpace(3, 0.5), "importance"),
    "direct entropy": lambda: entropy(fq.PhaseSpace.pure(3), "direct"),
    "interacting energy": interacting_energy,
    "telescope": lambda: lambda: ESTIMATE.log_normalization(KEY, fq.PhaseSpace(3, 2.5, -3), 999),
    "past 32 modes": lambda: greens(fq.PhaseSpace(33), "importance", 401),
    "a vector": parity_of_a_vector,
}


@pytest.mark.parametrize("name", [pytest.param(n, marks=[slow] * (n != "Green's")) for n in JOBS])
def test_a_short_job_gives_the_cpus_mean_and_error(card, float32, name):
    job = JOBS[name]()
    ours, theirs = on_card(job), on_cpu(job)
    for part in ("mean", "error", "effective"):
        assert_close(getattr(ours, part), getattr(theirs, part), 2e-4)


@slow
@pytest.mark.parametrize(("modes", "method"), [(3, "importance"), (3, "direct")])
def test_the_errors_of_pools_are_calibrated(few_pools, float32, modes, method):
    state, space = chain(modes), fq.PhaseSpace(modes, 0.5)

    def job(key):
        return ESTIMATE.energy(key, space, state, hamiltonian(modes), 1500, method=method)

    keys = jax.random.split(KEY, 400)
    found, single = (on(jax.vmap(job), keys) for on in (on_card, on_cpu))
    assert_close(found.mean, single.mean, 1e-4)
    z = (found.mean - fq.exact.energy(state, hamiltonian(modes))) / found.error
    # Student's t for 62 pools covers 95.0%, and 400 repeats measure that to 1.1%.
    assert 0.92 < np.mean(abs(z) < 2) < 0.98
    ratios = (found.error / single.error) ** 2
    assert ratios.std() > 0.1 and abs(ratios.mean() - 1) < 4 * ratios.std() / 20


@slow
@pytest.mark.parametrize(
    ("space", "samples"), [(fq.PhaseSpace(3, 0.5), 3001), (fq.PhaseSpace.pure(10), 403)]
)
def test_gradients(few_pools, space, samples):
    def job(beta):
        state = chain(space.modes, beta)
        energy = ESTIMATE.energy(KEY, space, state, hamiltonian(space.modes) * beta, samples)
        return jnp.stack(
            [energy.mean, ESTIMATE.wehrl_entropy(KEY, space, state, samples).mean, energy.error]
        )

    slopes = on_card(jax.jacrev(job), 1.5)
    assert_close(slopes[:2], on_cpu(jax.jacfwd(job), 1.5)[:2], 1e-4)
    low, high = on_card(jax.vmap(job), jnp.array([1.5 - 1e-4, 1.5 + 1e-4]))
    assert_close(slopes, (high - low) / 2e-4, 1e-6)


@slow
def test_a_second_derivative_and_several_devices(card):
    mesh = jax.make_mesh((len(jax.devices()),), ("draws",))

    def job(beta, mesh=None):
        found = ESTIMATE.greens_function(KEY, fq.PhaseSpace(2), chain(2, beta), 900, mesh=mesh)
        return found.occupations.mean[0]

    assert_close(on_card(jax.hessian(job), 1.0), on_cpu(jax.hessian(job), 1.0), 1e-5)
    shared = on_card(jax.value_and_grad(lambda beta: job(beta, mesh)), 1.0)
    assert_close(shared, on_cpu(jax.value_and_grad(job), 1.0), 1e-5)


def test_an_export_holds_no_cuda_kernel(card, float32):
    with fq.kernels_for("gpu"):
        exported = jax.export.export(jax.jit(lambda key: fq.PhaseSpace(2).sample(key, 3)))(KEY)
    assert "@fermiq_" not in exported.mlir_module()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [("= t;", "= 0.99f * t;", "it does not agree with the CPU"), (None, None, "NVRTC failed")],
)
def test_a_kernel_that_fails_its_trial_is_not_used(card, monkeypatch, tmp_path, old, new, cause):
    for path in nvrtc.SOURCES.glob("*.cu*"):
        (tmp_path / path.name).write_text(path.read_text().replace(old or "", new or ""))
    monkeypatch.setattr(nvrtc, "SOURCES", tmp_path)
    monkeypatch.setattr(nvrtc, "_sources", lambda: cause)
    monkeypatch.setattr(trial, "VERDICTS", {})
    monkeypatch.setattr(card, "loaded", {}, raising=False)
    if old is None:

        def fail(kernel):
            raise nvrtc.CudaError(cause)

        monkeypatch.setattr(card, "load", fail)
    space = fq.PhaseSpace.pure(2 + (old is None))
    with fq.kernels_for("gpu"), pytest.warns(fq.FermiqWarning, match=f"is not used, as {cause}"):
        found = space.sample(KEY, 11)
    assert_close(found, on_cpu(lambda: space.sample(KEY, 11)), 1e-5)


def test_a_card_with_no_compiler(monkeypatch):
    monkeypatch.setattr(cards, "find", lambda: (None, "NVRTC was not found"))
    with fq.kernels_for("gpu"):
        with pytest.warns(fq.FermiqWarning, match="cannot run, as NVRTC was not found"):
            assert fq.in_domain(fq.PhaseSpace(1).sample(KEY, 2)).all()
        with using_kernels("cuda"), pytest.raises(fq.InputError, match="asks for the CUDA"):
            fq.PhaseSpace(1).sample(KEY, 2)
    with pytest.raises(fq.InputError, match="cuda kernels are for a GPU, not a CPU"):
        fq.run({"modes": 2, "estimate": "volume", "kernels": "cuda", "platform": "cpu"})


@slow
def test_a_batch_run_resumes_to_the_bit(batch_runs, few_pools, tmp_path):
    estimates = ["greens_function", "energy", "wehrl_entropy"]
    config = {"state": chain_config(3), "estimate": estimates, "batch": 4096, "samples": 2**14 + 77}
    whole = fq.run(config, tmp_path / "whole")
    fq.run(config | {"samples": 2**13}, tmp_path / "parts")
    resumed = fq.run(config, tmp_path / "parts", resume=True)
    assert whole.environment.kernels == "cuda"
    for name, entry in whole.estimates.items():
        np.testing.assert_array_equal(entry.mean, resumed.estimates[name].mean)
        np.testing.assert_array_equal(entry.error, resumed.estimates[name].error)
    assert_agrees(whole.estimates.energy, whole.estimates.energy.exact, 0.05)
    assert json.loads((tmp_path / "whole" / "result.json").read_text())


@slow
def test_a_run_stops_at_its_target_and_saves_its_draws(batch_runs, tmp_path):
    config = {"state": chain_config(3), "estimate": "energy", "target_error": 0.05}
    found = fq.run(config | {"samples": 30_000, "save_samples": True}, tmp_path)
    energy, stored = found.estimates.energy, fq.load(tmp_path).samples()
    assert 0.04 < energy.error <= 0.05 and energy.samples < 30_000
    again = ESTIMATE.energy(KEY, stored.space, stored, fq.models.kitaev(3, pairing=0.7, mu=0.4))
    assert_close(again.mean, energy.mean, 1e-4)


@slow
def test_a_sweep_over_the_modes_needs_one_kernel(batch_runs, monkeypatch):
    monkeypatch.setattr(trial, "VERDICTS", {})
    found = fq.run({"estimate": "volume", "samples": 999, "sweep": {"modes": [2, 3, 5]}})
    assert [kernel.name for kernel in trial.VERDICTS] == ["levels"]
    for run in found.runs:
        assert_agrees(run.estimates.log_volume, run.estimates.log_volume.exact, 0.15)


@slow
def test_a_rate_is_compared_with_the_peak_and_two_others(batch_runs, float32):
    once, twice = (compare("Green's, M = 3", rate, 1, 0.5) for rate in (1e6, 2e6))
    assert twice.peak == 2 * once.peak and 0 < once.peak < 1
    assert once.jax_kernels > 0 < once.plain_vmap


@slow
@pytest.mark.parametrize("modes", [2, 3])
def test_the_quick_variates_leave_no_bias_in_10_to_the_12_draws(card, modes):
    if card.platform == "cpu":
        pytest.skip("it needs a real card")
    config = {"state": chain_config(modes), "estimate": ["greens_function", "q_norm"]}
    for entry in fq.run(config | {"samples": 10**12}).estimates.values():
        assert_agrees(entry, entry.exact, 3e-6, rounding=1e-9)
