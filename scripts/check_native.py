"""Check the C++ kernels: their format, their warnings, and their tests under the sanitizers."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from fermiq_jax.kernels.cuda import nvrtc
from fermiq_jax.kernels.native import build

ROOT = Path(__file__).resolve().parents[1]
SANITIZERS = ["-O1", "-g1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


def main() -> int:
    sources = [
        *build.SOURCES.glob("*.h"),
        *build.SOURCES.glob("*.cc"),
        *nvrtc.SOURCES.glob("*.cu*"),
    ]
    formatter = Path(sys.executable).with_name("clang-format")
    if subprocess.call([formatter, "--dry-run", "--Werror", *sources]):
        return 1
    try:
        compiler = build.compiler()
    except build.BuildError as error:
        print(f"The kernels are not checked, as {error}.")
        return 0
    with tempfile.TemporaryDirectory() as folder:
        for name in ("fermiq_jax", "tests"):
            shutil.copytree(ROOT / name, Path(folder, name))
        shutil.copy(ROOT / "pyproject.toml", folder)
        place = Path(folder, build.SOURCES.relative_to(ROOT))
        files = build.compile_all(place, [*build.STRICT, *SANITIZERS])
        if files[-1].name == build.FAILURE_FILE:
            sys.exit(files[-1].read_text("utf-8"))
        # Python was not built with the sanitizer, so its runtime must be loaded first.
        runtimes = (
            subprocess.check_output([*compiler, f"-print-file-name={name}"], text=True).strip()
            for name in ("libasan.so", "libstdc++.so")
        )
        # A stack for each of XLA's allocations would take most of the time.
        options = "detect_leaks=0:malloc_context_size=0:quarantine_size_mb=16"
        variables = {"LD_PRELOAD": " ".join(runtimes), "ASAN_OPTIONS": options}
        print("Under the sanitizers:", *(file.name for file in files), flush=True)
        tests = [
            sys.executable,
            "-m",
            "pytest",
            "-q",
            "-s",
            "-n",
            "2",
            "tests/kernels/test_native.py",
            "tests/simulate/test_native_kernels.py",
        ]
        return subprocess.call(tests, cwd=folder, env=os.environ | variables)


if __name__ == "__main__":
    sys.exit(main())
