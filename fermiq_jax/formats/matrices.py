"""Vectors and matrices from .npy, .csv and .txt files."""

import math
import tokenize
from pathlib import Path

import numpy as np
from jaxtyping import Inexact

from fermiq_jax import limits
from fermiq_jax.errors import InputError
from fermiq_jax.formats.tables import Table, counts_up, parse_table
from fermiq_jax.formats.text import existing_file, read_text

NPY_ERRORS = (ValueError, OSError, EOFError, SyntaxError, TypeError, tokenize.TokenError)


def read_array(path: str | Path, axes: int, longest: int) -> Inexact[np.ndarray, "..."]:
    """A vector (1 axis), a square matrix (2) or a stack of them (3), with sides up to `longest`."""
    path = existing_file(path)
    with path.open("rb") as file:
        magic = file.read(6)
    if magic.startswith(b"PK\x03\x04"):
        raise InputError(f"{path} is an archive (.npz or .xlsx); save one array as .npy or .csv")
    if magic == b"\x93NUMPY":
        array = _map_npy(path)
    else:
        table = parse_table(read_text(path, limits.TEXT_BYTES), path, square=axes > 1)
        array = _vector(table, path) if axes == 1 else _matrices(table, axes)
    if axes == 1 and array.size == max(array.shape, default=1):
        array = array.reshape(-1)
    if axes == 3 and array.ndim == 2:
        array = array[None]
    if array.ndim != axes or not array.size or (axes > 1 and array.shape[-1] != array.shape[-2]):
        wanted = ("a vector", "a square matrix", "a stack of square matrices")[axes - 1]
        raise InputError(f"{path} holds an array of shape {array.shape}; it must be {wanted}")
    if array.shape[-1] > longest:
        modes = f" ({math.log2(longest):.0f} modes)" if longest > 2 * limits.MODES else ""
        raise InputError(
            f"{path} has size {array.shape[-1]:,}, and the limit is {longest:,}{modes}; use less"
        )
    limits.require(16 * array.size, limits.ARRAY_BYTES, f"the size of {path} in bytes")
    array = np.array(array, complex if array.dtype.kind == "c" else float)
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0].tolist()
        raise InputError(f"{path}: entry {where} (from 0) is NaN or infinite; give finite numbers")
    return array if array.imag.any() else array.real


def _map_npy(path: Path) -> np.ndarray:
    """Mapped, so that its shape can be refused before it is read."""
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except NPY_ERRORS as error:
        if "object" in str(error):
            problem = "holds pickled objects, which could run code"
        else:
            problem = f"is damaged or too large ({error})"
        raise InputError(f"{path} {problem}; save an array of numbers with numpy.save") from None
    if array.dtype.kind not in "biufc":
        raise InputError(f"{path} holds {array.dtype}; save an array of numbers with numpy.save")
    return array


def _matrices(table: Table, axes: int) -> np.ndarray:
    """Without the row or column of indices that pandas writes."""
    values = table.values
    rows, columns = values.shape
    if rows == columns + 1 and counts_up(values[0]):
        return values[1:]
    if columns == rows + 1 and rows > 1 and counts_up(values[:, 0]):
        return values[:, 1:]
    return values.reshape(-1, columns, columns) if axes == 3 and not rows % columns else values


def _vector(table: Table, path: Path) -> np.ndarray:
    values = table.values
    if len(values) == 1 or values.shape[1] == 1:
        return values
    whole = table.separator == "," and not table.headings and (values == values.real.round()).all()
    starts = ([name[:2] for name in heading[-2:]] for heading in table.headings)
    parts = next((pair for pair in starts if sorted(pair) == ["im", "re"]), [])
    if values.shape[1] == 2 + bool(parts) and counts_up(values[:, 0]) and not whole:
        values = values[:, 1:]
    if values.shape[1] == 2 and parts:
        return values[:, parts.index("re")] + 1j * values[:, parts.index("im")]
    if values.shape[1] == 2:
        meanings = "decimal commas, " if whole else ""
        raise InputError(
            f"{path} has two columns, which could be {meanings}real and imaginary parts, or two "
            "vectors; head them real and imag, or write one column with decimal points"
        )
    return values
