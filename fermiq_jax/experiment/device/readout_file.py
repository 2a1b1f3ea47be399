"""A file of readout errors: a table of probabilities, or the shots of all zeros and all ones."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Float

from fermiq_jax.common import limits
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.errors import InputError
from fermiq_jax.experiment.device import readout_tables as tables
from fermiq_jax.experiment.device.counts import read_counts
from fermiq_jax.experiment.device.readout import Readout, readout_errors
from fermiq_jax.experiment.device.shot_files import in_file, is_json, shots_in
from fermiq_jax.inputs.arrays import read_shaped
from fermiq_jax.inputs.containers import is_workbook
from fermiq_jax.inputs.headed import HeadedTable, read_table
from fermiq_jax.inputs.text import existing_file, parse_number, read_text

_BINARY = (".npy", ".npz", ".mat", ".h5")


def read_readout(
    path: str | Path, qubits: int, first_qubit: str, device_qubits: Sequence[int] | None = None
) -> Readout:
    """A table has a row for each qubit, with a 0 read as 1 first unless its headings differ.

    `device_qubits` names the row of each of the design's qubits, in a table of a whole chip.
    """
    path = existing_file(path)
    with in_file(path):
        probabilities = _flips(path, qubits, device_qubits)
        if probabilities is not None:
            return Readout.checked(probabilities, qubits)
        if device_qubits is not None:
            raise InputError("it holds no table of a device's qubits; leave out --device-qubits")
        runs = shots_in(path, qubits, 2, first_qubit)
        if len(runs) != 2:
            raise InputError(f"it holds the shots of {len(runs)} run(s); {_form(qubits)}")
        return readout_errors(runs[0], runs[1], first_qubit, qubits)


def _form(qubits: int) -> str:
    return f"give {qubits} rows of two probabilities, or the shots of two runs"


def _flips(
    path: Path, qubits: int, device_qubits: Sequence[int] | None
) -> Float[np.ndarray, "qubits 2"] | None:
    """None if the file holds whole numbers, which may be shots."""
    if path.suffix.lower() in _BINARY:
        return _of_an_array(_array(path, qubits, ""), qubits, device_qubits, [])
    if is_json(path):
        return _of_json(read_counts(path), qubits, device_qubits)
    text = "" if is_workbook(path) else read_text(path, limits.TEXT_BYTES)
    table = read_table(path, "readout", _is_data, tables.KNOWN, merge_equal_lines=False)
    if table is None and not is_workbook(path) and not re.search(r"(?<![a-zA-Z])\d", text):
        raise InputError(f"it holds no rows of numbers; {_form(qubits)}")
    if table is not None and tables.is_labelled(table):
        return tables.flips_in(table, qubits, device_qubits)
    # Without its header the table is taken as (p, q), so a title must not name q first.
    if table is not None and any(map(tables.names_q_first, table.titles)):
        raise InputError("its headings do not line up with its columns; part both with commas")
    headings = [column.heading for column in table.columns[-2:]] if table else []
    return _of_an_array(_array(path, qubits, text), qubits, device_qubits, headings)


def _is_data(cells: list[str]) -> bool:
    """Whether it has a probability. pandas heads its columns with whole numbers."""
    numbers = [parse_number(cell.rstrip("% ").replace(",", ".")) for cell in cells]
    found = [number for number in numbers if number is not None]
    return (
        len(found) > 1 and found != list(range(len(found))) and not tables.names_errors(cells[1:])
    )


def _array(path: Path, qubits: int, text: str) -> np.ndarray:
    try:
        return read_shaped(path, (qubits, 2), "readout")
    except InputError:
        if re.search(r"\b0[.,]\d*[1-9]\d", text):
            raise
        return np.zeros(0)


def _of_json(
    found: Unchecked, qubits: int, device_qubits: Sequence[int] | None
) -> Float[np.ndarray, "qubits 2"] | None:
    # mthree has an assignment matrix for each qubit that it calibrated, and null for the others.
    if isinstance(found, dict) and isinstance(cals := found.get("cals"), list):
        labels = [qubit for qubit, matrix in enumerate(cals) if matrix is not None]
        found = [
            cals[labels[row]] for row in tables.rows_of(labels, len(labels), qubits, device_qubits)
        ]
        device_qubits = None
    elif _lists_named_errors(found):
        columns = ((name, [str(row.get(name, "")) for row in found]) for name in found[0])
        return tables.flips_in(HeadedTable.of(columns), qubits, device_qubits)
    try:
        array = np.array(found, float)
    except (TypeError, ValueError, OverflowError):
        return None
    return _of_an_array(array, qubits, device_qubits, [])


def _lists_named_errors(found: Unchecked) -> bool:
    """Whether it has a mapping for each qubit, whose keys are headings."""
    mappings = isinstance(found, list) and all(isinstance(row, dict) for row in found)
    return mappings and tables.names_errors([name for row in found[:1] for name in row])


def _of_an_array(
    array: np.ndarray, qubits: int, device_qubits: Sequence[int] | None, headings: list[str]
) -> Float[np.ndarray, "qubits 2"] | None:
    if np.iscomplexobj(array):
        raise InputError(f"it holds complex numbers; {_form(qubits)}")
    fractional = bool((array % 1).any())
    if array.shape[1:] == (2, 2) and fractional:
        return tables.of_matrices(array[tables.rows_of(None, len(array), qubits, device_qubits)])
    fits = sorted(array.shape) == sorted((qubits, 2)) and not (array > 1).all()
    if not fits and not fractional:
        return None
    if array.ndim != 2 or 2 not in array.shape:
        raise InputError(f"it holds an array of shape {array.shape}; {_form(qubits)}")
    if array.shape[1] != 2:
        array = array.T
        headings = []
    probabilities = array[tables.rows_of(None, len(array), qubits, device_qubits)]
    tables.check_unheaded(Readout.checked(probabilities, qubits).chances, headings)
    return probabilities
