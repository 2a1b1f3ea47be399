"""Compile each kind of job for a GPU or a TPU that is absent. Nothing is run."""

import argparse
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import NoReturn

import jax
import numpy as np
from jax.experimental import topologies

import fermiq_jax as fq
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.config.plan import make_plan
from fermiq_jax.config.sweep import load_sweep
from fermiq_jax.engine.loop import fold
from fermiq_jax.kernels.compiler_options import WANTED
from fermiq_jax.kernels.cuda import card, trial
from fermiq_jax.kernels.cuda.nvrtc import Compiler, Kernel
from fermiq_jax.kernels.tiling import kernels_for
from fermiq_jax.simulate.workers import Workers, program_of
from fermiq_jax.verify.devices import KINDS, job_of

# The least that XLA must be told, to compile for sm_90.
_GPU = """platform_name: "CUDA" dnn_version_info { major: 9 minor: 12 } gpu_device_info {
    cuda_compute_capability { major: 9 } core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
    memory_bandwidth: 3350000000000 device_memory_size: 80000000000 l2_cache_size: 52428800
    threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
    registers_per_block_limit: 65536 registers_per_core_limit: 65536 shared_memory_per_block: 49152
    shared_memory_per_block_optin: 232448 shared_memory_per_core: 233472
    block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535 }"""
_TPU_VARIABLES = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
}
_DRAWS = 10**9
_LATTICE = {"type": "hubbard", "shape": [8, 8], "periodic": True, "interaction": 2}
_QUENCH = {
    "state": {"type": "neel", "shape": [8, 8]},
    "evolve": {"hamiltonian": _LATTICE, "times": [1, 2], "dephasing": 2},
    "estimate": "double_occupancy",
}
SIMULATIONS = {
    "determinant": {"state": _LATTICE | {"beta": 4, "mu": 0.5}, "estimate": "double_occupancy"},
    "determinant, two times": {
        "state": _LATTICE | {"beta": 4, "mu": 0.5},
        "estimate": ["green_by_momentum", "spin_susceptibility"],
    },
    "projector": {"state": _LATTICE | {"electrons": [32, 32]}, "estimate": "energy"},
    "trajectories": _QUENCH,
    "wigner": _QUENCH,
}
GRADIENTS = {f"gradient, M = {modes}": modes for modes in (8, 32)}


def has_a_route() -> bool:
    """Whether this network namespace has any route, or any address but the loopback's."""
    routes = Path("/proc/net/route").read_text().splitlines()[1:]
    addresses = Path("/proc/net/if_inet6")
    lines = addresses.read_text().splitlines() if addresses.exists() else []
    return bool(routes or [line for line in lines if line.split()[-1] != "lo"])


def absent_device(platform: str) -> Unchecked:
    jax.config.update("jax_platforms", "cpu")
    if platform == "tpu":
        os.environ.update(_TPU_VARIABLES)
        jax.devices()
        return topologies.get_topology_desc("v5e:2x2", "tpu").devices[0]
    toolkit = Path(shutil.which("nvcc") or sys.exit("the CUDA toolkit's nvcc was not found"))
    os.environ["XLA_FLAGS"] = f"--xla_gpu_cuda_data_dir={toolkit.resolve().parents[1]}"
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    jax.devices()
    card.register_handler()
    compiler = Compiler(13)
    card.find = lambda: (compiler, "")

    def compiled_and_untried(form: Unchecked, kernel: Kernel, *_: Unchecked) -> Unchecked:
        return lambda name: name == "cuda" and bool(compiler.run(kernel, 90))

    trial.before_use = compiled_and_untried
    return topologies.get_topology_desc("", "cuda", target_config=_GPU, topology="1x1x1").devices[0]


def compiled(name: str, there: Unchecked) -> Unchecked:
    """One fold of a job, a gradient, or one round of a simulation."""
    place = jax.NamedSharding(jax.sharding.Mesh([there], "device"), jax.P())

    def lowered(function: Unchecked, *arguments: Unchecked) -> Unchecked:
        def shape(a: Unchecked) -> jax.ShapeDtypeStruct:
            dtype = jax.dtypes.canonicalize_dtype(np.asarray(a).dtype)
            return jax.ShapeDtypeStruct(np.shape(a), dtype, sharding=place)

        return function.lower(*jax.tree.map(shape, arguments))

    words = np.zeros(2, np.uint32)
    if name in KINDS:
        job = job_of(name, _DRAWS)
        arguments = job.for_folds_of(16 * job.tiling.lanes), words, *words, np.int32(0)
        return lowered(jax.jit(fold), *arguments).compile(WANTED[there.platform])
    if name in GRADIENTS:
        chain = fq.models.kitaev(GRADIENTS[name], pairing=0.7, mu=0.4)

        def energy(beta: Unchecked, key: Unchecked) -> Unchecked:
            state = fq.GaussianState.thermal(chain, beta)
            return fq.estimate.energy(key, fq.PhaseSpace(chain.modes), state, chain, _DRAWS).mean

        return lowered(jax.jit(jax.grad(energy)), 1.5, words).compile()

    class Absent(Workers):
        def at_once(self, groups: int, bytes_of_each: float) -> int:
            return groups

        def map(self, runs: Unchecked, *_: Unchecked) -> NoReturn:
            kernel, *arguments = runs[0]
            raise _Compiled(lowered(program_of(kernel, self.platform), *arguments).compile())

    workers = Absent([there])
    simulation = (
        make_plan(load_sweep(SIMULATIONS[name] | {"method": name.split(",")[0]}, ())).runs[0].make()
    )
    try:
        simulation.step(simulation.start(2000, None, workers), 2000, workers)
    except _Compiled as done:
        return done.args[0]


class _Compiled(Exception):
    """It ends a round that cannot be run, and holds its program."""


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.offline", description=__doc__)
    parser.add_argument("platform", choices=("gpu", "tpu"))
    jobs = [*KINDS, *GRADIENTS, *SIMULATIONS]
    parser.add_argument("--only", nargs="+", choices=jobs, default=jobs, metavar="JOB")
    options = parser.parse_args()
    if options.platform == "tpu" and has_a_route():
        # libtpu may ask a cloud's metadata server about its hardware.
        isolated = ["unshare", "--net", *["--map-root-user"] * bool(os.geteuid())]
        return subprocess.call(
            [*isolated, sys.executable, "-m", "benchmarks.offline", *sys.argv[1:]]
        )
    there = absent_device(options.platform)
    print("Compiled in float32 with no cache, and not run.\n")
    print("| job | compile, s | CUDA kernels | scratch, MB |\n|---|---|---|---|")
    for name in options.only:
        start = time.perf_counter()
        with kernels_for(options.platform):
            program = compiled(name, there)
        seconds = time.perf_counter() - start
        kernels = program.as_text().count(f'custom_call_target="{card.TARGET}"')
        scratch = program.memory_analysis().temp_size_in_bytes / 1e6
        print(f"| {name} | {seconds:.1f} | {kernels} | {scratch:,.0f} |", flush=True)
    return 0


if __name__ == "__main__":
    sys.exit(main())
