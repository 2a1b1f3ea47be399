"""The shots of each circuit, in any of the forms that devices and their libraries give.

Whatever the form, a circuit's shots become a `Tally`: the distinct outcomes b, with qubit 0 first,
and how often each came. An estimate needs those counts for its error, so probabilities are refused.
"""

import collections
import functools
import json
import numbers
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from fermiq_jax.common import foreign, limits
from fermiq_jax.common.arguments import as_numpy, by_label
from fermiq_jax.common.foreign import Unchecked
from fermiq_jax.common.labels import numbers_of
from fermiq_jax.errors import InputError
from fermiq_jax.experiment.device.integers import COUNT_THEM, check_histograms
from fermiq_jax.experiment.device.results import PROBABILITIES, items_of, shots_of
from fermiq_jax.experiment.device.shot_tables import in_order, role_of, tallies_in
from fermiq_jax.experiment.device.tally import Tally, WrongWidth
from fermiq_jax.inputs.headed import HeadedTable
from fermiq_jax.inputs.text import at_line, parse_number, read_text

_FORM = 'must be a list with one item for each circuit, such as {"0101": count} or an array of bits'


def tallies_of(data: Unchecked, circuits: int, qubits: int | None, first_qubit: str) -> list[Tally]:
    """One for each circuit, with qubit 0 first. Without `qubits`, the outcomes show them."""
    if first_qubit not in ("left", "right"):
        fix = "Qiskit's is right, and Cirq's and Braket's left"
        raise InputError(f"first_qubit must be left or right: {fix}", "first_qubit")
    if foreign.is_a(data, "pandas.DataFrame") and qubits:
        data = in_order(tallies_in(HeadedTable.of_frame(data), qubits, first_qubit, "the table"))
    elif foreign.is_a(data, "pandas.Series"):
        data = [data] if circuits == 1 and all(map(np.isscalar, data)) else list(by_label(data))
    items = _items(items_of(data), circuits)
    ends = []
    for circuit, item in enumerate(items):
        with _in_circuit(circuit):
            item, end = shots_of(item, qubits, first_qubit)
            items[circuit] = _of_a_series(item) if foreign.is_a(item, "pandas.Series") else item
        ends.append(end)
    counted = [item for item in items if isinstance(item, Mapping)]
    qubits = qubits or _width(items)
    decimal = _are_decimal({key for item in counted for key in item})
    padded = _lack_leading_zeros(counted, qubits)
    read = functools.cache(functools.partial(_bits, decimal=decimal, padded=padded))
    tallies = []
    for circuit, (item, end) in enumerate(zip(items, ends, strict=True)):
        with _in_circuit(circuit):
            tallies.append(_tally(item, qubits, end, read))
    rows = (item for item in items if isinstance(item, list | tuple) or hasattr(item, "dtype"))
    arrays = (
        np.asarray(row) for row in rows if len(row) == 2**qubits and not isinstance(row, Tally)
    )
    check_histograms([row for row in arrays if row.ndim == 1 and row.dtype.kind in "iuf"])
    if not any(len(tally.counts) for tally in tallies):
        raise InputError("no circuit has any shots", "counts")
    return tallies


def _tally(item: Unchecked, qubits: int, first_qubit: str, read: Callable[..., str]) -> Tally:
    if foreign.is_a(item, "pandas.DataFrame"):
        if not len(item):
            return Tally.of(np.zeros((0, qubits)))
        item, *others = tallies_in(
            HeadedTable.of_frame(item), qubits, first_qubit, "a table"
        ).values()
        if others:
            raise InputError("this table holds several settings; pass it as all the data")
    if isinstance(item, Tally):
        if item.modes != qubits:
            raise WrongWidth(f"it has {item.modes} bits, and the design {qubits}")
        return item
    bits, counts = _rows(item, qubits, read)
    return Tally.of(bits if first_qubit == "left" else bits[:, ::-1], counts)


