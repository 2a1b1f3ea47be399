"""A file of readout errors: a table of the chances, or the shots of all zeros and of all ones."""

import csv
import re
from pathlib import Path

import numpy as np
from jaxtyping import Float

from fermiq_jax.common import limits
from fermiq_jax.errors import InputError, warn
from fermiq_jax.experiment.device.counts import read_counts
from fermiq_jax.experiment.device.readout import Readout, readout_errors
from fermiq_jax.experiment.device.shot_files import is_json, shots_in
from fermiq_jax.inputs.arrays import read_shaped
from fermiq_jax.inputs.text import existing_file, parse_number, read_text

# How a column says what was prepared and what was read, as in IBM's prob_meas1_prep0.
_HEADINGS = (
    r"(?:read|meas)\D*(?P<read>[01])\D*prep\D*(?P<true>[01])",
    r"(?P<true>[01])[ _]*(?:read[ _]as|meas\D*|to|->|→)[ _]*(?P<read>[01])",
    r"p\((?P<read>[01]) ?\| ?(?P<true>[01])\)",
)


def read_readout(path: str | Path, qubits: int, first_qubit: str) -> Readout:
    """A table has a row for each qubit, with a 0 read as 1 first unless its headings differ."""
    path = existing_file(path)
    try:
        return _read(path, qubits, first_qubit)
    except InputError as error:
        raise InputError(f"{path}: {error}".replace(f"{path}: {path}", str(path))) from None


def _read(path: Path, qubits: int, first_qubit: str) -> Readout:
    text = (
        ""
        if path.suffix.lower() in (".npy", ".npz", ".mat", ".h5", ".xlsx")
        else read_text(path, limits.TEXT_BYTES)
    )
    if (named := _by_headings(text)) is not None:
        return Readout.checked(named, qubits)
    form = f"give {qubits} rows of two chances, or the shots of two runs"
    try:
        table = (
            np.array(read_counts(path), float)
            if is_json(path)
            else read_shaped(path, (qubits, 2), "readout")
        )
    except (TypeError, ValueError) as error:
        if re.search(r"\b0[.,]\d*[1-9]\d", text):
            raise InputError(str(error)) from None
        table = np.zeros(0)
    if np.iscomplexobj(table):
        raise InputError(f"it holds complex numbers; {form}")
    if sorted(table.shape) == sorted((qubits, 2)) and not (table > 1).all():
        readout = Readout.checked(table if table.shape == (qubits, 2) else table.T, qubits)
        raised, lowered = readout.chances.sum(axis=0)
        if raised > 1.5 * lowered:
            warn(
                f"by {path.name} a 0 is misread more often than a 1, which is unusual; if the "
                "columns are the other way round, head them 1 read as 0, and 0 read as 1"
            )
        return readout
    if (table % 1).any():
        raise InputError(f"it holds an array of shape {table.shape}; {form}")
    runs = shots_in(path, qubits, 2, first_qubit)
    if len(runs) != 2:
        raise InputError(f"it holds the shots of {len(runs)} run(s); {form}")
    return readout_errors(runs[0], runs[1], first_qubit, qubits)


def _by_headings(text: str) -> Float[np.ndarray, "qubits 2"] | None:
    """The two columns, if a line of the table names them. It may have any others."""
    lines = text[:100_000].lower().replace("\0", "").splitlines()
    for separator in "\t;,":
        rows = [row for row in csv.reader(lines, delimiter=separator) if "".join(row).strip()]
        for number, row in enumerate(rows):
            matches = (
                (re.search(p, cell[:200]), i) for i, cell in enumerate(row) for p in _HEADINGS
            )
            places = {m["true"]: i for m, i in matches if m and m["true"] != m["read"]}
            if len(set(places.values())) == 2:
                cells = [
                    [*below, *[""] * len(row)][places[true]]
                    for below in rows[number + 1 :]
                    for true in "01"
                ]
                values = [parse_number(cell.strip().replace(",", ".")) for cell in cells]
                if None in values:
                    raise InputError(
                        f"{cells[values.index(None)]!r:.30} is no chance; write a number"
                    )
                return np.array(values).reshape(-1, 2)
    return None
