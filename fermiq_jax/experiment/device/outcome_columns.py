"""The columns of a table that hold the measured bits, and which qubit each bit belongs to.

The bits stand in one column for each qubit, in one for each register, or all in one. A heading that
names a qubit, such as q3, decides its place. Otherwise the user's `first_qubit` does, and a table
that could be read in two ways is refused.
"""

import re

import numpy as np
from jaxtyping import UInt8

from fermiq_jax.common.labels import numbers_of, ranking
from fermiq_jax.errors import InputError, warn
from fermiq_jax.experiment.device.tally import WrongWidth
from fermiq_jax.inputs.headed import Column, HeadedTable
from fermiq_jax.inputs.text import parse_number

OUTCOME = re.compile(r"bits|(?:bit ?)?strings?|outcomes?|states?|measurements?|results?|samples?")
_QUBIT = re.compile(r"(?<![a-z])q(?:ubit)?[ _(\[]*(\d{1,4})")
# Our circuits measure qubit j into bit j, so the number of a classical bit names the qubit too.
_NAMES_A_QUBIT = re.compile(r"(?:q|qubit|mode|(?:m_)?c|clbit|creg|meas)[ _(\[]*\d+[)\]]?")


def outcomes_in(
    table: HeadedTable, roles: list[str | None], qubits: int, first_qubit: str
) -> tuple[UInt8[np.ndarray, "rows qubits"], list[int]]:
    """The bits of each row with qubit 0 first, and the places of the columns that hold them."""
    places = _places(table, roles, qubits)
    columns = [table.columns[place] for place in places]
    if len(columns) == qubits:
        bits = np.column_stack([table.read(column, _checked_bit) for column in columns])
    else:
        bits = _of_strings(table, columns, qubits)
    headings = [column.heading for column in columns]
    if len(columns) == qubits > 1 and any(headings):
        order = _order_of_columns(headings, first_qubit)
    else:
        order = _order_in_a_title([" ".join(headings), *table.titles[::-1]], qubits)
    if order is None:
        return bits if first_qubit == "left" else bits[:, ::-1], places
    return bits[:, order], places


def bit_of(cell: str) -> str:
    """ "0" or "1", however it is written, or else ""."""
    if cell in ("0", "1"):
        return cell
    # A string of several bits, such as 01, is no number.
    number = {"true": 1, "false": 0}.get(cell, None if cell.isdigit() else parse_number(cell))
    return "1" if number == 1 else "0" if number == 0 else ""


def _places(table: HeadedTable, roles: list[str | None], qubits: int) -> list[int]:
    """Those that a heading names, or else all that no heading gives another role."""
    columns = table.columns
    free = [place for place, role in enumerate(roles) if role is None]
    families: dict[str, list[int]] = {}
    for place in free:
        families.setdefault(re.sub(r"\d+", "0", columns[place].heading), []).append(place)
    whole = [own for form, own in families.items() if "0" in form and len(own) == qubits > 1]
    named = [place for place in free if OUTCOME.fullmatch(columns[place].words)]
    if len(whole) == 1 or len(named) == 1:
        return whole[0] if len(whole) == 1 else named
    if _is_a_series(table, roles, qubits):
        return [0]
    free = free if any(column.heading for column in columns) else [*range(len(columns))]
    widths = [_width(columns[place]) for place in free]
    if len(free) in (1, qubits) or (all(widths) and sum(widths) == qubits):
        return free
    shown = ", ".join(f"{column.heading!r:.20}" for column in columns[:12])
    raise WrongWidth(
        f"the {len(columns)} columns {shown} do not show which hold the {qubits} bits; head the "
        "outcomes bits, or q0, q1 …, and the others setting, count, shot or note"
    )


def _is_a_series(table: HeadedTable, roles: list[str | None], qubits: int) -> bool:
    """Outcomes with no heading, and then their counts, as pandas writes them."""
    if len(table.columns) != 2 or table.columns[0].heading or _width(table.columns[0]) != qubits:
        return False
    counts = table.columns[1]
    # A count has no leading zero, and of one qubit an index looks like the outcomes.
    is_plain = not any(re.fullmatch("0[01]+", cell) for cell in counts.cells)
    is_counted = counts.heading in ("", "0") or roles[1] == "count"
    return is_plain and is_counted and (qubits > 1 or len(table.repeats) <= 2)


