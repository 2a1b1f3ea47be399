"""Files of shots: JSON, NumPy's arrays, and text with one shot or one count on a line."""

import collections
import csv
import io
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fermiq_jax.common import limits
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.errors import InputError
from fermiq_jax.experiment.device.counts import WrongWidth, read_counts
from fermiq_jax.experiment.device.results import PROBABILITIES
from fermiq_jax.inputs.containers import NPZ_ERRORS
from fermiq_jax.inputs.text import at_line, existing_file, parse_number, read_text

_COUNT_WORDS = ("count", "counts", "n", "shots", "frequency", "occurrences")
_SETTING_WORDS = ("setting", "circuit")
_INDEX_WORDS = ("", "shot", "index", "repetition", "#")
_ARRAY_NAMES = ("bits", "shots", "counts", "samples", "measurements")

# A spreadsheet's errors begin as comments do.
_COMMENT = re.compile(r"\s*(#(?!div/0|n/a|name\?|num!|ref!|value!)|`)", re.IGNORECASE)


def read_shots(
    paths: Sequence[str | Path], circuits: int, qubits: int, first_qubit: str
) -> list[Unchecked]:
    """One item for each circuit, from one file of them all or one file for each."""
    items = []
    for path in map(existing_file, paths):
        own = shots_in(path, qubits, circuits if len(paths) == 1 else 1, first_qubit)
        if len(paths) > 1 and len(own) != 1:
            raise InputError(
                f"{path} holds {len(own)} settings; give it alone, or one file for each"
            )
        items += own
    return items


def is_json(path: Path) -> bool:
    """By its name, or by how it begins."""
    with path.open("rb") as file:
        start = file.read(200).lstrip(b"\xef\xbb\xbf\xff\xfe\x00 \t\r\n")
    return path.suffix.lower() == ".json" or bool(re.match(rb'\{|\[[\s\0]*[\[{"]', start))


def shots_in(path: Path, qubits: int, circuits: int, first_qubit: str) -> list[Unchecked]:
    """One item for each setting that the file holds."""
    with path.open("rb") as file:
        start = file.read(6)
    if start.startswith((b"\x93NUMPY", b"PK")):
        return _of_arrays(path, qubits, circuits)
    if not is_json(path):
        return _of_text(read_text(path, limits.TEXT_BYTES), path, qubits, first_qubit)
    found = read_counts(path)
    if not isinstance(found, list):
        return [found]
    first = next(iter(found), None)
    is_shot = (
        isinstance(first, list) and len(first) == qubits and not isinstance(first[0], list | str)
    )
    return [found] if is_shot or isinstance(first, str | int) else found


def _of_arrays(path: Path, qubits: int, circuits: int) -> list[Unchecked]:
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                size = sum(entry.file_size for entry in archive.infolist())
            limits.require(size, limits.ARRAY_BYTES, f"the size of {path} in bytes")
            with np.load(path, allow_pickle=False) as file:
                arrays = {name: np.asarray(file[name]) for name in file}
        else:
            arrays = {"": np.load(path, mmap_mode="r", allow_pickle=False)}
    except InputError:
        raise
    except NPZ_ERRORS as error:
        raise InputError(
            f"{path} is damaged, or holds pickled objects ({error}); use numpy.save"
        ) from None
    named = [name for name in arrays if name.lower() in _ARRAY_NAMES]
    if len(arrays) == 1 or len(named) == 1:
        array = arrays[named[0] if named else next(iter(arrays))]
        one_setting = array.ndim < 2 or (
            array.ndim == 2
            and array.dtype.kind != "U"
            and (array.shape[1] == qubits or len(array) != circuits)
        )
        return [array] if one_setting else list(array)
    numbers = {re.sub(r"\d+", "", name) for name in arrays}
    if len(numbers) != 1 or not all(re.fullmatch(r"\D*\d+", name) for name in arrays):
        problem = f"{path} holds the arrays {', '.join(list(arrays)[:6]) or 'of nothing'}"
        raise InputError(
            f"{problem}; keep one named bits or counts, or number one for each setting"
        )
    return [arrays[name] for name in sorted(arrays, key=lambda name: int(re.sub(r"\D", "", name)))]


def _of_text(text: str, path: Path, qubits: int, first_qubit: str) -> list[Unchecked]:
    """Equal lines are read once, so that a million shots take a second."""
    lines = text.split("\n")
    layout: list[str] | None = None
    tables: dict[int, collections.Counter[str]] = collections.defaultdict(collections.Counter)
    start = next((i for i, line in enumerate(lines) if _is_data(_cells(line), qubits)), None)
    if start is None:
        raise InputError(f"{path} holds no shots; write one string of 0 and 1 on each line")
    first = _cells(lines[start])
    heads = (_cells(line, keep_empty=True) for line in reversed(lines[:start]))
    header = next((cells for cells in heads if len(cells) == len(first)), None)
    order = _named_order(header, qubits, first_qubit)
    for line, repeats in collections.Counter(lines[start:]).items():
        cells = _cells(line)
        if not cells or cells == [h for h in header or () if h] or _COMMENT.match(line):
            continue
        try:
            layout = layout or _layout(header, cells, qubits)
            setting, bits, count = _row(cells, layout, qubits)
        except InputError as error:
            raise type(error)(
                str(at_line(path, lines.index(line, start) + 1, str(error)))
            ) from None
        tables[setting]["".join(bits[j] for j in order) if order else bits] += count * repeats
    if not tables:
        raise InputError(f"{path} holds only comments; write one string of 0 and 1 on each line")
    lowest = min(min(tables), 1)
    limits.require(max(tables), limits.CIRCUITS, f"{path}: the highest setting")
    return [dict(tables[setting]) for setting in range(lowest, max(tables) + 1)]


