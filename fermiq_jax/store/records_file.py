"""Measurement records in .npz files, read a batch at a time."""

import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import jax
import numpy as np
from numpy.lib import format as npy

from fermiq_jax import limits
from fermiq_jax.engine.samplers import Sampler
from fermiq_jax.engine.stored import Stored, padded, rows_in_a_batch
from fermiq_jax.errors import InputError
from fermiq_jax.experiment.records import Records, check_record_shapes, signed_permutations
from fermiq_jax.files.atomic import replacing
from fermiq_jax.files.containers import NPZ_ERRORS
from fermiq_jax.files.text import existing_file
from fermiq_jax.spaces.phase_space import PhaseSpace
from fermiq_jax.store.versions import FORMATS, require_known


class _Member:
    """One array of an archive."""

    def __init__(self, archive: zipfile.ZipFile, name: str) -> None:
        self.file = archive.open(name)
        old = npy.read_magic(self.file) == (1, 0)
        read_header = npy.read_array_header_1_0 if old else npy.read_array_header_2_0
        self.shape, by_columns, self.dtype = read_header(self.file)
        if self.dtype.kind not in "biufc":
            raise InputError(f"{name} holds text or pickled objects; save arrays of numbers")
        self.offset, self.whole = self.file.tell(), None
        self.row_bytes = math.prod(self.shape[1:]) * self.dtype.itemsize
        size = math.prod(self.shape) * self.dtype.itemsize
        if archive.getinfo(name).file_size < self.offset + size:
            raise EOFError(f"{name} is cut short")
        if by_columns:
            what = f"the size of {name}, which is in Fortran order and so cannot be streamed,"
            limits.require(size, limits.ARRAY_BYTES, what)
            self.whole = np.frombuffer(self.file.read(size), self.dtype).reshape(self.shape[::-1]).T

    def rows(self, start: int, stop: int) -> np.ndarray:
        if self.whole is not None:
            return self.whole[start:stop]
        self.file.seek(self.offset + start * self.row_bytes)
        data = self.file.read((stop - start) * self.row_bytes)
        return np.frombuffer(data, self.dtype).reshape(stop - start, *self.shape[1:])


class RecordFile(Stored):
    def __init__(self, path: str | Path, order: str) -> None:
        self.path, self.order = existing_file(path), order
        with self._naming_file():
            archive = zipfile.ZipFile(self.path)
            names = {name.lower().removesuffix(".npy"): name for name in archive.namelist()}
            if "format" in names:
                require_known(_Member(archive, names["format"]).rows(0, 1)[0], "records", "it")
            wanted = ["rotations"] if "rotations" in names else ["permutations", "signs"]
            if not {*wanted, "bits"} <= names.keys():
                found = ", ".join(list(names)[:10]) or "nothing"
                raise InputError(f"it holds {found}, but needs arrays named rotations and bits")
            self.rotations = [_Member(archive, names[name]) for name in wanted]
            self.bits = _Member(archive, names["bits"])
            for member in self.rotations:
                check_record_shapes(member.shape, self.bits.shape)
        self.read(0, 1)

    def __len__(self) -> int:
        return self.bits.shape[0]

    def read(self, start: int, stop: int) -> Records:
        with self._naming_file():
            first, *signs = (member.rows(start, stop) for member in self.rotations)
            rotations = signed_permutations(first, signs[0], start) if signs else first
            return Records(rotations, self.bits.rows(start, stop), self.order, first=start)

    @property
    def space(self) -> PhaseSpace:
        return PhaseSpace.pure(self.bits.shape[1])

    @property
    def batch_rows(self) -> int:
        return rows_in_a_batch(self.space.point.size)

    def batches(self) -> Iterator[Records]:
        for start in range(0, len(self), self.batch_rows):
            yield self.read(start, min(start + self.batch_rows, len(self)))

    def sampler(self, start: int, stop: int) -> Sampler:
        rows = min(len(self), self.batch_rows)
        shots = self.read(start, stop).sampler(0, stop - start)
        return jax.tree.map(lambda a: padded(np.asarray(a), rows), shots)

    @contextmanager
    def _naming_file(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        except NPZ_ERRORS as error:
            problem = f"is damaged, or not an .npz file ({error})"
            raise InputError(f"{self.path} {problem}; save it with numpy.savez") from None


def open_records(path: str | Path, order: str = "block") -> RecordFile:
    """An .npz file of `rotations` and `bits`, shaped as for `Records`, for any estimator to stream.

    `permutations` and `signs`, as in `Records.from_permutations`, may replace `rotations`.

    >>> np.savez("one.npz", rotations=[np.eye(2)], bits=[[1]])
    >>> records = fq.open_records("one.npz")
    >>> len(records), records.space
    (1, PhaseSpace(modes=1, k='pure', s=0.0))
    """
    return RecordFile(path, order)


def save_records(path: str | Path, records: Records) -> None:
    """Write `rotations`, (T, 2M, 2M) or (T, 2M), and `bits`, (T, M), to an .npz in block order.

    >>> fq.save_records("two.npz", fq.Records([np.eye(2), -np.eye(2)], [[1], [0]]))
    >>> len(fq.open_records("two.npz"))
    2
    """
    rotations, bits = np.asarray(records.rotations), np.asarray(records.bits, np.uint8)
    with replacing(Path(path)) as file:
        np.savez(file, format=FORMATS["records"], rotations=rotations, bits=bits)
