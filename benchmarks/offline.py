"""Compile each kind of kernel for an A100 or a TPU v5e that is absent, and read what would run.

Nothing is run. The rates are bounds from a model of the device, not measurements.
"""

import argparse
import math
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, NoReturn

import jax
import numpy as np
from jax.experimental import topologies

from benchmarks.hlo import Program
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.config.plan import make_plan
from fermiq_jax.config.sweep import load_sweep
from fermiq_jax.engine.loop import fold
from fermiq_jax.kernels.tiling import kernels_for
from fermiq_jax.simulate.workers import Workers
from fermiq_jax.verify.devices import KINDS, job_of


class Device(NamedTuple):
    """From the data sheets. A TPU's rate is its matrix unit's, at six passes for float32."""

    name: str
    bytes_per_second: float
    operations_per_second: float
    launch_seconds: float
    compile_seconds: float


DEVICES = {
    "gpu": Device("A100", 1.555e12, 9.7e12, 5e-6, 15),
    "tpu": Device("TPU v5e", 8.19e11, 1.64e13, 0, 45),
}
# For an A100: launches for each tile, and bytes for each draw.
BUDGETS = {
    "rejection, M = 3": (5, 50),
    "Green's, M = 3": (10, 400),
    "Green's, M = 4": (10, 400),
    "Green's, M = 8": (60, 15_000),
    # Its matrix products alone move 279,000 bytes, and the LU factors and the sums 200,000.
    "Green's, M = 32": (32, 500_000),
    "telescoping, M = 8": (150, None),
    "Hubbard, M = 8": (105, 143_000),
    "s = 5, M = 8": (58, 131_000),
}
# Where a budget is missed, --hold keeps to what has been reached.
REACHED = {"Green's, M = 4": {"bytes": 1050}, "s = 5, M = 8": {"launches": 70}}
_A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "memory_bandwidth": 1_555_000_000_000,
    "device_memory_size": 40 * 2**30,
    "l2_cache_size": 40 * 2**20,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 1024,
    "shared_memory_per_block_optin": 163 * 1024,
    "shared_memory_per_core": 164 * 1024,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}
_TPU_VARIABLES = {
    "TPU_SKIP_MDS_QUERY": "1",
    "TPU_ACCELERATOR_TYPE": "v5litepod-4",
    "TPU_WORKER_HOSTNAMES": "localhost",
    "TPU_WORKER_ID": "0",
}
_TILES = 4
# A short job must compile quickly, and a long one run quickly.
SHORT, LONG = 10**6, 2**40
_LATTICE = {"type": "hubbard", "shape": [8, 8], "periodic": True, "interaction": 2}
_QUENCH = {
    "state": {"type": "neel", "shape": [8, 8]},
    "evolve": {"hamiltonian": _LATTICE, "times": [1, 2], "dephasing": 2},
    "estimate": "double_occupancy",
}
SIMULATIONS = {
    "determinant": {"state": _LATTICE | {"beta": 4, "mu": 0.5}, "estimate": "double_occupancy"},
    "trajectories": _QUENCH,
    "wigner": _QUENCH,
}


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
    facts = " ".join(f"{name}: {value}" for name, value in _A100.items())
    config = f'platform_name: "CUDA" device_description_str: "A100" gpu_device_info {{ {facts} }}'
    config += " dnn_version_info { major: 9 minor: 12 }"
    return topologies.get_topology_desc(
        "a100", "cuda", target_config=config, topology="1x1x1"
    ).devices[0]


