"""Tables of numbers in text, whatever their separators, titles and headers."""

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from fermiq_jax.errors import InputError
from fermiq_jax.formats.text import FORTRAN_PAIR, UNSIGNED, at_line, parse_number

_COMMENT = re.compile(r"^\s*(?:%|!|//|```|sep=).*|(?:^|\s)#(?![A-Z/0]+[!?]|N/A).*")
_MATLAB_SCALE = re.compile(r"\s*(\S+)\s+\*\s*")
_IMAGINARY = rf"{UNSIGNED}\*?(?:im|i|j)\b"
_SPACED_SUM = re.compile(rf"(?<=[\d.]) +([+-]) +(?={_IMAGINARY})", re.I)
_NUMPY_PADDING = re.compile(rf"(?<=[\d.]) +([+-])(?={_IMAGINARY})", re.I)
_BRACKETED_REAL = re.compile(r"\([-+\d\s._eEdD]*\d[\s.]*\)")
_LIKE_A_VALUE = re.compile(r"\(?[+-]?(?:\.?\d|nan$|inf(?:inity)?$|n/?a$|#)|.\.\d", re.I)


class Table(NamedTuple):
    values: Inexact[np.ndarray, "rows columns"]
    headings: list[list[str]]
    separator: str


class _Row(NamedTuple):
    line: int
    cells: list[str]


def parse_table(text: str, path: Path, square: bool) -> Table:
    lines, scale = _lines(text)
    if not lines:
        raise InputError(f"{path} holds no numbers; check the path")
    # A last row that is cut down to one number shows no separator.
    cut = square and len(lines) > 1 and parse_number(lines[-1][1]) is not None
    separator = _separator(lines[-1 - cut][1])
    rows = [_Row(number, _split(line, separator, path, number)) for number, line in lines]
    rows = [row for row in rows if any(row.cells)] or rows
    corner = rows[-1].cells[0] if len(rows[-1].cells) > 1 else "0"
    labelled = _is_label(corner) and not _is_number(corner)
    start = 0
    while start < len(rows) - 1 and _is_heading(rows[start].cells, rows[-1].cells, labelled):
        start += 1
    data = [_Row(line, cells[labelled:]) for line, cells in rows[start:]]
    decimal_comma = _uses_decimal_comma(data, separator, path)
    values = [_numbers(row, decimal_comma, path) for row in data]
    for row in data:
        if len(row.cells) != len(data[0].cells):
            sizes = f"{len(row.cells)} numbers, but line {data[0].line} has {len(data[0].cells)}"
            raise at_line(path, row.line, f"the table is ragged: {sizes}; make the rows equal")
    headings = [[cell.lower() for cell in row.cells] for row in rows[:start]]
    return Table(np.array(values) * scale, headings, separator)


def _lines(text: str) -> tuple[list[tuple[int, str]], float | complex]:
    """The numbered lines that hold anything, and the factor that MATLAB prints above them."""
    lines: list[tuple[int, str]] = []
    scale: float | complex = 1.0
    bracketed = "[" in text and re.search(r"\d\.?[ij]?\s*\]+\)?;?\s*$", text[-400:]) is not None
    for number, line in enumerate(text.split("\n"), 1):
        line = _COMMENT.sub("", line)
        if (match := _MATLAB_SCALE.fullmatch(line)) and (factor := parse_number(match[1])):
            scale = factor
            continue
        line = FORTRAN_PAIR.sub(r" \1+\2j ", line) if "(" in line else line
        line = _SPACED_SUM.sub(r"\1", line) if re.search("[ijIJ]", line) else line
        parts = [line]
        if bracketed:
            line = _NUMPY_PADDING.sub(r"\1", line) if "[[" in text[:400] else line
            parts = re.split(r"\]\s*,?|;", re.sub(r"^[^\[]*\[|\[|(?<=\])\)", "", line))
        lines += [(number, part) for part in parts if part.strip(" \t,;|\"'")]
    return lines, scale


def _separator(line: str) -> str:
    inner = re.sub(r'"[^"]*"', "0", line).strip(" \t,;|")
    for separator in ";|":
        if separator in inner:
            return separator
    if re.search(r"[^,\s]\s+[^,\s]", inner) and not re.search(r"\D,|,\D", inner):
        return "\t" if "\t" in inner and " " not in inner else " "
    if "," in inner and not line.rstrip().endswith(";"):
        return ","
    return "," if line.rstrip().endswith(",") else ";" if ";" in line and " " not in inner else " "


def _split(line: str, separator: str, path: Path, number: int) -> list[str]:
    if separator == " ":
        return [cell.strip("\"'") for cell in line.rstrip(" \t;,").split()]
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error as error:
        raise at_line(path, number, f"cannot split the row ({error}); check it") from None
    cells = [cell.strip().strip("'") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_number(cell: str) -> bool:
    return parse_number(cell.replace(",", ".")) is not None


def _is_label(cell: str) -> bool:
    return cell.lower() in ("i", "j", "im") or not (_is_number(cell) or _LIKE_A_VALUE.match(cell))


def _is_heading(cells: list[str], last: list[str], labelled: bool) -> bool:
    """A title or a header. A damaged row of numbers is neither, so that it is reported."""
    if len(cells) > 1 and _is_label(cells[0]) and counts_up(cells[1:]):
        return not labelled or not cells[0] or len(cells) != len(last)
    labels = sum(_is_label(cell) for cell in cells[labelled:] if cell)
    if len(cells) != len(last):
        return labels > 0 or (len(cells) == 1 and not _is_number(cells[0]))
    return 2 * labels > len(cells) - labelled


def counts_up(cells: list[str] | np.ndarray) -> bool:
    """Whether these are the indices 0, 1, 2 … or 1, 2, 3 …"""
    values = [parse_number(cell) if isinstance(cell, str) else cell for cell in cells]
    return any(values == list(range(first, first + len(values))) for first in (0, 1))


def _uses_decimal_comma(rows: list[_Row], separator: str, path: Path) -> bool:
    commas = [(row.line, cell) for row in rows for cell in row.cells if "," in cell]
    if not commas:
        return False
    line, cell = commas[0]
    if any("." in cell for row in rows for cell in row.cells):
        problem = f"{cell[:40]!r} has a comma, but the table uses decimal points too"
        raise at_line(path, line, f"{problem}; use one separator and one decimal mark")
    if separator != ";" and all(re.fullmatch(r"[+-]?[1-9]\d{0,2},\d{3}", c) for _, c in commas):
        problem = f"the comma in {cell!r} could mark decimals or thousands"
        raise at_line(path, line, f"{problem}; write a decimal point")
    return True


def _numbers(row: _Row, decimal_comma: bool, path: Path) -> np.ndarray:
    cells = [cell.replace(",", ".") for cell in row.cells] if decimal_comma else row.cells
    bracketed = next((cell for cell in cells if _BRACKETED_REAL.fullmatch(cell)), None)
    if bracketed:
        problem = f"the brackets in {bracketed[:40]} could mark a negative number"
        raise at_line(path, row.line, f"{problem}; write its sign")
    for kind in (float, complex):
        try:
            quick = np.array([kind(cell) for cell in cells])
        except ValueError:
            continue
        if len(quick) and np.isfinite(quick).all():
            return quick
    values = [parse_number(cell) for cell in cells] or [None]
    if None in values:
        column = values.index(None)
        what = repr(row.cells[column][:40]) if cells and cells[column] else "an empty cell"
        raise at_line(path, row.line, f"{what} in column {column + 1} is not a finite number")
    return np.array(values)
