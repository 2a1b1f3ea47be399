"""The headline jobs, beside NumPy, plain JAX and C."""

from collections.abc import Iterator
from typing import Any

import jax

from benchmarks import baselines, plain_jax, yardstick
from benchmarks.harness import BatchRate, Effort, Row, chain, in_turns, run_rate
from fermiq_jax.kernels.tiling import CPU_LARGEST_SWEPT

# The least multiples of NumPy that are wanted, in float32 and in float64.
TARGETS = {
    ("rejection", 3): (150, 80),
    ("greens_function", 3): (50, 30),
    ("greens_function", 8): (16, 9),
    ("greens_function", 32): (5, 2.5),
}


def precisions(effort: Effort) -> tuple[str, ...]:
    single = effort.quick or jax.default_backend() == "tpu"
    return ("float32",) if single else ("float32", "float64")


def greens_function(modes: int, **changes: Any) -> dict[str, Any]:
    config = {"state": chain(modes), "estimate": "greens_function", "method": "importance"}
    return config | {"precision": "float32"} | changes


def pilot(modes: int) -> int:
    return max(10**6 // modes**3, 256)


def headline(effort: Effort) -> Iterator[Row]:
    for (name, modes), targets in list(TARGETS.items())[: 2 if effort.quick else None]:
        job, config, draws = f"{name}, M = {modes}", greens_function(modes), pilot(modes)
        if name == "rejection":
            config, draws = {"modes": modes, "estimate": "volume", "method": name}, 10**6
        rates = [baselines.rate(getattr(baselines, name), modes, 1) for _ in range(effort.repeats)]
        yield (numpy := Row(job, "NumPy", rates))
        for precision, target in zip(precisions(effort), targets, strict=False):
            ours = run_rate(
                job, f"fermiq {precision}", config | {"precision": precision}, draws, effort
            )
            yield ours.beside(numpy, f"≥ {target}")
        yield plain_jax.rate(job, name, modes, effort).beside(numpy)
        if (limit := yardstick.rate(job, name, modes, effort)) is not None:
            yield limit.beside(numpy)


def variants(effort: Effort) -> Iterator[Row]:
    changes: dict[str, tuple[dict[str, Any], str]] = {
        "importance": ({}, ""),
        "k = 0.5": ({"k": 0.5}, "≥ 0.67"),
    }
    if not effort.quick:
        changes["direct"] = {"method": "direct"}, "≥ 0.5"
        changes["s = 5"] = {"s": 5}, ""
        changes["one device"] = {"devices": 1}, "≤ 0.625" if jax.device_count() == 2 else ""
    for modes in (3,) if effort.quick else (3, 8, 32):
        job = f"variants, M = {modes}"
        rates = [
            BatchRate(job, code, greens_function(modes, **change), pilot(modes), effort)
            for code, (change, _) in changes.items()
        ]
        usual, *others = in_turns(rates, effort)
        yield usual
        yield from (row.beside(usual, changes[row.code][1]) for row in others)


def scaling(effort: Effort) -> Iterator[Row]:
    """Time per draw over M³. The sizes straddle the change of kernel."""
    for precision in precisions(effort):
        last = CPU_LARGEST_SWEPT[precision] // 2
        sizes = (3,) if effort.quick else (16, 32, last, last + 1, 64, 128)
        configs = {modes: greens_function(modes, precision=precision) for modes in sizes}
        job = f"scaling, {precision}"
        rates = [BatchRate(job, f"M = {m}", c, pilot(m), effort) for m, c in configs.items()]
        rows = in_turns(rates, effort)
        for modes, row in zip(sizes, rows, strict=True):
            row.values, row.unit = [1e9 / rate / modes**3 for rate in row.values], "ns/M³"
            yield row if row is rows[0] else row.beside(rows[0], "≤ 1")
