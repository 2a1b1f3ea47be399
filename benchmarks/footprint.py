"""The command as a whole process: its wall time and its peak memory."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.harness import Effort, Row, timed
from fermiq_jax.bench.jobs import greens_function, hubbard

_PAPER = Path(__file__).parents[1] / "configs" / "paper.yaml"
# getrusage would count the memory of the process that started this one.
_WITH_PEAK = """
import atexit, re, fermiq_jax.cli.app as app
atexit.register(lambda: print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]))
app.main()
"""


def _python(folder: str, *words: str | Path) -> tuple[float, str]:
    """The folder is both the working directory and the cache of compiled kernels."""
    options = {
        "cwd": folder,
        "env": os.environ | {"FERMIQ_CACHE": folder},
        "stderr": subprocess.DEVNULL,
    }
    return timed(lambda: subprocess.check_output([sys.executable, *words], text=True, **options))


def start_up(effort: Effort) -> Iterator[Row]:
    times: dict[tuple[str, str], list[float]] = {}
    commands = {("--help", "≤ 0.5"): ["--help"]}
    if not effort.quick:
        for name in (("paper.yaml, first time", "≤ 15"), ("paper.yaml, again", "≤ 4")):
            commands[name] = ["run", str(_PAPER)]
    for _ in range(min(effort.repeats, 3)):
        with tempfile.TemporaryDirectory() as folder:
            for name, words in commands.items():
                times.setdefault(name, []).append(_python(folder, "-m", "fermiq_jax", *words)[0])
    for (code, target), values in times.items():
        yield Row("wall time", code, values, "s", target=target)


def memory(effort: Effort) -> Iterator[Row]:
    if effort.quick or sys.platform != "linux":
        return
    cases = {
        "M = 32, 2·10⁴ draws": (greens_function(32, precision="auto", samples=2e4), "≤ 1000"),
        "M = 32, 2·10⁵ draws": (greens_function(32, precision="auto", samples=2e5), "≤ 1000"),
        "Hubbard, M = 16": (hubbard(8) | {"samples": 500}, "≤ 2000"),
    }
    for code, (config, target) in cases.items():
        yield Row("peak memory", code, [peak_memory(config)], "MB", target=target)


def peak_memory(config: dict[str, object]) -> float:
    """In megabytes, on Linux."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "c.yaml").write_text(json.dumps(config))
        return int(_python(folder, "-c", _WITH_PEAK, "run", "c.yaml")[1].split()[-1]) * 1.024e-3
