"""Classical shadows in an .npz file: records of random settings, read a batch at a time.

The file holds each setting's rotation O and the bits b that followed it, as `fq.Records` does. One
pass checks them and sorts the shots into settings. Estimates then read the rows that they need.
"""

import functools
import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from jaxtyping import Int

from fermiq_jax.common.arrays import changed
from fermiq_jax.common.foreign import Json, Unchecked
from fermiq_jax.engine.observable import Origin
from fermiq_jax.engine.stored import Stored, padded, rows_in_a_batch
from fermiq_jax.errors import InputError, warn
from fermiq_jax.experiment.ensembles.ensemble import ensemble_of
from fermiq_jax.experiment.ensembles.majorana import (
    check_bits,
    check_shapes,
    in_block_order,
    signed_permutations,
)
from fermiq_jax.experiment.ensembles.orbital import unitary_shape
from fermiq_jax.experiment.mitigation.trainable import Trainable
from fermiq_jax.experiment.random.calibration import Calibration, calibrate
from fermiq_jax.experiment.random.facts import Facts
from fermiq_jax.experiment.random.pairings import prepare_amplitudes
from fermiq_jax.experiment.random.records import CorrectedRecords, Records
from fermiq_jax.experiment.random.shots import Layout, Shots
from fermiq_jax.experiment.random.survey import Survey, most_in_a_window
from fermiq_jax.inputs.archive import Member
from fermiq_jax.inputs.containers import NPZ_ERRORS
from fermiq_jax.inputs.text import existing_file
from fermiq_jax.spaces.ci_layout import Electrons
from fermiq_jax.spaces.space import Space
from fermiq_jax.store.versions import require_known

INDEXES = ("setting", "counts")
_NAMES = {
    "format",
    "rotations",
    "permutations",
    "signs",
    "unitaries",
    "electrons",
    "bits",
    *INDEXES,
}
# Those that are read whole, beside the arrays of a calibration.
_SMALL = {"ensemble", "spin_order", "readout", "readout_errors", "kept", "map"}


class _Signed:
    """`permutations` and `signs`, read as one array."""

    def __init__(self, permutations: Member, signs: Member) -> None:
        self.parts = (permutations, signs)
        self.shape = signs.shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        permutations, signs = (part[rows] for part in self.parts)
        return signed_permutations(permutations, signs, getattr(rows, "start", 0) or 0)


class _Unitaries:
    """Complex, and with an axis for the species."""

    def __init__(self, member: Member, shape: tuple[int, ...]) -> None:
        self.member = member
        self.shape = shape

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: slice | np.ndarray) -> np.ndarray:
        return self.member[rows].reshape(-1, *self.shape[1:]) + 0j


