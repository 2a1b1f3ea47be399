"""Tables of numbers in text, whatever their separators, titles and headers.

Every cell below the header is a number, so the last row shows what parts the cells, and a comma
between digits may mark decimals. Tables whose cells may hold text are read by headed.py.
"""

import csv
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Inexact

from fermiq_jax.common.labels import is_a_range, numbers_of
from fermiq_jax.errors import InputError
from fermiq_jax.inputs.text import FORTRAN_PAIR, UNSIGNED, at_line, parse_number

_COMMENT = re.compile(r"^\s*(?:%|!|//|```|sep=).*|(?:^|\s)#(?![A-Z/0]+[!?]|N/A).*")
_MATLAB_SCALE = re.compile(r"\s*(\S+)\s+\*\s*")
_IMAGINARY = rf"\(?(?:{UNSIGNED}(?:\*\^[+-]?\d+)?\*?)?(?:im|i|j)\b"
_SPACED_SUM = re.compile(rf"(?<=[\d.]) +([+-]) +(?={_IMAGINARY})", re.I)
_NUMPY_PADDING = re.compile(rf"(?<=[\d.]) +([+-])(?={UNSIGNED}j)", re.I)
_BRACKETED_REAL = re.compile(r"\([-+\d\s._eEdD]*\d[\s.]*\)")
_LIKE_A_VALUE = re.compile(
    r"""\(*[+-]?\(*(?:\.?\d|\#|[√π∞]|(?:pi|nan|nat|inf|infinity|n/?a|<na>|none|null|true|false
    |missing|indeterminate|complexinfinity)(?:$|\s*[-+*/^\[])|[ie]\s*[*^]|i\s*/
    |(?:np\.|math\.)?(?:sqrt|exp|cos|sin|tan|log|conj\w*|complex|rational|float\d*)\s*[\[(])
    |.\.\d|[-+=][\w(]|\?+$|err:""",
    re.I | re.X,
)
# A title, the numbers of orbitals and of lattice vectors, their weights, and then R, m, n and H.
_WANNIER = re.compile(r"(?:.*\n)?(?: *\d+ *\n){2}(?:[ \d]+\n)+?(?: *-?\d+ ){5}(?: *-?\d*\.\d+){2}")
_BRACES = re.compile(r"\{[^{}]*\}")
_QUOTED_NOTHING = re.compile(r"""\s*(?:""|'')\s*""")


class Table(NamedTuple):
    """`indexed` says that the header marks the first column as an index."""

    values: Inexact[np.ndarray, "rows columns"]
    headings: list[list[str]]
    separator: str
    indexed: bool
    row_labels: list[str]
    column_labels: list[str]


class Row(NamedTuple):
    """The cells of one line, and where it stands."""

    line: int
    cells: list[str]


def parse_table(text: str, path: Path, square: bool) -> Table:
    """A table of numbers, whatever parts its cells and marks its decimals."""
    if match := re.search(r"^# (?:type: sparse|ndims:)", text, re.M):
        number = text.count("\n", 0, match.start()) + 1
        raise at_line(path, number, "Octave lists entries here, not rows; save it with -v7")
    if _WANNIER.match(text):
        problem = f"{path} lists hoppings by lattice vector, as Wannier90's _hr.dat does"
        raise InputError(f"{problem}, and that is not read; save the matrix of a finite cluster")
    lines, scale = _lines(_without_braces(text) if "{" in text else text)
    filled = [line for _, line in lines if line.strip(" \t,;|\"'")]
    if not filled:
        raise InputError(f"{path} holds no numbers; check the path")
    # A last row that is cut down to one number shows no separator.
    cut = square and len(filled) > 1 and parse_number(filled[-1]) is not None
    tabs = {line.count("\t") for line in filled}
    tabbed = len(tabs) == 1 and tabs != {0} and not any(re.search("[ ;|,]", f) for f in filled)
    gaps = tabbed and any(line.startswith("\t") or line.endswith("\t") for line in filled)
    separator = "\t" if gaps else _separator(filled[-1 - cut])
    rows = [Row(number, _split(line, separator, path, number)) for number, line in lines]
    table = table_of(rows, path, square, separator)
    if table.values.shape[1] == 1:
        for number, line in lines:
            if _QUOTED_NOTHING.fullmatch(line):
                raise _empty_cell(path, number, 0)
    comments = re.findall(r"^\s*[#%]+(.*)", text[:4000], re.M)
    remarks = [re.split(r"[\s,;]+", comment.strip().lower()) for comment in comments]
    return table._replace(values=table.values * scale, headings=table.headings + remarks)


