"""Rows of an array in an .npz file, in any order and in bounded memory."""

import copy
import functools
import math
import struct
import tempfile
import weakref
import zipfile
from pathlib import Path

import numpy as np
from jaxtyping import Int

from fermiq_jax.common import limits
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.errors import InputError
from fermiq_jax.inputs.containers import npy_header

_CACHED_BYTES = 2**25
_WINDOW_BYTES = 2**24


class Member:
    """Indexed along its first axis, by a slice or an array. Its checksum is tested on first use."""

    def __init__(self, path: Path, name: str) -> None:
        self.path = path
        self.name = name
        with zipfile.ZipFile(path) as archive, archive.open(name) as file:
            self.shape, self.by_columns, self.dtype = npy_header(file)
            self.header = file.tell()
            self.entry = archive.getinfo(name)
        if self.dtype.kind not in "biufc":
            raise InputError(f"{name} holds text or pickled objects; save arrays of numbers")
        self.size = math.prod(self.shape) * self.dtype.itemsize
        if self.entry.file_size < self.header + self.size:
            raise EOFError(f"{name} is cut short")
        if self.by_columns:
            what = f"the size of {name}, which is in Fortran order and so cannot be streamed,"
            limits.require(self.size, limits.ARRAY_BYTES, what)
        self.stored_shape = self.shape

    def __len__(self) -> int:
        return self.shape[0]

    def whole(self) -> np.ndarray:
        limits.require(self.size, limits.ARRAY_BYTES, f"the size of {self.name} in bytes")
        return self._whole.reshape(self.shape)

    def reshape(self, *shape: int) -> "Member":
        """The same numbers, in C's order."""
        other = copy.copy(self)
        other.shape = shape
        return other

    def __getitem__(self, rows: slice | Int[np.ndarray, "count"]) -> np.ndarray:
        if self.by_columns or self.size <= _CACHED_BYTES:
            return self._whole.reshape(self.shape)[rows]
        if isinstance(rows, slice):
            return np.array(self._mapped(*rows.indices(len(self))[:2]))
        found = np.empty((len(rows), *self.shape[1:]), self.dtype)
        # A window at a time is mapped, so that the pages touched do not add up.
        step = max(_WINDOW_BYTES * len(self) // self.size, 1)
        order = np.argsort(rows, kind="stable")
        for part in np.split(order, np.flatnonzero(np.diff(rows[order] // step)) + 1):
            start = int(rows[part[0]])
            found[part] = self._mapped(start, int(rows[part[-1]]) + 1)[rows[part] - start]
        return found

    @functools.cached_property
    def _whole(self) -> np.ndarray:
        with zipfile.ZipFile(self.path) as archive:
            flat = np.frombuffer(archive.read(self.name), self.dtype, -1, self.header)
        shape = self.stored_shape
        order = "F" if self.by_columns else "C"
        return np.ascontiguousarray(flat[: math.prod(shape)].reshape(shape, order=order))  # type: ignore[call-overload]

    @functools.cached_property
    def _source(self) -> tuple[Unchecked, int]:
        """Where the numbers lie unpacked: the archive itself, or else a temporary file."""
        packed = self.entry.compress_type != zipfile.ZIP_STORED
        spool = tempfile.TemporaryFile() if packed else None  # noqa: SIM115
        with zipfile.ZipFile(self.path) as archive, archive.open(self.name) as file:
            while data := file.read(2**20):
                if spool:
                    spool.write(data)
        if spool:
            spool.flush()
            weakref.finalize(self, spool.close)
            return spool, self.header
        with self.path.open("rb") as raw:
            # A local header is 30 bytes, and ends with the lengths of two fields that follow it.
            raw.seek(self.entry.header_offset + 26)
            return self.path, sum(struct.unpack("<HH", raw.read(4))) + raw.tell() + self.header

    def _mapped(self, start: int, stop: int) -> np.ndarray:
        source, offset = self._source
        shape = (stop - start, *self.shape[1:])
        return np.memmap(source, self.dtype, "r", offset + start * (self.size // len(self)), shape)
