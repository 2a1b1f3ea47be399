"""A design on disk: design.npz, and one file for each circuit."""

import os
import shutil
import tempfile
import zipfile
from pathlib import Path

import numpy as np

from fermiq_jax.common import limits
from fermiq_jax.common.foreign import Json
from fermiq_jax.errors import InputError
from fermiq_jax.experiment.designs import Design
from fermiq_jax.experiment.ensembles.ensemble import ensemble_named
from fermiq_jax.inputs.containers import NPZ_ERRORS
from fermiq_jax.inputs.text import existing_file
from fermiq_jax.store.atomic import replacing
from fermiq_jax.store.versions import FORMATS, require_known

DESIGN_FILE = "design.npz"


def save_design(folder: str | Path, design: Design) -> None:
    """Write design.npz and circuits/NUMBER.qasm, as `fermiq design` does.

    Args:
        folder: Where to write.
        design: The design.

    Raises:
        InputError: If the folder holds a design already, or the disk has no room.

    >>> fq.save_design("plan", fq.experiment.design(key, 2, 12))
    >>> sorted(path.name for path in Path("plan/circuits").iterdir())[:2]
    ['00.qasm', '01.qasm']
    """
    folder = Path(folder).expanduser()
    digits = len(str(len(design) - 1))
    for path in (folder / DESIGN_FILE, folder / "circuits"):
        if os.path.lexists(path):
            raise InputError(f"{path} exists, and may belong to counts; name another folder")
    limits.require(len(design), limits.CIRCUITS, "the number of circuits to write", "settings")
    folder.mkdir(parents=True, exist_ok=True)
    # Each circuit takes a block of the disk, or about 80 bytes for each pair of modes.
    if len(design) * (4096 + 80 * design.modes**2) > shutil.disk_usage(folder).free:
        raise InputError(f"the circuits would not fit in {folder}; make room, or use fewer")
    with tempfile.TemporaryDirectory(prefix=".circuits-", dir=folder) as scratch:
        (draft := Path(scratch, "circuits")).mkdir()
        for index in range(len(design)):
            (draft / f"{index:0{digits}}.qasm").write_bytes(design.qasm(index).encode())
        draft.rename(folder / "circuits")
    with replacing(folder / DESIGN_FILE) as file:
        arrays: Json = {design.kind.array: design.rotations}
        np.savez(file, format=FORMATS["design"], ensemble=design.ensemble, **arrays)


def open_design(folder: str | Path) -> Design:
    """Read a design back.

    Args:
        folder: One that `fermiq design` wrote, or its design.npz.

    Returns:
        The design.

    Raises:
        InputError: If the file is missing, damaged, or of a newer format.

    >>> fq.save_design("plan", fq.experiment.design(key, 2, 12))
    >>> len(fq.open_design("plan"))
    12
    """
    path = Path(folder).expanduser()
    path = existing_file(path / DESIGN_FILE if path.is_dir() else path)
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(entry.file_size for entry in archive.infolist())
        limits.require(size, limits.ARRAY_BYTES, f"the size of {path} in bytes")
        with np.load(path, allow_pickle=False) as arrays:
            require_known(arrays["format"][()], "design", path)
            ensemble = str(arrays["ensemble"])
            rotations = arrays[ensemble_named(ensemble).array]
        if rotations.ndim < 2:
            raise ValueError(ensemble)
    except InputError:
        raise
    except NPZ_ERRORS:
        raise InputError(f"{path} is damaged, or not a fermiq design; restore a copy") from None
    return Design(ensemble, rotations)
