"""Build a Linux wheel into dist/, have auditwheel check it, and run it with no compiler."""

import os
import shutil
import subprocess
import sys
import tempfile
import venv
import zipfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
_TRIAL = """
import shutil, fermiq_jax as fq
assert not any(map(shutil.which, ("c++", "g++", "clang++")))
state = {"type": "kitaev", "sites": 4, "pairing": 0.7, "beta": 1}
found = fq.run({"state": state, "estimate": "energy", "kernels": "native"}).estimates.energy
assert abs(found.mean - found.exact) < 4 * found.error
"""


def built(scratch: Path) -> Path:
    """With the oldest jaxlib's headers, as pyproject.toml asks."""
    subprocess.run(
        [sys.executable, "-m", "pip", "wheel", "-q", "--no-deps", "-w", scratch, ROOT], check=True
    )
    with zipfile.ZipFile(wheel := next(scratch.glob("*.whl"))) as archive:
        if failures := [name for name in archive.namelist() if name.endswith("failure.txt")]:
            sys.exit(f"Some kernels were not built: {archive.read(failures[0]).decode()}")
    return wheel


def repaired(wheel: Path) -> Path:
    """With the tag of the oldest systems that it suits."""
    programs = {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    folder = wheel.parent / "repaired"
    command = [sys.executable, "-m", "auditwheel", "repair", "-w", folder, wheel]
    subprocess.run(command, env=os.environ | programs, check=True)
    return next(folder.glob("*.whl"))


def try_out(wheel: Path, scratch: Path) -> None:
    venv.create(scratch / "fresh", symlinks=True)
    python = scratch / "fresh" / "bin" / "python"
    pins = ["-c", ROOT / "constraints.txt"] * (sys.version_info < (3, 14))
    install = ["install", "-q", "--no-compile", "--only-binary=:all:", *pins, wheel]
    subprocess.run([sys.executable, "-m", "pip", "--python", python, *install], check=True)
    subprocess.run(
        [python, "-c", _TRIAL], cwd=scratch, env={"PATH": str(python.parent)}, check=True
    )


if __name__ == "__main__":
    if sys.platform != "linux":
        sys.exit("This builds a wheel for Linux. On other systems, use pip wheel or cibuildwheel.")
    with tempfile.TemporaryDirectory() as temporary:
        portable = repaired(built(Path(temporary)))
        try_out(portable, Path(temporary))
        (ROOT / "dist").mkdir(exist_ok=True)
        shutil.copy(portable, ROOT / "dist")
    print(f"Wrote dist/{portable.name}. It ran its native kernels with no compiler.")
