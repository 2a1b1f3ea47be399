"""A table of readout errors. Headings say which error a column holds, and labels which qubit.

Qubit j reads a 0 as 1 with the probability p_j, and a 1 as 0 with q_j (readout.py). A table may
give those, their complements, or the assignment matrix [[1 − p, q], [p, 1 − q]] or its transpose.
"""

import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from fermiq_jax.common.labels import is_a_range, numbers_of, ranking
from fermiq_jax.errors import InputError, warn
from fermiq_jax.inputs.headed import Column, HeadedTable
from fermiq_jax.inputs.text import parse_number

# How a heading says what was prepared and what was read, as in IBM's prob_meas1_prep0.
_HEADINGS = (
    r"(?:read|meas)\D*(?P<read>[01])\D*prep\D*(?P<true>[01])",
    r"prep\D*(?P<true>[01])\D*(?:read|meas)\D*(?P<read>[01])",
    r"(?P<true>[01])[ _]*(?:read[ _]as|meas\D*|to|->|→)[ _]*(?P<read>[01])",
    r"p\((?P<read>[01]) ?\| ?(?P<true>[01])\)",
)
_QUBIT = re.compile(r"(?:(?:physical|device) )?(?:q|qubits?)(?: ?(?:id|index|no|number|#))?")
KNOWN = re.compile(
    r"(?:prob[ _])?(?:meas[01][ _]prep[01]|prep[01][ _]meas[01])|[01][ _]read[ _]as[ _][01]"
    r"|p\([01] ?\| ?[01]\)|[01] ?(?:to|->|→) ?[01]|readout (?:assignment )?error|qubits?"
)
_ASK = "head them 0 read as 1, and 1 read as 0"


def is_labelled(table: HeadedTable) -> bool:
    """Whether a heading or a label says what a row or a column of the table is."""
    headings = [column.heading for column in table.columns]
    first = table.columns[0].cells
    named = any(map(_meaning, headings + first)) or any(map(_QUBIT.fullmatch, headings))
    return named or (len(headings) == 3 and numbers_of(first) is not None and len(first) > 2)


def names_errors(texts: Sequence[str]) -> bool:
    """Whether any of these headings or titles names a readout error."""
    return any(_meaning(text.lower()) for text in texts)


def names_q_first(title: str) -> bool:
    """Whether the first error that a line names is that of a prepared 1."""
    words = title.split()[:200]
    starts = (" ".join(words[:end]) for end in range(1, len(words) + 1))
    return next(filter(None, map(_meaning, starts)), ("0",))[0] == "1"


def flips_in(
    table: HeadedTable, qubits: int, device_qubits: Sequence[int] | None
) -> Float[np.ndarray, "qubits 2"]:
    """(p_j, q_j) in the order of the design's qubits. A device's other figures are harmless."""
    if sum(bool(_meaning(cell)) for cell in table.columns[0].cells) > 1:
        table = _transposed(table)
    labels = _labels(table)
    rows = rows_of(
        None if labels is None else _numbers(labels), len(table.repeats), qubits, device_qubits
    )
    chosen = HeadedTable(
        [_of_rows(column, rows) for column in table.columns if column is not labels],
        table.repeats[rows],
        table.lines and [table.lines[row] for row in rows],
    )
    if any(_meaning(column.heading) for column in chosen.columns):
        return np.column_stack([_error_of(chosen, prepared) for prepared in "01"])
    if len(chosen.columns) != 2:
        raise InputError(f"the columns of the two readout errors are not clear; {_ASK}")
    probabilities = np.column_stack([_chances(chosen, column) for column in chosen.columns])
    check_unheaded(probabilities, [column.heading for column in chosen.columns])
    return probabilities


def check_unheaded(probabilities: Float[np.ndarray, "qubits 2"], headings: list[str]) -> None:
    """Columns that do not say which error they hold are taken as (p, q). It warns if unsure."""
    raised, lowered = probabilities.sum(axis=0)
    if any(headings) and headings not in (["0", "1"], ["p", "q"], ["v1", "v2"]):
        shown = " and ".join(f"{heading!r:.30}" for heading in headings)
        warn(
            f"the headings {shown} do not say which readout error is which, and the first is "
            f"taken as a 0 read as 1; if the columns are the other way round, {_ASK}"
        )
    elif raised > 1.5 * lowered:
        warn(
            "by this table a 0 is misread more often than a 1, which is unusual; if the columns "
            "are the other way round, head them 1 read as 0, and 0 read as 1"
        )


