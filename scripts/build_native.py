"""Build the C++ kernels. An installer runs this as a hook, and a failure costs only speed.

Run by hand, it rebuilds them in the clone, with warnings as errors.
"""

import runpy
import shutil
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

PLACE = "fermiq_jax/kernels/native"
BUILD = runpy.run_path(str(Path(__file__).resolve().parents[1] / PLACE / "build.py"))


class NativeKernels(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self.scratch = Path(tempfile.mkdtemp())
        if version == "editable":
            BUILD["compile_all"](BUILD["SOURCES"])
            return
        files = BUILD["compile_all"](self.scratch)
        build_data["force_include"] |= {str(file): f"{PLACE}/{file.name}" for file in files}
        if files[0].suffix == ".so":
            # The libraries do not use Python's interface, so one wheel serves every version.
            system = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data |= {"pure_python": False, "tag": f"py3-none-{system}"}

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        shutil.rmtree(self.scratch)


if __name__ == "__main__":
    first, *others = BUILD["compile_all"](BUILD["SOURCES"], BUILD["STRICT"])
    if first.suffix != ".so":
        sys.exit(first.read_text("utf-8"))
    print(*(file.name for file in (first, *others)), sep="\n")
