"""Run the quick tests with each requirement at the lowest version that pyproject.toml allows.

It makes the environment .venv-lowest, and needs only Python 3.11.
"""

import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
TOOLS = ["pytest", "pytest-xdist", "hypothesis", "jsonschema", "pandas", "pfapack"]
QUICK = ["tests/config", "tests/files", "tests/store", "tests/runs/test_resuming.py"]
QUICK += ["tests/test_docs.py", "tests/experiment/test_settings.py"]


def main() -> int:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    lowest = [line.replace(">=", "==") for line in project["dependencies"]]
    venv.create(folder := ROOT / ".venv-lowest", with_pip=True)
    python = folder / ("Scripts" if sys.platform == "win32" else "bin") / "python"
    install = [python, "-m", "pip", "install", "-q", "-e", ".", *lowest, *TOOLS]
    tests = [
        python,
        "-m",
        "pytest",
        "-q",
        "-n",
        "2",
        "-k",
        "not experiments.md and not molecules.md",
        *(sys.argv[1:] or QUICK),
    ]
    return subprocess.call(install, cwd=ROOT) or subprocess.call(tests, cwd=ROOT)


if __name__ == "__main__":
    sys.exit(main())
