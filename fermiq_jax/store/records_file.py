"""Opening and saving records of any kind, as .npz files.

Pooled jobs and the runs of a remedy are stored as whole files within the file. A subsystem or a
later time is stored as the records of the whole, with the map that leads from those.
"""

import io
import re
import tempfile
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

from fermiq_jax.common import foreign
from fermiq_jax.common.arrays import concrete
from fermiq_jax.common.digits import with_digits
from fermiq_jax.common.foreign import Json
from fermiq_jax.engine.inverted import Inverted, Part
from fermiq_jax.engine.stored import Mapped, Stored
from fermiq_jax.errors import InputError
from fermiq_jax.experiment.chosen.records import ChosenRecords
from fermiq_jax.experiment.ensembles.orbital import as_given
from fermiq_jax.experiment.mitigation.extrapolation import ExtrapolatedRecords, extrapolated
from fermiq_jax.experiment.mitigation.mitigated import as_run
from fermiq_jax.experiment.mitigation.training import TrainedRecords
from fermiq_jax.experiment.pooling import PooledRecords, pooled
from fermiq_jax.experiment.random.records import CorrectedRecords, Records
from fermiq_jax.inputs.archive import Member
from fermiq_jax.inputs.containers import NPZ_ERRORS
from fermiq_jax.inputs.text import existing_file
from fermiq_jax.spaces.ci_layout import Electrons
from fermiq_jax.store.atomic import replacing
from fermiq_jax.store.chosen_file import chosen_arrays, open_chosen, readout_arrays, readout_from
from fermiq_jax.store.design_file import whole_archive
from fermiq_jax.store.shadows_file import INDEXES, RecordFile
from fermiq_jax.store.twin_file import state_arrays, state_from
from fermiq_jax.store.versions import FORMATS


def open_records(
    path: str | Path, order: str = "block", electrons: int | Sequence[int] | None = None
) -> Stored:
    """Records in an .npz file, for any estimator. Those of random settings are streamed.

    Args:
        path: A file of `bits` beside `rotations`, or `permutations` and `signs`, or `unitaries`,
            shaped as `Records` takes them. It may hold `setting`, `counts` and `electrons`.
        order: That of its Majoranas, "block" or "interleaved".
        electrons: For unitaries, if the file does not say.

    Returns:
        Stored records.

    Raises:
        InputError: If an array is missing or has the wrong shape, or the file is damaged.

    >>> np.savez("one.npz", rotations=[np.eye(2)], bits=[[1]])
    >>> records = fq.open_records("one.npz")
    >>> len(records), records.space
    (1, PhaseSpace(modes=1, k='pure', s=0.0))
    """
    path = existing_file(path)
    names: list[str] = []
    with suppress(*NPZ_ERRORS), zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    own = {n[:-4]: n for n in names if n[:-4] in ("readout", "readout_errors", "kept", "map")}
    if jobs := sorted(name for name in names if re.fullmatch(r"job_\d+\.npy", name)):
        records: Stored = pooled([_job(path, name, electrons) for name in jobs])
    elif runs := sorted(name for name in names if re.fullmatch(r"run_\d+\.npy", name)):
        records = _mitigated(path, [as_run(_job(path, name, electrons), "path") for name in runs])
    elif "chosen.npy" in names:
        records = open_chosen(path, electrons)
    else:
        records = RecordFile(path, order, None, electrons)
    arrays = {name: Member(path, member).whole() for name, member in own.items()}
    if "readout" in arrays and "chosen.npy" not in names:
        records = records.corrected(readout_from(arrays))
    return _part_of(records, arrays, path)


def _job(path: Path, name: str, electrons: Electrons) -> Stored:
    """One of several pooled records, or of a remedy's runs. Its array holds a file's bytes."""
    with whole_archive(path, "records") as arrays, tempfile.TemporaryDirectory() as scratch:
        (own := Path(scratch, f"{path.stem}-{name[:-4]}.npz")).write_bytes(arrays[name].tobytes())
        records = open_records(own, electrons=electrons)
        return records.whole() if isinstance(records, RecordFile) else records


