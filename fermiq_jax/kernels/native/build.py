"""Compiling the C++ kernels. It imports nothing of fermiq's, so that an installer can run it."""

import hashlib
import importlib.util
import os
import platform
import shlex
import shutil
import subprocess
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

SOURCES = Path(__file__).parent
FAILURE_FILE = "failure.txt"
# GCC's generic tuning splits a chain of multiply-adds into products and sums.
_FUSING = ["-mfma", "-mtune=skylake"]
# From the narrowest vectors to the widest.
BUILDS = {
    "baseline": [],
    "avx2": [*_FUSING, "-mavx2"],
    "avx512": [*_FUSING, *(f"-mavx512{part}" for part in ("f", "bw", "dq", "vl"))],
}
_FLAGS = "-std=c++17 -O3 -fno-math-errno -ffp-contract=fast -fPIC -shared -fvisibility=hidden"
# A compiler newer than ours may warn of more, which must not cost a user the kernels.
STRICT = ("-Wall", "-Wextra", "-Wshadow", "-Werror")


class BuildError(Exception):
    pass


def library_name(build: str) -> str:
    """It holds a digest of the sources, so a library left from other sources is never loaded."""
    digest = hashlib.sha256()
    for path in sorted([*SOURCES.glob("*.h"), *SOURCES.glob("*.cc")]):
        digest.update(path.read_bytes())
    return f"fermiq-{build}-{digest.hexdigest()[:12]}.so"


def compiler() -> list[str]:
    for command in [os.environ["CXX"]] if os.environ.get("CXX") else ["c++", "g++", "clang++"]:
        if shutil.which((words := shlex.split(command))[0]):
            return words
    raise BuildError("no C++ compiler was found")


def xla_headers() -> Path:
    found = importlib.util.find_spec("jaxlib")
    if found is None or found.origin is None:
        raise BuildError("jaxlib, whose headers the kernels need, was not found")
    return Path(found.origin).with_name("include")


def for_this_machine() -> list[str]:
    return list(BUILDS) if platform.machine().lower() in ("x86_64", "amd64") else ["baseline"]


def compile_one(folder: Path, build: str, flags: Sequence[str] = ()) -> Path:
    library = folder / library_name(build)
    command = [*compiler(), *_FLAGS.split(), *BUILDS[build], *flags, "-isystem", str(xla_headers())]
    done = subprocess.run(
        [*command, str(SOURCES / "kernels.cc"), "-o", str(library)],
        capture_output=True,
        text=True,
        errors="replace",
    )
    if done.returncode:
        errors = [line for line in done.stderr.splitlines() if "error" in line]
        raise BuildError(f"the compiler failed ({errors[0] if errors else 'with no message'})")
    return library


def compile_all(folder: Path, flags: Sequence[str] = ()) -> list[Path]:
    """The files written: a library for each width, or else one that says why there is none."""
    for old in (*folder.glob("fermiq-*.so"), folder / FAILURE_FILE):
        old.unlink(missing_ok=True)
    with ThreadPoolExecutor() as pool:
        jobs = [pool.submit(compile_one, folder, build, flags) for build in for_this_machine()]
    if (failure := jobs[0].exception()) is None:
        return [job.result() for job in jobs if job.exception() is None]
    (folder / FAILURE_FILE).write_text(str(failure), "utf-8")
    return [folder / FAILURE_FILE]