def report(name: str, platform: str, there: Unchecked, draws: int) -> tuple[list[str], list[str]]:
    """The cells of a row, and what in it has grown past its bounds."""
    device = DEVICES[platform]
    place = jax.NamedSharding(jax.sharding.Mesh([there], "device"), jax.P())
    with kernels_for(platform):
        job = job_of(name, draws)
        job = job.for_folds_of(_TILES * job.tiling.lanes)
        arguments = job, np.zeros(2, np.uint32), np.uint32(0), np.uint32(0), np.int32(0)

        def shape(a: Unchecked) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(
                a.shape, jax.dtypes.canonicalize_dtype(a.dtype), sharding=place
            )

        start = time.perf_counter()
        compiled = jax.jit(fold).lower(*jax.tree.map(shape, arguments)).compile()
    seconds, program, lanes = (
        time.perf_counter() - start,
        Program(compiled.as_text()),
        job.tiling.lanes,
    )
    whole, tile = program.work(), program.work(program.longest_loop())
    busy = max(tile.bytes / device.bytes_per_second, tile.operations / device.operations_per_second)
    launching = tile.launches * device.launch_seconds
    share, moved = launching / (busy + launching), tile.bytes / lanes
    most_launches, most_bytes = (
        BUDGETS.get(name, (None, None)) if platform == "gpu" else (None, None)
    )
    limits = {"waits": (whole.waits, 0)}
    if draws == SHORT:
        limits["compile time"] = seconds, device.compile_seconds
    else:
        limits["launches"] = tile.launches, most_launches
        limits["bytes"] = moved, most_bytes
        limits["launch share"] = share, 0.1
    missed = [what for what, (value, most) in limits.items() if most is not None and value > most]
    scratch = compiled.memory_analysis().temp_size_in_bytes / 1e6
    cells = [name, f"{seconds:.0f}", f"{lanes:,}", f"{tile.launches:.0f}", f"{whole.waits:.0f}"]
    cells += [
        f"{moved:,.0f}",
        f"{scratch:,.0f}",
        f"{share:.0%}",
        f"{lanes / (busy + launching):.1e}",
    ]
    # A time depends on the machine, so it is only reported.
    allowed = REACHED.get(name, {}) | {"compile time": math.inf}
    worse = [what for what in missed if limits[what][0] > allowed.get(what, 0)]
    return [*cells, ", ".join(missed)], worse


def simulations(platform: str, there: Unchecked) -> Iterator[str]:
    """The row of one round of each simulation, on 8 × 8 sites."""
    place = jax.NamedSharding(jax.sharding.Mesh([there], "device"), jax.P())

    class Absent(Workers):
        def map(self, kernel: Unchecked, shared: Unchecked, own: Unchecked) -> NoReturn:
            def shape(a: Unchecked) -> jax.ShapeDtypeStruct:
                dtype = jax.dtypes.canonicalize_dtype(np.asarray(a).dtype)
                return jax.ShapeDtypeStruct(np.shape(a), dtype, sharding=place)

            lowered = self.compiled(kernel).lower(*jax.tree.map(shape, (shared, own)))
            raise _Compiled(lowered.compile())

    workers = Absent([there])
    for method, config in SIMULATIONS.items():
        start = time.perf_counter()
        with kernels_for(platform):
            simulation = make_plan(load_sweep(config | {"method": method}, ())).runs[0].make()
            progress = simulation.init(simulation.choose_settings(2000, None, workers))
            try:
                simulation.step(progress, 2000, workers)
            except _Compiled as done:
                scratch = done.args[0].memory_analysis().temp_size_in_bytes / 1e6
                yield f"| {method} | {time.perf_counter() - start:.0f} | {scratch:,.0f} |"


class _Compiled(Exception):
    """It ends a round that cannot be run, and holds its program."""


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.offline", description=__doc__)
    parser.add_argument("platform", choices=DEVICES)
    parser.add_argument("--only", nargs="+", choices=KINDS, default=list(KINDS), metavar="JOB")
    parser.add_argument("--long", action="store_true", help="of 10¹² draws, and not of 10⁶")
    parser.add_argument("--hold", action="store_true", help="fail if a count is over its budget")
    parser.add_argument("--simulations", action="store_true", help="compile those instead")
    options = parser.parse_args()
    if options.platform == "tpu" and has_a_route():
        # libtpu may ask a cloud's metadata server about its hardware.
        isolated = ["unshare", "--net", *["--map-root-user"] * bool(os.geteuid())]
        return subprocess.call(
            [*isolated, sys.executable, "-m", "benchmarks.offline", *sys.argv[1:]]
        )
    there, failed = absent_device(options.platform), False
    print(f"Compiled for one {DEVICES[options.platform].name} in float32, and not run.\n")
    if options.simulations:
        print("| method | compile, s | scratch, MB |\n|---|---|---|")
        print(*simulations(options.platform, there), sep="\n")
        return 0
    print(
        "| job | compile, s | draws in a tile | launches a tile | waits | bytes a draw "
        "| scratch, MB | launch share | modelled bound, draws/s | over budget |\n"
        + "|---" * 10
        + "|"
    )
    for name in options.only:
        cells, missed = report(name, options.platform, there, LONG if options.long else SHORT)
        print(f"| {' | '.join(cells)} |", flush=True)
        failed |= bool(missed)
    return int(options.hold and failed)


if __name__ == "__main__":
    sys.exit(main())