def _mitigated(path: Path, runs: list[Inverted]) -> Stored:
    with whole_archive(path, "records") as arrays:
        if "factors" in arrays:
            return extrapolated(dict(zip(arrays["factors"].tolist(), runs, strict=True)))
        states = [state_from(arrays, runs[0].space, f"twin_{k}") for k in range(len(runs) - 1)]
        return TrainedRecords(runs, states)


def _as_bytes(records: Stored) -> np.ndarray:
    np.savez(file := io.BytesIO(), format=FORMATS["records"], **_arrays_of(records))
    return np.frombuffer(file.getbuffer(), np.uint8)


def _part_of(records: Stored, arrays: dict[str, np.ndarray], path: Path) -> Stored:
    """The subsystem, or the later time, that was saved."""
    if "kept" in arrays:
        kept = arrays["kept"]
        if kept.ndim != 1 or not 0 < len(kept) == len(set(kept) & set(range(records.modes))):
            raise InputError(f"{path}: the array kept must list distinct modes; restore a copy")
        return records.reduced_to(kept.astype(int))
    if "map" in arrays:
        matrix = arrays["map"]
        fits = matrix.ndim == 2 and matrix.shape[1] == records.space.point.shape[0]
        if not fits or not np.allclose(matrix @ matrix.conj().T, np.eye(len(matrix)), atol=1e-4):
            raise InputError(f"{path}: the array map must have orthonormal rows; restore a copy")
        return records.mapped(matrix)
    return records


def save_records(path: str | Path, records: Stored) -> None:
    """Write records whole, for `fq.open_records`.

    Args:
        path: The .npz file to write.
        records: Any records, with their calibration or readout errors. A subsystem is saved with
            all the modes, since its estimates need them.

    Raises:
        InputError: If they are no records.

    >>> fq.save_records("two.npz", fq.Records([np.eye(2), -np.eye(2)], [[1], [0]]))
    >>> len(fq.open_records("two.npz"))
    2
    """
    arrays = _arrays_of(records)
    with replacing(Path(path).expanduser()) as file:
        np.savez(file, format=FORMATS["records"], **arrays)


def _arrays_of(records: Stored) -> Json:
    if isinstance(records, PooledRecords):
        return {f"job_{number:03}": _as_bytes(job) for number, job in enumerate(records.jobs)}
    if isinstance(records, ExtrapolatedRecords | TrainedRecords):
        runs = {f"run_{number:03}": _as_bytes(run) for number, run in enumerate(records.runs)}
        if isinstance(records, ExtrapolatedRecords):
            return runs | {"factors": records.factors}
        for number, state in enumerate(records.states):
            runs |= state_arrays(state, records.space, f"twin_{number}")
        return runs
    if isinstance(records, Part):
        return _arrays_of(records.whole) | {"kept": records.kept}
    if isinstance(records, Mapped):
        return _arrays_of(records.whole) | {"map": np.asarray(records.matrix)}
    if isinstance(records, ChosenRecords):
        return chosen_arrays(records)
    if isinstance(records, CorrectedRecords):
        return _arrays_of(records.records) | readout_arrays(records.readout)
    if isinstance(records, RecordFile):
        records = records.whole()
    if not isinstance(records, Records):
        raise foreign.refusal(records, "fq.Records", "records")
    records = with_digits(records)
    arrays: Json = {"rotations": np.asarray(records.rotations)}
    if records.facts.ensemble.species:
        electrons = np.atleast_1d(records.space.parameters["electrons"])
        arrays = {"unitaries": as_given(arrays["rotations"]), "electrons": electrons}
    arrays["ensemble"] = np.frombuffer(records.facts.ensemble.name.encode(), np.uint8)
    arrays["bits"] = np.asarray(records.bits, "u1")
    arrays |= {n: concrete(a) for n in INDEXES if (a := getattr(records, n)) is not None}
    if records.calibration:
        arrays |= records.calibration.arrays()
    return arrays | {"spin_order": np.frombuffer(records.spin_order.encode(), np.uint8)}
