"""Monte Carlo sampling of fermionic Q-functions, in JAX.

Names load on first use, so the command answers at once and chooses devices before JAX starts.
"""

import ast
import importlib
from pathlib import Path

from fermiq_jax.common import moved
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.version import __version__ as __version__

_HOMES = {
    alias.name: str(line.module)
    for line in ast.parse(Path(__file__).with_suffix(".pyi").read_bytes()).body
    if isinstance(line, ast.ImportFrom)
    for alias in line.names
}

__all__ = sorted(_HOMES.keys() - {"__version__", "errors"})
moved.install()


def __getattr__(name: str) -> Unchecked:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    home = importlib.import_module(_HOMES[name])
    return vars(home).get(name) or importlib.import_module(f"{_HOMES[name]}.{name}")


def __dir__() -> list[str]:
    return list(_HOMES)