def rows_of(
    labels: list[int] | None, rows: int, qubits: int, device_qubits: Sequence[int] | None
) -> list[int]:
    """The row of each of the design's qubits. Rows with no labels are a device's qubits from 0."""
    labels = list(range(rows)) if labels is None else labels
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise InputError(f"qubit {twice} has several rows; keep those of one calibration")
    if device_qubits is not None:
        if missing := [qubit for qubit in device_qubits if qubit not in labels]:
            raise InputError(f"it has no readout errors of qubit {missing[0]}; check the qubits")
        return [labels.index(qubit) for qubit in device_qubits]
    fix = (
        "name the device's qubits in the design's order with --device-qubits, or keep only their "
        "rows and number them from 0"
    )
    if rows != qubits:
        raise InputError(f"it has the errors of {rows:,} qubits, and the design {qubits}; {fix}")
    if labels != sorted(labels) and not is_a_range(labels):
        shown = ", ".join(map(str, labels[:6])) + " …" * (rows > 6)
        raise InputError(f"its qubits {shown} may or may not be in the design's order; {fix}")
    return ranking(labels)


def of_matrices(matrices: Float[np.ndarray, "qubits 2 2"]) -> Float[np.ndarray, "qubits 2"]:
    """From assignment matrices: mthree's [read, prepared], or Aer's [prepared, read].

    The axis over which the probabilities sum to 1 is that of the reading.
    """
    misses = [abs(matrices.sum(axis=axis) - 1).max() for axis in (1, 2)]
    if not min(misses) < 2e-3:
        raise InputError("the rows or the columns of an assignment matrix must sum to 1", "readout")
    by_reading = matrices if misses[0] <= misses[1] else matrices.swapaxes(1, 2)
    return np.column_stack([by_reading[:, 1, 0], by_reading[:, 0, 1]])


def _meaning(heading: str) -> tuple[str, str] | None:
    """What was prepared, and what was read."""
    match = next(filter(None, (re.search(form, heading[:200]) for form in _HEADINGS)), None)
    return match and (match["true"], match["read"])


def _transposed(table: HeadedTable) -> HeadedTable:
    """From a table with a column for each qubit."""
    names, *columns = table.columns
    rows = zip(*(column.texts() for column in columns), strict=True)
    named = list(zip(names.texts(), rows, strict=True))
    if headings := tuple(column.heading for column in columns if column.heading):
        named.append(("qubit", headings))
    return HeadedTable.of(named)


def _labels(table: HeadedTable) -> Column | None:
    """The column headed Qubit, or else a first one that holds numbered labels."""
    named = [column for column in table.columns if _QUBIT.fullmatch(column.words)]
    # Beside p, q is our name for the second error.
    named = [column for column in named if column.heading != "q" or numbers_of(column.cells)]
    if len(named) > 1:
        raise InputError("several columns name the qubits; keep one")
    first = table.columns[0]
    if not named and len(table.columns) > 2 and not _meaning(first.heading):
        indexed = first.words in ("", "index", "id", "#", "name", "label", "mode", "unnamed: 0")
        if indexed or re.match("q", first.cells[0]):
            return first
        if (numbers := numbers_of(first.cells)) and is_a_range(numbers):
            return first
    return named[0] if named else None


def _numbers(labels: Column) -> list[int]:
    texts = [re.sub(r"[.,]0*(?:e\+00)?$", "", text) for text in labels.texts()]
    if (numbers := numbers_of(texts)) is None:
        raise InputError(f"its qubits are labelled {', '.join(texts[:4])[:60]} …; number them")
    return numbers


def _of_rows(column: Column, rows: list[int]) -> Column:
    """Without the cells of other qubits, which a chip's table leaves empty where one is faulty."""
    return Column.of(column.heading, [column.cells[code] for code in column.codes[rows]])


def _error_of(table: HeadedTable, prepared: str) -> Float[np.ndarray, "qubits"]:
    misread = [c for c in table.columns if _meaning(c.heading) == (prepared, "10"[int(prepared)])]
    kept = [c for c in table.columns if _meaning(c.heading) == (prepared, prepared)]
    if len(misread or kept) != 1:
        shown = ", ".join(f"{column.heading!r:.40}" for column in misread or kept)
        found = f"the columns {shown} each give" if shown else "no column gives"
        raise InputError(
            f"{found} the error of a prepared {prepared}; keep two columns, and {_ASK}"
        )
    return _chances(table, misread[0]) if misread else 1 - _chances(table, kept[0])


def _chances(table: HeadedTable, column: Column) -> Float[np.ndarray, "qubits"]:
    def probability(cell: str) -> float:
        number = parse_number(cell.rstrip("% ").replace(",", "."))
        if number is None or number.imag:
            raise InputError(f"{cell!r:.30} is no probability; write a number")
        in_percent = cell.endswith("%") or re.search("%|percent", column.heading)
        return number.real / 100 if in_percent else number.real

    return table.read(column, probability)