def _cells(line: str, keep_empty: bool = False) -> list[str]:
    line = line.strip().lower()
    if re.fullmatch("[01]+", line):
        return [line]
    separator = next((mark for mark in "\t;,|" if mark in line.strip("|")), " ")
    cells = next(
        csv.reader(
            io.StringIO(line.strip("[]()|") or '""'), delimiter=separator, skipinitialspace=True
        )
    )
    cells = [cell.strip(" \"'=:") for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells if keep_empty else [cell for cell in cells if cell]


def _is_data(cells: list[str], qubits: int) -> bool:
    """A damaged row counts too, so that it is refused and not taken for a title."""
    if len(cells) > 2 and cells == [str(j) for j in range(len(cells))]:
        # pandas names the columns of an array by their numbers.
        return False
    if not cells or _COMMENT.match(cells[0]):
        return False
    if any(len(c) == qubits > 3 and c.count("0") + c.count("1") >= qubits - 1 for c in cells):
        return True
    numeric = sum(bool(_bit(cell) or re.fullmatch(r"[-+.,\de ]*\d[.\d]*", cell)) for cell in cells)
    return 2 * numeric > len(cells)


def _named_order(header: list[str] | None, qubits: int, first_qubit: str) -> list[int]:
    """Columns headed q0, q1 … say which qubit they hold, in whatever order they stand."""
    named = [re.fullmatch(r"q(?:ubit)?[ _(\[]*(\d{1,4})[)\]]?", name) for name in header or ()]
    numbers = [int(match[1]) for match in named if match]
    if len(numbers) != qubits:
        return []
    return sorted(range(qubits), key=numbers.__getitem__, reverse=first_qubit == "right")


def _bit(cell: str) -> str:
    number = {"true": 1, "false": 0}.get(cell, parse_number(cell))
    return "1" if number == 1 else "0" if number == 0 else ""


def _layout(header: list[str] | None, cells: list[str], qubits: int) -> list[str]:
    """What each column holds: the setting, an index, bits, or a count."""
    if header:
        roles = {"setting": _SETTING_WORDS, "count": _COUNT_WORDS, "index": _INDEX_WORDS}
        if any(name.startswith("prob") for name in header):
            raise InputError(PROBABILITIES)
        named = [
            next((role for role, words in roles.items() if name in words), "bits")
            for name in header
        ]
        holds_bits = [
            role == "bits" and bool(_bit(cell) or not cell.strip("01 "))
            for role, cell in zip(named, cells, strict=False)
        ]
        widths = [
            1 if _bit(cell) and len(cell) != qubits else len(cell.replace(" ", ""))
            for cell in cells
        ]
        if len(named) == len(cells) and np.dot(holds_bits, widths) == qubits:
            # Any other column is a note.
            return [
                r if r != "bits" or own else "index"
                for r, own in zip(named, holds_bits, strict=True)
            ]
        if "bits" not in named:
            return ["bits"] * len(cells)
        if set(named) != {"bits"}:
            return named
    if len(cells) == 2 and len(cells[0]) == qubits:
        return ["bits", "count"]
    if sum(map(len, cells)) != qubits and len(cells) > 1 and len(cells) != qubits:
        raise WrongWidth(
            f"{len(cells)} columns do not fit {qubits} qubits; head those that hold no bit as "
            "setting, count or shot"
        )
    return ["bits"] * len(cells)


def _row(cells: list[str], layout: list[str], qubits: int) -> tuple[int, str, int]:
    if len(cells) != len(layout):
        raise InputError(
            f"this line has {len(cells)} cells, and the first {len(layout)}; make them equal"
        )
    found = {"setting": 0, "count": 1}
    own = [cell for cell, role in zip(cells, layout, strict=True) if role == "bits"]
    bits = (
        "".join(_bit(cell) or "?" for cell in own)
        if len(own) == qubits
        else "".join(own).replace(" ", "")
    )
    if bits.strip("01"):
        raise InputError(f"{' '.join(own)!r:.60} is no outcome; write 0 or 1 for each qubit")
    if len(bits) != qubits:
        lost = " (a spreadsheet may have dropped leading zeros)" * (len(bits) < qubits)
        raise WrongWidth(f"this outcome has {len(bits)} bits, and the design {qubits}{lost}")
    for cell, role in zip(cells, layout, strict=True):
        if role in found:
            grouped = re.fullmatch(r"[1-9]\d{0,2}([,. ']\d{3})+", cell)
            if grouped and cell.count(".") == 1 and "," not in cell:
                raise InputError(
                    f"the point in {cell} could mark decimals or thousands; leave it out"
                )
            number = parse_number(re.sub(r"\D", "", cell) if grouped else cell.replace(",", "."))
            if number is None or number.imag or not 0 <= number.real < 2**53 or number.real % 1:
                raise InputError(
                    f"the {role} {cell!r:.30} is no whole number; give shots, not probabilities"
                )
            found[role] = int(number.real)
    return found["setting"], bits, found["count"]
