"""The folder of compiled kernels: private, bounded, and rid of entries that a kill has torn."""

import hashlib
import os
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from fermiq_jax.common.text import complain

LARGEST_BYTES = 2**30

# An entry is named by its function and a SHA-256 digest. Nothing else in the folder is ours.
_ENTRY = re.compile(r"((?:p?jit|cuda)_.*)-[0-9a-f]{64}-cache")


def private_folder() -> Path | None:
    """Whoever can write to the cache can run code, so it must be the user's alone."""
    chosen = os.environ.get("FERMIQ_CACHE")
    if chosen in ("", "off"):
        return None
    try:
        base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        path = Path(chosen) if chosen else Path(base, "fermiq")
        path.mkdir(0o700, parents=True, exist_ok=True)
        status = path.stat()
    except (OSError, RuntimeError):
        return None
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        complain("warning", f"others can write to {path}, so it is not used; chmod 700 it")
        return None
    return path


def kept(name: str, recipe: str, make: Callable[[], bytes]) -> bytes:
    """What `make` gives, or gave before for this recipe. A torn entry is made again."""
    if (folder := private_folder()) is None:
        return make()
    path = folder / f"{name}-{hashlib.sha256(recipe.encode()).hexdigest()}-cache"
    with suppress(OSError):
        stored = path.read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    made = make()
    with suppress(OSError):
        path.write_bytes(hashlib.sha256(made).digest() + made)
    return made


def prune(folder: Path) -> None:
    """Drop the entries least lately used. Other runs may be doing the same."""
    entries = []
    size = 0
    for path, _ in _entries(folder):
        with suppress(OSError):
            entries.append((path.stat(), path))
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_atime):
        if (size := size + status.st_size) > LARGEST_BYTES:
            with suppress(OSError):
                path.unlink()


def drop_torn(warning: str) -> None:
    """JAX never replaces an entry that it cannot read, and names only its function."""
    match = re.match(r"Error reading .*? for '([\w.<>-]+)'", warning)
    if match and (folder := private_folder()):
        for path in (path for path, function in _entries(folder) if function == match[1]):
            with suppress(OSError):
                path.unlink()


def _entries(folder: Path) -> list[tuple[Path, str]]:
    """Its files, each with the name of its function."""
    matches = ((path, _ENTRY.fullmatch(path.name)) for path in folder.glob("*-cache"))
    return [(path, match[1]) for path, match in matches if match]
