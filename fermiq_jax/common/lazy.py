"""Packages whose public names load on first use."""

import ast
import importlib.util
from collections.abc import Callable
from pathlib import Path

from fermiq_jax.common.foreign import Unchecked


def from_stub(
    package: str, file: str
) -> tuple[list[str], Callable[[str], Unchecked], Callable[[], list[str]]]:
    """`__all__`, `__getattr__` and `__dir__`, for the package's modules and its stub's names."""
    homes = {
        alias.name: str(line.module)
        for line in ast.parse(Path(file).with_suffix(".pyi").read_bytes()).body
        if isinstance(line, ast.ImportFrom)
        for alias in line.names
    }

    def load(name: str) -> Unchecked:
        home = importlib.import_module(homes.get(name, package))
        if name in vars(home):
            return vars(home)[name]
        module = f"{home.__name__}.{name}"
        if name.isidentifier() and importlib.util.find_spec(module):
            return importlib.import_module(module)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return sorted(homes), load, lambda: list(homes)