def table_of(rows: list[Row], path: Path, square: bool, separator: str = ";") -> Table:
    """The numbers among cells of text."""
    blank = [row.line for row in rows if len(row.cells) > 1 and not any(row.cells)]
    spans = {row.line: len(row.cells) for row in rows}
    rows = [Row(line, _trimmed(cells)) for line, cells in rows if any(cells)]
    if not rows:
        raise InputError(f"{path} holds no numbers; check the path")
    margin = min(next(i for i, cell in enumerate(row.cells) if cell) for row in rows)
    rows = [Row(line, cells[margin:]) for line, cells in rows]
    start, labelled = _first_number(rows, square, path)
    data = [Row(line, cells[labelled:]) for line, cells in rows[start:]]
    width = max(len(row.cells) for row in data)
    shift = margin + labelled
    if width == 1 and start and (title := rows[start - 1]).cells[0].lower() in ("e", "i", "j"):
        problem = f"{title.cells[0]!r} could be a title or a value"
        raise at_line(path, title.line, f"{problem}; write it in digits, or remove it")
    for line, cells in rows[start:] if labelled else ():
        if _is_number(cells[0]) and "." in cells[0] and _is_label(rows[-1].cells[0]):
            problem = f"{rows[-1].cells[0][:40]!r} is not a number, but line {line} has one there"
            raise at_line(path, rows[-1].line, f"{problem}; write a number, or label every row")
    for line in blank:
        if not square and data[0].line < line < data[-1].line:
            raise _empty_cell(path, line, shift)
    for row in data:
        if len(row.cells) < width <= spans[row.line] - shift:
            raise _empty_cell(path, row.line, shift + len(row.cells))
    decimal_comma = _uses_decimal_comma(data, separator, path)
    values = [_numbers(row, decimal_comma, path, shift) for row in data]
    for row in data:
        if len(row.cells) != len(data[0].cells):
            sizes = f"{len(row.cells)} numbers, but line {data[0].line} has {len(data[0].cells)}"
            raise at_line(path, row.line, f"the table is ragged: {sizes}; make the rows equal")
    headings = [[cell.lower() for cell in row.cells] for row in rows[:start]]
    indexed = bool(start) and not labelled and not headings[-1][0]
    row_labels = [row.cells[0] for row in rows[start:]] if labelled else []
    header = [cell for cell in rows[start - 1].cells if cell] if start else []
    # Over an index, the header has a cell too few or a name for it, and labels no matrix.
    fits = 1 < width <= len(header) <= width + labelled
    column_labels = header[-width:] if fits else []
    return Table(np.array(values), headings, separator, indexed, row_labels, column_labels)


def _first_number(rows: list[Row], square: bool, path: Path) -> tuple[int, bool]:
    """The row where the numbers start, and whether a column of labels stands before them."""
    last = rows[-1].cells
    # A square table may carry any labels, even numbers, if its rows and columns share them.
    size = len(last) - 1
    if square and 1 < size < len(rows):
        corner, *labels = rows[-1 - size].cells
        row_labels = [row.cells[0] for row in rows[-size:]]
        shared = sorted(labels) == sorted(row_labels)
        # An empty corner over a symmetric table of measurements is a gap, not a header.
        distinct = len(set(labels)) == size and not any("." in a and len(a) > 5 for a in labels)
        if shared and distinct and _is_label(corner):
            if labels == row_labels and _could_be_entries(labels):
                _check_corner(rows[-1 - size], path)
            return len(rows) - size, True
    labelled = len(last) > 1 and bool(last[0]) and _is_label(last[0]) and not _is_number(last[0])
    start = 0
    while start < len(rows) - 1 and _is_heading(rows[start].cells, last, labelled):
        start += 1
    return start, labelled


