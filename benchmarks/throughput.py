"""The headline jobs, beside NumPy, plain JAX and C."""

from collections.abc import Iterator
from typing import Any

import jax

from benchmarks import baselines, plain_jax, yardstick
from benchmarks.harness import Effort, Row, chain, run_rate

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
    return max(10**6 // modes**3, 512)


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
    changes = {
        "direct": ({"method": "direct"}, "≥ 0.5"),
        "k = 0.5": ({"k": 0.5}, "≥ 0.67"),
        "s = 5": ({"s": 5}, ""),
        "one device": ({"devices": 1}, "≤ 0.625" if jax.device_count() == 2 else ""),
    }
    for modes in (3,) if effort.quick else (3, 8, 32):
        job = f"greens_function, M = {modes}"
        yield (usual := run_rate(job, "importance", greens_function(modes), pilot(modes), effort))
        for code, (change, target) in (
            list(changes.items())[1:2] if effort.quick else changes.items()
        ):
            row = run_rate(job, code, greens_function(modes, **change), pilot(modes), effort)
            yield row.beside(usual, target)


def scaling(effort: Effort) -> Iterator[Row]:
    """Time per draw over M³. The sizes straddle each change of kernel."""
    sizes = (3,) if effort.quick else (16, 24, 32, 40, 41, 48, 49, 64, 96, 128)
    brief = Effort(effort.seconds, min(effort.repeats, 3), effort.quick)
    for precision in precisions(effort):
        first = None
        for modes in sizes:
            config = greens_function(modes, precision=precision)
            row = run_rate(f"scaling, {precision}", f"M = {modes}", config, pilot(modes), brief)
            row.values, row.unit = [1e9 / rate / modes**3 for rate in row.values], "ns/M³"
            yield row if first is None else row.beside(first, "≤ 1")
            first = first or row