def _width(column: Column) -> int:
    """The bits in most of its cells, or 0. A few damaged cells are named later."""
    sample = column.codes[:: len(column.codes) // 200 + 1]
    cells = [column.cells[code].replace(" ", "") for code in sample]
    widths = [1 if bit_of(cell) else 0 if cell.strip("01") else len(cell) for cell in cells]
    commonest = max(set(widths), key=lambda width: (widths.count(width), width))
    return commonest if 2 * widths.count(commonest) >= len(widths) else 0


def _checked_bit(cell: str) -> np.uint8:
    if not (bit := bit_of(cell)):
        raise InputError(f"{cell!r:.60} is no outcome; write 0 or 1 for each qubit")
    return np.uint8(bit)


def _of_strings(
    table: HeadedTable, columns: list[Column], qubits: int
) -> UInt8[np.ndarray, "rows qubits"]:
    """One column of whole outcomes, or one for each register."""
    parts = []
    for column in columns:
        width = qubits if len(columns) == 1 else _width(column)
        decimal = len(columns) == 1 and _holds_integers(column, qubits)
        texts = table.read(column, lambda cell: _string(cell, width, decimal))  # noqa: B023
        parts.append(texts.view(np.uint8).reshape(len(texts), -1) - ord("0"))
    bits = np.hstack(parts)
    if bits.shape[1] != qubits:
        raise _wrong_width(bits.shape[1], qubits)
    return bits


def _holds_integers(column: Column, qubits: int) -> bool:
    """Cirq's have a heading, digits above 1, and no leading 0."""
    cells = column.cells
    plain = all(re.fullmatch("0|[1-9][0-9]{0,200}", cell) for cell in cells)
    # A column of 2^M numbers under an unknown heading could be the counts of all the outcomes.
    headed = OUTCOME.fullmatch(column.words) or (
        re.search("[a-z]", column.heading) and len(column.codes) != 2**qubits
    )
    return plain and bool(headed) and sum(bool(cell.strip("01")) for cell in cells) > len(cells) / 4


def _string(cell: str, width: int, decimal: bool) -> bytes:
    bits = cell.replace(" ", "")
    if decimal or re.fullmatch("0x[0-9a-f]{1,200}|0b[01]+", bits):
        bits = f"{int(bits, 0):0{width}b}"
    bits = bit_of(bits) or bits
    if bits.strip("01") or not bits:
        raise InputError(f"{cell!r:.60} is no outcome; write 0 or 1 for each qubit")
    if len(bits) != width:
        raise _wrong_width(len(bits), width)
    return bits.encode()


def _wrong_width(found: int, qubits: int) -> WrongWidth:
    lost = " (a spreadsheet may have dropped leading zeros: save them as text)" * (found < qubits)
    return WrongWidth(f"this outcome has {found} bits, and the design {qubits}{lost}")


def _order_of_columns(headings: list[str], first_qubit: str) -> list[int] | None:
    """The column of each qubit, or None if the headings leave that to `first_qubit`."""
    shown = ", ".join(headings[:6]) + " …" * (len(headings) > 6)
    unclear = InputError(f"the order of the columns {shown} is not clear; head them q0, q1 …")
    numbers = numbers_of(headings)
    if numbers is None:
        # Of several registers, such as up0, up1, down0, down1, each must run one way.
        for form in {re.sub(r"\d+", "0", heading) for heading in headings}:
            own = [h for h in headings if re.sub(r"\d+", "0", h) == form]
            keys = [[*map(int, re.findall(r"\d{1,9}", heading))] for heading in own]
            if keys != sorted(keys) and (first_qubit == "left" or keys != sorted(keys)[::-1]):
                raise unclear
        return None
    if len(set(numbers)) < len(numbers):
        raise unclear
    ascending = numbers == sorted(numbers)
    descending = numbers == sorted(numbers, reverse=True)
    if _NAMES_A_QUBIT.fullmatch(headings[0]):
        if max(numbers) - min(numbers) >= len(numbers) and not ascending:
            warn(
                f"the columns {shown} are sorted by their numbers, which have gaps; if those are "
                "qubits of a chip in the order of the modes, head them q0, q1 …"
            )
        elif first_qubit == "right" and ascending and headings[0][0] != "q":
            warn(f"by the headings {shown} qubit 0 is on the left, so first_qubit is not used")
        return ranking(numbers)
    # Other numbers, such as those of pandas, may count the qubits or only the columns.
    if ascending or (descending and first_qubit == "right"):
        return None
    if descending or first_qubit == "right":
        raise unclear
    return ranking(numbers)


def _order_in_a_title(titles: list[str], qubits: int) -> list[int] | None:
    """A heading such as q3 q2 q1 q0 over whole strings names their bits."""
    for title in titles:
        numbers = [int(number) for number in _QUBIT.findall(title)]
        if len(set(numbers)) == len(numbers) == qubits:
            return ranking(numbers)
    return None