def _of_a_series(series: Unchecked) -> Unchecked:
    """Counts under their outcomes, or the outcome of each shot. Its name and its index tell."""
    index = series.index
    if index.dtype.kind not in "iu" and (index.nlevels > 1 or index.dtype.kind == "O"):
        if index.has_duplicates:
            raise InputError("an outcome stands twice in the index of this Series; add them up")
        names = [str(name) for name in index.names]
        if index.nlevels > 1 and numbers_of(names):
            return series.rename("count").to_frame()
        return series.to_dict()
    if not len(series) or not isinstance(series.iloc[0], numbers.Number):
        return list(series)
    holds_counts = series.name is not None and role_of(str(series.name)) in ("count", "probability")
    if holds_counts or role_of(str(index.name or "")) != "index":
        return series.to_dict()
    if isinstance(series.name, str):
        return collections.Counter(series.tolist())
    if not foreign.is_a(index, "pandas.RangeIndex"):
        return series.to_dict()
    return series.to_numpy()


def _items(data: Unchecked, circuits: int) -> list[Unchecked]:
    alone = isinstance(data, Mapping) or not isinstance(data, Iterable)
    if circuits == 1 and not alone and not isinstance(data, str | bytes):
        data = data if isinstance(data, np.ndarray) else list(data)
        alone = len(data) > 1 or any(isinstance(item, str) for item in data)
    if alone and circuits == 1:
        return [data]
    if alone or isinstance(data, str | bytes):
        raise InputError(f"the counts {_FORM}, in order", "counts")
    items: list[Unchecked] = [{} if item is None else item for item in data]
    if len(items) != circuits:
        problem = f"there are counts of {len(items):,} circuits, and the design has {circuits:,}"
        raise InputError(f"{problem}; give {{}} for one that was not run", "counts")
    return items


@contextmanager
def _in_circuit(circuit: int) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        joint = ", " if str(error).startswith("outcome") else ": "
        raise type(error)(f"circuit {circuit} (from 0){joint}{error}", "counts") from None


def _width(items: list[Unchecked]) -> int:
    for item in items:
        if isinstance(item, Tally):
            return item.modes
        if foreign.is_a(item, "pandas.DataFrame"):
            if item.shape[1] > 1 and item.isin([0, 1]).all(axis=None):
                return int(item.shape[1])
            continue
        first: Unchecked = next(iter(item), None) if isinstance(item, Iterable) else None
        if isinstance(first, str) and re.fullmatch("[01 ]+", first):
            return max(len(str(key).replace(" ", "")) for key in item)
        if not isinstance(first, str) and np.ndim(first) == 1:
            return len(first)
    raise InputError("these outcomes do not show the number of qubits; give it", "counts")


def _rows(
    item: Unchecked, qubits: int, read: Callable[..., str]
) -> tuple[np.ndarray, np.ndarray | None]:
    """Rows of bits, and how often each came if that is not once."""
    if isinstance(item, str | bytes) or not isinstance(item, Iterable):
        raise InputError(f"it has {item!r:.40}, but the counts {_FORM}")
    if not isinstance(item, Mapping):
        item = item if hasattr(item, "shape") else list(item)
        if len(item) and not isinstance(item[0], str):
            return _of_an_array(as_numpy(item, "the shots"), qubits)
        item = collections.Counter(map(str, item))
    values = list(item.values())
    if all(isinstance(v, float | np.floating) for v in values) and abs(sum(values) - 1) < 1e-3:
        raise InputError(PROBABILITIES)
    texts = []
    counts = []
    for key, count in item.items():
        try:
            texts.append(read(key, qubits))
            counts.append(_count(count))
        except InputError as error:
            raise type(error)(f"outcome {key!r:.80}: {error}") from None
    bits = np.frombuffer("".join(texts).encode(), np.uint8).reshape(-1, qubits) - ord("0")
    return bits, np.array(counts, np.int64)


