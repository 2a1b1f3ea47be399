"""Tests run in float64 on two CPU devices, and share compiled code through a scratch folder."""

import gc
import os
import shutil
import sys
import tempfile

import jax
import pytest
from emulated import emulated_card
from hypothesis import HealthCheck, settings
from typer.testing import CliRunner

from fermiq_jax.cli.app import app
from fermiq_jax.common import registry
from fermiq_jax.kernels.cuda import card as cards
from fermiq_jax.kernels.native import library
from fermiq_jax.runs.hardware.devices import make_room_for_code

# Workers and subprocesses inherit the folder; only the process that made it removes it.
_OWN_CACHE = None if "FERMIQ_CACHE" in os.environ else tempfile.mkdtemp(prefix="fermiq-tests-")
if _OWN_CACHE:
    os.environ["FERMIQ_CACHE"] = _OWN_CACHE
os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
# The suite's time goes to compiling, so it asks for quick, plain code. One test runs without this.
_OLD_EMITTERS = " --xla_cpu_use_fusion_emitters=false" * jax.__version__.startswith("0.10.")
_QUICKLY = (
    "--xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true"
    " --xla_cpu_parallel_codegen_split_count=1"
)
os.environ.setdefault("XLA_FLAGS", _QUICKLY + _OLD_EMITTERS)

# Tracing makes many small objects, and each full collection would walk all of JAX's caches.
gc.set_threshold(20_000, 20, 50)

# With FERMIQ_TEST_ON=cuda, the tests of the CUDA kernels take the real card.
ON_A_CARD = os.environ.get("FERMIQ_TEST_ON") == "cuda"
jax.config.update("jax_platforms", "cuda,cpu" if ON_A_CARD else "cpu")
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_compilation_cache_dir", os.environ["FERMIQ_CACHE"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_unconfigure():
    if _OWN_CACHE:
        shutil.rmtree(_OWN_CACHE, ignore_errors=True)


@pytest.fixture(autouse=True)
def own_names(monkeypatch):
    """What a test registers ends with it."""
    for table in ("OBSERVABLES", "STATES", "SPACES", "ENSEMBLES"):
        monkeypatch.setattr(registry, table, dict(getattr(registry, table)))


@pytest.fixture(autouse=True)
def plainest_code(request):
    """The quick tests sample too little to repay any optimising. It saves them a quarter."""
    is_quick = not request.node.get_closest_marker("slow")
    jax.config.update("jax_disable_most_optimizations", is_quick)


@pytest.fixture(autouse=True)
def room_for_code():
    make_room_for_code()


@pytest.fixture
def key():
    return jax.random.key(0)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


@pytest.fixture
def card(monkeypatch):
    """The card that `fq.kernels_for("gpu")` then uses."""
    if ON_A_CARD:
        found, problem = cards.find()
        assert found, problem
        return found
    if sys.platform != "linux" or library.load().problem:
        pytest.skip("the emulator needs Linux, and the native kernels")
    monkeypatch.setattr(cards, "find", lambda: (emulated_card(), ""))
    return emulated_card()


@pytest.fixture
def compilations():
    """A list that grows by one whenever JAX lowers a computation."""
    seen = []

    def listen(event, duration, **_):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def fermiq(tmp_path, monkeypatch):
    """The command, run in this process and in an empty folder."""
    monkeypatch.chdir(tmp_path)
    return lambda *words: CliRunner().invoke(app, list(map(str, words)), catch_exceptions=False)