class RecordFile(Trainable, Stored):
    """Its headers are read at once, and the rest is surveyed on first use."""

    def __init__(
        self,
        path: str | Path,
        order: str,
        calibration: Calibration | None = None,
        electrons: Electrons = None,
    ) -> None:
        self.path = existing_file(path).absolute()
        self.order = order
        self.calibration = calibration
        with self._naming_file():
            with zipfile.ZipFile(self.path) as archive:
                names = {name.lower().removesuffix(".npy"): name for name in archive.namelist()}
            arrays = {name: Member(self.path, names[name]) for name in _NAMES & names.keys()}
            if "format" in arrays:
                require_known(arrays["format"].reshape(1)[0:1][0], "records", "it")
            self.electrons = electrons
            self.spin_order = "interleaved"
            if "spin_order" in names:
                self.spin_order = Member(self.path, names["spin_order"]).whole().tobytes().decode()
            self.setting, self.counts = map(arrays.get, INDEXES)
            self.rotations = _rotations(arrays, list(names))
            self.bits = arrays["bits"]
            _check_others(self.path, names, len(self.bits))
            self.has_unitaries = "unitaries" in arrays
            named = Member(self.path, names["ensemble"]).whole() if "ensemble" in names else None
            self.ensemble = ensemble_of(
                self.rotations.shape, None if named is None else named.tobytes().decode()
            )
            noted = {n: Member(self.path, names[n]).whole() for n in names if "calibration_" in n}
            if noted and calibration is None:
                self.calibration = Calibration.from_arrays(noted, self.bits.shape[-1])
            if electrons is not None and not self.has_unitaries:
                raise InputError("electrons belongs to records of unitaries; leave it out")
            if electrons is None and "electrons" in arrays and self.has_unitaries:
                member = arrays["electrons"]
                self.electrons = member.reshape(math.prod(member.shape))[0:3].tolist()
            in_block_order(np.ones((1, 2, 2, 2)[: len(self.rotations.shape)]), order)
            in_block_order(np.ones((1, 2)), order)

    def __reduce__(self) -> tuple[object, ...]:
        return RecordFile, (self.path, self.order, self.calibration, self.electrons)

    def for_amplitudes(self) -> Stored:
        return prepare_amplitudes(self)

    def calibrated(self, vacuum_records: Stored) -> "RecordFile":
        return changed(self, calibration=calibrate(self, vacuum_records))

    def inverted(self) -> CorrectedRecords:
        return self.whole().inverted()

    def corrected(self, readout: Unchecked) -> CorrectedRecords:
        """As `Records.corrected`. It reads the file whole."""
        return self.whole().corrected(readout)

    def reduced_to(self, kept: Int[np.ndarray, "kept"]) -> Stored:
        return self.whole().reduced_to(kept) if self.has_unitaries else super().reduced_to(kept)

    def whole(self) -> Records:
        """All the records, in memory."""
        return changed(self.read(0, len(self.rotations)), spin_order=self.spin_order)

    @functools.cached_property
    def survey(self) -> Survey:
        with self._naming_file():
            return Survey(
                self.ensemble,
                self.rotations,
                self.bits,
                self.setting,
                self.counts,
                self.order,
                0,
                self.electrons,
            )

    def __len__(self) -> int:
        plain = self.counts is None and not self.has_unitaries
        return math.prod(self.bits.shape[:-1]) if plain else self.survey.shots

    @property
    def space(self) -> Space:
        return self.survey.space if self.has_unitaries else self.ensemble.space(self.bits.shape[-1])

    def remarks(self) -> Json:
        return Facts.of(self.survey).remarks(self.calibration)

    @property
    def dropped(self) -> int:
        return self.survey.dropped

    @property
    def held(self) -> int:
        return self.survey.settings

    settings = held

    @property
    def batch_rows(self) -> int:
        return self.survey.batch_rows

    @property
    def origin(self) -> Origin:
        facts = Facts.of(self.survey)
        with self._naming_file():
            return facts.origin(self, len(self.rotations.shape) == 2, self.calibration)

    def read(self, start: int, stop: int) -> Records:
        """The rotations start … stop − 1, with their shots."""
        part = slice(start, stop)
        survey = None if self.setting is None else self.survey
        with self._naming_file():
            o = self.rotations[part]
            setting = None
            lines = part
            if survey is not None:
                lines, lengths = survey.shots_of(start + np.arange(len(o)))  # type: ignore[assignment]
                setting = np.repeat(np.arange(len(o)), lengths)
            counts = None if self.counts is None else self.counts[lines]
            if self.has_unitaries:
                electrons = self.space.parameters["electrons"]
                return Records.of(self.ensemble, o, self.bits[lines], electrons, setting, counts)
            records = Records(
                o,
                self.bits[lines],
                self.order,
                setting=setting,
                counts=counts,
                first=start,
                ensemble=self.ensemble.name,
            )
        return changed(records, calibration=self.calibration)

    def batches(self) -> Iterator[Records]:
        step = rows_in_a_batch(self.space.point.size)
        return (self.read(start, start + step) for start in range(0, len(self.rotations), step))

    def sampler(self, start: int, stop: int) -> Shots:
        survey = self.survey
        rows = min(self.held, max(self.batch_rows, stop - start))
        with self._naming_file():
            if survey.is_plain:
                o = in_block_order(self.rotations[start:stop], self.order)
                outcomes = padded(survey.bits[start:stop] != 0, rows)
                return Shots(padded(o, rows), outcomes, None, self.ensemble, self.space)
            outcomes, layout = survey.layout(
                start, stop, most_in_a_window(survey.most_outcomes, rows)
            )
            needed, places = np.unique(layout.rows, return_inverse=True)
            o = in_block_order(self.rotations[needed], self.order)
        layout = Layout(
            np.pad(layout.starts, (0, rows + 1 - len(layout.starts)), "edge"),
            padded(layout.sizes, rows),
            places.astype(np.int32),
            layout.shares,
            layout.longest,
        )
        o = padded(o, most_in_a_window(survey.distinct, rows))
        return Shots(o, outcomes, layout, self.ensemble, self.space)

    @contextmanager
    def _naming_file(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None
        except NPZ_ERRORS as error:
            problem = f"is damaged, or not an .npz file ({error})"
            raise InputError(f"{self.path} {problem}; save it with numpy.savez") from None


def _check_others(path: Path, names: dict[str, str], rows: int) -> None:
    """An unknown array with an entry for each row may hold their counts, weights or settings."""
    for name in sorted(names.keys() - _NAMES - _SMALL):
        if "calibration_" in name or not names[name].endswith(".npy"):
            continue
        with suppress(InputError, *NPZ_ERRORS):
            if Member(path, names[name]).shape[:1] != (rows,) or rows == 1:
                continue
            warn(
                f"{path.name} has an array {name!r:.40} with an entry for each row, which is not "
                "read; if it holds counts or settings, name it counts or setting"
            )


def _rotations(arrays: dict[str, Member], names: list[str]) -> Member | _Signed | _Unitaries:
    forms = ["rotations"], ["unitaries"], ["permutations", "signs"]
    wanted = next((form for form in forms if {*form, "bits"} <= arrays.keys()), None)
    if wanted is None:
        found = ", ".join(names[:10]) or "nothing"
        needed = "rotations and bits, or unitaries"
        raise InputError(f"it holds {found}, but needs arrays named {needed} and bits")
    bits = arrays["bits"].shape
    indexed = "setting" in arrays
    if "unitaries" in arrays:
        if wanted != ["unitaries"]:
            raise InputError("it holds both rotations and unitaries; keep one")
        check_bits(bits, indexed)
        member = arrays["unitaries"]
        return _Unitaries(member, unitary_shape(member.shape, bits, indexed))
    for name in wanted:
        check_shapes(arrays[name].shape, bits, indexed)
    return arrays["rotations"] if len(wanted) == 1 else _Signed(*(arrays[n] for n in wanted))