def _of_an_array(array: np.ndarray, qubits: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Shots by qubits, or a count for each outcome in order."""
    if array.shape == (2**qubits,):
        if array.dtype.kind == "f" and abs(array.sum() - 1) < 1e-3:
            raise InputError(PROBABILITIES)
        seen = np.flatnonzero(array)
        return seen[:, None] >> np.arange(qubits)[::-1] & 1, np.array(
            [*map(_count, array[seen])], int
        )
    if array.ndim != 2 or array.shape[1] != qubits:
        forms = f"(shots, {qubits}) for bits, or (2^{qubits},) for counts"
        advice = f"; {COUNT_THEM}" if array.ndim == 1 else ""
        raise WrongWidth(f"its array has shape {array.shape}, and must have {forms}{advice}")
    if array.dtype != bool and not (valid := (array == 0) | (array == 1)).all():
        shot = int(np.argmin(valid.all(axis=1)))
        problem = f"shot {shot} (from 0) holds {array[shot][~valid[shot]][0]}"
        raise InputError(f"{problem}; give bits, with 0 for an empty mode and 1 for a filled one")
    return array != 0, None


def _are_decimal(keys: set[Unchecked]) -> bool:
    """JSON makes text of Cirq's integers. They have digits above 1, and no leading 0."""
    plain = all(isinstance(k, str) and re.fullmatch("0|[1-9][0-9]*", k) for k in keys)
    return plain and sum(bool(k.strip("01")) for k in keys) > len(keys) / 4


def _lack_leading_zeros(counted: list[Mapping[Unchecked, Unchecked]], qubits: int) -> bool:
    """Some providers write 11 for 0011. Then lengths differ in a circuit, up to the width."""
    keys = [key for item in counted for key in item]
    if not all(isinstance(key, str) and re.fullmatch("0|1[01]*", key) for key in keys):
        return False
    uneven = any(len({*map(len, item)}) > 1 for item in counted)
    return uneven and max(map(len, keys)) == qubits


def _bits(key: Unchecked, modes: int, decimal: bool, padded: bool) -> str:
    """An outcome of any form as a string of 0 and 1."""
    if padded:
        key = key.zfill(modes)
    if not decimal and isinstance(key, str) and len(key) == modes and not key.strip("01"):
        return key
    text = re.sub(r"np\.\w+|\s+$|^\s+", "", str(key)).lower()
    text = text.replace("true", "1").replace("false", "0")
    # Cirq's tuples hold one integer for each measurement key.
    if alone := re.fullmatch(r"\(+([0-9]+)\)?,\)", text):
        text = alone[1]
    if (alone or decimal or isinstance(key, numbers.Integral)) and re.fullmatch("[0-9]+", text):
        text = f"{int(text[:1000]):0{modes}b}"
    elif re.fullmatch("0x[0-9a-f]+|0b[01]+", text):
        text = f"{int(text[:1000], 0):0{modes}b}"
    bits = re.sub(r"[\s_,()\[\]]", "", text)
    if text.startswith("(") and (len(bits) != modes or bits.strip("01")):
        raise InputError(
            f"a tuple must hold {modes} bits, or one integer for them all; in Cirq, measure all "
            "the qubits under one key, or each under its own"
        )
    if bits.strip("01") or not bits:
        raise InputError(
            "this is no string of 0 and 1; write it as one, or as 0x and its hex digits"
        )
    if len(bits) != modes:
        pad = f", or restore leading zeros with zfill({modes})" * (len(bits) < modes)
        raise WrongWidth(
            f"it has {len(bits)} bits, and the design {modes}; measure each qubit once{pad}"
        )
    return bits


def _count(value: Unchecked) -> int:
    number: Unchecked = parse_number(value) if isinstance(value, str) else value
    real = isinstance(number, int | float | np.integer | np.floating) and not isinstance(
        value, bool
    )
    if not (real and 0 <= number < 2**53 and number % 1 == 0):
        fix = "give numbers of shots, not probabilities or mitigated counts"
        raise InputError(f"the count {value!r:.30} is negative or not a whole number; {fix}")
    return int(number)


def read_counts(path: str | Path) -> Unchecked:
    """The contents of a JSON file of counts."""

    def unique(pairs: list[tuple[str, Unchecked]]) -> dict[str, Unchecked]:
        keys = collections.Counter(key for key, _ in pairs)
        if len(keys) < len(pairs):
            twice = f"{keys.most_common(1)[0][0]!r:.60}"
            raise InputError(f"{path}: one circuit has the outcome {twice} twice; add them up")
        return dict(pairs)

    try:
        return json.loads(read_text(path, limits.TEXT_BYTES), object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        problem = f"this is not JSON ({error.msg}); write the list of counts with json.dump"
        raise at_line(path, error.lineno, problem) from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError(f"{path} must hold a list with the counts of each circuit") from None