def _could_be_entries(labels: list[str]) -> bool:
    """Numbers serve as labels if they count from 0 or 1, or are three or more in equal steps."""
    if not all(map(_is_number, labels)):
        return False
    numbers = numbers_of(labels)
    if numbers is None:
        return True
    return not is_a_range(numbers) and (len(numbers) < 3 or len(set(np.diff(numbers))) > 1)


def _check_corner(first: Row, path: Path) -> None:
    """A symmetric matrix with a damaged first entry looks like a smaller one with labels."""
    corner, *labels = first.cells
    if not corner:
        raise _empty_cell(path, first.line, 0)
    steps = np.sign(np.diff([np.real(parse_number(a.replace(",", ".")) or 0) for a in labels]))
    in_order = len(set(steps)) == 1 or numbers_of(labels) is not None
    if not in_order or (re.search(r"\d", corner) and not corner.startswith("Unnamed")):
        problem = f"{corner[:40]!r} could head labels, or be the first entry of a symmetric matrix"
        raise at_line(path, first.line, f"{problem}; write it in digits, or number the rows from 0")


def _empty_cell(path: Path, line: int, column: int) -> InputError:
    problem = f"an empty cell in column {column + 1} could be zero or a missing value"
    return at_line(path, line, f"{problem}; write its number, such as 0")


def _without_braces(text: str) -> str:
    """Mathematica's lists, each innermost one as a row that keeps the number of its first line."""

    def row(match: re.Match[str]) -> str:
        if not re.search(r"\d", match[0]) or match.string[match.start() - 1] in "_^":
            return match[0]
        return re.sub(r"\\\n\s*|\n", "", match[0][1:-1]) + "\v" + "\n" * match[0].count("\n")

    text = re.sub(r"\(\*.*?\*\)", lambda m: "\n" * m[0].count("\n"), text, flags=re.S)
    rows = _BRACES.sub(row, text)
    if "\v" not in rows:
        return text
    return re.sub(r"^(?:\s*\w+\s*=)?[ {]*\{|(\v\n*)[ },{;]+|^[ ,{};]+$", r"\1", rows, flags=re.M)


def _lines(text: str) -> tuple[list[tuple[int, str]], float | complex]:
    """The numbered lines that are not blank, and the factor that MATLAB prints above them."""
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
        parts = line.split("\v")
        if bracketed:
            line = _NUMPY_PADDING.sub(r"\1", line) if "[[" in text[:400] else line
            parts = re.split(r"\]\s*,?|;", re.sub(r"^[^\[]*\[|\[|(?<=\])\)", "", line))
        kept = " \t,;|" if bracketed or len(parts) > 1 else " "
        lines += [(number, part) for part in parts if part.strip(kept)]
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
    return [cell.strip().strip("'") for cell in cells]


def _trimmed(cells: list[str]) -> list[str]:
    while not cells[-1]:
        cells = cells[:-1]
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
    return 2 * labels > sum(map(bool, cells[labelled:]))


def counts_up(cells: list[str] | np.ndarray) -> bool:
    """Whether these are the indices 0, 1, 2 … or 1, 2, 3 …"""
    values = [parse_number(cell) if isinstance(cell, str) else cell for cell in cells]
    return any(values == list(range(first, first + len(values))) for first in (0, 1))


def _uses_decimal_comma(rows: list[Row], separator: str, path: Path) -> bool:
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


def _numbers(row: Row, decimal_comma: bool, path: Path, shift: int) -> np.ndarray:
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
        if not (cells and cells[column]):
            raise _empty_cell(path, row.line, shift + column)
        problem = (
            f"{row.cells[column][:40]!r} in column {shift + column + 1} is not a finite number"
        )
        raise at_line(path, row.line, f"{problem}; write it in digits")
    return np.array(values)
